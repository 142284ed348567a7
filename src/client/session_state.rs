//! Tracks whether a client's requests have left anything on its own connection to the directory,
//! besides an identity.
//!
//! A connection that holds no such *state* can be replaced without its client noticing, and can
//! serve another. Whatever the proxy does not understand counts as state, and does so for good.

use crate::ldap::control::{self, Controls};
use crate::ldap::paging::Page;
use crate::ldap::{self, Bind, Credentials, Extended, ExtendedRequest, MessageId, ResultCode};
use crate::ldap::{op, password_policy};
use crate::policy;

/// What the server may remember of one connection.
#[derive(Default)]
pub struct SessionState {
    /// Whether it has carried something whose effect is lasting or not known.
    is_unknown: bool,
    /// The lowest and the highest ID of the requests that were given up before their final
    /// responses, if there are any.
    unfinished_ids: Option<(MessageId, MessageId)>,
    /// How many paged searches wait for their next page to be asked for.
    open_paged_searches: u32,
}

/// The place of a request in a paged search (RFC 2696).
#[derive(Clone, Copy, PartialEq)]
pub enum Paging {
    /// It is not paged.
    None,
    /// It has no cookie.
    First,
    /// It has the cookie of an earlier page.
    Later,
}

impl SessionState {
    /// Tells whether the connection holds no state, once its requests have been answered.
    pub fn is_empty(&self) -> bool {
        !self.is_unknown && self.unfinished_ids.is_none() && self.open_paged_searches == 0
    }

    /// Tells whether a paged search waits for its next page to be asked for.
    pub fn has_paged_search(&self) -> bool {
        self.open_paged_searches > 0
    }

    /// Tells whether any request was given up before its final response.
    pub fn has_unfinished(&self) -> bool {
        self.unfinished_ids.is_some()
    }

    /// Tells whether a request that is no longer tracked may still be answered under this `id`.
    pub fn may_be_unfinished(&self, id: MessageId) -> bool {
        self.unfinished_ids.is_some_and(|(lowest, highest)| (lowest..=highest).contains(&id))
    }

    /// Notes the request in `body`. The result must be given to [`Self::note_result`].
    pub fn note_request(&mut self, tag: u8, body: &[u8]) -> Paging {
        let Ok(controls) = Controls::of(body) else {
            self.is_unknown = true;
            return Paging::None;
        };
        let is_known = |oid| policy::is_known_control(oid) || oid == password_policy::OID;
        self.is_unknown |=
            !is_stateless_operation(tag, body) || !controls.iter().all(|it| is_known(it.oid));

        if controls.find(control::PAGED_RESULTS).is_none() {
            return Paging::None;
        }
        match Page::among(controls) {
            Some(page) if page.cookie.is_empty() => Paging::First,
            Some(_) => Paging::Later,
            None => {
                self.is_unknown = true;
                Paging::None
            }
        }
    }

    /// Notes the final response `done` to a request with this `paging`.
    pub fn note_result(&mut self, paging: Paging, done: &[u8]) {
        if paging == Paging::None {
            return;
        }

        let has_more = Page::of(done).is_some_and(|page| !page.cookie.is_empty());
        match (paging, has_more) {
            (Paging::First, true) => {
                self.open_paged_searches = self.open_paged_searches.saturating_add(1);
            }
            (Paging::Later, false) if ldap::has_code(done, ResultCode::Success) => {
                self.open_paged_searches = self.open_paged_searches.saturating_sub(1);
            }
            // A server that refuses a later page may still remember the search.
            (Paging::Later, _) => self.is_unknown |= !has_more || self.open_paged_searches == 0,
            _ => {}
        }
    }

    /// Notes that the request `id` is given up, so that its responses may come at any time.
    pub fn note_unfinished(&mut self, id: MessageId) {
        let (lowest, highest) = self.unfinished_ids.unwrap_or((id, id));
        self.unfinished_ids = Some((lowest.min(id), highest.max(id)));
    }
}

/// Tells whether the operation in `body`, apart from its controls, surely leaves no state.
fn is_stateless_operation(tag: u8, body: &[u8]) -> bool {
    match tag {
        op::SEARCH | op::COMPARE | op::ADD | op::MODIFY | op::RENAME | op::DELETE => true,
        op::BIND => Bind::parse(body).is_ok_and(|bind| {
            bind.version == 3
                && matches!(bind.credentials, Credentials::Empty | Credentials::Password)
        }),
        op::EXTENDED => ExtendedRequest::parse(body).is_ok_and(|request| {
            let stateless = [Extended::WHO_AM_I, Extended::PASSWORD_MODIFY];
            stateless.iter().any(|oid| oid.as_bytes() == request.oid)
        }),
        _ => false,
    }
}
