//! The max-age control, and `max_age` on a listener.

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

#[test]
fn an_older_copy_is_updated_first_for_everyone() {
    let site = Site::start();
    let ask = |age| site.cost(|| site.ask(&lookup("ann").max_age(age)).values("sn").remove(0));
    assert_eq!(ask("100"), (1, "old".into()));
    site.rename_ann("new");
    assert_eq!(
        [ask("100"), ask("99999999999999999999999")],
        [(); 2].map(|()| (0, "old".to_owned()))
    );
    sleep_ms(1000);
    assert_eq!(ask("1"), (1, "new".into()));
    assert_eq!(site.cost(|| site.ann()), (0, "new".into()));
    assert_eq!([ask("0").0, ask("0").0], [1, 1]);
}

#[test]
fn it_cannot_lengthen_a_lifetime() {
    let site = Site::with("[cache]\nmax_ttl = '200ms'");
    site.ann();
    sleep_ms(200);
    assert!(!site.is_hit(&lookup("ann").max_age("1000")));
}

#[test]
fn an_older_fetch_is_not_joined() {
    let site = Site::start();
    site.tap.inject("ann", 1, Fault::Hold);
    let mut early = site.proxy.client();
    let id = early.send(&lookup("ann"));
    site.tap.await_held(1);
    site.rename_ann("new");
    assert_eq!(site.ask(&lookup("ann").max_age("0")).values("sn"), ["new"]);
    site.tap.release();
    assert_eq!((early.answer(id).values("sn").remove(0), site.ann()), ("old".into(), "new".into()));
}

#[test]
fn a_failed_update_gets_52_and_leaves_the_copy() {
    let mut site = Site::with("[cache]\nstale_if_error = '1h'");
    site.ann();
    site.slapd.kill();
    assert_eq!(site.ask(&lookup("ann").max_age("0")).code(), 52);
    assert_eq!(site.ann(), "old");
}

#[test]
fn an_update_that_may_not_be_stored_removes_the_copy() {
    let site = Site::start();
    site.ann();
    site.slapd.admin().succeed(&replace(ANN, "ttl", &["0"]));
    site.ask(&lookup("ann").max_age("0"));
    assert!(!site.is_hit(&lookup("ann")));
}

#[test]
fn it_covers_a_paged_sequence() {
    let site = Site::start();
    let cost = |search: Request| site.cost(|| site.proxy.client().pages(&search, 1).len());
    assert_eq!(
        [cost(lookup("*")), cost(lookup("*").max_age("0")), cost(lookup("*").max_age("60"))],
        [(3, 3), (3, 3), (0, 3)]
    );
}

#[test]
fn the_proxy_consumes_the_control_and_refuses_a_bad_value() {
    let site = Site::start();
    site.proxy.admin().succeed(&lookup("ann").max_age("5"));
    site.proxy.client().succeed(&read("").max_age("5"));
    let sent: Vec<_> =
        site.tap.requests(tag::SEARCH_REQUEST).into_iter().map(|seen| seen.body).collect();
    assert_eq!(sent, [lookup("ann").body(), read("").body()]);
    for value in ["", "-1", "soon"] {
        assert_eq!(site.ask(&lookup("ann").max_age(value)).code(), 2);
    }
    let mut ldapsearch = command("ldapsearch");
    ldapsearch.args(["-xH", &site.proxy.url(), "-b", ANN, "-E", &format!("{MAX_AGE}=:0"), "sn"]);
    assert_eq!(site.cost(|| [(); 2].map(|()| run(&mut ldapsearch))).0, 2);
}

#[test]
fn a_listener_can_have_a_max_age_that_the_control_cannot_lift() {
    let site = Site::with("[[listen]]\nurl = 'ldap://127.0.0.1:0'\nmax_age = '0s'");
    let mut strict = Client::connect(site.proxy.listener_port(1));
    for (surname, search) in [("first", lookup("ann")), ("second", lookup("ann").max_age("60"))] {
        site.rename_ann(surname);
        assert_eq!(strict.ask(&search).values("sn"), [surname]);
        assert_eq!(site.cost(|| site.ann()), (0, surname.into()));
    }
}
