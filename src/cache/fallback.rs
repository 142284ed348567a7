//! Shortens an answer's lifetime while the change feed that has granted it is not running.
//!
//! A `[[watch]]` may give answers longer lifetimes than the *ordinary* ones of `[cache]`, because
//! its feed reports every change. Such an answer keeps a handle on that feed. So the loss of a feed
//! needs no pass over the cache, and its answers are good again once it has caught up.

use std::sync::Arc;

use crate::clock::{AtomicTime, Time};

/// The ordinary lifetime of an answer that has a watch's.
#[derive(Debug)]
pub struct Fallback {
    pub feed: Arc<FeedLiveness>,
    /// When the answer would have expired without the watch.
    pub deadline: Time,
}

/// How recently a feed was known to be running and caught up.
#[derive(Debug, Default)]
pub struct FeedLiveness {
    /// The last time at which that was so.
    alive_at: AtomicTime,
    /// The time until which the feed counts as running, unless it is confirmed again.
    running_until: AtomicTime,
}

impl Fallback {
    /// Returns until when the answer may be served, if the watch's lifetime lasts that long. Its
    /// ordinary lifetime has begun at `start`.
    ///
    /// That lifetime counts from the fetch or from when the feed was last alive, whichever is
    /// later.
    #[inline]
    pub fn latest_deadline(&self, start: Time) -> Time {
        self.feed.latest_deadline(start, self.deadline)
    }
}

impl FeedLiveness {
    /// Notes that the feed was alive `at` this time, and counts as running `until` that one.
    pub fn confirm(&self, at: Time, until: Time) {
        self.alive_at.advance(at);
        self.running_until.advance(until);
    }

    /// Does what [`Fallback::latest_deadline`] does, for an ordinary lifetime up to `deadline`.
    #[inline]
    pub fn latest_deadline(&self, start: Time, deadline: Time) -> Time {
        let after_feed = self.alive_at.get() + deadline.since(start);
        deadline.max(after_feed).max(self.running_until.get())
    }

    /// Notes that the feed has stopped running.
    pub fn stop(&self) {
        self.running_until.reset();
    }

    /// Returns the last time at which the feed was known to be alive.
    pub fn alive_at(&self) -> Time {
        self.alive_at.get()
    }

    /// Tells whether the feed counts as running at `now`.
    pub fn is_running(&self, now: Time) -> bool {
        now < self.running_until.get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ordinary_lifetime_counts_from_the_fetch_or_from_the_last_sign_of_life() {
        let fallback = Fallback { feed: Arc::default(), deadline: Time::at(110) };
        let deadline = || fallback.latest_deadline(Time::at(100));
        assert_eq!(deadline(), Time::at(110));

        fallback.feed.confirm(Time::at(500), Time::at(530));
        assert_eq!(deadline(), Time::at(530));
        fallback.feed.stop();
        assert_eq!(deadline(), Time::at(510));
    }
}
