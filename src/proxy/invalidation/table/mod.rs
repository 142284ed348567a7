//! The table that tells whether a change has invalidated an answer.
//!
//! A change searches for nothing and removes nothing. It is appended to a log, and *stamps* a few
//! *tags*: hashes of things that answers depend on. The first lookup of an answer after a change
//! finds the changes that have stamped one of the answer's own tags, and asks whether one of those
//! can have altered it. The same test keeps a fetch that a write overtook out of the cache.
//!
//! An answer's tags are worked out only then, so a directory that never changes needs none.

mod unproven;

mod log;

mod drops;
mod tags;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::dependencies::{Dependencies, RequestDependencies};
use super::hash::NameHash;
use super::schema::{Schema, SchemaCache};
use crate::cache::{Answer, Key, Tag};
use crate::clock::{AtomicTime, Time};
use drops::Drops;
pub use drops::Note;
use log::{ChangeLog, Position};
pub use log::{Effect, Record};
use tags::{Aspect, IndexedAttribute, TaggedNames, Tagger};
use unproven::{UnprovenWrite, UnprovenWrites};

/// How many slots the tags share for the quick test of whether they were stamped.
const SLOT_COUNT: usize = 1 << 14;

/// By the values of how many attributes the answers of one public identity are indexed, besides
/// those that usually identify an entry. An answer that requires any further one is checked against
/// every change in its scope.
const MAX_INDEXED_ATTRIBUTES: usize = 32;

/// Bounds one check of one answer: the changes that it looks at, times the terms of the filter.
const MAX_COMPARISONS: usize = 1 << 16;

/// How many changes a fetch is compared with before it counts as overtaken.
const MAX_CHANGES_DURING_FETCH: usize = 32;

/// The value of an answer's `valid_at_change_count` once it is known to be invalidated.
const INVALIDATED: u64 = u64::MAX;

/// The recent changes, and what they mean for each answer. There is one for the whole process.
pub struct InvalidationTable {
    /// How many changes were applied, which is the number of the last. It is raised after that
    /// change's stamps are in place.
    change_count: AtomicU64,
    /// The latest time of any change in the log.
    last_change_at: AtomicTime,
    /// For each slot, the number of the last change that stamped one of its tags. This spares most
    /// checks the lock.
    slots: Box<[AtomicU64]>,
    index: RwLock<IndexedLog>,
    tagger: Tagger,
    /// The tag of purges, which all answers have, and that of wide changes, which most have.
    common_tags: [Tag; 2],
    /// The schema of the directory in force.
    schema: RwLock<Arc<SchemaCache>>,
    /// The latest period in which a write whose outcome is unknown may still take effect.
    pending_period: Mutex<Range<Time>>,
    /// The writes that any client can cause, which are kept out of the log.
    unproven_writes: UnprovenWrites,
    drops: Drops,
    /// Wakes the sweep when the log has filled a segment.
    has_grown: Notify,
    /// Wakes the tasks that follow the log.
    has_changed: Notify,
}

/// The log, and the attributes by whose values its records are indexed.
#[derive(Default)]
struct IndexedLog {
    log: ChangeLog,
    attributes: Vec<IndexedAttribute>,
}

impl Default for InvalidationTable {
    fn default() -> Self {
        let tagger = Tagger::default();
        Self {
            change_count: AtomicU64::new(0),
            last_change_at: AtomicTime::default(),
            slots: (0..SLOT_COUNT).map(|_| AtomicU64::new(0)).collect(),
            index: RwLock::default(),
            common_tags: [Aspect::Purge, Aspect::Wide].map(|aspect| tagger.tag(aspect)),
            tagger,
            schema: RwLock::default(),
            pending_period: Mutex::default(),
            unproven_writes: UnprovenWrites::default(),
            drops: Drops::default(),
            has_grown: Notify::new(),
            has_changed: Notify::new(),
        }
    }
}

impl InvalidationTable {
    /// Has all later checks use the schema in `cache`.
    pub(super) fn use_schema(&self, cache: Arc<SchemaCache>) {
        *self.schema.write() = cache;
    }

    /// Applies the `effects` of one change, to the answers that were requested up to `note.at`.
    /// `pending_for` is for how long after that the change may yet take effect.
    pub(super) fn apply(&self, effects: Vec<Effect>, note: Note, pending_for: Duration) {
        let at = note.at;
        self.extend_pending_period(at..at + pending_for);

        let note = Arc::new(note);
        let schema = self.schema();
        let mut index = self.index.write();
        self.last_change_at.advance(at);
        let number = self.change_count.load(Ordering::SeqCst) + 1;
        let position = Position { number, time: self.last_change_at.get() };

        for effect in effects {
            let tags = self.tagger.tags(index.aspects_of(&effect, &schema));
            for &tag in &tags {
                self.slot(tag).store(number, Ordering::SeqCst);
            }
            let record =
                Record { effect, at, settles_at: at + pending_for, note: Arc::clone(&note) };
            if index.log.push(position, record, &tags) {
                self.has_grown.notify_one();
            }
        }
        self.change_count.store(number, Ordering::SeqCst);
        drop(index);

        self.has_changed.notify_waiters();
    }

    /// Applies an unproven write to the entry `name`. Answers that were requested up to the start
    /// of `period` are invalidated, and those up to its end are provisional.
    pub(super) fn apply_unproven(&self, name: NameHash, period: Range<Time>, note: Note) {
        self.unproven_writes.insert(name, UnprovenWrite { period, note: Arc::new(note) });

        // Only the holder of this lock may raise the count.
        let _index = self.index.write();
        self.change_count.fetch_add(1, Ordering::SeqCst);
    }

    /// Tells whether a change has invalidated `answer` since its request went upstream. While no
    /// change at all is applied, this costs one comparison.
    #[inline]
    pub fn is_invalidated(&self, answer: &Answer) -> bool {
        let change_count = self.change_count.load(Ordering::SeqCst);
        let valid_at = answer.tags.valid_at_change_count.load(Ordering::Relaxed);
        valid_at != change_count && self.check(answer, valid_at, change_count)
    }

    /// Invalidates a new `answer` if a change from the time `since` on can have altered it. That is
    /// earlier than its request, for an answer from a server that may lag behind another.
    pub fn check_from(&self, answer: &Answer, since: Option<Time>) {
        let Some(time) = since else { return };
        if let Some(note) = self.find_change(answer, Position { number: 0, time }) {
            answer.tags.valid_at_change_count.store(INVALIDATED, Ordering::Relaxed);
            self.drops.insert(&answer.key, note);
        }
    }

    /// Returns what last invalidated an answer for `key`, if that is remembered.
    pub fn last_drop(&self, key: &[u8]) -> Option<Arc<Note>> {
        self.drops.get(key)
    }

    /// Tells whether any change but an unproven write was applied at or after `time`.
    pub fn has_changes_since(&self, time: Time) -> bool {
        self.last_change_at.get() >= time
    }

    /// Returns a number that is raised by every change, unproven writes included.
    pub fn change_count(&self) -> u64 {
        self.change_count.load(Ordering::SeqCst)
    }

    /// Returns the present [`Self::change_count`], and the records of the changes after number
    /// `seen` that a read at `read_at` may lack. Those are `None` if some have been forgotten.
    pub fn changes_after(&self, seen: u64, read_at: Time) -> (u64, Option<Vec<Arc<Record>>>) {
        let index = self.index.read();
        (self.change_count(), index.log.after(Position { number: seen, time: read_at }))
    }

    /// Completes when the log has a change after number `seen`, and perhaps earlier.
    pub async fn until_change_after(&self, seen: u64) {
        let changed = self.has_changed.notified();
        if self.change_count() == seen {
            changed.await;
        }
    }

    /// Tells whether an unproven write may have changed the entry `name` since `read_at`.
    #[inline]
    pub fn has_unproven_write(&self, name: NameHash, read_at: Time) -> bool {
        self.unproven_writes.may_have_changed(name, read_at)
    }

    /// Tells whether a change is likely to invalidate the answer for `key`, whose fetch `began`
    /// before it. Only the answer itself can tell for sure.
    pub fn is_overtaken(&self, key: &Key, began: Time, heeds_writes: bool) -> bool {
        if !self.has_changes_since(began) {
            return false;
        }
        let schema = self.schema();
        let Some(dependencies) = RequestDependencies::of(key, &schema) else { return true };

        let index = self.index.read();
        index.log.since(began).enumerate().any(|(count, record)| match &record.effect {
            _ if count == MAX_CHANGES_DURING_FETCH => true,
            Effect::Purge(_) => true,
            _ if !heeds_writes => false,
            Effect::Entry(change) => dependencies.is_likely_altered_by(change),
            Effect::Partition(_) | Effect::RequestedSince(_) => true,
        })
    }

    /// Returns the time until which a write of unknown outcome may yet outdate `answer`, if there
    /// is such a write. Nothing would report that it took effect, so the answer is worthless
    /// afterwards.
    ///
    /// `was_checked_before` is true for an answer that does not come straight from the directory.
    pub fn provisional_until(&self, answer: &Answer, was_checked_before: bool) -> Option<Time> {
        if !answer.tags.heeds_writes {
            return None;
        }
        let requested_at = answer.content.requested_at;
        let pending = self.pending_period.lock().clone();

        // Only the latest period is kept. A new answer that was requested before it may have
        // overlapped an earlier one, so it counts as exposed. An answer that was checked before has
        // passed that test, and the later writes invalidate it if they concern it.
        let is_exposed =
            requested_at < pending.end && (!was_checked_before || requested_at >= pending.start);

        let unproven_end = self.unproven_writes.affecting(answer).map(|write| write.period.end);
        [unproven_end, is_exposed.then_some(pending.end)].into_iter().flatten().min()
    }

    /// Completes when so many changes have come that every answer should be checked, before the log
    /// forgets them.
    pub async fn until_sweep_is_due(&self) {
        self.has_grown.notified().await;
    }

    /// Checks `answer` against the changes after number `valid_at`, up to `change_count` at least,
    /// and notes the result in it. Tells whether it is invalidated.
    fn check(&self, answer: &Answer, valid_at: u64, change_count: u64) -> bool {
        if valid_at == INVALIDATED {
            return true;
        }

        let checked = Position { number: valid_at, time: answer.content.requested_at };
        if self.is_unstamped(answer, checked) {
            answer.tags.valid_at_change_count.fetch_max(change_count, Ordering::Relaxed);
            return false;
        }
        let cause = self.find_change(answer, checked).or_else(|| self.find_unproven_write(answer));

        let result = if cause.is_some() { INVALIDATED } else { change_count };
        answer.tags.valid_at_change_count.fetch_max(result, Ordering::Relaxed);
        let Some(note) = cause else { return false };
        self.drops.insert(&answer.key, note);
        true
    }

    /// Tells quickly whether `answer` has its tags already, and nothing since `checked` can concern
    /// it. In a busy directory, that is how nearly every check ends.
    #[inline]
    fn is_unstamped(&self, answer: &Answer, checked: Position) -> bool {
        answer.tags.list.get().is_some_and(|own| {
            let stamps = own.iter().chain(&self.common_tags).map(|&tag| self.slot(tag));
            stamps.fold(0, |last, slot| slot.load(Ordering::SeqCst).max(last)) <= checked.number
                && !self.unproven_writes.has_any_since(checked.time)
        })
    }

    /// Returns the note of a change in the log that invalidates `answer`, if there is one.
    fn find_change(&self, answer: &Answer, checked: Position) -> Option<Arc<Note>> {
        if !self.has_changes_since(checked.time) {
            return None;
        }
        let is_stamped = |tag: &Tag| self.slot(*tag).load(Ordering::SeqCst) > checked.number;

        // The wide changes go first, since an answer that they invalidate needs no tags of its own.
        let common_count = if answer.tags.heeds_writes { 2 } else { 1 };
        let common_tags = self.common_tags[..common_count].iter().copied();
        let stamped: Vec<_> = common_tags.filter(is_stamped).collect();
        let wide_cause = self.find_among(&stamped, answer, checked);
        if wide_cause.is_some() || !answer.tags.heeds_writes {
            return wide_cause;
        }

        // Every change to a named entry stamps this.
        if !is_stamped(&self.tagger.tag(Aspect::Always)) {
            return None;
        }
        let stamped: Vec<_> = self.tags_of(answer).iter().copied().filter(is_stamped).collect();
        self.find_among(&stamped, answer, checked)
    }

    /// Does what [`Self::find_change`] does, for the changes that have stamped one of `tags`.
    fn find_among(&self, tags: &[Tag], answer: &Answer, checked: Position) -> Option<Arc<Note>> {
        if tags.is_empty() {
            return None;
        }
        let Some(mut records) = self.index.read().log.find(tags, checked) else {
            return Some(Note::lost());
        };
        records.retain(|record| record.at >= checked.time);
        if records.is_empty() {
            return None;
        }

        let schema = self.schema();
        let Some(dependencies) = Dependencies::of(&answer.key, &answer.content, &schema) else {
            return Some(Note::lost());
        };
        let invalidates = |record: &&Arc<Record>| match &record.effect {
            Effect::Entry(change) => {
                let names = TaggedNames { tagger: &self.tagger, tags: self.tags_of(answer) };
                dependencies.is_altered_by(change, &names)
            }
            Effect::Partition(partition) => *partition == dependencies.partition,
            Effect::RequestedSince(since) => checked.time >= *since,
            Effect::Purge(path) => dependencies.area.overlaps(path),
        };

        let max_records = MAX_COMPARISONS / dependencies.term_count();
        match records.iter().take(max_records).find(invalidates) {
            Some(record) => Some(Arc::clone(&record.note)),
            None => (records.len() > max_records).then(Note::lost),
        }
    }

    /// Returns the note of an unproven write that invalidates `answer`, if there is one.
    fn find_unproven_write(&self, answer: &Answer) -> Option<Arc<Note>> {
        if !answer.tags.heeds_writes {
            return None;
        }
        let write = self.unproven_writes.affecting(answer)?;
        (write.period.start >= answer.content.requested_at).then_some(write.note)
    }

    /// Returns the tags of `answer`, and works them out if this is the first time.
    fn tags_of<'a>(&self, answer: &'a Answer) -> &'a [Tag] {
        answer.tags.list.get_or_init(|| {
            let schema = self.schema();
            let aspects = match Dependencies::of(&answer.key, &answer.content, &schema) {
                Some(it) => tags::of_answer(&it, |attribute| self.index_by(attribute, &schema)),
                None => vec![Aspect::Always],
            };
            Box::new(self.tagger.tags(aspects))
        })
    }

    /// Makes all changes, past and future, stamp the values of an attribute. Tells whether it
    /// could.
    fn index_by(&self, indexed: IndexedAttribute, schema: &Schema) -> bool {
        if let Some(is_indexed) = self.index.read().has_or_lacks_room_for(indexed) {
            return is_indexed;
        }
        let mut index = self.index.write();
        if let Some(is_indexed) = index.has_or_lacks_room_for(indexed) {
            return is_indexed;
        }

        let number = self.change_count.load(Ordering::SeqCst);
        index.log.stamp_all(|record| {
            let Effect::Entry(change) = &record.effect else { return Box::default() };
            let tags = self.tagger.tags(tags::of_values(change, indexed, schema));
            for &tag in &tags {
                self.slot(tag).store(number, Ordering::SeqCst);
            }
            tags
        });

        // This stands in for the changes that the log has forgotten.
        let any_value = self.tagger.tag(Aspect::Value(indexed.0, indexed.1.id, None));
        self.slot(any_value).store(number, Ordering::SeqCst);
        index.attributes.push(indexed);
        true
    }

    /// Joins `period` to the pending period if the two overlap, and otherwise replaces that.
    fn extend_pending_period(&self, period: Range<Time>) {
        if period.start == period.end {
            return;
        }

        let mut pending = self.pending_period.lock();
        if period.start > pending.end {
            *pending = period;
        } else {
            *pending = pending.start.min(period.start)..pending.end.max(period.end);
        }
    }

    fn slot(&self, tag: Tag) -> &AtomicU64 {
        &self.slots[tag as usize % SLOT_COUNT]
    }

    /// Returns the directory's schema, or an empty one, in which every attribute is in doubt.
    pub fn schema(&self) -> Arc<Schema> {
        self.schema.read().get().unwrap_or_default()
    }
}

impl IndexedLog {
    /// Lists what `effect` stamps.
    fn aspects_of(&self, effect: &Effect, schema: &Schema) -> Vec<Aspect> {
        match effect {
            Effect::Entry(change) => {
                let values =
                    self.attributes.iter().flat_map(|&it| tags::of_values(change, it, schema));
                tags::of_change(change, schema).into_iter().chain(values).collect()
            }
            Effect::Partition(_) | Effect::RequestedSince(_) => vec![Aspect::Wide],
            Effect::Purge(_) => vec![Aspect::Purge],
        }
    }

    /// Returns true if the attribute is indexed, false if it cannot be, and otherwise `None`.
    fn has_or_lacks_room_for(&self, (partition, attribute): IndexedAttribute) -> Option<bool> {
        let of_partition = || self.attributes.iter().filter(|it| it.0 == partition).map(|it| it.1);
        if of_partition().any(|indexed| indexed.id == attribute.id) {
            return Some(true);
        }

        let other_count = of_partition().filter(|indexed| !indexed.is_identifying).count();
        (!attribute.is_identifying && other_count == MAX_INDEXED_ATTRIBUTES).then_some(false)
    }
}
