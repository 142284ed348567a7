//! Reads and rewrites the entries that a search returns (`SearchResultEntry`, RFC 4511, 4.5.2).
//!
//! An [`Entry`] is read in place from a response's *body*, the part of the message after its ID.
//! The proxy reads entries mainly to learn their lifetimes. It rewrites them to remove attributes
//! that it added to a client's search, and to count down a lifetime that the client is shown.

use super::ber::{self, Malformed, Reader};
use super::control::Controls;
use super::op;

/// The bytes that [`Entry::rewrite`] reserves for BER headers, beyond the entry's content.
const ROOM_FOR_HEADERS: usize = 64;

/// A search result entry, read in place.
///
/// Its structure has been checked down to its attributes' names. The values and the controls have
/// not been checked.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    /// The entry's name, as the server spelled it.
    pub dn: &'a [u8],
    /// A reader at the first attribute. It is copied for each pass over them.
    attributes: Reader<'a>,
    /// Whatever follows the operation in the body: the list of controls in BER, or nothing.
    controls: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Parses the body of a response. Fails if it is malformed, or is another kind of response.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let mut fields = message.enter(op::ENTRY)?;
        let dn = fields.string()?;
        let attributes = fields.enter(ber::SEQUENCE)?;
        fields.finish()?;

        Ok(Self { controls: message.rest(), ..Self::from_parts(dn, attributes)? })
    }

    /// Does the same as [`Self::parse`] for a body that has passed it before, which is faster.
    #[inline]
    pub fn parse_again(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let mut fields = message.enter(op::ENTRY)?;
        let dn = fields.string()?;
        let attributes = fields.enter(ber::SEQUENCE)?;
        Ok(Self { dn, attributes, controls: message.rest() })
    }

    /// Makes an entry without controls. Fails if one of the `attributes` is malformed.
    #[inline]
    pub(super) fn from_parts(dn: &'a [u8], attributes: Reader<'a>) -> Result<Self, Malformed> {
        for element in attributes {
            Attribute::parse(element?)?;
        }
        Ok(Self { dn, attributes, controls: &[] })
    }

    /// Parses the controls that came with the entry.
    pub(super) fn controls(&self) -> Result<Controls<'a>, Malformed> {
        Controls::parse(Reader::new(self.controls))
    }

    /// Returns the DN in the body of a response, if that response is an entry. This is cheaper
    /// than [`Self::parse`], because the attributes are not looked at.
    pub fn name_in(body: &'a [u8]) -> Option<&'a [u8]> {
        let mut fields = Reader::new(body).enter(op::ENTRY).ok()?;
        fields.string().ok()
    }

    /// Returns the attributes in the order in which the server sent them.
    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        // `parse` has checked each attribute, so this skips nothing.
        self.attributes.filter_map(|element| Attribute::parse(element.ok()?).ok())
    }

    /// Returns the values of the attribute with this name, in any letter case. An attribute that
    /// was sent under an alias, or with options as in `cn;lang-en`, is not found.
    pub fn values<'n>(&self, name: &'n str) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        self.attributes()
            .filter(|attribute| attribute.name.eq_ignore_ascii_case(name.as_bytes()))
            .flat_map(|attribute| attribute.values())
    }

    /// Returns whether the Boolean attribute with this name is set.
    pub fn is_true(&self, name: &str) -> bool {
        self.values(name).any(|value| value.eq_ignore_ascii_case(b"TRUE"))
    }

    /// Appends the entry's body to `out`, asking `edit` what to do with each attribute in turn.
    /// The attributes that are kept, and the controls, are copied byte for byte.
    pub fn rewrite(&self, out: &mut Vec<u8>, mut edit: impl FnMut(&Attribute<'a>) -> Edit) {
        self.put_with_attributes(out, |out| {
            for attribute in self.attributes() {
                match edit(&attribute) {
                    Edit::Keep => attribute.put(out),
                    Edit::Remove => {}
                    Edit::Replace(values) => put_attribute(out, attribute.name, &values),
                }
            }
        });
    }

    /// Appends the entry's body to `out`, with the attributes that `fill` appends for its own.
    pub fn put_with_attributes(&self, out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
        let content_size = self.dn.len() + self.attributes.rest().len() + self.controls.len();
        out.reserve(content_size + ROOM_FOR_HEADERS);

        ber::nest(out, op::ENTRY, |out| {
            ber::put(out, ber::OCTET_STRING, self.dn);
            ber::nest(out, ber::SEQUENCE, fill);
        });
        out.extend_from_slice(self.controls);
    }

    /// Builds the body of an entry for a test. Each attribute is given as its name and its values.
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

/// The action that [`Entry::rewrite`] takes on one attribute.
pub enum Edit {
    /// Copy the attribute unchanged.
    Keep,
    /// Leave the attribute out.
    Remove,
    /// Keep the attribute's name, and give it these values instead of its own.
    Replace(Vec<Vec<u8>>),
}

/// One attribute of an [`Entry`], read in place.
#[derive(Clone, Copy)]
pub struct Attribute<'a> {
    /// The attribute's type and options, as the server spelled them.
    pub name: &'a [u8],
    /// A reader at the first value. It is copied for each pass over them.
    values: Reader<'a>,
    /// The whole attribute in BER, as it arrived.
    raw: &'a [u8],
}

impl<'a> Attribute<'a> {
    /// Parses one element of an entry's list of attributes, without looking at its values.
    #[inline(always)]
    fn parse(element: ber::Element<'a>) -> Result<Self, Malformed> {
        let mut fields = element.children();
        let name = fields.string()?;
        let values = fields.enter(ber::SET)?;
        Ok(Self { name, values, raw: element.raw })
    }

    /// Tells whether the server has sent only some of the values, as Active Directory does for a
    /// large group. An attribute without any value counts too.
    pub fn is_partial(&self) -> bool {
        const RANGE: &[u8] = b";range=";
        self.values.rest().is_empty()
            || self.name.windows(RANGE.len()).any(|part| part.eq_ignore_ascii_case(RANGE))
    }

    /// Appends the attribute as it arrived.
    pub fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.raw);
    }

    /// Appends the attribute under another spelling of its `name`.
    pub fn put_as(&self, name: &[u8], out: &mut Vec<u8>) {
        ber::nest(out, ber::SEQUENCE, |out| {
            ber::put(out, ber::OCTET_STRING, name);
            ber::put(out, ber::SET, self.values.rest());
        });
    }

    /// Returns the attribute's values, up to the first one that is malformed.
    pub fn values(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.values.filter_map(|value| Some(value.ok()?.content))
    }
}

/// Appends one attribute of an entry, with this name and these values.
fn put_attribute(out: &mut Vec<u8>, name: &[u8], values: &[impl AsRef<[u8]>]) {
    ber::nest(out, ber::SEQUENCE, |out| {
        ber::put(out, ber::OCTET_STRING, name);
        ber::nest(out, ber::SET, |out| {
            for value in values {
                ber::put(out, ber::OCTET_STRING, value.as_ref());
            }
        });
    });
}
