//! The real client programs, each set up from its recipe and started with its own caches empty.

pub mod dovecot;
pub mod name_service;
pub mod postfix;
pub mod sudo;
pub mod web;

use super::entries::name;
use super::files::Target;
use crate::support::*;

/// A function that sets a program up against a server, and starts it.
pub type Start = fn(Target) -> Box<dyn Program>;

/// A client that is ready for work. Dropping it stops it, and removes its files.
pub trait Program {
    /// Makes the program's lookups for one user, checks that they found what the directory holds,
    /// and returns their output. A program that only logs users in makes none.
    fn look_up(&mut self, _user: usize) -> String {
        String::new()
    }

    /// Tries each login in turn.
    fn log_in(&mut self, _logins: &[Login]) -> Vec<Verdict> {
        panic!("this program checks no passwords");
    }
}

/// What a user types to log in.
pub struct Login {
    pub name: String,
    pub password: &'static str,
}

/// What a program made of a login.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    pub is_accepted: bool,
    /// What it printed.
    pub output: String,
}

impl Login {
    /// Returns a user's login with the right password.
    pub fn right(user: usize) -> Self {
        Self { name: name(user), password: PASSWORD }
    }

    /// Returns a user's login with a wrong password.
    pub fn wrong(user: usize) -> Self {
        Self { name: name(user), password: "wrong" }
    }

    /// Returns the name and the password with a colon between them.
    fn joined(&self) -> String {
        format!("{}:{}", self.name, self.password)
    }
}

impl Verdict {
    /// Runs a command whose exit code tells whether it accepted a login.
    fn of(command: &mut std::process::Command) -> Self {
        let (code, output) = attempt(command);
        Self { is_accepted: code == 0, output }
    }
}
