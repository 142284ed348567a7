//! The proxy under test: the built `ttldap` binary, run as a child process.
//!
//! A thread collects its log, from which tests learn its ports and what it has done.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use tempfile::TempDir;

use super::{ADMIN, Client, eventually, run, signal};

/// How many of the log's last lines a failing test prints.
const LINES_SHOWN_ON_FAILURE: usize = 30;

/// A running ttldap process. Dropping this kills it, and fails the test if its log shows a panic.
pub struct Proxy {
    /// The port of its first listener.
    pub port: u16,
    process: Child,
    /// The lines that it has written to standard error so far.
    log: Arc<Mutex<Vec<String>>>,
    /// The thread that fills `log`, until `exit_status` has joined it.
    log_reader: Option<JoinHandle<()>>,
    /// The folder that holds its configuration file. A proxy from `spawn` has none.
    folder: Option<TempDir>,
}

impl Proxy {
    /// Starts a proxy that logs at the debug level, in front of the URLs `upstreams`. `settings`
    /// continues the `[upstream]` table, and may go on with other tables.
    pub fn start(upstreams: &[&str], settings: &str) -> Self {
        Self::logging("debug", upstreams, settings)
    }

    /// Starts a proxy like `start`, with the log level `level`.
    pub fn logging(level: &str, upstreams: &[&str], settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("ttldap.toml");
        std::fs::write(&file, config(upstreams, settings)).unwrap();

        let mut proxy =
            Self::spawn(Self::command().args(["--log-level", level, "--config"]).arg(file));
        proxy.folder = Some(folder);
        proxy
    }

    /// Returns the path of the file `name` in the folder of the configuration file.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.as_ref().unwrap().path().join(name)
    }

    /// Rewrites the configuration file, sends SIGHUP and waits for the reload to end. Tells whether
    /// the new settings were taken.
    pub fn reload(&self, upstreams: &[&str], settings: &str) -> bool {
        std::fs::write(self.path("ttldap.toml"), config(upstreams, settings)).unwrap();

        // The spaces keep a line about a preload from counting.
        let successes = || self.lines_with(" reloaded").len();
        let failures = || self.lines_with(" reload failed").len();
        let successes_before = successes();
        let failures_before = failures();

        self.signal("HUP");
        eventually("the reload ends", || {
            successes() != successes_before || failures() != failures_before
        });
        failures() == failures_before
    }

    /// Runs a `ttldap` command with this proxy's configuration, and returns its output. It must
    /// succeed.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        run(Self::command().args(arguments).arg("--config").arg(self.path("ttldap.toml")))
    }

    /// Returns the output of `ttldap stats --json`.
    #[track_caller]
    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_str(&self.run(&["stats", "--json"])).unwrap()
    }

    /// Returns the host and port of its HTTP listener, as the log gives them.
    pub fn http_address(&self) -> String {
        self.lines_with("status page")[0].rsplit('/').next().unwrap().to_owned()
    }

    /// Sends an HTTP request, given as a method and a path. Returns the status and the body.
    pub fn http(&self, request: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(self.http_address()).unwrap();
        write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        let response = std::io::read_to_string(stream).unwrap();

        let status = response["HTTP/1.1 ".len()..][..3].parse().unwrap();
        let (_, body) = response.split_once("\r\n\r\n").unwrap();
        (status, body.to_owned())
    }

    /// Returns the value of one series at `/metrics`. `series` is its name and labels, as printed.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, all) = self.http("GET /metrics");
        let value = all.lines().find_map(|line| line.strip_prefix(&format!("{series} ")));
        value.unwrap_or_else(|| panic!("no {series} in {all}")).parse().unwrap()
    }

    /// Returns a command that runs the built binary with an empty environment.
    pub fn command() -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ttldap"));
        command.env_clear();
        command
    }

    /// Starts a proxy from a command line of the caller's, and waits until it listens.
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();

        let log = Arc::<Mutex<Vec<String>>>::default();
        let stderr = BufReader::new(process.stderr.take().unwrap());
        let collected = Arc::clone(&log);
        let log_reader = thread::spawn(move || {
            for line in stderr.lines() {
                collected.lock().unwrap().push(line.unwrap());
            }
        });

        let mut proxy = Self { port: 0, process, log, log_reader: Some(log_reader), folder: None };
        proxy.port = proxy.listener_port(0);
        proxy
    }

    /// Waits until the log has announced listener number `index`, from 0, and returns its port.
    pub fn listener_port(&self, index: usize) -> u16 {
        self.await_log("listening", index + 1);
        let line = &self.lines_with("listening")[index];

        // The port ends the line, but for the closing quote and brace of a JSON log.
        let port = line.rsplit(':').next().unwrap();
        port.trim_end_matches(['"', '}']).parse().unwrap()
    }

    /// Returns its process ID.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Returns the `ldap://` URL of its first listener.
    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.port)
    }

    /// Connects an anonymous client to its first listener.
    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    /// Connects a client, and binds as the directory's administrator.
    pub fn admin(&self) -> Client {
        self.client().bound_as(ADMIN)
    }

    /// Returns the lines of the log so far that contain `text`.
    pub fn lines_with(&self, text: &str) -> Vec<String> {
        self.log.lock().unwrap().iter().filter(|line| line.contains(text)).cloned().collect()
    }

    /// Waits until at least `times` lines of the log contain `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str, times: usize) {
        eventually(&format!("the log has {text} {times} times"), || {
            self.lines_with(text).len() >= times
        });
    }

    /// Sends SIGTERM, without waiting for the exit.
    pub fn terminate(&self) {
        self.signal("TERM");
    }

    /// Sends a signal, named without its `SIG`.
    pub fn signal(&self, name: &str) {
        signal(&self.process, name);
    }

    /// Waits for the exit and for the whole log.
    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("the proxy exits", || self.process.try_wait().unwrap().is_some());
        self.log_reader.take().unwrap().join().unwrap();
        self.process.wait().unwrap()
    }

    /// Stops the proxy, which must exit with success. Returns the line that it logs on stopping,
    /// which has its counts as ` name=count ` pairs.
    pub fn final_counts(&mut self) -> String {
        self.terminate();
        assert!(self.exit_status().success());
        self.lines_with("stopped")[0].replace('"', " ")
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();

        if thread::panicking() {
            let log = self.lines_with("");
            let start = log.len().saturating_sub(LINES_SHOWN_ON_FAILURE);
            eprintln!("the proxy's log ends:\n{}", log[start..].join("\n"));
        } else {
            assert_eq!(self.lines_with("panicked"), [""; 0]);
        }
    }
}

/// Returns a configuration with one plain listener, on a port that the kernel chooses.
fn config(upstreams: &[&str], settings: &str) -> String {
    format!("[[listen]]\nurl = 'ldap://127.0.0.1:0'\n[upstream]\nurls = {upstreams:?}\n{settings}")
}
