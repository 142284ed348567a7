//! The certificates that Samba and 389 DS make for themselves when they are installed.

use super::{Directory, Kind, SAMBA_TLS};
use crate::check::{assert_says, check};
use crate::support::request::*;
use crate::support::*;

#[test]
#[ignore = "scripts/interop runs it"]
fn check_leads_to_settings_that_work_with_a_new_samba() {
    let samba = Directory::open(Kind::Samba);
    let [name, password] = &samba.reader;
    let account = format!("\n{}", samba.public_table());
    let check = |url, settings: &str| check(&[url], &format!("{settings}{account}"), &[]);

    let refusal = Client::connect(389).ask(&bind(name, password));
    assert_eq!(refusal.code(), 8, "this Samba is not in its stock configuration");
    assert_says(check("ldap://127.0.0.1", ""), 1, &["no TLS", "Transport encryption required"]);

    let (code, said) = check("ldaps://127.0.0.1", "");
    assert_says((code, said.clone()), 1, &["no subjectAltName", "tls_name = \"DC.example.org\""]);
    let fingerprint = said.split("SHA-256 fingerprint: ").nth(1).unwrap().lines().next().unwrap();

    let by_pin = format!("fingerprints = ['{fingerprint}']");
    let by_name = format!("ca_file = '{SAMBA_TLS}/ca.pem'\ntls_name = 'DC.example.org'");
    for trust in [by_pin, by_name] {
        assert_says(check("ldaps://127.0.0.1", &trust), 0, &["binds and reads"]);

        let proxy =
            Proxy::start(&["ldap://127.0.0.1"], &format!("starttls = true\n{trust}{account}"));
        samba.assert_cached_faithfully(&proxy, &search(samba.people, "(sAMAccountName=guest)"));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn the_authority_of_a_new_389_ds_works_as_ca_file() {
    let directory = Directory::open(Kind::Ds389);
    let trust = "ca_file = '/etc/dirsrv/slapd-interop/ca.crt'";
    let proxy = Proxy::start(&["ldaps://localhost:6360"], trust);
    directory.assert_cached_faithfully(&proxy, &search(SUFFIX, "(uid=demo_user)"));
}
