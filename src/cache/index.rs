//! Finds an answer by its key, with far fewer memory accesses than `moka` takes.

use std::sync::Arc;

use hashbrown::HashTable;
use parking_lot::{Mutex, RwLock};

use super::Answer;

const SHARDS: usize = 64;

pub struct Index {
    shards: [Shard; SHARDS],
    /// Keyed at random, because clients choose the keys.
    hasher: ahash::RandomState,
}

/// Aligned, so that threads in different shards share no cache line.
#[derive(Default)]
#[repr(align(64))]
struct Shard {
    /// With each its hash, so that growing touches no answer.
    answers: RwLock<HashTable<(u64, Arc<Answer>)>>,
    replacing: Mutex<()>,
}

impl Default for Index {
    fn default() -> Self {
        Self {
            shards: std::array::from_fn(|_| Shard::default()),
            hasher: ahash::RandomState::new(),
        }
    }
}

impl Index {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Arc<Answer>> {
        let (hash, shard) = self.shard(key);
        shard.answers.read().find(hash, |it| *it.1.key == *key).map(|it| Arc::clone(&it.1))
    }

    /// Puts `answer` in unless its key has one that `is_better`. If it did, `then` is given the
    /// answer that it replaced, and runs before any other can take its place.
    pub fn put(
        &self,
        answer: &Arc<Answer>,
        is_better: impl Fn(&Answer) -> bool,
        then: impl FnOnce(Option<Arc<Answer>>),
    ) {
        let (hash, shard) = self.shard(&answer.key);
        let (_replacing, mut answers) = (shard.replacing.lock(), shard.answers.write());
        let replaced = match answers.find_mut(hash, |it| it.1.key == answer.key) {
            Some((_, old)) if is_better(old) => return,
            Some((_, old)) => Some(std::mem::replace(old, Arc::clone(answer))),
            None => {
                answers.insert_unique(hash, (hash, Arc::clone(answer)), |it| it.0);
                None
            }
        };
        drop(answers);
        then(replaced);
    }

    /// Runs `work` if this very answer is in the index, and lets no other take its place meanwhile.
    pub fn while_holding(&self, answer: &Arc<Answer>, work: impl FnOnce()) {
        let _replacing = self.shard(&answer.key).1.replacing.lock();
        if self.holds(answer) {
            work();
        }
    }

    /// Whether this very answer is in the index.
    pub fn holds(&self, answer: &Arc<Answer>) -> bool {
        self.get(&answer.key).is_some_and(|held| Arc::ptr_eq(&held, answer))
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.answers.read().len()).sum()
    }

    /// It holds no lock while the caller looks at an answer.
    pub fn all(&self) -> impl Iterator<Item = Arc<Answer>> {
        self.shards.iter().flat_map(|shard| -> Vec<_> {
            shard.answers.read().iter().map(|it| Arc::clone(&it.1)).collect()
        })
    }

    /// Only this very answer, and not one that has replaced it.
    pub fn remove(&self, answer: &Arc<Answer>) {
        let (hash, shard) = self.shard(&answer.key);
        if let Ok(found) = shard.answers.write().find_entry(hash, |it| Arc::ptr_eq(&it.1, answer)) {
            found.remove();
        }
    }

    #[inline]
    fn shard(&self, key: &[u8]) -> (u64, &Shard) {
        // The table itself uses the lowest bits and the highest.
        let hash = self.hasher.hash_one(key);
        (hash, &self.shards[(hash >> 40) as usize % SHARDS])
    }
}
