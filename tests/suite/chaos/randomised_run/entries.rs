//! The directory entries that the randomised run reads and writes.
//!
//! The main ones are numbered from 0. Every write gives its entry a random number, the version, and
//! all of the entry's values follow from its number and version. The version is stored in `sn`, so
//! the checker can tell from an answer which write it shows, and what else it should contain.

use std::ops::Range;
use std::time::Duration;

use crate::support::request::add;
use crate::support::{Client, Request};

/// How many numbered entries there are.
pub const ENTRIES: usize = 9;
/// The entries that random writes delete and add. Those before them can never rightly be missing.
pub const DELETABLE: Range<usize> = 6..ODDLY_DELETED;
/// The last entry, which random writes leave alone. It is added only to be deleted in an odd way.
pub const ODDLY_DELETED: usize = ENTRIES - 1;
/// The parent of the numbered entries.
pub const BASE: &str = "ou=chaos,dc=example,dc=org";
/// The object classes of each numbered entry.
pub const CLASSES: [&str; 2] = ["inetOrgPerson", "cacheObject"];
/// The proxy's `max_ttl`, which caps each entry's own `ttl`.
pub const MAX_TTL: Duration = Duration::from_secs(2);

/// An entry outside `BASE` that is read to learn whether the cache has kept an answer.
pub const CANARY: &str = "cn=canary,dc=example,dc=org";
/// The DN of an account that is not public. OpenLDAP reads `uid=b6fb` here, and a careless parser
/// reads the public account's `uid=bob`.
pub const LOOKALIKE_OF_BOB: &str = r#"uid="b\6fb",ou=people,dc=example,dc=org"#;

/// Returns the entry's DN, as the directory spells it.
pub fn dn(entry: usize) -> String {
    format!("uid={},{BASE}", uid(entry))
}

/// Returns the entry's `uid`. It ends in two digits for the sake of `spellings`.
pub fn uid(entry: usize) -> String {
    format!("e3{entry}")
}

/// Returns three ways to write the entry's DN, the plain one first. In the last, a careless parser
/// takes the two digits for an escape.
pub fn spellings(entry: usize) -> [String; 3] {
    [dn(entry), format!("USERID = E\\33{entry}; {BASE}"), format!("uid=\"e\\3{entry}\",{BASE}")]
}

/// Returns the entry's `ttl` attribute, in seconds.
pub fn ttl(entry: usize) -> u64 {
    [0, 1, 1, 300, 300, 300, 300, 300, 300][entry]
}

/// Returns the `title` of an entry at this version. Searches filter on it, so a modify can move an
/// entry into or out of an answer.
pub fn title(version: u64) -> u64 {
    version % 2
}

/// Returns the values that depend on the version, written `name: value; name: value`.
pub fn changing_values(version: u64) -> String {
    format!("sn: {version}; title: {}", title(version))
}

/// Returns all of the entry's values but its classes, written like `changing_values`.
///
/// The directory shows `mobile` only to bound clients, and `roomNumber` only to anonymous ones and
/// the administrator. So an answer reveals as whom it was read.
pub fn values(entry: usize, version: u64) -> String {
    let fixed =
        format!("uid: {}; cn: e; mobile: 555; roomNumber: 7; ttl: {}", uid(entry), ttl(entry));
    format!("{}; {fixed}", changing_values(version))
}

/// Builds the request that adds the entry at this version.
pub fn add_request(entry: usize, version: u64) -> Request {
    add(&dn(entry), &CLASSES.join(" "), &values(entry, version))
}

/// Adds `BASE`, and each numbered entry at version 0.
pub fn add_all(admin: &mut Client) {
    admin.succeed(&add(BASE, "organizationalUnit", "ou: chaos"));
    for entry in 0..ENTRIES {
        admin.succeed(&add_request(entry, 0));
    }
}
