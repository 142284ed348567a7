//! `cache.read_ttl = false`: searches go upstream as they came, and stated lifetimes are not read.

use crate::check::{assert_says, offline};
use crate::fleet::Fleet;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

const OFF: &str = "[cache]\nread_ttl = false\n";

#[test]
fn the_directory_gets_each_request_as_it_came_and_nothing_else() {
    let site = Site::with(OFF);
    site.slapd.admin().succeed(&add_person("zero", "cacheObject", "ttl: 0"));
    let searches = ["sn", "", "1.1", "* +"].map(|list| lookup("zero").attributes(list));
    for search in &searches {
        site.assert_cached_faithfully(search);
    }

    let is_member = compare(STAFF, "member", ANN);
    assert_eq!(site.ask(&is_member), site.ask(&is_member));
    let sent: Vec<_> =
        site.tap.requests(tag::SEARCH_REQUEST).into_iter().map(|seen| seen.body).collect();
    assert_eq!(sent, searches.map(|search| search.body()));
    assert_eq!(site.tap.requests(tag::COMPARE_REQUEST).len(), 1);

    site.proxy.admin().succeed(&replace(&person("zero"), "sn", &["new"]));
    assert_eq!(site.ask(&lookup("zero")).values("sn"), ["new"]);
}

#[test]
fn a_pcache_upstream_answers_from_its_own_cache() {
    let slapd = Slapd::start();
    let tap = Tap::start(slapd.port);
    let mut pcache = Slapd::start();
    let config = format!(
        "include /etc/ldap/schema/core.schema\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\n\
         moduleload back_ldap\nmoduleload pcache\ndatabase ldap\nsuffix {SUFFIX}\nrootdn {ADMIN}\n\
         uri {}\noverlay pcache\npcache mdb 100 1 10 100\npcacheAttrset 0 sn\n\
         pcacheTemplate (uid=) 0 3600\ndirectory cache\n",
        tap.url()
    );
    std::fs::create_dir(pcache.folder.path().join("cache")).unwrap();
    pcache.restart_with(&config);

    let cost = |settings: &str| {
        let before = tap.searches();
        Proxy::start(&[&pcache.url()], settings).client().succeed(&lookup("ann"));
        tap.searches() - before
    };
    eventually("pcache has the answer", || cost(OFF) == 0);
    assert_eq!(cost(""), 1);
}

#[test]
fn its_answers_reach_no_proxy_that_honours_stated_lifetimes() {
    let fleet = Fleet::start();
    fleet.slapd.admin().succeed(&add_person("zero", "cacheObject", "ttl: 0"));
    let reaches_directory = |proxy: &Proxy| {
        let before = fleet.tap.searches();
        proxy.client().succeed(&lookup("zero"));
        fleet.tap.searches() > before
    };

    let [a, b] = [(); 2].map(|()| fleet.replica(OFF));
    assert_eq!([&a, &b].map(|it| fleet.cost(it, &lookup("zero"))), [1, 0]);
    assert!(reaches_directory(&fleet.replica("")), "through Redis");
    assert!(a.reload(&[&fleet.tap.url()], &format!("{ADMIN_SIDE}{}", fleet.redis.table())));
    assert!(reaches_directory(&a), "through a reload");

    let snapshot = format!("snapshot = {:?}", fleet.slapd.folder.path().join("snapshot"));
    for (table, is_fetched) in [(OFF, true), (OFF, false), ("[cache]\n", true)] {
        let mut proxy = Proxy::start(&[&fleet.tap.url()], &format!("{table}{snapshot}"));
        assert_eq!(reaches_directory(&proxy), is_fetched, "through a snapshot");
        proxy.final_counts();
    }
}

#[test]
fn check_says_what_it_gives_up_and_refuses_rules_that_would_add_attributes() {
    assert_says(offline(OFF), 0, &["read_ttl is false", "ttl: 0"]);
    for key in ["dns_ttl = true", "revalidate = true", "propagate = 'uid mail'"] {
        assert_says(offline(&format!("{OFF}[[rule]]\n{key}")), 2, &[":5: dns_ttl, revalidate"]);
    }
}

#[test]
fn explain_names_the_setting_as_the_cause_of_a_lifetime() {
    let site = Site::with(&format!("{OFF}{ADMIN_SIDE}"));
    assert_has(&site.proxy.run(&["explain", ANN]), &["cache.read_ttl is false"]);
}
