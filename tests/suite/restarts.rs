//! `upstream.wait_for_restart`: requests wait while the only server restarts.

use crate::bind_ttl::bob_for;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Starts a proxy whose directory is down.
fn without_directory(settings: &str) -> (Slapd, Proxy) {
    let mut slapd = Slapd::start();
    slapd.kill();
    let proxy = Proxy::start(&[&slapd.url()], settings);
    (slapd, proxy)
}

#[test]
fn every_kind_of_request_waits_and_is_then_answered() {
    // A waiting search holds none of the pool.
    let (mut slapd, proxy) =
        without_directory("wait_for_restart = '1m'\npool_size = 1\ntimeout = 1");
    let requests =
        [lookup("ann"), lookup("ann"), read(""), bind(BOB, PASSWORD), delete(BOB), who_am_i()];
    let waiting = requests.each_ref().map(|request| {
        let mut client = proxy.client();
        (client.send(request), client)
    });

    sleep_ms(1500);
    slapd.resume();
    for (request, (id, mut client)) in requests.iter().zip(waiting) {
        assert_eq!(client.answer(id), slapd.client().ask(request));
    }
}

#[test]
fn the_wait_ends_in_52_and_counts_from_each_requests_arrival() {
    let (_slapd, proxy) = without_directory("wait_for_restart = '1s'\npool_size = 2");
    let mut client = proxy.client();

    // One at a time would take a hundred seconds.
    let searches: Vec<_> = (0..100).map(|number| lookup(&number.to_string())).collect();
    let began = std::time::Instant::now();
    for id in client.send_all(&searches) {
        assert_eq!(client.answer(id).code(), 52);
        assert!((std::time::Duration::from_secs(1)..PATIENCE).contains(&began.elapsed()));
    }
}

#[test]
fn only_max_waiting_requests_wait() {
    let (mut slapd, proxy) = without_directory("wait_for_restart = '1m'\nmax_waiting = 2");
    let mut client = proxy.client();
    let ids = client.send_all(&["a", "b", "c", "d", "e"].map(lookup));

    let refusals = [(); 3].map(|()| client.receive());
    assert!(refusals.iter().all(|(_, response)| response.code() == 52));
    slapd.resume();
    for id in ids.into_iter().filter(|id| refusals.iter().all(|(refused, _)| refused != id)) {
        assert_eq!(client.answer(id).code(), 0);
    }
}

#[test]
fn a_request_that_has_a_stale_copy_does_not_wait() {
    let mut slapd = Slapd::start();
    let cache = "[cache]\nmax_ttl = '100ms'\nstale_if_error = '1h'";
    let settings = format!("wait_for_restart = '1h'\n{}{cache}", bob_for("1ms"));
    let proxy = Proxy::start(&[&slapd.url()], &settings);
    let log_in_and_search = || proxy.client().bound_as(BOB).succeed(&lookup("ann"));

    let fresh = log_in_and_search();
    slapd.kill();
    sleep_ms(100);
    assert_eq!(log_in_and_search(), fresh);
}

#[test]
fn a_request_that_was_sent_does_not_wait() {
    let site = Site::with("wait_for_restart = '1h'");
    site.tap.inject("uid", 9, Fault::CutAfter(0));
    assert_eq!(site.ask(&lookup("ann")).code(), 52);

    let mut client = site.proxy.client();
    client.send(&bind(BOB, PASSWORD));
    assert!(client.is_closed());
    assert_eq!(
        site.tap
            .requests(tag::BIND_REQUEST)
            .iter()
            .filter(|it| ber::contains(&it.body, "bob"))
            .count(),
        1
    );
}

#[test]
fn a_user_whose_server_hangs_up_sees_just_that_and_a_public_client_stays() {
    let site = Site::with(&format!("wait_for_restart = '1h'\n{}", public(ANN)));
    let [mut idle, mut busy, mut public] =
        [BOB, BOB, ANN].map(|it| site.proxy.client().bound_as(it));
    site.tap.inject("held", 1, Fault::Hold);
    busy.send(&lookup("held"));
    site.tap.await_held(1);

    site.tap.cut_all();
    assert!(idle.is_closed() && busy.is_closed());
    public.succeed(&lookup("ann"));
}
