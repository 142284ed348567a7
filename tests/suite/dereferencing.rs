//! Searches with the dereference control. The entries that it pulls in are its *targets*.

use crate::routes::{ROUTES, Reader};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

/// Starts a directory with the `deref` overlay, in which Ann and Cy are staff.
fn slapd(access: &str) -> Slapd {
    let slapd = Additions { global: "moduleload deref", access, overlays: "overlay deref" }.start();
    slapd.admin().succeed(&join(STAFF, ANN));
    slapd
}

/// Builds a group lookup as nslcd sends it, which wants these `attributes` of the members.
fn members(attributes: &str) -> Request {
    search(SUFFIX, "(cn=staff)").attributes("cn member").dereferencing("member", attributes)
}

fn shows(answer: &Answer, value: &str) -> bool {
    let mut controls = answer.entries().filter_map(|entry| entry.control(DEREFERENCE));
    controls.any(|control| ber::contains(&control, ber::string(value)))
}

#[test]
fn a_miss_and_a_hit_have_the_directorys_own_bytes() {
    let site = Site::of(slapd(""), "");
    for search in [
        members("uid"),
        members("uid sn uid mobile title"),
        members("ttl objectClass"),
        members("uid").attributes("1.1"),
        members("uid").attributes("* +"),
        members("uid").page(10, b""),
        lookup("*").dereferencing("memberOf", "cn member"),
        lookup("nobody").dereferencing("manager", "cn"),
    ] {
        site.assert_cached_faithfully(&search);
    }
    assert!(shows(&site.ask(&members("uid")), "ann"));
}

#[test]
fn a_miss_costs_a_second_search_only_if_it_has_targets() {
    let with_overlay = Site::of(slapd(""), "");
    assert_eq!(with_overlay.cost(|| with_overlay.ask(&members("uid"))).0, 2);

    let without = Site::start();
    assert_eq!(without.cost(|| without.assert_cached_faithfully(&members("uid"))).0, 1);
}

#[test]
fn a_directory_without_the_ttl_schema_is_cached_too() {
    let config = "include /etc/ldap/schema/core.schema\ninclude /etc/ldap/schema/cosine.schema\n\
        modulepath /usr/lib/ldap\nmoduleload back_mdb\nmoduleload deref\n\
        database mdb\nsuffix dc=example,dc=org\ndirectory @FOLDER@\noverlay deref\n";
    let entries = format!(
        "dn: {SUFFIX}\nobjectClass: domain\ndc: example\n\n\
         dn: cn=staff,{SUFFIX}\nobjectClass: groupOfNames\ncn: staff\nmember: {SUFFIX}\n"
    );
    let site = Site::of(Slapd::from_config(config, &entries), "");

    assert!(shows(&site.assert_cached_faithfully(&members("dc")), "example"));
    assert_eq!(site.cost(|| site.ask(&members("dc cn"))).0, 2, "ttl is not asked for again");
}

#[test]
fn what_the_proxy_cannot_vouch_for_is_relayed() {
    let site = Site::of(slapd(""), "[cache]\ncount_down_ttl = true");
    for search in [members("noSuchType"), members("ttl"), members("entryTtl")] {
        site.assert_relayed_faithfully(&search);
    }
    site.assert_relayed_faithfully(&members("uid").dereferencing("owner", "cn"));
    site.assert_relayed_faithfully(&lookup("ann").control(DEREFERENCE, false, None));

    site.tap.inject(
        ber::string("1.1"),
        1,
        Fault::Refuse(result(tag::SEARCH_RESULT_DONE, 11).body()),
    );
    assert!(shows(&site.ask(&members("uid")), "ann"));
    assert!(!site.is_hit(&members("uid")), "it was stored without its targets' lifetimes");
}

#[test]
fn an_answer_lives_no_longer_than_its_shortest_lived_target() {
    let site = Site::of(slapd(""), LONG_LIFETIMES);
    let mut admin = site.slapd.admin();
    admin.succeed(&replace(ANN, "ttl", &["2"]));
    site.assert_cached_faithfully(&members("sn"));

    admin.succeed(&replace_all(ANN, "sn: new; ttl: 0"));
    sleep_ms(2000);
    assert!(shows(&site.assert_relayed_faithfully(&members("sn")), "new"));
}

#[test]
fn an_answer_with_a_dynamic_target_is_not_stored() {
    let site = Site::of(slapd(""), LONG_LIFETIMES);
    site.slapd.admin().succeed(&add_person("dynamic", "dynamicObject", ""));
    site.slapd.admin().succeed(&join(STAFF, &person("dynamic")));
    assert!(shows(&site.assert_relayed_faithfully(&members("uid")), "dynamic"));
}

#[test]
fn an_answer_is_not_stored_if_a_target_goes_before_its_lifetime_is_read() {
    let site = Site::of(slapd(""), LONG_LIFETIMES);
    let mut admin = site.slapd.admin();
    admin.succeed(&replace(ANN, "ttl", &["0"]));
    site.tap.inject("staff", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(&members("uid"));
    site.tap.await_held(1);

    // Another takes her place, so that the number of targets stays the same.
    admin.succeed(&leave(STAFF, ANN));
    admin.succeed(&join(STAFF, BOB));
    site.tap.release();
    assert!(shows(&client.answer(id), "ann"));
    assert!(!shows(&client.ask(&members("uid")), "ann"));
}

#[test]
fn a_dynamic_target_is_never_served_stale() {
    let mut slapd = slapd("");
    let proxy = Proxy::start(&[&slapd.url()], "[cache]\nmax_ttl = '200ms'\nstale_if_error = '1h'");
    proxy.client().succeed(&members("uid"));
    slapd.admin().succeed(&add_person("dynamic", "dynamicObject", ""));
    slapd.admin().succeed(&join(STAFF, &person("dynamic")));
    proxy.client().succeed(&members("cn"));

    slapd.kill();
    sleep_ms(200);
    assert_eq!(["uid", "cn"].map(|it| proxy.client().ask(&members(it)).code()), [0, 52]);
}

#[test]
fn answers_follow_the_changes_to_their_targets_and_no_others() {
    for route in ROUTES {
        let site = route.site(slapd("access to filter=(title=hidden) by * none"), "");
        let check =
            |change, altered: &[_], spared: &[_]| route.check(&site, &change, altered, spared);
        // Without `member` among its attributes, an answer does not show all that its control
        // names.
        let surnames = [members("sn"), members("sn").attributes("cn")];
        let (uids, ghost) = ([members("uid")], person("ghost"));

        check(replace(ANN, "sn", &["new"]), &surnames, &uids);
        check(replace(BOB, "sn", &["new"]), &[], &[members("sn"), members("uid")]);
        check(replace(ANN, "mail", &["ann@example.org"]), &[members("mail")], &surnames[..1]);
        check(join(STAFF, BOB), &surnames, &[]);
        check(rename(BOB, "uid=robert"), &surnames, &[]);
        check(delete(&person("robert")), &surnames, &[]);

        check(join(STAFF, &ghost), &surnames[..1], &[]);
        check(add_person("ghost", "", ""), &surnames, &[]);
        check(replace(&ghost, "title", &["hidden"]), &surnames, &[]);
        check(replace(&ghost, "title", &["shown"]), &surnames, &[]);

        let groups = lookup("ann").dereferencing("memberOf", "member");
        check(leave(STAFF, &ghost), std::slice::from_ref(&groups), &[]);
        check(leave(STAFF, ANN), &[groups], &[]);
    }
}

#[test]
fn a_watchs_lifetime_applies_only_if_its_feed_reports_the_targets_too() {
    let groups = format!("ou=groups,{SUFFIX}");
    let watch = format!("[[watch]]\nbase = '{groups}'\ndefault_ttl = '1h'\n");
    let site = Site::of(slapd(""), &format!("{ADMIN_SIDE}[cache]\ndefault_ttl = 1\n{watch}"));
    site.proxy.await_log(FOLLOWING, 1);

    let plain = read(STAFF).attributes("member");
    let with_targets = plain.clone().dereferencing("member", "sn");
    let mut reader = Reader::of(&site);
    reader.cache(&[], &[plain.clone(), with_targets.clone()]);

    site.slapd.admin().succeed(&replace(&person("cy"), "sn", &["new"]));
    sleep_ms(1000);
    assert_eq!([plain, with_targets].map(|search| reader.is_hit(&search)), [true, false]);
}

#[test]
fn an_answer_is_not_renewed_by_the_change_stamps_of_its_own_entries() {
    let site = Site::of(slapd(""), "[[rule]]\nrevalidate = true\ndefault_ttl = '200ms'");
    site.slapd.admin().succeed(&leave(STAFF, ANN));
    site.ask(&members("sn"));

    site.slapd.admin().succeed(&replace(&person("cy"), "sn", &["new"]));
    sleep_ms(200);
    assert!(shows(&site.ask(&members("sn")), "new"));
}
