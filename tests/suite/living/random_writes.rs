//! The random writes, and the entries that they start from.
//!
//! Each write is chosen for the entries that exist at that moment, so most succeed. The directory
//! refuses the rest, and those are checked too.

use super::vocabulary::*;
use super::write::{Change, OldRdn, Operation, Write, split_rdn};
use crate::interop::Kind;
use crate::support::{Client, Response, search};

/// How often, in a hundred, a write gives a DN in an unusual spelling.
const RESPELLED_PERCENT: u32 = 15;

/// Returns the adds of the entries below `RANDOM`. The last person and group are left out.
pub fn first_entries(kind: Kind) -> Vec<Write> {
    let dn = |(rdn, unit): (&str, &str)| format!("{rdn},{unit},{RANDOM}");
    let people = PEOPLE.map(dn);
    let units = FIXED_UNITS.iter().chain(&MOVING_UNITS[..1]);
    let mut writes: Vec<_> =
        units.map(|unit| Write::add_unit(&format!("{unit},{RANDOM}"))).collect();

    for (index, person) in people[..PEOPLE.len() - 1].iter().enumerate() {
        let optional = OPTIONAL[..OPTIONAL.len() - 1].iter().skip(index % 2).step_by(2);
        let mut more = String::new();
        for attribute in [SN, UID_NUMBER].iter().chain(optional) {
            more += &format!("{}: {}; ", attribute.usual_name(), attribute.plain_value(index));
        }
        if index > 0 {
            more += &format!("manager: {}", people[index / 2]);
        }
        writes.push(Write::add_person(kind, person, UID.plain_value(index), &more));
    }

    for (index, &group) in GROUPS[..GROUPS.len() - 1].iter().enumerate() {
        writes.push(Write::add_group(kind, &dn(group), &people[index..index + 3]));
    }
    if kind == Kind::OpenLdap {
        writes.push(Write::add_alias(&dn(ALIASES[0]), &people[0]));
    }
    writes
}

/// Reads the entries as `admin`, and chooses a write.
pub fn next(picker: &mut Picker, admin: &mut Client) -> Write {
    let answer = admin.succeed(&search(RANDOM, "(objectClass=*)"));
    let mut entries: Vec<_> = answer.entries().map(Entry::new).collect();
    entries.sort_by_key(|entry| entry.dn.clone());

    let mut chooser = Chooser { picker, entries: &entries };
    loop {
        if let Some(write) = chooser.any_write() {
            return write;
        }
    }
}

/// An entry as the directory holds it now.
struct Entry {
    dn: String,
    response: Response,
}

impl Entry {
    fn new(response: &Response) -> Self {
        Self { dn: String::from_utf8(response.field(0)).unwrap(), response: response.clone() }
    }

    /// Returns the values of an attribute, in an order that does not depend on the server.
    fn values(&self, name: &str) -> Vec<String> {
        let mut values = self.response.values(name);
        values.sort();
        values
    }

    fn has_class(&self, class: &str) -> bool {
        self.values("objectClass").iter().any(|value| value.eq_ignore_ascii_case(class))
    }
}

/// Chooses one write. Its methods return `None` if the entries do not suit what they chose.
struct Chooser<'a> {
    picker: &'a mut Picker,
    entries: &'a [Entry],
}

impl<'a> Chooser<'a> {
    fn any_write(&mut self) -> Option<Write> {
        match self.picker.rng.u32(..100) {
            0..28 => self.modify_person(),
            28..36 => self.change_reference(),
            36..41 => self.change_class(),
            41..44 => self.change_password(),
            44..54 => self.add_person(),
            54..58 => self.delete(Self::person),
            58..66 => self.rename(Self::person, &PEOPLE),
            66..81 => self.change_members(),
            81..86 => self.add_group(),
            86..88 => self.delete(Self::group),
            88..91 => self.rename(Self::group, &GROUPS),
            91..97 => self.change_unit(),
            _ if self.picker.kind == Kind::OpenLdap => self.change_alias(),
            _ if self.picker.kind == Kind::Samba => self.enable_or_disable(),
            _ => None,
        }
    }

    fn modify_person(&mut self) -> Option<Write> {
        let person = self.person()?;
        let count = self.picker.one_of(&[1, 1, 1, 2, 3]);
        let changes: Vec<_> = (0..count).map(|_| self.change_of(person)).collect();
        Some(Write::modify(&self.spell(&person.dn), &changes))
    }

    /// Chooses a change to an attribute whose values are not DNs.
    fn change_of(&mut self, person: &Entry) -> Change {
        let attribute = self.picker.attribute();
        let held = person.values(attribute.usual_name());
        let value = self.picker.value(&attribute).to_owned();

        let (operation, values) = match self.picker.rng.u32(..10) {
            0..3 => (Operation::Add, vec![value]),
            3 | 4 if !held.is_empty() => {
                (Operation::Delete, vec![self.picker.one_of(&held).to_uppercase()])
            }
            5 if !held.is_empty() => (Operation::Delete, vec![]),
            6 => (Operation::Replace, vec![]),
            _ => (Operation::Replace, vec![value]),
        };
        // Samba knows an attribute by one name only.
        let name = match self.picker.kind {
            Kind::Samba => attribute.usual_name(),
            _ => self.picker.name(&attribute),
        };
        (operation, name.into(), values)
    }

    fn change_reference(&mut self) -> Option<Write> {
        let person = self.person()?;
        let name = self.picker.one_of(&["manager", "manager", "seeAlso"]);
        let target = self.person()?;
        let target = self.spell(&target.dn);

        let values: &[&str] = if self.picker.chance(80) { &[&target] } else { &[] };
        Some(Write::change(&self.spell(&person.dn), Operation::Replace, name, values))
    }

    fn change_class(&mut self) -> Option<Write> {
        let person = self.person()?;
        let has_class = person.has_class("shadowAccount") || person.has_class("1.3.6.1.1.1.2.1");
        let operation = if has_class { Operation::Delete } else { Operation::Add };
        let class = self.picker.variant("shadowAccount SHADOWACCOUNT 1.3.6.1.1.1.2.1", ' ');
        Some(Write::change(&self.spell(&person.dn), operation, "objectClass", &[class]))
    }

    fn change_password(&mut self) -> Option<Write> {
        let person = self.person()?;
        let password = format!("Secret-{}", self.picker.rng.u32(..));
        Some(Write::set_password(self.picker.kind, &self.spell(&person.dn), &password))
    }

    /// Flips the bit that disables an account of Active Directory.
    fn enable_or_disable(&mut self) -> Option<Write> {
        let person = self.person()?;
        let flags: u32 = person.values("userAccountControl")[0].parse().unwrap();
        let flags = (flags ^ 2).to_string();
        Some(Write::change(&person.dn, Operation::Replace, "userAccountControl", &[&flags]))
    }

    fn add_person(&mut self) -> Option<Write> {
        let dn = self.picker.dn(&PEOPLE);
        self.require_vacant(&dn)?;

        let mut more = format!("sn: {}; ", self.picker.value(&SN));
        more += &format!("uidNumber: {}; ", UID_NUMBER.plain_value(self.entries.len()));
        for attribute in &OPTIONAL[..OPTIONAL.len() - 1] {
            if self.picker.chance(40) {
                more += &format!("{}: {}; ", attribute.usual_name(), self.picker.value(attribute));
            }
        }
        if let Some(manager) = self.person().filter(|_| self.picker.chance(50)) {
            more += &format!("manager: {}", self.spell(&manager.dn));
        }

        let uid = self.picker.value(&UID);
        Some(Write::add_person(self.picker.kind, &self.spell(&dn), uid, &more))
    }

    fn add_group(&mut self) -> Option<Write> {
        let dn = self.picker.dn(&GROUPS);
        self.require_vacant(&dn)?;
        let members = self.some_people();
        Some(Write::add_group(self.picker.kind, &self.spell(&dn), &members))
    }

    fn delete(&mut self, choose: fn(&mut Self) -> Option<&'a Entry>) -> Option<Write> {
        let entry = choose(self)?;
        Some(Write::delete(&self.spell(&entry.dn)))
    }

    /// Gives an entry another RDN, another parent or both.
    fn rename(
        &mut self,
        choose: fn(&mut Self) -> Option<&'a Entry>,
        places: &[(&str, &str)],
    ) -> Option<Write> {
        let entry = choose(self)?;
        let (rdn, parent) = split_rdn(&entry.dn);
        let new_dn = match self.picker.rng.u32(..3) {
            0 => format!("{},{parent}", self.picker.one_of(places).0),
            1 => format!("{rdn},{}", self.picker.unit()),
            _ => self.picker.dn(places),
        };
        self.require_vacant(&new_dn)?;

        // Samba refuses to keep the old RDN.
        let keeps = self.picker.kind != Kind::Samba && self.picker.chance(40);
        let old_rdn = if keeps { OldRdn::Keep } else { OldRdn::Delete };
        Some(Write::rename(&self.spell(&entry.dn), &new_dn, old_rdn))
    }

    /// Makes a person or a group join a group or leave it, or replaces all its members.
    fn change_members(&mut self) -> Option<Write> {
        let group = self.group()?;
        let (operation, values) = match self.picker.rng.u32(..10) {
            0..4 => (Operation::Add, vec![self.person()?.dn.clone()]),
            4 => (Operation::Add, vec![self.group().filter(|it| it.dn != group.dn)?.dn.clone()]),
            5..8 => {
                let member = self.picker.one_of(&group.values("member"));
                if member.eq_ignore_ascii_case(PERMANENT_MEMBER) {
                    return None;
                }
                (Operation::Delete, vec![member])
            }
            _ => (Operation::Replace, [vec![PERMANENT_MEMBER.into()], self.some_people()].concat()),
        };

        let values = values.iter().map(|dn| self.spell(dn)).collect();
        Some(Write::modify(&self.spell(&group.dn), &[(operation, "member".into(), values)]))
    }

    /// Adds a unit, deletes one, or renames one with everything below it.
    fn change_unit(&mut self) -> Option<Write> {
        let [dn, new_dn] =
            [(); 2].map(|()| format!("{},{RANDOM}", self.picker.one_of(&MOVING_UNITS)));
        if !self.exists(&dn) {
            // One DN stays free for a rename.
            return (dn != new_dn && !self.exists(&new_dn)).then(|| Write::add_unit(&dn));
        }
        if self.exists(&new_dn) {
            return Some(Write::delete(&dn));
        }
        Some(Write::rename(&dn, &new_dn, OldRdn::Delete))
    }

    fn change_alias(&mut self) -> Option<Write> {
        let (rdn, unit) = self.picker.one_of(&ALIASES);
        let dn = format!("{rdn},{unit},{RANDOM}");
        let target = &self.person()?.dn;

        Some(if !self.exists(&dn) {
            Write::add_alias(&dn, target)
        } else if self.picker.chance(70) {
            Write::change(&dn, Operation::Replace, "aliasedObjectName", &[target])
        } else {
            Write::delete(&dn)
        })
    }

    fn person(&mut self) -> Option<&'a Entry> {
        self.entry_with("uid")
    }

    fn group(&mut self) -> Option<&'a Entry> {
        self.entry_with("member")
    }

    fn entry_with(&mut self, name: &str) -> Option<&'a Entry> {
        let all: Vec<_> = self.entries.iter().filter(|it| !it.values(name).is_empty()).collect();
        (!all.is_empty()).then(|| self.picker.one_of(&all))
    }

    /// Returns the DNs of up to three people.
    fn some_people(&mut self) -> Vec<String> {
        let mut dns: Vec<_> = (0..3).filter_map(|_| Some(self.person()?.dn.clone())).collect();
        dns.sort();
        dns.dedup();
        dns
    }

    fn exists(&self, dn: &str) -> bool {
        let plain = |dn: &str| dn.to_lowercase().replace(r"\2c", r"\,").replace(' ', "");
        self.entries.iter().any(|entry| plain(&entry.dn) == plain(dn))
    }

    /// Returns `None` unless `dn` is free and its parent exists.
    fn require_vacant(&self, dn: &str) -> Option<()> {
        (!self.exists(dn) && self.exists(split_rdn(dn).1)).then_some(())
    }

    fn spell(&mut self, dn: &str) -> String {
        self.picker.respell(dn, RESPELLED_PERCENT)
    }
}
