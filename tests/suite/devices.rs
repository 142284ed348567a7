//! Listeners for devices: `anonymous_as` and `allow_filters`. Bob is the public account.

use crate::identity::{assert_view, telltale};
use crate::support::request::*;
use crate::support::*;

/// Returns settings in which listener 1 has these `keys`.
fn second_listener(keys: &str) -> String {
    format!("[[listen]]\nurl = 'ldap://127.0.0.1:0'\n{keys}\n{}", public(BOB))
}

fn lending_bob() -> String {
    second_listener(&format!("anonymous_as = '{BOB}'"))
}

fn device(site: &Site) -> Client {
    Client::connect(site.proxy.listener_port(1))
}

/// Makes a read go over the client's own connection.
fn with_unknown_control(request: Request) -> Request {
    request.control("1.2.3.4", false, None)
}

#[test]
fn anonymous_clients_of_that_listener_alone_read_as_the_account() {
    let site = Site::with(&lending_bob());
    let as_bob = site.slapd.client().bound_as(BOB).ask(&telltale());

    assert_eq!(device(&site).ask(&telltale()), as_bob);
    let mut client = device(&site);
    client.succeed(&bind("", ""));
    assert_eq!(site.cost(|| client.ask(&telltale())), (0, as_bob.clone()));
    assert_eq!(client.ask(&with_unknown_control(telltale())), as_bob);
    assert_view(&site.ask(&telltale()), false, "the other listener");

    let mobile = compare(ANN, "mobile", &as_bob.values("mobile")[0]);
    assert_eq!(client.ask(&mobile).code(), 6);
    assert_eq!(site.ask(&mobile).code(), 50);
}

#[test]
fn devices_read_from_a_directory_that_allows_nothing_anonymous() {
    let slapd = Slapd::with("disallow bind_anon\nrequire authc");
    let proxy = Proxy::start(&[&slapd.url()], &lending_bob());
    assert_ne!(proxy.client().ask(&telltale()).code(), 0);

    let mut client = Client::connect(proxy.listener_port(1));
    client.succeed(&bind("", ""));
    assert_view(&client.ask(&telltale()), true, "after an anonymous bind");
    client.succeed(&bind("", "").control(PASSWORD_POLICY, false, None));
    assert_view(&client.ask(&with_unknown_control(telltale())), true, "after one with a control");
    assert_eq!(client.ask(&bind("", "").control("1.2.3.4", true, None)).code(), 12);
    client.succeed(&bind(ANN, PASSWORD));
}

#[test]
fn nothing_but_a_read_is_done_as_the_account() {
    let site = Site::with(&lending_bob());
    let as_admin = Some(format!("dn:{ADMIN}").into_bytes());
    let requests = [
        replace(BOB, "userPassword", &["taken"]),
        add_person("eve", "", ""),
        delete(ANN),
        rename(ANN, "uid=anna"),
        password_modify(None, "taken"),
        password_modify(Some(BOB), "taken"),
        extended("1.3.6.1.1.21.1", None),
        with_unknown_control(who_am_i()),
        lookup("ann").control(PROXIED_AUTHORIZATION, true, as_admin.clone()),
        lookup("ann").control("2.16.840.1.113730.3.4.018", true, as_admin),
    ];

    let mut client = device(&site);
    for request in &requests {
        // The search keeps a connection that is bound as the account busy.
        let feed = client.send(&lookup("ann").persistent());
        assert_eq!(client.ask(request).code(), 50, "{request:?}");
        client.send(&abandon(feed));
    }
    assert_eq!(client.ask(&who_am_i()), site.slapd.client().ask(&who_am_i()));
    site.slapd.client().succeed(&bind(BOB, PASSWORD));
}

#[test]
fn a_client_that_binds_is_itself_until_it_is_anonymous_again() {
    let site = Site::with(&lending_bob());
    let secrets = read(ANN).attributes("mobile userPassword");
    let as_admin = site.slapd.admin().ask(&secrets);
    let as_bob = site.slapd.client().bound_as(BOB).ask(&secrets);
    assert_ne!(as_admin, as_bob);

    let mut client = device(&site);
    for ending in [bind("", ""), bind(ADMIN, "wrong"), sasl_bind("EXTERNAL")] {
        client.send(&lookup("bob").persistent());
        client.succeed(&bind(ADMIN, PASSWORD));
        assert_eq!(client.ask(&secrets), as_admin);
        client.succeed(&replace(BOB, "description", &["written"]));

        client.ask(&ending);
        assert_eq!(client.ask(&with_unknown_control(secrets.clone())), as_bob);
        assert_eq!(client.ask(&replace(BOB, "description", &["again"])).code(), 50);
    }
}

#[test]
fn a_bind_without_a_password_does_not_inherit_the_accounts_connection() {
    let slapd = Slapd::with("allow bind_anon_dn");
    let proxy = Proxy::start(&[&slapd.url()], &lending_bob());
    let mut client = Client::connect(proxy.listener_port(1));
    client.send(&lookup("ann").persistent());

    client.succeed(&bind(BOB, ""));
    assert_view(&client.ask(&telltale()), false, "an unauthenticated bind");
    assert_ne!(client.ask(&password_modify(None, "taken")).code(), 0);
}

#[test]
fn a_refused_account_is_an_error_and_never_a_view_as_anonymous() {
    let site = Site::with(&lending_bob());
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    let proxy = Proxy::start(&[&site.slapd.url()], &lending_bob());

    let mut client = Client::connect(proxy.listener_port(1));
    for request in [telltale(), with_unknown_control(telltale()), telltale()] {
        assert_eq!(client.ask(&request).code(), 52);
    }
}

#[test]
fn any_other_filter_is_refused_cached_or_not_and_whoever_asks() {
    let site = Site::with(&second_listener("allow_filters = ['(uid=?)', '(&(sn=?*)(cn=*))']"));
    let everyone = search(PEOPLE, "(uid=*)");
    site.assert_cached_faithfully(&everyone);

    for mut client in [device(&site), device(&site).bound_as(BOB), device(&site).bound_as(ADMIN)] {
        for allowed in [lookup("ann"), search(PEOPLE, "(&(cn=*)(sn=A*))")] {
            assert_eq!(client.ask(&allowed).code(), 0);
        }
        assert_eq!(client.ask(&compare(ANN, "uid", "ann")).code(), 6);

        let refused = [
            everyone.clone(),
            search(PEOPLE, "(|(uid=ann)(uid=bob))"),
            read(""),
            lookup("ann").control("1.3.6.1.1.12", true, Some(b"\x87\x06mobile".to_vec())),
            compare(ANN, "sn", "x"),
        ];
        for request in refused {
            let (cost, answer) = site.cost(|| client.ask(&request));
            assert_eq!((cost, answer.code(), answer.entries().count()), (0, 50, 0), "{request:?}");
        }
    }
}

#[test]
fn a_security_layer_cannot_hide_searches_from_the_list() {
    let slapd = Slapd::start();
    let proxy = Proxy::start(&[&slapd.url()], &second_listener("allow_filters = ['(uid=?)']"));
    let search_at = |port: u16| {
        let mut search = command("ldapsearch");
        search.args(["-NY", "DIGEST-MD5", "-U", "bob", "-w", PASSWORD, "-O", "minssf=128"]);
        attempt(search.args(["-H", &format!("ldap://localhost:{port}"), "-b", PEOPLE, "(uid=*)"]))
    };

    assert_has(&search_at(proxy.port).1, &[ANN]);
    let (status, output) = search_at(proxy.listener_port(1));
    assert!(status != 0 && !output.contains(ANN), "{output}");
    proxy.await_log("they would hide searches from allow_filters", 1);
}

#[test]
fn the_account_must_stay_public_and_a_missing_list_is_pointed_out() {
    let site = Site::with(&lending_bob());
    site.proxy.await_log("has anonymous_as and no allow_filters", 1);
    assert_has(&site.proxy.run(&["check"]), &["whoever reaches it can read all"]);

    assert!(!site.proxy.reload(&[&site.slapd.url()], ""));
    site.proxy.await_log("which is not in [[public]]", 1);
    assert_view(&device(&site).ask(&telltale()), true, "after the refused reload");
}
