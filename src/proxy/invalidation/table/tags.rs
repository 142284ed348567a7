//! The index by which an answer finds the few changes that may concern it.
//!
//! A *tag* is the hash of one thing that answers depend on. Each answer has some tags, and each
//! change *stamps* some. Whenever a change alters an answer, the two have a tag in common. The
//! reverse does not hold, so `Dependencies` then decides.
//!
//! | An answer has the tags of | A change stamps those of |
//! |---|---|
//! | the entries that it holds, and its base | its entry |
//! | the DNs that it shows | a DN that is deleted or renamed |
//! | the attributes that its filter tests | the changed attributes, if the entry was not read |
//! | the equalities that its filter requires, or its scope | the entry's values and ancestors |

use crate::cache::{Partition, Tag};
use crate::ldap::Scope;
use crate::proxy::invalidation::change::{EntryChange, Event, Presence, Selector, Subject, Values};
use crate::proxy::invalidation::dependencies::{Condition, Dependencies, Names};
use crate::proxy::invalidation::hash::{NameHash, ValueHash};
use crate::proxy::invalidation::schema::{Attribute, AttributeId, Kind, Schema};

/// Something that answers depend on.
#[derive(Clone, Copy, Hash)]
pub enum Aspect {
    /// Any purge. Every answer has this.
    Purge,
    /// Any change that is too wide for other tags. Every answer that heeds writes has this.
    Wide,
    /// Any change to any entry.
    Always,
    /// A change to the entry with this name.
    Entry(NameHash),
    /// A change to an entry of any name.
    AnyEntry,
    /// The entry with this name appearing or going.
    Base(NameHash),
    /// The repair of links to this name.
    Reference(NameHash),
    /// The repair of links to any name.
    AnyReference,
    /// A change to this attribute of an entry that was not read.
    Attribute(AttributeId),
    /// A change to any attribute of this kind, of an entry that was not read.
    Kind(Kind),
    /// Any change to an entry that was not read.
    AnyAttribute,
    /// A change to an entry that has this value of this attribute, or else may have any.
    Value(Partition, AttributeId, Option<ValueHash>),
    /// A change to an entry at or below this one, for a filter that requires no value.
    Subtree(Option<NameHash>),
}

/// An attribute by whose values the answers of one public identity are indexed.
pub type IndexedAttribute = (Partition, Attribute);

/// Turns aspects into tags. It is keyed at random, because clients choose names and values.
#[derive(Default)]
pub struct Tagger(ahash::RandomState);

/// The sorted tags of one answer, which tell what names are in it.
pub struct TaggedNames<'a> {
    pub tagger: &'a Tagger,
    pub tags: &'a [Tag],
}

impl Tagger {
    /// Returns the tag of `aspect`.
    pub fn tag(&self, aspect: Aspect) -> Tag {
        self.0.hash_one(aspect) as Tag
    }

    /// Returns the tags of `aspects`, sorted.
    pub fn tags(&self, aspects: Vec<Aspect>) -> Box<[Tag]> {
        let mut tags: Vec<_> = aspects.into_iter().map(|aspect| self.tag(aspect)).collect();
        tags.sort_unstable();
        tags.dedup();
        tags.into()
    }
}

impl TaggedNames<'_> {
    fn has(&self, aspect: Aspect) -> bool {
        self.tags.binary_search(&self.tagger.tag(aspect)).is_ok()
    }
}

impl Names for TaggedNames<'_> {
    fn may_hold(&self, name: NameHash) -> bool {
        self.has(Aspect::Entry(name)) || self.has(Aspect::AnyEntry)
    }

    fn may_refer_to(&self, name: NameHash) -> bool {
        self.has(Aspect::Reference(name)) || self.has(Aspect::AnyReference)
    }
}

/// Lists the aspects of an answer, besides `Purge` and `Wide`. `index` must make changes stamp the
/// values of an attribute, and tell whether it could.
pub fn of_answer(
    dependencies: &Dependencies,
    mut index: impl FnMut(IndexedAttribute) -> bool,
) -> Vec<Aspect> {
    let Dependencies { partition, area, condition, .. } = dependencies;
    if dependencies.changes_with_any_entry {
        return vec![Aspect::Always];
    }
    let mut aspects = Vec::new();

    match dependencies.held_names() {
        Some(names) => aspects.extend(names.into_iter().map(Aspect::Entry)),
        None => aspects.push(Aspect::AnyEntry),
    }
    match area.base_names() {
        Some(names) => aspects.extend(names.iter().copied().map(Aspect::Base)),
        None => aspects.push(Aspect::Always),
    }
    match dependencies.referenced_names() {
        Some(names) => aspects.extend(names.into_iter().map(Aspect::Reference)),
        None => aspects.push(Aspect::AnyReference),
    }

    condition.visit_leaves(&mut |leaf| match leaf {
        Condition::Term(attribute, _) => {
            aspects.push(Aspect::Attribute(attribute.id));
            if attribute.kind != Kind::Ordinary {
                aspects.push(Aspect::Kind(attribute.kind));
            }
        }
        Condition::Chain => aspects.push(Aspect::Always),
        _ => aspects.push(Aspect::AnyAttribute),
    });

    if let Some((base, Scope::Base)) = area.bounds() {
        aspects.push(Aspect::Entry(base));
    } else if let Some(equalities) = condition.required_equalities()
        && equalities.iter().all(|(attribute, _)| index((*partition, *attribute)))
    {
        for (attribute, value) in equalities {
            aspects.push(Aspect::Value(*partition, attribute.id, Some(value)));
            aspects.push(Aspect::Value(*partition, attribute.id, None));
        }
    } else {
        aspects.push(Aspect::Subtree(area.bounds().map(|(base, _)| base)));
    }
    aspects
}

/// Lists the aspects that `change` stamps, besides those of [`of_values`].
pub fn of_change(change: &EntryChange, schema: &Schema) -> Vec<Aspect> {
    let mut aspects = vec![Aspect::Always];

    match (change.subject.name(), change.repaired_names()) {
        (Some(name), _) => {
            aspects.extend([Aspect::Entry(name), Aspect::AnyEntry]);
            if change.event != Event::Modified || change.may_alter_access {
                aspects.push(Aspect::Base(name));
            }
        }
        (None, Some(repaired)) => {
            aspects.extend(repaired.iter().copied().map(Aspect::Reference));
            aspects.push(Aspect::AnyReference);
        }
        (None, None) => return vec![Aspect::Wide],
    }

    if is_indexed_by_values(change) {
        aspects.push(Aspect::Subtree(None));
        match &change.subject {
            Subject::At(path) => aspects.extend(path.iter().map(|&it| Aspect::Subtree(Some(it)))),
            Subject::Named(_) | Subject::Any => aspects.push(Aspect::Wide),
        }
        return aspects;
    }

    for (selector, _) in &change.changes {
        aspects.push(Aspect::AnyAttribute);
        match selector {
            Selector::Attribute(id) => aspects.push(Aspect::Attribute(*id)),
            Selector::Links => aspects.push(Aspect::Kind(Kind::Link)),
            Selector::Groups => aspects.extend([Kind::Link, Kind::State].map(Aspect::Kind)),
            Selector::Classes => aspects.push(Aspect::Attribute(schema.object_class_id())),
            Selector::Stamps => aspects.push(Aspect::Kind(Kind::Stamp)),
            Selector::State => aspects.push(Aspect::Kind(Kind::State)),
            Selector::Unseen => aspects.push(Aspect::Wide),
        }
    }
    aspects
}

/// Lists the aspects that `change` stamps for the values of one indexed attribute.
pub fn of_values(
    change: &EntryChange,
    (partition, attribute): IndexedAttribute,
    schema: &Schema,
) -> Vec<Aspect> {
    if !is_indexed_by_values(change) {
        return Vec::new();
    }

    let aspect = |value| Aspect::Value(partition, attribute.id, value);
    match change.presence(attribute, partition, schema) {
        Presence::Present(Values::Listed(values)) => {
            values.iter().map(|&value| aspect(Some(value))).collect()
        }
        Presence::Present(Values::Any) | Presence::Unknown => vec![aspect(None)],
        Presence::Absent => Vec::new(),
    }
}

/// Tells whether the answers that the entry may join are found by its values, and not by its
/// changed attributes.
fn is_indexed_by_values(change: &EntryChange) -> bool {
    change.event == Event::Replaced || change.state.is_some()
}
