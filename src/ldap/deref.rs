//! The dereference control (draft-masarati-ldap-deref), with which a search also gets attributes of
//! the entries that its own entries name.
//!
//! A *link* is the attribute whose values are followed, such as `member`. Each entry that one of
//! them names is a *target*. The targets come in a response control on the entry that names them.

use super::ber::{self, Element, Malformed, Reader};
use super::control::{self, Controls};
use super::{Entry, Messages};

/// The OID of both the request control and the response control.
pub const OID: &[u8] = b"1.3.6.1.4.1.4203.666.5.16";

/// The tag of a target's list of attributes.
const ATTRIBUTE_VALUES: u8 = 0xa0;

/// The most links and attributes, together, that a request may list.
const MAX_NAMES: usize = 1024;

/// What a search asks to have dereferenced. The names are as the client spelled them.
#[derive(Default)]
pub struct DerefRequest<'a> {
    pub links: Vec<&'a [u8]>,
    /// The attributes that it wants of the targets of any of the links.
    pub attributes: Vec<&'a [u8]>,
}

impl<'a> DerefRequest<'a> {
    /// Reads the control among the `controls` of a search, if it is there. Fails if it is
    /// malformed, repeated or too long.
    pub fn among(controls: Controls<'a>) -> Result<Option<Self>, Malformed> {
        let mut matching = controls.iter().filter(|control| control.oid == OID);
        let Some(control) = matching.next() else { return Ok(None) };
        if matching.next().is_some() {
            return Err(Malformed);
        }

        let mut request = Self::default();
        for spec in items_of(control.value)? {
            let mut fields = Reader::new(spec?.raw).enter(ber::SEQUENCE)?;
            request.links.push(fields.string()?);
            for name in fields.enter(ber::SEQUENCE)?.take(MAX_NAMES) {
                request.attributes.push(name?.content);
            }
            fields.finish()?;

            if request.links.len() + request.attributes.len() > MAX_NAMES {
                return Err(Malformed);
            }
        }
        Ok(Some(request))
    }

    /// Returns the search in `body` with a control that follows the same links, but asks for other
    /// `attributes` of their targets.
    pub fn put_into(&self, body: &[u8], attributes: &[&str]) -> Vec<u8> {
        let put_spec = |link: &[u8], out: &mut Vec<u8>| {
            ber::put(out, ber::OCTET_STRING, link);
            ber::nest(out, ber::SEQUENCE, |out| {
                for name in attributes {
                    ber::put(out, ber::OCTET_STRING, name.as_bytes());
                }
            });
        };
        let put_specs = |out: &mut Vec<u8>| {
            for link in &self.links {
                ber::nest(out, ber::SEQUENCE, |out| put_spec(link, out));
            }
        };

        control::replace(body, OID, |control, out| {
            control.put_with_value(out, |out| ber::nest(out, ber::SEQUENCE, put_specs));
        })
    }
}

/// Returns the targets that have come with `entry`. Fails if its controls are malformed.
pub fn targets_of<'a>(entry: &Entry<'a>) -> Result<Vec<Entry<'a>>, Malformed> {
    let mut targets = Vec::new();
    for control in entry.controls()?.iter().filter(|control| control.oid == OID) {
        for result in items_of(control.value)? {
            targets.push(parse_target(result?)?);
        }
    }
    Ok(targets)
}

/// Lists the targets in a stored answer, which was checked when it was recorded.
pub fn targets_in(messages: &Messages) -> impl Iterator<Item = Entry<'_>> {
    messages.entries().flat_map(|entry| targets_of(&entry).unwrap_or_default())
}

/// Parses one item of a response control.
fn parse_target(result: Element<'_>) -> Result<Entry<'_>, Malformed> {
    let mut fields = result.children();
    let _link = fields.string()?;
    let dn = fields.string()?;
    let attributes = fields.optional(ATTRIBUTE_VALUES)?.unwrap_or_default();
    fields.finish()?;
    Entry::from_parts(dn, Reader::new(attributes))
}

/// Returns a reader for the items of a control's value, which must be one `SEQUENCE`.
fn items_of(value: &[u8]) -> Result<Reader<'_>, Malformed> {
    let mut value = Reader::new(value);
    let items = value.enter(ber::SEQUENCE)?;
    value.finish()?;
    Ok(items)
}
