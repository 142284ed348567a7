//! A watch's own `default_ttl` and `negative_ttl` apply only to answers whose changes its feed
//! would report, and only while that feed runs.
//!
//! Here the ordinary lifetimes are a second, and the watch's are an hour.

use tempfile::TempDir;

use crate::catch_up::{during_a_break, hold_the_next_feed};
use crate::company::find;
use crate::routes::Reader;
use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

/// The suffix of a second database.
pub const BRANCH: &str = "ou=branch,dc=example,dc=org";

#[test]
fn they_apply_while_the_feed_runs_and_changes_are_still_seen() {
    let site = watching(Slapd::start(), PEOPLE, "");
    let mut reader = Reader::of(&site);
    assert_kept(&mut reader, &[lookup("bob"), lookup("dee"), read(&person("dee"))], &[]);

    let cached = reader.cache(&[lookup("bob"), lookup("dee")], &[]);
    site.slapd.admin().succeed(&replace(BOB, "sn", &["new"]));
    site.slapd.admin().succeed(&add_person("dee", "", ""));
    reader.await_current(&cached);
}

#[test]
fn they_never_extend_a_stated_ttl() {
    let slapd = Slapd::start();
    slapd.admin().succeed(&replace(ANN, "ttl", &["1"]));
    let site = watching(slapd, PEOPLE, "");
    assert_kept(&mut Reader::of(&site), &[lookup("bob")], &[lookup("ann"), lookup("*")]);
}

#[test]
fn they_never_extend_max_ttl() {
    let site = watching(Slapd::start(), PEOPLE, "max_ttl = 1\n");
    assert_kept(&mut Reader::of(&site), &[], &[lookup("bob"), lookup("nobody")]);
}

#[test]
fn they_never_extend_a_lifetime_that_a_rule_sets_itself() {
    let rules = "[[rule]]\nobject_class = 'person'\ndefault_ttl = 1\nnegative_ttl = 1\n\
                 [[rule]]\nobject_class = 'inetOrgPerson'\nmax_ttl = 1\n\
                 [[rule]]\nobject_class = 'top'\ndns_ttl = true\n";
    let site = watching(Slapd::start(), SUFFIX, rules);
    let under =
        |class| ["bob", "nobody"].map(|uid| find(&format!("(&(objectClass={class})(uid={uid}))")));

    let ordinary = [under("person"), under("inetOrgPerson")].concat();
    assert_kept(&mut Reader::of(&site), &under("top"), &ordinary);
}

#[test]
fn they_do_not_apply_to_a_search_that_reaches_outside_the_watchs_base() {
    let site = watching(Slapd::start(), PEOPLE, "");
    let outside = [read(STAFF), find("(uid=bob)"), find("(uid=nobody)")];
    assert_kept(&mut Reader::of(&site), &[lookup("bob")], &outside);
}

#[test]
fn they_do_not_apply_before_the_feed_has_ever_run() {
    let slapd = Slapd::start();
    let tap = Tap::start(slapd.port);
    hold_the_next_feed(&tap);
    let site = Site { proxy: Proxy::start(&[&tap.url()], &settings(PEOPLE, "")), tap, slapd };
    site.tap.await_held(1);
    assert_kept(&mut Reader::of(&site), &[], &present_and_absent());

    site.tap.release();
    site.proxy.await_log(FOLLOWING, 1);
    assert_kept(&mut Reader::of(&site), &present_and_absent(), &[]);
}

#[test]
fn they_apply_to_an_account_that_sees_no_more_entries_than_the_watch() {
    let site = watching(Slapd::start(), PEOPLE, &public(BOB));
    assert_kept(&mut Reader::of(&site).bound_as(BOB), &present_and_absent(), &[]);
}

#[test]
fn they_do_not_apply_to_an_account_that_sees_entries_which_the_watch_does_not() {
    let access = "access to filter=(uid=cy) by users read by * none";
    let site = watching(Additions { access, ..Additions::default() }.start(), PEOPLE, &public(BOB));
    assert_kept(&mut Reader::of(&site), &present_and_absent(), &[]);
    assert_kept(&mut Reader::of(&site).bound_as(BOB), &[], &[lookup("cy"), lookup("nobody")]);
}

#[test]
fn answers_fall_back_to_the_ordinary_lifetime_while_the_feed_is_cut() {
    let site = watching(Slapd::start(), PEOPLE, "");
    let mut reader = Reader::of(&site);
    assert_kept(&mut reader, &present_and_absent(), &[]);

    during_a_break(&site, || assert_falls_back(&mut reader));
    assert_kept(&mut reader, &present_and_absent(), &[]);
}

#[test]
fn answers_fall_back_to_the_ordinary_lifetime_while_the_feed_is_silent() {
    let site = watching(Slapd::start(), PEOPLE, "");
    let mut reader = Reader::of(&site);
    assert_kept(&mut reader, &present_and_absent(), &[]);

    // The feed's next health check is a search with an empty base. Holding its response leaves the
    // feed's connection open, with nothing arriving on it.
    let base_search_of_the_root = b"\x04\x00\x0a\x01\x00";
    site.tap.inject(base_search_of_the_root, 1, Fault::Hold);
    site.tap.await_held(1);
    assert_falls_back(&mut reader);

    site.tap.release();
    assert_kept(&mut reader, &present_and_absent(), &[]);
}

#[test]
fn an_entry_that_leaves_the_watchs_sight_unreported_is_found_by_an_audit() {
    let access = "access to dn.regex=^cn=hidden by * none";
    let slapd = Additions { access, ..Additions::default() }.start();
    let site = watching(slapd, PEOPLE, "");
    let everyone = search(PEOPLE, "(uid=*)").attributes("1.1");
    assert_eq!(site.ask(&everyone).dns().len(), 3);

    site.slapd.admin().succeed(&rename(BOB, "cn=hidden"));
    eventually("the entry goes", || site.ask(&everyone).dns().len() == 2);
}

#[test]
fn a_change_in_a_subordinate_database_that_the_feed_leaves_out_is_found_by_an_audit() {
    let (slapd, _folder) = with_branch_database("subordinate");
    let site = watching(slapd, SUFFIX, "");
    let mut reader = Reader::of(&site);
    let branch = [find("(ou=branch)").attributes("description")];
    assert_kept(&mut reader, &branch, &[]);

    let cached = reader.cache(&branch, &[]);
    site.slapd.admin().succeed(&replace(BRANCH, "description", &["new"]));
    reader.await_current(&cached);
}

#[test]
fn they_do_not_apply_in_another_naming_context_below_the_watchs_base() {
    let (slapd, _folder) = with_branch_database("");
    let site = watching(slapd, SUFFIX, "");
    assert_kept(&mut Reader::of(&site), &[read(SUFFIX), lookup("bob")], &[read(BRANCH)]);
}

/// Starts a directory that keeps [`BRANCH`] in a database of its own, which has these `settings`
/// and no feed. Returns that database's folder too.
pub fn with_branch_database(settings: &str) -> (Slapd, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let slapd = Slapd::with(&format!(
        "database mdb\nsuffix {BRANCH}\n{settings}\nrootdn {ADMIN}\ndirectory {}",
        folder.path().display()
    ));
    slapd.admin().succeed(&add(BRANCH, "organizationalUnit", "ou: branch; description: old"));
    (slapd, folder)
}

/// Returns the settings for a watch on `base`. `more` continues the `[cache]` table. The upstream's
/// timeout is longer than a test waits, so nothing here depends on it.
fn settings(base: &str, more: &str) -> String {
    format!(
        "timeout = '2m'\n{ADMIN_SIDE}\
         [[watch]]\nbase = '{base}'\ndefault_ttl = '1h'\nnegative_ttl = '1h'\n\
         [cache]\ndefault_ttl = 1\nnegative_ttl = 1\nrefresh_ahead = false\n{more}"
    )
}

/// Starts a site with those `settings`, and waits for its feed.
fn watching(slapd: Slapd, base: &str, more: &str) -> Site {
    let site = Site::of(slapd, &settings(base, more));
    site.proxy.await_log(FOLLOWING, 1);
    site
}

/// Returns a search that gets `default_ttl` and one that gets `negative_ttl`.
fn present_and_absent() -> [Request; 2] {
    [lookup("bob"), lookup("nobody")]
}

/// Sleeps for longer than the ordinary lifetimes.
fn outwait_the_ordinary_lifetime() {
    sleep_ms(1200);
}

/// Checks that the answers to `long` outlive the ordinary lifetime, and those to `ordinary` do not.
#[track_caller]
fn assert_kept(reader: &mut Reader, long: &[Request], ordinary: &[Request]) {
    // On a busy machine the feed may seem silent for a moment, so the long ones get further tries.
    eventually("the watch's lifetimes apply", || {
        for search in long.iter().chain(ordinary) {
            reader.is_hit(search);
        }
        outwait_the_ordinary_lifetime();

        for search in ordinary {
            assert!(!reader.is_hit(search), "kept for too long: {search:?}");
        }
        long.iter().all(|search| reader.is_hit(search))
    });
}

/// Checks, just after the feed was last alive, that both the answers from before and those that are
/// fetched now get only the ordinary lifetime.
#[track_caller]
fn assert_falls_back(reader: &mut Reader) {
    outwait_the_ordinary_lifetime();
    for search in &present_and_absent() {
        assert!(!reader.is_hit(search), "kept without a feed: {search:?}");
    }
    assert_kept(reader, &[], &present_and_absent());
}
