//! The LDAP wire format (RFC 4511).
//!
//! Other people's messages are read in place and never re-encoded, because a round trip through
//! typed messages changes or refuses legal input. `ldap3_proto` builds the proxy's own messages.

pub mod ber;
pub mod build;
pub mod control;
mod dn;
mod entry;
pub mod feed;
pub mod filter;
pub mod filter_text;
mod frame;
pub mod max_age;
mod messages;
pub mod paging;
mod request;
mod search;
mod shape;
mod subschema;

pub use ber::Malformed;
pub use dn::{BindName, Dn, Match};
pub use entry::{Attribute, AttributeType, Edit, Entry};
pub use frame::{Frame, FrameError, Framer, MessageId, put_envelope};
pub use ldap3_proto::LdapResultCode as ResultCode;
pub use messages::{Messages, MessagesBuilder};
pub use request::{Bind, Credentials, Extended, ExtendedRequest, Update, abandoned_id, target};
pub use search::{Scope, Search};
pub use shape::shape;
pub use subschema::Definition;

const NOTICE_OF_DISCONNECTION: &str = "1.3.6.1.4.1.1466.20036";

/// The tags of the protocol operations (RFC 4511, appendix B).
pub mod op {
    pub const BIND: u8 = 0x60;
    pub const BIND_RESPONSE: u8 = 0x61;
    pub const UNBIND: u8 = 0x42;
    pub const SEARCH: u8 = 0x63;
    pub const ENTRY: u8 = 0x64;
    pub const SEARCH_DONE: u8 = 0x65;
    pub const MODIFY: u8 = 0x66;
    pub const ADD: u8 = 0x68;
    pub const DELETE: u8 = 0x4a;
    pub const RENAME: u8 = 0x6c;
    pub const COMPARE: u8 = 0x6e;
    pub const ABANDON: u8 = 0x50;
    pub const REFERENCE: u8 = 0x73;
    pub const EXTENDED: u8 = 0x77;
    pub const EXTENDED_RESPONSE: u8 = 0x78;
    pub const INTERMEDIATE: u8 = 0x79;

    /// The tag of the final response to a request.
    pub fn response_to(request: u8) -> u8 {
        match request {
            SEARCH => SEARCH_DONE,
            DELETE => 0x6b,
            other => other.wrapping_add(1),
        }
    }

    pub fn name(request: u8) -> &'static str {
        match request {
            BIND => "bind",
            UNBIND => "unbind",
            SEARCH => "search",
            MODIFY => "modify",
            ADD => "add",
            DELETE => "delete",
            RENAME => "rename",
            COMPARE => "compare",
            ABANDON => "abandon",
            EXTENDED => "extended",
            _ => "unknown",
        }
    }

    /// Whether a response with this tag ends its operation.
    pub fn is_final(tag: u8) -> bool {
        !matches!(tag, ENTRY | REFERENCE | INTERMEDIATE)
    }
}

/// The result code of a final response. It is a number because servers use unlisted codes.
pub fn result_code(body: &[u8]) -> Result<i64, Malformed> {
    ber::Reader::new(body).element()?.children().integer(ber::ENUMERATED)
}

/// Whether `body` is a final response with this code.
pub fn has_code(body: &[u8], code: ResultCode) -> bool {
    result_code(body) == Ok(code as i64)
}

/// Whether an unsolicited notification says that the server is about to hang up (RFC 4511, 4.4.1).
/// One that names nothing counts too: Active Directory puts the name outside the response.
pub fn is_notice_of_disconnection(body: &[u8]) -> bool {
    let fields = ber::Reader::new(body).enter(op::EXTENDED_RESPONSE).unwrap_or_default();
    let name = fields.flatten().find(|field| field.tag == 0x8a);
    name.is_none_or(|name| name.content == NOTICE_OF_DISCONNECTION.as_bytes())
}

/// A final response's code and diagnostic message, for a log or a report.
pub fn describe_result(body: &[u8]) -> String {
    let message = ber::Reader::new(body).element().ok().and_then(|it| it.children().nth(2)?.ok());
    let text = message.map_or(&[][..], |field| field.content);
    format!("code {} {:?}", result_code(body).unwrap_or(-1), excerpt(text))
}

/// A count of seconds in ASCII digits, however large.
pub fn seconds(digits: &[u8]) -> Option<std::time::Duration> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| std::time::Duration::from_secs(digits.iter().fold(0, add)))
}

/// A peer's bytes, shortened for a log field. Log it with `?`, which escapes control characters.
pub fn excerpt(text: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(256)])
}
