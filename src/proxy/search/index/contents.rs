//! A loaded table with all that is known about it: answers lookups, and takes in changes.

use std::sync::Arc;
use std::time::Duration;

use super::columns::Projection;
use super::definition::{Definition, Lookup};
use super::doubts::{Doubts, Repair};
use super::lifetimes::Lifetimes;
use super::obstacle::Obstacle;
use super::row::Row;
use super::samples::{Form, Samples};
use super::table::{RowId, Table};
use crate::cache::{LifetimeSummary, count_down, prefetch};
use crate::clock::Time;
use crate::ldap::{Entry, MessagesBuilder, Search};
use crate::proxy::invalidation::{
    Effect, Impact, IndexDependencies, InvalidationTable, Note, Record,
};

/// The values of `derefAliases` that RFC 4511 defines.
const DEREF_VALUES: std::ops::RangeInclusive<i64> = 0..=3;

/// The size of the largest responses whose memory is kept for the next lookup.
const MAX_KEPT_SIZE: usize = 64 * 1024;

/// What one complete load has brought, and the updates since.
pub struct Contents {
    pub table: Table,
    pub scope_facts: ScopeFacts,
    pub samples: Samples,
    pub lifetimes: Lifetimes,
    pub change_state: ChangeState,
}

/// What a load has learnt besides the entries.
#[derive(Clone, Default, PartialEq)]
pub struct ScopeFacts {
    /// The bodies of the references that come with every answer, in order.
    pub references: Vec<Box<[u8]>>,
    /// Whether the base is an alias, or has one below it.
    pub has_aliases: bool,
}

/// How far the table has followed the log of changes.
#[derive(Default)]
pub struct ChangeState {
    /// The number of the last change that was taken in.
    pub change_count: u64,
    /// The load shows every change before this time.
    pub current_as_of: Time,
    /// When the last of the rows was read.
    pub last_read_at: Time,
    pub doubts: Doubts,
    /// Present once a change has made the whole table useless.
    pub outdated: Option<Outdated>,
}

/// The reason why a table must be loaded again.
pub struct Outdated {
    pub note: Arc<Note>,
    /// A load is of use only after this time.
    pub settles_at: Time,
}

/// The responses to a lookup, and what is kept from one lookup to the next.
#[derive(Default)]
pub struct LookupBuffer {
    pub responses: MessagesBuilder,
    projection: Projection,
}

/// What is known of the answer to a lookup, besides its responses.
#[derive(Clone, Copy)]
pub struct Found {
    pub lifetimes: LifetimeSummary,
    /// When the table's load began.
    pub loaded_at: Time,
    /// When its lifetime has ended or will end.
    pub deadline: Time,
}

impl LookupBuffer {
    /// Frees the responses if they are unusually large.
    #[inline]
    pub fn trim(&mut self) {
        if self.responses.size() > MAX_KEPT_SIZE {
            self.responses = MessagesBuilder::default();
        }
    }
}

impl Contents {
    /// Puts the responses to `search`, which is `lookup`, in `buffer`. Their lifetime may be over.
    #[inline]
    pub fn answer<'a>(
        &self,
        (definition, changes): (&'a Definition, &InvalidationTable),
        (search, lookup): (&Search<'a>, &Lookup<'a>),
        now: Time,
        buffer: &mut LookupBuffer,
    ) -> Result<Found, Obstacle<'a>> {
        let form = Form::of(search, definition.page_size())?;
        let may_meet_alias = search.follows_aliases() && self.scope_facts.has_aliases;
        if may_meet_alias || !DEREF_VALUES.contains(&search.deref) {
            return Err(Obstacle::Aliases);
        }
        let LookupBuffer { responses: out, projection } = buffer;
        out.clear();
        self.table.columns.prepare(search.attribute_list(), projection)?;
        let row = self.find_row(definition, lookup)?;

        let loaded_at = self.lifetimes.loaded_at;
        let references = &self.scope_facts.references;
        let Some((row, entry)) = row else {
            let ending = self.samples.absent[form as usize].as_ref().ok_or(Obstacle::Ending)?;
            references.iter().chain([ending]).for_each(|body| out.push(body));
            let deadline = self.lifetimes.deadline(&LifetimeSummary::default(), now);
            return Ok(Found { lifetimes: LifetimeSummary::default(), loaded_at, deadline });
        };

        if row.has_ambiguous_name || (lookup.tests_class && !row.shows_class) {
            return Err(Obstacle::OddEntry);
        }
        let heeds_writes = definition.plan.rule.config.invalidate_on_write;
        if self.change_state.doubts.has_entry(row.name)
            || (heeds_writes && changes.has_unproven_write(row.name, self.lifetimes.read_at(row)))
        {
            return Err(Obstacle::Changed);
        }

        let ending = self.samples.found[form as usize].as_ref().ok_or(Obstacle::Ending)?;
        let (before, after) =
            references.split_at(references.len().min(row.references_before.into()));
        before.iter().for_each(|body| out.push(body));
        let age = now.since(self.lifetimes.read_at(row));
        out.push_with(false, |out| self.put_entry(definition, (row, &entry), projection, age, out))
            .ok_or(Obstacle::AttributeList)?;
        after.iter().chain([ending]).for_each(|body| out.push(body));

        let deadline = self.lifetimes.deadline(&row.lifetimes(), now);
        Ok(Found { lifetimes: row.lifetimes(), loaded_at, deadline })
    }

    /// Takes in the changes that have been applied since the last call.
    pub fn follow(&mut self, definition: &Definition, changes: &InvalidationTable) {
        let change_state = &mut self.change_state;
        let (count, records) =
            changes.changes_after(change_state.change_count, change_state.current_as_of);
        change_state.change_count = count;

        let Some(records) = records else { return self.outdate(Note::lost(), Time::now()) };
        if records.is_empty() {
            return;
        }
        let Ok(search) = Search::parse(&definition.request) else { return };

        let (plan, schema) = (&definition.plan, changes.schema());
        let identity = (plan.partition, &plan.key);
        let dependencies = IndexDependencies::of(identity, &search, definition.keys(), &schema);
        for record in records {
            let alters_everything = match &record.effect {
                Effect::Purge(path) => dependencies.area.overlaps(path),
                _ if !plan.rule.config.invalidate_on_write => false,
                Effect::Partition(partition) => *partition == plan.partition,
                Effect::RequestedSince(since) => self.change_state.last_read_at >= *since,
                Effect::Entry(_) if self.change_state.outdated.is_some() => false,
                Effect::Entry(_) => !self.take_in(&record, &dependencies),
            };
            if alters_everything {
                self.outdate(Arc::clone(&record.note), record.settles_at);
            } else if self.change_state.doubts.are_too_many() {
                self.outdate(Note::lost(), record.at);
            }
        }
    }

    /// Makes the table useless, for the reason in `note`.
    pub fn outdate(&mut self, note: Arc<Note>, settles_at: Time) {
        let change_state = &mut self.change_state;
        let earlier = change_state.outdated.as_ref().map_or(Time::ZERO, |it| it.settles_at);
        change_state.outdated = Some(Outdated { note, settles_at: settles_at.max(earlier) });
        change_state.doubts = Doubts::default();
    }

    /// Returns the one row that `lookup` finds, or `None` if it surely finds none.
    #[inline]
    fn find_row<'a>(
        &self,
        definition: &'a Definition,
        lookup: &Lookup<'a>,
    ) -> Result<Option<(&Row, Entry<'_>)>, Obstacle<'a>> {
        let (table, doubts) = (&self.table, &self.change_state.doubts);
        if !doubts.repairs.is_empty() {
            return Err(Obstacle::Changed);
        }

        let mut similar: Option<RowId> = None;
        let mut found = None;
        definition.visit_equalities(lookup, |key, value| {
            let name = &definition.keys()[key];
            if table.has_hidden_values(key) {
                return Err(Obstacle::Hidden(name));
            }
            let hash = table.keys.hash(key, value).filter(|_| !value.is_empty());
            let hash = hash.ok_or(Obstacle::OddValue)?;
            let schema = &table.columns.schema;
            if doubts.has_gain(key, || schema.hash_value(table.keys.attribute(key), value)) {
                return Err(Obstacle::Changed);
            }

            let Some(holders) = table.holders(hash) else { return Ok(()) };
            let id = holders.only().filter(|&id| *similar.get_or_insert(id) == id);
            let row = id.and_then(|id| table.row(id)).ok_or(Obstacle::SeveralEntries)?;
            prefetch(&row.body);
            let entry = Entry::parse_again(&row.body).map_err(|_| Obstacle::OddEntry)?;
            if entry.values(name).any(|own| own == value) {
                found = Some((row, entry));
            }
            Ok(())
        })?;

        if similar.is_some() && found.is_none() {
            return Err(Obstacle::SimilarValue);
        }
        Ok(found)
    }

    /// Appends the body of the entry in `row` as a client gets it at this `age`. Returns `None` if
    /// that is not known.
    #[inline]
    fn put_entry(
        &self,
        definition: &Definition,
        (row, entry): (&Row, &Entry),
        projection: &Projection,
        age: Duration,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let start = out.len();
        self.table.columns.project((entry, &row.body), projection, self.samples.style, out)?;

        let counts_down_ttl = definition.plan.rule.count_down_ttl;
        if row.shows_lifetime && (counts_down_ttl || row.lifetimes().has_dynamic) {
            let counted_down = count_down(&out[start..], age, counts_down_ttl)?;
            out.truncate(start);
            out.extend(counted_down);
        }
        Some(())
    }

    /// Puts in doubt what the change to entries in `record` may have altered. Returns false if that
    /// is everything.
    fn take_in(&mut self, record: &Record, dependencies: &IndexDependencies) -> bool {
        let Effect::Entry(change) = &record.effect else { return true };
        let (doubts, settles_at) = (&mut self.change_state.doubts, record.settles_at);

        let name = change.subject.name();
        let rows = name.into_iter().flat_map(|name| self.table.rows_named(name));
        let held: Vec<_> = rows.map(|(_, row)| &*row.body).collect();

        // The row tells nothing while it is in doubt, and a read of it may be under way.
        if let Some(name) = name.filter(|&name| doubts.has_entry(name)) {
            doubts.add(name, None, &[], settles_at);
        }

        match dependencies.impact_of(change, &held) {
            Impact::None => {}
            Impact::Entry { name, dn, gains } => doubts.add(name, dn, &gains, settles_at),
            Impact::Unreadable { name, gains } if gains.iter().all(|it| it.value.is_some()) => {
                doubts.add(name, None, &[], settles_at);
                doubts.add_lasting(&gains);
            }
            Impact::Repair { names, gains } => {
                // An entry that is in doubt may have such a link, which no row shows yet.
                if !doubts.is_empty() {
                    doubts.add_lasting(&gains);
                }
                doubts.repaired_at = doubts.repaired_at.max(settles_at);
                if self.table.links.may_include(names) {
                    doubts.repairs.push(Repair { names: names.to_vec(), gains, settles_at });
                }
            }
            Impact::Unreadable { .. } | Impact::Everything => return false,
        }
        true
    }
}
