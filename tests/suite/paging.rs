//! Paged searches (RFC 2696).

use crate::crowds::crowd;
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Starts a site with ten people in all.
fn site_with(settings: &str) -> Site {
    let site = Site::with(settings);
    let mut admin = site.slapd.admin();
    (0..7).for_each(|n| drop(admin.succeed(&add_person(&format!("user{n}"), "", ""))));
    site
}

fn everyone() -> Request {
    lookup("*")
}

/// Returns all that the pages hold but their cookies.
fn contents(pages: &[Answer]) -> Vec<(Vec<Response>, u32)> {
    pages.iter().map(|page| (page.0[..page.0.len() - 1].to_vec(), page.code())).collect()
}

/// Runs a test against a sequence that is being fetched, and against one that is a hit.
fn on_a_miss_and_a_hit(settings: &str, test: impl Fn(&Site, Client, Vec<u8>)) {
    for is_warm in [false, true] {
        let site = site_with(settings);
        if is_warm {
            site.proxy.client().pages(&everyone(), 3);
        }
        let mut client = site.proxy.client();
        let (cost, first) = site.cost(|| client.succeed(&everyone().page(3, b"")));
        assert_eq!((cost, first.dns().len()), (usize::from(!is_warm), 3));
        test(&site, client, first.cookie());
    }
}

#[test]
fn direct_miss_and_hit_give_the_same_pages() {
    let site = site_with("");
    for search in
        [everyone(), lookup("nobody"), read(&person("nobody")), everyone().sorted_by("cn")]
    {
        for size in [1, 3, 5, 10, 11] {
            let direct = site.slapd.client().pages(&search, size);
            for cost in [direct.len(), 0] {
                let (paid, pages) = site.cost(|| site.proxy.client().pages(&search, size));
                assert_eq!(
                    (paid, contents(&pages)),
                    (cost, contents(&direct)),
                    "{size} {search:?}"
                );
                assert_eq!(pages.last(), direct.last());
            }
        }
    }
}

#[test]
fn references_are_kept() {
    let site = site_with("");
    let search = search(SUFFIX, "(objectClass=*)").attributes("1.1");
    let flat = |mut client: Client| -> Vec<_> {
        contents(&client.pages(&search, 4)).into_iter().flat_map(|page| page.0).collect()
    };
    let miss = flat(site.proxy.client());
    assert!(miss.iter().any(|response| response.tag() == tag::SEARCH_RESULT_REFERENCE));
    assert_eq!(miss, flat(site.slapd.client()));
    assert_eq!(site.cost(|| flat(site.proxy.client())), (0, miss));
}

#[test]
fn a_changed_page_size_is_honoured() {
    on_a_miss_and_a_hit("", |_, mut client, cookie| {
        let second = client.succeed(&everyone().page(1, &cookie));
        let third = client.succeed(&everyone().page(100, &second.cookie()));
        assert_eq!([second.dns().len(), third.dns().len(), third.cookie().len()], [1, 6, 0]);
    });
}

#[test]
fn size_0_ends_the_sequence() {
    on_a_miss_and_a_hit("", |site, mut client, cookie| {
        let end = client.succeed(&everyone().page(0, &cookie));
        assert_eq!((end.0.len(), end.cookie()), (1, Vec::new()));
        assert_eq!(client.ask(&everyone().page(3, &cookie)).code(), 53);
        site.assert_relayed_faithfully(&everyone().page(0, b""));
    });
}

#[test]
fn a_cookie_works_once_and_only_for_its_search_and_connection() {
    on_a_miss_and_a_hit("", |site, mut client, cookie| {
        for mut other in [site.proxy.client(), site.proxy.admin()] {
            assert_eq!(other.ask(&everyone().page(3, &cookie)).code(), 53);
        }
        let next = client.succeed(&everyone().page(3, &cookie)).cookie();
        assert_eq!(client.ask(&everyone().page(3, &cookie)).code(), 53);
        assert_eq!(client.ask(&everyone().attributes("cn").page(3, &next)).code(), 53);
        assert_ne!(site.assert_relayed_faithfully(&everyone().page(3, b"forged")).code(), 0);
    });
}

#[test]
fn a_bind_in_the_middle_ends_the_sequence() {
    for rebind in [bind("", ""), bind(BOB, PASSWORD), bind(ANN, PASSWORD), bind(BOB, "wrong")] {
        on_a_miss_and_a_hit(&public(BOB), |_, mut client, cookie| {
            client.ask(&rebind);
            let refusal = client.ask(&everyone().page(3, &cookie));
            assert_eq!((refusal.code(), refusal.0.len()), (53, 1));
        });
    }
}

#[test]
fn the_directorys_cookie_never_reaches_a_client() {
    let site = site_with("");
    let theirs = site.slapd.client().pages(&everyone(), 3)[0].cookie();
    for _ in 0..2 {
        let ours = site.proxy.client().pages(&everyone(), 3)[0].cookie();
        assert!(!ber::contains(&ours, &theirs));
    }
}

#[test]
fn an_unfinished_sequence_stores_nothing_and_is_ended_before_its_connection_is_reused() {
    let site = site_with("pool_size = 1");
    site.ask(&everyone().page(3, b""));
    eventually("it is ended upstream", || site.tap.searches() == 2);
    assert_eq!(site.cost(|| site.proxy.client().pages(&everyone(), 3)).0, 4);
    assert_eq!(site.tap.connections(), 1);
}

#[test]
fn a_connection_is_not_reused_if_the_directory_refuses_to_end_its_sequence() {
    let site = site_with("");
    let mut client = site.proxy.client();
    client.succeed(&everyone().page(3, b""));
    site.tap.inject("uid", 1, Fault::Replace(result(tag::SEARCH_RESULT_DONE, 53).body()));
    drop(client);
    eventually("its connection is closed", || site.tap.open_connections() == 0);
}

#[test]
fn a_connection_is_not_reused_after_a_later_page_has_failed() {
    let site = site_with("");
    let mut client = site.proxy.client();
    let cookie = client.succeed(&everyone().page(3, b"")).cookie();
    site.tap.inject("uid", 1, Fault::Refuse(result(tag::SEARCH_RESULT_DONE, 51).body()));
    assert_eq!(client.ask(&everyone().page(3, &cookie)).code(), 51);
    eventually("its connection is closed", || site.tap.open_connections() == 0);
}

#[test]
fn a_hit_stays_whole_across_a_write_and_a_fetch_that_one_overtakes_is_not_stored() {
    on_a_miss_and_a_hit("", |site, mut client, cookie| {
        site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
        assert_eq!(client.succeed(&everyone().page(100, &cookie)).dns().len(), 7);
        let pages = client.pages(&everyone(), 3);
        assert!(pages.iter().any(|page| page.values("sn").contains(&"new".to_owned())));
    });
}

#[test]
fn what_may_not_be_stored_streams_through() {
    let too_large = site_with("[cache]\nmax_result_size = 300");
    let with_ttl_0 = site_with("");
    with_ttl_0.slapd.admin().succeed(&add_person("user9", "cacheObject", "ttl: 0"));
    for site in [&too_large, &with_ttl_0, &too_large, &with_ttl_0] {
        let direct = contents(&site.slapd.client().pages(&everyone(), 3));
        assert_eq!(site.cost(|| contents(&site.proxy.client().pages(&everyone(), 3))), (4, direct));
    }
}

#[test]
fn a_page_that_is_cut_off_ends_in_52() {
    let site = site_with("");
    let mut client = site.proxy.client();
    let cookie = client.succeed(&everyone().page(3, b"")).cookie();
    site.tap.cut_all();
    assert_eq!(client.ask(&everyone().page(3, &cookie)).code(), 52);
    assert_eq!(site.cost(|| client.pages(&everyone(), 3)).0, 4);
}

#[test]
fn a_paused_sequence_holds_up_neither_the_pool_nor_those_who_joined_it() {
    let site = site_with("pool_size = 1");
    site.tap.inject("people", 1, Fault::Hold);
    let mut crowd = crowd(&site, &everyone().page(3, b""), 3);
    site.tap.await_held(1);
    site.tap.release();
    let cookies: Vec<_> =
        crowd.iter_mut().map(|(client, id)| client.answer(*id).cookie()).collect();
    assert_eq!(site.ask(&lookup("ann")).dns(), [ANN]);
    for ((mut client, _), cookie) in crowd.into_iter().zip(cookies) {
        assert_eq!(client.succeed(&everyone().page(100, &cookie)).dns().len(), 7);
    }
}

#[test]
fn unfinished_sequences_are_bounded_in_number_and_time() {
    on_a_miss_and_a_hit(
        &format!("[limits]\nmax_paged_searches = 2\npage_timeout = 2\n{ADMIN_SIDE}"),
        |site, mut client, oldest| {
            let newer = [(); 2].map(|()| client.succeed(&everyone().page(3, b"")).cookie());
            assert!(
                client
                    .ask(&everyone().page(3, &oldest))
                    .done()
                    .message()
                    .contains("max_paged_searches")
            );
            client.succeed(&everyone().page(3, &newer[0]));
            sleep_ms(2100);
            assert_eq!(client.ask(&everyone().page(3, &newer[1])).code(), 53);
            eventually("no paused fetch is left", || site.proxy.stats()["pool"]["busy"] == 0);
        },
    );
}

#[test]
fn private_and_bypassed_sequences_stay_on_the_clients_own_connection() {
    let site = site_with("");
    for (mut client, search) in
        [(site.proxy.admin(), everyone()), (site.proxy.client(), everyone().types_only())]
    {
        assert_eq!(client.pages(&search, 3), site.slapd.client().pages(&search, 3));
    }
    assert_eq!(site.tap.connections(), 2);
}
