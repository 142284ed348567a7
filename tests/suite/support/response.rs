//! What a test client receives: a `Response` is one message, and an `Answer` is all the responses
//! to one request.
//!
//! Both keep the bytes as they came, so `==` compares byte for byte. The methods decode on demand,
//! and panic if the response lacks the field that they read.

use std::fmt;

use super::ber::{children, to_number};
use super::protocol::tag;
use super::request::{DEREFERENCE, PAGED};

/// How many bytes of a response a failure message shows.
const BYTES_SHOWN: usize = 600;

/// The body of one message from a server: the operation and its controls, without the message ID.
#[derive(Clone, PartialEq)]
pub struct Response(pub Vec<u8>);

/// All the responses to one request, in the order in which they came.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answer(pub Vec<Response>);

impl Response {
    /// Returns the BER tag of the operation.
    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    /// Tells whether this is the last response to its request.
    pub fn is_final(&self) -> bool {
        !matches!(
            self.tag(),
            tag::SEARCH_RESULT_ENTRY | tag::SEARCH_RESULT_REFERENCE | tag::INTERMEDIATE_RESPONSE
        )
    }

    /// Returns the content of one field of the operation. An entry has its DN (0) and attributes
    /// (1). A final response has its result code (0), matched DN (1) and diagnostic message (2).
    pub fn field(&self, index: usize) -> Vec<u8> {
        nested_field(&self.0, index)
    }

    /// Returns the result code of a final response.
    pub fn code(&self) -> u32 {
        to_number(&self.field(0))
    }

    /// Returns the diagnostic message of a final response.
    pub fn message(&self) -> String {
        text(self.field(2))
    }

    /// Returns the value of the response control `oid`, if the response has that control.
    pub fn control(&self, oid: &str) -> Option<Vec<u8>> {
        let parts = children(&self.0);
        let (_, controls) = parts.get(1)?;

        for (_, control) in children(controls) {
            let mut fields = children(&control);
            let (_, control_oid) = &fields[0];
            if control_oid == oid.as_bytes() {
                return fields.pop().map(|(_, value)| value);
            }
        }
        None
    }

    /// Returns the values of the attribute `name` in an entry, or none if the entry lacks it.
    pub fn values(&self, name: &str) -> Vec<String> {
        let mut values = Vec::new();
        for (_, attribute) in children(&self.field(1)) {
            let fields = children(&attribute);
            let (_, description) = &fields[0];
            if description.eq_ignore_ascii_case(name.as_bytes()) {
                let (_, set) = &fields[1];
                values.extend(children(set).into_iter().map(|(_, value)| text(value)));
            }
        }
        values
    }
}

impl Answer {
    /// Returns the last response, which has the result once the answer is whole.
    pub fn done(&self) -> &Response {
        self.0.last().unwrap()
    }

    /// Returns the result code of the final response.
    pub fn code(&self) -> u32 {
        self.done().code()
    }

    /// Returns the responses that are entries.
    pub fn entries(&self) -> impl Iterator<Item = &Response> {
        self.0.iter().filter(|response| response.tag() == tag::SEARCH_RESULT_ENTRY)
    }

    /// Returns the entries in a form that compares equal whatever their order and that of their
    /// attributes.
    pub fn unordered(&self) -> Vec<Vec<Vec<u8>>> {
        let mut entries = Vec::new();
        for entry in self.entries() {
            let attributes = children(&entry.field(1));
            let mut parts: Vec<_> = attributes.into_iter().map(|(_, content)| content).collect();
            let dn = entry.field(0);
            parts.push(dn);
            parts.extend(entry.control(DEREFERENCE));
            parts.sort();
            entries.push(parts);
        }

        entries.sort();
        entries
    }

    /// Returns the DN of each entry.
    pub fn dns(&self) -> Vec<String> {
        self.entries().map(|entry| text(entry.field(0))).collect()
    }

    /// Returns the values of the attribute `name`, over all entries.
    pub fn values(&self, name: &str) -> Vec<String> {
        self.entries().flat_map(|entry| entry.values(name)).collect()
    }

    /// Returns the cookie of the paged results control, which is empty on the last page.
    pub fn cookie(&self) -> Vec<u8> {
        let value = self.done().control(PAGED).expect("a paged results control");
        nested_field(&value, 1)
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.0[..self.0.len().min(BYTES_SHOWN)].escape_ascii())
    }
}

/// Returns the content of field number `index` in the first element of `encoded`.
fn nested_field(encoded: &[u8], index: usize) -> Vec<u8> {
    let (_, fields) = &children(encoded)[0];
    let (_, content) = children(fields).swap_remove(index);
    content
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}
