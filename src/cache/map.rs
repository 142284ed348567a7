//! The hash table in which the store finds an answer by its key.
//!
//! Every lookup reads this table, which takes far fewer memory accesses than a lookup in `moka`.
//! The table never drops an answer by itself. `eviction.rs` adds and removes them, and keeps its
//! own order of the same answers in step.

use std::sync::Arc;

use hashbrown::HashTable;
use parking_lot::{Mutex, RwLock};

use super::Answer;

/// The number of parts of the map. Each has its own locks, so threads seldom wait for each other.
const SHARDS: usize = 64;

/// A map from keys to answers, for use by many threads.
///
/// A key has at most one answer, its *current* one. A caller may still hold an answer that has
/// since been replaced, so the methods that take an answer compare addresses, and not just keys.
pub struct AnswerMap {
    shards: [Shard; SHARDS],
    /// Hashes keys. It is seeded at random, so that clients cannot choose keys that collide.
    hasher: ahash::RandomState,
}

/// One part of the map. It is aligned so that no two shards lie in the same CPU cache line.
#[derive(Default)]
#[repr(align(64))]
struct Shard {
    answers: RwLock<HashTable<Slot>>,
    /// Is held for the whole of a change to an answer, including the caller's own bookkeeping. It
    /// is taken before `answers`. Lookups do not take it, so they do not wait for that bookkeeping.
    change_lock: Mutex<()>,
}

/// One answer in a shard's table.
struct Slot {
    /// The hash of the answer's key. With it, the table can grow without reading any answer.
    hash: u64,
    answer: Arc<Answer>,
}

impl Default for AnswerMap {
    fn default() -> Self {
        Self {
            shards: std::array::from_fn(|_| Shard::default()),
            hasher: ahash::RandomState::new(),
        }
    }
}

impl AnswerMap {
    /// Returns the current answer for `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Arc<Answer>> {
        let (hash, shard) = self.hash_and_shard(key);
        let answers = shard.answers.read();
        let slot = answers.find(hash, |slot| *slot.answer.key == *key)?;
        Some(Arc::clone(&slot.answer))
    }

    /// Does what [`Self::get`] does for up to `N` `keys`, but may miss an answer whose
    /// shard is being changed. It also brings the start of each answer into the CPU's cache.
    ///
    /// Finding an answer takes several reads of memory, each of which needs the one before. Each
    /// step is taken for all keys before the next, so that the CPU waits for them all at once. No
    /// atomic write comes between those steps, since it would make the CPU finish its reads first.
    #[inline]
    pub fn get_batch<const N: usize>(&self, keys: &[&[u8]], found: &mut [Option<Arc<Answer>>; N]) {
        let mut shards = [const { None }; N];
        for (key, locked) in keys.iter().zip(&mut shards) {
            let (hash, shard) = self.hash_and_shard(key);
            // Waiting for one lock while others are held could deadlock.
            *locked = shard.answers.try_read().map(|answers| (hash, answers));
        }

        let mut candidates = [None; N];
        let candidates = &mut candidates[..keys.len()];
        for (candidate, locked) in candidates.iter_mut().zip(&shards) {
            let Some((hash, answers)) = locked else { continue };
            *candidate = answers.find(*hash, |slot| slot.hash == *hash).map(|slot| &slot.answer);
        }

        candidates.iter().flatten().for_each(|answer| answer.prefetch_fields());
        candidates.iter().flatten().for_each(|answer| answer.prefetch_bytes());
        for ((candidate, key), found) in candidates.iter().zip(keys).zip(found) {
            *found = candidate.filter(|answer| *answer.key == **key).cloned();
        }
    }

    /// Makes `answer` the current one for its key, unless there is one for which `keeps_old` holds.
    ///
    /// If `answer` was stored, `on_stored` is called with the answer that it replaced, if any. That
    /// runs under the shard's change lock, so it may read the map, but must not call this method
    /// or [`Self::run_if_current`].
    pub fn put(
        &self,
        answer: &Arc<Answer>,
        keeps_old: impl Fn(&Answer) -> bool,
        on_stored: impl FnOnce(Option<Arc<Answer>>),
    ) {
        let (hash, shard) = self.hash_and_shard(&answer.key);
        let _change_guard = shard.change_lock.lock();

        let mut answers = shard.answers.write();
        let replaced = match answers.find_mut(hash, |slot| slot.answer.key == answer.key) {
            Some(slot) if keeps_old(&slot.answer) => return,
            Some(slot) => Some(std::mem::replace(&mut slot.answer, Arc::clone(answer))),
            None => {
                let slot = Slot { hash, answer: Arc::clone(answer) };
                answers.insert_unique(hash, slot, |slot| slot.hash);
                None
            }
        };
        drop(answers);

        on_stored(replaced);
    }

    /// Runs `work` if `answer` is the current one for its key. No other answer can replace it
    /// meanwhile.
    ///
    /// `work` runs under the shard's change lock. It may read the map and call [`Self::remove`],
    /// but must not call this method or [`Self::put`].
    pub fn run_if_current(&self, answer: &Arc<Answer>, work: impl FnOnce()) {
        let (_, shard) = self.hash_and_shard(&answer.key);
        let _change_guard = shard.change_lock.lock();
        if self.is_current(answer) {
            work();
        }
    }

    /// Tells whether `answer` is in the map, and so has been neither replaced nor removed.
    pub fn is_current(&self, answer: &Arc<Answer>) -> bool {
        self.get(&answer.key).is_some_and(|current| Arc::ptr_eq(&current, answer))
    }

    /// Returns the number of answers.
    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.answers.read().len()).sum()
    }

    /// Lists all answers, in no particular order.
    ///
    /// It copies the list of one shard at a time, and holds no lock while the caller looks at an
    /// answer. So the caller may change the map, and may get an answer that is no longer current.
    pub fn all(&self) -> impl Iterator<Item = Arc<Answer>> {
        self.shards.iter().flat_map(|shard| -> Vec<_> {
            shard.answers.read().iter().map(|slot| Arc::clone(&slot.answer)).collect()
        })
    }

    /// Removes `answer` if it is the current one for its key. This does not take the change lock,
    /// so call it within [`Self::run_if_current`].
    pub fn remove(&self, answer: &Arc<Answer>) {
        let (hash, shard) = self.hash_and_shard(&answer.key);
        let mut answers = shard.answers.write();
        if let Ok(found) = answers.find_entry(hash, |slot| Arc::ptr_eq(&slot.answer, answer)) {
            found.remove();
        }
    }

    /// Returns the hash of `key`, and the shard that it belongs to.
    #[inline]
    fn hash_and_shard(&self, key: &[u8]) -> (u64, &Shard) {
        let hash = self.hasher.hash_one(key);

        // A shard's table uses the lowest and the highest bits, so bits in between choose the
        // shard.
        let shard = &self.shards[(hash >> 40) as usize % SHARDS];
        (hash, shard)
    }
}
