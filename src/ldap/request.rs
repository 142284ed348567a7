//! What the proxy needs to know of requests other than searches.

use super::ber::{self, Malformed, Reader};
use super::control::Controls;
use super::{MessageId, op};

/// A bind request (RFC 4511, 4.2). The password is not kept, so it cannot leak from here.
pub struct Bind<'a> {
    pub version: i64,
    pub name: &'a [u8],
    pub credentials: Credentials<'a>,
    pub has_controls: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credentials<'a> {
    Empty,
    Password,
    Sasl {
        mechanism: &'a [u8],
    },
    /// Such as Active Directory's NTLM exchange.
    Other,
}

impl<'a> Bind<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let mut fields = message.enter(op::BIND)?;
        let version = fields.integer(ber::INTEGER)?;
        let name = fields.string()?;
        let choice = fields.element()?;
        fields.finish()?;
        let credentials = match choice.tag {
            0x80 if choice.content.is_empty() => Credentials::Empty,
            0x80 => Credentials::Password,
            0xa3 => Credentials::Sasl { mechanism: choice.children().string()? },
            // A server that looks only at the tag's number would take this for SASL.
            tag if tag & 0x1f == 3 => return Err(Malformed),
            _ => Credentials::Other,
        };
        Ok(Self { version, name, credentials, has_controls: !Controls::parse(message)?.is_empty() })
    }
}

/// The extended requests (RFC 4511, 4.12) that the proxy tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extended {
    StartTls,
    /// RFC 3909.
    Cancel(MessageId),
    /// RFC 4532.
    WhoAmI,
    Other,
}

impl Extended {
    pub const START_TLS: &str = "1.3.6.1.4.1.1466.20037";
    pub const WHO_AM_I: &str = "1.3.6.1.4.1.4203.1.11.3";

    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let request = ExtendedRequest::parse(body)?;
        Ok(match request.oid {
            oid if oid == Self::START_TLS.as_bytes() => Self::StartTls,
            oid if oid == Self::WHO_AM_I.as_bytes() => Self::WhoAmI,
            b"1.3.6.1.1.8" => Self::Cancel(request.fields()?.natural()?),
            _ => Self::Other,
        })
    }
}

/// Any extended request.
pub struct ExtendedRequest<'a> {
    pub oid: &'a [u8],
    pub value: Option<&'a [u8]>,
}

impl<'a> ExtendedRequest<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Reader::new(body).enter(op::EXTENDED)?;
        Ok(Self { oid: fields.content(0x80)?, value: fields.optional(0x81)? })
    }

    /// The fields of a value that is a sequence.
    pub fn fields(&self) -> Result<Reader<'a>, Malformed> {
        Reader::new(self.value.ok_or(Malformed)?).enter(ber::SEQUENCE)
    }
}

/// The target of an abandon request (RFC 4511, 4.11).
pub fn abandoned_id(body: &[u8]) -> Result<MessageId, Malformed> {
    ber::natural(Reader::new(body).content(op::ABANDON)?)
}

/// The DN that a request is about, or the OID of an extended one. A bind has none, since a name
/// that fails may be a mistyped password.
pub fn target(body: &[u8]) -> Option<&[u8]> {
    let operation = Reader::new(body).element().ok()?;
    match operation.tag {
        op::DELETE => Some(operation.content),
        op::SEARCH | op::MODIFY | op::ADD | op::RENAME | op::COMPARE | op::EXTENDED => {
            Some(operation.children().element().ok()?.content)
        }
        _ => None,
    }
}

/// An add or a modify: the entry, and the attributes that it touches.
pub struct Update<'a> {
    pub dn: &'a [u8],
    pub attributes: Vec<&'a [u8]>,
}

impl<'a> Update<'a> {
    /// A longer list is not read.
    const MAX_ATTRIBUTES: usize = 4096;

    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let operation = Reader::new(body).element()?;
        let mut fields = operation.children();
        let dn = fields.string()?;
        let mut items = fields.enter(ber::SEQUENCE)?;
        let attributes = items.by_ref().take(Self::MAX_ATTRIBUTES).map(|item| {
            let mut item = item?.children();
            if operation.tag == op::MODIFY {
                item.integer(ber::ENUMERATED)?;
                item = item.enter(ber::SEQUENCE)?;
            }
            item.string()
        });
        let attributes = attributes.collect::<Result<_, _>>()?;
        items.finish()?;
        Ok(Self { dn, attributes })
    }
}
