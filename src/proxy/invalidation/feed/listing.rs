//! What a watch remembers of the entries under its base.
//!
//! It holds only hashes. They tell a rename from a modify, a group from a user, a leaf from a
//! parent, and which attributes of an entry have changed.

use std::collections::HashMap;
use std::time::Duration;

use bytes::BufMut;

use super::fingerprint::Fingerprint;
use crate::clock::Time;
use crate::ldap::{Dn, Entry};
use crate::proxy::invalidation::change::ResolvedAttribute;
use crate::proxy::invalidation::codec::{
    put_bytes, put_list, take_bool, take_bytes, take_list, take_u8, take_u32, take_u64,
};
use crate::proxy::invalidation::hash::{Digest, NameHash, digest, path_to, short_hash};
use crate::proxy::invalidation::schema::{Role, Schema};

/// How many entries are listed. With more, the listing is incomplete.
const MAX_ENTRIES: usize = 3_000_000;
/// The bytes that the fingerprints may take. A change to an entry without one counts as a change to
/// all its attributes.
const MAX_FINGERPRINT_BYTES: usize = 128 << 20;

/// How many deletes and renames are remembered before they are entered in all the fingerprints.
const MAX_REMOVALS: usize = 65_536;
/// For how long after a delete or a rename the server may still be repairing links.
const REPAIR_TIME: Duration = Duration::from_secs(2);
/// Through how many renames one name is followed. The limit also ends a cycle.
const MAX_RENAMES: usize = 256;

/// The change stamps of OpenLDAP, Active Directory and any server, the most exact first.
pub const CHANGE_STAMPS: [&str; 3] = ["entryCSN", "uSNChanged", "modifyTimestamp"];

/// The hash of an entry's most exact change stamp, or 0 if it shows none.
pub type StampHash = u32;

/// The digest of a DN in its normal form. Unlike a [`NameHash`], it joins no two entries.
pub type EntryKey = Digest;

/// The entries that a watch has seen.
#[derive(Debug, PartialEq)]
pub struct Listing {
    /// Whether it has every entry that the watch's identity may see.
    pub is_complete: bool,
    /// Whether any group has shown its members, so that one which shows none is likely to be empty.
    pub has_seen_members: bool,
    /// The RFC 4533 cookie for the state that it describes, if there is one.
    pub cookie: Vec<u8>,
    /// The odd random number with which its fingerprints are taken.
    pub salt: u64,
    entries: HashMap<EntryKey, Listed, ahash::RandomState>,
    /// The key of each entry, by the digest of its unique ID.
    keys: HashMap<Digest, EntryKey, ahash::RandomState>,
    names: HashMap<NameHash, NameCounts, ahash::RandomState>,
    /// For each name that an entry has lost, when that last happened, and the entry's next names.
    removals: HashMap<NameHash, (Time, Vec<NameHash>), ahash::RandomState>,
    removal_count: usize,
    fingerprint_bytes: usize,
}

/// One entry in a listing.
#[derive(Clone, Debug, PartialEq)]
pub struct Listed {
    /// The digest of its unique ID, such as `entryUUID`, or 0 if it shows none or has lost it.
    pub id: Digest,
    pub name: NameHash,
    pub parent: NameHash,
    /// An entry that shows no class counts as a group.
    pub role: Role,
    /// The digest of all that it shows, apart from what changes by itself.
    pub digest: Digest,
    pub stamp: StampHash,
    pub fingerprint: Option<Box<Fingerprint>>,
}

/// How many entries have one name's hash, how many of those may have members, and their children.
#[derive(Debug, Default, PartialEq)]
struct NameCounts {
    entries: u32,
    groups: u32,
    children: u32,
}

impl Listing {
    /// Makes a listing that has no entries, and is complete.
    pub fn new() -> Self {
        Self {
            is_complete: true,
            has_seen_members: false,
            cookie: Vec::new(),
            salt: fastrand::u64(..) | 1,
            entries: HashMap::default(),
            keys: HashMap::default(),
            names: HashMap::default(),
            removals: HashMap::default(),
            removal_count: 0,
            fingerprint_bytes: 0,
        }
    }

    /// Returns the key of the entry whose name the server spells as `dn`.
    pub fn key_of(dn: &[u8]) -> EntryKey {
        match Dn::parse(dn) {
            Some(dn) => digest([dn.to_text()]),
            None => digest([dn, b"ambiguous"]),
        }
    }

    /// Returns the entry with this key.
    pub fn get(&self, key: EntryKey) -> Option<&Listed> {
        self.entries.get(&key)
    }

    /// Returns the key of the entry whose unique ID has this digest.
    pub fn key_by_id(&self, id: Digest) -> Option<EntryKey> {
        self.keys.get(&id).copied()
    }

    /// Lists the keys of all entries.
    pub fn keys(&self) -> impl Iterator<Item = EntryKey> {
        self.entries.keys().copied()
    }

    /// Lists the key of each entry, with its change stamp.
    pub fn stamps(&self) -> impl Iterator<Item = (EntryKey, StampHash)> {
        self.entries.iter().map(|(key, entry)| (*key, entry.stamp))
    }

    /// Returns whether the entry `name` is a plain one or may be a group, if it is listed.
    pub fn role_of(&self, name: NameHash) -> Option<Role> {
        let counts = self.names.get(&name).filter(|counts| counts.entries > 0)?;
        Some(if counts.groups > 0 { Role::Group } else { Role::Plain })
    }

    /// Tells whether an entry is listed below the one with this name.
    pub fn has_children(&self, name: NameHash) -> bool {
        self.names.get(&name).is_some_and(|counts| counts.children > 0)
    }

    /// Returns the fingerprint of `entry`, with the links that may have been repaired since in
    /// doubt.
    pub fn fingerprint(&self, entry: &Listed) -> Option<Fingerprint> {
        let mut fingerprint = (**entry.fingerprint.as_ref()?).clone();
        if !self.removals.is_empty() {
            let taken_at = fingerprint.taken_at;
            fingerprint.doubt_links(|name| self.later_names(name, taken_at));
        }
        Some(fingerprint)
    }

    /// Adds `entry`, in place of any with the same key.
    ///
    /// It takes its ID from any other that has the same, as one that was renamed between two pages
    /// of a listing does. So an ID leads to the latest name, also after a save.
    pub fn insert(&mut self, key: EntryKey, mut entry: Listed) {
        self.remove(key);
        if self.entries.len() == MAX_ENTRIES {
            self.is_complete = false;
            return;
        }

        let size = entry.fingerprint_size();
        if self.fingerprint_bytes + size <= MAX_FINGERPRINT_BYTES {
            self.fingerprint_bytes += size;
        } else {
            entry.fingerprint = None;
        }

        let counts = self.names.entry(entry.name).or_default();
        counts.entries += 1;
        counts.groups += u32::from(entry.role != Role::Plain);
        self.names.entry(entry.parent).or_default().children += 1;
        if entry.id != 0
            && let Some(earlier_key) = self.keys.insert(entry.id, key)
            && let Some(earlier) = self.entries.get_mut(&earlier_key)
        {
            earlier.id = 0;
        }
        self.entries.insert(key, entry);
    }

    /// Removes the entry with this key, if there is one.
    pub fn remove(&mut self, key: EntryKey) {
        let Some(entry) = self.entries.remove(&key) else { return };
        self.fingerprint_bytes -= entry.fingerprint_size();
        self.keys.remove(&entry.id);

        self.lower_counts(entry.parent, |counts| counts.children -= 1);
        self.lower_counts(entry.name, |counts| {
            counts.entries -= 1;
            counts.groups -= u32::from(entry.role != Role::Plain);
        });
    }

    /// Notes that an entry has lost the name `old`, perhaps for `new`, and that the server may
    /// repair links to it without reporting that.
    pub fn note_removal(&mut self, old: NameHash, new: Option<NameHash>) {
        if self.removal_count == MAX_REMOVALS {
            self.enter_removals();
        }
        self.removal_count += 1;

        let (removed_at, next_names) = self.removals.entry(old).or_default();
        *removed_at = Time::now();
        next_names.extend(new.filter(|new| !next_names.contains(new)));
    }

    /// Appends its saved form to `out`. docs/formats.md describes that.
    pub fn encode(&mut self, out: &mut Vec<u8>) {
        self.enter_removals();

        out.put_u8(self.is_complete.into());
        out.put_u8(self.has_seen_members.into());
        out.put_u64(self.salt);
        put_bytes(out, &self.cookie);
        put_list(out, &self.entries, |out, (key, entry)| {
            out.put_u64(*key);
            out.put_u64(entry.id);
            out.put_u32(entry.name);
            out.put_u32(entry.parent);
            out.put_u8(entry.role as u8);
            out.put_u64(entry.digest);
            out.put_u32(entry.stamp);
            out.put_u8(entry.fingerprint.is_some().into());
            if let Some(fingerprint) = &entry.fingerprint {
                fingerprint.encode(out);
            }
        });
    }

    /// Takes what [`Self::encode`] wrote from the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut listing = Self {
            is_complete: take_bool(bytes)?,
            has_seen_members: take_bool(bytes)?,
            salt: take_u64(bytes)?,
            cookie: take_bytes(bytes)?.to_vec(),
            ..Self::new()
        };

        take_list(bytes, |bytes| {
            let key = take_u64(bytes)?;
            let entry = Listed {
                id: take_u64(bytes)?,
                name: take_u32(bytes)?,
                parent: take_u32(bytes)?,
                role: *[Role::Plain, Role::Group, Role::Definition]
                    .get(usize::from(take_u8(bytes)?))?,
                digest: take_u64(bytes)?,
                stamp: take_u32(bytes)?,
                fingerprint: match take_bool(bytes)? {
                    true => Some(Box::new(Fingerprint::decode(bytes)?)),
                    false => None,
                },
            };
            listing.insert(key, entry);
            Some(())
        })?;
        Some(listing)
    }

    /// Returns the names that the entry `name` has had since, if it may have lost that name after
    /// `time`, or shortly before.
    fn later_names(&self, name: NameHash, time: Time) -> Option<Vec<NameHash>> {
        let next_names = |name| {
            let (removed_at, next_names) = self.removals.get(&name)?;
            (*removed_at + REPAIR_TIME >= time).then_some(next_names)
        };

        let mut names = next_names(name)?.clone();
        let mut next = 0;
        while next < names.len().min(MAX_RENAMES) {
            for later in next_names(names[next]).into_iter().flatten() {
                if !names.contains(later) {
                    names.push(*later);
                }
            }
            next += 1;
        }
        Some(names)
    }

    /// Puts the links that may have been repaired in doubt in every fingerprint, and forgets the
    /// removals.
    fn enter_removals(&mut self) {
        if self.removals.is_empty() {
            return;
        }
        for key in self.keys().collect::<Vec<_>>() {
            let Some(entry) = self.get(key) else { continue };
            let fingerprint = self.fingerprint(entry).map(Box::new);
            self.insert(key, Listed { fingerprint, ..*entry });
        }
        self.removals.clear();
        self.removal_count = 0;
    }

    /// Lowers the counts of `name` with `lower`, and forgets them once all are zero.
    fn lower_counts(&mut self, name: NameHash, lower: impl FnOnce(&mut NameCounts)) {
        let Some(counts) = self.names.get_mut(&name) else { return };
        lower(counts);
        if *counts == NameCounts::default() {
            self.names.remove(&name);
        }
    }
}

impl Listed {
    /// Describes `entry`, whose attributes resolve to `attributes`, without a fingerprint.
    /// `id_attribute` holds its unique ID.
    pub fn of(
        entry: &Entry,
        attributes: &[ResolvedAttribute],
        id_attribute: Option<&str>,
        schema: &Schema,
    ) -> Self {
        let path = path_to(&Dn::parse_leniently(entry.dn).unwrap_or(Dn::ROOT));
        let lasting = attributes.iter().filter(|it| !it.attribute.is_volatile);
        let parts = lasting.flat_map(|it| [it.attribute.id.into(), it.digest.unwrap_or(0)]);

        Self {
            id: Self::id_of(entry, id_attribute).unwrap_or(0),
            name: path[path.len() - 1],
            parent: path[path.len().saturating_sub(2)],
            role: Role::of_entry(entry, schema).unwrap_or(Role::Group),
            digest: digest(parts.map(u64::to_be_bytes)),
            stamp: Self::stamp_of(entry),
            fingerprint: None,
        }
    }

    /// Returns the hash of the change stamp that `entry` shows.
    pub fn stamp_of(entry: &Entry) -> StampHash {
        let stamp = CHANGE_STAMPS.into_iter().find_map(|name| entry.values(name).next());
        stamp.map_or(0, |stamp| short_hash([stamp]))
    }

    /// Returns the digest of the unique ID that `entry` shows in `id_attribute`.
    pub fn id_of(entry: &Entry, id_attribute: Option<&str>) -> Option<Digest> {
        Some(digest([entry.values(id_attribute?).next()?]))
    }

    fn fingerprint_size(&self) -> usize {
        self.fingerprint.as_ref().map_or(0, |fingerprint| fingerprint.size())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::invalidation::change::resolve;

    fn listing_of(entries: &[(&str, &str)]) -> Listing {
        let schema = Schema::example();
        let mut listing = Listing { salt: 77, cookie: b"csn=1".to_vec(), ..Listing::new() };
        for &(dn, class) in entries {
            let body = Entry::encode(dn, &[("objectClass", &[class]), ("memberOf", &["cn=g"])]);
            let entry = Entry::parse(&body).unwrap();
            let attributes = resolve(&entry, &schema);

            let mut fingerprint = Fingerprint::of(&attributes, listing.salt, None, &schema);
            fingerprint.taken_at = Time::ZERO;
            let listed = Listed::of(&entry, &attributes, Some("objectClass"), &schema);
            let listed = Listed { stamp: 5, fingerprint: Some(Box::new(fingerprint)), ..listed };
            listing.insert(Listing::key_of(dn.as_bytes()), listed);
        }
        listing
    }

    #[test]
    fn roles_and_children_are_known_until_their_entries_go() {
        let mut listing = listing_of(&[("cn=g", "groupOfNames"), ("cn=a,cn=g", "person")]);
        let [group, user] = [&b"CN=G"[..], b"cn=a, cn=g"].map(Listing::key_of);
        let [group_name, user_name] = [group, user].map(|key| listing.get(key).unwrap().name);

        assert_eq!(listing.role_of(group_name), Some(Role::Group));
        assert_eq!(listing.role_of(user_name), Some(Role::Plain));
        assert!(listing.has_children(group_name) && !listing.has_children(user_name));

        listing.remove(user);
        assert!(!listing.has_children(group_name) && listing.role_of(user_name).is_none());
        listing.remove(group);
        assert_eq!(listing, listing_of(&[]));
    }

    #[test]
    fn an_id_that_is_listed_under_several_names_leads_to_the_last_even_after_a_save() {
        // The class stands for the ID here.
        let names = ["cn=a", "cn=b", "cn=c", "cn=d"];
        let mut listing = listing_of(&names.map(|name| (name, "person")));
        let (id, last) = (digest([b"person"]), Listing::key_of(b"cn=d"));
        listing.remove(Listing::key_of(b"cn=a"));

        for _ in 0..20 {
            let mut bytes = Vec::new();
            listing.encode(&mut bytes);
            listing = Listing::decode(&mut &bytes[..]).unwrap();
            assert_eq!(listing.key_by_id(id), Some(last));
        }
    }

    #[test]
    fn a_name_is_followed_through_renames_and_back() {
        let mut listing = Listing::new();
        for (old, new) in [(1, Some(2)), (2, Some(1)), (1, Some(3)), (4, None)] {
            listing.note_removal(old, new);
        }

        assert_eq!(listing.later_names(2, Time::ZERO).unwrap(), [1, 2, 3]);
        assert!(listing.later_names(4, Time::ZERO).unwrap().is_empty());
        assert_eq!(listing.later_names(3, Time::ZERO), None);
        assert_eq!(listing.later_names(4, Time::now() + REPAIR_TIME * 2), None);
    }

    #[test]
    fn version_1_is_written_and_read_whole_or_not_at_all() {
        let version_1: &[u8] = include_bytes!("../../../../tests/formats/listing-1");
        let mut listing = listing_of(&[("cn=a,cn=g", "person")]);
        let mut bytes = Vec::new();
        listing.encode(&mut bytes);

        assert_eq!(bytes, version_1);
        assert_eq!(Listing::decode(&mut &bytes[..]), Some(listing));
        assert!((0..bytes.len()).all(|len| Listing::decode(&mut &bytes[..len]).is_none()));
    }
}
