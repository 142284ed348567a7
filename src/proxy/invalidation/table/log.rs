//! The recent changes, indexed by the tags that they stamp.
//!
//! The log is a few segments of bounded size. When it is full, the oldest segment is forgotten, and
//! an answer that has not been checked against that one counts as invalidated. The sweep checks
//! every answer long before that.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::drops::Note;
use crate::cache::{Partition, Tag};
use crate::clock::Time;
use crate::proxy::invalidation::change::EntryChange;
use crate::proxy::invalidation::hash::NameHash;

/// The bytes of memory from which a segment counts as full.
const SEGMENT_SIZE: usize = 4 << 20;
/// How many segments are kept.
const MAX_SEGMENTS: usize = 4;

/// An estimate of the bytes that a record takes besides its change, and that each stamp takes.
const RECORD_OVERHEAD: usize = 256;
const STAMP_SIZE: usize = 24;

/// The changes that are remembered, oldest first.
#[derive(Default)]
pub struct ChangeLog {
    segments: VecDeque<Segment>,
    /// The number of the last change that was forgotten, and a time no earlier than any such.
    forgotten: Position,
}

/// One effect of one change.
pub struct Record {
    pub effect: Effect,
    /// Only answers that were requested up to this time are affected.
    pub at: Time,
    /// When the change has surely taken effect. That is after `at` if its outcome is unknown.
    pub settles_at: Time,
    /// Says what the change was.
    pub note: Arc<Note>,
}

/// Which answers a record invalidates.
#[derive(Clone)]
pub enum Effect {
    /// Those that this change to an entry alters.
    Entry(EntryChange),
    /// Those of this public identity.
    Partition(Partition),
    /// All that were requested from this time on.
    RequestedSince(Time),
    /// Those that reach into the subtree at the end of this path, even if they ignore writes.
    Purge(Vec<NameHash>),
}

/// A place in the sequence of changes, both by their numbers and by time.
#[derive(Clone, Copy, Default)]
pub struct Position {
    pub number: u64,
    pub time: Time,
}

/// A run of consecutive records.
#[derive(Default)]
struct Segment {
    /// Each record, with the number of its change and the latest time of any change up to it.
    /// Changes from other replicas may come out of order, but these times never go back.
    records: Vec<(Position, Arc<Record>)>,
    /// The index in `stamps` of each tag's last stamp.
    last_stamps: HashMap<Tag, u32, ahash::RandomState>,
    stamps: Vec<Stamp>,
    size: usize,
}

/// One record's stamp on one tag.
struct Stamp {
    /// The index in `records`.
    record: u32,
    /// The index in `stamps` of the tag's stamp before this.
    previous: Option<u32>,
}

impl Position {
    /// Tells whether a change here is news to an answer that has been checked up to the number in
    /// `checked`, and was requested at its time.
    fn is_news_to(self, checked: Self) -> bool {
        self.number > checked.number && self.time >= checked.time
    }
}

impl ChangeLog {
    /// Appends `record`, which stamps `tags`. Tells whether that has filled a segment.
    pub fn push(&mut self, position: Position, record: Record, tags: &[Tag]) -> bool {
        let has_filled = self.segments.back().is_some_and(|last| last.size >= SEGMENT_SIZE);
        if self.segments.len() == MAX_SEGMENTS
            && has_filled
            && let Some(oldest) = self.segments.pop_front()
            && let Some((last, _)) = oldest.records.last()
        {
            self.forgotten = *last;
        }
        if has_filled || self.segments.is_empty() {
            self.segments.push_back(Segment::default());
        }

        if let Some(segment) = self.segments.back_mut() {
            segment.size += RECORD_OVERHEAD;
            if let Effect::Entry(change) = &record.effect {
                segment.size += change.size();
            }
            segment.stamp(segment.records.len(), tags);
            segment.records.push((position, Arc::new(record)));
        }
        has_filled
    }

    /// Has each record stamp the further tags that `tags_of` gives. No record may have stamped one
    /// of those before.
    pub fn stamp_all(&mut self, mut tags_of: impl FnMut(&Record) -> Box<[Tag]>) {
        for segment in &mut self.segments {
            for index in 0..segment.records.len() {
                let tags = tags_of(&segment.records[index].1);
                segment.stamp(index, &tags);
            }
        }
    }

    /// Returns the records that have stamped one of `tags`, and are news to an answer at `checked`.
    /// Returns `None` if some may have been forgotten.
    pub fn find(&self, tags: &[Tag], checked: Position) -> Option<Vec<Arc<Record>>> {
        if self.forgotten.is_news_to(checked) {
            return None;
        }

        let mut found = Vec::new();
        for segment in &self.segments {
            let mut indexes = segment.find(tags, checked);
            indexes.sort_unstable();
            indexes.dedup();
            let records = indexes.into_iter().map(|index| &segment.records[index as usize].1);
            found.extend(records.cloned());
        }
        Some(found)
    }

    /// Returns the records after the number in `seen` that settle at or after its time, in order.
    /// Returns `None` if some may have been forgotten.
    pub fn after(&self, seen: Position) -> Option<Vec<Arc<Record>>> {
        if self.forgotten.is_news_to(seen) {
            return None;
        }

        let later = self.segments.iter().flat_map(|segment| {
            let first = segment.records.partition_point(|(at, _)| at.number <= seen.number);
            segment.records[first..].iter().map(|(_, record)| record)
        });
        Some(later.filter(|record| record.settles_at >= seen.time).cloned().collect())
    }

    /// Lists the records from `time` on, newest first.
    pub fn since(&self, time: Time) -> impl Iterator<Item = &Record> {
        let newest_first = self.segments.iter().flat_map(|segment| &segment.records).rev();
        newest_first.take_while(move |(position, _)| position.time >= time).map(|(_, it)| &**it)
    }
}

impl Segment {
    /// Stamps `tags` for the record with this index.
    fn stamp(&mut self, record: usize, tags: &[Tag]) {
        for &tag in tags {
            let previous = self.last_stamps.insert(tag, self.stamps.len() as u32);
            self.stamps.push(Stamp { record: record as u32, previous });
        }
        self.size += tags.len() * STAMP_SIZE;
    }

    /// Returns the indexes of the records that have stamped one of `tags`, and are news to an
    /// answer at `checked`.
    fn find(&self, tags: &[Tag], checked: Position) -> Vec<u32> {
        let first_news = self.records.partition_point(|(at, _)| !at.is_news_to(checked)) as u32;

        let mut indexes = Vec::new();
        for tag in tags {
            let mut next = self.last_stamps.get(tag).copied();
            while let Some(index) = next {
                let Stamp { record, previous } = self.stamps[index as usize];
                if record < first_news {
                    break;
                }
                indexes.push(record);
                next = previous;
            }
        }
        indexes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(number: u64) -> Position {
        Position { number, time: Time::at(number) }
    }

    fn push(log: &mut ChangeLog, number: u64, tags: &[Tag]) {
        let effect = Effect::RequestedSince(Time::ZERO);
        log.push(
            at(number),
            Record {
                effect,
                at: Time::at(number),
                settles_at: Time::at(number),
                note: Note::lost(),
            },
            tags,
        );
    }

    #[test]
    fn an_answer_finds_each_later_record_with_one_of_its_tags_once() {
        let mut log = ChangeLog::default();
        for (number, tags) in [(1, &[7][..]), (2, &[7, 8]), (3, &[9]), (4, &[8])] {
            push(&mut log, number, tags);
        }

        let times = |checked| -> Vec<_> {
            log.find(&[7, 8], checked).unwrap().iter().map(|record| record.at).collect()
        };
        assert_eq!(times(at(1)), [2, 4].map(Time::at));
        assert_eq!(times(Position { number: 0, time: Time::at(3) }), [Time::at(4)]);
    }

    #[test]
    fn the_log_is_bounded_and_only_an_unchecked_answer_suffers_from_that() {
        let mut log = ChangeLog::default();
        for number in 1..=100_000 {
            push(&mut log, number, &[number as Tag]);
        }

        assert_eq!(log.segments.len(), MAX_SEGMENTS);
        assert!(log.find(&[0], at(1)).is_none());
        let checked_lately = Position { number: 90_000, time: Time::at(1) };
        assert!(log.find(&[0], checked_lately).unwrap().is_empty());
    }
}
