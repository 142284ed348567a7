//! A client's binds as a `[[public]]` account: those that the proxy may accept itself within
//! `bind_ttl`, and what it remembers of one that was accepted.
//!
//! The proxy keeps no client's password. It only compares that with the account's *own password*,
//! the one in `password_file`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::cache::Partition;
use crate::clock::Time;
use crate::ldap::Bind;
use crate::ldap::password_policy::{self, PolicyRequest};
use crate::proxy::Generation;
use crate::upstream::Pool;

/// A public account as which a client has bound, or is about to.
pub(super) struct HeldAccount {
    pub partition: Partition,
    /// The latest generation that has this account and the directory that checked the bind.
    pub generation: Arc<Generation>,
    /// The account's pool in that generation.
    pub pool: Arc<Pool>,
    /// Whether a bind of the proxy's is as good as the client's was. If not, the client keeps the
    /// connection that carried its bind, since the directory may refuse `password_file`.
    pub is_repeatable: bool,
}

/// A bind as a public account that has not been answered yet.
pub(super) struct AccountBind {
    account: HeldAccount,
    has_own_password: bool,
    /// The bind's password-policy control. It is absent if the bind has any other control.
    policy_request: Option<PolicyRequest>,
    /// When the proxy took the bind up.
    began: Time,
}

impl HeldAccount {
    /// Returns the account of `partition` in `generation`, if there is one.
    fn of(partition: Partition, generation: &Arc<Generation>) -> Option<Self> {
        let pool = generation.upstreams.partitions.pool(partition)?;
        pool.account()?;
        let (generation, pool) = (Arc::clone(generation), Arc::clone(pool));
        Some(Self { partition, generation, pool, is_repeatable: false })
    }

    /// Moves to the `latest` generation, unless that lacks the account or has another directory.
    pub fn follow_reload(&mut self, latest: &Arc<Generation>) {
        if latest.has_same_directory(&self.generation)
            && let Some(account) = Self::of(self.partition, latest)
        {
            *self = Self { is_repeatable: self.is_repeatable, ..account };
        }
    }
}

impl AccountBind {
    /// Takes up `bind`, which claims the identity of `partition`. Returns `None` if that is no
    /// account's.
    pub fn new(
        bind: &Bind,
        partition: Partition,
        generation: &Arc<Generation>,
        now: Time,
    ) -> Option<Self> {
        let account = HeldAccount::of(partition, generation)?;
        Some(Self {
            has_own_password: account.pool.account()?.is_own_password(bind),
            policy_request: PolicyRequest::among(bind.controls),
            account,
            began: now,
        })
    }

    /// Returns the account that the bind claims.
    pub fn account(&self) -> &HeldAccount {
        &self.account
    }

    /// Returns the response that the proxy may give at once, within `bind_ttl`. The directory must
    /// have accepted the password after `not_before`.
    pub fn fresh_response(&self, not_before: Time) -> Option<Bytes> {
        let (request, bind_ttl) = self.local_terms()?;
        let since = (self.began - bind_ttl).max(not_before);
        self.account.pool.account()?.accepted_binds.lock().response(request, since)
    }

    /// Returns the response that the proxy may give at `now` if no server answers.
    pub fn stale_response(&self, now: Time) -> Option<Bytes> {
        let (request, bind_ttl) = self.local_terms()?;
        let since = now - bind_ttl - self.account.generation.config.cache.stale_if_error;
        self.account.pool.account()?.accepted_binds.lock().stale_response(request, since)
    }

    /// Notes what the directory has said to the bind.
    pub fn note_response(&self, response: &[u8]) {
        if self.has_own_password
            && let Some(account) = self.account.pool.account()
        {
            account.note_response(self.policy_request, self.began, response);
            account.repeatable_binds.add(self.is_repeatable(response).into());
        }
    }

    /// Returns the account that the client holds after this successful `response`.
    pub fn into_held(self, response: &[u8]) -> HeldAccount {
        HeldAccount { is_repeatable: self.is_repeatable(response), ..self.account }
    }

    /// Tells whether the bind and its `response` were no different from one of the proxy's own.
    fn is_repeatable(&self, response: &[u8]) -> bool {
        self.has_own_password
            && self.policy_request.is_some()
            && password_policy::is_plain_success(response)
    }

    /// Returns the bind's kind and the account's `bind_ttl`, if the proxy may answer such a bind.
    fn local_terms(&self) -> Option<(PolicyRequest, Duration)> {
        let bind_ttl = self.account.pool.account()?.bind_ttl;
        if !self.has_own_password || bind_ttl.is_zero() {
            return None;
        }
        Some((self.policy_request?, bind_ttl))
    }
}
