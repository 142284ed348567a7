//! Remembers enough of an entry to tell which of its attributes a report has changed.
//!
//! Of most attributes one short hash is kept. Of a *link*, whose values name other entries, and of
//! any other with several values, each value has its own, so that one new member of a large group
//! is told from the others.

use std::collections::HashMap;

use bytes::BufMut;

use crate::cache::Partition;
use crate::clock::Time;
use crate::proxy::invalidation::change::{Absence, ResolvedAttribute};
use crate::proxy::invalidation::codec::{put_list, take_list, take_u32, take_u64};
use crate::proxy::invalidation::hash::{Digest, NameHash, digest};
use crate::proxy::invalidation::schema::{AttributeId, Matching, Schema};

/// These stand for a hash and a digest that are not known, and so equal no other.
const UNKNOWN: u32 = 0;
const UNKNOWN_DIGEST: Digest = 0;

/// The hashes of one entry's attributes, at one time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fingerprint {
    /// Each attribute with the hash of its values, sorted by ID.
    attributes: Vec<(AttributeId, u32)>,
    /// The values that are kept one by one, sorted.
    values: Vec<KeptValue>,
    /// The attributes that the directory was asked about, and that the entry did not have.
    absences: Vec<(Partition, AttributeId)>,
    /// When the entry was as described. It is `Time::ZERO` after a restart.
    pub taken_at: Time,
}

/// One value of a link, or of another attribute with several values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct KeptValue {
    attribute: AttributeId,
    /// The digest of its bytes. It is unknown if the server may have repaired the value unreported.
    digest: Digest,
    /// The entry that it names, or else its own hash. It is unknown if it has none, or stands for
    /// the values that the server has not sent.
    target: NameHash,
}

/// A value that an attribute has gained or lost.
pub struct ChangedValue<'a> {
    /// The entry that it names, or else its own hash.
    pub target: NameHash,
    /// The value itself, if the attribute has it now.
    pub text: Option<&'a [u8]>,
    /// Whether it counts as lost only because the entry that it names was deleted or renamed.
    pub is_repair: bool,
}

impl Fingerprint {
    /// Takes the fingerprint of an entry with `attributes`. `salt` must be odd, and keeps writers
    /// from choosing values with the same hash. An `earlier` fingerprint saves parsing old values.
    pub fn of(
        attributes: &[ResolvedAttribute],
        salt: u64,
        earlier: Option<&Self>,
        schema: &Schema,
    ) -> Self {
        let mut fingerprint = Self { taken_at: Time::now(), ..Self::default() };

        for ResolvedAttribute { attribute, values, digest: whole } in attributes {
            if attribute.is_volatile {
                continue;
            }
            let hash = whole.map_or(UNKNOWN, |whole| (whole.wrapping_mul(salt) >> 32) as u32);
            fingerprint.attributes.push((attribute.id, hash));
            let has_hashes = matches!(attribute.matching, Matching::Text | Matching::Integer);
            if !(attribute.is_link() || (has_hashes && values.len() > 1)) {
                continue;
            }

            let id = attribute.id;
            if whole.is_none() {
                fingerprint.values.push(KeptValue {
                    attribute: id,
                    digest: UNKNOWN_DIGEST,
                    target: UNKNOWN,
                });
                continue;
            }
            for value in values {
                let digest = digest([value]);
                let target = match earlier.and_then(|earlier| earlier.find(id, digest)) {
                    Some(known) => known.target,
                    None => schema.hash_value(*attribute, value).unwrap_or(UNKNOWN),
                };
                fingerprint.values.push(KeptValue { attribute: id, digest, target });
            }
        }

        fingerprint.values.sort_unstable();
        fingerprint.attributes.shrink_to_fit();
        fingerprint.values.shrink_to_fit();
        fingerprint
    }

    /// Lists the attributes that differ from `earlier`, or that only one of the two has.
    pub fn changed_since(&self, earlier: &Self) -> Vec<AttributeId> {
        let differ = |first: &Self, second: &Self| -> Vec<_> {
            let is_same =
                |it: &&(_, u32)| it.1 != UNKNOWN && second.attributes.binary_search(it).is_ok();
            first.attributes.iter().filter(|it| !is_same(it)).map(|(id, _)| *id).collect()
        };

        let mut changed = [differ(self, earlier), differ(earlier, self)].concat();
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    /// Lists the attributes whose values are kept one by one.
    pub fn itemised_attributes(&self) -> Vec<AttributeId> {
        let mut ids: Vec<_> = self.values.iter().map(|kept| kept.attribute).collect();
        ids.dedup();
        ids
    }

    /// Returns the values of `attribute` that `other` lacks, or `None` if one is in doubt.
    /// `texts` are its values, if they are at hand.
    pub fn values_not_in<'a>(
        &self,
        other: &Self,
        attribute: AttributeId,
        texts: &[&'a [u8]],
    ) -> Option<Vec<ChangedValue<'a>>> {
        let texts: HashMap<_, _> = texts.iter().map(|&text| (digest([text]), text)).collect();

        let own = self.values.iter().filter(|kept| kept.attribute == attribute);
        let missing = own.filter(|kept| {
            kept.digest == UNKNOWN_DIGEST || other.find(attribute, kept.digest).is_none()
        });
        let changed_value = |kept: &KeptValue| {
            (kept.target != UNKNOWN).then(|| ChangedValue {
                target: kept.target,
                text: texts.get(&kept.digest).copied(),
                is_repair: kept.digest == UNKNOWN_DIGEST,
            })
        };
        missing.map(changed_value).collect()
    }

    /// Notes that the server may have repaired links unreported. For a name that has gone since the
    /// fingerprint was taken, `successors` returns the names that its entry has had since.
    pub fn doubt_links(&mut self, successors: impl Fn(NameHash) -> Option<Vec<NameHash>>) {
        let mut doubted = Vec::new();
        for kept in &mut self.values {
            let Some(later_names) = successors(kept.target) else { continue };
            kept.digest = UNKNOWN_DIGEST;
            doubted.push(*kept);
            doubted.extend(later_names.into_iter().map(|target| KeptValue { target, ..*kept }));
        }
        if doubted.is_empty() {
            return;
        }

        for (id, hash) in &mut self.attributes {
            if doubted.iter().any(|kept| kept.attribute == *id) {
                *hash = UNKNOWN;
            }
        }
        self.values.extend(doubted);
        self.values.sort_unstable();
        self.values.dedup();
    }

    /// Remembers `absences`, and marks those that the `earlier` fingerprint has too as unchanged.
    pub fn note_absences(&mut self, absences: &mut [Absence], earlier: Option<&Self>) {
        for absence in absences {
            let key = (absence.partition, absence.attribute);
            absence.is_unchanged = earlier.is_some_and(|earlier| earlier.absences.contains(&key));
            self.absences.push(key);
        }
    }

    /// Returns roughly how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&*self.attributes)
            + size_of_val(&*self.values)
            + size_of_val(&*self.absences)
    }

    /// Appends its saved form to `out`, which lacks the absences.
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.attributes, |out, (id, hash)| {
            out.put_u32(*id);
            out.put_u32(*hash);
        });
        put_list(out, &self.values, |out, kept| {
            out.put_u32(kept.attribute);
            out.put_u64(kept.digest);
            out.put_u32(kept.target);
        });
    }

    /// Takes what [`Self::encode`] wrote from the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let attributes = take_list(bytes, |bytes| Some((take_u32(bytes)?, take_u32(bytes)?)))?;
        let values = take_list(bytes, |bytes| {
            let attribute = take_u32(bytes)?;
            Some(KeptValue { attribute, digest: take_u64(bytes)?, target: take_u32(bytes)? })
        })?;
        Some(Self { attributes, values, ..Self::default() })
    }

    fn find(&self, attribute: AttributeId, digest: Digest) -> Option<&KeptValue> {
        let key = |kept: &KeptValue| (kept.attribute, kept.digest);
        Some(&self.values[self.values.binary_search_by_key(&(attribute, digest), key).ok()?])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ldap::{Dn, Entry};
    use crate::proxy::invalidation::change::resolve;
    use crate::proxy::invalidation::hash::name_hash;

    fn group(members: &[&str]) -> Fingerprint {
        let body = Entry::encode("cn=g", &[("cn", &["g"]), ("member", members)]);
        Fingerprint::of(
            &resolve(&Entry::parse(&body).unwrap(), &Schema::example()),
            77,
            None,
            &Schema::example(),
        )
    }

    fn name(text: &str) -> NameHash {
        name_hash(&Dn::parse(text.as_bytes()).unwrap())
    }

    /// Returns the members that `first` has and `second` lacks, sorted.
    fn only_in(first: &Fingerprint, second: &Fingerprint) -> Option<Vec<NameHash>> {
        let values = first.values_not_in(second, Schema::example().attribute(b"member").id, &[])?;
        let mut names: Vec<_> = values.iter().map(|value| value.target).collect();
        names.sort_unstable();
        Some(names)
    }

    #[test]
    fn a_changed_member_is_told_from_the_others_even_if_its_name_has_the_same_hash() {
        let before = group(&["cn=a", "cn=b-c", r#"cn="odd""#]);
        let after = group(&["cn=a", "cn=bc", r#"cn="odd""#]);

        assert_eq!(after.changed_since(&before), [Schema::example().attribute(b"member").id]);
        assert_eq!(only_in(&after, &before).unwrap(), [name("cn=bc")]);
        assert_eq!(only_in(&before, &group(&["cn=a"])), None);
    }

    #[test]
    fn a_member_that_was_renamed_unreported_counts_as_changed_under_each_name() {
        let mut before = group(&["cn=a", "cn=b"]);
        before.doubt_links(|it| (it == name("cn=b")).then(|| vec![name("cn=c")]));
        let after = group(&["cn=a", "cn=b"]);

        let mut expected = [name("cn=b"), name("cn=c")];
        expected.sort_unstable();
        assert_eq!(after.changed_since(&before).len(), 1);
        assert_eq!(only_in(&before, &after).unwrap(), expected);
        assert_eq!(only_in(&after, &before).unwrap(), [name("cn=b")]);
    }
}
