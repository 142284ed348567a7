//! A sequence of responses, packed into one buffer without their message IDs.
//!
//! This is the form in which the cache holds an answer (all the responses to one search), and in
//! which batches of responses travel from the directory to the clients that wait for them. Only
//! each response's *body*, its operation and controls, is kept, so the same bytes can be sent to
//! any client under any message ID.

use bytes::Bytes;

use super::ber::Reader;
use super::{Entry, op};

/// The size of the prefix before each body.
const PREFIX_SIZE: usize = 4;

/// The bit of a prefix that holds [`Message::counts_down`]. The other bits are the body's length.
const COUNTS_DOWN: u32 = 1 << 31;

/// An immutable sequence of response bodies. A clone refers to the same bytes.
///
/// Each body follows a prefix: a little-endian `u32` that holds the body's length and the
/// [`COUNTS_DOWN`] flag. Snapshots and Redis hold these bytes too, so the layout must not change.
#[derive(Clone, Debug, Default)]
pub struct Messages(Bytes);

/// One response in [`Messages`].
pub struct Message<'a> {
    /// The operation and its controls.
    pub body: &'a [u8],
    /// Whether the body is an entry that shows a lifetime, such as `entryTtl`, which must be
    /// reduced by the answer's age before it is sent.
    pub counts_down: bool,
}

impl Messages {
    /// Makes the messages of just this `body`.
    pub fn of(body: &[u8]) -> Self {
        let mut messages = MessagesBuilder::default();
        messages.push(body);
        messages.take()
    }

    /// Reads a whole answer back from the bytes that [`Self::as_stored`] gave.
    ///
    /// Returns `None` unless `bytes` are whole bodies, of which the last and no other is a final
    /// response.
    pub fn from_stored(bytes: &[u8]) -> Option<Self> {
        let messages = Self(Bytes::copy_from_slice(bytes));

        let mut offset = 0;
        loop {
            let message = messages.read(&mut offset)?;
            let operation = Reader::new(message.body).element().ok()?;
            if op::is_final(operation.tag) {
                break;
            }
        }

        if offset == bytes.len() { Some(messages) } else { None }
    }

    /// Returns the packed bytes, as a snapshot or Redis holds them.
    pub fn as_stored(&self) -> &[u8] {
        &self.0
    }

    /// Returns the responses that are well-formed entries, in order.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.bodies().filter_map(|body| Entry::parse(body).ok())
    }

    /// Returns the size in bytes, prefixes included. It is also the offset of the end.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Returns the response at `offset`, and advances `offset` to the next one. Returns `None` at
    /// the end.
    ///
    /// `offset` must be 0, or a value that an earlier call left in it.
    #[inline]
    pub fn read(&self, offset: &mut usize) -> Option<Message<'_>> {
        read_message(&self.0, offset)
    }

    /// Returns the body of each response, in order.
    pub fn bodies(&self) -> impl Iterator<Item = &[u8]> {
        bodies_in(&self.0)
    }

    /// Turns a body that [`Self::read`] returned into an owned handle, without copying its bytes.
    /// Panics if `body` lies outside this buffer.
    pub fn slice_ref(&self, body: &[u8]) -> Bytes {
        self.0.slice_ref(body)
    }
}

/// A growing buffer that collects response bodies in the layout of [`Messages`].
#[derive(Default)]
pub struct MessagesBuilder(Vec<u8>);

impl MessagesBuilder {
    /// Returns the size in bytes of what has been added, prefixes included.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Returns the body of each response that has been added, in order.
    pub fn bodies(&self) -> impl Iterator<Item = &[u8]> {
        bodies_in(&self.0)
    }

    /// Forgets what has been added, and keeps the memory.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Adds a body that has no lifetime to count down.
    pub fn push(&mut self, body: &[u8]) {
        self.push_with(false, |out| out.extend_from_slice(body));
    }

    /// Adds the body that `fill` appends, and returns what `fill` returns. See
    /// [`Message::counts_down`] for the flag.
    pub fn push_with<T>(&mut self, counts_down: bool, fill: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        // Leave room for the prefix, which can only be written once the length is known.
        let prefix_start = self.0.len();
        let body_start = prefix_start + PREFIX_SIZE;
        self.0.extend([0; PREFIX_SIZE]);
        let result = fill(&mut self.0);

        // The limit on a message's size keeps the length clear of the flag.
        let body_len = (self.0.len() - body_start) as u32;
        let prefix = if counts_down { body_len | COUNTS_DOWN } else { body_len };
        self.0[prefix_start..body_start].copy_from_slice(&prefix.to_le_bytes());

        result
    }

    /// Adds every response of `messages`, with its flag.
    pub fn append(&mut self, messages: &Messages) {
        self.0.extend_from_slice(&messages.0);
    }

    /// Returns what has been added, with no spare capacity, and leaves the builder empty.
    pub fn take(&mut self) -> Messages {
        let bytes = std::mem::take(&mut self.0);
        // The allocator would shrink a buffer in place, and so keep up to twice what is needed.
        let is_full = bytes.len() == bytes.capacity();
        Messages(if is_full { bytes.into() } else { Bytes::copy_from_slice(&bytes) })
    }
}

/// Does what [`Messages::read`] does, in the `packed` bytes.
#[inline(always)]
fn read_message<'a>(packed: &'a [u8], offset: &mut usize) -> Option<Message<'a>> {
    let (prefix, after_prefix) = packed.get(*offset..)?.split_first_chunk::<PREFIX_SIZE>()?;
    let prefix = u32::from_le_bytes(*prefix);
    let body = after_prefix.get(..(prefix & !COUNTS_DOWN) as usize)?;

    *offset += PREFIX_SIZE + body.len();
    Some(Message { body, counts_down: prefix & COUNTS_DOWN != 0 })
}

#[inline(always)]
fn bodies_in(packed: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut offset = 0;
    std::iter::from_fn(move || Some(read_message(packed, &mut offset)?.body))
}
