//! Looks up the directory's names: the addresses of a host, and SRV records.
//!
//! Hosts go to the system's resolver, so that all of `nsswitch.conf` applies. That cannot look up
//! SRV records, so those go to the servers in `resolv.conf`. `upstream.dns_servers` replaces both.
//!
//! Each DNS server has a client of its own. The pool of `hickory-resolver` gives up on all of them
//! if one refuses, and cannot fall back to TCP while one is silent.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::net::lookup_host;
use tokio::time::timeout;

use crate::config::{self, DnsServer};
use crate::net;

/// The most addresses of one host that are used.
const MAX_ADDRESSES: usize = 16;

/// The longest that the absence of a host is remembered. A zone may ask for hours, and would keep
/// a new server out of use for as long.
const MAX_NEGATIVE_TTL: Duration = Duration::from_secs(5);

/// How long the addresses of one family wait for those of the other (RFC 8305, 3). Some DNS servers
/// never answer for IPv6.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);

/// Looks up names under one `[upstream]` table.
pub(super) struct Resolver {
    /// A client for each of `upstream.dns_servers`.
    configured: Vec<TokioResolver>,
    /// The position of the DNS server that last had an answer, which is asked first.
    first_server: AtomicUsize,
    /// The longest that a lookup takes.
    timeout: Duration,
}

/// The reason why a lookup has found nothing.
#[derive(Debug, thiserror::Error)]
pub(super) enum LookupError {
    /// The name has no record of the wanted type.
    #[error("DNS has no such record")]
    Absent,
    /// No DNS server could tell. The text says why.
    #[error("{0}")]
    Failed(String),
}

impl LookupError {
    pub fn timeout() -> Self {
        Self::Failed("no DNS server has answered in time".to_owned())
    }

    /// Sums up a lookup in which each server has given one of `errors`.
    fn of_all(errors: Vec<NetError>) -> Self {
        match errors.first() {
            _ if errors.iter().any(NetError::is_no_records_found) => Self::Absent,
            Some(NetError::Timeout) | None => Self::timeout(),
            Some(error) => Self::Failed(error.to_string()),
        }
    }

    /// Converts the error of the system's resolver, of which only the text tells the kind.
    fn of_system(error: io::Error) -> Self {
        let text = error.to_string();
        let is_absent = ["not known", "No address"].iter().any(|words| text.contains(words));
        if is_absent { Self::Absent } else { Self::Failed(text) }
    }
}

/// One SRV record (RFC 2782).
#[derive(Clone)]
pub(super) struct SrvRecord {
    pub priority: u16,
    pub weight: u16,
    /// The server's name in lower case, without the final dot. It is empty in the record that says
    /// that there is no such service.
    pub host: String,
    pub port: u16,
}

impl Resolver {
    /// Makes the resolver, and sends nothing.
    pub fn new(settings: &config::Upstream) -> Self {
        let timeout = settings.timeout;
        let configured = settings.dns_servers.iter().map(|&it| client_of(it, timeout)).collect();
        Self { configured, first_server: AtomicUsize::new(0), timeout }
    }

    /// Returns the addresses of the name `host`, each once. The caller sets the timeout.
    pub async fn addresses(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, LookupError> {
        let found = if self.configured.is_empty() {
            lookup_host((host, port)).await.map(Vec::from_iter).map_err(LookupError::of_system)
        } else {
            let ips = Box::pin(self.ask_for_addresses(host)).await;
            ips.map(|ips| ips.into_iter().map(|ip| (ip, port).into()).collect())
        };

        let mut addresses = Vec::new();
        for address in found? {
            if addresses.len() < MAX_ADDRESSES && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        Ok(addresses)
    }

    /// Returns the SRV records of `name`, of which there is at least one, and how long they hold.
    pub async fn srv_records(&self, name: &str) -> Result<(Vec<SrvRecord>, Duration), LookupError> {
        // The file is read each time, since the network may come up after the proxy.
        let mut clients = self.configured.clone();
        if clients.is_empty() {
            let resolv_conf = std::fs::read("/etc/resolv.conf").unwrap_or_default();
            let servers = DnsServer::all_in(&String::from_utf8_lossy(&resolv_conf));
            clients = servers.into_iter().map(|server| client_of(server, self.timeout)).collect();
        }
        let lookup = self.ask(&clients, name, RecordType::SRV).await?;

        // The answer also holds any CNAME that led to the records.
        let mut records = Vec::new();
        for record in lookup.answers() {
            let RData::SRV(srv) = &record.data else { continue };
            let host = srv.target.to_ascii().trim_end_matches('.').to_ascii_lowercase();
            let (priority, weight, port) = (srv.priority, srv.weight, srv.port);
            records.push(SrvRecord { priority, weight, host, port });
        }
        if records.is_empty() {
            return Err(LookupError::Absent);
        }
        Ok((records, lookup.valid_until().saturating_duration_since(Instant::now())))
    }

    /// Asks the configured servers for the IPv4 and the IPv6 addresses of `host`.
    async fn ask_for_addresses(&self, host: &str) -> Result<Vec<IpAddr>, LookupError> {
        let ask = async |family| {
            let lookup = self.ask(&self.configured, host, family).await?;
            Ok::<Vec<_>, LookupError>(
                lookup.answers().iter().filter_map(|it| it.data.ip_addr()).collect(),
            )
        };
        let mut ipv4 = pin!(ask(RecordType::A));
        let mut ipv6 = pin!(ask(RecordType::AAAA));

        let (first, second) = tokio::select! {
            first = &mut ipv4 => (first, ipv6),
            first = &mut ipv6 => (first, ipv4),
        };
        let mut addresses = match first {
            Ok(addresses) => addresses,
            // That one family is absent does not show that the other is.
            Err(LookupError::Absent) => return second.await,
            Err(failure) => return second.await.map_err(|_| failure),
        };
        if let Ok(Ok(more)) = timeout(RESOLUTION_DELAY, second).await {
            addresses.extend(more);
        }
        Ok(addresses)
    }

    /// Returns the first answer that any of `clients` has.
    async fn ask(
        &self,
        clients: &[TokioResolver],
        name: &str,
        kind: RecordType,
    ) -> Result<Lookup, LookupError> {
        // The final dot rules out search domains, and `Name`'s usual parser refuses `New_York`.
        let name = Name::from_ascii(format!("{}.", name.trim_end_matches('.')));
        let name =
            name.map_err(|error| LookupError::Failed(format!("it is no DNS name: {error}")))?;

        let first = self.first_server.load(Ordering::Relaxed);
        let mut attempts = Vec::new();
        for position in (0..clients.len()).map(|offset| (first + offset) % clients.len()) {
            let (client, name, limit) = (clients[position].clone(), name.clone(), self.timeout);
            attempts.push(async move {
                let result = timeout(limit, client.lookup(name, kind)).await;
                Ok((position, result.map_err(|_elapsed| NetError::Timeout)??))
            });
        }

        let (position, lookup) = net::first_success(attempts).await.map_err(LookupError::of_all)?;
        self.first_server.store(position, Ordering::Relaxed);
        Ok(lookup)
    }
}

/// Makes a client that asks `server` over UDP, and over TCP for a reply that was cut off.
fn client_of(DnsServer(address): DnsServer, timeout: Duration) -> TokioResolver {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }

    let config = ResolverConfig::from_name_servers(vec![server]);
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    options.negative_max_ttl = Some(MAX_NEGATIVE_TTL);
    // The client sends a lost datagram again within this time.
    options.timeout = timeout;
    builder.build().expect("only TLS settings can be unusable")
}
