//! The directory in which the tests of changes take place, and the searches that they ask of it.

use crate::support::request::*;
use crate::support::*;

/// The DN of a small group in the `company`.
pub const TEAM: &str = "cn=team,ou=groups,dc=example,dc=org";

/// Starts a directory that keeps `memberOf`, repairs references and stamps logins. Beside the usual
/// entries it has Dee, Eve and Fay, who are the staff, and Gus, who is in no group. Eve and Fay are
/// also the team.
pub fn company() -> Slapd {
    let slapd = Additions {
        global: "moduleload refint\nmoduleload lastbind",
        overlays: "overlay refint\nrefint_attributes seeAlso\noverlay lastbind",
        ..Additions::default()
    }
    .start();

    let mut admin = slapd.admin();
    for (uid, status) in [("dee", "active"), ("eve", "active"), ("fay", "active"), ("gus", "new")] {
        admin.succeed(&add_employee(uid, status));
    }
    admin.succeed(&replace(STAFF, "member", &["dee", "eve", "fay"].map(person)));
    admin.succeed(&add(TEAM, "groupOfNames", &format!("member: {}", person("eve"))));
    admin.succeed(&join(TEAM, &person("fay")));
    slapd
}

/// Builds the add of a user with a shell, a mail address, a password and an `employeeType`.
pub fn add_employee(uid: &str, status: &str) -> Request {
    let attributes = format!(
        "uidNumber: 7; gidNumber: 100; homeDirectory: /home/{uid}; loginShell: /bin/sh; \
         mail: {uid}@example.org; employeeType: {status}; userPassword: {PASSWORD}"
    );
    add_person(uid, "posixAccount", &attributes)
}

/// Builds a search of the whole directory that shows only `cn`.
pub fn find(filter: &str) -> Request {
    search(SUFFIX, filter).attributes("cn")
}

/// Builds the search for a user's shell and groups.
pub fn user(uid: &str) -> Request {
    find(&format!("(uid={uid})")).attributes("cn loginShell memberOf")
}

/// Builds the search for a user by either mail address or name.
pub fn by_mail(uid: &str) -> Request {
    find(&format!("(|(mail={uid}@example.org)(uid={uid}))"))
}

/// Builds the search for the groups that list a user.
pub fn groups_of(uid: &str) -> Request {
    find(&format!("(member={})", person(uid)))
}

/// Builds the search for the users whose `memberOf` names a group.
pub fn members_of(group: &str) -> Request {
    find(&format!("(memberOf={group})"))
}

/// Returns `more` and the usual bystanders: the searches for Eve, who is in every group of the
/// `company`, and for a user who does not exist.
pub fn with_bystanders(more: &[Request]) -> Vec<Request> {
    let eve = [user("eve"), by_mail("eve"), groups_of("eve"), user("eve").following_aliases()];
    let absent = [user("nobody"), user("nobody").following_aliases(), read(&person("nobody"))];
    [&eve[..], &absent, more].concat()
}
