//! Two servers between which changes arrive late. Each test plays the part of replication itself,
//! and the second server calls Ann "second".

use crate::failover::{caching_site_with, second_server, source};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

/// Starts a proxy with long lifetimes, whose first upstream is behind the tap.
fn site_with(second: &Slapd, settings: &str) -> Site {
    caching_site_with(second, settings, LONG_LIFETIMES)
}

/// Has the first server decline a login, which demotes it.
fn demote_first(site: &Site) {
    site.tap.inject("bob", 1, Fault::unavailable(tag::BIND_RESPONSE));
    assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 52);
}

#[test]
fn searches_follow_a_write_to_its_server_for_a_while_even_if_that_is_demoted() {
    for is_demoted_first in [true, false] {
        let second = second_server("");
        let site = site_with(&second, "timeout = 4");
        let mut writer = site.proxy.admin();

        if is_demoted_first {
            demote_first(&site);
        }
        writer.succeed(&replace(ANN, "sn", &["written"]));
        if !is_demoted_first {
            demote_first(&site);
        }
        assert_eq!(site.ann(), "written");
        assert_eq!(source(site.proxy.admin()), "second", "logins have moved");

        let uncached = || site.ask(&lookup("ann").max_age("0")).values("sn");
        eventually("searches move too", || uncached() == ["second"]);
    }
}

#[test]
fn searches_follow_a_writer_that_has_connected_before_a_reload() {
    let second = second_server("");
    let site = site_with(&second, "");
    demote_first(&site);
    let mut writer = site.proxy.admin();
    let settings = format!("pool_size = 9\n{LONG_LIFETIMES}");
    assert!(site.proxy.reload(&[&site.tap.url(), &second.url()], &settings));
    assert_eq!(site.ann(), "old");

    writer.succeed(&replace(ANN, "sn", &["written"]));
    assert_eq!(site.ann(), "written");
}

#[test]
fn searches_do_not_follow_a_write_to_a_server_that_cuts_answers_off() {
    let second = second_server("");
    let site = site_with(&second, "");
    let mut writer = site.proxy.admin();
    site.tap.inject("people", 2, Fault::CutAfter(1));
    assert_eq!([(); 2].map(|()| site.ask(&lookup("*")).code()), [52; 2]);

    writer.succeed(&replace(ANN, "sn", &["written"]));
    assert_eq!(site.ann(), "second");
}

#[test]
fn what_a_recent_change_alters_is_not_stored_just_after_searches_have_moved() {
    let watch = format!("[[watch]]\nbase = '{SUFFIX}'");
    for is_watched in [false, true] {
        let second = second_server("");
        let site = site_with(&second, if is_watched { &watch } else { "" });
        let write = replace(ANN, "sn", &["written"]);
        if is_watched {
            site.proxy.await_log(FOLLOWING, 1);
            assert_eq!(site.ann(), "old");
            let reports = site.proxy.lines_with("feed invalidates").len();
            site.slapd.admin().succeed(&write);
            site.proxy.await_log("feed invalidates", reports + 1);
        } else {
            site.proxy.admin().succeed(&write);
        }

        site.tap.inject("ann", 1, Fault::unavailable(tag::SEARCH_RESULT_DONE));
        let is_written = || site.ask(&compare(ANN, "sn", "written")).code() == 6;
        assert_eq!((site.ann().as_str(), is_written()), ("second", false));
        second.admin().succeed(&write);
        assert_eq!((site.ann().as_str(), is_written()), ("written", true));
    }
}

#[test]
fn other_answers_are_stored_just_after_searches_have_moved() {
    let mut second = second_server("");
    let mut site = site_with(&second, "");
    site.ask(&lookup("plain"));
    site.proxy.admin().succeed(&replace(BOB, "sn", &["written"]));

    site.slapd.kill();
    assert_eq!(site.ann(), "second");
    second.kill();
    assert_eq!(site.ann(), "second");
}

#[test]
fn searches_follow_a_write_to_another_address_of_one_name() {
    let (first, second) = (Slapd::start(), second_server(""));
    let port = free_port();
    let _taps = [(2, &first), (3, &second)]
        .map(|(number, slapd)| Tap::at(&format!("127.0.0.{number}:{port}"), slapd.port));
    let records = |numbers: &[u8]| -> Vec<_> {
        numbers.iter().map(|it| format!("host-record=dc.example.org,127.0.0.{it}")).collect()
    };

    let mut dns = Dns::start(&records(&[2]));
    let url = format!("ldap://dc.example.org:{port}");
    let proxy = Proxy::start(&[&url], &(dns.setting() + LONG_LIFETIMES));
    let mut writer = proxy.admin();
    dns.serve(&records(&[3]));
    eventually("the name has moved", || source(proxy.admin()) == "second");
    dns.serve(&records(&[2, 3]));
    sleep_ms(1500);
    assert_eq!([source(proxy.admin()), source(proxy.client())], ["second"; 2]);

    writer.succeed(&replace(ANN, "sn", &["written"]));
    assert_eq!(source(proxy.client()), "written");
}

/// The pool's connection leads to the server that lags, and each writer's to the other.
#[test]
fn behind_a_load_balancer_a_write_invalidates_though_its_entry_is_read_back_unchanged() {
    let (lagging, leading) = (Slapd::start(), Slapd::start());
    let balancer = Cable::to(lagging.port);
    let proxy = Proxy::start(&[&format!("ldap://127.0.0.1:{}", balancer.port)], LONG_LIFETIMES);
    proxy.client().succeed(&lookup("ann"));
    balancer.redirect(leading.port);

    let place = lookup("ann").attributes("l");
    let matching = |filter| search(PEOPLE, filter).attributes("1.1");
    let groups = lookup("bob").attributes("memberOf");
    let in_staff = format!("(memberOf={STAFF})");
    let members = matching(&in_staff);
    let only_oslo =
        [modification(MODIFY_DELETE, "l", &[""; 0]), modification(MODIFY_ADD, "l", &["Oslo"])];
    for (write, altered) in [
        (replace(ANN, "sn", &["new"]), lookup("ann")),
        (replace(ANN, "sn", &["NEW"]), lookup("ann")),
        (replace(ANN, "l", &["Paris"]), place.clone()),
        (modify_values(ANN, "l", &[], &["Rome"]), place.clone()),
        (modify_values(ANN, "l", &["PARIS"], &[]), place.clone()),
        (modify_values(ANN, "l", &[], &["Oslo"]), place.clone()),
        (modify(ANN, &only_oslo), place),
        (password_modify(Some(BOB), "new"), lookup("bob").attributes("entryCSN")),
        (join(STAFF, BOB), groups.clone()),
        (leave(STAFF, BOB), groups),
        (join(STAFF, BOB), members.clone()),
        (leave(STAFF, BOB), members),
        (replace(ANN, "l", &[""; 0]), matching("(l=*)")),
        (replace(ANN, "st", &["Ohio"]), matching("(st=Ohio)")),
        (add_person("new", "", ""), matching("(&(uid=new)(entryUUID=*))")),
    ] {
        let before = proxy.client().succeed(&altered);
        proxy.admin().succeed(&write);
        lagging.admin().succeed(&write);

        let after = lagging.client().succeed(&altered);
        assert_ne!(before, after);
        assert_eq!(proxy.client().succeed(&altered), after);
    }
}
