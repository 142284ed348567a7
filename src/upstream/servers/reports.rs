//! Takes note of requests that were slow or have failed, and judges their servers by that.
//!
//! Silence has three causes: the request is slow, the network has dropped its connection, or the
//! server hangs. So the server of a slow request gets a health check on a new connection while the
//! request goes on, and counts as down only if it has not passed by the time that the request
//! fails.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Servers;
use crate::clock::Time;
use crate::ldap::{self, ResultCode};
use crate::upstream::server::{NO_SERVER, Server};
use crate::upstream::{Connection, Failure, ServerId, demotion};

/// For how long a health check that has passed spares a server another, after a failure that
/// clients may be able to bring about at will.
const RECENT_CHECK: Duration = Duration::from_secs(1);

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

    /// Notes that a client's bind for the name with this hash was answered, even with a refusal.
    pub fn note_answered_bind(&self, connection: &Connection, name: u64) {
        if let Some(server) = self.find(connection.server) {
            server.note_answered_bind(name);
        }
    }

    /// Notes that such a bind has failed, through no fault that the request shows.
    pub fn note_failed_bind(&self, connection: &Connection, name: u64, failure: &Failure) {
        let Some(server) = self.find(connection.server) else { return };

        match failure {
            // A timeout has had its health check already.
            Failure::Silent(_) if server.note_silent_bind(name) => {
                self.demote(&server, connection, "bind", failure);
            }
            Failure::Silent(_) => {}
            Failure::Tls(_) => server.mark_suspect(failure),
            _ => {
                self.demote(&server, connection, "bind", failure);
                server.mark_suspect(failure);
            }
        }
    }

    /// Notes the final `response` to a request that cannot go to another server any more.
    pub fn note_result(self: &Arc<Self>, connection: &Connection, response: &[u8]) {
        if ldap::has_code(response, ResultCode::Unavailable)
            && let Some(failure) = Failure::if_declined(response)
        {
            self.note_failed_request(connection, &failure);
        } else if self.last_failed.load(Ordering::Relaxed) == connection.server {
            self.last_failed.store(NO_SERVER, Ordering::Relaxed);
        }
    }

    /// Notes that such a request has got `unavailable` or was cut off. After two in a row, later
    /// requests go to another server. One alone may be the request's fault, and a move exposes
    /// clients to the lag of replication.
    pub fn note_failed_request(self: &Arc<Self>, connection: &Connection, failure: &Failure) {
        if self.last_failed.swap(connection.server, Ordering::Relaxed) != connection.server {
            return;
        }

        self.last_failed.store(NO_SERVER, Ordering::Relaxed);
        let Some(server) = self.find(connection.server) else { return };
        server.fails_reads_until.advance(Time::now() + demotion::AFTER_LOST_REQUEST);
        if self.demote(&server, connection, "request", failure) {
            self.check_unless_recent(connection);
        }
    }

    /// Has the server of `connection` checked, after a failure that a client may have caused. That
    /// is of use only if requests could go to another server or address.
    pub fn check_unless_recent(self: &Arc<Self>, connection: &Connection) {
        let id = connection.server;
        let has_other_address = self.find(id).is_some_and(|it| it.addresses.known().len() > 1);
        if has_other_address || self.has_other_than(&[id]) {
            self.check_in_background(id, Time::now() - RECENT_CHECK);
        }
    }

    /// Returns whether the server of `connection` hangs, while another is up.
    pub fn has_given_up_on(&self, connection: &Connection) -> bool {
        self.find(connection.server).is_some_and(|it| it.is_hung()) && self.preferred().is_some()
    }

    /// Demotes the `server` of `connection`, on which a `request` of this kind has been lost.
    /// Returns false if requests have left it already.
    fn demote(
        &self,
        server: &Server,
        connection: &Connection,
        request: &str,
        failure: &Failure,
    ) -> bool {
        if server.is_demoted() && self.preferred() != Some(server.id) {
            return false;
        }
        server.demote(demotion::AFTER_LOST_REQUEST, request, failure);
        self.leave_address(connection);
        true
    }

    /// Returns whether a client had better leave `connection`, because its server or its address
    /// has failed requests or has left the SRV records, and new connections go elsewhere.
    pub fn has_better_than(&self, connection: &Connection) -> bool {
        let Some(server) = self.find(connection.server) else { return self.preferred().is_some() };
        let has_failed = server.is_demoted() || !server.is_up();
        let is_elsewhere = self.preferred().is_some_and(|preferred| preferred != server.id)
            || server.addresses.first() != connection.address;
        has_failed && is_elsewhere
    }

    /// Notes that a server has declined a search that another has then answered.
    pub(in crate::upstream) fn note_declined_search(
        self: &Arc<Self>,
        id: ServerId,
        failure: &Failure,
    ) {
        if let Some(server) = self.find(id) {
            server.fails_reads_until.advance(Time::now() + demotion::AFTER_REPEATED_SEARCH);
            server.demote(demotion::AFTER_REPEATED_SEARCH, "search", failure);
            self.check_in_background(id, Time::now());
        }
    }

    /// Has new requests prefer another address of the server than that of `connection`. Returns
    /// whether it has one.
    pub(in crate::upstream) fn leave_address(&self, connection: &Connection) -> bool {
        let Some(server) = self.find(connection.server) else { return false };

        connection.address.is_some_and(|it| server.addresses.avoid(it))
    }
}
