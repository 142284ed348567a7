//! Reads from a write request what it may change.
//!
//! Everything here is a pure function of a request's *body*: its operation and controls, as
//! encoded. A request that cannot be read counts as a change of everything.

use crate::ldap::control::{Controls, PROXIED_AUTHORIZATION};
use crate::ldap::{self, Dn, Extended, ExtendedRequest, ModificationKind, Rename, Update, ber, op};
use crate::metrics::WideCause;
use crate::proxy::invalidation::change::{Change, EntryChange, Event, Extent, Subject};
use crate::proxy::invalidation::schema::{Role, Schema};

/// A write to a longer DN counts as a change of everything, which is cheap to apply and to publish.
const MAX_DN_LEN: usize = 1024;
/// So does a write of more attributes, or of one with a longer name.
const MAX_MODIFICATIONS: usize = 256;
const MAX_ATTRIBUTE_NAME_LEN: usize = 128;
/// How many bytes of a request's values are kept until its result comes. Further ones count as any.
const MAX_VALUE_BYTES: usize = 32 * 1024;
/// The extent of a modify of more attributes is the whole entry.
const MAX_ATTRIBUTES_IN_EXTENT: usize = 32;

/// The control that makes a delete remove a whole subtree.
const TREE_DELETE: &[u8] = b"1.2.840.113556.1.4.805";
/// The control that queues an update until its transaction ends (RFC 5805).
const IN_TRANSACTION: &[u8] = b"1.3.6.1.1.21.2";
/// The extended operation that commits a transaction or rolls it back (RFC 5805).
const END_TRANSACTION: &[u8] = b"1.3.6.1.1.21.3";
/// Password Modify (RFC 3062) and Refresh (RFC 2589), whose values start with the entry's name.
const PASSWORD_MODIFY: &[u8] = Extended::PASSWORD_MODIFY.as_bytes();
const REFRESH: &[u8] = b"1.3.6.1.4.1.1466.101.119.1";
/// The BER tag of the entry's name in those two.
const ENTRY_NAME_TAG: u8 = 0x80;

/// Extended operations that change no entry, and that succeed for clients without any rights.
const READ_ONLY_OPERATIONS: [&[u8]; 9] = [
    // Start Transaction.
    b"1.3.6.1.1.21.1",
    // Active Directory's fast bind.
    b"1.2.840.113556.1.4.1781",
    // OpenLDAP's Verify Credentials.
    b"1.3.6.1.4.1.4203.666.6.5",
    // 389 DS starts and ends replication sessions with these, and hides a refusal in a success.
    b"2.16.840.1.113730.3.5.3",
    b"2.16.840.1.113730.3.5.5",
    b"2.16.840.1.113730.3.5.12",
    // FreeIPA's lookups of users in trusted domains.
    b"2.16.840.1.113730.3.8.10.4",
    b"2.16.840.1.113730.3.8.10.4.1",
    b"2.16.840.1.113730.3.8.10.4.2",
];

/// A request that may change the directory.
pub struct Write {
    pub(super) operation: Operation,
    /// The entry that it most likely names, even if the spelling of that name is *ambiguous*: one
    /// that servers read differently.
    pub(super) entry: Option<Dn>,
    /// Whether it is a modify that lists no change.
    pub(super) is_empty_modify: bool,
}

/// What a write asks for.
pub(super) enum Operation {
    /// To add this entry with these attributes.
    Add(WrittenEntry, Vec<Modification>),
    Modify {
        entry: WrittenEntry,
        modifications: Vec<Modification>,
        has_controls: bool,
    },
    Delete(WrittenEntry),
    /// To delete a subtree. That happens entry by entry, and may stop at any.
    TreeDelete,
    Rename {
        old: WrittenEntry,
        new: WrittenEntry,
    },
    /// To change this user's password.
    SetPassword(PasswordOwner),
    /// To renew the lifetime of this dynamic entry.
    Refresh(WrittenEntry),
    /// Something of which only the extent is known, for the given reason.
    Wide(Extent, WideCause),
}

/// Whose password a Password Modify changes.
pub(super) enum PasswordOwner {
    /// The user with this name, which need not be a DN.
    Named(Vec<u8>),
    /// The client itself.
    Client,
    /// Whoever the directory lets the client act as.
    Unknown,
}

/// An entry that a write names beyond doubt.
pub(super) struct WrittenEntry {
    /// The name as the client spelled it.
    pub text: Vec<u8>,
    pub dn: Dn,
}

/// One change to one attribute.
pub(super) struct Modification {
    pub kind: ModificationKind,
    /// The attribute, as the client spelled it.
    pub attribute: Vec<u8>,
    /// The values, unless they were too large to keep.
    pub values: Option<Vec<Vec<u8>>>,
}

impl Write {
    /// Reads the request in `body`, whose operation is `tag`. Returns `None` if it changes nothing.
    /// That includes an update inside a transaction, which counts when that commits.
    pub fn of(tag: u8, body: &[u8]) -> Option<Self> {
        let mut entry_name = ldap::target(body);
        let operation = match tag {
            op::BIND | op::SEARCH | op::COMPARE => return None,
            _ if is_in_transaction(body) => return None,
            op::ADD | op::MODIFY => parse_update(tag, body),
            op::DELETE if may_have_control(body, &[TREE_DELETE]) => Ok(Operation::TreeDelete),
            op::DELETE => WrittenEntry::of(entry_name.unwrap_or_default()).map(Operation::Delete),
            op::RENAME => parse_rename(body),
            op::EXTENDED if !is_read_only(body) => {
                entry_name = entry_of_extended(body);
                parse_extended(body, entry_name)
            }
            _ => return None,
        };

        let is_removal = matches!(tag, op::DELETE | op::RENAME);
        let extent = if is_removal { Extent::Removal } else { Extent::Everything };
        Some(Self {
            operation: operation.unwrap_or_else(|cause| Operation::Wide(extent, cause)),
            entry: entry_name.filter(|it| it.len() <= MAX_DN_LEN).and_then(Dn::parse_leniently),
            is_empty_modify: tag == op::MODIFY && lists_no_change(body),
        })
    }

    /// Returns the most that the write can change, going by its request and by `schema`, which may
    /// be empty. `cause` says why no more is known.
    pub(super) fn wide_change(&self, schema: &Schema, cause: WideCause) -> Change {
        let modifications = match &self.operation {
            Operation::Add(_, modifications) | Operation::Modify { modifications, .. } => {
                &modifications[..]
            }
            Operation::TreeDelete => return Change::Wide(Extent::Removal, WideCause::Subtree),
            Operation::Wide(extent, cause) => return Change::Wide(extent.clone(), *cause),
            _ => &[],
        };

        let reaches_others = |modification: &Modification| {
            let attribute = schema.attribute(&modification.attribute);
            attribute.is_link() || attribute.is_definition
        };
        if modifications.iter().any(reaches_others) || has_definition_class(modifications, schema) {
            return Change::everything(cause);
        }
        Change::Wide(self.own_extent(), cause)
    }

    /// Returns the extent of the write, if no link or definition takes it beyond its own entry.
    pub(super) fn own_extent(&self) -> Extent {
        match &self.operation {
            Operation::Modify { entry, modifications, has_controls: false }
                if (1..=MAX_ATTRIBUTES_IN_EXTENT).contains(&modifications.len()) =>
            {
                let names = modifications.iter().map(|it| String::from_utf8_lossy(&it.attribute));
                Extent::Attributes(entry.dn.clone(), names.map(String::from).collect())
            }
            Operation::Add(entry, _)
            | Operation::Modify { entry, .. }
            | Operation::Refresh(entry) => Extent::Entry(entry.dn.clone()),
            Operation::Delete(_) | Operation::TreeDelete | Operation::Rename { .. } => {
                Extent::Removal
            }
            Operation::SetPassword(_) => Extent::Everything,
            Operation::Wide(extent, _) => extent.clone(),
        }
    }
}

impl WrittenEntry {
    /// Reads the name of an entry among the directory's data. Fails for any other name.
    pub fn of(text: &[u8]) -> Result<Self, WideCause> {
        let dn = Dn::parse(text).filter(|_| text.len() <= MAX_DN_LEN);
        let dn = dn.ok_or(WideCause::AmbiguousName)?;

        // Active Directory keeps its configuration and its schema below the forest's root.
        let is_definition = dn == Dn::ROOT
            || ["config", "schema", "subschema"].iter().any(|name| dn.may_lie_under_cn(name))
            || format!(",{}", dn.to_text()).contains(",cn=configuration,dc=");
        if is_definition {
            return Err(WideCause::Definition);
        }
        Ok(Self { text: text.to_vec(), dn })
    }

    /// Returns the change to it of which nothing more is known than `event`.
    pub fn change(&self, event: Event) -> EntryChange {
        EntryChange::new(Subject::of(&self.dn), event).with_dn(&self.text)
    }
}

/// Tells whether `modifications` add or remove the class of a definition.
pub(super) fn has_definition_class(modifications: &[Modification], schema: &Schema) -> bool {
    let object_class = schema.attribute(b"objectClass").id;
    let is_of_classes = |it: &&Modification| schema.attribute(&it.attribute).id == object_class;

    let classes =
        modifications.iter().filter(is_of_classes).flat_map(|it| it.values.iter().flatten());
    Role::of_classes(classes, schema) == Some(Role::Definition)
}

/// Tells whether a modify lists no change and is part of a transaction. The proxy refuses it, since
/// such a transaction would commit without any rights, and a commit invalidates everything.
pub fn is_empty_modify_in_transaction(body: &[u8]) -> bool {
    is_in_transaction(body) && lists_no_change(body)
}

/// Tells whether a modify lists no change.
fn lists_no_change(body: &[u8]) -> bool {
    Update::parse(body).is_ok_and(|update| update.modifications.is_empty())
}

/// Reads an add or a modify, as `tag` says.
fn parse_update(tag: u8, body: &[u8]) -> Result<Operation, WideCause> {
    let update = Update::parse(body).map_err(|_| WideCause::UnknownOperation)?;
    let entry = WrittenEntry::of(update.dn)?;

    let has_long_name =
        update.modifications.iter().any(|it| it.attribute.len() > MAX_ATTRIBUTE_NAME_LEN);
    if has_long_name || update.modifications.len() > MAX_MODIFICATIONS {
        return Err(WideCause::UnknownOperation);
    }

    let mut bytes_left = MAX_VALUE_BYTES;
    let mut modifications = Vec::new();
    for ldap::Modification { kind, attribute, values } in update.modifications {
        // Each value that is kept takes some memory of its own.
        let size =
            values.rest().len() + values.take(MAX_VALUE_BYTES).count() * size_of::<Vec<u8>>();
        let values = bytes_left.checked_sub(size).and_then(|fewer| {
            bytes_left = fewer;
            values.map(|value| Some(value.ok()?.content.to_vec())).collect()
        });
        modifications.push(Modification { kind, attribute: attribute.to_vec(), values });
    }

    if tag == op::ADD {
        return Ok(Operation::Add(entry, modifications));
    }
    let has_controls = !Controls::of(body).is_ok_and(Controls::is_empty);
    Ok(Operation::Modify { entry, modifications, has_controls })
}

fn parse_rename(body: &[u8]) -> Result<Operation, WideCause> {
    let rename = Rename::parse(body).map_err(|_| WideCause::UnknownOperation)?;
    let old = WrittenEntry::of(rename.dn)?;
    if rename.new_rdn.len() + rename.new_superior.map_or(0, <[u8]>::len) > MAX_DN_LEN {
        return Err(WideCause::AmbiguousName);
    }
    Ok(Operation::Rename { old, new: WrittenEntry::of(&rename.new_dn())? })
}

/// Reads an extended request that may change something. `entry_name` is the name that it gives.
fn parse_extended(body: &[u8], entry_name: Option<&[u8]>) -> Result<Operation, WideCause> {
    let request = ExtendedRequest::parse(body).map_err(|_| WideCause::UnknownOperation)?;
    match (request.oid, entry_name) {
        (_, Some(name)) if name.len() > MAX_DN_LEN => Err(WideCause::AmbiguousName),
        (PASSWORD_MODIFY, name) => Ok(Operation::SetPassword(match name {
            Some(name) => PasswordOwner::Named(name.to_vec()),
            None if may_have_control(body, &PROXIED_AUTHORIZATION) => PasswordOwner::Unknown,
            None => PasswordOwner::Client,
        })),
        (REFRESH, Some(name)) => WrittenEntry::of(name).map(Operation::Refresh),
        _ => Err(WideCause::UnknownOperation),
    }
}

/// Tells whether a request has a control with one of these `oids`, or controls that cannot be read.
fn may_have_control(body: &[u8], oids: &[&[u8]]) -> bool {
    match Controls::of(body) {
        Ok(controls) => controls.iter().any(|control| oids.contains(&control.oid)),
        Err(_) => true,
    }
}

/// Tells whether the request is surely queued for a transaction. A server could ignore the control
/// if it were not critical.
fn is_in_transaction(body: &[u8]) -> bool {
    let Ok(controls) = Controls::of(body) else { return false };
    controls.find(IN_TRANSACTION).is_some_and(|control| control.is_critical)
}

/// Tells whether an extended request is known to change nothing.
fn is_read_only(body: &[u8]) -> bool {
    let Ok(request) = ExtendedRequest::parse(body) else { return false };

    let commit_flag = || request.fields().and_then(|mut fields| fields.content(ber::BOOLEAN));
    let is_rollback = request.oid == END_TRANSACTION && commit_flag() == Ok(&[0]);
    // These are StartTLS, Cancel and Who am I.
    let is_known_to_proxy = Extended::parse(body).is_ok_and(|known| known != Extended::Other);

    is_rollback || is_known_to_proxy || READ_ONLY_OPERATIONS.contains(&request.oid)
}

/// Returns the name of the entry that an extended request changes, if it is known to give one.
fn entry_of_extended(body: &[u8]) -> Option<&[u8]> {
    let request = ExtendedRequest::parse(body).ok()?;
    if ![PASSWORD_MODIFY, REFRESH].contains(&request.oid) {
        return None;
    }
    request.fields().ok()?.content(ENTRY_NAME_TAG).ok()
}
