//! Controls (RFC 4511, 4.1.11).

use super::ber::{self, Malformed, Reader};

pub const PAGED_RESULTS: &[u8] = b"1.2.840.113556.1.4.319";
pub const DONT_USE_COPY: &[u8] = b"1.3.6.1.1.22";
pub const SORT: &[u8] = b"1.2.840.113556.1.4.473";
const SORT_RESULT: &[u8] = b"1.2.840.113556.1.4.474";

pub(super) const CONTROLS: u8 = 0xa0;

/// A longer list counts as malformed, because a message's controls are read many times.
const MAX_CONTROLS: usize = 64;

/// The controls of one message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Controls<'a>(&'a [u8]);

#[derive(Clone, Copy, Debug)]
pub struct Control<'a> {
    pub oid: &'a [u8],
    pub is_critical: bool,
    pub value: &'a [u8],
    pub raw: &'a [u8],
    /// The OID and the criticality, as they arrived.
    head: &'a [u8],
}

impl<'a> Controls<'a> {
    /// Reads and checks whatever follows the operation in a body.
    #[inline]
    pub fn parse(mut after_operation: Reader<'a>) -> Result<Self, Malformed> {
        let list = after_operation.optional(CONTROLS)?.unwrap_or_default();
        after_operation.finish()?;
        let mut controls = Reader::new(list);
        for element in controls.by_ref().take(MAX_CONTROLS) {
            Control::parse(element?)?;
        }
        controls.finish()?;
        Ok(Self(list))
    }

    /// The controls of a whole body.
    pub fn of(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        message.element()?;
        Self::parse(message)
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(self) -> impl Iterator<Item = Control<'a>> {
        Reader::new(self.0).filter_map(|element| Control::parse(element.ok()?).ok())
    }

    pub fn find(self, oid: &[u8]) -> Option<Control<'a>> {
        self.iter().find(|control| control.oid == oid)
    }

    pub fn has_critical(self) -> bool {
        self.iter().any(|control| control.is_critical)
    }

    /// Appends the list to a body, after its operation.
    pub fn put(self, out: &mut Vec<u8>) {
        if !self.is_empty() {
            ber::put(out, CONTROLS, self.0);
        }
    }
}

impl<'a> Control<'a> {
    fn parse(element: ber::Element<'a>) -> Result<Self, Malformed> {
        let mut fields = Reader::new(element.raw).enter(ber::SEQUENCE)?;
        let oid = fields.string()?;
        let criticality = fields.optional(ber::BOOLEAN)?.unwrap_or_default();
        let is_critical = criticality.iter().any(|&byte| byte != 0);
        let head = &element.content[..element.content.len() - fields.rest().len()];
        let value = fields.optional(ber::OCTET_STRING)?.unwrap_or_default();
        fields.finish()?;
        Ok(Self { oid, is_critical, value, raw: element.raw, head })
    }

    /// Appends the same control with another value.
    pub fn put_with_value(&self, out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
        ber::nest(out, ber::SEQUENCE, |out| {
            out.extend_from_slice(self.head);
            ber::nest(out, ber::OCTET_STRING, fill);
        });
    }
}

/// Whether a final response says that the entries could not be sorted (RFC 2891, 1.2). If the sort
/// was not critical, the search still succeeds.
pub fn reports_failed_sort(done: &[u8]) -> bool {
    let Some(result) = Controls::of(done).unwrap_or_default().find(SORT_RESULT) else {
        return false;
    };
    let fields = Reader::new(result.value).enter(ber::SEQUENCE);
    fields.and_then(|mut fields| fields.integer(ber::ENUMERATED)) != Ok(0)
}

/// `body` with whatever `edit` appends in place of each control with this OID.
pub fn replace(body: &[u8], oid: &[u8], edit: impl Fn(Control, &mut Vec<u8>)) -> Vec<u8> {
    let mut message = Reader::new(body);
    let (Ok(operation), Ok(controls)) = (message.element(), Controls::parse(message)) else {
        return body.to_vec();
    };
    let mut list = Vec::new();
    for control in controls.iter() {
        if control.oid == oid { edit(control, &mut list) } else { list.extend(control.raw) }
    }
    let mut edited = operation.raw.to_vec();
    Controls(&list).put(&mut edited);
    edited
}

/// Appends controls to a body that has none, each as its OID, criticality and value if any.
pub fn append(body: &mut Vec<u8>, controls: &[(&[u8], bool, &[u8])]) {
    ber::nest(body, CONTROLS, |out| {
        for &(oid, is_critical, value) in controls {
            ber::nest(out, ber::SEQUENCE, |out| {
                ber::put(out, ber::OCTET_STRING, oid);
                if is_critical {
                    ber::put(out, ber::BOOLEAN, &[0xff]);
                }
                if !value.is_empty() {
                    ber::put(out, ber::OCTET_STRING, value);
                }
            });
        }
    });
}
