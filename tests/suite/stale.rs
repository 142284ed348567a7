//! `stale_if_error`.

use crate::support::request::*;
use crate::support::*;

/// Starts a proxy with no tap, since that would accept connections while the directory is down.
fn start(settings: &str) -> (Slapd, Proxy) {
    let slapd = Slapd::start();
    let proxy = Proxy::start(
        &[&slapd.url()],
        &format!("timeout = 1\n[cache]\nmax_ttl = '200ms'\n{settings}"),
    );
    (slapd, proxy)
}

#[test]
fn an_expired_copy_serves_only_during_an_outage_and_within_the_window() {
    let (mut slapd, mut proxy) = start("stale_if_error = 3");
    let mut client = proxy.client();
    let first = client.ask(&lookup("ann"));
    slapd.admin().succeed(&replace(ANN, "sn", &["new"]));
    slapd.kill();
    sleep_ms(200);
    assert_eq!([(); 2].map(|()| client.ask(&lookup("ann"))), [first.clone(), first]);
    slapd.resume();
    sleep_ms(100);
    assert_eq!(client.ask(&lookup("ann")).values("sn"), ["new"]);
    slapd.kill();
    sleep_ms(3200);
    assert_eq!(client.ask(&lookup("ann")).code(), 52);
    assert!(proxy.final_counts().contains(" stale=2 "));
}

#[test]
fn a_hung_directory_is_an_outage_too() {
    let (slapd, proxy) = start("stale_if_error = '1h'");
    let first = proxy.client().ask(&lookup("ann"));
    slapd.set_frozen(true);
    sleep_ms(200);
    for _ in 0..3 {
        assert_eq!(proxy.client().ask(&lookup("ann")), first);
    }
    slapd.set_frozen(false);
}

#[test]
fn never_for_an_invalidated_answer_a_dynamic_entry_or_a_max_age() {
    let (mut slapd, proxy) = start("stale_if_error = '1h'");
    slapd.admin().succeed(&add_person("dynamic", "dynamicObject", ""));
    let searches = [read(ANN), read(BOB), read(&person("dynamic")), read(ANN).max_age("3600")];
    searches.iter().for_each(|search| drop(proxy.client().succeed(search)));
    proxy.admin().succeed(&replace(BOB, "sn", &["new"]));
    slapd.kill();
    sleep_ms(200);
    assert_eq!(searches.map(|search| proxy.client().ask(&search).code()), [0, 52, 52, 52]);
}

#[test]
fn an_answer_that_has_begun_is_not_finished_from_a_stale_copy() {
    let site = Site::with("[cache]\nmax_ttl = '200ms'\nstale_if_error = '1h'");
    site.ask(&lookup("*"));
    sleep_ms(200);
    site.tap.inject("people", 1, Fault::CutAfter(1));
    let cut = site.ask(&lookup("*"));
    assert_eq!((cut.dns().len(), cut.code()), (1, 52));
}
