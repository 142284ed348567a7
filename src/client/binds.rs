//! Handles a client's binds, and gives it the identity that results.
//!
//! The proxy itself answers plain anonymous binds and those within an account's `bind_ttl`, and
//! refuses a few others. The rest go to the directory, as `bind_position` arranges.
//!
//! A *login* is a bind that was accepted, and that was not anonymous.

use std::task::Context;

use bytes::Bytes;

use super::account::{AccountBind, HeldAccount};
use super::identity::{BindPlan, Identity};
use super::own_connection::Response;
use super::{Client, StopReason};
use crate::clock::Time;
use crate::ldap::control::Controls;
use crate::ldap::{self, Bind, Frame, MessageId, ResultCode, build, op};
use crate::metrics::BindOutcome;

impl Client {
    /// Answers, refuses or forwards a bind. No write and no pooled request may be in flight.
    ///
    /// Fails if the client must be disconnected, because forwarding the bind could skip a second
    /// factor.
    pub(super) fn handle_bind(&mut self, request: &Frame, now: Time) -> Result<(), StopReason> {
        // The bind's wait for earlier requests is over, and the old identity's cookies are void.
        self.deferred_until = None;
        self.paged_searches.clear();

        // A client's bind never follows that of an account which it was only lent.
        if self.lent_account().is_some() {
            self.own_connection = None;
        }
        if let Some(reserved) = self.binds.reserved_connection.take() {
            self.own_connection = Some(reserved);
        }

        // After a reload, the connection and the account may be those of a directory that is no
        // longer configured.
        let generation = &self.generation;
        self.own_connection.take_if(|connection| !connection.leads_to_directory_of(generation));
        self.binds.account.take_if(|account| !account.generation.has_same_directory(generation));

        let partitions = &generation.upstreams.partitions;
        match BindPlan::of(request.body(), |name| partitions.of_account(name)) {
            BindPlan::Anonymous | BindPlan::Forward(Identity::ANONYMOUS)
                if self.anonymous_as.is_some() =>
            {
                self.bind_to_lent_account(request);
            }
            BindPlan::Anonymous => self.bind_anonymously(request, now)?,
            BindPlan::Refuse(code, cause) => self.refuse_bind(request, code, cause),
            BindPlan::Forward(claimed) => self.accept_or_forward_bind(request, claimed, now)?,
        }

        self.binds.has_sent_bind = true;
        Ok(())
    }

    /// Handles a plain anonymous bind.
    fn bind_anonymously(&mut self, request: &Frame, now: Time) -> Result<(), StopReason> {
        // The directory must hear of it, to drop the identity that it has for the connection. But a
        // connection that is kept for the next bind need not.
        if self.generation.upstreams.bind_pool.is_none()
            && self.own_connection.as_ref().is_some_and(|connection| connection.binds().has_any)
        {
            return self.forward_bind(request, Identity::ANONYMOUS, now);
        }

        let response = self.generation.upstreams.servers.anonymous_bind(now);
        self.answer_anonymous_bind(request.id, &response);
        Ok(())
    }

    /// Handles an anonymous bind on a listener with `anonymous_as`. It succeeds even where the
    /// directory allows none, since the client will not read as anonymous there.
    fn bind_to_lent_account(&mut self, request: &Frame) {
        if Controls::of(request.body()).is_ok_and(Controls::has_critical) {
            let cause = "this listener supports no control on an anonymous bind";
            return self.refuse_bind(request, ResultCode::UnavailableCriticalExtension, cause);
        }
        self.answer_anonymous_bind(request.id, &build::response(op::BIND, ResultCode::Success, ""));
    }

    /// Makes the client anonymous, and sends it `response` without asking the directory.
    fn answer_anonymous_bind(&mut self, id: MessageId, response: &[u8]) {
        self.end_identity_locally(id);
        self.binds.owes_anonymous_bind = true;
        self.report_bind(id, BindOutcome::Anonymous);
        self.stream.outbox.send(id, response);
    }

    /// Fails a bind without asking the directory, which leaves the client anonymous.
    fn refuse_bind(&mut self, request: &Frame, code: ResultCode, cause: &str) {
        self.end_identity_locally(request.id);
        self.report_bind(request.id, BindOutcome::Refused);
        self.respond_locally(request, code, cause);
    }

    /// Accepts a bind that `bind_ttl` covers, and forwards any other.
    fn accept_or_forward_bind(
        &mut self,
        request: &Frame,
        claimed: Identity,
        now: Time,
    ) -> Result<(), StopReason> {
        let account_bind = claimed.partition().and_then(|partition| {
            let bind = Bind::parse(request.body()).ok()?;
            AccountBind::new(&bind, partition, &self.generation, now)
        });

        let not_before = self.oldest_acceptable(None, now);
        match (account_bind.as_ref().and_then(|it| it.fresh_response(not_before)), account_bind) {
            (Some(response), Some(bind)) => {
                self.end_identity_locally(request.id);
                self.accept_locally(request.id, bind, &response, BindOutcome::Hit);
                Ok(())
            }
            (_, account_bind) => {
                self.binds.pending = account_bind.map(Box::new);
                self.forward_bind(request, claimed, now)
            }
        }
    }

    /// Sets the client's identity from the directory's response to its bind, and relays that
    /// response. `claimed` is the identity that the bind asked for.
    pub(super) fn finish_bind(&mut self, response: &Frame, claimed: Identity, now: Time) {
        if ldap::has_code(response.body(), ResultCode::Unavailable)
            && self.accept_stale_bind(response.id, now)
        {
            return;
        }

        let account_bind = self.binds.pending.take();
        if let Some(bind) = &account_bind {
            bind.note_response(response.body());
        }
        if ldap::has_code(response.body(), ResultCode::Success) {
            self.binds.has_login |= claimed != Identity::ANONYMOUS;
            if let Some(bind) = account_bind {
                self.hold_account(bind.into_held(response.body()));
            }
        }

        match claimed.after_bind(response.body()) {
            Some(identity) => self.identity = identity,
            None => self.become_anonymous(),
        }
        self.report_forwarded_bind(response.id, claimed);
        self.stream.outbox.relay(response);
    }

    /// Accepts the bind in flight, which no server will answer, if `bind_ttl` and `stale_if_error`
    /// allow that. Tells whether they do.
    pub(super) fn accept_stale_bind(&mut self, id: MessageId, now: Time) -> bool {
        let Some(response) = self.stale_bind_response(now) else { return false };
        let Some(bind) = self.binds.pending.take() else { return false };

        self.become_anonymous();
        self.accept_locally(id, *bind, &response, BindOutcome::Stale);
        true
    }

    /// Returns the response that the bind in flight may be given in an outage, if there is one.
    pub(super) fn stale_bind_response(&self, now: Time) -> Option<Bytes> {
        let bind = self.binds.pending.as_ref()?;
        let is_same_directory = bind.account().generation.has_same_directory(&self.generation);
        if self.listen.max_age.is_some() || !is_same_directory {
            return None;
        }
        bind.stale_response(now)
    }

    /// Gives the client the account that `bind` claims, and sends it `response`.
    fn accept_locally(
        &mut self,
        id: MessageId,
        bind: AccountBind,
        response: &[u8],
        outcome: BindOutcome,
    ) {
        let account = bind.into_held(response);
        self.identity = Identity::Public(account.partition);
        if !self.binds.has_login {
            self.binds.first_login_name = None;
        }
        self.binds.has_login = true;
        self.hold_account(account);

        self.report_bind(id, outcome);
        self.stream.outbox.send(id, response);
    }

    /// Notes that the client is now bound as `account`.
    fn hold_account(&mut self, mut account: HeldAccount) {
        account.follow_reload(&self.generation);
        self.binds.account = Some(account);
        self.binds.is_bound_as_account = true;
        self.binds.owes_anonymous_bind = false;
    }

    /// Makes the client anonymous for a bind with this ID that the directory will not see, and
    /// ends the earlier requests as that bind would have.
    fn end_identity_locally(&mut self, id: MessageId) {
        if let Some(connection) = &mut self.own_connection {
            connection.abandon_all(id);
        }
        self.become_anonymous();
    }

    /// Makes the client anonymous, and takes its own connection out of use. That is reserved for
    /// the next bind if it has carried one, and closed otherwise.
    pub(super) fn become_anonymous(&mut self) {
        self.identity = Identity::ANONYMOUS;
        self.binds.is_bound_as_account = false;
        self.binds.pending = None;

        let Some(connection) = self.own_connection.take() else { return };
        if connection.binds().has_any {
            self.binds.reserved_connection = Some(connection);
        }
    }

    /// Relays an unsolicited notification from the reserved connection, or drops that connection if
    /// it has ended. Tells whether there was either.
    pub(super) fn receive_from_reserved_connection(&mut self, now: Time, cx: &mut Context) -> bool {
        let Some(connection) = &mut self.binds.reserved_connection else { return false };

        match connection.write_and_receive(now, cx) {
            Ok(None) => return false,
            Ok(Some(Response::Other(notification))) => self.stream.outbox.relay(&notification),
            // The client has no request there, so it need not hear of the loss.
            Ok(Some(Response::Notice(_) | Response::Bind { .. })) | Err(_) => {
                self.binds.reserved_connection = None;
            }
        }
        true
    }
}
