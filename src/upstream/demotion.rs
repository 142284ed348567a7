//! When a server that passes its health checks is passed over all the same.
//!
//! A health check binds anonymously and reads the root DSE. A server can pass that and still fail
//! every login, as when what checks its passwords is down. Such a server is *demoted*: for a while,
//! it comes after all the others that are up. Nothing here has a socket or reads a clock.

use std::collections::VecDeque;
use std::time::Duration;

use crate::clock::Time;

/// How long a server is demoted after it has failed a request that cannot be repeated. Only another
/// such request can show that it works again, and that one fails if it does not, so this is long.
pub const AFTER_LOST_REQUEST: Duration = Duration::from_secs(600);

/// How long a server is demoted after it has declined a search that another has answered.
pub const AFTER_REPEATED_SEARCH: Duration = Duration::from_secs(10);

/// The bounds on the pause before a demotion is renewed again. It doubles each time, so that a
/// request that every server fails cannot keep the order changing.
const MIN_RENEWAL_PAUSE: Duration = Duration::from_secs(1);
const MAX_RENEWAL_PAUSE: Duration = Duration::from_secs(10);

/// How many binds must time out to demote a server. One may be a person who ignored a second
/// factor.
const MAX_SILENT_BINDS: u32 = 2;

/// How many of the names whose binds were last answered are remembered.
const MAX_NAMES: usize = 16;

/// One server's demotion, if it has one.
#[derive(Default)]
pub struct Demotion {
    /// When it ends.
    end: Time,
    /// When it was last begun or renewed.
    renewed_at: Time,
    /// How long after that it may be renewed.
    pause: Duration,
}

impl Demotion {
    /// Returns its end, unless that has come by `now`.
    pub fn end_after(&self, now: Time) -> Option<Time> {
        (now < self.end).then_some(self.end)
    }

    /// Makes it last for `period` from `now`, unless it is too early to renew it. Returns whether
    /// that has changed anything.
    pub fn extend(&mut self, period: Duration, now: Time) -> bool {
        let is_running = now < self.end;
        if now + period <= self.end || (is_running && now < self.renewed_at + self.pause) {
            return false;
        }

        let longer_pause = (self.pause * 2).clamp(MIN_RENEWAL_PAUSE, MAX_RENEWAL_PAUSE);
        let pause = if is_running { longer_pause } else { Duration::ZERO };
        *self = Self { end: now + period, renewed_at: now, pause };
        true
    }
}

/// Counts the binds that a server has left unanswered.
///
/// Most logins start with a service account's bind, which may need no second factor. So only an
/// answer for a name that has not had one lately shows that the server works.
#[derive(Default)]
pub struct SilentBinds {
    count: u32,
    /// The hashes of the names whose last bind was answered, oldest first.
    answered_names: VecDeque<u64>,
}

impl SilentBinds {
    /// Notes that a bind with the hash `name` has been answered, even if with a refusal.
    pub fn note_answer(&mut self, name: u64) {
        if self.answered_names.contains(&name) {
            return;
        }

        self.count = 0;
        if self.answered_names.len() == MAX_NAMES {
            self.answered_names.pop_front();
        }
        self.answered_names.push_back(name);
    }

    /// Notes that a bind with the hash `name` has timed out. Returns whether too many have.
    pub fn note_silence(&mut self, name: u64) -> bool {
        self.answered_names.retain(|&answered| answered != name);
        self.count = self.count.saturating_add(1);
        self.count >= MAX_SILENT_BINDS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_renewal_is_at_once_and_later_ones_grow_rare() {
        let mut demotion = Demotion::default();
        let seconds = (1..=50).filter(|&at| demotion.extend(AFTER_LOST_REQUEST, Time::at(at)));
        assert_eq!(seconds.collect::<Vec<_>>(), [1, 2, 3, 5, 9, 17, 27, 37, 47]);

        assert!(!demotion.extend(AFTER_REPEATED_SEARCH, Time::at(400)));
        assert_eq!([646, 647].map(|at| demotion.end_after(Time::at(at)).is_some()), [true, false]);
    }

    #[test]
    fn a_service_accounts_binds_do_not_hide_that_users_get_no_answer() {
        let (service, ann, bob) = (1, 2, 3);
        let mut binds = SilentBinds::default();
        binds.note_answer(service);

        assert!(!binds.note_silence(ann));
        binds.note_answer(ann);
        assert!(!binds.note_silence(ann));
        binds.note_answer(service);
        assert!(binds.note_silence(bob));
    }
}
