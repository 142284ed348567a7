//! Turns the reports of a change feed into changes, by comparing each with the watch's listing.
//!
//! A *link* is an attribute whose values name other entries. OpenLDAP and Active Directory do not
//! report what a change does to back links, or how they repair links. So those effects are worked
//! out here, as they are for a write.

use super::fingerprint::{ChangedValue, Fingerprint};
use super::listing::{EntryKey, Listed, Listing};
use crate::cache::Partition;
use crate::ldap::feed::{Protocol, Report};
use crate::ldap::{Dn, Entry};
use crate::metrics::WideCause;
use crate::proxy::invalidation::change::{
    Change, Delta, EntryChange, EntryState, Event, Extent, ResolvedAttribute, Selector, Subject,
    Values, describe, resolve,
};
use crate::proxy::invalidation::effects::{Effects, LinkChange, Target};
use crate::proxy::invalidation::hash::{NameHash, name_hash};
use crate::proxy::invalidation::reader::EntryReader;
use crate::proxy::invalidation::schema::{Attribute, AttributeId, Kind, Role, Schema};

/// Reads one report. It changes nothing, so it can be cancelled while it waits for the directory.
pub struct ReportReader<'a> {
    pub listing: &'a Listing,
    pub protocol: Protocol,
    /// The identity that reads the feed.
    pub partition: Partition,
    pub reader: EntryReader<'a>,
    /// Whether the entries come from a new listing, which has every entry of a moved subtree.
    pub is_catching_up: bool,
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

/// An entry as a report has it.
struct Reported<'a> {
    entry: Entry<'a>,
    attributes: Vec<ResolvedAttribute<'a>>,
    listed: Listed,
    fingerprint: Fingerprint,
}

/// An entry as the listing has it.
struct Earlier<'a> {
    listed: &'a Listed,
    fingerprint: Option<Fingerprint>,
    /// Whether it had another name then.
    is_renamed: bool,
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
                _ => Reading::of_unknown_reach(WideCause::UnlistedEntry),
            },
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

    /// Describes how the entry has changed from `earlier` to `now`. Fails if anything may have.
    async fn describe(
        &self,
        now: &mut Reported<'_>,
        earlier: Option<&Earlier<'_>>,
    ) -> Result<Change, WideCause> {
        let schema = self.schema();
        let dn = Dn::parse(now.entry.dn).ok_or(WideCause::AmbiguousName)?;
        let role = earlier.map_or(now.listed.role, |it| it.listed.role.max(now.listed.role));
        if role == Role::Definition {
            return Err(WideCause::Definition);
        }

        let is_renamed = earlier.is_some_and(|it| it.is_renamed);
        if schema.is_empty() {
            let stays_within_entry = role == Role::Plain && !is_renamed;
            let change = Change::Wide(Extent::Entry(dn), WideCause::NoSchema);
            return stays_within_entry.then_some(change).ok_or(WideCause::NoSchema);
        }

        let mut state = EntryState::default();
        state.add_view(self.partition, now.entry.dn, &now.attributes, schema);
        let mut change = EntryChange::new(Subject::of(&dn), Event::Replaced);
        change.state = Some(state);

        // A new entry is compared with one that has nothing.
        let nothing = Fingerprint::default();
        let before = match earlier {
            Some(earlier) => earlier.fingerprint.as_ref(),
            None => self.listing.is_complete.then_some(&nothing),
        };
        let links = self.changed_links(now, before);
        if earlier.is_some() && !is_renamed {
            self.narrow(&mut change, now, before, &links)?;
        }
        self.ask_about_unseen(&mut change, now, before).await;

        let mut effects = Effects::new(schema);
        let name = now.listed.name;
        if let Some(earlier) = earlier.filter(|it| it.is_renamed) {
            self.add_removal(&mut effects, earlier.listed, Some(name)).await;
        } else if earlier.is_none() && self.is_catching_up {
            // It may have been renamed.
            effects.add_repairs(None, Some(name));
        }
        if before.is_none() {
            effects.add_repairs(Some(name), None);
        }
        if role == Role::Group && (before.is_none() || self.may_hide_members(&change, now, &links))
        {
            effects.add_any_membership();
        }
        effects.add_own(change);

        // The feed tells of a change to a back link through the link itself.
        for link in links {
            if !link.attribute.is_derived && !link.attribute.lists_groups {
                effects.add_back_links(name, link, &self.reader).await;
            }
        }

        let (action, extent) = match earlier {
            Some(_) if is_renamed => ("a rename to the name", Extent::Removal),
            Some(_) => ("a modify", Extent::Entry(dn)),
            None => ("an add", Extent::Entry(dn)),
        };
        Ok(effects.into_change(extent, describe(action, now.entry.dn)))
    }

    /// Narrows the `change` to an entry that has kept its name to the attributes that differ from
    /// `before`. Fails if other entries may have changed with it.
    fn narrow(
        &self,
        change: &mut EntryChange,
        now: &Reported,
        before: Option<&Fingerprint>,
        links: &[LinkChange],
    ) -> Result<(), WideCause> {
        let changed_ids = before.map(|before| now.fingerprint.changed_since(before));
        let changed: Vec<_> =
            changed_ids.iter().flatten().map(|&id| (id, self.attribute(id, now))).collect();
        let has_changed = |test: fn(&Attribute) -> bool| {
            changed.iter().any(|(_, attribute)| attribute.as_ref().is_none_or(test))
        };

        // What has changed unseen in a parent is most likely an access rule.
        let is_unexplained = !has_changed(|it| it.kind != Kind::Stamp);
        let is_definition = changed.iter().any(|(_, it)| it.is_some_and(|it| it.is_definition));
        if is_definition || (is_unexplained && self.listing.has_children(now.listed.name)) {
            return Err(WideCause::Definition);
        }

        // Active Directory reports only the last of several changes, which may have undone another.
        let may_be_undone = is_unexplained && self.protocol == Protocol::Notification;
        let affects_whole_entry =
            changed.iter().any(|(_, it)| it.is_some_and(|it| it.affects_whole_entry));
        if before.is_some() && !may_be_undone && !affects_whole_entry {
            change.event = Event::Modified;
        }
        change.may_alter_access = is_unexplained || has_changed(|it| it.kind == Kind::Ordinary);

        for (id, _) in changed {
            let delta = match links.iter().find(|link| link.attribute.id == id) {
                Some(link) => Delta { gained: names_of(&link.gained), lost: names_of(&link.lost) },
                None => Delta::ANY,
            };
            change.changes.push((Selector::Attribute(id), delta));
        }
        change.changes.push((Selector::Unseen, Delta::ANY));
        Ok(())
    }

    /// Asks the directory about the attributes that filters test, and that the report does not show.
    async fn ask_about_unseen(
        &self,
        change: &mut EntryChange,
        now: &mut Reported<'_>,
        before: Option<&Fingerprint>,
    ) {
        // No fingerprint covers what only another identity can read.
        for id in self.reader.ask_about_unseen(now.entry.dn, change).await {
            change.changes.push((Selector::Attribute(id), Delta::ANY));
        }

        // An attribute may have come and gone during a break.
        let before = before.filter(|_| !self.is_catching_up);
        if let Some(state) = &mut change.state {
            now.fingerprint.note_absences(&mut state.absences, before);
        }
    }

    /// Tells whether a group's members may have changed, although its `links` do not show that.
    fn may_hide_members(&self, change: &EntryChange, now: &Reported, links: &[LinkChange]) -> bool {
        if links.iter().any(|link| link.attribute.lists_members) {
            return false;
        }
        if now.shows_members() {
            // Only Active Directory's reports can hide a change that was undone.
            return change.event == Event::Replaced && self.protocol == Protocol::Notification;
        }
        // OpenLDAP's groups cannot be empty.
        self.protocol == Protocol::Sync || !self.listing.has_seen_members
    }

    /// Lists how each link of the entry differs from `before`. Without that, all its values count as
    /// gained.
    fn changed_links(&self, now: &Reported, before: Option<&Fingerprint>) -> Vec<LinkChange> {
        let nothing = Fingerprint::default();
        let before = before.unwrap_or(&nothing);

        let mut links = Vec::new();
        for id in now.fingerprint.changed_since(before) {
            let Some(attribute) = self.attribute(id, now).filter(|it| it.is_link()) else {
                continue;
            };
            let texts = now.attributes.iter().find(|it| it.attribute.id == id);
            let texts = texts.map_or(&[][..], |resolved| &resolved.values);

            let gained = self.targets(now.fingerprint.values_not_in(before, id, texts));
            let lost = self.targets(before.values_not_in(&now.fingerprint, id, &[]));
            links.push(LinkChange { attribute, gained, lost });
        }
        links
    }

    /// Adds that the entry `listed` has lost its name. It may have a `new_name`.
    async fn add_removal(
        &self,
        effects: &mut Effects<'_>,
        listed: &Listed,
        new_name: Option<NameHash>,
    ) {
        effects.add_own(EntryChange::new(Subject::Named(listed.name), Event::Gone));
        effects.add_parent(Subject::Named(listed.parent));
        effects.add_repairs(Some(listed.name), new_name);

        let fingerprint = self.listing.fingerprint(listed).unwrap_or_default();
        let mut has_members = false;
        for id in fingerprint.link_attributes() {
            let Some(attribute) = self.schema().attribute_by_id(id) else { continue };
            has_members |= attribute.lists_members;

            let lost = self.targets(fingerprint.values_not_in(&Fingerprint::default(), id, &[]));
            let link = LinkChange { attribute, gained: Some(Vec::new()), lost };
            effects.add_back_links(listed.name, link, &self.reader).await;
        }

        if listed.role == Role::Plain {
            self.reader.observations.note_gone_member(listed.name);
        } else if !has_members {
            effects.add_any_membership();
        }
    }

    /// Returns the entries that `values` name, with what the listing knows of them.
    fn targets(&self, values: Option<Vec<ChangedValue>>) -> Option<Vec<Target>> {
        let target = |value: ChangedValue| {
            let dn = value.text.and_then(Schema::link_target);
            // If an entry that has gone was a group, that was dealt with then.
            let role =
                self.listing.role_of(value.target).or(value.is_repair.then_some(Role::Plain));
            let subject = dn.as_ref().map_or(Subject::Named(value.target), Subject::of);
            Target { subject, dn: value.text.map(Vec::from), role }
        };
        Some(values?.into_iter().map(target).collect())
    }

    fn reported<'e>(&self, entry: Entry<'e>, earlier: Option<&Earlier>) -> Reported<'e> {
        let attributes = resolve(&entry, self.schema());
        let listed = Listed::of(&entry, &attributes, self.protocol.id_attribute(), self.schema());
        let earlier = earlier.and_then(|earlier| earlier.fingerprint.as_ref());
        let fingerprint = Fingerprint::of(&attributes, self.listing.salt, earlier);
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

    /// Returns the attribute with this ID, if the schema or the reported entry has it.
    fn attribute(&self, id: AttributeId, now: &Reported) -> Option<Attribute> {
        let shown = || now.attributes.iter().map(|it| it.attribute).find(|it| it.id == id);
        self.schema().attribute_by_id(id).or_else(shown)
    }

    fn schema(&self) -> &Schema {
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

impl Reported<'_> {
    fn shows_members(&self) -> bool {
        self.attributes.iter().any(|resolved| resolved.attribute.lists_members)
    }
}

/// Returns the names of `targets`, where `None` stands for any.
fn names_of(targets: &Option<Vec<Target>>) -> Values {
    match targets {
        Some(targets) => Values::of_hashes(targets.iter().filter_map(|it| it.subject.name())),
        None => Values::Any,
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
