//! Which lookups an index answers, and that it sends the directory's bytes.

use super::*;

#[test]
fn first_lookups_and_absences_hit_with_the_directorys_bytes() {
    let slapd = slapd_with(&[add_person("di", "", "mail: di@example.org; cn;lang-de: Diana")]);
    let site = site_of(slapd, LONG_LIFETIMES, BY_UID_AND_MAIL);

    let filters = [
        "(&(objectClass=inetOrgPerson)(uid=ann))",
        "(&(UID=di)(objectclass=inetorgperson))",
        "(&(&(mail=di@example.org)(objectClass=*))(objectClass=inetOrgPerson))",
        "(&(objectClass=inetOrgPerson)(|(mail=di@example.org)(uid=di)(uid=DI)))",
        "(&(objectClass=inetOrgPerson)(|(mail=bob)(uid=bob)))",
        "(&(objectClass=inetOrgPerson)(|(mail=nobody)(uid=nobody)))",
        "(&(objectClass=inetOrgPerson)(mail=zoë@example.org))",
    ];
    let forms: [fn(Request) -> Request; 9] = [
        |search| search,
        |search| search.size_limit(1),
        |search| search.size_limit(2).time_limit(9),
        |search| search.following_aliases(),
        |search| search.page(1, b""),
        |search| search.page(100, b""),
        |search| search.page(100_000, b""),
        |search| search.page(100, b"").size_limit(100),
        |search| search.page(100, b"").size_limit(101),
    ];
    let mut client = site.proxy.client();
    for filter in filters {
        for attributes in ["uid sn cn mail", "CN uid", "mail", "1.1", "sn sn"] {
            for form in forms {
                let lookup = form(search(PEOPLE, filter).attributes(attributes));
                let direct = site.slapd.client().ask(&lookup);
                assert_eq!(site.cost(|| client.ask(&lookup)), (0, direct), "{lookup:?}");
            }
        }
    }
    assert_eq!([count(&site.proxy, "entries"), count(&site.proxy, "loads")], [4, 1]);
    assert_eq!(site.proxy.stats()["cache"]["answers"], 0);
    assert_has(&site.proxy.run(&["stats"]), &["\nindex "]);
}

#[test]
fn a_preload_of_all_attributes_serves_those_that_the_schema_says_it_has() {
    let site =
        site_of(Slapd::start(), LONG_LIFETIMES, "attributes = ['*', 'entryUUID']\nindex = ['uid']");
    for (attributes, fits) in [
        ("* entryUUID", true),
        ("", true),
        ("*", true),
        ("ttl objectClass roomNumber mobile title", true),
        ("entryUUID cn", true),
        ("+", false),
        ("modifyTimestamp", false),
        ("name", false),
        ("surname", false),
        ("cn;lang-de", false),
    ] {
        assert_eq!(
            is_indexed(&site, &by("(uid=ann)").attributes(attributes)),
            fits,
            "{attributes}"
        );
    }
}

#[test]
fn whatever_needs_a_matching_rule_goes_to_the_directory_and_explain_says_why() {
    let twins = ["one", "two"].map(|uid| add_person(uid, "", "mail: twins@example.org"));
    let site = site_of(slapd_with(&twins), LONG_LIFETIMES, BY_UID_AND_MAIL);

    for (term, reason) in [
        ("(uid=ANN)", "an entry has a similar value"),
        ("(uid=a.n.n)", "an entry has a similar value"),
        ("(mail=twins@example.org)", "several entries may match"),
        ("(|(uid=ann)(uid=bob))", "several entries may match"),
        ("(uid=an*)", "just one equality"),
        ("(uid=ann)(mail=x)", "just one equality"),
        ("(|(uid=nobody)(sn=old))", "the filter tests \"sn\", which is not indexed"),
    ] {
        assert!(!is_indexed(&site, &by(term)), "{term}");
        let filter = format!("(&(objectClass=inetOrgPerson){term})");
        assert_has(&explain(&site, &filter, &["sn"]), &["[[preload]] 1", reason]);
    }

    let filter = "(&(objectClass=inetOrgPerson)(uid=ann))";
    assert_has(&explain(&site, filter, &["sn"]), &["yes, for", "the index of"]);
    assert_has(&explain(&site, filter, &["mobile"]), &["\"mobile\" is not surely"]);
    assert_has(&explain(&site, filter, &["--scope", "one"]), &["another base or scope"]);
    assert_has(&explain(&site, "(uid=ann)", &[]), &["lacks a term"]);

    let ann = || by("(uid=ann)");
    for search in [ann().types_only(), ann().sorted_by("uid"), ann().scope(3), by("(uid=)")] {
        assert!(!is_indexed(&site, &search), "{search:?}");
    }
    let before = count(&site.proxy, "hits");
    site.ask(&ann().max_age("0"));
    site.proxy.admin().ask(&ann());
    assert_eq!(count(&site.proxy, "hits"), before);
}

#[test]
fn a_table_serves_only_the_identity_that_has_read_it() {
    let keys = format!("attributes = ['mobile']\nindex = ['uid']\nas = '{BOB}'");
    let site = site_of(Slapd::start(), &public(BOB), &keys);
    let lookup = by("(uid=ann)").attributes("mobile");

    assert_eq!(site.proxy.client().bound_as(BOB).ask(&lookup).values("mobile"), ["555 0100"]);
    assert_eq!(count(&site.proxy, "hits"), 1);
    assert!(!is_indexed(&site, &lookup));
}

#[test]
fn references_come_where_the_directory_puts_them_and_aliases_are_not_followed() {
    let preload = format!("[[preload]]\nbase = '{SUFFIX}'\nindex = ['dc', 'uid']\n");
    let site = Site::with(&format!("{ADMIN_SIDE}{LONG_LIFETIMES}{preload}"));
    site.proxy.await_log(LOADED, 1);
    site.proxy.admin().succeed(&add_person("di", "", ""));

    for filter in ["(dc=example)", "(uid=bob)", "(uid=nobody)", "(uid=di)"] {
        let lookup = || search(SUFFIX, filter).size_limit(fastrand::u32(9..1 << 30));
        eventually(filter, || is_indexed(&site, &lookup()));
        assert!(is_indexed(&site, &lookup().page(5, b"")));
        assert!(!is_indexed(&site, &lookup().following_aliases()));
    }
}

#[test]
fn values_that_can_be_searched_but_not_read_never_prove_an_absence() {
    let access = "access to filter=(title=secret) attrs=mail by * search";
    let hidden = add_person("spy", "", "title: secret; mail: spy@example.org");
    for keys in ["index = ['mail']", "index = ['uid', 'mail']"] {
        let slapd = Additions { access, ..Additions::default() }.start();
        let site = site_of(with_people(slapd, std::slice::from_ref(&hidden)), LONG_LIFETIMES, keys);
        let are_absences_proven = || {
            is_indexed(&site, &by("(mail=spy@example.org)"));
            is_indexed(&site, &by("(mail=nobody@example.org)"))
        };
        assert!(!are_absences_proven());
        assert_eq!(is_indexed(&site, &by("(uid=spy)")), keys.contains("uid"));

        let mut admin = site.proxy.admin();
        admin.succeed(&delete(&person("spy")));
        eventually("nothing is hidden", are_absences_proven);
        admin.succeed(&hidden);
        // Until the table has read the entry, the add itself rules out all values but its own.
        eventually("the hidden value is noticed", || !are_absences_proven());
        for _ in 0..20 {
            assert!(!are_absences_proven());
        }
    }
}
