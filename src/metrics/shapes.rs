//! The kinds of search and compare by which `ttldap stats` lists those that were not hits.

use super::{CacheStatus, Operation};
use crate::ldap::{self, Compare, Search};

/// A request without its values, and why it was not a hit. All of it is safe to show.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape {
    /// The text of the filter without its values, such as `(uid=?)`. A compare has an equality.
    pub filter: String,
    pub operation: Operation,
    pub cache_status: CacheStatus,
    /// The OID of the control because of which it bypassed the cache, if that is why.
    pub control: Option<String>,
}

impl Shape {
    /// Returns the shape of the request in `body`, if that is a well-formed search or compare.
    pub fn of(body: &[u8], cache_status: CacheStatus, control: Option<&str>) -> Option<Self> {
        let (operation, filter) = match Search::parse(body) {
            Ok(search) => (Operation::Search, ldap::shape(search.filter)),
            Err(_) => (Operation::Compare, Compare::parse(body).ok()?.shape()),
        };
        Some(Self { filter, operation, cache_status, control: control.map(str::to_owned) })
    }
}
