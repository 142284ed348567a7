//! A public client holds no connection to the directory while it only reads, and keeps its identity
//! without one. Bob is the public account, and Ann a user.

use crate::binds::binds_of_last_connection;
use crate::identity::{assert_view, telltale};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Closes every connection to the directory, and waits until the proxy must have noticed.
fn cut_connections(site: &Site) {
    site.tap.cut_all_and_wait();
    site.proxy.client().succeed(&bind("", ""));
}

fn identity_of(client: &mut Client) -> String {
    String::from_utf8(client.succeed(&who_am_i()).done().field(3)).unwrap()
}

#[test]
fn sixty_idle_clients_leave_at_most_twelve_connections_open() {
    let site = Site::with(&public(BOB));
    let mut clients: Vec<_> = (0..60).map(|_| site.proxy.client()).collect();
    let ids: Vec<_> = clients.iter_mut().map(|it| it.send(&bind(BOB, PASSWORD))).collect();
    for (client, id) in clients.iter_mut().zip(ids) {
        assert_eq!(client.answer(id).code(), 0);
        assert_view(&client.ask(&telltale()), true, "the account");
    }

    eventually("the connections are given back", || site.tap.open_connections() <= 12);
    assert_eq!(site.tap.connections(), 60);
    for client in &mut clients {
        assert_eq!(identity_of(client), format!("dn:{BOB}"));
    }
}

#[test]
fn a_client_outlasts_the_directorys_idle_timeout_and_an_outage() {
    let mut slapd = Slapd::with("idletimeout 1");
    let tap = Tap::start(slapd.port);
    let proxy = Proxy::start(&[&tap.url()], &public(BOB));
    let mut bob = proxy.client().bound_as(BOB);
    let first = bob.ask(&telltale());

    // OpenLDAP looks for idle connections only when something wakes it.
    eventually("the directory hangs up", || {
        assert_eq!(bob.ask(&telltale()), first);
        drop(slapd.client());
        tap.open_connections() == 0
    });
    assert_view(&bob.ask(&telltale().size_limit(5)), true, "a miss after the timeout");

    slapd.kill();
    assert_eq!(bob.ask(&telltale()), first);
    for request in [telltale().size_limit(6), replace(BOB, "userPassword", &[PASSWORD])] {
        eventually("the connections are closed", || tap.open_connections() == 0);
        assert_eq!(bob.ask(&request).code(), 52);
    }
    assert_eq!(bob.ask(&telltale()), first);

    slapd.resume();
    eventually("the directory is back", || bob.ask(&who_am_i()).code() == 0);
    assert_eq!(identity_of(&mut bob), format!("dn:{BOB}"));
}

#[test]
fn whatever_needs_a_connection_of_its_own_runs_as_the_account() {
    let site = Site::with(&public(BOB));
    let mut bob = site.proxy.client().bound_as(BOB);

    cut_connections(&site);
    bob.succeed(&replace(BOB, "userPassword", &[PASSWORD]));
    cut_connections(&site);
    assert_view(&bob.ask(&telltale().control("1.2.3.4", false, None)), true, "with a control");

    // That control may have left state, so the client has kept this connection, and now loses it.
    cut_connections(&site);
    assert_eq!(bob.ask(&replace(ANN, "sn", &["new"])).code(), 50);
}

#[test]
fn a_client_that_is_no_longer_the_account_is_not_served_as_it() {
    let site = Site::with(&public(BOB));
    let with_control = telltale().control("1.2.3.4", false, None);
    for last_bind in [bind("", ""), bind(BOB, "wrong"), bind(ANN, "wrong"), sasl_bind("EXTERNAL")] {
        let mut client = site.proxy.client().bound_as(BOB);
        client.ask(&last_bind);

        for search in [telltale(), with_control.clone()] {
            assert_view(&client.ask(&search), false, &format!("{last_bind:?}"));
        }
        assert_eq!(client.ask(&replace(BOB, "userPassword", &["stolen"])).code(), 8);
    }
}

#[test]
fn a_users_bind_follows_the_accounts_even_if_that_connection_is_gone() {
    let site = Site::with(&public(BOB));
    let (service, anonymous, user) = (bind(BOB, PASSWORD), bind("", ""), bind(ANN, PASSWORD));
    for binds in [vec![&service, &user], vec![&service, &anonymous, &user]] {
        let mut client = site.proxy.client();
        for earlier in &binds[..binds.len() - 1] {
            client.succeed(earlier);
        }
        cut_connections(&site);

        client.succeed(&user);
        let expected: Vec<_> = binds.into_iter().map(Request::body).collect();
        assert_eq!(binds_of_last_connection(&site), expected);
    }
}

#[test]
fn without_any_setting_a_login_costs_what_it_does_directly_and_a_first_bind_stays_first() {
    let site = Site::with(&public(BOB));
    for _ in 0..20 {
        let mut client = site.proxy.client().bound_as(BOB);
        client.succeed(&lookup("ann"));
        client.bound_as(ANN);
        let expected = [bind(BOB, PASSWORD).body(), bind(ANN, PASSWORD).body()];
        assert_eq!(binds_of_last_connection(&site), expected);
    }
    assert_eq!((site.tap.connections(), site.tap.requests(tag::BIND_REQUEST).len()), (20, 40));

    drop(site.proxy.client().bound_as(BOB));
    site.proxy.client().bound_as(ANN);
    assert_eq!(binds_of_last_connection(&site), [bind(ANN, PASSWORD).body()]);
}

#[test]
fn a_client_whose_bind_cannot_be_repeated_gets_hits_until_it_needs_the_directory() {
    let site = Site::with(&public(BOB));
    let mut clients = [(); 3].map(|()| site.proxy.client().bound_as(BOB));
    let first = clients[0].ask(&telltale());
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    cut_connections(&site);

    let needs = [telltale().size_limit(5), bind(ANN, PASSWORD), delete(ANN)];
    for (client, request) in clients.iter_mut().zip(needs) {
        assert_eq!(client.ask(&telltale()), first);
        assert_eq!(client.ask(&request).code(), 52);
        assert_eq!(client.notice().code(), 52);
    }

    // The delete has started a read of the schema, which binds anonymously.
    let mut binds = site.tap.requests(tag::BIND_REQUEST);
    binds.retain(|seen| seen.body != bind("", "").body());
    assert_eq!(binds.len(), 4, "the old password is tried once");
    assert!(binds.iter().all(|seen| seen.body == bind(BOB, PASSWORD).body()));
}

#[test]
fn a_paged_search_that_bypasses_the_cache_keeps_its_connection_until_its_last_page() {
    let site = Site::with(&format!("{}[[rule]]\ncache = false", public(BOB)));
    let mut clients: Vec<_> = (0..20).map(|_| site.proxy.client().bound_as(BOB)).collect();
    let first_page = |client: &mut Client| client.succeed(&lookup("*").page(2, b"")).cookie();
    let cookies: Vec<_> = clients.iter_mut().map(first_page).collect();
    assert_eq!(site.tap.open_connections(), 20);

    for (client, cookie) in clients.iter_mut().zip(cookies) {
        assert_eq!(client.succeed(&lookup("*").page(2, &cookie)).dns().len(), 1);
    }
    eventually("the connections are given back", || site.tap.open_connections() <= 12);
}

#[test]
fn an_anonymous_client_gives_up_the_connection_of_a_failed_bind() {
    let site = Site::start();
    let mut client = site.proxy.client();
    assert_eq!(client.ask(&bind(ANN, "wrong")).code(), 49);
    eventually("its connection is closed", || site.tap.open_connections() == 0);

    client.bound_as(ANN);
    assert_eq!(binds_of_last_connection(&site), [bind("", "").body(), bind(ANN, PASSWORD).body()]);
}

#[test]
fn a_client_stays_the_account_after_a_reload_has_removed_that() {
    let site = Site::with(&public(BOB));
    let mut bob = site.proxy.client().bound_as(BOB);
    bob.succeed(&telltale());
    site.reload("");

    let before = site.tap.connections();
    let (searches, ()) = site.cost(|| {
        (0..3).for_each(|_| assert_view(&bob.ask(&telltale()), true, "after the reload"));
    });
    assert_eq!((searches, site.tap.connections() - before), (3, 1));
}
