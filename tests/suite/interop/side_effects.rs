//! Promise 4 where 389 DS or Samba changes more than a write says.

use super::{Directory, Kind, log_in};
use crate::company::find;
use crate::routes::Reader;
use crate::support::request::*;
use crate::support::*;

#[test]
#[ignore = "scripts/interop runs it"]
fn a_new_primary_group_changes_the_members_of_the_old_one_and_the_new_one() {
    let samba = Directory::open(Kind::Samba);
    let user = samba.add_user("primary", 1, "");
    let group = add_group(&samba, "primaries");
    samba.admin().succeed(&join(&group, &user));
    let token = samba.admin().succeed(&read(&group).attributes("primaryGroupToken"));

    // A group's `member` leaves out the users whose primary group it is.
    let altered = [
        read(&group).attributes("member"),
        read(&format!("CN=Domain Users,{}", samba.people)).attributes("member"),
        read(&user).attributes("memberOf"),
        find(&format!("(member={user})")),
        find(&format!("(memberOf={group})")),
    ];
    for id in [&token.values("primaryGroupToken")[0], "513"] {
        assert_seen(&samba, &replace(&user, "primaryGroupID", &[id]), &altered);
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_new_manager_changes_the_direct_reports_of_the_old_one_and_the_new_one() {
    let samba = Directory::open(Kind::Samba);
    let [old, new] = ["old-manager", "new-manager"].map(|uid| samba.add_user(uid, 1, ""));
    let user = samba.add_user("managed", 1, &format!("manager: {old}"));

    let altered = [&old, &new].map(|dn| read(dn).attributes("directReports"));
    assert_seen(&samba, &replace(&user, "manager", &[&new]), &altered);
    assert_seen(&samba, &delete(&user), &altered[1..]);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_change_to_any_link_of_nested_groups_reaches_the_in_chain_rule_and_token_groups() {
    let samba = Directory::open(Kind::Samba);
    let user = samba.add_user("chained", 1, "");
    let [low, middle, high] = ["low", "middle", "high"].map(|cn| add_group(&samba, cn));
    samba.admin().succeed(&join(&middle, &low));
    samba.admin().succeed(&join(&high, &middle));

    let altered = [
        in_chain("memberOf", &high),
        in_chain("member", &user),
        read(&user).attributes("tokenGroups"),
    ];
    for change in [
        join(&low, &user),
        leave(&high, &middle),
        join(&high, &middle),
        leave(&low, &user),
        replace(&low, "member", &[&user]),
        delete(&middle),
    ] {
        assert_seen(&samba, &change, &altered);
    }

    // A distribution group is no part of a token.
    assert_seen(&samba, &replace(&low, "groupType", &["2"]), &altered[2..]);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_failed_bind_under_a_login_name_drops_the_answers_of_its_entry_and_no_others() {
    let samba = Directory::open(Kind::Samba);
    let user = samba.add_user("mistyper", 1, "sAMAccountName: mistyper");
    let proxy = samba.proxy(&format!("{ADMIN_SIDE}{LONG_LIFETIMES}"));
    let proxied = samba.reader_at(proxy.port);
    let mut reader = Reader { proxy: &proxy, proxied, direct: samba.reader_at(samba.port) };

    let (own, other) = (read(&user).attributes("cn"), find("(sAMAccountName=guest)"));
    for name in ["mistyper@example.org", r"EXAMPLE\mistyper"] {
        reader.cache(&[], &[own.clone(), other.clone()]);
        assert_ne!(proxy.client().ask(&bind(name, "wrong")).code(), 0);

        eventually("the entry's answer is dropped", || !reader.is_hit(&own));
        assert!(reader.is_hit(&other));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_class_of_service_template_changes_the_entries_that_it_covers() {
    let directory = Directory::open(Kind::Ds389);
    let unit = format!("ou=served,{SUFFIX}");
    let user = format!("uid=served,{unit}");
    let definition = format!("cn=definition,{unit}");

    let mut admin = directory.admin();
    // The server overlooks a change that comes while it is taking up the one before, until the
    // definition is touched. That is done directly, so the proxy learns nothing from it.
    let assert_seen = |directory: &Directory, change: &Request, altered: &[Request]| {
        let mut admin = directory.admin();
        let before = admin.ask(&altered[0]);
        assert_seen_after(directory, change, altered, || {
            eventually("the server takes up the template", || {
                admin.succeed(&replace(&definition, "description", &["touched"]));
                sleep_ms(50);
                admin.ask(&altered[0]) != before
            });
        });
    };
    let rule = "(targetattr=\"*\")(version 3.0; acl \"all\"; \
                allow (read, search) userdn=\"ldap:///anyone\";)";
    admin.succeed(&add(&unit, "organizationalUnit", "ou: served"));
    admin.succeed(&replace(&unit, "aci", &[rule]));
    admin.succeed(&add(&user, "inetOrgPerson", "cn: served; sn: old"));

    // The access rule covers only the unit, so anonymous cannot read a template outside it.
    for (parent, is_readable) in [(unit.as_str(), true), (SUFFIX, false)] {
        let template = format!("cn=template,{parent}");
        let pointer = format!("cosTemplateDn: {template}; cosAttribute: postalCode");
        let classes = "ldapSubEntry cosSuperDefinition cosPointerDefinition";
        admin.succeed(&add(&definition, classes, &pointer));

        let altered = |code: &str| {
            let by_code = search(&unit, &format!("(&(uid=served)(postalCode={code}))"));
            [read(&user).attributes("postalCode"), by_code.attributes("cn")]
        };
        let add_template = add(&template, "cosTemplate extensibleObject", "postalCode: 1000");
        assert_seen(&directory, &add_template, &altered("1000"));

        let shown = directory.reader_at(directory.port).ask(&read(&template));
        assert_eq!(shown.entries().count(), usize::from(is_readable));

        assert_seen(&directory, &replace(&template, "postalCode", &["2000"]), &altered("2000"));
        assert_seen(&directory, &delete(&template), &altered("2000"));
        admin.succeed(&delete(&definition));
    }

    admin.succeed(&delete(&user));
    admin.succeed(&delete(&unit));
}

/// Caches the searches in a new proxy and writes through it. It must then give the new answers.
#[track_caller]
fn assert_seen(directory: &Directory, change: &Request, altered: &[Request]) {
    assert_seen_after(directory, change, altered, || {});
}

/// Does the same as [`assert_seen`], and runs `settle` between the write and the check.
#[track_caller]
fn assert_seen_after(
    directory: &Directory,
    change: &Request,
    altered: &[Request],
    settle: impl FnOnce(),
) {
    let proxy = directory.proxy(&format!("{ADMIN_SIDE}{LONG_LIFETIMES}"));
    let proxied = directory.reader_at(proxy.port);
    let mut reader = Reader { proxy: &proxy, proxied, direct: directory.reader_at(directory.port) };

    println!("making the change {change:?}");
    let cached = reader.cache(altered, &[]);
    log_in(proxy.port, &directory.admin).succeed(change);
    settle();
    match directory.kind {
        // It takes up a class of service only after the result.
        Kind::Ds389 => reader.await_current(&cached),
        _ => reader.assert_current(&cached),
    }
}

/// Adds an empty group to Samba, and returns its DN.
fn add_group(samba: &Directory, cn: &str) -> String {
    let dn = format!("CN={cn},{}", samba.people);
    samba.admin().succeed(&add(&dn, "group", &format!("cn: {cn}")));
    dn
}

/// Builds the search for the entries from which a chain of `attribute` values leads to `dn`.
fn in_chain(attribute: &str, dn: &str) -> Request {
    find(&format!("({attribute}:{IN_CHAIN}:={dn})"))
}
