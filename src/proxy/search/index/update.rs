//! Reads the entries that changes have put in doubt, and updates their rows.

use std::time::Duration;

use tokio::task::yield_now;

use super::doubts::Doubt;
use super::obstacle::LoadError;
use super::reader::RowReader;
use super::row::Row;
use super::sampling::lookup_filter;
use super::state::Index;
use crate::clock::Time;
use crate::ldap::build;
use crate::ldap::{self, Entry, NO_ATTRIBUTES, ResultCode, Search};
use crate::proxy::invalidation::{NameHash, Note};
use crate::upstream::Lease;

/// The most doubts that are cleared up over one lease of a connection.
const BATCH_SIZE: usize = 256;

/// How many rows are searched for a repaired link before other tasks run.
const ROWS_PER_TURN: u32 = 256;

/// How long an entry waits that the directory has refused to send.
const RETRY_DELAY: Duration = Duration::from_secs(10);

/// What one round of reads has achieved.
pub enum Round {
    NothingDue,
    /// It has cleared up at least one doubt.
    Cleared,
    /// Each entry has changed again meanwhile, or could not be read.
    InVain,
}

/// The entries whose names have one hash, and that are to be read.
struct DueEntries {
    name: NameHash,
    /// The DNs that the doubt has.
    new_dns: Vec<Box<[u8]>>,
    /// The DNs of the rows, each with the number of references before it.
    held: Vec<(Vec<u8>, u8)>,
}

/// Turns the repairs of links into doubts about the rows that have such a link.
pub async fn find_repaired_rows(index: &Index) {
    let repairs = index.read().map(|it| it.change_state.doubts.repairs.clone()).unwrap_or_default();
    if repairs.is_empty() {
        return;
    }
    let names: Vec<_> = repairs.iter().flat_map(|repair| repair.names.clone()).collect();
    let gains: Vec<_> = repairs.iter().flat_map(|repair| repair.gains.clone()).collect();
    let settles_at = repairs.iter().map(|repair| repair.settles_at).max().unwrap_or_default();

    for first in (0..).step_by(ROWS_PER_TURN as usize) {
        {
            let Some(mut contents) = index.write() else { return };
            let contents = &mut *contents;
            let (table, doubts) = (&contents.table, &mut contents.change_state.doubts);
            if contents.change_state.outdated.is_some() {
                return;
            }
            if first >= table.id_limit() {
                doubts.repairs.drain(..repairs.len());
                return;
            }

            let rows = (first..first + ROWS_PER_TURN).filter_map(|id| table.row(id));
            for row in rows.filter(|row| table.links_to(row, &names)) {
                doubts.add(row.name, None, &gains, settles_at);
            }
            if doubts.are_too_many() {
                return contents.outdate(Note::lost(), settles_at);
            }
        }
        yield_now().await;
    }
}

/// Reads some of the entries that are in doubt.
pub async fn clear_up_doubts(index: &Index) -> Result<Round, LoadError> {
    let batch = due_entries(index);
    if batch.is_empty() {
        return Ok(Round::NothingDue);
    }

    // The first request only finds a server that answers.
    let definition = &index.definition;
    let request = build::read_entry(definition.preload.search().base, &[NO_ATTRIBUTES]);
    let (mut lease, _) = definition.plan.pool.read_and_keep(&request, |_| {}).await?;

    let search = Search::parse(&definition.request)?;
    let mut reader = RowReader::new(index, &search)?;
    let mut round = Round::InVain;
    for due in batch {
        // The lease's own time would be too early for a doubt that was renewed during this round.
        let read_at = lease.may_lack_changes_since.unwrap_or_else(Time::now);
        match read_rows(index, &due, &mut reader, &mut lease).await {
            Ok(rows) => {
                if replace_rows(index, &due, rows, read_at)? {
                    round = Round::Cleared;
                }
            }
            Err(LoadError::Overtaken) => {}
            // One entry that the directory refuses must not hold up the others.
            Err(LoadError::CutShort(_)) => {
                if let Some(mut contents) = index.write() {
                    contents.change_state.doubts.postpone(due.name, Time::now() + RETRY_DELAY);
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(round)
}

fn due_entries(index: &Index) -> Vec<DueEntries> {
    let Some(contents) = index.read() else { return Vec::new() };

    let doubts = contents.change_state.doubts.due(Time::now()).take(BATCH_SIZE);
    let due = |(name, doubt): (NameHash, &Doubt)| {
        let rows = contents.table.rows_named(name);
        let held = rows.map(|(_, row)| (row.dn().to_vec(), row.references_before)).collect();
        DueEntries { name, new_dns: doubt.dns.clone(), held }
    };
    doubts.map(due).collect()
}

/// Returns the rows that the entries of `due` should have now.
async fn read_rows(
    index: &Index,
    due: &DueEntries,
    reader: &mut RowReader<'_>,
    lease: &mut Lease,
) -> Result<Vec<Row>, LoadError> {
    let mut rows: Vec<Row> = Vec::new();
    let held_dns = due.held.iter().map(|(dn, _)| dn.as_slice());
    for dn in held_dns.chain(due.new_dns.iter().map(|dn| &**dn)) {
        index.metrics.change_reads.add(index.definition.keys().len() as u64);
        let Some(mut row) = reader.read(lease, dn).await? else { continue };
        if rows.iter().any(|read| read.dn() == row.dn()) {
            continue;
        }

        match due.held.iter().find(|(held, _)| held == row.dn()) {
            Some(&(_, references_before)) => row.references_before = references_before,
            None if is_found_by_lookup(index, &mut row, lease).await? => {}
            // It may only have lost the value since it was read, and keep its others.
            None => match reader.read(lease, dn).await? {
                Some(again) if again.body != row.body => return Err(LoadError::Overtaken),
                _ => continue,
            },
        }
        rows.push(row);
    }
    Ok(rows)
}

/// Tells whether a lookup finds the entry of a new `row`, and notes where among the references. One
/// that a base search finds may yet lie outside the scope, or in another of the server's databases.
async fn is_found_by_lookup(
    index: &Index,
    row: &mut Row,
    lease: &mut Lease,
) -> Result<bool, LoadError> {
    let definition = &index.definition;
    let entry = Entry::parse(&row.body)?;
    let first_value = |key: usize| Some((key, entry.values(&definition.keys()[key]).next()?));
    // An entry that hides its values is kept, so that it rules out lookups by them.
    let Some((key, value)) = row.found_by.iter().find_map(first_value) else { return Ok(true) };

    let filter = lookup_filter(definition, key, value);
    let request = definition.search_for(&filter).encode(&[NO_ATTRIBUTES]);
    let mut reference_count: u8 = 0;
    let mut references_before = None;
    let visit = |body: &[u8]| match Entry::name_in(body) {
        Some(dn) if dn == entry.dn => references_before = Some(reference_count),
        Some(_) => {}
        None => reference_count = reference_count.saturating_add(1),
    };
    index.metrics.change_reads.increment();
    let done = lease.read(&request, visit).await?;

    let is_cut_off = ldap::is_cut_off(done.body());
    if !is_cut_off && !ldap::has_code(done.body(), ResultCode::Success) {
        return Err(LoadError::CutShort(ldap::describe_result(done.body())));
    }
    row.references_before = references_before.unwrap_or(0);
    Ok(is_cut_off || references_before.is_some())
}

/// Puts `rows` in place of those of `due`, unless a change has come since `read_at`. Tells whether
/// it has.
fn replace_rows(
    index: &Index,
    due: &DueEntries,
    rows: Vec<Row>,
    read_at: Time,
) -> Result<bool, LoadError> {
    let Some(mut contents) = index.write() else { return Ok(false) };
    if !contents.change_state.doubts.clear(due.name, &due.new_dns, read_at) {
        return Ok(false);
    }
    contents.change_state.last_read_at = Time::now();

    let table = &mut contents.table;
    let held: Vec<_> = table.rows_named(due.name).map(|(id, _)| id).collect();
    for id in held {
        table.remove(id);
    }
    let result = rows.into_iter().try_for_each(|row| {
        table.note(&row.body)?;
        table.insert(row).map(drop)
    });

    if let Err(error) = &result {
        let note = Note { text: error.to_string(), at: read_at };
        contents.outdate(note.into(), read_at);
    }
    result.map(|()| true)
}
