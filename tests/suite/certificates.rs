//! The directory's certificates as `openssl` makes them: which are trusted, and what is said of the
//! others.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ServerConfig, ServerConnection};
use tempfile::TempDir;

use crate::check::{assert_says, check, offline};
use crate::support::*;

/// The options of `openssl req` for a key that is made quickly.
const EC: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// The option that gives a certificate the address of the test servers.
const LOCAL: &str = "-addext subjectAltName=IP:127.0.0.1";

/// The line of slapd.conf that leaves only TLS 1.2.
const TLS_1_2: &str = "TLSCipherSuite NORMAL:-VERS-TLS1.3\n";

/// A folder in which `openssl` makes certificates. Each is `NAME.pem`, with `NAME.key`.
pub struct Openssl(TempDir);

impl Openssl {
    pub fn start() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Makes a self-signed certificate whose common name is `name`. It has `CA:TRUE`.
    pub fn self_signed(&self, name: &str, options: &str) -> Pair {
        self.run(&format!(
            "req -x509 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
        ));
        self.pair(name)
    }

    /// Has the authority `ca` issue a certificate, which is of version 1 if it has no extension.
    fn issued(&self, name: &str, request: &str, signing: &str) -> Pair {
        self.run(&format!("req -nodes -subj /CN={name} -keyout {name}.key -out csr {request}"));
        self.run(&format!("x509 -req -in csr -CA ca.pem -CAkey ca.key -out {name}.pem {signing}"));
        self.pair(name)
    }

    fn pair(&self, name: &str) -> Pair {
        let [cert, key] =
            ["pem", "key"].map(|it| format!("{}/{name}.{it}", self.0.path().display()));
        Pair { cert, key }
    }

    fn run(&self, arguments: &str) {
        run(command("openssl").args(arguments.split_whitespace()).current_dir(&self.0));
    }
}

/// Returns the fingerprint of the certificate at `path`, as `openssl` prints it.
pub fn fingerprint_of(path: &str) -> String {
    let arguments = ["x509", "-noout", "-fingerprint", "-sha256", "-in", path];
    run(command("openssl").args(arguments)).trim().to_owned()
}

fn pin(pair: &Pair) -> String {
    format!("fingerprints = ['{}']\n", fingerprint_of(&pair.cert))
}

fn trust(pair: &Pair) -> String {
    format!("ca_file = '{}'\n", pair.cert)
}

fn slapd_with(Pair { cert, key }: &Pair, more_lines: &str) -> Slapd {
    Slapd::with(&format!("TLSCertificateFile {cert}\nTLSCertificateKeyFile {key}\n{more_lines}"))
}

/// Checks that a proxy with `settings` reaches `slapd`, by `ldaps://` and by StartTLS.
#[track_caller]
fn assert_trusted(slapd: &Slapd, settings: &str) {
    for (url, more) in [(slapd.tls_url(), ""), (slapd.url(), "starttls = true")] {
        let proxy = Proxy::start(&[&url], &format!("{settings}\n{more}"));
        assert_eq!(proxy.client().bound_as(BOB).ask(&lookup("ann")).dns(), [ANN]);
    }
}

/// Checks that a proxy with `settings` sends `slapd` nothing, and that its log and `check` both
/// have `parts`. Returns what `check` says.
#[track_caller]
fn assert_refused(slapd: &Slapd, settings: &str, parts: &[&str]) -> String {
    let proxy = Proxy::start(&[&slapd.tls_url()], settings);
    assert_eq!(proxy.client().ask(&request::bind(BOB, PASSWORD)).code(), 52);
    proxy.await_log("WARN", 1);
    assert_has(&proxy.lines_with("WARN")[0], parts);

    let result = check(&[&slapd.tls_url()], settings, &[]);
    assert_says(result.clone(), 1, parts);
    result.1
}

#[test]
fn a_pin_alone_is_enough_and_check_prints_it() {
    let openssl = Openssl::start();
    let (own, other) = (openssl.self_signed("dc", EC), openssl.self_signed("other", EC));
    let slapd = slapd_with(&own, "");

    let said = assert_refused(&slapd, "", &["self-signed", "upstream.fingerprints"]);
    let printed = said.split("SHA-256 fingerprint: ").nth(1).unwrap().lines().next().unwrap();
    let both = format!("fingerprints = ['{}', '{printed}']", fingerprint_of(&other.cert));
    assert_trusted(&slapd, &both);
    assert_trusted(&slapd, &pin(&own));
    assert_says(check(&[&slapd.tls_url()], &pin(&own), &[]), 0, &[printed]);
}

#[test]
fn a_pin_narrows_ca_file_and_never_widens_it() {
    let (pki, stranger) = (Pki::start(), Pki::start());
    let (own, other) = (pki.local(), pki.local());
    let slapd = slapd_with(&own, "");
    let [ca, wrong_ca] = [&pki, &stranger].map(|it| format!("ca_file = '{}'\n", it.ca_file()));

    assert_trusted(&slapd, &(pin(&own) + &ca));
    assert_refused(&slapd, &(pin(&other) + &ca), &["is not among upstream.fingerprints"]);
    assert_refused(&slapd, &(pin(&own) + &wrong_ca), &["unknown authority"]);
}

#[test]
fn tls_name_replaces_the_host() {
    let pki = Pki::start();
    let slapd = slapd_with(&pki.issue(&["dc1.example.org", "192.0.2.1"], 2999), "");
    let ca = format!("ca_file = '{}'\n", pki.ca_file());

    assert_refused(&slapd, &ca, &["wrong name", "dc1.example.org", "192.0.2.1", "tls_name"]);
    assert_trusted(&slapd, &format!("{ca}tls_name = 'DC1.example.org'"));
    assert_refused(&slapd, &format!("{ca}tls_name = 'dc2.example.org'"), &["wrong name"]);
}

#[test]
fn a_self_signed_certificate_works_as_ca_file_under_its_own_name() {
    let openssl = Openssl::start();
    let with_address = openssl.self_signed("a", &format!("-newkey rsa:2048 {LOCAL}"));
    let slapd = slapd_with(&with_address, "");
    assert_trusted(&slapd, &trust(&with_address));
    assert_refused(&slapd, &(trust(&with_address) + "tls_name = 'a'"), &["wrong name"]);

    let twin = Openssl::start();
    let same_name = twin.self_signed("a", &format!("{EC} {LOCAL}"));
    assert_refused(&slapd, &trust(&same_name), &["self-signed"]);

    let bare = openssl.self_signed("localhost", EC);
    let slapd = slapd_with(&bare, "");
    assert_refused(&slapd, &trust(&bare), &["no subjectAltName", "tls_name = \"localhost\""]);
    let url = format!("ldaps://localhost:{}", slapd.tls_port);
    Proxy::start(&[&url], &trust(&bare)).client().succeed(&lookup("ann"));

    let wildcard = openssl.self_signed("*.example.org", EC);
    let slapd = slapd_with(&wildcard, "");
    let named = |name: &str| format!("{}tls_name = '{name}'", trust(&wildcard));
    assert_trusted(&slapd, &named("dc.example.org"));
    for name in ["example.org", "a.dc.example.org"] {
        assert_refused(&slapd, &named(name), &["wrong name"]);
    }
}

#[test]
fn an_expired_certificate_is_refused_as_ca_file_and_accepted_as_a_pin() {
    let pki = Pki::start();
    let expired = pki.issue(&["127.0.0.1"], 2001);
    let slapd = slapd_with(&expired, "");
    assert_refused(&slapd, &trust(&expired), &["expired"]);
    assert_trusted(&slapd, &pin(&expired));
}

#[test]
fn a_servers_own_certificate_in_ca_file_vouches_for_no_other() {
    let openssl = Openssl::start();
    let options =
        format!("{EC} {LOCAL} -addext basicConstraints=critical,CA:FALSE -config /dev/null");
    let own = openssl.self_signed("ca", &options);
    assert_trusted(&slapd_with(&own, ""), &trust(&own));

    let forged = openssl.issued("dc", &format!("{EC} {LOCAL}"), "-copy_extensions copy");
    assert_refused(&slapd_with(&forged, ""), &trust(&own), &["unknown authority"]);
}

/// Redis resumes sessions, which OpenLDAP as Debian builds it does not.
#[test]
fn a_certificate_expires_also_for_a_session_that_is_resumed() {
    let pki = Pki::start();
    let (Pair { cert, key }, port) = (pki.expiring_in(Duration::from_secs(8)), free_port());
    let redis = Redis::with(&format!(
        "--tls-port {port} --tls-cert-file {cert} --tls-key-file {key} --tls-auth-clients no"
    ));
    let fleet =
        format!("[fleet]\nurl = 'rediss://127.0.0.1:{port}'\nca_file = '{}'", pki.ca_file());
    let proxy = Proxy::start(&["ldap://127.0.0.1:1"], &format!("{ADMIN_SIDE}{fleet}"));
    proxy.await_log("joined the fleet", 1);

    sleep_ms(9000);
    redis.ask::<()>("CLIENT", ("KILL", "TYPE", "normal"));
    eventually("it is refused", || proxy.stats()["fleet"].to_string().contains("expired"));
    assert_eq!(proxy.lines_with("joined the fleet").len(), 1);
}

#[test]
fn an_authoritys_common_name_counts_only_where_tls_name_asks_for_it() {
    let openssl = Openssl::start();
    let ca = trust(&openssl.self_signed("ca", EC));
    let request = format!("{EC} -addext extendedKeyUsage=serverAuth");
    let slapd = slapd_with(&openssl.issued("127.0.0.1", &request, "-copy_extensions copy"), "");

    assert_refused(&slapd, &ca, &["no subjectAltName", "upstream.fingerprints"]);
    assert_refused(&slapd, &format!("{ca}tls_name = 'other'"), &["wrong name"]);
    assert_trusted(&slapd, &format!("{ca}tls_name = '127.0.0.1'"));
}

#[test]
fn a_common_name_does_not_get_round_an_authoritys_limits_on_names() {
    let openssl = Openssl::start();
    let limits = format!("{EC} -addext nameConstraints=critical,permitted;DNS:.corp.test");
    let ca = trust(&openssl.self_signed("ca", &limits));
    let request = format!("{EC} -addext extendedKeyUsage=serverAuth");
    let slapd = slapd_with(&openssl.issued("localhost", &request, "-copy_extensions copy"), "");
    assert_refused(&slapd, &format!("{ca}tls_name = 'localhost'"), &["wrong name"]);
}

#[test]
fn other_flaws_are_named_in_plain_words() {
    let openssl = Openssl::start();
    let ca = trust(&openssl.self_signed("ca", "-newkey rsa:2048"));
    for (name, extension, signing, cause) in [
        ("a", "basicConstraints=CA:TRUE", "", "an authority's certificate"),
        ("b", "extendedKeyUsage=clientAuth", "", "not for a server"),
        ("c", "subjectAltName=email:a@example.org", "", "is for no host"),
        ("d", "subjectAltName=IP:127.0.0.1", "-sha224", "and remove upstream.ca_file"),
        ("*.example.org", "extendedKeyUsage=serverAuth", "", "\"127.0.0.1\"; pin it"),
    ] {
        let request = format!("{EC} -addext {extension}");
        let pair = openssl.issued(name, &request, &format!("-copy_extensions copy {signing}"));
        assert_refused(&slapd_with(&pair, ""), &ca, &[cause]);
    }

    let blank = check(&["ldaps://127.0.0.1:1"], "fingerprints = [' ']", &[]);
    assert_says(blank, 2, &["would pin nothing"]);
}

/// No real server starts with a key that is not its certificate's.
#[test]
fn a_server_that_shows_a_pinned_certificate_without_having_its_key_is_refused() {
    let openssl = Openssl::start();
    let other = openssl.self_signed("ca", EC);
    for pinned in [openssl.self_signed("v3", EC), openssl.issued("v1", EC, "")] {
        for version in rustls::ALL_VERSIONS {
            let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
            let key = PrivateKeyDer::from_pem_file(&other.key).unwrap();
            let key = provider.key_provider.load_private_key(key).unwrap();
            let chain = vec![CertificateDer::from_pem_file(&pinned.cert).unwrap()];
            let config = ServerConfig::builder_with_provider(provider)
                .with_protocol_versions(&[version])
                .unwrap()
                .with_no_client_auth()
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(
                    chain, key,
                ))));

            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let url = format!("ldaps://{}", listener.local_addr().unwrap());
            std::thread::spawn(move || {
                let mut server = ServerConnection::new(Arc::new(config)).unwrap();
                let _ = server.complete_io(&mut listener.accept().unwrap().0);
            });
            assert_says(check(&[&url], &pin(&pinned), &[]), 1, &["has not proved that it has"]);
        }
    }
}

#[test]
fn old_kinds_of_certificate_are_named_and_can_be_pinned() {
    let openssl = Openssl::start();
    let ca = trust(&openssl.self_signed("ca", "-newkey rsa:2048"));
    let local = format!("{EC} {LOCAL}");

    for (pair, cause) in [
        (openssl.issued("v1", EC, ""), "version 1 certificate"),
        (openssl.issued("v1-rsa", "-newkey rsa:2048", ""), "version 1 certificate"),
        (openssl.issued("sha1", &local, "-copy_extensions copy -sha1"), "SHA-1"),
    ] {
        for version in ["", TLS_1_2] {
            let slapd = slapd_with(&pair, version);
            assert_refused(&slapd, &ca, &[cause, "upstream.fingerprints"]);
            assert_trusted(&slapd, &pin(&pair));
        }
    }
}

#[test]
fn a_short_rsa_key_is_named_wherever_it_is() {
    let openssl = Openssl::start();
    let short = openssl.self_signed("ca", &format!("-newkey rsa:1024 {LOCAL}"));
    for settings in [trust(&short), pin(&short)] {
        assert_refused(&slapd_with(&short, ""), &settings, &["short RSA key, of 1024 bits"]);
    }

    let issued = openssl.issued("dc", &format!("{EC} {LOCAL}"), "-copy_extensions copy");
    assert_refused(&slapd_with(&issued, ""), &trust(&short), &["authority has a short RSA key"]);

    for (own, cause) in [(short, "short RSA key"), (openssl.issued("v1", EC, ""), "version 1")] {
        let settings = format!("[tls]\n{}", own.keys());
        assert_says(offline(&settings), 2, &[cause]);
    }
}

#[test]
fn a_demand_for_a_client_certificate_is_named() {
    let (pki, stranger) = (Pki::start(), Pki::start());
    let ca = format!("ca_file = '{}'\n", pki.ca_file());
    for version in ["", TLS_1_2] {
        let lines = format!("{}{version}TLSVerifyClient", pki.for_slapd(pki.local()));
        let slapd = Slapd::with(&format!("{lines} demand"));
        assert_refused(&slapd, &ca, &["asked for a client certificate", "upstream.cert"]);
        assert_refused(&slapd, &(ca.clone() + &stranger.local().keys()), &["must trust"]);
        assert_trusted(&Slapd::with(&format!("{lines} allow")), &ca);
    }
}

#[test]
fn the_lack_of_a_common_cipher_or_version_is_named() {
    let pki = Pki::start();
    let ca = format!("ca_file = '{}'\n", pki.ca_file());
    for suite in ["-VERS-ALL:+VERS-TLS1.0", "-VERS-TLS1.3:-CIPHER-ALL:+AES-128-CBC"] {
        let slapd =
            Slapd::with(&format!("{}TLSCipherSuite NORMAL:{suite}", pki.for_slapd(pki.local())));
        assert_refused(&slapd, &ca, &["no common cipher or version", "TLS 1.2 or 1.3"]);
    }
}
