//! `[[public]]` accounts. Bob is one, and Ann is not.

use crate::identity::{assert_view, telltale};
use crate::support::protocol::{code, tag};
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
    assert_eq!(site.tap.requests(tag::BIND_REQUEST).len(), 2);
    assert!(site.proxy.final_counts().contains(" account_refused=21 "));
    assert_eq!(site.proxy.lines_with("check its password_file").len(), 1);
    assert!(site.proxy.lines_with(PASSWORD).is_empty());
}

#[test]
fn a_refused_account_loses_its_own_answers_to_a_write_and_spares_the_others() {
    // Without `hasSubordinates`, as in 389 DS and Samba, each identity is asked for children.
    let access = "access to attrs=hasSubordinates by * none";
    let slapd = Additions { access, ..Additions::default() }.start();
    let site = Site::of(slapd, &format!("{ADMIN_SIDE}{LONG_LIFETIMES}{}", public(BOB)));
    let mut bob = site.proxy.client().bound_as(BOB);
    let (suffix, cy) = (read(SUFFIX).attributes("dc"), person("cy"));
    bob.succeed(&suffix);
    assert!(!site.is_hit(&suffix));

    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["rotated"]));
    site.tap.cut_all();
    assert_eq!(site.cost(|| bob.succeed(&suffix)).0, 0);

    for write in [
        replace(ANN, "sn", &["new"]),
        replace(STAFF, "description", &["new"]),
        rename(&cy, "uid=cyrus"),
    ] {
        site.proxy.admin().succeed(&write);
        assert!(site.is_hit(&suffix), "{write:?}");
    }
    assert_eq!(bob.ask(&suffix).code(), code::UNAVAILABLE);
    assert!(site.proxy.stats()["wide_drops"]["account"].as_u64().unwrap() >= 3);
}

#[test]
fn a_writer_from_before_a_reload_has_its_writes_read_as_the_new_accounts() {
    for (before, is_rotated) in [(public(BOB), true), (String::new(), false)] {
        let site = site_with_hidden_child(&before);
        let mut admin = site.proxy.admin();
        admin.succeed(&replace(ANN, "sn", &["first"]));

        let password = if is_rotated { "rotated" } else { PASSWORD };
        site.slapd.admin().succeed(&replace(BOB, "userPassword", &[password]));
        std::fs::write(site.proxy.path("password"), password).unwrap();
        let account = public_with_file(BOB, site.proxy.path("password"));
        site.reload(&format!("{LONG_LIFETIMES}{account}"));
        let mut bob = site.proxy.client();
        bob.succeed(&bind(BOB, password));
        bob.succeed(&hidden_child());

        admin.succeed(&replace(ANN, "sn", &["second"]));
        assert_eq!(site.cost(|| bob.succeed(&hidden_child())).0, 0);

        admin.succeed(&rename(&person("cy"), "uid=cyrus"));
        assert_eq!(bob.succeed(&hidden_child()).dns(), [format!("cn=phone,{}", person("cyrus"))]);
        assert!(site.proxy.lines_with("check its password_file").is_empty());
    }
}

#[test]
fn an_account_whose_refusal_ends_during_a_write_still_loses_its_answers_to_it() {
    let site = site_with_hidden_child(&public(BOB));
    let mut bob = site.proxy.client().bound_as(BOB);
    // The first write has the schema read.
    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    bob.succeed(&hidden_child());
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &["rotated"]));
    site.tap.cut_all_and_wait();

    // Bob is refused first, so the read that is held is that of anonymous.
    site.tap.inject(READ_BACK, 1, Fault::Hold);
    let mut admin = site.proxy.admin();
    let id = admin.send(&rename(&person("cy"), "uid=cyrus"));
    site.tap.await_held(1);
    site.slapd.admin().succeed(&replace(BOB, "userPassword", &[PASSWORD]));
    let mut bob = site.proxy.client().bound_as(BOB);
    site.tap.release();

    assert_eq!(admin.answer(id).code(), code::SUCCESS);
    assert_eq!(bob.succeed(&hidden_child()).dns(), [format!("cn=phone,{}", person("cyrus"))]);
}

/// Starts a site where Cy has a child, and nothing shows that to anonymous.
fn site_with_hidden_child(accounts: &str) -> Site {
    let access = "access to attrs=hasSubordinates by * none
access to filter=(cn=phone) by users read by * none";
    let slapd = Additions { access, ..Additions::default() }.start();
    slapd.admin().succeed(&add(&format!("cn=phone,{}", person("cy")), "device", "cn: phone"));
    Site::of(slapd, &format!("{LONG_LIFETIMES}{accounts}"))
}

fn hidden_child() -> Request {
    search(PEOPLE, "(cn=phone)").attributes("cn")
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
