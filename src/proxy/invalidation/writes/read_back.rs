//! Tells how far the read of a modified entry shows the modify.
//!
//! Behind a load balancer, the read may reach another server than the write did, and get the state
//! before it. That would look like a write that has changed nothing.

use std::collections::HashSet;

use super::request::Modification;
use crate::cache::Partition;
use crate::ldap::{Entry, ModificationKind};
use crate::proxy::invalidation::change::{EntryState, resolve};
use crate::proxy::invalidation::schema::{Attribute, Kind, Schema};

/// What the modifications of one attribute have made of it.
struct Expected<'a> {
    attribute: Attribute,
    /// The values that it has.
    present: Vec<&'a [u8]>,
    /// The values that it has not.
    deleted: Vec<&'a [u8]>,
    /// Whether it has no others than those `present`.
    is_exact: bool,
    /// Whether the request tells too little for a test.
    is_unknown: bool,
}

/// Removes from `state` what may be older than `modifications`. `entries` has the body of each of
/// its views.
///
/// An identity that may not read a modified attribute loses its view too, since that looks the
/// same. Passwords are left out of that test, as hardly any identity may read them.
pub fn forget_unconfirmed(
    state: &mut EntryState,
    entries: &[(Partition, Vec<u8>)],
    modifications: &[Modification],
    schema: &Schema,
) {
    let mut all_expected: Vec<Expected> = Vec::new();
    for modification in modifications {
        let attribute = schema.attribute(&modification.attribute);
        if attribute.is_secret {
            distrust_side_effects(state, schema);
            continue;
        }
        match all_expected.iter_mut().find(|it| it.attribute.id == attribute.id) {
            Some(expected) => expected.apply(modification),
            None => all_expected.push(Expected::after(attribute, modification)),
        }
    }

    for (partition, body) in entries {
        let shown = Entry::parse(body).map(|entry| resolve(&entry, schema)).unwrap_or_default();
        for expected in &all_expected {
            let id = expected.attribute.id;
            let resolved = shown.iter().find(|it| it.attribute.id == id);
            if !expected.is_met_by(resolved.map_or(&[], |it| &it.values), schema) {
                state.views.retain(|view| view.partition != *partition);
                state.forget(id);
            }
        }
    }
}

/// Has all that the server maintains for the entry count as changed in the views of `state`. That
/// is for a write that no read can confirm, such as a change of password.
pub fn distrust_side_effects(state: &mut EntryState, schema: &Schema) {
    state
        .distrust_in_views(schema, |attribute| matches!(attribute.kind, Kind::Stamp | Kind::State));
}

impl<'a> Expected<'a> {
    /// Returns what the first `modification` of `attribute` makes of it.
    fn after(attribute: Attribute, modification: &'a Modification) -> Self {
        let mut expected = Self {
            attribute,
            present: Vec::new(),
            deleted: Vec::new(),
            is_exact: false,
            is_unknown: false,
        };
        expected.apply(modification);
        expected
    }

    /// Takes the next `modification` into account. A value that the request spells in two ways only
    /// makes the test fail.
    fn apply(&mut self, modification: &'a Modification) {
        let Some(values) = &modification.values else {
            self.is_unknown = true;
            return;
        };
        let values: Vec<_> = values.iter().map(Vec::as_slice).collect();

        match modification.kind {
            ModificationKind::Add => {
                self.deleted.retain(|value| !values.contains(value));
                self.present.extend(values);
            }
            ModificationKind::Delete if !values.is_empty() => {
                self.present.retain(|value| !values.contains(value));
                self.deleted.extend(values);
            }
            ModificationKind::Delete | ModificationKind::Replace => {
                self.present = values;
                self.deleted.clear();
                self.is_exact = true;
            }
            ModificationKind::Other => self.is_unknown = true,
        }
    }

    /// Tells whether the attribute is surely as expected, if it has the values `shown`.
    fn is_met_by(&self, shown: &[&[u8]], schema: &Schema) -> bool {
        // A change may be of letter case alone, so these are compared byte for byte.
        let shown: HashSet<_> = shown.iter().copied().collect();
        if self.is_unknown || !self.present.iter().all(|value| shown.contains(value)) {
            return false;
        }
        if self.is_exact {
            return shown.len() == self.present.len();
        }

        // A value may be deleted under another spelling than it has.
        let hash = |value: &&[u8]| schema.hash_value(self.attribute, value);
        let deleted: HashSet<_> = self.deleted.iter().map(hash).collect();
        deleted.is_empty() || !shown.iter().any(|value| deleted.contains(&hash(value)))
    }
}
