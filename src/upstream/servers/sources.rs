//! Takes note of the servers from which writes, answers and reports of changes come, and chooses
//! the one for the pools. `replication.rs` has the rules.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Servers;
use crate::clock::Time;
use crate::upstream::server::{NO_SERVER, Server};
use crate::upstream::{Connection, ServerId};

impl Servers {
    /// Returns the server that searches through the pools go to, if any is up. That is the
    /// preferred one, unless another has just taken a write and is not known to fail searches.
    pub fn server_for_reads(&self) -> Option<ServerId> {
        self.find_server_for_reads().map(|server| server.id)
    }

    /// Does the same as [`Self::server_for_reads`], and returns the server itself.
    pub(in crate::upstream) fn find_server_for_reads(&self) -> Option<Arc<Server>> {
        let now = Time::now();
        let written = self.replication.lock().server_with_last_write(now).cloned();
        let written = written.and_then(|endpoint| self.find_endpoint(&endpoint));

        let answers =
            |server: &Arc<Server>| !server.is_down() && now >= server.fails_reads_until.get();
        written.filter(answers).or_else(|| self.preferred_server())
    }

    /// Notes that a write on `connection` has taken effect, so that later searches see it.
    /// `opened_by` has made the connection, and may be what these servers have replaced.
    ///
    /// Returns the ID that its server has here, or else one that no server has.
    pub fn note_write(&self, connection: &Connection, opened_by: &Self) -> ServerId {
        self.note_source(connection.address);
        let Some(written) = opened_by.find(connection.server) else { return NO_SERVER };
        self.replication.lock().note_write(written.endpoint.clone(), Time::now());
        let Some(server) = self.find_endpoint(&written.endpoint) else { return NO_SERVER };

        // A demoted server's order of addresses keeps logins from the one that fails them.
        if let Some(address) = connection.address
            && !server.is_demoted()
        {
            server.addresses.prefer(address);
        }
        server.id
    }

    /// Notes that the machine at `address` has shown a change.
    pub fn note_source(&self, address: Option<SocketAddr>) {
        if let Some(address) = address {
            self.replication.lock().note_source(address, Time::now());
        }
    }

    /// Notes that `connection` answers a request that was sent at `requested_at`. Returns the time
    /// of the oldest change that the answer may lack, if it may lack any earlier one.
    pub(in crate::upstream) fn note_answer(
        &self,
        connection: &Connection,
        requested_at: Time,
    ) -> Option<Time> {
        let mut replication = self.replication.lock();
        replication.note_source(connection.address?, Time::now());
        replication.may_lack_changes_since(requested_at)
    }
}
