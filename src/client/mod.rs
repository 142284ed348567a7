//! Serves one client connection: reads its requests, tracks its identity, and writes its responses.
//!
//! A single task owns the [`Client`]. A request is answered in one of three ways:
//!
//! - By that task itself, as a cache hit or a refusal is.
//! - Through the *pool* of directory connections that all clients of one public identity
//!   (anonymous, or a `[[public]]` account) share. A job in another task does that, and sends the
//!   responses back.
//! - Over the client's *own connection* to the directory, which serves nobody else. That carries
//!   binds, writes, and all that a *private* client (one without a public identity) asks. A public
//!   client has one only while it needs it.
//!
//! Every response is queued in the *outbox* of the client's stream. While that is full, the task
//! starts no request but an Abandon or a Cancel, so a slow client slows only itself.

// Drives the connection, and ends it.
mod closing;
mod event_loop;
mod tunnel;

// Decides when a request may start, and where it goes.
mod admission;
mod dispatch;
mod hit_runs;
mod listener_access;

// Handles the requests that change the connection's state.
mod account;
mod bind_position;
mod bind_state;
mod binds;
mod identity;
mod paging;
mod release;
mod tls;
mod withdrawals;

// Holds the requests in flight.
mod bind_monitor;
mod carried_binds;
mod opening;
mod own_connection;
mod pending_request;
mod pooled_ops;
mod session_state;
mod transport;
mod write_holds;

// Brings responses to the outbox.
mod backlog;
mod connection_loss;
mod responses;

// Enforces the limits on time and memory.
mod deadline_timer;
mod request_memory;
mod timeouts;

// Reports to the logs and the metrics.
mod access_log;
mod reporting;

// Is given to each client by the server.
mod connection_info;
mod shutdown;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use crate::cache::{KeyBuffer, Partition};
use crate::clock::Time;
use crate::config::Listen;
use crate::ldap::{Frame, MessageId, ResultCode};
use crate::net::{MessageStream, Stream};
use crate::proxy::{Generation, Partitions, Proxy};
use access_log::AccessLogTracker;
use backlog::Backlog;
use bind_state::BindState;
use closing::StopReason;
pub use connection_info::ConnectionInfo;
use deadline_timer::DeadlineTimer;
use identity::Identity;
use opening::Opening;
use own_connection::OwnConnection;
use paging::PagedSearch;
use pooled_ops::PooledOps;
use request_memory::RequestMemoryGuard;
pub use shutdown::ShutdownSignal;
use timeouts::WaitTimes;

/// The state of one client connection. Its methods are spread over this module's files by subject.
///
/// The parts that many clients never need are boxed and made on first use, so that an idle
/// connection stays small.
pub struct Client {
    /// Gives the next generation after a reload.
    proxy: Arc<Proxy>,
    /// The running state of the configuration under which new requests start.
    generation: Arc<Generation>,
    /// The settings of the listener that accepted the connection.
    listen: Arc<Listen>,
    /// The connection to the client, with its unhandled input and its outbox.
    stream: MessageStream,
    /// Whether a TLS handshake with the client has succeeded.
    uses_tls: bool,
    /// Decides which part of the cache, if any, may serve the client.
    identity: Identity,
    /// The partition of the account as which the listener's anonymous clients read, if it has one.
    anonymous_as: Option<Partition>,
    /// Scratch space for a search's cache key, so that a hit allocates nothing.
    key_buffer: KeyBuffer,
    /// The requests that are being answered through the pool.
    pooled_ops: Option<Box<PooledOps>>,
    /// The connection to the directory that serves this client alone.
    own_connection: Option<Box<OwnConnection>>,
    /// Whether an earlier one was lost between two pages of a search.
    has_lost_paged_search: bool,
    /// What the client's earlier binds mean for its next.
    binds: BindState,
    /// The paged searches that are between two pages. The one that has waited longest is first.
    paged_searches: Vec<PagedSearch>,
    /// The responses to one request that did not fit in the outbox. Until they are all queued, no
    /// request starts but an Abandon or a Cancel.
    backlog: Option<Backlog>,
    /// The next request, if it has been read but must wait for earlier ones or for the outbox.
    deferred_request: Option<Frame>,
    /// When the next request stops waiting for earlier ones, if that wait has a limit.
    deferred_until: Option<Time>,
    /// Whether every whole request in the input has started, and more responses can be queued.
    wants_input: bool,
    /// Whether the proxy is shutting down. Nothing more is read from the client then.
    is_draining: bool,
    /// Since when the proxy has been waiting for the client, for the timeouts.
    wait_times: WaitTimes,
    /// What the client counts towards `limits.max_request_memory`, if anything.
    request_memory: Option<RequestMemoryGuard>,
    /// Wakes the task for the earliest of its deadlines.
    timer: DeadlineTimer,
    /// Identifies the connection in the logs.
    info: ConnectionInfo,
    /// Follows requests for the access log. It is made for the first request that finds the log on.
    access_log: Option<Box<AccessLogTracker>>,
    /// The number of hits in this turn of the event loop, which measures one duration for them all.
    hits_this_turn: u64,
    /// The number of searches that have started in this turn, which are counted together.
    searches_this_turn: u64,
}

impl Client {
    /// Makes the state of a connection that `listen` has just accepted. The client is anonymous,
    /// and `stream` has had no TLS handshake yet.
    pub fn new(
        proxy: Arc<Proxy>,
        generation: Arc<Generation>,
        listen: Arc<Listen>,
        stream: Stream,
        info: ConnectionInfo,
    ) -> Self {
        Self {
            stream: MessageStream::new(stream, generation.config.limits.max_request_size.0),
            anonymous_as: listen.anonymous_as.as_deref().map(Partitions::of_configured_account),
            proxy,
            generation,
            listen,
            uses_tls: false,
            identity: Identity::ANONYMOUS,
            key_buffer: KeyBuffer::default(),
            pooled_ops: None,
            own_connection: None,
            has_lost_paged_search: false,
            binds: BindState::default(),
            paged_searches: Vec::new(),
            backlog: None,
            deferred_request: None,
            deferred_until: None,
            wants_input: true,
            is_draining: false,
            wait_times: WaitTimes::new(Time::now()),
            request_memory: None,
            timer: DeadlineTimer::default(),
            info,
            access_log: None,
            hits_this_turn: 0,
            searches_this_turn: 0,
        }
    }

    /// Serves the client until its connection ends. Once `shutdown` has begun, the client gets the
    /// answers to the requests that have been read, and is then disconnected.
    pub async fn serve(mut self, shutdown: &ShutdownSignal) {
        let mut shutdown_begun = pin!(shutdown.wait());

        // An `ldaps://` connection starts with the same handshake that follows a StartTLS.
        let mut result = if self.listen.url.is_tls() { Err(StopReason::StartTls) } else { Ok(()) };

        // The futures of the rare steps are boxed, so that they do not enlarge every client's task.
        loop {
            if matches!(result, Err(StopReason::StartTls)) {
                let has_succeeded = Box::pin(self.tls_handshake()).await;
                if has_succeeded {
                    result = Ok(());
                }
            }
            if let Err(reason) = result {
                return Box::pin(self.close(reason, shutdown)).await;
            }

            result = poll_fn(|cx| self.poll_turns(shutdown_begun.as_mut(), cx)).await;
            if result.is_ok() {
                // The client may have more work ready, but other tasks get to run first.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Turns away a client that is over a connection limit, with a Notice of Disconnection whose
    /// message is `cause`. An `ldaps://` client can read that only after a handshake.
    pub async fn refuse(mut self, cause: &str, shutdown: &ShutdownSignal) {
        if self.listen.url.is_tls() {
            let has_succeeded = self.tls_handshake().await;
            if !has_succeeded {
                return;
            }
        }

        self.close(StopReason::disconnect(ResultCode::Busy, cause), shutdown).await;
    }

    /// Returns the client's pooled requests, and makes an empty set of them on first use.
    fn ensure_pooled_ops(&mut self) -> &mut PooledOps {
        self.pooled_ops
            .get_or_insert_with(|| Box::new(PooledOps::new(Arc::clone(&self.generation))))
    }

    /// Returns the client's own connection to the directory. If there is none, it makes one with
    /// the client's identity, which queues requests until the event loop has connected it.
    fn ensure_own_connection(&mut self) -> &mut OwnConnection {
        let lent_account = self.lent_account();
        self.own_connection.get_or_insert_with(|| {
            let as_account =
                |pool| Opening::Account { pool: Arc::clone(pool), then_anonymous: false };
            let lent_pool =
                lent_account.and_then(|it| self.generation.upstreams.partitions.pool(it));

            let (generation, opening) = match (self.binds.current_account(), lent_pool) {
                (Some(account), _) => (&account.generation, as_account(&account.pool)),
                (None, Some(pool)) => (&self.generation, as_account(pool)),
                (None, None) => (&self.generation, self.binds.anonymous_opening()),
            };
            Box::new(OwnConnection::new(Arc::clone(generation), opening, false))
        })
    }

    /// Tells whether more responses may be queued: the outbox is not full, and no backlog waits.
    fn can_queue_responses(&self) -> bool {
        self.backlog.is_none() && !self.stream.outbox.is_full()
    }

    /// Returns the number of requests in flight, through the pool or on the own connection.
    fn in_flight_count(&self) -> usize {
        let pooled = self.pooled_ops.as_ref().map_or(0, |pooled_ops| pooled_ops.len());
        let own = self.own_connection.as_ref().map_or(0, |connection| connection.len());
        pooled + own
    }

    /// Tells whether the request with this ID is in flight, through the pool or on the own
    /// connection.
    fn is_in_flight(&self, id: MessageId) -> bool {
        self.is_pooled(id)
            || self.own_connection.as_ref().is_some_and(|connection| connection.contains(id))
    }

    /// Tells whether the request with this ID is being answered through the pool.
    fn is_pooled(&self, id: MessageId) -> bool {
        self.pooled_ops.as_ref().is_some_and(|pooled_ops| pooled_ops.contains(id))
    }

    /// Tells whether no request is deferred or in flight, and every response has been written.
    fn is_idle(&self) -> bool {
        self.in_flight_count() == 0
            && self.deferred_request.is_none()
            && self.backlog.is_none()
            && self.stream.is_flushed()
    }
}
