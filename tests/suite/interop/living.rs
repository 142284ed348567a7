//! The checker of a living directory, against 389 DS and Samba.

use super::{Directory, Kind};
use crate::living::{Checker, Route, Subtree, settings, watch_as};
use crate::support::*;
use crate::watch::FOLLOWING;

#[test]
#[ignore = "scripts/interop runs it"]
fn writes_through_the_proxy_to_389_ds_leave_no_wrong_answer() {
    check(Kind::Ds389, Route::ThroughProxy, 30);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn direct_writes_to_389_ds_under_a_watch_leave_no_wrong_answer() {
    check(Kind::Ds389, Route::Direct, 30);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn writes_through_the_proxy_to_samba_leave_no_wrong_answer() {
    check(Kind::Samba, Route::ThroughProxy, 32);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn direct_writes_to_samba_under_a_watch_leave_no_wrong_answer() {
    check(Kind::Samba, Route::Direct, 32);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn writes_during_a_break_of_the_other_feeds_leave_no_wrong_answer() {
    for kind in [Kind::Ds389, Kind::Samba] {
        let tap = Tap::start(Directory::open(kind).port);
        check(kind, Route::DirectDuringBreaks(&tap), 32);
    }
}

/// Runs the checker in a subtree of its own. Direct writes get a watch.
fn check(kind: Kind, route: Route, random_writes: usize) {
    let directory = Directory::open(kind);
    let readers = vec![directory.reader.clone()];
    let subtree = Subtree::create(kind, directory.port, directory.admin.clone(), readers);

    let [account, _] = &directory.reader;
    let mut tables = settings();
    if !account.is_empty() {
        let file = directory.password_file.path().display();
        tables += &format!("[[public]]\ndn = '{account}'\npassword_file = '{file}'\n");
    }
    let has_watch = !matches!(route, Route::ThroughProxy);
    if has_watch {
        tables += &watch_as(account);
    }

    let (upstream, trust) = match route {
        Route::DirectDuringBreaks(tap) => (tap.url(), String::new()),
        _ => directory.upstream(),
    };
    let proxy = Proxy::logging("info", &[&upstream], &(trust + &tables));
    if has_watch {
        proxy.await_log(FOLLOWING, 1);
    }
    Checker::new(&subtree, &[&proxy], route).run(random_writes);
}
