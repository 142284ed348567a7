//! A throwaway Redis, through which the replicas of a test fleet share answers.

use std::net::TcpStream;
use std::process::{Child, Stdio};

use tempfile::TempDir;

use super::{command, eventually, free_port, signal};

/// The file in which a sentinel has its settings, and keeps its state.
const CONFIG_FILE: &str = "sentinel.conf";

/// A `redis-server` on a loopback port. Dropping this kills it.
pub struct Redis {
    pub port: u16,
    /// The command-line arguments that it gets beside the usual ones.
    arguments: Vec<String>,
    folder: TempDir,
    /// The running server, or `None` between `kill` and `resume`.
    process: Option<Child>,
}

impl Redis {
    /// Starts an empty server, and waits until it listens.
    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts a server with further command-line `arguments`, which are separated by spaces.
    pub fn with(arguments: &str) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();
        let arguments = arguments.split_whitespace().map(Into::into).collect();

        let mut redis = Self { port, arguments, folder, process: None };
        redis.resume();
        redis
    }

    /// Starts a sentinel that knows `primary` as "main", and alone decides that it is down.
    pub fn sentinel_of(primary: &Self, more_lines: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 4000\n{more_lines}",
            primary.port
        );
        std::fs::write(folder.path().join(CONFIG_FILE), config).unwrap();

        let arguments = vec!["--sentinel".to_owned()];
        let mut sentinel = Self { port: free_port(), arguments, folder, process: None };
        sentinel.resume();
        sentinel
    }

    /// Starts a replica of this server, and waits until it has the data.
    pub fn start_replica(&self) -> Self {
        self.ask::<()>("CONFIG", ("SET", "repl-diskless-sync-delay", 0));
        let replica = Self::with(&format!("--replicaof 127.0.0.1 {}", self.port));
        let is_linked = || replica.ask::<String>("INFO", "replication").contains("link_status:up");
        eventually("the replica has the data", is_linked);
        replica
    }

    /// Returns the proxy's `[fleet]` table for this server, with a timeout that a busy machine does
    /// not reach.
    pub fn table(&self) -> String {
        format!("[fleet]\nurl = 'redis://127.0.0.1:{}'\ntimeout = 3\n", self.port)
    }

    /// Runs the Redis command `name` on a new connection. It must succeed.
    #[track_caller]
    pub fn ask<T: redis::FromRedisValue>(
        &self,
        name: &str,
        arguments: impl redis::ToRedisArgs,
    ) -> T {
        let mut client = redis::Client::open(("127.0.0.1", self.port)).unwrap();
        redis::cmd(name).arg(arguments).query(&mut client).unwrap()
    }

    /// Returns the keys of the saved answers that replicas have shared.
    pub fn answers(&self) -> Vec<String> {
        self.ask("KEYS", "ttldap:*:*:*")
    }

    /// Stops or continues the process, to imitate a server that hangs.
    pub fn set_frozen(&self, is_frozen: bool) {
        signal(self.process.as_ref().unwrap(), if is_frozen { "STOP" } else { "CONT" });
    }

    /// Kills the server, if it is running, and waits for its exit.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Starts the server on its port, and waits until it listens. After a `kill` it is empty,
    /// unless it was told to `SAVE`.
    pub fn resume(&mut self) {
        let mut server = command("redis-server");
        if self.folder.path().join(CONFIG_FILE).exists() {
            server.arg(CONFIG_FILE);
        } else {
            server.args(["--save", ""]);
        }
        server.args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]);
        server.args(&self.arguments).current_dir(&self.folder).stdout(Stdio::null());

        self.process = Some(server.spawn().expect("scripts/test installs redis-server"));
        eventually("Redis listens", || TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
