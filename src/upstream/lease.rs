//! A connection that is borrowed from a pool, and the permit that it counts against.
//!
//! So that slow clients cannot use up the permits, a lease can *leave the pool*, which frees its
//! permit and keeps its connection. Between two pages of a paged search it can also be *parked*,
//! which lets any request that finds the pool full take it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::parking::Parked;
use super::{Connection, Pool};
use crate::clock::Time;

/// How long a server gets to stop an abandoned request before its connection is closed instead.
pub(super) const ABANDON_TIMEOUT: Duration = Duration::from_secs(1);

/// The right to use one of the pool's connections. Dropping it frees both permits that it holds.
pub struct PoolPermit {
    /// One of the pool's own permits.
    pub(super) pool_permit: OwnedSemaphorePermit,
    /// One permit of the client's quota, which limits how much of the pool a single client can
    /// take. It is `None` if the connection counts against no client.
    pub(super) quota_permit: Option<OwnedSemaphorePermit>,
}

/// A connection that is borrowed from the pool. It dereferences to the [`Connection`].
///
/// Dropping the lease abandons its unfinished request, and returns the connection to the pool if it
/// can be reused.
pub struct Lease {
    pub(super) pool: Arc<Pool>,
    /// The connection. It is `None` only once the lease is being closed, evicted or dropped.
    pub(super) connection: Option<Connection>,
    /// The lease's permit, or `None` if the lease is outside the pool.
    pub(super) permit: Option<PoolPermit>,
    /// The time just before the lease's first request was sent to the directory.
    pub requested_at: Time,
    /// The time of the oldest change that the server may not have had then, if requests have just
    /// moved from one server to another.
    pub may_lack_changes_since: Option<Time>,
}

impl Lease {
    /// Returns the time before which every change shows in what the server sends.
    pub fn current_as_of(&self) -> Time {
        self.may_lack_changes_since.map_or(self.requested_at, |it| it.min(self.requested_at))
    }

    /// Returns whether the lease holds one of the pool's permits.
    pub fn is_in_pool(&self) -> bool {
        self.permit.is_some()
    }

    /// Parks the lease, so that any request that finds the pool full may take it. While it is
    /// parked, it counts against no client's quota.
    ///
    /// A lease outside the pool needs a permit again for this. If none is free, the lease is
    /// dropped and the result is `None`.
    pub fn park(mut self) -> Option<Parked> {
        let pool_permit = match self.permit.take() {
            Some(permit) => permit.pool_permit,
            None => Arc::clone(&self.pool.permits).try_acquire_owned().ok()?,
        };
        self.permit = Some(PoolPermit { pool_permit, quota_permit: None });

        let parking = Arc::clone(&self.pool.parking);
        Some(parking.park(self))
    }

    /// Counts a lease that was parked against its client's quota again. A lease outside the pool
    /// drops `quota_permit` instead.
    pub fn set_quota_permit(&mut self, quota_permit: Option<OwnedSemaphorePermit>) {
        if let Some(permit) = &mut self.permit {
            permit.quota_permit = quota_permit;
        }
    }

    /// Closes the connection, and returns the lease's permit if it has one.
    pub fn close(mut self) -> Option<PoolPermit> {
        let connection = self.connection.take()?;
        connection.close();
        self.permit.take()
    }

    /// Frees the lease's permit and keeps its connection. This is for a search that goes at the
    /// pace of one slow client, and must not hold up the others.
    pub fn leave_pool(&mut self) {
        self.permit = None;
    }
}

impl Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection.as_ref().expect("present until dropped")
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut Connection {
        self.connection.as_mut().expect("present until dropped")
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else { return };
        let permit = self.permit.take();

        if permit.is_some()
            && connection.is_worth_abandoning()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // Abandoning has to wait for the server, so it needs a task. The task keeps the permit,
            // so the connection counts against the pool and the client's quota until it is free.
            let pool = Arc::clone(&self.pool);
            runtime.spawn(async move {
                connection.abandon(ABANDON_TIMEOUT).await;
                pool.keep_or_close(connection, permit.as_ref());
            });
        } else {
            self.pool.keep_or_close(connection, permit.as_ref());
        }
    }
}
