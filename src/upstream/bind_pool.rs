//! Keeps the connections that clients have finished with, for other clients' binds. That is the
//! setting `upstream.reuse_for_binds`.
//!
//! Such a connection is still bound as its last client. So its next request must be a bind with a
//! password, and it must carry nothing else until the directory has accepted one.

use std::sync::Arc;

use super::idle::IdleConnections;
use super::{Connection, Servers};
use crate::clock::Time;

/// The connections that wait for a bind. Each has carried one before.
pub struct BindPool {
    servers: Arc<Servers>,
    /// The most connections that are kept.
    size: usize,
    idle: IdleConnections,
}

impl BindPool {
    /// Makes an empty pool that keeps at most `size` connections.
    pub fn new(servers: Arc<Servers>, size: usize) -> Self {
        Self { servers, size, idle: IdleConnections::default() }
    }

    /// Keeps `connection` if there is room, and closes it otherwise. It must have carried a bind,
    /// and hold no state but its identity.
    pub fn keep(&self, connection: Connection) {
        self.idle.keep_or_close(connection, self.size);
    }

    /// Takes a connection for a bind. With `needs_login`, it is one on which the directory has
    /// accepted a bind that was not anonymous.
    pub fn take(&self, needs_login: bool) -> Option<Connection> {
        let server = self.servers.preferred_server();
        self.idle.take(server.as_deref(), |connection| connection.has_login || !needs_login)
    }

    /// Closes the connections that have been idle for too long at `now`.
    pub fn trim(&self, now: Time) {
        self.idle.trim(now);
    }

    /// Closes all connections and stops keeping any, because a reload has replaced the pool.
    pub fn retire(&self) {
        self.idle.retire();
    }

    /// Returns how many connections wait for a bind.
    pub fn idle_count(&self) -> usize {
        self.idle.len()
    }
}
