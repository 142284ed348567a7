//! Starts the servers that the benchmark measures: ttldap, the directory and the peers.
//!
//! Each is a child process on loopback ports, pinned to the core that the load generator does not
//! use. A constructor's `upstream` is the server to which the new one passes its requests.

use std::fs;
use std::net::TcpStream;
use std::process::{Child, Command};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::dataset::ATTRIBUTES;
use crate::floor;
use crate::process::{LOAD_CORE, SERVER_CORE, on_server_core, pin};
use crate::support::{ADMIN_SIDE, Client, Pki, Proxy, eventually, free_port, run};

/// The certificate authority that issues every server's certificate.
pub static PKI: LazyLock<Pki> = LazyLock::new(Pki::start);

/// The start of every slapd.conf in the benchmark.
pub const SLAPD_PREAMBLE: &str = concat!(
    "include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
include /etc/ldap/schema/nis.schema
include ",
    env!("CARGO_MANIFEST_DIR"),
    "/schema/ttl.schema
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload back_ldap
moduleload pcache
moduleload syncprov
loglevel 0
sizelimit unlimited
conn_max_pending 1000
"
);

/// A running server. Dropping this kills it.
pub struct Server {
    /// Its name in tables and failure messages.
    pub name: &'static str,
    /// The port for plain LDAP.
    pub port: u16,
    /// The port for LDAPS, if the server has one.
    pub tls_port: Option<u16>,
    /// Whether the proxies in front of it use LDAPS.
    pub is_reached_over_tls: bool,
    process: Child,
    /// Its working directory, which holds its configuration.
    folder: TempDir,
}

impl Server {
    /// Starts a slapd from the slapd.conf in `folder`, to which it adds a certificate.
    pub fn slapd(name: &'static str, folder: TempDir) -> Self {
        let port = free_port();
        let tls_port = free_port();

        let file = folder.path().join("slapd.conf");
        let config = PKI.for_slapd(PKI.local()) + &fs::read_to_string(&file).unwrap();
        fs::write(&file, config).unwrap();

        let urls = format!("ldaps://127.0.0.1:{tls_port} ldap://127.0.0.1:{port}");
        let mut slapd = on_server_core("slapd");
        slapd.args(["-d0", "-f", "slapd.conf", "-h", &urls]);
        Self::spawn(name, port, Some(tls_port), folder, &mut slapd)
    }

    /// Starts OpenLDAP's caching proxy, with templates that cover the searches of `dataset`.
    pub fn pcache(upstream: &Self) -> Self {
        let overlay = format!(
            "overlay pcache
pcache mdb 100000 1 1000 3600
pcacheMaxQueries 100000
pcacheAttrset 0 {ATTRIBUTES}
pcacheTemplate (uid=) 0 3600
pcacheTemplate (gidNumber=) 0 3600
directory .
maxsize 1073741824
dbnosync
index objectClass,uid,gidNumber,pcacheQueryID eq
"
        );
        Self::back_ldap("pcache", upstream, &overlay)
    }

    /// Starts a slapd that passes requests on. `overlay` is further lines for its database.
    pub fn back_ldap(name: &'static str, upstream: &Self, overlay: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "{SLAPD_PREAMBLE}database ldap
suffix dc=example,dc=org
rootdn cn=admin,dc=example,dc=org
uri {}
{overlay}",
            upstream.url()
        );
        fs::write(folder.path().join("slapd.conf"), config).unwrap();

        Self::slapd(name, folder)
    }

    /// Starts ttldap with its metrics on and its default log level. `settings` continues the
    /// `[upstream]` table, and may go on with other tables.
    pub fn ttldap(upstream: &Self, settings: &str) -> Self {
        Self::ttldap_from(env!("CARGO_BIN_EXE_ttldap"), upstream, settings)
    }

    /// Does the same as [`Self::ttldap`], with the program at the path `binary`.
    pub fn ttldap_from(binary: &str, upstream: &Self, settings: &str) -> Self {
        let port = free_port();
        let tls_port = free_port();
        let folder = tempfile::tempdir().unwrap();

        let config = format!(
            "[[listen]]\nurl = 'ldaps://127.0.0.1:{}'\n[[listen]]\nurl = 'ldap://127.0.0.1:{}'
[tls]\n{}{ADMIN_SIDE}[upstream]\nurls = ['{}']\n{settings}",
            tls_port,
            port,
            PKI.local().keys(),
            upstream.url()
        );
        fs::write(folder.path().join("ttldap.toml"), config).unwrap();

        let mut ttldap = on_server_core(binary);
        ttldap.stderr(fs::File::create(folder.path().join("log")).unwrap());
        ttldap.args(["--config", "ttldap.toml"]);
        Self::spawn("ttldap", port, Some(tls_port), folder, &mut ttldap)
    }

    /// Starts HAProxy as a plain TCP relay.
    pub fn haproxy(upstream: &Self) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();

        let config = format!(
            "global\nmaxconn 1000\nlisten ldap\nmode tcp\nbind 127.0.0.1:{port}\ntimeout connect 1s
timeout client 1h\ntimeout server 1h\nserver slapd 127.0.0.1:{}\n",
            upstream.port
        );
        fs::write(folder.path().join("haproxy.cfg"), config).unwrap();

        let mut haproxy = on_server_core("haproxy");
        haproxy.args(["-db", "-f", "haproxy.cfg"]);
        Self::spawn("HAProxy", port, None, folder, &mut haproxy)
    }

    /// Starts the benchmark's own binary as the floor server, which copies the answers of
    /// `upstream` once and then replays them.
    pub fn floor(upstream: &Self) -> Self {
        let port = free_port();
        let mut floor = on_server_core(std::env::current_exe().unwrap().to_str().unwrap());
        floor.args([floor::MODE, &port.to_string(), &upstream.port.to_string()]);
        Self::spawn("floor", port, None, tempfile::tempdir().unwrap(), &mut floor)
    }

    /// Runs `command` in `folder`, and waits until it listens on `port`.
    fn spawn(
        name: &'static str,
        port: u16,
        tls_port: Option<u16>,
        folder: TempDir,
        command: &mut Command,
    ) -> Self {
        let process = command.current_dir(&folder).spawn().unwrap();
        let mut server = Self { name, port, tls_port, is_reached_over_tls: false, process, folder };

        eventually(&format!("{name} listens"), || {
            assert!(server.process.try_wait().unwrap().is_none(), "{name} did not start");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    /// Returns the URL by which a proxy reaches it.
    pub fn url(&self) -> String {
        match self.tls_port.filter(|_| self.is_reached_over_tls) {
            Some(tls_port) => format!("ldaps://127.0.0.1:{tls_port}"),
            None => format!("ldap://127.0.0.1:{}", self.port),
        }
    }

    /// Connects an anonymous blocking client.
    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    /// Returns its process ID.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Returns the output of `ttldap stats --json`. The server must be a ttldap.
    pub fn stats(&self) -> serde_json::Value {
        let arguments = ["stats", "--json", "--config", "ttldap.toml"];
        let output = run(Proxy::command().args(arguments).current_dir(&self.folder));
        serde_json::from_str(&output).unwrap()
    }

    /// Returns what it has logged. The server must be a ttldap.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Runs `work` with this server moved to the load generator's core, so that it takes no time
    /// from the server that is being measured.
    pub fn on_load_core<T>(&self, work: impl FnOnce() -> T) -> T {
        pin(self.id(), LOAD_CORE);
        let result = work();
        pin(self.id(), SERVER_CORE);
        result
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
