//! Describes how a reported entry differs from the watch's listing, and what that does to others.
//!
//! A *link* is an attribute whose values name other entries. OpenLDAP and Active Directory do not
//! report what a change does to back links, or how they repair links. So those effects are worked
//! out here, as they are for a write.

use super::fingerprint::{ChangedValue, Fingerprint};
use super::listing::Listed;
use super::reports::ReportReader;
use crate::ldap::feed::Protocol;
use crate::ldap::{Dn, Entry};
use crate::metrics::WideCause;
use crate::proxy::invalidation::change::{
    Change, Delta, EntryChange, EntryState, Event, Extent, ResolvedAttribute, Selector, Subject,
    Values, describe,
};
use crate::proxy::invalidation::effects::{Effects, LinkChange, Target};
use crate::proxy::invalidation::hash::NameHash;
use crate::proxy::invalidation::schema::{Attribute, AttributeId, Kind, Role, Schema, is_account};

/// An entry as a report has it.
pub(super) struct Reported<'a> {
    pub entry: Entry<'a>,
    pub attributes: Vec<ResolvedAttribute<'a>>,
    pub listed: Listed,
    pub fingerprint: Fingerprint,
}

/// An entry as the listing has it.
pub(super) struct Earlier<'a> {
    pub listed: &'a Listed,
    pub fingerprint: Option<Fingerprint>,
    /// Whether it had another name then.
    pub is_renamed: bool,
}

impl ReportReader<'_> {
    /// Describes how the entry has changed from `earlier` to `now`. Fails if anything may have.
    pub(super) async fn describe(
        &self,
        now: &mut Reported<'_>,
        earlier: Option<&Earlier<'_>>,
    ) -> Result<Change, WideCause> {
        let schema = self.schema();
        let dn = Dn::parse(now.entry.dn).ok_or(WideCause::AmbiguousName)?;
        let role = earlier.map_or(now.listed.role, |it| it.listed.role.max(now.listed.role));
        let is_renamed = earlier.is_some_and(|it| it.is_renamed);
        if role == Role::Definition && (is_renamed || !self.is_only_touched(now, earlier)) {
            return Err(WideCause::Definition);
        }
        if schema.is_empty() {
            let stays_within_entry = role == Role::Plain && !is_renamed;
            let change = Change::Wide(Extent::Entry(dn), WideCause::NoSchema);
            return stays_within_entry.then_some(change).ok_or(WideCause::NoSchema);
        }

        let mut state = EntryState::default();
        state.add_view(self.partition, now.entry.dn, &now.attributes, schema);
        let mut change = EntryChange::new(Subject::of(&dn), Event::Replaced).with_dn(now.entry.dn);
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
        if earlier.is_some() && !is_renamed && self.may_be_respelled(&dn, &change) {
            if self.listing.has_children(name) {
                return Err(WideCause::Subtree);
            }
            effects.add_own(EntryChange::new(Subject::of(&dn), Event::Gone));
            effects.add_repairs(Some(name), Some(name));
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

    /// Tells whether the entry `dn` may have been renamed to another spelling of the same name.
    fn may_be_respelled(&self, dn: &Dn, change: &EntryChange) -> bool {
        let mut naming =
            dn.naming_values().map(|(name, _)| self.schema().attribute(name.as_bytes()));
        naming.any(|attribute| change.has(Selector::Attribute(attribute.id)))
    }

    /// Tells whether only the change stamps of an entry in OpenLDAP have changed. Any user can do
    /// that there, with a modify that lists no change.
    fn is_only_touched(&self, now: &Reported, earlier: Option<&Earlier>) -> bool {
        let Some(before) = earlier.and_then(|it| it.fingerprint.as_ref()) else { return false };
        let is_stamp = |id| self.attribute(id, now).is_some_and(|it| it.kind == Kind::Stamp);
        self.protocol == Protocol::Sync
            && now.fingerprint.changed_since(before).into_iter().all(is_stamp)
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

        // What has changed unseen in a parent is most likely an access rule, except in OpenLDAP,
        // which keeps those in its configuration.
        let is_unexplained = !has_changed(|it| it.kind != Kind::Stamp);
        let is_definition = changed.iter().any(|(_, it)| it.is_some_and(|it| it.is_definition));
        let is_parent = self.listing.has_children(now.listed.name);
        let is_unexplained_parent = is_unexplained && is_parent;
        if is_definition || (is_unexplained_parent && self.protocol != Protocol::Sync) {
            return Err(WideCause::Definition);
        }

        // A container's children may inherit its new data, or an access rule that came with it.
        // Clients of 389 DS can write operational attributes too.
        let is_container = is_parent && !is_account(&now.entry, self.schema());
        let is_written = before.is_none()
            || self.protocol == Protocol::PersistentSearch
            || has_changed(|it| it.is_data());
        if is_container && is_written {
            return Err(WideCause::Definition);
        }

        // Active Directory reports only the last of several changes, which may have undone another.
        let may_be_undone = is_unexplained && self.protocol == Protocol::Notification;
        let affects_whole_entry =
            changed.iter().any(|(_, it)| it.is_some_and(|it| it.affects_whole_entry));
        if before.is_some() && !may_be_undone && !affects_whole_entry {
            change.event = Event::Modified;
        }
        change.may_alter_access = (is_unexplained && !is_unexplained_parent)
            || has_changed(|it| it.kind == Kind::Ordinary);

        for (id, _) in changed {
            let delta = match links.iter().find(|link| link.attribute.id == id) {
                Some(link) => Delta { gained: names_of(&link.gained), lost: names_of(&link.lost) },
                None => {
                    before.map_or(Delta::ANY, |before| changed_values(id, before, &now.fingerprint))
                }
            };
            change.changes.push((Selector::Attribute(id), delta));
        }
        change.changes.push((Selector::Unseen, Delta::ANY));
        Ok(())
    }

    /// Asks the directory about the attributes that filters test, and that the report does not
    /// show.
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

        // Otherwise the attribute may have come with the change before, and gone with this one.
        let before = before.filter(|_| self.is_prompt);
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

    /// Lists how each link of the entry differs from `before`. Without that, all its values count
    /// as gained.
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
    pub(super) async fn add_removal(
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
        for id in fingerprint.itemised_attributes() {
            let Some(attribute) = self.schema().attribute_by_id(id).filter(|it| it.is_link())
            else {
                continue;
            };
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

    /// Returns the attribute with this ID, if the schema or the reported entry has it.
    fn attribute(&self, id: AttributeId, now: &Reported) -> Option<Attribute> {
        let shown = || now.attributes.iter().map(|it| it.attribute).find(|it| it.id == id);
        self.schema().attribute_by_id(id).or_else(shown)
    }
}

impl Reported<'_> {
    /// Tells whether the entry shows a list of members.
    pub fn shows_members(&self) -> bool {
        self.attributes.iter().any(|resolved| resolved.attribute.lists_members)
    }
}

/// Returns the values that the attribute `id`, which is no link, has gained and lost.
fn changed_values(id: AttributeId, before: &Fingerprint, now: &Fingerprint) -> Delta {
    if ![before, now].iter().all(|it| it.itemised_attributes().contains(&id)) {
        return Delta::ANY;
    }

    let only_in = |first: &Fingerprint, second| match first.values_not_in(second, id, &[]) {
        Some(values) => Values::of_hashes(values.iter().map(|value| value.target)),
        None => Values::Any,
    };
    let delta = Delta { gained: only_in(now, before), lost: only_in(before, now) };

    // Otherwise the values have only changed their order or their options.
    if delta.gained.is_empty() && delta.lost.is_empty() { Delta::ANY } else { delta }
}

/// Returns the names of `targets`, where `None` stands for any.
fn names_of(targets: &Option<Vec<Target>>) -> Values {
    match targets {
        Some(targets) => Values::of_hashes(targets.iter().filter_map(|it| it.subject.name())),
        None => Values::Any,
    }
}
