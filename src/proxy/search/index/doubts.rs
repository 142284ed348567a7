//! The parts of a table that changes may have outdated, and that have not been read again yet.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use crate::clock::Time;
use crate::proxy::invalidation::{Gain, NameHash};

/// The most doubts of all kinds. With more, loading the table again is cheaper.
const MAX_COUNT: usize = 1 << 15;

/// The most repairs that wait for their rows to be found.
const MAX_REPAIRS: usize = 256;

/// The most DNs with one hash.
const MAX_DNS: usize = 8;

/// What is in doubt in one table.
#[derive(Default)]
pub struct Doubts {
    entries: HashMap<NameHash, Doubt, ahash::RandomState>,
    /// The values that some entry may have gained, each with the number of reasons to think so.
    gains: HashMap<Gain, usize, ahash::RandomState>,
    /// The repairs of links whose rows have yet to be found, oldest first. While there is one, the
    /// table answers nothing.
    pub repairs: Vec<Repair>,
    /// When the last repair settles. An entry that was read before may have had such a link.
    pub repaired_at: Time,
    has_overflowed: bool,
}

/// The doubt about the entries whose names have one hash.
#[derive(Clone, Default)]
pub struct Doubt {
    /// The DNs to read, besides those of the table's rows.
    pub dns: Vec<Box<[u8]>>,
    gains: Vec<Gain>,
    /// Only a read from after this time ends the doubt.
    pub settles_at: Time,
}

/// A change to all links to some names.
#[derive(Clone)]
pub struct Repair {
    pub names: Vec<NameHash>,
    /// What each row with such a link may have gained.
    pub gains: Vec<Gain>,
    pub settles_at: Time,
}

impl Doubts {
    /// Tells whether nothing is in doubt.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.gains.is_empty() && self.repairs.is_empty()
    }

    /// Tells whether there are more than may be kept.
    pub fn are_too_many(&self) -> bool {
        self.has_overflowed
            || self.entries.len() + self.gains.len() > MAX_COUNT
            || self.repairs.len() > MAX_REPAIRS
    }

    /// Tells whether the entry `name` is in doubt.
    #[inline]
    pub fn has_entry(&self, name: NameHash) -> bool {
        !self.entries.is_empty() && self.entries.contains_key(&name)
    }

    /// Tells whether some entry may have gained a value of `key`. `hash` is called only if that
    /// depends on the value, and gives `None` for one that may equal any.
    #[inline]
    pub fn has_gain(&self, key: usize, hash: impl FnOnce() -> Option<u32>) -> bool {
        let has = |value| self.gains.contains_key(&Gain { key, value });
        !self.gains.is_empty() && (has(None) || hash().is_none_or(|hash| has(Some(hash))))
    }

    /// Puts the entry `name` in doubt, or renews the doubt. `dn` is for one that has no row.
    pub fn add(&mut self, name: NameHash, dn: Option<&[u8]>, gains: &[Gain], settles_at: Time) {
        let doubt = self.entries.entry(name).or_default();
        doubt.settles_at = doubt.settles_at.max(settles_at);

        if let Some(dn) = dn.filter(|dn| !doubt.dns.iter().any(|known| **known == **dn)) {
            self.has_overflowed |= doubt.dns.len() == MAX_DNS;
            doubt.dns.push(dn.into());
        }
        for gain in gains {
            if !doubt.gains.contains(gain) {
                doubt.gains.push(*gain);
                *self.gains.entry(*gain).or_default() += 1;
            }
        }
    }

    /// Notes `gains` that no read can clear up, so that they stay in doubt until the next load.
    pub fn add_lasting(&mut self, gains: &[Gain]) {
        for gain in gains {
            *self.gains.entry(*gain).or_default() += 1;
        }
    }

    /// Keeps the entry `name` in doubt until after `time`, if it is in doubt.
    pub fn postpone(&mut self, name: NameHash, time: Time) {
        if let Some(doubt) = self.entries.get_mut(&name) {
            doubt.settles_at = doubt.settles_at.max(time);
        }
    }

    /// Lists the entries that a read at `now` would clear up.
    pub fn due(&self, now: Time) -> impl Iterator<Item = (NameHash, &Doubt)> {
        let entries = self.entries.iter().map(|(name, doubt)| (*name, doubt));
        entries.filter(move |(_, doubt)| doubt.settles_at.max(self.repaired_at) < now)
    }

    /// Ends the doubt about `name` if a read of `dns` at `read_at` has cleared it up, and tells
    /// whether it has.
    pub fn clear(&mut self, name: NameHash, dns: &[Box<[u8]>], read_at: Time) -> bool {
        let Entry::Occupied(entry) = self.entries.entry(name) else { return false };
        if entry.get().settles_at.max(self.repaired_at) >= read_at || entry.get().dns != dns {
            return false;
        }

        for gain in entry.remove().gains {
            if let Entry::Occupied(mut count) = self.gains.entry(gain) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
        true
    }
}
