//! A stack of open connections to the directory that wait for their next use.
//!
//! The most recently used connection is taken first, so those beyond the need grow old and are
//! closed.

use std::time::Duration;

use parking_lot::Mutex;

use super::Connection;
use super::server::Server;
use crate::clock::Time;

/// How many connections may stay idle for [`MAX_IDLE`]. The others are *surplus*.
pub(super) const USUAL_COUNT: usize = 8;

/// How long a connection may be idle. This is shorter than the idle limits of common firewalls,
/// which drop connections silently.
const MAX_IDLE: Duration = Duration::from_secs(60);

/// How long a surplus connection may be idle.
const MAX_SURPLUS_IDLE: Duration = Duration::from_secs(5);

/// The idle connections of one owner, which bounds their number.
#[derive(Default)]
pub(super) struct IdleConnections(Mutex<State>);

#[derive(Default)]
struct State {
    /// The connections, each with the time since which it is idle. The most recent is last.
    stack: Vec<(Connection, Time)>,
    is_retired: bool,
}

impl IdleConnections {
    /// Keeps `connection` if it can be reused and fewer than `max_count` are idle, and closes it
    /// otherwise.
    pub fn keep_or_close(&self, connection: Connection, max_count: usize) {
        let mut state = self.0.lock();
        if state.stack.len() < max_count && connection.is_reusable() && !state.is_retired {
            state.stack.push((connection, Time::now()));
        } else {
            drop(state);
            connection.close();
        }
    }

    /// Takes the most recently used connection that `will_do` and is still good: it leads to the
    /// first address of `server`, is not too old, and is not known or suspected to have ended.
    /// Those that are not good are closed on the way.
    pub fn take(
        &self,
        server: Option<&Server>,
        will_do: impl Fn(&Connection) -> bool,
    ) -> Option<Connection> {
        loop {
            let mut state = self.0.lock();
            let position = state.stack.iter().rposition(|(connection, _)| will_do(connection))?;
            let (mut connection, idle_since) = state.stack.remove(position);
            drop(state);

            let is_trusted = server.is_some_and(|server| {
                server.id == connection.server
                    && server.addresses.first() == connection.address
                    && idle_since > server.idle_distrusted_at.get()
            });
            if !is_trusted || Time::now() >= connection.expires_at {
                connection.close();
            } else if connection.is_quiet() {
                return Some(connection);
            }
        }
    }

    /// Closes the connections that have been idle for too long at `now`.
    pub fn trim(&self, now: Time) {
        let mut state = self.0.lock();
        let count_older_than =
            |limit| state.stack.partition_point(|&(_, idle_since)| now >= idle_since + limit);

        let surplus_count = state.stack.len().saturating_sub(USUAL_COUNT);
        let expired_surplus_count = count_older_than(MAX_SURPLUS_IDLE).min(surplus_count);
        let expired_count = count_older_than(MAX_IDLE).max(expired_surplus_count);
        for (connection, _) in state.stack.drain(..expired_count) {
            connection.close();
        }
    }

    /// Closes all connections, and keeps none from now on.
    pub fn retire(&self) {
        self.0.lock().is_retired = true;
        self.trim(Time::NEVER);
    }

    /// Returns the number of connections.
    pub fn len(&self) -> usize {
        self.0.lock().stack.len()
    }
}
