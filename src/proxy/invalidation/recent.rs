//! A map of bounded size that forgets its oldest keys.

use std::collections::HashMap;
use std::hash::Hash;

/// A map that keeps at least its last `capacity` keys, and at most twice as many.
pub struct RecentMap<K, V> {
    capacity: usize,
    newer: HashMap<K, V, ahash::RandomState>,
    older: HashMap<K, V, ahash::RandomState>,
}

impl<K: Hash + Eq, V> RecentMap<K, V> {
    /// Makes an empty map, which takes no memory yet.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, newer: HashMap::default(), older: HashMap::default() }
    }

    /// Sets the value of `key`, which becomes the newest.
    pub fn insert(&mut self, key: K, value: V) {
        if self.newer.len() >= self.capacity {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key, value);
    }

    /// Returns the value of `key`, unless there is none or it has been forgotten.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_keys_are_kept_and_the_oldest_forgotten() {
        let mut map = RecentMap::new(10);
        for key in 0..95 {
            map.insert(key, key);
        }

        assert!((85..95).all(|key| map.get(&key) == Some(&key)));
        assert!((0..75).all(|key| map.get(&key).is_none()));
    }
}
