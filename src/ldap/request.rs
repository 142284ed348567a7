//! Reads what the proxy needs to know of requests other than searches.
//!
//! Such requests are mostly forwarded to the directory in their original bytes. The proxy only
//! looks inside to learn who a client claims to be, which operation it wants ended, and what a
//! write touches. Each parser borrows from a request's *body*, the part of the message after its
//! ID.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};

use super::ber::{self, Element, Malformed, Reader};
use super::control::Controls;
use super::password_policy::PolicyRequest;
use super::{MessageId, op};

// The tags of the two standard choices of authentication in a bind request.
pub(super) const SIMPLE_AUTHENTICATION: u8 = 0x80;
const SASL_AUTHENTICATION: u8 = 0xa3;

// The tags of the fields of an extended request.
const REQUEST_NAME: u8 = 0x80;
const REQUEST_VALUE: u8 = 0x81;

/// The tag of the `newSuperior` field of a rename.
const NEW_SUPERIOR: u8 = 0x80;

/// A bind request (RFC 4511, 4.2). Its password is private, so that it cannot leak.
pub struct Bind<'a> {
    /// The version of LDAP that the client asks for.
    pub version: i64,
    /// The name to bind as, as the client spelled it. It need not be a DN.
    pub name: &'a [u8],
    pub credentials: Credentials<'a>,
    pub controls: Controls<'a>,
    /// The content of the `authentication` field.
    secret: &'a [u8],
}

/// The hash of a password, to which a bind's can be compared.
pub struct PasswordDigest(Digest);

impl PasswordDigest {
    /// Hashes `password`.
    pub fn of(password: &[u8]) -> Self {
        Self(digest(&SHA256, password))
    }
}

impl<'a> Bind<'a> {
    /// Parses the body of a request. Fails if it is malformed, or is another kind of request.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let mut fields = message.enter(op::BIND)?;
        let version = fields.integer(ber::INTEGER)?;
        let name = fields.string()?;
        let authentication = fields.element()?;
        fields.finish()?;

        let credentials = Credentials::parse(authentication)?;
        let controls = Controls::parse(message)?;
        Ok(Self { version, name, credentials, controls, secret: authentication.content })
    }

    /// Tells whether it is a simple bind with the `expected` password. The time that this takes
    /// shows nothing of that password, not even its length.
    pub fn has_password(&self, expected: &PasswordDigest) -> bool {
        let PasswordDigest(own) = PasswordDigest::of(self.secret);
        self.credentials == Credentials::Password
            && verify_slices_are_equal(own.as_ref(), expected.0.as_ref()).is_ok()
    }

    /// Tells whether it is an ordinary bind with a password: LDAPv3, with a name, and with no
    /// control but that for the password policy. If a server accepts it, the connection has the
    /// identity of that name, whatever it had before.
    pub fn is_ordinary(&self) -> bool {
        self.version == 3
            && self.credentials == Credentials::Password
            && !self.name.trim_ascii().is_empty()
            && PolicyRequest::among(self.controls).is_some()
    }
}

/// The kind of credentials that a bind request carries, without the secret itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credentials<'a> {
    /// The bind is simple, and its password is empty (RFC 4513, 5.1.1 and 5.1.2).
    Empty,
    /// The bind is simple, and has a password.
    Password,
    /// The bind is a step of a SASL exchange with this mechanism.
    Sasl { mechanism: &'a [u8] },
    /// The bind uses a choice outside the standard, such as Active Directory's NTLM exchange.
    Other,
}

impl<'a> Credentials<'a> {
    /// Classifies the `authentication` field of a bind request.
    fn parse(authentication: Element<'a>) -> Result<Self, Malformed> {
        const SASL_TAG_NUMBER: u8 = SASL_AUTHENTICATION & ber::TAG_NUMBER_MASK;

        match authentication.tag {
            SIMPLE_AUTHENTICATION if authentication.content.is_empty() => Ok(Self::Empty),
            SIMPLE_AUTHENTICATION => Ok(Self::Password),
            SASL_AUTHENTICATION => {
                let mechanism = authentication.children().string()?;
                Ok(Self::Sasl { mechanism })
            }
            // A server that looks only at the tag's number would take this for SASL, with a
            // mechanism that the proxy has not seen.
            tag if tag & ber::TAG_NUMBER_MASK == SASL_TAG_NUMBER => Err(Malformed),
            _ => Ok(Self::Other),
        }
    }
}

/// The kind of an extended request (RFC 4511, 4.12), as far as the handling of a client's
/// connection depends on it. [`ExtendedRequest`] gives the OID and the value of any kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extended {
    /// The client asks to start TLS on its connection (RFC 4511, 4.14).
    StartTls,
    /// The client asks to cancel its operation with this message ID (RFC 3909).
    Cancel(MessageId),
    /// The client asks which identity its connection has (RFC 4532).
    WhoAmI,
    /// The request has any other OID.
    Other,
}

impl Extended {
    /// The OID of the StartTLS operation.
    pub const START_TLS: &str = "1.3.6.1.4.1.1466.20037";

    /// The OID of the "Who am I?" operation.
    pub const WHO_AM_I: &str = "1.3.6.1.4.1.4203.1.11.3";

    /// The OID of the Password Modify operation (RFC 3062).
    pub const PASSWORD_MODIFY: &str = "1.3.6.1.4.1.4203.1.11.1";

    /// The OID of the Cancel operation.
    const CANCEL: &str = "1.3.6.1.1.8";

    /// Classifies the body of a request. Fails if it is not an extended request, or is a Cancel
    /// whose message ID cannot be read.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let request = ExtendedRequest::parse(body)?;
        if request.oid == Self::START_TLS.as_bytes() {
            Ok(Self::StartTls)
        } else if request.oid == Self::WHO_AM_I.as_bytes() {
            Ok(Self::WhoAmI)
        } else if request.oid == Self::CANCEL.as_bytes() {
            let cancelled_id = request.fields()?.natural()?;
            Ok(Self::Cancel(cancelled_id))
        } else {
            Ok(Self::Other)
        }
    }
}

/// An extended request of any kind (RFC 4511, 4.12), read in place.
pub struct ExtendedRequest<'a> {
    /// The OID that names the operation.
    pub oid: &'a [u8],
    /// The request's value, if it has one. Its format depends on the operation.
    pub value: Option<&'a [u8]>,
}

impl<'a> ExtendedRequest<'a> {
    /// Parses the body of a request. Fails if it is malformed, or is another kind of request.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Reader::new(body).enter(op::EXTENDED)?;
        let oid = fields.content(REQUEST_NAME)?;
        let value = fields.optional(REQUEST_VALUE)?;
        Ok(Self { oid, value })
    }

    /// Returns a reader for the fields of the value. Fails unless the request has a value, and
    /// that value is a `SEQUENCE`.
    pub fn fields(&self) -> Result<Reader<'a>, Malformed> {
        let value = self.value.ok_or(Malformed)?;
        Reader::new(value).enter(ber::SEQUENCE)
    }
}

/// An add or a modify request (RFC 4511, 4.7 and 4.6), read in place.
pub struct Update<'a> {
    /// The name of the entry, as the client spelled it.
    pub dn: &'a [u8],
    /// The changes in their order. Each attribute of an add counts as an addition of its values.
    pub modifications: Vec<Modification<'a>>,
}

/// One change to one attribute.
pub struct Modification<'a> {
    pub kind: ModificationKind,
    /// The attribute, as the client spelled it.
    pub attribute: &'a [u8],
    /// The values, which have not been checked.
    pub values: Reader<'a>,
}

/// What a [`Modification`] does with its values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ModificationKind {
    /// It adds them.
    Add,
    /// It removes them, or the whole attribute if it lists none.
    Delete,
    /// It puts them in place of the attribute's values.
    Replace,
    /// It is an extension, such as an increment (RFC 4525).
    Other,
}

impl<'a> Update<'a> {
    /// The most attributes or changes that are read. A request with more counts as malformed.
    const MAX_MODIFICATIONS: usize = 4096;

    /// Parses the body of an add or a modify. The caller must know that it is one of the two: any
    /// operation but a modify is read as an add.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let operation = Reader::new(body).element()?;
        let mut fields = operation.children();
        let dn = fields.string()?;
        let mut items = fields.enter(ber::SEQUENCE)?;

        let mut modifications = Vec::new();
        for item in items.by_ref().take(Self::MAX_MODIFICATIONS) {
            // An add lists attributes. A modify lists changes, each a kind and then an attribute.
            let mut item_fields = item?.children();
            let mut kind = ModificationKind::Add;
            if operation.tag == op::MODIFY {
                kind = match item_fields.integer(ber::ENUMERATED)? {
                    0 => ModificationKind::Add,
                    1 => ModificationKind::Delete,
                    2 => ModificationKind::Replace,
                    _ => ModificationKind::Other,
                };
                item_fields = item_fields.enter(ber::SEQUENCE)?;
            }

            let attribute = item_fields.string()?;
            let values = item_fields.element()?.children();
            modifications.push(Modification { kind, attribute, values });
        }
        // Anything that is left is over the limit.
        items.finish()?;

        Ok(Self { dn, modifications })
    }
}

/// A request to rename or move an entry (RFC 4511, 4.9), read in place.
pub struct Rename<'a> {
    /// The entry's name so far.
    pub dn: &'a [u8],
    pub new_rdn: &'a [u8],
    /// The entry's new parent, if it is moved.
    pub new_superior: Option<&'a [u8]>,
}

impl<'a> Rename<'a> {
    /// Parses the body of a request. Fails if it is malformed, or is another kind of request.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Reader::new(body).enter(op::RENAME)?;
        let dn = fields.string()?;
        let new_rdn = fields.string()?;
        let _delete_old_rdn = fields.content(ber::BOOLEAN)?;
        let new_superior = fields.optional(NEW_SUPERIOR)?;
        fields.finish()?;
        Ok(Self { dn, new_rdn, new_superior })
    }

    /// Returns the entry's new name. It is right only if the old one is spelled without quotes.
    pub fn new_dn(&self) -> Vec<u8> {
        let parent = self.new_superior.unwrap_or_else(|| after_first_rdn(self.dn));
        if parent.is_empty() {
            return self.new_rdn.to_vec();
        }
        [self.new_rdn, b",", parent].concat()
    }
}

/// Returns what follows the first comma in `dn` that is not escaped.
fn after_first_rdn(mut dn: &[u8]) -> &[u8] {
    loop {
        dn = match dn {
            [] => return dn,
            [b',', parent @ ..] => return parent,
            [b'\\', _, rest @ ..] | [_, rest @ ..] => rest,
        };
    }
}

/// Reads the message ID of the operation that an abandon request ends (RFC 4511, 4.11).
pub fn abandoned_id(body: &[u8]) -> Result<MessageId, Malformed> {
    let content = Reader::new(body).content(op::ABANDON)?;
    ber::natural(content)
}

/// Returns the DN that a request is about, or the OID of an extended request.
///
/// Returns `None` for a request that has neither, or is malformed. It also returns `None` for a
/// bind: the result gets logged, and a name that fails to bind may be a mistyped password.
pub fn target(body: &[u8]) -> Option<&[u8]> {
    let operation = Reader::new(body).element().ok()?;
    match operation.tag {
        // A delete request is nothing but the DN.
        op::DELETE => Some(operation.content),
        op::SEARCH | op::MODIFY | op::ADD | op::RENAME | op::COMPARE | op::EXTENDED => {
            let first_field = operation.children().element().ok()?;
            Some(first_field.content)
        }
        _ => None,
    }
}
