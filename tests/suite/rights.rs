//! Nobody without the right to write can empty the cache, and what a write may have done is
//! dropped.

use crate::fleet::{Fleet, event, heard_by};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Answers of every kind that do not hold Ann's entry, though most have it in scope.
fn bystanders() -> [Request; 4] {
    let everywhere = |filter| search(SUFFIX, filter).attributes("cn");
    [
        everywhere("(uid=bob)"),
        everywhere("(uid=nobody)").following_aliases(),
        read(&person("nobody")),
        read(STAFF),
    ]
}

fn warm_site(settings: &str) -> Site {
    let site = Site::with(&format!("{settings}\n[cache]\nnegative_ttl = 300\n{ADMIN_SIDE}"));
    bystanders().iter().for_each(|search| drop(site.ask(search)));
    site.ann();
    site
}

#[track_caller]
fn assert_bystanders_hit(site: &Site) {
    assert_eq!(bystanders().map(|search| site.is_hit(&search)), [true; 4]);
}

/// slapd hangs up on an anonymous request of this size, without a word.
fn oversized(request: Request) -> Request {
    request.control("1.2.3.4", false, Some(vec![0; 300_000]))
}

#[test]
fn a_refused_write_drops_nothing_when_its_client_abandons_it_or_leaves() {
    let site = warm_site("");
    for (round, leaving) in
        [vec![abandon(1)], vec![abandon(1), unbind()], vec![unbind()], vec![]].iter().enumerate()
    {
        site.tap.inject(ANN, 1, Fault::Hold);
        let mut client = site.proxy.client();
        client.send(&delete(ANN));
        site.tap.await_held(1);
        client.send_all(leaving);
        drop(client);
        site.ask(&cancel(999));
        site.tap.release();
        eventually("its result is read", || site.tap.open_connections() == 1);
        assert!(site.is_hit(&lookup("ann")), "{round}");
    }
    assert_bystanders_hit(&site);
    assert!(site.tap.requests(tag::ABANDON_REQUEST).is_empty());
}

#[test]
fn an_abandoned_write_is_seen_when_it_lands_and_its_id_is_free_again() {
    let site = warm_site("");
    let mut admin = site.proxy.admin();
    site.tap.inject("new", 1, Fault::Hold);
    let id = admin.send(&replace(ANN, "sn", &["new"]));
    site.tap.await_held(1);
    admin.send(&abandon(id));
    admin.write(&ber::message(id, &replace(ANN, "nosuch", &["x"]).body()));
    site.tap.release();
    assert_eq!(admin.answer(id).code(), 17);
    assert_eq!(site.ann(), "new");
    assert!(admin.early.is_empty() && site.tap.requests(tag::ABANDON_REQUEST).is_empty());
}

#[test]
fn a_slow_write_is_awaited_long_after_its_client_has_left() {
    let site = warm_site("timeout = '300ms'");
    assert_eq!(site.ask(&read(&person("dee"))).code(), 32);
    site.tap.inject("inetOrgPerson", 1, Fault::Hold);
    site.proxy.admin().send(&add_person("dee", "", ""));
    site.proxy.await_log("write invalidates", 1);
    site.tap.release();
    site.proxy.await_log("write invalidates", 2);
    assert_eq!(site.ask(&read(&person("dee"))).code(), 0);
}

#[test]
fn an_unknown_outcome_without_an_accepted_write_drops_only_what_holds_the_entry() {
    let site = warm_site("");
    let writes = [
        delete(ANN),
        delete(&format!("uid=\"ann\",{PEOPLE}")),
        rename(ANN, "uid=an"),
        replace(ANN, "member", &[BOB]),
        extended(
            "1.3.6.1.4.1.4203.1.11.1",
            Some(ber::nested(tag::SEQUENCE, &[ber::element(0x80, ANN)])),
        ),
    ];
    for write in writes {
        let mut client = site.proxy.client();
        client.send(&oversized(write.clone()));
        assert_eq!(client.notice().code(), 52);
        assert_eq!([(); 2].map(|()| site.is_hit(&lookup("ann"))), [false, true], "{write:?}");
        assert_bystanders_hit(&site);
    }
    for write in [delete(SUFFIX), delete(&"x".repeat(300_000)), extended("1.2.3.4", None)] {
        let mut client = site.proxy.client();
        client.send(&oversized(write));
        client.notice();
        assert_bystanders_hit(&site);
    }
    // Nor does it shorten the lives of later answers.
    site.ask(&lookup("cy"));
    assert_has(&site.proxy.run(&["explain", PEOPLE, "(uid=cy)", "sn"]), &["default_ttl"]);
    assert_has(&site.proxy.run(&["explain", PEOPLE, "(uid=ann)", "sn"]), &["outcome is unknown"]);
}

#[test]
fn an_unknown_outcome_counts_in_full_once_that_identity_has_written() {
    let site = warm_site("");
    site.proxy.admin().succeed(&replace(ANN, "description", &["x"]));
    for (name, drops_everything) in [(BOB, false), ("CN=Admin, dc=example, dc=org", true)] {
        site.ask(&read(STAFF));
        site.tap.inject("cn=absent", 1, Fault::CutAfter(0));
        let mut client = site.proxy.client().bound_as(name);
        client.send(&delete(&format!("cn=absent,{SUFFIX}")));
        client.notice();
        assert_eq!(site.is_hit(&read(STAFF)), !drops_everything, "{name}");
    }
}

#[test]
fn successes_that_need_no_rights_drop_only_what_they_touch() {
    let site = warm_site("");
    let mut bob = site.proxy.client().bound_as(BOB);
    let ids = bob.send_all(&[who_am_i(), abandon(2), who_am_i()]);
    bob.answer(ids[2]);

    bob.succeed(&extended("1.3.6.1.1.21.1", None));
    bob.succeed(&delete(ANN).control("1.3.6.1.1.21.2", true, Some(Vec::new())));
    let empty_modify = modify(ANN, &[]);
    let queued = empty_modify.clone().control("1.3.6.1.1.21.2", true, Some(Vec::new()));
    assert_eq!(bob.ask(&queued).code(), 53);
    let rollback = ber::nested(tag::SEQUENCE, &[ber::element(tag::BOOLEAN, [0]), ber::string("")]);
    bob.succeed(&extended("1.3.6.1.1.21.3", Some(rollback)));
    assert!(site.is_hit(&lookup("ann")));

    let stamp = read(ANN).attributes("modifiersName");
    site.ask(&stamp);
    bob.succeed(&empty_modify);
    assert_eq!(site.ask(&stamp).values("modifiersName"), [BOB]);

    site.tap.inject(ANN, 1, Fault::CutAfter(0));
    bob.send(&delete(ANN));
    bob.notice();
    assert_bystanders_hit(&site);
}

#[test]
fn a_transaction_is_seen_when_it_commits() {
    let site = warm_site("");
    let mut admin = site.proxy.admin();
    admin.succeed(&extended("1.3.6.1.1.21.1", None));
    admin.succeed(&replace(ANN, "sn", &["new"]).control("1.3.6.1.1.21.2", true, Some(Vec::new())));
    assert_eq!(site.ann(), "old");
    admin
        .succeed(&extended("1.3.6.1.1.21.3", Some(ber::nested(tag::SEQUENCE, &[ber::string("")]))));
    assert_eq!(site.ann(), "new");
}

#[test]
fn a_tree_delete_that_stops_halfway_is_seen() {
    let cases = [
        (PEOPLE, 11, false),
        (PEOPLE, 4, false),
        (PEOPLE, 3, false),
        (PEOPLE, 50, true),
        (PEOPLE, 66, true),
        (r#"OU = "peopl\65"; dc=example,dc=org"#, 11, false),
    ];
    for (dn, code, has_written) in cases {
        let site = Site::start();
        let mut admin = site.proxy.admin();
        if has_written {
            admin.succeed(&replace(STAFF, "description", &["x"]));
        }
        site.ann();
        // OpenLDAP has no tree delete, so its part is played here.
        site.slapd.admin().succeed(&delete(ANN));
        site.tap.inject(TREE_DELETE, 1, Fault::Replace(result(tag::DELETE_RESPONSE, code).body()));
        assert_eq!(admin.ask(&delete(dn).control(TREE_DELETE, true, None)).code(), code);
        assert!(site.ask(&lookup("ann")).dns().is_empty(), "{dn} {code}");
    }
}

#[test]
fn a_fleet_drops_only_what_holds_the_entry_and_is_not_flooded() {
    let fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica(""));
    let lose = |writes: &[Request]| {
        fleet.tap.inject(writes[0].body(), 1, Fault::Hold);
        let (mut client, before) = (a.client(), fleet.tap.requests(tag::DELETE_REQUEST).len());
        client.send_all(writes);
        eventually("all are sent", || {
            fleet.tap.requests(tag::DELETE_REQUEST).len() == before + writes.len()
        });
        fleet.tap.await_held(1);
        fleet.tap.cut_all();
        fleet.tap.release();
        while !client.is_closed() {
            client.receive();
        }
    };
    let costs = || {
        ["ann", "bob"].map(|uid| {
            let before = fleet.tap.searches();
            b.client().succeed(&lookup(uid));
            fleet.tap.searches() - before
        })
    };
    costs();
    heard_by(&b, || lose(&[delete(ANN)]));
    assert_eq!(costs(), [1, 0]);
    lose(&(0..90).map(|n| delete(&person(&format!("user{n}")))).collect::<Vec<_>>());
    eventually("all is sent", || a.stats()["fleet"]["unsent"] == 0);
    assert!((2..90).contains(&event(&a, "published")));
    assert_eq!(costs()[1], 0);
}
