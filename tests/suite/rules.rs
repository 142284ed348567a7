//! `[[rule]]`.

use crate::process::complaint;
use crate::support::request::*;
use crate::support::*;

#[test]
fn the_first_rule_that_matches_by_subtree_and_class_applies() {
    let site = Site::with(&format!(
        "[[rule]]\nbase = '{PEOPLE}'\nobject_class = 'person'\nmax_ttl = 2
         [[rule]]\nbase = 'OU=People, dc=example, dc=org'\ncache = false
         [[rule]]\nobject_class = 'device'\nnegative_ttl = 2"
    ));
    for uncached in [lookup("ann"), read(ANN), search(PEOPLE, "(|(objectClass=person)(uid=x))")] {
        site.assert_relayed_faithfully(&uncached);
    }
    site.proxy.await_log("reason=\"rule\"", 6);
    assert_eq!(site.proxy.client().pages(&lookup("*"), 1).len(), 3);
    let cached = [
        search(ANN, "(&(uid=ann)(objectclass=PERSON))"),
        search(SUFFIX, "(objectClass=device)"),
        search(SUFFIX, "(objectClass=person)"),
        search(SUFFIX, "(objectClass=room)"),
    ];
    cached.iter().for_each(|search| drop(site.assert_cached_faithfully(search)));
    sleep_ms(2000);
    assert_eq!(cached.map(|search| site.is_hit(&search)), [false, false, true, true]);
}

#[test]
fn invalidate_on_write_can_be_turned_off() {
    let site = Site::with(&format!("[[rule]]\nbase = '{PEOPLE}'\ninvalidate_on_write = false"));
    site.ann();
    site.ask(&read(STAFF));
    let mut admin = site.proxy.admin();
    admin.succeed(&replace(ANN, "sn", &["new"]));
    admin.succeed(&delete(STAFF));
    assert_eq!((site.ann(), site.is_hit(&read(STAFF))), ("old".into(), false));
}

#[test]
fn a_lookup_by_one_unique_attribute_answers_the_others_until_the_same_deadline() {
    let site =
        Site::with("[[rule]]\npropagate = ['uid', 'cn']\ndefault_ttl = 3\nrefresh_ahead = false");
    let by = |term: &str, list| {
        search(PEOPLE, &format!("(&(objectClass=person)({term}))")).attributes(list)
    };
    for list in ["", "uid cn", "sn", "name", "userid", "1.1"] {
        site.assert_cached_faithfully(&by("uid=bob", list));
        let direct = site.slapd.client().ask(&by("cn=Bob", list));
        assert_eq!(site.cost(|| site.ask(&by("cn=Bob", list))), (0, direct), "{list}");
    }
    sleep_ms(3000);
    assert!(!site.is_hit(&by("cn=Bob", "sn")));
    assert!(site.is_hit(&by("uid=bob", "sn")));
    site.proxy.admin().succeed(&replace(BOB, "cn", &["Robert"]));
    assert!(site.ask(&by("cn=Bob", "sn")).dns().is_empty());
}

#[test]
fn nothing_is_propagated_from_several_entries_or_an_optional_term() {
    let site = Site::with("[[rule]]\npropagate = ['uid', 'sn']");
    let ask = |filter| search(PEOPLE, filter).attributes("uid sn");
    site.ask(&ask("(sn=old)"));
    site.ask(&ask("(|(uid=bob)(cn=x))"));
    for filter in ["(uid=ann)", "(|(sn=old)(cn=x))"] {
        assert!(!site.is_hit(&ask(filter)), "{filter}");
    }
}

#[test]
fn a_dns_ttl_takes_precedence_where_a_rule_says_so() {
    let site = Site::with("[[rule]]\nobject_class = 'dNSDomain'\ndns_ttl = true");
    let hosts = [
        ("embedded", "ttl: 300; aRecord: 2 IN A 192.0.2.1"),
        ("attribute", "ttl: 300; dNSTTL: 2"),
        ("longer", "ttl: 1; dNSTTL: 300"),
        ("preference", "mXRecord: 2 mail.example.org"),
    ];
    let ruled = hosts.map(|(name, records)| {
        let dn = format!("dc={name},{SUFFIX}");
        site.slapd.admin().succeed(&add(&dn, "dNSDomain extensibleObject", records));
        search(&dn, "(objectClass=dNSDomain)").attributes("dc")
    });
    let unruled = read(&format!("dc=embedded,{SUFFIX}"));
    ruled.iter().chain([&unruled]).for_each(|search| drop(site.assert_cached_faithfully(search)));
    for list in ["", "aRecord", "0.9.2342.19200300.100.1.26", "+"] {
        site.assert_cached_faithfully(&ruled[0].clone().attributes(list));
    }
    sleep_ms(2000);
    assert_eq!(ruled.map(|search| site.is_hit(&search)), [false, false, true, true]);
    assert!(site.is_hit(&unruled));
}

#[test]
fn a_mistake_in_a_list_names_its_table() {
    for (tail, hint) in [
        ("[[rule]]\nbase = 'people'", "my.toml:4: bad value for rule.base; write a DN"),
        ("[[rule]]\npropagate = ['uid']", "my.toml:3: propagate needs at least two"),
        ("[[rule]]\nreload_count = 'often'", "or \"unlimited\""),
        ("[[preload]]\nbase = 'dc=a'\n[[preload]]", "my.toml:5: [[preload]] needs a base"),
        ("[[preload]]\nfilter = '(a=b'", "must balance"),
        ("[[watch]]\nbase = 'dc=a'\nas = 'cn=x'", "my.toml:3: `as` must be the dn of a [[public]]"),
        ("[[public]]\ndn = 'cn=x'", "my.toml:3: [[public]] needs both"),
    ] {
        let said = complaint(format!("[upstream]\nurls = ['ldap://127.0.0.1:1']\n{tail}"));
        assert!(said.contains(hint), "{said}");
    }
}
