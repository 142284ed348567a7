//! Promise 3 under awkward requests and responses.

use crate::crowds::{answers, crowd};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Adds 40 MB in all, which is far more than the kernel buffers for a client.
fn add_many(site: &Site) -> Request {
    site.add_users(1000, 40_000)
}

#[test]
fn abandon_and_cancel_stop_a_long_answer_wherever_it_comes_from() {
    let site = Site::with("[cache]\nmax_result_size = '64MiB'");
    let many = add_many(&site);
    site.ask(&many);
    let uncached = many.clone().control("1.2.3.4", false, None);
    for (source, search) in
        [("own", &uncached), ("hit", &many), ("pool", &many.clone().max_age("0"))]
    {
        for (cancels, is_behind_a_search) in
            [(false, false), (true, false), (false, true), (true, true)]
        {
            let mut client = site.proxy.client();
            let id = client.send(search);
            client.receive();
            // The buffers fill meanwhile, as they do for any client that is slower than the server.
            sleep_ms(300);
            let other = is_behind_a_search.then(|| client.send(&lookup("bob")));
            if cancels {
                client.succeed(&cancel(id));
            } else {
                client.send(&abandon(id));
            }
            client.succeed(&lookup("ann"));
            assert!(other.is_none_or(|other| client.answer(other).dns() == [BOB]));
            // After an abandon, nothing more need come.
            let rest = if cancels { Some(client.answer(id)) } else { client.early.remove(&id) };
            let Some(rest) = rest else { continue };
            assert!(rest.entries().count() < 900, "{source}: {} entries", rest.entries().count());
            assert!(if cancels { rest.code() == 118 } else { !rest.done().is_final() }, "{source}");
        }
    }
}

#[test]
fn a_long_hit_is_abandoned_from_behind_other_requests() {
    let site = Site::with("[cache]\nmax_result_size = '64MiB'");
    let many = add_many(&site);
    site.ask(&many);
    let mut client = site.proxy.client();
    let ids = client.send_all([&many, &compare(ANN, "sn", "old"), &many, &who_am_i()]);
    client.receive();
    client.send_all(&[abandon(ids[2]), abandon(ids[0])]);
    client.succeed(&lookup("ann"));

    assert_eq!([ids[1], ids[3]].map(|id| client.answer(id).code()), [6, 0]);
    for id in [ids[0], ids[2]] {
        assert!(client.early.remove(&id).is_none_or(|rest| rest.entries().count() < 900));
    }
}

#[test]
fn a_request_is_taken_up_while_a_long_answer_streams() {
    let site = Site::start();
    let many = add_many(&site);
    let mut admin = site.proxy.admin();
    admin.send(&many);
    admin.receive();
    sleep_ms(300);
    admin.send(&compare(ANN, "sn", "old"));
    // More slowly than the directory sends, so that there is always more to relay.
    for _ in 0..500 {
        admin.receive();
        sleep_ms(3);
    }
    eventually("it is passed on", || site.tap.requests(tag::COMPARE_REQUEST).len() == 1);
}

#[test]
fn a_probe_that_the_directory_refuses_changes_no_answer() {
    let probe = |list| read(ANN).attributes(list).body();
    for (code, list, faulty) in [(51, "*", "*"), (32, "*", "*"), (0, "*", "*"), (51, "+", "ttl")] {
        let site = Site::start();
        let search = lookup("*").attributes(list);
        site.tap.inject(
            probe(faulty),
            1,
            Fault::Replace(result(tag::SEARCH_RESULT_DONE, code).body()),
        );
        assert_eq!(site.ask(&search), site.slapd.client().ask(&search), "{code} {list}");
        site.proxy.await_log("reason=\"changed\"", 1);
        site.assert_cached_faithfully(&search);
    }
}

#[test]
fn a_probe_that_fails_on_a_later_page_changes_no_answer() {
    let site = Site::start();
    site.slapd.admin().succeed(&replace(ANN, "ttl", &[""; 0]));
    site.slapd.admin().succeed(&add_person("dee", "cacheObject", "ttl: 300"));
    site.tap.inject(
        read(&person("dee")).attributes("*").body(),
        1,
        Fault::Replace(result(tag::SEARCH_RESULT_DONE, 51).body()),
    );
    let entries = |mut client: Client| -> Vec<_> {
        let pages = client.pages(&lookup("*").attributes("*"), 2);
        pages
            .iter()
            .map(|page| (page.entries().cloned().collect::<Vec<_>>(), page.code()))
            .collect()
    };
    assert_eq!(entries(site.proxy.client()), entries(site.slapd.client()));
}

#[test]
fn the_probe_sees_a_referral_as_its_search_did() {
    let site = Site::start();
    let referral = "ou=elsewhere,dc=example,dc=org";
    site.slapd.admin().succeed(&replace(referral, "ttl", &["300"]).control(
        MANAGE_DSA_IT,
        true,
        None,
    ));
    for list in ["+", "*", "@referral"] {
        site.assert_cached_faithfully(&read(referral).attributes(list).control(
            MANAGE_DSA_IT,
            true,
            None,
        ));
    }
}

#[test]
fn an_odd_time_limit_fails_only_its_own_client() {
    let site = Site::start();
    let padded = lookup("ann").field(4, ber::element(tag::INTEGER, [0; 5]));
    // Frozen, the directory hangs up on it only after the others could have joined its fetch.
    site.ask(&lookup("cy"));
    site.slapd.set_frozen(true);
    let mut odd = site.proxy.client();
    let id = odd.send(&padded);
    eventually("it is sent", || site.tap.searches() == 2);
    let others = crowd(&site, &lookup("ann"), 5);
    site.slapd.set_frozen(false);
    assert!(answers(others).iter().all(|answer| answer.dns() == [ANN]));
    assert!(odd.try_answer(id).ok().is_none_or(|answer| answer.code() == 52));
    assert_eq!(site.tap.requests(tag::SEARCH_REQUEST)[1].body, padded.body());

    // What the directory accepts is sent in the usual encoding, which every server does.
    site.ask(&lookup("bob").field(4, ber::element(tag::INTEGER, [0, 0, 0, 77])));
    let sent = site.tap.requests(tag::SEARCH_REQUEST).pop().unwrap();
    assert!(ber::contains(&sent.body, ber::number(tag::INTEGER, 77)));
}

#[test]
fn a_failure_on_a_later_page_is_not_shared() {
    let site = Site::start();
    site.tap.inject("people", 1, Fault::Hold);
    let mut crowd = crowd(&site, &lookup("*").page(1, b""), 2);
    site.tap.await_held(1);
    site.tap.inject(ber::number(tag::INTEGER, 777), 1, Fault::CutAfter(0));
    site.tap.release();
    let (leader, id) = &mut crowd[0];
    let cookie = leader.answer(*id).cookie();
    assert_eq!(leader.ask(&lookup("*").page(777, &cookie)).code(), 52);
    let (waiter, id) = &mut crowd[1];
    assert_eq!(waiter.answer(*id).dns(), [ANN]);
}

#[test]
fn other_notifications_are_relayed_and_end_no_connection() {
    let site = Site::start();
    site.tap.inject("ann", 2, Fault::Notify(notification().body()));
    let mut user = site.proxy.client().bound_as(BOB);
    user.succeed(&lookup("ann"));
    assert_eq!(user.answer(0).done().0, notification().body());
    user.succeed(&who_am_i());

    let mut anonymous = site.proxy.client();
    assert_eq!(anonymous.succeed(&lookup("ann")).dns(), [ANN]);
    assert!(anonymous.early.is_empty());
    assert_eq!([site.tap.connections(), site.tap.searches()], [2, 2]);
}

#[test]
fn a_critical_control_is_refused_on_what_the_proxy_answers_itself() {
    let pki = Pki::start();
    let site = Site::with(&format!("[tls]\n{}", pki.local().keys()));
    let with_control =
        |request: Request, is_critical| request.control("1.2.3.4", is_critical, None);
    let mut client = site.proxy.client();
    assert_eq!(client.ask(&with_control(start_tls(), true)).code(), 12);
    assert_eq!(client.ask(&extended("1.3.6.1.4.1.1466.20037", Some(vec![1]))).code(), 2);

    site.tap.inject("ann", 1, Fault::Hold);
    let id = client.send(&lookup("ann"));
    site.tap.await_held(1);
    client.send(&with_control(abandon(id), true));
    assert_eq!(client.ask(&with_control(cancel(id), true)).code(), 12);
    site.tap.release();
    assert_eq!(client.answer(id).dns(), [ANN]);

    client.succeed(&with_control(start_tls(), false));
    client.secured(&pki).succeed(&lookup("ann"));
}

#[test]
fn an_answer_whose_sort_failed_is_not_stored() {
    let site = Site::start();
    let sort_result = ber::nested(tag::SEQUENCE, &[ber::number(tag::ENUMERATED, 51)]);
    let unsorted =
        result(tag::SEARCH_RESULT_DONE, 0).control(SORT_RESULT, false, Some(sort_result));
    site.tap.inject(SORT, 1, Fault::Replace(unsorted.body()));
    let search = lookup("*").sorted_by("cn");
    assert_eq!(site.ask(&search).done().0, unsorted.body());
    site.assert_cached_faithfully(&search);
}
