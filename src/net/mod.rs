//! Sockets and buffers, for connections both to clients and to the directory.
//!
//! A [`Stream`] is any connection that carries bytes. A [`MessageStream`] wraps one, and cuts its
//! input into LDAP messages. Its [`Outbox`] holds the bytes that wait to be sent. [`tcp`] connects
//! TCP sockets, and sets their options.

mod message_stream;
mod outbox;
mod race;
pub mod tcp;

use std::any::Any;
use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

pub use message_stream::MessageStream;
pub use outbox::{Outbox, SentResponse};
pub use race::{ATTEMPT_DELAY, first_success};

/// How long a listener waits after a failure to accept, so that a lasting failure is no busy loop.
pub const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// A connection of any kind: TCP or a Unix socket, with or without TLS.
pub type Stream = Box<dyn Io>;

/// The abilities that a [`Stream`] needs, joined in one trait because a trait object cannot name
/// both `AsyncRead` and `AsyncWrite`.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + Any> Io for T {}

/// Tells whether `error` only means that the peer has closed or reset the connection.
pub fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(
        error.kind(),
        UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe | NotConnected
    )
}
