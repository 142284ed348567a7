//! Reads and edits the controls of a message (RFC 4511, 4.1.11).
//!
//! Controls follow the operation in a *body*, the part of a message after its ID. They are read in
//! place, and those that the proxy does not change are copied byte for byte. The values of single
//! controls are mostly read in files of their own, such as `paging`, `deref` and `feed`.

use super::ber::{self, Malformed, Reader};

/// The OID of the paged results control (RFC 2696).
pub const PAGED_RESULTS: &[u8] = b"1.2.840.113556.1.4.319";

/// The OID of the Don't Use Copy control (RFC 6171).
pub const DONT_USE_COPY: &[u8] = b"1.3.6.1.1.22";

/// The OID of the ManageDsaIT control (RFC 3296).
pub const MANAGE_DSA_IT: &[u8] = b"2.16.840.1.113730.3.4.2";

/// The OID of the control that asks for sorted entries (RFC 2891).
pub const SORT: &[u8] = b"1.2.840.113556.1.4.473";

/// The OID of the control that makes Active Directory return deleted entries too.
pub const SHOW_DELETED: &[u8] = b"1.2.840.113556.1.4.417";
/// The controls that make a request run as somebody else: that of RFC 4370, and its predecessor.
pub const PROXIED_AUTHORIZATION: [&[u8]; 2] =
    [b"2.16.840.1.113730.3.4.18", b"2.16.840.1.113730.3.4.12"];

/// The OID of the control in which a server says whether it sorted the entries (RFC 2891).
const SORT_RESULT: &[u8] = b"1.2.840.113556.1.4.474";

/// The `sortResult` of a sort that succeeded.
const SORT_SUCCESS: i64 = 0;

/// The BER tag of a message's list of controls.
pub(super) const CONTROLS: u8 = 0xa0;

/// The most controls that a message may have. A longer list counts as malformed, because a
/// message's controls are read many times.
const MAX_CONTROLS: usize = 64;

/// The controls of one message, all known to be well formed. The default is the empty list.
///
/// It holds the content of the list in BER, and parses it again on each pass.
#[derive(Clone, Copy, Debug, Default)]
pub struct Controls<'a>(&'a [u8]);

impl<'a> Controls<'a> {
    /// Parses whatever follows the operation in a body. That must be nothing at all, or one list
    /// of at most [`MAX_CONTROLS`] well-formed controls.
    #[inline(always)]
    pub fn parse(after_operation: Reader<'a>) -> Result<Self, Malformed> {
        if after_operation.rest().is_empty() {
            return Ok(Self::default());
        }
        Self::parse_list(after_operation)
    }

    fn parse_list(mut after_operation: Reader<'a>) -> Result<Self, Malformed> {
        let list = after_operation.optional(CONTROLS)?.unwrap_or_default();
        after_operation.finish()?;

        let mut controls = Reader::new(list);
        for element in controls.by_ref().take(MAX_CONTROLS) {
            Control::parse(element?)?;
        }
        // Anything that is left is over the limit.
        controls.finish()?;

        Ok(Self(list))
    }

    /// Parses the controls of a whole body, skipping its operation.
    pub fn of(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        message.element()?;
        Self::parse(message)
    }

    /// Returns whether the message has no controls.
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// Returns the controls in BER, one after another.
    pub fn raw(self) -> &'a [u8] {
        self.0
    }

    /// Returns the controls in the order in which they were sent.
    pub fn iter(self) -> impl Iterator<Item = Control<'a>> {
        // The list has been checked, so this skips nothing.
        Reader::new(self.0).filter_map(|element| Control::parse(element.ok()?).ok())
    }

    /// Returns the first control with this OID.
    pub fn find(self, oid: &[u8]) -> Option<Control<'a>> {
        self.iter().find(|control| control.oid == oid)
    }

    /// Returns whether any of the controls is marked critical.
    pub fn has_critical(self) -> bool {
        self.iter().any(|control| control.is_critical)
    }

    /// Appends the list to a body, after its operation. An empty list is left out.
    pub fn put(self, out: &mut Vec<u8>) {
        if !self.is_empty() {
            ber::put(out, CONTROLS, self.0);
        }
    }
}

/// One control of a message, read in place.
#[derive(Clone, Copy, Debug)]
pub struct Control<'a> {
    pub oid: &'a [u8],
    pub is_critical: bool,
    /// The control's value, which is empty if it has none.
    pub value: &'a [u8],
    /// The whole control in BER, as it arrived.
    pub raw: &'a [u8],
    /// The OID and the criticality in BER, as they arrived.
    before_value: &'a [u8],
}

impl<'a> Control<'a> {
    /// Parses one element of a list of controls.
    fn parse(element: ber::Element<'a>) -> Result<Self, Malformed> {
        let mut fields = Reader::new(element.raw).enter(ber::SEQUENCE)?;
        let oid = fields.string()?;
        let criticality = fields.optional(ber::BOOLEAN)?.unwrap_or_default();
        let is_critical = criticality.iter().any(|&byte| byte != 0);

        let value_start = element.content.len() - fields.rest().len();
        let before_value = &element.content[..value_start];
        let value = fields.optional(ber::OCTET_STRING)?.unwrap_or_default();
        fields.finish()?;

        Ok(Self { oid, is_critical, value, raw: element.raw, before_value })
    }

    /// Tells whether it has a value, even an empty one.
    pub fn has_value(&self) -> bool {
        Reader::new(self.raw).content(ber::SEQUENCE) != Ok(self.before_value)
    }

    /// Appends this control with its own OID and criticality, and the value that `fill` appends.
    pub fn put_with_value(&self, out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
        ber::nest(out, ber::SEQUENCE, |out| {
            out.extend_from_slice(self.before_value);
            ber::nest(out, ber::OCTET_STRING, fill);
        });
    }
}

/// Lists the attributes by which a search with these `controls` asks to be sorted, as the client
/// spelled them. A malformed key is given as the empty name.
pub fn sort_keys(controls: Controls<'_>) -> impl Iterator<Item = &[u8]> {
    let keys = controls.find(SORT).and_then(|it| Reader::new(it.value).enter(ber::SEQUENCE).ok());
    keys.into_iter()
        .flatten()
        .map(|key| key.and_then(|it| it.children().string()).unwrap_or_default())
}

/// Returns whether the final response `done` says that the entries could not be sorted (RFC 2891,
/// 1.2). A sort result whose value cannot be read counts as a failure.
///
/// The result code does not show this: if the sort was not critical, the search still succeeds.
pub fn reports_failed_sort(done: &[u8]) -> bool {
    let controls = Controls::of(done).unwrap_or_default();
    let Some(sort_result) = controls.find(SORT_RESULT) else {
        return false;
    };
    let Ok(mut fields) = Reader::new(sort_result.value).enter(ber::SEQUENCE) else {
        return true;
    };
    fields.integer(ber::ENUMERATED) != Ok(SORT_SUCCESS)
}

/// Returns `body` with whatever `edit` appends in place of each control that has this OID.
///
/// An `edit` that appends nothing removes the control. A malformed body is returned unchanged.
pub fn replace(body: &[u8], oid: &[u8], edit: impl Fn(Control, &mut Vec<u8>)) -> Vec<u8> {
    let mut message = Reader::new(body);
    let Ok(operation) = message.element() else {
        return body.to_vec();
    };
    let Ok(controls) = Controls::parse(message) else {
        return body.to_vec();
    };

    let mut list = Vec::new();
    for control in controls.iter() {
        if control.oid == oid {
            edit(control, &mut list);
        } else {
            list.extend(control.raw);
        }
    }

    let mut edited = operation.raw.to_vec();
    Controls(&list).put(&mut edited);
    edited
}

/// A control that [`append`] adds to one of the proxy's own requests.
pub(super) struct NewControl<'a> {
    pub oid: &'a [u8],
    pub is_critical: bool,
    /// The control's value. An empty one is left out.
    pub value: &'a [u8],
}

/// Appends a list of controls to a body, which must not have one yet.
pub(super) fn append(body: &mut Vec<u8>, controls: &[NewControl]) {
    ber::nest(body, CONTROLS, |out| {
        for control in controls {
            ber::nest(out, ber::SEQUENCE, |out| {
                ber::put(out, ber::OCTET_STRING, control.oid);
                if control.is_critical {
                    ber::put(out, ber::BOOLEAN, ber::TRUE);
                }
                if !control.value.is_empty() {
                    ber::put(out, ber::OCTET_STRING, control.value);
                }
            });
        }
    });
}
