//! Finds the commonest among keys that clients choose, in bounded memory.

use std::collections::HashMap;
use std::hash::Hash;

use parking_lot::Mutex;

/// The most keys that are counted at a time.
const MAX_KEYS: usize = 512;

/// A bounded table of counts. Rare keys are forgotten when it is full, so a count may be too low.
pub struct TopCounts<K> {
    counts: Mutex<HashMap<K, u64, ahash::RandomState>>,
}

impl<K> Default for TopCounts<K> {
    fn default() -> Self {
        Self { counts: Mutex::default() }
    }
}

impl<K: Clone + Hash + Ord> TopCounts<K> {
    /// Adds `count` to that of `key`, whose size must have a bound.
    pub fn add(&self, key: K, count: u64) {
        let mut counts = self.counts.lock();

        if counts.len() == MAX_KEYS && !counts.contains_key(&key) {
            // The rarer half makes room, so a flood of odd keys cannot push out the common ones.
            let mut all_counts: Vec<_> = counts.values().copied().collect();
            let (_lower, &mut median, _higher) = all_counts.select_nth_unstable(MAX_KEYS / 2);
            counts.retain(|_, count| *count > median);
        }

        *counts.entry(key).or_default() += count;
    }

    /// Returns the keys with their counts, the commonest first. Equal counts are ordered by key.
    pub fn commonest(&self) -> Vec<(K, u64)> {
        let mut rows: Vec<_> = self.counts.lock().clone().into_iter().collect();
        rows.sort_by(|(key_a, count_a), (key_b, count_b)| {
            count_b.cmp(count_a).then_with(|| key_a.cmp(key_b))
        });
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_odd_keys_is_bounded_and_leaves_the_common_one() {
        let counts = TopCounts::default();
        counts.add(0, 3);
        for key in 1..5000 {
            counts.add(key, 1);
        }

        assert!(counts.commonest().len() <= MAX_KEYS);
        assert_eq!(counts.commonest()[0], (0, 3));
    }
}
