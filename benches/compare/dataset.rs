//! The users in the benchmark's directory, and the requests that ask about them or change them.
//!
//! Users go by their numbers, from 0. Each hundred of them form a team, with one `gidNumber`.

use std::fmt::Write;

use crate::support::request::{person, replace};
use crate::support::{PEOPLE, Request, SUFFIX, search};

/// How many users the directory holds.
pub const USERS: usize = 10_000;
/// How many users have the same `gidNumber`.
const TEAM_SIZE: usize = 100;
/// The attribute list of the searches here.
pub const ATTRIBUTES: &str =
    "uid cn sn mail uidNumber gidNumber homeDirectory loginShell gecos objectClass";

/// Builds the search for user `n`, which finds one entry.
pub fn user_lookup(n: usize) -> Request {
    search(SUFFIX, &format!("(uid=user{n:05})")).attributes(ATTRIBUTES)
}

/// Returns the DN of user `n`.
pub fn user_dn(n: usize) -> String {
    person(&format!("user{n:05}"))
}

/// Builds a write that changes the answer to `user_lookup(n)`.
pub fn set_shell(n: usize, shell: &str) -> Request {
    replace(&user_dn(n), "loginShell", &[shell])
}

/// Builds 2,000 lookups, spread over the users.
pub fn spread_lookups() -> Vec<Request> {
    (0..USERS).step_by(5).map(user_lookup).collect()
}

/// Builds the search for each team: 100 searches that find 100 entries each.
pub fn team_searches() -> Vec<Request> {
    let team = |n| search(SUFFIX, &format!("(gidNumber={n})")).attributes(ATTRIBUTES);
    (0..USERS / TEAM_SIZE).map(team).collect()
}

/// Returns a function that picks among this many users by Zipf's law: the n-th is picked 1/n as
/// often as the first.
pub fn zipf_picker(users: usize, seed: u64) -> impl FnMut() -> usize {
    let mut total = 0.0;
    let mut running_totals = Vec::new();
    for n in 1..=users {
        total += 1.0 / n as f64;
        running_totals.push(total);
    }

    let mut random = fastrand::Rng::with_seed(seed);
    move || {
        let point = random.f64() * total;
        running_totals.partition_point(|&sum| sum < point)
    }
}

/// Returns the entries of the first `count` users, as LDIF.
pub fn users_ldif(count: usize) -> String {
    let mut ldif = String::new();
    for n in 0..count {
        let uid = format!("user{n:05}");
        let team = n / TEAM_SIZE;
        writeln!(
            ldif,
            "
dn: uid={uid},{PEOPLE}
objectClass: inetOrgPerson
objectClass: posixAccount
uid: {uid}
cn: User {n}
sn: {n}
mail: {uid}@example.org
uidNumber: {n}
gidNumber: {team}
homeDirectory: /home/{uid}
loginShell: /bin/bash
gecos: User {n}
userPassword: open-sesame"
        )
        .unwrap();
    }
    ldif
}
