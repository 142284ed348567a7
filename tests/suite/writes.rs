//! Promise 4: what a write through the proxy drops, and what it leaves.

use crate::crowds::{answers, crowd};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

#[test]
fn a_modify_drops_the_answers_that_cover_its_entry_and_no_others() {
    let site = Site::start();
    let all = |base, scope| search(base, "(objectClass=*)").scope(scope);
    let covering =
        [read(ANN), all(PEOPLE, 1), all(SUFFIX, 2), all("OU=people , dc=EXAMPLE,dc=org", 2)];
    let others =
        [read(BOB), read(PEOPLE), all(SUFFIX, 1), read(STAFF), read(BOB).following_aliases()];
    covering.iter().chain(&others).for_each(|search| drop(site.ask(search)));
    let odd_spelling =
        r"0.9.2342.19200300.100.1.1=\41nn, organizationalUnitName=PEOPLE,dc=example,dc=org";
    site.proxy.admin().succeed(&replace(odd_spelling, "sn", &["new"]));
    assert_eq!(others.each_ref().map(|search| site.is_hit(search)), [true; 5]);
    for search in &covering {
        assert!(site.assert_cached_faithfully(search).values("sn").contains(&"new".to_owned()));
    }
}

#[test]
fn an_add_ends_a_cached_absence() {
    let site = Site::start();
    let below = format!("cn=phone,{}", person("dee"));
    let absences =
        [lookup("dee"), read(&person("dee")), read(&person("dee")).scope(1), read(&below)];
    let before = absences.each_ref().map(|search| site.assert_cached_faithfully(search));
    site.proxy.admin().succeed(&add_person("dee", "", ""));
    for (search, before) in absences.iter().zip(before) {
        assert_ne!(site.assert_cached_faithfully(search), before);
    }
}

#[test]
fn a_subtree_rename_moves_every_answer() {
    let site = Site::start();
    let moved = read("uid=ann,ou=folk,dc=example,dc=org");
    assert_eq!([&read(ANN), &moved].map(|search| site.ask(search).code()), [0, 32]);
    site.proxy.admin().succeed(&rename(PEOPLE, "ou=folk"));
    assert_eq!([&read(ANN), &moved].map(|search| site.ask(search).code()), [32, 0]);
}

#[test]
fn member_of_follows_a_group_change() {
    let site = Site::start();
    let groups =
        || site.assert_cached_faithfully(&read(ANN).attributes("memberOf")).values("memberOf");
    let mut admin = site.proxy.admin();
    assert!(groups().is_empty());
    admin.succeed(&replace(STAFF, "2.5.4.31", &[ANN]));
    assert_eq!(groups(), [STAFF]);
    admin.succeed(&add(
        "cn=new,ou=groups,dc=example,dc=org",
        "groupOfNames",
        &format!("MEMBER: {ANN}"),
    ));
    assert_eq!(groups().len(), 2);
    admin.succeed(&delete(STAFF));
    assert_eq!(groups().len(), 1);
}

#[test]
fn an_answer_reached_through_an_alias_follows_its_target() {
    let site = Site::start();
    let aliased = |filter| search("ou=groups,dc=example,dc=org", filter).following_aliases();
    let found = || {
        ["(sn=old)", "(sn=new)"]
            .map(|filter| site.assert_cached_faithfully(&aliased(filter)).dns().len())
    };
    assert_eq!(found(), [1, 0]);
    site.proxy.admin().succeed(&replace(BOB, "sn", &["new"]));
    assert_eq!(found(), [0, 1]);
}

#[test]
fn refused_writes_and_reads_drop_nothing() {
    let site = Site::start();
    site.ask(&lookup("ann"));
    assert_eq!(site.ask(&delete(ANN)).code(), 8);
    let mut bob = site.proxy.client().bound_as(BOB);
    assert_eq!(bob.ask(&replace(ANN, "sn", &["new"])).code(), 50);
    assert_eq!(bob.ask(&extended("1.2.3.4", None)).code(), 2);
    bob.succeed(&who_am_i());
    assert_eq!(bob.ask(&compare(ANN, "sn", "old")).code(), 6);
    assert!(site.is_hit(&lookup("ann")));
}

#[test]
fn an_extended_operation_that_may_write_drops_everything() {
    let site = Site::start();
    site.ask(&read(STAFF));
    // OpenLDAP has no such operation, so its part is played here.
    site.tap.inject("1.2.3.4", 1, Fault::Replace(result(tag::EXTENDED_RESPONSE, 0).body()));
    site.proxy.admin().succeed(&extended("1.2.3.4", None));
    assert!(!site.is_hit(&read(STAFF)));
}

#[test]
fn a_fetch_that_a_write_overtakes_is_neither_joined_nor_stored() {
    for asks_meanwhile in [true, false] {
        let site = Site::start();
        site.tap.inject(ber::string("ann"), 1, Fault::Hold);
        let early = crowd(&site, &lookup("ann"), 3);
        site.tap.await_held(1);
        site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
        if asks_meanwhile {
            assert_eq!(site.ask(&lookup("ann")).values("sn"), ["new"]);
        }
        site.tap.release();
        assert!(answers(early).iter().all(|answer| answer.values("sn") == ["old"]));
        assert_eq!(site.ask(&lookup("ann")).values("sn"), ["new"]);
        assert_eq!(site.tap.searches(), 2);
    }
}

#[test]
fn a_waiter_does_not_take_an_aliased_answer_from_before_a_write() {
    let site = Site::start();
    let aliased = search("ou=groups,dc=example,dc=org", "(uid=bob)").following_aliases();
    site.tap.inject("groups", 1, Fault::Hold);
    let early = crowd(&site, &aliased, 1);
    site.tap.await_held(1);
    site.proxy.admin().succeed(&replace(BOB, "sn", &["new"]));
    let late = crowd(&site, &aliased, 1);
    site.tap.release();
    assert_eq!([early, late].map(|crowd| answers(crowd)[0].values("sn")), [["old"], ["new"]]);
}

#[test]
fn a_write_whose_result_is_lost_invalidates() {
    let site = Site::start();
    site.ask(&lookup("ann"));
    site.tap.inject("new", 1, Fault::CutAfter(0));
    let mut admin = site.proxy.admin();
    admin.send(&replace(ANN, "sn", &["new"]));
    assert_eq!(admin.notice().code(), 52);
    assert_eq!(site.ask(&lookup("ann")).values("sn"), ["new"]);
    assert_eq!(site.tap.requests(tag::MODIFY_REQUEST).len(), 1);
}

#[test]
fn a_write_that_lands_after_its_connection_was_lost_is_seen_within_the_timeout() {
    let site = Site::with("timeout = 1");
    site.tap.inject("lost", 1, Fault::CutAfter(0));
    let mut admin = site.proxy.admin();
    admin.send(&replace(ANN, "sn", &["lost"]));
    admin.notice();
    site.ask(&lookup("ann"));
    site.slapd.admin().succeed(&replace(ANN, "sn", &["late"]));
    eventually("the late write shows", || site.ask(&lookup("ann")).values("sn") == ["late"]);
}

#[test]
fn a_write_whose_client_leaves_or_abandons_it_invalidates() {
    for leaving in [unbind(), abandon(2)] {
        let site = Site::start();
        site.ask(&lookup("ann"));
        site.tap.inject("new", 1, Fault::Hold);
        let mut admin = site.proxy.admin();
        admin.send(&replace(ANN, "sn", &["new"]));
        site.tap.await_held(1);
        admin.send_all([&leaving, &unbind()]);
        assert!(admin.is_closed());
        site.tap.release();
        site.proxy.await_log("write invalidates", 1);
        assert_eq!(site.ask(&lookup("ann")).values("sn"), ["new"]);
    }
}

#[test]
fn every_acknowledged_write_is_seen_under_concurrent_reading() {
    let site = Site::start();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut reader = site.proxy.client();
                (0..500).for_each(|_| drop(reader.succeed(&lookup("ann"))));
            });
        }
        let (mut admin, mut reader) = (site.proxy.admin(), site.proxy.client());
        for round in (0..200).map(|n| n.to_string()) {
            admin.succeed(&replace(ANN, "sn", &[&round]));
            assert_eq!(reader.ask(&lookup("ann")).values("sn"), [round]);
        }
    });
}
