//! The entries in which a server describes itself, and which clients read on each connection: the
//! root DSE and the schema.

use crate::check::{assert_says, check};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

fn root_dse() -> Request {
    read("").attributes("* namingContexts supportedControl lastUSN highestCommittedUSN")
}

/// Builds the read of the schema that Python's ldap3 sends.
fn schema() -> Request {
    let attributes = "objectClasses attributeTypes createTimestamp modifyTimestamp * +";
    search("cn=Subschema", "(objectClass=subschema)")
        .scope(0)
        .following_aliases()
        .attributes(attributes)
}

#[test]
fn a_public_clients_read_of_the_schema_is_cached_and_outlasts_ordinary_writes() {
    let site = Site::with(&public(BOB));
    let direct = site.assert_cached_faithfully(&schema());
    let mut bob = site.proxy.client().bound_as(BOB);
    assert_eq!(bob.ask(&schema()), direct);

    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    let count = || site.tap.requests(tag::SEARCH_REQUEST).len();
    let before = count();
    assert_eq!([bob.ask(&schema()), site.ask(&schema())], [direct.clone(), direct]);
    assert_eq!(count(), before);
}

#[test]
fn the_root_dse_is_cached_only_with_root_dse_ttl_and_is_asked_for_as_it_came() {
    for settings in ["", "[cache]\nstale_if_error = '1h'"] {
        let mut site = Site::with(settings);
        site.assert_relayed_faithfully(&root_dse());
        assert!(site.proxy.final_counts().contains(" root_dse=2 "));
    }

    let site = Site::with("[cache]\nroot_dse_ttl = '2s'");
    for search in [root_dse(), read(""), read("").attributes("+"), read("").attributes("1.1")] {
        site.assert_cached_faithfully(&search);
        assert_eq!(site.tap.requests(tag::SEARCH_REQUEST).last().unwrap().body, search.body());
    }
    site.assert_relayed_faithfully(&root_dse().types_only());

    let mut ann = site.proxy.client().bound_as(ANN);
    assert_eq!(site.cost(|| ann.succeed(&root_dse())).0, 1);
    sleep_ms(2000);
    assert!(!site.is_hit(&root_dse()));
}

#[test]
fn a_root_dse_that_shows_a_change_counter_is_no_hit() {
    let folder = tempfile::tempdir().unwrap();
    let additions = folder.path().join("root.ldif");
    std::fs::write(&additions, "dn:\nlastUSN: 7\n").unwrap();
    let slapd = Slapd::with(&format!(
        "attributetype ( 2.25.1 NAME 'lastUSN' SYNTAX 1.3.6.1.4.1.1466.115.121.1.27 )\nrootDSE {}",
        additions.display()
    ));
    let site = Site::of(slapd, "[cache]\nroot_dse_ttl = '1h'");

    assert_eq!(site.assert_relayed_faithfully(&root_dse()).values("lastUSN"), ["7"]);
    site.assert_cached_faithfully(&read("").attributes("namingContexts"));

    let checked = |slapd: &Slapd| check(&[&slapd.url()], "[cache]\nroot_dse_ttl = '1h'", &[]);
    assert_says(checked(&site.slapd), 0, &["note  the root DSE has \"lastUSN\""]);
    assert_says(checked(&Slapd::start()), 0, &["ok    the root DSE has no clock"]);
}

#[test]
fn the_root_dse_is_served_in_an_outage_only_within_stale_if_error() {
    let mut slapd = Slapd::start();
    let [strict, lenient] =
        ["", "[cache]\nstale_if_error = '3s'"].map(|it| Proxy::start(&[&slapd.url()], it));
    strict.client().succeed(&root_dse());
    let first = lenient.client().succeed(&root_dse());
    slapd.kill();

    assert_eq!(lenient.client().ask(&root_dse()), first);
    assert_eq!(strict.client().ask(&root_dse()).code(), 52);
    assert_eq!(lenient.client().ask(&read("").attributes("+")).code(), 52);
    eventually("stale_if_error is over", || lenient.client().ask(&root_dse()).code() == 52);
}
