//! Decides whether a change can have altered what the dereference control adds to an answer.
//!
//! That control follows the *links* of the answer's own entries, which are its *sources*, and adds
//! attributes of the *targets* that they name. A server leaves out a target that does not exist or
//! may not be read, so such a one can appear later.

use std::collections::{HashMap, HashSet};

use super::selection::Selection;
use crate::cache::{Content, Partition};
use crate::ldap::deref::{self, DerefRequest};
use crate::ldap::{Entry, Search};
use crate::proxy::invalidation::change::{EntryChange, Event, resolve};
use crate::proxy::invalidation::hash::{NameHash, name_hash, returned_name_hash};
use crate::proxy::invalidation::schema::{Attribute, Schema};

/// The targets of one answer.
pub struct Targets<'a> {
    links: Vec<Attribute>,
    /// The attributes that the search wants of the targets.
    selection: Selection,
    /// The names of the sources. It is absent if one is ambiguous.
    sources: Option<HashSet<NameHash>>,
    /// What the answer has of each target that it names, which is nothing for one that was left
    /// out.
    by_name: HashMap<NameHash, Vec<Entry<'a>>>,
    /// Whether `by_name` has every target: the search asks for the links themselves too.
    is_complete: bool,
    /// Whether the name of a target that the answer has is ambiguous.
    has_ambiguous_name: bool,
    schema: &'a Schema,
}

impl<'a> Targets<'a> {
    /// Collects the targets in the answer `content` to `search`, which has the control `request`.
    pub fn of(
        search: &Search,
        request: &DerefRequest,
        content: &'a Content,
        schema: &'a Schema,
    ) -> Self {
        let asked = search.attributes().unwrap_or_default();
        let mut targets = Self {
            links: request.links.iter().map(|link| schema.attribute(link)).collect(),
            selection: Selection::of(&request.attributes, schema),
            sources: content
                .messages
                .entries()
                .map(|source| returned_name_hash(source.dn))
                .collect(),
            by_name: HashMap::new(),
            is_complete: request.links.iter().all(|link| surely_selects(&asked, link, schema)),
            has_ambiguous_name: false,
            schema,
        };

        for target in deref::targets_in(&content.messages) {
            match returned_name_hash(target.dn) {
                Some(name) => targets.by_name.entry(name).or_default().push(target),
                None => targets.has_ambiguous_name = true,
            }
        }

        for sent in content.messages.entries().flat_map(|source| source.attributes()) {
            let id = schema.attribute(sent.name).id;
            if targets.links.iter().any(|link| link.id == id) {
                for value in sent.values() {
                    match Schema::link_target(value) {
                        Some(dn) => drop(targets.by_name.entry(name_hash(&dn)).or_default()),
                        None => targets.is_complete = false,
                    }
                }
            }
        }

        // An answer without sources has no targets, seen or unseen.
        targets.is_complete |= content.lifetimes.entry_count == 0;
        targets
    }

    /// Lists the names of the targets. Returns `None` if any entry may be one.
    pub fn names(&self) -> Option<impl Iterator<Item = NameHash>> {
        (self.is_complete && !self.has_ambiguous_name).then(|| self.by_name.keys().copied())
    }

    /// Tells whether the entry with this name may be one of the answer's own.
    pub fn may_be_source(&self, name: NameHash) -> bool {
        self.sources.as_ref().is_none_or(|sources| sources.contains(&name))
    }

    /// Tells whether `change` to the entry `name` may have altered which targets there are, or what
    /// the identity of `partition` is shown of them.
    pub fn are_altered_by(
        &self,
        change: &EntryChange,
        name: NameHash,
        partition: Partition,
    ) -> bool {
        if self.has_ambiguous_name
            || (self.may_be_source(name) && self.has_link_changed(change, partition))
        {
            return true;
        }

        let shown = match self.by_name.get(&name) {
            Some(shown) => shown.as_slice(),
            None if self.is_complete => return false,
            None => &[],
        };
        if change.event != Event::Modified || change.may_alter_lifetime(self.schema) {
            return true;
        }

        match change.view(partition) {
            Some(view) if !shown.is_empty() => shown.iter().any(|target| {
                let attributes = resolve(target, self.schema);
                self.selection.differs_from(view, &attributes, change, self.schema)
            }),
            _ => {
                change.may_alter_access
                    || self.selection.shows_change(change, partition, self.schema)
            }
        }
    }

    /// Does the same for a `change` to entries whose names are not known.
    pub fn are_altered_by_unnamed(&self, change: &EntryChange, partition: Partition) -> bool {
        self.has_link_changed(change, partition)
            || self.selection.shows_change(change, partition, self.schema)
    }

    fn has_link_changed(&self, change: &EntryChange, partition: Partition) -> bool {
        let has_changed =
            |link: &Attribute| !link.is_known || change.may_concern(*link, partition, self.schema);
        self.links.iter().any(has_changed)
    }
}

/// Tells whether a search with the attribute list `asked` surely asks for `link`.
fn surely_selects(asked: &[&[u8]], link: &[u8], schema: &Schema) -> bool {
    let attribute = schema.attribute(link);
    let has_all_user = asked.is_empty() || asked.contains(&&b"*"[..]);

    attribute.is_known
        && (asked.iter().any(|name| name.eq_ignore_ascii_case(link))
            || (has_all_user && !attribute.is_derived))
}
