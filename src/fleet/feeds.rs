//! Tells whether another proxy (a *replica*) of the fleet is following a change feed.
//!
//! A replica whose feed has just started cannot know what has changed before. But if another has
//! been following the same feed, those changes are in the fleet's log, and the shared answers can
//! be kept. It asks by leaving a random *question* in Redis, which a follower repeats in its
//! *announcement* once it has checked its own feed.

use std::time::Duration;

use tokio::time::sleep;

use super::Fleet;
use crate::clock::Time;

/// How often a replica announces that it follows a feed.
pub const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(250);

/// For how many milliseconds an announcement or a question stays in Redis. That is also the longest
/// wait for an answer.
const LIFETIME_MILLIS: u64 = 1500;

/// How often Redis is asked for the next announcement.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// The length of a question, and the most bytes of an announcement that are read.
const QUESTION_LEN: usize = 16;
const MAX_ANNOUNCEMENT_LEN: usize = 64;

impl Fleet {
    /// Announces that this replica follows the feed with this ID, and that the feed was alive after
    /// the question `answered` was asked. Returns the latest question, if there is one. A failure
    /// only makes another replica invalidate more.
    pub async fn announce_follower(&self, feed: u64, answered: &[u8]) -> Option<Vec<u8>> {
        let mut session = self.usable_session()?;
        let announcement = [self.replica_name.as_bytes(), answered].concat();

        let mut commands = redis::pipe();
        commands
            .cmd("SET")
            .arg((self.feed_key(feed), announcement, "PX", LIFETIME_MILLIS))
            .ignore();
        commands.cmd("GETRANGE").arg((self.question_key(feed), 0, QUESTION_LEN - 1));
        let (question,): (Vec<u8>,) = commands.query_async(&mut session.connection).await.ok()?;
        (!question.is_empty()).then_some(question)
    }

    /// Tells whether another replica follows the feed with this ID, and has dealt with all its
    /// reports up to this call. This replica must not be announcing it.
    pub async fn has_other_follower(&self, feed: u64) -> bool {
        self.wait_for_first_attempt().await;
        self.ask_followers(feed).await.unwrap_or(false)
    }

    /// Does the work of [`Self::has_other_follower`]. Returns `None` if Redis fails.
    async fn ask_followers(&self, feed: u64) -> Option<bool> {
        let mut connection = self.usable_session()?.connection;
        let began = Time::now();

        let question = format!("{:016x}", fastrand::u64(..));
        let mut ask = redis::cmd("SET");
        ask.arg((self.question_key(feed), question, "PX", LIFETIME_MILLIS));
        ask.exec_async(&mut connection).await.ok()?;

        let mut read = redis::pipe();
        read.cmd("GETRANGE").arg((self.feed_key(feed), 0, MAX_ANNOUNCEMENT_LEN));
        // Another replica may ask a later question, whose answer does as well.
        read.cmd("GETRANGE").arg((self.question_key(feed), 0, QUESTION_LEN - 1));
        loop {
            let (announcement, question): (Vec<u8>, Vec<u8>) =
                read.query_async(&mut connection).await.ok()?;
            if announcement.is_empty() || question.is_empty() {
                return Some(false);
            }
            if announcement.ends_with(&question) {
                return Some(true);
            }

            // If this replica is still the last to have announced it, there is no other.
            let is_own = announcement.starts_with(self.replica_name.as_bytes());
            if is_own && Time::now() > began + ANNOUNCE_INTERVAL * 2 {
                return Some(false);
            }
            if Time::now() > began + Duration::from_millis(LIFETIME_MILLIS) {
                return Some(false);
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    fn question_key(&self, feed: u64) -> String {
        self.key(&format!("question-{feed:016x}"))
    }

    fn feed_key(&self, feed: u64) -> String {
        self.key(&format!("feed-{feed:016x}"))
    }
}
