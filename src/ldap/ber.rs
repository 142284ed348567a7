//! A reader and a small writer for the subset of BER that LDAP uses (RFC 4511, 5.1).
//!
//! Every parser of LDAP messages in this crate is built on [`Reader`], which borrows from its input
//! and never allocates. The input may be hostile, so each declared length is checked against the
//! bytes that are really there. The `put` functions and [`nest`] append elements to a buffer.

use bytes::BufMut;

// The tags of the universal types that LDAP uses.
pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const OCTET_STRING: u8 = 0x04;
pub const ENUMERATED: u8 = 0x0a;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;

/// The content of a `BOOLEAN` that is false.
pub(super) const FALSE: &[u8] = &[0x00];

/// The content of a `BOOLEAN` that is true, as LDAP requires it to be written.
pub(super) const TRUE: &[u8] = &[0xff];

/// The bits of a tag that hold its number. If all are set, the number follows in further bytes,
/// which LDAP never needs.
pub(super) const TAG_NUMBER_MASK: u8 = 0x1f;

/// The size of a header that has one byte for the tag and one for the length.
pub(super) const SHORT_HEADER_SIZE: usize = 2;

/// The bit that marks the long form of a length. The other bits of that first byte then count the
/// bytes that hold the length.
const LONG_FORM: u8 = 0x80;

/// The most bytes that a length in the long form may take after its first byte.
const MAX_LENGTH_BYTES: usize = 8;

/// The value of `maxInt` (RFC 4511, 4.1.1), which is 2^31 - 1.
const MAX_INT: i64 = 0x7fff_ffff;

/// A cursor that reads consecutive elements from a slice.
///
/// As an iterator, it yields each remaining element and ends after the first error.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reader<'a> {
    /// The bytes that have not been read yet.
    rest: &'a [u8],
}

/// One BER element, borrowed from the input. Its content has not been checked.
#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    pub tag: u8,
    /// The bytes after the tag and the length.
    pub content: &'a [u8],
    /// The tag, length and content as they arrived.
    pub raw: &'a [u8],
}

/// The error for bytes that are not valid BER, or that lack the structure that the caller expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed BER")]
pub struct Malformed;

// A hit spends about a quarter of its instructions on reading a few small elements. The functions
// that do that are always inlined, since the compiler's own choice changes with unrelated edits.
impl<'a> Reader<'a> {
    /// Creates a reader at the start of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// Returns the bytes that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Reads the next element, whatever its tag. Fails if there is none, or if it is cut off.
    #[inline(always)]
    pub fn element(&mut self) -> Result<Element<'a>, Malformed> {
        let header = Header::parse(self.rest)?.ok_or(Malformed)?;
        let (raw, rest) = self.rest.split_at_checked(header.element_size()).ok_or(Malformed)?;
        self.rest = rest;
        Ok(Element { tag: raw[0], content: &raw[header.size..], raw })
    }

    /// Reads the next element, which must have this tag, and returns its content.
    #[inline(always)]
    pub fn content(&mut self, tag: u8) -> Result<&'a [u8], Malformed> {
        let element = self.element()?;
        if element.tag != tag {
            return Err(Malformed);
        }
        Ok(element.content)
    }

    /// Reads an optional field. Returns the content of the next element if it has this tag, and
    /// otherwise consumes nothing.
    pub fn optional(&mut self, tag: u8) -> Result<Option<&'a [u8]>, Malformed> {
        if self.rest.first() != Some(&tag) {
            return Ok(None);
        }
        self.content(tag).map(Some)
    }

    /// Reads the next element, which must have this tag, and returns a reader for the elements
    /// inside it.
    #[inline]
    pub fn enter(&mut self, tag: u8) -> Result<Self, Malformed> {
        self.content(tag).map(Self::new)
    }

    /// Reads an `OCTET STRING`, whose bytes need not be UTF-8.
    #[inline]
    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        self.content(OCTET_STRING)
    }

    /// Reads a signed integer of up to eight bytes, which must have this tag: usually [`INTEGER`]
    /// or [`ENUMERATED`].
    #[inline(always)]
    pub fn integer(&mut self, tag: u8) -> Result<i64, Malformed> {
        decode_integer(self.content(tag)?)
    }

    /// Reads an `INTEGER (0 .. maxInt)`, the type of message IDs and of a search's limits.
    #[inline(always)]
    pub fn natural(&mut self) -> Result<u32, Malformed> {
        natural(self.content(INTEGER)?)
    }

    /// Checks that every byte has been read.
    pub fn finish(self) -> Result<(), Malformed> {
        if self.rest.is_empty() { Ok(()) } else { Err(Malformed) }
    }
}

impl<'a> Iterator for Reader<'a> {
    type Item = Result<Element<'a>, Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }

        let element = self.element();
        if element.is_err() {
            // A failed read consumes nothing, so the same error would otherwise repeat forever.
            self.rest = &[];
        }
        Some(element)
    }
}

impl<'a> Element<'a> {
    /// Returns a reader for the elements inside this one.
    pub fn children(&self) -> Reader<'a> {
        Reader::new(self.content)
    }
}

/// The sizes that an element's header, its tag and length, declares.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// The number of bytes that the tag and the length take.
    pub size: usize,
    /// The declared length of the content. It may exceed the bytes that have arrived.
    pub content_len: usize,
}

impl Header {
    /// Parses the header at the start of `bytes`. Returns `None` if more bytes are needed.
    ///
    /// A tag of several bytes and the indefinite length are refused. A length need not be minimal:
    /// Windows always sends four bytes. One that is too large for a `usize` saturates.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        let [tag, first_length_byte, rest @ ..] = bytes else {
            return Ok(None);
        };
        if tag & TAG_NUMBER_MASK == TAG_NUMBER_MASK {
            return Err(Malformed);
        }

        // In the short form, the first byte is the length itself.
        if first_length_byte & LONG_FORM == 0 {
            let content_len = usize::from(*first_length_byte);
            return Ok(Some(Self { size: SHORT_HEADER_SIZE, content_len }));
        }

        // In the long form, it counts the bytes that follow. A count of 0 is the indefinite length.
        let byte_count = usize::from(first_length_byte & !LONG_FORM);
        if !(1..=MAX_LENGTH_BYTES).contains(&byte_count) {
            return Err(Malformed);
        }
        let Some(length_bytes) = rest.get(..byte_count) else {
            return Ok(None);
        };

        let mut content_len: usize = 0;
        for &byte in length_bytes {
            content_len = content_len.saturating_mul(256) | usize::from(byte);
        }
        Ok(Some(Self { size: SHORT_HEADER_SIZE + byte_count, content_len }))
    }

    /// Returns the declared size of the whole element. The sum saturates instead of overflowing.
    pub fn element_size(&self) -> usize {
        self.size.saturating_add(self.content_len)
    }
}

/// Decodes the content of an integer: one to eight bytes of big-endian two's complement.
#[inline]
fn decode_integer(content: &[u8]) -> Result<i64, Malformed> {
    let [first, rest @ ..] = content else {
        return Err(Malformed);
    };
    if content.len() > size_of::<i64>() {
        return Err(Malformed);
    }

    // The cast to `i8` extends the sign.
    let mut value = i64::from(*first as i8);
    for &byte in rest {
        value = (value << 8) | i64::from(byte);
    }
    Ok(value)
}

/// Decodes the content of an `INTEGER (0 .. maxInt)`. A value outside that range is malformed.
#[inline]
pub fn natural(content: &[u8]) -> Result<u32, Malformed> {
    match decode_integer(content)? {
        value @ 0..=MAX_INT => Ok(value as u32),
        _ => Err(Malformed),
    }
}

/// Appends a tag and a length in its shortest form. The caller appends the content.
fn put_header(out: &mut impl BufMut, tag: u8, content_len: usize) {
    if content_len < usize::from(LONG_FORM) {
        out.put_slice(&[tag, content_len as u8]);
    } else {
        let byte_count = content_len.ilog2() as usize / 8 + 1;
        out.put_slice(&[tag, LONG_FORM | byte_count as u8]);
        out.put_uint(content_len as u64, byte_count);
    }
}

/// Appends a whole element with this tag and content.
pub fn put(out: &mut impl BufMut, tag: u8, content: &[u8]) {
    put_header(out, tag, content.len());
    out.put_slice(content);
}

/// Returns how many bytes of content [`put_natural`] writes for `value`: the fewest that leave the
/// sign bit clear.
pub fn natural_len(value: u32) -> usize {
    let significant_bits = (u32::BITS - value.leading_zeros()) as usize;
    significant_bits / 8 + 1
}

/// Appends a non-negative integer with this tag, in its shortest form.
pub fn put_natural(out: &mut impl BufMut, tag: u8, value: u32) {
    // Widened, because a value from 2^31 up needs a fifth byte to keep its sign bit clear.
    let bytes = u64::from(value).to_be_bytes();
    put(out, tag, &bytes[bytes.len() - natural_len(value)..]);
}

/// Appends an element whose content is whatever `fill` appends, and returns what `fill` returns.
#[inline]
pub fn nest<T>(out: &mut Vec<u8>, tag: u8, fill: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    // The length is not known yet. Most are short, and then the content need not move.
    out.extend_from_slice(&[tag, 0]);
    let start = out.len();
    let result = fill(out);

    let content_len = out.len() - start;
    if content_len < usize::from(LONG_FORM) {
        out[start - 1] = content_len as u8;
    } else {
        insert_long_length(out, start);
    }
    result
}

/// Gives the element whose content lies from `start` to the end of `out` a length in the long form.
fn insert_long_length(out: &mut Vec<u8>, start: usize) {
    let end = out.len();
    let length = (end - start).to_be_bytes();
    let length = &length[(end - start).leading_zeros() as usize / 8..];

    out.resize(end + length.len(), 0);
    out.copy_within(start..end, start + length.len());
    out[start - 1] = LONG_FORM | length.len() as u8;
    out[start..start + length.len()].copy_from_slice(length);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_are_written_minimally_and_read_back() {
        for (len, header_size) in [(0, 2), (127, 2), (128, 3), (255, 3), (256, 4), (65_536, 5)] {
            let mut out = Vec::new();
            nest(&mut out, SEQUENCE, |out| out.extend(vec![7; len]));
            assert_eq!(out.len(), len + header_size);
            assert_eq!(Reader::new(&out).content(SEQUENCE), Ok(&vec![7; len][..]));
        }
    }

    #[test]
    fn four_byte_lengths_are_accepted() {
        assert_eq!(Reader::new(b"\x04\x84\0\0\0\x02hi").string(), Ok(&b"hi"[..]));
    }

    #[test]
    fn naturals_keep_a_clear_sign_bit() {
        for value in [0, 127, 128, 32_767, 32_768, 1 << 23, 0x7fff_ffff] {
            let mut out = Vec::new();
            put_natural(&mut out, INTEGER, value);
            assert_eq!(Reader::new(&out).natural(), Ok(value));
        }
        assert_eq!(natural(b"\xff"), Err(Malformed));
        assert_eq!(natural(b"\0\x80\0\0\0"), Err(Malformed));
    }

    #[test]
    fn forms_that_ldap_forbids_are_refused() {
        let indefinite_length: &[u8] = b"\x30\x80\0\0";
        let long_tag = b"\x1f\x01\0";
        let cut_off = b"\x04\x05hi";
        let huge_length = b"\x04\x88\xff\xff\xff\xff\xff\xff\xff\xff";
        for bytes in [indefinite_length, long_tag, cut_off, huge_length] {
            assert!(Reader::new(bytes).element().is_err(), "{bytes:x?}");
        }
    }
}
