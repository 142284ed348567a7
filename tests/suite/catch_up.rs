//! A watch catches up with the changes that it has missed, and drops everything only if it cannot.

use crate::company::*;
use crate::routes::*;
use crate::support::request::*;
use crate::support::*;
use crate::watch::{FOLLOWING, slapd_without_whole_listing, watch};

#[test]
fn changes_during_a_break_of_the_feed_are_seen_and_bystanders_still_hit() {
    let site = Route::UnderWatch.site(company(), "");
    let cached = Reader::of(&site).cache(&altered(), &bystanders());

    during_a_break(&site, || make_every_kind_of_change(&site));
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn a_break_without_changes_drops_nothing_even_after_earlier_changes() {
    let site = Route::UnderWatch.site(company(), "");
    Route::UnderWatch.check(&site, &join(STAFF, &person("gus")), &[user("gus")], &[]);
    let cached = Reader::of(&site).cache(&[], &with_bystanders(&altered()));

    during_a_break(&site, || {});
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn changes_while_the_proxy_is_stopped_are_seen_and_the_snapshots_bystanders_still_hit() {
    let (mut site, settings) = site_with_snapshot_and_watch();
    let cached = Reader::of(&site).cache(&altered(), &bystanders());

    site.proxy.final_counts();
    make_every_kind_of_change(&site);
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    site.proxy.await_log(FOLLOWING, 1);
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn a_restart_without_changes_keeps_the_whole_snapshot() {
    let (mut site, settings) = site_with_snapshot_and_watch();
    let cached = Reader::of(&site).cache(&[], &with_bystanders(&altered()));

    site.restart(&settings);
    site.proxy.await_log(FOLLOWING, 1);
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn a_snapshot_that_was_saved_without_a_watch_is_dropped_when_the_feed_first_connects() {
    let mut site = Route::ThroughProxy.site(company(), "");
    let settings = with_snapshot(&site);
    site.restart(&settings);
    let cached = Reader::of(&site).cache(&altered(), &[]);
    Reader::of(&site).cache(&[], &[lookup("ann")]);
    make_every_kind_of_change(&site);

    // Without a watch the snapshot is used, which shows that it is there to be dropped.
    site.restart(&settings);
    assert!(Reader::of(&site).is_hit(&lookup("ann")));

    site.restart(&format!("{settings}{WATCH}"));
    site.proxy.await_log(FOLLOWING, 1);
    Reader::of(&site).assert_current(&cached);
    assert!(!Reader::of(&site).is_hit(&lookup("ann")));
}

#[test]
fn a_reload_that_restarts_the_watch_misses_no_change_and_spares_bystanders() {
    let site = Route::UnderWatch.site(company(), "");
    let cached = Reader::of(&site).cache(&altered(), &bystanders());

    hold_the_next_feed(&site.tap);
    site.reload(&format!("pool_size = 7\n{ADMIN_SIDE}{}", watch(SUFFIX)));
    site.tap.await_held(1);
    make_every_kind_of_change(&site);
    site.tap.release();

    site.proxy.await_log(FOLLOWING, 2);
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn a_watch_lists_in_parts_what_the_size_limit_cuts_off() {
    let site = Route::UnderWatch.site(Slapd::with("sizelimit 2"), "");
    let cached = Reader::of(&site).cache(&[lookup("bob"), lookup("cy")], &[lookup("ann")]);
    during_a_break(&site, || {
        site.slapd.admin().succeed(&replace(BOB, "sn", &["new"]));
        site.slapd.admin().succeed(&delete(&person("cy")));
    });
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn a_listing_that_the_size_limit_cuts_off_drops_everything_but_only_after_a_change() {
    let site = Route::UnderWatch.site(slapd_without_whole_listing(), "");
    let cached = Reader::of(&site).cache(&[], &[lookup("ann"), lookup("bob"), lookup("nobody")]);
    during_a_break(&site, || {});
    Reader::of(&site).assert_current(&cached);

    // A delete leaves no entry with a new change stamp behind.
    for (change, uid) in [(replace(BOB, "sn", &["new"]), "bob"), (delete(&person("cy")), "cy")] {
        let cached = Reader::of(&site).cache(&[lookup(uid)], &[]);
        during_a_break(&site, || drop(site.slapd.admin().succeed(&change)));
        Reader::of(&site).assert_current(&cached);
        assert!(!Reader::of(&site).is_hit(&lookup("ann")), "{change:?}");
    }
}

/// The table of an anonymous watch on the whole directory.
pub const WATCH: &str = "[[watch]]\nbase = 'dc=example,dc=org'\n";

/// Makes the next feed that connects wait for `Tap::release` before it can start.
pub fn hold_the_next_feed(tap: &Tap) {
    // A watch that connects first asks which controls the server supports.
    tap.inject("supportedControl", 1, Fault::Hold);
}

/// Cuts the feed, runs `work` before the proxy has another, and waits until that has caught up.
pub fn during_a_break(site: &Site, work: impl FnOnce()) {
    during_a_break_of(&site.proxy, &site.tap, work);
}

/// Does the same as [`during_a_break`], for a `proxy` whose feed comes through `tap`.
pub fn during_a_break_of(proxy: &Proxy, tap: &Tap, work: impl FnOnce()) {
    let starts = proxy.lines_with(FOLLOWING).len();
    hold_the_next_feed(tap);
    tap.cut_all();
    tap.await_held(1);

    work();
    tap.release();
    proxy.await_log(FOLLOWING, starts + 1);
}

/// Starts a site in front of a `company` with a snapshot and a watch, and waits for its feed. Also
/// returns its settings.
fn site_with_snapshot_and_watch() -> (Site, String) {
    let mut site = Route::ThroughProxy.site(company(), "");
    let settings = format!("{}{WATCH}", with_snapshot(&site));
    site.restart(&settings);
    site.proxy.await_log(FOLLOWING, 1);
    (site, settings)
}

/// Returns settings with long lifetimes and a snapshot, but without a watch.
fn with_snapshot(site: &Site) -> String {
    let path = site.slapd.folder.path().join("cache.snapshot");
    format!("{ADMIN_SIDE}{LONG_LIFETIMES}snapshot = '{}'\n", path.display())
}

/// Makes a modify, an add, a delete, a rename and two changes of a group, directly in a `company`.
/// Each is to another user, so that no change drops the answers that another has altered.
fn make_every_kind_of_change(site: &Site) {
    let mut admin = site.slapd.admin();
    for change in [
        replace(&person("dee"), "loginShell", &["/bin/zsh"]),
        add_employee("hal", "active"),
        delete(&person("cy")),
        rename(&person("gus"), "uid=guy"),
        join(TEAM, BOB),
        leave(TEAM, &person("fay")),
    ] {
        admin.succeed(&change);
    }
}

/// Returns searches whose answers `make_every_kind_of_change` alters.
fn altered() -> Vec<Request> {
    let mut searches = Vec::from(["dee", "hal", "cy", "gus", "guy", "bob", "fay"].map(user));
    searches.extend([groups_of("bob"), groups_of("fay"), members_of(TEAM), read(TEAM)]);
    searches.extend([find("(loginShell=/bin/zsh)"), read(&person("gus")), read(&person("hal"))]);
    searches
}

/// Returns searches that have nothing to do with any entry that `make_every_kind_of_change` writes.
fn bystanders() -> Vec<Request> {
    vec![user("ann"), by_mail("ann"), groups_of("ann"), user("nobody"), read(STAFF)]
}
