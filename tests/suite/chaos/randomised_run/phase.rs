//! Which writes go through the proxy at each moment of a randomised run.
//!
//! An odd spelling or a tree delete invalidates every answer, and so hides a write that has
//! invalidated too little. Each kind therefore has a time of its own.

use std::time::Duration;

/// The length of one cycle of writes and a pause, in milliseconds.
const CYCLE: u128 = 6000;

/// One part of a cycle.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Every write invalidates only what it alters. This begins each cycle.
    PlainWrites,
    /// Most writes spell their DN ambiguously. This follows in every other cycle.
    OddSpellings,
    /// Entries are added, and removed by tree deletes that stop halfway. This follows in the
    /// remaining cycles.
    TreeDeletes,
    /// No write goes through the proxy, so that copies get the time to expire.
    Pause,
    /// The middle of a pause, by which the earlier writes have been applied. Only writes without
    /// rights go through the proxy.
    Quiet,
}

impl Phase {
    /// Returns the phase at `elapsed` from the start of a round.
    pub fn at(elapsed: Duration) -> Self {
        let is_even_cycle = (elapsed.as_millis() / CYCLE).is_multiple_of(2);
        match elapsed.as_millis() % CYCLE {
            0..1500 => Self::PlainWrites,
            1500..3000 if is_even_cycle => Self::OddSpellings,
            1500..3000 => Self::TreeDeletes,
            4200..5550 => Self::Quiet,
            _ => Self::Pause,
        }
    }

    /// Tells whether entries are added only to be deleted in an unusual way.
    pub fn has_odd_deletes(self) -> bool {
        matches!(self, Self::OddSpellings | Self::TreeDeletes)
    }

    /// Tells whether writes of a random kind go through the proxy.
    pub fn has_random_writes(self) -> bool {
        matches!(self, Self::PlainWrites | Self::OddSpellings)
    }
}

/// Returns how many upstreams the proxy has at `elapsed` from the start of a round.
///
/// With two, the faults make it move between them all the time. It then allows for replication lag,
/// and keeps no answer for an entry that was just written. So most cycles have one.
pub fn upstream_count(elapsed: Duration) -> usize {
    if (elapsed.as_millis() / CYCLE).is_multiple_of(3) { 2 } else { 1 }
}
