//! Real clients and other directories. `scripts/interop` starts the servers and runs these.

mod certificates;
mod clients;
mod daemon;
mod features;
mod feeds;
mod indexes;
mod living;
mod logins;
mod names;
mod network;
pub mod recipes;
mod schemas;
mod side_effects;
mod spellings;

use tempfile::NamedTempFile;

use crate::certificates::fingerprint_of;
use crate::routes::are_alike;
use crate::support::request::*;
use crate::support::*;

/// The folder of the programs and settings that drive real clients.
const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop");

/// The folder in which Samba has made its own authority and certificate.
const SAMBA_TLS: &str = "/run/interop/samba/private/tls";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    OpenLdap,
    Ds389,
    Samba,
}

pub const KINDS: [Kind; 3] = [Kind::OpenLdap, Kind::Ds389, Kind::Samba];

/// A directory with a public reader: anonymous, or an account where anonymous is refused.
pub struct Directory {
    pub kind: Kind,
    /// The port for plain LDAP. For Samba, a relay there adds the TLS that it demands.
    pub port: u16,
    pub people: &'static str,
    /// The name and the password.
    pub reader: [String; 2],
    admin: [String; 2],
    password_file: NamedTempFile,
    _slapd: Option<Slapd>,
}

impl Directory {
    pub fn open(kind: Kind) -> Self {
        let password = std::env::var("INTEROP_PASSWORD").expect("run scripts/interop");
        let slapd = (kind == Kind::OpenLdap).then(Slapd::start);
        let (port, people, admin) = match (&slapd, kind) {
            (Some(slapd), _) => (slapd.port, PEOPLE, [ADMIN, PASSWORD]),
            (_, Kind::Ds389) => (3890, PEOPLE, ["cn=Directory Manager", &password]),
            _ => (3891, "CN=Users,DC=example,DC=org", [r"EXAMPLE\administrator", &password]),
        };
        let reader =
            if kind == Kind::Samba { ["administrator@example.org", &password] } else { [""; 2] };
        let password_file = NamedTempFile::new().unwrap();
        std::fs::write(&password_file, &password).unwrap();
        let [reader, admin] = [reader, admin].map(|pair| pair.map(str::to_owned));
        Self { kind, port, people, reader, admin, password_file, _slapd: slapd }
    }

    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.port)
    }

    /// Returns the URL by which a proxy reaches it with no relay, and the lines that this needs
    /// under `[upstream]`.
    pub fn upstream(&self) -> (String, String) {
        if self.kind != Kind::Samba {
            return (self.url(), String::new());
        }
        let fingerprint = fingerprint_of(&format!("{SAMBA_TLS}/cert.pem"));
        ("ldaps://127.0.0.1".to_owned(), format!("fingerprints = ['{fingerprint}']\n"))
    }

    /// Returns the `[[public]]` table for the reader, or nothing if that is anonymous.
    pub fn public_table(&self) -> String {
        let [name, _] = &self.reader;
        if name.is_empty() { String::new() } else { public_with_file(name, &self.password_file) }
    }

    /// Starts a proxy for which the reader is public. `settings` are further tables.
    pub fn proxy(&self, settings: &str) -> Proxy {
        let (url, trust) = self.upstream();
        Proxy::start(&[&url], &format!("{trust}{}{settings}", self.public_table()))
    }

    pub fn admin(&self) -> Client {
        log_in(self.port, &self.admin)
    }

    pub fn reader_at(&self, port: u16) -> Client {
        log_in(port, &self.reader)
    }

    /// Returns the DN. `more` is written as for `add`.
    pub fn add_user(&self, uid: &str, number: u32, more: &str) -> String {
        let (rdn, classes) = match self.kind {
            Kind::Samba => ("cn", "user posixAccount cacheObject"),
            _ => ("uid", "inetOrgPerson posixAccount cacheObject"),
        };
        let dn = format!("{rdn}={uid},{}", self.people);
        let attributes = format!(
            "uid: {uid}; cn: {uid}; sn: old; mail: {uid}@example.org; uidNumber: {number}; \
             gidNumber: 100; homeDirectory: /home/{uid}; description: old; {more}"
        );
        self.admin().succeed(&add(&dn, classes, attributes.trim_end_matches("; ")));
        dn
    }

    /// Checks that a miss and a hit each give the directory's answer, and returns it.
    #[track_caller]
    pub fn assert_cached_faithfully(&self, proxy: &Proxy, search: &Request) -> Answer {
        let direct = self.reader_at(self.port).ask(search);
        let (mut client, before) = (self.reader_at(proxy.port), hits(proxy));
        for _ in 0..2 {
            let proxied = client.ask(search);
            // 389 DS puts the attributes that are asked for by name last.
            let is_reordered = self.kind == Kind::Ds389 && are_alike(&proxied, &direct);
            assert!(proxied == direct || is_reordered, "{search:?}\n{proxied:?}\n{direct:?}");
        }
        eventually(&format!("{search:?} hits"), || hits(proxy) > before);
        direct
    }
}

/// Returns how many hits the log of `proxy` shows.
pub fn hits(proxy: &Proxy) -> usize {
    proxy.lines_with("outcome=\"hit\"").len()
}

/// Fails the test unless `scripts/interop` started it, because the network, the users and /etc are
/// otherwise the machine's own.
pub fn require_namespaces() {
    assert!(std::env::var_os("INTEROP_PASSWORD").is_some(), "run scripts/interop");
}

/// Connects to a loopback port, and binds.
pub fn log_in(port: u16, [name, password]: &[String; 2]) -> Client {
    let mut client = Client::connect(port);
    client.succeed(&bind(name, password));
    client
}
