//! The task that keeps one index loaded and up to date.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::load::{discard, load};
use super::obstacle::LoadError;
use super::sampling::Sampler;
use super::state::Index;
use super::update::{Round, clear_up_doubts, find_repaired_rows};
use crate::clock::Time;
use crate::ldap;
use crate::ldap::ber::Reader;

/// How often the task looks at the clock while nothing changes.
const TICK: Duration = Duration::from_millis(100);

/// How long the first load waits for a watch to start, since the table is loaded again when it
/// does.
const WAIT_FOR_FEED: Duration = Duration::from_secs(5);

/// A load is followed by a pause of this many times its duration, to bound the directory's work.
const PAUSE_FACTOR: u32 = 4;

/// The shortest pause between two loads, and the pause after a first failure.
const MIN_PAUSE: Duration = Duration::from_millis(250);
/// The longest pause after a failure in an outage. It doubles up to this.
const MAX_PAUSE_IN_OUTAGE: Duration = Duration::from_secs(10);
/// The longest pause after any other failure.
const MAX_PAUSE: Duration = Duration::from_secs(300);

/// The pause after a table has not fitted, since each attempt evicts most of the cache.
const PAUSE_IF_TOO_LARGE: Duration = Duration::from_secs(3600);

/// The state of the task.
struct Upkeep {
    index: Arc<Index>,
    loads: Schedule,
    updates: Schedule,
    samples: Schedule,
    /// How long the last load took that succeeded. It is absent before the first.
    load_duration: Option<Duration>,
}

/// When one kind of work may be tried next.
#[derive(Default)]
struct Schedule {
    not_before: Time,
    /// The pause after the last attempt, if that has failed.
    retry_delay: Duration,
}

/// Keeps the table of `index` until that is retired, and then frees it, since clients may hold on
/// to the index for long.
pub async fn keep_up(index: Arc<Index>) {
    index.retirement.run_until_cancelled(load_and_update(Arc::clone(&index))).await;
    discard(&index).await;
}

/// Loads the table whenever that is due, and updates it after each change. It never returns.
async fn load_and_update(index: Arc<Index>) {
    let give_up_at = Time::now() + WAIT_FOR_FEED;
    while index.watched_rule().is_some()
        && index.running_coverage().is_none()
        && Time::now() < give_up_at
    {
        sleep(TICK / 4).await;
    }

    let mut upkeep = Upkeep {
        index,
        loads: Schedule::default(),
        updates: Schedule::default(),
        samples: Schedule::default(),
        load_duration: None,
    };
    loop {
        let changes = Arc::clone(&upkeep.index.cache.invalidation_table);
        let seen = changes.change_count();
        upkeep.note_filter();
        upkeep.discard_if_outdated().await;

        find_repaired_rows(&upkeep.index).await;
        let has_updated = upkeep.update_if_due().await;
        upkeep.sample_if_due().await;
        upkeep.load_if_due().await;
        if !has_updated {
            let _ = timeout(TICK, changes.until_change_after(seen)).await;
        }
    }
}

impl Upkeep {
    /// Tells invalidation which attributes lookups test, so that changes are described in them.
    fn note_filter(&self) {
        let definition = &self.index.definition;
        if let Ok(filter) = Reader::new(&definition.tested).element() {
            let observations = &self.index.cache.invalidator.observations;
            observations.note_filter(definition.plan.partition, filter);
        }
    }

    async fn discard_if_outdated(&mut self) {
        let outdated = self.index.read().and_then(|contents| {
            let outdated = contents.change_state.outdated.as_ref()?;
            Some((outdated.note.text.clone(), outdated.settles_at))
        });
        let Some((cause, settles_at)) = outdated else { return };

        debug!(base = ?self.base(), cause, "an index is outdated");
        *self.index.last_failure.lock() = Some(format!("it was outdated by {cause}"));
        self.loads.not_before = self.loads.not_before.max(settles_at);
        discard(&self.index).await;
    }

    /// Reads entries that are in doubt. Tells whether that has cleared any up.
    async fn update_if_due(&mut self) -> bool {
        if Time::now() < self.updates.not_before {
            return false;
        }

        match clear_up_doubts(&self.index).await {
            Ok(Round::InVain) => self.updates.not_before = Time::now() + TICK,
            Ok(round) => {
                self.updates = Schedule::default();
                return matches!(round, Round::Cleared);
            }
            Err(error) => {
                debug!(base = ?self.base(), cause = %error, "an index could not read an entry");
                self.updates.back_off(MAX_PAUSE_IN_OUTAGE);
            }
        }
        false
    }

    /// Tries real lookups, if the table has none to go by.
    async fn sample_if_due(&mut self) {
        let index = &self.index;
        if Time::now() < self.samples.not_before {
            return;
        }
        let Some(sampler) = index.read().and_then(|it| Sampler::if_needed(&index.definition, &it))
        else {
            self.samples = Schedule::default();
            return;
        };

        let sample = async {
            let request = sampler.first_request();
            let (mut lease, _) = index.definition.plan.pool.read_and_keep(&request, |_| {}).await?;
            sampler.sample(&mut lease).await
        };
        if let Ok(samples) = sample.await
            && let Some(mut contents) = index.write()
        {
            contents.samples = samples;
        }
        // The next call ends the pause if nothing more is needed.
        self.samples.back_off(MAX_PAUSE);
    }

    async fn load_if_due(&mut self) {
        let began = Time::now();
        if began < self.loads.not_before || !self.is_load_due(began) {
            return;
        }

        let has_earlier_table = self.index.read().is_some();
        let mut result = load(&self.index).await;
        // The new rows may fit alone, if not beside the old.
        if has_earlier_table && matches!(result, Err(LoadError::TooLarge)) {
            discard(&self.index).await;
            result = load(&self.index).await;
        }

        let duration = Time::now().since(began);
        match result {
            Ok(_) => self.note_load(duration),
            Err(error) => self.note_failed_load(&error, duration),
        }
    }

    fn is_load_due(&self, now: Time) -> bool {
        let Some(contents) = self.index.read() else { return true };

        let lifetimes = &contents.lifetimes;
        let has_feed_started =
            lifetimes.running_coverage(now).is_none() && self.index.running_coverage().is_some();
        has_feed_started || lifetimes.is_load_due(self.load_duration.unwrap_or_default(), now)
    }

    /// Logs a load that has succeeded, if it is the first or follows a failure.
    fn note_load(&mut self, duration: Duration) {
        let sizes = self.index.read().map(|it| (it.table.len(), it.table.size()));
        let (entries, bytes) = sizes.unwrap_or_default();
        let (base, milliseconds) = (self.base(), duration.as_millis() as u64);
        if self.load_duration.is_none() || !self.loads.retry_delay.is_zero() {
            info!(?base, entries, bytes, milliseconds, "loaded an index");
        } else {
            debug!(?base, entries, bytes, milliseconds, "loaded an index again");
        }

        *self.index.last_failure.lock() = None;
        self.load_duration = Some(duration);
        let not_before = Time::now() + MIN_PAUSE.max(duration * PAUSE_FACTOR);
        self.loads = Schedule { not_before, retry_delay: Duration::ZERO };
    }

    /// Logs a load that has failed, unless the last one has failed in the same way.
    fn note_failed_load(&mut self, error: &LoadError, duration: Duration) {
        let cause = error.to_string();
        if self.index.last_failure.lock().replace(cause.clone()).as_ref() != Some(&cause) {
            let base = self.base();
            warn!(?base, cause, "an index could not be loaded, and will be tried again");
        }

        if matches!(error, LoadError::Directory(_) | LoadError::NoSchema) {
            return self.loads.back_off(MAX_PAUSE_IN_OUTAGE);
        }
        self.loads.back_off(MAX_PAUSE);
        let is_too_large = matches!(error, LoadError::TooLarge);
        let pause = if is_too_large { PAUSE_IF_TOO_LARGE } else { duration * PAUSE_FACTOR };
        self.loads.not_before = self.loads.not_before.max(Time::now() + pause);
    }

    fn base(&self) -> String {
        ldap::excerpt(self.index.definition.preload.search().base).to_string()
    }
}

impl Schedule {
    /// Puts off the next attempt by twice the last pause, up to `max_pause`.
    fn back_off(&mut self, max_pause: Duration) {
        self.retry_delay = (self.retry_delay * 2).clamp(MIN_PAUSE, max_pause);
        self.not_before = Time::now() + self.retry_delay;
    }
}
