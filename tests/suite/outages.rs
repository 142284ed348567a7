//! Promise 5: an outage is `unavailable`, and ends by itself.

use crate::crowds::{answers, crowd};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

#[test]
fn the_proxy_starts_without_the_directory_and_rides_out_an_outage() {
    let mut slapd = Slapd::start();
    slapd.kill();
    let proxy = Proxy::start(&[&slapd.url()], "");
    let mut client = proxy.client();
    for _ in 0..2 {
        let requests =
            [lookup("nobody"), read(""), bind(BOB, PASSWORD), delete(BOB), compare(BOB, "sn", "x")];
        let outcomes = requests
            .map(|request| client.ask(&request))
            .map(|answer| (answer.done().tag(), answer.code()));
        let tags = [
            tag::SEARCH_RESULT_DONE,
            tag::SEARCH_RESULT_DONE,
            tag::BIND_RESPONSE,
            tag::DELETE_RESPONSE,
            tag::COMPARE_RESPONSE,
        ];
        assert_eq!(outcomes, tags.map(|it| (it, 52)));
        slapd.resume();
        eventually("the proxy recovers", || client.ask(&read("")).code() == 0);
        assert_eq!(client.ask(&lookup("ann")).dns(), [ANN]);
        slapd.kill();
        client.succeed(&bind("", ""));
        assert_eq!(client.ask(&lookup("ann")).dns(), [ANN]);
    }
    proxy.await_log("Connection refused", 2);
}

#[test]
fn an_expired_copy_is_not_served_in_an_outage() {
    let mut site = Site::with("[cache]\nmax_ttl = '300ms'");
    site.ask(&lookup("ann"));
    site.slapd.kill();
    sleep_ms(300);
    let answer = site.ask(&lookup("ann"));
    assert_eq!((answer.code(), answer.0.len()), (52, 1));
}

#[test]
fn an_answer_cut_off_halfway_ends_in_52_and_is_not_stored() {
    let site = Site::start();
    site.tap.inject("people", 1, Fault::CutAfter(2));
    let cut = site.ask(&lookup("*"));
    assert_eq!(cut.code(), 52);
    assert_eq!(cut.dns().len(), 2);
    assert_eq!(site.assert_cached_faithfully(&lookup("*")).dns().len(), 3);
}

#[test]
fn waiters_share_the_failure_of_a_silent_directory() {
    let site = Site::with("timeout = 2");
    site.tap.inject("people", 1, Fault::HoldAfter(1));
    let crowd = crowd(&site, &lookup("*"), 10);
    assert!(answers(crowd).iter().all(|answer| answer.code() == 52));
    assert_eq!(site.tap.searches(), 1);
}

#[test]
fn a_users_search_that_is_cut_off_ends_in_52_and_a_notice() {
    let site = Site::start();
    let mut user = site.proxy.client().bound_as(BOB);
    site.tap.inject("people", 1, Fault::CutAfter(1));
    assert_eq!(user.ask(&lookup("*")).code(), 52);
    assert_eq!(user.notice().code(), 52);
}

#[test]
fn a_pooled_connection_that_the_server_dropped_is_replaced() {
    let site = Site::start();
    site.ask(&lookup("ann"));
    site.tap.cut_all();
    assert_eq!(site.ask(&lookup("bob")).dns(), [BOB]);
}

#[test]
fn a_malformed_entry_is_an_outage_not_an_answer() {
    let site = Site::start();
    site.tap.inject(
        "ann",
        1,
        Fault::Replace(ber::nested(
            tag::SEARCH_RESULT_ENTRY,
            &[ber::string(ANN), vec![0x30, 0x7f]],
        )),
    );
    assert_eq!(site.ask(&lookup("ann")).code(), 52);
    site.assert_cached_faithfully(&lookup("ann"));
}

#[test]
fn a_request_that_makes_the_directory_hang_up_hurts_nobody_else() {
    let site = Site::start();
    let oversized = lookup(&"x".repeat(300_000));
    assert_eq!(site.ask(&oversized).code(), 52);
    assert_eq!(site.ask(&lookup("ann")).dns(), [ANN]);
}
