//! `[[public]] bind_ttl`, mostly from the side of a client that must not be let in. Bob is the
//! public account, and Ann a user.

use crate::binds::binds_of_last_connection;
use crate::fleet::Fleet;
use crate::identity::{assert_view, telltale};
use crate::routes::{ROUTES, Route};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Returns the `[[public]]` table that makes Bob public, with this `bind_ttl`.
pub fn bob_for(bind_ttl: &str) -> String {
    format!("{}bind_ttl = '{bind_ttl}'\n", public(BOB))
}

/// Sends `request` as a new client. Returns its result code, and whether the directory got it.
fn try_bind(site: &Site, request: &Request) -> (u32, bool) {
    let count = || {
        let binds = site.tap.requests(tag::BIND_REQUEST);
        binds.iter().filter(|seen| seen.body == request.body()).count()
    };
    let before = count();
    let code = site.ask(request).code();
    (code, count() > before)
}

const FROM_DIRECTORY: (u32, bool) = (0, true);
const FROM_PROXY: (u32, bool) = (0, false);
const REFUSED: (u32, bool) = (49, true);

/// Gives Bob a password policy with these `rules`, which starts now.
fn set_policy(slapd: &Slapd, rules: &str) {
    let policy = format!("cn=policy,{SUFFIX}");
    let mut admin = slapd.admin();
    admin.succeed(&add(
        &policy,
        "device pwdPolicy",
        &format!("pwdAttribute: userPassword; {rules}"),
    ));
    admin.succeed(&replace(BOB, "pwdPolicySubentry", &[policy]));
    admin.succeed(&replace(BOB, "userPassword", &[PASSWORD]));
}

#[test]
fn the_accounts_own_password_is_accepted_for_that_long_after_the_directory_accepted_it() {
    let site = Site::with(&bob_for("2s"));
    let service = bind(BOB, PASSWORD);
    assert_eq!([(); 2].map(|()| try_bind(&site, &service)), [FROM_DIRECTORY, FROM_PROXY]);
    let respelled = bind("UID=Bob, OU=People, DC=example, DC=org", PASSWORD);
    assert_eq!(try_bind(&site, &respelled), FROM_PROXY);

    let mut bob = site.proxy.client();
    assert_eq!(bob.ask(&service), site.slapd.client().ask(&service));
    assert_view(&bob.ask(&telltale()), true, "after a bind that the proxy accepted");

    // The binds that the proxy accepts do not prolong the time.
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    eventually("the directory is asked again", || try_bind(&site, &service) == REFUSED);
    assert_eq!(try_bind(&site, &service), REFUSED);
}

#[test]
fn it_is_off_by_default_and_for_any_other_account() {
    let site = Site::with(&(bob_for("1h") + &public(ANN)));
    site.proxy.client().bound_as(BOB);
    for name in [ANN, ADMIN] {
        assert_eq!([(); 2].map(|()| try_bind(&site, &bind(name, PASSWORD))), [FROM_DIRECTORY; 2]);
    }
}

#[test]
fn anything_else_goes_to_the_directory() {
    let site = Site::with(&bob_for("1h"));
    let service = bind(BOB, PASSWORD);
    site.proxy.client().succeed(&service);

    for (request, code) in [
        (bind(BOB, "wrong"), 49),
        (bind(BOB, &PASSWORD[1..]), 49),
        (bind(BOB, format!("{PASSWORD}\0")), 49),
        (bind(BOB, PASSWORD.to_uppercase()), 49),
        (bind(BOB, ""), 53),
        (bind("", PASSWORD), 49),
        (bind(&person("nobody"), PASSWORD), 49),
        (bind(&BOB.replace("bob", "\"bob\""), PASSWORD), 0),
        (service.clone().field(0, ber::number(tag::INTEGER, 2)), 2),
        (service.clone().control("1.2.3.4", false, None), 0),
        (service.clone().control(PASSWORD_POLICY, false, None).control("1.2.3.4", false, None), 0),
    ] {
        assert_eq!([(); 2].map(|()| try_bind(&site, &request)), [(code, true); 2], "{request:?}");
        assert_eq!(try_bind(&site, &service), FROM_PROXY, "after {request:?}");
    }

    site.proxy.client().succeed(&service.clone().control(PASSWORD_POLICY, false, None));
    let with_empty_value = service.control(PASSWORD_POLICY, false, Some(Vec::new()));
    assert_eq!(try_bind(&site, &with_empty_value), (2, true));

    // Nor does the proxy learn another password that the directory accepts.
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    assert_eq!([(); 2].map(|()| try_bind(&site, &bind(BOB, "changed"))), [FROM_DIRECTORY; 2]);
}

#[test]
fn a_refused_client_gets_none_of_the_accounts_copies() {
    let site = Site::with(&bob_for("1h"));
    site.proxy.client().bound_as(BOB).succeed(&telltale());

    let mut client = site.proxy.client();
    let ids = client.send_all(&[bind(BOB, PASSWORD), bind(BOB, "wrong"), telltale()]);
    assert_eq!([ids[0], ids[1]].map(|id| client.answer(id).code()), [0, 49]);
    assert_view(&client.answer(ids[2]), false, "after the wrong password");
}

#[test]
fn a_bind_that_the_proxy_accepts_ends_the_identity_before_it() {
    let site = Site::with(&bob_for("1h"));
    site.proxy.client().bound_as(BOB);

    let mut client = site.proxy.admin();
    client.send(&lookup("ann").persistent());
    let mut client = client.bound_as(BOB);
    assert_eq!(client.ask(&replace(ANN, "sn", &["new"])).code(), 50);
    let secret = read(ANN).attributes("userPassword").control("1.2.3.4", false, None);
    assert!(client.succeed(&secret).values("userPassword").is_empty());
    assert_eq!(site.tap.requests(tag::ABANDON_REQUEST).len(), 1);
}

#[test]
fn a_users_bind_is_never_a_connections_first_and_one_that_loops_costs_only_those() {
    let site = Site::with(&bob_for("1h"));
    site.proxy.client().bound_as(BOB);
    site.tap.cut_all_and_wait();

    let mut client = site.proxy.client();
    for _ in 0..3 {
        client = client.bound_as(BOB).bound_as(ANN);
    }
    let expected = [BOB, ANN, ANN, ANN].map(|name| bind(name, PASSWORD).body());
    assert_eq!(binds_of_last_connection(&site), expected);
}

#[test]
fn a_bind_with_the_password_policy_control_gets_the_directorys_own_response() {
    let site = Site::with(&bob_for("1h"));
    set_policy(&site.slapd, "pwdMaxAge: 3600");
    let plain = bind(BOB, PASSWORD);
    let with_policy = plain.clone().control(PASSWORD_POLICY, false, None);

    // A plain bind says nothing of warnings.
    assert_eq!(try_bind(&site, &plain), FROM_DIRECTORY);
    assert_eq!([(); 2].map(|()| try_bind(&site, &with_policy)), [FROM_DIRECTORY, FROM_PROXY]);

    for request in [&with_policy, &plain] {
        assert_eq!(site.ask(request), site.slapd.client().ask(request));
    }
    assert!(site.ask(&with_policy).done().control(PASSWORD_POLICY).is_some());
}

#[test]
fn a_response_with_a_warning_or_an_error_is_never_repeated() {
    let with_policy = bind(BOB, PASSWORD).control(PASSWORD_POLICY, false, None);
    for (rules, is_reset) in
        [("pwdMaxAge: 3600; pwdExpireWarning: 7200", false), ("pwdMustChange: TRUE", true)]
    {
        let site = Site::with(&bob_for("1h"));
        set_policy(&site.slapd, rules);
        if is_reset {
            site.slapd.admin().succeed(&replace(BOB, "pwdReset", &["TRUE"]));
        }

        for _ in 0..3 {
            site.ask(&bind(BOB, PASSWORD));
            assert_eq!(try_bind(&site, &with_policy), FROM_DIRECTORY, "{rules}");
            let remark = site.ask(&with_policy).done().control(PASSWORD_POLICY).unwrap();
            assert!(remark.len() > 2, "{rules}: {remark:?}");
        }
    }
}

#[test]
fn a_write_to_the_account_ends_it_and_a_write_to_another_entry_does_not() {
    let service = bind(BOB, PASSWORD);
    let as_bob = || Some(format!("dn:{BOB}").into_bytes());
    for route in ROUTES {
        for write in [
            replace(BOB, "userPassword", &["changed"]),
            replace("UID=BOB, ou=people,dc=example,dc=org", "userPassword", &["changed"]),
            password_modify(Some(BOB), "changed"),
            password_modify(None, "changed").control(PROXIED_AUTHORIZATION, true, as_bob()),
            rename(BOB, "uid=robert"),
            delete(BOB),
        ] {
            let site = route.site(Slapd::start(), &bob_for("1h"));
            site.proxy.client().bound_as(BOB);
            route.check(&site, &replace(ANN, "sn", &["new"]), &[lookup("ann")], &[]);
            assert_eq!(try_bind(&site, &service), FROM_PROXY, "{route:?}");

            route.writer(&site).succeed(&write);
            match route {
                Route::ThroughProxy => assert_eq!(try_bind(&site, &service), REFUSED, "{write:?}"),
                Route::UnderWatch => {
                    eventually("the bind is refused", || try_bind(&site, &service) == REFUSED);
                }
            }
        }
    }
}

#[test]
fn the_accounts_own_change_of_password_and_the_invalidate_command_end_it() {
    let site = Site::with(&(bob_for("1h") + ADMIN_SIDE));
    let service = bind(BOB, PASSWORD);
    site.proxy.client().bound_as(BOB);
    site.proxy.run(&["invalidate"]);
    assert_eq!([(); 2].map(|()| try_bind(&site, &service)), [FROM_DIRECTORY, FROM_PROXY]);

    site.proxy.client().bound_as(BOB).succeed(&password_modify(None, "changed"));
    assert_eq!(try_bind(&site, &service), REFUSED);
}

#[test]
fn the_accounts_own_change_of_password_ends_it_even_if_the_result_is_lost() {
    let site = Site::with(&bob_for("1h"));
    let mut client = site.proxy.client().bound_as(BOB);
    site.tap.inject("changed", 1, Fault::CutAfter(0));
    client.send(&password_modify(None, "changed"));
    client.notice();
    assert_eq!(try_bind(&site, &bind(BOB, PASSWORD)), REFUSED);
}

#[test]
fn an_acceptance_that_a_write_has_overtaken_is_not_kept() {
    let site = Site::with(&bob_for("1h"));
    let mut admin = site.proxy.admin();
    site.tap.inject(PASSWORD, 1, Fault::Hold);
    let mut early = site.proxy.client();
    let id = early.send(&bind(BOB, PASSWORD));
    site.tap.await_held(1);

    admin.succeed(&replace(BOB, "userPassword", &["changed"]));
    site.tap.release();
    assert_eq!(early.answer(id).code(), 0);
    assert_eq!(try_bind(&site, &bind(BOB, PASSWORD)), REFUSED);
}

#[test]
fn a_write_through_another_replica_ends_it() {
    let fleet = Fleet::start();
    let [writing, other] = [(); 2].map(|()| fleet.replica(&bob_for("1h")));
    other.client().bound_as(BOB);

    writing.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    eventually("the bind is refused", || other.client().ask(&bind(BOB, PASSWORD)).code() == 49);
}

#[test]
fn the_stamp_that_the_accounts_own_login_leaves_does_not_end_it() {
    let slapd = Additions { overlays: "lastbind on", ..Additions::default() }.start();
    let site = Route::UnderWatch.site(slapd, &bob_for("1h"));
    let stamp = || site.ask(&read(BOB).attributes("pwdLastSuccess")).values("pwdLastSuccess");
    site.proxy.client().bound_as(BOB);

    let first = site.slapd.client().ask(&read(BOB).attributes("+")).values("pwdLastSuccess");
    eventually("the feed brings a later stamp", || {
        site.slapd.client().bound_as(BOB);
        stamp() > first
    });
    assert_eq!(try_bind(&site, &bind(BOB, PASSWORD)), FROM_PROXY);
}

#[test]
fn in_an_outage_it_lasts_for_stale_if_error_and_every_other_bind_gets_52() {
    let mut slapd = Slapd::start();
    let settings = format!("{}[cache]\nstale_if_error = '4s'", bob_for("100ms"));
    let proxy = Proxy::start(&[&slapd.url()], &settings);
    let first = proxy.client().bound_as(BOB).ask(&telltale());
    slapd.kill();
    sleep_ms(100);

    let service = bind(BOB, PASSWORD);
    for request in [service.clone(), service.clone().control(PASSWORD_POLICY, false, None)] {
        let mut client = proxy.client();
        client.succeed(&request);
        assert_eq!(client.ask(&telltale()), first);
    }
    for request in [
        bind(BOB, "wrong"),
        bind(BOB, ""),
        bind(ANN, PASSWORD),
        service.clone().control("1.2.3.4", false, None),
        service.clone().control(PASSWORD_POLICY, true, None),
    ] {
        let mut client = proxy.client().bound_as(BOB);
        assert_eq!(client.ask(&request).code(), 52, "{request:?}");
        assert_eq!(client.ask(&telltale()).code(), 52, "after {request:?}");
    }

    eventually("stale_if_error is over", || proxy.client().ask(&service).code() == 52);
}

#[test]
fn a_directory_that_hangs_or_says_52_is_an_outage_and_one_that_refuses_is_none() {
    let site =
        Site::with(&format!("timeout = 1\n{}[cache]\nstale_if_error = '1h'", bob_for("1ms")));
    site.proxy.client().bound_as(BOB);
    sleep_ms(5);

    site.tap.inject(PASSWORD, 1, Fault::Refuse(result(tag::BIND_RESPONSE, 52).body()));
    site.proxy.client().bound_as(BOB);
    site.slapd.set_frozen(true);
    site.proxy.client().bound_as(BOB).bound_as(BOB);
    site.slapd.set_frozen(false);

    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    eventually("the bind is refused", || site.ask(&bind(BOB, PASSWORD)).code() == 49);
    site.tap.inject(PASSWORD, 1, Fault::Refuse(result(tag::BIND_RESPONSE, 52).body()));
    assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 52);
}

#[test]
fn a_listeners_max_age_limits_it_too() {
    let listener = "[[listen]]\nurl = 'ldap://127.0.0.1:0'\nmax_age = 0\n";
    let site = Site::with(&format!("{}{listener}", bob_for("1h")));
    site.proxy.client().bound_as(BOB);
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));

    let mut strict = Client::connect(site.proxy.listener_port(1));
    assert_eq!(strict.ask(&bind(BOB, PASSWORD)).code(), 49);
}
