//! What one change has done to one entry, or to entries whose names are not known.
//!
//! Everything here errs to one side: it may tell of more than has changed, and never of less. A
//! *link* is an attribute whose values name other entries, such as `member` or `memberOf`.

use super::state::{EntryState, Presence, Values, View};
use crate::cache::Partition;
use crate::ldap::Dn;
use crate::proxy::invalidation::hash::{NameHash, ValueHash, path_to};
use crate::proxy::invalidation::schema::{Attribute, AttributeId, Kind, Matching, Schema};

/// A change to an entry.
#[derive(Clone, Debug, PartialEq)]
pub struct EntryChange {
    pub subject: Subject,
    /// The entry's DN as a client or the server has spelled it, by which an index reads it again.
    /// It never leaves this process.
    pub dn: Option<Box<[u8]>>,
    pub event: Event,
    /// The attributes that have changed, and how. For any other event than [`Event::Modified`], the
    /// others may have changed too.
    pub changes: Vec<(Selector, Delta)>,
    /// What is known of the entry after the change.
    pub state: Option<EntryState>,
    /// Whether an access rule that tests the entry may now hide it or show it. For
    /// [`Subject::Any`], whether a public account's rights may have changed.
    pub may_alter_access: bool,
}

/// The entry that has changed.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// The entry at the end of this path from the root, which is never empty.
    At(Vec<NameHash>),
    /// The entry with this name, wherever it lies.
    Named(NameHash),
    /// Any number of entries.
    Any,
}

/// What has happened to the entry as a whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// Some of its attributes have changed.
    Modified,
    /// It is new under its name, or may have changed in any way.
    Replaced,
    /// It no longer exists under its name.
    Gone,
}

/// The attributes to which a [`Delta`] applies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Selector {
    /// This one has changed.
    Attribute(AttributeId),
    /// Any link may have changed.
    Links,
    /// Any attribute that lists the entry's groups may have changed.
    Groups,
    /// The server may have added a class for its own ends.
    Classes,
    /// The change stamps may have changed.
    Stamps,
    /// Any attribute that the server maintains for the entry may have changed, as may passwords.
    State,
    /// Any attribute that is not among those of the entry's state may have changed.
    Unseen,
}

/// The values that an attribute may have gained and lost.
#[derive(Clone, Debug, PartialEq)]
pub struct Delta {
    pub gained: Values,
    pub lost: Values,
}

/// How a term of a filter tests its attribute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Test {
    /// A value must have this hash.
    Equals(ValueHash),
    /// The entry must be in the group with this name, directly or through other groups.
    InGroup(NameHash),
    /// The attribute must be there.
    Present,
    /// Any change to the attribute's values may change the result.
    Other,
}

/// One of the two ways in which the result of a filter can change for an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// The entry starts to match.
    Starts,
    /// The entry stops matching.
    Stops,
}

impl EntryChange {
    /// Makes a change of which nothing more is known than `event`.
    pub fn new(subject: Subject, event: Event) -> Self {
        Self { subject, dn: None, event, changes: Vec::new(), state: None, may_alter_access: false }
    }

    /// Makes a modification with these `changes`.
    pub fn modified(subject: Subject, changes: Vec<(Selector, Delta)>) -> Self {
        Self { changes, ..Self::new(subject, Event::Modified) }
    }

    /// Returns the same change, with the text of its entry's DN.
    pub fn with_dn(self, dn: &[u8]) -> Self {
        Self { dn: Some(Dn::without_extensions(dn).into()), ..self }
    }

    /// Tells whether the entry has `attribute` now, for the filters of the identity of `partition`.
    pub fn presence(
        &self,
        attribute: Attribute,
        partition: Partition,
        schema: &Schema,
    ) -> Presence<'_> {
        match &self.state {
            Some(state) => state.presence(attribute, partition, schema),
            None => Presence::Unknown,
        }
    }

    /// Returns what the identity of `partition` is shown of the entry now, if it has read that.
    pub fn view(&self, partition: Partition) -> Option<&View> {
        self.state.as_ref()?.views.iter().find(|view| view.partition == partition)
    }

    /// Tells whether one of the `changes` may concern `attribute`, for the identity of `partition`.
    pub fn may_concern(&self, attribute: Attribute, partition: Partition, schema: &Schema) -> bool {
        self.changes_to(attribute, partition, schema).next().is_some()
    }

    /// Lists the `changes` that may concern `attribute`, for the identity of `partition`.
    pub fn changes_to(
        &self,
        attribute: Attribute,
        partition: Partition,
        schema: &Schema,
    ) -> impl Iterator<Item = &(Selector, Delta)> {
        self.changes.iter().filter(move |(selector, _)| match selector {
            Selector::Attribute(id) => *id == attribute.id,
            Selector::Links => attribute.kind == Kind::Link,
            Selector::Groups => attribute.lists_groups,
            Selector::Classes => attribute.matching == Matching::Class,
            Selector::Stamps => attribute.kind == Kind::Stamp,
            Selector::State => attribute.kind == Kind::State,
            Selector::Unseen => (self.state.as_ref())
                .is_none_or(|state| state.may_hide_change(attribute, partition, schema)),
        })
    }

    /// Tells whether the modification may have changed the result of one term in `direction`.
    pub fn may_flip(
        &self,
        (attribute, test): (Attribute, Test),
        direction: Direction,
        partition: Partition,
        schema: &Schema,
    ) -> bool {
        let presence = || self.presence(attribute, partition, schema);

        self.changes_to(attribute, partition, schema).any(|(selector, delta)| {
            match (direction, test) {
                (Direction::Starts, Test::Equals(value)) => {
                    delta.gained.may_contain(value) && test.may_pass(presence())
                }
                (Direction::Starts, Test::InGroup(group)) if *selector == Selector::Links => {
                    delta.gained.may_contain(group)
                }
                (Direction::Stops, Test::InGroup(group)) if *selector == Selector::Links => {
                    delta.lost.may_contain(group)
                }
                (Direction::Starts, Test::Present | Test::InGroup(_)) => {
                    !delta.gained.is_empty() && test.may_pass(presence())
                }
                (Direction::Starts, Test::Other) => test.may_pass(presence()),
                // A client may have put another value with the same hash in its place. A server's
                // own values do not change like that.
                (Direction::Stops, Test::Equals(value)) => {
                    delta.lost.may_contain(value)
                        && !(*selector == Selector::State && presence().lists(value))
                }
                (Direction::Stops, Test::Present) => {
                    !delta.lost.is_empty() && !matches!(presence(), Presence::Present(_))
                }
                (Direction::Stops, Test::InGroup(_)) => !delta.lost.is_empty(),
                (Direction::Stops, Test::Other) => true,
            }
        })
    }

    /// Returns the names that links may have lost, if the change is to unnamed entries and does
    /// nothing but remove or replace links to those names.
    pub fn repaired_names(&self) -> Option<&[NameHash]> {
        match (&self.subject, self.changes.as_slice()) {
            (Subject::Any, [(Selector::Links, delta)]) if delta.gained != Values::Any => {
                delta.lost.listed()
            }
            _ => None,
        }
    }

    /// Tells whether one of the `changes` has this selector.
    pub fn has(&self, selector: Selector) -> bool {
        self.changes.iter().any(|(own, _)| *own == selector)
    }

    /// Lists the attributes that have surely changed, as far as the schema has them.
    pub fn changed_attributes(&self, schema: &Schema) -> impl Iterator<Item = Attribute> {
        self.changes.iter().filter_map(|(selector, _)| match selector {
            Selector::Attribute(id) => schema.attribute_by_id(*id),
            _ => None,
        })
    }

    /// Tells whether it changes an attribute that decides for how long the entry may be cached.
    pub fn may_alter_lifetime(&self, schema: &Schema) -> bool {
        self.changed_attributes(schema).any(|attribute| attribute.decides_lifetime)
    }

    /// Returns roughly how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        let deltas = self.changes.iter().map(|(_, delta)| delta.gained.size() + delta.lost.size());
        let state = self.state.as_ref().map_or(0, EntryState::size);
        let dn = self.dn.as_ref().map_or(0, |dn| dn.len());
        size_of::<Self>() + dn + size_of_val(&*self.changes) + deltas.sum::<usize>() + state
    }
}

impl Subject {
    /// Returns the subject for the entry `dn`.
    pub fn of(dn: &Dn) -> Self {
        Self::At(path_to(dn))
    }

    /// Returns the entry's name, unless the subject is any entry.
    pub fn name(&self) -> Option<NameHash> {
        match self {
            Self::At(path) => path.last().copied(),
            Self::Named(name) => Some(*name),
            Self::Any => None,
        }
    }

    /// Returns the entry's parent, if it is known to have one.
    pub fn parent(&self) -> Option<Self> {
        match self {
            Self::At(path) if path.len() > 1 => Some(Self::At(path[..path.len() - 1].to_vec())),
            _ => None,
        }
    }
}

impl Delta {
    /// Any values may have been gained and lost.
    pub const ANY: Self = Self { gained: Values::Any, lost: Values::Any };

    /// Makes the delta in which `values` were gained, and none lost.
    pub fn gained(values: Values) -> Self {
        Self { gained: values, lost: Values::NONE }
    }

    /// Makes the delta in which `values` were lost, and none gained.
    pub fn lost(values: Values) -> Self {
        Self { gained: Values::NONE, lost: values }
    }
}

impl Test {
    /// Tells whether an attribute with this `presence` may pass the test.
    pub fn may_pass(self, presence: Presence) -> bool {
        match (presence, self) {
            (Presence::Absent, _) => false,
            (Presence::Present(values), Self::Equals(value)) => values.may_contain(value),
            _ => true,
        }
    }
}

impl Direction {
    /// Returns the other direction, which a negation turns this one into.
    pub fn reversed(self) -> Self {
        match self {
            Self::Starts => Self::Stops,
            Self::Stops => Self::Starts,
        }
    }
}
