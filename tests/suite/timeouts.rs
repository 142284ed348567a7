//! Requests that are slow, and connections that have been dropped: neither is a server that is
//! down.

use crate::failover::{UNCACHED, second_server, site_with, source};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Returns how many searches for Ann the tap has seen.
fn searches_for_ann(site: &Site) -> usize {
    site.tap
        .requests(tag::SEARCH_REQUEST)
        .iter()
        .filter(|seen| ber::contains(&seen.body, "ann"))
        .count()
}

#[test]
fn a_search_may_take_search_timeout_and_a_bind_bind_timeout() {
    let second = second_server("");
    let site = site_with(&second, "timeout = 2\nsearch_timeout = 30\nbind_timeout = 30");
    site.ann();
    site.tap.inject("ann", 1, Fault::Delay(2500));
    site.tap.inject(PASSWORD, 1, Fault::Delay(2500));

    let mut client = site.proxy.client();
    let search = client.send(&lookup("ann"));
    assert_eq!(source(site.proxy.client().bound_as(BOB)), "old");
    assert_eq!(client.answer(search).values("sn"), ["old"]);
    assert_eq!((searches_for_ann(&site), site.proxy.lines_with("WARN")), (3, vec![]));
}

#[test]
fn by_default_a_person_has_more_than_ten_seconds_to_approve_a_bind() {
    let site = Site::start();
    site.tap.inject(PASSWORD, 1, Fault::Delay(11_000));
    site.proxy.client().succeed(&bind(BOB, PASSWORD));
}

#[test]
fn a_search_that_takes_too_long_fails_alone_and_is_sent_once() {
    let site = Site::with(&format!("search_timeout = 3\n{UNCACHED}"));
    site.ann();
    site.tap.inject("ann", 9, Fault::Delay(20_000));

    let answer = site.ask(&lookup("ann"));
    assert_eq!(answer.code(), 52);
    assert_has(&answer.done().message(), &["upstream.search_timeout"]);
    assert_eq!((searches_for_ann(&site), site.proxy.lines_with("WARN")), (2, vec![]));
}

#[test]
fn a_firewall_that_has_dropped_every_pool_costs_one_timeout_and_no_search() {
    let site = Site::with(&format!("timeout = 3\n{}{UNCACHED}", public(BOB)));
    let mut clients = [site.proxy.client(), site.proxy.client().bound_as(BOB)];
    for client in &mut clients {
        site.tap.inject("held", 4, Fault::Hold);
        let ids = [1, 2, 3, 4].map(|it| client.send(&lookup(&format!("held{it}"))));
        site.tap.await_held(4);
        site.tap.release();
        assert_eq!(ids.map(|id| client.answer(id).code()), [0; 4]);
    }
    site.tap.drop_all_silently();
    let dropped = site.tap.connections();

    for _ in 0..4 {
        for client in &mut clients {
            assert_eq!(client.ask(&lookup("ann")).dns(), [ANN]);
        }
    }
    // One health check is the mark of one timeout. Each pool then has one new connection.
    assert_eq!(site.tap.connections() - dropped, 3);
    assert_eq!(site.proxy.lines_with("WARN"), [""; 0]);
}

#[test]
fn a_bind_on_a_dropped_connection_is_not_repeated_and_the_next_gets_a_new_one() {
    let site = Site::with("timeout = 2\nreuse_for_binds = true\n[admin]\nsocket = 'admin.sock'");
    drop([(); 3].map(|()| site.proxy.client().bound_as(BOB)));
    eventually("three are kept", || site.proxy.stats()["pool"]["for_binds"] == 3);
    site.tap.drop_all_silently();

    assert_eq!([(); 3].map(|()| site.ask(&bind(BOB, PASSWORD)).code()), [52, 0, 0]);
}

#[test]
fn a_pooled_connection_is_replaced_once_it_is_old() {
    for (max_age, connections) in [("'200ms'", 2), ("0", 1)] {
        let site = Site::with(&format!("max_connection_age = {max_age}\n{UNCACHED}"));
        site.ann();
        sleep_ms(200);
        site.ann();
        assert_eq!(site.tap.connections(), connections);
    }
}
