//! A pool of connections to the directory, all bound as one public identity.
//!
//! The [`PoolIdentity`] is anonymous or a `[[public]]` account, and all of its clients use the same
//! pool. A request first waits for a [`PoolPermit`], of which there are `upstream.pool_size`.
//! [`Pool::ask`] then sends it on an idle or a new connection, fails over between the directory's
//! [`Servers`], and returns the connection as a [`Lease`] from which to read the other responses.
//!
//! Each connection carries one request at a time. If it carried several, a client that stops
//! reading would hold up the answers behind its own.
//!
//! An account's pool also exchanges connections with that account's clients. It adopts the one on
//! which a client has bound, and hands one over when a client needs a connection to itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::idle::{self, IdleConnections};
use super::lease::ABANDON_TIMEOUT;
use super::parking::Parking;
use super::servers::Order;
use super::{Account, Connection, Failure, Lease, PoolIdentity, PoolPermit, ServerId, Servers};
use crate::clock::Time;
use crate::ldap::{self, Frame, ResultCode};

/// The connections of one public identity. They are opened on demand, and kept for reuse.
pub struct Pool {
    pub servers: Arc<Servers>,
    identity: PoolIdentity,
    /// The total number of permits.
    size: usize,
    /// The permits that are free. An idle connection holds none.
    pub(super) permits: Arc<Semaphore>,
    idle: IdleConnections,
    /// How often a client has lately found no idle connection to take over. The pool adopts that
    /// many more than usual, so that a burst of logins does not close and open connections.
    shortfall: AtomicUsize,
    pub(super) parking: Arc<Parking>,
}

impl Pool {
    /// Creates a pool with `size` permits and no connections yet.
    pub fn new(servers: Arc<Servers>, identity: PoolIdentity, size: usize) -> Arc<Self> {
        Arc::new(Self {
            servers,
            identity,
            size,
            permits: Arc::new(Semaphore::new(size)),
            idle: IdleConnections::default(),
            shortfall: AtomicUsize::new(0),
            parking: Arc::default(),
        })
    }

    /// Returns the account as which the connections are bound, or `None` if they are anonymous.
    pub fn account(&self) -> Option<&Account> {
        match &self.identity {
            PoolIdentity::Anonymous => None,
            PoolIdentity::Account(account) => Some(account),
        }
    }

    /// Waits for a permit that is free or that a parked lease holds. Returns [`Failure::PoolBusy`]
    /// if there is none within `upstream.timeout`.
    ///
    /// The permit keeps `quota_permit`, so the request counts against its client's quota until its
    /// connection is free again.
    pub async fn acquire_permit(
        &self,
        quota_permit: Option<OwnedSemaphorePermit>,
    ) -> Result<PoolPermit, Failure> {
        let pool_permit = match Arc::clone(&self.permits).try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => Box::pin(self.wait_for_permit()).await.ok_or(Failure::PoolBusy)?,
        };
        Ok(PoolPermit { pool_permit, quota_permit })
    }

    /// Waits until a permit is freed or a parked lease can be evicted, and prefers the former.
    /// Returns `None` after `upstream.timeout`.
    async fn wait_for_permit(&self) -> Option<OwnedSemaphorePermit> {
        let free_permit =
            timeout(self.servers.timeouts.timeout, Arc::clone(&self.permits).acquire_owned());
        let mut evicted = tokio::select! {
            biased;
            acquired = free_permit => match acquired {
                Ok(Ok(permit)) => return Some(permit),
                Ok(Err(_)) | Err(_) => return None,
            },
            evicted = self.parking.evict() => evicted,
        };

        // End the evicted search and make its connection idle. The caller will most likely get this
        // connection, which spares it a new one.
        evicted.abandon(ABANDON_TIMEOUT).await;
        let connection = evicted.connection.take()?;
        self.keep_or_close(connection, evicted.permit.as_ref());

        let permit = evicted.permit.take()?;
        Some(permit.pool_permit)
    }

    /// Sends a request and waits for its first response. The others are read from the lease.
    ///
    /// If a server fails before the first response, the request is sent to the next one, so it must
    /// be safe to repeat.
    ///
    /// A caller that already holds a permit must not wait for a second, since the holders of all
    /// the others may be doing the same. It passes `None`, and gets a lease outside the pool.
    pub async fn ask(
        self: &Arc<Self>,
        mut permit: Option<PoolPermit>,
        request: &[u8],
    ) -> Result<(Lease, Frame), Failure> {
        let mut failed_servers: Vec<ServerId> = Vec::new();
        // The failure of each of those.
        let mut failures: Vec<Failure> = Vec::new();
        let mut may_try_other_address = true;
        let server = self.servers.find_server_for_reads();
        let first = server.as_ref().map(|server| server.id);
        // Only the first attempt may use an idle connection.
        let mut idle_connection = self.idle.take(server.as_deref(), |_| true);

        loop {
            let was_idle = idle_connection.is_some();
            let order = Order { first, avoid: &failed_servers };
            let connection = match idle_connection.take() {
                Some(connection) => connection,
                None => {
                    match Box::pin(self.identity.connect_in_order(&self.servers, order)).await {
                        Ok(connection) => connection,
                        Err(failure) => return Err(failures.pop().unwrap_or(failure)),
                    }
                }
            };
            let mut lease = Lease {
                pool: Arc::clone(self),
                connection: Some(connection),
                permit: permit.take(),
                requested_at: Time::now(),
                may_lack_changes_since: None,
            };

            let failure = match self.first_response(&mut lease, request, &failed_servers).await {
                Ok(response) => {
                    for (&server, failure) in failed_servers.iter().zip(&failures) {
                        if matches!(failure, Failure::Declined(_)) {
                            self.servers.note_declined_search(server, failure);
                        }
                    }
                    lease.may_lack_changes_since =
                        self.servers.note_answer(&lease, lease.requested_at);
                    return Ok((lease, response));
                }
                Err(failure) => failure,
            };

            // The next attempt uses the same permit.
            permit = lease.permit.take();
            let mut try_other_address =
                || std::mem::take(&mut may_try_other_address) && self.servers.leave_address(&lease);
            let deserves_new_connection = match failure {
                Failure::TooLarge(_) => return Err(failure),
                Failure::Silent(_) => {
                    let is_up = self.servers.note_silence(&lease, lease.requested_at, &failure);
                    let is_slow = lease.has_answered_ping();
                    !is_slow && ((is_up && was_idle) || try_other_address())
                }
                Failure::Declined(_) => try_other_address(),
                // Servers drop idle connections, and that says nothing of their health.
                _ => was_idle,
            };
            if deserves_new_connection {
                continue;
            }

            failed_servers.push(lease.server);
            if !self.servers.has_other_than(&failed_servers) {
                return Err(failure);
            }
            failures.push(failure);
        }
    }

    /// Sends `request` on `lease`, and returns its first response unless that is a failure.
    async fn first_response(
        &self,
        lease: &mut Lease,
        request: &[u8],
        failed_servers: &[ServerId],
    ) -> Result<Frame, Failure> {
        let (server, sent_at) = (lease.server, lease.requested_at);
        let on_slow = || self.servers.check_in_background(server, sent_at);
        let response = lease.ask_and_ping_if_slow(request, on_slow).await?;

        // `busy` is no outage, so with no other server to try it is the best answer.
        if ldap::has_code(response.body(), ResultCode::Busy)
            && !self.servers.has_other_than(&[failed_servers, &[server]].concat())
        {
            return Ok(response);
        }
        Failure::reject_if_declined(response)
    }

    /// Waits for a permit, sends a request that is safe to repeat, and reads its whole answer over
    /// all pages. The request counts against no client's quota.
    ///
    /// Calls `visit` with the body of every response that is not final, and returns the final
    /// response of the last page.
    pub async fn read(
        self: &Arc<Self>,
        request: &[u8],
        visit: impl FnMut(&[u8]),
    ) -> Result<Frame, Failure> {
        let (_, done) = self.read_and_keep(request, visit).await?;
        Ok(done)
    }

    /// Does the same as [`Self::read`], and also returns the lease, so that further requests reach
    /// the same server.
    pub async fn read_and_keep(
        self: &Arc<Self>,
        request: &[u8],
        visit: impl FnMut(&[u8]),
    ) -> Result<(Lease, Frame), Failure> {
        let permit = self.acquire_permit(None).await?;
        let (mut lease, first) = self.ask(Some(permit), request).await?;
        let done = lease.read_rest(request, first, visit).await?;
        Ok((lease, done))
    }

    /// Opens a connection that is bound as the pool's identity, but is no part of the pool.
    pub async fn connect(&self) -> Result<Connection, Failure> {
        self.identity.connect(&self.servers).await
    }

    /// Takes over a client's `connection`, or closes it if enough are idle. It must be bound as the
    /// pool's identity, and hold no other state.
    pub fn adopt(&self, connection: Connection) {
        let wanted = idle::USUAL_COUNT + self.shortfall.load(Ordering::Relaxed);
        self.idle.keep_or_close(connection, wanted.min(self.permits.available_permits()));
    }

    /// Takes an idle connection out of the pool, to become a client's own.
    pub fn hand_over_idle(&self) -> Option<Connection> {
        let server = self.servers.preferred_server();
        self.idle.take(server.as_deref(), |connection| !connection.has_abandoned())
    }

    /// Does the same as [`Self::hand_over_idle`], and opens a connection if none is idle.
    pub async fn hand_over(&self) -> Result<Connection, Failure> {
        if let Some(connection) = self.hand_over_idle() {
            return Ok(connection);
        }

        self.shortfall.fetch_add(1, Ordering::Relaxed);
        match self.account() {
            Some(account) => account.connect_for_client(&self.servers).await,
            None => self.connect().await,
        }
    }

    /// Returns whether at least half of the permits are free, not counting those of parked leases.
    /// Background work starts only then, so that it takes nothing from clients.
    pub fn has_spare_permits(&self) -> bool {
        let free = self.permits.available_permits();
        let not_parked = self.size - self.parking.len();
        free * 2 >= not_parked
    }

    /// Closes the connections that have been idle for too long at `now`.
    pub fn trim(&self, now: Time) {
        self.shortfall.store(0, Ordering::Relaxed);
        self.idle.trim(now);
    }

    /// Closes all idle connections and stops keeping any, because a reload has replaced the pool.
    /// The pool still serves the requests that have already chosen it.
    pub fn retire(&self) {
        self.idle.retire();
    }

    /// Tells whether the directory has refused the latest bind with the account's password.
    pub fn is_refused(&self) -> bool {
        self.account().is_some_and(Account::is_refused)
    }

    /// Lets the next request try the account's password at once, even if it was just refused.
    pub fn forget_refusal(&self) {
        self.identity.forget_refusal();
    }

    /// Returns how many connections are in use. It counts the permits that are taken, so it
    /// includes parked leases, and leaves out those outside the pool.
    pub fn busy_count(&self) -> usize {
        self.size - self.permits.available_permits()
    }

    /// Returns how many connections are open and wait for a request.
    pub fn idle_count(&self) -> usize {
        self.idle.len()
    }

    /// Makes `connection` idle if it is reusable and the pool has room, and closes it otherwise.
    ///
    /// A connection that comes with a permit always has room. One from outside the pool has room
    /// only if there are more free permits than idle connections.
    pub(super) fn keep_or_close(&self, connection: Connection, permit: Option<&PoolPermit>) {
        let max_count = if permit.is_some() { self.size } else { self.permits.available_permits() };
        self.idle.keep_or_close(connection, max_count);
    }
}
