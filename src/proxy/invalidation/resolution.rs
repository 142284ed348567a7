//! Turns a [`Change`] into what the invalidation table is to do, under this proxy's own schema,
//! accounts and settings. Everything here is a pure function.

use super::change::{Change, Delta, EntryChange, Event, Extent, Selector, Subject, describe};
use super::effects::{Effects, any_change_to, changes_of_any_modify};
use super::hash::{NameHash, path_to};
use super::schema::{Attribute, Kind, Schema};
use super::table::Effect;
use crate::cache::Partition;
use crate::clock::Time;
use crate::ldap::Dn;
use crate::metrics::{Label, WideCause};

/// What decides the effects of a change, besides the change itself.
pub struct Resolver<'a> {
    /// It is empty if the directory's schema is not known.
    pub schema: &'a Schema,
    /// The setting `cache.invalidate_by_attribute`.
    pub is_by_attribute: bool,
    /// Each `[[public]]` account, with the name of its entry if that is known.
    pub accounts: Vec<(Partition, Option<NameHash>)>,
    /// The accounts whose password the directory refuses, so that no entry can be read as them.
    pub refused_accounts: Vec<Partition>,
}

/// What one change does to the cache.
#[derive(Default)]
pub struct Resolution {
    pub effects: Vec<Effect>,
    /// What must be applied again a moment later, because the server goes on working after its
    /// result.
    pub repeats: Vec<Effect>,
    /// Whether that work may wait in a queue behind that for other changes.
    pub may_be_queued: bool,
    /// Why the effects reach far beyond what the change can have altered, if they do.
    pub wide_cause: Option<WideCause>,
    /// A phrase for `ttldap explain`.
    pub description: String,
}

impl Resolver<'_> {
    /// Resolves a `change` that has happened `at` this time. An unproven one has no effects here.
    pub fn resolve(&self, change: &Change, at: Time) -> Resolution {
        match change {
            Change::Narrow { entries, extent, description } => {
                let is_removal = entries.iter().any(|entry| entry.event == Event::Gone);
                let extent = if is_removal { &Extent::Removal } else { extent };
                if !self.is_by_attribute {
                    self.resolve_extent(extent, WideCause::Setting)
                } else if self.schema.is_empty() {
                    self.resolve_extent(extent, WideCause::NoSchema)
                } else {
                    self.resolve_entries(entries.clone(), description.clone())
                }
            }
            Change::Wide(extent, cause) => self.resolve_extent(extent, *cause),
            Change::RequestedWithin(period) => Resolution {
                effects: vec![Effect::RequestedSince(at - *period)],
                description: "catching up on the break in which it was fetched".to_owned(),
                ..Resolution::default()
            },
            Change::Purge(dn) => Resolution {
                effects: vec![Effect::Purge(path_to(dn))],
                description: "a purge".to_owned(),
                ..Resolution::default()
            },
            Change::Unproven(_) => Resolution::default(),
        }
    }

    /// Lists the accounts whose binds the directory may answer differently after `effects`.
    pub fn accounts_altered_by(&self, effects: &[Effect]) -> impl Iterator<Item = Partition> {
        let is_altered = move |&&(partition, name): &&(Partition, Option<NameHash>)| {
            effects.iter().any(|effect| match effect {
                Effect::Entry(change) => self.may_alter_binds(change, name),
                Effect::Partition(altered) => *altered == partition,
                Effect::RequestedSince(_) | Effect::Purge(_) => true,
            })
        };
        self.accounts.iter().filter(is_altered).map(|&(partition, _)| partition)
    }

    /// Tells whether a bind name that is no DN may stand for another entry after `change`.
    pub fn may_move_account(&self, change: &Change) -> bool {
        let found = &self.schema.account_entries;
        let moves_one = |entry: &EntryChange| {
            found.iter().any(|&(_, name)| entry.subject.name() == Some(name))
                && (entry.event != Event::Modified
                    || entry.changed_attributes(self.schema).any(|it| it.is_identifying))
        };
        match change {
            Change::Narrow { entries, .. } => entries.iter().any(moves_one),
            Change::Wide(Extent::Removal, _) => !found.is_empty(),
            _ => false,
        }
    }

    /// Lists the accounts whose entry may have this `name`.
    pub fn accounts_named(&self, name: NameHash) -> impl Iterator<Item = Partition> {
        let accounts = self.accounts.iter().filter(move |(_, own)| own.is_none_or(|it| it == name));
        accounts.map(|&(partition, _)| partition)
    }

    fn resolve_entries(&self, entries: Vec<EntryChange>, description: String) -> Resolution {
        let mut resolution = Resolution { description, ..Resolution::default() };

        let is_removal = entries.iter().any(|entry| entry.event == Event::Gone);
        let is_late = |entry: &&EntryChange| match entry.repaired_names() {
            Some(_) => is_removal,
            // The entry may be a template.
            None => wide_cause_of(entry) == Some(WideCause::UnreadableEntry),
        };
        resolution.may_be_queued = is_removal;
        resolution.repeats = entries.iter().filter(is_late).cloned().map(Effect::Entry).collect();

        resolution.wide_cause =
            entries.iter().filter_map(wide_cause_of).min_by_key(|it| *it == WideCause::Stamps);
        for &(partition, name) in &self.accounts {
            if self.refused_accounts.contains(&partition)
                || entries.iter().any(|entry| self.may_alter_rights(entry, name))
            {
                resolution.effects.push(Effect::Partition(partition));
                if resolution.wide_cause.is_none_or(|cause| cause == WideCause::Stamps) {
                    resolution.wide_cause = Some(WideCause::Account);
                }
            }
        }
        resolution.effects.extend(entries.into_iter().map(Effect::Entry));
        resolution
    }

    /// Resolves a change of which only the `extent` is known, for the reason `cause`.
    fn resolve_extent(&self, extent: &Extent, cause: WideCause) -> Resolution {
        match extent {
            Extent::Attributes(dn, names) => self.resolve_attributes(dn, names, cause),
            Extent::Entry(dn) => {
                let mut effects = Effects::new(self.schema);
                effects.add_own(EntryChange::new(Subject::of(dn), Event::Replaced));

                let description = describe("a change", dn.to_text().as_bytes());
                let resolution =
                    self.resolve_entries(effects.into_entries(), with_cause(&description, cause));
                Resolution { wide_cause: Some(cause), ..resolution }
            }
            Extent::Everything | Extent::Removal => {
                let everything = Effect::RequestedSince(Time::ZERO);
                let may_be_template =
                    matches!(cause, WideCause::Definition | WideCause::UnreadableEntry)
                        && self.schema.has_class_of_service();

                let mut repeats = Vec::new();
                if may_be_template {
                    repeats.push(everything.clone());
                } else if *extent == Extent::Removal {
                    let any_link = vec![(Selector::Links, Delta::ANY)];
                    repeats.push(Effect::Entry(EntryChange::modified(Subject::Any, any_link)));
                }

                let description = with_cause("a change of everything", cause);
                Resolution {
                    effects: vec![everything],
                    repeats,
                    may_be_queued: cause == WideCause::Subtree,
                    wide_cause: Some(cause),
                    description,
                }
            }
        }
    }

    /// Resolves a modify of which only the `names` of the attributes are known.
    fn resolve_attributes(&self, dn: &Dn, names: &[String], cause: WideCause) -> Resolution {
        let attributes: Vec<_> =
            names.iter().map(|it| self.schema.attribute(it.as_bytes())).collect();
        if attributes.iter().any(|it| it.is_link() || it.is_definition) {
            return self.resolve_extent(&Extent::Everything, cause);
        }

        let mut effects = Effects::new(self.schema);
        effects.add_template_effects(attributes.iter().copied());

        let is_narrow = self.is_by_attribute
            && attributes.iter().all(|it| it.is_known && !it.affects_whole_entry);
        let mut change = EntryChange::new(Subject::of(dn), Event::Replaced);
        if is_narrow {
            let changes = attributes.into_iter().map(any_change_to).chain(changes_of_any_modify());
            change = EntryChange::modified(change.subject, changes.collect());
            change.may_alter_access = true;
        }
        effects.add_own(change);

        let description = describe("a modify", dn.to_text().as_bytes());
        let mut resolution = self.resolve_entries(effects.into_entries(), description);
        if !is_narrow {
            resolution.wide_cause = Some(cause);
        }
        resolution
    }

    /// Tells whether `change` may alter the password or the state of a public account, whose entry
    /// has the name `account` if that is known. A feed's report of its login does not.
    fn may_alter_binds(&self, change: &EntryChange, account: Option<NameHash>) -> bool {
        let Some(name) = change.subject.name() else { return change.has(Selector::State) };
        if account.is_some_and(|account| account != name) {
            return false;
        }

        let changed = change.changed_attributes(self.schema);
        let mut changed = changed.filter(|attribute| attribute.kind != Kind::Stamp).peekable();
        let is_login = change.event == Event::Modified
            && !change.has(Selector::State)
            && changed.peek().is_some()
            && changed.all(|attribute| attribute.is_login_stamp);
        !is_login
    }

    /// Tells whether `change` may alter the rights of a public account, whose entry has the name
    /// `account` if that is known. Its logins do not.
    fn may_alter_rights(&self, change: &EntryChange, account: Option<NameHash>) -> bool {
        let (Some(name), Some(account)) = (change.subject.name(), account) else {
            return match change.subject {
                Subject::Any => change.may_alter_access,
                _ => change.has(Selector::Groups),
            };
        };

        let mut changed = change.changed_attributes(self.schema);
        name == account
            && (change.event != Event::Modified
                || change.has(Selector::Groups)
                || changed.any(Attribute::is_data))
    }
}

/// Returns why `change` is wide, if it is.
fn wide_cause_of(change: &EntryChange) -> Option<WideCause> {
    if change.subject != Subject::Any || change.repaired_names().is_some() {
        return None;
    }

    let cause = match change.changes.as_slice() {
        [(Selector::Stamps, _)] => WideCause::Stamps,
        // The user whose password has changed is not known by a DN.
        [(Selector::Stamps, _), (Selector::State, _)] => WideCause::AmbiguousName,
        // Catching up brings this about, and it concerns only unreadable attributes.
        [(Selector::Unseen, _)] => return None,
        _ if change.has(Selector::Groups) || change.has(Selector::Links) => WideCause::Membership,
        _ => WideCause::UnreadableEntry,
    };
    Some(cause)
}

/// Appends the label of `cause` to a description.
fn with_cause(description: &str, cause: WideCause) -> String {
    format!("{description} ({})", cause.label())
}
