//! `[[public]]` accounts. Bob is one, and Ann is not.

use crate::identity::{assert_view, telltale};
use crate::support::request::*;
use crate::support::*;

fn site_with_bobs_copy() -> Site {
    let site = Site::with(&public(BOB));
    assert_view(&site.proxy.client().bound_as(BOB).ask(&telltale()), true, "the miss");
    site
}

#[test]
fn holders_of_an_account_share_its_copies_under_any_spelling() {
    let site = site_with_bobs_copy();
    let direct = site.slapd.client().bound_as(BOB).ask(&telltale());
    for name in [BOB, "UID=Bob, OU=People, DC=example, DC=org"] {
        assert_eq!(
            site.cost(|| site.proxy.client().bound_as(name).ask(&telltale())),
            (0, direct.clone())
        );
    }
}

#[test]
fn a_wrong_empty_or_revoked_password_never_reaches_the_copies() {
    let slapd = Slapd::with("allow bind_anon_dn");
    let proxy = Proxy::start(&[&slapd.url()], &public(BOB));
    let view_after = |password: &str| {
        let mut client = proxy.client().bound_as(ADMIN);
        let ids = client.send_all(&[bind(BOB, password), telltale()]);
        (client.answer(ids[0]).code(), client.answer(ids[1]).values("mobile").len())
    };
    assert_eq!(
        [PASSWORD, "wrong", "", PASSWORD].map(view_after),
        [(0, 1), (49, 0), (0, 0), (0, 1)]
    );
    assert_view(&proxy.client().ask(&telltale()), false, "anonymous");
    slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    assert_eq!([PASSWORD, "changed"].map(view_after), [(49, 0), (0, 1)]);
}

#[test]
fn no_bind_succeeds_while_the_directory_is_down() {
    let mut site = site_with_bobs_copy();
    site.slapd.kill();
    let mut client = site.proxy.client();
    let ids = client.send_all(&[bind(BOB, PASSWORD), telltale()]);
    assert_eq!(client.answer(ids[0]).code(), 52);
    assert!(!client.early.values().any(|answer| answer.entries().count() > 0));
}

#[test]
fn any_other_account_is_still_never_cached() {
    let site = site_with_bobs_copy();
    let mut ann = site.proxy.client().bound_as(BOB).bound_as(ANN);
    assert_eq!(site.cost(|| [(); 3].map(|()| ann.ask(&telltale()))).0, 3);
}

#[test]
fn two_accounts_and_anonymous_each_have_their_own_copies_and_a_write_drops_all() {
    let site = Site::with(&(public(BOB) + &public(ANN)));
    let search = read(ANN).attributes("sn mobile userPassword");
    let names = ["", BOB, ANN];
    let ask = |mut client: Client, name: &str| {
        client.succeed(&bind(name, if name.is_empty() { "" } else { PASSWORD }));
        client.ask(&search)
    };
    for surname in ["first", "second"] {
        site.proxy.admin().succeed(&replace(ANN, "sn", &[surname]));
        let direct = names.map(|name| ask(site.slapd.client(), name));
        assert!(direct[0] != direct[1] && direct[1] != direct[2]);
        for cost in [3, 0] {
            let proxied = site.cost(|| names.map(|name| ask(site.proxy.client(), name)));
            assert_eq!(proxied, (cost, direct.clone()));
        }
    }
}

#[test]
fn an_outdated_password_file_costs_one_failed_bind_and_no_answers() {
    let mut site = Site::with(&public(BOB));
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["changed"]));
    let mut bob = site.proxy.client();
    bob.succeed(&bind(BOB, "changed"));
    let searches: Vec<_> = (1..=20).map(|n| telltale().size_limit(n)).collect();
    for id in bob.send_all(&searches) {
        assert_view(&bob.answer(id), true, "on its own connection");
    }
    assert_eq!(bob.pages(&lookup("*"), 1).len(), 3);
    assert_eq!(site.tap.requests(0x60).len(), 2);
    assert!(site.proxy.final_counts().contains(" account_refused=21 "));
    assert_eq!(site.proxy.lines_with("check its password_file").len(), 1);
    assert!(site.proxy.lines_with(PASSWORD).is_empty());
}

#[test]
fn it_works_where_anonymous_is_refused() {
    let slapd = Slapd::with("disallow bind_anon\nrequire authc");
    let proxy = Proxy::start(&[&slapd.url()], &public(BOB));
    for _ in 0..2 {
        assert_view(&proxy.client().bound_as(BOB).ask(&telltale()), true, "the account");
        assert_eq!(proxy.client().ask(&telltale()), slapd.client().ask(&telltale()));
    }
    proxy.await_log("outcome=\"hit\"", 1);
}
