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
//! estimate of an answer's bytes. Lookups find answers in the [`AnswerMap`], and never in a
//! segment.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::map::AnswerMap;
use super::{Answer, Key, Tags};
use crate::metrics::Counter;

/// An estimate of the bytes that the store and the allocator spend on each answer, besides its
/// data.
const OVERHEAD: usize = 480;

/// How many answers may be promoted each time that an insertion makes room. This bounds the time
/// that an insertion takes.
const PROMOTIONS_PER_INSERT: usize = 256;

/// The most keys of refused answers that are remembered.
const REFUSED_SLOTS: usize = 1024;

/// The [`EvictionState::queue_key`] of an answer that is not in the probation queue.
const NOT_QUEUED: u32 = 0;

/// Adds answers to the map and removes them, and keeps their total weight within a limit.
///
/// Every answer in the map is in one of the two segments. To keep it so, an answer is added,
/// promoted or removed only under the map's change lock, which [`AnswerMap::put`] and
/// [`AnswerMap::run_if_current`] take. Only a demotion happens without it.
pub struct Eviction {
    segments: Arc<SegmentState>,
    /// The protected segment, by the answers' addresses.
    protected: Cache<usize, Arc<Answer>, ahash::RandomState>,
    /// The limit on the weight of all answers, which is `cache.max_size`.
    max_size: u64,
    /// The part of that which is set aside for something else than answers.
    reserved: AtomicU64,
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
    map: Arc<AnswerMap>,
    probation: Mutex<ProbationQueue>,
    /// The weight of the answers in the protected segment. `moka`'s own count lags behind.
    protected_weight: AtomicU64,
    /// The weight of all answers that were ever stored. An answer comes nearer to eviction only as
    /// this grows, so it serves as the clock for [`Eviction::period`].
    total_inserted: AtomicU64,
}

/// The answers that are new or were demoted, oldest first.
#[derive(Default)]
struct ProbationQueue {
    /// The answers, with a gap for each that was taken out early. The first is no gap.
    answers: VecDeque<Option<Arc<Answer>>>,
    gap_count: usize,
    /// How many places have been given up at the front. It wraps around.
    front: u32,
    /// The weight of all `answers`.
    weight: u64,
}

/// What eviction knows of one answer. It is a field of the [`Answer`], so that a lookup can update
/// it without a lock.
#[derive(Debug, Default)]
pub struct EvictionState {
    /// What [`ProbationQueue::key_of`] gives for the answer's place, or else [`NOT_QUEUED`].
    queue_key: AtomicU32,
    /// Whether the answer, or one that it replaced, has been looked up. A demotion clears it.
    was_looked_up: AtomicBool,
    /// The [`Eviction::period`] in which a lookup was last noted. Further ones in that period are
    /// ignored, so that most hits write nothing.
    noted_in: AtomicU32,
}

impl Eviction {
    /// Makes empty segments for `max_size` bytes of answers. `map` must be empty too.
    pub fn new(map: Arc<AnswerMap>, max_size: usize) -> Self {
        let max_size = max_size as u64;
        let segments = Arc::new(SegmentState {
            map,
            probation: Mutex::default(),
            protected_weight: AtomicU64::new(0),
            total_inserted: AtomicU64::new(0),
        });

        let listener = Arc::clone(&segments);
        let protected = Cache::<usize, Arc<Answer>>::builder()
            .max_capacity(protected_capacity(max_size))
            .weigher(|_, answer| weight(answer).try_into().unwrap_or(u32::MAX))
            // The default policy admits by frequency. With it, answers that were popular and have
            // become unusable would keep new ones out.
            .eviction_policy(EvictionPolicy::lru())
            .eviction_listener(move |_, answer, _| listener.on_left_protected(answer))
            .build_with_hasher(ahash::RandomState::new());

        Self {
            segments,
            protected,
            max_size,
            reserved: AtomicU64::new(0),
            refused_keys: std::iter::repeat_with(AtomicU64::default).take(REFUSED_SLOTS).collect(),
            hasher: ahash::RandomState::new(),
            evictions: Counter::default(),
        }
    }

    /// Notes that a stored answer was looked up. That marks a queued answer for promotion, and
    /// makes a protected one the most recently used.
    ///
    /// Further lookups of the answer in the same period are ignored.
    #[inline]
    pub fn note_lookup(&self, answer: &Answer) {
        let state = &answer.eviction;
        let period = self.period();
        if state.noted_in.load(Relaxed) == period {
            return;
        }

        state.noted_in.store(period, Relaxed);
        state.was_looked_up.store(true, Relaxed);
        if state.queue_key.load(Relaxed) == NOT_QUEUED {
            // Reading the answer is how `moka` is told of a use.
            self.protected.get(&address(answer));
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
        if new_weight > self.room() {
            return;
        }

        let earlier = segments.map.get(&answer.key);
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

        segments.map.put(answer, keeps_old, |replaced| {
            segments.total_inserted.fetch_add(new_weight, Relaxed);

            // The new answer inherits the popularity and the segment of the one that it replaces.
            let was_looked_up =
                replaced.as_ref().is_some_and(|old| old.eviction.was_looked_up.load(Relaxed));
            answer.eviction.was_looked_up.store(was_looked_up, Relaxed);

            let mut was_protected = false;
            if let Some(old) = replaced {
                let was_queued = segments.probation.lock().remove(&old);
                was_protected = !was_queued;
                if was_protected {
                    self.protected.invalidate(&address(&old));
                }
            }

            if was_protected || !fits {
                self.add_to_protected(answer);
            } else {
                segments.probation.lock().push(Arc::clone(answer));
            }
        });

        // The protected segment may have demoted answers for this one, which can now be evicted.
        if !fits {
            self.demote_for_reservations();
            self.make_room(0, PROMOTIONS_PER_INSERT);
        }
    }

    /// Sets `size` more bytes aside, and evicts the answers that had them. Tells whether it could:
    /// the answers always keep an eighth of `max_size`.
    pub fn reserve(&self, size: u64) -> bool {
        let limit = protected_capacity(self.max_size);
        let grow = |reserved: u64| Some(reserved + size).filter(|&total| total <= limit);
        let is_reserved = self.reserved.fetch_update(Relaxed, Relaxed, grow).is_ok();
        if is_reserved {
            self.finish_deferred_work();
        }
        is_reserved
    }

    /// Gives back `size` of the bytes that were set aside.
    pub fn release(&self, size: u64) {
        self.reserved.fetch_sub(size, Relaxed);
    }

    /// Returns the bytes that are set aside.
    pub fn reserved(&self) -> u64 {
        self.reserved.load(Relaxed)
    }

    /// Removes `answer` from the map and from its segment. It does nothing if another answer has
    /// replaced it.
    pub fn remove(&self, answer: &Arc<Answer>) {
        self.segments.map.run_if_current(answer, || {
            self.segments.map.remove(answer);

            let was_queued = self.segments.probation.lock().remove(answer);
            if !was_queued {
                // This is `moka`'s word for removing a key.
                self.protected.invalidate(&address(answer));
            }
        });
    }

    /// Does the demotions, promotions and evictions that `moka` and earlier insertions have put
    /// off.
    pub fn finish_deferred_work(&self) {
        self.protected.run_pending_tasks();

        // Promotions may fill the protected segment again, and a second round has none to make.
        for _ in 0..2 {
            self.demote_for_reservations();
            self.make_room(0, self.segments.map.len());
        }
    }

    /// Returns the weight of all answers.
    pub fn weight(&self) -> u64 {
        // Both weights are read under the lock, so that an answer that is being demoted counts
        // once.
        let probation = self.segments.probation.lock();
        probation.weight + self.segments.protected_weight.load(Relaxed)
    }

    /// Returns an odd number, which changes each time that between a sixteenth and a thirty-second
    /// of `max_size` has been inserted.
    #[inline]
    fn period(&self) -> u32 {
        let bits = (self.max_size / 16).max(1).ilog2();
        ((self.segments.total_inserted.load(Relaxed) >> bits) as u32) << 1 | 1
    }

    /// Returns the most that all answers may weigh now.
    fn room(&self) -> u64 {
        self.max_size - self.reserved()
    }

    /// Demotes answers if reservations have left the protected segment less room than it takes.
    /// `moka` cannot lower its capacity or name its least recently used, so any will do. Those that
    /// are in use are soon promoted again.
    fn demote_for_reservations(&self) {
        let segments = &self.segments;
        let room = self.room();
        if room == self.max_size || segments.protected_weight.load(Relaxed) <= room - room / 16 {
            return;
        }

        let mut excess = segments.protected_weight.load(Relaxed).saturating_sub(room - room / 4);
        for (_, answer) in &self.protected {
            if excess == 0 {
                break;
            }
            excess = excess.saturating_sub(weight(&answer));
            segments.map.run_if_current(&answer, || self.protected.invalidate(&address(&answer)));
        }
        self.protected.run_pending_tasks();
    }

    /// Evicts or promotes the oldest queued answers until `needed` more bytes fit, and tells
    /// whether they do.
    ///
    /// It gives up if they would not fit even with an empty queue. It also stops when it has used
    /// up `promotions_left`. The bytes then count as fitting if they take the store at most a
    /// sixteenth over `max_size`, which a later call makes good.
    fn make_room(&self, needed: u64, mut promotions_left: usize) -> bool {
        let room = self.room();
        while self.weight() + needed > room {
            if self.segments.protected_weight.load(Relaxed) + needed > room {
                return false;
            }
            if promotions_left == 0 {
                return self.weight() + needed <= room + room / 16;
            }

            // The queue is unlocked again at once, since the map's change lock must be taken
            // first.
            let oldest = self.segments.probation.lock().oldest();
            let Some(oldest) = oldest else { return false };
            let is_promoted = oldest.eviction.was_looked_up.load(Relaxed);
            if is_promoted {
                promotions_left -= 1;
            }

            // Another thread may have replaced, removed or promoted the answer meanwhile.
            self.segments.map.run_if_current(&oldest, || {
                let was_queued = self.segments.probation.lock().remove(&oldest);
                if !was_queued {
                    return;
                }

                if is_promoted {
                    self.add_to_protected(&oldest);
                } else {
                    self.segments.map.remove(&oldest);
                    self.evictions.increment();
                }
            });
        }
        true
    }

    /// Puts `answer` in the protected segment. The caller must not hold the queue's lock, which
    /// `moka`'s listener takes.
    fn add_to_protected(&self, answer: &Arc<Answer>) {
        let weight_before = self.segments.protected_weight.fetch_add(weight(answer), Relaxed);
        self.protected.insert(address(answer), Arc::clone(answer));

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
    /// Accounts for an answer that `moka` has dropped from the protected segment. If the answer
    /// is still in the map, that was for lack of room, and it is demoted to the probation queue.
    fn on_left_protected(&self, answer: Arc<Answer>) {
        let weight = weight(&answer);

        // The map is read under the queue's lock. A removal takes the answer out of the map
        // first and out of the queue second, so either this sees that it is gone, or that finds it
        // queued.
        let mut probation = self.probation.lock();
        if self.map.is_current(&answer) {
            answer.eviction.was_looked_up.store(false, Relaxed);
            answer.eviction.noted_in.store(0, Relaxed);
            probation.push(answer);
        }
        self.protected_weight.fetch_sub(weight, Relaxed);
    }
}

impl ProbationQueue {
    /// Adds `answer` at the back of the queue.
    fn push(&mut self, answer: Arc<Answer>) {
        self.weight += weight(&answer);
        answer.eviction.queue_key.store(self.key_of(self.answers.len()), Relaxed);
        self.answers.push_back(Some(answer));
    }

    /// Returns the answer at the front of the queue, and leaves it there.
    fn oldest(&self) -> Option<Arc<Answer>> {
        self.answers.front()?.clone()
    }

    /// Takes `answer` out of the queue, and tells whether it was in it.
    fn remove(&mut self, answer: &Answer) -> bool {
        let queue_key = answer.eviction.queue_key.swap(NOT_QUEUED, Relaxed);
        if queue_key == NOT_QUEUED {
            return false;
        }
        let place = queue_key.wrapping_sub(self.key_of(0)) / 2;
        self.answers[place as usize] = None;
        self.gap_count += 1;
        self.weight -= weight(answer);

        while self.answers.front().is_some_and(Option::is_none) {
            self.answers.pop_front();
            self.gap_count -= 1;
            self.front = self.front.wrapping_add(1);
        }
        if self.gap_count > self.answers.len() / 4 * 3 {
            self.close_gaps();
        }
        true
    }

    fn close_gaps(&mut self) {
        self.answers.retain(Option::is_some);
        self.gap_count = 0;
        for (place, answer) in self.answers.iter().flatten().enumerate() {
            answer.eviction.queue_key.store(self.key_of(place), Relaxed);
        }
    }

    /// Returns an odd number for this `place`, which stays the same as the queue moves forward.
    fn key_of(&self, place: usize) -> u32 {
        self.front.wrapping_add(place as u32) << 1 | 1
    }
}

/// Returns what tells `answer` from all others for as long as it lives.
fn address(answer: &Answer) -> usize {
    std::ptr::from_ref(answer).addr()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_keeps_its_order_through_gaps_and_when_its_keys_wrap_around() {
        let mut queue = ProbationQueue { front: u32::MAX - 50, ..ProbationQueue::default() };
        let answers: Vec<_> = (0..200).map(|key| Arc::new(Answer::example(&[key], 0, 1))).collect();
        answers.iter().for_each(|answer| queue.push(Arc::clone(answer)));

        for answer in answers.iter().filter(|answer| answer.key[0] % 10 != 0) {
            assert!(queue.remove(answer) && !queue.remove(answer));
        }
        assert!(queue.answers.len() < 100);

        for answer in answers.iter().step_by(10) {
            assert!(Arc::ptr_eq(&queue.oldest().unwrap(), answer) && queue.remove(answer));
        }
        assert_eq!((queue.answers.len(), queue.weight), (0, 0));
    }
}
