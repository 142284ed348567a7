//! What `ttldap stats`, the metrics and the page say of all operations, and what they suggest.

use serde_json::Value;

use crate::bind_ttl::bob_for;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Logs Ann in `count` times, as an application whose service account is Bob.
fn log_in(site: &Site, count: usize) {
    for _ in 0..count {
        let mut client = site.proxy.client().bound_as(BOB);
        client.succeed(&lookup("ann"));
        client.succeed(&bind(ANN, PASSWORD));
        client.succeed(&read(ANN));
        client.send(&unbind());
        assert!(client.is_closed());
    }
}

fn suggested_settings(stats: &Value) -> Vec<&str> {
    let suggestions = stats["suggestions"].as_array().unwrap();
    suggestions.iter().map(|it| it["setting"].as_str().unwrap()).collect()
}

/// Returns all that the HTTP port shows.
fn shown_to_anyone(site: &Site) -> String {
    ["GET /metrics", "GET /page.json"].map(|request| site.proxy.http(request).1).concat()
}

#[test]
fn what_is_counted_as_sent_is_what_the_directory_got() {
    let site = Site::with(&format!("{}{ADMIN_SIDE}", bob_for("1h")));
    log_in(&site, 3);
    let mut admin = site.proxy.admin();
    for write in
        [add_person("di", "", ""), replace(ANN, "sn", &["new"]), rename(&person("di"), "uid=ed")]
    {
        admin.succeed(&write);
    }
    admin.succeed(&delete(&person("ed")));
    admin.succeed(&who_am_i());
    let id = admin.send(&lookup("ann").persistent());
    admin.send(&abandon(id));
    assert_eq!(admin.ask(&bind(ANN, "wrong")).code(), 49);
    (0..4).for_each(|_| drop(site.ask(&compare(ANN, "sn", "new"))));

    let kinds = [
        ("bind", tag::BIND_REQUEST, 8),
        ("search", tag::SEARCH_REQUEST, 7),
        ("compare", tag::COMPARE_REQUEST, 4),
        ("add", tag::ADD_REQUEST, 1),
        ("modify", tag::MODIFY_REQUEST, 1),
        ("rename", tag::MODIFY_DN_REQUEST, 1),
        ("delete", tag::DELETE_REQUEST, 1),
        ("extended", tag::EXTENDED_REQUEST, 1),
        ("abandon", tag::ABANDON_REQUEST, 1),
        ("unbind", tag::UNBIND_REQUEST, 3),
    ];
    for (kind, tag, received) in kinds {
        let metric = |side| {
            site.proxy.metric(&format!("ttldap_operations_{side}_total{{operation=\"{kind}\"}}"))
        };
        assert_eq!(metric("received"), f64::from(received), "{kind}");
        eventually(kind, || metric("sent") as usize == site.tap.requests(tag).len());
    }
    eventually("the connections agree", || {
        let counts = &site.proxy.stats()["upstream_connections"];
        counts["opened"] == site.tap.connections() && counts["open"] == site.tap.open_connections()
    });

    let stats = site.proxy.stats();
    let binds = ["public", "hit", "private"].map(|outcome| stats["binds"][outcome].clone());
    assert_eq!(binds, [1, 2, 5]);
    assert_eq!([&stats["compares"]["miss"], &stats["compares"]["hit"]], [1, 3]);
    assert_eq!([&stats["results"]["invalidCredentials"], &stats["results"]["compareTrue"]], [1, 1]);
}

#[test]
fn the_headline_is_the_share_of_all_operations_that_the_directory_was_spared() {
    let site = Site::with(&format!("{}{ADMIN_SIDE}", public(BOB)));
    assert!(site.proxy.stats()["spared"].is_null());
    for _ in 0..100 {
        site.proxy.client().bound_as(BOB).succeed(&lookup("ann"));
    }

    let spared = site.proxy.metric("ttldap_spared_ratio");
    assert!((0.47..0.5).contains(&spared), "{spared}");
    let table = site.proxy.run(&["stats"]);
    let words: Vec<_> = table.split_whitespace().collect();
    assert!(words[..2] == ["directory", "spared"] && words[2].starts_with('4'), "{table}");
    assert_has(
        &words.join(" "),
        &["received sent bind 100 10", "search 100 1 ", "hit ratio 99.0%"],
    );
}

#[test]
fn an_operation_that_fails_in_an_outage_is_not_spared() {
    let mut slapd = Slapd::start();
    let proxy = Proxy::start(&[&slapd.url()], ADMIN_SIDE);
    slapd.kill();

    for request in [lookup("ann"), compare(ANN, "sn", "old"), bind(ANN, PASSWORD), delete(ANN)] {
        (0..20).for_each(|_| assert_eq!(proxy.client().ask(&request).code(), 52));
    }
    assert_eq!(proxy.metric("ttldap_spared_ratio"), 0.0);
}

#[test]
fn a_bypass_for_a_control_names_it_if_it_is_an_oid() {
    let site = Site::with(&format!("{ADMIN_SIDE}[log]\naccess = 'stderr'"));
    site.ask(&lookup("ann").control(MANAGE_DSA_IT, false, None).control("1.2.3.4", false, None));
    site.ask(&compare(ANN, "sn", "s3cret").page(1, b""));
    site.ask(&lookup("ann").control("<b>\u{1b}s3cret", true, None));

    let table = site.proxy.run(&["stats"]);
    assert_has(
        &table,
        &["(uid=?) with 1.2.3.4", &format!("compare (sn=?) with {PAGED}"), "with ?"],
    );
    site.proxy.await_log(&format!("op=\"compare\" dn=\"{ANN}\" filter=\"(sn=?)\""), 1);
    site.proxy.await_log("result=\"success\" control=\"1.2.3.4\"", 1);
    site.proxy.await_log("result=\"unavailableCriticalExtension\" control=\"?\"", 1);
    assert!(!(table + &shown_to_anyone(&site)).contains("s3cret"));
    assert!(site.proxy.lines_with("s3cret").is_empty());
}

#[test]
fn each_suggestion_leads_to_the_next_until_none_is_left() {
    let mut site = Site::with(ADMIN_SIDE);
    let mut settings = String::new();
    for (suggested, next_settings) in [
        ("[[public]]", public(BOB)),
        ("upstream.reuse_for_binds", format!("reuse_for_binds = true\n{}", public(BOB))),
        ("[[public]] bind_ttl", format!("reuse_for_binds = true\n{}", bob_for("1h"))),
    ] {
        log_in(&site, 20);
        assert!(suggested_settings(&site.proxy.stats())[..].contains(&suggested), "{settings}");
        settings = next_settings + ADMIN_SIDE;
        site.restart(&settings);
    }
    log_in(&site, 20);
    assert_eq!(suggested_settings(&site.proxy.stats()), [""; 0]);

    (0..20).for_each(|_| drop(site.ask(&read(""))));
    assert_eq!(suggested_settings(&site.proxy.stats()), ["cache.root_dse_ttl"]);
}

#[test]
fn only_the_socket_names_an_account_and_never_a_user_a_writer_or_a_failed_bind() {
    let site = Site::with(ADMIN_SIDE);
    log_in(&site, 20);
    for _ in 0..50 {
        site.proxy.client().bound_as(ANN).succeed(&read(ANN));
        site.proxy.client().bound_as(ANN).succeed(&lookup("ann"));
        let mut mistaken = site.proxy.client();
        mistaken.ask(&bind("cn=s3cret", "wrong"));
        mistaken.succeed(&lookup("ann"));
        site.proxy.admin().succeed(&lookup("ann"));
    }
    site.proxy.admin().succeed(&replace(BOB, "sn", &["new"]));

    let stats = site.proxy.stats();
    let suggestions = stats["suggestions"].as_array().unwrap();
    let account = suggestions.iter().find(|it| it["setting"] == "[[public]]").unwrap();
    assert_eq!((&account["account"], &account["spares"]), (&BOB.into(), &40.into()));
    for hidden in [ANN, ADMIN, "s3cret", PASSWORD] {
        assert!(!stats.to_string().contains(hidden), "{hidden}");
    }
    let shown = shown_to_anyone(&site);
    assert!(shown.contains("[[public]]") && !shown.contains("bob"), "{shown}");
}

#[test]
fn an_administrator_is_not_suggested_for_listing() {
    let site = Site::with(ADMIN_SIDE);
    (0..20).for_each(|_| drop(site.proxy.admin().ask(&lookup("ann"))));
    assert_has(&site.proxy.run(&["stats"]), &["Give them a read-only account"]);
}

#[test]
fn the_table_shows_the_suggestion_that_would_spare_the_most() {
    let site = Site::with(ADMIN_SIDE);
    log_in(&site, 20);
    assert_has(&site.proxy.run(&["stats"]), &["[[public]]\n", &format!("{BOB:?}\n")]);
}
