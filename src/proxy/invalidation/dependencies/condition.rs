//! A search's filter, reduced to the attribute IDs and value hashes in which changes are described.
//!
//! It never decides that an entry matches. It only rules out that an entry matches, or that a
//! change has made it start or stop matching.

use crate::cache::Partition;
use crate::ldap::ber::{Element, Reader};
use crate::ldap::filter::{self, Node};
use crate::proxy::invalidation::change::{Direction, EntryChange, Presence, Selector, Test};
use crate::proxy::invalidation::hash::ValueHash;
use crate::proxy::invalidation::schema::{Attribute, Kind, Matching, Schema};

/// How many parts of a filter are looked at. The others may test anything.
const MAX_PARTS: usize = 256;

/// Active Directory's rule that follows a link through any number of entries.
const IN_CHAIN: &[u8] = b"1.2.840.113556.1.4.1941";

/// A filter, or a part of one.
#[derive(Debug)]
pub enum Condition {
    And(Vec<Self>),
    Or(Vec<Self>),
    Not(Box<Self>),
    /// One attribute type is tested, without its subtypes.
    Term(Attribute, Test),
    /// The result depends on the links of any number of other entries.
    Chain,
    /// The result may depend on anything in the entry.
    Unknown,
}

/// An equality, as an attribute and the hash of a value.
pub type Equality = (Attribute, ValueHash);

impl Condition {
    /// Reduces `filter`, which must have passed [`filter::check`].
    pub fn of(filter: Element, schema: &Schema) -> Self {
        let mut parts_left = MAX_PARTS;
        Self::reduce(filter, schema, &mut parts_left)
    }

    /// Returns the same condition, but one that counts as flipped by any change to the attributes
    /// with these `descriptions`. That is for those by which an answer is sorted.
    pub fn also_testing<'a>(
        self,
        descriptions: impl Iterator<Item = &'a [u8]>,
        schema: &Schema,
    ) -> Self {
        let mut types = descriptions.flat_map(|it| schema.with_subtypes(it));
        let mut terms: Vec<_> = (&mut types)
            .take(MAX_PARTS)
            .map(|it| Self::term(it, filter::Test::Other, schema))
            .collect();
        if terms.is_empty() {
            return self;
        }
        terms.extend(types.next().map(|_| Self::Unknown));

        // A negation rules out no entry.
        Self::And(vec![self, Self::Not(Box::new(Self::Or(terms)))])
    }

    /// Tells whether an entry may match, of whose attributes `presence` tells.
    pub fn may_match<'a>(&self, presence: &impl Fn(Attribute) -> Presence<'a>) -> bool {
        match self {
            Self::And(parts) => parts.iter().all(|part| part.may_match(presence)),
            Self::Or(parts) => parts.iter().any(|part| part.may_match(presence)),
            Self::Term(attribute, test) => test.may_pass(presence(*attribute)),
            // Hashes never prove that a term holds, so they never disprove its negation.
            Self::Not(_) | Self::Chain | Self::Unknown => true,
        }
    }

    /// Tells whether `change` may have changed the result in `direction`, for the identity of
    /// `partition`. Chains are left to [`Self::may_flip_by_chain`].
    pub fn may_flip(
        &self,
        change: &EntryChange,
        direction: Direction,
        partition: Partition,
        schema: &Schema,
    ) -> bool {
        match self {
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().any(|part| part.may_flip(change, direction, partition, schema))
            }
            Self::Not(part) => part.may_flip(change, direction.reversed(), partition, schema),
            Self::Term(attribute, test) => {
                change.may_flip((*attribute, *test), direction, partition, schema)
            }
            Self::Chain => false,
            Self::Unknown => true,
        }
    }

    /// Tells whether the filter looks an entry up by a value, such as its `uid`, that `presence`
    /// lists.
    pub fn identifies<'a>(&self, presence: &impl Fn(Attribute) -> Presence<'a>) -> bool {
        match self {
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().any(|part| part.identifies(presence))
            }
            Self::Term(attribute, Test::Equals(value)) if attribute.is_identifying => {
                presence(*attribute).lists(*value)
            }
            _ => false,
        }
    }

    /// Tells whether `change` may have changed the result for any entry, because the filter follows
    /// a chain of links.
    pub fn may_flip_by_chain(&self, change: &EntryChange) -> bool {
        if !change.has(Selector::Links) && !change.has(Selector::Groups) {
            return false;
        }

        let mut has_chain = false;
        self.visit_leaves(&mut |leaf| has_chain |= matches!(leaf, Self::Chain));
        has_chain
    }

    /// Calls `visit` with each part that has no parts of its own.
    pub fn visit_leaves(&self, visit: &mut impl FnMut(&Self)) {
        match self {
            Self::And(parts) | Self::Or(parts) => {
                for part in parts {
                    part.visit_leaves(visit);
                }
            }
            Self::Not(part) => part.visit_leaves(visit),
            leaf => visit(leaf),
        }
    }

    /// Returns equalities of which every matching entry satisfies at least one, if there are such.
    /// Where there is a choice, it takes those that the fewest entries are likely to satisfy.
    pub fn required_equalities(&self) -> Option<Vec<Equality>> {
        match self {
            Self::Term(attribute, Test::Equals(value)) => Some(vec![(*attribute, *value)]),
            Self::And(parts) => {
                let choices = parts.iter().filter_map(Self::required_equalities);
                choices.min_by_key(|choice| choice.iter().map(|(it, _)| breadth(*it)).max())
            }
            Self::Or(parts) => {
                let branches = parts.iter().map(Self::required_equalities);
                Some(branches.collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }

    fn reduce(filter: Element, schema: &Schema, parts_left: &mut usize) -> Self {
        let Some(fewer) = parts_left.checked_sub(1) else { return Self::Unknown };
        *parts_left = fewer;

        let mut reduce_all = |parts: Reader| {
            let mut reduced = Vec::new();
            for part in parts.flatten() {
                let is_over_limit = *parts_left == 0;
                reduced.push(Self::reduce(part, schema, parts_left));
                if is_over_limit {
                    // The parts that are left out may also follow chains.
                    reduced.push(Self::Chain);
                    break;
                }
            }
            reduced
        };
        match Node::of(filter) {
            Node::And(parts) => Self::And(reduce_all(parts)),
            Node::Or(parts) => Self::Or(reduce_all(parts)),
            Node::Not(part) => Self::Not(Box::new(Self::reduce(part, schema, parts_left))),
            Node::Unrestricted => Self::Unknown,
            Node::Term { attribute, test } => {
                // The type may stay present while its last value with these options goes.
                let test = match test {
                    filter::Test::Present if attribute.contains(&b';') => filter::Test::Other,
                    test => test,
                };
                let types = schema.with_subtypes(attribute);
                let mut terms: Vec<_> = types.map(|it| Self::term(it, test, schema)).collect();
                *parts_left = parts_left.saturating_sub(terms.len() - 1);

                // A subtype's values are compared by the rule of the type that the filter names.
                let matching = schema.attribute(attribute).matching;
                for term in &mut terms {
                    if let Self::Term(subtype, test @ Test::Equals(_)) = term
                        && subtype.matching != matching
                    {
                        *test = Test::Other;
                    }
                }
                if terms.len() == 1 { terms.remove(0) } else { Self::Or(terms) }
            }
        }
    }

    fn term(attribute: Attribute, test: filter::Test, schema: &Schema) -> Self {
        let test = match test {
            // A change of membership is always told as a change of the member's own groups.
            filter::Test::Rule { rule: IN_CHAIN, value } => {
                match schema.hash_value(attribute, value) {
                    Some(group) if attribute.lists_groups => Test::InGroup(group),
                    _ => return Self::Chain,
                }
            }
            _ if !attribute.is_known => return Self::Unknown,
            filter::Test::Equals(value) => {
                schema.hash_value(attribute, value).map_or(Test::Other, Test::Equals)
            }
            filter::Test::Present => Test::Present,
            filter::Test::Rule { .. } | filter::Test::Other => Test::Other,
        };
        Self::Term(attribute, test)
    }
}

/// Ranks `attribute` by how many entries are likely to share one of its values, from 0 for the
/// fewest.
fn breadth(attribute: Attribute) -> u8 {
    match attribute {
        Attribute { is_identifying: true, .. } => 0,
        Attribute { matching: Matching::Class, .. } => 3,
        Attribute { kind: Kind::Link, .. } => 2,
        _ => 1,
    }
}
