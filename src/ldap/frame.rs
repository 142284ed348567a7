//! The `LDAPMessage` envelope (RFC 4511, 4.1.1).

use bytes::{BufMut, Bytes, BytesMut};
use tokio_util::codec::Decoder;

use super::ber::{self, Header, Malformed, Reader};

/// From 0, which marks an unsolicited notification, to 2^31 - 1.
pub type MessageId = u32;

/// One message, in its original bytes.
#[derive(Clone)]
pub struct Frame {
    pub id: MessageId,
    bytes: Bytes,
    body_at: usize,
}

impl Frame {
    /// `body` must start with a whole element.
    pub(super) fn new(id: MessageId, body: &[u8]) -> Self {
        let mut bytes = Vec::new();
        put_envelope(&mut bytes, id, body.len());
        let body_at = bytes.len();
        bytes.extend_from_slice(body);
        Self { id, bytes: bytes.into(), body_at }
    }

    /// Copies the bytes, so that they no longer keep the buffer that they were read into alive.
    pub fn detach(&mut self) {
        self.bytes = Bytes::copy_from_slice(&self.bytes);
    }

    pub fn raw(&self) -> &Bytes {
        &self.bytes
    }

    /// The operation and its controls: everything after the ID. It starts with a whole element.
    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body_at..]
    }

    /// The operation's tag.
    pub fn op(&self) -> u8 {
        self.bytes[self.body_at]
    }
}

/// Cuts a stream into frames. It never allocates on the word of a declared length.
pub struct Framer {
    pub max_size: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("the bytes received are not LDAP")]
    NotLdap,
    #[error("a message of {0} bytes is over the limit")]
    TooLarge(usize),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<Malformed> for FrameError {
    fn from(_: Malformed) -> Self {
        Self::NotLdap
    }
}

impl Decoder for Framer {
    type Item = Frame;
    type Error = FrameError;

    #[inline]
    fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, FrameError> {
        if input.first().is_some_and(|&tag| tag != ber::SEQUENCE) {
            return Err(FrameError::NotLdap);
        }
        let Some(header) = Header::parse(input)? else {
            return Ok(None);
        };
        let total = header.total();
        if total > self.max_size {
            return Err(FrameError::TooLarge(total));
        }
        if input.get(header.size).is_some_and(|&tag| tag != ber::INTEGER) {
            return Err(FrameError::NotLdap);
        }
        let Some(content) = input.get(header.size..total) else {
            return Ok(None);
        };
        let mut fields = Reader::new(content);
        let id = fields.natural()?;
        let body_at = total - fields.rest().len();
        fields.element()?;
        Ok(Some(Frame { id, bytes: input.split_to(total).freeze(), body_at }))
    }
}

/// Writes what goes before a body of `body_len` bytes.
#[inline]
pub fn put_envelope(out: &mut impl BufMut, id: MessageId, body_len: usize) {
    ber::put_header(out, ber::SEQUENCE, 2 + ber::natural_len(id) + body_len);
    ber::put_natural(out, ber::INTEGER, id);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> Result<Option<Frame>, FrameError> {
        Framer { max_size: 1000 }.decode(&mut bytes.into())
    }

    #[test]
    fn the_largest_id_survives() {
        let mut bytes = Vec::new();
        put_envelope(&mut bytes, 0x7fff_ffff, 2);
        bytes.extend(b"\x42\0");
        let frame = decode(&bytes).unwrap().unwrap();
        assert_eq!((frame.id, frame.body()), (0x7fff_ffff, &b"\x42\0"[..]));
    }

    #[test]
    fn other_protocols_are_refused_from_the_first_byte() {
        assert!(matches!(decode(b"G"), Err(FrameError::NotLdap)));
        assert!(matches!(decode(b"0123"), Err(FrameError::NotLdap)));
    }

    #[test]
    fn a_huge_length_is_refused_from_the_header() {
        assert!(matches!(decode(b"\x30\x84\x7f\xff\xff\xff"), Err(FrameError::TooLarge(_))));
    }

    #[test]
    fn an_envelope_without_an_operation_is_refused() {
        assert!(matches!(decode(b"\x30\x03\x02\x01\x01"), Err(FrameError::NotLdap)));
    }
}
