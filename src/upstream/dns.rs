//! Looks up the directory's names: the addresses of a host, and SRV records.
//!
//! Hosts go to the system's resolver, so that all of `nsswitch.conf` applies. That cannot look up
//! SRV records, so those go to the servers in `resolv.conf`. `upstream.dns_servers` replaces both.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::{ResolverBuilder, TokioResolver};
use tokio::net::lookup_host;
use tokio::time::timeout;

use crate::config::{self, DnsServer};

/// The most addresses of one host that are used.
const MAX_ADDRESSES: usize = 16;

/// The longest that the absence of a host is remembered. A zone may ask for hours, and would keep
/// a new server out of use for as long.
const MAX_NEGATIVE_TTL: Duration = Duration::from_secs(5);

/// Looks up names under one `[upstream]` table.
pub(super) struct Resolver {
    /// The client of `upstream.dns_servers`, if that is set.
    configured: Option<TokioResolver>,
    /// The longest that a lookup of SRV records takes.
    timeout: Duration,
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
        let servers = &settings.dns_servers;
        let timeout = settings.timeout;
        if servers.is_empty() {
            return Self { configured: None, timeout };
        }

        let config = ResolverConfig::from_name_servers(servers.iter().map(name_server).collect());
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let configured = build(builder, timeout).expect("only TLS settings can be unusable");
        Self { configured: Some(configured), timeout }
    }

    /// Returns the addresses of `host`, each once. The caller sets the timeout.
    pub async fn addresses(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
        let unresolved = |cause: String| format!("cannot resolve {host}: {cause}");
        let found: Vec<SocketAddr> = match &self.configured {
            Some(resolver) if host.parse::<IpAddr>().is_err() => {
                let lookup = resolver.lookup_ip(absolute(host)).await;
                let lookup = lookup.map_err(|error| unresolved(describe(&error)))?;
                lookup.iter().map(|ip| (ip, port).into()).collect()
            }
            _ => {
                lookup_host((host, port)).await.map_err(|it| unresolved(it.to_string()))?.collect()
            }
        };

        let mut addresses = Vec::new();
        for address in found {
            if addresses.len() < MAX_ADDRESSES && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        Ok(addresses)
    }

    /// Returns the SRV records of `name`, of which there is at least one, and how long they hold.
    pub async fn srv_records(&self, name: &str) -> Result<(Vec<SrvRecord>, Duration), String> {
        // The crate reads `resolv.conf` only once, and the network may come up after the proxy.
        let resolver = match &self.configured {
            Some(resolver) => resolver.clone(),
            None => TokioResolver::builder_tokio()
                .and_then(|builder| build(builder, self.timeout))
                .map_err(|error| format!("/etc/resolv.conf is unusable: {error}"))?,
        };

        let lookup = match timeout(self.timeout, resolver.srv_lookup(absolute(name))).await {
            Ok(lookup) => lookup.map_err(|error| describe(&error))?,
            Err(_elapsed) => return Err(describe(&NetError::Timeout)),
        };

        // The answer also holds any CNAME that led to the records.
        let mut records = Vec::new();
        for record in lookup.answers() {
            let RData::SRV(srv) = &record.data else { continue };
            let host = srv.target.to_ascii().trim_end_matches('.').to_ascii_lowercase();
            let (priority, weight, port) = (srv.priority, srv.weight, srv.port);
            records.push(SrvRecord { priority, weight, host, port });
        }
        if records.is_empty() {
            return Err("DNS has no such record".to_owned());
        }
        Ok((records, lookup.valid_until().saturating_duration_since(Instant::now())))
    }
}

/// Finishes a resolver whose lookups must end within `timeout`.
fn build(
    mut builder: ResolverBuilder<TokioRuntimeProvider>,
    timeout: Duration,
) -> Result<TokioResolver, NetError> {
    let options = builder.options_mut();
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    options.negative_max_ttl = Some(MAX_NEGATIVE_TTL);
    // This is the time for one attempt, and a lost datagram must leave room for another.
    options.timeout = options.timeout.min(timeout / 3);
    builder.build()
}

/// Describes a server that is asked over UDP, and over TCP for a reply that was cut off.
fn name_server(&DnsServer(address): &DnsServer) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}

/// Returns `name` with a final dot, so that no search domain is tried.
fn absolute(name: &str) -> String {
    format!("{}.", name.trim_end_matches('.'))
}

fn describe(error: &NetError) -> String {
    match error {
        _ if error.is_no_records_found() => "DNS has no such record".to_owned(),
        NetError::Timeout => "no DNS server has answered in time".to_owned(),
        _ => error.to_string(),
    }
}
