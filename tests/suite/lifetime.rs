//! Promise 1: each row of the lifetime table, for a client that asks only for `sn`.

use crate::support::request::*;
use crate::support::*;

/// The short lifetime in these tests is 2 seconds.
fn outlive_the_short_ones() {
    sleep_ms(2100);
}

#[test]
fn a_stated_lifetime_wins_over_a_long_default() {
    let site = Site::start();
    let mut admin = site.slapd.admin();
    for (uid, classes, attributes) in [
        ("short", "cacheObject", "ttl: 2"),
        ("classless", "extensibleObject", "ttl: 2"),
        ("dynamic", "dynamicObject cacheObject", "ttl: 300"),
        ("dynamic-long", "dynamicObject cacheObject", "ttl: 2"),
        ("dynamic-hidden", "dynamicObject cacheObject", "ttl: 2; title: hidden-entryTtl"),
    ] {
        admin.succeed(&add_person(uid, classes, attributes));
    }
    admin.succeed(&refresh_dynamic(&person("dynamic"), 2));
    let short = ["dynamic", "short", "classless", "dynamic-hidden", "*"].map(lookup);
    let long = ["ann", "bob", "dynamic-long"].map(lookup);
    for search in short.iter().chain(&long) {
        site.assert_cached_faithfully(search);
    }
    outlive_the_short_ones();
    assert_eq!(short.each_ref().map(|search| site.is_hit(search)), [false; 5]);
    assert_eq!(long.each_ref().map(|search| site.is_hit(search)), [true; 3]);
}

#[test]
fn entries_without_a_readable_ttl_get_the_default_and_one_warning() {
    let mut site = Site::with("[cache]\ndefault_ttl = 2");
    site.slapd.admin().succeed(&add_person("hidden", "cacheObject", "ttl: 300; title: hidden-ttl"));
    let searches = ["hidden", "bob", "ann", "nobody"].map(lookup);
    searches.iter().for_each(|search| drop(site.assert_cached_faithfully(search)));
    outlive_the_short_ones();
    assert_eq!(searches.each_ref().map(|search| site.is_hit(search)), [false, false, true, true]);
    assert!(site.proxy.final_counts().contains(" unreadable_ttl=2 "));
    assert_eq!(site.proxy.lines_with("no readable ttl").len(), 1);
}

#[test]
fn a_lifetime_of_zero_is_never_stored() {
    let site = Site::start();
    for (uid, classes, attributes) in [
        ("zero", "cacheObject", "ttl: 0"),
        ("negative", "cacheObject", "ttl: -5"),
        ("dynamic", "dynamicObject cacheObject", "ttl: 300; title: hidden-ttl"),
    ] {
        site.slapd.admin().succeed(&add_person(uid, classes, attributes));
        assert_eq!(site.assert_relayed_faithfully(&lookup(uid)).dns().len(), 1);
    }
    site.assert_relayed_faithfully(&lookup("*"));
}

#[test]
fn absences_and_the_ceiling_have_their_own_settings() {
    let negative = Site::with("[cache]\nnegative_ttl = '2s'");
    let capped = Site::with("[cache]\nmax_ttl = '2s'");
    let searches = [lookup("nobody"), read(&person("nobody")), lookup("ann")];
    for site in [&negative, &capped] {
        searches.iter().for_each(|search| drop(site.assert_cached_faithfully(search)));
    }
    outlive_the_short_ones();
    assert_eq!(searches.each_ref().map(|search| negative.is_hit(search)), [false, false, true]);
    assert_eq!(searches.each_ref().map(|search| capped.is_hit(search)), [false; 3]);
}

#[test]
fn with_no_defaults_only_stated_lifetimes_are_cached() {
    let site = Site::with("[cache]\ndefault_ttl = 0\nnegative_ttl = 0");
    site.assert_cached_faithfully(&lookup("ann"));
    site.assert_relayed_faithfully(&lookup("bob"));
    site.assert_relayed_faithfully(&lookup("nobody"));
}

#[test]
fn age_counts_from_the_request_not_the_response() {
    let site = Site::with("[cache]\nmax_ttl = 2");
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(&lookup("ann"));
    site.tap.await_held(1);
    outlive_the_short_ones();
    site.tap.release();
    assert_eq!(client.answer(id).code(), 0);
    assert!(!site.is_hit(&lookup("ann")));
}

#[test]
fn entry_ttl_counts_down_and_ttl_does_only_on_request() {
    let site = Site::start();
    let counting = Proxy::start(&[&site.tap.url()], "[cache]\ncount_down_ttl = true");
    site.slapd.admin().succeed(&add_person("dynamic", "dynamicObject cacheObject", "ttl: 100"));
    let search = lookup("dynamic").attributes("* +");
    let lifetimes = |proxy: &Proxy| {
        let answer = proxy.client().ask(&search);
        ["entryTtl", "ttl"].map(|name| answer.values(name)[0].parse::<u32>().unwrap())
    };
    let fetched = [&site.proxy, &counting].map(lifetimes);
    let searches = site.tap.searches();
    outlive_the_short_ones();
    let cached = [&site.proxy, &counting].map(lifetimes);
    assert_eq!(site.tap.searches(), searches);
    for (fetched, cached) in fetched.iter().zip(&cached) {
        assert!((3..30).contains(&(fetched[0] - cached[0])), "{fetched:?} {cached:?}");
    }
    assert_eq!([fetched[0][1], fetched[1][1], cached[0][1]], [100; 3]);
    assert!((70..=97).contains(&cached[1][1]));
}

#[test]
fn a_chained_cache_keeps_the_first_deadline() {
    let site = Site::with("[cache]\ncount_down_ttl = true");
    let outer = Proxy::start(&[&site.proxy.url()], "");
    site.slapd.admin().succeed(&replace(ANN, "ttl", &["4"]));
    site.ask(&lookup("ann").attributes("sn ttl entryTtl objectClass"));
    site.slapd.admin().succeed(&replace(ANN, "sn", &["new"]));
    outlive_the_short_ones();
    assert_eq!(outer.client().ask(&lookup("ann")).values("sn"), ["old"]);
    outlive_the_short_ones();
    assert_eq!(outer.client().ask(&lookup("ann")).values("sn"), ["new"]);
}
