//! A real server that runs in the foreground for as long as a test needs it.

use std::fs;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

use crate::support::*;

/// How many of the output's last lines a failing test prints.
const LINES_SHOWN_ON_FAILURE: usize = 15;

/// A running server whose output goes to a file. Dropping this stops it.
pub struct Daemon {
    process: Child,
    output: NamedTempFile,
}

impl Daemon {
    /// Starts a server, and waits until `is_ready` returns true.
    pub fn start(command: &mut Command, mut is_ready: impl FnMut() -> bool) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = output.as_file();
        command.stdin(Stdio::null());
        command.stdout(file.try_clone().unwrap()).stderr(file.try_clone().unwrap());
        // Apache and SSSD signal their whole process group when they stop.
        command.process_group(0);

        let mut daemon = Self { process: command.spawn().unwrap(), output };
        eventually(&format!("{command:?} is ready"), || {
            assert!(daemon.process.try_wait().unwrap().is_none(), "{command:?} did not start");
            is_ready()
        });
        daemon
    }

    /// Starts nslcd with the settings that are in /etc/nslcd.conf.
    pub fn nslcd() -> Self {
        Self::start(command("nslcd").arg("-d"), || UnixStream::connect("/run/nslcd/socket").is_ok())
    }

    /// Returns all that it has written so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned()
    }

    /// Kills it without warning, and waits for its exit.
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            let start = lines.len().saturating_sub(LINES_SHOWN_ON_FAILURE);
            eprintln!("a server's output ends:\n{}", lines[start..].join("\n"));
        }

        if self.process.try_wait().unwrap().is_none() {
            signal(&self.process, "TERM");
            self.process.wait().unwrap();
        }
    }
}
