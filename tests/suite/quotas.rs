//! No client takes more than its quota of the pool, the cache or the proxy's time.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// Asks for the pages after `first`, and returns all entries' names and the last code.
fn finish_paging(
    client: &mut Client,
    search: &Request,
    first: Answer,
    size: u32,
) -> (Vec<String>, u32) {
    let (mut dns, mut page) = (first.dns(), first);
    while page.code() == 0 && !page.cookie().is_empty() {
        page = client.ask(&search.clone().page(size, &page.cookie()));
        dns.extend(page.dns());
    }
    (dns, page.code())
}

#[test]
fn a_list_that_repeats_an_attribute_is_cached_and_probed_for_once() {
    let site = Site::start();
    for name in ["sn ", "* ", "@person "] {
        site.assert_cached_faithfully(&lookup("*").attributes(&name.repeat(25_000)));
    }
    let long =
        site.tap.requests(tag::SEARCH_REQUEST).into_iter().filter(|seen| seen.body.len() > 1000);
    assert_eq!(long.count(), 3);
}

#[test]
fn a_huge_search_is_relayed_as_it_came() {
    let site = Site::with(&format!("{ADMIN_SIDE}{}", public(BOB)));
    let different: String = (0..1025).map(|n| format!("a{n} ")).collect();
    let (mut direct, mut proxied) =
        (site.slapd.client().bound_as(BOB), site.proxy.client().bound_as(BOB));
    for list in [different + "sn", "sn ".repeat(300_000)] {
        let search = lookup("ann").attributes(&list);
        assert_eq!(proxied.ask(&search), direct.ask(&search));
        assert!(site.tap.requests(tag::SEARCH_REQUEST).pop().unwrap().body == search.body());
    }
    assert_eq!(site.proxy.stats()["bypasses"]["large_request"], 2);
}

#[test]
fn unfinished_paged_searches_stay_within_the_pool_and_can_all_be_finished() {
    let site = Site::with("pool_size = 16");
    let everyone = site.add_users(9, 1);
    let all = site.slapd.client().ask(&everyone).dns();
    let mut unfinished = Vec::new();
    for number in 0..6 {
        let mut client = site.proxy.client();
        let searches = (0..16).map(|n| everyone.clone().size_limit(100 + number * 16 + n));
        let start = |search: Request| (client.succeed(&search.clone().page(2, b"")), search);
        let sequences: Vec<_> = searches.map(start).collect();
        unfinished.push((client, sequences));
    }
    eventually("the pool has its size", || site.tap.open_connections() <= 16);
    site.ann();
    for (mut client, sequences) in unfinished {
        for (first, search) in sequences {
            assert_eq!(finish_paging(&mut client, &search, first, 3), (all.clone(), 0));
        }
    }
}

#[test]
fn a_search_that_gave_up_its_connection_resumes_only_if_the_same_entries_come_first() {
    let site = Site::with("pool_size = 1");
    let everyone = site.add_users(9, 1);
    let mut client = site.proxy.client();
    for (deleted, expected) in [("user008", (8, 0)), ("user000", (5, 51))] {
        let first = client.succeed(&everyone.clone().page(2, b""));
        let mut second = client.succeed(&everyone.clone().page(3, &first.cookie()));
        second.0.splice(0..0, first.entries().cloned());
        // This takes the pool's only connection.
        site.ask(&lookup(deleted));
        site.slapd.admin().succeed(&delete(&person(deleted)));
        let (dns, code) = finish_paging(&mut client, &everyone, second, 2);
        assert_eq!((dns.len(), code), expected);
        assert!(dns.is_sorted_by(|a, b| a < b), "{dns:?}");
    }
}

#[test]
fn a_search_resumes_past_references_whatever_its_page_sizes() {
    let site = Site::with("pool_size = 1");
    site.add_users(9, 1);
    let everything = search(SUFFIX, "(objectClass=*)").attributes("1.1");
    let read_pages = |mut client: Client, sizes: [u32; 3]| {
        let (mut responses, mut cookie) = (Vec::new(), Vec::new());
        for size in sizes {
            let mut page = client.succeed(&everything.clone().page(size, &cookie));
            cookie = page.cookie();
            page.0.pop();
            responses.push(page.0);
            if responses.len() == 2 {
                // This takes the pool's only connection.
                site.ask(&lookup("ann").max_age("0"));
            }
        }
        responses
    };
    for first in 1..5 {
        for second in 1..6 {
            let sizes = [first, second, 100];
            let [proxied, direct] =
                [site.proxy.client(), site.slapd.client()].map(|client| read_pages(client, sizes));
            assert_eq!(proxied, direct, "{sizes:?}");
        }
    }
}

#[test]
fn a_resumed_search_asks_again_for_a_page_that_the_directory_was_too_busy_for() {
    let site = Site::with("pool_size = 1");
    let everyone = site.add_users(4, 1);
    let mut client = site.proxy.client();
    let first = client.succeed(&everyone.clone().page(2, b""));
    site.ann();
    site.tap.inject(
        ber::number(tag::INTEGER, 777),
        1,
        Fault::Refuse(result(tag::SEARCH_RESULT_DONE, 51).body()),
    );
    let all = site.slapd.client().ask(&everyone).dns();
    assert_eq!(finish_paging(&mut client, &everyone, first, 777), (all, 0));
}

#[test]
fn a_client_that_never_asks_for_a_second_page_keeps_no_connection_beyond_the_pool() {
    let site = Site::with("pool_size = 4\n[cache]\nmax_size = '8MiB'");
    let large = site.add_users(33, 500_000);
    let mut clients = [(); 3].map(|()| site.proxy.client());
    for client in &mut clients {
        // The second gives up its connection in the middle of its page.
        let before = site.tap.searches();
        let ids = client.send_all([&large.clone().page(32, b""); 2]);
        eventually("both are fetched", || site.tap.searches() >= before + 2);
        sleep_ms(600);
        assert!(ids.into_iter().all(|id| client.answer(id).dns().len() == 32));
    }
    eventually("the pool has its size", || site.tap.open_connections() <= 4);
}

#[test]
fn slow_paged_searches_keep_their_connections_while_the_pool_has_room() {
    let site = Site::with("pool_size = 4");
    let everyone = site.add_users(3, 1);
    let mut client = site.proxy.client();
    let searches = [100, 101, 102, 103].map(|limit| everyone.clone().size_limit(limit));
    let firsts = searches.each_ref().map(|search| client.succeed(&search.clone().page(1, b"")));
    sleep_ms(400);
    for (search, first) in searches.iter().zip(firsts) {
        assert_eq!(finish_paging(&mut client, search, first, 1).0.len(), 3);
    }
    assert_eq!(site.tap.searches(), 4 * 3);
}

#[test]
fn paged_searches_that_take_the_pool_from_each_other_all_end_well() {
    let site = Site::with("pool_size = 1");
    let everyone = site.add_users(12, 1);
    let mut client = site.proxy.client();
    let mut sequences = [100, 101, 102].map(|limit| (limit, Vec::new(), Vec::new()));
    for _ in 0..12 {
        for (limit, cookie, dns) in &mut sequences {
            let page = client.succeed(&everyone.clone().size_limit(*limit).page(1, cookie));
            *cookie = page.cookie();
            dns.extend(page.dns());
        }
    }
    let all = site.slapd.client().ask(&everyone).dns();
    assert!(sequences.iter().all(|(_, cookie, dns)| cookie.is_empty() && *dns == all));
}

#[test]
fn a_client_that_reads_nothing_leaves_the_directory_its_threads() {
    let site = Site::with(&format!("[cache]\nmax_size = '8MiB'\n{ADMIN_SIDE}"));
    let large = site.add_users(40, 500_000);
    let mut stalled = site.proxy.client();
    // More than the 16 threads that slapd has.
    let ids = stalled.send_all([&large; 20]);
    eventually("all are fetched", || site.tap.searches() >= 20);
    eventually("they have left the pool", || site.proxy.stats()["pool"]["busy"] == 0);
    site.slapd.client().succeed(&lookup("ann"));
    let direct = site.slapd.client().ask(&large);
    assert!(ids.into_iter().all(|id| stalled.answer(id) == direct));
    assert!(site.tap.searches() < 2 * 20, "each resumes at most once");
}

#[test]
fn searches_that_wait_for_a_probe_leave_the_directory_its_threads() {
    let site = Site::with("timeout = '2m'");
    let large = site.add_users(40, 500_000).attributes("*");
    let first = person("user000");
    site.slapd.admin().succeed(&replace(&first, "objectClass", &["inetOrgPerson", "cacheObject"]));
    site.slapd.admin().succeed(&replace(&first, "ttl", &["300"]));
    site.tap.inject(read(&first).attributes("*").body(), 1, Fault::Hold);

    let mut client = site.proxy.client();
    let searches: Vec<_> = (100..120).map(|limit| large.clone().size_limit(limit)).collect();
    let ids = client.send_all(&searches);
    site.tap.await_held(1);
    eventually("only the probe's connection is left", || site.tap.open_connections() == 1);
    site.slapd.client().succeed(&lookup("ann"));
    site.tap.release();

    let direct = site.slapd.client().ask(&large);
    assert!(ids.into_iter().all(|id| client.answer(id) == direct));
}

#[test]
fn a_small_answer_waits_for_a_slow_probe_and_is_stored() {
    let site = Site::start();
    let search = lookup("*").attributes("*");
    site.tap.inject(read(ANN).attributes("*").body(), 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(&search);
    site.tap.await_held(1);
    sleep_ms(400);
    site.tap.release();
    assert_eq!(client.answer(id), site.slapd.client().ask(&search));
    assert!(site.is_hit(&search));
}

#[test]
fn small_answers_for_a_client_that_reads_nothing_count_against_its_quota() {
    let site = Site::with(&format!("pool_size = 128\n[cache]\nmax_size = '24MiB'\n{ADMIN_SIDE}"));
    let large = site.add_users(120, 120_000);
    eventually("it is stored", || site.is_hit(&large));
    let small = lookup("user000").attributes("description");
    let searches: Vec<_> = (100..164).map(|limit| small.clone().size_limit(limit)).collect();

    // The hit fills the buffers, so that the others must wait.
    site.tap.inject("user000", 64, Fault::Hold);
    let mut stalled = site.proxy.client();
    let ids = stalled.send_all(searches.iter().chain([&large]));
    site.tap.await_held(64);
    site.tap.release();
    eventually("they have left the pool", || site.proxy.stats()["pool"]["busy"] == 0);

    let direct = site.slapd.client().ask(&small);
    let (cost, are_whole) = site.cost(|| ids[..64].iter().all(|&id| stalled.answer(id) == direct));
    assert!(are_whole);
    assert!(cost > 20, "those without room were dropped, and are fetched again");
}

#[test]
fn a_shared_answer_that_has_left_the_cache_before_its_client_has_room_is_fetched_again() {
    let site = Site::with("[cache]\nmax_size = '1GiB'\nmax_result_size = '32MiB'");
    let large = site.add_users(40, 500_000);
    let searches = [100, 101, 102].map(|limit| large.clone().size_limit(limit));
    site.tap.inject("user", 3, Fault::Hold);
    let (mut first, mut stalled) = (site.proxy.client(), site.proxy.client());
    let first_ids = first.send_all(&searches);
    site.tap.await_held(3);
    let ids = stalled.send_all(&searches);
    stalled.succeed(&lookup("ann"));
    site.tap.release();
    assert!(first_ids.into_iter().all(|id| first.answer(id).code() == 0));

    // The copies are replaced, so only the stalled client could keep the old ones.
    site.proxy.admin().succeed(&delete(&person("user000")));
    searches.iter().for_each(|search| drop(site.ask(search)));
    let mut sizes: Vec<_> = ids.into_iter().map(|id| stalled.answer(id).dns().len()).collect();
    sizes.sort();
    assert_eq!([sizes[0], sizes[2]], [39, 40]);
}

#[test]
fn a_client_that_reads_nothing_holds_one_connection_beyond_the_pool_and_gets_every_answer() {
    let site = Site::with("pool_size = 8\n[cache]\nmax_size = '8MiB'");
    let large = site.add_users(32, 500_000);
    let mut stalled = [(); 3].map(|()| site.proxy.client());
    let ids = stalled.each_mut().map(|client| client.send_all([&large; 4]));
    eventually("all are fetched", || site.tap.searches() >= 12);
    site.ann();
    eventually("the connections are bounded", || site.tap.open_connections() <= 8 + 3);
    let direct = site.slapd.client().ask(&large);
    for (mut client, ids) in stalled.into_iter().zip(ids) {
        assert!(ids.into_iter().all(|id| client.answer(id) == direct));
    }
}

#[test]
fn unfinished_paged_searches_keep_only_a_part_of_max_size() {
    let site = Site::with("[cache]\nmax_size = '8MiB'");
    let large = site.add_users(4, 200_000);
    let mut client = site.proxy.client();
    let start = |n: u32| {
        let search = large.clone().size_limit(100 + n);
        client.pages(&search, 1);
        let (cost, first) = site.cost(|| client.succeed(&search.clone().page(1, b"")));
        assert_eq!(cost, 0);
        (search, first)
    };
    let sequences: Vec<_> = (0..3).map(start).collect();
    // The copies are replaced, so only the sequences could keep the old ones.
    site.proxy.admin().succeed(&rename(&format!("ou=groups,{SUFFIX}"), "ou=teams"));
    sequences.iter().for_each(|(search, _)| drop(site.proxy.client().pages(search, 1)));
    let finish = |(search, first)| finish_paging(&mut client, &search, first, 1).1;
    assert_eq!(sequences.into_iter().map(finish).collect::<Vec<_>>(), [0, 53, 53]);
}

#[test]
fn large_recordings_are_bounded_for_each_client_and_spare_small_ones() {
    let site = Site::with(&format!("[cache]\nmax_size = '16MiB'\n{ADMIN_SIDE}"));
    let large = site.add_users(4, 400_000);
    site.tap.inject("user", 2, Fault::HoldAfter(4));
    let mut client = site.proxy.client();
    let ids = client.send_all(&[100, 101].map(|limit| large.clone().size_limit(limit)));
    (0..8).for_each(|_| assert_eq!(client.receive().1.tag(), tag::SEARCH_RESULT_ENTRY));
    client.succeed(&lookup("ann"));
    site.tap.await_held(2);
    site.tap.release();
    assert!(ids.into_iter().all(|id| client.answer(id).code() == 0));
    let stats = site.proxy.stats();
    assert_eq!([&stats["misses"]["no_room"], &stats["cache"]["answers"]], [1, 2]);
}

#[test]
fn answers_that_are_used_once_do_not_push_out_a_popular_one() {
    let site = Site::with("[cache]\nmax_size = '4MiB'");
    let large = site.add_users(2, 400_000);
    (0..3).for_each(|_| drop(site.ann()));
    let mut client = site.proxy.client();
    (100..120).for_each(|limit| drop(client.succeed(&large.clone().size_limit(limit))));
    let searches = [lookup("ann"), large.clone().size_limit(119), large.size_limit(100)];
    assert_eq!(searches.map(|search| site.is_hit(&search)), [true, true, false]);
}

#[test]
fn an_answer_over_max_size_is_too_large_and_evicts_nothing() {
    let site = Site::with(&format!("[cache]\nmax_size = '100KiB'\n{ADMIN_SIDE}"));
    let large = site.add_users(1, 200_000);
    site.ann();
    site.assert_relayed_faithfully(&large);
    assert!(site.is_hit(&lookup("ann")));
    assert_eq!(site.proxy.stats()["misses"]["too_large"], 2);
    assert_has(&site.proxy.run(&["explain", PEOPLE, "(uid=user*)", "description"]), &["too_large"]);
}

#[test]
fn misses_that_are_abandoned_at_once_keep_the_pool() {
    let site = Site::with("pool_size = 8");
    let mut client = site.proxy.client();
    for n in 0..500 {
        let id = client.send(&lookup(&format!("user{n}")));
        if n % 2 == 0 {
            let uid = ber::string(format!("user{n}"));
            eventually("it is sent", || {
                let sent = site.tap.requests(tag::SEARCH_REQUEST);
                sent.iter().rev().take(8).any(|seen| ber::contains(&seen.body, &uid))
            });
        }
        client.send(&abandon(id));
    }
    assert_eq!(client.succeed(&lookup("ann")).dns(), [ANN]);
    assert!(site.tap.connections() <= 4, "{}", site.tap.connections());
}

#[test]
fn a_search_that_is_abandoned_after_its_first_entry_is_stored() {
    let site = Site::with(ADMIN_SIDE);
    let mut client = site.proxy.client();
    // The fetch waits only briefly for the rest, so a busy machine may need another try.
    let is_stored = (1..20).any(|limit| {
        site.tap.inject("ann", 1, Fault::HoldAfter(1));
        let id = client.send(&lookup("ann").size_limit(limit));
        client.receive();
        site.tap.await_held(1);
        client.send(&abandon(id));
        client.ask(&cancel(999));
        site.tap.release();
        eventually("the fetch ends", || site.proxy.stats()["pool"]["busy"] == 0);
        site.is_hit(&lookup("ann").size_limit(limit))
    });
    assert!(is_stored);
}

#[test]
fn a_slow_search_is_abandoned_upstream_and_its_connection_is_used_again() {
    let site = Site::with("pool_size = 1");
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(&lookup("ann"));
    site.tap.await_held(1);
    client.send(&abandon(id));
    eventually("it is abandoned", || site.tap.requests(tag::ABANDON_REQUEST).len() == 1);
    site.tap.release();
    assert_eq!(client.succeed(&lookup("bob")).dns(), [BOB]);
    assert_eq!(site.tap.connections(), 1);
}

#[test]
fn a_log_that_nobody_reads_loses_lines_and_holds_up_no_client() {
    let slapd = Slapd::start();
    let (port, socket) = (free_port(), slapd.folder.path().join("admin.sock"));
    let command = || {
        let mut command = Proxy::command();
        command.env("TTLDAP_ADMIN_SOCKET", &socket).env("TTLDAP_UPSTREAM", slapd.url());
        command
    };
    let flags = ["--log-level", "debug", "--listen", &format!("ldap://127.0.0.1:{port}")];
    let mut proxy = Guard(command().args(flags).stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(proxy.0.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("listening")));

    let (mut client, search) = (Client::connect(port), lookup("ann"));
    for _ in 0..40 {
        let ids = client.send_all([&search; 500]);
        assert!(ids.into_iter().all(|id| client.answer(id).dns() == [ANN]));
    }
    let stats: serde_json::Value =
        serde_json::from_str(&run(command().args(["stats", "--json"]))).unwrap();
    assert!(stats["log"]["lost_lines"].as_u64().unwrap() > 1000, "{stats}");
    drop(client);
    signal(&proxy.0, "TERM");
    eventually("it stops", || proxy.0.try_wait().unwrap().is_some_and(|status| status.success()));
}

/// Ends a process when a test does.
struct Guard(std::process::Child);

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
