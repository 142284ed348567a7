//! Tells whether another proxy (a *replica*) of the fleet is following a change feed.
//!
//! A replica whose feed has just started cannot know what has changed before. But if another has
//! been following the same feed, those changes are in the fleet's log, and the shared answers can
//! be kept.

use std::time::Duration;

use tokio::time::sleep;

use super::Fleet;
use crate::clock::Time;

/// How often a replica announces that it follows a feed.
pub const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(250);

/// How long an announcement stays in Redis, and so the longest wait for the next one.
const ANNOUNCEMENT_LIFETIME: Duration = Duration::from_millis(1500);

/// How often Redis is asked for the next announcement.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// The most bytes of an announcement that are read.
const MAX_ANNOUNCEMENT_LEN: usize = 32;

impl Fleet {
    /// Announces that this replica follows the feed with this ID, and passes its changes on. A
    /// failure only makes another replica invalidate more.
    pub async fn announce_follower(&self, feed: u64) {
        let Some(mut session) = self.usable_session() else { return };

        // Each announcement differs from the one before.
        let value = format!("{}{:016x}", self.replica_name, fastrand::u64(..));
        let mut set = redis::cmd("SET");
        set.arg((self.feed_key(feed), value, "PX", ANNOUNCEMENT_LIFETIME.as_millis() as u64));
        let _ = set.exec_async(&mut session.connection).await;
    }

    /// Tells whether another replica follows the feed with this ID. This replica must not be
    /// announcing it.
    ///
    /// Only an announcement that is made after this call counts, since the replica that made an
    /// earlier one may have stopped.
    pub async fn has_other_follower(&self, feed: u64) -> bool {
        self.wait_for_first_attempt().await;
        let Some(first) = self.last_announcement(feed).await else { return false };

        // If this replica was the last to announce it, there is most likely no other.
        let is_own = first.starts_with(self.replica_name.as_bytes());
        let deadline =
            Time::now() + if is_own { ANNOUNCE_INTERVAL * 2 } else { ANNOUNCEMENT_LIFETIME };
        while Time::now() < deadline {
            sleep(POLL_INTERVAL).await;
            match self.last_announcement(feed).await {
                Some(latest) if latest == first => {}
                latest => return latest.is_some(),
            }
        }
        false
    }

    /// Returns the last announcement of the feed with this ID, unless there is none or Redis fails.
    async fn last_announcement(&self, feed: u64) -> Option<Vec<u8>> {
        let mut session = self.usable_session()?;
        let mut get = redis::cmd("GETRANGE");
        get.arg((self.feed_key(feed), 0, MAX_ANNOUNCEMENT_LEN));

        let value: Vec<u8> = get.query_async(&mut session.connection).await.ok()?;
        (!value.is_empty()).then_some(value)
    }

    fn feed_key(&self, feed: u64) -> String {
        self.key(&format!("feed-{feed:016x}"))
    }
}
