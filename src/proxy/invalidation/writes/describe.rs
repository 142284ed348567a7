//! Describes a write that has taken effect, entry by entry.
//!
//! The request says what was asked. Reading the entry back adds its other values, what the server
//! has made of the request, and what each public identity may see of it now.

use super::read_back::{distrust_side_effects, forget_unconfirmed};
use super::request::{
    Modification, Operation, PasswordOwner, Write, WrittenEntry, has_definition_class,
};
use crate::cache::Partition;
use crate::ldap::ModificationKind;
use crate::metrics::WideCause;
use crate::proxy::invalidation::change::{
    Change, Delta, EntryChange, EntryState, Event, Extent, Selector, Subject, Values, describe,
};
use crate::proxy::invalidation::effects::{
    Effects, LinkChange, Target, any_change_to, changes_of_any_modify,
};
use crate::proxy::invalidation::hash::{NameHash, name_hash};
use crate::proxy::invalidation::reader::{Depth, EntryReader, NoAnswer, ReadEntry};
use crate::proxy::invalidation::schema::{Attribute, Role, Schema};

/// The link to an entry that 389 DS keeps in step with this one, such as a user's private group.
const MANAGED_ENTRY: &[u8] = b"mepManagedEntry";

/// What was read of an entry before it was deleted. It is `None` if no public identity could see
/// it.
pub type EntryBefore = Option<ReadEntry>;

/// A change, or the reason why only its extent can be given.
type Description = Result<Change, WideCause>;

/// What the read of a modified entry has shown, besides its state.
#[derive(Default)]
struct ReadBack {
    /// Its role, if that is known.
    role: Option<Role>,
    /// The name of its managed entry, if it has one.
    managed: Option<Vec<u8>>,
    /// The entry as it was sent to each identity that has a view.
    bodies: Vec<(Partition, Vec<u8>)>,
}

/// Describes one write.
pub struct Describer<'a> {
    pub reader: EntryReader<'a>,
}

impl Describer<'_> {
    /// Returns the change that `write` has made. `before` is present if its entry was read before
    /// it. `writer` is the name under which its client is bound, if that is known.
    pub async fn describe(
        &self,
        write: &Write,
        before: Option<EntryBefore>,
        writer: Option<&[u8]>,
    ) -> Change {
        let description = match &write.operation {
            _ if self.schema().is_empty() => Err(WideCause::NoSchema),
            Operation::Add(entry, attributes) => self.add(entry, attributes).await,
            Operation::Modify { entry, modifications, has_controls } => {
                let extent = write.own_extent();
                self.modify(entry, modifications, *has_controls, extent).await
            }
            Operation::Delete(entry) => self.delete(entry, before).await,
            Operation::Rename { old, new } => self.rename(old, new).await,
            Operation::SetPassword(PasswordOwner::Named(name)) => {
                self.set_password(Some(name)).await
            }
            Operation::SetPassword(PasswordOwner::Client) => self.set_password(writer).await,
            Operation::SetPassword(PasswordOwner::Unknown) => self.set_password(None).await,
            Operation::Refresh(entry) => {
                let changes = vec![any_change_to(self.schema().attribute(b"entryTtl"))];
                self.change_state(entry, changes, "a refresh").await
            }
            Operation::TreeDelete => Err(WideCause::Subtree),
            Operation::Wide(_, cause) => Err(*cause),
        };

        let is_modify = matches!(write.operation, Operation::Modify { .. });
        match description {
            Ok(change) => change,
            // The entry may be a container or a definition, on which any other can depend.
            Err(cause @ WideCause::UnreadableEntry) if is_modify => Change::everything(cause),
            Err(WideCause::Definition) if write.own_extent() != Extent::Removal => {
                Change::everything(WideCause::Definition)
            }
            Err(cause) => write.wide_change(self.schema(), cause),
        }
    }

    async fn add(&self, entry: &WrittenEntry, attributes: &[Modification]) -> Description {
        let schema = self.schema();
        if has_definition_class(attributes, schema) {
            return Err(WideCause::Definition);
        }

        // Without the directory's answer, it may have added or generated any values.
        let read = self.reader.read(&entry.text, Depth::EachView).await;
        let read = read.map_err(|NoAnswer| WideCause::UnreadableEntry)?;
        let was_found = read.is_some();
        let ReadEntry { mut state, links, .. } = read.unwrap_or_default();
        refuse_managed_entry(&state, schema)?;

        for modification in attributes {
            let attribute = schema.attribute(&modification.attribute);
            if !attribute.is_known {
                return Err(WideCause::NoSchema);
            }
            state.add_values(attribute.id, modification.hash_values(attribute, schema));
        }
        // The server adds the values in the entry's name, if the request lacks them.
        for (name, value) in entry.dn.naming_values() {
            let attribute = schema.attribute(name.as_bytes());
            state.add_values(attribute.id, Values::of(attribute, &[value], schema));
        }

        let mut effects = Effects::new(schema);
        if was_found {
            let mut change = self.appearance(entry, state).await;
            self.reader.rule_out_untested(&mut change);
            effects.add_own(change);
        } else {
            // The read may have reached a server that lags, whose answers would prove no absence.
            let change = entry.change(Event::Replaced);
            effects.add_own(EntryChange { state: Some(state), ..change });
        }

        let name = name_hash(&entry.dn);
        self.follow_modified_links(&mut effects, name, attributes).await;
        for (attribute, values) in links {
            // A plug-in may have put the entry into groups.
            if attribute.lists_groups {
                let gained = values.and_then(|values| Target::all_in(&values));
                let link = LinkChange { attribute, gained, lost: Some(Vec::new()) };
                effects.add_back_links(name, link, &self.reader).await;
            }
        }
        Ok(effects.into_change(Extent::Entry(entry.dn.clone()), describe("an add", &entry.text)))
    }

    async fn modify(
        &self,
        entry: &WrittenEntry,
        modifications: &[Modification],
        has_controls: bool,
        extent: Extent,
    ) -> Description {
        let schema = self.schema();
        let attributes: Vec<_> =
            modifications.iter().map(|it| schema.attribute(&it.attribute)).collect();
        if attributes.iter().any(|it| it.is_definition)
            || has_definition_class(modifications, schema)
        {
            return Err(WideCause::Definition);
        }
        if attributes.iter().any(|it| !it.is_known) {
            return Err(WideCause::NoSchema);
        }

        let changes = modifications.iter().zip(&attributes).map(|(modification, &attribute)| {
            (Selector::Attribute(attribute.id), modification.delta(attribute, schema))
        });
        let mut change =
            EntryChange { changes: changes.collect(), ..entry.change(Event::Modified) };
        let mut effects = Effects::new(schema);

        // A group may be large, and a change of members is described well enough without it.
        if attributes.iter().all(|it| it.lists_members) {
            change.changes.push((Selector::Stamps, Delta::ANY));
        } else {
            change.changes.extend(changes_of_any_modify());
            let ReadBack { role, managed, bodies } = self.read_back(entry, &mut change).await?;
            if role.is_none() {
                effects.add_template_effects(attributes.iter().copied());
            }
            // A control can make a modify do more than it says.
            if has_controls || attributes.iter().any(|it| it.affects_whole_entry) {
                change.event = Event::Replaced;
            }
            // Active Directory counts only security groups among an account's `tokenGroups`.
            if role == Some(Role::Group) && attributes.iter().any(|it| it.affects_whole_entry) {
                effects.add_any_membership();
            }
            self.reader.ask_about_unseen(&entry.text, &mut change).await;
            if let Some(state) = &mut change.state {
                forget_unconfirmed(state, &bodies, modifications, schema);
            }
            self.add_managed_entry(&mut effects, managed).await?;
        }
        effects.add_own(change);

        self.follow_modified_links(&mut effects, name_hash(&entry.dn), modifications).await;
        Ok(effects.into_change(extent, describe("a modify", &entry.text)))
    }

    async fn delete(&self, entry: &WrittenEntry, before: Option<EntryBefore>) -> Description {
        let before = before.ok_or(WideCause::UnreadableEntry)?.unwrap_or_default();
        if before.role.is_none() && self.schema().has_class_of_service() {
            return Err(WideCause::UnreadableEntry);
        }

        let mut effects = Effects::new(self.schema());
        self.remove(&mut effects, entry, &before, None).await?;
        Ok(effects.into_change(Extent::Removal, describe("a delete", &entry.text)))
    }

    async fn rename(&self, old: &WrittenEntry, new: &WrittenEntry) -> Description {
        let read = self.reader.read(&new.text, Depth::EachViewAndChildren).await;
        let after = read.ok().flatten().ok_or(WideCause::UnreadableEntry)?;
        if after.has_children {
            return Err(WideCause::Subtree);
        }
        after.role.ok_or(WideCause::UnreadableEntry)?;

        let mut effects = Effects::new(self.schema());
        self.remove(&mut effects, old, &after, Some(name_hash(&new.dn))).await?;
        effects.add_own(self.appearance(new, after.state).await);
        Ok(effects.into_change(Extent::Removal, describe("a rename", &old.text)))
    }

    /// Describes a Password Modify of the user `name`, which may be unknown or no DN.
    async fn set_password(&self, name: Option<&[u8]>) -> Description {
        let name = name.map(|name| name.strip_prefix(b"dn:").unwrap_or(name));
        if let Some(entry) = name.and_then(|name| WrittenEntry::of(name).ok()) {
            return self.change_state(&entry, Vec::new(), "a change of password").await;
        }

        let mut effects = Effects::new(self.schema());
        effects.add_own(EntryChange::modified(Subject::Any, changes_of_any_modify().to_vec()));
        Ok(effects.into_change(Extent::Everything, "a change of someone's password".to_owned()))
    }

    /// Describes an `action` that makes `changes` to `entry`, and may alter its account's state.
    async fn change_state(
        &self,
        entry: &WrittenEntry,
        mut changes: Vec<(Selector, Delta)>,
        action: &str,
    ) -> Description {
        changes.extend(changes_of_any_modify());
        let mut change = EntryChange { changes, ..entry.change(Event::Modified) };
        self.read_back(entry, &mut change).await?;
        self.reader.ask_about_unseen(&entry.text, &mut change).await;
        if let Some(state) = &mut change.state {
            distrust_side_effects(state, self.schema());
        }

        let mut effects = Effects::new(self.schema());
        effects.add_own(change);
        Ok(effects.into_change(Extent::Entry(entry.dn.clone()), describe(action, &entry.text)))
    }

    /// Adds what can be read of a modified `entry` to its `change`.
    async fn read_back(
        &self,
        entry: &WrittenEntry,
        change: &mut EntryChange,
    ) -> Result<ReadBack, WideCause> {
        change.may_alter_access = true;
        let changes_data = change.changed_attributes(self.schema()).any(Attribute::is_data);
        let read = match self.reader.read(&entry.text, Depth::EachView).await {
            Ok(Some(read)) => read,
            Err(NoAnswer) if changes_data => return Err(WideCause::UnreadableEntry),
            Ok(None) | Err(NoAnswer) => return Ok(ReadBack::default()),
        };
        if read.role == Some(Role::Definition) {
            return Err(WideCause::Definition);
        }

        // A container's children may inherit its new data.
        if changes_data
            && !read.is_account
            && self.reader.may_have_children(&entry.text, &read).await
        {
            return Err(WideCause::Definition);
        }
        let ReadEntry { mut state, role, links, bodies, .. } = read;

        // An access rule may hide single values.
        for (selector, delta) in &change.changes {
            if let Selector::Attribute(id) = *selector
                && state.values(id).is_some()
            {
                state.add_values(id, delta.gained.clone());
            }
        }
        change.state = Some(state);

        let managed_id = self.schema().attribute(MANAGED_ENTRY).id;
        let managed = links.into_iter().find(|(attribute, _)| attribute.id == managed_id);
        Ok(ReadBack { role, managed: managed.and_then(|(_, names)| names?.pop()), bodies })
    }

    /// Adds that the `managed` entry, if there is one, may have changed in any way.
    async fn add_managed_entry(
        &self,
        effects: &mut Effects<'_>,
        managed: Option<Vec<u8>>,
    ) -> Result<(), WideCause> {
        let Some(name) = managed else { return Ok(()) };
        let entry = WrittenEntry::of(&name).map_err(|_| WideCause::Definition)?;

        let read = self.reader.read(&name, Depth::EachView).await;
        let state = read.ok().flatten().map(|read| read.state).unwrap_or_default();
        effects.add_other(self.appearance(&entry, state).await);
        Ok(())
    }

    /// Returns the change of an `entry` that is new under its name, and has `state`.
    async fn appearance(&self, entry: &WrittenEntry, state: EntryState) -> EntryChange {
        let mut change = entry.change(Event::Replaced);
        change.state = Some(state);
        self.reader.ask_about_unseen(&entry.text, &mut change).await;
        change
    }

    /// Adds that `entry`, of which `read` is known, has lost its name. It may have a `new_name`.
    async fn remove(
        &self,
        effects: &mut Effects<'_>,
        entry: &WrittenEntry,
        read: &ReadEntry,
        new_name: Option<NameHash>,
    ) -> Result<(), WideCause> {
        let name = name_hash(&entry.dn);
        let shows_members = read.links.iter().any(|(attribute, _)| attribute.lists_members);
        refuse_managed_entry(&read.state, self.schema())?;
        match read.role {
            Some(Role::Definition) => return Err(WideCause::Definition),
            Some(Role::Plain) => self.reader.observations.note_gone_member(name),
            Some(Role::Group) if shows_members => {}
            Some(Role::Group) | None => effects.add_any_membership(),
        }

        effects.add_own(entry.change(Event::Gone));
        effects.add_repairs(Some(name), new_name);
        effects.add_stamps_of_repairs();
        for (attribute, values) in &read.links {
            let lost = values.as_ref().and_then(|values| Target::all_in(values));
            let link = LinkChange { attribute: *attribute, gained: Some(Vec::new()), lost };
            effects.add_back_links(name, link, &self.reader).await;
        }
        Ok(())
    }

    /// Adds the back links for those `modifications` of the entry `name` that are to links.
    async fn follow_modified_links(
        &self,
        effects: &mut Effects<'_>,
        name: NameHash,
        modifications: &[Modification],
    ) {
        for modification in modifications {
            let attribute = self.schema().attribute(&modification.attribute);
            if attribute.is_link() {
                let (gained, lost) = modification.gained_and_lost();
                let gained = gained.and_then(Target::all_in);
                let lost = lost.and_then(Target::all_in);
                effects
                    .add_back_links(name, LinkChange { attribute, gained, lost }, &self.reader)
                    .await;
            }
        }
    }

    fn schema(&self) -> &Schema {
        self.reader.schema
    }
}

/// Some values as a request gives them, or `None` for any.
type RawValues<'a> = Option<&'a [Vec<u8>]>;

impl Modification {
    /// Returns the values that the attribute may have gained and lost.
    fn gained_and_lost(&self) -> (RawValues<'_>, RawValues<'_>) {
        let values = self.values.as_deref();
        match self.kind {
            ModificationKind::Add => (values, Some(&[])),
            ModificationKind::Delete => (Some(&[]), values.filter(|values| !values.is_empty())),
            ModificationKind::Replace => (values, None),
            ModificationKind::Other => (None, None),
        }
    }

    /// Returns the hashes of the values that the attribute may have gained and lost.
    fn delta(&self, attribute: Attribute, schema: &Schema) -> Delta {
        let hash = |values: RawValues| match values {
            Some(values) => Values::of(attribute, values, schema),
            None => Values::Any,
        };
        let (gained, lost) = self.gained_and_lost();
        Delta { gained: hash(gained), lost: hash(lost) }
    }

    /// Returns the hashes of the values that an add gives the attribute.
    fn hash_values(&self, attribute: Attribute, schema: &Schema) -> Values {
        self.delta(attribute, schema).gained
    }
}

/// Fails for an entry along with which 389 DS adds, renames and deletes another.
fn refuse_managed_entry(state: &EntryState, schema: &Schema) -> Result<(), WideCause> {
    match state.values(schema.attribute(MANAGED_ENTRY).id) {
        Some(_) => Err(WideCause::Definition),
        None => Ok(()),
    }
}
