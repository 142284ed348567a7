//! `upstream.reuse_for_binds`: one client's bind goes over a connection that another has left.

use std::collections::HashMap;
use std::thread;

use crate::bind_ttl::bob_for;
use crate::identity::{assert_view, telltale};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

const REUSE: &str = "reuse_for_binds = true\n";

/// Has a client send `requests` and leave, and waits until the proxy has let go of it.
fn visit(site: &Site, requests: &[Request]) {
    let mut client = site.proxy.client();
    for request in requests {
        client.ask(request);
    }
    client.send(&unbind());
    assert!(client.is_closed());
}

/// Returns the number of the connection that carried the last bind with the right password.
fn connection_of_last_bind(site: &Site) -> usize {
    connection_of_last_bind_with(site, PASSWORD)
}

/// Returns the number of the connection that carried the last bind whose bytes contain `marker`.
fn connection_of_last_bind_with(site: &Site, marker: &str) -> usize {
    let binds = site.tap.requests(tag::BIND_REQUEST);
    binds.iter().rfind(|seen| ber::contains(&seen.body, marker)).unwrap().connection
}

#[test]
fn a_thousand_logins_cost_a_thousand_binds_and_a_handful_of_connections() {
    let site = Site::with(&format!("{REUSE}{}{LONG_LIFETIMES}", bob_for("1h")));
    let log_in =
        |password| visit(&site, &[bind(BOB, PASSWORD), lookup("ann"), bind(ANN, password)]);
    log_in(PASSWORD);

    thread::scope(|scope| {
        for password in [PASSWORD, PASSWORD, PASSWORD, "wrong"] {
            scope.spawn(move || (0..250).for_each(|_| log_in(password)));
        }
    });

    let binds = site.tap.requests(tag::BIND_REQUEST);
    let users = binds.iter().filter(|seen| ber::contains(&seen.body, ANN)).count();
    assert_eq!(users, 1001);
    assert!(site.tap.connections() <= 10, "{}", site.tap.connections());
    assert_eq!(binds.len() - users, site.tap.connections());

    let mut first_binds = HashMap::new();
    for seen in &binds {
        first_binds.entry(seen.connection).or_insert(&seen.body);
    }
    assert!(first_binds.values().all(|body| **body == bind(BOB, PASSWORD).body()));
}

#[test]
fn it_is_off_by_default() {
    for (settings, connections) in [("", 5), (REUSE, 1)] {
        let site = Site::with(settings);
        (0..5).for_each(|_| visit(&site, &[bind(ANN, PASSWORD), lookup("ann")]));
        assert_eq!(site.tap.connections(), connections);
    }
}

#[test]
fn nobody_is_served_under_a_connections_last_identity() {
    let slapd = Slapd::with("allow bind_anon_dn bind_anon_cred bind_v2");
    let site = Site::of(slapd, REUSE);
    let with_control = telltale().control("1.2.3.4", false, None);

    for first in [
        lookup("ann"),
        bind("", ""),
        bind(ANN, ""),
        bind("", "any"),
        bind("", "").control("1.2.3.4", false, None),
        bind(ANN, "wrong").control("1.2.3.4", false, None),
        bind(ANN, "wrong").field(0, ber::number(tag::INTEGER, 2)),
        sasl_bind("NO-SUCH"),
    ] {
        visit(&site, &[bind(ADMIN, PASSWORD)]);
        let admins = connection_of_last_bind(&site);
        let count = || {
            let kinds = [tag::BIND_REQUEST, tag::SEARCH_REQUEST, tag::MODIFY_REQUEST];
            let requests = kinds.into_iter().flat_map(|kind| site.tap.requests(kind));
            requests.filter(|seen| seen.connection == admins).count()
        };
        let before = count();

        let mut client = site.proxy.client();
        client.ask(&first);
        assert_view(&client.ask(&with_control), false, &format!("{first:?}"));
        assert_ne!(client.ask(&replace(ANN, "sn", &["new"])).code(), 0, "{first:?}");
        assert_eq!(count(), before, "{first:?} used the administrator's connection");
    }
}

#[test]
fn after_a_failed_bind_nothing_runs_under_the_identity_that_the_server_kept() {
    let site = Site::with(REUSE);
    for code in [49, 14, 52] {
        visit(&site, &[bind(ADMIN, PASSWORD)]);
        let admins = connection_of_last_bind(&site);
        // The directory never gets this bind, so its connection stays the administrator's.
        site.tap.inject(ANN, 1, Fault::Refuse(result(tag::BIND_RESPONSE, code).body()));

        let mut client = site.proxy.client();
        let ids = client.send_all(&[bind(ANN, "wrong"), replace(BOB, "sn", &["new"])]);
        assert_eq!([ids[0], ids[1]].map(|id| client.answer(id).code()), [code, 8]);
        assert_eq!(connection_of_last_bind_with(&site, ANN), admins);
    }
}

#[test]
fn a_connection_that_is_still_someone_elses_carries_nothing_but_ordinary_binds() {
    let site = Site::with(REUSE);
    for second in [
        sasl_bind("DIGEST-MD5"),
        bind(ANN, ""),
        bind(ANN, "wrong").control("1.2.3.4", false, None),
        bind(ANN, "wrong").field(0, ber::number(tag::INTEGER, 2)),
    ] {
        // The proxy cannot repeat this login, so the client holds on to its next connection.
        let mut client = site.proxy.client().bound_as(BOB);
        client.succeed(&bind("", ""));
        site.tap.cut_all_and_wait();

        visit(&site, &[bind(ADMIN, PASSWORD)]);
        let admins = connection_of_last_bind(&site);
        assert_eq!(client.ask(&bind(ANN, "wrong")).code(), 49);
        let binds = site.tap.requests(tag::BIND_REQUEST);
        assert_eq!(connection_of_last_bind_with(&site, ANN), admins);

        client.send(&second);
        assert_eq!(client.notice().code(), 52, "{second:?}");
        assert_eq!(site.tap.requests(tag::BIND_REQUEST).len(), binds.len(), "{second:?}");
    }
}

#[test]
fn without_it_no_users_bind_follows_another_clients_on_one_connection() {
    for bind_ttl in ["0s", "1h"] {
        for password in [PASSWORD, "wrong"] {
            let site = Site::with(&bob_for(bind_ttl));
            let [mut first, mut second] = [(); 2].map(|()| site.proxy.client().bound_as(BOB));
            first.ask(&bind(ANN, password));
            first.succeed(&bind(BOB, PASSWORD));
            second.succeed(&bind(ADMIN, PASSWORD));

            let binds = site.tap.requests(tag::BIND_REQUEST);
            let anns = binds.iter().find(|it| ber::contains(&it.body, ANN)).unwrap().connection;
            assert_ne!(connection_of_last_bind(&site), anns, "{bind_ttl} {password}");
        }
    }
}

#[test]
fn a_connection_that_may_hold_state_is_closed() {
    let site = Site::with(REUSE);
    let user = bind(ANN, PASSWORD);
    for (request, is_reused) in [
        (lookup("*"), true),
        (lookup("*").page(10, b""), true),
        (replace(ANN, "userPassword", &[PASSWORD]), true),
        (compare(ANN, "sn", "old"), true),
        (who_am_i(), true),
        (lookup("*").page(1, b""), false),
        (lookup("*").control("1.2.3.4", false, None), false),
        (extended("1.3.6.1.1.21.1", None), false),
        (user.clone().control("1.2.3.4", false, None), false),
        (sasl_bind("DIGEST-MD5"), false),
    ] {
        visit(&site, &[user.clone(), request.clone()]);
        let left = connection_of_last_bind(&site);
        visit(&site, std::slice::from_ref(&user));
        assert_eq!(connection_of_last_bind(&site) == left, is_reused, "{request:?}");
    }
}

#[test]
fn a_connection_with_a_request_in_flight_or_abandoned_is_closed() {
    let site = Site::with(REUSE);
    for abandons in [false, true] {
        let mut client = site.proxy.client().bound_as(ANN);
        site.tap.inject("people", 1, Fault::Hold);
        let id = client.send(&lookup("ann"));
        site.tap.await_held(1);
        if abandons {
            client.send(&abandon(id));
        }
        client.send(&unbind());
        assert!(client.is_closed());

        site.tap.release();
        eventually("its connection is closed", || site.tap.open_connections() == 0);
    }
}

#[test]
fn a_connection_that_the_directory_has_closed_carries_no_bind() {
    let site = Site::with(REUSE);
    for _ in 0..3 {
        visit(&site, &[bind(BOB, PASSWORD)]);
        site.tap.cut_all_and_wait();
        site.proxy.client().bound_as(ANN);
    }
}

#[test]
fn a_bind_that_a_reused_connection_loses_is_not_repeated() {
    let site = Site::with(REUSE);
    visit(&site, &[bind(BOB, PASSWORD)]);
    site.tap.inject(ANN, 1, Fault::CutAfter(0));

    assert_eq!(site.ask(&bind(ANN, PASSWORD)).code(), 52);
    assert_eq!(site.tap.requests(tag::BIND_REQUEST).len(), 2);
}

#[test]
fn a_reload_to_another_directory_leaves_no_connection_to_the_old_one() {
    let (site, other) = (Site::with(REUSE), Slapd::start());
    visit(&site, &[bind(BOB, PASSWORD)]);
    other.admin().succeed(&replace(ANN, "userPassword", &["changed"]));

    assert!(site.proxy.reload(&[&other.url()], REUSE));
    assert_eq!(site.ask(&bind(ANN, PASSWORD)).code(), 49);
    eventually("the old connections are closed", || site.tap.open_connections() == 0);
}
