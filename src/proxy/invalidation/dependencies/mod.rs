//! Decides whether a change to an entry can have altered an answer.
//!
//! An answer changes in three ways only:
//!
//! 1. An entry that it holds changes in what it shows, or goes. Or its base appears or goes.
//! 2. A DN that it shows or tests is deleted or renamed, and the server repairs the reference.
//! 3. An entry starts or stops matching its filter.
//!
//! A compare and the dereference control have rules of their own, in `compare` and `targets`. So
//! has the table of an index, in `index`.
//!
//! Everything here is a pure function, and says yes where it is not sure. Some dependencies cannot
//! be seen, and docs/writes.md lists those.

mod index;

mod compare;
mod targets;

mod area;
mod condition;
mod selection;

#[cfg(test)]
mod tests;

use std::cell::OnceCell;
use std::collections::HashMap;

use super::change::{Direction, EntryChange, Event, Presence, Subject, View, resolve};
use super::hash::{Digest, NameHash, digest, name_hash, returned_name_hash};
use super::schema::{Kind, Schema};
use crate::cache::{BYTES_PER_REFERENCE, Content, Key, Partition};
use crate::ldap::deref::{self, DerefRequest};
use crate::ldap::{Dn, Entry, Search, control};
pub use area::Area;
use compare::Comparison;
pub use condition::Condition;
pub use index::{Gain, Impact, IndexDependencies};
use selection::Selection;
use targets::Targets;

/// What one answer depends on, as its request and its responses tell.
pub struct Dependencies<'a> {
    pub partition: Partition,
    pub area: Area,
    pub condition: Condition,
    /// Whether any change may alter it, because it shows deleted entries or the state of the whole
    /// database.
    pub changes_with_any_entry: bool,
    selection: Selection,
    /// Present if it is the answer to a compare. The other fields are its equivalent search's.
    comparison: Option<Comparison>,
    /// Present if its search has the dereference control.
    targets: Option<Targets<'a>>,
    content: &'a Content,
    schema: &'a Schema,
    /// The answer's entries, by the digest of their DNs. It is built when first needed.
    entries: OnceCell<HashMap<Digest, Entry<'a>>>,
}

/// Tells quickly which names are in an answer. It may say yes where the truth is no.
pub trait Names {
    /// Tells whether the answer may hold the entry with this name.
    fn may_hold(&self, name: NameHash) -> bool;

    /// Tells whether a value in the answer may name the entry with this name.
    fn may_refer_to(&self, name: NameHash) -> bool;
}

impl<'a> Dependencies<'a> {
    /// Works out the dependencies of the answer `content` to the search in `key`. Returns `None` if
    /// the key holds no search.
    pub fn of(key: &Key, content: &'a Content, schema: &'a Schema) -> Option<Self> {
        let (partition, request) = key.decode()?;
        let search = Search::parse(&request).ok()?;
        let is_true = content.lifetimes.entry_count > 0;
        let dereference = DerefRequest::among(search.controls).ok()?;

        Some(Self {
            partition,
            area: Area::of_answer(&search, content, schema),
            condition: Condition::of(search.filter, schema)
                .also_testing(control::sort_keys(search.controls), schema),
            changes_with_any_entry: search.controls.find(control::SHOW_DELETED).is_some()
                || shows_state_of_database(content),
            selection: Selection::of(&search.attributes().ok()?, schema),
            comparison: key.compare().map(|compare| Comparison::of(&compare, is_true, schema)),
            targets: dereference.map(|request| Targets::of(&search, &request, content, schema)),
            content,
            schema,
            entries: OnceCell::new(),
        })
    }

    /// Returns the number of the filter's terms, and at least 1. The time of
    /// [`Self::is_altered_by`] is about in proportion to it.
    pub fn term_count(&self) -> usize {
        let mut term_count = 0;
        self.condition.visit_leaves(&mut |_| term_count += 1);
        term_count.max(1)
    }

    /// Lists the names of the entries that the answer holds or dereferences. Returns `None` if one
    /// is ambiguous or not known.
    pub fn held_names(&self) -> Option<Vec<NameHash>> {
        let dns = self.content.messages.bodies().filter_map(Entry::name_in);
        let mut names: Vec<_> = dns.map(returned_name_hash).collect::<Option<_>>()?;
        if let Some(targets) = &self.targets {
            names.extend(targets.names()?);
        }
        Some(names)
    }

    /// Lists the names in the links that the answer shows. Returns `None` if the repair of a link
    /// to any entry may alter the answer.
    pub fn referenced_names(&self) -> Option<Vec<NameHash>> {
        if self.schema.is_empty() {
            return None;
        }

        let mut names = Vec::new();
        let messages = &self.content.messages;
        let targets = self.targets.iter().flat_map(|_| deref::targets_in(messages));
        for sent in messages.entries().chain(targets).flat_map(|entry| entry.attributes()) {
            // A repair puts its own name here, even if the answer does not show the link.
            if sent.name.eq_ignore_ascii_case(b"modifiersName") {
                return None;
            }
            if self.schema.attribute(sent.name).kind == Kind::Link {
                for value in sent.values() {
                    names.push(name_hash(&Schema::link_target(value)?));
                }
            }
        }

        names.sort_unstable();
        names.dedup();
        (names.len() <= self.content.messages.size() / BYTES_PER_REFERENCE).then_some(names)
    }

    /// Tells whether `change` may have altered the answer, in which `names` are.
    pub fn is_altered_by(&self, change: &EntryChange, names: &impl Names) -> bool {
        if self.changes_with_any_entry || self.condition.may_flip_by_chain(change) {
            return true;
        }
        if let Some(comparison) = &self.comparison {
            let search = (&self.area, &self.condition);
            return comparison.is_altered_by(change, search, self.partition, self.schema);
        }
        let Some(name) = change.subject.name() else {
            return self.is_altered_by_unnamed(change, names);
        };
        let targets = self.targets.as_ref();
        if targets.is_some_and(|it| it.are_altered_by(change, name, self.partition)) {
            return true;
        }

        let view = change.view(self.partition);
        if self.area.is_base_altered_by(change, view.is_some()) {
            return true;
        }

        if self.has_entries()
            && names.may_hold(name)
            && targets.is_none_or(|it| it.may_be_source(name))
        {
            if self.is_held_entry_altered_by(change, view) {
                return true;
            }
            // The view has shown that the answer holds this very entry.
            if view.is_some() {
                return false;
            }
        }
        self.area.contains(&change.subject) && self.may_gain_entry(change)
    }

    /// Does what [`Self::is_altered_by`] does, for a change to entries whose names are not known.
    fn is_altered_by_unnamed(&self, change: &EntryChange, names: &impl Names) -> bool {
        if self.may_flip(change, Direction::Starts) {
            return true;
        }
        if !self.has_entries() {
            return false;
        }
        if self.may_flip(change, Direction::Stops) {
            return true;
        }

        match change.repaired_names() {
            Some(repaired) => repaired.iter().any(|&name| names.may_refer_to(name)),
            // An identity that has a view has compared all that it can read.
            None if change.view(self.partition).is_some() => false,
            None => {
                let targets = self.targets.as_ref();
                self.selection.shows_change(change, self.partition, self.schema)
                    || targets.is_some_and(|it| it.are_altered_by_unnamed(change, self.partition))
            }
        }
    }

    /// Tells whether `change` may have altered or removed an entry that the answer may hold. `view`
    /// is that entry as the answer's identity reads it now.
    fn is_held_entry_altered_by(&self, change: &EntryChange, view: Option<&View>) -> bool {
        if change.event != Event::Modified
            || change.may_alter_lifetime(self.schema)
            || self.may_flip(change, Direction::Stops)
        {
            return true;
        }

        let Some(view) = view else {
            return change.may_alter_access
                || self.selection.shows_change(change, self.partition, self.schema);
        };
        let Some(entry) = self.entries().get(&view.dn) else { return true };

        // An access rule may now keep the identity from searching by an attribute.
        let may_match_as_shown = || {
            self.condition.may_match(&|attribute| match view.get(attribute.id) {
                Some(_) => change.presence(attribute, self.partition, self.schema),
                None => Presence::Absent,
            })
        };
        let shown = resolve(entry, self.schema);
        self.selection.differs_from(view, &shown, change, self.schema)
            || (change.may_alter_access && !may_match_as_shown())
    }

    /// Tells whether the changed entry may have started to match the filter.
    fn may_gain_entry(&self, change: &EntryChange) -> bool {
        let presence = |attribute| change.presence(attribute, self.partition, self.schema);
        let may_have_started = match change.event {
            Event::Gone => false,
            Event::Replaced => true,
            // An access rule may have hidden the entry that the filter looks for until now.
            Event::Modified => {
                self.may_flip(change, Direction::Starts)
                    || (change.may_alter_access && self.condition.identifies(&presence))
            }
        };
        may_have_started && self.condition.may_match(&presence)
    }

    fn may_flip(&self, change: &EntryChange, direction: Direction) -> bool {
        self.condition.may_flip(change, direction, self.partition, self.schema)
    }

    fn has_entries(&self) -> bool {
        self.content.lifetimes.entry_count > 0
    }

    fn entries(&self) -> &HashMap<Digest, Entry<'a>> {
        self.entries.get_or_init(|| {
            let entries = self.content.messages.entries();
            entries.map(|entry| (digest([Dn::without_extensions(entry.dn)]), entry)).collect()
        })
    }
}

/// Tells whether an answer shows OpenLDAP's `contextCSN`. Only a suffix has it, which comes first.
fn shows_state_of_database(content: &Content) -> bool {
    let first = content.messages.entries().next();
    first.is_some_and(|entry| entry.values("contextCSN").next().is_some())
}

/// What the answer to a search depends on, as far as its request alone tells.
pub struct RequestDependencies<'a> {
    partition: Partition,
    area: Area,
    condition: Condition,
    schema: &'a Schema,
}

impl<'a> RequestDependencies<'a> {
    /// Works out the dependencies of the search in `key`. Returns `None` if it holds no search.
    pub fn of(key: &Key, schema: &'a Schema) -> Option<Self> {
        let (partition, request) = key.decode()?;
        let search = Search::parse(&request).ok()?;
        let condition = Condition::of(search.filter, schema);
        Some(Self { partition, area: Area::of_request(&search), condition, schema })
    }

    /// Tells whether `change` is likely to alter the answer, whatever that turns out to hold. It
    /// may miss some changes, so it only serves to tell that a fetch is not worth waiting for.
    pub fn is_likely_altered_by(&self, change: &EntryChange) -> bool {
        let presence = |attribute| change.presence(attribute, self.partition, self.schema);
        change.subject != Subject::Any
            && self.area.contains(&change.subject)
            && self.condition.may_match(&presence)
    }
}
