//! The directory's servers in order of preference, and failover between them.
//!
//! Every connection to the directory is opened here, both for the pools and as a client's *own
//! connection*, which serves that client alone. It goes to the first server in `upstream.urls` that
//! is up. A server that fails is *out of use* until it passes a health check. A request that finds
//! no working server makes such checks. They also run in the background, if there are several
//! servers or the admin side shows their health. [`Health`] holds one server's state and says when
//! it may be checked, and the [`Dialer`] opens the sockets.
//!
//! The proxy answers anonymous binds itself, so this file also remembers how the directory last
//! responded to one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::dialer::Dialer;
use super::health::{Health, health_check_request};
use super::{Connection, Failure};
use crate::clock::Time;
use crate::config::{Config, Endpoint};
use crate::ldap::{self, Frame, ResultCode, build, op};
use crate::metrics::UpstreamTraffic;
use crate::tls::TlsError;

/// How often a refusal of anonymous binds is confirmed while clients keep meeting it.
const REFUSAL_RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// How often [`Servers::check_periodically`] checks a server that is up.
const HEALTH_CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// How often [`Servers::retry_while_down`] looks whether a health check is due.
const RETRY_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How long a request that has a stale answer at hand waits for servers that are known to be down.
const WAIT_BEFORE_STALE: Duration = Duration::from_millis(500);

/// Identifies a server by its position in `upstream.urls`.
pub type ServerId = usize;

/// All servers of the directory, with their health.
pub struct Servers {
    /// The servers in order of preference, indexed by [`ServerId`].
    list: Vec<Server>,
    /// The value of `upstream.timeout`, which bounds each wait for a server.
    pub timeout: Duration,
    dialer: Dialer,
    /// The lock that the task started by [`Self::are_all_down`] holds while it checks the
    /// servers. Callers wait for the lock to learn that the task has ended.
    recovery_lock: Arc<tokio::sync::Mutex<()>>,
    anonymous_bind: Mutex<AnonymousBind>,
}

/// One server of the directory.
struct Server {
    endpoint: Endpoint,
    health: Mutex<Health>,
    /// The failure that last took the server out of use or kept it so, as text.
    last_failure: Mutex<String>,
    /// The lock that is held during a health check, so that concurrent requests wait for one check
    /// and do not make many.
    check_lock: tokio::sync::Mutex<()>,
}

/// What the proxy knows of how the directory treats anonymous binds.
struct AnonymousBind {
    /// The body (operation and controls) of the directory's latest response to one. Success is
    /// assumed until the first.
    response: Bytes,
    /// The time at which that response came, or at which a recheck was last started.
    checked_at: Time,
}

impl Servers {
    /// Creates the list with every server taken to be up, and connects to none of them. Its
    /// connections count in `traffic`. Fails if the TLS settings are unusable.
    pub fn new(config: &Config, traffic: Arc<UpstreamTraffic>) -> Result<Self, TlsError> {
        let success = build::response(op::BIND, ResultCode::Success, "");
        Ok(Self {
            list: config.upstream.urls.iter().map(Server::new).collect(),
            timeout: config.upstream.timeout,
            dialer: Dialer::new(config, traffic)?,
            recovery_lock: Arc::default(),
            anonymous_bind: Mutex::new(AnonymousBind { response: success, checked_at: Time::ZERO }),
        })
    }

    /// Connects to the first server that works, for use as a client's own connection.
    pub async fn connect(&self) -> Result<Connection, Failure> {
        self.try_in_order(&[], |id| self.open(id)).await
    }

    /// Connects to the first server that works, and sends an anonymous bind. The connection is
    /// returned even if the server refuses the bind.
    pub async fn connect_anonymously(&self) -> Result<Connection, Failure> {
        let (connection, _bind_response) =
            self.connect_and_bind(build::ANONYMOUS_BIND, &[]).await?;
        Ok(connection)
    }

    /// Connects to the first server that works and is not in `avoid`, and sends `bind_request`.
    /// Returns the connection and the bind's response, which may be a refusal.
    pub(super) async fn connect_and_bind(
        &self,
        bind_request: &[u8],
        avoid: &[ServerId],
    ) -> Result<(Connection, Frame), Failure> {
        self.try_in_order(avoid, |id| self.open_and_bind(id, bind_request)).await
    }

    /// Returns the server that new requests go to, which is the first that is up, if any is.
    pub fn preferred(&self) -> Option<ServerId> {
        (0..self.list.len()).find(|&id| self.is_up(id))
    }

    /// Returns each server's URL, with `None` if the server is up and otherwise the reason why it
    /// is out of use.
    pub fn states(&self) -> impl Iterator<Item = (&Endpoint, Option<String>)> {
        self.list.iter().map(|server| (&server.endpoint, server.why_out_of_use()))
    }

    /// Returns the number of servers, whether they are up or not.
    pub(super) fn len(&self) -> usize {
        self.list.len()
    }

    /// Returns whether this server can tell who the proxy is without a bind, from a client
    /// certificate or a Unix socket. A SASL EXTERNAL bind would then succeed as the proxy.
    pub fn identifies_proxy(&self, id: ServerId) -> bool {
        self.dialer.identifies_proxy(&self.list[id].endpoint)
    }

    /// Takes a server that has failed a request out of use, until it passes a health check. Does
    /// nothing if the server is out of use already.
    pub fn mark_suspect(&self, id: ServerId, failure: &Failure) {
        let server = &self.list[id];
        let mut health = server.health.lock();
        if *health == Health::Up {
            warn!(url = %server.endpoint, cause = %failure, "upstream failed a request");
            *health = Health::Suspect;
            *server.last_failure.lock() = failure.to_string();
        }
    }

    /// Returns the body of the response to give to a client's anonymous bind, which is the one that
    /// the directory last gave. This never waits for the directory.
    ///
    /// If that response is a refusal, the directory is asked again in the background from time to
    /// time. Refused clients send no searches, so nothing else would notice a change.
    pub fn anonymous_bind(self: &Arc<Self>, now: Time) -> Bytes {
        let mut latest = self.anonymous_bind.lock();

        let is_recheck_due = now >= latest.checked_at + REFUSAL_RECHECK_INTERVAL;
        if is_recheck_due && !ldap::has_code(&latest.response, ResultCode::Success) {
            latest.checked_at = now;
            let servers = Arc::clone(self);
            tokio::spawn(async move {
                // Binding is enough, because `open_and_bind` stores the response.
                if let Ok(connection) = servers.connect_anonymously().await {
                    connection.close();
                }
            });
        }

        latest.response.clone()
    }

    /// Returns whether every server is out of use, and none passes a health check within
    /// [`WAIT_BEFORE_STALE`]. Returns false at once if a server is up.
    pub async fn are_all_down(self: &Arc<Self>) -> bool {
        if self.preferred().is_some() {
            return false;
        }

        // Start the checks, unless they are running. They have a task of their own, so that they go
        // on when a caller stops waiting.
        if let Ok(recovery_guard) = Arc::clone(&self.recovery_lock).try_lock_owned() {
            let servers = Arc::clone(self);
            tokio::spawn(async move {
                // With an attempt that does nothing, this checks the servers until one is up.
                let _ = servers.try_in_order(&[], |_| async { Ok(()) }).await;
                drop(recovery_guard);
            });
        }

        let _ = timeout(WAIT_BEFORE_STALE, self.recovery_lock.lock()).await;
        self.preferred().is_none()
    }

    /// Checks a server, with backoff, whenever it is out of use, so that requests return to it once
    /// it works again. The future never completes.
    pub async fn retry_while_down(&self, id: ServerId) {
        loop {
            sleep(RETRY_POLL_INTERVAL).await;
            let now = Time::now();
            let is_due = self.list[id].health.lock().is_check_due(now);
            if is_due {
                self.try_to_restore(id, now).await;
            }
        }
    }

    /// Connects and binds to a server at intervals while it is up, and marks it down if that fails.
    /// This keeps the reported health true when there is no traffic. The future never completes.
    pub async fn check_periodically(&self, id: ServerId) {
        loop {
            if self.is_up(id) {
                match self.open_and_bind(id, build::ANONYMOUS_BIND).await {
                    Ok((connection, _bind_response)) => connection.close(),
                    Err(failure) => self.mark_down(id, &failure),
                }
            }
            sleep(HEALTH_CHECK_INTERVAL).await;
        }
    }

    /// Runs `attempt` on one server after another, except those in `avoid`, and returns the first
    /// success or else the last failure.
    ///
    /// The servers that are up come first, in order of preference. Each of the others must pass a
    /// health check before it is tried. A server on which `attempt` fails is marked down.
    async fn try_in_order<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        avoid: &[ServerId],
        attempt: impl Fn(ServerId) -> F,
    ) -> Result<T, Failure> {
        let waiting_since = Time::now();
        let mut order: Vec<_> = (0..self.list.len()).filter(|id| !avoid.contains(id)).collect();
        // The sort is stable, and reads each server's health once, since that may change meanwhile.
        order.sort_by_cached_key(|&id| !self.is_up(id));

        let mut last_failure = Failure::lost("no upstream is up");
        for id in order {
            if self.is_up(id) || self.try_to_restore(id, waiting_since).await {
                match attempt(id).await {
                    Ok(value) => return Ok(value),
                    Err(failure) => {
                        self.mark_down(id, &failure);
                        last_failure = failure;
                    }
                }
            }
        }
        Err(last_failure)
    }

    /// Checks a server that is out of use, and puts it back in use if it passes. Returns whether
    /// the server is up afterwards.
    ///
    /// The check is skipped if another caller has restored the server, or if the server has failed
    /// after `waiting_since` or just before.
    async fn try_to_restore(&self, id: ServerId, waiting_since: Time) -> bool {
        let server = &self.list[id];
        let _check_guard = server.check_lock.lock().await;

        let health = *server.health.lock();
        if health != Health::Up && health.allows_check(waiting_since) {
            match self.check_health(id).await {
                Ok(()) => {
                    info!(url = %server.endpoint, "upstream is up");
                    *server.health.lock() = Health::Up;
                }
                Err(failure) => self.mark_down(id, &failure),
            }
        }

        self.is_up(id)
    }

    /// Connects to a server, binds anonymously and reads the root DSE.
    ///
    /// Any result but `busy` or `unavailable` passes, even a refusal, so the check needs no rights.
    async fn check_health(&self, id: ServerId) -> Result<(), Failure> {
        let (mut connection, _) = self.open_and_bind(id, build::ANONYMOUS_BIND).await?;

        let response = connection.ask(&health_check_request()).await?;
        Failure::reject_if_declined(response)?;

        connection.close();
        Ok(())
    }

    /// Opens a connection to one server, whatever its health.
    async fn open(&self, id: ServerId) -> Result<Connection, Failure> {
        self.dialer.open(id, &self.list[id].endpoint).await
    }

    /// Opens a connection to one server and sends `bind_request`. Returns the connection and the
    /// bind's response, which may be any refusal but `busy` or `unavailable`.
    ///
    /// The response to an anonymous bind is also stored, for [`Self::anonymous_bind`].
    async fn open_and_bind(
        &self,
        id: ServerId,
        bind_request: &[u8],
    ) -> Result<(Connection, Frame), Failure> {
        let mut connection = self.open(id).await?;
        let response = Failure::reject_if_declined(connection.ask(bind_request).await?)?;
        if response.op() != op::BIND_RESPONSE {
            return Err(ldap::Malformed.into());
        }

        if bind_request == build::ANONYMOUS_BIND {
            *self.anonymous_bind.lock() = AnonymousBind {
                response: Bytes::copy_from_slice(response.body()),
                checked_at: Time::now(),
            };
        }
        Ok((connection, response))
    }

    fn is_up(&self, id: ServerId) -> bool {
        self.list[id].is_up()
    }

    /// Takes a server out of use, or extends its backoff if it is down already. Only the change to
    /// `Down` is logged.
    fn mark_down(&self, id: ServerId, failure: &Failure) {
        let server = &self.list[id];
        let mut health = server.health.lock();
        if !matches!(*health, Health::Down { .. }) {
            warn!(url = %server.endpoint, cause = %failure, "upstream is down");
        }

        *health = health.after_failure(Time::now());
        *server.last_failure.lock() = failure.to_string();
    }
}

impl Server {
    fn new(endpoint: &Endpoint) -> Self {
        Self {
            endpoint: endpoint.clone(),
            health: Mutex::default(),
            last_failure: Mutex::default(),
            check_lock: tokio::sync::Mutex::default(),
        }
    }

    fn is_up(&self) -> bool {
        *self.health.lock() == Health::Up
    }

    /// Returns the reason why the server is out of use, or `None` if it is up.
    fn why_out_of_use(&self) -> Option<String> {
        if self.is_up() {
            return None;
        }
        Some(self.last_failure.lock().clone())
    }
}
