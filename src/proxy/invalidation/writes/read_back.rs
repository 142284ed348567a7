//! Tells whether the read of a modified entry shows the modify.
//!
//! Behind a load balancer, the read may reach another server than the write did, and get the state
//! before it. That would look like a write that has changed nothing.

use super::request::Modification;
use crate::cache::Partition;
use crate::ldap::{Entry, ModificationKind};
use crate::proxy::invalidation::change::{EntryState, Values, resolve};
use crate::proxy::invalidation::schema::{Attribute, Schema};

/// Removes from `state` what may be older than `modifications`. `entries` has the body of each of
/// its views.
///
/// An identity that may not read a modified attribute loses its view too, since that looks the
/// same. Passwords are left out of the test, as hardly any identity may read them.
pub fn forget_unconfirmed(
    state: &mut EntryState,
    entries: &[(Partition, Vec<u8>)],
    modifications: &[Modification],
    schema: &Schema,
) {
    // Only the last modification of an attribute says what it must be like now.
    let mut last: Vec<(Attribute, &Modification)> = Vec::new();
    for modification in modifications.iter().rev() {
        let attribute = schema.attribute(&modification.attribute);
        if !attribute.is_secret && last.iter().all(|(other, _)| other.id != attribute.id) {
            last.push((attribute, modification));
        }
    }

    for (partition, body) in entries {
        let shown = Entry::parse(body).map(|entry| resolve(&entry, schema)).unwrap_or_default();
        for &(attribute, modification) in &last {
            let resolved = shown.iter().find(|it| it.attribute.id == attribute.id);
            let values = resolved.map_or(&[][..], |it| &it.values);
            if !is_result_of(modification, values, attribute, schema) {
                state.views.retain(|view| view.partition != *partition);
                state.forget(attribute.id);
            }
        }
    }
}

/// Tells whether `attribute` with the values `shown` is surely as `modification` has left it.
fn is_result_of(
    modification: &Modification,
    shown: &[&[u8]],
    attribute: Attribute,
    schema: &Schema,
) -> bool {
    let Some(values) = &modification.values else { return false };
    // A change may be of letter case alone, so these are compared byte for byte.
    let has_all = || values.iter().all(|value| shown.contains(&value.as_slice()));

    match modification.kind {
        ModificationKind::Add => has_all(),
        ModificationKind::Replace => shown.len() == values.len() && has_all(),
        ModificationKind::Delete if values.is_empty() || shown.is_empty() => shown.is_empty(),
        // A value may be deleted under another spelling than it has.
        ModificationKind::Delete => {
            let left = Values::of(attribute, shown, schema);
            let deleted = Values::of(attribute, values, schema);
            deleted.listed().is_some_and(|hashes| !hashes.iter().any(|&it| left.may_contain(it)))
        }
        ModificationKind::Other => false,
    }
}
