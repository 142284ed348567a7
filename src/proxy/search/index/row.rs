//! One entry of a table.

use std::time::Duration;

use super::keys::KeySet;
use crate::cache::LifetimeSummary;
use crate::clock::Time;
use crate::ldap::{Dn, Entry};
use crate::policy::EntryLifetime;
use crate::proxy::invalidation::{NameHash, name_hash};

/// One entry as the directory has sent it. A table may have millions, so the fields are small.
#[derive(Clone)]
pub struct Row {
    /// The body of the response, with the table's attributes.
    pub body: Box<[u8]>,
    /// When it was requested. A later load that finds it unchanged does not update this.
    pub read_at: Time,
    /// The hash of its DN, or of the likeliest reading of that.
    pub name: NameHash,
    /// The lifetime that it states, unless `lifetime_kind` says that it states none.
    lifetime_seconds: u32,
    lifetime_kind: LifetimeKind,
    /// The keys for which the directory's presence filter finds the entry.
    pub found_by: KeySet,
    /// How many of the answer's references the directory sends before it.
    pub references_before: u8,
    /// Whether servers read its DN in different ways, so that a change to it may go unnoticed.
    pub has_ambiguous_name: bool,
    /// Whether its `objectClass` can be read, so that `(objectClass=*)` surely matches.
    pub shows_class: bool,
    /// Whether `body` has a `ttl` or an `entryTtl`.
    pub shows_lifetime: bool,
}

/// The variant of an [`EntryLifetime`].
#[derive(Clone, Copy, PartialEq)]
enum LifetimeKind {
    Unstated,
    Stated,
    Dynamic,
}

impl Row {
    /// Makes the row for `body`. The caller sets the flags that the body does not tell.
    pub fn new(body: &[u8], lifetime: EntryLifetime, read_at: Time) -> Self {
        let (lifetime_kind, stated) = match lifetime {
            EntryLifetime::Stated(stated) => (LifetimeKind::Stated, stated),
            EntryLifetime::Dynamic(stated) => (LifetimeKind::Dynamic, stated),
            EntryLifetime::Unreadable | EntryLifetime::Unstated => {
                (LifetimeKind::Unstated, Duration::ZERO)
            }
        };
        let (name, has_ambiguous_name) = name_of(Entry::name_in(body).unwrap_or_default());

        Self {
            body: body.into(),
            read_at,
            name,
            lifetime_seconds: stated.as_secs().try_into().unwrap_or(u32::MAX),
            lifetime_kind,
            found_by: KeySet::default(),
            references_before: 0,
            has_ambiguous_name,
            shows_class: false,
            shows_lifetime: false,
        }
    }

    /// Returns the entry's name, as the server has spelled it.
    pub fn dn(&self) -> &[u8] {
        Entry::name_in(&self.body).unwrap_or_default()
    }

    /// Returns what an answer with just this entry says of its lifetime.
    #[inline]
    pub fn lifetimes(&self) -> LifetimeSummary {
        let stated = Duration::from_secs(self.lifetime_seconds.into());
        let lifetime = match self.lifetime_kind {
            LifetimeKind::Unstated => EntryLifetime::Unstated,
            LifetimeKind::Stated => EntryLifetime::Stated(stated),
            LifetimeKind::Dynamic => EntryLifetime::Dynamic(stated),
        };

        let mut lifetimes = LifetimeSummary::default();
        lifetime.add_to(&mut lifetimes);
        lifetimes
    }

    /// Tells whether `other` differs in nothing but when it was read.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let details = |row: &Self| {
            let lifetime = (row.lifetime_kind, row.lifetime_seconds);
            (lifetime, row.found_by, row.references_before, row.shows_class)
        };
        self.body == other.body && details(self) == details(other)
    }
}

/// Returns the hash under which the entry `dn` is held, and whether that name is ambiguous.
fn name_of(dn: &[u8]) -> (NameHash, bool) {
    match Dn::parse_returned(dn) {
        Some(name) => (name_hash(&name), false),
        None => (name_hash(&Dn::parse_leniently(dn).unwrap_or(Dn::ROOT)), true),
    }
}
