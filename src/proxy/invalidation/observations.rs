//! What the proxy has noticed along the way that saves it reads, or tells it which are worthwhile.
//!
//! Forgetting any of it only makes a change invalidate more. The exception is an add in a fleet:
//! see `EntryReader::rule_out_untested`.

use std::collections::{HashMap, HashSet};

use parking_lot::{Mutex, RwLock};

use super::hash::NameHash;
use super::recent::RecentMap;
use super::schema::{Attribute, AttributeId, Schema};
use crate::cache::Partition;
use crate::ldap::ber::Element;
use crate::ldap::filter;

/// How many spellings of attributes are remembered for each identity. Real clients use a few dozen,
/// so beyond this many all are simply forgotten.
const MAX_NAMES: usize = 256;
/// The longest spelling that is remembered.
const MAX_NAME_LEN: usize = 64;
/// How many names of deleted or renamed entries are remembered, at least.
const GONE_CAPACITY: usize = 8192;

/// The observations of the whole process.
pub struct Observations {
    /// What is known of the filters of each public identity that has had an answer cached.
    filters: RwLock<HashMap<Partition, Filters, ahash::RandomState>>,
    /// The names that entries which were no groups have lately lost.
    gone_members: Mutex<RecentMap<NameHash, ()>>,
}

/// What is known of one identity's filters.
#[derive(Default)]
struct Filters {
    /// The attributes that they test, as clients spell them.
    tested: HashSet<Box<[u8]>, ahash::RandomState>,
    /// Those that the identity can search by but not read. The schema bounds their number.
    unreadable: HashSet<AttributeId>,
}

impl Default for Observations {
    fn default() -> Self {
        Self { filters: RwLock::default(), gone_members: Mutex::new(RecentMap::new(GONE_CAPACITY)) }
    }
}

impl Observations {
    /// Notes that the identity of `partition` has a cached answer with `filter`, which must have
    /// passed [`filter::check`].
    pub fn note_filter(&self, partition: Partition, filter: Element) {
        let mut new_names = Vec::new();
        let filters = self.filters.read();
        let known = filters.get(&partition);
        filter::visit_attributes(filter, &mut |name| {
            let is_known = known.is_some_and(|known| known.tested.contains(name));
            if !is_known && name.len() <= MAX_NAME_LEN && new_names.len() < MAX_NAMES / 4 {
                new_names.push(name);
            }
        });
        if known.is_some() && new_names.is_empty() {
            return;
        }
        drop(filters);

        let mut filters = self.filters.write();
        let tested = &mut filters.entry(partition).or_default().tested;
        if tested.len() + new_names.len() > MAX_NAMES {
            tested.clear();
        }
        tested.extend(new_names.into_iter().map(Box::from));
    }

    /// Tells whether the identity of `partition` has had an answer cached.
    pub(super) fn is_in_use(&self, partition: Partition) -> bool {
        self.filters.read().contains_key(&partition)
    }

    /// Returns the attributes in `schema` that the filters of `partition` test, with their
    /// subtypes.
    pub(super) fn tested(&self, partition: Partition, schema: &Schema) -> Vec<Attribute> {
        let filters = self.filters.read();
        let names = filters.get(&partition).into_iter().flat_map(|filters| &filters.tested);

        let types = names.flat_map(|name| schema.with_subtypes(name));
        let mut attributes: Vec<_> = types.filter(|attribute| attribute.is_known).collect();
        attributes.sort_unstable_by_key(|attribute| attribute.id);
        attributes.dedup_by_key(|attribute| attribute.id);
        attributes
    }

    /// Notes that the identity of `partition` can search by `attribute` but not read it.
    pub(super) fn note_unreadable(&self, partition: Partition, attribute: AttributeId) {
        if let Some(filters) = self.filters.write().get_mut(&partition) {
            filters.unreadable.insert(attribute);
        }
    }

    /// Tells whether [`Self::note_unreadable`] was called for these two.
    pub(super) fn is_unreadable(&self, partition: Partition, attribute: AttributeId) -> bool {
        self.filters.read().get(&partition).is_some_and(|it| it.unreadable.contains(&attribute))
    }

    /// Notes that an entry that is no group has lost the name `name`. Groups may still list it.
    pub(super) fn note_gone_member(&self, name: NameHash) {
        self.gone_members.lock().insert(name, ());
    }

    /// Tells whether [`Self::note_gone_member`] was lately called for `name`.
    pub(super) fn is_gone_member(&self, name: NameHash) -> bool {
        self.gone_members.lock().get(&name).is_some()
    }
}
