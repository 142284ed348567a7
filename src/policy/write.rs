//! What a write invalidates, and whether it happened.

use crate::cache::Change;
use crate::ldap::control::Controls;
use crate::ldap::{self, AttributeType, Dn, Extended, ExtendedRequest, Update, ber, op};

// Beyond these, a write counts as a wider change, which is cheap to record and to pass on.
const MAX_DN_LEN: usize = 1024;
const MAX_ATTRIBUTES: usize = 32;
const MAX_NAME_LEN: usize = 64;

const TREE_DELETE: &[u8] = b"1.2.840.113556.1.4.805";
/// It queues an update until its transaction ends (RFC 5805).
const IN_TRANSACTION: &[u8] = b"1.3.6.1.1.21.2";
const END_TRANSACTION: &[u8] = b"1.3.6.1.1.21.3";
/// Password Modify (RFC 3062) and Refresh (RFC 2589), whose values start with the entry's name.
const ON_ONE_ENTRY: [&[u8]; 2] = [b"1.3.6.1.4.1.4203.1.11.1", b"1.3.6.1.4.1.1466.101.119.1"];

/// Extended operations that change no entry, and that succeed for clients without any rights.
const READ_ONLY: [&[u8]; 9] = [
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
    /// What it changes if it takes effect.
    pub change: Change,
    /// The entry that it most likely names.
    pub entry: Option<Dn>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// It takes effect whole or not at all.
    Atomic,
    /// A modify that lists no change.
    Empty,
    /// It deletes entries one by one, and may stop at any.
    TreeDelete,
}

/// What came of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteOutcome {
    /// It took effect, so its sender has the right to write.
    Applied,
    /// A tree delete ran into a limit, after it had deleted some entries.
    PartlyApplied,
    /// A modify without changes succeeded. It renews the entry's change stamps, and OpenLDAP and
    /// 389 DS ask for no rights to that.
    Touched,
    Refused,
    /// It may have been applied, or may be yet.
    Unknown,
}

impl Write {
    /// `None` if the request in `body` changes nothing.
    pub fn of(tag: u8, body: &[u8]) -> Option<Self> {
        if matches!(tag, op::BIND | op::SEARCH | op::COMPARE) {
            return None;
        }
        let controls = Controls::of(body);
        let mut write = Self { change: Change::Everything, entry: None, kind: Kind::Atomic };
        let mut name = ldap::target(body);

        match tag {
            _ if is_queued(body) => return None,
            op::ADD | op::MODIFY => {
                if let Ok(update) = Update::parse(body) {
                    write.change = change_of(tag, body, &update).unwrap_or(Change::Everything);
                    if tag == op::MODIFY && update.attributes.is_empty() {
                        write.kind = Kind::Empty;
                    }
                }
            }
            op::DELETE if controls.ok().is_none_or(|all| all.find(TREE_DELETE).is_some()) => {
                write.kind = Kind::TreeDelete;
            }
            // Servers repair references to the entry elsewhere.
            op::DELETE | op::RENAME => {}
            op::EXTENDED if !is_read_only(body) => name = entry_of_extended(body),
            _ => return None,
        }
        write.entry = name.filter(|name| name.len() <= MAX_DN_LEN).and_then(Dn::parse_leniently);
        Some(write)
    }

    /// What its final response says of it.
    pub fn outcome(&self, response: &[u8]) -> WriteOutcome {
        let Ok(code) = ldap::result_code(response) else { return WriteOutcome::Unknown };
        match (self.kind, code) {
            (Kind::Empty, 0) => WriteOutcome::Touched,
            (_, 0) => WriteOutcome::Applied,
            // The time, size and administrative limits.
            (Kind::TreeDelete, 3 | 4 | 11) => WriteOutcome::PartlyApplied,
            // Only these come before any entry is looked at: a bad request, a referral, a need for
            // authentication or TLS, and an entry that is not there.
            (Kind::TreeDelete, 2 | 8 | 10 | 12 | 13 | 32 | 34) => WriteOutcome::Refused,
            (Kind::TreeDelete, _) => WriteOutcome::Unknown,
            // The limits again, then unavailable, other, and the codes of a client library: what a
            // chaining server says when it has lost track of the write.
            (_, 3 | 4 | 11 | 52 | 80..=91) => WriteOutcome::Unknown,
            _ => WriteOutcome::Refused,
        }
    }
}

/// `None` if the update may reach other entries: servers derive `memberOf` from members.
fn change_of(tag: u8, body: &[u8], Update { dn, attributes }: &Update) -> Option<Change> {
    let is_member = |name: &&[u8]| AttributeType::of(name) == Some(AttributeType::Member);
    if dn.len() > MAX_DN_LEN || attributes.iter().any(is_member) {
        return None;
    }
    let dn = Dn::parse(dn)?;
    // A control can make a modify do more than it says.
    let is_plain = tag == op::MODIFY
        && (1..=MAX_ATTRIBUTES).contains(&attributes.len())
        && attributes.iter().all(|name| name.len() <= MAX_NAME_LEN)
        && Controls::of(body).is_ok_and(Controls::is_empty);
    let names = || attributes.iter().map(|name| String::from_utf8_lossy(name).into()).collect();
    Some(if is_plain { Change::Attributes(dn, names()) } else { Change::Entry(dn) })
}

/// Whether a modify lists no change and is part of a transaction. Such a transaction would commit
/// without any rights, and a commit drops everything.
pub fn is_empty_modify_in_transaction(body: &[u8]) -> bool {
    is_queued(body) && Update::parse(body).is_ok_and(|update| update.attributes.is_empty())
}

/// A server could ignore the control if it were not critical.
fn is_queued(body: &[u8]) -> bool {
    Controls::of(body).is_ok_and(|all| all.find(IN_TRANSACTION).is_some_and(|it| it.is_critical))
}

fn is_read_only(body: &[u8]) -> bool {
    let Ok(request) = ExtendedRequest::parse(body) else { return false };
    let is_rollback = request.oid == END_TRANSACTION
        && request.fields().and_then(|mut fields| fields.content(ber::BOOLEAN)) == Ok(&[0]);
    is_rollback
        || READ_ONLY.contains(&request.oid)
        || Extended::parse(body).is_ok_and(|known| known != Extended::Other)
}

fn entry_of_extended(body: &[u8]) -> Option<&[u8]> {
    let request = ExtendedRequest::parse(body).ok().filter(|it| ON_ONE_ENTRY.contains(&it.oid))?;
    request.fields().ok()?.content(0x80).ok()
}
