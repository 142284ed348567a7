//! Operations other than cached searches, and many operations on one connection.

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

#[test]
fn every_operation_gets_the_directorys_response() {
    let (site, twin) = (Site::start(), Slapd::start());
    let dee = person("dee");
    let requests = [
        who_am_i(),
        compare(ANN, "sn", "old"),
        compare(ANN, "sn", "other").control("1.2.3.4", true, None),
        delete(ANN),
        bind(BOB, "wrong").control(PASSWORD_POLICY, false, None),
        bind(r"EXAMPLE\bob", "x"),
        bind(ADMIN, PASSWORD),
        who_am_i(),
        add_person("dee", "", ""),
        add_person("dee", "", ""),
        replace(&dee, "sn", &["new"]).control(
            "1.3.6.1.1.13.1",
            true,
            Some(ber::nested(tag::SEQUENCE, &[ber::string("sn")])),
        ),
        compare(&dee, "sn", "new"),
        rename(&dee, "uid=di"),
        read(&person("di")),
        delete(&person("di")),
        delete("cn=x,ou=elsewhere,dc=example,dc=org"),
        extended("1.2.3.4", Some(vec![0xff])),
        cancel(999),
    ];
    let (mut proxied, mut direct) = (site.proxy.client(), twin.client());
    for request in &requests {
        assert_eq!(proxied.ask(request), direct.ask(request), "{request:?}");
    }
    proxied.send(&unbind());
    let own = site.tap.requests(tag::MODIFY_REQUEST)[0].connection;
    eventually("the unbind is passed on", || {
        site.tap.requests(tag::UNBIND_REQUEST).iter().any(|it| it.connection == own)
    });
}

#[test]
fn start_tls_is_declined_and_not_forwarded() {
    let site = Site::start();
    let mut client = site.proxy.client();
    assert_eq!(client.ask(&start_tls()).code(), 2);
    assert_eq!(client.ask(&lookup("ann")).dns(), [ANN]);
    assert!(site.tap.requests(tag::EXTENDED_REQUEST).is_empty());
}

#[test]
fn hits_overtake_misses() {
    let site = Site::start();
    site.ask(&lookup("ann"));
    site.tap.inject("bob", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let ids = client.send_all(&[lookup("bob"), lookup("ann")]);
    assert_eq!(client.answer(ids[1]).dns(), [ANN]);
    site.tap.await_held(1);
    site.tap.release();
    assert_eq!(client.answer(ids[0]).dns(), [BOB]);
}

#[test]
fn a_miss_streams_before_it_is_complete() {
    let site = Site::start();
    site.tap.inject("people", 1, Fault::HoldAfter(1));
    let mut client = site.proxy.client();
    let id = client.send(&lookup("*"));
    assert_eq!(client.receive().1.tag(), tag::SEARCH_RESULT_ENTRY);
    site.tap.await_held(1);
    site.tap.release();
    assert_eq!(client.answer(id).dns().len(), 2);
}

#[test]
fn abandon_and_cancel_reach_the_right_pooled_search() {
    let site = Site::start();
    site.tap.inject("people", 3, Fault::Hold);
    let mut client = site.proxy.client();
    let ids = client.send_all(&["ann", "bob", "cy"].map(lookup));
    site.tap.await_held(3);
    client.send(&abandon(ids[0]));
    client.succeed(&cancel(ids[2]));
    assert_eq!(client.answer(ids[2]).code(), 118);
    eventually("both are abandoned upstream", || {
        site.tap.requests(tag::ABANDON_REQUEST).len() == 2
    });
    for abandoned in site.tap.requests(tag::ABANDON_REQUEST) {
        let search = site
            .tap
            .requests(tag::SEARCH_REQUEST)
            .into_iter()
            .find(|seen| seen.connection == abandoned.connection)
            .unwrap();
        assert_eq!(abandoned.body, abandon(search.id).body());
        assert!(!ber::contains(&search.body, "bob"));
    }
    site.tap.release();
    assert_eq!(client.answer(ids[1]).dns(), [BOB]);
    client.write(&ber::message(ids[0], &lookup("cy").body()));
    assert_eq!(client.answer(ids[0]).values("sn"), ["old"]);
    assert!(client.early.is_empty());
}

#[test]
fn a_persistent_search_relays_intermediate_responses_until_it_is_withdrawn() {
    let site = Site::start();
    site.slapd.admin().succeed(&replace(ANN, "sn", &["first"]));
    let mut client = site.proxy.client();
    let ids = [0, 1].map(|_| {
        let id = client.send(&lookup("ann").persistent());
        assert_eq!(
            [client.receive().1.tag(), client.receive().1.tag()],
            [tag::SEARCH_RESULT_ENTRY, tag::INTERMEDIATE_RESPONSE]
        );
        id
    });
    client.send(&abandon(ids[0]));
    eventually("the abandon is passed on", || site.tap.requests(tag::ABANDON_REQUEST).len() == 1);
    assert_eq!(site.tap.requests(tag::ABANDON_REQUEST)[0].body, abandon(ids[0]).body());
    site.slapd.admin().succeed(&replace(ANN, "sn", &["second"]));
    let (id, change) = client.receive();
    assert_eq!((id, Answer(vec![change]).values("sn")), (ids[1], vec!["second".to_owned()]));
    client.succeed(&cancel(ids[1]));
    assert_eq!(client.answer(ids[1]).code(), 118);
}

#[test]
fn a_bind_is_not_held_up_for_good_by_a_persistent_search() {
    let site = Site::start();
    let mut client = site.proxy.client();
    client.send(&lookup("ann").persistent());
    assert_eq!(
        client.bound_as(BOB).ask(&lookup("ann").attributes("mobile")).values("mobile").len(),
        1
    );
}

#[test]
fn a_message_id_that_is_still_in_use_ends_the_connection() {
    let site = Site::start();
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    client.write(&ber::message(5, &lookup("ann").body()).repeat(2));
    let notice = client.notice();
    assert_eq!(notice.code(), 2);
    assert!(notice.message().contains("message ID 5"));
}
