//! Apache and the web applications, which only log users in.

use std::fs;
use std::net::TcpStream;

use tempfile::TempDir;

use super::{Login, Program, Verdict};
use crate::interop::PROGRAMS;
use crate::interop::daemon::Daemon;
use crate::interop::recipes::files::Target;
use crate::support::*;

/// A web server with one protected page.
struct Apache {
    port: u16,
    _daemon: Daemon,
    _folder: TempDir,
}

/// A recipe's source file, and the program in tests/interop that calls it for each login.
struct Application {
    interpreter: &'static str,
    driver: &'static str,
    /// The folder that holds the recipe's file.
    folder: TempDir,
}

/// Starts Apache.
pub fn apache(target: Target) -> Box<dyn Program> {
    let folder = folder_with(target, "apache/ldap-login.conf");
    fs::write(folder.path().join("page"), "Welcome").unwrap();
    run(command("chmod").args(["-R", "a+rX"]).arg(folder.path()));

    let port = free_port();
    let mut apache = command("apache2");
    apache.args(["-DFOREGROUND", "-f", &format!("{PROGRAMS}/apache.conf"), "-d"]);
    apache.arg(folder.path()).current_dir(&folder).env("PORT", port.to_string());
    let daemon = Daemon::start(&mut apache, || TcpStream::connect(("127.0.0.1", port)).is_ok());
    Box::new(Apache { port, _daemon: daemon, _folder: folder })
}

/// Sets the PHP login up.
pub fn php(target: Target) -> Box<dyn Program> {
    let folder = folder_with(target, "php/login.php");
    Box::new(Application { interpreter: "php", driver: "logins.php", folder })
}

/// Sets the ldap3 login up.
pub fn ldap3(target: Target) -> Box<dyn Program> {
    let folder = folder_with(target, "ldap3/login.py");
    Box::new(Application { interpreter: "/usr/bin/python3", driver: "ldap3_logins.py", folder })
}

/// Sets a Django project up.
pub fn django(target: Target) -> Box<dyn Program> {
    let folder = folder_with(target, "django/ldap_settings.py");
    Box::new(Application { interpreter: "/usr/bin/python3", driver: "django_logins.py", folder })
}

impl Program for Apache {
    fn log_in(&mut self, logins: &[Login]) -> Vec<Verdict> {
        let page = format!("http://127.0.0.1:{}/page", self.port);
        let log_in = |login: &Login| {
            Verdict::of(command("curl").args([
                "-fsS",
                "--noproxy",
                "*",
                "-u",
                &login.joined(),
                &page,
            ]))
        };
        logins.iter().map(log_in).collect()
    }
}

impl Program for Application {
    fn log_in(&mut self, logins: &[Login]) -> Vec<Verdict> {
        let mut driver = command(self.interpreter);
        driver.arg(format!("{PROGRAMS}/{}", self.driver)).args(logins.iter().map(Login::joined));
        let output = run(driver.current_dir(&self.folder).env("PYTHONPATH", self.folder.path()));

        let verdict = |line: &str| Verdict {
            is_accepted: !line.ends_with(": refused"),
            output: line.to_owned(),
        };
        output.lines().map(verdict).collect()
    }
}

/// Returns a new folder that holds one file of the recipes.
fn folder_with(target: Target, recipe: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let (_, name) = recipe.split_once('/').unwrap();
    fs::write(folder.path().join(name), target.recipe(recipe)).unwrap();
    folder
}
