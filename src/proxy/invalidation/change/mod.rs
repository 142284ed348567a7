//! What has changed in the directory, whichever way the proxy has learnt of it.

mod encoding;

mod entry;

mod state;

use std::time::Duration;

use super::hash::{NameHash, name_hash};
use crate::ldap::{self, Dn};
use crate::metrics::WideCause;
pub use entry::{Delta, Direction, EntryChange, Event, Selector, Subject, Test};
pub use state::{Absence, EntryState, Presence, ResolvedAttribute, Values, View, resolve};

/// A change to the directory, described by how far it may reach.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// It is known what has happened to each entry. This invalidates the answers that it alters.
    Narrow {
        entries: Vec<EntryChange>,
        /// What to invalidate instead, for a proxy that cannot or may not use `entries`.
        extent: Extent,
        /// A phrase for `ttldap explain`, such as `a delete of "cn=a"`.
        description: String,
    },
    /// Only the change's extent is known, for the given reason.
    Wide(Extent, WideCause),
    /// A client that is not known to have write rights may have changed an entry. This invalidates
    /// just the answers that hold or read that entry, which is all that such a client can cause.
    Unproven(Unproven),
    /// The answers that were requested within this time before the change may show entries that
    /// have come and gone unnoticed.
    RequestedWithin(Duration),
    /// Every answer that reaches into this subtree must go, whatever its rule says of writes.
    Purge(Dn),
}

/// The most that a change can have altered. Answers under a rule with `invalidate_on_write = false`
/// are exempt.
#[derive(Clone, Debug, PartialEq)]
pub enum Extent {
    /// The listed attributes of the entry were modified. The list is never empty, and has the
    /// client's spellings.
    Attributes(Dn, Vec<String>),
    /// The entry was added, or may have changed in any way.
    Entry(Dn),
    /// Any entry may have changed.
    Everything,
    /// Entries were deleted or renamed. Any entry may have changed, or may yet do so when the
    /// server repairs its references to them.
    Removal,
}

/// A change that any client can bring about.
#[derive(Clone, Debug, PartialEq)]
pub enum Unproven {
    /// A write to the entry may have been applied, or was refused in a way that shows that the
    /// client knows the entry wrongly.
    Write(Dn),
    /// A write to the entry was referred to another server, where the client may be about to make
    /// it.
    Referral(Dn),
    /// A bind has failed, which may have locked the entry with this name. The name itself is not
    /// kept, since it may be a mistyped password.
    FailedBind(NameHash),
}

impl Change {
    /// Returns the change that may have altered anything, for the reason `cause`.
    pub fn everything(cause: WideCause) -> Self {
        Self::Wide(Extent::Everything, cause)
    }
}

impl Unproven {
    /// Returns the hash of the entry's name.
    pub fn name(&self) -> NameHash {
        match self {
            Self::Write(dn) | Self::Referral(dn) => name_hash(dn),
            Self::FailedBind(name) => *name,
        }
    }
}

/// Returns the description of a narrow change, from an `action` such as "a delete" and the DN of
/// its entry.
pub fn describe(action: &str, dn: &[u8]) -> String {
    format!("{action} of {:?}", ldap::excerpt(dn))
}
