//! A bind reaches the directory in the position that its client gave it. Second-factor gateways let
//! each connection's first bind pass, so Ann's must never be one. Bob is the service account.

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// The binds on the upstream connection that carried the last one.
pub fn binds_of_last_connection(site: &Site) -> Vec<Vec<u8>> {
    let binds = site.tap.requests(tag::BIND_REQUEST);
    let connection = binds.last().unwrap().connection;
    binds.into_iter().filter(|bind| bind.connection == connection).map(|bind| bind.body).collect()
}

#[test]
fn binds_share_one_connection_whatever_comes_between_them() {
    let (service, user) = (bind(BOB, PASSWORD), bind(ANN, PASSWORD));
    for settings in [String::new(), public(BOB)] {
        let site = Site::with(&settings);
        for (between, is_forwarded) in [
            (bind(BOB, "wrong"), true),
            (bind("", ""), true),
            (bind(BOB, ""), true),
            (sasl_bind("NO-SUCH"), true),
            (sasl_bind("EXTERNAL"), false),
            (bind("", "").field(2, ber::element(0x83, "malformed")), false),
        ] {
            let mut client = site.proxy.client();
            client.succeed(&service);
            client.ask(&between);
            client.succeed(&lookup("ann"));
            client.succeed(&lookup("ann").control("1.2.3.4", false, None));
            client.succeed(&user);
            let expected = [Some(&service), is_forwarded.then_some(&between), Some(&user)];
            let expected: Vec<_> = expected.into_iter().flatten().map(Request::body).collect();
            assert_eq!(binds_of_last_connection(&site), expected, "{between:?}");
        }
    }
}

#[test]
fn a_first_bind_that_the_proxy_answered_still_counts() {
    let site = Site::start();
    for first in [bind("", ""), sasl_bind("EXTERNAL")] {
        for between in [lookup("ann"), lookup("ann").control("1.2.3.4", false, None)] {
            let mut client = site.proxy.client();
            client.ask(&first);
            client.succeed(&between);
            client.succeed(&bind(ANN, PASSWORD));
            assert_eq!(
                binds_of_last_connection(&site),
                [bind("", "").body(), bind(ANN, PASSWORD).body()]
            );
        }
    }
}

#[test]
fn after_a_failed_bind_nothing_runs_under_an_identity_that_the_server_kept() {
    let site = Site::start();
    let mut client = site.proxy.admin();
    // The directory accepts this bind, so its connection stays the administrator's.
    site.tap.inject(ADMIN, 1, Fault::Replace(result(tag::BIND_RESPONSE, 49).body()));
    assert_eq!(client.ask(&bind(ADMIN, PASSWORD)).code(), 49);
    assert_eq!(client.ask(&replace(ANN, "sn", &["new"])).code(), 8);
}

#[test]
fn once_the_connection_of_a_login_is_lost_the_client_may_read_but_no_user_may_bind() {
    let site = Site::start();
    site.ann();
    let after_the_loss = || {
        let mut client = site.proxy.client().bound_as(BOB);
        client.ask(&bind(BOB, "wrong"));
        site.tap.cut_all_and_wait();
        // Two round trips, so that the proxy has seen the end of the connection.
        client.succeed(&lookup("ann"));
        client.succeed(&lookup("ann"));
        client
    };
    let mut client = after_the_loss();
    client.send(&bind(ANN, PASSWORD));
    assert_eq!(client.notice().code(), 52);
    assert!(
        site.tap
            .requests(tag::BIND_REQUEST)
            .iter()
            .all(|seen| seen.body != bind(ANN, PASSWORD).body())
    );
    after_the_loss().bound_as(BOB).bound_as(ANN);
}

#[test]
fn after_that_loss_the_client_may_repeat_its_first_login() {
    let site = Site::start();
    site.ann();
    let mut client = site.proxy.client().bound_as(BOB).bound_as(ANN);
    client.succeed(&bind("", ""));
    site.tap.cut_all_and_wait();
    client.succeed(&lookup("ann"));
    client.succeed(&lookup("ann"));
    client.bound_as(BOB).bound_as(ANN);
    let expected = [bind("", ""), bind(BOB, PASSWORD), bind(ANN, PASSWORD)];
    assert_eq!(binds_of_last_connection(&site), expected.map(|bind| bind.body()));
}

#[test]
fn another_directory_does_not_get_a_users_bind_first() {
    let (site, other) = (Site::start(), Slapd::start());
    let mut client = site.proxy.client().bound_as(BOB);
    assert!(site.proxy.reload(&[&other.url()], ""));
    client.send(&bind(ANN, PASSWORD));
    assert_eq!(client.notice().code(), 52);
}

#[test]
fn a_refused_bind_ends_a_persistent_search() {
    let site = Site::start();
    let mut client = site.proxy.client().bound_as(BOB);
    let id = client.send(&lookup("ann").persistent());
    assert_eq!(client.ask(&sasl_bind("EXTERNAL")).code(), 7);
    eventually("it is abandoned", || site.tap.requests(tag::ABANDON_REQUEST).len() == 1);
    assert_eq!(site.tap.requests(tag::ABANDON_REQUEST)[0].body, abandon(id).body());
}
