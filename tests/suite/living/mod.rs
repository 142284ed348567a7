//! The checker of a living directory: no write may leave a wrong answer in the cache.
//!
//! A run makes writes of every kind, first those of a fixed script and then random ones. After each
//! it compares a few hundred standing searches through the proxy with the directory's answers.
//! Lifetimes are an hour, so only invalidation can make it pass. A run with indexes has no script,
//! and compares lookups that never repeat. `interop` makes the same runs against 389 DS and Samba.
//!
//! The variables `LIVING_SEED` and `LIVING_WRITES` set the seed and the number of random writes.

mod answers;
mod checker;
mod directory;
pub mod indexes;
mod random_writes;
mod reader;
mod script;
mod searches;
mod vocabulary;
mod write;

pub use checker::{Checker, Route};
pub use directory::{Login, Subtree};

use crate::interop::Kind;
use crate::support::*;
use crate::watch::FOLLOWING;

/// The settings that keep every answer for longer than a run, and let a run read the counters.
pub fn settings() -> String {
    format!("{ADMIN_SIDE}{LONG_LIFETIMES}")
}

/// Returns the table of a watch on the whole directory. An empty `account` means anonymous.
pub fn watch_as(account: &str) -> String {
    format!("[[watch]]\nbase = '{SUFFIX}'\n{}", as_key(account))
}

/// Returns the `as` line of a watch or a preload, or nothing for an empty `account`.
pub fn as_key(account: &str) -> String {
    if account.is_empty() { String::new() } else { format!("as = '{account}'\n") }
}

#[test]
fn writes_through_the_proxy_leave_no_wrong_answer() {
    let slapd = start_slapd();
    let subtree = create_subtree(&slapd);
    let proxy = start_proxy(&slapd.url(), "");

    Checker::new(&subtree, &[&proxy], Route::ThroughProxy).run(60);
}

#[test]
fn direct_writes_under_a_watch_leave_no_wrong_answer() {
    with_watch(Feed::Unbroken, "", |checker| checker.run(60));
}

#[test]
fn writes_during_a_break_of_the_feed_leave_no_wrong_answer() {
    with_watch(Feed::WithBreaks, "", |checker| checker.run(30));
}

#[test]
fn writes_through_one_replica_leave_no_wrong_answer_in_another() {
    with_two_replicas("share_public = true\n", |checker| checker.run(30));
}

#[test]
fn writes_through_one_of_two_replicas_leave_no_wrong_row_in_an_index() {
    with_two_replicas(&index_tables(), |checker| checker.run_on_indexes(40));
}

#[test]
fn direct_writes_under_a_watch_leave_no_wrong_row_in_an_index() {
    for feed in [Feed::Unbroken, Feed::WithBreaks] {
        with_watch(feed, &index_tables(), |checker| checker.run_on_indexes(40));
    }
}

/// The DN of the public account, whose rights differ from those of anonymous clients.
const ACCOUNT: &str = "cn=reader,dc=example,dc=org";

/// Whether a run cuts the watch's feed.
enum Feed {
    Unbroken,
    WithBreaks,
}

/// Gives `run` a checker that writes directly, beside a proxy with a watch and further `tables`.
fn with_watch(feed: Feed, tables: &str, run: impl FnOnce(Checker)) {
    let slapd = start_slapd();
    let subtree = create_subtree(&slapd);
    let tap = Tap::start(slapd.port);
    let (upstream, route) = match feed {
        Feed::Unbroken => (slapd.url(), Route::Direct),
        Feed::WithBreaks => (tap.url(), Route::DirectDuringBreaks(&tap)),
    };
    let proxy = start_proxy(&upstream, &(watch_as(ACCOUNT) + tables));
    proxy.await_log(FOLLOWING, 1);

    run(Checker::new(&subtree, &[&proxy], route));
}

/// Gives `run` a checker that writes through one of two replicas. `settings` continues their
/// `[fleet]` table.
fn with_two_replicas(settings: &str, run: impl FnOnce(Checker)) {
    let slapd = start_slapd();
    let subtree = create_subtree(&slapd);
    let redis = Redis::start();
    let replicas = [(); 2].map(|()| start_proxy(&slapd.url(), &(redis.table() + settings)));
    for replica in &replicas {
        replica.await_log("joined the fleet", 1);
    }

    run(Checker::new(&subtree, &replicas.each_ref(), Route::ThroughProxy));
}

/// Returns the tables of every index, for both public identities.
fn index_tables() -> String {
    indexes::tables("") + &indexes::tables(ACCOUNT)
}

/// Starts an OpenLDAP with the overlays `deref`, `memberof`, `refint` and `syncprov`.
fn start_slapd() -> Slapd {
    let entries = format!(
        "dn: {SUFFIX}\nobjectClass: domain\ndc: example\n\n\
         dn: {ACCOUNT}\nobjectClass: person\ncn: reader\nsn: reader\nuserPassword: {PASSWORD}\n"
    );
    Slapd::from_config(include_str!("slapd.conf"), &entries)
}

fn create_subtree(slapd: &Slapd) -> Subtree {
    let login = |name: &str, password: &str| -> Login { [name.into(), password.into()] };
    let readers = vec![login("", ""), login(ACCOUNT, PASSWORD)];
    Subtree::create(Kind::OpenLdap, slapd.port, login(ADMIN, PASSWORD), readers)
}

/// Starts a proxy with the public account and further `tables`. It logs no line for each search.
fn start_proxy(upstream: &str, tables: &str) -> Proxy {
    Proxy::logging("info", &[upstream], &format!("{}{}{tables}", public(ACCOUNT), settings()))
}
