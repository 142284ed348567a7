//! Compares are cached like small base searches.

use crate::fleet::Fleet;
use crate::routes::ROUTES;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

const TRUE: u32 = 6;
const FALSE: u32 = 5;

fn is_member(dn: &str) -> Request {
    compare(STAFF, "member", dn)
}

/// Asks twice as `client`, which must get `expected` each time. Tells whether the second time
/// spared the directory.
#[track_caller]
fn is_cached(site: &Site, client: &mut Client, request: &Request, expected: &Answer) -> bool {
    assert_eq!(&client.ask(request), expected, "{request:?}");
    let before = site.tap.requests(tag::COMPARE_REQUEST).len();
    assert_eq!(&client.ask(request), expected, "{request:?}");
    site.tap.requests(tag::COMPARE_REQUEST).len() == before
}

/// Does the same as an anonymous client, which must get the directory's answer with this `code`.
#[track_caller]
fn is_cached_with(site: &Site, request: &Request, code: u32) -> bool {
    let direct = site.slapd.client().ask(request);
    assert_eq!(direct.code(), code, "{request:?}");
    is_cached(site, &mut site.proxy.client(), request, &direct)
}

#[test]
fn only_true_and_false_are_cached() {
    let site = Site::start();
    for (request, code, is_stored) in [
        (is_member(&person("cy")), TRUE, true),
        (is_member(ANN), FALSE, true),
        (is_member(ANN).control(MANAGE_DSA_IT, false, None), FALSE, true),
        (compare(STAFF, "uniqueMember", ANN), 16, false),
        (compare(STAFF, "noSuchType", "x"), 17, false),
        (compare(&person("nobody"), "sn", "old"), 32, false),
        (compare(ANN, "mobile", "555 0100"), 50, false),
        (compare(&format!("ou=elsewhere,{SUFFIX}"), "ou", "elsewhere"), 10, false),
        (is_member(ANN).control("1.2.3.4", false, None), FALSE, false),
        (is_member(ANN).control("1.3.6.1.1.22", true, None), FALSE, false),
        (compare("", "objectClass", "top"), TRUE, false),
        (compare("cn=Monitor", "cn", "Monitor"), TRUE, false),
    ] {
        assert_eq!(is_cached_with(&site, &request, code), is_stored, "{request:?}");
    }
}

#[test]
fn a_compare_and_its_equivalent_search_are_told_apart() {
    let site = Site::start();
    let equivalent = search(ANN, "(sn=old)").scope(0).attributes("1.1");
    for request in [&equivalent, &compare(ANN, "sn", "old"), &equivalent] {
        assert_eq!(site.ask(request), site.slapd.client().ask(request));
    }
}

#[test]
fn all_compares_of_an_entry_share_one_read_of_its_lifetime() {
    let site = Site::start();
    let mut client = site.proxy.client();
    let (searches, ()) = site.cost(|| {
        (0..20).for_each(|n| {
            assert_eq!(client.ask(&is_member(&person(&format!("p{n}")))).code(), FALSE)
        });
    });
    assert_eq!((searches, site.tap.connections()), (1, 1));
}

#[test]
fn each_identity_has_its_own_results_and_a_private_one_has_none() {
    let site = Site::with(&public(BOB));
    let request = compare(ANN, "mobile", "555 0100");
    let direct = site.slapd.client().bound_as(BOB).ask(&request);
    assert_eq!(direct.code(), TRUE);

    assert!(is_cached(&site, &mut site.proxy.client().bound_as(BOB), &request, &direct));
    assert!(!is_cached(&site, &mut site.proxy.client().bound_as(ANN), &request, &direct));
    assert_eq!(site.ask(&request).code(), 50);

    let for_anonymous = compare(ANN, "roomNumber", "7");
    assert!(is_cached_with(&site, &for_anonymous, TRUE));
    for name in [BOB, ANN] {
        assert_eq!(site.proxy.client().bound_as(name).ask(&for_anonymous).code(), 50);
    }
}

#[test]
fn a_compare_of_a_password_always_goes_to_the_directory_and_leaves_no_trace() {
    let access = "access to attrs=userPassword by * compare";
    let slapd = Additions { access, ..Additions::default() }.start();
    let settings = format!("{}{ADMIN_SIDE}[log]\naccess = 'stderr'", public(BOB));
    let site = Site::of(slapd, &settings);

    for name in ["userPassword", "USERPASSWORD", "2.5.4.35", "userPassword;x-a", "oid.2.5.4.35"] {
        for password in [PASSWORD, "guess"] {
            let request = compare(ANN, name, password);
            let direct = site.slapd.client().ask(&request);
            for mut client in [site.proxy.client(), site.proxy.client().bound_as(BOB)] {
                assert!(!is_cached(&site, &mut client, &request, &direct), "{name}");
            }
        }
    }

    assert_eq!(site.ask(&compare(ANN, "userPassword", PASSWORD)).code(), TRUE);
    let stats = site.proxy.stats();
    assert_eq!(stats["cache"]["answers"], 0);
    assert!(!stats.to_string().contains(PASSWORD) && site.proxy.lines_with(PASSWORD).is_empty());
}

#[test]
fn an_alias_a_subtype_or_a_supertype_of_a_password_is_one_too() {
    let global = "\
        attributetype ( 1.2.3.1 NAME 'code' EQUALITY octetStringMatch \
            SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )\n\
        attributetype ( 1.2.3.2 NAME ( 'appPassword' 'pin' ) SUP code )\n\
        attributetype ( 1.2.3.3 NAME 'doorCode' SUP userPassword )\n\
        attributetype ( 1.2.3.4 NAME 'mailPassword' SUP mail )";
    let access = "access to attrs=doorCode by * compare";
    let slapd = Additions { global, access, ..Additions::default() }.start();
    slapd.admin().succeed(&add_person(
        "di",
        "extensibleObject",
        "pin: 1234; doorCode: 1234; mailPassword: 1234",
    ));
    let site = Site::of(slapd, "");

    for name in ["mail", "pin", "code", "doorCode"] {
        assert!(!is_cached_with(&site, &compare(&person("di"), name, "1234"), TRUE), "{name}");
    }
    assert!(is_cached_with(&site, &compare(ANN, "sn", "old"), TRUE));
}

#[test]
fn without_the_schema_only_compares_of_the_usual_attributes_are_cached() {
    let global = "access to dn.base=cn=Subschema by * none\naccess to * by * read";
    let slapd = Additions { global, ..Additions::default() }.start();
    let site = Site::of(slapd, "");

    assert!(is_cached_with(&site, &is_member(ANN), FALSE));
    assert!(is_cached_with(&site, &compare(ANN, "objectClass", "device"), FALSE));
    assert!(!is_cached_with(&site, &compare(ANN, "sn", "old"), TRUE));
}

#[test]
fn a_result_lives_no_longer_than_its_entry_states() {
    let site = Site::with(LONG_LIFETIMES);
    let mut admin = site.slapd.admin();
    admin.succeed(&add_person("brief", "cacheObject", "ttl: 2; title: a"));
    admin.succeed(&add_person("zero", "cacheObject", "ttl: 0; title: a"));

    let of = |uid, title| compare(&person(uid), "title", title);
    assert!(is_cached_with(&site, &of("brief", "a"), TRUE));
    assert!(is_cached_with(&site, &of("brief", "b"), FALSE));
    admin.succeed(&replace(&person("brief"), "title", &["b"]));
    sleep_ms(2000);
    assert_eq!(["a", "b"].map(|title| site.ask(&of("brief", title)).code()), [FALSE, TRUE]);

    let (searches, ()) = site.cost(|| {
        (0..3).for_each(|_| assert!(!is_cached_with(&site, &of("zero", "a"), TRUE)));
    });
    assert!(searches < 3, "each compare cost a read");
}

#[test]
fn a_false_result_lives_no_longer_than_negative_ttl() {
    let site = Site::with("[cache]\nnegative_ttl = 0");
    assert!(is_cached_with(&site, &is_member(&person("cy")), TRUE));
    assert!(!is_cached_with(&site, &is_member(ANN), FALSE));
}

#[test]
fn rules_and_a_max_age_apply() {
    let site = Site::with(&format!("[[rule]]\nbase = '{STAFF}'\ncache = false"));
    assert!(!is_cached_with(&site, &is_member(ANN), FALSE));

    assert!(is_cached_with(&site, &compare(ANN, "sn", "old"), TRUE));
    site.rename_ann("new");
    assert_eq!(site.ask(&compare(ANN, "sn", "old").max_age("0")).code(), FALSE);
}

#[test]
fn an_entry_whose_lifetime_cannot_be_read_is_compared_by_the_directory() {
    let access = format!("access to dn.exact=\"{STAFF}\" by * compare");
    let slapd = Additions { access: &access, ..Additions::default() }.start();
    let site = Site::of(slapd, "");
    assert!(!is_cached_with(&site, &is_member(ANN), FALSE));
}

#[test]
fn results_follow_the_changes_that_alter_them_and_no_others() {
    let cy = person("cy");
    for route in ROUTES {
        let site = route.site(Slapd::start(), "");
        let check =
            |change, altered: &[_], spared: &[_]| route.check(&site, &change, altered, spared);
        let anns_group = compare(ANN, "memberOf", STAFF);

        let others = [is_member(&cy), is_member(BOB), compare(ANN, "cn", "Ann")];
        check(join(STAFF, ANN), &[is_member(ANN)], &others[..2]);
        let surnames = ["old", "new"].map(|surname| compare(ANN, "sn", surname));
        check(replace(ANN, "sn", &["new"]), &surnames, &others);
        check(leave(STAFF, ANN), &[is_member(ANN), anns_group], &others[..1]);

        // Without the attribute, a compare is no longer false.
        check(replace(ANN, "roomNumber", &[""; 0]), &[compare(ANN, "roomNumber", "8")], &others);
        check(join(STAFF, BOB), &[is_member(BOB)], &[]);
        check(delete(BOB), &[is_member(BOB), compare(BOB, "sn", "x")], &others[2..]);
        check(join(STAFF, ANN), &[is_member(ANN)], &[]);
        check(rename(ANN, "uid=di"), &[is_member(ANN), is_member(&person("di"))], &others[..1]);
    }
}

#[test]
fn a_new_ttl_ends_the_results_of_its_entry() {
    let site = Site::with(LONG_LIFETIMES);
    let request = compare(ANN, "sn", "old");
    assert!(is_cached_with(&site, &request, TRUE));

    site.proxy.admin().succeed(&replace(ANN, "ttl", &["0"]));
    assert!(!is_cached_with(&site, &request, TRUE));
    site.proxy.admin().succeed(&replace(ANN, "ttl", &["60"]));
    assert!(is_cached_with(&site, &request, TRUE));
}

#[test]
fn a_result_that_a_write_has_overtaken_is_not_served() {
    let site = Site::with(LONG_LIFETIMES);
    site.tap.inject(ber::string(ANN), 1, Fault::Hold);
    let mut early = site.proxy.client();
    let id = early.send(&is_member(ANN));
    site.tap.await_held(1);

    site.proxy.admin().succeed(&join(STAFF, ANN));
    site.tap.release();
    assert_eq!(early.answer(id).code(), FALSE);
    assert_eq!(site.ask(&is_member(ANN)).code(), TRUE);
}

#[test]
fn an_outage_gives_a_stale_result_or_52() {
    let mut slapd = Slapd::start();
    let proxy = Proxy::start(&[&slapd.url()], "[cache]\nmax_ttl = '500ms'\nstale_if_error = '1h'");
    assert_eq!(proxy.client().ask(&is_member(ANN)).code(), FALSE);
    slapd.kill();
    sleep_ms(500);

    assert_eq!([ANN, BOB].map(|dn| proxy.client().ask(&is_member(dn)).code()), [FALSE, 52]);
}

#[test]
fn a_result_is_shared_with_the_fleet_and_outlasts_a_restart() {
    let fleet = Fleet::start();
    let snapshot = fleet.slapd.folder.path().join("cache.snapshot");
    let saving = format!("{LONG_LIFETIMES}snapshot = '{}'\n", snapshot.display());
    let (mut first, second) = (fleet.replica(&saving), fleet.replica(LONG_LIFETIMES));
    assert_eq!(first.client().ask(&is_member(ANN)).code(), FALSE);
    eventually("the result and its read are in Redis", || fleet.redis.answers().len() == 2);
    assert_eq!(second.client().ask(&is_member(ANN)).code(), FALSE);

    first.final_counts();
    let restarted = Proxy::start(&[&fleet.tap.url()], &saving);
    assert_eq!(restarted.client().ask(&is_member(ANN)).code(), FALSE);
    assert_eq!(fleet.tap.requests(tag::COMPARE_REQUEST).len(), 1);

    restarted.admin().succeed(&join(STAFF, ANN));
    assert_eq!(restarted.client().ask(&is_member(ANN)).code(), TRUE);
}
