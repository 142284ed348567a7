//! Decides whether a change to an entry can have altered the result of a compare.

use super::area::Area;
use super::condition::Condition;
use crate::cache::Partition;
use crate::ldap::ber::Reader;
use crate::ldap::{Compare, filter};
use crate::proxy::invalidation::change::{Direction, EntryChange, Event, Subject};
use crate::proxy::invalidation::schema::{Attribute, Schema};

/// What the result of one compare depends on, besides the test of its equivalent search.
pub struct Comparison {
    is_true: bool,
    attribute: Attribute,
    /// Holds while the entry has the attribute. Without that, a compare is neither true nor false.
    presence: Condition,
}

impl Comparison {
    /// Describes `compare`, whose result `is_true` or false.
    pub fn of(compare: &Compare, is_true: bool, schema: &Schema) -> Self {
        let presence = match Reader::new(&filter::present(compare.attribute)).element() {
            Ok(filter) => Condition::of(filter, schema),
            Err(_) => Condition::Unknown,
        };
        Self { is_true, attribute: schema.attribute(compare.attribute), presence }
    }

    /// Tells whether `change` may have altered the result for the identity of `partition`. `area`
    /// and `test` are those of the equivalent search.
    pub fn is_altered_by(
        &self,
        change: &EntryChange,
        (area, test): (&Area, &Condition),
        partition: Partition,
        schema: &Schema,
    ) -> bool {
        if !area.contains(&change.subject) {
            return false;
        }
        if change.event != Event::Modified || change.may_alter_lifetime(schema) {
            return true;
        }

        // An identity that can still read the attribute can still compare it.
        let view = change.view(partition);
        let is_readable = view.is_some_and(|view| view.get(self.attribute.id).is_some());
        if change.subject != Subject::Any && change.may_alter_access && !is_readable {
            return true;
        }

        if self.is_true {
            test.may_flip(change, Direction::Stops, partition, schema)
        } else {
            test.may_flip(change, Direction::Starts, partition, schema)
                || self.presence.may_flip(change, Direction::Stops, partition, schema)
        }
    }
}
