//! The checker of a living directory: no write may leave a wrong answer in the cache.
//!
//! A run makes writes of every kind, first those of a fixed script and then random ones. After each
//! it compares a few hundred standing searches through the proxy with the directory's answers.
//! Lifetimes are an hour, so only invalidation can make it pass. `interop` makes the same runs
//! against 389 DS and Samba.
//!
//! The variables `LIVING_SEED` and `LIVING_WRITES` set the seed and the number of random writes.

mod answers;
mod checker;
mod directory;
pub mod filter;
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
    let identity = if account.is_empty() { String::new() } else { format!("as = '{account}'\n") };
    format!("[[watch]]\nbase = '{SUFFIX}'\n{identity}")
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
    let slapd = start_slapd();
    let subtree = create_subtree(&slapd);
    let proxy = start_proxy(&slapd.url(), &watch_as(ACCOUNT));
    proxy.await_log(FOLLOWING, 1);

    Checker::new(&subtree, &[&proxy], Route::Direct).run(60);
}

#[test]
fn writes_during_a_break_of_the_feed_leave_no_wrong_answer() {
    let slapd = start_slapd();
    let subtree = create_subtree(&slapd);
    let tap = Tap::start(slapd.port);
    let proxy = start_proxy(&tap.url(), &watch_as(ACCOUNT));
    proxy.await_log(FOLLOWING, 1);

    Checker::new(&subtree, &[&proxy], Route::DirectDuringBreaks(&tap)).run(30);
}

#[test]
fn writes_through_one_replica_leave_no_wrong_answer_in_another() {
    let slapd = start_slapd();
    let subtree = create_subtree(&slapd);
    let redis = Redis::start();
    let fleet = format!("{}share_public = true\n", redis.table());
    let replicas = [(); 2].map(|()| start_proxy(&slapd.url(), &fleet));
    for replica in &replicas {
        replica.await_log("joined the fleet", 1);
    }

    Checker::new(&subtree, &replicas.each_ref(), Route::ThroughProxy).run(30);
}

/// The DN of the public account, whose rights differ from those of anonymous clients.
const ACCOUNT: &str = "cn=reader,dc=example,dc=org";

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
