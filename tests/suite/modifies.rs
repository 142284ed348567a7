//! A modify drops only what it can have changed.

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Starts a site, and makes the first modify, at which the proxy reads the schema.
fn site_with(settings: &str) -> Site {
    let site = Site::with(settings);
    site.proxy.admin().succeed(&replace(BOB, "description", &["first"]));
    site.proxy.await_log("read the schema", 1);
    site
}

/// Tells whether each search still hits after the write. All must give the directory's answer.
#[track_caller]
fn survivors<const N: usize>(site: &Site, write: &Request, filters: [&str; N]) -> [bool; N] {
    let searches = filters.map(|filter| search(SUFFIX, filter).attributes("sn cn mail"));
    searches.iter().for_each(|search| drop(site.assert_cached_faithfully(search)));
    site.proxy.admin().succeed(write);
    searches.map(|search| {
        let (cost, answer) = site.cost(|| site.ask(&search));
        assert_eq!(answer, site.slapd.client().ask(&search), "{search:?}");
        cost == 0
    })
}

#[test]
fn answers_that_neither_hold_the_entry_nor_test_the_attribute_stay() {
    let site = site_with("");
    let write = replace(ANN, "mail", &["new"]);
    let kept = ["(uid=bob)", "(uid=nobody)", "(&(objectClass=person)(cn=c*))", "(name=bob)"];
    assert_eq!(survivors(&site, &write, kept), [true; 4]);
    let write = replace(ANN, "mail", &["newer"]);
    let dropped = ["(uid=ann)", "(mail=newer)", "(&(uid=a*)(!(mail=new)))"];
    assert_eq!(survivors(&site, &write, dropped), [false; 3]);
}

#[test]
fn aliases_oids_options_and_supertypes_are_resolved() {
    let site = site_with("");
    for (index, name) in ["sn", "SURNAME", "2.5.4.4", "sn;lang-de"].into_iter().enumerate() {
        let filters = ["sn", "surname", "2.5.4.4", "name"].map(|it| format!("({it}=v{index})"));
        let write = replace(ANN, name, &[format!("v{index}")]);
        assert_eq!(survivors(&site, &write, filters.each_ref().map(|it| &**it)), [false; 4]);
    }
}

#[test]
fn a_filter_in_doubt_is_dropped_by_any_modify_in_its_scope() {
    let site = site_with("");
    let filters = ["(modifyTimestamp>=29990101000000Z)", "(unknown=a)", "(uid=bob)"];
    assert_eq!(survivors(&site, &replace(ANN, "mail", &["a"]), filters), [false, false, true]);
    let search = search(PEOPLE, "(:2.5.13.2:=found)").attributes("sn");
    site.assert_cached_faithfully(&search);
    site.proxy.admin().succeed(&replace(ANN, "title", &["found"]));
    assert_eq!(site.ask(&search).dns(), [ANN]);
}

#[test]
fn a_modify_that_may_do_more_than_it_says_drops_all_that_its_entry_may_match() {
    let site = site_with("");
    for write in [
        replace(BOB, "objectClass", &["inetOrgPerson", "cacheObject"]),
        replace(BOB, "mail", &["a"]).control(MANAGE_DSA_IT, false, None),
    ] {
        let filters = ["(uid=bob)", "(cn=c*)", "(uid=cy)"];
        assert_eq!(survivors(&site, &write, filters), [false, false, true], "{write:?}");
    }
}

#[test]
fn a_write_whose_entry_cannot_be_read_is_acknowledged_and_seen_all_the_same() {
    let busy = Fault::Replace(result(tag::SEARCH_RESULT_DONE, 51).body());
    for fault in [busy, Fault::Hold] {
        let site = site_with("");
        site.tap.inject(READ_BACK, usize::MAX, fault);
        for (write, filter) in [
            (replace(ANN, "mail", &["a"]), "(&(uid=ann)(mail=a))"),
            (add_person("dee", "", ""), "(uid=dee)"),
            (rename(&person("dee"), "uid=di"), "(uid=di)"),
            (delete(&person("di")), "(uid=di)"),
        ] {
            let search = search(SUFFIX, filter).attributes("cn");
            let before = site.ask(&search);
            site.proxy.admin().succeed(&write);

            let after = site.ask(&search);
            assert!(after != before && after == site.slapd.client().ask(&search), "{write:?}");
        }
    }
}

#[test]
fn a_result_waits_for_its_read_back_and_a_client_that_leaves_meanwhile_loses_nothing() {
    let site = site_with("");
    site.ann();
    site.tap.inject(READ_BACK, 1, Fault::Hold);
    let mut admin = site.proxy.admin();
    admin.send(&replace(ANN, "sn", &["new"]));
    site.tap.await_held(1);
    assert_eq!(site.proxy.lines_with("write invalidates").len(), 1);

    drop(admin);
    site.tap.release();
    site.proxy.await_log("write invalidates", 2);
    assert_eq!(site.ann(), "new");
}

#[test]
fn writes_that_are_pipelined_behind_a_delete_are_all_made_and_seen() {
    let site = site_with("");
    let mut admin = site.proxy.admin();
    admin.succeed(&add_person("dee", "", ""));
    assert_eq!(site.ask(&lookup("dee")).dns().len(), 1);

    let ids =
        admin.send_all([&delete(&person("dee")), &replace(ANN, "sn", &["new"]), &delete(BOB)]);
    assert!(ids.into_iter().all(|id| admin.answer(id).code() == 0));
    assert!(site.ask(&lookup("dee")).dns().is_empty() && site.ann() == "new");
}

#[test]
fn a_fetch_that_a_modify_of_its_entry_overtakes_is_not_stored() {
    let site = site_with("");
    site.tap.inject("uid\x04\x03ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(&lookup("ann"));
    site.tap.await_held(1);
    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    site.tap.release();
    assert_eq!(client.answer(id).values("sn"), ["old"]);
    assert_eq!(site.ann(), "new");
}

#[test]
fn it_can_be_turned_off_and_is_off_where_the_schema_is_hidden() {
    let site = site_with("");
    site.reload("[cache]\ninvalidate_by_attribute = false");
    assert_eq!(survivors(&site, &replace(ANN, "mail", &["a"]), ["(uid=bob)"]), [false]);

    let slapd = Slapd::with("access to dn.base=cn=Subschema by * none");
    let site = Site::of(slapd, "");
    site.proxy.admin().succeed(&replace(BOB, "description", &["first"]));
    site.proxy.await_log("the schema is not readable", 1);
    assert_eq!(survivors(&site, &replace(ANN, "mail", &["a"]), ["(uid=bob)"]), [false]);
}
