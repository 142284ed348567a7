//! Remembers when the directory last accepted a public account's own password, for `bind_ttl`.
//!
//! This is a small state machine that has no sockets and is handed the time. It holds no password,
//! so its caller must have made sure that each bind had the account's own.

use std::ops::Range;

use bytes::Bytes;

use super::Failure;
use crate::clock::Time;
use crate::ldap::password_policy::{self, PolicyRequest};
use crate::ldap::{self, ResultCode};

/// The directory's latest responses to one account's binds, if they may be repeated.
#[derive(Default)]
pub struct AcceptedBinds {
    /// The latest acceptance for each kind of [`PolicyRequest`].
    latest: [Option<Acceptance>; 3],
    /// The binds that were sent up to this time count for nothing.
    forgotten_until: Time,
}

/// A bind that the directory has accepted without any remark.
struct Acceptance {
    /// A time no later than that at which the bind was sent.
    sent_at: Time,
    /// The body of the response.
    response: Bytes,
}

impl AcceptedBinds {
    /// Notes the directory's `response` to a bind that was under way `during` this time. `request`
    /// is absent if the bind had a control that the proxy does not know.
    pub fn note(&mut self, request: Option<PolicyRequest>, during: Range<Time>, response: &[u8]) {
        // `busy` and `unavailable` say nothing of the account.
        if Failure::if_declined(response).is_some() {
            return;
        }

        let is_plain = password_policy::is_plain_success(response);
        match request {
            Some(request) if is_plain => {
                self.keep(request, during.start, Bytes::copy_from_slice(response));
                let without_control = password_policy::without_control(response);
                self.keep(PolicyRequest::Absent, during.start, without_control.into());
            }
            // The unknown control may be the cause of a remark.
            None if ldap::has_code(response, ResultCode::Success) => {}
            _ => self.forget_until(during.end),
        }
    }

    /// Returns the response to repeat for a bind with this `request`, if the directory has accepted
    /// such a bind after `since`.
    pub fn response(&self, request: PolicyRequest, since: Time) -> Option<Bytes> {
        let latest = self.latest[request as usize].as_ref()?;
        (latest.sent_at > since.max(self.forgotten_until)).then(|| latest.response.clone())
    }

    /// Does the same as [`Self::response`] for an outage, in which a control that is not critical
    /// is ignored if need be, as any server may.
    pub fn stale_response(&self, request: PolicyRequest, since: Time) -> Option<Bytes> {
        match self.response(request, since) {
            None if request == PolicyRequest::Optional => {
                self.response(PolicyRequest::Absent, since)
            }
            response => response,
        }
    }

    /// Disregards every bind that was or will be sent up to `time`, even if its response is still
    /// to come.
    pub fn forget_until(&mut self, time: Time) {
        self.forgotten_until = self.forgotten_until.max(time);
    }

    fn keep(&mut self, request: PolicyRequest, sent_at: Time, response: Bytes) {
        let latest = &mut self.latest[request as usize];
        if latest.as_ref().is_none_or(|latest| latest.sent_at < sent_at) {
            *latest = Some(Acceptance { sent_at, response });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ldap::{build, op};
    use PolicyRequest::*;

    fn note(binds: &mut AcceptedBinds, request: PolicyRequest, sent_at: u64, code: ResultCode) {
        let during = Time::at(sent_at)..Time::at(sent_at + 1);
        binds.note(Some(request), during, &build::response(op::BIND, code, ""));
    }

    /// Tells for which kinds of request there is a response from after the second `since`.
    fn known(binds: &AcceptedBinds, since: u64) -> [bool; 3] {
        [Absent, Optional, Critical].map(|it| binds.response(it, Time::at(since)).is_some())
    }

    #[test]
    fn an_acceptance_counts_from_when_its_bind_was_sent_and_for_its_own_kind() {
        let mut binds = AcceptedBinds::default();
        note(&mut binds, Absent, 10, ResultCode::Success);
        assert_eq!((known(&binds, 9), known(&binds, 10)), ([true, false, false], [false; 3]));
        assert!(binds.stale_response(Optional, Time::at(9)).is_some());
        assert!(binds.stale_response(Critical, Time::at(9)).is_none());

        note(&mut binds, Optional, 20, ResultCode::Success);
        assert_eq!(known(&binds, 19), [true, true, false]);
    }

    #[test]
    fn a_refusal_or_a_write_also_ends_the_binds_that_it_overtook() {
        let mut binds = AcceptedBinds::default();
        note(&mut binds, Absent, 10, ResultCode::Success);
        note(&mut binds, Absent, 11, ResultCode::Busy);
        assert_eq!(known(&binds, 0), [true, false, false]);

        note(&mut binds, Optional, 13, ResultCode::InvalidCredentials);
        note(&mut binds, Absent, 12, ResultCode::Success);
        assert_eq!(known(&binds, 0), [false; 3]);

        binds.forget_until(Time::at(30));
        note(&mut binds, Absent, 29, ResultCode::Success);
        assert_eq!(known(&binds, 0), [false; 3]);
        note(&mut binds, Absent, 31, ResultCode::Success);
        assert_eq!(known(&binds, 0), [true, false, false]);
    }
}
