//! Takes note of requests that were slow or have failed, and judges their servers by that.
//!
//! Silence has three causes: the request is slow, the network has dropped its connection, or the
//! server hangs. So the server of a slow request gets a health check on a new connection while the
//! request goes on, and counts as down only if it has not passed by the time that the request fails.

use std::sync::Arc;

use super::Servers;
use crate::clock::Time;
use crate::upstream::{Connection, Failure, ServerId};

impl Servers {
    /// Starts a health check of a server, unless one is running or it has passed one after `since`.
    /// If it fails, requests move to another server, provided that one is up.
    pub fn check_in_background(self: &Arc<Self>, id: ServerId, since: Time) {
        let Some(server) = self.find(id).filter(|it| it.passed_at.get() <= since) else { return };

        let servers = Arc::clone(self);
        tokio::spawn(async move {
            let Ok(_check_guard) = server.check_lock.try_lock() else { return };
            if let Err(failure) = servers.check_health(&server).await
                && servers.list().iter().any(|other| other.id != id && other.is_up())
            {
                server.mark_down(&failure);
            }
        });
    }

    /// Notes that a request that was sent at `sent_at` has timed out. Returns whether its server
    /// has passed a health check meanwhile. If not, that is taken out of use.
    pub fn note_silence(&self, connection: &Connection, sent_at: Time, failure: &Failure) -> bool {
        let Some(server) = self.find(connection.server) else { return false };

        // A firewall that has dropped this connection has dropped the idle ones too.
        if !connection.has_answered_ping() {
            server.idle_distrusted_at.advance(Time::now());
        }

        let has_passed = server.passed_at.get() > sent_at;
        if !has_passed {
            server.mark_suspect(failure);
        }
        has_passed
    }

    /// Notes that a client's bind was answered, even if with a refusal.
    pub fn note_answered_bind(&self, connection: &Connection) {
        if let Some(server) = self.find(connection.server) {
            server.note_answered_bind();
        }
    }

    /// Notes that a client's bind has failed, through no fault that the request shows.
    pub fn note_failed_bind(&self, connection: &Connection, failure: &Failure) {
        let Some(server) = self.find(connection.server) else { return };

        if !matches!(failure, Failure::Tls(_)) {
            server.note_failed_bind(failure);
        }
        if server.is_demoted() {
            self.leave_address(connection);
        }
        // A timeout has had its health check already.
        if !matches!(failure, Failure::Silent(_)) {
            server.mark_suspect(failure);
        }
    }

    /// Returns whether a client's next bind had better not use `connection`, because its server or
    /// its address has failed binds, and new connections go elsewhere.
    pub fn has_better_for_binds(&self, connection: &Connection) -> bool {
        let Some(server) = self.find(connection.server) else { return false };
        let has_failed = server.is_demoted() || !server.is_up();
        let is_elsewhere = self.preferred().is_some_and(|preferred| preferred != server.id)
            || server.first_address() != connection.address;
        has_failed && is_elsewhere
    }

    /// Notes that a server has declined a search that another has then answered.
    pub(in crate::upstream) fn note_declined_search(
        self: &Arc<Self>,
        id: ServerId,
        failure: &Failure,
    ) {
        if let Some(server) = self.find(id) {
            server.note_declined_search(failure);
            self.check_in_background(id, Time::now());
        }
    }

    /// Has new requests prefer another address of the server than that of `connection`. Returns
    /// whether it has one.
    pub(in crate::upstream) fn leave_address(&self, connection: &Connection) -> bool {
        let Some(server) = self.find(connection.server) else { return false };

        let has_other = server.avoid_address(connection.address);
        if has_other {
            server.idle_distrusted_at.advance(Time::now());
        }
        has_other
    }
}
