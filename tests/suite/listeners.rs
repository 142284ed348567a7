//! Unix sockets and the PROXY protocol.

use std::io::Write;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use crate::support::request::*;
use crate::support::*;

#[test]
fn ldapi_works_on_both_sides_and_lends_no_identity() {
    let slapd = Slapd::start();
    let path = slapd.folder.path().join("proxy.sock");
    // This leaves the file of a socket on which nobody listens, as a crash would.
    let stale = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    stale.bind(&SockAddr::unix(&path).unwrap()).unwrap();
    drop(stale);
    let settings = format!("[[listen]]\nurl = 'ldapi://{}'", path.display());
    let proxy = Proxy::start(&[&slapd.socket_url()], &settings);
    proxy.await_log("listening", 2);
    let mut client = Client::over(UnixStream::connect(&path).unwrap());
    for request in [lookup("ann"), lookup("ann"), who_am_i(), bind(BOB, PASSWORD)] {
        assert_eq!(client.ask(&request), slapd.client().ask(&request));
    }
    assert_eq!(client.ask(&sasl_bind("EXTERNAL")).code(), 7);

    assert_refuses_security_layers(&proxy);
}

/// Checks that a SASL bind with a security layer fails, and that `proxy` was the one to refuse it.
pub fn assert_refuses_security_layers(proxy: &Proxy) {
    let mut whoami = command("ldapwhoami");
    whoami.args(["-NY", "DIGEST-MD5", "-U", "bob", "-w", PASSWORD, "-O", "minssf=128"]);
    let (code, said) = attempt(whoami.args(["-H", &format!("ldap://localhost:{}", proxy.port)]));
    assert!(code != 0 && !said.contains("dn:"), "{said}");
    proxy.await_log("SASL security layers are refused", 1);
}

#[test]
fn a_socket_path_that_is_in_use_or_a_file_is_left_alone() {
    let slapd = Slapd::start();
    let file = format!("ldapi://{}/slapd.conf", slapd.folder.path().display());
    for url in [slapd.socket_url(), file] {
        let flags = ["--upstream", &slapd.url(), "--listen", &url];
        assert_eq!(Proxy::command().args(flags).output().unwrap().status.code(), Some(1));
    }
    assert!(slapd.folder.path().join("slapd.conf").is_file());
}

#[test]
fn the_proxy_header_names_the_client() {
    let pki = Pki::start();
    let site = Site::with(&format!(
        "[[listen]]\nurl = 'ldap://127.0.0.1:0'\nproxy_protocol = true
         [[listen]]\nurl = 'ldaps://127.0.0.1:0'\nproxy_protocol = true
         [limits]\nmax_connections_per_address = 2\n[tls]\n{}",
        pki.local().keys()
    ));
    site.ask(&lookup("ann"));
    let v2 = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n", rest].concat();
    let headers = [
        (b"PROXY TCP4 192.0.2.1 192.0.2.9 1001 389\r\n".to_vec(), "peer=192.0.2.1:1001"),
        (b"PROXY TCP6 2001:db8::1 2001:db8::9 1002 389\r\n".to_vec(), "peer=[2001:db8::1]:1002"),
        (
            v2(b"\x21\x11\0\x10\xc0\0\x02\x03\xc0\0\x02\x09\x03\xeb\x01\x85\x04\0\x01\0"),
            "peer=192.0.2.3:1003",
        ),
    ];
    let connect = |listener, bytes: &[u8]| {
        let mut client = Client::connect(site.proxy.listener_port(listener));
        client.write(bytes);
        client
    };
    let mut open = Vec::new();
    for (header, peer) in &headers {
        let mut plain =
            connect(1, &[header.clone(), ber::message(9, &lookup("ann").body())].concat());
        let mut secure = connect(2, header).secured(&pki);
        assert_eq!(plain.answer(9), secure.succeed(&lookup("ann")));
        site.proxy.await_log(peer, 2);
        open.extend([plain, secure]);
    }
    assert!(connect(1, &headers[0].0).notice().message().contains("max_connections_per_address"));
    for balancers_own in [b"PROXY UNKNOWN\r\n".to_vec(), v2(b"\x20\0\0\0")] {
        connect(1, &balancers_own).succeed(&lookup("ann"));
    }
    for bad in [&b"0"[..], b"PROXY TCP4 a b c d\r\n", &[b'P'; 200], &v2(b"\x71\x11\0\0")] {
        assert!(connect(1, bad).is_closed());
    }
    site.proxy.await_log("no valid PROXY header", 4);
}

#[test]
fn a_load_balancers_health_checks_are_accepted_and_not_logged() {
    let (slapd, pki) = (Slapd::start(), Pki::start());
    let settings = format!(
        "[[listen]]\nurl = 'ldaps://127.0.0.1:0'
         [[listen]]\nurl = 'ldap://127.0.0.1:0'\nproxy_protocol = true
         [[listen]]\nurl = 'ldaps://127.0.0.1:0'\nproxy_protocol = true\n[tls]\n{}",
        pki.local().keys()
    );
    let mut proxy = Proxy::logging("info", &[&slapd.url()], &settings);
    let ports = [0, 1, 2, 3].map(|index| proxy.listener_port(index));
    // A LOCAL header may name any address family, with or without addresses.
    let local = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n\x20", rest].concat();
    let headers = [b"\0\0\0".as_slice(), b"\x11\0\0", b"\xff\0\x02ab"].map(local);

    let mut probes = ports.map(|port| (port, [].as_slice())).to_vec();
    for header in &headers {
        let mut client = Client::connect(ports[2]);
        client.write(header);
        client.succeed(&lookup("ann"));
        probes.extend([(ports[2], &header[..]), (ports[3], &header[..]), (ports[3], &header[..9])]);
    }
    for (port, bytes) in probes {
        for linger in [None, Some(Duration::ZERO)] {
            let mut probe = TcpStream::connect(("127.0.0.1", port)).unwrap();
            probe.write_all(bytes).unwrap();
            sleep_ms(10);
            // Without lingering, closing sends a reset.
            SockRef::from(&probe).set_linger(linger).unwrap();
        }
    }

    proxy.final_counts();
    assert_eq!(proxy.lines_with("peer="), [""; 0]);
}
