//! Turns the SRV records of one name into servers in order of preference (RFC 2782).
//!
//! Replication lags, so a proxy sends all its requests to one server, and the weights spread the
//! proxies instead. A server's place follows from its record and a random number that stays the
//! same for as long as the process runs. So a lookup that finds the same records moves no request.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::dns::{Resolver, SrvRecord};
use super::server::Server;
use crate::config::{self, Endpoint, SrvName};

/// The most servers of one name that are used. A large domain lists hundreds, and each may get
/// health checks.
pub const MAX_SERVERS: usize = 16;

/// The weight that stands for 0, which is to have a very small chance of coming first.
const LEAST_WEIGHT: f64 = 0.001;

/// The bounds on the time between two lookups, whatever the records' TTL.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

/// How long after a failed lookup the next is made, while there are servers from an earlier one.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The ports of LDAP and of the global catalog, each with its port for LDAPS. Active Directory
/// publishes only the former.
const TLS_PORTS: [(u16, u16); 2] = [(389, 636), (3268, 3269)];

/// The servers that one `ldap+srv://` URL leads to.
pub(super) struct Discovery {
    pub srv: SrvName,
    /// Whether a server must be in the name's domain. Otherwise whoever can forge a DNS reply could
    /// name a host of their own, whose certificate would pass.
    must_be_in_domain: bool,
    /// Is cancelled once there are servers, or the first lookup has failed.
    pub has_settled: CancellationToken,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The servers of the last lookup that succeeded, in order of preference.
    servers: Vec<Arc<Server>>,
    /// Why the last lookup gave no server, if it did not.
    failure: Option<String>,
}

impl Discovery {
    /// Makes a discovery that has no server yet.
    pub fn new(srv: SrvName, settings: &config::Upstream) -> Self {
        let uses_tls = srv.is_tls || settings.starttls;
        Self {
            srv,
            must_be_in_domain: uses_tls && settings.tls().trusts_any_public_host(),
            has_settled: CancellationToken::new(),
            state: Mutex::default(),
        }
    }

    /// Starts from the servers of `earlier`, which a reload is replacing, in case DNS is down.
    pub fn inherit(&self, earlier: &Self) {
        let endpoints = earlier.servers().into_iter().map(|server| server.endpoint.clone());
        let allowed: Vec<_> = endpoints.filter(|endpoint| self.allows(endpoint)).collect();
        if !allowed.is_empty() {
            self.state.lock().servers =
                allowed.into_iter().map(Server::new).map(Arc::new).collect();
            self.has_settled.cancel();
        }
    }

    /// Returns the servers in order of preference.
    pub fn servers(&self) -> Vec<Arc<Server>> {
        self.state.lock().servers.clone()
    }

    /// Returns why the last lookup gave no server, if it did not.
    pub fn failure(&self) -> Option<String> {
        self.state.lock().failure.clone()
    }

    /// Looks the records up, and returns when to do so again. After a failure the servers stay as
    /// they were, so that an outage of DNS is none of the directory.
    pub async fn look_up(&self, resolver: &Resolver) -> Duration {
        let lookup = resolver.srv_records(&self.srv.name).await.map_err(|error| error.to_string());
        let result = lookup.and_then(|(records, ttl)| self.update(records).map(|()| ttl));

        let mut state = self.state.lock();
        let had_failed = std::mem::replace(&mut state.failure, result.clone().err()).is_some();
        match result {
            Ok(ttl) => ttl.clamp(MIN_INTERVAL, MAX_INTERVAL),
            Err(cause) => {
                if !had_failed {
                    warn!(
                        url = %self.srv, cause,
                        "cannot find servers; any known ones stay in use"
                    );
                }
                if state.servers.is_empty() { MIN_INTERVAL } else { RETRY_INTERVAL }
            }
        }
    }

    /// Replaces the servers by those of `records`. One that is known keeps its health.
    fn update(&self, mut records: Vec<SrvRecord>) -> Result<(), String> {
        static DRAWS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        records.retain(|record| !record.host.is_empty());
        sort(&mut records, &DRAWS);

        let mut endpoints = Vec::new();
        for endpoint in records.iter().map(|record| self.endpoint_of(record)) {
            if endpoints.len() < MAX_SERVERS
                && self.allows(&endpoint)
                && !endpoints.contains(&endpoint)
            {
                endpoints.push(endpoint);
            }
        }
        if endpoints.is_empty() {
            return Err(match records.first() {
                None => "the record says that the domain has no such service".to_owned(),
                Some(SrvRecord { host, .. }) => format!(
                    "{host:?} is outside {}; set upstream.ca_file, fingerprints or tls_name to \
                     trust it",
                    self.srv.domain()
                ),
            });
        }

        let known = &mut self.state.lock().servers;
        if !known.iter().map(|server| &server.endpoint).eq(&endpoints) {
            let urls: Vec<_> = endpoints.iter().map(ToString::to_string).collect();
            info!(url = %self.srv, servers = urls.join(" "), "found servers");
        }
        let known_or_new = |endpoint| match known.iter().find(|it| it.endpoint == endpoint) {
            Some(server) => Arc::clone(server),
            None => Arc::new(Server::new(endpoint)),
        };
        *known = endpoints.into_iter().map(known_or_new).collect();
        Ok(())
    }

    fn endpoint_of(&self, record: &SrvRecord) -> Endpoint {
        let is_tls = self.srv.is_tls;
        let port = match TLS_PORTS.iter().find(|(plain_port, _)| *plain_port == record.port) {
            Some(&(_, tls_port)) if is_tls => tls_port,
            _ => record.port,
        };
        Endpoint::Tcp { host: record.host.clone(), port, is_tls }
    }

    fn allows(&self, endpoint: &Endpoint) -> bool {
        let Endpoint::Tcp { host, .. } = endpoint else { return false };
        let is_in_domain = format!(".{host}").ends_with(&format!(".{}", self.srv.domain()));
        is_in_domain || !self.must_be_in_domain
    }
}

/// Puts `records` in order of preference. `draws` gives each server its random number.
///
/// Ordering by an exponentially distributed number over the weight is the same as RFC 2782's
/// repeated weighted choice.
fn sort(records: &mut [SrvRecord], draws: &RandomState) {
    let weighted_draw = |record: &SrvRecord| {
        let uniform = draws.hash_one((&record.host, record.port)) as f64 / u64::MAX as f64;
        -uniform.ln() / f64::from(record.weight).max(LEAST_WEIGHT)
    };
    records.sort_by(|a, b| {
        a.priority.cmp(&b.priority).then_with(|| weighted_draw(a).total_cmp(&weighted_draw(b)))
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(host: &str, priority: u16, weight: u16) -> SrvRecord {
        SrvRecord { priority, weight, host: host.to_owned(), port: 389 }
    }

    #[test]
    fn priority_comes_first_and_weights_spread_the_proxies() {
        let mut firsts = Vec::new();
        for _proxy in 0..10_000 {
            let mut records = [
                record("spare", 1, 900),
                record("a", 0, 30),
                record("b", 0, 10),
                record("z", 0, 0),
            ];
            sort(&mut records, &RandomState::new());
            assert_eq!(records[3].host, "spare");
            firsts.push(records[0].host.clone());
        }

        // The bounds are over ten standard deviations away.
        let count = |host: &str| firsts.iter().filter(|first| *first == host).count();
        assert!((7000..8000).contains(&count("a")) && count("z") < 20);
    }

    #[test]
    fn over_tls_only_the_domains_own_hosts_are_used_on_their_tls_ports() {
        let srv = SrvName { name: "_ldap._tcp.example.org".to_owned(), is_tls: true };
        let discovery = Discovery::new(srv, &config::Upstream::default());
        let records = [record("dc.example.org", 1, 0), record("dc.badexample.org", 0, 0)];

        assert!(discovery.update(records[1..].to_vec()).unwrap_err().contains("is outside"));
        discovery.update(records.to_vec()).unwrap();
        let urls: Vec<_> = discovery.servers().iter().map(|it| it.endpoint.to_string()).collect();
        assert_eq!(urls, ["ldaps://dc.example.org:636"]);
    }
}
