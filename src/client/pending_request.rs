//! What a client's *own connection* to the directory remembers of each request in flight on it.

use super::session_state::Paging;
use crate::clock::Time;
use crate::ldap::{self, ResultCode, op};
use crate::proxy::invalidation::{Prepared, Write};

/// A request whose final response is awaited.
pub struct PendingRequest {
    /// The request's BER tag.
    pub op: u8,
    /// Whether it may change the directory.
    pub is_write: bool,
    /// What the request changes, if it is a write whose result has not come.
    pub write: Option<Box<Write>>,
    /// What was read of its entry before it was sent.
    pub prepared: Option<Box<Prepared>>,
    pub paging: Paging,
    pub began: Time,
    /// Whether the client has abandoned it. Its responses are then read, but not relayed.
    pub is_abandoned: bool,
}

impl PendingRequest {
    /// Makes the state of a request that is being queued now.
    pub fn new(op: u8, write: Option<Write>, paging: Paging) -> Self {
        Self {
            op,
            is_write: write.is_some(),
            write: write.map(Box::new),
            prepared: None,
            paging,
            began: Time::now(),
            is_abandoned: false,
        }
    }

    /// Tells whether this final `response` can be the one to this request. It must be of the
    /// matching kind, or an extended response, with which Samba refuses a critical control.
    ///
    /// With `is_id_reused`, such a refusal may be an abandoned request's. It then ends no bind and
    /// no write, whose real result would be missed.
    pub fn is_ended_by(&self, response: &[u8], is_id_reused: bool) -> bool {
        if response.first() != Some(&op::EXTENDED_RESPONSE) {
            return response.first() == Some(&op::response_to(self.op));
        }

        let is_bind = self.op == op::BIND;
        if ldap::has_code(response, ResultCode::UnavailableCriticalExtension) {
            return !(is_id_reused && (is_bind || self.is_write));
        }
        !is_bind
    }
}
