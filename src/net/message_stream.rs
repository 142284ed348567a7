//! A connection that carries LDAP messages, to a client or to the directory.
//!
//! A [`MessageStream`] joins a byte stream with a buffer for each direction. Its owner drives it:
//! it takes whole messages, called [`Frame`]s, from the input, queues messages in the [`Outbox`],
//! and calls one of the methods that do I/O when it is ready for more.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::codec::Decoder;

use super::{Outbox, Stream};
use crate::ldap::{Envelope, Frame, FrameError, Framer};

/// The most bytes that one read takes from the stream.
const READ_SIZE: usize = 64 * 1024;

/// The most bytes that an empty input buffer keeps allocated.
const IDLE_CAPACITY: usize = 1024;

thread_local! {
    /// The buffer that every read on this thread goes into first. Only the bytes that arrive are
    /// copied to a connection's input, so a quiet connection needs no buffer of its own.
    static READ_BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_SIZE].into());
}

/// A stream with its input and output buffers.
///
/// Nothing is read or written until the owner asks. That is how backpressure reaches the peer: an
/// owner that is busy stops reading.
pub struct MessageStream {
    stream: Stream,
    /// The decoder that cuts `input` into messages, and enforces the limit on their size.
    framer: Framer,
    /// The bytes that have been read, and not yet taken as messages.
    input: BytesMut,
    /// Whether the allocation behind `input` has grown past [`IDLE_CAPACITY`]. Its capacity cannot
    /// tell that later, because it shrinks as messages are split off.
    input_has_grown: bool,
    /// The bytes that wait to be written to the stream.
    pub outbox: Outbox,
    /// Whether the stream has been written to since it was last flushed. It may then still hold
    /// some of those bytes in a buffer of its own, as TLS does.
    needs_flush: bool,
}

impl MessageStream {
    /// Wraps a stream. An incoming message of more than `max_message_size` bytes is an error.
    pub fn new(stream: Stream, max_message_size: usize) -> Self {
        Self {
            stream,
            framer: Framer { max_size: max_message_size },
            input: BytesMut::new(),
            input_has_grown: false,
            outbox: Outbox::default(),
            needs_flush: false,
        }
    }

    /// Returns a placeholder to leave where a real connection is moved out. Reading from it gives
    /// the end of the stream, and what is written to it is discarded.
    pub fn closed() -> Self {
        Self::new(Box::new(tokio::io::empty()), 0)
    }

    /// Changes the limit on the size of an incoming message, for all that have not been taken yet.
    pub fn set_max_message_size(&mut self, size: usize) {
        self.framer.max_size = size;
    }

    /// Takes the next message from the bytes already read. Returns `None` if it has not all
    /// arrived. This does no I/O.
    #[inline]
    pub fn next_frame(&mut self) -> Result<Option<Frame>, FrameError> {
        self.framer.decode(&mut self.input)
    }

    /// Lists the whole messages among the bytes already read, without taking them, each with its
    /// body. The list ends before the first that is malformed or too large. It also gives the
    /// outbox, so that they can be answered where they lie.
    #[inline]
    pub fn peek(&mut self) -> (impl Iterator<Item = (Envelope, &[u8])>, &mut Outbox) {
        let (framer, mut unread) = (&self.framer, &self.input[..]);
        let messages = std::iter::from_fn(move || {
            let envelope = framer.envelope(unread).ok()??;
            let message = unread.split_off(..envelope.size)?;
            Some((envelope, &message[envelope.body_start..]))
        });
        (messages, &mut self.outbox)
    }

    /// Drops the first `size` bytes of the input, which must be whole messages.
    #[inline]
    pub fn consume(&mut self, size: usize) {
        if size == self.input.len() { self.input.clear() } else { self.input.advance(size) }
    }

    /// Removes the bytes at `place` from the input, and closes the gap. They must be whole
    /// messages.
    pub fn remove_input(&mut self, place: Range<usize>) {
        self.input.copy_within(place.end.., place.start);
        self.input.truncate(self.input.len() - place.len());
    }

    /// Returns the bytes that have been read, and not yet taken as messages.
    pub fn input(&self) -> &[u8] {
        &self.input
    }

    /// Takes all the bytes of the input, whether or not they are whole messages.
    pub fn take_input(&mut self) -> Bytes {
        self.input.split().freeze()
    }

    /// Frees the input buffer if it is large and empty, so that an idle connection stays small.
    #[inline]
    pub fn release_input(&mut self) {
        if self.input_has_grown && self.input.is_empty() {
            self.input = BytesMut::new();
            self.input_has_grown = false;
        }
    }

    /// Makes one read from the stream, and appends its bytes to the input. The end of the stream
    /// is the error `UnexpectedEof`.
    pub fn poll_read(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        self.release_input();

        READ_BUFFER.with_borrow_mut(|buffer| {
            let mut buffer = ReadBuf::new(buffer);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "connection closed");
                return Poll::Ready(Err(closed));
            }

            self.input.extend_from_slice(buffer.filled());
            self.input_has_grown |= self.input.capacity() > IDLE_CAPACITY;
            Poll::Ready(Ok(()))
        })
    }

    /// Returns whether everything that was queued has been written, and the stream flushed.
    pub fn is_flushed(&self) -> bool {
        self.outbox.is_empty() && !self.needs_flush
    }

    /// Writes as much of the outbox as the stream takes without waiting, and flushes the stream.
    /// Returns whether any write or the flush completed.
    ///
    /// If work is left, the task in `cx` is woken once the stream can take more.
    pub fn write_some(&mut self, cx: &mut Context) -> io::Result<bool> {
        let mut made_progress = false;

        while !self.outbox.is_empty() {
            let write = self.outbox.poll_write(&mut self.stream, cx)?;
            if write.is_pending() {
                break;
            }
            self.needs_flush = true;
            made_progress = true;
        }

        if self.needs_flush {
            let flush = Pin::new(&mut self.stream).poll_flush(cx)?;
            if flush.is_ready() {
                self.needs_flush = false;
                made_progress = true;
            }
        }

        Ok(made_progress)
    }

    /// Writes the whole outbox and flushes the stream. Nothing is read meanwhile.
    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|cx| {
            self.write_some(cx)?;
            if self.is_flushed() { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Waits until more input has been read, and writes the outbox meanwhile. The new input need
    /// not complete a message. Dropping the future loses no bytes.
    pub async fn read_more(&mut self) -> io::Result<()> {
        poll_fn(|cx| {
            self.write_some(cx)?;
            self.poll_read(cx)
        })
        .await
    }

    /// Returns the underlying stream, to set its options.
    pub fn get_ref(&self) -> &Stream {
        &self.stream
    }

    /// Returns the underlying stream. Whatever is left in the input or the outbox is dropped.
    pub fn into_stream(self) -> Stream {
        self.stream
    }
}
