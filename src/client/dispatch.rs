//! Sends each of a client's requests to where it is answered.
//!
//! A request gets here once it may start. It is then answered in one of three ways:
//!
//! - At once, from the cache or with a refusal.
//! - Through the *pool* of directory connections that the clients of one public identity
//!   (anonymous, or a `[[public]]` account) share.
//! - Over the client's *own connection* to the directory, which is opened on first use.
//!
//! Nothing here waits. Requests and responses are only queued, and the event loop writes them.

use std::time::Duration;

use super::{Client, StopReason};
use crate::cache::Replay;
use crate::clock::Time;
use crate::ldap::control::Controls;
use crate::ldap::{Extended, Frame, ResultCode, UNSOLICITED_ID, build, max_age, op};
use crate::metrics::CacheStatus;
use crate::proxy::invalidation::is_empty_modify_in_transaction;
use crate::proxy::{Requester, Route};

impl Client {
    /// Checks one request, and hands it on according to its kind. Fails if the request ends the
    /// connection, or its plaintext phase.
    pub(super) fn dispatch(&mut self, request: &Frame, now: Time) -> Result<(), StopReason> {
        match request.op() {
            // These two have no response, so they come before the checks that could refuse them.
            op::UNBIND => return Err(StopReason::Unbind(request.clone())),
            op::ABANDON => self.handle_abandon(request),

            // These checks apply to every other kind.
            _ if request.id == UNSOLICITED_ID || self.is_in_flight(request.id) => {
                let cause = format!("message ID {} is reserved or still in use", request.id);
                return Err(StopReason::disconnect(ResultCode::ProtocolError, cause));
            }
            _ if self.violates_require_tls(request) => {
                let cause = "this listener requires TLS; use StartTLS first";
                self.respond_locally(request, ResultCode::ConfidentialityRequired, cause);
            }
            _ if self.violates_allow_filters(request) => {
                let cause = "the filter is not in this listener's allow_filters";
                self.respond_locally(request, ResultCode::InsufficentAccessRights, cause);
            }
            _ if self.misuses_lent_account(request) => {
                let cause = "anonymous clients of this listener may only read; bind first";
                self.respond_locally(request, ResultCode::InsufficentAccessRights, cause);
            }
            _ if self.exceeds_max_operations(request) => {
                let cause = "the connection is at limits.max_operations";
                self.respond_locally(request, ResultCode::Busy, cause);
            }

            op::SEARCH | op::COMPARE => self.handle_read(request, now),
            op::BIND => self.handle_bind(request, now)?,
            // Such a transaction would commit without any rights, and invalidate everything.
            op::MODIFY if is_empty_modify_in_transaction(request.body()) => {
                let cause = "a modify in a transaction must list a change";
                self.respond_locally(request, ResultCode::UnwillingToPerform, cause);
            }
            op::EXTENDED => match Extended::parse(request.body()) {
                Ok(Extended::StartTls) => self.handle_start_tls(request)?,
                Ok(Extended::Cancel(target)) => self.handle_cancel(request, target),
                Ok(Extended::WhoAmI) => self.forward_who_am_i(request),
                Ok(Extended::Other) | Err(_) => self.ensure_own_connection().send(request),
            },
            _ => self.ensure_own_connection().send(request),
        }
        Ok(())
    }

    /// Ends a request with a final response of the proxy's own, without asking the directory. A
    /// search or compare that ends this way is counted as an error.
    pub(super) fn respond_locally(&mut self, request: &Frame, code: ResultCode, message: &str) {
        if matches!(request.op(), op::SEARCH | op::COMPARE) {
            self.report_read(request.id, request.body(), CacheStatus::Error);
        } else if code != ResultCode::Success {
            self.generation.process.metrics.failed_operations.increment();
        }

        let response = build::response(request.op(), code, message);
        self.stream.outbox.send(request.id, &response);
    }

    /// Serves a search or a compare from the cache, or sends it where the router says.
    #[inline]
    fn handle_read(&mut self, request: &Frame, now: Time) {
        // The max-age control is the proxy's own, so neither the cache nor the directory sees it.
        let Ok(stripped) = max_age::take(request) else {
            let cause = "the max-age control's value must be seconds, in ASCII digits";
            return self.respond_locally(request, ResultCode::ProtocolError, cause);
        };
        let (request, requested_max_age) = match &stripped {
            Some((max_age, without_control)) => (without_control, Some(*max_age)),
            None => (request, None),
        };

        let requester = self.requester(requested_max_age, now);
        match self.generation.route(requester, request.body(), &mut self.key_buffer, now) {
            Route::Hit(answer) => {
                self.report_read(request.id, request.body(), CacheStatus::Hit);
                self.hits_this_turn += u64::from(request.op() == op::SEARCH);
                self.serve_answer(request.id, request.body(), answer, now);
            }
            Route::Indexed(messages) => {
                self.report_read(request.id, request.body(), CacheStatus::Hit);
                self.generation.process.metrics.index_hits.increment();
                self.hits_this_turn += 1;
                self.queue_or_backlog(request.id, Replay::live(messages), None, now);
            }
            // The search is reported when its job ends, since only then is the outcome known.
            Route::Pool(job) => self.ensure_pooled_ops().add(request, job),
            Route::NextPage => self.serve_next_page(request, now),
            Route::Own(_) if self.continues_lost_search(request) => {
                let cause = "the connection to the directory was lost; start the search again";
                self.respond_locally(request, ResultCode::Unavailable, cause);
            }
            Route::Own(reason) => {
                self.report_read(request.id, request.body(), CacheStatus::Bypass(reason));
                self.ensure_own_connection().send(request);
            }
            Route::Refuse(code, cause) => self.respond_locally(request, code, cause),
        }
    }

    /// Returns who the client is to the cache, for a search with this max age.
    #[inline]
    pub(super) fn requester(&self, requested_max_age: Option<Duration>, now: Time) -> Requester {
        Requester {
            partition: self.lent_account().or(self.identity.partition()),
            not_before: self.oldest_acceptable(requested_max_age, now),
        }
    }

    /// Returns the time after which a cached answer must have been requested from the directory, to
    /// be young enough for a search. The smaller of the search's max age and the listener's counts.
    ///
    /// `Time::ZERO` means that neither has one.
    #[inline]
    pub(super) fn oldest_acceptable(&self, requested_max_age: Option<Duration>, now: Time) -> Time {
        let max_age = match (requested_max_age, self.listen.max_age) {
            (Some(requested), Some(configured)) => requested.min(configured),
            (Some(max_age), None) | (None, Some(max_age)) => max_age,
            (None, None) => return Time::ZERO,
        };

        // However long it is, a max age still rules out a stale answer. So it must not look like
        // none at all.
        let just_after_zero = Time::ZERO + Duration::from_nanos(1);
        (now - max_age).max(just_after_zero)
    }

    /// Forwards a "Who am I?". It goes through the pool if the client is public and sends no
    /// controls, and otherwise over the own connection.
    fn forward_who_am_i(&mut self, request: &Frame) {
        if let Some(partition) = self.identity.partition()
            && Controls::of(request.body()).is_ok_and(Controls::is_empty)
            && let Some(job) = self.generation.relay(partition)
        {
            self.ensure_pooled_ops().add(request, job);
        } else {
            self.ensure_own_connection().send(request);
        }
    }
}
