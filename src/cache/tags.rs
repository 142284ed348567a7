//! What a stored answer carries for the sake of invalidation.
//!
//! A *tag* stands for something that answers depend on, such as an entry. A change to the directory
//! *stamps* the tags that it affects, in the invalidation table. This file has only the data.
//! `proxy::invalidation` chooses an answer's tags, stamps them, and checks them.

use std::sync::atomic::{AtomicU64, Ordering};

use once_cell::race::OnceBox;

use super::Content;

/// About how many tags an answer has for its base and its filter.
const REQUEST_TAGS: usize = 8;

/// An answer has at most one tag for the DNs in its values for each this many of its bytes.
pub const BYTES_PER_REFERENCE: usize = 32;

/// The tags of one answer, and what earlier checks of them have found. The lists are boxed twice,
/// so that they take one word each until they are needed.
#[derive(Debug, Default)]
pub struct Tags {
    /// Whether writes and the change feed invalidate the answer, and not only purges.
    pub heeds_writes: bool,
    /// How many changes had been applied when the answer was last found valid. While that number
    /// stays the same, the answer needs no further check.
    pub valid_at_change_count: AtomicU64,
    /// The tags, sorted. They are worked out when first needed, which is after a change.
    pub list: OnceBox<Box<[Tag]>>,
    /// The hashes of the names of the answer's entries. They too are worked out when first needed,
    /// which is after a change by a client that is not known to have write rights.
    pub entry_names: OnceBox<Box<[u32]>>,
}

/// The hash of one thing that answers depend on.
pub type Tag = u32;

impl Tags {
    /// Makes the tags of an answer that has not been checked yet.
    pub fn new(heeds_writes: bool) -> Self {
        Self { heeds_writes, ..Self::default() }
    }

    /// Takes over what the checks of an `earlier` answer with the same responses have found. The
    /// changes that it has passed may have been forgotten since.
    pub fn inherit_checks(&self, earlier: &Self) {
        if self.heeds_writes == earlier.heeds_writes {
            let count = earlier.valid_at_change_count.load(Ordering::Relaxed);
            self.valid_at_change_count.fetch_max(count, Ordering::Relaxed);
        }
    }

    /// Estimates the bytes that the tags and names of an answer with `content` will take.
    pub fn estimate_size(content: &Content) -> usize {
        let entries = content.lifetimes.entry_count as usize;
        // Few answers are made of DNs alone.
        let references = content.messages.size() / BYTES_PER_REFERENCE / 4;
        (REQUEST_TAGS + 2 * entries + references) * size_of::<Tag>()
    }
}
