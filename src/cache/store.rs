//! The store, which holds the cache's answers in memory.
//!
//! It joins two parts that hold the same answers: `map.rs` finds one by its key, and
//! `eviction.rs` chooses which go when the store is full. An answer that is of no more use stays
//! until it is replaced, evicted or removed, at the latest by the periodic [`Store::sweep`].

use std::sync::Arc;

use super::Answer;
use super::eviction::Eviction;
use super::map::AnswerMap;
use crate::clock::Time;

/// The answers in memory, within `cache.max_size`. It knows nothing of invalidation, so searches
/// must read it through the proxy's `CacheView`, which does.
pub struct Store {
    /// The store only reads this. Every change goes through `eviction`.
    map: Arc<AnswerMap>,
    eviction: Eviction,
}

/// A part of `cache.max_size` that is set aside for the table of an index, until this is dropped.
pub struct Reservation {
    store: Arc<Store>,
    size: usize,
}

impl Reservation {
    /// Makes a reservation of no bytes.
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, size: 0 }
    }

    /// Makes it `size` bytes, and evicts answers if need be. Tells whether there was room.
    pub fn resize(&mut self, size: usize) -> bool {
        let eviction = &self.store.eviction;
        if size <= self.size {
            eviction.release((self.size - size) as u64);
        } else if !eviction.reserve((size - self.size) as u64) {
            return false;
        }
        self.size = size;
        true
    }

    /// Returns how many bytes are set aside.
    pub fn size(&self) -> usize {
        self.size
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

impl Store {
    /// Makes an empty store for `max_size` bytes of answers.
    pub fn new(max_size: usize) -> Self {
        let map = Arc::<AnswerMap>::default();
        let eviction = Eviction::new(Arc::clone(&map), max_size);
        Self { map, eviction }
    }

    /// Returns the answer for `key`, which may have expired or been invalidated. The lookup makes
    /// the answer less likely to be evicted.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Arc<Answer>> {
        let answer = self.map.get(key)?;

        // The lookup counts even if the answer is unusable, since its replacement inherits that.
        self.eviction.note_lookup(&answer);
        Some(answer)
    }

    /// Does what [`Self::get`] does for a batch of `keys`, which is faster. It may miss some.
    #[inline]
    pub fn get_batch<const N: usize>(&self, keys: &[&[u8]], found: &mut [Option<Arc<Answer>>; N]) {
        self.map.get_batch(keys, found);
        for answer in found.iter().flatten() {
            self.eviction.note_lookup(answer);
        }
    }

    /// Tells whether there is an answer for `key`, usable or not. This has no effect on eviction.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.map.get(key).is_some()
    }

    /// Returns the number of answers, including the unusable ones that no sweep has freed yet.
    pub fn answer_count(&self) -> u64 {
        self.map.len() as u64
    }

    /// Returns the bytes that those answers and all reservations count for against
    /// `cache.max_size`.
    pub fn bytes(&self) -> u64 {
        self.eviction.weight() + self.eviction.reserved()
    }

    /// Returns how many answers have been evicted, or refused because popular ones left no room.
    pub fn evictions(&self) -> u64 {
        self.eviction.evictions.get()
    }

    /// Stores `answer` in place of the one for its key, and evicts others if it needs their room.
    ///
    /// It is not stored if it is of no more use at `now`, if the stored answer is at least as
    /// recent, or if no room can be made for it.
    pub fn insert(&self, answer: &Arc<Answer>, now: Time) {
        if now >= answer.expiry.keep_until {
            return;
        }

        // Fetches can finish out of order, so the later request wins. Between two answers from the
        // same fetch, the later revalidation wins, and then the later configuration.
        let recency = |answer: &Answer| {
            (answer.content.requested_at, answer.content.confirmed_at, answer.generation)
        };
        self.eviction.insert(answer, |old| recency(old) >= recency(answer));
    }

    /// Removes the answer for `key`, if there is one.
    pub fn remove(&self, key: &[u8]) {
        if let Some(answer) = self.map.get(key) {
            self.eviction.remove(&answer);
        }
    }

    /// Lists the answers that have not reached their `keep_until` at `now`. They may have expired
    /// or been invalidated.
    pub fn answers(&self, now: Time) -> impl Iterator<Item = Arc<Answer>> {
        self.map.all().filter(move |answer| now < answer.expiry.keep_until)
    }

    /// Removes the answers that have reached their `keep_until` or fail `is_wanted`, and does the
    /// evictions that insertions have put off.
    ///
    /// It visits every answer. `is_wanted` runs under no lock, so it may use the store.
    pub fn sweep(&self, now: Time, is_wanted: impl Fn(&Answer) -> bool) {
        for answer in self.map.all() {
            if now >= answer.expiry.keep_until || !is_wanted(&answer) {
                self.eviction.remove(&answer);
            }
        }
        self.eviction.finish_deferred_work();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::eviction::weight;

    /// Inserts an answer of about 1000 bytes. The times are in seconds.
    fn insert(store: &Store, key: &[u8], requested_at: u64, deadline: u64, now: u64) {
        let answer = Answer::example(key, requested_at, deadline);
        store.insert(&Arc::new(answer), Time::at(now));
    }

    #[test]
    fn a_later_fetch_brings_its_own_deadline_and_an_earlier_one_is_ignored() {
        let store = Store::new(1 << 20);
        for (requested_at, deadline) in [(1, 100), (3, 5), (2, 200)] {
            insert(&store, b"k", requested_at, deadline, 4);
        }
        assert_eq!(store.get(b"k").unwrap().expiry.deadline, Time::at(5));
    }

    #[test]
    fn an_answer_in_use_outlasts_those_that_come_later() {
        let store = Store::new(500_000);
        for key in 0..3000_u32 {
            insert(&store, &key.to_be_bytes(), 1, 10, 2);
            assert!(store.get(&[0; 4]).is_some(), "{key}");
        }
    }

    #[test]
    fn answers_that_are_used_once_push_out_only_each_other() {
        let store = Store::new(500_000);
        for key in 0..10_000_u32 {
            insert(&store, &key.to_be_bytes(), 1, 10, 2);
            if key < 200 {
                store.get(&key.to_be_bytes());
            }
        }

        let is_held = |key: u32| store.contains(&key.to_be_bytes());
        assert!((0..200).chain(9950..10_000).all(is_held) && !is_held(200));
    }

    #[test]
    fn a_cache_full_of_popular_answers_still_takes_new_ones() {
        let store = Store::new(5_000_000);
        for key in (0..20_000_u32).map(u32::to_be_bytes) {
            insert(&store, &key, 1, 10, 2);
            assert!(store.get(&key).is_some(), "{key:?}");
            assert!(store.bytes() <= 5_000_000 / 16 * 17);
        }
    }

    #[test]
    fn an_answer_that_needs_the_room_of_popular_ones_gets_it_when_it_comes_again() {
        let store = Store::new(500_000);
        // The key counts towards an answer's size, so this one makes a large answer.
        let large = vec![0; 200_000];
        for key in (0..1000_u32).map(u32::to_be_bytes) {
            insert(&store, &key, 1, 10, 2);
            store.get(&key);
        }

        for is_stored in [false, true] {
            insert(&store, &large, 1, 10, 2);
            assert_eq!(store.contains(&large), is_stored);
        }
        assert!(store.bytes() <= 500_000);
    }

    #[test]
    fn the_map_holds_just_what_the_segments_do_after_threads_have_raced() {
        let store = &Store::new(50_000);
        std::thread::scope(|scope| {
            for mut random in (0..4).map(fastrand::Rng::with_seed) {
                scope.spawn(move || {
                    for requested_at in 0..3000 {
                        insert(store, &[random.u8(..60)], requested_at + 1, 9999, 0);
                        store.get(&[random.u8(..60)]);
                        store.remove(&[random.u8(..)]);
                    }
                });
            }
        });

        store.sweep(Time::ZERO, |_| true);
        assert_eq!(store.bytes(), store.map.all().map(|it| weight(&it)).sum::<u64>());
        assert!(store.bytes() <= 50_000);

        store.sweep(Time::ZERO, |_| false);
        assert_eq!((store.answer_count(), store.bytes()), (0, 0));
    }

    #[test]
    fn the_size_is_bounded_and_a_sweep_frees_unusable_answers() {
        let store = Store::new(50_000);
        for key in 0..1000_u32 {
            insert(&store, &key.to_be_bytes(), 1, 10, 2);
        }

        store.sweep(Time::at(2), |_| true);
        assert!((40_000..=50_000).contains(&store.bytes()));
        assert_eq!(store.answer_count() + store.evictions(), 1000);

        store.sweep(Time::at(10), |_| true);
        assert_eq!(store.bytes(), 0);
    }
}
