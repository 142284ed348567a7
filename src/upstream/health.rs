//! Whether a server is up, and when to check it again if it is not.
//!
//! [`Health`] is a small state machine that has no sockets and is handed the time. Each `Server`
//! has one. `Servers` runs the health checks, and sets it back to `Up` when one passes. A server
//! that is not up is checked on two schedules: in the background, with exponential backoff, and
//! more often on behalf of requests that find no other server.

use std::time::Duration;

use crate::clock::Time;
use crate::ldap::{NO_ATTRIBUTES, build};

/// The first backoff. It is also the least time between two health checks of a server that is
/// down, however many clients ask.
const MIN_BACKOFF: Duration = Duration::from_millis(100);

/// The limit up to which the backoff doubles.
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// The state of one server. New requests go only to a server that is `Up`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Health {
    /// The server is in use. Every server starts in this state.
    #[default]
    Up,
    /// The server failed a request, which may have been the request's fault. It is out of use until
    /// it passes a health check, which is due at once.
    Suspect,
    /// The server failed a health check, or an attempt to connect and bind.
    Down {
        /// The time of the latest failure.
        failed_at: Time,
        /// How long after `failed_at` the next background check is due.
        backoff: Duration,
    },
}

impl Health {
    /// Returns the state after a failure at `now`. That is always `Down`, with a longer backoff if
    /// the server was down already.
    pub fn after_failure(self, now: Time) -> Self {
        let backoff = match self {
            // Failures that come together, as when a pool loses every connection, count once.
            Self::Down { failed_at, backoff } if now < failed_at + MIN_BACKOFF => backoff,
            Self::Down { backoff, .. } => (backoff * 2).min(MAX_BACKOFF),
            Self::Up | Self::Suspect => MIN_BACKOFF,
        };
        Self::Down { failed_at: now, backoff }
    }

    /// Returns whether a request that has found no server up may check this one.
    ///
    /// Such a request ignores the backoff. But it makes no check if the server has failed since it
    /// began to wait, or within [`MIN_BACKOFF`] before that.
    pub fn allows_check(self, waiting_since: Time) -> bool {
        match self {
            Self::Up | Self::Suspect => true,
            Self::Down { failed_at, .. } => waiting_since >= failed_at + MIN_BACKOFF,
        }
    }

    /// Returns whether the background check is due.
    pub fn is_check_due(self, now: Time) -> bool {
        match self {
            Self::Up => false,
            Self::Suspect => true,
            Self::Down { failed_at, backoff } => now >= failed_at + backoff,
        }
    }
}

/// Builds the search that a health check sends. It reads the root DSE (the empty DN), and asks for
/// no attributes (`1.1`).
pub fn health_check_request() -> Vec<u8> {
    build::read_entry(b"", &[NO_ATTRIBUTES])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checks_back_off_but_a_waiting_client_need_not() {
        let mut health = Health::Up;
        for second in (10..=200).step_by(10) {
            health = health.after_failure(Time::at(second));
        }

        assert!(!health.is_check_due(Time::at(204)) && health.is_check_due(Time::at(205)));
        assert!(!health.allows_check(Time::at(200)) && health.allows_check(Time::at(201)));
    }

    #[test]
    fn failures_at_one_moment_count_once() {
        let mut health = Health::Up;
        for _ in 0..50 {
            health = health.after_failure(Time::at(1));
        }

        assert!(health.is_check_due(Time::at(1) + MIN_BACKOFF));
    }
}
