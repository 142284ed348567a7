//! Tells the other proxies of a fleet, which share this one's Redis, that its feed is running.
//!
//! One whose own feed has just started asks for proof. That is given only after a health check that
//! was sent since, so a feed that has gone silent vouches for nothing.

use std::convert::Infallible;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::context::Watch;
use crate::clock::{AtomicTime, Time};
use crate::fleet::ANNOUNCE_INTERVAL;

/// What the loop that reads a feed and its announcer tell each other.
#[derive(Default)]
pub struct Announcer {
    /// The time up to which all reports have been dealt with.
    alive_at: AtomicTime,
    has_advanced: Notify,
    is_check_wanted: Notify,
}

impl Announcer {
    /// Notes that all reports up to the time `at` have been dealt with.
    pub fn note_alive(&self, at: Time) {
        self.alive_at.advance(at);
        self.has_advanced.notify_one();
    }

    /// Returns the latest time that was given to [`Self::note_alive`].
    pub fn alive_at(&self) -> Time {
        self.alive_at.get()
    }

    /// Completes when a health check should be sent at once.
    pub async fn until_check_is_wanted(&self) {
        self.is_check_wanted.notified().await;
    }

    /// Keeps announcing the feed of `watch`, whenever there is a fleet.
    pub async fn run(&self, watch: &Watch) -> Infallible {
        let mut answered = Vec::new();
        loop {
            let question = match watch.invalidator.fleet() {
                Some(fleet) => fleet.announce_follower(watch.memory.id, &answered).await,
                None => None,
            };

            match question.filter(|question| *question != answered) {
                Some(question) if timeout(ANNOUNCE_INTERVAL, self.confirm()).await.is_ok() => {
                    answered = question;
                }
                Some(_) => {}
                None => sleep(ANNOUNCE_INTERVAL).await,
            }
        }
    }

    /// Completes when a health check that was sent after this call has been answered.
    async fn confirm(&self) {
        let asked_at = Time::now();
        self.is_check_wanted.notify_one();
        while self.alive_at() < asked_at {
            self.has_advanced.notified().await;
        }
    }
}
