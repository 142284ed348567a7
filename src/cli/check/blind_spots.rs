//! Finds what a `[[watch]]` cannot see although its feed runs, for `ttldap check`.

use crate::ldap::feed::{self, Protocol};
use crate::ldap::{Entry, NO_ATTRIBUTES};
use crate::upstream::{Connection, Failure, SubtreeReader};

/// What is wrong, and how to mend it.
pub type Note = (&'static str, &'static str);

const CUT_OFF: Note = (
    "the watch cannot list every entry, so many changes will drop the whole cache",
    "Lift the directory's size limit for the watch's identity; see docs/change-feed.md.",
);
const NO_DELETES: Note = (
    "the watch cannot see deleted entries, so a delete may show only after cache.default_ttl",
    "Let its account list and read CN=Deleted Objects; see docs/change-feed.md.",
);

/// Returns the notes for a feed of `protocol` under `base`, as the identity of `connection`.
pub async fn find(
    mut connection: Connection,
    protocol: Protocol,
    base: &[u8],
) -> Result<Vec<Note>, Failure> {
    let mut notes = Vec::new();

    let reader = SubtreeReader { base, attributes: &[NO_ATTRIBUTES], protocol };
    if !reader.read(&mut connection, |_, _| {}).await? {
        notes.push(CUT_OFF);
    }

    if protocol == Protocol::Notification {
        let mut sees_deleted = false;
        let visit = |body: &[u8]| {
            sees_deleted |= Entry::parse(body).is_ok_and(|it| it.is_true("isDeleted"))
        };
        connection.read(&feed::deleted_entries_request(base), visit).await?;
        if !sees_deleted {
            notes.push(NO_DELETES);
        }
    }

    connection.close();
    Ok(notes)
}
