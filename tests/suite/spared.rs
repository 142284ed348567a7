//! A change costs only the answers that it alters, whether it is a write through the proxy or is
//! made directly under a watch.
//!
//! Each test names the searches whose answers the change *alters*, and some bystanders that it must
//! *spare*.

use crate::company::*;
use crate::routes::*;
use crate::support::protocol::{code, tag};
use crate::support::request::*;
use crate::support::*;

#[test]
fn a_modify_spares_other_users_and_the_same_users_answers_that_do_not_show_it() {
    let change = replace(&person("dee"), "loginShell", &["/bin/zsh"]);
    let altered = [user("dee"), find("(loginShell=/bin/zsh)"), find("(loginShell=/bin/sh)")];
    let spared = [by_mail("dee"), groups_of("dee"), find("(loginShell=/bin/csh)")];
    assert_costs_only(&change, &altered, &spared);
}

#[test]
fn a_required_term_narrows_the_other_terms() {
    let with_status = |uid| find(&format!("(&(uid={uid})(employeeType=active))"));
    let with_title = |uid| find(&format!("(&(uid={uid})(title=*))"));

    let change = replace_all(&person("gus"), "employeeType: active; title: Clerk");
    let spared = [with_status("dee"), with_status("nobody"), with_title("dee")];
    assert_costs_only(&change, &[with_status("gus"), with_title("gus")], &spared);
}

#[test]
fn a_new_member_of_a_posix_group_spares_the_lookups_of_the_others() {
    let group = format!("cn=unix,{SUFFIX}");
    let member =
        |uid: &str| find(&format!("(&(objectClass=posixGroup)(memberUid={uid}))")).attributes("cn");
    let members: Vec<_> = (0..300).map(|number| format!("u{number}")).collect();

    for route in ROUTES {
        let slapd = company();
        slapd.admin().succeed(&add(&group, "posixGroup", "gidNumber: 7"));
        slapd.admin().succeed(&replace(&group, "memberUid", &members));
        let site = route.site(slapd, "");

        let change = modify_values(&group, "memberUid", &["u1"], &["dee"]);
        route.check(&site, &change, &[member("dee"), member("u1")], &[member("u2"), member("gus")]);
    }
}

#[test]
fn a_login_that_stamps_the_entry_spares_the_answers_that_do_not_show_the_stamp() {
    let spared = with_bystanders(&[user("dee"), by_mail("dee"), groups_of("dee")]);
    let stamp = read(&person("dee")).attributes("authTimestamp");

    let site = Route::ThroughProxy.site(company(), "");
    let cached = Reader::of(&site).cache(&[], &spared);
    site.proxy.client().bound_as(&person("dee"));
    assert_eq!(site.slapd.client().ask(&stamp).values("authTimestamp").len(), 1);
    Reader::of(&site).assert_current(&cached);

    let site = Route::UnderWatch.site(company(), "");
    let cached = Reader::of(&site).cache(&[stamp], &spared);
    site.slapd.client().bound_as(&person("dee"));
    Reader::of(&site).await_current(&cached);
}

#[test]
fn a_password_modify_changes_only_the_entry_that_it_names() {
    let change = password_modify(Some(&person("dee")), "changed");
    assert_costs_only(&change, &[read(&person("dee")).attributes("entryCSN")], &[]);
}

#[test]
fn a_password_modify_without_a_name_changes_only_the_entry_of_its_sender() {
    let site = Route::ThroughProxy.site(company(), "");
    let mut dee = site.proxy.client().bound_as(&person("dee"));

    let altered = [read(&person("dee")).attributes("entryCSN")];
    let cached = Reader::of(&site).cache(&altered, &with_bystanders(&[]));
    dee.succeed(&password_modify(None, "changed"));
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn refreshing_a_dynamic_entry_changes_only_that_entry() {
    let refresh = refresh_dynamic(&person("guest"), 7200);
    let altered = [read(&person("guest")).attributes("entryExpireTimestamp")];

    for route in ROUTES {
        let slapd = company();
        slapd.admin().succeed(&add_person("guest", "dynamicObject", ""));
        route.check(&route.site(slapd, ""), &refresh, &altered, &with_bystanders(&[]));
    }
}

#[test]
fn an_add_ends_only_the_absence_of_its_own_entry() {
    let altered = [
        user("hal"),
        user("hal").following_aliases(),
        by_mail("hal"),
        read(&person("hal")),
        find("(uid=h*)"),
    ];
    assert_costs_only(&add_employee("hal", "active"), &altered, &[groups_of("hal"), user("dee")]);
}

#[test]
fn a_delete_spares_the_other_members_of_the_users_groups() {
    let altered = [user("dee"), by_mail("dee"), groups_of("dee"), read(STAFF).attributes("member")];
    assert_costs_only(&delete(&person("dee")), &altered, &[read(TEAM).attributes("member")]);
}

#[test]
fn a_rename_spares_the_other_members_of_the_users_groups() {
    let altered = [
        user("dee"),
        user("di"),
        by_mail("dee"),
        groups_of("dee"),
        groups_of("di"),
        read(&person("di")),
        read(STAFF).attributes("member"),
    ];
    let spared = [read(TEAM).attributes("member")];
    assert_costs_only(&rename(&person("dee"), "uid=di"), &altered, &spared);
}

#[test]
fn joining_a_group_spares_its_other_members() {
    let altered = [user("dee"), groups_of("dee"), members_of(TEAM), read(TEAM)];
    assert_costs_only(&join(TEAM, &person("dee")), &altered, &[read(STAFF)]);
}

#[test]
fn joining_the_staff_group_spares_the_rest_of_the_staff() {
    let altered = [user("gus"), groups_of("gus"), members_of(STAFF), read(STAFF)];
    let spared = [user("dee"), groups_of("dee"), read(STAFF).attributes("cn")];
    assert_costs_only(&join(STAFF, &person("gus")), &altered, &spared);
}

#[test]
fn leaving_the_staff_group_spares_the_rest_of_the_staff() {
    let altered = [user("dee"), groups_of("dee"), members_of(STAFF), read(STAFF)];
    let spared = [user("fay"), groups_of("fay"), read(STAFF).attributes("cn")];
    assert_costs_only(&leave(STAFF, &person("dee")), &altered, &spared);
}

#[test]
fn an_anonymous_watch_drops_what_only_an_account_can_read_and_spares_its_other_answers() {
    let site = Route::UnderWatch.site(company(), &public(BOB));
    let mut account = Reader::of(&site).bound_as(BOB);

    // Anonymous may not read `mobile`, so the feed's event does not show what has changed.
    let altered =
        [lookup("ann").attributes("mobile"), find("(mobile=555 0100)"), find("(mobile=555 0199)")];
    let cached = account.cache(&altered, &with_bystanders(&[]));
    site.slapd.admin().succeed(&replace(ANN, "mobile", &["555 0199"]));
    account.await_current(&cached);

    let cached = account.cache(&[user("gus"), groups_of("gus")], &with_bystanders(&[]));
    site.slapd.admin().succeed(&join(STAFF, &person("gus")));
    account.await_current(&cached);
}

#[test]
fn read_only_extended_operations_drop_nothing() {
    let fast_bind = "1.2.840.113556.1.4.1781";
    let extdom = ["", ".1", ".2"].map(|version| format!("2.16.840.1.113730.3.8.10.4{version}"));
    let success = result(tag::EXTENDED_RESPONSE, code::SUCCESS).body();

    let site = Route::ThroughProxy.site(company(), "");
    let cached = Reader::of(&site).cache(&[], &with_bystanders(&[]));
    for oid in extdom.iter().map(String::as_str).chain([fast_bind]) {
        site.tap.inject(oid, 1, Fault::Refuse(success.clone()));
        site.proxy.client().succeed(&extended(oid, None));
        Reader::of(&site).assert_current(&cached);
    }
}

#[test]
fn a_burst_of_600_direct_changes_spares_the_bystanders() {
    let site = Route::UnderWatch.site(company(), "");
    let altered = [user("new0"), user("new300"), user("new599")];
    let cached = Reader::of(&site).cache(&altered, &with_bystanders(&[]));

    // The events pile up while the proxy is stopped, so that it reads them without a pause. The
    // entries show each attribute that a bystander tests, since a watch that a slow machine puts
    // seconds behind no longer asks about the others.
    let mut admin = site.slapd.admin();
    site.proxy.signal("STOP");
    for number in 0..600 {
        admin.succeed(&add_employee(&format!("new{number}"), "new"));
    }
    site.proxy.signal("CONT");

    Reader::of(&site).await_current(&cached);
}

#[test]
fn explain_names_the_entry_and_the_source_of_the_change_that_last_dropped_an_answer() {
    for (route, source) in [(Route::ThroughProxy, "write"), (Route::UnderWatch, "feed")] {
        let site = route.site(company(), "");
        let last_dropped = || {
            let said = site.proxy.run(&["explain", PEOPLE, "(uid=dee)", "sn"]);
            said.lines().find(|line| line.starts_with("last drop")).map(str::to_owned)
        };
        Reader::of(&site).cache(&[lookup("dee")], &[]);

        // The later change has nothing to do with the answer, so it must not get the blame.
        route.writer(&site).succeed(&replace(&person("dee"), "sn", &["new"]));
        route.check(&site, &replace(BOB, "sn", &["new"]), &[lookup("bob")], &[]);

        assert_has(&last_dropped().expect("a line on the drop"), &[&person("dee"), source]);
    }
}

#[test]
fn stats_and_the_metrics_count_wide_drops_by_cause_and_leave_narrow_ones_out() {
    for route in ROUTES {
        let site = route.site(company(), "");
        let wide_drops = || site.proxy.stats()["wide_drops"].as_object().unwrap().clone();
        let before = wide_drops();

        route.check(&site, &join(STAFF, &person("gus")), &[user("gus")], &[]);
        assert_eq!(wide_drops(), before, "{route:?}");

        route.check(&site, &rename(PEOPLE, "ou=folk"), &[read(ANN)], &[]);
        let mut grown = wide_drops();
        grown.retain(|cause, count| before.get(cause) != Some(count));
        assert_eq!(grown.len(), 1, "{route:?}: {grown:?}");

        let cause = grown.keys().next().unwrap();
        let series = format!("ttldap_wide_drops_total{{cause=\"{cause}\"}}");
        eventually("the metric agrees", || wide_drops()[cause] == site.proxy.metric(&series));
        assert_has(&site.proxy.run(&["stats"]), &[cause]);
    }
}

/// Makes the change by each route in a new `company`. The altered answers must follow it, and both
/// `spared` and the usual bystanders must still hit.
#[track_caller]
fn assert_costs_only(change: &Request, altered: &[Request], spared: &[Request]) {
    for route in ROUTES {
        route.check(&route.site(company(), ""), change, altered, &with_bystanders(spared));
    }
}
