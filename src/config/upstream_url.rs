//! The types of the settings that say where the directory's servers are: `upstream.urls` and
//! `upstream.dns_servers`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use super::Endpoint;
use super::value::{Input, Value};

/// What is put before a domain to give the name of its LDAP servers' SRV records (RFC 2782).
const SERVICE_LABELS: &str = "_ldap._tcp";

/// The port of a DNS server that names none.
const DNS_PORT: u16 = 53;

/// One item of `upstream.urls`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpstreamUrl {
    /// One server.
    Server(Endpoint),
    /// The servers that a name's SRV records list, written `ldap+srv://` or `ldaps+srv://`.
    Srv(SrvName),
}

/// A name that has SRV records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SrvName {
    /// The whole name in lower case, such as `_ldap._tcp.example.org`.
    pub name: String,
    /// Whether the servers are reached by `ldaps://`.
    pub is_tls: bool,
}

impl UpstreamUrl {
    /// Returns whether TLS starts with each connection. StartTLS does not count.
    pub fn is_tls(&self) -> bool {
        match self {
            Self::Server(endpoint) => endpoint.is_tls(),
            Self::Srv(srv) => srv.is_tls,
        }
    }

    /// Returns whether it is a Unix socket.
    pub fn is_unix(&self) -> bool {
        matches!(self, Self::Server(Endpoint::Unix(_)))
    }

    /// Returns whether it has a name that must be resolved.
    pub fn needs_dns(&self) -> bool {
        match self {
            Self::Server(Endpoint::Tcp { host, .. }) => host.parse::<IpAddr>().is_err(),
            Self::Server(Endpoint::Unix(_)) => false,
            Self::Srv(_) => true,
        }
    }
}

impl Value for UpstreamUrl {
    fn read(input: &Input) -> Result<Self, String> {
        let url = input.single()?.to_ascii_lowercase();
        match url.split_once("://") {
            Some(("ldap+srv", name)) => SrvName::read(name, false).map(Self::Srv),
            Some(("ldaps+srv", name)) => SrvName::read(name, true).map(Self::Srv),
            Some((scheme, _)) if !["ldap", "ldaps", "ldapi"].contains(&scheme) => {
                Err("the scheme must be ldap://, ldaps://, ldapi://, ldap+srv:// or ldaps+srv://"
                    .into())
            }
            _ => Endpoint::read(input).map(Self::Server),
        }
    }
}

/// The snapshot's origin and the default `fleet.namespace` are digests of this text, so it must
/// stay the same in later versions.
impl fmt::Display for UpstreamUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Server(endpoint) => endpoint.fmt(f),
            Self::Srv(srv) => srv.fmt(f),
        }
    }
}

impl SrvName {
    /// Reads a domain, or a whole name that starts with its service, such as that of one site.
    fn read(text: &str, is_tls: bool) -> Result<Self, String> {
        let text = text.trim_end_matches('/').trim_end_matches('.');
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let is_label = |label: &str| (1..64).contains(&label.len()) && label.bytes().all(is_legal);
        if !text.split('.').all(is_label) || text.parse::<IpAddr>().is_ok() {
            return Err("give a domain without a port, as in ldap+srv://example.org".to_owned());
        }

        let has_service = text.starts_with('_');
        let name = if has_service { text.to_owned() } else { format!("{SERVICE_LABELS}.{text}") };
        Ok(Self { name, is_tls })
    }

    /// Returns the domain, which is all that follows the last label with an underscore.
    pub fn domain(&self) -> &str {
        let last_service = self.name.rfind("._").map_or(0, |dot| dot + 1);
        self.name[last_service..].split_once('.').map_or("", |(_, domain)| domain)
    }
}

impl fmt::Display for SrvName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}+srv://{}", if self.is_tls { "ldaps" } else { "ldap" }, self.name)
    }
}

/// The address of a DNS server, written as an IP address with or without a port.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DnsServer(pub SocketAddr);

impl DnsServer {
    /// Returns the servers that the text of a `resolv.conf` names. As for the C library, those are
    /// the first three, or else this machine.
    pub fn all_in(resolv_conf: &str) -> Vec<Self> {
        let server_in = |line: &str| {
            let address = line.strip_prefix("nameserver")?.split_whitespace().next()?;
            Some(Self((address.parse::<IpAddr>().ok()?, DNS_PORT).into()))
        };
        let servers: Vec<_> = resolv_conf.lines().filter_map(server_in).take(3).collect();
        if servers.is_empty() { vec![Self(([127, 0, 0, 1], DNS_PORT).into())] } else { servers }
    }
}

impl Value for DnsServer {
    fn read(input: &Input) -> Result<Self, String> {
        let text = input.single()?;
        let without_port = || text.trim_matches(['[', ']']).parse::<IpAddr>();
        let address = text.parse().or_else(|_| without_port().map(|ip| (ip, DNS_PORT).into()));
        address.map(Self).map_err(|_| "write an IP address, such as 192.0.2.53".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolv_conf_gives_its_servers_or_else_this_machine() {
        let addresses = |text| DnsServer::all_in(text).iter().map(|it| it.0.to_string()).collect();
        let text =
            "search -bad..\n#nameserver 192.0.2.9\nnameserver\t192.0.2.1 # a\nnameserver ::1";
        let [named, absent]: [Vec<_>; 2] = [text, "options timeout:0"].map(addresses);

        assert_eq!(named, ["192.0.2.1:53", "[::1]:53"]);
        assert_eq!(absent, ["127.0.0.1:53"]);
    }

    #[test]
    fn a_domain_or_a_whole_name_gives_the_records_to_look_up() {
        for (written, meant) in [
            ("LDAP+SRV://Example.org./", "ldap+srv://_ldap._tcp.example.org"),
            ("ldaps+srv://_ldaps._tcp.example.org", "ldaps+srv://_ldaps._tcp.example.org"),
            (
                "ldap+srv://_ldap._tcp.paris._sites.example.org",
                "ldap+srv://_ldap._tcp.paris._sites.example.org",
            ),
        ] {
            let url = UpstreamUrl::read(&Input::from_text(written)).unwrap();
            assert_eq!(url.to_string(), meant);
            assert!(matches!(url, UpstreamUrl::Srv(srv) if srv.domain() == "example.org"));
        }
        for wrong in ["ldap+srv://", "ldap+srv://a:389", "ldap+srv://192.0.2.1", "srv://a"] {
            assert!(UpstreamUrl::read(&Input::from_text(wrong)).is_err(), "{wrong}");
        }
    }
}
