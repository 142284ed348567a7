//! Keeps the lag of replication between the directory's servers out of the answers.
//!
//! A change that one server has confirmed or reported reaches the others later. So for a while
//! after a write, the pools ask the server that took it. And for a while after the proxy has heard
//! from another server than before, an answer may lack recent changes. Nothing here has a socket or
//! reads a clock.

use std::net::SocketAddr;
use std::time::Duration;

use crate::clock::Time;
use crate::config::Endpoint;

/// Where the proxy has lately learnt of the directory's state. It outlives reloads, as clients'
/// own connections do.
pub(super) struct Replication {
    /// The longest that a change is taken to need, which is `upstream.timeout`.
    pub max_lag: Duration,
    /// The address of the last write, answer or report of a feed. It tells apart the machines
    /// behind one name too.
    source: Option<SocketAddr>,
    /// Until when the source may lack what an earlier one had.
    lags_until: Time,
    /// The server that took the last write, and until when the others may lack that.
    written: Option<(Endpoint, Time)>,
}

impl Replication {
    pub fn new(max_lag: Duration) -> Self {
        Self { max_lag, source: None, lags_until: Time::ZERO, written: None }
    }

    /// Notes that the machine at `address` has shown the directory's state at `now`.
    pub fn note_source(&mut self, address: SocketAddr, now: Time) {
        if self.source.replace(address).is_some_and(|earlier| earlier != address) {
            self.lags_until = now + self.max_lag;
        }
    }

    /// Returns the time of the oldest change that an answer may lack, if it was requested at
    /// `requested_at` from the last source. Returns `None` if it has every earlier change.
    pub fn may_lack_changes_since(&self, requested_at: Time) -> Option<Time> {
        (requested_at < self.lags_until).then(|| requested_at - self.max_lag)
    }

    /// Notes that `server` has confirmed a write at `now`.
    pub fn note_write(&mut self, server: Endpoint, now: Time) {
        self.written = Some((server, now + self.max_lag));
    }

    /// Returns the only server that is sure to have the last write at `now`, unless all are.
    pub fn server_with_last_write(&self, now: Time) -> Option<&Endpoint> {
        let (server, until) = self.written.as_ref()?;
        (now < *until).then_some(server)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_of_source_casts_doubt_and_only_for_a_while() {
        let mut replication = Replication::new(Duration::from_secs(10));
        let [first, second] = [1, 2].map(|last| SocketAddr::from(([192, 0, 2, last], 389)));
        let mut answer_from = |address, second| {
            replication.note_source(address, Time::at(second));
            replication.may_lack_changes_since(Time::at(second))
        };

        assert_eq!([answer_from(first, 20), answer_from(first, 21)], [None; 2]);
        assert_eq!(answer_from(second, 22), Some(Time::at(12)));
        assert_eq!([answer_from(second, 31), answer_from(second, 32)], [Some(Time::at(21)), None]);
    }

    #[test]
    fn reads_follow_a_write_until_it_has_replicated() {
        let mut replication = Replication::new(Duration::from_secs(10));
        let server = Endpoint::Unix("ldapi".into());
        replication.note_write(server.clone(), Time::at(1));
        let servers = [10, 11].map(|it| replication.server_with_last_write(Time::at(it)));
        assert_eq!(servers, [Some(&server), None]);
    }
}
