//! Applies the two settings by which a listener gives or denies access.
//!
//! With `anonymous_as`, the listener *lends* a public account to its anonymous clients, for reading
//! only. While a client has that account, its own connection, if it has one, is bound as the
//! account and carries nothing but its reads. With `allow_filters`, every client of the listener is
//! held to some forms of filter.

use super::Client;
use super::identity::Identity;
use crate::cache::Partition;
use crate::ldap::ber::{Element, Reader};
use crate::ldap::control::{Controls, PROXIED_AUTHORIZATION};
use crate::ldap::{Compare, Extended, FilterPattern, Frame, Search, op};

/// The control that makes a request depend on a filter of its own (RFC 4528).
const ASSERTION: &[u8] = b"1.3.6.1.1.12";

impl Client {
    /// Returns the partition of the listener's account, if the client now reads as that.
    #[inline]
    pub(super) fn lent_account(&self) -> Option<Partition> {
        self.anonymous_as.filter(|_| self.identity == Identity::ANONYMOUS)
    }

    /// Tells whether `request` has a filter that the listener's list does not allow.
    #[inline]
    pub(super) fn violates_allow_filters(&self, request: &Frame) -> bool {
        let patterns = self.listen.allow_filters.as_ref();
        patterns.is_some_and(|patterns| !has_allowed_filter(request, &patterns.0))
    }

    /// Tells whether the client has the listener's account, and `request` is not for that.
    #[inline]
    pub(super) fn misuses_lent_account(&self, request: &Frame) -> bool {
        self.lent_account().is_some() && !is_allowed_as_lent_account(request)
    }
}

/// Tells whether `request` has no filter, or only one that one of `patterns` matches.
fn has_allowed_filter(request: &Frame, patterns: &[FilterPattern]) -> bool {
    if !surely_lacks_controls(request, &[ASSERTION]) {
        return false;
    }

    let is_allowed = |filter: Element| patterns.iter().any(|pattern| pattern.matches(filter));
    match request.op() {
        op::SEARCH => Search::parse(request.body()).is_ok_and(|search| is_allowed(search.filter)),
        op::COMPARE => Compare::parse(request.body())
            .is_ok_and(|compare| Reader::new(&compare.filter()).element().is_ok_and(is_allowed)),
        _ => true,
    }
}

/// Tells whether `request` only reads, or is never sent to the directory as the account.
fn is_allowed_as_lent_account(request: &Frame) -> bool {
    match request.op() {
        op::BIND => true,
        op::SEARCH | op::COMPARE => surely_lacks_controls(request, &PROXIED_AUTHORIZATION),
        op::EXTENDED => match Extended::parse(request.body()) {
            Ok(Extended::StartTls | Extended::Cancel(_)) => true,
            // Without controls, it goes through the pool of anonymous.
            Ok(Extended::WhoAmI) => Controls::of(request.body()).is_ok_and(Controls::is_empty),
            Ok(Extended::Other) | Err(_) => false,
        },
        _ => false,
    }
}

/// Tells whether no server finds a control with one of these `oids` in `request`. One might read
/// another spelling, such as one with a leading zero or a NUL, as the same OID.
fn surely_lacks_controls(request: &Frame, oids: &[&[u8]]) -> bool {
    let is_number =
        |arc: &[u8]| matches!(arc, [_] | [b'1'..=b'9', ..]) && arc.iter().all(u8::is_ascii_digit);
    let is_other =
        |oid: &[u8]| oid.split(|&byte| byte == b'.').all(is_number) && !oids.contains(&oid);
    Controls::of(request.body()).is_ok_and(|controls| controls.iter().all(|it| is_other(it.oid)))
}
