//! A change costs only the answers that it alters, whether it is a write through the proxy or is
//! made directly under a watch.
//!
//! Each test names the searches whose answers the change *alters*, and some bystanders that it must
//! *spare*. The directory and the `Reader` that check this are at the end, and other files use
//! them too.

use crate::support::protocol::{code, tag};
use crate::support::request::*;
use crate::support::*;
use crate::watch::{FOLLOWING, watch};

#[test]
fn a_modify_spares_other_users_and_the_same_users_answers_that_do_not_show_it() {
    let change = replace(&person("dee"), "loginShell", &["/bin/zsh"]);
    let altered = [user("dee"), find("(loginShell=/bin/zsh)"), find("(loginShell=/bin/sh)")];
    let spared = [by_mail("dee"), groups_of("dee"), find("(loginShell=/bin/csh)")];
    assert_costs_only(&change, &altered, &spared);
}

#[test]
fn a_required_term_narrows_the_other_terms() {
    let with_status = |uid| find(&format!("(&(uid={uid})(employeeType=active))"));
    let with_title = |uid| find(&format!("(&(uid={uid})(title=*))"));

    let change = replace_all(&person("gus"), "employeeType: active; title: Clerk");
    let spared = [with_status("dee"), with_status("nobody"), with_title("dee")];
    assert_costs_only(&change, &[with_status("gus"), with_title("gus")], &spared);
}

#[test]
fn a_new_member_of_a_posix_group_spares_the_lookups_of_the_others() {
    let group = format!("cn=unix,{SUFFIX}");
    let member =
        |uid: &str| find(&format!("(&(objectClass=posixGroup)(memberUid={uid}))")).attributes("cn");
    let members: Vec<_> = (0..300).map(|number| format!("u{number}")).collect();

    for route in [Route::ThroughProxy, Route::UnderWatch] {
        let slapd = company();
        slapd.admin().succeed(&add(&group, "posixGroup", "gidNumber: 7"));
        slapd.admin().succeed(&replace(&group, "memberUid", &members));
        let site = route.site(slapd, "");

        let change = modify_values(&group, "memberUid", &["u1"], &["dee"]);
        route.check(&site, &change, &[member("dee"), member("u1")], &[member("u2"), member("gus")]);
    }
}

#[test]
fn a_login_that_stamps_the_entry_spares_the_answers_that_do_not_show_the_stamp() {
    let spared = with_bystanders(&[user("dee"), by_mail("dee"), groups_of("dee")]);
    let stamp = read(&person("dee")).attributes("authTimestamp");

    let site = Route::ThroughProxy.site(company(), "");
    let cached = Reader::of(&site).cache(&[], &spared);
    site.proxy.client().bound_as(&person("dee"));
    assert_eq!(site.slapd.client().ask(&stamp).values("authTimestamp").len(), 1);
    Reader::of(&site).assert_current(&cached);

    let site = Route::UnderWatch.site(company(), "");
    let cached = Reader::of(&site).cache(&[stamp], &spared);
    site.slapd.client().bound_as(&person("dee"));
    Reader::of(&site).await_current(&cached);
}

#[test]
fn a_password_modify_changes_only_the_entry_that_it_names() {
    let change = password_modify(Some(&person("dee")), "changed");
    assert_costs_only(&change, &[read(&person("dee")).attributes("entryCSN")], &[]);
}

#[test]
fn a_password_modify_without_a_name_changes_only_the_entry_of_its_sender() {
    let site = Route::ThroughProxy.site(company(), "");
    let mut dee = site.proxy.client().bound_as(&person("dee"));

    let altered = [read(&person("dee")).attributes("entryCSN")];
    let cached = Reader::of(&site).cache(&altered, &with_bystanders(&[]));
    dee.succeed(&password_modify(None, "changed"));
    Reader::of(&site).assert_current(&cached);
}

#[test]
fn refreshing_a_dynamic_entry_changes_only_that_entry() {
    let fields = [ber::element(0x80, person("guest")), ber::number(0x81, 7200)];
    let refresh = extended("1.3.6.1.4.1.1466.101.119.1", Some(ber::nested(tag::SEQUENCE, &fields)));
    let altered = [read(&person("guest")).attributes("entryExpireTimestamp")];

    for route in ROUTES {
        let slapd = company();
        slapd.admin().succeed(&add_person("guest", "dynamicObject", ""));
        route.check(&route.site(slapd, ""), &refresh, &altered, &with_bystanders(&[]));
    }
}

#[test]
fn an_add_ends_only_the_absence_of_its_own_entry() {
    let altered = [
        user("hal"),
        user("hal").following_aliases(),
        by_mail("hal"),
        read(&person("hal")),
        find("(uid=h*)"),
    ];
    assert_costs_only(&add_employee("hal", "active"), &altered, &[groups_of("hal"), user("dee")]);
}

#[test]
fn a_delete_spares_the_other_members_of_the_users_groups() {
    let altered = [user("dee"), by_mail("dee"), groups_of("dee"), read(STAFF).attributes("member")];
    assert_costs_only(&delete(&person("dee")), &altered, &[read(TEAM).attributes("member")]);
}

#[test]
fn a_rename_spares_the_other_members_of_the_users_groups() {
    let altered = [
        user("dee"),
        user("di"),
        by_mail("dee"),
        groups_of("dee"),
        groups_of("di"),
        read(&person("di")),
        read(STAFF).attributes("member"),
    ];
    let spared = [read(TEAM).attributes("member")];
    assert_costs_only(&rename(&person("dee"), "uid=di"), &altered, &spared);
}

#[test]
fn joining_a_group_spares_its_other_members() {
    let altered = [user("dee"), groups_of("dee"), members_of(TEAM), read(TEAM)];
    assert_costs_only(&join(TEAM, &person("dee")), &altered, &[read(STAFF)]);
}

#[test]
fn joining_the_staff_group_spares_the_rest_of_the_staff() {
    let altered = [user("gus"), groups_of("gus"), members_of(STAFF), read(STAFF)];
    let spared = [user("dee"), groups_of("dee"), read(STAFF).attributes("cn")];
    assert_costs_only(&join(STAFF, &person("gus")), &altered, &spared);
}

#[test]
fn leaving_the_staff_group_spares_the_rest_of_the_staff() {
    let altered = [user("dee"), groups_of("dee"), members_of(STAFF), read(STAFF)];
    let spared = [user("fay"), groups_of("fay"), read(STAFF).attributes("cn")];
    assert_costs_only(&leave(STAFF, &person("dee")), &altered, &spared);
}

#[test]
fn an_anonymous_watch_drops_what_only_an_account_can_read_and_spares_its_other_answers() {
    let site = Route::UnderWatch.site(company(), &public(BOB));
    let mut account = Reader::of(&site).bound_as(BOB);

    // Anonymous may not read `mobile`, so the feed's event does not show what has changed.
    let altered =
        [lookup("ann").attributes("mobile"), find("(mobile=555 0100)"), find("(mobile=555 0199)")];
    let cached = account.cache(&altered, &with_bystanders(&[]));
    site.slapd.admin().succeed(&replace(ANN, "mobile", &["555 0199"]));
    account.await_current(&cached);

    let cached = account.cache(&[user("gus"), groups_of("gus")], &with_bystanders(&[]));
    site.slapd.admin().succeed(&join(STAFF, &person("gus")));
    account.await_current(&cached);
}

#[test]
fn read_only_extended_operations_drop_nothing() {
    let fast_bind = "1.2.840.113556.1.4.1781";
    let extdom = ["", ".1", ".2"].map(|version| format!("2.16.840.1.113730.3.8.10.4{version}"));
    let success = result(tag::EXTENDED_RESPONSE, code::SUCCESS).body();

    let site = Route::ThroughProxy.site(company(), "");
    let cached = Reader::of(&site).cache(&[], &with_bystanders(&[]));
    for oid in extdom.iter().map(String::as_str).chain([fast_bind]) {
        site.tap.inject(oid, 1, Fault::Refuse(success.clone()));
        site.proxy.client().succeed(&extended(oid, None));
        Reader::of(&site).assert_current(&cached);
    }
}

#[test]
fn a_burst_of_600_direct_changes_spares_the_bystanders() {
    let site = Route::UnderWatch.site(company(), "");
    let altered = [user("new0"), user("new300"), user("new599")];
    let cached = Reader::of(&site).cache(&altered, &with_bystanders(&[]));

    // The events pile up while the proxy is stopped, so that it reads them without a pause.
    let mut admin = site.slapd.admin();
    site.proxy.signal("STOP");
    for number in 0..600 {
        admin.succeed(&add_person(&format!("new{number}"), "", ""));
    }
    site.proxy.signal("CONT");

    Reader::of(&site).await_current(&cached);
}

#[test]
fn explain_names_the_entry_and_the_source_of_the_change_that_last_dropped_an_answer() {
    for (route, source) in [(Route::ThroughProxy, "write"), (Route::UnderWatch, "feed")] {
        let site = route.site(company(), "");
        let last_dropped = || {
            let said = site.proxy.run(&["explain", PEOPLE, "(uid=dee)", "sn"]);
            said.lines().find(|line| line.starts_with("last drop")).map(str::to_owned)
        };
        Reader::of(&site).cache(&[lookup("dee")], &[]);

        // The later change has nothing to do with the answer, so it must not get the blame.
        route.writer(&site).succeed(&replace(&person("dee"), "sn", &["new"]));
        route.check(&site, &replace(BOB, "sn", &["new"]), &[lookup("bob")], &[]);

        assert_has(&last_dropped().expect("a line on the drop"), &[&person("dee"), source]);
    }
}

#[test]
fn stats_and_the_metrics_count_wide_drops_by_cause_and_leave_narrow_ones_out() {
    for route in ROUTES {
        let site = route.site(company(), "");
        let wide_drops = || site.proxy.stats()["wide_drops"].as_object().unwrap().clone();
        let before = wide_drops();

        route.check(&site, &join(STAFF, &person("gus")), &[user("gus")], &[]);
        assert_eq!(wide_drops(), before, "{route:?}");

        route.check(&site, &rename(PEOPLE, "ou=folk"), &[read(ANN)], &[]);
        let mut grown = wide_drops();
        grown.retain(|cause, count| before.get(cause) != Some(count));
        assert_eq!(grown.len(), 1, "{route:?}: {grown:?}");

        let cause = grown.keys().next().unwrap();
        let series = format!("ttldap_wide_drops_total{{cause=\"{cause}\"}}");
        eventually("the metric agrees", || wide_drops()[cause] == site.proxy.metric(&series));
        assert_has(&site.proxy.run(&["stats"]), &[cause]);
    }
}

/// Makes the change by each route in a new `company`. The altered answers must follow it, and both
/// `spared` and the usual bystanders must still hit.
#[track_caller]
fn assert_costs_only(change: &Request, altered: &[Request], spared: &[Request]) {
    for route in ROUTES {
        route.check(&route.site(company(), ""), change, altered, &with_bystanders(spared));
    }
}

/// The DN of a small group in the `company`.
pub const TEAM: &str = "cn=team,ou=groups,dc=example,dc=org";

/// The `[cache]` table under which no answer expires during a test.
pub const LONG_LIFETIMES: &str = "[cache]\ndefault_ttl = '1h'\nnegative_ttl = '1h'\n";

/// Starts a directory that keeps `memberOf`, repairs references and stamps logins. Beside the usual
/// entries it has Dee, Eve and Fay, who are the staff, and Gus, who is in no group. Eve and Fay are
/// also the team.
pub fn company() -> Slapd {
    let slapd = Additions {
        global: "moduleload refint\nmoduleload lastbind",
        overlays: "overlay refint\nrefint_attributes seeAlso\noverlay lastbind",
        ..Additions::default()
    }
    .start();

    let mut admin = slapd.admin();
    for (uid, status) in [("dee", "active"), ("eve", "active"), ("fay", "active"), ("gus", "new")] {
        admin.succeed(&add_employee(uid, status));
    }
    admin.succeed(&replace(STAFF, "member", &["dee", "eve", "fay"].map(person)));
    admin.succeed(&add(TEAM, "groupOfNames", &format!("member: {}", person("eve"))));
    admin.succeed(&join(TEAM, &person("fay")));
    slapd
}

/// Lines to add to the usual slapd.conf.
#[derive(Default)]
pub struct Additions<'a> {
    /// The lines that go before the database.
    pub global: &'a str,
    /// The access rules that go before the usual ones.
    pub access: &'a str,
    /// The lines that go after the usual overlays.
    pub overlays: &'a str,
}

impl Additions<'_> {
    /// Starts a server with these lines and the usual entries.
    pub fn start(&self) -> Slapd {
        let config = include_str!("support/slapd.conf")
            .replace("@SCHEMA@", concat!(env!("CARGO_MANIFEST_DIR"), "/schema"))
            .replace("@GLOBAL@", self.global)
            .replacen("access to", &format!("{}\naccess to", self.access), 1)
            .replace("database monitor", &format!("{}\ndatabase monitor", self.overlays));
        Slapd::from_config(&config, include_str!("support/entries.ldif"))
    }
}

/// Builds the add of a user with a shell, a mail address, a password and an `employeeType`.
pub fn add_employee(uid: &str, status: &str) -> Request {
    let attributes = format!(
        "uidNumber: 7; gidNumber: 100; homeDirectory: /home/{uid}; loginShell: /bin/sh; \
         mail: {uid}@example.org; employeeType: {status}; userPassword: {PASSWORD}"
    );
    add_person(uid, "posixAccount", &attributes)
}

/// Builds the modify that adds one member to a group.
pub fn join(group: &str, member: &str) -> Request {
    modify_values(group, "member", &[], &[member])
}

/// Builds the modify that takes one member out of a group.
pub fn leave(group: &str, member: &str) -> Request {
    modify_values(group, "member", &[member], &[])
}

/// Builds the modify that deletes some values of the attribute `name`, and then adds others.
pub fn modify_values(dn: &str, name: &str, deleted: &[&str], added: &[&str]) -> Request {
    const ADD: u32 = 0;
    const DELETE: u32 = 1;

    let mut changes = Vec::new();
    for (operation, values) in [(DELETE, deleted), (ADD, added)] {
        if !values.is_empty() {
            let fields = [ber::number(tag::ENUMERATED, operation), attribute(name, values)];
            changes.push(ber::nested(tag::SEQUENCE, &fields));
        }
    }
    Request::new(tag::MODIFY_REQUEST, &[ber::string(dn), ber::nested(tag::SEQUENCE, &changes)])
}

/// Builds the Password Modify operation (RFC 3062), for the entry `dn` or else for its sender.
pub fn password_modify(dn: Option<&str>, password: &str) -> Request {
    let identity = dn.map(|dn| ber::element(0x80, dn)).unwrap_or_default();
    let value = ber::nested(tag::SEQUENCE, &[identity, ber::element(0x82, password)]);
    extended("1.3.6.1.4.1.4203.1.11.1", Some(value))
}

/// Builds a search of the whole directory that shows only `cn`.
pub fn find(filter: &str) -> Request {
    search(SUFFIX, filter).attributes("cn")
}

/// Builds the search for a user's shell and groups.
pub fn user(uid: &str) -> Request {
    find(&format!("(uid={uid})")).attributes("cn loginShell memberOf")
}

/// Builds the search for a user by either mail address or name.
pub fn by_mail(uid: &str) -> Request {
    find(&format!("(|(mail={uid}@example.org)(uid={uid}))"))
}

/// Builds the search for the groups that list a user.
pub fn groups_of(uid: &str) -> Request {
    find(&format!("(member={})", person(uid)))
}

/// Builds the search for the users whose `memberOf` names a group.
pub fn members_of(group: &str) -> Request {
    find(&format!("(memberOf={group})"))
}

/// Returns `more` and the usual bystanders: the searches for Eve, who is in every group of the
/// `company`, and for a user who does not exist.
pub fn with_bystanders(more: &[Request]) -> Vec<Request> {
    let eve = [user("eve"), by_mail("eve"), groups_of("eve"), user("eve").following_aliases()];
    let absent = [user("nobody"), user("nobody").following_aliases(), read(&person("nobody"))];
    [&eve[..], &absent, more].concat()
}

/// The way by which the proxy learns of a change.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// The change is a write through the proxy, which has no watch.
    ThroughProxy,
    /// The change is made directly, and the proxy has an anonymous watch on the whole directory.
    UnderWatch,
}

/// Every `Route`.
pub const ROUTES: [Route; 2] = [Route::ThroughProxy, Route::UnderWatch];

impl Route {
    /// Starts a site with long lifetimes in front of `slapd`, and waits for its feed if it has one.
    /// `settings` continues the `[upstream]` table.
    pub fn site(self, slapd: Slapd, settings: &str) -> Site {
        let tap = Tap::start(slapd.port);
        let start =
            |tables: &str| Proxy::start(&[&tap.url()], &format!("{settings}{ADMIN_SIDE}{tables}"));

        let proxy = match self {
            Self::ThroughProxy => start(LONG_LIFETIMES),
            Self::UnderWatch => {
                let proxy = start(&watch(SUFFIX));
                proxy.await_log(FOLLOWING, 1);
                proxy
            }
        };
        Site { proxy, tap, slapd }
    }

    /// Connects the administrator whose writes take this route.
    pub fn writer(self, site: &Site) -> Client {
        match self {
            Self::ThroughProxy => site.proxy.admin(),
            Self::UnderWatch => site.slapd.admin(),
        }
    }

    /// Caches the searches anonymously, and makes the change. The altered answers must follow it,
    /// and the spared ones must still hit.
    #[track_caller]
    pub fn check(self, site: &Site, change: &Request, altered: &[Request], spared: &[Request]) {
        let mut reader = Reader::of(site);
        let cached = reader.cache(altered, spared);
        self.writer(site).succeed(change);
        self.assert_seen(&mut reader, &cached);
    }

    /// Checks the cache after a change that took this route. Only a feed may take a while.
    #[track_caller]
    pub fn assert_seen(self, reader: &mut Reader, cached: &Cached) {
        // The test's output is shown only if it fails, and then says which route was the last.
        println!("checking a change {self:?}");
        match self {
            Self::ThroughProxy => reader.assert_current(cached),
            Self::UnderWatch => reader.await_current(cached),
        }
    }
}

/// One identity's connections to a proxy and to its directory, for comparing their answers.
///
/// It tells hits by the proxy's own counter, since the proxy also sends the directory searches of
/// its own. So the proxy needs `ADMIN_SIDE`, and no other client may search meanwhile.
pub struct Reader<'a> {
    pub proxy: &'a Proxy,
    pub proxied: Client,
    pub direct: Client,
}

/// The searches whose answers were cached before a change.
pub struct Cached {
    /// The searches that the change alters, each with the directory's answer before it.
    altered: Vec<(Request, Answer)>,
    /// The searches whose copies the change must leave alone.
    spared: Vec<Request>,
}

impl<'a> Reader<'a> {
    /// Connects anonymously to a proxy and its directory.
    pub fn new(proxy: &'a Proxy, slapd: &Slapd) -> Self {
        Self { proxy, proxied: proxy.client(), direct: slapd.client() }
    }

    /// Connects anonymously to a site.
    pub fn of(site: &'a Site) -> Self {
        Self::new(&site.proxy, &site.slapd)
    }

    /// Binds both connections as `dn`.
    pub fn bound_as(self, dn: &str) -> Self {
        Self { proxied: self.proxied.bound_as(dn), direct: self.direct.bound_as(dn), ..self }
    }

    /// Searches through the proxy, which must give the directory's answer, and tells whether that
    /// was a hit.
    #[track_caller]
    pub fn is_hit(&mut self, search: &Request) -> bool {
        let hits = || self.proxy.metric("ttldap_searches_total{outcome=\"hit\"}");
        let before = hits();
        let proxied = self.proxied.ask(search);
        let direct = self.direct.ask(search);

        assert!(are_alike(&proxied, &direct), "wrong: {search:?}\n{proxied:?}\n{direct:?}");
        hits() > before
    }

    /// Repeats each search until it hits.
    #[track_caller]
    pub fn cache(&mut self, altered: &[Request], spared: &[Request]) -> Cached {
        for search in altered.iter().chain(spared) {
            eventually(&format!("{search:?} is cached"), || self.is_hit(search));
        }

        let altered = altered.iter().map(|search| (search.clone(), self.direct.ask(search)));
        Cached { altered: altered.collect(), spared: spared.to_vec() }
    }

    /// Waits until the directory has changed each altered answer. Then the proxy must give the new
    /// answers at the first try, and the spared searches must hit.
    #[track_caller]
    pub fn assert_current(&mut self, cached: &Cached) {
        self.await_directory(cached);
        for (search, _) in &cached.altered {
            self.is_hit(search);
        }
        self.assert_spared(cached);
    }

    /// Checks like `assert_current`, but gives the proxy time to hear of the change.
    #[track_caller]
    pub fn await_current(&mut self, cached: &Cached) {
        self.await_directory(cached);
        for (search, _) in &cached.altered {
            eventually(&format!("the proxy follows {search:?}"), || {
                are_alike(&self.proxied.ask(search), &self.direct.ask(search))
            });
        }
        self.assert_spared(cached);
    }

    /// Waits until the directory has changed each altered answer, which some do after the result.
    #[track_caller]
    fn await_directory(&mut self, cached: &Cached) {
        for (search, before) in &cached.altered {
            eventually(&format!("the directory changes {search:?} from {before:?}"), || {
                !are_alike(&self.direct.ask(search), before)
            });
        }
    }

    #[track_caller]
    fn assert_spared(&mut self, cached: &Cached) {
        let dropped: Vec<_> = cached.spared.iter().filter(|search| !self.is_hit(search)).collect();
        assert!(dropped.is_empty(), "dropped for nothing: {dropped:#?}");
    }
}

/// Tells whether two answers have the same result and the same entries, in any order.
fn are_alike(one: &Answer, other: &Answer) -> bool {
    one.done() == other.done() && one.unordered() == other.unordered()
}
