//! Remembers the entries that a client without proven write rights may have changed.
//!
//! Anyone can fail to bind, have a write refused, or leave the outcome of one unknown. These must
//! stay out of the log of changes, where enough of them would push out the others and so invalidate
//! every answer. Here a name invalidates only the answers that hold or read that entry, and a flood
//! makes the proxy forget names instead.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::drops::Note;
use crate::cache::Answer;
use crate::clock::{AtomicTime, Time};
use crate::ldap::{Dn, Entry, Scope, Search, deref};
use crate::proxy::invalidation::hash::{NameHash, name_hash};
use crate::proxy::invalidation::recent::RecentMap;

/// How many names are remembered, at least.
const CAPACITY: usize = 8192;

/// The recent unproven writes, by the name of their entry.
pub struct UnprovenWrites {
    writes: RwLock<RecentMap<NameHash, UnprovenWrite>>,
    /// The latest end among `writes`. An answer that was requested later needs no look at its
    /// names.
    latest_end: AtomicTime,
}

/// The unproven writes to one entry, or to the entries of one answer.
#[derive(Clone)]
pub struct UnprovenWrite {
    /// Answers that were requested up to its start are invalidated. Those up to its end may yet be
    /// outdated without notice.
    pub period: Range<Time>,
    /// Says what the last of the writes was.
    pub note: Arc<Note>,
}

impl Default for UnprovenWrites {
    fn default() -> Self {
        Self { writes: RwLock::new(RecentMap::new(CAPACITY)), latest_end: AtomicTime::default() }
    }
}

impl UnprovenWrites {
    /// Remembers a `write` to the entry `name`.
    pub fn insert(&self, name: NameHash, write: UnprovenWrite) {
        self.latest_end.advance(write.period.end);

        let mut writes = self.writes.write();
        let latest = match writes.get(&name) {
            Some(earlier) => earlier.clone().joined_with(write),
            None => write,
        };
        writes.insert(name, latest);
    }

    /// Tells whether any write was not over at `time`. It takes no lock.
    #[inline]
    pub fn has_any_since(&self, time: Time) -> bool {
        self.latest_end.get() >= time
    }

    /// Tells whether a write to the entry `name` was not over at `read_at`.
    #[inline]
    pub fn may_have_changed(&self, name: NameHash, read_at: Time) -> bool {
        self.has_any_since(read_at)
            && self.writes.read().get(&name).is_some_and(|write| write.period.end >= read_at)
    }

    /// Returns the writes to the entries of `answer` as one, unless all were over before it was
    /// requested. It takes no lock if the writes to all other entries were over too.
    pub fn affecting(&self, answer: &Answer) -> Option<UnprovenWrite> {
        let requested_at = answer.content.requested_at;
        if !self.has_any_since(requested_at) {
            return None;
        }

        let names = answer.tags.entry_names.get_or_init(|| Box::new(entry_names(answer)));
        let writes = self.writes.read();
        let relevant = names.iter().filter_map(|name| writes.get(name));
        relevant
            .filter(|write| write.period.end >= requested_at)
            .cloned()
            .reduce(UnprovenWrite::joined_with)
    }
}

impl UnprovenWrite {
    /// Returns the write with the later of the two starts, and the later of the two ends.
    fn joined_with(self, other: Self) -> Self {
        let end = self.period.end.max(other.period.end);
        let later = if other.period.start >= self.period.start { other } else { self };
        Self { period: later.period.start..end, note: later.note }
    }
}

/// Hashes the name of each entry that `answer` holds or dereferences, and skips those that are no
/// DN. An answer without entries, such as a compare's, gives its base if it reads just that.
fn entry_names(answer: &Answer) -> Box<[NameHash]> {
    let hash = |text: &[u8]| Some(name_hash(&Dn::parse_leniently(Dn::without_extensions(text))?));
    let messages = &answer.content.messages;
    let mut dns = messages.bodies().filter_map(Entry::name_in).peekable();
    if dns.peek().is_some() {
        let targets = deref::targets_in(messages).map(|target| target.dn);
        return dns.chain(targets).filter_map(hash).collect();
    }

    let Some((_, request)) = answer.key.decode() else { return Box::default() };
    match Search::parse(&request) {
        Ok(search) if search.scope == Scope::Base => hash(search.base).into_iter().collect(),
        _ => Box::default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_other_names_affects_nothing() {
        let writes = UnprovenWrites::default();
        let answer = Answer::example(b"", 10, 70);
        let write_to = |name: &str, at| {
            let write =
                UnprovenWrite { period: Time::at(at)..Time::at(at + 5), note: Note::lost() };
            writes.insert(name_hash(&Dn::parse(name.as_bytes()).unwrap()), write);
        };

        for number in 0..20_000 {
            write_to(&format!("cn=n{number}"), 20 + number);
        }
        assert!(writes.affecting(&answer).is_none());

        write_to("CN=A", 30_000);
        assert_eq!(writes.affecting(&answer).unwrap().period, Time::at(30_000)..Time::at(30_005));
    }
}
