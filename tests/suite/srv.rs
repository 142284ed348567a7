//! Servers that are found through SRV records. Active Directory's domains often end in `.local`.

use std::net::UdpSocket;

use crate::check::{assert_says, check};
use crate::failover::{UNCACHED, second_server, source};
use crate::support::*;

const URL: &str = "ldap+srv://corp.local";

/// Returns the records for servers that are each given as a port, a priority and a weight.
fn records(servers: &[(u16, u16, u16)]) -> Vec<String> {
    let mut records = Vec::new();
    for (port, priority, weight) in servers {
        let host = format!("dc{port}.corp.local");
        records.push(format!("srv-host=_ldap._tcp.corp.local,{host},{port},{priority},{weight}"));
        records.push(format!("host-record={host},127.0.0.1"));
    }
    records
}

#[test]
fn requests_follow_priority_and_fail_over_and_back() {
    let (mut first, second) = (Slapd::start(), second_server(""));
    let dns = Dns::start(&records(&[(second.port, 20, 65535), (first.port, 10, 0)]));
    let proxy = Proxy::start(&[URL], &(dns.setting() + UNCACHED));

    assert_eq!(source(proxy.client()), "old");
    first.kill();
    assert_eq!([source(proxy.client()), source(proxy.admin())], ["second"; 2]);
    first.resume();
    eventually("requests return", || source(proxy.client()) == "old");
}

#[test]
fn weights_spread_proxies_and_each_stays_with_its_server() {
    let (first, second) = (Slapd::start(), second_server(""));
    let dns = Dns::start(&records(&[(first.port, 0, 50), (second.port, 0, 50)]));

    let mut proxies = Vec::new();
    eventually("both servers have a proxy", || {
        let proxy = Proxy::start(&[URL], &(dns.setting() + UNCACHED));
        proxies.push((source(proxy.client()), proxy));
        proxies.iter().any(|(source, _)| *source != proxies[0].0)
    });

    sleep_ms(2500);
    for (earlier_source, proxy) in &proxies {
        assert_eq!(source(proxy.client()), *earlier_source);
        assert_eq!(proxy.lines_with("found servers").len(), 1);
    }
}

#[test]
fn changed_records_apply_once_their_ttl_has_passed() {
    let (first, second) = (Slapd::start(), second_server(""));
    let with_ttl =
        |ttl| [records(&[(first.port, 0, 0)]), vec![format!("local-ttl={ttl}")]].concat();
    let mut dns = Dns::start(&[]);
    let [lasting, brief] = [3600, 1].map(|ttl| {
        dns.serve(&with_ttl(ttl));
        let proxy = Proxy::start(&[URL], &(dns.setting() + UNCACHED));
        assert_eq!(source(proxy.client()), "old");
        proxy
    });

    dns.serve(&records(&[(second.port, 0, 0)]));
    eventually("the new server is used", || source(brief.client()) == "second");
    sleep_ms(1500);
    assert_eq!(source(lasting.client()), "old");
}

#[test]
fn a_connected_client_leaves_a_server_that_is_no_longer_listed_with_its_next_bind() {
    let (first, second) = (Slapd::start(), second_server(""));
    let mut dns = Dns::start(&records(&[(first.port, 0, 0)]));
    let proxy = Proxy::start(&[URL], &(dns.setting() + UNCACHED));
    let user = proxy.client().bound_as(BOB);

    dns.serve(&records(&[(second.port, 0, 0)]));
    proxy.await_log("found servers", 2);
    eventually("the new server is used", || source(proxy.client()) == "second");
    assert_eq!(source(user.bound_as(BOB)), "second");
}

#[test]
fn the_proxy_starts_without_records_and_keeps_its_servers_without_them() {
    let slapd = Slapd::start();
    let mut dns = Dns::start(&[]);
    let settings = format!("{}{UNCACHED}\n{ADMIN_SIDE}", dns.setting());
    let proxy = Proxy::start(&[URL], &settings);
    assert_eq!(proxy.client().ask(&lookup("ann")).code(), 52);
    assert_has(&proxy.run(&["stats"]), &["_ldap._tcp.corp.local: DNS has no such record"]);

    let known = records(&[(slapd.port, 0, 0)]);
    dns.serve(&known);
    eventually("the server is found", || proxy.client().ask(&lookup("ann")).code() == 0);

    // Only the host's address is left.
    dns.serve(&known[1..]);
    proxy.await_log("cannot find servers", 2);
    assert!(proxy.reload(&[URL], &format!("pool_size = 9\n{settings}")));
    assert_eq!(source(proxy.admin()), "old");
}

#[test]
fn a_server_that_comes_first_does_not_wait_for_dns() {
    let (slapd, silent) = (Slapd::start(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let settings = format!("dns_servers = '{}'\ntimeout = '1h'", silent.local_addr().unwrap());
    assert_eq!(source(Proxy::start(&[&slapd.url(), URL], &settings).client()), "old");
}

/// The first DNS server is silent, so the request comes before the records.
#[test]
fn a_request_waits_for_dns_once_the_server_that_comes_first_has_failed() {
    let (slapd, silent) = (Slapd::start(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let dns = Dns::start(&records(&[(slapd.port, 0, 0)]));
    let settings = format!("dns_servers = '{} {}'", silent.local_addr().unwrap(), dns.address());
    let refusing = format!("ldap://127.0.0.1:{}", free_port());
    assert_eq!(source(Proxy::start(&[&refusing, URL], &settings).client()), "old");
}

#[test]
fn the_snapshot_and_the_namespace_outlast_a_change_of_records() {
    let (first, second, redis) = (Slapd::start(), second_server(""), Redis::start());
    let mut dns = Dns::start(&records(&[(first.port, 0, 0)]));
    let snapshot = first.folder.path().join("snapshot");
    let settings = format!("{}{LONG_LIFETIMES}snapshot = {snapshot:?}", dns.setting());
    let fleet = dns.setting() + ADMIN_SIDE + &redis.table();
    let namespace = || {
        let replica = Proxy::start(&[URL], &fleet);
        replica.await_log("found servers", 1);
        replica.stats()["fleet"]["namespace"].as_str().unwrap().to_owned()
    };

    let mut proxy = Proxy::start(&[URL], &settings);
    assert_eq!(source(proxy.client()), "old");
    proxy.final_counts();
    let earlier_namespace = namespace();

    dns.serve(&records(&[(second.port, 0, 0)]));
    let proxy = Proxy::start(&[URL], &settings);
    assert_eq!([source(proxy.client()), source(proxy.admin())], ["old", "second"]);
    assert_eq!(namespace(), earlier_namespace);
}

#[test]
fn a_reply_that_is_too_large_for_udp_is_read_and_only_the_best_servers_are_kept() {
    let slapd = Slapd::start();
    let mut servers: Vec<_> = (1..200).map(|port| (port, 1, 0)).collect();
    servers.insert(100, (slapd.port, 0, 0));
    let dns = Dns::start(&records(&servers));

    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let settings = format!("dns_servers = '{} {}'", silent.local_addr().unwrap(), dns.address());
    let proxy = Proxy::start(&[URL], &settings);
    assert_eq!(source(proxy.client()), "old");
    assert_eq!(proxy.lines_with("found servers")[0].matches("ldap://").count(), 16);
}

#[test]
fn a_dns_server_that_refuses_or_does_not_know_the_name_leaves_it_to_the_next() {
    let slapd = Slapd::start();
    let name = "_ldap._tcp.new_york._sites.corp.local";
    let knowing = Dns::start(&[
        format!("srv-host={name},dc_1.corp.local,{}", slapd.port),
        "host-record=dc_1.corp.local,127.0.0.1".to_owned(),
    ]);
    // With no server to forward to, dnsmasq refuses.
    for other in [Dns::start(&[]), Dns::start(&["server=/corp.local/#".to_owned()])] {
        let settings = format!("dns_servers = '{} {}'", other.address(), knowing.address());
        let proxy = Proxy::start(&[&format!("ldap+srv://{name}")], &settings);
        assert_eq!(source(proxy.client()), "old");
    }
}

/// The relay also loses the first query, which must be sent again.
#[test]
fn a_dns_server_that_never_answers_for_ipv6_does_no_harm() {
    let slapd = Slapd::start();
    let dns = Dns::start(&["host-record=dc.corp.local,127.0.0.1".to_owned()]);
    let [relay, to_dns] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    to_dns.connect(dns.address()).unwrap();
    relay.set_read_timeout(Some(PATIENCE)).unwrap();

    let settings = format!("dns_servers = '{}'", relay.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut buffer = [0; 1500];
        let mut has_lost_one = false;
        while let Ok((len, client)) = relay.recv_from(&mut buffer) {
            // The name's end is followed by the type A and the class IN.
            if ber::contains(&buffer[..len], b"local\0\0\x01\0\x01")
                && std::mem::replace(&mut has_lost_one, true)
            {
                to_dns.send(&buffer[..len]).unwrap();
                let len = to_dns.recv(&mut buffer).unwrap();
                relay.send_to(&buffer[..len], client).unwrap();
            }
        }
    });
    let proxy = Proxy::start(&[&format!("ldap://dc.corp.local:{}", slapd.port)], &settings);
    assert_eq!(source(proxy.client()), "old");
}

#[test]
fn check_tries_each_server_and_says_why_there_is_none() {
    let pki = Pki::start();
    let slapd = Slapd::with(&pki.for_slapd(pki.issue(&["*.corp.local"], 2999)));
    let mut dns = Dns::start(&records(&[(slapd.tls_port, 0, 0)]));
    let settings = dns.setting();

    let trust = format!("{settings}ca_file = '{}'", pki.ca_file());
    let heading = format!("ldaps://dc{0}.corp.local:{0}\n  ok    reachable", slapd.tls_port);
    assert_says(check(&["ldaps+srv://corp.local"], &trust, &[]), 0, &[&heading, "trusted"]);

    dns.serve(&["srv-host=_ldap._tcp.corp.local".to_owned()]);
    assert_says(check(&[URL], &settings, &[]), 1, &["no such service"]);
    dns.kill();
    assert_says(check(&[URL], &(settings + "timeout = 1"), &[]), 1, &["no server found"]);
}
