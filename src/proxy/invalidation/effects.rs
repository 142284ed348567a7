//! Works out what a change to one entry does to others.
//!
//! A *link* is an attribute whose values name other entries, such as `member` or `manager`. No
//! schema says which of them a server keeps *back links* for, such as `memberOf` or
//! `directReports`, or repairs after a delete or a rename. So it is assumed of all.

use super::change::{Change, Delta, EntryChange, Event, Extent, Selector, Subject, Values};
use super::hash::NameHash;
use super::reader::{Depth, EntryReader};
use super::schema::{Attribute, Role, Schema};
use crate::cache::Partition;

/// Of how many entries one change may tell one by one that their back links have changed.
const MAX_TARGETS: usize = 256;
/// How many of a group's new and former members are read for one change.
const MAX_MEMBER_READS: usize = 32;

/// The changes to entries that one operation has brought about, as far as they are worked out.
pub struct Effects<'a> {
    schema: &'a Schema,
    entries: Vec<EntryChange>,
    /// Whether an entry has changed besides the operation's own and its parent.
    reaches_others: bool,
}

/// The entries that one link has come to name, and has ceased to. `None` stands for any.
pub struct LinkChange {
    pub attribute: Attribute,
    pub gained: Option<Vec<Target>>,
    pub lost: Option<Vec<Target>>,
}

/// An entry that a value of a link names.
pub struct Target {
    pub subject: Subject,
    /// The value, if it is at hand.
    pub dn: Option<Vec<u8>>,
    /// What the entry is, if that is known without reading it.
    pub role: Option<Role>,
}

impl<'a> Effects<'a> {
    /// Starts with no changes.
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, entries: Vec::new(), reaches_others: false }
    }

    /// Adds the `change` to the operation's own entry, and what it does to its parent.
    pub fn add_own(&mut self, change: EntryChange) {
        if change.event != Event::Modified
            && let Some(parent) = change.subject.parent()
        {
            self.add_parent(parent);
        }
        self.entries.push(change);
    }

    /// Adds that `parent` has gained or lost a child.
    pub fn add_parent(&mut self, parent: Subject) {
        let changes: Vec<_> = self.schema.subordinate_counts().map(any_change_to).collect();
        if !changes.is_empty() {
            self.entries.push(EntryChange::modified(parent, changes));
        }
    }

    /// Adds that any link may have lost the name `old`, and gained the name `new`.
    pub fn add_repairs(&mut self, old: Option<NameHash>, new: Option<NameHash>) {
        let delta = Delta {
            gained: Values::Listed(new.into_iter().collect()),
            lost: Values::Listed(old.into_iter().collect()),
        };
        self.add_other(EntryChange::modified(Subject::Any, vec![(Selector::Links, delta)]));
    }

    /// Adds that any entry's change stamps may have changed, if the directory renews them when it
    /// repairs a link. A feed reports those entries, so only a write needs this.
    pub fn add_stamps_of_repairs(&mut self) {
        if self.schema.stamps_side_effects() {
            self.add_other(EntryChange::modified(
                Subject::Any,
                vec![(Selector::Stamps, Delta::ANY)],
            ));
        }
    }

    /// Adds that any entry's groups may have changed, and with them any public account's rights.
    pub fn add_any_membership(&mut self) {
        let mut changes = vec![(Selector::Groups, Delta::ANY)];
        if self.schema.stamps_side_effects() {
            changes.push((Selector::Stamps, Delta::ANY));
        }
        let change =
            EntryChange { may_alter_access: true, ..EntryChange::modified(Subject::Any, changes) };
        if !self.entries.contains(&change) {
            self.add_other(change);
        }
    }

    /// Adds that `attributes` may have changed in any entry, if the directory lets one entry be a
    /// template for others. That is for a modify of an entry whose classes are not known.
    pub fn add_template_effects(&mut self, attributes: impl Iterator<Item = Attribute>) {
        let changes: Vec<_> = attributes.filter(|it| !it.is_secret).map(any_change_to).collect();
        if self.schema.has_class_of_service() && !changes.is_empty() {
            self.add_other(EntryChange::modified(Subject::Any, changes));
        }
    }

    /// Adds the back links that a change to a link of the entry `source` may alter. A group's new
    /// and former members are read where that is needed, since they may be groups themselves.
    pub async fn add_back_links(
        &mut self,
        source: NameHash,
        link: LinkChange,
        reader: &EntryReader<'_>,
    ) {
        let is_membership = link.attribute.lists_members;
        let room = MAX_TARGETS.saturating_sub(self.entries.len());
        let gained = link.gained.filter(|targets| targets.len() <= room);
        let lost = link.lost.filter(|targets| targets.len() <= room);

        if is_membership && (gained.is_none() || lost.is_none()) {
            self.add_any_membership();
        }
        let Some(gained) = gained else {
            let changes = vec![(Selector::Links, Delta::ANY)];
            return self.add_other(EntryChange::modified(Subject::Any, changes));
        };
        if lost.is_none() {
            self.add_repairs(Some(source), None);
        }

        let gained = gained.into_iter().map(|target| (target, true));
        let lost = lost.into_iter().flatten().map(|target| (target, false));
        let mut reads_left = MAX_MEMBER_READS;
        for (target, is_gained) in gained.chain(lost) {
            let delta_of = if is_gained { Delta::gained } else { Delta::lost };
            let changes = vec![
                (Selector::Links, delta_of(Values::Listed(vec![source]))),
                (Selector::Stamps, Delta::ANY),
            ];
            let mut change = EntryChange::modified(target.subject.clone(), changes);
            // Active Directory's DN-Binary values are no DNs.
            if let Some(dn) = target.dn.as_ref().filter(|dn| !dn.starts_with(b"B:")) {
                change = change.with_dn(dn);
            }
            if is_membership {
                change.changes.push((Selector::Groups, delta_of(Values::Any)));
                self.complete_member(&mut change, target, reader, &mut reads_left).await;
                if let Some(state) = &mut change.state {
                    state.distrust_groups(source, is_gained, self.schema);
                }
            }
            self.add_other(change);
        }
    }

    /// Returns the whole change. `own_extent` is what it would be without the effects on other
    /// entries.
    pub fn into_change(mut self, own_extent: Extent, description: String) -> Change {
        self.add_dynamic_groups();
        let extent = match own_extent {
            Extent::Attributes(..) | Extent::Entry(_) if self.reaches_others => Extent::Everything,
            extent => extent,
        };
        Change::Narrow { entries: self.entries, extent, description }
    }

    /// Returns the changes to entries.
    pub fn into_entries(mut self) -> Vec<EntryChange> {
        self.add_dynamic_groups();
        self.entries
    }

    /// Completes the `change` to an entry that has joined or left a group.
    async fn complete_member(
        &mut self,
        change: &mut EntryChange,
        member: Target,
        reader: &EntryReader<'_>,
        reads_left: &mut usize,
    ) {
        change.may_alter_access = true;

        // 389 DS gives a first member the class that allows `memberOf`.
        let object_class = self.schema.attribute(b"objectClass");
        if self.schema.has_class("nsmemberof") {
            let classes = ["nsMemberOf", "inetUser"].map(str::as_bytes).into_iter();
            let added = Values::Listed(
                classes.filter_map(|it| self.schema.hash_value(object_class, it)).collect(),
            );
            change.changes.push((Selector::Classes, Delta::gained(added)));
        }

        let is_gone =
            change.subject.name().is_some_and(|it| reader.observations.is_gone_member(it));
        let mut role = member.role;
        // The member's values tell it from the other entries that filters on groups look for.
        if let Some(dn) = &member.dn
            && (role.is_none() || reader.are_groups_tested())
            && *reads_left > 0
        {
            *reads_left -= 1;
            if let Ok(Some(entry)) = reader.read(dn, Depth::EachView).await {
                role = role.max(Some(entry.role.unwrap_or(Role::Group)));
                change.state = Some(entry.state);
                reader.ask_about_unseen(dn, change).await;
            }
        }

        if role.or(is_gone.then_some(Role::Plain)) != Some(Role::Plain) {
            self.add_any_membership();
        }
    }

    /// Adds that any dynamic group may have changed, if one of the changes so far can do that.
    fn add_dynamic_groups(&mut self) {
        let Some(groups) = &self.schema.dynamic_groups else { return };

        // A group may search with rights of its own, so no identity's absences count.
        let no_identity = Partition([0xff; 8]);
        let changes_input = |change: &EntryChange| match &groups.inputs {
            Some(inputs) if change.event == Event::Modified => {
                inputs.iter().any(|&it| change.may_concern(it, no_identity, self.schema))
            }
            _ => true,
        };
        if !self.entries.iter().any(changes_input) {
            return;
        }

        let shown = self.schema.member_lists().chain(groups.outputs.iter().copied());
        let mut changes: Vec<_> = shown.map(any_change_to).collect();
        changes.push((Selector::Groups, Delta::ANY));
        self.add_other(EntryChange::modified(Subject::Any, changes));
    }

    /// Adds a change to another entry than the operation's own.
    pub fn add_other(&mut self, change: EntryChange) {
        self.reaches_others = true;
        self.entries.push(change);
    }
}

impl Target {
    /// Returns the entries that the `values` of a link name, or `None` if one is in doubt.
    pub fn all_in(values: &[impl AsRef<[u8]>]) -> Option<Vec<Self>> {
        if values.len() > MAX_TARGETS {
            return None;
        }
        let target = |value: &[u8]| {
            let subject = Subject::of(&Schema::link_target(value)?);
            Some(Self { subject, dn: Some(value.to_vec()), role: None })
        };
        values.iter().map(|value| target(value.as_ref())).collect()
    }
}

/// Returns the change in which `attribute` may have gained and lost any values.
pub fn any_change_to(attribute: Attribute) -> (Selector, Delta) {
    (Selector::Attribute(attribute.id), Delta::ANY)
}

/// Returns the changes that come with every modify that a client makes.
pub fn changes_of_any_modify() -> [(Selector, Delta); 2] {
    [(Selector::Stamps, Delta::ANY), (Selector::State, Delta::ANY)]
}
