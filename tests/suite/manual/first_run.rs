//! Follows docs/first-run.md, with the commands and the expected output taken from the page itself.
//!
//! Each `sh` block is run, and every command in it must succeed. A `text` block is the output of
//! the `sh` block before it. The page may have no other kind of block.
//!
//! The trial, which is the part before the package, runs in the ordinary suite. `scripts/installs`
//! runs the whole page, unchanged, in a container that has booted systemd.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::Instant;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use tempfile::TempDir;

use super::markdown::{blocks, is_as_shown, spans};
use super::shell::Shell;
use crate::support::*;

const PAGE: &str = include_str!("../../../docs/first-run.md");

/// The starts of commands that only look at something. The proxy may lag behind the step before,
/// and may not even have made its log yet. So these are repeated until they work as shown.
const READ_ONLY_COMMANDS: [&str; 4] =
    ["cat ttldap.log", "ttldap stats", "sudo ttldap stats", "sudo journalctl"];

/// The two blocks that compile the source, which need the Rust toolchain.
const BUILD_PROGRAM: &str = "cargo build --release --locked\n";
const BUILD_PACKAGE: &str = "\"$SOURCE/scripts/deb\"\n";

#[test]
#[ignore = "needs Docker; scripts/installs runs it"]
fn the_whole_page_works_on_debian_with_systemd() {
    let container = std::env::var("FIRST_RUN_CONTAINER").expect("run scripts/installs");
    let mut shell = Shell::start(
        Command::new("docker")
            .args(["exec", "--interactive", "--user=reader", "--workdir=/source"])
            .args([&container, "bash"]),
    );

    for step in steps(PAGE) {
        if [BUILD_PROGRAM, BUILD_PACKAGE].contains(&step.commands.as_str()) {
            step.build_in_checkout();
        } else {
            step.follow(&mut shell);
        }
    }
    assert_eq!(shell.succeed("sudo systemctl is-enabled ttldap").trim(), "enabled");

    // The page says that a mistake makes the reload fail, and that the proxy goes on.
    shell.succeed("echo mistake | sudo tee -a /etc/ttldap/ttldap.toml");
    assert!(!shell.run("sudo systemctl reload ttldap").is_success);
    shell.succeed("sudo systemctl is-active ttldap");

    // The examples' paths must be ones that the service is allowed to use.
    for example in ["nss", "mail"] {
        shell.succeed(&format!(
            "sudo cp -p /etc/ttldap/account.password /etc/ttldap/{example}.password
             sed s/cn={example},/cn=lookup,/ /usr/share/ttldap/config/{example}.toml |
               sudo tee /etc/ttldap/ttldap.toml
             sudo systemctl restart ttldap
             ldapsearch -x -H ldap://127.0.0.1:3389 -D $ACCOUNT -w {PASSWORD} -b $BASE $FILTER
             sudo ttldap stats"
        ));
    }

    shell.succeed("sudo apt purge --yes ttldap");
    assert!(!shell.run("sudo systemctl is-active ttldap").is_success);
}

#[test]
fn the_trial_works_over_ldaps() {
    let mut trial = ReaderSite::start();
    let directory = trial.slapd.tls_url();
    for step in trial.steps(&directory, "false") {
        step.follow(&mut trial.shell);
    }
}

#[test]
fn the_trial_works_with_starttls() {
    let mut trial = ReaderSite::start();
    let directory = trial.slapd.url();
    for step in trial.steps(&directory, "true") {
        step.follow(&mut trial.shell);
    }
}

#[test]
fn each_message_that_the_page_explains_comes_from_its_mistake() {
    let mut trial = ReaderSite::start();
    let (ldaps, ldap) = (trial.slapd.tls_url(), trial.slapd.url());
    let steps = trial.steps(&ldaps, "false");
    let (stop, up_to_stop) = steps.split_last().unwrap();
    for step in up_to_stop {
        step.follow(&mut trial.shell);
    }
    let on_page = |start: &str| {
        let step = steps.iter().find(|step| step.commands.starts_with(start));
        step.unwrap().commands.clone()
    };
    let (search, stats) = (on_page("ldapsearch"), on_page("ttldap stats"));

    let other_name = trial.pki.issue(&["other.example.org"], 2999);
    let misnamed = Slapd::with(&trial.pki.for_slapd(other_name));
    let self_signed = slapd_with_an_authority_as_its_certificate(&trial.home);
    let stranger = Pki::start();
    let check_with = |old: &str, new: &str| {
        format!("sed 's|{old}|{new}|' ttldap.toml >edited.toml; ttldap check --config edited.toml")
    };

    let mut seen = Vec::new();
    let mut expect = |message: &'static str, commands: &str| {
        eventually(&format!("{commands} says {message}"), || {
            trial.shell.run(commands).output.contains(message)
        });
        seen.push(message);
    };
    expect("cannot be read", &check_with("ca.pem", "absent.pem"));
    expect("ca_file needs TLS", &check_with(&ldaps, &ldap));
    expect("starttls is for ldap:// URLs", &check_with("false", "true"));
    expect("not reachable", &check_with(&ldaps, &format!("ldaps://127.0.0.1:{}", free_port())));
    expect("TLS: unknown authority", &check_with("ca.pem", &stranger.ca_file()));
    expect("TLS: wrong name", &check_with(&ldaps, &misnamed.tls_url()));
    expect("the certificate is self-signed", &check_with(&ldaps, &self_signed.tls_url()));
    expect("code 49", &check_with("cn=lookup", "cn=nobody"));
    expect("Address already in use", "ttldap --config ttldap.toml");
    expect("Invalid credentials (49)", &search.replace("-y account.password", "-w wrong"));
    expect("No such object (32)", &search.replace("$BASE", "ou=absent,$BASE"));
    expect("private", &(search.replace("$ACCOUNT", ADMIN) + &stats));
    trial.slapd.kill();
    expect("Server is unavailable (52)", &search);
    expect("Can't contact LDAP server", &(stop.commands.clone() + &search));
    expect("no proxy is running", &stats);

    let mut explained = explained_messages();
    explained.sort_unstable();
    seen.sort_unstable();
    assert_eq!(seen, explained);
}

#[test]
fn a_command_in_a_sentence_is_also_in_a_block() {
    let commands: String = steps(PAGE).into_iter().map(|step| step.commands).collect();
    let programs =
        ["apt ", "cargo ", "journalctl ", "ldapsearch ", "sudo ", "systemctl ", "ttldap "];
    for span in spans(PAGE) {
        let is_command = programs.iter().any(|program| span.starts_with(program));
        assert!(!is_command || commands.contains(span), "no test runs `{span}`");
    }
}

#[test]
#[should_panic(expected = "no test runs")]
fn a_block_that_would_not_be_run_is_refused() {
    steps("Run this:\n```console\n$ ttldap check\n```\n");
}

/// One block of commands, and the output that the page shows for it, if any.
struct Step {
    commands: String,
    shown: Option<String>,
}

/// Returns a page's steps in order, and fails on a block that belongs to none.
fn steps(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in blocks(page) {
        match (block.language.as_str(), steps.last_mut()) {
            ("sh", _) => steps.push(Step { commands: block.text, shown: None }),
            ("text", Some(step)) if step.shown.is_none() => step.shown = Some(block.text),
            _ => panic!("no test runs this block:\n{}", block.text),
        }
    }
    steps
}

impl Step {
    /// Runs the commands in `shell`, and checks that they succeed and print what the page shows.
    fn follow(&self, shell: &mut Shell) {
        let is_read_only = READ_ONLY_COMMANDS.iter().any(|start| self.commands.starts_with(start));
        let deadline = Instant::now() + PATIENCE;
        while is_read_only && Instant::now() < deadline {
            let outcome = shell.run(&self.commands);
            if outcome.is_success && self.accepts(&outcome.output) {
                return;
            }
            sleep_ms(100);
        }

        // If the repeats ran out, this last try reports what is wrong.
        self.assert_accepts(&shell.succeed(&self.commands));
    }

    /// Runs the commands on this machine, whose build folder the container sees.
    fn build_in_checkout(&self) {
        let checkout = env!("CARGO_MANIFEST_DIR");
        let mut bash = Command::new("bash");
        bash.args(["-ec", &self.commands]).current_dir(checkout).env("SOURCE", checkout);
        // Cargo sets these for a test. Some dependencies would be built again if they saw them.
        for (name, _) in std::env::vars() {
            if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
                bash.env_remove(name);
            }
        }
        self.assert_accepts(&run(&mut bash));
    }

    fn accepts(&self, output: &str) -> bool {
        self.shown.as_ref().is_none_or(|shown| is_as_shown(shown, output))
    }

    fn assert_accepts(&self, output: &str) {
        let shown = self.shown.as_deref().unwrap_or_default();
        let commands = &self.commands;
        assert!(self.accepts(output), "{commands}\nprinted:\n{output}\nThe page shows:\n{shown}");
    }
}

/// Returns the first cell of each row in the tables that are headed "If you see".
fn explained_messages() -> Vec<&'static str> {
    let tables = PAGE.split("\n\n").filter(|paragraph| paragraph.starts_with("| If you see |"));
    let rows = tables.flat_map(|table| table.lines().skip(2));
    rows.map(|row| row.split('`').nth(1).unwrap()).collect()
}

/// A reader's shell and directory on this machine, for the steps that need no root.
struct ReaderSite {
    shell: Shell,
    slapd: Slapd,
    pki: Pki,
    /// The reader's home, which is also the folder of the source.
    home: TempDir,
}

impl ReaderSite {
    fn start() -> Self {
        // The binary under test stands in for the release build.
        let home = tempfile::tempdir().unwrap();
        let release = home.path().join("target/release");
        fs::create_dir_all(&release).unwrap();
        symlink(env!("CARGO_BIN_EXE_ttldap"), release.join("ttldap")).unwrap();

        let mut bash = Command::new("bash");
        bash.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", home.path()).current_dir(&home);
        let pki = Pki::start();
        Self { shell: Shell::start(&mut bash), slapd: stock_slapd(&pki), pki, home }
    }

    /// Returns the steps between the two builds, with this site's values and with free ports.
    fn steps(&self, directory: &str, starttls: &str) -> Vec<Step> {
        let page = PAGE
            .replace(":3389", &format!(":{}", free_port()))
            .replace(":9389", &format!(":{}", free_port()))
            .replace("ldaps://ldap.example.org", directory)
            .replace("STARTTLS=false", &format!("STARTTLS={starttls}"))
            .replace("/usr/local/share/ca-certificates/example-ca.crt", &self.pki.ca_file());
        let mut steps = steps(&page);
        let package = steps.iter().position(|step| step.commands == BUILD_PACKAGE).unwrap();
        steps.truncate(package);
        assert_eq!(steps.remove(0).commands, BUILD_PROGRAM);
        steps
    }
}

/// Starts an OpenLDAP with a certificate, and with the schemas and access rules that Debian gives
/// it. Unlike the suite's usual one, it has no `ttl` schema and no overlay.
fn stock_slapd(pki: &Pki) -> Slapd {
    let tls = pki.for_slapd(pki.local());
    let config = format!(
        "include /etc/ldap/schema/core.schema\n\
         include /etc/ldap/schema/cosine.schema\n\
         include /etc/ldap/schema/nis.schema\n\
         include /etc/ldap/schema/inetorgperson.schema\n\
         modulepath /usr/lib/ldap\n\
         moduleload back_mdb\n\
         {tls}\
         database mdb\n\
         suffix {SUFFIX}\n\
         rootdn {ADMIN}\n\
         rootpw {PASSWORD}\n\
         directory @FOLDER@\n\
         access to attrs=userPassword by self write by anonymous auth by * none\n\
         access to attrs=shadowLastChange by self write by * read\n\
         access to * by * read\n"
    );
    let entries = include_str!("../../first-run/entries.ldif");
    Slapd::from_config(&config, &format!("dn: {SUFFIX}\nobjectClass: domain\n\n{entries}"))
}

/// Starts an OpenLDAP whose certificate is like one that `openssl req -x509` makes by default.
fn slapd_with_an_authority_as_its_certificate(folder: &TempDir) -> Slapd {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let key = KeyPair::generate().unwrap();
    let file = folder.path().join("self-signed.pem");
    fs::write(&file, params.self_signed(&key).unwrap().pem() + &key.serialize_pem()).unwrap();
    Slapd::with(&format!("TLSCertificateFile {0}\nTLSCertificateKeyFile {0}", file.display()))
}
