//! Takes a client's requests from its input, and decides when each may start.
//!
//! Requests start in the order in which they came. One that cannot start yet is *deferred*, and
//! holds up those behind it. That happens while the client's outbox has no room for responses, or
//! while the request must wait for earlier ones. Those are in flight either through the shared pool
//! or on the client's *own connection* to the directory.
//!
//! A *withdrawal* is an Abandon, a Cancel or an Unbind. It only ends other requests, so it is
//! spared some of these waits. Where a request goes once it starts is decided in `dispatch`.

use std::time::Duration;

use super::identity::Identity;
use super::withdrawals::is_withdrawal;
use super::{Client, StopReason};
use crate::clock::Time;
use crate::ldap::{Extended, Frame, FrameError, ResultCode, ber, op};

/// How long a bind waits for the reads on the client's own connection. It needs a limit, because a
/// persistent search never ends.
const BIND_WAIT: Duration = Duration::from_secs(2);

/// How long a request over `limits.max_operations` waits for another to end, before it is refused.
const OPERATION_LIMIT_WAIT: Duration = Duration::from_secs(1);

impl Client {
    /// Starts at most `max_count` of the requests that have been read, and stops at the first that
    /// must be deferred. Tells whether it started any.
    pub(super) fn start_requests(
        &mut self,
        max_count: usize,
        now: Time,
    ) -> Result<bool, StopReason> {
        let mut started_any = false;
        self.wants_input = false;

        for _ in 0..max_count {
            if self.is_blocked_by_own_connection() {
                break;
            }

            let can_respond = self.can_queue_responses();
            let Some(request) = self.next_request()? else {
                self.wants_input = can_respond;
                break;
            };

            let waits_for_outbox = !can_respond && !self.may_start_with_full_outbox(&request);
            if waits_for_outbox || self.must_wait_for_earlier(&request, now) {
                self.deferred_request = Some(request);

                // Further on in the input, the client may have abandoned or cancelled the very
                // answer that fills the outbox.
                if let Some(withdrawal) = self.take_withdrawal_of_backlog() {
                    self.start_request(&withdrawal, now)?;
                    started_any = true;
                }
                break;
            }

            self.start_request(&request, now)?;
            started_any = true;
        }

        Ok(started_any)
    }

    /// Tells whether every request must wait, because the client's own connection has a bind in
    /// flight or a full queue of unsent requests.
    pub(super) fn is_blocked_by_own_connection(&self) -> bool {
        self.own_connection.as_ref().is_some_and(|connection| connection.blocks_requests())
    }

    /// Tells whether starting `request` now would exceed `limits.max_operations`.
    pub(super) fn exceeds_max_operations(&self, request: &Frame) -> bool {
        // An Abandon and an Unbind are never in flight, and a bind ends all that came before it.
        if matches!(request.op(), op::ABANDON | op::UNBIND | op::BIND) {
            return false;
        }

        let limit = self.generation.config.limits.max_operations;
        let in_flight = self.in_flight_count();
        if in_flight < limit {
            return false;
        }

        // A Cancel may go up to twice the limit, or a client at the limit could not use it to get
        // below.
        let is_at_twice_the_limit = in_flight / 2 >= limit;
        is_at_twice_the_limit || !is_withdrawal(request)
    }

    /// Dispatches one request, and keeps the access log up to date.
    #[inline]
    fn start_request(&mut self, request: &Frame, now: Time) -> Result<(), StopReason> {
        // A tracker that exists must see every request, even while the log is off.
        if self.access_log.is_some() || self.generation.process.access_log.is_on() {
            self.log_request(request, now);
        }

        self.count_request(request);
        self.dispatch(request, now)?;
        self.log_sent_responses();
        Ok(())
    }

    /// Takes the deferred request, or else the next whole one in the input.
    ///
    /// Fails if the input is too large or not LDAP, or if it shows that a SASL security layer has
    /// begun.
    fn next_request(&mut self) -> Result<Option<Frame>, StopReason> {
        // The first byte after a SASL bind shows whether there is a security layer. An LDAP message
        // starts with this tag. A SASL buffer starts with its length, whose first byte is smaller.
        if self.identity == Identity::MaybeWrapped {
            match self.stream.input().first() {
                Some(&ber::SEQUENCE) => self.identity = Identity::Private,
                Some(_) => return Err(StopReason::Tunnel),
                None => {}
            }
        }

        if let Some(request) = self.deferred_request.take() {
            return Ok(Some(request));
        }

        self.stream.next_frame().map_err(|error| match error {
            FrameError::TooLarge(size) => StopReason::disconnect(
                ResultCode::AdminLimitExceeded,
                format!("a request of {size} bytes is over limits.max_request_size"),
            ),
            other => StopReason::disconnect(ResultCode::ProtocolError, other.to_string()),
        })
    }

    /// Tells whether `request` must still wait for those in flight, and sets `deferred_until` to
    /// the end of that wait, if it has one.
    fn must_wait_for_earlier(&mut self, request: &Frame, now: Time) -> bool {
        match self.required_wait(request) {
            Wait::None => {
                self.deferred_until = None;
                false
            }
            Wait::Unlimited => {
                self.deferred_until = None;
                true
            }
            Wait::AtMost(duration) => {
                // A deadline that has passed stays set. So a burst of requests over the limit waits
                // once, and not once for each.
                let deadline = *self.deferred_until.get_or_insert(now + duration);
                now < deadline
            }
        }
    }

    /// Decides how long `request` may have to wait for those that are in flight now.
    #[inline]
    fn required_wait(&self, request: &Frame) -> Wait {
        if self.in_flight_count() == 0 {
            return Wait::None;
        }

        // RFC 4511, 4.2.1: earlier operations end under the identity that they began with.
        let is_bind = request.op() == op::BIND;
        if is_bind && self.has_pooled_ops_or_writes() {
            return Wait::Unlimited;
        }
        if self.conflicts_with_abandoned(request) {
            return Wait::Unlimited;
        }
        if is_bind {
            return Wait::AtMost(BIND_WAIT);
        }

        if self.exceeds_max_operations(request) {
            return Wait::AtMost(OPERATION_LIMIT_WAIT);
        }

        // The pooled requests already hold as much memory as they may.
        let is_full = self.pooled_ops.as_ref().is_some_and(|pooled_ops| pooled_ops.is_full());
        if is_full && !is_withdrawal(request) {
            return Wait::Unlimited;
        }

        Wait::None
    }

    /// Tells whether anything is in flight that a bind must not cut short: a request in the pool,
    /// or a write on the own connection.
    fn has_pooled_ops_or_writes(&self) -> bool {
        self.pooled_ops.as_ref().is_some_and(|pooled_ops| pooled_ops.len() > 0)
            || self.own_connection.as_ref().is_some_and(|connection| connection.has_writes())
    }

    /// Tells whether `request` is held up by an abandoned one whose result the proxy still awaits,
    /// such as a write. The client takes that one to have ended, so it must not get an error for
    /// it.
    fn conflicts_with_abandoned(&self, request: &Frame) -> bool {
        let Some(connection) = &self.own_connection else { return false };

        match request.op() {
            op::ABANDON | op::UNBIND => false,
            // StartTLS needs nothing to be in flight. It waits if only abandoned requests are.
            op::EXTENDED if Extended::parse(request.body()) == Ok(Extended::StartTls) => {
                connection.len() > 0 && connection.unanswered().next().is_none()
            }
            // Any other request waits if it uses the abandoned one's message ID again.
            _ => connection.is_abandoned(request.id),
        }
    }
}

/// How long a request waits for those in flight. It is decided anew on every turn of the event
/// loop, so a wait ends as soon as its cause does.
enum Wait {
    /// The request may start now.
    None,
    /// The request waits for this long at most, and is then dispatched anyway.
    AtMost(Duration),
    /// The request waits for as long as it takes.
    Unlimited,
}
