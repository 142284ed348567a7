//! The queue of bytes that wait to be written to one peer, a client or the directory.
//!
//! Each `MessageStream` has an [`Outbox`]. The connection's owner queues messages in it, which
//! never blocks, and the `MessageStream` writes them out when the socket has room. A message is
//! queued either as a [`Frame`], which is a whole message as it arrived, or as a message ID and a
//! *body*, which is an operation and its controls.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

use super::Stream;
use crate::ldap::{self, Frame, MessageId, op, put_envelope};

/// The number of queued bytes at which an outbox is full. Producers pause there, so an outbox holds
/// at most this much plus one message.
const FULL_SIZE: usize = 256 * 1024;

/// The size from which bytes are queued by reference, so that a stalled peer costs no second copy
/// of them.
const BY_REFERENCE_SIZE: usize = 64 * 1024;

/// The most bytes that an empty outbox keeps allocated.
const IDLE_CAPACITY: usize = 2048;

/// A queue of outgoing bytes. Small messages are gathered in one buffer, so that they leave in one
/// write, and large ones are queued without being copied.
#[derive(Default)]
pub struct Outbox {
    /// The front of the queue, which is written before `tail`. It holds large pieces that were
    /// queued by reference, and earlier contents of `tail`. No chunk is empty.
    chunks: VecDeque<Bytes>,
    /// The total number of bytes in `chunks`.
    chunks_len: usize,
    /// The back of the queue, which small pieces are copied to.
    tail: Vec<u8>,
    /// The entries and final responses that have been queued, for the access log. They are only
    /// listed while this is `Some`. The connection's owner sets it, and empties the list.
    pub sent_responses: Option<Vec<SentResponse>>,
}

/// The facts that the access log needs about one response that was queued for a client.
pub enum SentResponse {
    /// The search with this message ID was sent an entry.
    Entry(MessageId),
    /// An operation was sent its final response.
    Final {
        id: MessageId,
        /// The result code, if it could be read.
        code: Option<i64>,
    },
}

impl Outbox {
    /// Returns the number of bytes that wait to be written.
    pub fn len(&self) -> usize {
        self.chunks_len + self.tail.len()
    }

    /// Returns whether no bytes wait to be written.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns whether producers should pause. The outbox itself never refuses a message.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= FULL_SIZE
    }

    /// Makes room for `size` more bytes in one allocation. It reserves at most [`FULL_SIZE`],
    /// since producers pause there.
    #[inline]
    pub fn reserve(&mut self, size: usize) {
        self.tail.reserve(size.min(FULL_SIZE));
    }

    /// Queues a message with this ID and body. The body is copied.
    pub fn send(&mut self, id: MessageId, body: &[u8]) {
        self.track_response(id, body);
        put_envelope(&mut self.tail, id, body.len());
        self.tail.extend_from_slice(body);
    }

    /// Queues a message like [`Self::send`], but does not copy a large body. `to_owned` must return
    /// the same bytes as `body`, and is only called for a large one.
    #[inline]
    pub fn send_shared(&mut self, id: MessageId, body: &[u8], to_owned: impl FnOnce() -> Bytes) {
        self.track_response(id, body);
        put_envelope(&mut self.tail, id, body.len());
        self.append(body, to_owned);
    }

    /// Copies all `bodies` to the queue under this ID, and tells whether it has. It queues none if
    /// they are large, would fill the outbox, or would have to be listed in `sent_responses`.
    /// `size` is that of the [`ldap::Messages`] that hold them.
    #[inline]
    pub fn try_send_all<'a>(
        &mut self,
        id: MessageId,
        size: usize,
        bodies: impl Iterator<Item = &'a [u8]>,
    ) -> bool {
        if size >= BY_REFERENCE_SIZE
            || self.len() + size >= FULL_SIZE
            || self.sent_responses.is_some()
        {
            return false;
        }

        self.reserve(Self::room_for(size));
        for body in bodies {
            put_envelope(&mut self.tail, id, body.len());
            self.tail.extend_from_slice(body);
        }
        true
    }

    /// Returns about how many bytes it takes to queue [`ldap::Messages`] of this `size`. An
    /// envelope is a little longer than the prefix whose place it takes.
    #[inline]
    pub fn room_for(size: usize) -> usize {
        size + size / 8 + 8
    }

    /// Queues a message exactly as it arrived, with its own message ID.
    pub fn relay(&mut self, frame: &Frame) {
        self.track_response(frame.id, frame.body());
        self.relay_bytes(frame.raw());
    }

    /// Queues raw bytes, which need not be whole messages. They are not listed in
    /// `sent_responses`.
    pub fn relay_bytes(&mut self, bytes: &Bytes) {
        self.append(bytes, || bytes.clone());
    }

    /// Lists an entry or a final response in `sent_responses`, if the owner has asked for that.
    #[inline]
    fn track_response(&mut self, id: MessageId, body: &[u8]) {
        let Some(sent_responses) = &mut self.sent_responses else {
            return;
        };
        let Some(&tag) = body.first() else {
            return;
        };

        if tag == op::ENTRY {
            sent_responses.push(SentResponse::Entry(id));
        } else if op::is_final(tag) {
            sent_responses.push(SentResponse::Final { id, code: ldap::result_code(body).ok() });
        }
    }

    /// Queues `bytes`: by copying them if they are few, and otherwise as the handle to the same
    /// bytes that `to_owned` returns.
    #[inline]
    fn append(&mut self, bytes: &[u8], to_owned: impl FnOnce() -> Bytes) {
        if bytes.len() < BY_REFERENCE_SIZE {
            self.tail.extend_from_slice(bytes);
        } else {
            // What is in `tail` was queued first, so it must go ahead of the new chunk.
            self.move_tail_to_chunks(0);
            self.push_chunk(to_owned());
        }
    }

    /// Turns `tail` into the last chunk, without the bytes at its start that are already written.
    fn move_tail_to_chunks(&mut self, already_written: usize) {
        let tail = Bytes::from(std::mem::take(&mut self.tail));
        self.push_chunk(tail.slice(already_written..));
    }

    /// Adds a chunk after the others, unless it is empty.
    fn push_chunk(&mut self, chunk: Bytes) {
        if !chunk.is_empty() {
            self.chunks_len += chunk.len();
            self.chunks.push_back(chunk);
        }
    }

    /// Makes one write to `stream`, and removes what was written from the queue. The outbox must
    /// not be empty.
    pub(super) fn poll_write(
        &mut self,
        stream: &mut Stream,
        cx: &mut Context,
    ) -> Poll<io::Result<()>> {
        let next_bytes: &[u8] = match self.chunks.front() {
            Some(chunk) => chunk,
            None => &self.tail,
        };
        let written = ready!(Pin::new(stream).poll_write(cx, next_bytes))?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }

        if let Some(chunk) = self.chunks.front_mut() {
            chunk.advance(written);
            self.chunks_len -= written;
            if chunk.is_empty() {
                self.chunks.pop_front();
            }
        } else if written < self.tail.len() {
            // As a chunk, the rest can be written bit by bit without being moved each time.
            self.move_tail_to_chunks(written);
        } else if self.tail.capacity() > IDLE_CAPACITY {
            // Everything has been written, and the buffer is too large to keep.
            self.tail = Vec::new();
        } else {
            self.tail.clear();
        }
        Poll::Ready(Ok(()))
    }
}
