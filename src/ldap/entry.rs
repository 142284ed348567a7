//! The search result entry (RFC 4511, 4.5.2).

use super::ber::{self, Malformed, Reader};
use super::op;

/// An entry whose structure has been checked down to its attributes' names.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub dn: &'a [u8],
    attributes: Reader<'a>,
    controls: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct Attribute<'a> {
    /// The type and its options, as the server spelled them.
    pub name: &'a [u8],
    values: Reader<'a>,
    raw: &'a [u8],
}

/// What `Entry::rewrite` does with one attribute.
pub enum Edit {
    Keep,
    Remove,
    Replace(Vec<Vec<u8>>),
}

impl<'a> Entry<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let mut fields = message.enter(op::ENTRY)?;
        let dn = fields.string()?;
        let attributes = fields.enter(ber::SEQUENCE)?;
        fields.finish()?;
        for element in attributes {
            Attribute::parse(element?)?;
        }
        Ok(Self { dn, attributes, controls: message.rest() })
    }

    /// The DN of a response that is an entry, without a look at the rest.
    pub fn name_in(body: &'a [u8]) -> Option<&'a [u8]> {
        Reader::new(body).enter(op::ENTRY).ok()?.string().ok()
    }

    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        self.attributes.filter_map(|element| Attribute::parse(element.ok()?).ok())
    }

    /// The values of the attribute with this name, in any letter case and with no options.
    pub fn values<'n>(&self, name: &'n str) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        let named = self.attributes().filter(|it| it.name.eq_ignore_ascii_case(name.as_bytes()));
        named.flat_map(|attribute| attribute.values())
    }

    /// Appends the entry's body. Kept attributes and the controls are copied byte for byte.
    pub fn rewrite(&self, out: &mut Vec<u8>, mut edit: impl FnMut(&Attribute<'a>) -> Edit) {
        out.reserve(self.dn.len() + self.attributes.rest().len() + self.controls.len() + 64);
        ber::nest(out, op::ENTRY, |out| {
            ber::put(out, ber::OCTET_STRING, self.dn);
            ber::nest(out, ber::SEQUENCE, |out| {
                for attribute in self.attributes() {
                    match edit(&attribute) {
                        Edit::Keep => out.extend_from_slice(attribute.raw),
                        Edit::Remove => {}
                        Edit::Replace(values) => put_attribute(out, attribute.name, &values),
                    }
                }
            });
        });
        out.extend_from_slice(self.controls);
    }

    #[cfg(test)]
    pub fn encode(dn: &str, attributes: &[(&str, &[&str])]) -> Vec<u8> {
        let mut body = Vec::new();
        ber::nest(&mut body, op::ENTRY, |out| {
            ber::put(out, ber::OCTET_STRING, dn.as_bytes());
            ber::nest(out, ber::SEQUENCE, |out| {
                for (name, values) in attributes {
                    put_attribute(out, name.as_bytes(), values);
                }
            });
        });
        body
    }
}

impl<'a> Attribute<'a> {
    fn parse(element: ber::Element<'a>) -> Result<Self, Malformed> {
        let mut fields = element.children();
        Ok(Self { name: fields.string()?, values: fields.enter(ber::SET)?, raw: element.raw })
    }

    pub fn values(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.values.filter_map(|value| Some(value.ok()?.content))
    }
}

fn put_attribute(out: &mut Vec<u8>, name: &[u8], values: &[impl AsRef<[u8]>]) {
    ber::nest(out, ber::SEQUENCE, |out| {
        ber::put(out, ber::OCTET_STRING, name);
        ber::nest(out, ber::SET, |out| {
            values.iter().for_each(|value| ber::put(out, ber::OCTET_STRING, value.as_ref()));
        });
    });
}

/// The attribute types that mean something to the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttributeType {
    Ttl,
    EntryTtl,
    ObjectClass,
    /// `member` or `uniqueMember`.
    Member,
}

impl AttributeType {
    /// Recognises a description under any name, OID or letter case, and with any options.
    pub fn of(description: &[u8]) -> Option<Self> {
        const NAMES: [(&str, AttributeType); 11] = [
            ("ttl", AttributeType::Ttl),
            ("timeToLive", AttributeType::Ttl),
            ("1.3.6.1.4.1.250.1.60", AttributeType::Ttl),
            ("entryTtl", AttributeType::EntryTtl),
            ("1.3.6.1.4.1.1466.101.119.3", AttributeType::EntryTtl),
            ("objectClass", AttributeType::ObjectClass),
            ("2.5.4.0", AttributeType::ObjectClass),
            ("member", AttributeType::Member),
            ("2.5.4.31", AttributeType::Member),
            ("uniqueMember", AttributeType::Member),
            ("2.5.4.50", AttributeType::Member),
        ];
        let name = description.split(|&byte| byte == b';').next()?;
        NAMES.iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|row| row.1)
    }
}
