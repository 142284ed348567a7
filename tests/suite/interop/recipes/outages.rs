//! While the directory is down, clients go on answering lookups, and nobody can log in.
//!
//! A client is only asked about users whom it has not seen since it started, so its own cache
//! cannot answer in the proxy's place.

use std::ops::Range;

use super::deployment::{install, settings, start_proxy};
use super::directory::{Dereferencing, Directory};
use super::entries::{ACCOUNT, ACCOUNT_PASSWORD, TIMER};
use super::files::Target;
use super::programs::{Login, Program, Start, dovecot, name_service, postfix};
use crate::support::request::bind;
use crate::support::*;

/// The users whom the running client looks up before the outage.
const EARLY_USERS: Range<usize> = 0..5;
/// The users who are looked up during the outage, before a login fails and after it.
const LATER_USERS: Range<usize> = 5..10;
const LAST_USERS: Range<usize> = 10..15;

/// Whether a client checks passwords as well as looking users up.
#[derive(Clone, Copy, PartialEq)]
enum Logins {
    Checked,
    None,
}

#[test]
#[ignore = "scripts/interop runs it"]
fn sssd_answers_through_an_outage() {
    check(name_service::sssd, Logins::Checked);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn nslcd_answers_through_an_outage() {
    check(name_service::nslcd, Logins::Checked);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn dovecot_answers_through_an_outage() {
    check(dovecot::start, Logins::Checked);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn postfix_answers_through_an_outage() {
    check(postfix::one_process, Logins::None);
}

/// Checks a client that is running when the outage starts, and then one that starts during it.
fn check(start: Start, logins: Logins) {
    let mut directory = Directory::start(Dereferencing::Offered);
    install(&directory, &with_short_lifetimes(&settings()));
    let proxy = start_proxy();

    let mut first = start(Target::Proxy);
    let early = look_up(first.as_mut(), EARLY_USERS);
    let later = look_up(first.as_mut(), LATER_USERS);
    assert_login(first.as_mut(), logins, true);
    let last = look_up(first.as_mut(), LAST_USERS);
    drop(first);

    let mut running = start(Target::Proxy);
    assert_eq!(look_up(running.as_mut(), EARLY_USERS), early);
    start_outage(&mut directory, &proxy);
    assert_eq!(look_up(running.as_mut(), LATER_USERS), later);
    assert_login(running.as_mut(), logins, false);
    assert_eq!(look_up(running.as_mut(), LAST_USERS), last);
    drop(running);

    let mut newcomer = start(Target::Proxy);
    assert_eq!(look_up(newcomer.as_mut(), EARLY_USERS), early);
    assert_eq!(look_up(newcomer.as_mut(), LATER_USERS), later);
    assert_login(newcomer.as_mut(), logins, false);
    assert_eq!(look_up(newcomer.as_mut(), LAST_USERS), last);
    println!("{} stale answers were served", stale_answers(&proxy));
}

fn look_up(program: &mut dyn Program, users: Range<usize>) -> Vec<String> {
    users.map(|user| program.look_up(user)).collect()
}

/// Checks whether a login with the right password is accepted, if the client has logins.
#[track_caller]
fn assert_login(program: &mut dyn Program, logins: Logins, is_accepted: bool) {
    if logins == Logins::Checked {
        let verdict = program.log_in(&[Login::right(0)]).remove(0);
        assert_eq!(verdict.is_accepted, is_accepted, "{}", verdict.output);
    }
}

/// Kills the directory, and waits until all that the proxy remembers has expired.
///
/// The timer entry is read last and lives longest, so once it is stale, everything is.
fn start_outage(directory: &mut Directory, proxy: &Proxy) {
    let mut client = proxy.client();
    let read_timer = search(TIMER, "(objectClass=*)");
    client.succeed(&bind(ACCOUNT, ACCOUNT_PASSWORD));
    client.succeed(&read_timer);

    directory.kill();
    eventually("the timer entry is stale", || {
        client.succeed(&read_timer);
        proxy.lines_with(TIMER).iter().any(|line| line.contains("outcome=\"stale\""))
    });
}

fn stale_answers(proxy: &Proxy) -> usize {
    proxy.lines_with("outcome=\"stale\"").len()
}

/// Returns the settings with one second for every lifetime, including `bind_ttl`.
fn with_short_lifetimes(settings: &str) -> String {
    let shorten = |line: &str| match line.split_once("_ttl = ") {
        Some((start, _)) => format!("{start}_ttl = '1s'\n"),
        None => format!("{line}\n"),
    };
    settings.lines().map(shorten).collect()
}
