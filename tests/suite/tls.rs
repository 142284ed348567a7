//! TLS on both sides.

use crate::listeners::assert_refuses_security_layers;
use crate::process::complaint;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// The proxy's second listener is ldaps://, and its third requires TLS.
fn secure_site(pki: &Pki) -> Site {
    Site::with(&format!(
        "[[listen]]\nurl = 'ldaps://127.0.0.1:0'
         [[listen]]\nurl = 'ldap://127.0.0.1:0'\nrequire_tls = true
         [limits]\nhandshake_timeout = 2
         [tls]\n{}",
        pki.local().keys()
    ))
}

#[test]
fn ldaps_and_start_tls_serve_the_same_copies() {
    let pki = Pki::start();
    let site = secure_site(&pki);
    site.slapd.admin().succeed(&replace(ANN, "jpegPhoto", &[vec![7; 3_000_000]]));
    let search = lookup("ann").attributes("jpegPhoto");
    let direct = site.assert_cached_faithfully(&search);
    let ldaps = Client::connect(site.proxy.listener_port(1)).secured(&pki);
    for mut client in [ldaps, site.proxy.client().after_start_tls(&pki)] {
        assert_eq!(site.cost(|| client.ask(&search)), (0, direct.clone()));
        assert_eq!(client.ask(&start_tls()).code(), 1);
        client.bound_as(ADMIN).succeed(&replace(STAFF, "description", &["x"]));
    }
    let ldaps = format!("ldaps://127.0.0.1:{}", site.proxy.listener_port(1));
    for (url, flags) in [(&ldaps, "-x"), (&site.proxy.url(), "-xZZ")] {
        let mut ldapsearch = command("ldapsearch");
        ldapsearch.env("LDAPTLS_CACERT", pki.ca_file()).args([flags, "-H", url, "-b", BOB]);
        assert!(run(&mut ldapsearch).contains("cn: Bob"));
    }
}

#[test]
fn require_tls_answers_13_to_all_but_start_tls_and_the_root_dse() {
    let pki = Pki::start();
    let site = secure_site(&pki);
    site.ask(&lookup("ann"));
    let mut client = Client::connect(site.proxy.listener_port(2));
    let below_the_root = search("", "(objectClass=*)");
    for request in
        [lookup("ann"), below_the_root, bind("", ""), bind(BOB, PASSWORD), delete(BOB), who_am_i()]
    {
        let refusal = client.ask(&request);
        assert_eq!((refusal.code(), refusal.0.len()), (13, 1), "{request:?}");
    }
    assert_eq!(site.tap.requests(tag::BIND_REQUEST).len(), 1);
    client.succeed(&read(""));
    assert_eq!(client.after_start_tls(&pki).ask(&lookup("ann")).dns(), [ANN]);
}

#[test]
fn plaintext_behind_start_tls_is_never_executed() {
    let pki = Pki::start();
    let site = secure_site(&pki);
    let mut together = site.proxy.client();
    together.send_all(&[start_tls(), bind(ADMIN, PASSWORD), delete(ANN)]);
    assert!(together.notice().message().contains("plaintext follows"));
    let mut late = site.proxy.client();
    late.succeed(&start_tls());
    late.send(&bind(ADMIN, PASSWORD));
    site.proxy.await_log("does not speak TLS", 1);
    assert_eq!(site.tap.connections(), 0);
}

#[test]
fn start_tls_with_a_request_in_flight_is_an_operations_error() {
    let site = secure_site(&Pki::start());
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    client.send(&lookup("ann"));
    assert_eq!(client.ask(&start_tls()).code(), 1);
}

#[test]
fn a_handshake_that_stalls_is_ended() {
    let site = secure_site(&Pki::start());
    assert!(Client::connect(site.proxy.listener_port(1)).is_closed());
    site.proxy.await_log("limits.handshake_timeout", 1);
}

#[test]
fn the_directory_is_reached_by_ldaps_and_by_start_tls() {
    let pki = Pki::start();
    let slapd = Slapd::with(&(pki.for_slapd(pki.local()) + "security tls=1"));
    assert_eq!(slapd.client().ask(&lookup("ann")).code(), 13);
    for (url, more) in [(slapd.tls_url(), ""), (slapd.url(), "starttls = true")] {
        let proxy = Proxy::start(&[&url], &format!("ca_file = '{}'\n{more}", pki.ca_file()));
        assert_eq!(proxy.client().ask(&lookup("ann")).dns(), [ANN]);
        proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    }
    let mut by_system_roots = Proxy::command();
    by_system_roots.env("SSL_CERT_FILE", pki.ca_file());
    by_system_roots.args(["--listen", "ldap://127.0.0.1:0", "--upstream", &slapd.tls_url()]);
    assert_eq!(Proxy::spawn(&mut by_system_roots).client().ask(&lookup("ann")).dns(), [ANN]);
}

#[test]
fn a_directory_that_cannot_be_verified_gets_nothing_and_the_cause_is_logged() {
    let (pki, stranger) = (Pki::start(), Pki::start());
    for (slapd, cause) in [
        (stranger.for_slapd(stranger.local()), "unknown authority"),
        (pki.for_slapd(pki.issue(&["other.example.org"], 2999)), "wrong name"),
        (pki.for_slapd(pki.issue(&["127.0.0.1"], 2001)), "expired"),
        (String::new(), "refuses StartTLS"),
    ] {
        let slapd = Slapd::with(&slapd);
        let settings = format!("starttls = true\nca_file = '{}'", pki.ca_file());
        let proxy = Proxy::start(&[&slapd.url()], &settings);
        assert_eq!(
            [lookup("ann"), bind(BOB, PASSWORD)].map(|it| proxy.client().ask(&it).code()),
            [52; 2]
        );
        proxy.await_log(cause, 1);
    }
}

#[test]
fn a_client_certificate_is_presented_but_never_lent() {
    let pki = Pki::start();
    let slapd = Slapd::with(&(pki.for_slapd(pki.local()) + "TLSVerifyClient demand"));
    let trust = format!("ca_file = '{}'\n", pki.ca_file());
    let without = Proxy::start(&[&slapd.tls_url()], &trust);
    assert_eq!(without.client().ask(&lookup("ann")).code(), 52);
    let with = Proxy::start(&[&slapd.tls_url()], &(trust + &pki.local().keys()));
    assert_eq!(with.client().ask(&lookup("ann")).dns(), [ANN]);
    assert_eq!(with.client().ask(&sasl_bind("EXTERNAL")).code(), 7);
    assert_refuses_security_layers(&with);
}

#[test]
fn an_unusable_certificate_or_key_is_named_at_the_start() {
    let pki = Pki::start();
    let (one, other) = (pki.local(), pki.local());
    for (tail, hint) in [
        (format!("[tls]\ncert = '{}'\nkey = '{}'", one.cert, other.key), "key mismatch"),
        (format!("[tls]\ncert = '{0}'\nkey = '{0}'", one.cert), "must hold a private key"),
        (format!("[tls]\ncert = '{0}'\nkey = '{0}'", one.key), "must hold whole certificates"),
        (format!("[tls]\ncert = '{}'", one.cert), "my.toml:4: set both cert and key"),
        (format!("ca_file = '{}'", one.cert), "my.toml:3: ca_file needs TLS"),
        ("[tls]\ncert = 'absent.pem'".to_owned(), "absent.pem cannot be read"),
        (
            "[[listen]]\nurl = 'ldaps://127.0.0.1:0'".to_owned(),
            "my.toml:3: ldaps:// and require_tls need",
        ),
    ] {
        let said = complaint(format!("[upstream]\nurls = ['ldap://127.0.0.1:1']\n{tail}"));
        assert!(said.contains(hint), "{said}");
    }
}
