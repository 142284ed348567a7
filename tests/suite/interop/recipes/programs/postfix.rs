//! Postfix's LDAP table, asked through `postmap -q`.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStderr, Stdio};

use super::Program;
use crate::interop::recipes::entries::name;
use crate::interop::recipes::files::{Installed, Target};
use crate::support::*;

const TABLE: &str = "ldap:/etc/postfix/ldap-aliases.cf";

/// A table for which each lookup starts a new process, with a connection of its own.
struct NewProcesses {
    _table: Installed,
}

/// One process that keeps its connection between lookups, as Postfix's daemons do.
struct OneProcess {
    process: Child,
    /// Its verbose log. That has each result at once, while its output comes only at the end.
    log: Lines<BufReader<ChildStderr>>,
    _table: Installed,
}

/// Sets the table up for a new process for each lookup.
pub fn new_processes(target: Target) -> Box<dyn Program> {
    Box::new(NewProcesses { _table: install_table(target) })
}

/// Starts one process for all lookups.
pub fn one_process(target: Target) -> Box<dyn Program> {
    let table = install_table(target);
    let mut postmap = command("postmap");
    postmap.args(["-v", "-q", "-", TABLE]);
    postmap.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());

    let mut process = postmap.spawn().unwrap();
    let log = BufReader::new(process.stderr.take().unwrap()).lines();
    Box::new(OneProcess { process, log, _table: table })
}

impl Program for NewProcesses {
    fn look_up(&mut self, user: usize) -> String {
        let mailbox = run(command("postmap").args(["-q", &address(user), TABLE]));
        assert_eq!(mailbox.trim_end(), name(user));
        mailbox
    }
}

impl Program for OneProcess {
    fn look_up(&mut self, user: usize) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{}", address(user)).unwrap();

        let mut last_line = String::new();
        for line in &mut self.log {
            last_line = line.unwrap();
            if let Some((_, mailbox)) = last_line.split_once("Search returned ") {
                assert_eq!(mailbox, name(user));
                return mailbox.to_owned();
            }
        }
        panic!("postmap ended with: {last_line}");
    }
}

impl Drop for OneProcess {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn install_table(target: Target) -> Installed {
    let path = TABLE.strip_prefix("ldap:").unwrap();
    Installed::secret(path, &target.recipe("postfix/ldap-aliases.cf"))
}

fn address(user: usize) -> String {
    format!("{}@example.org", name(user))
}
