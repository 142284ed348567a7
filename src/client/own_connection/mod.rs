//! A client's *own connection*: a connection to the directory that serves that client alone.
//!
//! It carries what cannot go through the shared pool: binds, writes, and all that a *private*
//! client (neither anonymous nor bound as a `[[public]]` account) asks. Messages cross it
//! untouched, message IDs included. The proxy only tracks which requests are unanswered, so that it
//! learns the result of each bind, and can invalidate the cache for each write before the client
//! hears of its result.
//!
//! It has no task of its own. Sending only queues a request, and the client's task drives the I/O.
//! This file has the connection's state and its requests, and `receiving.rs` their responses.

mod receiving;

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Context;

use super::carried_binds::CarriedBinds;
use super::identity::Identity;
use super::opening::Opening;
use super::pending_request::PendingRequest;
use super::session_state::SessionState;
use super::transport::Transport;
use super::write_holds::WriteHolds;
use crate::clock::Time;
use crate::ldap::{Frame, MessageId, build, op};
use crate::net::MessageStream;
use crate::proxy::Generation;
use crate::proxy::invalidation::{Write, WriteOutcome};
use crate::upstream::{Connection, Failure};
pub use receiving::Response;

/// The size in bytes of a request that a server's socket takes even while the server is not
/// reading.
const MAX_SURELY_READ: usize = 32 * 1024;

/// One client's connection to the directory, with the requests that are in flight on it.
///
/// Dropping it invalidates for every write that may have been sent and has no result yet.
pub struct OwnConnection {
    /// The running state of the configuration under which it was made. A reload does not change it.
    generation: Arc<Generation>,
    transport: Transport,
    /// The requests whose final response is awaited, including a bind.
    pending: HashMap<MessageId, PendingRequest, ahash::RandomState>,
    binds: CarriedBinds,
    /// The write and the result that wait for a read of the written entry.
    holds: WriteHolds,
    /// What the client's requests have left on it.
    session: SessionState,
    /// When its last request ended.
    idle_since: Time,
    /// Whether the last result of a read or a write was `unavailable`.
    is_unavailable: bool,
}

/// A request for which the client still expects a final response.
pub struct UnansweredRequest {
    pub id: MessageId,
    /// The request's BER tag.
    pub op: u8,
    pub is_write: bool,
}

impl OwnConnection {
    /// Makes a connection that starts to connect on the first [`Self::connect_and_write`]. See
    /// [`Opening::open`] for `has_stale_answer`.
    pub fn new(generation: Arc<Generation>, opening: Opening, has_stale_answer: bool) -> Self {
        let binds = CarriedBinds::after(&opening);
        let servers = Arc::clone(&generation.upstreams.servers);
        let transport = Transport::new(opening.open(servers, has_stale_answer));

        Self {
            generation,
            transport,
            pending: HashMap::default(),
            binds,
            holds: WriteHolds::default(),
            session: SessionState::default(),
            idle_since: Time::ZERO,
            is_unavailable: false,
        }
    }

    /// Returns the number of requests in flight. That includes abandoned ones whose result is still
    /// awaited.
    pub fn len(&self) -> usize {
        self.pending.len()
    }

    /// Tells whether the request with this ID is in flight.
    pub fn contains(&self, id: MessageId) -> bool {
        self.pending.contains_key(&id)
    }

    /// Tells whether any write is in flight, abandoned or not.
    pub fn has_writes(&self) -> bool {
        self.pending.values().any(|pending| pending.is_write)
    }

    /// Tells whether the server may still answer under this ID, though the client has abandoned the
    /// request and takes the ID to be free.
    pub fn is_abandoned(&self, id: MessageId) -> bool {
        self.pending.get(&id).is_some_and(|pending| pending.is_abandoned)
    }

    /// Returns the requests in flight that the client has not abandoned.
    pub fn unanswered(&self) -> impl Iterator<Item = UnansweredRequest> {
        let wanted = self.pending.iter().filter(|(_, pending)| !pending.is_abandoned);
        wanted.map(|(&id, pending)| UnansweredRequest {
            id,
            op: pending.op,
            is_write: pending.is_write,
        })
    }

    /// Returns what its binds have made of it. At their deadline the owner must call
    /// [`Self::next_response`], which fails if the server has not answered.
    pub fn binds(&self) -> &CarriedBinds {
        &self.binds
    }

    /// Tells whether the client's next request must wait, wherever it would go. That is so during a
    /// bind, on whose result it depends, while a write is held up, and while the queue of unsent
    /// requests is full.
    pub fn blocks_requests(&self) -> bool {
        self.binds.claimed_identity().is_some()
            || self.holds.request().is_some()
            || self.transport.is_full()
    }

    /// Returns the number of bytes of requests that have not been written to the server yet.
    pub fn unsent_bytes(&self) -> usize {
        self.transport.unsent_bytes()
            + self.holds.request().map_or(0, |request| request.raw().len())
    }

    /// Tells whether it leads to the directory that `generation` serves. After a reload, it may
    /// not.
    pub fn leads_to_directory_of(&self, generation: &Generation) -> bool {
        self.generation.has_same_directory(generation)
    }

    /// Tells whether it has connected. Until then, no request has reached the directory.
    pub fn is_open(&self) -> bool {
        self.transport.connection().is_some()
    }

    /// Tells whether it is open, and has nothing in flight and nothing left to read or to write.
    pub fn is_idle(&self) -> bool {
        let Some(connection) = self.transport.connection() else { return false };
        let stream = connection.stream();
        self.pending.is_empty() && stream.input().is_empty() && stream.is_flushed()
    }

    /// Returns when its last request ended.
    pub fn idle_since(&self) -> Time {
        self.idle_since
    }

    /// Tells whether the server may remember anything of the client's requests but an identity.
    pub fn holds_state(&self) -> bool {
        !self.session.is_empty()
    }

    /// Tells whether it could carry another client's bind, with `reuse_for_binds`.
    pub fn could_carry_other_binds(&self) -> bool {
        self.binds.has_any && self.is_idle() && !self.holds_state()
    }

    /// Returns the running state of the configuration under which it was made.
    pub fn generation(&self) -> &Arc<Generation> {
        &self.generation
    }

    /// Returns the underlying connection, if it is open. Nothing may be in flight.
    pub fn into_connection(mut self) -> Option<Connection> {
        let mut connection = self.transport.take()?;
        connection.has_login = self.binds.has_login;
        Some(connection)
    }

    /// Sends the client's Unbind `request`, if the connection is open.
    pub async fn unbind(&mut self, request: &Frame) {
        self.transport.relay(request);
        if let Some(connection) = self.transport.connection_mut() {
            // The connection is about to be closed anyway.
            let _ = connection.stream_mut().flush().await;
        }
    }

    /// Tells whether the unread input starts like a buffer of a SASL security layer. That starts
    /// with a length of four bytes, whose first is zero.
    pub fn has_sasl_buffer_in_input(&self) -> bool {
        let Some(connection) = self.transport.connection() else { return false };
        connection.stream().input().first() == Some(&0)
    }

    /// Takes the stream out, for a tunnel in which the proxy can read nothing.
    ///
    /// Returns `None` if the connection is not open, or if the server knows the proxy by its
    /// certificate or socket. The client could then bind as the proxy without being seen.
    pub fn take_for_tunnel(&mut self) -> Option<MessageStream> {
        let connection = self.transport.connection_mut()?;
        if connection.identifies_proxy {
            return None;
        }
        connection.allow_backpressure();
        Some(std::mem::replace(connection.stream_mut(), MessageStream::closed()))
    }

    /// Queues a request that has a response. A bind must go through [`Self::send_bind`].
    pub fn send(&mut self, request: &Frame) {
        let write = Write::of(request.op(), request.body());
        let preparation =
            write.as_ref().and_then(|it| self.generation.writes.prepare(it, &self.binds.writer));
        let paging = self.session.note_request(request.op(), request.body());
        self.pending.insert(request.id, PendingRequest::new(request.op(), write, paging));

        match preparation {
            Some(preparation) => self.holds.hold_request(request.clone(), preparation),
            None => self.transport.relay(request),
        }
    }

    /// Queues a read that the pool has handed back, because the directory refuses its account.
    pub fn send_redirected(&mut self, id: MessageId, body: &[u8]) {
        self.send(&Frame::new(id, body));
    }

    /// Queues a bind. The `claimed` identity comes back with its response.
    pub fn send_bind(&mut self, request: &Frame, claimed: Identity) {
        self.binds.begin(request, claimed);
        self.send(request);
    }

    /// Keeps the bind in flight, if there is one, from giving the client a public identity.
    pub fn make_pending_bind_private(&mut self) {
        self.binds.make_pending_private();
    }

    /// Handles the client's Abandon `request`, if its `target` is in flight here.
    ///
    /// It is passed on only for a search or a compare. Any other target runs to its end, and its
    /// responses are discarded. A write's result is needed for invalidation, and a late response to
    /// an extended request could be taken for that of a later write with the same ID.
    pub fn abandon(&mut self, request: &Frame, target: MessageId) {
        let Some(pending) = self.pending.get_mut(&target) else { return };

        if matches!(pending.op, op::SEARCH | op::COMPARE) {
            self.pending.remove(&target);
            self.session.note_unfinished(target);
            self.transport.relay(request);
        } else {
            pending.is_abandoned = true;
        }
    }

    /// Abandons every request in flight, as a bind would. None of them may be a write. The Abandons
    /// are sent under the message ID `free_id`, which must not be in use.
    pub fn abandon_all(&mut self, free_id: MessageId) {
        let pending = std::mem::take(&mut self.pending);
        for target in pending.into_keys() {
            self.session.note_unfinished(target);
            self.transport.relay(&Frame::new(free_id, &build::abandon(target)));
        }
    }

    /// Invalidates for each write in flight, as one of unknown outcome. The writes stay in flight,
    /// so a result that still comes is acted on as usual.
    pub fn invalidate_for_unanswered_writes(&mut self) {
        let unsent_id = self.holds.request().map(|request| request.id);
        for (&id, pending) in &self.pending {
            if let Some(write) = &pending.write
                && Some(id) != unsent_id
            {
                self.generation.writes.finish_unconfirmed(
                    write,
                    WriteOutcome::Unknown,
                    &self.binds.writer,
                );
            }
        }
    }

    /// Goes on connecting, and then writes as many of the queued requests as the server takes
    /// without waiting. Tells whether it wrote anything.
    pub fn connect_and_write(&mut self, cx: &mut Context) -> Result<bool, Failure> {
        if let Some((request, prepared)) = self.holds.release_request(cx) {
            if let Some(pending) = self.pending.get_mut(&request.id) {
                pending.prepared = prepared.map(Box::new);
            }
            self.transport.relay(&request);
        }

        if self.transport.poll_open(cx)?.is_pending() {
            return Ok(false);
        }

        if let Some(monitor) = self.binds.monitor() {
            monitor.start(&self.generation.upstreams.servers);
        }

        let Some(connection) = self.transport.connection_mut() else { return Ok(false) };
        if self.pending.len() > 1 || connection.stream().outbox.len() > MAX_SURELY_READ {
            connection.allow_backpressure();
        }
        connection.stream_mut().write_some(cx).map_err(|error| connection.explain(error))
    }

    /// Holds `failure` against the server if it has cut off a bind that was sent, and has the
    /// server checked if it has cut off anything else.
    pub fn report_failure(&mut self, failure: &Failure) {
        let Some(connection) = self.transport.connection() else { return };
        let servers = &self.generation.upstreams.servers;

        if let Some(monitor) = self.binds.monitor() {
            let has_other_cause = self.pending.len() > 1 || self.session.has_unfinished();
            monitor.report_failure(failure, has_other_cause, connection, servers);
        } else if !self.pending.is_empty() {
            servers.check_unless_recent(connection);
        }
    }

    /// Tells whether its server has failed requests, and a new connection would lead elsewhere.
    pub fn has_better_server(&self) -> bool {
        let servers = &self.generation.upstreams.servers;
        self.transport.connection().is_some_and(|it| servers.has_better_than(it))
    }

    /// Tells whether it had better be given up, because it is idle, its last result was
    /// `unavailable`, and requests have left its server.
    pub fn is_useless(&self) -> bool {
        self.is_unavailable && self.is_idle() && self.has_better_server()
    }

    /// Tells whether the client may yet ask for a further page of a search on it.
    pub fn has_paged_search(&self) -> bool {
        self.session.has_paged_search()
    }
}

impl Drop for OwnConnection {
    fn drop(&mut self) {
        // A connection that never opened has sent nothing.
        if self.is_open() {
            self.invalidate_for_unanswered_writes();
        }
    }
}
