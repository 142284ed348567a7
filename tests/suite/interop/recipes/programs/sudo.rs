//! sudo with its rules in the directory. Its users are local, so only sudo's own work is counted.

use std::fs;

use super::Program;
use crate::interop::recipes::entries::{OUTSIDER, TEAM_ID, USERS, name, user_id};
use crate::interop::recipes::files::{Installed, Target};
use crate::support::*;

/// The files that sudo reads each time that it runs.
struct Sudo {
    _files: [Installed; 3],
}

/// Sets sudo up.
pub fn start(target: Target) -> Box<dyn Program> {
    let mut passwd = fs::read_to_string("/etc/passwd").unwrap();
    passwd.extend(USERS.map(|n| format!("{}:*:{}:{TEAM_ID}::/:/bin/sh\n", name(n), user_id(n))));
    let nsswitch = "passwd: files\ngroup: files\nhosts: files\nsudoers: files ldap\n";

    let files = [
        Installed::secret("/etc/sudo-ldap.conf", &target.recipe("sudo/sudo-ldap.conf")),
        Installed::public("/etc/passwd", &passwd),
        Installed::public("/etc/nsswitch.conf", nsswitch),
    ];
    Box::new(Sudo { _files: files })
}

impl Program for Sudo {
    fn look_up(&mut self, user: usize) -> String {
        let (code, output) = attempt(command("sudo").args(["-lU", &name(user), "/usr/bin/id"]));
        assert_eq!(code == 0, user != OUTSIDER, "{}: {output}", name(user));
        output
    }
}
