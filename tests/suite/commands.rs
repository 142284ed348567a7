//! `explain`, `invalidate`, `stats` and `schema`.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::support::request::*;
use crate::support::*;

fn explain(site: &Site, uid: &str, more: &[&str]) -> String {
    site.proxy.run(&[&["explain", PEOPLE, &format!("(uid={uid})"), "sn"], more].concat())
}

#[test]
fn explain_names_the_rule_the_time_left_and_the_entry() {
    let rules = format!("[[rule]]\nobject_class = 'x'\n[[rule]]\nbase = '{PEOPLE}'\n");
    let site = Site::with(&format!("{ADMIN_SIDE}{rules}"));
    let cause = format!("the entry \"{ANN}\", which states 300s");
    assert_has(&explain(&site, "*", &[]), &["no, miss (no_copy)", "number 2", "default_ttl"]);
    assert_has(&explain(&site, "ann", &[]), &["stored for 300s", &cause]);
    assert!(!site.is_hit(&lookup("ann")), "explain stores nothing");
    let (cost, said) = site.cost(|| explain(&site, "ann", &[]));
    assert_has(&said, &["yes, for 29", &cause, "entries: 1"]);
    assert_eq!(cost, 0);
    site.ask(&lookup("nobody"));
    assert_has(&explain(&site, "nobody", &[]), &["yes", "negative_ttl"]);
    assert_has(&explain(&site, "ann", &["cn"]), &["no, miss", "similar:", "attributes \"sn\""]);
    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    assert_has(&explain(&site, "ann", &[]), &["miss (invalidated)"]);
    assert_eq!(site.proxy.stats()["searches"]["hit"], 0);
}

#[test]
fn explain_says_why_a_search_is_not_cached() {
    let rule = "[[rule]]\nobject_class = 'device'\ncache = false\n[cache]\nmax_result_size = 200";
    let mut site = Site::with(&format!("{ADMIN_SIDE}{}{rule}", public(BOB)));
    site.slapd.admin().succeed(&add_person("zero", "cacheObject", "ttl: 0"));
    assert_has(&explain(&site, "zero", &[]), &["not stored, zero_lifetime", "uid=zero"]);
    assert_has(&explain(&site, "ann", &["--as", ANN]), &["bypass (private)"]);
    assert_has(&explain(&site, "bob", &["--as", BOB]), &["stored for 60s", "none matches"]);
    assert_has(&explain(&site, "*", &["--size-limit", "1"]), &["incomplete", "code 4"]);
    assert_has(&explain(&site, "ann", &["*", "+"]), &["too_large"]);
    assert_has(&site.proxy.run(&["explain", "", "--scope", "base"]), &["bypass (root_dse)"]);
    let by_rule = site.proxy.run(&["explain", SUFFIX, "objectClass=device"]);
    assert_has(&by_rule, &["bypass (rule)", "number 1, object_class \"device\""]);
    site.slapd.kill();
    assert_has(&explain(&site, "ann", &[]), &["the directory failed"]);
}

#[test]
fn explain_finds_a_paged_search_and_one_that_follows_aliases() {
    let site = Site::with(ADMIN_SIDE);
    site.proxy.client().pages(&lookup("*").following_aliases().size_limit(9), 2);
    let flags = ["--page-size", "2", "--deref", "always", "--size-limit", "9"];
    assert_has(&explain(&site, "*", &flags), &["yes", "entries: 3"]);
}

#[test]
fn invalidate_drops_a_subtree_or_everything_whatever_the_rules() {
    let site = Site::with(&format!("{ADMIN_SIDE}[[rule]]\ninvalidate_on_write = false"));
    let searches = [lookup("ann"), read(BOB), search(SUFFIX, "(uid=cy)"), read(STAFF)];
    let hits = || searches.each_ref().map(|search| site.is_hit(search));
    hits();
    site.proxy.run(&["invalidate", "OU=People, dc=example,dc=org"]);
    assert_eq!(hits(), [false, false, false, true]);
    site.proxy.run(&["invalidate"]);
    assert_eq!((hits(), hits()), ([false; 4], [true; 4]));
}

#[test]
fn invalidate_drops_stale_copies_and_a_fetch_that_it_overtakes() {
    let mut site = Site::with(&format!("{ADMIN_SIDE}[cache]\nmax_ttl = 1\nstale_if_error = '1h'"));
    site.tap.inject("cy", 1, Fault::Hold);
    let mut overtaken = site.proxy.client();
    let id = overtaken.send(&lookup("cy"));
    site.tap.await_held(1);
    site.proxy.run(&["invalidate"]);
    site.tap.release();
    overtaken.answer(id);
    site.ann();
    site.slapd.kill();
    sleep_ms(1100);
    assert_eq!(site.ask(&lookup("cy")).code(), 52);
    assert_eq!(site.ann(), "old");
    assert_has(&explain(&site, "ann", &[]), &["miss (expired)", "stale copy"]);
    site.proxy.run(&["invalidate", PEOPLE]);
    assert_eq!(site.ask(&lookup("ann")).code(), 52);
}

#[test]
fn stats_come_as_a_table_and_as_json() {
    let site = Site::with(ADMIN_SIDE);
    (0..4).for_each(|_| drop(site.ann()));
    let stats = site.proxy.stats();
    assert_eq!([&stats["searches"]["hit"], &stats["cache"]["answers"]], [3, 1]);
    assert_has(&site.proxy.run(&["stats"]), &["75.0%", &site.tap.url(), "1 × (uid=?)"]);
}

#[test]
fn a_command_names_what_is_wrong() {
    let mut site = Site::with(ADMIN_SIDE);
    let file = site.proxy.path("ttldap.toml");
    let run =
        |arguments: &[&str]| attempt(Proxy::command().args(arguments).arg("--config").arg(&file));
    for (arguments, hint) in [
        (&["invalidate", "people"][..], "write a DN"),
        (&["explain", SUFFIX, "(uid=a"], "bad filter"),
        (&["explain", SUFFIX, "--scope", "all"], "bad scope"),
    ] {
        let (code, said) = run(arguments);
        assert!(code == 1 && said.contains(hint), "{said}");
    }
    let mut garbage = UnixStream::connect(site.proxy.path("admin.sock")).unwrap();
    garbage.write_all(b"\xff{[\n").unwrap();
    assert!(garbage.read(&mut [0; 200]).unwrap() > 0);

    // Keys and passwords are not read, since the caller may have no right to them.
    std::fs::write(&file, format!("{ADMIN_SIDE}[tls]\nkey = 'absent'")).unwrap();
    assert_eq!(run(&["stats"]).0, 0);
    site.proxy.final_counts();
    for command in [&["stats"][..], &["invalidate"], &["explain", SUFFIX]] {
        let (code, said) = run(command);
        assert!(code == 1 && said.contains("no proxy is running"), "{said}");
    }
    std::fs::write(&file, "").unwrap();
    assert_has(&run(&["stats"]).1, &["`socket` under [admin]"]);
}

#[test]
fn schema_prints_each_file() {
    for (arguments, file) in [
        (&[][..], "ttl.ldif"),
        (&["openldap-conf"], "ttl.schema"),
        (&["389ds"], "389ds.ldif"),
        (&["ad"], "active-directory.ldif"),
    ] {
        let path = format!("{}/schema/{file}", env!("CARGO_MANIFEST_DIR"));
        let printed = run(Proxy::command().arg("schema").args(arguments));
        assert_eq!(printed, std::fs::read_to_string(path).unwrap());
    }
}
