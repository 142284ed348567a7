//! Requests, built field by field so that tests can send what libraries would not.

use std::fmt;

use super::ber::{element, nested, number, string};

pub const MANAGE_DSA_IT: &str = "2.16.840.1.113730.3.4.2";
pub const MAX_AGE: &str = "2.25.109895993003139648692296490650486845846";
pub const PAGED: &str = "1.2.840.113556.1.4.319";
pub const SORT: &str = "1.2.840.113556.1.4.473";
pub const SYNC: &str = "1.3.6.1.4.1.4203.1.9.1.1";
pub const TREE_DELETE: &str = "1.2.840.113556.1.4.805";

#[derive(Clone)]
pub struct Request {
    tag: u8,
    fields: Vec<Vec<u8>>,
    controls: Vec<Vec<u8>>,
}

impl Request {
    pub fn new(tag: u8, fields: &[Vec<u8>]) -> Self {
        Self { tag, fields: fields.to_vec(), controls: Vec::new() }
    }

    pub fn body(&self) -> Vec<u8> {
        let controls = (!self.controls.is_empty()).then(|| nested(0xa0, &self.controls));
        [nested(self.tag, &self.fields), controls.unwrap_or_default()].concat()
    }

    pub fn control(mut self, oid: &str, is_critical: bool, value: Option<Vec<u8>>) -> Self {
        let criticality = if is_critical { element(0x01, [0xff]) } else { Vec::new() };
        let value = value.map(string).unwrap_or_default();
        self.controls.push(nested(0x30, &[string(oid), criticality, value]));
        self
    }

    pub fn page(self, size: u32, cookie: &[u8]) -> Self {
        self.control(PAGED, false, Some(nested(0x30, &[number(0x02, size), string(cookie)])))
    }

    pub fn max_age(self, seconds: &str) -> Self {
        self.control(MAX_AGE, true, Some(seconds.into()))
    }

    pub fn sorted_by(self, attribute: &str) -> Self {
        let key = nested(0x30, &[string(attribute), element(0x80, "2.5.13.3")]);
        self.control(SORT, true, Some(nested(0x30, &[key])))
    }

    pub fn is_sorted(&self) -> bool {
        self.controls.iter().any(|it| it.windows(SORT.len()).any(|part| part == SORT.as_bytes()))
    }

    /// RFC 4533's refreshAndPersist, which never ends.
    pub fn persistent(self) -> Self {
        self.control(SYNC, true, Some(nested(0x30, &[number(0x0a, 3)])))
    }

    pub fn field(mut self, index: usize, field: Vec<u8>) -> Self {
        self.fields[index] = field;
        self
    }

    pub fn scope(self, scope: u32) -> Self {
        self.field(1, number(0x0a, scope))
    }

    pub fn following_aliases(self) -> Self {
        self.field(2, number(0x0a, 3))
    }

    pub fn size_limit(self, limit: u32) -> Self {
        self.field(3, number(0x02, limit))
    }

    pub fn time_limit(self, limit: u32) -> Self {
        self.field(4, number(0x02, limit))
    }

    pub fn types_only(self) -> Self {
        self.field(5, element(0x01, [0xff]))
    }

    /// `names` are separated by spaces.
    pub fn attributes(self, names: &str) -> Self {
        self.field(7, nested(0x30, &names.split_whitespace().map(string).collect::<Vec<_>>()))
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let body = self.body();
        write!(f, "{}", body[..body.len().min(300)].escape_ascii())
    }
}

/// A subtree search with no limits and no attribute list.
pub fn search(base: &str, filter_text: &str) -> Request {
    let [scope, aliases] = [2, 0].map(|value| number(0x0a, value));
    let no_limit = number(0x02, 0);
    let fields = [
        string(base),
        scope,
        aliases,
        no_limit.clone(),
        no_limit,
        element(0x01, [0]),
        filter(&mut { filter_text }),
        nested(0x30, &[]),
    ];
    Request::new(0x63, &fields)
}

/// The search for the entry `dn`.
pub fn read(dn: &str) -> Request {
    search(dn, "(objectClass=*)").scope(0)
}

/// Consumes one filter: `&`, `|`, `!`, presence, a prefix, or equality with `\xx` escapes.
fn filter(text: &mut &str) -> Vec<u8> {
    *text = text.strip_prefix('(').unwrap();
    let encoded = if let Some(kind) = "&|!".find(&text[..1]) {
        *text = &text[1..];
        let parts: Vec<_> =
            std::iter::from_fn(|| text.starts_with('(').then(|| filter(text))).collect();
        nested(0xa0 + kind as u8, &parts)
    } else {
        let (item, rest) = text.split_at(text.find(')').unwrap());
        *text = rest;
        let (name, value) = item.split_once('=').unwrap();
        match value.strip_suffix('*') {
            Some("") => element(0x87, name),
            Some(prefix) => nested(0xa4, &[string(name), nested(0x30, &[element(0x80, prefix)])]),
            None => nested(0xa3, &[string(name), string(unescape(value))]),
        }
    };
    *text = text.strip_prefix(')').unwrap();
    encoded
}

fn unescape(value: &str) -> Vec<u8> {
    let mut pieces = value.split('\\');
    let mut bytes = pieces.next().unwrap().as_bytes().to_vec();
    for piece in pieces {
        bytes.push(u8::from_str_radix(&piece[..2], 16).unwrap());
        bytes.extend(piece[2..].bytes());
    }
    bytes
}

pub fn bind(name: &str, password: impl AsRef<[u8]>) -> Request {
    Request::new(0x60, &[number(0x02, 3), string(name), element(0x80, password)])
}

pub fn sasl_bind(mechanism: &str) -> Request {
    bind("", "").field(2, nested(0xa3, &[string(mechanism)]))
}

pub fn unbind() -> Request {
    Request::new(0x42, &[])
}

/// `attributes` are written `name: value; name: value`, with one value for each name.
pub fn add(dn: &str, classes: &str, attributes: &str) -> Request {
    let pairs = attributes.split("; ").map(|pair| pair.split_once(": ").unwrap());
    let mut list: Vec<_> = pairs.map(|(name, value)| attribute(name, &[value])).collect();
    list.push(attribute("objectClass", &classes.split(' ').collect::<Vec<_>>()));
    Request::new(0x68, &[string(dn), nested(0x30, &list)])
}

/// Adds `uid` under ou=people, with more classes and attributes after the usual ones.
pub fn add_person(uid: &str, classes: &str, attributes: &str) -> Request {
    let classes = format!("inetOrgPerson {classes}");
    let attributes = format!("uid: {uid}; cn: {uid}; sn: old; {attributes}");
    add(&person(uid), classes.trim(), attributes.trim_end_matches("; "))
}

pub fn person(uid: &str) -> String {
    format!("uid={uid},{}", super::PEOPLE)
}

pub fn replace(dn: &str, name: &str, values: &[impl AsRef<[u8]>]) -> Request {
    let change = nested(0x30, &[number(0x0a, 2), attribute(name, values)]);
    Request::new(0x66, &[string(dn), nested(0x30, &[change])])
}

/// Replaces several attributes, written as for `add`, in one modify.
pub fn replace_all(dn: &str, attributes: &str) -> Request {
    let pairs = attributes.split("; ").map(|pair| pair.split_once(": ").unwrap());
    let change = |(name, value)| nested(0x30, &[number(0x0a, 2), attribute(name, &[value])]);
    Request::new(0x66, &[string(dn), nested(0x30, &pairs.map(change).collect::<Vec<_>>())])
}

pub fn delete(dn: &str) -> Request {
    Request::new(0x4a, &[dn.into()])
}

pub fn rename(dn: &str, new_rdn: &str) -> Request {
    Request::new(0x6c, &[string(dn), string(new_rdn), element(0x01, [0xff])])
}

pub fn compare(dn: &str, name: &str, value: &str) -> Request {
    Request::new(0x6e, &[string(dn), nested(0x30, &[string(name), string(value)])])
}

pub fn abandon(id: u32) -> Request {
    Request::new(0x50, &[number(0, id)[2..].to_vec()])
}

pub fn extended(oid: &str, value: Option<Vec<u8>>) -> Request {
    let value = value.map(|value| element(0x81, value)).unwrap_or_default();
    Request::new(0x77, &[element(0x80, oid), value])
}

pub fn cancel(id: u32) -> Request {
    extended("1.3.6.1.1.8", Some(nested(0x30, &[number(0x02, id)])))
}

pub fn who_am_i() -> Request {
    extended("1.3.6.1.4.1.4203.1.11.3", None)
}

pub fn start_tls() -> Request {
    extended("1.3.6.1.4.1.1466.20037", None)
}

/// A final response with this tag and code, for a relay to give in the directory's place.
pub fn result(tag: u8, code: u32) -> Request {
    Request::new(tag, &[number(0x0a, code), string(""), string("")])
}

/// An unsolicited notification that is no Notice of Disconnection.
pub fn notification() -> Request {
    Request::new(0x78, &[number(0x0a, 0), string(""), string(""), element(0x8a, "1.3.6.1.1.21.4")])
}

pub fn attribute(name: &str, values: &[impl AsRef<[u8]>]) -> Vec<u8> {
    nested(0x30, &[string(name), nested(0x31, &values.iter().map(string).collect::<Vec<_>>())])
}
