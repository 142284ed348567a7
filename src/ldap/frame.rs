//! The `LDAPMessage` envelope (RFC 4511, 4.1.1): cutting a byte stream into messages, and wrapping
//! a body for sending.
//!
//! A message is a `SEQUENCE` that holds a message ID and then the *body*, which is the operation
//! followed by its controls. Each connection, to a client or to the directory, has a [`Framer`]
//! that turns its input into [`Frame`]s. The other parsers of this module then read the bodies.

use bytes::{Bytes, BytesMut};
use tokio_util::codec::Decoder;

use super::ber::{self, Header, Malformed, Reader};

/// The number that ties responses to their request. It ranges from 0, which marks an unsolicited
/// notification, to 2^31 - 1.
pub type MessageId = u32;

/// The message ID of an unsolicited notification (RFC 4511, 4.4). No request may have it.
pub const UNSOLICITED_ID: MessageId = 0;

/// One whole message, in its original bytes. A clone refers to the same bytes.
///
/// The body is known to start with a whole BER element. Nothing inside that element, or after it,
/// has been checked.
#[derive(Clone)]
pub struct Frame {
    pub id: MessageId,
    /// The whole message, with its envelope.
    bytes: Bytes,
    /// The offset in `bytes` at which the body starts.
    body_start: usize,
}

impl Frame {
    /// Builds a message from an ID and a body, which must start with a whole element.
    pub fn new(id: MessageId, body: &[u8]) -> Self {
        let mut bytes = Vec::new();
        put_envelope(&mut bytes, id, body.len());
        let body_start = bytes.len();
        bytes.extend_from_slice(body);
        Self { id, bytes: bytes.into(), body_start }
    }

    /// Copies the message into an allocation of its own. Until then, a frame keeps alive the whole
    /// buffer that it was read into.
    pub fn detach(&mut self) {
        self.bytes = Bytes::copy_from_slice(&self.bytes);
    }

    /// Returns the whole message, with its envelope.
    pub fn raw(&self) -> &Bytes {
        &self.bytes
    }

    /// Returns everything after the message ID: the operation and its controls.
    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body_start..]
    }

    /// Returns the BER tag of the operation, to be compared with those in [`op`](super::op).
    pub fn op(&self) -> u8 {
        self.bytes[self.body_start]
    }
}

/// A decoder that cuts a byte stream into frames.
///
/// It never reserves memory for a length that a peer has merely declared.
pub struct Framer {
    /// The size in bytes of the largest message that is accepted, envelope included.
    pub max_size: usize,
}

/// A reason why no further message can be read from a stream.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    /// The input is not a well-formed envelope.
    #[error("the bytes received are not LDAP")]
    NotLdap,
    /// A message declares this size, which is over [`Framer::max_size`].
    #[error("a message of {0} bytes is over the limit")]
    TooLarge(usize),
    /// Reading from the stream failed. [`Decoder`] requires this conversion.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<Malformed> for FrameError {
    fn from(_: Malformed) -> Self {
        Self::NotLdap
    }
}

/// Where the parts of a whole message lie in a stream's input.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub id: MessageId,
    /// The offset at which the body starts.
    pub body_start: usize,
    /// The size of the whole message.
    pub size: usize,
}

impl Framer {
    /// Reads the envelope of the first message in `input`. Returns `None` if that has not all
    /// arrived.
    #[inline(always)]
    pub fn envelope(&self, input: &[u8]) -> Result<Option<Envelope>, FrameError> {
        // These checks run as soon as their bytes are there, so that another protocol or an
        // oversized message is refused without waiting for the rest.
        if input.first().is_some_and(|&tag| tag != ber::SEQUENCE) {
            return Err(FrameError::NotLdap);
        }
        let Some(header) = Header::parse(input)? else {
            return Ok(None);
        };
        let size = header.element_size();
        if size > self.max_size {
            return Err(FrameError::TooLarge(size));
        }
        if input.get(header.size).is_some_and(|&id_tag| id_tag != ber::INTEGER) {
            return Err(FrameError::NotLdap);
        }

        let Some(content) = input.get(header.size..size) else {
            return Ok(None);
        };
        let mut fields = Reader::new(content);
        let id = fields.natural()?;
        let body_start = size - fields.rest().len();
        // `Frame` promises that its body starts with a whole element.
        fields.element()?;
        Ok(Some(Envelope { id, body_start, size }))
    }
}

impl Decoder for Framer {
    type Item = Frame;
    type Error = FrameError;

    /// Takes the first message off `input`. Returns `None` if it has not all arrived.
    #[inline]
    fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, FrameError> {
        let Some(Envelope { id, body_start, size }) = self.envelope(input)? else {
            return Ok(None);
        };
        Ok(Some(Frame { id, bytes: input.split_to(size).freeze(), body_start }))
    }
}

/// Appends the start of a message: the `SEQUENCE` header and the message ID. The caller then
/// appends a body of `body_len` bytes.
#[inline(always)]
pub fn put_envelope(out: &mut Vec<u8>, id: MessageId, body_len: usize) {
    // A hit writes this for each entry. So the parts are put together in registers, and each is
    // appended at a fixed size and cut back, which is much faster than copying a few bytes.
    let mut append = |bytes: u64, len: usize| {
        out.extend_from_slice(&(bytes << (8 * (8 - len))).to_be_bytes());
        out.truncate(out.len() - (8 - len));
    };

    let id_len = ber::natural_len(id);
    let content_len = (ber::SHORT_HEADER_SIZE + id_len + body_len) as u64;
    if content_len < 0x80 {
        append(u64::from(ber::SEQUENCE) << 8 | content_len, 2);
    } else {
        let count = content_len.ilog2() as usize / 8 + 1;
        let start = u64::from(ber::SEQUENCE) << 8 | 0x80 | count as u64;
        append(start << (8 * count) | content_len, 2 + count);
    }

    let start = u64::from(ber::INTEGER) << 8 | id_len as u64;
    append(start << (8 * id_len) | u64::from(id), 2 + id_len);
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
