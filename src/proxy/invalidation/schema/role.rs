//! What an entry's classes say of its effect on other entries.

use super::names;
use super::types::Schema;
use crate::ldap::Entry;

/// How a change to an entry can reach beyond it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Only through the entries that it names, and those that name it.
    Plain,
    /// It may have members, whose groups include its own.
    Group,
    /// It defines what other entries show or where searches go, as a template or an alias does.
    Definition,
}

impl Role {
    /// Returns the role of `entry`, or `None` if it shows no class.
    pub fn of_entry(entry: &Entry, schema: &Schema) -> Option<Self> {
        let role = Self::of_classes(entry.values("objectClass"), schema)?;
        let has_members = || entry.attributes().any(|it| schema.attribute(it.name).lists_members);
        Some(if role == Self::Plain && has_members() { Self::Group } else { role })
    }

    /// Returns the role of an entry with these values of `objectClass`, or `None` if there are
    /// none.
    pub fn of_classes(
        classes: impl Iterator<Item = impl AsRef<[u8]>>,
        schema: &Schema,
    ) -> Option<Self> {
        let role_of = |class: &[u8]| {
            let name = String::from_utf8_lossy(class).trim().to_ascii_lowercase();
            let roles = schema.names_in_lineage(&name).map(Self::of_name);
            roles.fold(Self::of_name(&name), Self::max)
        };
        classes.map(|class| role_of(class.as_ref())).max()
    }

    /// Returns the role that the class with this name gives by itself.
    fn of_name(name: &str) -> Self {
        if names::DEFINITION_CLASSES.contains(&name) {
            Self::Definition
        } else if name.contains("group") && !names::GROUPS_WITHOUT_MEMBER_LISTS.contains(&name) {
            Self::Group
        } else {
            Self::Plain
        }
    }
}

/// Tells whether `entry` shows the class of a person or another account.
///
/// Any other entry with children is a *container*. Its children may inherit from it: access rules,
/// which few identities can read, or values, as with OpenLDAP's `collect`. Accounts change too
/// often to be suspected of that.
pub fn is_account(entry: &Entry, schema: &Schema) -> bool {
    entry.values("objectClass").any(|class| {
        let name = String::from_utf8_lossy(class).trim().to_ascii_lowercase();
        schema.names_in_lineage(&name).any(|name| names::ACCOUNT_CLASSES.contains(&name))
    })
}
