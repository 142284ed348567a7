//! SSSD and nslcd, which answer `getent` and check passwords for PAM.

use std::fs;
use std::path::Path;

use super::{Login, Program, Verdict};
use crate::interop::daemon::Daemon;
use crate::interop::recipes::entries::{CONTRACTORS, OUTSIDER, TEAM_ID, name, user_id};
use crate::interop::recipes::files::{Installed, Target};
use crate::support::*;

/// A daemon that the C library and the PAM service `recipe` ask about users.
struct NameService {
    _daemon: Daemon,
    _files: [Installed; 3],
}

/// Starts SSSD.
pub fn sssd(target: Target) -> Box<dyn Program> {
    let files = [
        Installed::secret("/etc/sssd/sssd.conf", &target.recipe("sssd/sssd.conf")),
        nsswitch("sss"),
        pam_service("sss"),
    ];
    for folder in ["db", "mc", "pipes/private", "pubconf"] {
        let folder = Path::new("/var/lib/sss").join(folder);
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(folder).unwrap();
    }

    // SSSD writes this file once all its services have started, and removes it when it stops.
    let is_ready = || Path::new("/run/sssd.pid").exists();
    let daemon = Daemon::start(command("sssd").args(["-i", "--logger=stderr"]), is_ready);
    Box::new(NameService { _daemon: daemon, _files: files })
}

/// Starts nslcd.
pub fn nslcd(target: Target) -> Box<dyn Program> {
    let files = [
        Installed::secret("/etc/nslcd.conf", &target.recipe("nslcd/nslcd.conf")),
        nsswitch("ldap"),
        pam_service("ldap"),
    ];
    Box::new(NameService { _daemon: Daemon::nslcd(), _files: files })
}

impl Program for NameService {
    fn look_up(&mut self, user: usize) -> String {
        let getent = |database, key: &str| run(command("getent").args([database, key]));

        let account = getent("passwd", &name(user));
        assert_has(&account, &[&format!(":{}:{TEAM_ID}:User {user}:", user_id(user))]);

        let project = getent("group", &format!("project{user}"));
        CONTRACTORS.for_each(|member| assert_has(&project, &[&name(member)]));

        let groups = getent("initgroups", &name(user));
        if user != OUTSIDER {
            assert_has(&groups, &[&TEAM_ID.to_string()]);
        }
        account + &project + &groups
    }

    fn log_in(&mut self, logins: &[Login]) -> Vec<Verdict> {
        let script = r#"echo "$2" | pamtester recipe "$1" authenticate acct_mgmt"#;
        let log_in = |login: &Login| {
            Verdict::of(command("sh").args(["-c", script, "sh", &login.name, login.password]))
        };
        logins.iter().map(log_in).collect()
    }
}

fn nsswitch(module: &str) -> Installed {
    let lines = ["passwd", "group", "shadow"].map(|table| format!("{table}: files {module}\n"));
    Installed::public("/etc/nsswitch.conf", &(lines.concat() + "hosts: files\n"))
}

fn pam_service(module: &str) -> Installed {
    let lines = format!("auth required pam_{module}.so\naccount required pam_{module}.so\n");
    Installed::public("/etc/pam.d/recipe", &lines)
}
