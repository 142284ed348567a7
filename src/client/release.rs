//! Takes a public client's own connection away once the client does not need it, so that one that
//! only reads holds none.
//!
//! The client keeps its identity, and gets another connection when it needs one. So a connection is
//! released only if the proxy can make that other one the same: see `session_state` for what may be
//! on it, and `binds` for the order of binds.

use std::sync::Arc;
use std::time::Duration;

use super::Client;
use super::own_connection::OwnConnection;
use crate::clock::Time;

/// How long a connection that is of no use to other clients waits for its own, before it is closed.
const LINGER: Duration = Duration::from_secs(5);

/// What is to become of an idle connection.
enum Release {
    /// The pool of the client's account adopts it.
    ToAccountPool,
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
            self.release(connection, release);
        }

        if let Some(release) = self.release_of_reserved()
            && release.is_due(now)
            && let Some(connection) = self.binds.reserved_connection.take()
        {
            self.release(connection, release);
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

        match self.binds.current_account() {
            // An account that a reload has removed has no pool that would keep the connection.
            Some(account) if !Arc::ptr_eq(&account.generation, &self.generation) => None,
            Some(account) => account.is_repeatable.then_some(Release::ToAccountPool),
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
        if connection.has_login() && !self.binds.can_restore_login() {
            return None;
        }
        if connection.suits_bind_pool() {
            return Some(Release::ToBindPool);
        }
        Some(Release::CloseAt(connection.idle_since() + LINGER))
    }

    #[cold]
    fn release(&self, connection: Box<OwnConnection>, release: Release) {
        match (release, self.binds.current_account()) {
            (Release::ToAccountPool, Some(account)) => {
                connection.give_to_account_pool(account.partition);
            }
            (Release::ToBindPool, _) => connection.give_to_bind_pool(),
            _ => connection.close(),
        }
    }
}

impl Release {
    fn is_due(&self, now: Time) -> bool {
        match self {
            Self::ToAccountPool | Self::ToBindPool => true,
            Self::CloseAt(time) => now >= *time,
        }
    }
}
