//! Promise 4 where the directory changes more than a request says, or changes an entry although the
//! request fails. `interop` has the effects that only 389 DS and Samba have.

use crate::company::*;
use crate::routes::*;
use crate::support::protocol::{code, tag};
use crate::support::request::*;
use crate::support::*;

const REFERRAL: u32 = 10;
const NO_SUCH_ATTRIBUTE: u32 = 16;
const VALUE_EXISTS: u32 = 20;
const NO_SUCH_OBJECT: u32 = 32;
const INVALID_CREDENTIALS: u32 = 49;
const ENTRY_EXISTS: u32 = 68;

/// The DN of the dynamic group that `site_with_a_dynamic_group` adds.
const CLERKS: &str = "cn=clerks,ou=groups,dc=example,dc=org";

#[test]
fn a_back_link_follows_the_old_and_the_new_value_of_its_forward_link() {
    let additions = Additions {
        global: "attributetype ( 1.2.840.113556.1.2.436 NAME 'directReports' \
                 SUP distinguishedName )",
        overlays: "overlay memberof\nmemberof-group-oc inetOrgPerson\n\
                   memberof-member-ad manager\nmemberof-memberof-ad directReports",
        ..Additions::default()
    };
    let reports = |uid| read(&person(uid)).attributes("directReports");
    let managers_of_ann = || find(&format!("(directReports={ANN})"));

    for route in ROUTES {
        let slapd = additions.start();
        for uid in ["dee", "eve"] {
            slapd.admin().succeed(&add_person(uid, "extensibleObject", ""));
        }
        let site = route.site(slapd, "");
        let check = |change, altered: &[_]| route.check(&site, &change, altered, &[]);

        check(replace(ANN, "manager", &[person("dee")]), &[reports("dee"), managers_of_ann()]);
        check(replace(ANN, "manager", &[person("eve")]), &[reports("dee"), reports("eve")]);
        check(replace(ANN, "manager", &[""; 0]), &[reports("eve"), managers_of_ann()]);
        check(add_person("fay", "", &format!("manager: {}", person("dee"))), &[reports("dee")]);
        check(delete(&person("fay")), &[reports("dee")]);
    }
}

#[test]
fn a_dynamic_groups_url_changes_the_groups_of_users() {
    for route in ROUTES {
        let site = site_with_a_dynamic_group(route);
        let change = replace(CLERKS, "memberURL", &[format!("ldap:///{PEOPLE}??one?(uid=bob)")]);
        let of_ann = read(ANN).attributes("memberOf");
        let altered = [of_ann, user("bob"), members_of(CLERKS), read(CLERKS)];
        route.check(&site, &change, &altered, &[]);
        route.check(&site, &delete(CLERKS), &[user("bob"), members_of(CLERKS)], &[]);
    }
}

#[test]
fn the_attribute_that_a_dynamic_group_tests_changes_its_members() {
    for route in ROUTES {
        let site = site_with_a_dynamic_group(route);
        let check = |change, uid| {
            let members = read(CLERKS).attributes("member");
            let altered = [members, user(uid), groups_of(uid), members_of(CLERKS)];
            route.check(&site, &change, &altered, &[]);
        };

        check(replace(BOB, "title", &["clerk"]), "bob");
        check(replace(ANN, "title", &["judge"]), "ann");
        check(add_person("dee", "", "title: clerk"), "dee");
        check(delete(BOB), "bob");
    }
}

#[test]
fn an_access_rule_under_cn_config_changes_any_answer() {
    let site = site_with_cn_config();
    let rule = "{0}to attrs=sn by * none";
    let change = modify_values("olcDatabase={1}mdb,cn=config", "olcAccess", &[], &[rule]);
    Route::ThroughProxy.check(&site, &change, &[lookup("ann"), find("(sn=old)")], &[]);
}

#[test]
fn a_schema_under_cn_config_changes_the_subschema_entry() {
    let site = site_with_cn_config();
    let definition = "olcAttributeTypes: ( 2.25.1 NAME 'nickname' SUP name )";
    let change = add("cn=nicknames,cn=schema,cn=config", "olcSchemaConfig", definition);
    let altered = [read("cn=Subschema").attributes("attributeTypes")];
    Route::ThroughProxy.check(&site, &change, &altered, &[]);
}

#[test]
fn failed_binds_that_lock_an_account_drop_its_answers_and_no_others() {
    let slapd = company();
    let policy = format!("cn=policy,{SUFFIX}");
    let rules = "pwdAttribute: userPassword; pwdLockout: TRUE; pwdMaxFailure: 2";
    slapd.admin().succeed(&add(&policy, "device pwdPolicy", rules));
    slapd.admin().succeed(&replace(ANN, "pwdPolicySubentry", &[policy]));

    let site = Route::ThroughProxy.site(slapd, "");
    let mut reader = Reader::of(&site);
    let unlocked = |cn| find(&format!("(&(cn={cn})(!(pwdAccountLockedTime=*)))"));
    let spared = with_bystanders(&[unlocked("bob")]);

    // The first failure is only noted, and the second locks the account.
    for altered in [read(ANN).attributes("pwdFailureTime"), unlocked("ann")] {
        let cached = reader.cache(&[altered], &spared);
        assert_eq!(site.ask(&bind(ANN, "wrong")).code(), INVALID_CREDENTIALS);
        reader.assert_current(&cached);
    }
}

#[test]
fn failed_binds_spare_the_entries_below_their_name_and_all_others() {
    let site = Route::ThroughProxy.site(company(), "");
    let cached = Reader::of(&site).cache(&[], &with_bystanders(&[]));

    for name in [ANN, &person("hal"), PEOPLE, SUFFIX, "cn=config", "ann@example.org"] {
        assert_ne!(site.ask(&bind(name, "wrong")).code(), 0, "{name}");
        Reader::of(&site).assert_current(&cached);
    }
}

#[test]
fn writes_without_rights_spare_the_answers_that_they_would_have_altered_elsewhere() {
    let site = Route::ThroughProxy.site(company(), "");
    let spared = [user("eve"), by_mail("eve"), user("nobody"), groups_of("gus")];
    let cached = Reader::of(&site).cache(&[], &spared);

    for mut client in [site.proxy.client(), site.proxy.client().bound_as(BOB)] {
        for write in [
            replace(ANN, "uid", &["nobody"]),
            replace(STAFF, "member", &[person("gus")]),
            add_person("hal", "", "mail: eve@example.org"),
            delete(STAFF),
            rename(PEOPLE, "ou=folk"),
            password_modify(Some(ANN), "changed"),
            replace("cn=config", "olcSizeLimit", &["1"]),
        ] {
            assert_ne!(client.ask(&write).code(), 0, "{write:?}");
            Reader::of(&site).assert_current(&cached);
        }
    }
}

#[test]
fn a_write_that_is_refused_because_the_copy_was_old_drops_that_entry_and_no_other() {
    let site = Route::ThroughProxy.site(company(), "");
    let mut reader = Reader::of(&site);
    let mut check = |unseen: Request, write: Request, code, altered: Request| {
        let cached = reader.cache(&[altered], &with_bystanders(&[]));
        site.slapd.admin().succeed(&unseen);
        assert_eq!(site.proxy.admin().ask(&write).code(), code);
        reader.assert_current(&cached);
    };
    let gus = person("gus");

    let take_number = modify_values(&gus, "uidNumber", &["7"], &["8"]);
    let number = lookup("gus").attributes("uidNumber");
    check(take_number.clone(), take_number, NO_SUCH_ATTRIBUTE, number);

    let add_title = modify_values(&gus, "title", &[], &["clerk"]);
    check(add_title.clone(), add_title, VALUE_EXISTS, lookup("gus").attributes("title"));

    check(delete(&gus), replace(&gus, "sn", &["new"]), NO_SUCH_OBJECT, lookup("gus"));
    check(add_person("gus", "", ""), add_person("gus", "", ""), ENTRY_EXISTS, read(&gus));
}

#[test]
fn a_modify_that_is_referred_to_the_provider_drops_its_entry_and_no_other() {
    let provider = company();
    let site = Route::ThroughProxy.site(consumer_of(&provider), "");
    let mut reader = Reader::of(&site);
    let cached = reader.cache(&[lookup("ann")], &with_bystanders(&[]));

    let change = replace(ANN, "sn", &["new"]);
    assert_eq!(site.proxy.admin().ask(&change).code(), REFERRAL);
    provider.admin().succeed(&change);
    reader.assert_current(&cached);
}

#[test]
fn an_answer_that_is_fetched_before_the_client_follows_a_referral_does_not_last() {
    let provider = company();
    let site = Route::ThroughProxy.site(consumer_of(&provider), "timeout = '3s'\n");

    let change = replace(ANN, "sn", &["new"]);
    assert_eq!(site.proxy.admin().ask(&change).code(), REFERRAL);
    assert_eq!(site.ann(), "old");
    provider.admin().succeed(&change);
    eventually("the change shows", || site.ann() == "new");
}

#[test]
fn an_answer_that_is_fetched_before_refint_has_repaired_it_does_not_last() {
    let site = Route::ThroughProxy.site(company(), "");
    let (mut direct, mut admin) = (site.slapd.admin(), site.proxy.admin());
    let mut client = site.proxy.client();

    // The repair races with the search. The directory makes repairs in the order of the deletes, so
    // each attempt queues more of them ahead, until the search has won once.
    let mut attempt = 0;
    eventually("a fetch comes between a delete and its repair", || {
        attempt += 1;
        let [earlier, leaver] = ["earlier", "leaver"].map(|name| format!("{name}{attempt}"));
        for uid in [&earlier, &leaver] {
            direct.succeed(&add_person(uid, "", ""));
        }
        let reference = format!("seeAlso: {}", person(&earlier));
        for number in 0..(250 << attempt) {
            direct.succeed(&add_person(&format!("{earlier}-referrer{number}"), "", &reference));
        }
        direct.succeed(&replace(ANN, "seeAlso", &[person(&leaver)]));

        // The proxy has not seen the direct writes, so each attempt needs a search of its own.
        let showing = read(ANN).attributes("seeAlso").size_limit(attempt);
        let testing = search(ANN, &format!("(seeAlso={})", person(&leaver)));
        let mut references = || {
            [client.succeed(&showing).values("seeAlso").len(), client.succeed(&testing).dns().len()]
        };

        direct.succeed(&delete(&person(&earlier)));
        admin.succeed(&delete(&person(&leaver)));
        let was_early = references() == [1, 1];
        eventually("the repair is made", || direct.succeed(&testing).dns().is_empty());
        eventually("the repair shows", || references() == [0, 0]);
        was_early
    });
}

#[test]
fn a_value_that_children_inherit_from_their_container_changes_their_answers() {
    let overlays = format!("overlay collect\ncollectinfo {PEOPLE} l");
    let inherited = [lookup("ann").attributes("l")];

    // Without `hasSubordinates`, as in 389 DS and Samba, only a search finds the children.
    for access in ["", "access to attrs=hasSubordinates by * none"] {
        let additions = Additions { global: "moduleload collect", access, overlays: &overlays };
        for route in ROUTES {
            let site = route.site(additions.start(), "");
            route.check(&site, &replace(PEOPLE, "l", &["Oslo"]), &inherited, &[]);
            let of_leaf = [read(STAFF).attributes("description")];
            route.check(&site, &replace(STAFF, "description", &["new"]), &of_leaf, &inherited);
        }
    }
}

#[test]
fn an_entry_that_the_directory_does_not_send_back_may_be_a_container() {
    let overlays = format!("overlay collect\ncollectinfo {PEOPLE} l");
    let additions = Additions { global: "moduleload collect", access: "", overlays: &overlays };
    let site = Site::of(additions.start(), LONG_LIFETIMES);
    // A search that is based at the container would be invalidated anyway.
    let inherited = search(SUFFIX, "(uid=ann)").attributes("l");
    assert!(site.ask(&inherited).values("l").is_empty());
    site.tap.inject(
        READ_BACK,
        usize::MAX,
        Fault::Replace(result(tag::SEARCH_RESULT_DONE, code::BUSY).body()),
    );

    // Nothing inherits a password.
    site.proxy.admin().succeed(&replace(BOB, "userPassword", &["new"]));
    assert!(site.is_hit(&inherited));

    site.proxy.admin().succeed(&replace(PEOPLE, "l", &["oslo"]));
    assert_eq!(site.ask(&inherited).values("l"), ["oslo"]);
}

#[test]
fn a_change_to_a_person_with_children_spares_the_other_answers() {
    for route in ROUTES {
        let slapd = Slapd::start();
        slapd.admin().succeed(&add(&format!("cn=phone,{ANN}"), "device", "cn: phone"));
        let site = route.site(slapd, "");
        route.check(&site, &replace(ANN, "sn", &["new"]), &[lookup("ann")], &[lookup("bob")]);
    }
}

#[test]
fn a_change_to_a_sort_key_reorders_an_answer_that_neither_shows_nor_tests_it() {
    for route in ROUTES {
        let site = route.site(company(), "");
        let sorted = search(PEOPLE, "(|(uid=ann)(uid=bob))").attributes("uid").sorted_by("cn");
        assert_eq!(site.ask(&sorted).dns(), [ANN, BOB]);

        route.writer(&site).succeed(&replace(ANN, "cn", &["Zoe"]));
        eventually("the order changes", || site.ask(&sorted).dns() == [BOB, ANN]);
    }
}

#[test]
fn a_rename_that_changes_only_the_letter_case_reaches_the_references() {
    for route in ROUTES {
        let slapd = company();
        slapd.admin().succeed(&replace(ANN, "seeAlso", &[&person("fay")]));
        let site = route.site(slapd, "");
        let ann = read(ANN).attributes("seeAlso");
        let before = site.ask(&ann);

        route.writer(&site).succeed(&rename(&person("fay"), "uid=FAY"));
        eventually("the directory repairs it", || site.slapd.client().ask(&ann) != before);
        eventually("the repair shows", || site.ask(&ann) == site.slapd.client().ask(&ann));
    }
}

#[test]
fn any_change_alters_the_suffixs_context_csn() {
    for route in ROUTES {
        let site = route.site(company(), "");
        let altered = [read(SUFFIX).attributes("contextCSN")];
        route.check(&site, &replace(ANN, "sn", &["new"]), &altered, &[read(SUFFIX)]);
    }
}

#[test]
fn a_reference_that_is_repaired_seconds_after_the_delete_does_not_last() {
    // The directory has no `refint`, so a direct write plays a repair that was queued for long.
    let site = Site::with("[cache]\ndefault_ttl = '1h'");
    site.slapd.admin().succeed(&replace(ANN, "seeAlso", &[BOB]));
    let references = || site.ask(&read(ANN).attributes("seeAlso")).values("seeAlso");

    site.proxy.admin().succeed(&delete(BOB));
    sleep_ms(1500);
    assert_eq!(references(), [BOB]);
    site.slapd.admin().succeed(&modify_values(ANN, "seeAlso", &[BOB], &[]));
    eventually("the repair shows", || references().is_empty());
}

#[test]
fn a_modify_that_makes_an_access_rule_hide_the_entry_drops_the_answers_that_hold_it() {
    let access = "access to filter=(title=secret) by * none";
    let site = Route::ThroughProxy.site(Additions { access, ..Additions::default() }.start(), "");
    for uid in ["ann", "bob"] {
        let dn = person(uid);
        let altered = [lookup(uid), lookup("*"), read(&dn).attributes("1.1")];
        Route::ThroughProxy.check(
            &site,
            &replace(&dn, "title", &["secret"]),
            &altered,
            &[lookup("cy")],
        );
    }
}

#[test]
fn a_modify_that_makes_an_access_rule_show_the_entry_drops_an_empty_read_of_it() {
    // The read then ends in success without the entry, as 389 DS's does for any hidden one.
    let access = "access to filter=(title=hidden) attrs=objectClass by * none";
    for route in ROUTES {
        let slapd = Additions { access, ..Additions::default() }.start();
        slapd.admin().succeed(&replace(ANN, "title", &["hidden"]));
        let site = route.site(slapd, "");

        let altered = [read(ANN).attributes("cn")];
        route.check(&site, &replace(ANN, "title", &["shown"]), &altered, &[read(BOB)]);
    }
}

#[test]
fn a_modify_that_makes_an_access_rule_hide_an_attribute_drops_the_answers_that_use_it() {
    let access = "access to filter=(title=secret) attrs=sn by * none";
    for route in ROUTES {
        let site = route.site(Additions { access, ..Additions::default() }.start(), "");
        let altered = [lookup("ann"), find("(sn=old)")];
        route.check(&site, &replace(ANN, "title", &["secret"]), &altered, &[lookup("bob")]);
    }
}

#[test]
fn a_new_ttl_applies_to_answers_that_do_not_show_it() {
    for route in ROUTES {
        let site = route.site(Slapd::start(), "");

        // Ann has a `ttl` already, and Cy has none.
        for uid in ["ann", "cy"] {
            Reader::of(&site).cache(&[lookup(uid)], &[]);
            let change = replace(&person(uid), "ttl", &["0"]);
            route.check(&site, &change, &[lookup(uid).attributes("ttl")], &[]);
            assert!(!Reader::of(&site).is_hit(&lookup(uid)), "{uid}");
        }
    }
}

#[test]
fn a_public_accounts_answers_follow_its_membership_of_a_group_that_access_rules_name() {
    let access = format!("access to attrs=mobile by group={STAFF} read by * none");
    let altered = [lookup("ann").attributes("mobile"), find("(mobile=555 0100)")];

    for route in ROUTES {
        let slapd = Additions { access: &access, ..Additions::default() }.start();
        let site = route.site(slapd, &public(BOB));
        let mut account = Reader::of(&site).bound_as(BOB);

        for change in [
            join(STAFF, BOB),
            leave(STAFF, BOB),
            replace(STAFF, "member", &[ANN, BOB]),
            replace(STAFF, "member", &[ANN]),
            join(STAFF, "UID=Bob, OU=People, DC=example, DC=org"),
            delete(STAFF),
            add(STAFF, "groupOfNames", &format!("member: {BOB}")),
            rename(STAFF, "cn=former"),
        ] {
            println!("making the change {change:?}");
            let cached = account.cache(&altered, &[]);
            route.writer(&site).succeed(&change);
            route.assert_seen(&mut account, &cached);
        }
    }
}

/// Starts a site where `CLERKS` holds everyone whose `title` is `clerk`, which at first is Ann.
fn site_with_a_dynamic_group(route: Route) -> Site {
    let slapd = Additions {
        global: "include /etc/ldap/schema/dyngroup.schema\nmoduleload dynlist",
        overlays: "overlay dynlist\ndynlist-attrset groupOfURLs memberURL member+memberOf",
        ..Additions::default()
    }
    .start();

    let url = format!("memberURL: ldap:///{PEOPLE}??one?(title=clerk)");
    slapd.admin().succeed(&add(CLERKS, "groupOfURLs", &url));
    slapd.admin().succeed(&replace(ANN, "title", &["clerk"]));
    route.site(slapd, "")
}

/// Starts a site whose administrator may also change the server's configuration.
fn site_with_cn_config() -> Site {
    Route::ThroughProxy.site(Slapd::with(&format!("database config\nrootdn {ADMIN}")), "")
}

/// Starts a read-only copy of a `company`, which refers every write to it, and waits until it has
/// all entries. It leaves out Cy, who has an attribute that the stock schemas lack.
fn consumer_of(provider: &Slapd) -> Slapd {
    let url = provider.url();
    let schemas = ["core", "cosine", "inetorgperson", "nis"]
        .map(|name| format!("include /etc/ldap/schema/{name}.schema\n"))
        .concat();
    let config = format!(
        "{schemas}include {}/schema/ttl.schema\n\
         modulepath /usr/lib/ldap\nmoduleload back_mdb\nmoduleload memberof\n\
         database mdb\nsuffix {SUFFIX}\nrootdn {ADMIN}\nrootpw {PASSWORD}\n\
         directory @FOLDER@\ndbnosync\n\
         syncrepl rid=1 provider={url} type=refreshAndPersist retry=\"1 +\" searchbase={SUFFIX} \
         filter=(!(uid=cy))\n\
         updateref {url}\n",
        env!("CARGO_MANIFEST_DIR")
    );

    let consumer = Slapd::from_config(&config, "");
    eventually("the last entry is copied", || consumer.client().ask(&read(TEAM)).code() == 0);
    consumer
}
