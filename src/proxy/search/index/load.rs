//! Loads an index's table from the directory.
//!
//! An earlier table stays in use meanwhile. Only the rows that differ from its own are kept aside,
//! and it takes them all at once at the end. So a load needs little more memory, and no lookup sees
//! a value that has left one entry but not yet reached another.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{spawn_blocking, yield_now};

use super::contents::{ChangeState, Contents, ScopeFacts};
use super::keys::KeySet;
use super::lifetimes::Lifetimes;
use super::obstacle::LoadError;
use super::reader::RowReader;
use super::row::Row;
use super::samples::Samples;
use super::sampling::Sampler;
use super::scan::{Response, Scan};
use super::state::Index;
use super::table::{RowId, Table};
use super::update::find_repaired_rows;
use crate::clock::Time;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, NO_ATTRIBUTES, ResultCode, Search, filter, op};
use crate::upstream::{Connection, Lease};

/// How long a load waits for the directory's schema.
const SCHEMA_WAIT: Duration = Duration::from_secs(30);

/// The most references that an answer may have.
const MAX_REFERENCES: usize = 64;

/// After how many responses a load lets other tasks run.
const RESPONSES_PER_TURN: usize = 64;

/// The most rows that are read again at the end of a load. The others are taken as they seem.
const MAX_SECOND_READS: usize = 256;

/// The most rows that are changed while lookups wait. For more, the table is taken out of use.
const MAX_ROWS_UNDER_LOCK: usize = 1024;

/// One load, while it reads.
struct Load<'a> {
    index: &'a Index,
    reader: RowReader<'a>,
    requested_at: Time,
    scope_facts: ScopeFacts,
    /// The rows that the earlier table lacks, or has in another form.
    new: Table,
    /// For each row of the earlier table, whether the directory has sent the same again.
    is_confirmed: Vec<bool>,
    /// The keys by which the directory has found each row of the earlier table.
    earlier_found_by: Vec<KeySet>,
    /// The same for the rows of `new`.
    new_found_by: Vec<KeySet>,
    /// Whether the server's size limit has made it read in parts.
    is_in_parts: bool,
}

/// Loads the table of `index`, and puts it in use. Tells whether it had to be read in parts.
///
/// After an error, an earlier table stays as it was, unless the new rows have no room in it.
pub async fn load(index: &Index) -> Result<bool, LoadError> {
    let definition = &index.definition;
    index.metrics.index_loads.increment();
    let coverage = index.running_coverage();
    let (mut lease, has_aliases) = connect_and_find_aliases(index).await?;
    if has_aliases && definition.preload.search().deref != 0 {
        return Err(LoadError::Aliases);
    }

    let search = Search::parse(&definition.request)?;
    let mut load = Load::new(index, &search, lease.requested_at).await?;
    load.scope_facts.has_aliases = has_aliases;
    for key in 0..definition.keys().len() {
        load.read_rows(key, &mut lease).await?;
    }
    load.read_doubtful_rows_again(&mut lease).await?;

    // Real lookups are tried for a new table, and otherwise only if they may end differently now.
    let Load { scope_facts, new, is_confirmed, is_in_parts, .. } = load;
    let earlier_samples = index.read().map(|earlier| match earlier.scope_facts == scope_facts {
        true => earlier.samples.clone(),
        false => Samples::default(),
    });
    let samples = match earlier_samples {
        Some(samples) => samples,
        None => Sampler::new(definition, &new, &scope_facts).sample(&mut lease).await?,
    };

    let (rule, loaded_at) = (Arc::clone(&definition.plan.rule), lease.requested_at);
    let current_as_of = lease.current_as_of();
    let change_state =
        ChangeState { current_as_of, last_read_at: Time::now(), ..ChangeState::default() };
    let gone: Vec<_> = (0..).zip(is_confirmed).filter(|(_, it)| !it).map(|(id, _)| id).collect();
    let is_small = gone.len() + new.len() <= MAX_ROWS_UNDER_LOCK;

    let complete = move |earlier: Option<Contents>| {
        let table = match earlier {
            Some(Contents { mut table, .. }) => table.merge(&gone, new).map(|()| table)?,
            None => new,
        };
        let lifetimes = Lifetimes::new(&table, rule, loaded_at, coverage);
        Ok::<_, LoadError>(Contents { table, scope_facts, samples, lifetimes, change_state })
    };
    if is_small {
        index.update(|contents| complete(contents.take()).map(|it| *contents = Some(it)))?;
    } else {
        let earlier = index.update(Option::take);
        let completed = spawn_blocking(move || complete(earlier)).await;
        let completed = completed.map_err(|_| LoadError::Overtaken)??;
        index.update(|contents| *contents = Some(completed));
    }
    Ok(is_in_parts)
}

/// Frees the table of `index`, without holding up a thread that serves clients.
pub async fn discard(index: &Index) {
    if let Some(contents) = index.update(Option::take) {
        let _ = spawn_blocking(move || drop(contents)).await;
    }
}

/// Gets a connection that takes no place in the pool, and tells whether the base has an alias at or
/// below it.
async fn connect_and_find_aliases(index: &Index) -> Result<(Lease, bool), LoadError> {
    let filter = filter::equality(b"objectClass", b"alias");
    let base = index.definition.preload.search().base;
    let search = SearchBuilder { filter: &filter, size_limit: 1, ..SearchBuilder::subtree(base) };
    let request = search.encode(&[NO_ATTRIBUTES]);

    let mut has_entry = false;
    let visit = |body: &[u8]| has_entry |= body.first() == Some(&op::ENTRY);
    let (mut lease, done) = index.definition.plan.pool.read_and_keep(&request, visit).await?;
    lease.leave_pool();
    Ok((lease, has_entry || !ldap::has_code(done.body(), ResultCode::Success)))
}

impl<'a> Load<'a> {
    /// Prepares a load. `search` is the request of the index's definition.
    async fn new(
        index: &'a Index,
        search: &'a Search<'a>,
        requested_at: Time,
    ) -> Result<Self, LoadError> {
        let schema = index.cache.invalidator.current_schema(SCHEMA_WAIT).await;
        if schema.is_empty() {
            return Err(LoadError::NoSchema);
        }
        let new = Table::new(&index.definition, schema, Arc::clone(&index.cache.store))?;
        if index.read().is_some_and(|earlier| !earlier.table.keys.are_same_as(&new.keys)) {
            discard(index).await;
        }

        // A free ID counts as confirmed, since there is nothing to remove.
        let is_confirmed: Vec<_> = index.read().map_or(Vec::new(), |earlier| {
            (0..earlier.table.id_limit()).map(|id| earlier.table.row(id).is_none()).collect()
        });
        Ok(Self {
            index,
            reader: RowReader::new(index, search)?,
            requested_at,
            scope_facts: ScopeFacts::default(),
            new,
            earlier_found_by: vec![KeySet::default(); is_confirmed.len()],
            new_found_by: Vec::new(),
            is_confirmed,
            is_in_parts: false,
        })
    }

    /// Reads every entry that has the `key` at this position.
    async fn read_rows(
        &mut self,
        key: usize,
        connection: &mut Connection,
    ) -> Result<(), LoadError> {
        let attributes = self.reader.attributes.clone();
        let matching = self.new.keys.attribute(key).matching;
        let mut scan = Scan::new(&self.index.definition, (key, matching), &attributes);

        let mut references_before = 0;
        let mut count = 0;
        while let Some(Response { frame, starts_search }) = scan.next(connection).await? {
            if starts_search {
                references_before = 0;
            }
            if frame.op() == op::ENTRY {
                let mut row = self.reader.make_row(frame.body(), self.requested_at).await?;
                row.found_by = self.new.note(&row.body)?;
                // Active Directory sends its references last, but in the first page.
                if self.new.columns.schema.domain.is_none() {
                    row.references_before = references_before;
                }
                self.add(row, key)?;
            } else {
                references_before = references_before.max(self.note_reference(frame.body())?);
            }

            count += 1;
            if count % RESPONSES_PER_TURN == 0 {
                // Until that is done for a repair, the earlier table answers nothing.
                find_repaired_rows(self.index).await;
                yield_now().await;
            }
        }

        self.is_in_parts |= scan.is_in_parts();
        Ok(())
    }

    /// Confirms the earlier table's row if it is the same as `row`, and otherwise keeps that aside.
    /// The directory has found it by `key`.
    fn add(&mut self, row: Row, key: usize) -> Result<(), LoadError> {
        let same_in = |table: &Table| {
            table.find(row.name, row.dn()).map(|(id, own)| (id, own.is_same_as(&row)))
        };
        let in_new = same_in(&self.new);
        if let Some((id, is_same)) = self.index.read().and_then(|earlier| same_in(&earlier.table)) {
            let is_confirmed = is_same && in_new.is_none();
            self.is_confirmed[id as usize] = is_confirmed;
            if is_confirmed {
                self.earlier_found_by[id as usize] |= KeySet::of(key);
                return Ok(());
            }
        }

        let id = match in_new {
            Some((id, true)) => id,
            _ => self.new.insert(row)?,
        };
        self.new_found_by.resize(self.new.id_limit() as usize, KeySet::default());
        self.new_found_by[id as usize] |= KeySet::of(key);
        Ok(())
    }

    /// Corrects the rows that the directory has found by other keys than they show, and those that
    /// a read in parts may have missed because they moved from one part to another.
    async fn read_doubtful_rows_again(
        &mut self,
        connection: &mut Connection,
    ) -> Result<(), LoadError> {
        let mut reads_left = MAX_SECOND_READS;
        for id in 0..self.new.id_limit() {
            let keys = self.new_found_by[id as usize];
            if self.new.row(id).is_some_and(|row| row.found_by != keys)
                && let Some(row) = self.new.remove(id)
            {
                self.correct(row, keys, &mut reads_left, connection).await?;
            }
        }

        for (id, keys) in std::mem::take(&mut self.earlier_found_by).into_iter().enumerate() {
            let is_doubtful = |row: &&Row| match self.is_confirmed[id] {
                true => row.found_by != keys,
                false => {
                    self.is_in_parts
                        && reads_left > 0
                        && self.new.find(row.name, row.dn()).is_none()
                }
            };
            let earlier = self.index.read();
            let row = earlier.and_then(|it| it.table.row(id as RowId).filter(is_doubtful).cloned());
            if let Some(row) = row {
                self.is_confirmed[id] = false;
                self.correct(row, keys, &mut reads_left, connection).await?;
            }
        }
        Ok(())
    }

    /// Keeps `row` aside as one that is found by `keys`. It may just have changed between two
    /// searches, which a second read tells.
    async fn correct(
        &mut self,
        mut row: Row,
        keys: KeySet,
        reads_left: &mut usize,
        connection: &mut Connection,
    ) -> Result<(), LoadError> {
        row.found_by = keys;
        if let Some(fewer) = reads_left.checked_sub(1) {
            *reads_left = fewer;
            let Some(mut again) = self.reader.read(connection, row.dn()).await? else {
                return Ok(());
            };
            again.references_before = row.references_before;
            self.new.note(&again.body)?;
            row = again;
        }
        self.new.insert(row).map(drop)
    }

    /// Takes note of a reference, and returns its position among them, from 1.
    fn note_reference(&mut self, body: &[u8]) -> Result<u8, LoadError> {
        let references = &mut self.scope_facts.references;
        let position = references.iter().position(|known| **known == *body).unwrap_or_else(|| {
            references.push(body.into());
            references.len() - 1
        });
        if position == MAX_REFERENCES {
            return Err(LoadError::TooMany("references"));
        }
        Ok(position as u8 + 1)
    }
}
