//! How an index is loaded, and that a table which is not whole answers nothing.

use super::*;
use crate::support::protocol::tag;

#[test]
fn a_size_limit_is_met_by_reading_in_parts_and_otherwise_proves_nothing() {
    let access = "access to filter=(uid=u39) attrs=entryUUID,uidNumber by * none";
    let slapd = Additions { global: "sizelimit 10", access, ..Additions::default() }.start();
    let mut site = site_of(
        with_people(slapd, &numbered_people(40)),
        LONG_LIFETIMES,
        "index = ['uidNumber', 'uid']",
    );
    assert_eq!(count(&site.proxy, "entries"), 43);
    for term in ["(uid=u39)", "(uid=u40)", "(uidNumber=38)", "(uidNumber=39)"] {
        assert!(is_indexed(&site, &by(term)), "{term}");
    }
    assert_has(&site.proxy.run(&["check"]), &["entries: 43, which take", "read in parts"]);

    // No term tells the entries apart by the first of these, and the second has no rule for one.
    site.slapd.admin().succeed(&replace(&person("u1"), "homeDirectory", &["/home"]));
    for key in ["gidNumber", "homeDirectory"] {
        site.restart(&format!("{ADMIN_SIDE}{PEOPLE_PRELOAD}index = ['{key}']"));
        site.proxy.await_log("the directory did not send every entry", 1);

        assert!(!is_indexed(&site, &by(&format!("({key}=7)"))));
        let explanation = explain(&site, &format!("(&(objectClass=inetOrgPerson)({key}=7))"), &[]);
        assert_has(&explanation, &["not loaded: the directory did not send every entry"]);
    }
}

#[test]
fn an_entry_that_moves_into_a_part_that_was_read_already_is_not_lost() {
    let slapd = Additions { global: "sizelimit 10", ..Additions::default() }.start();
    let lifetimes = "[cache]\ndefault_ttl = '1h'\nnegative_ttl = '1s'\n";
    let slapd = with_people(slapd, &numbered_people(14));
    // The first search is cut off before this entry.
    let renumber = |number| replace(&person("u13"), "uidNumber", &[number]);
    slapd.admin().succeed(&renumber("-1"));
    let site = site_of(slapd, lifetimes, "index = ['uidNumber']");

    // The part with the higher numbers is read first. The marker is the end of its term.
    site.tap.inject("\x04\x09uidNumber\x04\x015", 1, Fault::Hold);
    site.tap.await_held(1);
    site.slapd.admin().succeed(&renumber("100"));
    // A load begins with a search for aliases, so no later one can make up for this one.
    site.tap.inject("alias", usize::MAX, Fault::unavailable(tag::SEARCH_RESULT_DONE));
    site.tap.release();

    let moved = || by("(uidNumber=100)");
    eventually("the load has ended", || site.ask(&moved()).entries().count() == 1);
    eventually("the entry is indexed", || is_indexed(&site, &moved()));
}

#[test]
fn a_load_that_loses_its_connection_proves_nothing() {
    let slapd = slapd_with(&numbered_people(20));
    let tap = Tap::start(slapd.port);
    tap.inject(PAGED, usize::MAX, Fault::CutAfter(5));
    let proxy =
        Proxy::start(&[&tap.url()], &format!("{ADMIN_SIDE}{PEOPLE_PRELOAD}{BY_UID_AND_MAIL}"));
    proxy.await_log("an index could not be loaded", 1);

    let site = Site { proxy, tap, slapd };
    assert!(!is_indexed(&site, &by("(uid=u19)")) && !is_indexed(&site, &by("(uid=nobody)")));
    assert_eq!(site.proxy.stats()["index"]["bytes"], 0);
}

#[test]
fn a_table_exceeds_max_result_size_but_counts_towards_max_size() {
    let description = format!("description: {}", "x".repeat(20_000));
    let large: Vec<_> = (0..30).map(|it| add_person(&format!("u{it}"), "", &description)).collect();
    let cache = |size| format!("[cache]\nmax_size = '{size}'\nmax_result_size = '64KiB'\n");
    let mut site = site_of(slapd_with(&large), &cache("1MiB"), "index = ['uid']\npage_size = 7");
    assert!(is_indexed(&site, &by("(uid=u29)")));

    let mut client = site.proxy.client();
    for number in (0..30).cycle().take(120) {
        client.succeed(&read(&person(&format!("u{number}"))));
    }
    let bytes = site.proxy.stats()["cache"]["bytes"].as_u64().unwrap();
    let of_table = count(&site.proxy, "bytes");
    assert!(of_table > 600_000 && (of_table + 100_000..=1 << 20).contains(&bytes), "{bytes}");

    site.restart(&format!("{ADMIN_SIDE}{}{PEOPLE_PRELOAD}index = ['uid']", cache("512KiB")));
    site.proxy.await_log("does not fit in seven eighths of cache.max_size", 1);
    assert!(!is_indexed(&site, &by("(uid=u0)")));

    // Each attempt evicts most of the cache, so the next must not follow as after other failures.
    sleep_ms(1000);
    assert_eq!(count(&site.proxy, "loads"), 1);
}

#[test]
fn a_table_whose_rows_all_change_is_loaded_even_if_two_would_not_fit() {
    let text = |letter: &str| letter.repeat(20_000);
    let people =
        (0..30).map(|it| add_person(&format!("u{it}"), "", &format!("title: {}", text("a"))));
    let cache = "[cache]\nmax_size = '1MiB'\ndefault_ttl = '2s'\n";
    let site = site_of(slapd_with(&people.collect::<Vec<_>>()), cache, "index = ['uid']");

    let mut admin = site.slapd.admin();
    for number in 0..30 {
        admin.succeed(&replace(&person(&format!("u{number}")), "title", &[text("b")]));
    }
    sleep_ms(2000);
    eventually("it is loaded", || is_indexed(&site, &by("(uid=u0)").attributes("title")));
}

#[test]
fn a_reload_keeps_an_unchanged_table_and_a_purge_does_not() {
    let site = usual_site();
    let settings = |keys: &str| format!("{ADMIN_SIDE}{LONG_LIFETIMES}{PEOPLE_PRELOAD}{keys}");
    site.reload(&settings(BY_UID_AND_MAIL));
    assert!(is_indexed(&site, &by("(uid=bob)")));
    assert_eq!(count(&site.proxy, "loads"), 1);

    site.rename_ann("new");
    site.proxy.run(&["invalidate", ANN]);
    assert_updated(&site, &["(uid=ann)"]);

    let bytes = || site.proxy.stats()["cache"]["bytes"].as_u64().unwrap();
    let without_table = bytes() - count(&site.proxy, "bytes");
    site.reload(&format!("{ADMIN_SIDE}{LONG_LIFETIMES}"));
    eventually("the table is freed", || bytes() <= without_table);
    assert!(!is_indexed(&site, &by("(uid=bob)")));
}

#[test]
fn an_attribute_that_cannot_be_indexed_is_named() {
    let slapd = Slapd::start();
    for (name, cause) in [
        ("nosuch", "schema has no attribute nosuch"),
        ("userPassword", "userPassword may hold a password"),
        ("objectClass", "the values of objectClass are not text"),
        ("userid", "the directory sends userid as uid, so write that"),
        ("entryUUID", "entryUUID is operational"),
    ] {
        let proxy = Proxy::start(&[&slapd.url()], &format!("{PEOPLE_PRELOAD}index = ['{name}']"));
        proxy.await_log(cause, 1);
        assert_eq!(proxy.client().ask(&by("(uid=ann)")), slapd.client().ask(&by("(uid=ann)")));
    }
}

/// Returns the adds of people whose `uidNumber`s count from 0.
fn numbered_people(size: usize) -> Vec<Request> {
    let person = |number| {
        let numbers = format!("uidNumber: {number}; gidNumber: 100; homeDirectory: /");
        add_person(&format!("u{number}"), "posixAccount", &numbers)
    };
    (0..size).map(person).collect()
}
