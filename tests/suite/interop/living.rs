//! The checker of a living directory, against 389 DS and Samba.

use super::{Directory, Kind};
use crate::living::{Checker, Route, Subtree, indexes, settings, watch_as};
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

#[test]
#[ignore = "scripts/interop runs it"]
fn writes_to_the_other_directories_leave_no_wrong_row_in_an_index() {
    for kind in [Kind::Ds389, Kind::Samba] {
        for route in [Route::ThroughProxy, Route::Direct] {
            with_checker(kind, route, indexes::tables, |checker| checker.run_on_indexes(20));
        }
    }
}

fn check(kind: Kind, route: Route, random_writes: usize) {
    with_checker(kind, route, |_| String::new(), |checker| checker.run(random_writes));
}

/// Gives `run` a checker in a subtree of its own. Direct writes get a watch. `more_tables` makes
/// further settings from the reader's name.
fn with_checker(
    kind: Kind,
    route: Route,
    more_tables: fn(&str) -> String,
    run: impl FnOnce(Checker),
) {
    let directory = Directory::open(kind);
    let readers = vec![directory.reader.clone()];
    let subtree = Subtree::create(kind, directory.port, directory.admin.clone(), readers);

    let [account, _] = &directory.reader;
    let mut tables = settings() + &more_tables(account) + &directory.public_table();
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
    run(Checker::new(&subtree, &[&proxy], route));
}
