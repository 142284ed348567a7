//! Takes a public client's own connection away once the client does not need it, so that one that
//! only reads holds none.
//!
//! The client keeps its identity, and gets another connection when it needs one. So a connection is
//! released only if the proxy can make that other one the same: see `session_state` for what may be
//! on it, and `bind_position` for the order of binds.

use std::sync::Arc;
use std::time::Duration;

use super::Client;
use super::own_connection::OwnConnection;
use crate::cache::Partition;
use crate::clock::Time;

/// How long a connection that is of no use to other clients waits for its own, before it is closed.
const LINGER: Duration = Duration::from_secs(5);

/// What is to become of an idle connection.
enum Release {
    /// The pool of the client's account adopts it.
    ToAccountPool(Partition),
    /// It waits for any client's bind, because of `reuse_for_binds`.
    ToBindPool,
    /// It is closed at this time, unless the client uses it before.
    CloseAt(Time),
}

impl Client {
    /// Releases the own and the reserved connection, as far as that is due at `now`.
    #[inline]
    pub(super) fn release_idle_connections(&mut self, now: Time) {
        if let Some(release) = self.release_of_own()
            && release.is_due(now)
            && let Some(connection) = self.own_connection.take()
        {
            release.carry_out(*connection);
        }

        if let Some(release) = self.release_of_reserved()
            && release.is_due(now)
            && let Some(connection) = self.binds.reserved_connection.take()
        {
            release.carry_out(*connection);
        }
    }

    /// Returns when an idle connection is next to be closed, if one is.
    #[inline]
    pub(super) fn release_deadline(&self) -> Option<Time> {
        let deadline = |release| match release {
            Some(Release::CloseAt(time)) => Some(time),
            _ => None,
        };
        [self.release_of_own(), self.release_of_reserved()].into_iter().filter_map(deadline).min()
    }

    /// Decides what becomes of the own connection. Returns `None` if the client keeps it.
    #[inline]
    fn release_of_own(&self) -> Option<Release> {
        let connection = self.own_connection.as_ref()?;
        self.identity.partition()?;
        if !connection.is_idle() || connection.holds_state() {
            return None;
        }

        if let Some(partition) = self.lent_account() {
            return Some(Release::ToAccountPool(partition));
        }
        match self.binds.current_account() {
            // An account that a reload has removed has no pool that would keep the connection.
            Some(account) if !Arc::ptr_eq(&account.generation, &self.generation) => None,
            Some(account) if !account.is_repeatable => None,
            // Only `reuse_for_binds` lets one user's bind follow another client's on a connection.
            Some(_)
                if connection.binds().has_failed_or_private
                    && self.generation.upstreams.bind_pool.is_none() =>
            {
                self.release_for_other_use(connection)
            }
            Some(account) => Some(Release::ToAccountPool(account.partition)),
            None => self.release_for_other_use(connection),
        }
    }

    /// Decides the same for the connection that is reserved for the client's next bind.
    #[inline]
    fn release_of_reserved(&self) -> Option<Release> {
        let connection = self.binds.reserved_connection.as_ref()?;
        if !connection.is_idle() {
            return None;
        }
        self.release_for_other_use(connection)
    }

    /// Decides what becomes of an idle connection that no account's pool can use.
    fn release_for_other_use(&self, connection: &OwnConnection) -> Option<Release> {
        if connection.binds().has_login && !self.binds.can_restore_login() {
            return None;
        }
        if suits_bind_pool(connection) {
            return Some(Release::ToBindPool);
        }
        Some(Release::CloseAt(connection.idle_since() + LINGER))
    }
}

impl Release {
    /// Gives `connection` away or closes it. Its pools are those of its own generation, which keep
    /// nothing once a reload has replaced them.
    #[cold]
    fn carry_out(self, connection: OwnConnection) {
        if matches!(self, Self::CloseAt(_)) {
            count_if_reusable(&connection);
        }
        let upstreams = Arc::clone(&connection.generation().upstreams);
        let Some(connection) = connection.into_connection() else { return };

        match (self, &upstreams.bind_pool) {
            (Self::ToAccountPool(partition), _) => match upstreams.partitions.pool(partition) {
                Some(pool) => pool.adopt(connection),
                None => connection.close(),
            },
            (Self::ToBindPool, Some(pool)) => pool.keep(connection),
            _ => connection.close(),
        }
    }

    fn is_due(&self, now: Time) -> bool {
        match self {
            Self::ToAccountPool(_) | Self::ToBindPool => true,
            Self::CloseAt(time) => now >= *time,
        }
    }
}

/// Keeps the `connection` of a client that has left for another's bind, if `reuse_for_binds` allows
/// that. Otherwise it is given back, to be closed.
pub(super) fn keep_for_binds(connection: Box<OwnConnection>) -> Option<Box<OwnConnection>> {
    if !suits_bind_pool(&connection) {
        count_if_reusable(&connection);
        return Some(connection);
    }
    Release::ToBindPool.carry_out(*connection);
    None
}

fn suits_bind_pool(connection: &OwnConnection) -> bool {
    connection.generation().upstreams.bind_pool.is_some() && connection.could_carry_other_binds()
}

/// Counts a `connection` that is about to be closed, if `reuse_for_binds` would keep it.
fn count_if_reusable(connection: &OwnConnection) {
    if connection.could_carry_other_binds() {
        connection.generation().process.metrics.discarded_bind_connections.increment();
    }
}
