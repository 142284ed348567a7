//! Remembers what last invalidated the answer to each search, for `ttldap explain`.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::clock::Time;
use crate::proxy::invalidation::recent::RecentMap;

/// For how many searches the last drop is remembered, at least.
const CAPACITY: usize = 8192;

/// The last drop of each search that has had one lately.
pub struct Drops {
    /// The notes, by the hash of the answer's key.
    notes: Mutex<RecentMap<u64, Arc<Note>>>,
    hasher: ahash::RandomState,
}

/// Says what a change was.
pub struct Note {
    /// A phrase such as `a delete of "cn=a", from the change feed`.
    pub text: String,
    /// When the change was applied.
    pub at: Time,
}

impl Note {
    /// Returns the note for an answer that could not be checked.
    pub fn lost() -> Arc<Self> {
        let text = "more changes than it could be checked against".to_owned();
        Arc::new(Self { text, at: Time::now() })
    }
}

impl Default for Drops {
    fn default() -> Self {
        Self { notes: Mutex::new(RecentMap::new(CAPACITY)), hasher: ahash::RandomState::new() }
    }
}

impl Drops {
    /// Remembers that the change of `note` has invalidated the answer for `key`.
    pub fn insert(&self, key: &[u8], note: Arc<Note>) {
        self.notes.lock().insert(self.hasher.hash_one(key), note);
    }

    /// Returns what last invalidated an answer for `key`, if that is remembered.
    pub fn get(&self, key: &[u8]) -> Option<Arc<Note>> {
        self.notes.lock().get(&self.hasher.hash_one(key)).cloned()
    }
}
