//! A change updates its own entry in an index, and no lookup gets the state before it.

use super::*;
use crate::support::protocol::tag;
use crate::watch::FOLLOWING;

const GROUPS: &str = "ou=groups,dc=example,dc=org";

/// A part of the attribute list with which only the index of the groups reads.
const GROUPS_ROWS: &str = "\x04\x02sn\x04\x06member";
/// The same for the usual index of the people.
const PEOPLE_ROWS: &str = "\x04\x02cn\x04\x04mail";

#[test]
fn each_kind_of_write_updates_its_entry_alone() {
    let site = usual_site();
    let di = person("di");
    let steps: [(Request, &[&str]); 7] = [
        (add_person("di", "", "mail: di@example.org"), &["(uid=di)", "(mail=di@example.org)"]),
        (replace(&di, "sn", &["new"]), &["(uid=di)"]),
        (
            replace(&di, "mail", &["d@example.org"]),
            &["(mail=di@example.org)", "(mail=d@example.org)"],
        ),
        (replace(BOB, "mail", &["bob@example.org"]), &["(mail=bob@example.org)"]),
        (rename(&di, "uid=dee"), &["(uid=di)", "(uid=dee)", "(mail=d@example.org)"]),
        (delete(&person("dee")), &["(uid=dee)", "(mail=d@example.org)"]),
        (add(&person("box"), "account", "uid: box"), &["(uid=box)"]),
    ];

    let mut admin = site.proxy.admin();
    for (write, terms) in steps {
        admin.succeed(&write);
        assert!(is_indexed(&site, &by("(uid=ann)")) && is_indexed(&site, &by("(uid=nobody)")));
        assert_updated(&site, terms);
    }
    assert_eq!(count(&site.proxy, "loads"), 1);
}

#[test]
fn a_changed_entry_goes_to_the_directory_until_it_has_been_read_again() {
    let site = usual_site();
    let mut admin = site.proxy.admin();
    site.tap.inject(PEOPLE_ROWS, usize::MAX, Fault::Hold);
    admin.succeed(&add_person("di", "", "mail: shared@example.org"));
    admin.succeed(&replace(BOB, "sn", &["new"]));
    admin.succeed(&replace(BOB, "uid", &["bob", "cy"]));
    site.tap.await_held(1);

    for term in ["(uid=di)", "(mail=shared@example.org)", "(uid=bob)", "(uid=cy)"] {
        assert!(!is_indexed(&site, &by(term)), "{term}");
    }
    assert!(is_indexed(&site, &by("(uid=ann)")) && is_indexed(&site, &by("(uid=nobody)")));
}

#[test]
fn a_hidden_value_is_not_absent_before_its_entry_is_read_or_after() {
    let access = "access to filter=(title=secret) attrs=mail by * search";
    let slapd = Additions { access, ..Additions::default() }.start();
    let site = site_of(slapd, LONG_LIFETIMES, BY_UID_AND_MAIL);
    let is_mail_indexed = |user| is_indexed(&site, &by(&format!("(mail={user}@example.org)")));

    site.tap.inject(PEOPLE_ROWS, 1, Fault::Hold);
    site.proxy.admin().succeed(&add_person("spy", "", "title: secret; mail: spy@example.org"));
    site.tap.await_held(1);
    assert!(!is_mail_indexed("spy"));
    // The add has told the entry's values.
    assert!(is_mail_indexed("nobody"));

    site.tap.release();
    eventually("the hidden value is noticed", || !is_mail_indexed("nobody"));
    assert!(!is_mail_indexed("spy"));
}

#[test]
fn a_feed_updates_one_entry_and_keeps_absences_alive() {
    let lifetimes = "[cache]\nnegative_ttl = '2s'\ndefault_ttl = '1h'\n";
    let watch = format!("{lifetimes}[[watch]]\nbase = '{SUFFIX}'\nnegative_ttl = '1h'\n");
    let site = site_of(Slapd::start(), &watch, BY_UID_AND_MAIL);
    site.proxy.await_log(FOLLOWING, 1);

    let mut admin = site.slapd.admin();
    for (write, term) in [
        (add_person("di", "", "mail: di@example.org"), "(mail=di@example.org)"),
        (replace(BOB, "sn", &["new"]), "(uid=bob)"),
        (delete(&person("di")), "(uid=di)"),
    ] {
        admin.succeed(&write);
        eventually("the feed is heard", || site.ask(&by(term)) == admin.ask(&by(term)));
        assert_updated(&site, &[term]);
    }

    sleep_ms(2500);
    let explanation = explain(&site, "(&(objectClass=inetOrgPerson)(uid=nobody))", &["sn"]);
    assert_has(&explanation, &["yes, for 35"]);
    assert!(is_indexed(&site, &by("(uid=nobody)")));
    assert_eq!(count(&site.proxy, "loads"), 1);
}

#[test]
fn another_replicas_write_is_seen_without_a_new_load() {
    let (slapd, redis) = (Slapd::start(), Redis::start());
    let site = site_of(slapd, &format!("{LONG_LIFETIMES}{}", redis.table()), BY_UID_AND_MAIL);
    let writer = Proxy::start(&[&site.tap.url()], &redis.table());
    for replica in [&writer, &site.proxy] {
        replica.await_log("joined the fleet", 1);
    }
    assert_updated(&site, &["(uid=ann)"]);
    let loads = count(&site.proxy, "loads");

    writer.admin().succeed(&add_person("di", "", "mail: di@example.org"));
    writer.admin().succeed(&replace(BOB, "sn", &["new"]));
    eventually("the writes are heard", || site.ask(&by("(uid=bob)")).values("sn") == ["new"]);
    assert!(!is_indexed(&site, &by("(mail=di@example.org)")));
    assert_updated(&site, &["(uid=bob)", "(uid=nobody)"]);
    assert_eq!(count(&site.proxy, "loads"), loads);
}

#[test]
fn the_repair_of_a_link_updates_the_entries_that_had_it() {
    let site =
        site_of(Slapd::start(), LONG_LIFETIMES, "attributes = ['memberOf']\nindex = ['uid']");
    let mut admin = site.proxy.admin();
    let groups = || by("(uid=bob)").attributes("memberOf");

    for write in
        [join(STAFF, BOB), rename(STAFF, "cn=crew"), delete("cn=crew,ou=groups,dc=example,dc=org")]
    {
        admin.succeed(&write);
        eventually("Bob is indexed", || is_indexed(&site, &groups()));
    }
}

#[test]
fn a_link_that_is_repaired_before_its_entry_is_read_again_is_not_absent() {
    let site = site_with_groups();
    let mut admin = site.proxy.admin();
    site.tap.inject(GROUPS_ROWS, usize::MAX, Fault::Hold);
    admin.succeed(&join(STAFF, BOB));
    site.tap.await_held(1);
    admin.succeed(&rename(BOB, "uid=rob"));

    let robs_groups = by_member(&person("rob")).attributes("1.1");
    assert!(!is_indexed(&site, &robs_groups));
    assert_eq!(site.ask(&robs_groups).dns(), [STAFF]);
}

#[test]
fn a_new_entry_that_loses_one_value_while_it_is_read_keeps_the_others() {
    let site = site_with_groups();
    let crew = format!("cn=crew,{GROUPS}");
    site.tap.inject(GROUPS_ROWS, 1, Fault::Hold);
    let members = [attribute("objectClass", &["groupOfNames"]), attribute("member", &[ANN, BOB])];
    let list = ber::nested(tag::SEQUENCE, &members);
    site.proxy.admin().succeed(&add(&crew, "groupOfNames", "cn: crew").field(1, list));
    site.tap.await_held(1);
    site.slapd.admin().succeed(&leave(&crew, ANN));
    site.tap.release();

    eventually("Bob's groups are indexed", || is_indexed(&site, &by_member(BOB)));
}

#[test]
fn an_entry_that_cannot_be_read_again_holds_up_no_other() {
    let site = usual_site();
    let mut admin = site.proxy.admin();
    let refusal = Fault::Refuse(result(tag::SEARCH_RESULT_DONE, 50).body());
    site.tap.inject(PEOPLE_ROWS, 1, refusal);
    admin.succeed(&replace(ANN, "sn", &["new"]));
    admin.succeed(&replace(BOB, "sn", &["new"]));

    assert_updated(&site, &["(uid=bob)"]);
    assert!(!is_indexed(&site, &by("(uid=ann)")));
}

#[test]
fn a_repair_during_a_load_does_not_keep_the_earlier_table_out_of_use() {
    let staff: Vec<_> = (0..450).map(|it| add_person(&format!("u{it}"), "", "")).collect();
    let slapd = slapd_with(&staff);
    slapd.admin().succeed(&replace(&person("u0"), "manager", &[BOB]));
    let settings = format!(
        "timeout = '2m'\n{ADMIN_SIDE}[cache]\ndefault_ttl = '1h'\nnegative_ttl = '1s'
         {PEOPLE_PRELOAD}attributes = ['sn', 'manager']\nindex = ['uid']\npage_size = 64"
    );
    let site = Site::of(slapd, &settings);
    site.proxy.await_log(LOADED, 1);

    // The next load gets each of its eight pages only when the test lets it.
    site.tap.inject(PAGED, usize::MAX, Fault::Hold);
    site.tap.await_held(1);
    site.proxy.admin().succeed(&delete(BOB));
    assert!(!is_indexed(&site, &by("(uid=u1)")));

    // The proxy repeats a repair a few times, which may spoil one try.
    let is_indexed_after_a_page = |_| {
        site.tap.release();
        site.tap.await_held(1);
        is_indexed(&site, &by("(uid=u1)"))
    };
    assert!((0..6).any(is_indexed_after_a_page));
}

/// Starts a site with an index of the groups by their members.
fn site_with_groups() -> Site {
    let preload = format!("[[preload]]\nbase = '{GROUPS}'\nattributes = 'sn'\nindex = 'member'\n");
    let site = Site::with(&format!("{ADMIN_SIDE}{LONG_LIFETIMES}{preload}"));
    site.proxy.await_log(LOADED, 1);
    site
}

fn by_member(dn: &str) -> Request {
    let filter = format!("(member={dn})");
    search(GROUPS, &filter).attributes("sn").size_limit(fastrand::u32(1000..1 << 30))
}
