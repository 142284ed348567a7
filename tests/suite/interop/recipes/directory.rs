//! The OpenLDAP server behind the recipes, whose own log says how much it was asked.
//!
//! A `Tap` cannot count here, because the proxy and SSSD speak TLS to the directory.

use std::fs;
use std::net::TcpStream;

use tempfile::NamedTempFile;

use super::entries;
use crate::interop::daemon::Daemon;
use crate::support::*;

/// A running `slapd` with TLS, rfc2307bis groups and the entries of `entries`.
pub struct Directory {
    /// The authority that signed its certificate.
    pub pki: Pki,
    /// The ports and the database. Its own process is stopped, because that writes no log.
    pub slapd: Slapd,
    process: Daemon,
    _nis_schema: NamedTempFile,
}

/// Whether the directory offers the dereference control.
#[derive(Clone, Copy, PartialEq)]
pub enum Dereferencing {
    Offered,
    Absent,
}

/// What the directory has received.
#[derive(Debug, Default)]
pub struct Counts {
    pub connections: usize,
    pub users_binds: usize,
    /// All other operations, except unbinds and abandons.
    pub others: usize,
}

impl Directory {
    /// Starts the server, and waits until it listens.
    pub fn start(dereferencing: Dereferencing) -> Self {
        let pki = Pki::start();
        let nis_schema = rfc2307bis_schema();
        let global = format!(
            "include {}\ninclude {}/schema/ttl.schema\n{}",
            nis_schema.path().display(),
            env!("CARGO_MANIFEST_DIR"),
            pki.for_slapd(pki.local())
        );
        let mut config = include_str!("../../../interop/slapd.conf").replace("@GLOBAL@", &global);
        if dereferencing == Dereferencing::Offered {
            config += "moduleload deref\noverlay deref\n";
        }

        let mut slapd = Slapd::from_config(&config, &entries::ldif());
        slapd.kill();
        let urls = [slapd.tls_url(), slapd.url()].join(" ");
        let mut logging = command("slapd");
        logging.args(["-d", "stats", "-f", "slapd.conf", "-h", &urls]).current_dir(&slapd.folder);
        let is_ready = || TcpStream::connect(("127.0.0.1", slapd.port)).is_ok();
        let process = Daemon::start(&mut logging, is_ready);

        // The connection that showed it ready must be in the log before anything is counted.
        eventually("slapd logs", || process.output().contains(" ACCEPT "));
        Self { pki, slapd, process, _nis_schema: nis_schema }
    }

    /// Runs `work`. Returns what the directory received meanwhile, and what `work` returned.
    ///
    /// The server logs a request before it answers, so all that `work` waited for is counted.
    pub fn cost<T>(&self, work: impl FnOnce() -> T) -> (Counts, T) {
        let lines_before = self.process.output().lines().count();
        let result = work();

        let mut counts = Counts::default();
        for line in self.process.output().lines().skip(lines_before) {
            counts.add(line);
        }
        (counts, result)
    }

    /// Kills the server, which starts an outage.
    pub fn kill(&mut self) {
        self.process.kill();
    }
}

impl Counts {
    /// Counts one line of the log. Some operations have several lines, of which one is counted.
    fn add(&mut self, line: &str) {
        let is_bind = line.contains(" BIND dn=") && line.contains(" method=");
        let other_starts = [" SRCH base=", " CMP dn=", " EXT oid=", " MOD dn=", " ADD dn="];

        if line.contains(" ACCEPT ") {
            self.connections += 1;
        } else if is_bind && line.contains(PEOPLE) {
            self.users_binds += 1;
        } else if is_bind || other_starts.iter().any(|start| line.contains(start)) {
            self.others += 1;
        }
    }
}

/// Writes Debian's NIS schema with the change of rfc2307bis that lets a `groupOfNames` be a
/// `posixGroup` too.
fn rfc2307bis_schema() -> NamedTempFile {
    let nis = fs::read_to_string("/etc/ldap/schema/nis.schema").unwrap();
    let (before, group) = nis.split_at(nis.find("NAME 'posixGroup'").unwrap());

    let file = NamedTempFile::new().unwrap();
    fs::write(&file, format!("{before}{}", group.replacen("STRUCTURAL", "AUXILIARY", 1))).unwrap();
    file
}
