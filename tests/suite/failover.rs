//! Several upstreams. The second calls Ann "second", so that answers show where they came from.

use std::net::{SocketAddr, TcpStream, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// The `[cache]` table under which nothing is stored.
pub const UNCACHED: &str = "[cache]\nmax_ttl = 0";

/// Starts a directory that calls Ann "second". `global` is as for [`Slapd::with`].
pub fn second_server(global: &str) -> Slapd {
    let second = Slapd::with(global);
    second.admin().succeed(&replace(ANN, "sn", &["second"]));
    second
}

/// Starts a proxy that caches nothing, whose first upstream is behind the tap.
pub fn site_with(second: &Slapd, settings: &str) -> Site {
    caching_site_with(second, settings, UNCACHED)
}

/// Does the same as [`site_with`], with this `[cache]` table.
pub fn caching_site_with(second: &Slapd, settings: &str, cache: &str) -> Site {
    let slapd = Slapd::start();
    let tap = Tap::start(slapd.port);
    let proxy = Proxy::start(&[&tap.url(), &second.url()], &format!("{settings}\n{cache}"));
    Site { proxy, tap, slapd }
}

/// Returns Ann's `sn` as `client` gets it, which tells the server that has answered.
pub fn source(mut client: Client) -> String {
    client.succeed(&lookup("ann")).values("sn").remove(0)
}

#[test]
fn requests_fail_over_in_order_and_back_even_where_anonymous_is_refused() {
    let strict = "disallow bind_anon\nrequire authc";
    let (mut first, second) = (Slapd::with(strict), second_server(strict));
    let proxy = Proxy::start(&[&first.url(), &second.url()], &(public(BOB) + UNCACHED));
    let sources = || [BOB, ANN].map(|name| source(proxy.client().bound_as(name)));
    assert_eq!(sources(), ["old"; 2]);
    first.kill();
    assert_eq!(sources(), ["second"; 2]);
    first.resume();
    proxy.await_log("upstream is up", 1);
    assert_eq!(sources(), ["old"; 2]);
}

#[test]
fn a_hung_server_costs_one_timeout() {
    let (first, second) = (Slapd::start(), second_server(""));
    let proxy = Proxy::start(&[&first.url(), &second.url()], &format!("timeout = 1\n{UNCACHED}"));
    assert_eq!(source(proxy.client()), "old");
    first.set_frozen(true);
    assert_eq!([source(proxy.client()), source(proxy.admin())], ["second"; 2]);
    proxy.await_log("no response within upstream.timeout", 1);
    first.set_frozen(false);
    eventually("requests return", || source(proxy.client()) == "old");
}

#[test]
fn a_pooled_search_that_has_delivered_nothing_is_retried() {
    let second = second_server("");
    let busy = result(tag::SEARCH_RESULT_DONE, 51);
    for fault in [Fault::CutAfter(0), Fault::Disconnect, Fault::Replace(busy.body()), Fault::Hold] {
        let site = site_with(&second, "timeout = 1");
        site.tap.inject("ann", 9, fault);
        assert_eq!(source(site.proxy.client()), "second");
    }
}

#[test]
fn a_pooled_search_that_has_delivered_something_is_not_retried() {
    let second = second_server("");
    let site = site_with(&second, "");
    site.tap.inject("ann", 1, Fault::CutAfter(1));
    let cut = site.ask(&lookup("ann"));
    assert_eq!((cut.values("sn"), cut.code()), (vec!["old".to_owned()], 52));
}

#[test]
fn a_write_or_a_bind_that_was_sent_is_never_repeated() {
    let second = second_server("");
    let site = site_with(&second, "timeout = 1");
    for fault in [Fault::CutAfter(0), Fault::Disconnect] {
        let mut admin = site.proxy.admin();
        site.tap.inject("written", 1, fault);
        admin.send(&replace(ANN, "sn", &["written"]));
        assert_eq!(admin.notice().code(), 52);
    }
    assert_eq!(
        (site.tap.requests(tag::MODIFY_REQUEST).len(), source(second.client())),
        (2, "second".to_owned())
    );
    for fault in [Fault::CutAfter(0), Fault::Hold] {
        let site = site_with(&second, "timeout = 1");
        site.tap.inject("bob", 1, fault);
        assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 52);
    }
}

/// The first server passes every health check, since those bind anonymously.
#[test]
fn a_server_that_fails_binds_fails_only_the_first_login() {
    let second = second_server("");
    for fault in [Fault::CutAfter(0), Fault::Disconnect, Fault::unavailable(tag::BIND_RESPONSE)] {
        for settings in ["", "reuse_for_binds = true"] {
            let site = site_with(&second, &format!("{settings}\n{ADMIN_SIDE}"));
            let mut long_lived = site.proxy.client().bound_as(BOB);
            drop([(); 3].map(|()| site.proxy.client().bound_as(BOB)));
            site.tap.inject(PASSWORD, usize::MAX, fault.clone());

            let mut first = site.proxy.client();
            first.send(&bind(BOB, PASSWORD));
            assert_eq!(first.receive().1.code(), 52);
            site.proxy.await_log("upstream is up", 1);
            for _ in 0..5 {
                assert_eq!(source(site.proxy.client().bound_as(BOB)), "second");
            }
            long_lived.succeed(&bind(BOB, PASSWORD));
            assert_has(&site.proxy.stats()["upstreams"][0].to_string(), &["it failed a bind"]);
        }
    }
}

#[test]
fn a_client_whose_bind_was_declined_gets_another_server_for_its_next() {
    let second = second_server("");
    let site = site_with(&second, "");
    site.tap.inject(PASSWORD, 1, Fault::unavailable(tag::BIND_RESPONSE));

    let mut client = site.proxy.client();
    assert_eq!(client.ask(&bind(BOB, PASSWORD)).done().message(), "restoring");
    assert_eq!(source(client.bound_as(BOB)), "second");

    let urls = [site.tap.url(), second.url()];
    assert!(site.proxy.reload(&[&urls[0], &urls[1]], &format!("\n{UNCACHED}")));
    eventually("a reload ends the demotion", || site.ann() == "old");
}

#[test]
fn a_server_that_failed_every_bind_is_used_again_once_it_passes_a_health_check() {
    let second = second_server("");
    let site = site_with(&second, "");
    // Each bind has the version, and then a name.
    site.tap.inject(b"\x02\x01\x03\x04", 4, Fault::CutAfter(0));

    assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 52);
    assert_eq!(source(site.proxy.client().bound_as(BOB)), "second");
    eventually("logins return", || source(site.proxy.client().bound_as(BOB)) == "old");
}

#[test]
fn a_server_that_leaves_two_binds_in_a_row_unanswered_is_left() {
    let second = second_server("");
    let site = site_with(&second, "bind_timeout = 1");
    let ignored_bind = || {
        site.tap.inject(PASSWORD, 1, Fault::Hold);
        assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 52);
    };

    ignored_bind();
    eventually("one does no harm", || source(site.proxy.client().bound_as(BOB)) == "old");
    ignored_bind();
    ignored_bind();
    assert_eq!(source(site.proxy.client().bound_as(BOB)), "second");
}

#[test]
fn a_server_that_hangs_up_on_other_kinds_of_bind_is_left_too() {
    let second = second_server("");
    let site = site_with(&second, "");
    site.tap.inject("DIGEST-MD5", 9, Fault::CutAfter(0));
    assert_eq!([(); 2].map(|()| site.ask(&sasl_bind("DIGEST-MD5")).code()), [52, 14]);
}

#[test]
fn one_failure_of_the_second_server_does_not_leave_logins_with_the_first() {
    let slapd = Slapd::start();
    let [first, second] = [(); 2].map(|()| Tap::start(slapd.port));
    let proxy = Proxy::start(&[&first.url(), &second.url()], "");
    first.inject(PASSWORD, usize::MAX, Fault::unavailable(tag::BIND_RESPONSE));
    second.inject(PASSWORD, 1, Fault::unavailable(tag::BIND_RESPONSE));

    for failures in 1..=3 {
        assert_eq!(proxy.client().ask(&bind(BOB, PASSWORD)).code(), 52);
        proxy.await_log("upstream is up", failures);
    }
    proxy.client().succeed(&bind(BOB, PASSWORD));
}

#[test]
fn a_second_52_in_a_row_that_cannot_be_repeated_elsewhere_moves_the_requests_after_it() {
    let second = second_server("");
    for (request, response_tag) in [
        (lookup("ann"), tag::SEARCH_RESULT_DONE),
        (replace(ANN, "l", &["ann"]), tag::MODIFY_RESPONSE),
    ] {
        let site = site_with(&second, "");
        let fail = || {
            site.tap.inject("ann", 1, Fault::unavailable(response_tag));
            assert_eq!(site.proxy.admin().ask(&request).code(), 52);
        };
        for _ in 0..2 {
            fail();
            assert_eq!(source(site.proxy.admin()), "old");
        }
        fail();
        fail();
        assert_eq!([source(site.proxy.admin()), site.ann()], ["second"; 2]);
    }

    let site = site_with(&second, "");
    let paging = [(); 2].map(|()| {
        let mut client = site.proxy.client();
        (client.succeed(&lookup("*").page(1, b"")).cookie(), client)
    });
    site.tap.inject("people", 2, Fault::unavailable(tag::SEARCH_RESULT_DONE));
    for (cookie, mut client) in paging {
        assert_eq!(client.ask(&lookup("*").page(1, &cookie)).code(), 52);
    }
    assert_eq!(site.ann(), "second");
}

#[test]
fn a_public_clients_connection_that_gets_52_from_a_demoted_server_is_given_up() {
    let second = second_server("");
    let site = site_with(&second, "");
    let unknown = lookup("ann").control("1.2.3.4", false, None);
    let (mut public, mut user) = (site.proxy.client(), site.proxy.admin());
    public.succeed(&unknown);

    site.tap.inject("ann", usize::MAX, Fault::unavailable(tag::SEARCH_RESULT_DONE));
    assert_eq!([(); 2].map(|()| public.ask(&unknown).code()), [52; 2]);
    assert_eq!(public.succeed(&unknown).values("sn"), ["second"]);
    assert_eq!(user.ask(&unknown).code(), 52);
    user.succeed(&lookup("bob"));
}

#[test]
fn a_server_that_hangs_up_on_a_clients_own_search_gets_a_health_check() {
    let (first, second) = (Slapd::start(), second_server(""));
    let forwarder = Cable::to(first.port);
    let urls = [&format!("ldap://127.0.0.1:{}", forwarder.port), &second.url()];
    let proxy = Proxy::start(&urls.map(String::as_str), "");
    forwarder.set_plugged(false);

    let unknown = lookup("ann").control("1.2.3.4", false, None);
    assert_eq!(proxy.client().ask(&unknown).code(), 52);
    proxy.await_log("upstream is down", 1);
    assert_eq!(proxy.client().succeed(&unknown).values("sn"), ["second"]);
}

#[test]
fn a_server_that_cuts_off_two_answers_in_a_row_is_left() {
    let second = second_server("");
    let site = site_with(&second, "");
    site.tap.inject("people", usize::MAX, Fault::CutAfter(1));
    assert_eq!([(); 3].map(|()| site.ask(&lookup("*")).code()), [52, 52, 0]);
}

#[test]
fn the_next_page_of_a_search_whose_own_connection_was_lost_gets_52() {
    let second = second_server("");
    let mut site = site_with(&second, "");
    let mut client = site.proxy.client();
    let unknown = || lookup("*").control("1.2.3.4", false, None);
    let cookie = client.succeed(&unknown().page(1, b"")).cookie();

    site.slapd.kill();
    site.tap.cut_all();
    site.proxy.await_log("own upstream connection failed", 1);
    assert_eq!(client.ask(&unknown().page(1, &cookie)).code(), 52);

    // This search then finds the first server down.
    site.ann();
    assert!(client.pages(&unknown(), 1).iter().all(|page| page.code() == 0));
}

#[test]
fn a_slow_bind_outlasts_a_server_that_only_refuses_other_connections() {
    let second = second_server("");
    let site = site_with(&second, "timeout = 1\nbind_timeout = '1h'");
    site.tap.inject("bob", 1, Fault::Hold);
    let mut user = site.proxy.client();
    let id = user.send(&bind(BOB, PASSWORD));
    site.tap.await_held(1);

    site.tap.inject([tag::BIND_REQUEST], usize::MAX, Fault::CutAfter(0));
    site.proxy.await_log("upstream is down", 1);
    sleep_ms(1200);
    site.tap.release();
    assert_eq!(user.answer(id).code(), 0);
}

/// The bind must end long before `bind_timeout`, or the client loses patience.
#[test]
fn a_bind_does_not_go_on_waiting_for_a_server_that_is_found_to_be_down() {
    let (first, second) = (Slapd::start(), second_server(""));
    let proxy = Proxy::start(&[&first.url(), &second.url()], "timeout = 1\nbind_timeout = '1h'");
    first.set_frozen(true);
    assert_eq!([(); 2].map(|()| proxy.client().ask(&bind(BOB, PASSWORD)).code()), [52, 0]);
}

#[test]
fn a_client_that_cannot_move_stays_with_a_demoted_server_until_that_declines_its_own_bind() {
    let second = second_server("");
    let site = site_with(&second, "");
    let mut application = site.proxy.admin();
    site.tap.inject("bob", 1, Fault::unavailable(tag::BIND_RESPONSE));
    assert_eq!(site.ask(&bind(BOB, PASSWORD)).code(), 52);
    application.succeed(&bind(BOB, PASSWORD));

    site.tap.inject("bob", 1, Fault::unavailable(tag::BIND_RESPONSE));
    assert_eq!(application.ask(&bind(BOB, PASSWORD)).code(), 52);
    application.send(&bind(BOB, PASSWORD));
    assert_eq!(application.notice().code(), 52);
}

#[test]
fn a_name_keeps_its_addresses_while_dns_is_down_and_loses_them_when_dns_says_so() {
    let slapd = Slapd::start();
    let mut dns = Dns::start(&["host-record=dc.example.org,127.0.0.1".to_owned()]);
    let url = format!("ldap://dc.example.org:{}", slapd.port);
    let proxy = Proxy::start(&[&url], &dns.setting());
    let log_in = || proxy.client().ask(&bind(BOB, PASSWORD)).code();
    assert_eq!(log_in(), 0);

    dns.kill();
    sleep_ms(1500);
    assert_eq!(log_in(), 0);
    assert!(proxy.reload(&[&url], &(dns.setting() + "pool_size = 9")));
    assert_eq!(log_in(), 0);

    dns.serve(&[]);
    eventually("the name is gone", || log_in() == 52);
}

#[test]
fn a_silent_dns_server_is_not_asked_for_every_connection() {
    let slapd = Slapd::start();
    let mut dns = Dns::start(&["host-record=dc.example.org,127.0.0.1".to_owned()]);
    let proxy = Proxy::start(&[&format!("ldap://dc.example.org:{}", slapd.port)], &dns.setting());
    proxy.client().bound_as(BOB);

    dns.kill();
    let silent = UdpSocket::bind(dns.address()).unwrap();
    silent.set_nonblocking(true).unwrap();
    let queries = || std::iter::from_fn(|| silent.recv(&mut [0; 512]).ok()).count();
    sleep_ms(1500);
    proxy.client().bound_as(BOB);
    assert!(queries() > 0);
    proxy.client().bound_as(BOB);
    assert_eq!(queries(), 0);
}

#[test]
fn a_bind_that_makes_any_server_hang_up_moves_nobody() {
    let second = second_server("");
    let site = site_with(&second, "");
    assert_eq!(site.ask(&bind(BOB, "x".repeat(300_000))).code(), 52);
    assert_eq!(source(site.proxy.client().bound_as(BOB)), "old");
}

#[test]
fn a_search_that_is_answered_with_52_goes_to_the_next_server_and_so_do_later_ones() {
    let second = second_server("");
    let site = site_with(&second, "");
    site.tap.inject("ann", 1, Fault::unavailable(tag::SEARCH_RESULT_DONE));
    assert_eq!([site.ann(), site.ann()], ["second"; 2]);
    eventually("requests return", || site.ann() == "old");
}

#[test]
fn with_no_other_server_a_52_gives_the_stale_copy_or_else_the_directorys_own_words() {
    let site = Site::with("[cache]\nmax_ttl = '200ms'\nstale_if_error = '1h'");
    let is_ann = compare(ANN, "uid", "ann");
    assert_eq!((site.ann().as_str(), site.ask(&is_ann).code()), ("old", 6));
    sleep_ms(200);

    site.tap.inject(is_ann.body(), 1, Fault::unavailable(tag::COMPARE_RESPONSE));
    site.tap.inject("people", 2, Fault::unavailable(tag::SEARCH_RESULT_DONE));
    assert_eq!((site.ask(&is_ann).code(), site.ann().as_str()), (6, "old"));
    let answer = site.ask(&lookup("bob"));
    assert_eq!((answer.code(), answer.done().message().as_str()), (52, "restoring"));
}

/// The name has the addresses 127.0.0.2 and 127.0.0.3, of which either may come first.
#[test]
fn every_address_of_a_name_is_tried() {
    let slapd = Slapd::start();
    let dns = Dns::start(&[2, 3].map(|it| format!("host-record=dc.example.org,127.0.0.{it}")));
    for (broken, working) in [(2, 3), (3, 2)] {
        for fault in ["refuses", "is switched off", "hangs up", "hangs", "declines"] {
            let port = free_port();
            let broken = format!("127.0.0.{broken}:{port}");
            let _working = Tap::at(&format!("127.0.0.{working}:{port}"), slapd.port);
            let _silent = (fault == "is switched off").then(|| drop_connection_attempts(&broken));
            let _tap = ["hangs up", "hangs", "declines"].contains(&fault).then(|| {
                let tap = Tap::at(&broken, slapd.port);
                match fault {
                    "hangs up" => tap.inject([tag::BIND_REQUEST], usize::MAX, Fault::CutAfter(0)),
                    "hangs" => tap.inject("ann", usize::MAX, Fault::Hold),
                    _ => tap.inject("ann", usize::MAX, Fault::unavailable(tag::SEARCH_RESULT_DONE)),
                }
                tap
            });

            let settings = dns.setting() + "search_timeout = 2";
            let proxy = Proxy::start(&[&format!("ldap://dc.example.org:{port}")], &settings);
            assert_eq!(source(proxy.client()), "old", "{fault}");
            assert_eq!(source(proxy.client().bound_as(BOB)), "old", "{fault}");
        }
    }
}

/// An address that is new to the name comes after those that it had.
#[test]
fn the_last_of_many_addresses_is_reached_though_the_others_take_longer_than_the_timeout() {
    let (slapd, port) = (Slapd::start(), free_port());
    let records_up_to = |last: u8| -> Vec<_> {
        (2..=last).map(|it| format!("host-record=dc.example.org,127.0.0.{it}")).collect()
    };
    let address = |number: u8| format!("127.0.0.{number}:{port}");
    let _silent: Vec<_> = (2..=7).map(|it| drop_connection_attempts(&address(it))).collect();
    let _working = Tap::at(&address(8), slapd.port);

    let mut dns = Dns::start(&records_up_to(7));
    let url = format!("ldap://dc.example.org:{port}");
    let proxy = Proxy::start(&[&url], &(dns.setting() + "timeout = 1"));
    assert_eq!(proxy.client().ask(&lookup("ann")).code(), 52);
    dns.serve(&records_up_to(8));
    eventually("the last is reached", || proxy.client().ask(&lookup("ann")).code() == 0);
}

/// Has the kernel ignore connections to `address`, as it does while a listener's queue is full.
fn drop_connection_attempts(address: &str) -> (Socket, TcpStream) {
    let address: SocketAddr = address.parse().unwrap();
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener.bind(&address.into()).unwrap();
    listener.listen(0).unwrap();
    (listener, TcpStream::connect(address).unwrap())
}

#[test]
fn a_connection_that_the_server_found_idle_is_replaced() {
    let slapd = Slapd::with("idletimeout 1");
    let tap = Tap::start(slapd.port);
    let proxy = Proxy::start(&[&tap.url()], UNCACHED);
    assert_eq!(source(proxy.client()), "old");
    eventually("slapd hangs up", || {
        slapd.client().ask(&read("")).code() == 0 && tap.open_connections() == 0
    });
    assert_eq!(source(proxy.client()), "old");
    assert!(proxy.lines_with("WARN").is_empty());
}

#[test]
fn a_long_lived_search_is_not_timed_out() {
    let site = Site::with("timeout = '300ms'\n[limits]\nidle_timeout = '300ms'");
    site.slapd.admin().succeed(&replace(ANN, "sn", &["first"]));
    let mut client = site.proxy.client();
    client.send(&lookup("ann").persistent());
    assert_eq!(
        [client.receive().1.tag(), client.receive().1.tag()],
        [tag::SEARCH_RESULT_ENTRY, tag::INTERMEDIATE_RESPONSE]
    );
    sleep_ms(1000);
    site.slapd.admin().succeed(&replace(ANN, "sn", &["later"]));
    assert_eq!(Answer(vec![client.receive().1]).values("sn"), ["later"]);
}
