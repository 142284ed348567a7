//! What is remembered of a client's binds.
//!
//! A *login* is a bind that was accepted, and that was not anonymous.

use std::sync::Arc;

use super::account::{AccountBind, HeldAccount};
use super::opening::Opening;
use super::own_connection::OwnConnection;
use crate::proxy::Generation;

/// What the client's earlier binds mean for its next request.
#[derive(Default)]
pub(super) struct BindState {
    /// Whether the client has sent any bind, even one that the proxy answered.
    pub has_sent_bind: bool,
    /// Whether the client has had a login, on any connection to the directory or from the proxy.
    pub has_login: bool,
    /// The name in the first login or, until there is one, in the latest forwarded bind. It is
    /// absent if that bind had no password, had too long a name, or was accepted by the proxy.
    pub first_login_name: Option<Box<[u8]>>,
    /// Whether the client's last forwarded bind had that name.
    pub has_first_login_name: bool,
    /// Whether that bind has been counted for the suggestions of `ttldap stats`.
    pub is_bind_counted: bool,
    /// The public account of the latest login as one.
    pub account: Option<HeldAccount>,
    /// Whether that login was the client's last bind.
    pub is_bound_as_account: bool,
    /// Whether the client's last bind was an anonymous one that the proxy answered.
    pub owes_anonymous_bind: bool,
    /// The bind in flight, if it claims a public account.
    pub pending: Option<Box<AccountBind>>,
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
