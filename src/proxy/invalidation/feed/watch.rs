//! Runs one `[[watch]]`: follows the directory's change feed, and invalidates for what it reports.
//!
//! The watch connects, tries the feed protocols that the directory offers, best first, and follows
//! one until the connection fails. Then it starts again after a pause, and catches up on what it
//! has missed. While no feed runs, answers are bounded only by their ordinary lifetimes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use tracing::{info, warn};

use super::context::Watch;
use super::memory::Progress;
use super::session::{INTERVALS_OF_TRUST, Session};
use crate::clock::Time;
use crate::ldap::feed::Protocol;
use crate::upstream::{Connection, Failure, FeedSupport};

/// The pause before the first new attempt. It doubles with each failure.
const MIN_RETRY_DELAY: Duration = Duration::from_millis(100);
/// The longest such pause. A feed that ran for longer than this starts again from the shortest.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
/// The pause if the directory offers no feed, which only its administrator can change.
const RETRY_DELAY_WITHOUT_FEED: Duration = Duration::from_secs(60);

/// The bounds on the time between two health checks of a watch that has lifetimes of its own.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(250);
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// The task of one `[[watch]]`.
pub struct Watcher {
    pub watch: Watch,
    /// Where the watch shows its state.
    pub states: Arc<WatchStates>,
    /// The watch's position in the configuration, and so in `states`.
    pub index: usize,
}

/// The state of each `[[watch]]`, for `stats` and the metrics.
pub struct WatchStates(Mutex<Vec<WatchState>>);

/// The protocol that a watch follows, or the reason why it follows none.
type WatchState = Result<Protocol, String>;

/// One try at following a feed, over all the protocols that the directory offers.
struct Attempt<'a> {
    watcher: &'a Watcher,
    progress: &'a mut Progress,
    /// Whether the directory has accepted a feed.
    is_accepted: bool,
    /// When a feed had caught up, if one has.
    running_since: Option<Time>,
}

impl Watcher {
    /// Returns how often a watch checks that its feed is alive, if its answers would otherwise live
    /// for `ordinary_lifetime`. A silent feed then stops vouching for them before that has passed.
    pub fn check_interval_for(ordinary_lifetime: Duration) -> Duration {
        (ordinary_lifetime / INTERVALS_OF_TRUST).clamp(MIN_CHECK_INTERVAL, MAX_CHECK_INTERVAL)
    }

    /// Follows the feed, and reconnects whenever it ends. It runs until it is cancelled.
    pub async fn run(self) {
        let mut progress = self.watch.memory.progress.lock().await;
        let mut retry_delay = MIN_RETRY_DELAY;
        let mut last_cause = String::new();
        loop {
            let mut attempt = Attempt {
                watcher: &self,
                progress: &mut progress,
                is_accepted: false,
                running_since: None,
            };
            let (cause, pause) = match attempt.follow_any_protocol().await {
                Some(failure) => (failure.to_string(), retry_delay),
                None => {
                    let cause = "the directory offers neither RFC 4533 (OpenLDAP's syncprov \
                                 overlay), persistent search nor change notification";
                    (cause.to_owned(), RETRY_DELAY_WITHOUT_FEED)
                }
            };

            // A failure that merely repeats is logged once.
            if attempt.running_since.is_some() || cause != last_cause {
                warn!(base = self.watch.base, cause, "no change feed, so only lifetimes apply");
            }
            self.set_state(Err(cause.clone()));
            last_cause = cause;

            let has_run_long = |since| Time::now() > since + MAX_RETRY_DELAY;
            if attempt.running_since.is_some_and(has_run_long) {
                retry_delay = MIN_RETRY_DELAY;
                sleep(MIN_RETRY_DELAY).await;
            } else {
                retry_delay = MAX_RETRY_DELAY.min(retry_delay * 2);
                sleep(pause).await;
            }
        }
    }

    fn set_state(&self, state: WatchState) {
        self.states.0.lock()[self.index] = state;
    }
}

impl Attempt<'_> {
    /// Tries each protocol that the directory offers, until one runs. Returns why that one ended,
    /// or why the last would not run. Returns `None` if the directory offers none.
    async fn follow_any_protocol(&mut self) -> Option<Failure> {
        let mut last_failure = None;
        for rank in 0.. {
            // A feed takes its connection with it when it ends, so each protocol gets a new one.
            let (connection, support) = match self.connect().await {
                Ok(connected) => connected,
                Err(failure) => return Some(failure),
            };
            let Some(&protocol) = support.protocols.get(rank) else { break };

            let Watch { base, memory, .. } = &self.watcher.watch;
            memory.note_naming_contexts(&support.naming_contexts, base.as_bytes());

            let base = support.base_for(protocol, base.as_bytes());
            last_failure = self.follow(connection, protocol, base).await.err();
            if self.is_accepted {
                break;
            }
        }
        last_failure
    }

    /// Opens a connection, and reads which feeds its server offers.
    async fn connect(&self) -> Result<(Connection, FeedSupport), Failure> {
        let Watch { partitions, partition, .. } = &self.watcher.watch;
        let pool = partitions.pool(*partition).ok_or(Failure::lost("its account is not public"))?;

        let mut connection = pool.connect().await?;
        let support = FeedSupport::read(&mut connection).await?;
        Ok((connection, support))
    }

    /// Follows one feed for as long as it lasts.
    async fn follow(
        &mut self,
        connection: Connection,
        protocol: Protocol,
        base: &[u8],
    ) -> Result<Infallible, Failure> {
        let watcher = self.watcher;
        let session = Session::start(&watcher.watch, connection, protocol, base).await?;
        self.is_accepted = true;

        let running_since = &mut self.running_since;
        let on_running = || {
            if running_since.is_none() {
                *running_since = Some(Time::now());
                watcher.set_state(Ok(protocol));
                let base = &watcher.watch.base;
                info!(base, protocol = protocol.name(), "following the change feed");
            }
        };
        session.follow(self.progress, on_running).await
    }
}

impl WatchStates {
    /// Makes the states of `count` watches that have yet to connect.
    pub fn new(count: usize) -> Self {
        Self(Mutex::new(vec![Err("connecting".to_owned()); count]))
    }

    /// Returns each watch's state, in the order of the configuration.
    pub fn all(&self) -> Vec<WatchState> {
        self.0.lock().clone()
    }
}
