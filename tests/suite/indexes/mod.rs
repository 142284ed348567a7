//! `[[preload]] index`: lookups that hit the first time. `living` holds it against random writes.

mod changes;
mod check;
mod lifetimes;
mod loading;
mod lookups;

use crate::support::request::*;
use crate::support::*;

/// What the proxy logs when a table is first loaded.
pub const LOADED: &str = "loaded an index";

/// The start of a `[[preload]]` of the people.
const PEOPLE_PRELOAD: &str = "[[preload]]
base = 'ou=people,dc=example,dc=org'
filter = '(objectClass=inetOrgPerson)'
";

/// The rest of the usual preload.
const BY_UID_AND_MAIL: &str = "attributes = ['uid', 'sn', 'cn']\nindex = ['uid', 'mail']\n";

/// Starts a site with an index of the people. `tables` go first, and `keys` end the preload.
fn site_of(slapd: Slapd, tables: &str, keys: &str) -> Site {
    let site = Site::of(slapd, &format!("{ADMIN_SIDE}{tables}{PEOPLE_PRELOAD}{keys}"));
    site.proxy.await_log(LOADED, 1);
    site
}

fn usual_site() -> Site {
    site_of(Slapd::start(), LONG_LIFETIMES, BY_UID_AND_MAIL)
}

fn slapd_with(people: &[Request]) -> Slapd {
    with_people(Slapd::start(), people)
}

fn with_people(slapd: Slapd, people: &[Request]) -> Slapd {
    let mut admin = slapd.admin();
    for person in people {
        admin.succeed(person);
    }
    slapd
}

/// Builds the lookup of the people that match `term`. No two are the same search, so that only an
/// index can make one a hit.
fn by(term: &str) -> Request {
    let filter = format!("(&(objectClass=inetOrgPerson){term})");
    search(PEOPLE, &filter).attributes("sn").size_limit(fastrand::u32(1000..1 << 30))
}

fn count(proxy: &Proxy, name: &str) -> u64 {
    proxy.stats()["index"][name].as_u64().unwrap()
}

/// Checks that the proxy gives the directory's answer, and tells whether an index has.
#[track_caller]
fn is_indexed(site: &Site, search: &Request) -> bool {
    let before = count(&site.proxy, "hits");
    assert_eq!(site.ask(search), site.slapd.client().ask(search), "{search:?}");
    count(&site.proxy, "hits") > before
}

/// Checks that the lookups of `terms` are right at once, and soon come from the index.
#[track_caller]
fn assert_updated(site: &Site, terms: &[&str]) {
    for term in terms {
        eventually(&format!("{term} is indexed"), || is_indexed(site, &by(term)));
    }
}

fn explain(site: &Site, filter: &str, more: &[&str]) -> String {
    site.proxy.run(&[&["explain", PEOPLE, filter], more].concat())
}
