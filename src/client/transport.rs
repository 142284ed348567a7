//! The socket under a client's own connection, which takes requests even before it has connected.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use crate::ldap::Frame;
use crate::net::Outbox;
use crate::upstream::{Connection, Failure};

/// A connection to the directory, as far as it has been set up.
pub enum Transport {
    /// No server has accepted it yet.
    Connecting {
        connect: Pin<Box<dyn Future<Output = Result<Connection, Failure>> + Send>>,
        /// The requests that have been queued meanwhile.
        outbox: Outbox,
        /// The BER tag of each of them, since they count as sent only once it is open.
        unsent_ops: Vec<u8>,
    },
    /// It is connected to one of the directory's servers.
    Open(Box<Connection>),
    /// The connection has been taken out.
    Taken,
}

impl Transport {
    /// Makes a transport that runs `connect` when it is first polled.
    pub fn new(
        connect: impl Future<Output = Result<Connection, Failure>> + Send + 'static,
    ) -> Self {
        let connect = Box::pin(connect);
        Self::Connecting { connect, outbox: Outbox::default(), unsent_ops: Vec::new() }
    }

    /// Goes on connecting, unless that is done.
    pub fn poll_open(&mut self, cx: &mut Context) -> Poll<Result<(), Failure>> {
        let Self::Connecting { connect, outbox, unsent_ops } = self else {
            return Poll::Ready(Ok(()));
        };

        let mut connection = ready!(connect.as_mut().poll(cx))?;
        connection.stream_mut().outbox = std::mem::take(outbox);
        for &tag in &*unsent_ops {
            connection.meter.count_request(tag);
        }
        *self = Self::Open(Box::new(connection));
        Poll::Ready(Ok(()))
    }

    /// Queues `request` as it is.
    pub fn relay(&mut self, request: &Frame) {
        match self {
            Self::Connecting { outbox, unsent_ops, .. } => {
                outbox.relay(request);
                unsent_ops.push(request.op());
            }
            Self::Open(connection) => {
                connection.stream_mut().outbox.relay(request);
                connection.meter.count_request(request.op());
            }
            Self::Taken => {}
        }
    }

    /// Tells whether the queue of unsent requests is full.
    pub fn is_full(&self) -> bool {
        self.outbox().is_some_and(Outbox::is_full)
    }

    /// Returns the number of bytes in that queue.
    pub fn unsent_bytes(&self) -> usize {
        self.outbox().map_or(0, Outbox::len)
    }

    /// Returns the connection, if it is open.
    pub fn connection(&self) -> Option<&Connection> {
        if let Self::Open(connection) = self { Some(connection) } else { None }
    }

    /// Returns the same as [`Self::connection`], to read from it and write to it.
    pub fn connection_mut(&mut self) -> Option<&mut Connection> {
        if let Self::Open(connection) = self { Some(connection) } else { None }
    }

    /// Takes the connection out, if it is open.
    pub fn take(&mut self) -> Option<Connection> {
        let Self::Open(mut connection) = std::mem::replace(self, Self::Taken) else { return None };
        connection.stream_mut().release_input();
        Some(*connection)
    }

    fn outbox(&self) -> Option<&Outbox> {
        match self {
            Self::Connecting { outbox, .. } => Some(outbox),
            Self::Open(connection) => Some(&connection.stream().outbox),
            Self::Taken => None,
        }
    }
}
