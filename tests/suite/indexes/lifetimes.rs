//! For how long an index serves its entries and its absences.

use super::*;
use crate::support::protocol::tag;
use crate::watch::FOLLOWING;
use crate::watch_lifetimes::{BRANCH, with_branch_database};

#[test]
fn an_entrys_own_lifetime_affects_only_its_lookups() {
    let people = [
        add_person("never", "cacheObject", "ttl: 0"),
        add_person("brief", "cacheObject", "ttl: 2"),
        add_person("visitor", "dynamicObject", ""),
    ];
    let site = site_of(
        slapd_with(&people),
        LONG_LIFETIMES,
        "attributes = ['sn', 'entryTtl']\nindex = ['uid']",
    );
    assert!(!is_indexed(&site, &by("(uid=never)")));
    eventually("the short lifetime ends", || !is_indexed(&site, &by("(uid=brief)")));

    assert!(is_indexed(&site, &by("(uid=bob)")) && is_indexed(&site, &by("(uid=nobody)")));
    let (cost, visitor) = site.cost(|| site.ask(&by("(uid=visitor)").attributes("entryTtl")));
    let seconds_left: u32 = visitor.values("entryTtl")[0].parse().unwrap();
    assert!(cost == 0 && (3500..=3598).contains(&seconds_left), "{seconds_left}");
    assert_eq!(count(&site.proxy, "loads"), 1);
}

#[test]
fn without_a_feed_an_absence_ends_with_negative_ttl() {
    let site = site_of(Slapd::start(), "[cache]\nnegative_ttl = '1s'\n", BY_UID_AND_MAIL);
    site.slapd.admin().succeed(&add_person("di", "", ""));
    site.slapd.admin().succeed(&delete(BOB));
    sleep_ms(1000);
    assert_eq!(site.ask(&by("(uid=di)")).entries().count(), 1);
    eventually("Bob has gone", || site.ask(&by("(uid=bob)")).entries().count() == 0);
    assert_updated(&site, &["(uid=di)", "(uid=bob)", "(uid=ann)"]);

    site.tap.inject(PAGED, usize::MAX, Fault::unavailable(tag::SEARCH_RESULT_DONE));
    eventually("absences expire", || !is_indexed(&site, &by("(uid=nobody)")));
    assert!(is_indexed(&site, &by("(uid=ann)")));
}

#[test]
fn a_change_that_the_feed_does_not_report_shows_within_negative_ttl() {
    let filter = format!("(memberOf={STAFF})");
    let site = Site::with(&format!(
        "{ADMIN_SIDE}[cache]\ndefault_ttl = '1h'\nnegative_ttl = '1s'
         [[watch]]\nbase = '{PEOPLE}'\ndefault_ttl = '2h'
         [[preload]]\nbase = '{PEOPLE}'\nfilter = '{filter}'\nindex = 'uid'"
    ));
    site.proxy.await_log(LOADED, 1);
    assert_has(&site.proxy.run(&["check"]), &["the whole table is loaded every 1s"]);

    site.slapd.admin().succeed(&join(STAFF, BOB));
    sleep_ms(1000);
    assert_eq!(site.ask(&search(PEOPLE, &format!("(&{filter}(uid=bob))"))).dns(), [BOB]);
}

#[test]
fn an_outage_is_an_error_unless_stale_answers_are_allowed() {
    for (stale_if_error, code) in [("0s", 52), ("1h", 0)] {
        let lifetimes = "default_ttl = '1s'\nnegative_ttl = '1s'";
        let cache = format!("[cache]\n{lifetimes}\nstale_if_error = '{stale_if_error}'\n");
        let mut site = site_of(Slapd::start(), &cache, BY_UID_AND_MAIL);
        site.slapd.kill();
        sleep_ms(1100);

        let [bob, nobody] = ["(uid=bob)", "(uid=nobody)"].map(|term| site.ask(&by(term)));
        assert_eq!([bob.code(), nobody.code()], [code; 2]);
        assert_eq!(bob.entries().count(), usize::from(code == 0));
    }
}

#[test]
fn a_watch_does_not_prolong_a_table_in_a_naming_context_that_its_feed_leaves_out() {
    let (slapd, _folder) = with_branch_database("");
    let settings = format!(
        "{ADMIN_SIDE}[cache]\nnegative_ttl = '1s'
         [[watch]]\nbase = '{SUFFIX}'\ndefault_ttl = '1h'\nnegative_ttl = '1h'
         [[preload]]\nbase = '{BRANCH}'\nindex = 'cn'"
    );
    let site = Site::of(slapd, &settings);
    site.proxy.await_log(FOLLOWING, 1);
    let loads = count(&site.proxy, "loads");
    eventually("a whole load has run beside the feed", || count(&site.proxy, "loads") > loads + 1);

    site.slapd.admin().succeed(&add(&format!("cn=fax,{BRANCH}"), "device", "cn: fax"));
    sleep_ms(1000);
    assert_eq!(site.ask(&search(BRANCH, "(cn=fax)")).entries().count(), 1);
}

#[test]
fn a_proxy_is_ready_in_an_outage_for_as_long_as_its_index_answers() {
    for (lifetimes, status) in [
        ("default_ttl = '1h'", 200),
        ("default_ttl = '1s'\nstale_if_error = '1h'", 200),
        ("default_ttl = '1s'", 503),
    ] {
        let cache = format!("[cache]\nnegative_ttl = '1s'\n{lifetimes}\n");
        let mut site = site_of(Slapd::start(), &cache, BY_UID_AND_MAIL);
        site.slapd.kill();
        sleep_ms(1100);
        eventually("the outage is noticed", || site.proxy.stats()["upstreams"][0]["up"] == false);

        assert_eq!(site.proxy.http("GET /readyz").0, status, "{lifetimes}");
        assert_eq!(site.ask(&by("(uid=bob)")).code() == 0, status == 200, "{lifetimes}");
    }
}
