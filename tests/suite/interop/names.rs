//! Names that the system's resolver looks up, for which a test needs an `/etc` of its own.

use std::fs;
use std::net::UdpSocket;

use super::require_namespaces;
use crate::failover::source;
use crate::fleet::Fleet;
use crate::fleet_failover::assert_sharing;
use crate::support::*;

/// Replaces the text of a file in the private `/etc`.
fn write_to_etc(name: &str, text: &str) {
    require_namespaces();
    let path = format!("/etc/{name}");
    // It may be a link to a file outside.
    let _ = fs::remove_file(&path);
    fs::write(path, text).unwrap();
}

/// Starts the DNS server at 127.0.0.1, whose SRV records for `example.org` lead to `slapd`.
fn dns_for(slapd: &Slapd) -> Dns {
    let service = format!("srv-host=_ldap._tcp.example.org,dc.example.org,{}", slapd.port);
    Dns::at(53, &[service, "host-record=dc.example.org,127.0.0.1".to_owned()])
}

#[test]
#[ignore = "scripts/interop runs it"]
fn srv_records_are_found_through_resolv_conf_even_if_that_comes_late() {
    write_to_etc("resolv.conf", "nameserver 127.0.0.9\n");
    let slapd = Slapd::start();
    let _dns = dns_for(&slapd);

    let proxy = Proxy::start(&["ldap+srv://example.org"], "timeout = 2");
    proxy.await_log("cannot find servers", 1);
    write_to_etc("resolv.conf", "nameserver 127.0.0.1\n");
    proxy.await_log("found servers", 1);
    assert_eq!(source(proxy.client()), "old");
}

/// The system's resolver waits 5 seconds for the first DNS server, which is longer than `timeout`.
#[test]
#[ignore = "scripts/interop runs it"]
fn a_name_that_resolves_too_late_for_one_request_serves_a_later_one() {
    write_to_etc("resolv.conf", "nameserver 127.0.0.9\nnameserver 127.0.0.1\n");
    let (slapd, _silent) = (Slapd::start(), UdpSocket::bind("127.0.0.9:53").unwrap());
    let _dns = dns_for(&slapd);

    for url in ["ldap+srv://example.org", &format!("ldap://dc.example.org:{}", slapd.port)] {
        let proxy = Proxy::start(&[url], "timeout = 2");
        eventually("the server is reached", || proxy.client().ask(&lookup("ann")).code() == 0);
    }
    write_to_etc("resolv.conf", "nameserver 127.0.0.1\n");
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_fleet_finds_the_primary_among_a_names_addresses_and_follows_the_name() {
    let hosts = fs::read_to_string("/etc/hosts").unwrap();
    let name = |numbers: &[u8]| {
        let lines = numbers.iter().map(|it| format!("\n127.0.0.{it} redis.example.org\n"));
        write_to_etc("hosts", &(hosts.clone() + &lines.collect::<String>()));
    };

    let fleet = Fleet::start();
    let (standby, other) = (fleet.redis.start_replica(), Redis::start());
    let port = free_port();
    // The system may sort the addresses either way, so the primary's is in the middle.
    let _cables = [(2, &standby), (4, &fleet.redis), (8, &standby), (9, &other)]
        .map(|(number, redis)| Cable::at(&format!("127.0.0.{number}:{port}"), redis.port));

    name(&[2, 4, 8]);
    let table = format!("[fleet]\nurl = 'redis://redis.example.org:{port}'\ntimeout = 3");
    let replicas = [(); 2].map(|()| fleet.replica_with(&table));
    assert_sharing(&fleet, &replicas, "ann");

    // The old server stays a primary.
    name(&[9]);
    for replica in &replicas {
        replica.await_log("joined the fleet", 2);
    }
    assert_sharing(&fleet, &replicas, "bob");
    assert!(!other.answers().is_empty());
    name(&[]);
}
