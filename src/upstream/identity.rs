//! The identity as which a pool's connections are bound.
//!
//! Each `Pool` has one [`PoolIdentity`], and calls it whenever it needs a new connection. It is
//! either anonymous or a `[[public]]` account, whose password comes from the configuration and
//! never from a client. [`Servers`] picks the server and sends the bind.
//!
//! Directories lock accounts that fail to bind often. So after a refusal, the account's password is
//! tried only rarely, and attempts to connect in between fail at once.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;
use tracing::warn;

use super::accepted_binds::AcceptedBinds;
use super::servers::Order;
use super::{Connection, Failure, Servers};
use crate::clock::{AtomicTime, Time};
use crate::config;
use crate::ldap::password_policy::PolicyRequest;
use crate::ldap::{self, Bind, PasswordDigest, ResultCode, build};
use crate::metrics::Counter;

/// How long a password is not tried again after its first refusal.
const MIN_BACKOFF: Duration = Duration::from_secs(30);

/// The limit up to which that time doubles with each further refusal.
const MAX_BACKOFF: Duration = Duration::from_secs(3600);

/// For how long after the directory has accepted a password several binds may try it at once.
const RECENT_ACCEPTANCE: Duration = Duration::from_secs(2);

/// A public identity, as which the proxy can open connections.
pub enum PoolIdentity {
    /// Connections start with an anonymous bind.
    Anonymous,
    /// Connections start with a simple bind as a `[[public]]` account.
    Account(Box<Account>),
}

/// The credentials of a `[[public]]` account, and what the directory has lately said to them.
pub struct Account {
    /// The account's name, as the configuration has it.
    pub dn: String,
    /// The setting `bind_ttl`.
    pub bind_ttl: Duration,
    /// The responses that clients' binds may be given within `bind_ttl`.
    pub accepted_binds: Mutex<AcceptedBinds>,
    /// Counts the clients' binds that went to the directory, and are of the kind that `bind_ttl`
    /// can cover.
    pub repeatable_binds: Counter,
    password: PasswordDigest,
    /// When the directory last accepted the password.
    accepted_at: AtomicTime,
    /// The encoded bind request, which holds the password.
    bind_request: Vec<u8>,
    /// The latest refusal, unless a bind has succeeded since.
    refusal: Mutex<Option<Refusal>>,
    /// The lock that is held while connecting and binding, so that many concurrent misses make one
    /// failed attempt and not many.
    bind_lock: tokio::sync::Mutex<()>,
}

/// A bind that the directory refused.
struct Refusal {
    /// The error that attempts to connect get until the backoff has passed.
    failure: Failure,
    refused_at: Time,
    /// How long after `refused_at` the password may be tried again.
    backoff: Duration,
}

impl PoolIdentity {
    /// Creates the identity of a `[[public]]` account.
    pub fn of(account: &config::Public) -> Self {
        let password: &[u8] = match &account.password_file {
            Some(file) => file.expose(),
            None => &[],
        };
        Self::Account(Box::new(Account {
            dn: account.dn.clone(),
            bind_ttl: account.bind_ttl,
            accepted_binds: Mutex::default(),
            repeatable_binds: Counter::default(),
            password: PasswordDigest::of(password),
            accepted_at: AtomicTime::default(),
            bind_request: build::simple_bind(&account.dn, password),
            refusal: Mutex::default(),
            bind_lock: tokio::sync::Mutex::default(),
        }))
    }

    /// Lets the next attempt to connect try a refused password at once.
    pub(super) fn forget_refusal(&self) {
        if let Self::Account(account) = self {
            *account.refusal.lock() = None;
        }
    }

    /// Connects to the first server that works, and binds as this identity.
    ///
    /// Returns [`Failure::Refused`] if the directory refuses an account's bind, or did so recently.
    /// A refused anonymous bind is not an error.
    pub async fn connect(&self, servers: &Servers) -> Result<Connection, Failure> {
        self.connect_in_order(servers, Order::default()).await
    }

    /// Does the same as [`Self::connect`], and tries the servers in `order`.
    pub(super) async fn connect_in_order(
        &self,
        servers: &Servers,
        order: Order<'_>,
    ) -> Result<Connection, Failure> {
        match self {
            Self::Anonymous => {
                // A server that refuses the bind may still answer searches, as it would a client's.
                let (connection, _bind_response) =
                    servers.connect_and_bind(build::ANONYMOUS_BIND, order).await?;
                Ok(connection)
            }
            Self::Account(account) => account.connect(servers, order).await,
        }
    }
}

impl Account {
    /// Tells whether `bind` has the password in the account's `password_file`.
    pub fn is_own_password(&self, bind: &Bind) -> bool {
        bind.has_password(&self.password)
    }

    /// Tells whether the directory has refused the latest bind with that password.
    pub(super) fn is_refused(&self) -> bool {
        self.refusal.lock().is_some()
    }

    /// Notes the directory's `response` to a bind with the account's own password, which was sent
    /// no earlier than `sent_at`. `request` is absent if it had a control that is not known.
    pub fn note_response(&self, request: Option<PolicyRequest>, sent_at: Time, response: &[u8]) {
        self.accepted_binds.lock().note(request, sent_at..Time::now(), response);

        if ldap::has_code(response, ResultCode::Success) {
            self.accepted_at.advance(sent_at);
            *self.refusal.lock() = None;
        } else {
            self.accepted_at.reset();
        }
    }

    /// Does the same as [`Self::connect`] for a client that is bound as the account. While the
    /// password is known to be good, it waits for no other caller, since each login may need this.
    pub(super) async fn connect_for_client(
        &self,
        servers: &Servers,
    ) -> Result<Connection, Failure> {
        if Time::now() < self.accepted_at.get() + RECENT_ACCEPTANCE {
            self.connect_and_bind(servers, Order::default()).await
        } else {
            self.connect(servers, Order::default()).await
        }
    }

    /// Connects and binds, one caller at a time, unless the password was recently refused.
    async fn connect(&self, servers: &Servers, order: Order<'_>) -> Result<Connection, Failure> {
        self.fail_if_recently_refused()?;
        let locked = timeout(servers.timeouts.timeout, self.bind_lock.lock()).await;
        let _bind_guard =
            locked.map_err(|_elapsed| Failure::Unreachable(Failure::TIMEOUT.into()))?;
        // Whoever held the lock may have been refused in the meantime.
        self.fail_if_recently_refused()?;

        self.connect_and_bind(servers, order).await
    }

    /// Connects and binds, and remembers the directory's response.
    async fn connect_and_bind(
        &self,
        servers: &Servers,
        order: Order<'_>,
    ) -> Result<Connection, Failure> {
        let began = Time::now();
        let (mut connection, response) =
            servers.connect_and_bind(&self.bind_request, order).await?;
        self.note_response(Some(PolicyRequest::Absent), began, response.body());
        if ldap::has_code(response.body(), ResultCode::Success) {
            connection.has_login = true;
            return Ok(connection);
        }

        connection.close();
        let mut refusal = self.refusal.lock();
        let failure = Failure::Refused(ldap::describe_result(response.body()));
        let backoff = match &*refusal {
            // Attempts that were under way together count once.
            Some(previous) if previous.refused_at > began => return Err(failure),
            Some(previous) => (previous.backoff * 2).min(MAX_BACKOFF),
            None => MIN_BACKOFF,
        };
        let needs_tls = [ResultCode::StrongerAuthRequired, ResultCode::ConfidentialityRequired]
            .into_iter()
            .any(|code| ldap::has_code(response.body(), code));
        let hint = if needs_tls { "use ldaps:// or starttls" } else { "check its password_file" };
        warn!(
            dn = self.dn, cause = %failure, next_try_in = ?backoff,
            "a public account's searches are not cached; {hint}"
        );
        *refusal = Some(Refusal { failure: failure.clone(), refused_at: Time::now(), backoff });
        Err(failure)
    }

    /// Returns the latest refusal as an error, until its backoff has passed.
    fn fail_if_recently_refused(&self) -> Result<(), Failure> {
        match &*self.refusal.lock() {
            Some(refusal) if Time::now() < refusal.refused_at + refusal.backoff => {
                Err(refusal.failure.clone())
            }
            _ => Ok(()),
        }
    }
}
