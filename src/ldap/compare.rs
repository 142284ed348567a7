//! Reads compare requests (RFC 4511, 4.10), and builds the searches that stand for one.

use super::ber::{self, Malformed, Reader};
use super::build::{self, SearchBuilder};
use super::control::Controls;
use super::{NO_ATTRIBUTES, filter, op};

/// A compare request, read in place.
#[derive(Clone, Copy)]
pub struct Compare<'a> {
    /// The entry's name, as the client spelled it.
    pub dn: &'a [u8],
    /// The attribute's type and options, as the client spelled them.
    pub attribute: &'a [u8],
    pub controls: Controls<'a>,
    /// The whole request: its operation and controls.
    pub body: &'a [u8],
    value: &'a [u8],
}

impl<'a> Compare<'a> {
    /// Parses the body of a request. Fails if it is malformed, or is another kind of request.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let mut fields = message.enter(op::COMPARE)?;
        let dn = fields.string()?;
        let mut assertion = fields.enter(ber::SEQUENCE)?;
        fields.finish()?;

        let attribute = assertion.string()?;
        let value = assertion.string()?;
        assertion.finish()?;

        Ok(Self { dn, attribute, controls: Controls::parse(message)?, body, value })
    }

    /// Builds the filter that the entry matches if the compare is true.
    pub fn filter(&self) -> Vec<u8> {
        filter::equality(self.attribute, self.value)
    }

    /// Returns the text of that filter without its value, such as `(member=?)`.
    pub fn shape(&self) -> String {
        Reader::new(&self.filter()).element().map(super::shape).unwrap_or_default()
    }

    /// Builds the body of the search that finds the entry if the compare is true.
    pub fn equivalent_search(&self) -> Vec<u8> {
        let search = SearchBuilder { filter: &self.filter(), ..SearchBuilder::entry(self.dn) };
        let mut body = search.encode(&[NO_ATTRIBUTES]);
        self.controls.put(&mut body);
        body
    }

    /// Builds the body of the search that finds the entry in any case, and asks for no attribute.
    pub fn entry_search(&self) -> Vec<u8> {
        let mut body = build::read_entry(self.dn, &[NO_ATTRIBUTES]);
        self.controls.put(&mut body);
        body
    }
}
