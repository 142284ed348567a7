//! What is known of an entry after a change to it.
//!
//! Values are kept as hashes. They can show that the entry cannot match a filter, and never that it
//! does. An attribute may be searchable without being readable, so one that was not seen counts as
//! absent only if something else proves that.

use crate::cache::Partition;
use crate::ldap::Entry;
use crate::proxy::invalidation::hash::{Digest, NameHash, ValueHash, digest};
use crate::proxy::invalidation::schema::{Attribute, AttributeId, Matching, Schema};

/// How many values of one attribute are listed. With more, it counts as having any.
const MAX_VALUES: usize = 256;

/// The attributes that an entry is known to have, or not to have.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct EntryState {
    /// The attributes that the entry has, sorted by ID.
    pub attributes: Vec<(AttributeId, Values)>,
    /// Whether it has no others, except for those that the server derives.
    pub is_complete: bool,
    /// The attributes that the directory was asked about, and that no filter can find.
    pub absences: Vec<Absence>,
    /// What each public identity that has read the entry was shown.
    pub views: Vec<View>,
}

/// A set of values, which may include more than it stands for.
#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// No values but those with these hashes.
    Listed(Vec<ValueHash>),
    /// Any values.
    Any,
}

/// An attribute that one public identity cannot find in the entry with any filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Absence {
    pub partition: Partition,
    pub attribute: AttributeId,
    /// Whether that was also so before the change.
    pub is_unchanged: bool,
}

/// The entry as one public identity reads it with `*` and `+`.
#[derive(Clone, Debug, PartialEq)]
pub struct View {
    pub partition: Partition,
    /// The digest of the entry's DN, as the server spells it.
    pub dn: Digest,
    /// Each attribute with the digest of its values, sorted by ID. See [`ResolvedAttribute`].
    pub attributes: Vec<(AttributeId, Option<Digest>)>,
}

/// Whether an entry has an attribute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence<'a> {
    /// It has, with no other values than these.
    Present(&'a Values),
    /// It has not, or no filter of the identity in question can tell.
    Absent,
    /// It may have, with any values.
    Unknown,
}

/// One attribute type of an entry that the directory has sent, under all its options.
pub struct ResolvedAttribute<'a> {
    pub attribute: Attribute,
    pub values: Vec<&'a [u8]>,
    /// The digest of the options and the values. It is absent if the server has sent only some of
    /// the values, as Active Directory does for a large group.
    pub digest: Option<Digest>,
}

/// Returns the attributes of `entry`, sorted by ID.
pub fn resolve<'a>(entry: &Entry<'a>, schema: &Schema) -> Vec<ResolvedAttribute<'a>> {
    let mut resolved = Vec::new();
    for sent in entry.attributes() {
        let values: Vec<_> = sent.values().collect();
        let options_at = sent.name.iter().position(|&byte| byte == b';').unwrap_or(sent.name.len());
        let options = sent.name[options_at..].to_ascii_lowercase();

        let digest = (!sent.is_partial()).then(|| digest([&options[..]].iter().chain(&values)));
        resolved.push(ResolvedAttribute { attribute: schema.attribute(sent.name), values, digest });
    }

    resolved.sort_by_key(|it| it.attribute.id);
    resolved.dedup_by(|later, first| {
        let is_same_type = later.attribute.id == first.attribute.id;
        if is_same_type {
            first.values.append(&mut later.values);
            first.digest = first.digest.zip(later.digest).map(|(a, b)| a.wrapping_add(b));
        }
        is_same_type
    });
    resolved
}

impl EntryState {
    /// Takes note of the entry `dn`, as the identity of `partition` has read it with `*` and `+`.
    pub fn add_view(
        &mut self,
        partition: Partition,
        dn: &[u8],
        attributes: &[ResolvedAttribute],
        schema: &Schema,
    ) {
        self.add_attributes(attributes, schema);

        let attributes = attributes.iter().map(|it| (it.attribute.id, it.digest)).collect();
        self.views.push(View { partition, dn: digest([dn]), attributes });
    }

    /// Notes that the entry has `attributes`.
    pub fn add_attributes(&mut self, attributes: &[ResolvedAttribute], schema: &Schema) {
        for resolved in attributes {
            self.add_values(resolved.attribute.id, resolved.hash_values(schema));
        }
    }

    /// Notes that the entry has `attribute`, with `values` and any that were noted before.
    pub fn add_values(&mut self, attribute: AttributeId, values: Values) {
        match self.attributes.binary_search_by_key(&attribute, |(id, _)| *id) {
            Ok(index) => self.attributes[index].1.extend(values),
            Err(index) => self.attributes.insert(index, (attribute, values)),
        }
    }

    /// Drops all that was noted of the values of `attribute`, and of its absence.
    pub fn forget(&mut self, attribute: AttributeId) {
        self.attributes.retain(|(id, _)| *id != attribute);
        self.absences.retain(|absence| absence.attribute != attribute);
    }

    /// Has each attribute in the views that `is_doubtful` differ from whatever an answer shows.
    pub fn distrust_in_views(&mut self, schema: &Schema, is_doubtful: impl Fn(Attribute) -> bool) {
        for (id, digest) in self.views.iter_mut().flat_map(|view| &mut view.attributes) {
            if schema.attribute_by_id(*id).is_some_and(&is_doubtful) {
                *digest = None;
            }
        }
    }

    /// Drops what may be older than the entry's joining or leaving of `group`. The read may have
    /// reached another server than the write.
    pub fn distrust_groups(&mut self, group: NameHash, has_joined: bool, schema: &Schema) {
        let member_of = schema.member_of_id();
        if self.values(member_of).is_some_and(|it| it.may_contain(group)) != has_joined {
            self.forget(member_of);
        }

        self.distrust_in_views(schema, |attribute| attribute.lists_groups);
        for view in &mut self.views {
            if let Err(index) = view.attributes.binary_search_by_key(&member_of, |(id, _)| *id) {
                view.attributes.insert(index, (member_of, None));
            }
        }
    }

    /// Returns the values of `attribute`, if the entry is known to have it.
    pub fn values(&self, attribute: AttributeId) -> Option<&Values> {
        let index = self.attributes.binary_search_by_key(&attribute, |(id, _)| *id).ok()?;
        Some(&self.attributes[index].1)
    }

    /// Tells whether the entry has `attribute`, for the filters of the identity of `partition`.
    pub fn presence(
        &self,
        attribute: Attribute,
        partition: Partition,
        schema: &Schema,
    ) -> Presence<'_> {
        if let Some(values) = self.values(attribute.id) {
            return Presence::Present(values);
        }

        let is_absent = (self.is_complete && !attribute.is_derived && !attribute.lists_groups)
            || self.absence(attribute, partition).is_some()
            || self.classes_rule_out(attribute, schema);
        if is_absent { Presence::Absent } else { Presence::Unknown }
    }

    /// Tells whether `attribute` was not seen, and may have changed for the identity of
    /// `partition`.
    pub fn may_hide_change(
        &self,
        attribute: Attribute,
        partition: Partition,
        schema: &Schema,
    ) -> bool {
        self.values(attribute.id).is_none()
            && !self.absence(attribute, partition).is_some_and(|absence| absence.is_unchanged)
            && !self.classes_rule_out(attribute, schema)
    }

    /// Returns the hashes of the entry's classes and their superclasses, if they are known.
    fn classes(&self, schema: &Schema) -> Option<&[ValueHash]> {
        self.values(schema.object_class_id())?.listed()
    }

    /// Returns roughly how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        let values = self.attributes.iter().map(|(_, values)| values.size());
        let views = self.views.iter().map(|view| size_of_val(&*view.attributes));
        size_of_val(&*self.attributes) + values.chain(views).sum::<usize>()
    }

    fn absence(&self, attribute: Attribute, partition: Partition) -> Option<&Absence> {
        self.absences.iter().find(|it| it.partition == partition && it.attribute == attribute.id)
    }

    fn classes_rule_out(&self, attribute: Attribute, schema: &Schema) -> bool {
        self.classes(schema).is_some_and(|classes| !schema.allows(classes, attribute))
    }
}

impl ResolvedAttribute<'_> {
    /// Returns the hashes of the attribute's values.
    pub fn hash_values(&self, schema: &Schema) -> Values {
        match self.digest {
            Some(_) => Values::of(self.attribute, &self.values, schema),
            None => Values::Any,
        }
    }
}

impl Presence<'_> {
    /// Tells whether the attribute is present, and `value` is among the hashes that are listed.
    pub fn lists(self, value: ValueHash) -> bool {
        matches!(self, Self::Present(Values::Listed(hashes)) if hashes.contains(&value))
    }
}

impl View {
    /// Returns the digest of `attribute`, or `None` if the identity was not shown it.
    pub fn get(&self, attribute: AttributeId) -> Option<Option<Digest>> {
        let index = self.attributes.binary_search_by_key(&attribute, |(id, _)| *id).ok()?;
        Some(self.attributes[index].1)
    }
}

impl Values {
    /// The empty set.
    pub const NONE: Self = Self::Listed(Vec::new());

    /// Hashes `values` of `attribute`. A class brings its superclasses along.
    pub fn of(attribute: Attribute, values: &[impl AsRef<[u8]>], schema: &Schema) -> Self {
        if values.len() > MAX_VALUES {
            return Self::Any;
        }

        let mut hashes = Vec::with_capacity(values.len());
        for value in values {
            let Some(hash) = schema.hash_value(attribute, value.as_ref()) else { return Self::Any };
            match attribute.matching {
                Matching::Class => hashes.extend(schema.lineage(hash)),
                _ => hashes.push(hash),
            }
        }
        hashes.sort_unstable();
        hashes.dedup();
        Self::Listed(hashes)
    }

    /// Makes the set of the values with these hashes.
    pub fn of_hashes(hashes: impl Iterator<Item = ValueHash>) -> Self {
        let mut values = Self::NONE;
        values.extend(Self::Listed(hashes.collect()));
        values
    }

    /// Adds the values of `other`.
    pub fn extend(&mut self, other: Self) {
        match (&mut *self, other) {
            (Self::Listed(own), Self::Listed(other)) if own.len() + other.len() <= MAX_VALUES => {
                own.extend(other);
                own.sort_unstable();
                own.dedup();
            }
            _ => *self = Self::Any,
        }
    }

    /// Tells whether a value with this hash may be in the set.
    pub fn may_contain(&self, value: ValueHash) -> bool {
        self.listed().is_none_or(|hashes| hashes.contains(&value))
    }

    /// Tells whether the set is surely empty.
    pub fn is_empty(&self) -> bool {
        self.listed().is_some_and(<[_]>::is_empty)
    }

    /// Returns the hashes, unless the set may have any values.
    pub fn listed(&self) -> Option<&[ValueHash]> {
        match self {
            Self::Listed(hashes) => Some(hashes),
            Self::Any => None,
        }
    }

    /// Returns roughly how many bytes of memory the hashes take.
    pub fn size(&self) -> usize {
        self.listed().map_or(0, size_of_val)
    }
}
