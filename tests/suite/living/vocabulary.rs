//! The names and values from which both the random writes and the standing searches are made.
//!
//! There are few of each, so that writes often change what searches find. Each has several
//! spellings, of which a directory may join some and keep others apart.

use fastrand::Rng;

use super::write::split_rdn;
use crate::interop::Kind;

/// The top of the subtree that a run creates and removes.
pub const ROOT: &str = "ou=living,dc=example,dc=org";
/// The entry that is a member of every group.
pub const PERMANENT_MEMBER: &str = "cn=Permanent,ou=living,dc=example,dc=org";
/// The parent of all entries that random writes change.
pub const RANDOM: &str = "ou=random,ou=living,dc=example,dc=org";

/// The units that always exist, relative to `RANDOM`. On OpenLDAP, anonymous clients cannot read
/// the entries in `ou=private`, and `ou=aliases` holds nothing but aliases.
pub const FIXED_UNITS: [&str; 4] = ["ou=people", "ou=groups", "ou=private", "ou=aliases"];
/// The units that are added, deleted, renamed and moved. Only the first exists at the start.
pub const MOVING_UNITS: [&str; 3] = ["ou=team,ou=people", "ou=crew,ou=people", "ou=team"];

/// Each person's RDN, and the unit in which that RDN is most often found.
pub const PEOPLE: [(&str, &str); 7] = [
    ("cn=Ann", "ou=people"),
    ("cn=Bob", "ou=people"),
    ("cn=Zoë Ray", "ou=people"),
    ("cn=Cy", "ou=team,ou=people"),
    ("cn=Eve", "ou=private"),
    (r"cn=Lee\, Di", "ou=people"),
    ("cn=Fay", "ou=people"),
];
/// The same for groups.
pub const GROUPS: [(&str, &str); 4] = [
    ("cn=Red", "ou=groups"),
    ("cn=Dark Green", "ou=groups"),
    ("cn=Blue", "ou=team,ou=people"),
    ("cn=Grey", "ou=groups"),
];
/// The same for aliases.
pub const ALIASES: [(&str, &str); 2] = [("cn=First", "ou=aliases"), ("cn=Second", "ou=aliases")];

/// An attribute whose values are not DNs.
#[derive(Clone)]
pub struct Attribute {
    /// Its usual name, and then its aliases and OID, all separated by spaces.
    pub names: &'static str,
    /// Its values. The spellings of one value are separated by `|`, and the first is the plainest.
    pub values: &'static [&'static str],
}

pub const UID: Attribute = Attribute {
    names: "uid UID userid 0.9.2342.19200300.100.1.1",
    values: &["ann|ANN", "bob|Bob", "zoe|ZOE", "cy|Cy| cy ", "eve|EVE", "di|Di", "fay|Fay"],
};
pub const SN: Attribute = Attribute {
    names: "sn SN surname 2.5.4.4",
    values: &[
        "van Dyke|VAN  DYKE| van dyke |van\u{a0}Dyke",
        "Müller|Mu\u{308}ller|MÜLLER",
        "Griffin|Gri\u{fb03}n|\u{ff27}riffin|Grif\u{ad}fin",
        "Strauß|STRAUSS|strauß",
    ],
};
pub const UID_NUMBER: Attribute =
    Attribute { names: "uidNumber 1.3.6.1.1.1.1.0", values: &["7|7|007", "8", "1000|1000|+1000"] };
pub const MAIL: Attribute = Attribute {
    names: "mail rfc822Mailbox 0.9.2342.19200300.100.1.3",
    values: &["a@example.org|A@Example.ORG", "b@example.org|B@EXAMPLE.ORG", "c@example.net"],
};
/// No public identity can read this one, though all can search by it. Samba has no such right.
pub const UNREADABLE: Attribute = Attribute {
    names: "employeeNumber 2.16.840.1.113730.3.1.3",
    values: &["e1|E1", "e2|E2", "e3"],
};
const PHONES: &[&str] = &["+1 555 0100|+1-555-0100|+15550100", "555 0199|555-01-99|5550199"];
const COLOURS: &[&str] = &["pale blue|Pale  Blue", "rosé|ROSÉ|rose\u{301}", "black|BLACK"];

/// The attributes that a person may lack.
pub const OPTIONAL: [Attribute; 9] = [
    MAIL,
    UNREADABLE,
    Attribute { names: "title Title 2.5.4.12", values: &["clerk|CLERK", "head cook|Head  Cook"] },
    Attribute { names: "telephoneNumber 2.5.4.20", values: PHONES },
    Attribute { names: "mobile mobileTelephoneNumber", values: PHONES },
    Attribute { names: "roomNumber", values: &["r1|R1", "r2"] },
    Attribute { names: "carLicense 2.16.840.1.113730.3.1.1", values: &["ab 1|AB 1", "cd 2", "ef"] },
    Attribute { names: "description 2.5.4.13", values: COLOURS },
    Attribute {
        names: "description;lang-en DESCRIPTION;LANG-EN 2.5.4.13;lang-en",
        values: COLOURS,
    },
];

/// Makes seeded choices among the names and values.
pub struct Picker {
    pub kind: Kind,
    pub rng: Rng,
}

impl Picker {
    /// Returns true in `percent` of a hundred calls.
    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    /// Returns one of the items.
    pub fn one_of<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.rng.u32(..items.len() as u32) as usize].clone()
    }

    /// Returns one of the parts of `text` between separators, and the first more often than not.
    pub fn variant<'a>(&mut self, text: &'a str, separator: char) -> &'a str {
        let parts: Vec<_> = text.split(separator).collect();
        if self.chance(40) { parts[0] } else { self.one_of(&parts) }
    }

    /// Returns an attribute that a person may lack. Samba has no attribute options.
    pub fn optional_attribute(&mut self) -> Attribute {
        let count = OPTIONAL.len() - usize::from(self.kind == Kind::Samba);
        self.one_of(&OPTIONAL[..count])
    }

    /// Returns an attribute of people.
    pub fn attribute(&mut self) -> Attribute {
        if self.chance(35) {
            self.one_of(&[UID, SN, UID_NUMBER])
        } else {
            self.optional_attribute()
        }
    }

    /// Returns some name of the attribute.
    pub fn name(&mut self, attribute: &Attribute) -> &'static str {
        self.variant(attribute.names, ' ')
    }

    /// Returns some value of the attribute, in some spelling.
    pub fn value(&mut self, attribute: &Attribute) -> &'static str {
        let spellings = self.one_of(attribute.values);
        self.variant(spellings, '|')
    }

    /// Returns the DN of a unit that can hold people and groups. It may not exist.
    pub fn unit(&mut self) -> String {
        let units = if self.chance(55) { &FIXED_UNITS[..3] } else { &MOVING_UNITS };
        format!("{},{RANDOM}", self.one_of(units))
    }

    /// Returns a DN with one of these RDNs, mostly in its usual unit. The entry may not exist.
    pub fn dn(&mut self, places: &[(&str, &str)]) -> String {
        let (rdn, unit) = self.one_of(places);
        if self.chance(80) {
            format!("{rdn},{unit},{RANDOM}")
        } else {
            format!("{rdn},{}", self.unit())
        }
    }

    /// Returns `dn`, in `percent` of a hundred calls with another spelling.
    pub fn respell(&mut self, dn: &str, percent: u32) -> String {
        if !self.chance(percent) {
            return dn.into();
        }

        let (rdn, parent) = split_rdn(dn);
        let (name, value) = rdn.split_once('=').unwrap();
        let is_cn = name.eq_ignore_ascii_case("cn");
        match self.rng.u32(..8) {
            0 => dn.to_uppercase(),
            1 => dn.to_lowercase(),
            2 => format!("{rdn}, {}", parent.replace(',', ", ")),
            3 => format!("{name}=\\{:02x}{},{parent}", value.as_bytes()[0], &value[1..]),
            4 => format!("{}={value},{parent}", if is_cn { "2.5.4.3" } else { "2.5.4.11" }),
            5 if is_cn => format!("commonName={value},{parent}"),
            6 => dn.replace('ë', r"\c3\ab").replace(r"\,", r"\2C").replace(' ', "  "),
            _ => dn.replace('ë', "e\u{308}").replace("ou=", "OU="),
        }
    }
}

impl Attribute {
    /// Returns its usual name.
    pub fn usual_name(&self) -> &'static str {
        self.names.split(' ').next().unwrap()
    }

    /// Returns the plainest spelling of value number `index`, which wraps around.
    pub fn plain_value(&self, index: usize) -> &'static str {
        self.values[index % self.values.len()].split('|').next().unwrap()
    }
}
