//! Applies some effects of a change again later, because the server goes on working after its
//! result.
//!
//! OpenLDAP's `refint` repairs links to a deleted or renamed entry then, and 389 DS takes up a
//! class of service. Nothing reports when that is done.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use super::table::{Effect, InvalidationTable, Note};
use crate::clock::Time;

/// The times after a change at which its effects are repeated. The server is usually done within
/// milliseconds.
const DELAYS: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];
/// The further times for work that the server queues, which a burst of deletes can put far behind.
const DELAYS_IF_QUEUED: [Duration; 3] =
    [Duration::from_secs(5), Duration::from_secs(20), Duration::from_secs(60)];

/// The effects of one change that are to be repeated.
pub struct Repeats {
    pub table: Arc<InvalidationTable>,
    pub effects: Vec<Effect>,
    /// Says what they are, for `ttldap explain`.
    pub text: String,
    /// When the change has happened.
    pub at: Time,
}

impl Repeats {
    /// Starts to repeat the effects, for longer if the server's work `may_be_queued`. The first
    /// repeats are among `tasks`, so that a shutdown can wait for them.
    pub fn start(self, may_be_queued: bool, tasks: &TaskTracker) {
        if self.effects.is_empty() {
            return;
        }
        let later_delays: &[Duration] = if may_be_queued { &DELAYS_IF_QUEUED } else { &[] };

        // A change from the fleet's history may be long past.
        let end = self.at + DELAYS.iter().chain(later_delays).copied().max().unwrap_or_default();
        if end < Time::now() {
            return self.apply(end);
        }

        let token = tasks.token();
        tokio::spawn(async move {
            self.apply_after(&DELAYS).await;
            drop(token);
            self.apply_after(later_delays).await;
        });
    }

    async fn apply_after(&self, delays: &[Duration]) {
        for &delay in delays {
            sleep((self.at + delay).since(Time::now())).await;
            self.apply(Time::now());
        }
    }

    fn apply(&self, at: Time) {
        self.table.apply(
            self.effects.clone(),
            Note { text: self.text.clone(), at },
            Duration::ZERO,
        );
    }
}
