//! Which searches by a public client bypass the cache, and which answers are whole.

use crate::ldap::paging::Page;
use crate::ldap::{self, Dn, ResultCode, Search, control, op};
use crate::metrics::BypassReason;

/// A larger search is relayed as it came, because caching it would take several copies of it.
pub const MAX_SEARCH_SIZE: usize = 1 << 20;

/// Controls whose answer depends on the request alone, and shows only the entries returned.
const STATELESS_CONTROLS: [&str; 7] = [
    "2.16.840.1.113730.3.4.2", // ManageDsaIT, RFC 3296
    "1.2.840.113556.1.4.473",  // server-side sort, RFC 2891
    "1.3.6.1.4.1.4203.1.10.1", // subentries, RFC 3672
    "1.2.840.113556.1.4.1339", // Active Directory: domain scope
    "1.2.840.113556.1.4.529",  // Active Directory: extended DN
    "1.2.840.113556.1.4.801",  // Active Directory: security descriptor flags
    "1.2.840.113556.1.4.417",  // Active Directory: show deleted
];

/// `base` is the search's base, if that is a DN whose spelling is not in doubt.
pub fn bypass_reason(search: &Search, base: Option<&Dn>) -> Option<BypassReason> {
    let has = |oid| search.controls.find(oid).is_some();
    let is_known = |oid: &[u8]| {
        [control::PAGED_RESULTS, control::DONT_USE_COPY].contains(&oid)
            || STATELESS_CONTROLS.iter().any(|known| known.as_bytes() == oid)
    };
    // Reasons that need the client's own connection come first.
    Some(if !search.controls.iter().all(|control| is_known(control.oid)) {
        BypassReason::Control
    } else if has(control::PAGED_RESULTS)
        && !Page::among(search.controls).is_some_and(Page::is_first)
    {
        BypassReason::Paged
    } else if has(control::DONT_USE_COPY) {
        BypassReason::DontUseCopy
    } else if search.is_root_dse() {
        BypassReason::RootDse
    } else if may_be_in_server_tree(search.base, base) {
        BypassReason::ServerTree
    } else if search.types_only {
        BypassReason::TypesOnly
    } else {
        return None;
    })
}

/// Whether a base may lie in `cn=monitor` or `cn=config`. `dn` is what was made of its `text`.
fn may_be_in_server_tree(text: &[u8], dn: Option<&Dn>) -> bool {
    let is_inside = |dn: &Dn| dn.may_lie_under_cn("monitor") || dn.may_lie_under_cn("config");
    if let Some(dn) = dn {
        return is_inside(dn);
    }
    // Only the last RDN matters, and that may be clear even if the rest is in doubt.
    let top = text.rsplit(|byte| b",;".contains(byte)).next().unwrap_or_default();
    match Dn::parse(top) {
        Some(top) => is_inside(&top),
        None => top.contains(&b'=') && !top.starts_with(b"<"),
    }
}

/// Whether such a search might leave state on its connection, never end, or make the directory
/// hang up, and so has no place in a shared pool.
pub fn needs_own_connection(reason: BypassReason, search: &Search) -> bool {
    use BypassReason::*;
    match reason {
        Private | AccountRefused | Undecodable | LargeRequest | Control | Paged => true,
        Rule | DontUseCopy | RootDse | ServerTree | TypesOnly => {
            search.controls.find(control::PAGED_RESULTS).is_some()
        }
    }
}

/// Whether the final response of a search, or of a page, says that all went as asked.
pub fn is_complete(done: &[u8]) -> bool {
    let has_code = |code| ldap::has_code(done, code);
    done.first() == Some(&op::SEARCH_DONE)
        && (has_code(ResultCode::Success) || has_code(ResultCode::NoSuchObject))
        && !control::reports_failed_sort(done)
}
