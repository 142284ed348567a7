//! A search's attribute list, which decides what a change to one of the answer's entries shows.

use crate::cache::Partition;
use crate::ldap::NO_ATTRIBUTES;
use crate::proxy::invalidation::change::{EntryChange, ResolvedAttribute, Selector, View};
use crate::proxy::invalidation::schema::{Attribute, AttributeId, Kind, Schema};

/// The attributes that a search asks for. It may include more than the server returns.
#[derive(Default)]
pub struct Selection {
    has_all_user: bool,
    has_all_operational: bool,
    /// The types that it names, and their subtypes.
    named: Vec<Attribute>,
}

impl Selection {
    /// Reads the attribute list `names`.
    pub fn of(names: &[&[u8]], schema: &Schema) -> Self {
        let mut selection = Self {
            has_all_user: names.is_empty() || schema.is_empty(),
            has_all_operational: schema.is_empty(),
            named: Vec::new(),
        };

        let mut names = names.to_vec();
        names.sort_unstable();
        names.dedup();
        for name in names {
            // OpenLDAP takes the bare name of a class for `@class` (RFC 4529).
            let is_class = || schema.has_class(&String::from_utf8_lossy(name).to_ascii_lowercase());
            match name {
                b"*" => selection.has_all_user = true,
                b"+" => selection.has_all_operational = true,
                _ if name == NO_ATTRIBUTES.as_bytes() => {}
                _ if name.starts_with(b"@") || is_class() => {
                    selection.has_all_user = true;
                    selection.has_all_operational = true;
                }
                _ => selection.named.extend(schema.with_subtypes(name)),
            }
        }
        selection
    }

    /// Tells whether it includes an attribute that `change` may have changed for the identity of
    /// `partition`.
    pub fn shows_change(
        &self,
        change: &EntryChange,
        partition: Partition,
        schema: &Schema,
    ) -> bool {
        let has_wildcard = self.has_all_user || self.has_all_operational;
        let wildcard_shows = |selector: Selector| match selector {
            Selector::Attribute(id) => self.wildcard_includes(id, schema),
            Selector::Classes => self.has_all_user,
            Selector::Groups => {
                self.has_all_operational || self.wildcard_includes(schema.member_of_id(), schema)
            }
            Selector::Stamps => {
                let stamp = schema.attribute(b"modifyTimestamp");
                self.has_all_operational || self.wildcard_includes(stamp.id, schema)
            }
            Selector::Links | Selector::State | Selector::Unseen => has_wildcard,
        };
        let has_changed = |it: &Attribute| change.may_concern(*it, partition, schema);

        change.changes.iter().any(|(selector, _)| wildcard_shows(*selector))
            || self.named.iter().any(has_changed)
    }

    /// Tells whether an entry of the answer, with the attributes `shown`, may differ from what the
    /// search would return of it now. `view` was read after `change`.
    pub fn differs_from(
        &self,
        view: &View,
        shown: &[ResolvedAttribute],
        change: &EntryChange,
        schema: &Schema,
    ) -> bool {
        let is_as_shown = |it: &ResolvedAttribute| {
            it.digest.is_some() && view.get(it.attribute.id) == Some(it.digest)
        };
        let is_missing = |id: AttributeId| !shown.iter().any(|it| it.attribute.id == id);

        // The server may return a derived attribute only by name, so that no view has it.
        let may_have_come = |attribute: &Attribute| {
            let may_be_only_by_name = attribute.is_derived && attribute.kind != Kind::Link;
            let has_changed = || change.may_concern(*attribute, view.partition, schema);
            view.get(attribute.id).is_some() || (may_be_only_by_name && has_changed())
        };

        !shown.iter().all(is_as_shown)
            || self.named.iter().any(|it| is_missing(it.id) && may_have_come(it))
            || view
                .attributes
                .iter()
                .any(|&(id, _)| self.wildcard_includes(id, schema) && is_missing(id))
    }

    /// Tells whether `*` or `+` is in the list, and may bring the attribute with this ID.
    fn wildcard_includes(&self, id: AttributeId, schema: &Schema) -> bool {
        match schema.attribute_by_id(id) {
            Some(attribute) if attribute.is_operational => self.has_all_operational,
            Some(_) => self.has_all_user,
            None => self.has_all_user || self.has_all_operational,
        }
    }
}
