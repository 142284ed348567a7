//! Decides who a client is as far as the cache is concerned, from its binds and their responses.
//!
//! A client is *public* if it is anonymous, or bound as an account in `[[public]]`. It is then
//! served from that identity's *partition* of the cache. Every other client is *private*, and its
//! searches go to the directory uncached. Whenever there is doubt, a client counts as private.
//!
//! These are pure functions. The sending and answering of binds is in `binds`.

use crate::cache::Partition;
use crate::ldap::{self, Bind, Credentials, ResultCode};

/// Who a client is, as far as the cache is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// The client is anonymous or holds a public account, and is served from this partition.
    Public(Partition),
    /// The client is anyone else, or is in the middle of a bind.
    Private,
    /// The client is private, and has just bound in a way that may have turned on a SASL security
    /// layer, which would wrap all later messages. Only the next byte shows whether it did.
    MaybeWrapped,
}

impl Identity {
    /// The identity of a client before its first bind, and after an anonymous or a failed one.
    pub const ANONYMOUS: Self = Self::Public(Partition::ANONYMOUS);

    /// Returns the partition that serves the client, or `None` if the client is private.
    pub fn partition(self) -> Option<Partition> {
        match self {
            Self::Public(partition) => Some(partition),
            Self::Private | Self::MaybeWrapped => None,
        }
    }

    /// Turns a public identity into a private one, and leaves any other as it is.
    pub fn without_partition(self) -> Self {
        match self {
            Self::Public(_) => Self::Private,
            Self::Private | Self::MaybeWrapped => self,
        }
    }

    /// Returns the client's identity after the directory's `response` to a bind that claimed this
    /// one. Returns `None` if the bind has failed.
    pub fn after_bind(self, response: &[u8]) -> Option<Self> {
        if ldap::has_code(response, ResultCode::Success) {
            Some(self)
        } else if self == Self::MaybeWrapped
            && ldap::has_code(response, ResultCode::SaslBindInProgress)
        {
            Some(Self::Private)
        } else {
            None
        }
    }
}

/// What the proxy does with a bind request.
#[derive(Debug, PartialEq)]
pub enum BindPlan {
    /// It is a plain anonymous bind, which the proxy may answer as the directory last did.
    Anonymous,
    /// The proxy refuses it with this result code and message, and the directory never sees it.
    Refuse(ResultCode, &'static str),
    /// It goes to the directory. If that accepts it, the client has this identity.
    Forward(Identity),
}

impl BindPlan {
    /// Decides what to do with the bind request in `body`.
    ///
    /// `public_partition` gives the partition of the `[[public]]` account that a bind name means.
    /// It must give none if the match is ambiguous, because servers may read the spelling
    /// differently.
    pub fn of(body: &[u8], public_partition: impl Fn(&[u8]) -> Option<Partition>) -> Self {
        // A lenient server might read SASL EXTERNAL into what cannot be read here.
        let Ok(bind) = Bind::parse(body) else {
            return Self::Refuse(ResultCode::ProtocolError, "the bind request is malformed");
        };

        match bind.credentials {
            Credentials::Sasl { mechanism } if might_be_external(mechanism) => Self::Refuse(
                ResultCode::AuthMethodNotSupported,
                "SASL EXTERNAL is refused, because it would lend the proxy's identity",
            ),
            Credentials::Sasl { .. } | Credentials::Other => Self::Forward(Identity::MaybeWrapped),

            // Older versions get other answers, such as referrals folded into error messages.
            _ if bind.version != 3 => Self::Forward(Identity::Private),

            // Only the directory can act on a control.
            Credentials::Empty if bind.name.is_empty() && !bind.controls.is_empty() => {
                Self::Forward(Identity::ANONYMOUS)
            }
            Credentials::Empty if bind.name.is_empty() => Self::Anonymous,
            // Servers accept any name with an empty password, as an unauthenticated bind.
            Credentials::Empty => Self::Forward(Identity::Private),

            Credentials::Password => match public_partition(bind.name) {
                Some(partition) => Self::Forward(Identity::Public(partition)),
                None => Self::Forward(Identity::Private),
            },
        }
    }
}

/// Tells whether any server might take this SASL mechanism for EXTERNAL. The word may be anywhere
/// in it, because SASL libraries ignore case, and may trim a name or stop at a NUL.
fn might_be_external(mechanism: &[u8]) -> bool {
    const EXTERNAL: &[u8] = b"EXTERNAL";
    mechanism.windows(EXTERNAL.len()).any(|part| part.eq_ignore_ascii_case(EXTERNAL))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ldap::{ber, build, op};

    fn plan(version: u32, name: &str, tag: u8, credentials: &[u8]) -> BindPlan {
        let mut body = Vec::new();
        ber::nest(&mut body, op::BIND, |out| {
            ber::put_natural(out, ber::INTEGER, version);
            ber::put(out, ber::OCTET_STRING, name.as_bytes());
            ber::put(out, tag, credentials);
        });
        BindPlan::of(&body, |_| None)
    }

    #[test]
    fn only_an_empty_name_with_an_empty_password_is_anonymous() {
        assert_eq!(BindPlan::of(build::ANONYMOUS_BIND, |_| None), BindPlan::Anonymous);
        for (version, name, password) in
            [(3, "cn=a", ""), (3, "", "x"), (3, "cn=a", "x"), (2, "", "")]
        {
            assert_eq!(
                plan(version, name, 0x80, password.as_bytes()),
                BindPlan::Forward(Identity::Private)
            );
        }
        assert_eq!(
            plan(3, "", 0xa3, b"\x04\x09ANONYMOUS"),
            BindPlan::Forward(Identity::MaybeWrapped)
        );
    }

    #[test]
    fn external_is_refused_in_any_disguise() {
        for (tag, credentials) in [
            (0xa3, &b"\x04\x08EXTERNAL"[..]),
            (0xa3, b"\x04\x0a external\0"),
            (0x83, b"\x04\x08EXTERNAL"),
            (0xa3, b"\x0c\x08EXTERNAL"),
        ] {
            assert!(
                matches!(plan(3, "", tag, credentials), BindPlan::Refuse(..)),
                "{credentials:?}"
            );
        }
    }
}
