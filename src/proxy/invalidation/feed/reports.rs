//! Tells what kind of change each report of a feed is, and keeps the watch's listing up to date.
//!
//! A *listing* is what the watch remembers of its entries. It tells a rename from a modify, and a
//! new entry from a known one. `comparison.rs` then describes the change.

use super::comparison::{Earlier, Reported};
use super::fingerprint::Fingerprint;
use super::listing::{EntryKey, Listed, Listing};
use crate::cache::Partition;
use crate::ldap::feed::{Protocol, Report};
use crate::ldap::{Dn, Entry};
use crate::metrics::WideCause;
use crate::proxy::invalidation::change::{
    Change, EntryChange, Event, Extent, Subject, describe, resolve,
};
use crate::proxy::invalidation::effects::Effects;
use crate::proxy::invalidation::hash::{NameHash, name_hash};
use crate::proxy::invalidation::reader::EntryReader;
use crate::proxy::invalidation::schema::{Role, Schema};

/// Reads one report. It changes nothing, so it can be cancelled while it waits for the directory.
pub struct ReportReader<'a> {
    pub listing: &'a Listing,
    pub protocol: Protocol,
    /// The identity that reads the feed.
    pub partition: Partition,
    pub reader: EntryReader<'a>,
    /// Whether the entries come from a new listing, which has every entry of a moved subtree.
    pub is_catching_up: bool,
    /// Whether the change has surely come after the reads for the report before.
    pub is_prompt: bool,
}

/// What one report means. The caller must apply the change and the update together.
#[derive(Default)]
pub struct Reading {
    /// What to invalidate, if anything has changed.
    pub change: Option<Change>,
    pub update: ListingUpdate,
    /// Whether entries may have come, gone or moved unreported, so that all must be listed again.
    pub needs_catch_up: bool,
}

/// What one report does to the listing.
#[derive(Default)]
pub struct ListingUpdate {
    /// The key and the name that an entry has lost.
    removed: Option<(EntryKey, NameHash)>,
    inserted: Option<(EntryKey, Listed)>,
    shows_members: bool,
}

impl ReportReader<'_> {
    /// Reads `report`.
    pub async fn read(&self, report: Report<'_>) -> Reading {
        let id_attribute = self.protocol.id_attribute();
        let key_by_id = |entry| self.listing.key_by_id(Listed::id_of(entry, id_attribute)?);

        match &report {
            Report::NoChange => Reading::default(),
            Report::Unknown => Reading::of_unknown_reach(WideCause::UnknownOperation),
            Report::Deleted(entry) => {
                let key = key_by_id(entry).unwrap_or_else(|| Listing::key_of(entry.dn));
                self.read_delete(key, Some(entry)).await
            }
            Report::Renamed { entry, old_dn } => match Listing::key_of(old_dn) {
                key if self.listing.get(key).is_some() => self.read_entry(*entry, Some(key)).await,
                _ => self.read_unlisted_rename(*entry, old_dn).await,
            },
            Report::Added(entry)
                if entry.is_true("hasSubordinates") && !self.listing.is_complete =>
            {
                let change = Some(Change::Wide(Extent::Removal, WideCause::Subtree));
                Reading { change, update: self.list(*entry), needs_catch_up: false }
            }
            Report::Added(entry) | Report::Modified(entry) | Report::MaybeRenamed(entry) => {
                let key = key_by_id(entry);
                let own_key = Listing::key_of(entry.dn);

                // An entry without an ID may have been renamed, and then has left its old name.
                let is_known = key.is_some()
                    || (self.listing.is_complete && Listed::id_of(entry, id_attribute).is_some())
                    || is_newly_created(entry);
                let may_be_renamed = matches!(report, Report::MaybeRenamed(_)) && !is_known;

                let mut reading = self.read_entry(*entry, key.or(Some(own_key))).await;
                if may_be_renamed {
                    reading.change = Some(Change::Wide(Extent::Removal, WideCause::UnlistedEntry));
                }
                reading
            }
        }
    }

    /// Reads that the entry with this key has gone. `report` is what the feed has sent for it.
    pub async fn read_delete(&self, key: EntryKey, report: Option<&Entry<'_>>) -> Reading {
        let Some(listed) = self.listing.get(key) else { return self.read_unlisted_delete(report) };
        let update =
            ListingUpdate { removed: Some((key, listed.name)), ..ListingUpdate::default() };

        if self.listing.has_children(listed.name) && !self.is_catching_up {
            return Reading { update, ..Reading::of_unknown_reach(WideCause::Subtree) };
        }
        let change = if self.schema().is_empty() {
            Change::Wide(Extent::Removal, WideCause::NoSchema)
        } else if listed.role == Role::Definition {
            Change::Wide(Extent::Removal, WideCause::Definition)
        } else {
            let mut effects = Effects::new(self.schema());
            self.add_removal(&mut effects, listed, None).await;
            let description = match report {
                Some(entry) => describe("a delete", entry.dn),
                None => "a delete or a rename during a break".to_owned(),
            };
            effects.into_change(Extent::Removal, description)
        };
        Reading { change: Some(change), update, needs_catch_up: false }
    }

    /// Reads that the entry with the key `earlier_key`, if it is listed, is now `entry`.
    pub async fn read_entry(&self, entry: Entry<'_>, earlier_key: Option<EntryKey>) -> Reading {
        let key = Listing::key_of(entry.dn);
        let earlier = earlier_key.and_then(|earlier_key| {
            let listed = self.listing.get(earlier_key)?;
            let fingerprint = self.listing.fingerprint(listed);
            Some(Earlier { listed, fingerprint, is_renamed: earlier_key != key })
        });
        let mut now = self.reported(entry, earlier.as_ref());

        let has_children = entry.is_true("hasSubordinates");
        let may_have_moved_subtree = match &earlier {
            Some(it) if it.is_renamed => has_children || self.listing.has_children(it.listed.name),
            Some(_) => false,
            None => has_children && self.listing.is_complete,
        };
        if may_have_moved_subtree && !self.is_catching_up {
            return Reading::of_unknown_reach(WideCause::Subtree);
        }
        // A report from before the listing was made tells nothing new.
        let is_repeated = earlier
            .as_ref()
            .is_some_and(|it| it.listed.digest == now.listed.digest && !it.is_renamed);
        if is_repeated && has_exact_stamp(&entry) {
            return Reading::default();
        }

        let renamed_from = earlier.as_ref().filter(|it| it.is_renamed).map(|it| it.listed.name);
        let change = match self.describe(&mut now, earlier.as_ref()).await {
            Ok(change) => change,
            Err(cause) if renamed_from.is_some() => Change::Wide(Extent::Removal, cause),
            Err(cause) => Change::everything(cause),
        };

        let removed = earlier_key.zip(renamed_from);
        let update = ListingUpdate { removed, ..self.insertion(key, now) };
        Reading { change: Some(change), update, needs_catch_up: false }
    }

    /// Returns the update that lists `entry`, which is not known to have changed.
    pub fn list(&self, entry: Entry) -> ListingUpdate {
        self.insertion(Listing::key_of(entry.dn), self.reported(entry, None))
    }

    /// Reads the rename of an entry whose `old_dn` the listing lacks, perhaps because it was made
    /// after the rename.
    async fn read_unlisted_rename(&self, entry: Entry<'_>, old_dn: &[u8]) -> Reading {
        let mut reading = self.read_entry(entry, Some(Listing::key_of(entry.dn))).await;

        match (&mut reading.change, Dn::parse(old_dn), Dn::parse(entry.dn)) {
            (None, ..) => {}
            (Some(Change::Narrow { entries, extent, .. }), Some(old), Some(new))
                if self.listing.is_complete =>
            {
                let mut effects = Effects::new(self.schema());
                effects.add_own(EntryChange::new(Subject::of(&old), Event::Gone));
                effects.add_repairs(Some(name_hash(&old)), Some(name_hash(&new)));
                entries.extend(effects.into_entries());
                *extent = Extent::Removal;
            }
            (change, ..) => *change = Some(Change::Wide(Extent::Removal, WideCause::UnlistedEntry)),
        }
        reading
    }

    /// Reads the delete of an entry that the listing lacks.
    fn read_unlisted_delete(&self, report: Option<&Entry>) -> Reading {
        // Active Directory reports a deleted entry under another name.
        let dn = report.and_then(|entry| Dn::parse(entry.dn));
        let is_harmless = self.listing.is_complete && !self.schema().is_empty();

        let change = match (dn, report) {
            (Some(dn), Some(entry)) if is_harmless && self.protocol != Protocol::Notification => {
                let mut effects = Effects::new(self.schema());
                effects.add_own(EntryChange::new(Subject::of(&dn), Event::Gone));
                effects.add_repairs(Some(name_hash(&dn)), None);
                effects.into_change(Extent::Removal, describe("a delete", entry.dn))
            }
            _ => Change::Wide(Extent::Removal, WideCause::UnlistedEntry),
        };
        Reading { change: Some(change), ..Reading::default() }
    }

    fn reported<'e>(&self, entry: Entry<'e>, earlier: Option<&Earlier>) -> Reported<'e> {
        let attributes = resolve(&entry, self.schema());
        let listed = Listed::of(&entry, &attributes, self.protocol.id_attribute(), self.schema());
        let earlier = earlier.and_then(|earlier| earlier.fingerprint.as_ref());
        let fingerprint = Fingerprint::of(&attributes, self.listing.salt, earlier, self.schema());
        Reported { entry, attributes, listed, fingerprint }
    }

    /// Returns the update that lists an entry as it is `now`.
    fn insertion(&self, key: EntryKey, now: Reported) -> ListingUpdate {
        let shows_members = now.shows_members();
        // Without the schema, links are not told from other attributes.
        let fingerprint = (!self.schema().is_empty()).then(|| Box::new(now.fingerprint));
        let inserted = Some((key, Listed { fingerprint, ..now.listed }));
        ListingUpdate { removed: None, inserted, shows_members }
    }

    pub(super) fn schema(&self) -> &Schema {
        self.reader.schema
    }
}

impl Reading {
    /// Returns the reading of a report after which any entry may have changed or moved.
    fn of_unknown_reach(cause: WideCause) -> Self {
        let change = Some(Change::Wide(Extent::Removal, cause));
        Self { change, update: ListingUpdate::default(), needs_catch_up: true }
    }
}

impl ListingUpdate {
    /// Applies it to the `listing` of a feed with this `protocol`.
    pub fn apply(self, listing: &mut Listing, protocol: Protocol) {
        if let Some((key, name)) = self.removed {
            listing.remove(key);
            // 389 DS reports its repairs.
            if protocol != Protocol::PersistentSearch {
                listing.note_removal(name, self.inserted.as_ref().map(|(_, entry)| entry.name));
            }
        }
        if let Some((key, entry)) = self.inserted {
            listing.insert(key, entry);
        }
        listing.has_seen_members |= self.shows_members;
    }
}

/// Tells whether `entry` shows a stamp that every change to it alters.
fn has_exact_stamp(entry: &Entry) -> bool {
    ["entryCSN", "uSNChanged"].iter().any(|name| entry.values(name).next().is_some())
}

/// Tells whether Active Directory has not changed the entry since it was added.
fn is_newly_created(entry: &Entry) -> bool {
    let created = entry.values("uSNCreated").next();
    let changed = entry.values("uSNChanged").next();
    created.is_some() && created == changed
}
