//! Lets concurrent misses for the same search share one fetch.
//!
//! The first miss becomes the leader and fetches. Later ones wait for its outcome. None may get an
//! answer that it could not have had from the cache, so a fetch that a write has overtaken is not
//! joined, and an answer that is not cacheable is not passed on.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::plan::Plan;
use crate::cache::{Answer, Key};
use crate::clock::Time;
use crate::proxy::invalidation::InvalidationTable;
use crate::upstream::Failure;

/// How many uncacheable searches can be remembered.
const UNCACHEABLE_SLOTS: usize = 8192;

/// The fetches of one generation (one configuration's running state) that can be joined.
pub struct SharedFetches {
    /// There is at most one for each search in progress, which bounds the map.
    open: Mutex<HashMap<Key, OpenFetch, ahash::RandomState>>,
    /// The hashes of keys whose last answer was not cacheable, so that waiting for another's would
    /// be in vain. A hash may overwrite another, which only costs that search a wait.
    uncacheable: Box<[AtomicU64]>,
    hasher: ahash::RandomState,
    invalidation_table: Arc<InvalidationTable>,
}

/// A fetch that is under way.
struct OpenFetch {
    /// When its leader opened it, which is before the request goes upstream.
    began: Time,
    /// How many changes had been applied then.
    change_count: u64,
    /// Holds `None` until the fetch has an outcome.
    outcome: watch::Sender<Option<FetchOutcome>>,
}

/// What a search is to do about its miss.
pub enum Role<'a> {
    /// It must fetch, and pass the outcome on to those who wait.
    Lead(Leader<'a>),
    /// Another search is fetching the same answer.
    Wait(Waiter<'a>),
    /// It must fetch for itself alone, since the last answer to the same search was not cacheable.
    Alone,
}

/// How a fetch ended, for those who waited.
#[derive(Clone)]
pub enum FetchOutcome {
    /// They can be served this answer.
    Answer(Arc<Answer>),
    /// The fetch failed, and they fail with it.
    Failed(Failure),
    /// Each must fetch its own, for example because the answer is not cacheable.
    Unshareable,
}

/// The duty to fetch for others too. Dropping it before `finish` has each of them fetch its own.
pub struct Leader<'a> {
    fetches: &'a SharedFetches,
    key: &'a [u8],
    outcome: watch::Sender<Option<FetchOutcome>>,
}

/// A search's place among those that wait for a leader.
pub struct Waiter<'a> {
    outcome: watch::Receiver<Option<FetchOutcome>>,
    invalidation_table: &'a InvalidationTable,
    /// Whether no change came between the start of the fetch and this search.
    joined_before_any_change: bool,
    /// Only an answer that was requested upstream after this time will do.
    not_before: Time,
}

impl SharedFetches {
    /// Makes an empty set of fetches. `invalidation_table` tells which of them a change has
    /// overtaken.
    pub fn new(invalidation_table: Arc<InvalidationTable>) -> Self {
        Self {
            open: Mutex::default(),
            uncacheable: (0..UNCACHEABLE_SLOTS).map(|_| AtomicU64::default()).collect(),
            hasher: ahash::RandomState::new(),
            invalidation_table,
        }
    }

    /// Joins the fetch for the search of `plan`, or else opens one. Only a fetch that began after
    /// `not_before` is joined.
    pub fn join<'a>(&'a self, plan: &'a Plan, not_before: Time) -> Role<'a> {
        let key = &plan.key;
        let (slot, hash) = self.uncacheable_slot(key);
        if slot.load(Ordering::Relaxed) == hash {
            return Role::Alone;
        }

        let mut open = self.open.lock();
        if let Some(fetch) = open.get(key)
            && fetch.began > not_before
            && !self.is_overtaken(fetch, plan)
        {
            return Role::Wait(Waiter {
                outcome: fetch.outcome.subscribe(),
                invalidation_table: &self.invalidation_table,
                joined_before_any_change: self.invalidation_table.change_count()
                    == fetch.change_count,
                not_before,
            });
        }

        // This may replace a fetch that could not be joined. That one still serves its own waiters.
        let outcome = watch::Sender::new(None);
        let change_count = self.invalidation_table.change_count();
        open.insert(
            key.clone(),
            OpenFetch { began: Time::now(), change_count, outcome: outcome.clone() },
        );
        Role::Lead(Leader { fetches: self, key, outcome })
    }

    /// Lets later misses for `key` wait for each other again.
    pub(super) fn note_cacheable(&self, key: &[u8]) {
        let (slot, hash) = self.uncacheable_slot(key);
        // The slot is left alone if it holds another key's hash.
        let _ = slot.compare_exchange(hash, 0, Ordering::Relaxed, Ordering::Relaxed);
    }

    /// Has later misses for `key` fetch at once, each for itself.
    pub(super) fn note_uncacheable(&self, key: &[u8]) {
        let (slot, hash) = self.uncacheable_slot(key);
        slot.store(hash, Ordering::Relaxed);
    }

    /// Tells whether a change since the start of `fetch` may have altered its answer, as far as the
    /// request tells.
    fn is_overtaken(&self, fetch: &OpenFetch, plan: &Plan) -> bool {
        let heeds_writes = plan.rule.config.invalidate_on_write;
        self.invalidation_table.is_overtaken(&plan.key, fetch.began, heeds_writes)
    }

    /// Returns the slot for `key`, and the hash that it holds if `key` is known to be uncacheable.
    fn uncacheable_slot(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(key);
        (&self.uncacheable[hash as usize % UNCACHEABLE_SLOTS], hash)
    }
}

impl Leader<'_> {
    /// Gives the waiters `outcome`, and lets nobody join any more. Only the first call counts.
    pub(super) fn finish(&self, outcome: FetchOutcome) {
        if self.outcome.borrow().is_some() {
            return;
        }

        // A later fetch may have taken this one's place in the map.
        let mut open = self.fetches.open.lock();
        if open.get(self.key).is_some_and(|fetch| fetch.outcome.same_channel(&self.outcome)) {
            open.remove(self.key);
        }
        drop(open);

        // A notification takes several locks even if nobody waits, so it is skipped then. No
        // further search can join now, so none misses it.
        self.outcome.send_if_modified(|slot| {
            *slot = Some(outcome);
            self.outcome.receiver_count() > 0
        });
    }

    /// Completes when no other search waits for this fetch.
    pub(super) async fn no_waiters(&self) {
        self.outcome.closed().await;
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.finish(FetchOutcome::Unshareable);
    }
}

impl Waiter<'_> {
    /// Waits for the leader. An answer that this search may not be served counts as unshareable.
    pub async fn outcome(mut self) -> FetchOutcome {
        let outcome = match self.outcome.wait_for(Option::is_some).await {
            Ok(outcome) => outcome.clone(),
            Err(_) => None,
        };
        match outcome {
            Some(FetchOutcome::Answer(answer)) if !self.may_use(&answer) => {
                FetchOutcome::Unshareable
            }
            Some(outcome) => outcome,
            None => FetchOutcome::Unshareable,
        }
    }

    /// Tells whether this search may be served the leader's answer.
    fn may_use(&self, answer: &Answer) -> bool {
        if !answer.is_fresh_enough(Time::now(), self.not_before) {
            return false;
        }
        // An answer can turn out to depend on more than its request did, so a change that seemed
        // harmless on joining is looked at again. A change that came after this search need not be
        // seen by it.
        self.joined_before_any_change || !self.invalidation_table.is_invalidated(answer)
    }
}
