//! The change feed. `interop` runs the same changes against the other directories.

use crate::catch_up::during_a_break;
use crate::support::request::*;
use crate::support::*;

/// What the proxy logs each time that a feed has started.
pub const FOLLOWING: &str = "following the change feed";

/// Starts a directory whose entries a watch cannot list all, even in parts.
pub fn slapd_without_whole_listing() -> Slapd {
    let access = "access to attrs=entryUUID by * =r";
    Additions { global: "sizelimit 2", access, overlays: "" }.start()
}

/// Returns the tables for long lifetimes and an anonymous watch on `base`.
pub fn watch(base: &str) -> String {
    format!("{LONG_LIFETIMES}[[watch]]\nbase = '{base}'\n")
}

/// Builds a search whose answer no change to a user or a group alters.
pub fn bystander() -> Request {
    read(SUFFIX).attributes("dc")
}

/// Makes a change directly, and waits until the proxy shows it. Returns whether it dropped
/// `bystander`.
#[track_caller]
pub fn follow(
    [admin, direct, proxied]: &mut [Client; 3],
    proxy: &Proxy,
    change: Request,
    searches: &[Request],
    bystander: &Request,
) -> bool {
    let ask_all =
        |client: &mut Client| searches.iter().map(|it| client.ask(it)).collect::<Vec<_>>();
    let before = ask_all(proxied);
    proxied.ask(bystander);
    admin.succeed(&change);
    let after = ask_all(direct);
    assert!(
        before.iter().zip(&after).all(|(old, new)| old != new),
        "{change:?} changed too little"
    );
    eventually(&format!("{change:?} shows"), || ask_all(proxied) == after);
    // A search that is never cached marks the place in the log.
    let marks = proxy.lines_with("root_dse").len();
    proxied.ask(&read(""));
    proxy.await_log("root_dse", marks + 1);
    let lines = proxy.lines_with("outcome=").len();
    proxied.ask(bystander);
    proxy.await_log("outcome=", lines + 1);
    !proxy.lines_with("outcome=")[lines].contains("hit")
}

#[test]
fn every_kind_of_direct_change_reaches_clients_and_only_a_moved_subtree_drops_all() {
    let slapd = Slapd::start();
    let proxy = Proxy::start(&[&slapd.url()], &watch(SUFFIX));
    proxy.await_log(FOLLOWING, 1);
    let mut clients = [slapd.admin(), slapd.client(), proxy.client()];
    let mut drops_all =
        |change, searches: &[_]| follow(&mut clients, &proxy, change, searches, &bystander());
    assert!(!drops_all(replace(ANN, "sn", &["new"]), &[lookup("ann"), read(ANN)]));
    assert!(!drops_all(add_person("dee", "", ""), &[lookup("dee"), read(&person("dee"))]));
    assert!(!drops_all(rename(&person("dee"), "uid=di"), &[read(&person("dee")), lookup("di")]));
    assert!(!drops_all(rename(BOB, "uid=rob"), &[read(BOB)]));
    assert!(!drops_all(delete(&person("di")), &[lookup("di")]));
    assert!(!drops_all(replace(STAFF, "member", &[ANN]), &[read(ANN).attributes("memberOf")]));
    assert!(drops_all(rename(PEOPLE, "ou=folk"), &[read(ANN)]));
}

#[test]
fn a_user_without_rights_who_touches_a_parent_or_an_alias_drops_no_bystander() {
    let site = Site::with(&watch(SUFFIX));
    site.proxy.await_log(FOLLOWING, 1);
    let bystander = search(SUFFIX, "(uid=cy)").attributes("sn");
    site.ask(&bystander);

    let before = site.proxy.lines_with("feed invalidates").len();
    let mut bob = site.slapd.client().bound_as(BOB);
    for dn in [SUFFIX, PEOPLE, "cn=boss,ou=groups,dc=example,dc=org"] {
        bob.succeed(&modify(dn, &[]).control(MANAGE_DSA_IT, false, None));
    }
    site.proxy.await_log("feed invalidates", before + 3);
    assert!(site.is_hit(&bystander));
}

#[test]
fn what_was_missed_while_disconnected_is_dropped() {
    let site = Site::with(&watch(SUFFIX));
    site.proxy.await_log(FOLLOWING, 1);
    site.ann();
    during_a_break(&site, || {
        site.rename_ann("missed");
        assert_eq!(site.ann(), "old");
    });
    assert_eq!(site.ann(), "missed");
}

#[test]
fn a_hung_feed_is_noticed_and_a_quiet_one_is_kept() {
    let slapd = Slapd::start();
    let proxy = Proxy::start(&[&slapd.url()], &format!("timeout = '500ms'\n{}", watch(SUFFIX)));
    proxy.await_log(FOLLOWING, 1);
    sleep_ms(1500);
    assert!(proxy.lines_with("no change feed").is_empty());
    slapd.set_frozen(true);
    proxy.await_log("no change feed", 1);
    slapd.set_frozen(false);
    proxy.await_log(FOLLOWING, 2);
}

#[test]
fn a_burst_ends_with_its_last_change_showing() {
    let site = Site::with(&watch(SUFFIX));
    site.proxy.await_log(FOLLOWING, 1);
    let mut admin = site.slapd.admin();
    for round in 0..300 {
        admin.succeed(&replace(ANN, "sn", &[round.to_string()]));
        site.ann();
    }
    eventually("the last shows", || site.ann() == "299");
}

#[test]
fn a_size_limit_does_not_prevent_the_feed() {
    let slapd = slapd_without_whole_listing();
    let proxy = Proxy::start(&[&slapd.url()], &watch(SUFFIX));
    proxy.await_log(FOLLOWING, 1);
    proxy.await_log("size limit keeps the watch", 1);
    assert_has(&proxy.run(&["check"]), &["the watch cannot list every entry"]);
    let mut clients = [slapd.admin(), slapd.client(), proxy.client()];
    let drops_all = ["first", "second"].map(|surname| {
        follow(&mut clients, &proxy, replace(BOB, "sn", &[surname]), &[read(BOB)], &bystander())
    });
    assert_eq!(drops_all, [true, false]);
}

#[test]
fn a_directory_without_a_feed_gets_a_warning_and_is_still_cached() {
    for (line, cause) in
        [("overlay syncprov", "enable it for this base"), ("syncprov", "offers neither")]
    {
        let mut slapd = Slapd::start();
        let file = slapd.folder.path().join("slapd.conf");
        let config = std::fs::read_to_string(file).unwrap();
        let kept: Vec<_> = config.lines().filter(|it| !it.ends_with(line)).collect();
        slapd.restart_with(&kept.join("\n"));
        let mut proxy = Proxy::start(&[&slapd.url()], &watch(SUFFIX));
        proxy.await_log(cause, 1);
        assert_eq!([(); 2].map(|()| proxy.client().ask(&lookup("ann")).dns()), [[ANN]; 2]);
        assert!(proxy.final_counts().contains("hit=1 "));
    }
}
