//! The LDAP wire format (RFC 4511): readers for the messages of clients and of the directory, and
//! writers for the proxy's own. Nothing here does I/O.
//!
//! Most functions take a *body*: the part of an `LDAPMessage` after its message ID, which is the
//! operation followed by its controls. A body can be sent on under any message ID.
//!
//! A peer's messages are read in place and never re-encoded, because a round trip through typed
//! messages changes or refuses legal input. `ldap3_proto` only builds the proxy's own messages.
//!
//! This file holds the tags of the operations, and a few helpers for results and log fields.

mod attribute_names;
pub mod ber;
pub mod build;
mod compare;
pub mod control;
pub mod deref;
mod dn;
mod entry;
pub mod feed;
pub mod filter;
mod filter_pattern;
pub mod filter_text;
mod frame;
pub mod max_age;
mod messages;
pub mod paging;
pub mod password_policy;
mod request;
pub mod result_names;
mod search;
mod shape;
mod subschema;

use std::borrow::Cow;
use std::time::Duration;

pub use attribute_names::{AttributeType, has_secret_name, without_options};
pub use ber::Malformed;
pub use compare::Compare;
pub use dn::{BindName, Dn, Match, ascii_skeleton, short_name, value_skeleton};
pub use entry::{Attribute, Edit, Entry};
pub use filter_pattern::FilterPattern;
pub use frame::{Envelope, Frame, FrameError, Framer, MessageId, UNSOLICITED_ID, put_envelope};
pub use ldap3_proto::LdapResultCode as ResultCode;
pub use messages::{Messages, MessagesBuilder};
pub use request::{
    Bind, Credentials, Extended, ExtendedRequest, Modification, ModificationKind, PasswordDigest,
    Rename, Update, abandoned_id, target,
};
pub use search::{
    NO_ATTRIBUTES, SCOPE_BASE, SCOPE_ONE_LEVEL, SCOPE_SUBORDINATE, SCOPE_SUBTREE, Scope, Search,
};
pub use shape::shape;
pub use subschema::Definition;

/// The OID that names the Notice of Disconnection (RFC 4511, 4.4.1).
const NOTICE_OF_DISCONNECTION: &str = "1.3.6.1.4.1.1466.20036";

/// The tag of the `responseName` field of an extended response (RFC 4511, 4.12).
const RESPONSE_NAME: u8 = 0x8a;

/// The most bytes of a peer's text that [`excerpt`] keeps.
const MAX_EXCERPT_LEN: usize = 256;

/// The BER tags of the protocol operations (RFC 4511, appendix B). The tag is a body's first byte.
pub mod op {
    pub const BIND: u8 = 0x60;
    pub const BIND_RESPONSE: u8 = 0x61;
    pub const UNBIND: u8 = 0x42;
    pub const SEARCH: u8 = 0x63;
    /// The tag of `SearchResultEntry`.
    pub const ENTRY: u8 = 0x64;
    pub const SEARCH_DONE: u8 = 0x65;
    pub const MODIFY: u8 = 0x66;
    pub const ADD: u8 = 0x68;
    pub const DELETE: u8 = 0x4a;
    const DELETE_RESPONSE: u8 = 0x6b;
    /// The tag of `ModifyDNRequest`.
    pub const RENAME: u8 = 0x6c;
    pub const COMPARE: u8 = 0x6e;
    pub const ABANDON: u8 = 0x50;
    /// The tag of `SearchResultReference`.
    pub const REFERENCE: u8 = 0x73;
    pub const EXTENDED: u8 = 0x77;
    pub const EXTENDED_RESPONSE: u8 = 0x78;
    /// The tag of `IntermediateResponse`.
    pub const INTERMEDIATE: u8 = 0x79;

    /// Returns the tag of the final response to a request with the tag `request`. The result means
    /// nothing for a request that gets no response, such as an abandon.
    pub fn response_to(request: u8) -> u8 {
        match request {
            SEARCH => SEARCH_DONE,
            DELETE => DELETE_RESPONSE,
            // Every other response has the tag that follows its request's.
            other => other.wrapping_add(1),
        }
    }

    /// Returns whether a response with this tag ends its operation. An unknown tag counts as final.
    pub fn is_final(tag: u8) -> bool {
        !matches!(tag, ENTRY | REFERENCE | INTERMEDIATE)
    }
}

/// Reads the result code from the body of a final response. The code is a number rather than a
/// [`ResultCode`], because servers use codes that the enum does not list.
pub fn result_code(body: &[u8]) -> Result<i64, Malformed> {
    let response = ber::Reader::new(body).element()?;
    response.children().integer(ber::ENUMERATED)
}

/// Returns whether `body` is a final response with this result code.
pub fn has_code(body: &[u8], code: ResultCode) -> bool {
    result_code(body) == Ok(code as i64)
}

/// Returns whether `body` is the final response of an operation that a limit has cut off.
pub fn is_cut_off(body: &[u8]) -> bool {
    use ResultCode::{AdminLimitExceeded, SizeLimitExceeded, TimeLimitExceeded};
    let limits = [TimeLimitExceeded, SizeLimitExceeded, AdminLimitExceeded];
    limits.into_iter().any(|limit| has_code(body, limit))
}

/// Returns whether an unsolicited notification says that the server is about to close the
/// connection (RFC 4511, 4.4.1).
///
/// A notification without a readable name counts too, because Active Directory puts the name
/// outside the response.
pub fn is_notice_of_disconnection(body: &[u8]) -> bool {
    let fields = ber::Reader::new(body).enter(op::EXTENDED_RESPONSE).unwrap_or_default();
    match fields.flatten().find(|field| field.tag == RESPONSE_NAME) {
        Some(name) => name.content == NOTICE_OF_DISCONNECTION.as_bytes(),
        None => true,
    }
}

/// Formats a final response's result code, its name and the diagnostic message, for a log or a
/// report. A code that cannot be read is shown as -1.
pub fn describe_result(body: &[u8]) -> String {
    let code = result_code(body).unwrap_or(-1);
    let message = diagnostic_message(body).unwrap_or_default();
    format!("code {code} ({}) {:?}", result_names::name_of(code), excerpt(message))
}

/// Reads the diagnostic message from the body of a final response.
fn diagnostic_message(body: &[u8]) -> Option<&[u8]> {
    let response = ber::Reader::new(body).element().ok()?;
    // The result code and the matched DN come before it.
    let message = response.children().nth(2)?.ok()?;
    Some(message.content)
}

/// Parses a count of seconds in ASCII digits, such as the value of a `ttl` attribute.
///
/// Returns `None` if `digits` is empty or holds any other byte. A count that is too large for a
/// `u64` becomes `u64::MAX`.
pub fn seconds(digits: &[u8]) -> Option<Duration> {
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }

    let mut count: u64 = 0;
    for digit in digits {
        count = count.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    }
    Some(Duration::from_secs(count))
}

/// Returns the start of a peer's bytes as text, short enough for a log field. Log it with `?`,
/// which escapes control characters.
pub fn excerpt(text: &[u8]) -> Cow<'_, str> {
    let len = text.len().min(MAX_EXCERPT_LEN);
    String::from_utf8_lossy(&text[..len])
}
