//! Abandon (RFC 4511, 4.11) and Cancel (RFC 3909), by which a client ends its own requests.

use super::Client;
use crate::ldap::control::Controls;
use crate::ldap::{self, Extended, Frame, MessageId, ResultCode, build, op};

impl Client {
    /// Whether the request ends another that is in progress. It is then taken up even while there is
    /// no room for responses, since it is how a client stops a long answer.
    pub(super) fn ends_a_request(&self, request: &Frame) -> bool {
        match Extended::parse(request.body()) {
            Ok(Extended::Cancel(target)) => {
                // One that is refused ends nothing, so a flood of those would fill the outbox.
                !has_critical_control(request)
                    && !self.is_over_limit(request)
                    && !self.lacks_tls_for(request)
                    && (self.is_in_flight(target) || self.is_backlogged(target))
            }
            _ => request.op() == op::ABANDON,
        }
    }

    /// Takes a request that ends a long answer from behind those that wait for that answer, of which
    /// `held` is the first.
    pub(super) fn withdrawal_of_backlog(&mut self) -> Option<Frame> {
        let id = self.backlog.as_ref().filter(|backlog| backlog.is_long())?.id;
        if !may_be_overtaken(self.held.as_ref()?.body()) {
            return None;
        }
        let waiting = self.wire.messages_in_input();
        let (_, place) = waiting
            .take_while(|(body, _)| may_be_overtaken(body))
            .find(|(body, _)| target_of(body) == Some(id))?;

        let request = self.wire.frame_at(place.clone())?;
        if !self.ends_a_request(&request) {
            return None;
        }
        self.wire.remove_input(place);
        Some(request)
    }

    pub(super) fn abandon(&mut self, request: &Frame) {
        // Abandon has no response, so one that cannot be obeyed can only be ignored.
        let Ok(target) = ldap::abandoned_id(request.body()) else { return };
        if has_critical_control(request) {
            return;
        }
        self.withdraw(target);
        if let Some(link) = &mut self.link {
            link.abandon(request, target);
        }
    }

    /// A request that uses the pool or the cache is cancelled here, since others may share its fetch.
    pub(super) fn cancel(&mut self, request: &Frame, target: MessageId) {
        let is_pooled = self.errands.as_ref().is_some_and(|errands| errands.contains(target));
        if self.link.is_some() && !is_pooled && !self.is_backlogged(target) {
            self.link().send(request);
        } else if has_critical_control(request) {
            let cause = "no control is supported on Cancel";
            self.respond(request, ResultCode::UnavailableCriticalExtension, cause);
        } else if let Some(tag) = self.withdraw(target) {
            self.wire.outbox.send(target, &build::response(tag, ResultCode::Canceled, ""));
            self.respond(request, ResultCode::Success, "");
        } else {
            self.respond(request, ResultCode::NoSuchOperation, "no such operation is in progress");
        }
    }

    /// Ends a request that the pool or the cache is answering, and returns its tag.
    fn withdraw(&mut self, target: MessageId) -> Option<u8> {
        let pooled = self.errands.as_mut().and_then(|errands| errands.remove(target));
        let backlogged = self.backlog.take_if(|backlog| backlog.id == target);
        pooled.or(backlogged.map(|_| op::SEARCH))
    }

    fn is_backlogged(&self, id: MessageId) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.id == id)
    }
}

/// Whether the request only ends others.
pub(super) fn withdraws(request: &Frame) -> bool {
    matches!(request.op(), op::ABANDON | op::UNBIND)
        || matches!(Extended::parse(request.body()), Ok(Extended::Cancel(_)))
}

/// Whether the request leaves the connection's identity and encryption as they are.
fn may_be_overtaken(body: &[u8]) -> bool {
    body.first().is_some_and(|&tag| tag != op::BIND)
        && !matches!(Extended::parse(body), Ok(Extended::StartTls))
}

/// The request that an Abandon or a Cancel ends.
fn target_of(body: &[u8]) -> Option<MessageId> {
    match Extended::parse(body) {
        Ok(Extended::Cancel(target)) => Some(target),
        _ => ldap::abandoned_id(body).ok(),
    }
}

fn has_critical_control(request: &Frame) -> bool {
    Controls::of(request.body()).is_ok_and(Controls::has_critical)
}
