//! Real use passes the limits, and abuse is refused by name.

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

fn limited(limits: &str) -> Site {
    Site::with(&format!("[limits]\n{limits}"))
}

#[track_caller]
fn assert_names(response: &Response, code: u32, limit: &str) {
    assert!(response.code() == code && response.message().contains(limit), "{response:?}");
}

#[test]
fn a_filter_of_5000_terms_and_a_10_mb_photo_pass() {
    let site = Site::start();
    let terms: String = (0..5000).map(|n| format!("(uid=user{n})")).collect();
    let wide = search(PEOPLE, &format!("(|{terms}(uid=bob))"));
    assert_eq!(site.assert_cached_faithfully(&wide).dns(), [BOB]);
    site.proxy.admin().succeed(&replace(ANN, "jpegPhoto", &[vec![7; 10_000_000]]));
    let photo = site.assert_cached_faithfully(&lookup("ann").attributes("jpegPhoto"));
    assert!(photo.0[0].0.len() > 10_000_000);
}

#[test]
fn what_is_not_ldap_or_declares_too_much_is_refused_from_its_first_bytes() {
    let site = Site::start();
    for (bytes, code, cause) in [
        (&b"G"[..], 2, "not LDAP"),
        (b"\x16", 2, "not LDAP"),
        (b"\x30\x80", 2, "not LDAP"),
        (b"\x30\x84\x7f\xff\xff\xff", 11, "limits.max_request_size"),
        (b"\x30\x88\xff\xff\xff\xff\xff\xff\xff\xff", 11, "limits.max_request_size"),
    ] {
        let mut client = site.proxy.client();
        client.write(bytes);
        assert_names(&client.notice(), code, cause);
    }
    assert_eq!(site.tap.connections(), 0);
}

#[test]
fn an_oversized_response_is_refused() {
    let site = limited("max_response_size = '10KiB'");
    site.slapd.admin().succeed(&replace(ANN, "sn", &["x".repeat(20_000)]));
    for mut client in [site.proxy.client(), site.proxy.admin()] {
        assert_names(client.ask(&lookup("ann")).done(), 11, "limits.max_response_size");
    }
    assert_eq!(site.ask(&lookup("bob")).dns(), [BOB]);
}

#[test]
fn a_filter_nested_too_deep_is_refused() {
    let site = Site::start();
    let nested = |depth| {
        (1..depth).fold(ber::element(tag::PRESENT, "uid"), |inner, _| ber::element(tag::AND, inner))
    };
    for mut client in [site.proxy.client(), site.proxy.admin()] {
        client.succeed(&lookup("ann").field(6, nested(128)));
        for depth in [129, 20_000] {
            let refusal = client.ask(&lookup("ann").field(6, nested(depth)));
            assert_names(refusal.done(), 11, "limits.max_filter_depth");
        }
    }
}

#[test]
fn operations_in_flight_are_limited_but_can_be_withdrawn() {
    let site = limited("max_operations = 2");
    site.tap.inject("user", 2, Fault::Hold);
    let mut client = site.proxy.client();
    let ids = client.send_all(&["user1", "user2", "ann"].map(lookup));
    assert_names(client.answer(ids[2]).done(), 51, "limits.max_operations");
    client.succeed(&cancel(ids[0]));
    client.succeed(&lookup("ann"));
}

#[test]
fn connections_are_limited_in_all_and_by_address() {
    for limit in ["max_connections", "max_connections_per_address"] {
        let site = limited(&format!("{limit} = 2"));
        let mut seated = vec![site.proxy.client(), site.proxy.client()];
        seated.iter_mut().for_each(|client| drop(client.succeed(&lookup("ann"))));
        let refusal = site.proxy.client().notice();
        assert!(refusal.code() == 51 && refusal.message().ends_with(limit), "{refusal:?}");
        seated.pop();
        eventually("another connection is admitted", || {
            let mut client = site.proxy.client();
            client.send(&lookup("ann")) == client.receive().0
        });
    }
}

#[test]
fn an_idle_client_is_disconnected_and_an_active_one_is_not() {
    let site = limited("idle_timeout = 1");
    let (mut idle, mut active) = (site.proxy.client(), site.proxy.client());
    for _ in 0..15 {
        active.succeed(&lookup("ann"));
        sleep_ms(100);
    }
    assert_names(&idle.notice(), 11, "limits.idle_timeout");
}

#[test]
fn dripping_bytes_do_not_keep_a_request_alive() {
    let site = limited("request_timeout = '500ms'");
    let mut client = site.proxy.client();
    for byte in &ber::message(1, &lookup("ann").body()) {
        if site.proxy.lines_with("request_timeout").is_empty() {
            client.write(&[*byte]);
            sleep_ms(50);
        }
    }
    assert_names(&client.notice(), 11, "limits.request_timeout");
}

#[test]
fn a_client_that_reads_nothing_is_disconnected() {
    let site = limited("write_timeout = '500ms'");
    site.slapd.admin().succeed(&replace(ANN, "jpegPhoto", &[vec![7; 5_000_000]]));
    let mut client = site.proxy.client();
    client.send_all([&lookup("ann").attributes("jpegPhoto"); 20]);
    site.proxy.await_log("limits.write_timeout", 1);
}

#[test]
fn unfinished_requests_share_a_memory_limit_that_spares_small_ones() {
    let site = limited("max_request_memory = '1MiB'");
    let large = ber::message(1, &lookup(&"x".repeat(800_000)).body());
    let mut hogs = [(); 2].map(|()| site.proxy.client());
    hogs.iter_mut().for_each(|hog| hog.write(&large[..700_000]));
    site.proxy.await_log("limits.max_request_memory", 1);
    site.proxy.client().succeed(&lookup("ann"));
    drop(hogs);
    eventually("the memory is given back", || {
        let mut admin = site.proxy.admin();
        admin.send(&replace(ANN, "sn", &["x".repeat(800_000)])) == admin.receive().0
    });
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let site = Site::start();
    let mut regular = site.proxy.client();
    regular.succeed(&lookup("ann"));
    run(command("prlimit").args(["--nofile=40:40", "--pid", &site.proxy.id().to_string()]));
    let flood: Vec<_> = (0..100).map(|_| site.proxy.client()).collect();
    site.proxy.await_log("Too many open files", 1);
    assert_eq!(regular.ask(&lookup("ann")).dns(), [ANN]);
    assert_eq!(regular.ask(&bind(BOB, PASSWORD)).code(), 52);
    drop(flood);
    eventually("binds work again", || site.ask(&bind(BOB, PASSWORD)).code() == 0);
    assert_eq!(site.proxy.lines_with("cannot accept").len(), 1);
}
