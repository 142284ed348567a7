//! Refresh-ahead, idle refreshes and preloads, which fetch in the background, and revalidation.

use crate::crowds::crowd;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

const REFRESHED: &str = "refreshed in the background";

#[test]
fn a_late_hit_is_answered_at_once_and_starts_one_fetch() {
    let site = Site::with("[cache]\nmax_ttl = 8");
    let off = Proxy::start(&[&site.slapd.url()], "[cache]\nmax_ttl = 8\nrefresh_ahead = false");
    off.client().ask(&lookup("ann"));
    site.ann();
    site.rename_ann("new");
    site.tap.inject("ann", 1, Fault::Hold);
    sleep_ms(7200);
    assert_eq!(site.tap.searches(), 1);
    assert_eq!([(); 5].map(|()| site.ann()), ["old"; 5]);
    off.client().ask(&lookup("ann"));
    site.tap.await_held(1);
    site.tap.release();
    site.proxy.await_log(REFRESHED, 1);
    assert_eq!((site.ann(), site.tap.searches()), ("new".into(), 2));
    assert!(off.lines_with(REFRESHED).is_empty());
}

#[test]
fn an_unused_answer_is_refreshed_n_times_and_an_absence_never() {
    let site = Site::with("[cache]\nmax_ttl = '400ms'\nreload_count = 2");
    site.ann();
    site.ask(&lookup("nobody"));
    site.proxy.await_log(REFRESHED, 2);
    sleep_ms(1000);
    assert_eq!(site.tap.searches(), 4);
    assert!(!site.is_hit(&lookup("ann")));
}

#[test]
fn a_hit_resets_the_count_and_an_invalidation_ends_it() {
    let site = Site::with("[[rule]]\nmax_ttl = 1\nreload_count = 1");
    site.ann();
    for refreshes in 1..=2 {
        site.proxy.await_log(REFRESHED, refreshes);
        assert!(site.is_hit(&lookup("ann")));
    }
    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    sleep_ms(1500);
    assert_eq!(site.tap.searches(), 3);
}

#[test]
fn a_paged_answer_is_refreshed_page_by_page() {
    let site = Site::with("[cache]\nmax_ttl = 2\nreload_count = 'unlimited'");
    site.proxy.client().pages(&lookup("*"), 1);
    site.rename_ann("new");
    site.proxy.await_log(REFRESHED, 1);
    let (cost, pages) = site.cost(|| site.proxy.client().pages(&lookup("*"), 1));
    assert_eq!((cost, pages.iter().filter(|page| page.values("sn") == ["new"]).count()), (0, 1));
}

#[test]
fn background_fetches_are_bounded_and_yield_to_clients() {
    let site = Site::with("pool_size = 8\n[cache]\nmax_ttl = 2\nreload_count = 1");
    (1..=10).for_each(|limit| drop(site.ask(&lookup("ann").size_limit(limit))));
    site.tap.inject("user", 5, Fault::Hold);
    let _busy: Vec<_> = (0..5).map(|n| crowd(&site, &lookup(&format!("user{n}")), 1)).collect();
    site.tap.await_held(5);
    site.tap.inject("ann", 1, Fault::Hold);
    sleep_ms(2000);
    assert_eq!(site.tap.searches(), 15);
    site.tap.release();
    site.tap.await_held(1);
    sleep_ms(200);
    assert_eq!(site.tap.searches(), 16);
}

#[test]
fn a_preload_is_there_at_the_start_and_after_expiry_and_invalidation() {
    let preload =
        format!("[[preload]]\nbase = '{PEOPLE}'\nfilter = '(uid=ann)'\nattributes = ['sn']");
    let mut site = Site::with(&format!("[cache]\nmax_ttl = 2\n{preload}"));
    site.proxy.await_log(REFRESHED, 1);
    assert_eq!(site.ann(), "old");
    site.rename_ann("expired");
    site.proxy.await_log(REFRESHED, 2);
    assert_eq!(site.ann(), "expired");
    site.proxy.admin().succeed(&replace(ANN, "sn", &["written"]));
    site.proxy.await_log(REFRESHED, 3);
    assert_eq!(site.ann(), "written");
    assert!(site.proxy.final_counts().contains("hit=3 miss=0 "));
}

#[test]
fn a_preload_is_the_search_that_ldapsearch_sends() {
    let others = r"(cn=A\6en*)(cn=*a b*c)(!(sn~=x))(createTimestamp>=20000101000000Z)";
    let filter = format!("(|(member={ANN}){others}(ou:dn:2.5.13.2:=x))");
    let site = Site::with(&format!(
        "{}[[preload]]\nbase = '{PEOPLE}'\nscope = 'one'\nfilter = '{filter}'
         attributes = 'cn mobile'\nderef = 'always'\npage_size = 2\nas = '{BOB}'",
        public(BOB)
    ));
    site.proxy.await_log(REFRESHED, 1);
    let mut ldapsearch = command("ldapsearch");
    ldapsearch.args(["-xH", &site.proxy.url(), "-D", BOB, "-w", PASSWORD, "-b", PEOPLE, "-sone"]);
    ldapsearch.args(["-aalways", "-Epr=2/noprompt", &filter, "cn", "mobile"]);
    let (cost, found) = site.cost(|| run(&mut ldapsearch));
    assert!(
        cost == 0 && found.contains("555 0100") && found.contains("numEntries: 3"),
        "{cost} {found}"
    );
}

#[test]
fn a_preload_waits_for_the_directory_and_says_what_is_wrong() {
    let mut slapd = Slapd::start();
    slapd.kill();
    let settings = format!("[[preload]]\nbase = '{ANN}'\n[[preload]]\nbase = 'cn=monitor'");
    let proxy = Proxy::start(&[&slapd.url()], &settings);
    proxy.await_log("a preload failed", 1);
    proxy.await_log("a preload bypasses the cache", 1);
    slapd.resume();
    proxy.await_log("a preload works again", 1);
}

/// Waits out the lifetime, and tells for each search that the next lookup causes whether it is
/// full.
fn next_lookup(site: &Site, uid: &str) -> (Vec<bool>, Answer) {
    sleep_ms(1100);
    let (cost, answer) = site.cost(|| site.ask(&lookup(uid)));
    assert_eq!(answer, site.slapd.client().ask(&lookup(uid)));
    let sent = site.tap.requests(tag::SEARCH_REQUEST);
    let is_full = |body: &[u8]| ber::contains(body, ber::string("sn"));
    (sent[sent.len() - cost..].iter().map(|seen| is_full(&seen.body)).collect(), answer)
}

#[test]
fn revalidation_renews_an_unchanged_answer_and_refetches_any_other() {
    let site = Site::with("[[rule]]\nrevalidate = true\ndefault_ttl = 1");
    site.assert_cached_faithfully(&lookup("b*"));
    assert_eq!(next_lookup(&site, "b*").0, [false]);
    assert!(site.is_hit(&lookup("b*")));
    for change in [replace(BOB, "sn", &["new"]), add_person("bea", "", ""), delete(&person("bea"))]
    {
        site.slapd.admin().succeed(&change);
        assert_eq!(next_lookup(&site, "b*").0, [false, true]);
    }
    for selection in ["", "+", "modifyTimestamp", "2.5.18.2", "1.1"] {
        site.assert_cached_faithfully(&read(BOB).attributes(selection));
    }
}

#[test]
fn revalidation_ends_at_max_ttl_and_leaves_stated_lifetimes_alone() {
    let site = Site::with("[[rule]]\nrevalidate = true\ndefault_ttl = 1\nmax_ttl = 3");
    site.slapd.admin().succeed(&replace(ANN, "ttl", &["1"]));
    site.ask(&lookup("bob"));
    assert_eq!([(); 2].map(|()| next_lookup(&site, "bob").0), [[false], [true]]);
    site.ann();
    assert_eq!(next_lookup(&site, "ann").0, [true]);
}

#[test]
fn a_change_within_the_second_of_a_timestamp_is_not_missed() {
    let site = Site::with("[[rule]]\nrevalidate = true\ndefault_ttl = 1");
    let mut admin = site.slapd.admin();
    admin.succeed(&replace(BOB, "title", &["no-csn"]));
    site.ask(&lookup("bob"));
    admin.succeed(&replace(BOB, "sn", &["new"]));
    let (sent, answer) = next_lookup(&site, "bob");
    assert_eq!((sent, answer.values("sn")), (vec![true], vec!["new".to_owned()]));
    // One more full fetch is needed if the change fell into the next second after all.
    next_lookup(&site, "bob");
    assert_eq!(next_lookup(&site, "bob").0, [false]);
}
