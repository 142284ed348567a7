//! The standing searches, which are made once from the seed and asked after every write.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};

use super::vocabulary::*;
use super::write::split_rdn;
use crate::interop::Kind;
use crate::support::protocol::tag;
use crate::support::request::{IN_CHAIN, compare};
use crate::support::{Request, SUFFIX, ber, filter, search};

/// The names of the scopes, in the order of RFC 4511.
const SCOPES: [&str; 3] = ["base", "one", "sub"];

/// The attribute lists that suit any entry.
const ATTRIBUTE_LISTS: [&str; 14] = [
    "1.1",
    "1.1",
    "cn",
    "cn",
    "*",
    "",
    "memberOf",
    "uid sn mail",
    "surname 2.5.4.20 uidNumber",
    "name",
    "manager seeAlso directReports",
    "member",
    "description;lang-en title objectClass",
    "mobile roomNumber employeeNumber userPassword description",
];

/// The lists with operational attributes.
const OPERATIONAL_LISTS: [&str; 3] = ["+", "* +", "modifyTimestamp entryDN whenChanged"];

/// Classes by name, OID and superclass. Each directory lacks some of them.
const CLASSES: [&str; 15] = [
    "inetOrgPerson",
    "2.16.840.1.113730.3.2.2",
    "user",
    "PERSON",
    "2.5.6.6",
    "organizationalPerson",
    "posixAccount",
    "shadowAccount",
    "shadowaccount",
    "1.3.6.1.1.1.2.1",
    "groupOfNames",
    "2.5.6.9",
    "group",
    "organizationalUnit",
    "top",
];

// Active Directory's matching rules for bits.
const BIT_AND: &str = "1.2.840.113556.1.4.803";
const BIT_OR: &str = "1.2.840.113556.1.4.804";

/// One standing search.
#[derive(Clone, PartialEq)]
pub struct Search {
    pub base: String,
    /// One of `SCOPES`.
    pub scope: &'static str,
    /// The filter, in which a backslash stands for itself, as a DN needs it.
    pub filter: String,
    /// The attribute list, with spaces between the names.
    pub attributes: &'static str,
    pub follows_aliases: bool,
    pub form: Form,
}

/// The kind of request as which a search is sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Plain,
    /// It has another size limit each time, so that only an index can make it a hit.
    NeverRepeated,
    /// It is a compare of the base with the filter, which is an equality.
    Compare,
    /// It has the dereference control, for this link and these attributes.
    Dereferencing(&'static str, &'static str),
}

impl Search {
    /// Makes a search of a subtree that does not follow aliases.
    pub fn new(base: &str, filter: &str, attributes: &'static str) -> Self {
        let filter = filter.into();
        Self {
            base: base.into(),
            scope: "sub",
            filter,
            attributes,
            follows_aliases: false,
            form: Form::Plain,
        }
    }

    /// Encodes it.
    pub fn request(&self) -> Request {
        let scope = SCOPES.iter().position(|&scope| scope == self.scope).unwrap();
        let request = search(&self.base, &escape_backslashes(&self.filter))
            .scope(scope as u32)
            .attributes(self.attributes);
        let request = if self.follows_aliases { request.following_aliases() } else { request };

        match self.form {
            Form::Plain => request,
            Form::NeverRepeated => {
                static LIMIT: AtomicU32 = AtomicU32::new(100);
                request.size_limit(LIMIT.fetch_add(1, Ordering::Relaxed))
            }
            Form::Compare => {
                let equality = filter::encode(&escape_backslashes(&self.filter));
                let (_, assertion) = ber::children(&equality).remove(0);
                compare(&self.base, "", "").field(1, ber::element(tag::SEQUENCE, assertion))
            }
            Form::Dereferencing(link, attributes) => request.dereferencing(link, attributes),
        }
    }

    /// Tells whether the repair of a reference could change its answer.
    pub fn can_show_repairs(&self) -> bool {
        let text = format!("{} {}", self.filter, self.attributes).to_lowercase();
        let names = ["member", "manager", "seealso", "distinguishedname", "2.5.4.31", "modif"];
        let shows_all = self.attributes.is_empty() || self.attributes.contains(['*', '+']);
        let dereferences = matches!(self.form, Form::Dereferencing(..));
        shows_all || dereferences || names.iter().any(|name| text.contains(name))
    }
}

impl fmt::Display for Search {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { base, scope, filter, attributes, follows_aliases, form } = self;
        let aliases = if *follows_aliases { "always" } else { "never" };
        match form {
            Form::Plain | Form::NeverRepeated => {}
            Form::Compare => return write!(f, "compare '{base}' '{filter}'"),
            Form::Dereferencing(link, wanted) => write!(f, "-E 'deref={link}:{wanted}' ")?,
        }
        write!(f, "-b '{base}' -s {scope} -a {aliases} '{filter}' {attributes}")
    }
}

/// Returns `filter` as RFC 4515 writes it, given that each of its backslashes stands for itself.
pub fn escape_backslashes(filter: &str) -> String {
    filter.replace('\\', r"\5c")
}

/// Makes `count` different searches, of which some are compares.
pub fn generate(picker: &mut Picker, count: usize) -> Vec<Search> {
    let mut searches = Vec::new();
    while searches.len() < count {
        let search = match picker.rng.u32(..26) {
            20..24 => comparison(picker),
            24.. if picker.kind != Kind::Samba => dereferencing(picker),
            0..5 => lookup(picker),
            5..8 => at_an_entry(picker),
            8 if picker.kind == Kind::OpenLdap => through_aliases(picker),
            _ => in_a_unit(picker),
        };
        if !searches.contains(&search) {
            searches.push(search);
        }
    }
    searches
}

/// Makes a search such as applications send: one or two equalities, based at the suffix.
fn lookup(picker: &mut Picker) -> Search {
    let filter = match picker.rng.u32(..6) {
        0 | 1 => equality(picker, &UID),
        2 => format!("(|{}{})", equality(picker, &MAIL), equality(picker, &UID)),
        3 => format!("(&(objectClass=posixAccount){})", equality(picker, &UID)),
        _ => reference_term(picker),
    };
    let lists = if picker.chance(15) { &OPERATIONAL_LISTS[..] } else { &ATTRIBUTE_LISTS };
    Search::new(SUFFIX, &filter, picker.one_of(lists))
}

/// Makes a search that is based at a person or a group, which may not exist.
fn at_an_entry(picker: &mut Picker) -> Search {
    let dn = if picker.chance(65) { picker.dn(&PEOPLE) } else { picker.dn(&GROUPS) };
    let filter = if picker.chance(60) { "(objectClass=*)".into() } else { any_filter(picker, 1) };
    let lists = if picker.chance(15) { &OPERATIONAL_LISTS[..] } else { &ATTRIBUTE_LISTS };

    let search = Search::new(&picker.respell(&dn, 35), &filter, picker.one_of(lists));
    Search { scope: picker.one_of(&["base", "base", "base", "one", "sub"]), ..search }
}

/// Makes a compare of a person or a group, which may not exist.
fn comparison(picker: &mut Picker) -> Search {
    let (dn, filter) = match picker.rng.u32(..10) {
        0..4 => (picker.dn(&GROUPS), format!("(member={})", picker.dn(&PEOPLE))),
        4..6 => (picker.dn(&PEOPLE), reference_term(picker)),
        6 => (picker.dn(&PEOPLE), format!("(objectClass={})", picker.one_of(&CLASSES))),
        _ => {
            let attribute = picker.attribute();
            (picker.dn(&PEOPLE), equality(picker, &attribute))
        }
    };
    let search = Search::new(&picker.respell(&dn, 20), &filter, "1.1");
    Search { scope: "base", form: Form::Compare, ..search }
}

/// Makes a search with the dereference control.
fn dereferencing(picker: &mut Picker) -> Search {
    let link = picker.one_of(&["member", "member", "manager", "memberOf", "seeAlso"]);
    let wanted = picker.one_of(&["uid", "cn sn mail", "member manager", "mobile objectClass"]);
    let attributes = if picker.chance(70) { link } else { "cn" };

    let search = match picker.chance(50) {
        true => Search::new(RANDOM, &format!("({link}=*)"), attributes),
        false => {
            let dn = if link == "member" { picker.dn(&GROUPS) } else { picker.dn(&PEOPLE) };
            Search { scope: "base", ..Search::new(&dn, "(objectClass=*)", attributes) }
        }
    };
    Search { form: Form::Dereferencing(link, wanted), ..search }
}

/// Makes a search that finds entries through aliases.
fn through_aliases(picker: &mut Picker) -> Search {
    let (rdn, unit) = picker.one_of(&ALIASES);
    let (base, scope) = match picker.chance(50) {
        true => (format!("{rdn},{unit},{RANDOM}"), "base"),
        false if picker.chance(50) => (format!("{unit},{RANDOM}"), "one"),
        false => (format!("{unit},{RANDOM}"), "sub"),
    };
    let filter = if picker.chance(40) { "(objectClass=*)".into() } else { term(picker) };

    let search = Search::new(&base, &filter, picker.one_of(&ATTRIBUTE_LISTS));
    Search { scope, follows_aliases: true, ..search }
}

/// Makes a search with any filter, based at a unit that may not exist.
fn in_a_unit(picker: &mut Picker) -> Search {
    let is_at_top = picker.chance(60);
    let base = if is_at_top { RANDOM.into() } else { picker.unit() };
    let scopes: &[_] = if is_at_top { &["sub"] } else { &["sub", "sub", "one", "one", "base"] };
    let filter = any_filter(picker, 2);

    let lists = if picker.chance(8) { &OPERATIONAL_LISTS[..] } else { &ATTRIBUTE_LISTS };
    let search = Search::new(&picker.respell(&base, 15), &filter, picker.one_of(lists));
    Search { scope: picker.one_of(scopes), follows_aliases: picker.chance(15), ..search }
}

/// Makes a filter with up to `depth` levels of operators.
fn any_filter(picker: &mut Picker, depth: u32) -> String {
    if depth == 0 {
        return term(picker);
    }

    let first = any_filter(picker, depth - 1);
    match picker.rng.u32(..12) {
        0 => format!("(&{first}{})", any_filter(picker, depth - 1)),
        1 | 2 => format!("(|{first}{})", any_filter(picker, depth - 1)),
        3 => format!("(!{first})"),
        // A required term narrows the rest of these.
        4 => format!("(&{}{first})", equality(picker, &UID)),
        5 => format!("(&{first}{})", equality(picker, &UNREADABLE)),
        6 => format!("(&(objectClass={}){first})", picker.one_of(&CLASSES)),
        _ => first,
    }
}

/// Makes one term of any kind.
fn term(picker: &mut Picker) -> String {
    let attribute = picker.attribute();
    let name = picker.name(&attribute);
    let value = picker.value(&attribute);

    match picker.rng.u32(..24) {
        0..6 => format!("({name}={value})"),
        6..8 => format!("({name}=*)"),
        8..11 => format!("({name}={})", pattern(picker, value)),
        // Samba lacks approximate matching, and fails a search only if it reaches such a term.
        11 if picker.kind != Kind::Samba => format!("({name}~={value})"),
        12 => format!("(uidNumber{}={})", picker.one_of(&['<', '>']), picker.value(&UID_NUMBER)),
        13 => format!("({name}{}={value})", picker.one_of(&['<', '>'])),
        14 => format!("(objectClass={})", picker.one_of(&CLASSES)),
        15 => format!("(name={})", picker.value(&SN)),
        16 => format!("({}={})", picker.variant("cn commonName name", ' '), rdn_value(picker)),
        17 => format!("({}=*)", picker.one_of(&["manager", "memberOf", "member", "userPassword"])),
        18..21 => reference_term(picker),
        _ if picker.kind == Kind::Samba => active_directory_term(picker),
        _ => extensible_term(picker, name, value),
    }
}

fn equality(picker: &mut Picker, attribute: &Attribute) -> String {
    format!("({}={})", picker.name(attribute), picker.value(attribute))
}

/// Makes the pattern of a substring term that `value` matches.
fn pattern(picker: &mut Picker, value: &str) -> String {
    let letters: Vec<_> = value.trim().chars().collect();
    let (head, tail) = letters.split_at(letters.len().div_ceil(2));
    let head = String::from_iter(head);
    let tail = String::from_iter(tail);
    match picker.rng.u32(..4) {
        0 => format!("*{head}*"),
        1 => format!("*{tail}"),
        2 => format!("{head}*{tail}"),
        _ => format!("{head}*"),
    }
}

/// Returns the value of the RDN of some person or group.
fn rdn_value(picker: &mut Picker) -> String {
    let dn = if picker.chance(60) { picker.dn(&PEOPLE) } else { picker.dn(&GROUPS) };
    split_rdn(&dn).0["cn=".len()..].replace('\\', "")
}

/// Makes an equality whose value is a DN.
fn reference_term(picker: &mut Picker) -> String {
    let (names, places) = match picker.rng.u32(..10) {
        0..3 => ("member MEMBER 2.5.4.31", &PEOPLE[..]),
        3 => ("member", &GROUPS[..]),
        4..7 => ("memberOf memberof", &GROUPS[..]),
        7 | 8 => ("manager", &PEOPLE[..]),
        _ if picker.kind == Kind::Samba => ("directReports seeAlso", &PEOPLE[..]),
        _ => ("seeAlso distinguishedName", &PEOPLE[..]),
    };
    let dn = picker.dn(places);
    format!("({}={})", picker.variant(names, ' '), picker.respell(&dn, 35))
}

fn extensible_term(picker: &mut Picker, name: &str, value: &str) -> String {
    match picker.rng.u32(..7) {
        0 => format!("({name}:={value})"),
        1 => format!("({name}:caseExactMatch:={value})"),
        2 => format!("(:2.5.13.2:={})", picker.value(&SN)),
        3 => format!("(cn:dn:={})", rdn_value(picker)),
        4 => format!("(uidNumber:{BIT_AND}:=8)"),
        5 => format!("(manager:distinguishedNameMatch:={})", picker.dn(&PEOPLE)),
        _ => format!("(ou:dn:={})", picker.one_of(&["team", "CREW", "people"])),
    }
}

fn active_directory_term(picker: &mut Picker) -> String {
    match picker.rng.u32(..7) {
        0 => format!("(userAccountControl:{BIT_AND}:=2)"),
        1 => format!("(uidNumber:{BIT_OR}:=3)"),
        2 | 3 => format!("(memberOf:{IN_CHAIN}:={})", picker.dn(&GROUPS)),
        4 => format!("(member:{IN_CHAIN}:={})", picker.dn(&PEOPLE)),
        5 => format!("(objectCategory={})", picker.one_of(&["person", "group"])),
        _ => format!("(anr={})", picker.value(&SN)),
    }
}
