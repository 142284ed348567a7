//! A throwaway OpenLDAP server, which is the directory in most tests.
//!
//! Its configuration and first entries are slapd.conf and entries.ldif, beside this file.

use std::fs;
use std::net::TcpStream;
use std::process::{Child, Stdio};

use tempfile::TempDir;

use super::{ADMIN, Client, SUFFIX, command, eventually, free_port, run, signal};

/// A `slapd` with a database of its own. Dropping this kills it.
pub struct Slapd {
    /// The loopback port for plain LDAP.
    pub port: u16,
    /// The loopback port for LDAPS, which works if the configuration has a certificate.
    pub tls_port: u16,
    /// The folder that holds its configuration, its database and its Unix socket.
    pub folder: TempDir,
    /// The running server, or `None` between `kill` and `resume`.
    process: Option<Child>,
}

/// Lines to add to the usual slapd.conf.
#[derive(Default)]
pub struct Additions<'a> {
    /// The lines that go before the database.
    pub global: &'a str,
    /// The access rules that go before the usual ones.
    pub access: &'a str,
    /// The lines that go after the usual overlays.
    pub overlays: &'a str,
}

impl Additions<'_> {
    /// Starts a server with these lines and the usual entries.
    pub fn start(&self) -> Slapd {
        // `global` goes in last, so that no line of its own is taken for one of these places.
        let config = include_str!("slapd.conf")
            .replace("@SCHEMA@", concat!(env!("CARGO_MANIFEST_DIR"), "/schema"))
            .replacen("access to", &format!("{}\naccess to", self.access), 1)
            .replace("database monitor", &format!("{}\ndatabase monitor", self.overlays))
            .replace("@GLOBAL@", self.global);
        Slapd::from_config(&config, include_str!("entries.ldif"))
    }
}

impl Slapd {
    /// Starts a server with the usual configuration and entries, and waits until it listens.
    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts a server whose slapd.conf has the lines `global` before the database.
    pub fn with(global: &str) -> Self {
        Additions { global, ..Additions::default() }.start()
    }

    /// Starts a server from a whole slapd.conf, in which `@FOLDER@` stands for its folder, and
    /// loads the LDIF `entries`.
    pub fn from_config(config: &str, entries: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = config.replace("@FOLDER@", folder.path().to_str().unwrap());
        fs::write(folder.path().join("slapd.conf"), config).unwrap();

        fs::write(folder.path().join("entries.ldif"), entries).unwrap();
        run(command("slapadd")
            .args(["-q", "-f", "slapd.conf", "-b", SUFFIX, "-l", "entries.ldif"])
            .current_dir(&folder));

        let mut slapd = Self { port: free_port(), tls_port: free_port(), folder, process: None };
        slapd.resume();
        slapd
    }

    /// Returns its `ldap://` URL.
    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.port)
    }

    /// Returns its `ldaps://` URL.
    pub fn tls_url(&self) -> String {
        format!("ldaps://127.0.0.1:{}", self.tls_port)
    }

    /// Returns the `ldapi://` URL of its Unix socket.
    pub fn socket_url(&self) -> String {
        let path = format!("{}/ldapi", self.folder.path().display());
        format!("ldapi://{}", path.replace('/', "%2F"))
    }

    /// Stops or continues the process, to imitate a server that hangs.
    pub fn set_frozen(&self, is_frozen: bool) {
        signal(self.process.as_ref().unwrap(), if is_frozen { "STOP" } else { "CONT" });
    }

    /// Connects an anonymous client straight to the server.
    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    /// Connects a client straight to the server, and binds as the administrator.
    pub fn admin(&self) -> Client {
        self.client().bound_as(ADMIN)
    }

    /// Kills the server, if it is running, and waits for its exit.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Kills the server, and starts it again with `config` as its whole slapd.conf.
    pub fn restart_with(&mut self, config: &str) {
        self.kill();
        fs::write(self.folder.path().join("slapd.conf"), config).unwrap();
        self.resume();
    }

    /// Starts the server, and waits until it listens. After a `kill` it has the same data and
    /// ports.
    pub fn resume(&mut self) {
        let mut slapd = command("slapd");
        let urls = [self.socket_url(), self.tls_url(), self.url()].join(" ");
        slapd.args(["-d0", "-f", "slapd.conf", "-h", &urls]).current_dir(&self.folder);
        let process = self.process.insert(slapd.stdin(Stdio::null()).spawn().unwrap());

        eventually("slapd listens", || {
            assert!(process.try_wait().unwrap().is_none(), "slapd did not start");
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }
}

impl Drop for Slapd {
    fn drop(&mut self) {
        self.kill();
    }
}
