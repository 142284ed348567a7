//! Decides what a change does to the table of an index, so that the rest of it stays in use.
//!
//! The table holds every entry that matches one filter, and finds them by the values of a few
//! attributes, its *keys*. A change may alter an entry that the table holds. It may also make an
//! entry *gain* a value: become one that a lookup of that value finds.

use super::{Area, Condition, Dependencies, Names, Selection};
use crate::cache::{Content, Key, LifetimeSummary, Partition};
use crate::clock::Time;
use crate::ldap::{Dn, Entry, Messages, Search};
use crate::proxy::invalidation::change::{Direction, EntryChange, Event, Presence, Values};
use crate::proxy::invalidation::hash::{NameHash, ValueHash, digest};
use crate::proxy::invalidation::schema::{Attribute, Schema};

/// What the table of one index depends on.
pub struct IndexDependencies<'a> {
    /// The search for all the table's entries.
    key: &'a Key,
    partition: Partition,
    pub area: Area,
    condition: Condition,
    selection: Selection,
    /// For each key, its attribute type and then the subtypes of that.
    key_types: Vec<Vec<Attribute>>,
    schema: &'a Schema,
}

/// What one change does to a table.
pub enum Impact<'c> {
    None,
    /// The entry with this name must be read again, if the table holds it or it has `gains`.
    Entry {
        name: NameHash,
        /// The DN of an entry that the table may not hold yet.
        dn: Option<&'c [u8]>,
        gains: Vec<Gain>,
    },
    /// An entry that cannot be read, because only the hash of its name is known, has these gains.
    /// The table's entries with that hash must be read again too.
    Unreadable {
        name: NameHash,
        gains: Vec<Gain>,
    },
    /// The entries that link to one of these names must be read again, and may have these gains.
    Repair {
        names: &'c [NameHash],
        gains: Vec<Gain>,
    },
    /// Any part of the table may be wrong.
    Everything,
}

/// A value that an entry may have gained.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gain {
    /// The position of the key among the table's.
    pub key: usize,
    /// `None` stands for any value.
    pub value: Option<ValueHash>,
}

/// The names in an answer that is known to hold the changed entry.
struct AnyName;

impl<'a> IndexDependencies<'a> {
    /// Works out the dependencies of a table with the `keys` of these names. It holds the answer to
    /// `search`, whose cache key is `key`.
    pub fn of(
        (partition, key): (Partition, &'a Key),
        search: &Search,
        keys: &[String],
        schema: &'a Schema,
    ) -> Self {
        Self {
            key,
            partition,
            area: Area::of_request(search),
            condition: Condition::of(search.filter, schema),
            selection: Selection::of(&search.attributes().unwrap_or_default(), schema),
            key_types: keys
                .iter()
                .map(|it| schema.with_subtypes(it.as_bytes()).collect())
                .collect(),
            schema,
        }
    }

    /// Returns what `change` does to the table. `held` has the body of each of its entries whose
    /// name has the same hash as the changed one's.
    pub fn impact_of<'c>(&self, change: &'c EntryChange, held: &[&[u8]]) -> Impact<'c> {
        if self.condition.may_flip_by_chain(change) {
            return Impact::Everything;
        }
        let Some(name) = change.subject.name() else { return self.impact_of_unnamed(change) };

        let view = change.view(self.partition);
        if self.area.is_base_altered_by(change, view.is_some()) {
            return Impact::Everything;
        }
        if !self.area.contains(&change.subject) {
            return Impact::None;
        }

        let is_altered = held.iter().any(|body| self.alters(change, body));
        let is_held = held.iter().filter_map(|body| Entry::name_in(body)).any(|dn| {
            let dn = Dn::without_extensions(dn);
            change.dn.as_deref() == Some(dn) || view.is_some_and(|view| view.dn == digest([dn]))
        });
        let gains = self.gains(change, change.may_alter_access && (is_altered || !is_held));

        match change.dn.as_deref() {
            _ if gains.is_empty() && !is_altered => Impact::None,
            _ if gains.is_empty() || is_held => Impact::Entry { name, dn: None, gains },
            Some(dn) => Impact::Entry { name, dn: Some(dn), gains },
            None => Impact::Unreadable { name, gains },
        }
    }

    /// Does what [`Self::impact_of`] does, for a change to entries whose names are not known.
    fn impact_of_unnamed<'c>(&self, change: &'c EntryChange) -> Impact<'c> {
        if self.may_flip(change, Direction::Starts) || self.may_flip(change, Direction::Stops) {
            return Impact::Everything;
        }

        if let Some(names) = change.repaired_names() {
            let gains = self.gains(change, false);
            // Without a name that they have lost, the entries that have gained one cannot be found.
            if names.is_empty() && !gains.is_empty() {
                return Impact::Everything;
            }
            return Impact::Repair { names, gains };
        }

        let has_changed = |it: &Attribute| change.may_concern(*it, self.partition, self.schema);
        // An identity that has a view has compared all that it can read.
        let has_view = change.view(self.partition).is_some();
        let is_altered = self.key_types.iter().flatten().any(has_changed)
            || (!has_view && self.selection.shows_change(change, self.partition, self.schema));
        if is_altered { Impact::Everything } else { Impact::None }
    }

    /// Tells whether `change` may have altered or removed the table's entry in `body`.
    fn alters(&self, change: &EntryChange, body: &[u8]) -> bool {
        let lifetimes = LifetimeSummary { entry_count: 1, ..LifetimeSummary::default() };
        let content = Content::new(Messages::of(body), lifetimes, Time::ZERO);
        let dependencies = Dependencies::of(self.key, &content, self.schema);
        dependencies.is_none_or(|it| it.is_altered_by(change, &AnyName))
    }

    /// Lists the gains of the changed entry. `may_be_revealed` says that an access rule may have
    /// hidden it until now.
    fn gains(&self, change: &EntryChange, may_be_revealed: bool) -> Vec<Gain> {
        let presence = |attribute| change.presence(attribute, self.partition, self.schema);
        if change.event == Event::Gone || !self.condition.may_match(&presence) {
            return Vec::new();
        }
        let may_be_new =
            change.event == Event::Replaced || self.may_flip(change, Direction::Starts);

        let mut gains = Vec::new();
        for (key, types) in self.key_types.iter().enumerate() {
            for &attribute in types {
                let present = match presence(attribute) {
                    Presence::Absent => continue,
                    Presence::Present(values) => values,
                    Presence::Unknown => &Values::Any,
                };

                let mut gained = Values::NONE;
                if may_be_new || (may_be_revealed && *present != Values::Any) {
                    gained.extend(present.clone());
                }
                for (_, delta) in change.changes_to(attribute, self.partition, self.schema) {
                    let known = if delta.gained == Values::Any { present } else { &delta.gained };
                    gained.extend(known.clone());
                }

                // A subtype's values are compared by the rule of the type that a lookup names.
                match gained.listed() {
                    Some(hashes)
                        if hashes.is_empty() || attribute.matching == types[0].matching =>
                    {
                        gains.extend(hashes.iter().map(|&hash| Gain { key, value: Some(hash) }));
                    }
                    _ => gains.push(Gain { key, value: None }),
                }
            }
        }
        gains
    }

    fn may_flip(&self, change: &EntryChange, direction: Direction) -> bool {
        self.condition.may_flip(change, direction, self.partition, self.schema)
    }
}

impl Names for AnyName {
    fn may_hold(&self, _: NameHash) -> bool {
        true
    }

    fn may_refer_to(&self, _: NameHash) -> bool {
        true
    }
}
