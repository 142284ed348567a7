//! Handles a client's binds, and has the directory see each in the position that the client gave it.
//!
//! A bind goes over the client's *own connection*, which serves nobody else meanwhile. The proxy
//! itself answers plain anonymous binds and those within an account's `bind_ttl`, and refuses a few
//! others.
//!
//! Gateways that add a second factor let each connection's first bind pass without one, because
//! they take it for the service account's. So a bind that the client did not send first must never
//! reach the directory as a connection's first.
//!
//! A *login* is a bind that was accepted, and that was not anonymous.

use std::sync::Arc;
use std::task::Context;

use bytes::Bytes;

use super::account::{AccountBind, HeldAccount};
use super::identity::{BindPlan, Identity};
use super::opening::Opening;
use super::own_connection::{OwnConnection, Response};
use super::{Client, StopReason};
use crate::clock::Time;
use crate::ldap::{self, Bind, Credentials, Frame, MessageId, ResultCode};
use crate::metrics::BindOutcome;
use crate::proxy::Generation;
use crate::upstream::Connection;

/// The length in bytes of the longest bind name that is remembered.
const MAX_NAME_LEN: usize = 1024;

/// What the client's earlier binds mean for its next request.
#[derive(Default)]
pub(super) struct BindState {
    /// Whether the client has sent any bind, even one that the proxy answered.
    pub has_sent_bind: bool,
    /// Whether the client has had a login, on any connection to the directory or from the proxy.
    has_login: bool,
    /// The name in the first login or, until there is one, in the latest forwarded bind. It is
    /// absent if that bind had no password, had too long a name, or was accepted by the proxy.
    first_login_name: Option<Box<[u8]>>,
    /// Whether the client's last forwarded bind had that name.
    has_first_login_name: bool,
    /// Whether that bind has been counted for the suggestions of `ttldap stats`.
    pub is_bind_counted: bool,
    /// The public account of the latest login as one.
    account: Option<HeldAccount>,
    /// Whether that login was the client's last bind.
    is_bound_as_account: bool,
    /// Whether the client's last bind was an anonymous one that the proxy answered.
    owes_anonymous_bind: bool,
    /// The bind in flight, if it claims a public account.
    pending: Option<Box<AccountBind>>,
    /// The connection that carried the client's binds, while it may have another identity than the
    /// client: the last bind has failed, after which some servers keep the old identity, or the
    /// proxy has answered it. It is reserved for the next bind, and carries nothing else.
    pub reserved_connection: Option<Box<OwnConnection>>,
}

impl BindState {
    /// Returns the public account as which the client is bound now, if there is one.
    pub fn current_account(&self) -> Option<&HeldAccount> {
        self.account.as_ref().filter(|_| self.is_bound_as_account)
    }

    /// Returns the name as which a private client is bound, if that is the name of its first login.
    pub fn current_first_login(&self) -> Option<&[u8]> {
        self.first_login_name.as_deref().filter(|_| self.has_first_login_name)
    }

    /// Tells whether the client has had no login, or one that the proxy can repeat.
    pub fn can_restore_login(&self) -> bool {
        !self.has_login || self.account.as_ref().is_some_and(|account| account.is_repeatable)
    }

    /// Moves the client's account to the `latest` generation, if that has it.
    pub fn follow_reload(&mut self, latest: &Arc<Generation>) {
        if let Some(account) = &mut self.account {
            account.follow_reload(latest);
        }
    }

    /// Returns how a connection comes about for a client that is anonymous, or about to bind.
    pub fn anonymous_opening(&self) -> Opening {
        if self.has_sent_bind { Opening::Anonymous } else { Opening::Unbound }
    }
}

impl Client {
    /// Answers, refuses or forwards a bind. No write and no pooled request may be in flight.
    ///
    /// Fails if the client must be disconnected, because forwarding the bind could skip a second
    /// factor.
    pub(super) fn handle_bind(&mut self, request: &Frame, now: Time) -> Result<(), StopReason> {
        // The bind's wait for earlier requests is over, and the old identity's cookies are void.
        self.deferred_until = None;
        self.paged_searches.clear();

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
            BindPlan::Anonymous => self.bind_anonymously(request, now)?,
            BindPlan::Refuse(code, cause) => {
                self.end_identity_locally(request.id);
                self.report_bind(request.id, BindOutcome::Refused);
                self.respond_locally(request, code, cause);
            }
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
            && self.own_connection.as_ref().is_some_and(|connection| connection.has_carried_bind())
        {
            return self.forward_bind(request, Identity::ANONYMOUS, now);
        }

        self.end_identity_locally(request.id);
        self.binds.owes_anonymous_bind = true;
        self.report_bind(request.id, BindOutcome::Anonymous);
        let response = self.generation.upstreams.servers.anonymous_bind(now);
        self.stream.outbox.send(request.id, &response);
        Ok(())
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

    /// Sends a bind over the own connection. The client is *private* (not served from the cache)
    /// until the response comes, and gets the `claimed` identity if the directory accepts.
    fn forward_bind(
        &mut self,
        request: &Frame,
        claimed: Identity,
        now: Time,
    ) -> Result<(), StopReason> {
        let name = password_bind_name(request);
        let repeats_first_login = name.is_some() && name == self.binds.first_login_name.as_deref();

        // A public identity (anonymous, or a `[[public]]` account) has no second factor to skip.
        let needs_login =
            self.binds.has_login && !repeats_first_login && claimed.partition().is_none();
        self.own_connection.take_if(|connection| needs_login && !connection.has_login());

        let mut connection = match self.own_connection.take() {
            Some(connection) => connection,
            None => self.connection_for_bind(request, needs_login, now)?,
        };
        connection.send_bind(request, claimed);
        self.own_connection = Some(connection);

        if !self.binds.has_login {
            self.binds.first_login_name = name.map(Box::from);
        }
        self.binds.has_first_login_name = repeats_first_login || !self.binds.has_login;
        self.binds.is_bind_counted = false;
        self.identity = Identity::Private;
        self.binds.is_bound_as_account = false;
        self.binds.owes_anonymous_bind = false;
        Ok(())
    }

    /// Returns a connection for the bind in `request`. With `needs_login`, it has had a login.
    ///
    /// Fails if there can be none, because the proxy cannot repeat the client's login. The client
    /// must then do that or start over, as it would have had to with the directory.
    fn connection_for_bind(
        &self,
        request: &Frame,
        needs_login: bool,
        now: Time,
    ) -> Result<Box<OwnConnection>, StopReason> {
        let mut generation = &self.generation;
        let opening = match (self.idle_connection_for(request, needs_login), &self.binds.account) {
            (Some(connection), _) => Opening::Reused(Box::new(connection)),
            (None, Some(account)) if needs_login => {
                generation = &account.generation;
                let then_anonymous = self.binds.owes_anonymous_bind;
                Opening::Account { pool: Arc::clone(&account.pool), then_anonymous }
            }
            (None, None) if needs_login => {
                let cause = "the connection to the directory that had the earlier binds was lost";
                return Err(StopReason::disconnect(ResultCode::Unavailable, cause));
            }
            // The account's bind takes the place of its earlier one.
            (None, Some(_)) if self.binds.pending.is_some() => Opening::Unbound,
            (None, _) => self.binds.anonymous_opening(),
        };

        let has_stale_answer = self.stale_bind_response(now).is_some();
        Ok(Box::new(OwnConnection::new(Arc::clone(generation), opening, has_stale_answer)))
    }

    /// Takes an idle connection that may carry the bind in `request`, if there is one.
    fn idle_connection_for(&self, request: &Frame, needs_login: bool) -> Option<Connection> {
        // After any other kind of bind, a server might keep the connection's earlier identity.
        if !Bind::parse(request.body()).is_ok_and(|bind| bind.is_ordinary()) {
            return None;
        }
        let bind_pool = self.generation.upstreams.bind_pool.as_ref();
        if let Some(connection) = bind_pool.and_then(|pool| pool.take(needs_login)) {
            return Some(connection);
        }

        // Without `reuse_for_binds`, a client's first login is a connection's first bind too.
        let claimed = self.binds.pending.as_ref()?.account();
        let held = self.binds.account.as_ref();
        if bind_pool.is_none() && held.is_none_or(|held| held.partition != claimed.partition) {
            return None;
        }
        claimed.pool.hand_over_idle()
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
    fn stale_bind_response(&self, now: Time) -> Option<Bytes> {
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
        if connection.has_carried_bind() {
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

/// Returns the name in a simple bind with a password, unless it is too long to remember.
fn password_bind_name(request: &Frame) -> Option<&[u8]> {
    let bind = Bind::parse(request.body()).ok()?;
    if bind.credentials != Credentials::Password || bind.name.len() > MAX_NAME_LEN {
        return None;
    }
    Some(bind.name)
}
