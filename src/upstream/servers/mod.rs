//! The directory's servers in order of preference, and failover between them.
//!
//! Every connection to the directory is opened here, both for the pools and as a client's *own
//! connection*, which serves that client alone. It goes to the first server that is up and not
//! demoted. A server that fails is *out of use* until it passes a health check. The methods of
//! [`Servers`] are spread over these files:
//!
//! - `checks.rs` makes the health checks, and keeps the SRV records current.
//! - `reports.rs` takes note of requests that were slow or have failed.
//! - `sources.rs` has searches follow a write to its server.
//! - `anonymous_bind.rs` remembers how the directory treats an anonymous bind.

mod anonymous_bind;
mod checks;
mod reports;
mod sources;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::dialer::Dialer;
use super::discovery::{self, Discovery};
use super::replication::Replication;
use super::server::{NO_SERVER, Server};
use super::timeouts::Timeouts;
use super::{Connection, Failure, ServerId};
use crate::clock::Time;
use crate::config::{Config, Endpoint, UpstreamUrl};
use crate::ldap::{self, Frame, build, op};
use crate::metrics::UpstreamTraffic;
use crate::tls::TlsError;
use anonymous_bind::AnonymousBind;

/// All servers of the directory, with their health.
pub struct Servers {
    /// Where the servers come from, with an item for each of `upstream.urls`.
    origins: Vec<Origin>,
    /// The servers of all origins, in their order.
    list: RwLock<Arc<[Arc<Server>]>>,
    pub timeouts: Timeouts,
    /// The setting `upstream.wait_for_restart`.
    pub(super) wait_for_restart: Duration,
    /// Has a permit for each request that may wait for a restart.
    pub(super) waiting: Semaphore,
    dialer: Dialer,
    /// The lock that the task started by [`Self::are_all_down`] holds while it checks the
    /// servers. Callers wait for the lock to learn that the task has ended.
    recovery_lock: Arc<tokio::sync::Mutex<()>>,
    anonymous_bind: Mutex<AnonymousBind>,
    /// The server that last failed a request that could not go to another, or [`NO_SERVER`] once
    /// it has answered one since. A second failure in a row demotes it.
    last_failed: AtomicU64,
    replication: Arc<Mutex<Replication>>,
}

/// How one attempt to connect departs from the usual order of the servers.
#[derive(Clone, Copy, Default)]
pub(super) struct Order<'a> {
    /// The server to try before all others, unless it is down.
    pub first: Option<ServerId>,
    /// The servers not to try.
    pub avoid: &'a [ServerId],
}

/// What one of `upstream.urls` stands for.
enum Origin {
    /// The URL names this server.
    Fixed(Arc<Server>),
    /// The URL names SRV records.
    Discovered(Discovery),
}

impl Servers {
    /// Creates the list with every server taken to be up, and connects to none of them. Its
    /// connections count in `traffic`. Fails if the TLS settings are unusable.
    ///
    /// If a URL names SRV records, requests wait until [`Self::run`] has looked those up.
    pub fn new(config: &Config, traffic: Arc<UpstreamTraffic>) -> Result<Self, TlsError> {
        let settings = &config.upstream;
        let origin_of = |url: &UpstreamUrl| match url.clone() {
            UpstreamUrl::Server(endpoint) => Origin::Fixed(Arc::new(Server::new(endpoint))),
            UpstreamUrl::Srv(srv) => Origin::Discovered(Discovery::new(srv, settings)),
        };

        let servers = Self {
            origins: settings.urls.iter().map(origin_of).collect(),
            list: RwLock::default(),
            timeouts: Timeouts::of(settings),
            wait_for_restart: settings.wait_for_restart,
            waiting: Semaphore::new(settings.max_waiting),
            dialer: Dialer::new(config, traffic)?,
            recovery_lock: Arc::default(),
            anonymous_bind: Mutex::default(),
            last_failed: AtomicU64::new(NO_SERVER),
            replication: Arc::new(Mutex::new(Replication::new(settings.timeout))),
        };
        servers.update_list();
        Ok(servers)
    }

    /// Takes over what `earlier`, which a reload is replacing, has found in DNS, and where
    /// its answers came from.
    pub fn inherit(&mut self, earlier: &Self) {
        self.replication = Arc::clone(&earlier.replication);
        self.replication.lock().max_lag = self.timeouts.timeout;

        for discovery in self.discoveries() {
            if let Some(same) = earlier.discoveries().find(|it| it.srv == discovery.srv) {
                discovery.inherit(same);
            }
        }
        self.update_list();

        for server in self.list().iter() {
            if let Some(same) = earlier.find_endpoint(&server.endpoint) {
                server.addresses.update(same.addresses.known());
            }
        }
    }

    /// Looks up any SRV records once, and returns the URLs of all servers, for `ttldap check`.
    pub async fn find_endpoints(&self) -> Result<Vec<Endpoint>, String> {
        for discovery in self.discoveries() {
            discovery.look_up(&self.dialer.resolver).await;
            discovery.failure().map_or(Ok(()), Err)?;
        }
        self.update_list();
        Ok(self.list().iter().map(|server| server.endpoint.clone()).collect())
    }

    /// Connects to the first server that works, for use as a client's own connection.
    pub async fn connect(&self) -> Result<Connection, Failure> {
        let open = |server: Arc<Server>| async move { self.dialer.open(&server, &[]).await };
        let (connection, _) = self.try_in_order(Order::default(), open).await?;
        Ok(connection)
    }

    /// Connects to the first server that works, and sends an anonymous bind. The connection is
    /// returned even if the server refuses the bind.
    pub async fn connect_anonymously(&self) -> Result<Connection, Failure> {
        let (connection, _bind_response) =
            self.connect_and_bind(build::ANONYMOUS_BIND, Order::default()).await?;
        Ok(connection)
    }

    /// Connects to the first server in `order` that works, and sends `bind_request`.
    /// Returns the connection and the bind's response, which may be a refusal.
    pub(super) async fn connect_and_bind(
        &self,
        bind_request: &[u8],
        order: Order<'_>,
    ) -> Result<(Connection, Frame), Failure> {
        let open =
            |server: Arc<Server>| async move { self.open_and_bind(&server, &[bind_request]).await };
        self.try_in_order(order, open).await
    }

    /// Returns the server that new requests go to, if any is up.
    pub fn preferred(&self) -> Option<ServerId> {
        self.preferred_server().map(|server| server.id)
    }

    /// Does the same as [`Self::preferred`], and returns the server itself.
    pub(super) fn preferred_server(&self) -> Option<Arc<Server>> {
        let list = self.list.read();
        list.iter().min_by_key(|server| server.rank()).filter(|best| best.is_up()).cloned()
    }

    /// Returns each server's URL, with `None` if the server is in use and otherwise the reason why
    /// it is not. A name whose SRV records cannot be found is listed in the same way.
    pub fn states(&self) -> Vec<(String, Option<String>)> {
        let preferred = self.preferred();
        let state_of = |server: &Arc<Server>| {
            let is_passed_over = server.is_demoted() && preferred != Some(server.id);
            let cause = (!server.is_up() || is_passed_over).then(|| server.last_failure());
            (server.endpoint.to_string(), cause)
        };

        let mut states: Vec<_> = self.list().iter().map(state_of).collect();
        states.extend(
            self.discoveries().filter_map(|discovery| {
                Some((discovery.srv.to_string(), Some(discovery.failure()?)))
            }),
        );
        states
    }

    /// Lets each demoted server have its place back, because the operator has reloaded.
    pub fn end_demotions(&self) {
        self.list().iter().for_each(|server| server.end_demotion());
    }

    /// Returns whether there is a server besides those in `tried`, whether it is up or not.
    pub(super) fn has_other_than(&self, tried: &[ServerId]) -> bool {
        self.list.read().iter().any(|server| !tried.contains(&server.id))
    }

    /// Runs `attempt` on one server after another, as `order` says, and returns the first
    /// success or else [`Failure::Unreachable`].
    ///
    /// The servers that are up come first, in order of preference. Each of the others must pass a
    /// health check before it is tried. A server on which `attempt` fails is marked down.
    async fn try_in_order<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        order: Order<'_>,
        attempt: impl Fn(Arc<Server>) -> F,
    ) -> Result<T, Failure> {
        let waiting_since = Time::now();
        let mut tried = order.avoid.to_vec();
        let mut last_failure = Failure::lost("no upstream is up");
        // SRV records may list new servers meanwhile, so the loop needs a bound of its own.
        for _ in 0..self.origins.len() * discovery::MAX_SERVERS {
            let Some(server) = self.best_in(Order { avoid: &tried, ..order }).await else { break };
            if server.is_up() || self.try_to_restore(&server, waiting_since).await {
                match attempt(Arc::clone(&server)).await {
                    Ok(value) => return Ok(value),
                    Err(failure) => {
                        server.mark_down(&failure);
                        last_failure = failure;
                    }
                }
            }
            tried.push(server.id);
        }
        Err(Failure::Unreachable(Box::new(last_failure)))
    }

    /// Returns the best server in `order`. It waits for the first lookup of each name
    /// with SRV records, unless an earlier URL has such a server that is up.
    async fn best_in(&self, order: Order<'_>) -> Option<Arc<Server>> {
        let is_untried = |server: &&Arc<Server>| !order.avoid.contains(&server.id);
        for origin in &self.origins {
            if let Origin::Discovered(discovery) = origin {
                discovery.has_settled.cancelled().await;
            }
            if origin.servers().iter().filter(is_untried).any(|server| server.is_up()) {
                break;
            }
        }

        let rank = |server: &&Arc<Server>| {
            let is_first = order.first == Some(server.id) && !server.is_down();
            (!is_first, server.rank())
        };
        self.list.read().iter().filter(is_untried).min_by_key(rank).cloned()
    }

    /// Opens a connection to one server and sends `requests`, of which the first is a bind. Returns
    /// the connection and the bind's response, which may be any refusal but `busy` or
    /// `unavailable`.
    async fn open_and_bind(
        &self,
        server: &Server,
        requests: &[&[u8]],
    ) -> Result<(Connection, Frame), Failure> {
        let (connection, responses) = self.dialer.open(server, requests).await?;
        let response = responses.into_iter().next().filter(|it| it.op() == op::BIND_RESPONSE);
        let response = response.ok_or(ldap::Malformed)?;

        if requests[0] == build::ANONYMOUS_BIND {
            self.anonymous_bind.lock().note(response.body());
        }
        Ok((connection, response))
    }

    fn list(&self) -> Arc<[Arc<Server>]> {
        Arc::clone(&self.list.read())
    }

    /// Returns the server with this ID, unless the SRV records no longer list it.
    fn find(&self, id: ServerId) -> Option<Arc<Server>> {
        self.list.read().iter().find(|server| server.id == id).cloned()
    }

    fn find_endpoint(&self, endpoint: &Endpoint) -> Option<Arc<Server>> {
        self.list.read().iter().find(|server| server.endpoint == *endpoint).cloned()
    }

    fn discoveries(&self) -> impl Iterator<Item = &Discovery> {
        self.origins.iter().filter_map(|origin| match origin {
            Origin::Fixed(_) => None,
            Origin::Discovered(discovery) => Some(discovery),
        })
    }

    /// Makes the list anew from the origins. A server that several of them name is in it once.
    fn update_list(&self) {
        let mut list = self.list.write();
        let mut updated: Vec<Arc<Server>> = Vec::new();
        for server in self.origins.iter().flat_map(Origin::servers) {
            if updated.iter().all(|listed| listed.endpoint != server.endpoint) {
                updated.push(server);
            }
        }
        *list = updated.into();
    }
}

impl Origin {
    /// Returns its servers in order of preference.
    fn servers(&self) -> Vec<Arc<Server>> {
        match self {
            Self::Fixed(server) => vec![Arc::clone(server)],
            Self::Discovered(discovery) => discovery.servers(),
        }
    }
}
