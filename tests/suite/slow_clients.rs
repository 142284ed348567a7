//! A client that does not read holds up nobody else, and is sent no more than a bounded amount.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use crate::support::request::*;
use crate::support::*;

/// Adds 24 MB in all, which is more than the kernel buffers for a client.
fn add_large_people(site: &Site) -> Request {
    site.add_users(48, 500_000)
}

#[test]
fn stalled_clients_do_not_keep_the_pool_from_others() {
    let site = Site::with("pool_size = 2\n[cache]\nmax_result_size = '1MiB'");
    let large = add_large_people(&site);
    let mut stalled: Vec<_> = (0..3).map(|_| site.proxy.client()).collect();
    stalled.iter_mut().for_each(|client| assert_eq!(client.send(&large), 1));
    eventually("all three are fetched", || site.tap.searches() == 3);
    assert_eq!(site.ask(&lookup("ann")).dns(), [ANN]);
    for mut client in stalled {
        let answer = client.answer(1);
        assert_eq!((answer.code(), answer.entries().count()), (0, 48));
    }
    eventually("the pool is back to its size", || site.tap.open_connections() <= 2);
}

#[test]
fn a_stalled_first_asker_does_not_hold_up_those_who_share_its_fetch() {
    let site = Site::with("[cache]\nmax_result_size = '32MiB'");
    let large = add_large_people(&site);
    let mut stalled = site.proxy.client();
    let id = stalled.send(&large);
    eventually("it is fetched", || site.tap.searches() == 1);
    let answer = site.ask(&large);
    assert_eq!((answer.entries().count(), site.tap.searches()), (48, 1));
    assert_eq!(stalled.answer(id), answer);
}

#[test]
fn the_proxy_stops_reading_from_a_client_that_does_not_read() {
    let site = Site::start();
    site.slapd.admin().succeed(&replace(BOB, "description", &["x".repeat(50_000)]));
    let hit = read(BOB).attributes("description");
    site.ask(&hit);
    let requests: Vec<u8> = (1..=1000).flat_map(|id| ber::message(id, &hit.body())).collect();
    let mut flooder = TcpStream::connect(("127.0.0.1", site.proxy.port)).unwrap();
    flooder.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(
        (0..1000).any(|_| flooder.write_all(&requests).is_err()),
        "90 MB of requests were taken"
    );
    assert!(site.proxy.lines_with("outcome=\"hit\"").len() < 1000);
    assert!(site.is_hit(&hit));
}
