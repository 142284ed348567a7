//! Propagation from an answer that a lagging server has given. The test plays the part of
//! replication itself.

use crate::failover::{caching_site_with, second_server};
use crate::support::request::*;
use crate::support::*;

#[test]
fn a_value_that_a_lagging_server_still_has_is_not_propagated() {
    let second = second_server("");
    let settings = format!("{LONG_LIFETIMES}\n[[rule]]\npropagate = ['uid', 'cn']");
    let site = caching_site_with(&second, "", &settings);
    let by = |filter| site.ask(&search(PEOPLE, filter).attributes("sn"));

    let write = replace(BOB, "cn", &["Robert"]);
    site.proxy.admin().succeed(&write);

    // This search moves to the second server. Its answer does not show what the write has changed.
    site.tap.inject("bob", 1, Fault::unavailable(0x65));
    assert_eq!(by("(uid=bob)").dns(), [BOB]);

    second.admin().succeed(&write);
    assert!(by("(cn=Bob)").dns().is_empty());
}
