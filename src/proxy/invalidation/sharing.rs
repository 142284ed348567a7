//! Decides what of a change may go to Redis.
//!
//! A change holds only hashes of values, but whoever reads Redis could test a guess against one. So
//! a hash is sent only if its value could be in Redis anyway, or if it is a name by which clients
//! look entries up. Values that may be secret never have a hash.

use std::borrow::Cow;
use std::collections::HashSet;

use super::change::{Change, EntryChange, Selector, Values};
use super::schema::{AttributeId, Matching, Schema};
use crate::cache::Partition;

/// Returns `change` without the hashes that must stay in this process. `shares_accounts` is the
/// setting `fleet.share_public`.
pub fn without_private_data<'a>(
    change: &'a Change,
    schema: &Schema,
    shares_accounts: bool,
) -> Cow<'a, Change> {
    let Change::Narrow { entries, extent, description } = change else {
        return Cow::Borrowed(change);
    };

    let is_for_lookups = |id: AttributeId| {
        let is_name = |matching| matches!(matching, Matching::Name | Matching::Class);
        schema.attribute_by_id(id).is_some_and(|it| it.is_identifying || is_name(it.matching))
    };

    let mut entries = entries.clone();
    for entry in &mut entries {
        remove_views(entry, schema, shares_accounts);
        remove_values(entry, is_for_lookups);
    }
    Cow::Owned(Change::Narrow { entries, extent: extent.clone(), description: description.clone() })
}

/// Removes the views of the identities whose answers are not shared, and the digests of secrets.
fn remove_views(entry: &mut EntryChange, schema: &Schema, shares_accounts: bool) {
    let Some(state) = &mut entry.state else { return };
    state.views.retain(|view| shares_accounts || view.partition == Partition::ANONYMOUS);

    for (id, digest) in state.views.iter_mut().flat_map(|view| &mut view.attributes) {
        if schema.attribute_by_id(*id).is_none_or(|attribute| attribute.is_secret) {
            *digest = None;
        }
    }
}

/// Removes the hashes of each attribute that is in no view, unless it `is_for_lookups`.
fn remove_values(entry: &mut EntryChange, is_for_lookups: impl Fn(AttributeId) -> bool) {
    let views = entry.state.iter().flat_map(|state| &state.views);
    let in_views: HashSet<_> = views.flat_map(|view| &view.attributes).map(|(id, _)| *id).collect();
    let remove = |id, values: &mut Values| {
        if !in_views.contains(&id) && !is_for_lookups(id) && !values.is_empty() {
            *values = Values::Any;
        }
    };

    for (selector, delta) in &mut entry.changes {
        if let Selector::Attribute(id) = *selector {
            remove(id, &mut delta.gained);
            remove(id, &mut delta.lost);
        }
    }
    for (id, values) in entry.state.iter_mut().flat_map(|state| &mut state.attributes) {
        remove(*id, values);
    }
}
