//! Handles Abandon (RFC 4511, 4.11) and Cancel (RFC 3909), by which a client *withdraws* a request.
//!
//! The request that is to end is the *target*. It can be in three places:
//!
//! - In the shared pool. The proxy ends it itself, since other clients may wait for the same fetch.
//! - In the *backlog*, which is the rest of an answer that did not fit in the client's outbox. The
//!   proxy discards that.
//! - On the client's *own connection* to the directory, which serves nobody else. Only the
//!   directory can end it there.

use std::ops::Range;

use super::Client;
use crate::ldap::control::Controls;
use crate::ldap::{self, Envelope, Extended, Frame, MessageId, ResultCode, build, op};

impl Client {
    /// Handles an Abandon. It has no response, so one that cannot be obeyed is ignored.
    pub(super) fn handle_abandon(&mut self, request: &Frame) {
        let Ok(target) = ldap::abandoned_id(request.body()) else { return };
        if has_critical_control(request) {
            return;
        }

        self.withdraw_locally(target);
        if let Some(connection) = &mut self.own_connection {
            connection.abandon(request, target);
        }
    }

    /// Handles a Cancel of the request `target`. It goes to the directory if the client has an own
    /// connection, unless the target is in the pool or the backlog. As a lent account, a client
    /// may cancel only what it has in flight there.
    pub(super) fn handle_cancel(&mut self, request: &Frame, target: MessageId) {
        let is_local = self.is_pooled(target) || self.is_backlogged(target);
        let is_lent = self.lent_account().is_some();
        if !is_local
            && let Some(connection) = &mut self.own_connection
            && (!is_lent || connection.contains(target))
        {
            connection.send(request);
            return;
        }

        if has_critical_control(request) {
            let cause = "no control is supported on Cancel";
            return self.respond_locally(request, ResultCode::UnavailableCriticalExtension, cause);
        }
        let Some(target_op) = self.withdraw_locally(target) else {
            let cause = "no such operation is in progress";
            return self.respond_locally(request, ResultCode::NoSuchOperation, cause);
        };

        // Both the target and the Cancel get a final response.
        self.stream.outbox.send(target, &build::response(target_op, ResultCode::Canceled, ""));
        self.respond_locally(request, ResultCode::Success, "");
    }

    /// Tells whether `request` may start even though no more responses can be queued. That is so
    /// for an Abandon, and for a Cancel that has a target, since they are how a client stops a long
    /// answer.
    pub(super) fn may_start_with_full_outbox(&self, request: &Frame) -> bool {
        let Ok(Extended::Cancel(target)) = Extended::parse(request.body()) else {
            return request.op() == op::ABANDON;
        };

        // A Cancel that is refused ends nothing, so a flood of those would grow the outbox.
        let would_be_refused = has_critical_control(request)
            || self.exceeds_max_operations(request)
            || self.violates_require_tls(request)
            || self.violates_allow_filters(request);
        !would_be_refused && (self.is_in_flight(target) || self.is_backlogged(target))
    }

    /// Looks ahead in the input for an Abandon or a Cancel of a long backlog, and takes it out.
    ///
    /// The next request has been deferred until the backlog is sent, and holds up all behind it. If
    /// the withdrawal could not overtake them, it would come too late to stop anything.
    pub(super) fn take_withdrawal_of_backlog(&mut self) -> Option<Frame> {
        let backlog = self.backlog.as_ref()?;
        if !backlog.is_long() {
            return None;
        }
        let deferred = self.deferred_request.as_ref()?;
        if !may_be_overtaken(deferred.body()) {
            return None;
        }

        let (withdrawal, place) = find_withdrawal(self.stream.peek().0, backlog.id)?;
        if !self.may_start_with_full_outbox(&withdrawal) {
            return None;
        }
        self.stream.remove_input(place);
        Some(withdrawal)
    }

    /// Removes the request `target` from the pool and the backlog. Returns its BER tag, if it was
    /// in either.
    fn withdraw_locally(&mut self, target: MessageId) -> Option<u8> {
        // It is in both while its job streams responses faster than the client reads.
        let pooled_op = self.pooled_ops.as_mut().and_then(|pooled_ops| pooled_ops.remove(target));
        if !self.is_backlogged(target) {
            return pooled_op;
        }

        // A request that is only in the backlog is taken for a search.
        self.backlog = None;
        Some(pooled_op.unwrap_or(op::SEARCH))
    }
}

/// Tells whether a request does nothing but end others: it is an Abandon, an Unbind or a Cancel.
pub(super) fn is_withdrawal(request: &Frame) -> bool {
    matches!(request.op(), op::ABANDON | op::UNBIND)
        || matches!(Extended::parse(request.body()), Ok(Extended::Cancel(_)))
}

/// Finds the first Abandon or Cancel of `target` among the `messages` of an input, unless it would
/// have to overtake one that it may not. Returns a copy of it, and its place in the input.
fn find_withdrawal<'a>(
    messages: impl Iterator<Item = (Envelope, &'a [u8])>,
    target: MessageId,
) -> Option<(Frame, Range<usize>)> {
    let mut start = 0;
    for (envelope, body) in messages.take_while(|(_, body)| may_be_overtaken(body)) {
        if target_of(body) == Some(target) {
            return Some((Frame::new(envelope.id, body), start..start + envelope.size));
        }
        start += envelope.size;
    }
    None
}

/// Tells whether a later withdrawal may be handled before the request in `body`. That is so unless
/// the request changes the connection's identity or encryption, as a bind and StartTLS do.
fn may_be_overtaken(body: &[u8]) -> bool {
    body.first().is_some_and(|&tag| tag != op::BIND)
        && !matches!(Extended::parse(body), Ok(Extended::StartTls))
}

/// Returns the message ID that an Abandon or a Cancel is to end, or `None` for any other request.
fn target_of(body: &[u8]) -> Option<MessageId> {
    match Extended::parse(body) {
        Ok(Extended::Cancel(target)) => Some(target),
        _ => ldap::abandoned_id(body).ok(),
    }
}

/// Tells whether a request has a critical control. The proxy supports none on a withdrawal.
fn has_critical_control(request: &Frame) -> bool {
    Controls::of(request.body()).is_ok_and(Controls::has_critical)
}
