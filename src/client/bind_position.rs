//! Forwards a client's bind so that the directory sees it in the position that the client gave it.
//!
//! Gateways that add a second factor let each connection's first bind pass without one, because
//! they take it for the service account's. So a bind that the client did not send first must never
//! reach the directory as a connection's first, and one that followed a *login* (a bind that was
//! accepted, and was not anonymous) must follow one there too.

use std::sync::Arc;

use super::identity::Identity;
use super::opening::Opening;
use super::own_connection::OwnConnection;
use super::{Client, StopReason};
use crate::clock::Time;
use crate::ldap::{Bind, Credentials, Frame, ResultCode};
use crate::upstream::Connection;

/// The length in bytes of the longest bind name that is remembered.
const MAX_NAME_LEN: usize = 1024;

impl Client {
    /// Sends a bind over the own connection. The client is *private* (not served from the cache)
    /// until the response comes, and gets the `claimed` identity if the directory accepts.
    pub(super) fn forward_bind(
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
        let can_move = !needs_login || self.binds.account.is_some();
        self.own_connection.take_if(|connection| {
            // A client that cannot move must start over, so it stays while its own binds work.
            let should_leave = connection.has_better_server()
                && (can_move || connection.binds().was_last_declined);
            (needs_login && !connection.binds().has_login)
                || (connection.binds().has_foreign_identity && !is_ordinary_bind(request))
                || (should_leave && is_ordinary_bind(request))
        });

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
        if !is_ordinary_bind(request) {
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
}

/// Tells whether the bind may go over a connection that has someone else's identity. After any
/// other kind, such as a step of SASL, a server might keep that identity and the client go on.
fn is_ordinary_bind(request: &Frame) -> bool {
    Bind::parse(request.body()).is_ok_and(|bind| bind.is_ordinary())
}

/// Returns the name in a simple bind with a password, unless it is too long to remember.
fn password_bind_name(request: &Frame) -> Option<&[u8]> {
    let bind = Bind::parse(request.body()).ok()?;
    if bind.credentials != Credentials::Password || bind.name.len() > MAX_NAME_LEN {
        return None;
    }
    Some(bind.name)
}
