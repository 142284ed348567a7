//! The wire formats of the three protocols by which directories report changes.
//!
//! A *change feed* is a search that does not end: the server returns an entry each time that one
//! changes. The proxy follows a feed for each `[[watch]]` in its configuration, to invalidate the
//! answers that it has cached. This file builds the requests and reads what the responses say;
//! `upstream` owns the connection. Requests and responses are *bodies*: an operation and its
//! controls, without the message ID.

use super::ber::{self, Element, Reader};
use super::build::SearchBuilder;
use super::control::{self, Controls, NewControl};
use super::{Entry, NO_ATTRIBUTES, op};

/// The OID of the Sync State control, which comes with each entry of a sync (RFC 4533, 2.3).
const SYNC_STATE: &[u8] = b"1.3.6.1.4.1.4203.1.9.1.2";

/// The OID of the Sync Done control, which comes with the final response (RFC 4533, 2.4).
const SYNC_DONE: &[u8] = b"1.3.6.1.4.1.4203.1.9.1.3";

/// The OID of the Entry Change Notification, which comes with each entry of a persistent search.
const ENTRY_CHANGE: &[u8] = b"2.16.840.1.113730.3.4.7";

/// The value of the persistent search control, in BER. It asks for all four kinds of change
/// (`changeTypes` 15), for no entries but changed ones (`changesOnly`), and for an Entry Change
/// Notification with each (`returnECs`).
const PERSISTENT_SEARCH_VALUE: &[u8] = b"\x30\x09\x02\x01\x0f\x01\x01\xff\x01\x01\xff";

/// The control that makes Active Directory return deleted entries too.
const SHOW_DELETED: NewControl =
    NewControl { oid: control::SHOW_DELETED, is_critical: false, value: &[] };

// The values of `changeType` in an Entry Change Notification.
const CHANGE_TYPE_ADD: i64 = 1;
const CHANGE_TYPE_DELETE: i64 = 2;
const CHANGE_TYPE_MODIFY: i64 = 4;
const CHANGE_TYPE_RENAME: i64 = 8;

// The values of `state` in a Sync State control, except for `present`, which only a server that is
// catching a client up sends.
const SYNC_STATE_ADD: i64 = 1;
const SYNC_STATE_MODIFY: i64 = 2;
const SYNC_STATE_DELETE: i64 = 3;

// The modes of a Sync Request control (RFC 4533, 2.2). The first ends once the client is up to
// date. The second goes on to report changes.
const REFRESH_ONLY: u8 = 1;
const REFRESH_AND_PERSIST: u8 = 3;

/// The tag of the `responseValue` field of an intermediate response (RFC 4511, 4.13).
const RESPONSE_VALUE: u8 = 0x81;

/// The tag of the `newcookie` choice of a Sync Info message (RFC 4533, 2.5).
const NEW_COOKIE: u8 = 0x80;

/// The choices of a Sync Info message that name no entry: `newcookie`, `refreshDelete` and
/// `refreshPresent`.
const SYNC_INFO_WITHOUT_ENTRIES: [u8; 3] = [NEW_COOKIE, 0xa1, 0xa2];

/// A protocol by which a directory reports its changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    /// Persistent search (draft-ietf-ldapext-psearch-03), as in 389 DS.
    PersistentSearch,
    /// Content synchronisation (RFC 4533), as in OpenLDAP.
    Sync,
    /// The change notification control of Active Directory and Samba.
    Notification,
}

/// What one response of a feed says, as far as its protocol tells.
#[derive(Clone, Copy)]
pub enum Report<'a> {
    /// The entry has appeared under the feed's base: it was added, or moved there from outside.
    Added(Entry<'a>),
    /// The entry's attributes have changed, and its name has not.
    Modified(Entry<'a>),
    /// The entry has changed, and the protocol does not say whether it was renamed. Only a
    /// comparison with its last known name can rule that out. With [`Protocol::Notification`], it
    /// may also have been added.
    MaybeRenamed(Entry<'a>),
    /// The entry had this name before.
    Renamed { entry: Entry<'a>, old_dn: &'a [u8] },
    /// The entry has been deleted, or has left the feed's base. With [`Protocol::Notification`], it
    /// comes under a new name, so only its ID tells which it was.
    Deleted(Entry<'a>),
    /// Nothing has changed. The response only brings a cookie, or ends a phase of a sync.
    NoChange,
    /// The response is not understood, so anything may have changed.
    Unknown,
}

impl Protocol {
    /// All the protocols, the preferred one first. A persistent search is best, because it says
    /// which changes are renames, and needs no cookie.
    pub const ALL: [Self; 3] = [Self::PersistentSearch, Self::Sync, Self::Notification];

    /// Returns the OID of the control that starts the feed. A server that offers the protocol
    /// lists this OID in the `supportedControl` of its root DSE.
    pub fn oid(self) -> &'static [u8] {
        match self {
            Self::PersistentSearch => b"2.16.840.1.113730.3.4.3",
            Self::Sync => b"1.3.6.1.4.1.4203.1.9.1.1",
            Self::Notification => b"1.2.840.113556.1.4.528",
        }
    }

    /// Returns the name under which the protocol is shown to the operator.
    pub fn name(self) -> &'static str {
        match self {
            Self::PersistentSearch => "persistent search",
            Self::Sync => "RFC 4533",
            Self::Notification => "change notification",
        }
    }

    /// Returns the attribute that identifies an entry across renames, by which the caller can work
    /// out that one has happened. Returns `None` if the protocol reports renames itself.
    pub fn id_attribute(self) -> Option<&'static str> {
        match self {
            Self::PersistentSearch => None,
            Self::Sync => Some("entryUUID"),
            Self::Notification => Some("objectGUID"),
        }
    }

    /// Builds the search that reports every further change under `base`, with these attributes of
    /// each changed entry. They must include [`Self::id_attribute`], if there is one.
    ///
    /// Only [`Self::Sync`] uses `cookie`, which comes from [`cookie_request`].
    pub fn request(self, base: &[u8], attributes: &[&str], cookie: &[u8]) -> Vec<u8> {
        let mut body = SearchBuilder::subtree(base).encode(attributes);
        match self {
            Self::PersistentSearch => {
                control::append(&mut body, &[self.request_control(PERSISTENT_SEARCH_VALUE)]);
            }
            Self::Sync => {
                let value = sync_request_value(REFRESH_AND_PERSIST, cookie);
                control::append(&mut body, &[self.request_control(&value)]);
            }
            Self::Notification => {
                control::append(&mut body, &[self.request_control(&[]), SHOW_DELETED]);
            }
        }
        body
    }

    /// Returns the control that asks for this protocol. It is critical, so a server without the
    /// protocol refuses the search instead of running it as an ordinary one.
    fn request_control(self, value: &[u8]) -> NewControl<'_> {
        NewControl { oid: self.oid(), is_critical: true, value }
    }

    /// Reads the body of one of the feed's responses.
    pub fn report(self, body: &[u8]) -> Report<'_> {
        let Ok(entry) = Entry::parse(body) else {
            return match sync_info(body) {
                Some(info) if SYNC_INFO_WITHOUT_ENTRIES.contains(&info.tag) => Report::NoChange,
                _ => Report::Unknown,
            };
        };

        let report = match self {
            Self::PersistentSearch => persistent_search_report(entry, body),
            Self::Sync => sync_report(entry, body),
            Self::Notification if entry.is_true("isDeleted") => Some(Report::Deleted(entry)),
            Self::Notification => Some(Report::MaybeRenamed(entry)),
        };
        report.unwrap_or(Report::Unknown)
    }
}

/// Reads the Entry Change Notification in the `body` of `entry`.
fn persistent_search_report<'a>(entry: Entry<'a>, body: &'a [u8]) -> Option<Report<'a>> {
    let mut fields = control_fields(body, ENTRY_CHANGE)?;
    match fields.integer(ber::ENUMERATED).ok()? {
        CHANGE_TYPE_ADD => Some(Report::Added(entry)),
        CHANGE_TYPE_DELETE => Some(Report::Deleted(entry)),
        CHANGE_TYPE_MODIFY => Some(Report::Modified(entry)),
        CHANGE_TYPE_RENAME => Some(Report::Renamed { entry, old_dn: fields.string().ok()? }),
        _ => None,
    }
}

/// Reads the Sync State control in the `body` of `entry`.
fn sync_report<'a>(entry: Entry<'a>, body: &[u8]) -> Option<Report<'a>> {
    match control_fields(body, SYNC_STATE)?.integer(ber::ENUMERATED).ok()? {
        SYNC_STATE_ADD => Some(Report::Added(entry)),
        SYNC_STATE_MODIFY => Some(Report::MaybeRenamed(entry)),
        SYNC_STATE_DELETE => Some(Report::Deleted(entry)),
        _ => None,
    }
}

/// Builds a search that obtains an RFC 4533 cookie for the directory's present state.
///
/// A sync that starts without a cookie first sends every entry, which the server's size limit may
/// forbid. This search has the base scope, so it sends at most one. OpenLDAP's cookie
/// stands for the state of its whole database, and so also serves the feed's subtree search.
pub fn cookie_request(base: &[u8]) -> Vec<u8> {
    let mut body = SearchBuilder::entry(base).encode(&[NO_ATTRIBUTES]);
    let value = sync_request_value(REFRESH_ONLY, b"");
    control::append(&mut body, &[Protocol::Sync.request_control(&value)]);
    body
}

/// Builds a search that finds an entry only if the identity may see the deleted entries of this
/// `naming_context` of Active Directory. Otherwise change notification does not report deletes.
pub fn deleted_entries_request(naming_context: &[u8]) -> Vec<u8> {
    let container = [b"CN=Deleted Objects,", naming_context].concat();
    let mut body = SearchBuilder::entry(&container).encode(&["isDeleted"]);
    control::append(&mut body, &[SHOW_DELETED]);
    body
}

/// Returns the RFC 4533 cookie in the body of a response, if it has one. It stands for the state of
/// the directory once that response has been taken into account.
pub fn cookie(body: &[u8]) -> Option<&[u8]> {
    match *body.first()? {
        op::SEARCH_DONE => control_fields(body, SYNC_DONE)?.string().ok(),
        op::ENTRY => {
            // The kind of change and the entry's UUID come first.
            let field = control_fields(body, SYNC_STATE)?.nth(2)?;
            Some(field.ok()?.content)
        }
        _ => {
            let info = sync_info(body)?;
            if info.tag == NEW_COOKIE { Some(info.content) } else { info.children().string().ok() }
        }
    }
}

/// Returns the value of an intermediate response, which in a sync is a Sync Info message.
fn sync_info(body: &[u8]) -> Option<Element<'_>> {
    let fields = Reader::new(body).enter(op::INTERMEDIATE).ok()?;
    let value = fields.flatten().find(|field| field.tag == RESPONSE_VALUE)?;
    value.children().element().ok()
}

/// Returns a reader for the fields of the body's control with this OID. Returns `None` if there is
/// no such control, or if its value is not a `SEQUENCE`.
fn control_fields<'a>(body: &'a [u8], oid: &[u8]) -> Option<Reader<'a>> {
    let control = Controls::of(body).ok()?.find(oid)?;
    Reader::new(control.value).enter(ber::SEQUENCE).ok()
}

/// Encodes the value of a Sync Request control (RFC 4533, 2.2). An empty cookie is left out.
fn sync_request_value(mode: u8, cookie: &[u8]) -> Vec<u8> {
    let mut value = Vec::new();
    ber::nest(&mut value, ber::SEQUENCE, |out| {
        ber::put(out, ber::ENUMERATED, &[mode]);
        if !cookie.is_empty() {
            ber::put(out, ber::OCTET_STRING, cookie);
        }
    });
    value
}
