//! Deploys the example settings in config/, with only a site's own values replaced.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::support::request::add_person;
use crate::support::*;
use crate::watch::FOLLOWING;

/// The ways in which the examples name a service account.
const EXAMPLE_ACCOUNTS: [&str; 4] = [
    "cn=nss,ou=services,dc=example,dc=org",
    "cn=mail,ou=services,dc=example,dc=org",
    "cn=lookup,ou=services,dc=example,dc=org",
    "lookup@example.org",
];

/// The ways in which the examples name one of the directory's servers.
const EXAMPLE_SERVERS: [&str; 3] =
    ["ldaps://ldap.example.org", "ldaps://dc1.example.org", "ldaps://dc2.example.org"];

/// A place to deploy an example: a directory with TLS and a change feed, in which Bob is the
/// service account, and a folder for the proxy's files.
pub struct ExampleSite {
    pub slapd: Slapd,
    pub pki: Pki,
    /// Stands for both /etc/ttldap and /run/ttldap.
    pub folder: TempDir,
}

impl ExampleSite {
    pub fn start() -> Self {
        let pki = Pki::start();
        let slapd = Slapd::with(&pki.for_slapd(pki.local()));
        Self { slapd, pki, folder: tempfile::tempdir().unwrap() }
    }

    /// Installs config/`name`.toml with the two files that its first comment asks for, and returns
    /// the command that runs the proxy with it.
    pub fn deploy(&self, name: &str) -> Command {
        let path = format!("{}/config/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let example = fs::read_to_string(path).unwrap();

        let (_, instruction) = example.split_once("-g ttldap ca.pem ").unwrap();
        let (password_file, _) = instruction.split_once(' ').unwrap();
        fs::copy(self.pki.ca_file(), self.folder.path().join("ca.pem")).unwrap();
        fs::write(self.folder.path().join(password_file), PASSWORD).unwrap();

        self.install(&example);
        self.command()
    }

    /// Saves `settings` with this site's servers and account, its folder, and free loopback ports.
    pub fn install(&self, settings: &str) {
        let mut settings = settings
            .replace("/run/ttldap", self.folder.path().to_str().unwrap())
            .replace("0.0.0.0:", "127.0.0.1:");
        for port in [":3389", ":3636", ":9389"] {
            settings = settings.replace(port, ":0");
        }
        for server in EXAMPLE_SERVERS {
            settings = settings.replace(server, &self.slapd.tls_url());
        }
        for account in EXAMPLE_ACCOUNTS {
            settings = settings.replace(account, BOB);
        }
        fs::write(self.folder.path().join("ttldap.toml"), settings).unwrap();
    }

    /// Returns a `ttldap` command that reads the installed settings.
    pub fn command(&self) -> Command {
        let mut command = Proxy::command();
        command.env("TTLDAP_CONFIG", self.folder.path().join("ttldap.toml"));
        command
    }

    /// Checks that `client` gets the directory's answer as the service account, and then a hit.
    #[track_caller]
    pub fn assert_serves(&self, proxy: &Proxy, client: Client) {
        let direct = self.slapd.client().bound_as(BOB).succeed(&lookup("ann"));
        let mut client = client.bound_as(BOB);
        for _ in 0..2 {
            assert_eq!(client.ask(&lookup("ann")), direct);
        }
        eventually("the hit is counted", || {
            proxy.metric(r#"ttldap_searches_total{outcome="hit"}"#) == 1.0
        });
    }
}

#[test]
fn each_example_passes_check_and_serves_its_account() {
    for name in ["nss", "mail", "active-directory"] {
        let site = ExampleSite::start();
        let report = run(site.deploy(name).arg("check"));
        assert_has(&report, &["TLS, with a trusted", "binds and reads", "change feed for"]);
        assert!(!report.contains("note"), "{name}: {report}");

        let proxy = Proxy::spawn(&mut site.command());
        proxy.await_log(FOLLOWING, 1);
        site.assert_serves(&proxy, proxy.client());
        assert_has(&run(site.command().arg("stats")), &["50.0%"]);
    }
}

#[test]
fn the_settings_that_an_example_has_commented_out_are_valid() {
    for name in ["nss", "active-directory"] {
        let site = ExampleSite::start();
        let mut command = site.deploy(name);
        let pair = site.pki.local();
        fs::copy(pair.cert, site.folder.path().join("cert.pem")).unwrap();
        fs::copy(pair.key, site.folder.path().join("key.pem")).unwrap();

        let file = site.folder.path().join("ttldap.toml");
        let mut uncommented = String::new();
        for line in fs::read_to_string(&file).unwrap().lines() {
            if !line.starts_with("# ") {
                uncommented += line.trim_start_matches('#');
                uncommented.push('\n');
            }
        }
        assert_has(&uncommented, &["\n[tls]\n"]);
        fs::write(file, uncommented).unwrap();
        run(command.args(["check", "--offline"]));
    }
}

#[test]
fn the_nss_and_mail_examples_work() {
    let site = ExampleSite::start();
    let slapd = &site.slapd;
    slapd.admin().succeed(&add_person(
        "dee",
        "posixAccount",
        "uidNumber: 7; gidNumber: 7; homeDirectory: /",
    ));
    let passwd = |term| search(SUFFIX, &format!("(&(objectClass=posixAccount)({term}))"));
    for (example, second) in [("nss", "uidNumber=7"), ("mail", "uid=dee")] {
        let mut proxy = Proxy::spawn(&mut site.deploy(example));
        proxy.await_log(FOLLOWING, 1);
        for term in ["uid=dee", second] {
            assert_eq!(proxy.client().ask(&passwd(term)), slapd.client().ask(&passwd(term)));
        }
        assert!(proxy.final_counts().contains("hit=1 miss=1 "));
    }
}
