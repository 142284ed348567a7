//! The users and groups that every trial starts from, in each directory's own classes and names.
//!
//! Users and groups go by their numbers, from 0. A user is in two groups and in the staff group.

use super::directory::{GROUPS, Product};
use crate::support::ber::{nested, string};
use crate::support::protocol::tag;
use crate::support::request::{attribute, person, unicode_password};
use crate::support::{PEOPLE, Request};

/// How many users there are. The same number of users after them are absent, but are looked up.
pub const USERS: usize = 300;
/// How many groups there are, without the staff group.
pub const TEAMS: usize = 30;
/// The number of the group of all staff.
pub const STAFF: usize = TEAMS;
/// How many values an entry from `add_unrelated` has.
pub const UNRELATED_VALUES: usize = 20;

/// Every user's first password. It passes Samba's test of complexity.
pub const USER_PASSWORD: &str = "Open-sesame-0";
/// Every user's first `loginShell`.
pub const FIRST_SHELL: &str = "/bin/bash";

/// The DN of the parent of the users and the groups on Samba.
const SAMBA_USERS: &str = "CN=Users,DC=example,DC=org";

/// Returns the first `uid` of a user.
pub fn uid(user: usize) -> String {
    format!("user{user:03}")
}

/// Returns the RDN of the user with this name.
pub fn user_rdn(product: Product, name: &str) -> String {
    match product {
        Product::Samba => format!("CN={name}"),
        _ => format!("uid={name}"),
    }
}

/// Returns the DN of the user with this name.
pub fn user_dn(product: Product, name: &str) -> String {
    let parent = if product == Product::Samba { SAMBA_USERS } else { PEOPLE };
    format!("{},{parent}", user_rdn(product, name))
}

/// Returns the DN of a group.
pub fn group_dn(product: Product, group: usize) -> String {
    match product {
        Product::Samba => format!("CN={},{SAMBA_USERS}", group_name(group)),
        _ => format!("cn={},{GROUPS}", group_name(group)),
    }
}

/// Returns the `cn` of a group.
fn group_name(group: usize) -> String {
    if group == STAFF { "staff".to_owned() } else { format!("team{group:02}") }
}

/// Returns the three groups that a user is in at first. Each team gets 20 members.
pub fn first_groups(user: usize) -> [usize; 3] {
    [user % TEAMS, (user + 1 + user / TEAMS) % TEAMS, STAFF]
}

/// Builds the adds of all users, and then of all groups.
pub fn add_all(product: Product) -> impl Iterator<Item = Request> {
    let users = (0..USERS).map(move |user| add_user(product, user));
    users.chain((0..=STAFF).map(move |group| add_group(product, group)))
}

/// Builds the add of a user, who is then in no group.
pub fn add_user(product: Product, user: usize) -> Request {
    let uid = uid(user);
    let mut attributes = vec![
        attribute("uid", &[&uid]),
        attribute("cn", &[&uid]),
        attribute("sn", &[format!("Surname {user}")]),
        attribute("mail", &[format!("{uid}@example.org")]),
        attribute("uidNumber", &[(10_000 + user).to_string()]),
        attribute("gidNumber", &["100"]),
        attribute("homeDirectory", &[format!("/home/{uid}")]),
        attribute("loginShell", &[FIRST_SHELL]),
    ];

    if product == Product::Samba {
        const NORMAL_ACCOUNT: &str = "512";
        attributes.push(attribute("objectClass", &["user"]));
        attributes.push(attribute("sAMAccountName", &[&uid]));
        attributes.push(attribute("userAccountControl", &[NORMAL_ACCOUNT]));
        attributes.push(attribute("unicodePwd", &[unicode_password(USER_PASSWORD)]));
    } else {
        attributes.push(attribute("objectClass", &["inetOrgPerson", "posixAccount"]));
        attributes.push(attribute("userPassword", &[USER_PASSWORD]));
    }
    add_entry(&user_dn(product, &uid), &attributes)
}

/// Builds the add of a group with its first members.
fn add_group(product: Product, group: usize) -> Request {
    let users = (0..USERS).filter(|&user| first_groups(user).contains(&group));
    let members: Vec<_> = users.map(|user| user_dn(product, &uid(user))).collect();
    let class = if product == Product::Samba { "group" } else { "groupOfNames" };

    let attributes = [
        attribute("objectClass", &[class]),
        attribute("cn", &[group_name(group)]),
        attribute("member", &members),
    ];
    add_entry(&group_dn(product, group), &attributes)
}

/// Builds the add of a person on OpenLDAP whom no lookup finds. The person is beside the users, and
/// has the attributes that the lookups test. Only the class is a value that another entry has too.
pub fn add_unrelated(number: usize) -> Request {
    let uid = format!("guest{number:04}");
    let mut attributes = vec![
        attribute("objectClass", &["inetOrgPerson"]),
        attribute("uid", &[&uid]),
        attribute("cn", &[format!("Guest {number}")]),
        attribute("sn", &[format!("Visitor {number}")]),
    ];

    let addresses = attributes.len()..UNRELATED_VALUES;
    let addresses: Vec<_> = addresses.map(|n| format!("{uid}.{n}@example.org")).collect();
    attributes.push(attribute("mail", &addresses));
    add_entry(&person(&uid), &attributes)
}

/// Builds an add from encoded attributes.
fn add_entry(dn: &str, attributes: &[Vec<u8>]) -> Request {
    Request::new(tag::ADD_REQUEST, &[string(dn), nested(tag::SEQUENCE, attributes)])
}
