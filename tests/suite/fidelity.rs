//! Promise 3: direct, miss and hit give the same bytes.

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

#[test]
fn every_attribute_selection_gives_the_directorys_answer() {
    let site = Site::start();
    let selections = [
        "",
        "*",
        "+",
        "* +",
        "1.1",
        "1.1 cn",
        "cn",
        "CN sn",
        "sn cn",
        "ttl",
        "TTL cn",
        "timeToLive",
        "1.3.6.1.4.1.250.1.60",
        "objectClass",
        "OBJECTCLASS",
        "2.5.4.0",
        "entryTtl",
        "+ ttl",
        "@cacheObject",
        "@person",
        "@extensibleObject",
        "top",
        "name",
        "ttl;lang-en",
        "objectClass;binary",
        "nosuch",
        "cn cn",
    ];
    for selection in selections {
        site.assert_cached_faithfully(&search(PEOPLE, "(objectClass=*)").attributes(selection));
    }
    for bare_class in ["inetOrgPerson", "cacheObject"] {
        site.assert_cached_faithfully(&lookup("ann").attributes(bare_class));
    }
}

#[test]
fn scopes_bases_and_aliases_are_told_apart() {
    let site = Site::start();
    for base in [SUFFIX, PEOPLE, "OU=People, DC=example, DC=org", "ou=groups,dc=example,dc=org"] {
        for scope in 0..=3 {
            let search = search(base, "(objectClass=*)").scope(scope);
            site.assert_cached_faithfully(&search);
            site.assert_cached_faithfully(&search.following_aliases());
        }
    }
}

#[test]
fn absences_and_references_are_stored() {
    let site = Site::start();
    assert_eq!(site.assert_cached_faithfully(&read(&person("nobody"))).code(), 32);
    assert_eq!(site.assert_cached_faithfully(&lookup("nobody")).0.len(), 1);
    let answer = site.assert_cached_faithfully(&search(SUFFIX, "(uid=ann)"));
    assert!(answer.0.iter().any(|response| response.tag() == tag::SEARCH_RESULT_REFERENCE));
}

#[test]
fn answers_that_end_otherwise_are_relayed_but_not_stored() {
    let site = Site::start();
    let everyone = search(PEOPLE, "(uid=*)");
    assert_eq!(site.assert_cached_faithfully(&everyone.clone().size_limit(3)).code(), 0);
    assert_eq!(site.assert_relayed_faithfully(&everyone.size_limit(2)).code(), 4);
    assert_eq!(site.assert_relayed_faithfully(&read("ou=elsewhere,dc=example,dc=org")).code(), 10);
    assert_eq!(site.assert_relayed_faithfully(&read("<GUID=0123>")).code(), 34);
}

#[test]
fn the_time_limit_is_forwarded_but_is_no_part_of_the_key() {
    let site = Site::start();
    site.ask(&lookup("bob").time_limit(77));
    assert!(ber::contains(
        &site.tap.requests(tag::SEARCH_REQUEST)[0].body,
        ber::number(tag::INTEGER, 77)
    ));
    assert!(site.is_hit(&lookup("bob")));
}

#[test]
fn stateless_controls_are_cached_under_their_own_keys() {
    let site = Site::start();
    let everything = search(SUFFIX, "(objectClass=*)");
    let plain = site.assert_cached_faithfully(&everything);
    let managed = site.assert_cached_faithfully(&everything.control(MANAGE_DSA_IT, true, None));
    assert_ne!(plain, managed);
    let sorted = site.assert_cached_faithfully(&search(PEOPLE, "(uid=*)").sorted_by("cn"));
    assert!(sorted.done().control(SORT_RESULT).is_some());
}

#[test]
fn each_bypass_is_forwarded_unchanged_and_named() {
    let mut site = Site::start();
    let bypasses = [
        ("control", lookup("ann").control("1.2.3.4", false, Some(vec![0xff]))),
        ("control", lookup("ann").control("1.2.3.4", true, None)),
        ("dont_use_copy", lookup("ann").control("1.3.6.1.1.22", true, None)),
        ("types_only", lookup("ann").types_only()),
        ("root_dse", read("").attributes("+")),
        ("server_tree", read("CN=Monitor")),
        ("server_tree", read("cn=schema, cn=config")),
        ("undecodable", lookup("ann").scope(9)),
        ("undecodable", lookup("ann").field(6, ber::element(0x8f, "?"))),
    ];
    for (index, (reason, search)) in bypasses.iter().enumerate() {
        site.assert_relayed_faithfully(search);
        assert_eq!(site.tap.requests(tag::SEARCH_REQUEST).pop().unwrap().body, search.body());
        site.proxy.await_log("outcome=\"bypass\"", 2 * (index + 1));
        assert!(
            site.proxy
                .lines_with("outcome=")
                .pop()
                .unwrap()
                .contains(&format!("reason=\"{reason}\""))
        );
    }
    let counts = site.proxy.final_counts();
    assert!(counts.contains(" bypass=18 ") && counts.contains(" server_tree=4 "), "{counts}");
}

#[test]
fn binary_values_are_cached_by_their_exact_bytes() {
    let site = Site::start();
    let by_guid = |guid| site.assert_cached_faithfully(&search(PEOPLE, &format!("(guid={guid})")));
    assert_eq!(by_guid(r"\ff\00\c3\28\80").values("uid"), ["cy"]);
    assert!(by_guid(r"\fe\00\c3\28\80").dns().is_empty());
    site.slapd.admin().succeed(&replace(&person("cy"), "guid", &["a"]));
    assert_eq!(by_guid("a").dns().len(), 1);
    assert!(by_guid("A").dns().is_empty());
}

#[test]
fn a_latin_1_password_binds() {
    let site = Site::start();
    assert_eq!(site.ask(&bind(&person("cy"), b"caf\xe9")).code(), 0);
    assert_eq!(site.ask(&bind(&person("cy"), "café")).code(), 49);
}

#[test]
fn a_3_mb_value_is_written_and_cached() {
    let site = Site::start();
    let photo: Vec<u8> = (0..3_000_000_u32).map(|n| (n % 251) as u8).collect();
    site.proxy.admin().succeed(&replace(ANN, "jpegPhoto", &[&photo]));
    let answer = site.assert_cached_faithfully(&lookup("ann").attributes("jpegPhoto"));
    assert!(answer.0[0].0.ends_with(&photo));
}

#[test]
fn an_answer_over_max_result_size_streams_through_stripped() {
    let site = Site::with("[cache]\nmax_result_size = '1KiB'");
    site.slapd.admin().succeed(&replace(ANN, "description", &["x".repeat(200_000)]));
    site.assert_relayed_faithfully(&search(PEOPLE, "(uid=*)").attributes("description"));
    site.assert_cached_faithfully(&lookup("ann"));
}

#[test]
fn max_size_bounds_what_is_kept() {
    let site = Site::with("[cache]\nmax_size = '20KiB'");
    let lookups: Vec<_> = (0..400).map(|n| lookup(&format!("user{n}"))).collect();
    let mut client = site.proxy.client();
    lookups.iter().for_each(|search| drop(client.ask(search)));
    assert!(site.is_hit(&lookups[399]));
    assert!(!site.is_hit(&lookups[0]));
}

#[test]
fn long_lengths_large_ids_and_single_bytes_are_understood() {
    let site = Site::start();
    let direct = site.slapd.client().ask(&lookup("ann"));
    let mut client = site.proxy.client();
    for id in [1, 127, 128, 65_536, 0x7fff_ffff] {
        let message = ber::with_long_lengths(&ber::message(id, &lookup("ann").body()));
        message.iter().for_each(|byte| client.write(&[*byte]));
        assert_eq!(client.answer(id), direct);
    }
    assert_eq!(site.tap.searches(), 1);
}

#[test]
fn an_unlisted_result_code_is_relayed() {
    let site = Site::start();
    let odd = Request::new(
        tag::SEARCH_RESULT_DONE,
        &[ber::number(tag::ENUMERATED, 16_654), ber::string(""), ber::string([0xe9])],
    );
    site.tap.inject("bob", 1, Fault::Replace(odd.body()));
    assert_eq!(site.ask(&lookup("bob")).done().0, odd.body());
}

#[test]
fn ldapsearch_prints_the_same_through_the_proxy() {
    let site = Site::start();
    let ldapsearch = |url: &str, more: &[&str]| {
        run(command("ldapsearch").args(["-xLLL", "-H", url, "-b", SUFFIX]).args(more))
    };
    for more in [&[][..], &["(uid=ann)", "+"], &["-D", ANN, "-w", PASSWORD], &["-M", "-A"]] {
        let direct = ldapsearch(&site.slapd.url(), more);
        assert!(direct.contains(ANN));
        assert_eq!(ldapsearch(&site.proxy.url(), more), direct);
        assert_eq!(ldapsearch(&site.proxy.url(), more), direct);
    }
    site.proxy.await_log("outcome=\"hit\"", 2);
}
