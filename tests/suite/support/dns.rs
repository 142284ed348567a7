//! A throwaway DNS server, which knows only the records that a test gives it.

use std::net::TcpStream;
use std::process::{Child, Stdio};

use super::{command, eventually, free_port};

/// A `dnsmasq` on a loopback port. Dropping this kills it.
pub struct Dns {
    port: u16,
    /// The running server, or `None` after `kill`.
    process: Option<Child>,
}

impl Dns {
    /// Starts a server with `records`. See [`Self::serve`].
    pub fn start(records: &[String]) -> Self {
        Self::at(free_port(), records)
    }

    /// Does the same as [`Self::start`] on this port.
    pub fn at(port: u16, records: &[String]) -> Self {
        let mut dns = Self { port, process: None };
        dns.serve(records);
        dns
    }

    /// Returns the line of the proxy's `[upstream]` table that names this server.
    pub fn setting(&self) -> String {
        format!("dns_servers = ['{}']\n", self.address())
    }

    /// Returns its host and port.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Restarts the server with `records`, which are its options without the dashes, and waits
    /// until it listens. Their TTL is a second, unless one is `local-ttl=SECONDS`.
    pub fn serve(&mut self, records: &[String]) {
        self.kill();
        let mut server = command("dnsmasq");
        server.args(["--keep-in-foreground", "--pid-file=", "--log-facility=-"]);
        server.args(["--conf-file=/dev/null", "--no-resolv", "--no-hosts"]);
        server.args(["--bind-interfaces", "--listen-address=127.0.0.1", "--local=/#/"]);
        server.arg(format!("--port={}", self.port));
        if !records.iter().any(|record| record.starts_with("local-ttl")) {
            server.arg("--local-ttl=1");
        }
        server.args(records.iter().map(|record| format!("--{record}"))).stderr(Stdio::null());

        self.process = Some(server.spawn().expect("scripts/test installs dnsmasq"));
        eventually("dnsmasq listens", || TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    /// Kills the server, if it is running, and waits for its exit.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }
}

impl Drop for Dns {
    fn drop(&mut self) {
        self.kill();
    }
}
