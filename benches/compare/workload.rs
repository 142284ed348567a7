//! Describes the load for a measurement: a `Script` says which requests are sent and what must come
//! back, and a `Shape` says over which connections. `load` runs them against a server.

use std::sync::Arc;

use crate::directory::Directory;
use crate::server::Server;
use crate::support::{ADMIN, Answer, Client, Request};

/// The requests among which the load generator chooses, with one server's answers. A clone shares
/// them.
#[derive(Clone)]
pub struct Script {
    pub exchanges: Arc<[Exchange]>,
    /// Whether the generator compares each response with its exchange's.
    pub checks_bytes: bool,
}

/// One request, and the bytes with which the server must answer it.
pub struct Exchange {
    /// The encoded request, without a message ID.
    pub request: Vec<u8>,
    pub answer: Arc<Answer>,
}

/// How many connections carry the load, and how they are used.
#[derive(Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    /// How many searches each connection keeps in flight.
    pub in_flight: usize,
    pub mode: ConnectionMode,
}

/// How a connection of the load generator is set up.
#[derive(Clone, Copy, PartialEq)]
pub enum ConnectionMode {
    /// It stays open, without TLS or a bind.
    Plain,
    /// It stays open over LDAPS, without a bind.
    Tls,
    /// It stays open, bound as an account that is not public.
    Bound,
    /// It connects, binds anonymously, searches once and unbinds, over and over.
    ShortLived,
}

impl Script {
    /// Makes a script by sending `requests` to `server`, which also warms its cache. Each answer
    /// must have entries, and they must be the directory's, in any order.
    pub fn learn(
        server: &Server,
        directory: &Directory,
        requests: &[Request],
        mode: ConnectionMode,
    ) -> Self {
        let mut client = mode.blocking_client(server);
        let mut direct = mode.blocking_client(&directory.server);

        // The first pass fills the cache, so that the second gets the bytes of a hit.
        for request in requests {
            client.succeed(request);
        }

        let mut exchanges = Vec::with_capacity(requests.len());
        for request in requests {
            let answer = client.succeed(request);
            let is_same = answer.unordered() == direct.succeed(request).unordered();
            assert!(is_same && answer.entries().count() > 0, "{} on {request:?}", server.name);
            exchanges.push(Exchange { request: request.body(), answer: Arc::new(answer) });
        }
        Self::of(exchanges)
    }

    /// Makes a script whose responses are only counted.
    pub fn of(exchanges: impl IntoIterator<Item = Exchange>) -> Self {
        Self { exchanges: exchanges.into_iter().collect(), checks_bytes: false }
    }

    /// Returns the same script, with every response compared.
    pub fn checked(&self) -> Self {
        Self { checks_bytes: true, ..self.clone() }
    }
}

impl ConnectionMode {
    /// Returns the shape with this many such connections, and this many searches in flight on each.
    pub fn shape(self, connections: usize, in_flight: usize) -> Shape {
        Shape { connections, in_flight, mode: self }
    }

    /// Connects a plain client that has the same identity as a connection in this mode.
    fn blocking_client(self, server: &Server) -> Client {
        match self {
            Self::Bound => server.client().bound_as(ADMIN),
            _ => server.client(),
        }
    }
}
