//! The rows of an index, found by the hashes of their names and of their keys' values.

use std::collections::HashSet;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry as Slot;

use super::columns::Columns;
use super::definition::Definition;
use super::keys::{KeySet, Keys};
use super::obstacle::LoadError;
use super::row::Row;
use crate::cache::{Reservation, Store, prefetch};
use crate::config::Preload;
use crate::ldap::{Attribute, Entry};
use crate::proxy::invalidation::{NameHash, Schema, name_hash};

/// An estimate of the bytes by which the allocator rounds up a row's body.
const BODY_OVERHEAD: usize = 12;

/// The steps in which a table's part of `cache.max_size` changes.
const RESERVATION_STEP: usize = 4096;

/// A row's position in its table. It stays the same until the row is removed.
pub type RowId = u32;

/// A set of rows with different DNs.
pub struct Table {
    pub keys: Keys,
    pub columns: Columns,
    pub links: Links,
    /// The rows by their IDs.
    rows: Vec<Option<Row>>,
    free_ids: Vec<RowId>,
    by_name: HashTable<RowId>,
    by_value: HashTable<Holders>,
    /// For each key, how many rows may have values that `by_value` lacks, or the reverse.
    hidden_counts: [usize; Preload::MAX_INDEXED],
    /// The bytes of all rows' bodies.
    body_size: usize,
    reservation: Reservation,
}

/// The rows that have a value with one hash. Any number of them take the same room.
pub struct Holders {
    hash: u64,
    count: u32,
    /// The exclusive OR of their IDs, which is the ID itself if there is just one.
    ids: RowId,
}

/// The names of the entries that a table's rows link to, or once did.
#[derive(Default)]
pub struct Links {
    names: HashSet<NameHash, ahash::RandomState>,
    /// Whether some row may change with the repair of a link to any entry.
    has_unknown: bool,
}

/// What one entry shows of the keys.
#[derive(Default)]
struct KeyValues {
    /// The hashes of the values, each once.
    hashes: Vec<u64>,
    shown: KeySet,
    /// The keys with a value that has no hash, or of which the server has sent only some values.
    unhashed: KeySet,
}

impl Table {
    /// Makes an empty table, whose bytes count against the size of `store`.
    pub fn new(
        definition: &Definition,
        schema: Arc<Schema>,
        store: Arc<Store>,
    ) -> Result<Self, LoadError> {
        Ok(Self {
            keys: Keys::new(definition.keys(), &schema)?,
            columns: Columns::new(definition, schema)?,
            links: Links::default(),
            rows: Vec::new(),
            free_ids: Vec::new(),
            by_name: HashTable::new(),
            by_value: HashTable::new(),
            hidden_counts: Default::default(),
            body_size: 0,
            reservation: Reservation::new(store),
        })
    }

    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    /// Returns a number that is greater than every row's ID.
    pub fn id_limit(&self) -> RowId {
        self.rows.len() as RowId
    }

    /// Returns the bytes that it counts for against `cache.max_size`.
    pub fn size(&self) -> usize {
        self.reservation.size()
    }

    /// Returns the row with this ID, if there is one.
    #[inline]
    pub fn row(&self, id: RowId) -> Option<&Row> {
        self.rows.get(id as usize)?.as_ref()
    }

    /// Lists the rows whose names have this hash, with their IDs.
    pub fn rows_named(&self, name: NameHash) -> impl Iterator<Item = (RowId, &Row)> {
        let rows = self.by_name.iter_hash(spread(name)).filter_map(|&id| Some((id, self.row(id)?)));
        rows.filter(move |(_, row)| row.name == name)
    }

    /// Returns the row of the entry that the server spells `dn`, whose hash is `name`.
    pub fn find(&self, name: NameHash, dn: &[u8]) -> Option<(RowId, &Row)> {
        self.rows_named(name).find(|(_, row)| row.dn() == dn)
    }

    /// Returns the rows that have a value with this hash, if any has.
    #[inline]
    pub fn holders(&self, hash: u64) -> Option<&Holders> {
        self.by_value.find(hash, |holders| holders.hash == hash)
    }

    /// Brings the rows with these `hashes` of values into the CPU's cache. Each step is taken for
    /// them all before the next, so that the CPU waits for them at once.
    pub fn prefetch<const N: usize>(&self, hashes: [Option<u64>; N]) {
        let ids = hashes.map(|hash| self.holders(hash?).map(|holders| holders.ids));
        let bodies = ids.map(|id| self.row(id?).map(|row| &row.body));
        bodies.into_iter().flatten().for_each(|body| prefetch(body));
    }

    /// Tells whether a lookup by `key` may find other entries than [`Self::holders`] says.
    #[inline]
    pub fn has_hidden_values(&self, key: usize) -> bool {
        self.hidden_counts[key] > 0
    }

    /// Takes note of the columns and the links of an entry. Returns the keys that it shows.
    pub fn note(&mut self, body: &[u8]) -> Result<KeySet, LoadError> {
        let mut shown = KeySet::default();
        for attribute in Entry::parse(body)?.attributes() {
            let column = self.columns.note(attribute.name)?;
            shown |= column.keys;
            if column.attribute.is_link() || is_modifiers_name(&attribute) {
                self.links.add(&attribute);
            }
        }
        Ok(shown)
    }

    /// Adds `row` in place of the one with its DN, and returns its ID. That is the ID of the row
    /// that was removed last, if there is one. Its body must have been given to [`Self::note`].
    ///
    /// After an error, the table holds the row, but takes more than it has reserved.
    pub fn insert(&mut self, row: Row) -> Result<RowId, LoadError> {
        if let Some((id, _)) = self.find(row.name, row.dn()) {
            self.remove(id);
        }
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.rows.push(None);
            self.id_limit() - 1
        });

        let values = self.key_values(&row);
        for &hash in &values.hashes {
            let slot = self.by_value.entry(hash, |it| it.hash == hash, |it| it.hash);
            let holders = slot.or_insert(Holders { hash, count: 0, ids: 0 }).into_mut();
            holders.count += 1;
            holders.ids ^= id;
        }
        for key in values.hidden_in(&row).iter() {
            self.hidden_counts[key] += 1;
        }

        let name = row.name;
        self.body_size += row.body.len();
        self.rows[id as usize] = Some(row);
        let name_of = |&id: &RowId| self.rows[id as usize].as_ref().map_or(0, |row| row.name);
        self.by_name.insert_unique(spread(name), id, |id| spread(name_of(id)));
        self.reserve().map(|()| id)
    }

    /// Removes the row with this ID, and returns it.
    pub fn remove(&mut self, id: RowId) -> Option<Row> {
        let row = self.rows.get_mut(id as usize)?.take()?;
        self.free_ids.push(id);
        self.body_size -= row.body.len();
        if let Ok(slot) = self.by_name.find_entry(spread(row.name), |&it| it == id) {
            slot.remove();
        }

        let values = self.key_values(&row);
        for &hash in &values.hashes {
            let slot = self.by_value.entry(hash, |it| it.hash == hash, |it| it.hash);
            let Slot::Occupied(mut slot) = slot else { continue };
            let holders = slot.get_mut();
            holders.count -= 1;
            holders.ids ^= id;
            if holders.count == 0 {
                slot.remove();
            }
        }
        for key in values.hidden_in(&row).iter() {
            self.hidden_counts[key] -= 1;
        }
        Some(row)
    }

    /// Removes the rows with the IDs in `gone`, and takes over the rows and the links of `newer`.
    pub fn merge(&mut self, gone: &[RowId], newer: Self) -> Result<(), LoadError> {
        let Self { rows, links, reservation, .. } = newer;
        drop(reservation);
        for &id in gone {
            self.remove(id);
        }
        for row in rows.into_iter().flatten() {
            self.note(&row.body)?;
            self.insert(row)?;
        }

        self.links = links;
        self.reserve()
    }

    /// Tells whether the repair of a link to one of `names` may change `row`.
    pub fn links_to(&self, row: &Row, names: &[NameHash]) -> bool {
        let Ok(entry) = Entry::parse(&row.body) else { return true };

        let mut links = Links::default();
        for attribute in entry.attributes() {
            let column = self.columns.find(attribute.name);
            if column.is_some_and(|it| it.attribute.is_link()) || is_modifiers_name(&attribute) {
                links.add(&attribute);
            }
        }
        links.may_include(names)
    }

    /// Sets aside the bytes that the table takes now.
    fn reserve(&mut self) -> Result<(), LoadError> {
        let rows = self.rows.len() * (size_of::<Row>() + BODY_OVERHEAD) + self.body_size;
        let links = self.links.names.capacity() * (size_of::<NameHash>() + 1);
        let slots = self.by_name.allocation_size() + self.by_value.allocation_size();

        let size = (rows + links + slots).next_multiple_of(RESERVATION_STEP);
        if self.reservation.resize(size) { Ok(()) } else { Err(LoadError::TooLarge) }
    }

    fn key_values(&self, row: &Row) -> KeyValues {
        let mut values = KeyValues::default();
        for attribute in Entry::parse(&row.body).iter().flat_map(Entry::attributes) {
            let keys = self.columns.find(attribute.name).map(|it| it.keys).unwrap_or_default();
            values.shown |= keys;

            for key in keys.iter() {
                let count_before = values.hashes.len();
                values.hashes.extend(attribute.values().filter_map(|it| self.keys.hash(key, it)));
                let is_each_hashed =
                    values.hashes.len() - count_before == attribute.values().count();
                if !is_each_hashed || attribute.is_partial() {
                    values.unhashed |= KeySet::of(key);
                }
            }
        }

        values.hashes.sort_unstable();
        values.hashes.dedup();
        values
    }
}

impl Holders {
    /// Returns the ID of the row, if there is just one.
    #[inline]
    pub fn only(&self) -> Option<RowId> {
        (self.count == 1).then_some(self.ids)
    }
}

impl Links {
    /// Tells whether one of `names` may be among them.
    pub fn may_include(&self, names: &[NameHash]) -> bool {
        self.has_unknown || names.iter().any(|name| self.names.contains(name))
    }

    /// Adds the entries that the values of `attribute` name.
    fn add(&mut self, attribute: &Attribute) {
        self.has_unknown |= is_modifiers_name(attribute) || attribute.is_partial();
        for value in attribute.values() {
            match Schema::link_target(value) {
                Some(target) => _ = self.names.insert(name_hash(&target)),
                None => self.has_unknown = true,
            }
        }
    }
}

impl KeyValues {
    /// Returns the keys for which lookups may find `row` by other values than these.
    fn hidden_in(&self, row: &Row) -> KeySet {
        self.unhashed | (self.shown ^ row.found_by)
    }
}

/// Tells whether `attribute` is the one in which the repair of any link leaves its own name.
fn is_modifiers_name(attribute: &Attribute) -> bool {
    attribute.name.eq_ignore_ascii_case(b"modifiersName")
}

/// Spreads the hash of a name over the 64 bits that a hash table uses.
fn spread(name: NameHash) -> u64 {
    u64::from(name) << 32 | u64::from(name)
}
