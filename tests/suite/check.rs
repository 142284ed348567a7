//! `ttldap check`.

use crate::support::request::*;
use crate::support::*;

/// Runs `ttldap check`, and returns its exit code and what it says. `settings` continues the
/// `[upstream]` table.
pub fn check(urls: &[&str], settings: &str, flags: &[&str]) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("[upstream]\nurls = {urls:?}\n{settings}")).unwrap();
    attempt(Proxy::command().arg("check").args(flags).arg("--config").arg(file.path()))
}

/// Runs `ttldap check --offline` like [`check`], with an upstream that does not exist.
pub fn offline(settings: &str) -> (i32, String) {
    check(&["ldap://127.0.0.1:1"], settings, &["--offline"])
}

/// Checks a command's exit code, and that it says each of `parts` and no password.
#[track_caller]
pub fn assert_says((code, said): (i32, String), expected: i32, parts: &[&str]) {
    assert_has(&said, parts);
    assert_eq!(code, expected, "{said}");
    assert!(!said.contains(PASSWORD));
}

#[test]
fn a_directory_that_has_everything_passes_every_check() {
    let pki = Pki::start();
    let slapd = Slapd::with(&pki.for_slapd(pki.local()));
    let settings =
        format!("ca_file = '{}'\n{}[[watch]]\nbase = '{SUFFIX}'", pki.ca_file(), public(BOB));
    let result = check(&[&slapd.tls_url()], &settings, &[]);
    assert!(!result.1.contains("note"), "{}", result.1);
    let parts = ["reachable", "TLS", "anonymous reads", "binds and reads", "schema loaded"];
    assert_says(result.clone(), 0, &parts);
    assert_says(
        result,
        0,
        &["ttl is readable by anonymous", "ttl is readable by uid=bob", "RFC 4533"],
    );
    let stranger = Pki::start();
    let other_ca = format!("ca_file = '{}'", stranger.ca_file());
    assert_says(check(&[&slapd.tls_url()], &other_ca, &[]), 1, &["FAIL  TLS: unknown authority"]);
}

#[test]
fn each_failure_says_what_to_do_and_the_other_upstreams_are_still_tried() {
    let slapd = Slapd::start();
    slapd.admin().succeed(&replace(ANN, "title", &["hidden-ttl"]));
    let absent = format!("ldap://127.0.0.1:{}", free_port());
    let settings = format!("{}[[watch]]\nbase = 'cn=monitor'", public(&person("nobody")));
    let parts = [
        "not reachable",
        "firewall",
        "no TLS",
        "code 49",
        "password_file",
        "ttl is not readable by anonymous",
        "access rules",
        "no change feed for cn=monitor",
        "failed checks: 4",
    ];
    assert_says(check(&[&absent, &slapd.url()], &settings, &[]), 1, &parts);
}

#[test]
fn a_directory_that_refuses_anonymous_needs_a_public_account() {
    let slapd = Slapd::with("require authc");
    assert_says(check(&[&slapd.url()], "", &[]), 1, &["no anonymous reads", "[[public]]"]);
    assert_says(check(&[&slapd.url()], &public(BOB), &[]), 0, &["binds and reads"]);
}

#[test]
fn a_directory_without_the_schema_or_a_feed_gets_advice() {
    let mut slapd = Slapd::start();
    let bare = format!(
        "include /etc/ldap/schema/core.schema\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\n\
         database mdb\nsuffix o=bare\nrootdn cn=admin,o=bare\nrootpw {PASSWORD}\ndirectory bare\n"
    );
    std::fs::create_dir(slapd.folder.path().join("bare")).unwrap();
    slapd.restart_with(&bare);
    slapd.client().bound_as("cn=admin,o=bare").succeed(&add("o=bare", "organization", "o: bare"));
    let result = attempt(Proxy::command().args(["check", "--upstream", &slapd.url()]));
    assert_says(result, 0, &["schema not loaded", "ttldap schema", "no change feed", "syncprov"]);
}

#[test]
fn offline_reads_the_files_and_connects_to_nothing() {
    let slapd = Slapd::start();
    let tap = Tap::start(slapd.port);
    let offline = |settings: &str| check(&[&tap.url()], settings, &["--offline"]);
    assert_says(offline(""), 0, &["valid"]);
    assert_says(offline("timeout = 'soon'"), 2, &[":3: bad value"]);
    assert_says(offline("[server]\nuser = 'no-such-user'"), 2, &["there is no user"]);
    assert_says(offline("[admin]\nsocket_group = 'adm'"), 2, &["needs `socket`"]);
    let padded = slapd.folder.path().join("padded");
    std::fs::write(&padded, format!("{PASSWORD} \n")).unwrap();
    let account = format!("[[public]]\ndn = 'cn=a'\npassword_file = {padded:?}");
    assert_says(offline(&account), 0, &["padded\" starts or ends with a space"]);
    let (pki, other) = (Pki::start(), Pki::start());
    let mismatch = format!("[tls]\ncert = '{}'\nkey = '{}'", pki.local().cert, other.local().key);
    assert_says(offline(&mismatch), 2, &["key mismatch"]);
    assert_eq!(tap.connections(), 0);
}
