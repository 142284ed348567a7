//! Promise 2. The directory shows `mobile` only to users, and `roomNumber` only to anonymous.

use crate::routes::{Reader, Route};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Builds the search whose answer shows whether it was read by a user or by anonymous.
pub fn telltale() -> Request {
    lookup("ann").attributes("mobile roomNumber")
}

/// Checks that an answer to [`telltale`] is a user's, or else that it is anonymous's.
#[track_caller]
pub fn assert_view(answer: &Answer, is_user: bool, context: &str) {
    let shown = ["mobile", "roomNumber"].map(|name| !answer.values(name).is_empty());
    assert_eq!(shown, [is_user, !is_user], "{context}");
}

#[test]
fn no_order_of_binds_and_pipelined_searches_leaks_or_hides() {
    let site = Site::start();
    let steps = [
        ("user", bind(BOB, PASSWORD), true),
        ("wrong", bind(BOB, "wrong"), false),
        ("anonymous", bind("", ""), false),
        ("nameOnly", bind(BOB, ""), false),
        ("external", sasl_bind("EXTERNAL"), false),
        ("unknownSasl", sasl_bind("NO-SUCH"), false),
        ("withControl", bind("", "").control("1.2.3.4", false, None), false),
    ];
    let count = steps.len();
    for order in 0..count.pow(3) {
        let chosen =
            [order % count, order / count % count, order / count / count].map(|n| &steps[n]);
        let context = chosen.map(|step| step.0).join(" ");
        // Some rounds start cold, so that a bind also lands on fetches in flight.
        let search = telltale().size_limit(1 + order as u32 / 2);
        let mut requests = vec![&search];
        chosen.iter().for_each(|step| requests.extend([&step.1, &search, &search]));
        let mut client = site.proxy.client();
        let ids = client.send_all(requests);
        assert_view(&client.answer(ids[0]), false, &context);
        for (step, ids) in chosen.iter().zip(ids[1..].chunks(3)) {
            assert!(!step.2 || client.answer(ids[0]).code() == 0);
            ids[1..].iter().for_each(|&id| assert_view(&client.answer(id), step.2, &context));
        }
    }
}

#[test]
fn what_a_user_reads_is_neither_stored_nor_served_from_the_cache() {
    let site = Site::start();
    let mut user = site.proxy.client().bound_as(BOB);
    assert_view(&user.ask(&telltale()), true, "cold");
    assert_view(&site.ask(&telltale()), false, "after the user");
    assert_view(&user.ask(&telltale()), true, "warm");
    let sent: Vec<_> = site
        .tap
        .requests(tag::SEARCH_REQUEST)
        .iter()
        .map(|seen| seen.body == telltale().body())
        .collect();
    assert_eq!(sent, [true, false, true]);
}

#[test]
fn every_bind_with_credentials_reaches_the_directory() {
    let site = Site::start();
    site.proxy.client().bound_as(BOB);
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 49);
}

#[test]
fn every_search_whose_filter_holds_a_password_reaches_the_directory() {
    let site = Route::ThroughProxy.site(Slapd::start(), "");
    let mut reader = Reader::of(&site);

    let with_filter = |text| search(SUFFIX, text);
    let filters = [
        "(userPassword=a)",
        "(&(uid=bob)(!(2.5.4.35=a)))",
        "(|(uid=bob)(USERPASSWORD;binary=a*))",
        "(userPassword:dn:=a)",
        "(:octetStringMatch:=a)",
        "(:2.5.13.17:=a)",
    ];
    for search in filters.map(with_filter) {
        assert!(!reader.is_hit(&search) && !reader.is_hit(&search), "{search:?}");
    }
    assert_eq!(site.proxy.stats()["bypasses"]["password"], 2 * filters.len());

    reader
        .cache(&[], &["(userPassword=*)", "(uid:dn:=a)", "(:caseExactMatch:=a)"].map(with_filter));
}

#[test]
fn a_failed_bind_makes_the_client_public_again() {
    let site = Site::start();
    site.ask(&telltale());
    let mut client = site.proxy.client().bound_as(BOB);
    assert_eq!(client.ask(&bind(BOB, "wrong")).code(), 49);
    assert_view(&client.ask(&telltale()), false, "after the failure");
    assert_eq!(site.tap.searches(), 1);
    drop(client);
    eventually("only the pool is connected", || site.tap.open_connections() == 1);
}

#[test]
fn a_name_with_an_empty_password_is_never_cached() {
    let slapd = Slapd::with("allow bind_anon_dn");
    let tap = Tap::start(slapd.port);
    let proxy = Proxy::start(&[&tap.url()], "");
    let mut client = proxy.client();
    client.succeed(&bind(BOB, ""));
    client.ask(&telltale());
    client.ask(&telltale());
    assert_eq!(tap.searches(), 2);
}

#[test]
fn a_short_lived_client_that_hits_costs_the_directory_nothing() {
    let site = Site::start();
    site.ask(&lookup("ann"));
    for _ in 0..20 {
        let mut client = site.proxy.client();
        client.succeed(&bind("", ""));
        assert_eq!(client.ask(&lookup("ann")).dns(), [ANN]);
        client.send(&unbind());
        assert!(client.is_closed());
    }
    assert_eq!(
        [site.tap.connections(), site.tap.requests(tag::BIND_REQUEST).len(), site.tap.searches()],
        [1, 1, 1]
    );
}

#[test]
fn an_anonymous_bind_gets_what_the_directory_last_answered() {
    let slapd = Slapd::with("disallow bind_anon");
    let proxy = Proxy::start(&[&slapd.url()], "");
    assert_eq!(proxy.client().ask(&bind("", "")).code(), 0);
    assert_eq!(proxy.client().ask(&lookup("ann")), slapd.client().ask(&lookup("ann")));
    let refusal = slapd.client().ask(&bind("", ""));
    assert_eq!(refusal.code(), 48);
    assert_eq!(proxy.client().ask(&bind("", "")), refusal);
}

#[test]
fn a_refusal_of_anonymous_binds_does_not_outlast_the_directorys() {
    let site = Site::start();
    let refusal = result(tag::BIND_RESPONSE, 48);
    site.tap.inject(bind("", "").body(), 1, Fault::Replace(refusal.body()));
    site.ask(&lookup("ann"));
    let mut client = site.proxy.client();
    assert_eq!(client.ask(&bind("", "")).code(), 48);
    eventually("the bind is accepted", || client.ask(&bind("", "")).code() == 0);
}

#[test]
fn a_user_whose_connection_is_lost_is_disconnected() {
    let site = Site::start();
    let mut user = site.proxy.client().bound_as(BOB);
    site.tap.cut_all();
    assert_eq!(user.notice().code(), 52);
}

#[test]
fn sasl_external_never_reaches_the_directory() {
    let site = Site::start();
    assert_eq!(site.ask(&sasl_bind("EXTERNAL")).code(), 7);
    assert_eq!(site.tap.connections(), 0);
}

#[test]
fn sasl_binds_work_with_and_without_a_security_layer() {
    let slapd = Slapd::start();
    let mut proxy = Proxy::start(&[&slapd.url()], "");
    assert_view(&proxy.client().ask(&telltale()), false, "before");
    for (layer, tunnels) in [("maxssf=0", 0), ("minssf=128", 1)] {
        let mut ldapsearch = command("ldapsearch");
        ldapsearch.args([
            "-LLL",
            "-N",
            "-Y",
            "DIGEST-MD5",
            "-U",
            "bob",
            "-w",
            PASSWORD,
            "-O",
            layer,
        ]);
        let url = format!("ldap://localhost:{}", proxy.port);
        let found =
            run(ldapsearch.env("LDAPSASL_NOCANON", "on").args(["-H", &url, "-b", ANN, "mobile"]));
        assert!(found.contains("mobile: 555 0100"), "{found}");
        proxy.await_log("tunnel", tunnels);
    }
    assert!(proxy.final_counts().contains(" private=1 "));
}

#[test]
fn passwords_and_raw_client_text_stay_out_of_the_log() {
    let mut site = Site::start();
    let mut admin = site.proxy.admin();
    admin.succeed(&replace(BOB, "userPassword", &[PASSWORD]));
    admin.ask(&search(SUFFIX, &format!("(userPassword={PASSWORD})")));
    site.ask(&bind(PASSWORD, "typed in the wrong field"));
    site.ask(&read("cn=x\nFORGED \x1b[31m"));
    site.proxy.final_counts();
    assert_eq!(site.proxy.lines_with(PASSWORD), [""; 0]);
    let forged = site.proxy.lines_with("FORGED");
    assert!(forged[0].contains(r"cn=x\nFORGED") && !forged[0].contains('\x1b'), "{forged:?}");
}
