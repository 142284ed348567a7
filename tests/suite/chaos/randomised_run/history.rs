//! The history of writes in a randomised run.
//!
//! A client notes each write here before it sends it, and again when it has ended. The checker then
//! works out which states of an entry an answer may show. Entries go by their numbers, as in
//! `entries.rs`.

use std::sync::RwLock;
use std::time::{Duration, Instant};

use super::entries::ENTRIES;
use crate::support::protocol::code;

/// The time within which a write whose outcome is unknown is applied, if it ever is.
const LONGEST_WRITE_DELAY: Duration = Duration::from_secs(5);
/// The age at which an acknowledged write lets the history forget those that ended before it began.
/// By then they can neither explain an answer nor rule one out.
const RETENTION: Duration = Duration::from_secs(90);

/// The writes to each entry that were or may have been applied, in the order in which they began.
pub struct History([RwLock<Vec<Write>>; ENTRIES]);

/// One write to one entry.
#[derive(Clone, Debug)]
pub struct Write {
    /// The random number that identifies this write, and determines the values that it sets.
    pub version: u64,
    pub kind: WriteKind,
    /// Whether it went straight to the directory, so that the proxy did not see it.
    pub is_direct: bool,
    /// A time just before the request was sent.
    pub began: Instant,
    /// The time by which it was applied, if it ever was. This is `None` while the client waits for
    /// the result, and may lie in the future if the outcome is unknown.
    pub ended: Option<Instant>,
    /// Whether the client got a result that says that it was applied.
    pub is_acknowledged: bool,
}

/// The LDAP operation of a write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteKind {
    Add,
    Modify,
    Delete,
}

impl Write {
    /// Tells whether it had ended before `other` began.
    pub fn is_surely_before(&self, other: &Self) -> bool {
        self.ended.is_some_and(|ended| ended < other.began)
    }
}

impl Default for History {
    /// Returns a history in which each entry has just been added at version 0.
    fn default() -> Self {
        let first = Write {
            version: 0,
            kind: WriteKind::Add,
            is_direct: false,
            began: Instant::now(),
            ended: Some(Instant::now()),
            is_acknowledged: true,
        };
        Self(std::array::from_fn(|_| RwLock::new(vec![first.clone()])))
    }
}

impl History {
    /// Returns the writes to one entry, oldest first.
    pub fn writes_to(&self, entry: usize) -> Vec<Write> {
        self.0[entry].read().unwrap().clone()
    }

    /// Notes a write that is about to be sent, and forgets those that are too old to matter.
    pub fn begin(&self, entry: usize, version: u64, kind: WriteKind, is_direct: bool) {
        let mut writes = self.0[entry].write().unwrap();
        let began = Instant::now();

        let is_old = |write: &&Write| write.is_acknowledged && write.began.elapsed() > RETENTION;
        if let Some(cutoff) = writes.iter().rfind(is_old).map(|write| write.began) {
            writes.retain(|write| write.ended.is_none_or(|ended| ended >= cutoff));
        }

        writes.push(Write { version, kind, is_direct, began, ended: None, is_acknowledged: false });
    }

    /// Notes how a write ended. `result_code` is `None` if the client got no result.
    pub fn end(&self, entry: usize, version: u64, result_code: Option<u32>) {
        let mut writes = self.0[entry].write().unwrap();
        let index = writes.iter().position(|write| write.version == version).unwrap();

        match result_code {
            // A tree delete that ends in adminLimitExceeded has deleted its entry.
            Some(code::SUCCESS | code::ADMIN_LIMIT_EXCEEDED) => {
                writes[index].ended = Some(Instant::now());
                writes[index].is_acknowledged = true;
            }
            // The outcome is unknown.
            None | Some(code::UNAVAILABLE) => {
                writes[index].ended = Some(Instant::now() + LONGEST_WRITE_DELAY);
            }
            // It was refused, so no answer may ever show it.
            Some(_) => {
                writes.remove(index);
            }
        }
    }
}
