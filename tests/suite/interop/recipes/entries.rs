//! The entries of the directory behind the recipes.

use std::ops::Range;

use crate::support::*;

/// The DN of the recipes' service account.
pub const ACCOUNT: &str = "cn=lookup,ou=services,dc=example,dc=org";
/// Its password, which is the placeholder in the recipes.
pub const ACCOUNT_PASSWORD: &str = "LOOKUP-PASSWORD";

/// The numbers of the users who are looked up and log in. Each has a project group too.
pub const USERS: Range<usize> = 0..100;
/// The one user who is not in the group `team`, and may not use sudo.
pub const OUTSIDER: usize = USERS.end - 1;
/// The members of every project group. SSSD dereferences a group only if more than ten of its
/// members are not in its own cache, so these twelve never log in.
pub const CONTRACTORS: Range<usize> = USERS.end..USERS.end + 12;

/// The DN of the one entry that states a lifetime, which is two seconds.
pub const TIMER: &str = "cn=timer,dc=example,dc=org";

/// The `gidNumber` of `team`. Those of the project groups follow it.
pub const TEAM_ID: usize = 7000;

/// Returns a user's login name.
pub fn name(user: usize) -> String {
    format!("user{user}")
}

/// Returns a user's `uidNumber`.
pub fn user_id(user: usize) -> usize {
    6000 + user
}

/// Returns all entries as LDIF.
pub fn ldif() -> String {
    let mut entries = vec![format!("dn: {SUFFIX}\nobjectClass: domain\ndc: example\n")];
    for unit in ["people", "groups", "services", "sudoers"] {
        entries
            .push(format!("dn: ou={unit},{SUFFIX}\nobjectClass: organizationalUnit\nou: {unit}\n"));
    }
    entries.push(format!(
        "dn: {ACCOUNT}\nobjectClass: person\ncn: lookup\nsn: lookup\n\
         userPassword: {ACCOUNT_PASSWORD}\n"
    ));
    entries.push(format!(
        "dn: {TIMER}\nobjectClass: device\nobjectClass: cacheObject\ncn: timer\nttl: 2\n"
    ));

    entries.extend(USERS.chain(CONTRACTORS).map(person));
    entries.push(group("team", TEAM_ID, USERS.start..OUTSIDER));
    entries.extend(USERS.map(|n| group(&format!("project{n}"), TEAM_ID + 1 + n, CONTRACTORS)));
    entries.push(sudo_role(USERS.start..OUTSIDER));
    entries.join("\n")
}

fn person(user: usize) -> String {
    let name = name(user);
    let id = user_id(user);
    format!(
        "dn: uid={name},{PEOPLE}\nobjectClass: inetOrgPerson\nobjectClass: posixAccount\n\
         objectClass: shadowAccount\nuid: {name}\ncn: User {user}\nsn: {user}\n\
         mail: {name}@example.org\nuidNumber: {id}\ngidNumber: {TEAM_ID}\n\
         homeDirectory: /home/{name}\nuserPassword: {PASSWORD}\n"
    )
}

fn group(cn: &str, id: usize, members: Range<usize>) -> String {
    let mut entry = format!(
        "dn: cn={cn},ou=groups,{SUFFIX}\nobjectClass: groupOfNames\nobjectClass: posixGroup\n\
         cn: {cn}\ngidNumber: {id}\n"
    );
    entry.extend(members.map(|user| format!("member: uid={},{PEOPLE}\n", name(user))));
    entry
}

fn sudo_role(users: Range<usize>) -> String {
    let mut entry = format!(
        "dn: cn=team,ou=sudoers,{SUFFIX}\nobjectClass: sudoRole\ncn: team\nsudoHost: ALL\n\
         sudoCommand: /usr/bin/id\n"
    );
    entry.extend(users.map(|user| format!("sudoUser: {}\n", name(user))));
    entry
}
