//! What a client's *own connection* to the directory remembers of each request in flight on it.

use super::session_state::Paging;
use crate::clock::Time;
use crate::ldap::op;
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

    /// Tells whether a final response with this tag can be the one to this request. It must be of
    /// the matching kind, except that an extended response may end any request but a bind.
    pub fn is_ended_by(&self, response_tag: u8) -> bool {
        response_tag == op::response_to(self.op)
            || (response_tag == op::EXTENDED_RESPONSE && self.op != op::BIND)
    }
}
