//! Decides which searches bypass the cache, and which of those need the client's own connection.
//!
//! Only the searches of a public client can be cached: one that is anonymous, or bound as a
//! `[[public]]` account. [`bypass_reason`] says why such a search must go to the directory all the
//! same, as a [`BypassReason`], which logs and metrics show. The caller finds the other reasons:
//! the client's identity, a request that is malformed or too large, and the operator's rules.
//!
//! A search that bypasses the cache is relayed through the pool of upstream connections for its
//! client's identity, unless [`needs_own_connection`] requires one that serves its client alone.

use super::EffectiveRule;
use crate::cache::is_counted_down;
use crate::ldap::control::Controls;
use crate::ldap::deref::{self, DerefRequest};
use crate::ldap::paging::Page;
use crate::ldap::{self, Compare, Dn, Search, control, filter};
use crate::metrics::BypassReason;

/// The size in bytes of the largest search request that is cached. A larger one is relayed as it
/// came, because caching it would hold its bytes in memory several times. The router checks this.
pub const MAX_SEARCH_SIZE: usize = 1 << 20;

/// The OIDs of the controls with which a search can be cached. They leave no state on a connection.
/// A request's controls are part of its cache key.
const STATELESS_CONTROLS: [&[u8]; 8] = [
    control::MANAGE_DSA_IT,
    control::SORT,
    control::SHOW_DELETED,
    deref::OID,
    b"1.3.6.1.4.1.4203.1.10.1", // subentries, RFC 3672
    b"1.2.840.113556.1.4.1339", // Active Directory: domain scope
    b"1.2.840.113556.1.4.529",  // Active Directory: extended DN
    b"1.2.840.113556.1.4.801",  // Active Directory: security descriptor flags
];

/// The length in bytes of the longest OID that is shown.
const MAX_OID_LEN: usize = 64;

/// Returns why a public client's search must bypass the cache because of its controls, its base,
/// its `typesOnly` flag or its filter, or `None` if they all allow caching. The filter must have
/// passed [`filter::check`].
///
/// `base` is the search's parsed base. It is `None` if that is not a DN, or is spelled in a way
/// that servers read differently, such as with quotes.
pub fn bypass_reason(search: &Search, base: Option<&Dn>) -> Option<BypassReason> {
    let has_control = |oid| search.controls.find(oid).is_some();

    // Only one reason is returned, so those that need the client's own connection come first.
    if !search.controls.iter().all(|control| is_known_control(control.oid)) {
        return Some(BypassReason::Control);
    }
    // A paged search is cached from its first page. Requests for its later pages have the proxy's
    // own cookie, and the caller serves them before it gets here. Any other cookie may be the
    // directory's, from a search that bypassed the cache.
    if has_control(control::PAGED_RESULTS) {
        let is_first_page = Page::among(search.controls).is_some_and(Page::is_first);
        if !is_first_page {
            return Some(BypassReason::Paged);
        }
    }

    if has_control(control::DONT_USE_COPY) {
        return Some(BypassReason::DontUseCopy);
    }
    if search.is_root_dse() {
        return Some(BypassReason::RootDse);
    }
    if may_be_in_server_tree(search.base, base) {
        return Some(BypassReason::ServerTree);
    }
    // The proxy reads how long an answer may be kept from the values of `ttl` and `entryTtl`.
    if search.types_only {
        return Some(BypassReason::TypesOnly);
    }
    // Only the directory checks a password, and a stored answer's key would hold it.
    if filter::holds_password(search.filter) {
        return Some(BypassReason::Password);
    }
    None
}

/// Returns why a public client's compare must bypass the cache, besides the reasons for which its
/// equivalent search would.
pub fn compare_bypass_reason(compare: &Compare) -> Option<BypassReason> {
    if !compare.controls.iter().all(|control| is_known_for_compare(control.oid)) {
        return Some(BypassReason::Control);
    }
    if compare.dn.trim_ascii().is_empty() {
        return Some(BypassReason::RootDse);
    }

    // A compare of a password is a bind in disguise. An OID may be that of any attribute.
    let is_name = compare.attribute.first().is_some_and(u8::is_ascii_alphabetic);
    let is_oid = !is_name || compare.attribute.contains(&b'.');
    if is_oid || ldap::has_secret_name(compare.attribute) {
        return Some(BypassReason::Password);
    }
    None
}

/// Returns the OID of the control because of which the request in `body` bypasses the cache, given
/// that one does. It is `?` if the client has sent something that is no OID.
pub fn bypassing_control(body: &[u8]) -> Option<&str> {
    let controls = Controls::of(body).ok()?;
    let is_known =
        if Compare::parse(body).is_ok() { is_known_for_compare } else { is_known_control };
    let unknown = controls.iter().find(|control| !is_known(control.oid));
    let oid = unknown.or(controls.find(deref::OID))?.oid;

    let is_oid =
        oid.len() <= MAX_OID_LEN && oid.iter().all(|it| it.is_ascii_digit() || *it == b'.');
    Some(str::from_utf8(oid).ok().filter(|_| is_oid).unwrap_or("?"))
}

/// Returns whether a search with the dereference control `request` may be cached under `rule`. The
/// proxy neither counts down lifetimes inside that control, nor reads DNS data through it.
pub fn may_cache_dereferencing(request: &DerefRequest, rule: &EffectiveRule) -> bool {
    let counts_down = |name: &&[u8]| is_counted_down(name, rule.count_down_ttl);
    !rule.config.dns_ttl && !request.attributes.iter().any(counts_down)
}

/// Returns whether a request with these `controls` that bypasses the cache for `reason` must use
/// the client's own upstream connection, and not the pool that other clients use too.
pub fn needs_own_connection(reason: BypassReason, controls: Controls) -> bool {
    use BypassReason::*;
    match reason {
        // No pool is bound as the client: it is not public, or the directory has refused the
        // proxy's password for its account.
        Private | AccountRefused => true,
        // The directory may hang up on a request that is malformed or very large.
        Undecodable | LargeRequest => true,
        // The search might leave state on its connection, or never end.
        Control | Paged => true,
        // The directory ties a paged search to the connection on which it began.
        Rule | DontUseCopy | RootDse | ServerTree | TypesOnly | Password => {
            controls.find(control::PAGED_RESULTS).is_some()
        }
    }
}

/// Returns whether the proxy knows what the control with this OID does to a search. Of those, only
/// the paged results control leaves state on a connection.
pub fn is_known_control(oid: &[u8]) -> bool {
    oid == control::PAGED_RESULTS
        || oid == control::DONT_USE_COPY
        || STATELESS_CONTROLS.contains(&oid)
}

/// Returns whether the proxy knows what the control with this OID does to a compare.
fn is_known_for_compare(oid: &[u8]) -> bool {
    oid == control::MANAGE_DSA_IT || oid == control::DONT_USE_COPY
}

/// Returns whether a search's base may lie in `cn=monitor` or `cn=config`, which describe one
/// server rather than the directory's data. `text` is the base as the client wrote it, and `dn` is
/// the same parsed, if it could be.
fn may_be_in_server_tree(text: &[u8], dn: Option<&Dn>) -> bool {
    let may_be_inside = |dn: &Dn| dn.may_lie_under_cn("monitor") || dn.may_lie_under_cn("config");
    if let Some(dn) = dn {
        return may_be_inside(dn);
    }

    // Only the last RDN matters, and that may be clear even if the rest is ambiguous. An
    // escaped comma makes the split come too late, which at worst causes a needless bypass.
    let last_rdn = text.rsplit(|byte| b",;".contains(byte)).next().unwrap_or_default();
    if let Some(top_entry) = Dn::parse(last_rdn) {
        return may_be_inside(&top_entry);
    }

    // An ambiguous RDN might mean `cn=monitor` or `cn=config`. A base without `=` is not an RDN,
    // and neither is Active Directory's `<GUID=…>`.
    last_rdn.contains(&b'=') && !last_rdn.starts_with(b"<")
}
