//! Promise 4 for an identity whose first fetch is under way during a write, so that it has no
//! cached answer yet.

use crate::support::request::*;
use crate::support::*;

/// Without `hasSubordinates`, as in 389 DS and Samba, only a search finds an entry's children.
const HIDING_CHILDREN: &str = "access to attrs=hasSubordinates by * none";

#[test]
fn a_first_fetch_does_not_outlast_a_change_to_the_value_that_its_entry_inherits() {
    let overlays = format!("overlay collect\ncollectinfo {PEOPLE} l");
    let additions =
        Additions { global: "moduleload collect", access: HIDING_CHILDREN, overlays: &overlays };
    let site = Site::of(additions.start(), LONG_LIFETIMES);

    let inherited = lookup("ann").attributes("l");
    let early = overtake(&site, &inherited, "ann", &replace(PEOPLE, "l", &["oslo"]));
    assert!(early.values("l").is_empty());
    assert_eq!(site.ask(&inherited).values("l"), ["oslo"]);
}

#[test]
fn a_first_fetch_does_not_outlast_the_move_of_an_entry_that_only_its_identity_sees() {
    let [lab, moved] = ["lab", "moved"].map(|name| format!("ou={name},{SUFFIX}"));
    let access =
        format!("{HIDING_CHILDREN}\naccess to filter=(cn=sensor) by anonymous read by * none");
    let slapd = Additions { access: &access, ..Additions::default() }.start();
    slapd.admin().succeed(&add(&lab, "organizationalUnit", "ou: lab"));
    slapd.admin().succeed(&add(&format!("cn=sensor,{lab}"), "device", "cn: sensor"));

    // The account is the first to be asked about the renamed entry, and finds no child.
    let site = Site::of(slapd, &format!("{LONG_LIFETIMES}{}", public(BOB)));
    let sensor = search(SUFFIX, "(cn=sensor)").attributes("cn");
    let early = overtake(&site, &sensor, "sensor", &rename(&lab, "ou=moved"));
    assert_eq!(early.dns(), [format!("cn=sensor,{lab}")]);
    assert_eq!(site.ask(&sensor).dns(), [format!("cn=sensor,{moved}")]);
}

/// Returns the answer to an anonymous `search` for `value`, which is held until `write` has been
/// acknowledged.
fn overtake(site: &Site, search: &Request, value: &str, write: &Request) -> Answer {
    site.tap.inject(ber::string(value), 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(search);
    site.tap.await_held(1);

    site.proxy.admin().succeed(write);
    site.tap.release();
    client.answer(id)
}
