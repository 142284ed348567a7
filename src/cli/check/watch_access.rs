//! Finds what a `[[watch]]` cannot see although its feed runs, for `ttldap check`.

use super::report::Report;
use crate::ldap::feed::{self, Protocol};
use crate::ldap::{Entry, NO_ATTRIBUTES};
use crate::upstream::{Connection, Failure, SubtreeReader};

/// Notes what a feed of `protocol` under `base` cannot see, as the identity of `connection`.
pub async fn check(
    mut connection: Connection,
    protocol: Protocol,
    base: &[u8],
    report: &Report,
) -> Result<(), Failure> {
    let reader = SubtreeReader { base, attributes: &[NO_ATTRIBUTES], protocol };
    let is_complete = reader.read(&mut connection, |_, _| {}).await?;
    if !is_complete {
        report.note(
            "the watch cannot list every entry, so many changes will drop the whole cache",
            "Lift the directory's limits for the watch's identity; see docs/change-feed.md.",
        );
    }

    if protocol == Protocol::Notification {
        let mut sees_deleted = false;
        let visit = |body: &[u8]| {
            sees_deleted |= Entry::parse(body).is_ok_and(|it| it.is_true("isDeleted"))
        };
        connection.read(&feed::deleted_entries_request(base), visit).await?;
        if !sees_deleted {
            report.note(
                "the watch cannot see deleted entries, so a delete may show only after \
                 cache.default_ttl",
                "Let its account list and read CN=Deleted Objects; see docs/change-feed.md.",
            );
        }
    }

    connection.close();
    Ok(())
}
