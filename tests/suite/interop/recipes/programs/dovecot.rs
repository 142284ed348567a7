//! Dovecot with Debian's settings, asked through `doveadm`.

use std::fs;
use std::os::unix::net::UnixStream;

use super::{Login, Program, Verdict};
use crate::interop::daemon::Daemon;
use crate::interop::recipes::entries::{name, user_id};
use crate::interop::recipes::files::{Installed, Target};
use crate::support::*;

const AUTH_SETTINGS: &str = "/etc/dovecot/conf.d/10-auth.conf";

/// The running server.
struct Dovecot {
    _daemon: Daemon,
    _files: [Installed; 2],
}

/// Starts Dovecot.
pub fn start(target: Target) -> Box<dyn Program> {
    let stock = fs::read_to_string(AUTH_SETTINGS).unwrap();
    let auth = stock.replace("\n!include auth-system.conf.ext", "\n!include auth-ldap.conf.ext");
    let ldap = target.recipe("dovecot/dovecot-ldap.conf.ext");
    let files = [
        Installed::public(AUTH_SETTINGS, &auth),
        Installed::secret("/etc/dovecot/dovecot-ldap.conf.ext", &ldap),
    ];

    // The last server's processes may still be listening on its sockets.
    let _ = fs::remove_dir_all("/run/dovecot");
    let is_ready = || {
        let sockets = ["/run/dovecot/auth-userdb", "/run/dovecot/auth-client"];
        fs::exists("/run/dovecot/master.pid").unwrap()
            && sockets.iter().all(|socket| UnixStream::connect(socket).is_ok())
    };
    let mut dovecot = command("dovecot");
    dovecot.args(["-F", "-o", "log_path=/dev/stderr"]);
    Box::new(Dovecot { _daemon: Daemon::start(&mut dovecot, is_ready), _files: files })
}

impl Program for Dovecot {
    fn look_up(&mut self, user: usize) -> String {
        let fields = run(command("doveadm").args(["user", &name(user)]));
        assert_has(&fields, &[&format!("uid\t{}\n", user_id(user))]);
        fields
    }

    fn log_in(&mut self, logins: &[Login]) -> Vec<Verdict> {
        let log_in = |login: &Login| {
            Verdict::of(command("doveadm").args(["auth", "test", &login.name, login.password]))
        };
        logins.iter().map(log_in).collect()
    }
}
