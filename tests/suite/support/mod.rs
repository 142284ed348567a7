//! Servers and clients for the tests. Nothing here shares code with the proxy.

pub mod ber;
mod cable;
mod client;
mod pki;
mod proxy;
mod redis;
pub mod request;
mod response;
mod slapd;
mod tap;

use std::net::SocketAddr;
use std::process::{Command, Output};
use std::time::{Duration, Instant};
use std::{fs, io};

use socket2::{Domain, Socket, Type};

pub use self::redis::Redis;
pub use cable::Cable;
pub use client::Client;
pub use pki::Pki;
pub use proxy::Proxy;
pub use request::{Request, search};
pub use response::{Answer, Response};
pub use slapd::Slapd;
pub use tap::{Fault, Tap};

pub const SUFFIX: &str = "dc=example,dc=org";
pub const PEOPLE: &str = "ou=people,dc=example,dc=org";
pub const ADMIN: &str = "cn=admin,dc=example,dc=org";
pub const ANN: &str = "uid=ann,ou=people,dc=example,dc=org";
pub const BOB: &str = "uid=bob,ou=people,dc=example,dc=org";
pub const STAFF: &str = "cn=staff,ou=groups,dc=example,dc=org";
/// Every account's password.
pub const PASSWORD: &str = "open-sesame";

/// The table that turns on HTTP and the commands.
pub const ADMIN_SIDE: &str = "[admin]\nhttp = '127.0.0.1:0'\nsocket = 'admin.sock'\n";

/// How long a test waits for something that should happen.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A directory, a tap in front of it that sees the proxy's requests, and the proxy.
pub struct Site {
    pub proxy: Proxy,
    pub tap: Tap,
    pub slapd: Slapd,
}

impl Site {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `settings` continues the proxy's `[upstream]` table.
    pub fn with(settings: &str) -> Self {
        let slapd = Slapd::start();
        let tap = Tap::start(slapd.port);
        Self { proxy: Proxy::start(&[&tap.url()], settings), tap, slapd }
    }

    /// Searches through the proxy as a new anonymous client.
    pub fn ask(&self, search: &Request) -> Answer {
        self.proxy.client().ask(search)
    }

    /// Whether the proxy answers without asking the directory.
    pub fn is_hit(&self, search: &Request) -> bool {
        self.cost(|| self.ask(search)).0 == 0
    }

    /// Stops the proxy cleanly, and starts it with other settings.
    pub fn restart(&mut self, settings: &str) {
        self.proxy.final_counts();
        self.proxy = Proxy::start(&[&self.tap.url()], settings);
    }

    #[track_caller]
    pub fn reload(&self, settings: &str) {
        assert!(self.proxy.reload(&[&self.tap.url()], settings));
    }

    /// Changes Ann's `sn` behind the proxy's back.
    pub fn rename_ann(&self, surname: &str) {
        self.slapd.admin().succeed(&request::replace(ANN, "sn", &[surname]));
    }

    /// Ann's `sn`, as the proxy gives it.
    #[track_caller]
    pub fn ann(&self) -> String {
        self.proxy.client().succeed(&lookup("ann")).values("sn").remove(0)
    }

    /// How many searches the directory is sent during `work`, and what that returns.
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

    /// Checks that each asking reaches the directory and gives its answer, and returns that.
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

/// The table that makes an account public.
pub fn public(dn: &str) -> String {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/account.password");
    format!("[[public]]\ndn = '{dn}'\npassword_file = '{file}'\n")
}

/// The search for one person's `sn`.
pub fn lookup(uid: &str) -> Request {
    search(PEOPLE, &format!("(uid={uid})")).attributes("sn")
}

pub fn sleep_ms(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A port below the ephemeral range, so that no outgoing connection takes it during a restart.
pub fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering};
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = || {
        10_000 + (std::process::id() % 100 * 200 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 20_000
    };
    let mut candidates = std::iter::repeat_with(|| next() as u16).take(20_000);
    candidates.find(|&port| is_free(port)).expect("a free port")
}

/// Binds the port, but must not listen. A child that another test is starting holds a copy of every
/// socket until it executes, and would accept connections before the port's real server is up.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into()).is_ok()
}

/// A command, also found where Debian keeps servers.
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

/// The exit code, and the output followed by the errors.
pub fn attempt(command: &mut Command) -> (i32, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

/// Sends a signal. With `STOP`, it returns only once the process can do nothing more.
pub fn signal(process: &std::process::Child, name: &str) {
    run(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", process.id())));
    if name == "STOP" {
        // One thread takes the signal, and the others go on serving until that one has had a core.
        eventually("every thread has stopped", || is_stopped(process.id()));
    }
}

fn is_stopped(process_id: u32) -> bool {
    thread_statuses(process_id).all(|status| status.is_ok_and(|it| it.contains("State:\tT")))
}

/// The kernel's status text for each thread. One that ends meanwhile gives an error.
pub fn thread_statuses(process_id: u32) -> impl Iterator<Item = io::Result<String>> {
    let threads = fs::read_dir(format!("/proc/{process_id}/task")).unwrap();
    threads.map(|thread| fs::read_to_string(thread?.path().join("status")))
}
