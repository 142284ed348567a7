//! The password-policy control (draft-behera-ldap-password-policy), with which a bind asks to be
//! told of an expiring password or a locked account.

use super::ber::{self, Reader};
use super::control::{self, Controls};
use super::{ResultCode, diagnostic_message, has_code, op};

/// The OID of both the request control and the response control.
pub const OID: &[u8] = b"1.3.6.1.4.1.42.2.27.8.5.1";

/// Whether a bind has the request control. The server's response depends on that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyRequest {
    /// The bind has no control at all.
    Absent,
    /// The bind has the control, which a server may ignore.
    Optional,
    /// The bind has the control, and it is marked critical.
    Critical,
}

impl PolicyRequest {
    /// Classifies the `controls` of a bind. Returns `None` if it has any other control, or has this
    /// one twice or with a value.
    pub fn among(controls: Controls) -> Option<Self> {
        let mut controls = controls.iter();
        let Some(control) = controls.next() else { return Some(Self::Absent) };
        if control.oid != OID || control.has_value() || controls.next().is_some() {
            return None;
        }
        Some(if control.is_critical { Self::Critical } else { Self::Optional })
    }
}

/// Tells whether `response` accepts a bind and says nothing more: it has no message, and no control
/// but a password-policy response without a warning or an error.
pub fn is_plain_success(response: &[u8]) -> bool {
    let is_empty_policy = |control: control::Control| {
        control.oid == OID && Reader::new(control.value).content(ber::SEQUENCE) == Ok(&[])
    };

    response.first() == Some(&op::BIND_RESPONSE)
        && has_code(response, ResultCode::Success)
        && diagnostic_message(response) == Some(&[])
        && Controls::of(response).is_ok_and(|controls| controls.iter().all(is_empty_policy))
}

/// Returns `response` as the server would have sent it for a bind without the control.
pub fn without_control(response: &[u8]) -> Vec<u8> {
    control::replace(response, OID, |_, _| {})
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ldap::build;
    use crate::ldap::control::NewControl;

    fn success_with(oid: &[u8], value: &[u8]) -> Vec<u8> {
        let mut response = build::response(op::BIND, ResultCode::Success, "").to_vec();
        control::append(&mut response, &[NewControl { oid, is_critical: false, value }]);
        response
    }

    #[test]
    fn a_success_with_any_remark_is_not_plain() {
        assert!(is_plain_success(&build::response(op::BIND, ResultCode::Success, "")));
        assert!(is_plain_success(&success_with(OID, b"\x30\0")));
        assert!(is_plain_success(&success_with(OID, b"\x30\x84\0\0\0\0")));

        let warning = success_with(OID, b"\x30\x05\xa0\x03\x80\x01\x3c");
        let error = success_with(OID, b"\x30\x03\x81\x01\x02");
        let expiring = success_with(b"2.16.840.1.113730.3.4.5", b"60");
        let message = build::response(op::BIND, ResultCode::Success, "expires soon").to_vec();
        let refusal = build::response(op::BIND, ResultCode::InvalidCredentials, "").to_vec();
        for response in [warning, error, expiring, message, refusal] {
            assert!(!is_plain_success(&response), "{response:x?}");
        }
    }
}
