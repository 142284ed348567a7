//! Restarts, firewalls and address families, for which a test needs a network of its own.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;

use super::{PROGRAMS, require_namespaces};
use crate::failover::{UNCACHED, source};
use crate::support::*;

#[test]
#[ignore = "scripts/interop runs it"]
fn python_ldaps_reconnecting_client_rides_out_a_restart() {
    for (settings, survives) in [("", false), ("wait_for_restart = 20", true)] {
        let mut slapd = Slapd::start();
        let proxy = Proxy::start(&[&slapd.url()], settings);
        let mut python = command("/usr/bin/python3");
        python.args([&format!("{PROGRAMS}/reconnect.py"), &proxy.url(), BOB, PASSWORD]);
        let mut python = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut requests = python.stdin.take().unwrap();
        let mut results = BufReader::new(python.stdout.take().unwrap()).lines().map(Result::unwrap);

        writeln!(requests).unwrap();
        assert_eq!(results.next().as_deref(), Some(BOB));
        slapd.kill();
        proxy.await_log("disconnecting a client", 1);
        writeln!(requests).unwrap();
        sleep_ms(1500);
        slapd.resume();

        assert_eq!(results.next().as_deref(), survives.then_some(BOB));
        drop(requests);
        assert_eq!(python.wait().unwrap().success(), survives);
    }
}

/// Has the firewall drop what comes on the one connection to `port`, until its table is deleted.
fn drop_the_connection_to(port: u16) {
    let filter = format!("dport = :{port}");
    let sockets = run(command("ss").args(["-Htno", "state", "established", &filter]));
    assert_has(&sockets, &["keepalive"]);

    let local_address = sockets.split_whitespace().nth(2).unwrap();
    let (_, local_port) = local_address.rsplit_once(':').unwrap();
    run(command("nft").arg(format!(
        "add table ip test; add chain ip test input {{ type filter hook input priority 0; }}; \
         add rule ip test input tcp sport {local_port} tcp dport {port} drop"
    )));
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_users_search_on_a_connection_that_a_firewall_has_forgotten_ends() {
    require_namespaces();
    let slapd = Slapd::start();
    let proxy = Proxy::start(&[&slapd.url()], "");
    let mut user = proxy.client().bound_as(BOB);
    // The proxy waits without a limit for the server to read so much, but not afterwards.
    user.succeed(&lookup(&"x".repeat(100_000)));
    drop_the_connection_to(slapd.port);

    let id = user.send(&lookup("ann"));
    sleep_ms(25_000);
    assert_eq!(user.answer(id).code(), 52);
    run(command("nft").arg("delete table ip test"));
}

/// The search must end long before `search_timeout`, or the client loses patience.
#[test]
#[ignore = "scripts/interop runs it"]
fn a_firewall_that_forgets_connections_costs_one_timeout_however_long_a_search_may_take() {
    require_namespaces();
    let pki = Pki::start();
    let slapd = Slapd::with(&pki.for_slapd(pki.local()));
    let trust = format!("ca_file = '{}'", pki.ca_file());

    for (url, port, trust) in
        [(slapd.url(), slapd.port, ""), (slapd.tls_url(), slapd.tls_port, &trust)]
    {
        let settings = format!("timeout = 2\nsearch_timeout = '1h'\n{trust}\n{UNCACHED}");
        let proxy = Proxy::start(&[&url], &settings);
        assert_eq!(source(proxy.client()), "old");

        drop_the_connection_to(port);
        assert_eq!(source(proxy.client()), "old");
        assert_eq!(proxy.lines_with("WARN"), [""; 0]);
        run(command("nft").arg("delete table ip test"));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn both_wildcards_can_be_listened_on_together_and_the_ipv6_one_alone_takes_both_families() {
    require_namespaces();
    let slapd = Slapd::start();
    for hosts in [&["0.0.0.0", "[::]"][..], &["[::]", "0.0.0.0"], &["[::]", "127.0.0.1"], &["[::]"]]
    {
        let port = free_port();
        let tables = hosts.iter().map(|host| format!("[[listen]]\nurl = 'ldap://{host}:{port}'\n"));
        let proxy = Proxy::start(&[&slapd.url()], &tables.collect::<String>());
        proxy.listener_port(hosts.len());

        for address in ["127.0.0.1", "::1"] {
            assert_eq!(source(Client::over(TcpStream::connect((address, port)).unwrap())), "old");
        }
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn localhost_can_be_listened_on_where_ipv6_is_off() {
    require_namespaces();
    let script =
        "echo '::1 localhost' >>/etc/hosts.new; echo '127.0.0.1 localhost' >>/etc/hosts.new
        mount --bind /etc/hosts.new /etc/hosts
        echo 1 >/proc/sys/net/ipv6/conf/lo/disable_ipv6; ip link set lo up; exec \"$@\"";
    let mut unshare = command("unshare");
    unshare.args(["--net", "--mount", "sh", "-ec", script, "sh", env!("CARGO_BIN_EXE_ttldap")]);
    unshare.args(["--upstream=ldap://127.0.0.1:1", "--listen=ldap://localhost:3389"]);

    let mut proxy = Proxy::spawn(&mut unshare);
    proxy.final_counts();
    assert_has(&proxy.lines_with("listening").concat(), &["ldap://127.0.0.1:3389"]);
    assert_eq!(proxy.lines_with("listening").len(), 1);
}
