//! Chooses which answers go when the store is full. This is the only user of `moka`.
//!
//! The answers are divided into two segments, so that a flood of answers that are used once cannot
//! push out popular ones (a segmented LRU):
//!
//! - The *probation queue* takes new answers, and gives them up oldest first when room is needed.
//!   An answer that was looked up while it waited is then *promoted*, and any other is evicted.
//! - The *protected segment* is a `moka` cache of the promoted answers. When it is full, it
//!   *demotes* its least recently used to the back of the queue.
//!
//! The queue has whatever room the protected segment leaves. Room is measured in [`weight`], an
//! estimate of an answer's bytes. Lookups find answers in the [`Index`], and never in a segment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::index::Index;
use super::{Answer, Key, Tags};
use crate::metrics::Counter;

/// An estimate of the bytes that the store and the allocator spend on each answer, besides its
/// data.
const OVERHEAD: usize = 640;

/// How many answers may be promoted each time that an insertion makes room. This bounds the time
/// that an insertion takes.
const PROMOTIONS_PER_INSERT: usize = 256;

/// The most keys of refused answers that are remembered.
const REFUSED_SLOTS: usize = 1024;

/// The [`EvictionState::queue_key`] of an answer that is not in the probation queue.
const NOT_QUEUED: u64 = 0;

/// Adds answers to the index and removes them, and keeps their total weight within a limit.
///
/// Every answer in the index is in one of the two segments. To keep it so, an answer is added,
/// promoted or removed only under the index's change lock, which [`Index::put`] and
/// [`Index::run_if_current`] take. Only a demotion happens without it.
pub struct Eviction {
    segments: Arc<SegmentState>,
    /// The protected segment.
    protected: Cache<Key, Arc<Answer>, ahash::RandomState>,
    /// The limit on the weight of all answers, which is `cache.max_size`.
    max_size: u64,
    /// The hashes of keys whose answers were refused for lack of room. Each hash has one slot that
    /// it can be in, where it overwrites any other.
    refused_keys: Box<[AtomicU64]>,
    /// Hashes keys for `refused_keys`.
    hasher: ahash::RandomState,
    /// Counts the answers that were evicted or refused.
    pub evictions: Counter,
}

/// The part of [`Eviction`] that `moka`'s listener needs too, when an answer leaves the protected
/// segment.
struct SegmentState {
    index: Arc<Index>,
    probation: Mutex<ProbationQueue>,
    /// The weight of the answers in the protected segment. `moka`'s own count lags behind.
    protected_weight: AtomicU64,
    /// The weight of all answers that were ever stored. An answer comes nearer to eviction only as
    /// this grows, so it serves as the clock for [`EvictionState::note_lookups_from`].
    total_inserted: AtomicU64,
}

/// The answers that are new or were demoted, oldest first.
#[derive(Default)]
struct ProbationQueue {
    /// The answers by their [`EvictionState::queue_key`], which counts up from 1.
    answers: BTreeMap<u64, Arc<Answer>>,
    last_queue_key: u64,
    /// The weight of all `answers`.
    weight: u64,
}

/// What eviction knows of one answer. It is a field of the [`Answer`], so that a lookup can update
/// it without a lock.
#[derive(Debug, Default)]
pub struct EvictionState {
    /// The answer's key in the probation queue, or [`NOT_QUEUED`].
    queue_key: AtomicU64,
    /// Whether the answer, or one that it replaced, has been looked up. A demotion clears it.
    was_looked_up: AtomicBool,
    /// Lookups are ignored until [`SegmentState::total_inserted`] reaches this value, so that most
    /// hits write nothing.
    note_lookups_from: AtomicU64,
}

impl Eviction {
    /// Makes empty segments for `max_size` bytes of answers. `index` must be empty too.
    pub fn new(index: Arc<Index>, max_size: usize) -> Self {
        let max_size = max_size as u64;
        let segments = Arc::new(SegmentState {
            index,
            probation: Mutex::default(),
            protected_weight: AtomicU64::new(0),
            total_inserted: AtomicU64::new(0),
        });

        let listener = Arc::clone(&segments);
        let protected = Cache::<Key, Arc<Answer>>::builder()
            .max_capacity(protected_capacity(max_size))
            .weigher(|_, answer| weight(answer).try_into().unwrap_or(u32::MAX))
            // The default policy admits by frequency. With it, answers that were popular and have
            // become unusable would keep new ones out.
            .eviction_policy(EvictionPolicy::lru())
            .eviction_listener(move |_, answer, cause| listener.on_left_protected(answer, cause))
            // The hasher is seeded at random, so that clients cannot choose keys that collide.
            .build_with_hasher(ahash::RandomState::new());

        Self {
            segments,
            protected,
            max_size,
            refused_keys: std::iter::repeat_with(AtomicU64::default).take(REFUSED_SLOTS).collect(),
            hasher: ahash::RandomState::new(),
            evictions: Counter::default(),
        }
    }

    /// Notes that a stored answer was looked up. That marks a queued answer for promotion, and
    /// makes a protected one the most recently used.
    ///
    /// Further lookups of the answer are ignored until a sixteenth of `max_size` has been inserted.
    #[inline]
    pub fn note_lookup(&self, answer: &Answer) {
        let state = &answer.eviction;
        let total_inserted = self.segments.total_inserted.load(Relaxed);
        if total_inserted < state.note_lookups_from.load(Relaxed) {
            return;
        }

        state.note_lookups_from.store(total_inserted + self.max_size / 16 + 1, Relaxed);
        state.was_looked_up.store(true, Relaxed);
        if state.queue_key.load(Relaxed) == NOT_QUEUED {
            // Reading the answer is how `moka` is told of a use.
            self.protected.get(&answer.key);
        }
    }

    /// Makes room for `answer` and stores it, unless its key has an answer for which `keeps_old`
    /// holds. An answer that weighs more than `max_size` is ignored.
    ///
    /// If the probation queue cannot give up enough room, the answer is refused, unless its key is
    /// known to be in demand: it has an answer already, or was refused before. Then the answer goes
    /// straight to the protected segment, where it pushes out the least recently used.
    pub fn insert(&self, answer: &Arc<Answer>, keeps_old: impl Fn(&Answer) -> bool) {
        let segments = &self.segments;
        let new_weight = weight(answer);
        if new_weight > self.max_size {
            return;
        }

        let earlier = segments.index.get(&answer.key);
        let earlier_weight = earlier.as_deref().map_or(0, weight);
        let growth = new_weight.saturating_sub(earlier_weight);
        let fits = self.make_room(growth, PROMOTIONS_PER_INSERT);
        if !fits && earlier.is_none() {
            let was_refused_before = self.remember_refusal(&answer.key);
            if !was_refused_before {
                self.evictions.increment();
                return;
            }
        }

        segments.index.put(answer, keeps_old, |replaced| {
            segments.total_inserted.fetch_add(new_weight, Relaxed);

            // The new answer inherits the popularity and the segment of the one that it replaces.
            let was_looked_up =
                replaced.as_ref().is_some_and(|old| old.eviction.was_looked_up.load(Relaxed));
            answer.eviction.was_looked_up.store(was_looked_up, Relaxed);

            let mut was_protected = false;
            if let Some(old) = replaced {
                let was_queued = segments.probation.lock().remove(&old);
                was_protected = !was_queued;
            }

            if was_protected || !fits {
                self.add_to_protected(answer);
            } else {
                segments.probation.lock().push(Arc::clone(answer));
            }
        });

        // The protected segment may have demoted answers for this one, which can now be evicted.
        if !fits {
            self.make_room(0, PROMOTIONS_PER_INSERT);
        }
    }

    /// Removes `answer` from the index and from its segment. It does nothing if another answer has
    /// replaced it.
    pub fn remove(&self, answer: &Arc<Answer>) {
        self.segments.index.run_if_current(answer, || {
            self.segments.index.remove(answer);

            let was_queued = self.segments.probation.lock().remove(answer);
            if !was_queued {
                // This is `moka`'s word for removing a key.
                self.protected.invalidate(&answer.key);
            }
        });
    }

    /// Does the demotions, promotions and evictions that `moka` and earlier insertions have put
    /// off.
    pub fn finish_deferred_work(&self) {
        self.protected.run_pending_tasks();
        self.make_room(0, self.segments.index.len());
    }

    /// Returns the weight of all answers.
    pub fn weight(&self) -> u64 {
        // Both weights are read under the lock, so that an answer that is being demoted counts
        // once.
        let probation = self.segments.probation.lock();
        probation.weight + self.segments.protected_weight.load(Relaxed)
    }

    /// Evicts or promotes the oldest queued answers until `needed` more bytes fit, and tells
    /// whether they do.
    ///
    /// It gives up if they would not fit even with an empty queue. It also stops when it has used
    /// up `promotions_left`. The bytes then count as fitting if they take the store at most a
    /// sixteenth over `max_size`, which a later call makes good.
    fn make_room(&self, needed: u64, mut promotions_left: usize) -> bool {
        while self.weight() + needed > self.max_size {
            if self.segments.protected_weight.load(Relaxed) + needed > self.max_size {
                return false;
            }
            if promotions_left == 0 {
                return self.weight() + needed <= self.max_size + self.max_size / 16;
            }

            // The queue is unlocked again at once, since the index's change lock must be taken
            // first.
            let oldest = self.segments.probation.lock().oldest();
            let Some(oldest) = oldest else { return false };
            let is_promoted = oldest.eviction.was_looked_up.load(Relaxed);
            if is_promoted {
                promotions_left -= 1;
            }

            // Another thread may have replaced, removed or promoted the answer meanwhile.
            self.segments.index.run_if_current(&oldest, || {
                let was_queued = self.segments.probation.lock().remove(&oldest);
                if !was_queued {
                    return;
                }

                if is_promoted {
                    self.add_to_protected(&oldest);
                } else {
                    self.segments.index.remove(&oldest);
                    self.evictions.increment();
                }
            });
        }
        true
    }

    /// Puts `answer` in the protected segment, in place of any other answer for its key. The caller
    /// must not hold the queue's lock, which `moka`'s listener takes.
    fn add_to_protected(&self, answer: &Arc<Answer>) {
        let weight_before = self.segments.protected_weight.fetch_add(weight(answer), Relaxed);
        self.protected.insert(answer.key.clone(), Arc::clone(answer));

        // Left alone, `moka` would enforce its capacity only some time later.
        if weight_before + weight(answer) > protected_capacity(self.max_size) {
            self.protected.run_pending_tasks();
        }
    }

    /// Remembers that there was no room for the answer for `key`. Returns whether that was already
    /// remembered from an earlier time.
    fn remember_refusal(&self, key: &Key) -> bool {
        let hash = self.hasher.hash_one(key);
        let slot = &self.refused_keys[hash as usize % REFUSED_SLOTS];
        let earlier_hash = slot.swap(hash, Relaxed);
        earlier_hash == hash
    }
}

impl SegmentState {
    /// Accounts for an answer that `moka` has dropped from the protected segment. If that was for
    /// lack of room, and the answer is still in the index, it is demoted to the probation queue.
    fn on_left_protected(&self, answer: Arc<Answer>, cause: RemovalCause) {
        let weight = weight(&answer);

        // The index is read under the queue's lock. A removal takes the answer out of the index
        // first and out of the queue second, so either this sees that it is gone, or that finds it
        // queued.
        let mut probation = self.probation.lock();
        if cause == RemovalCause::Size && self.index.is_current(&answer) {
            answer.eviction.was_looked_up.store(false, Relaxed);
            answer.eviction.note_lookups_from.store(0, Relaxed);
            probation.push(answer);
        }
        self.protected_weight.fetch_sub(weight, Relaxed);
    }
}

impl ProbationQueue {
    /// Adds `answer` at the back of the queue.
    fn push(&mut self, answer: Arc<Answer>) {
        self.last_queue_key += 1;
        self.weight += weight(&answer);
        answer.eviction.queue_key.store(self.last_queue_key, Relaxed);
        self.answers.insert(self.last_queue_key, answer);
    }

    /// Returns the answer at the front of the queue, and leaves it there.
    fn oldest(&self) -> Option<Arc<Answer>> {
        self.answers.values().next().cloned()
    }

    /// Takes `answer` out of the queue, and tells whether it was in it.
    fn remove(&mut self, answer: &Answer) -> bool {
        let queue_key = answer.eviction.queue_key.swap(NOT_QUEUED, Relaxed);
        let was_queued = self.answers.remove(&queue_key).is_some();
        if was_queued {
            self.weight -= weight(answer);
        }
        was_queued
    }
}

/// Returns the most weight that the protected segment keeps: seven eighths of `max_size`. The rest
/// is always left to the probation queue.
fn protected_capacity(max_size: u64) -> u64 {
    max_size - max_size / 8
}

/// Returns the bytes of memory that an answer counts for.
///
/// Its tags are counted by an estimate, since invalidation works them out later, and an answer's
/// weight must not change while it is stored.
pub fn weight(answer: &Answer) -> u64 {
    let data = answer.key.len() + answer.content.messages.size();
    (data + Tags::estimate_size(&answer.content) + OVERHEAD) as u64
}
