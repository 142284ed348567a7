//! Servers and clients for the tests, which the benchmark uses too.
//!
//! Most tests start a `Site`: a real OpenLDAP (`Slapd`), the built binary (`Proxy`), and between
//! them a relay (`Tap`) that counts requests and injects faults. They build a `Request` with the
//! functions in `request`, send it with a `Client`, and compare the `Answer` with the directory's.
//! Nothing here shares code with the proxy, so a mistake in its codec cannot hide itself.

pub mod ber;
mod cable;
mod client;
mod dns;
pub mod filter;
mod pki;
pub mod protocol;
mod proxy;
mod redis;
pub mod request;
mod response;
mod slapd;
mod tap;

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io};

use socket2::{Domain, Socket, Type};

pub use self::redis::Redis;
pub use cable::Cable;
pub use client::Client;
pub use dns::Dns;
pub use pki::{Pair, Pki};
pub use proxy::Proxy;
pub use request::{Request, search};
pub use response::{Answer, Response};
pub use slapd::{Additions, Slapd};
pub use tap::{Fault, READ_BACK, Tap};

/// The DN at the top of the test directory, whose first entries are in entries.ldif.
pub const SUFFIX: &str = "dc=example,dc=org";
/// The DN of the parent of all people's entries.
pub const PEOPLE: &str = "ou=people,dc=example,dc=org";
/// The DN of the directory's administrator, who has no entry and may read and write everything.
pub const ADMIN: &str = "cn=admin,dc=example,dc=org";
/// The DN of an ordinary user.
pub const ANN: &str = "uid=ann,ou=people,dc=example,dc=org";
/// The DN of another ordinary user, whom many tests make public.
pub const BOB: &str = "uid=bob,ou=people,dc=example,dc=org";
/// The DN of a group.
pub const STAFF: &str = "cn=staff,ou=groups,dc=example,dc=org";

/// The password of the administrator, Ann and Bob.
pub const PASSWORD: &str = "open-sesame";
/// The path of a file that holds `PASSWORD`.
pub const PASSWORD_FILE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/account.password");

/// The `[admin]` table, which turns on the proxy's HTTP listener and the socket for its commands.
pub const ADMIN_SIDE: &str = "[admin]\nhttp = '127.0.0.1:0'\nsocket = 'admin.sock'\n";

/// The `[cache]` table under which no answer expires during a test.
pub const LONG_LIFETIMES: &str = "[cache]\ndefault_ttl = '1h'\nnegative_ttl = '1h'\n";

/// How long a test waits for something that should happen.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A directory, a proxy in front of it, and between them a tap that sees the proxy's requests.
pub struct Site {
    pub proxy: Proxy,
    pub tap: Tap,
    pub slapd: Slapd,
}

impl Site {
    /// Starts a site whose proxy has the default settings.
    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts a site. `settings` continues the proxy's `[upstream]` table, and may go on with other
    /// tables.
    pub fn with(settings: &str) -> Self {
        Self::of(Slapd::start(), settings)
    }

    /// Does the same as [`Self::with`] for a directory that is running.
    pub fn of(slapd: Slapd, settings: &str) -> Self {
        let tap = Tap::start(slapd.port);
        Self { proxy: Proxy::start(&[&tap.url()], settings), tap, slapd }
    }

    /// Searches through the proxy as a new anonymous client.
    pub fn ask(&self, search: &Request) -> Answer {
        self.proxy.client().ask(search)
    }

    /// Searches through the proxy, and tells whether it answered without asking the directory.
    pub fn is_hit(&self, search: &Request) -> bool {
        let (searches, _) = self.cost(|| self.ask(search));
        searches == 0
    }

    /// Stops the proxy cleanly, and starts it with other settings.
    pub fn restart(&mut self, settings: &str) {
        self.proxy.final_counts();
        self.proxy = Proxy::start(&[&self.tap.url()], settings);
    }

    /// Has the proxy reload with these settings, which it must accept.
    #[track_caller]
    pub fn reload(&self, settings: &str) {
        assert!(self.proxy.reload(&[&self.tap.url()], settings));
    }

    /// Changes Ann's `sn` directly in the directory, so that the proxy does not see the write.
    pub fn rename_ann(&self, surname: &str) {
        self.slapd.admin().succeed(&request::replace(ANN, "sn", &[surname]));
    }

    /// Returns Ann's `sn`, as the proxy gives it to an anonymous client.
    #[track_caller]
    pub fn ann(&self) -> String {
        self.proxy.client().succeed(&lookup("ann")).values("sn").remove(0)
    }

    /// Adds `count` people directly, each with a description of `size` bytes. Returns the search
    /// for those descriptions.
    pub fn add_users(&self, count: usize, size: usize) -> Request {
        let mut admin = self.slapd.admin();
        let description = format!("description: {}", "x".repeat(size));
        for n in 0..count {
            admin.succeed(&request::add_person(&format!("user{n:03}"), "", &description));
        }
        lookup("user*").attributes("description")
    }

    /// Runs `work`. Returns how many searches the directory was sent meanwhile, and what `work`
    /// returned.
    pub fn cost<T>(&self, work: impl FnOnce() -> T) -> (usize, T) {
        let before = self.tap.searches();
        let result = work();
        (self.tap.searches() - before, result)
    }

    /// Checks that a miss and then a hit each give the directory's answer, and returns it.
    #[track_caller]
    pub fn assert_cached_faithfully(&self, search: &Request) -> Answer {
        let direct = self.slapd.client().ask(search);
        assert_eq!(self.ask(search), direct, "miss of {search:?}");

        let before = self.tap.searches();
        assert_eq!(self.ask(search), direct, "hit of {search:?}");
        assert_eq!(self.tap.searches(), before, "{search:?} was not a hit");
        direct
    }

    /// Checks twice that the search reaches the directory and gives the directory's answer, and
    /// returns that answer.
    #[track_caller]
    pub fn assert_relayed_faithfully(&self, search: &Request) -> Answer {
        let direct = self.slapd.client().ask(search);
        for _ in 0..2 {
            let before = self.tap.searches();
            assert_eq!(self.ask(search), direct, "{search:?}");
            assert!(self.tap.searches() > before, "{search:?} was a hit");
        }
        direct
    }
}

/// Returns the `[[public]]` table that makes the account `dn` public, with `PASSWORD`.
pub fn public(dn: &str) -> String {
    public_with_file(dn, PASSWORD_FILE)
}

/// Does the same as [`public`], with the password that is in `file`.
pub fn public_with_file(dn: &str, file: impl AsRef<Path>) -> String {
    format!("[[public]]\ndn = '{dn}'\npassword_file = '{}'\n", file.as_ref().display())
}

/// Builds the search for one person's `sn`.
pub fn lookup(uid: &str) -> Request {
    search(PEOPLE, &format!("(uid={uid})")).attributes("sn")
}

/// Blocks the calling thread for this many milliseconds.
pub fn sleep_ms(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

/// Waits until `holds` returns true, and fails the test after `PATIENCE`. `what` completes the
/// message "gave up waiting until".
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Returns a free port below the ephemeral range, so that no outgoing connection takes it while its
/// server restarts.
pub fn free_port() -> u16 {
    const FIRST_PORT: u32 = 10_000;
    const PORTS: u32 = 20_000;
    static TRIED: AtomicU32 = AtomicU32::new(0);

    // Each process starts at a place of its own, so that two at once seldom try the same port.
    let start = std::process::id() % 100 * (PORTS / 100);
    for _ in 0..PORTS {
        let offset = start + TRIED.fetch_add(1, Ordering::Relaxed);
        let port = (FIRST_PORT + offset % PORTS) as u16;
        if is_free(port) {
            return port;
        }
    }
    panic!("no port is free");
}

/// Tells whether the port can be bound. It must not listen on it: a child that another test is
/// starting holds a copy of every socket until it executes, and would accept connections before the
/// port's real server is up.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into()).is_ok()
}

/// Returns a command whose program is also looked for where Debian keeps servers.
pub fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default()));
    command
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output();
    let Output { status, stdout, stderr } = output
        .unwrap_or_else(|e| panic!("{command:?}: {e}; scripts/test installs what the tests need"));

    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(
        status.success(),
        "{command:?}: {status}\n{stdout}{}",
        String::from_utf8_lossy(&stderr)
    );
    stdout
}

/// Runs a command that may fail. Returns its exit code, and its output followed by its errors.
pub fn attempt(command: &mut Command) -> (i32, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let text = String::from_utf8([stdout, stderr].concat()).unwrap();
    (status.code().unwrap(), text)
}

/// Checks that `text` contains each of `parts`.
#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

/// Sends a signal, named without its `SIG`. For `STOP`, it returns only once the process can do
/// nothing more.
pub fn signal(process: &std::process::Child, name: &str) {
    run(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", process.id())));
    if name == "STOP" {
        // One thread takes the signal, and the others go on serving until it has had a core.
        eventually("every thread has stopped", || is_stopped(process.id()));
    }
}

/// Tells whether a signal has stopped every thread of the process.
fn is_stopped(process_id: u32) -> bool {
    thread_statuses(process_id).all(|status| status.is_ok_and(|text| text.contains("State:\tT")))
}

/// Returns the kernel's status text for each thread. A thread that ends meanwhile gives an error.
pub fn thread_statuses(process_id: u32) -> impl Iterator<Item = io::Result<String>> {
    let threads = fs::read_dir(format!("/proc/{process_id}/task")).unwrap();
    threads.map(|thread| fs::read_to_string(thread?.path().join("status")))
}

/// Returns the number in the environment variable `name`, or `default` if that is not set.
pub fn from_environment<T: std::str::FromStr>(name: &str, default: T) -> T {
    let Ok(text) = std::env::var(name) else { return default };
    text.parse().unwrap_or_else(|_| panic!("{name} must be a number"))
}
