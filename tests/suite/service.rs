//! Running as a service: threads, users, readiness and socket activation.

use std::fs;
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::interop::require_namespaces;
use crate::support::*;

#[test]
fn the_number_of_workers_is_as_set() {
    let site = Site::with("[server]\nthreads = 7");
    site.ann();
    let threads = thread_statuses(site.proxy.id()).count();
    // The main thread, the one that writes the log, and perhaps one that sweeps.
    assert!((9..=10).contains(&threads), "{threads}");
}

#[test]
fn the_admin_socket_is_private_unless_set_otherwise_and_is_removed_at_the_end() {
    let mut site = Site::with(ADMIN_SIDE);
    let mode = |site: &Site| fs::metadata(site.proxy.path("admin.sock")).unwrap().mode() & 0o777;
    assert_eq!(mode(&site), 0o600);
    for written in ["'0660'", "660", "0o660"] {
        site.restart(&format!("{ADMIN_SIDE}socket_mode = {written}"));
        assert_eq!(mode(&site), 0o660);
    }
    site.proxy.final_counts();
    assert!(!site.proxy.path("admin.sock").exists());
}

#[test]
fn the_folder_of_a_socket_is_made() {
    let settings = "[[listen]]\nurl = 'ldapi://a/ldapi'\n[admin]\nsocket = 'b/c/admin.sock'";
    let proxy = Proxy::start(&["ldap://127.0.0.1:1"], settings);
    proxy.stats();

    let mode = |name| fs::metadata(proxy.path(name)).unwrap().mode() & 0o777;
    assert_eq!(["a", "a/ldapi", "b/c", "b/c/admin.sock"].map(mode), [0o755, 0o666, 0o755, 0o600]);
}

#[test]
fn sigterm_stops_a_proxy_whose_reload_hangs() {
    let mut site = Site::with("[cache]\nsnapshot = 'snapshot'");
    site.ann();
    let file = site.proxy.path("ttldap.toml");
    fs::remove_file(&file).unwrap();
    run(command("mkfifo").arg(&file));

    site.proxy.signal("HUP");
    // This returns once the proxy has opened the pipe, from which it then reads for ever.
    let _writer = fs::OpenOptions::new().write(true).open(&file).unwrap();
    site.ann();
    site.proxy.final_counts();
    site.proxy.await_log("snapshot saved answers=1", 1);
}

#[test]
fn a_reload_that_hangs_fails_in_the_end_and_lets_the_next_one_work() {
    let site = Site::start();
    let file = site.proxy.path("ttldap.toml");
    fs::remove_file(&file).unwrap();
    run(command("mkfifo").arg(&file));

    site.proxy.signal("HUP");
    site.proxy.await_log("could not be opened or read in time", 1);
    fs::remove_file(&file).unwrap();
    site.reload("");
}

#[test]
fn the_service_manager_hears_of_each_state() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify").display().to_string();
    assert_each_state_is_heard(&SocketAddr::from_pathname(&path).unwrap(), &path);
    assert_each_state_is_heard(
        &SocketAddr::from_abstract_name(&path).unwrap(),
        &format!("@{path}"),
    );
}

fn assert_each_state_is_heard(address: &SocketAddr, variable: &str) {
    let manager = UnixDatagram::bind_addr(address).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut state = [0; 100];
        let len = manager.recv(&mut state).unwrap();
        str::from_utf8(&state[..len]).unwrap().lines().next().unwrap().to_owned()
    };
    let flags = ["--upstream", "ldap://127.0.0.1:1", "--listen", "ldap://127.0.0.1:0"];
    let proxy = Proxy::spawn(Proxy::command().env("NOTIFY_SOCKET", variable).args(flags));
    assert_eq!(next(), "READY=1");
    proxy.signal("HUP");
    assert_eq!([next(), next()], ["RELOADING=1", "READY=1"]);
    proxy.terminate();
    assert_eq!(next(), "STOPPING=1");
}

#[test]
fn passed_sockets_take_the_settings_of_their_listeners() {
    let (slapd, pki) = (Slapd::start(), Pki::start());
    let [plain, secure] = [free_port(), free_port()];
    let file = slapd.folder.path().join("ttldap.toml");
    let config = format!(
        "[[listen]]\nurl = 'ldaps://localhost:{secure}'
         [[listen]]\nurl = 'ldap://127.0.0.1:{plain}'
         [upstream]\nurls = '{}'\n[tls]\n{}",
        slapd.url(),
        pki.local().keys()
    );
    fs::write(&file, config).unwrap();
    let first_client = std::thread::spawn(move || {
        eventually("the manager listens", || TcpStream::connect(("127.0.0.1", plain)).is_ok());
    });
    let _proxy = Proxy::spawn(
        command("systemd-socket-activate")
            .args([plain, secure].map(|port| format!("--listen=127.0.0.1:{port}")))
            .args([env!("CARGO_BIN_EXE_ttldap"), "--config"])
            .arg(file),
    );
    first_client.join().unwrap();
    Client::connect(plain).succeed(&lookup("ann"));
    Client::connect(secure).secured(&pki).succeed(&lookup("ann"));
}

#[test]
#[ignore = "needs root; scripts/interop runs it"]
fn interop_root_is_given_up_once_the_ports_are_bound() {
    let listen = "[[listen]]\nurl = 'ldap://127.0.0.1:999'";
    let site = Site::with(&format!(
        "{ADMIN_SIDE}socket_group = 'adm'\n[server]\nuser = 'nobody'\n{listen}"
    ));
    site.proxy.listener_port(1);
    Client::connect(999).succeed(&lookup("ann"));
    for status in thread_statuses(site.proxy.id()) {
        let status = status.unwrap();
        let ids = "\t65534".repeat(4);
        assert_has(&status, &[&format!("Uid:{ids}"), &format!("Gid:{ids}"), "Groups:\t65534"]);
    }
    let socket = fs::metadata(site.proxy.path("admin.sock")).unwrap();
    assert_eq!((socket.uid(), socket.gid()), (65534, 4));
}

/// This changes the users and groups, which is private to the namespaces of scripts/interop.
#[test]
#[ignore = "needs root; scripts/interop runs it"]
fn interop_root_keeps_the_users_other_groups_and_gives_it_the_sockets_folder() {
    require_namespaces();
    run(command("useradd").args(["--system", "--no-log-init", "--groups=adm", "key-reader"]));
    let settings = "[admin]\nsocket = 'run/admin.sock'\n[server]\nuser = 'key-reader'";
    let mut proxy = Proxy::start(&["ldap://127.0.0.1:1"], settings);

    let file = proxy.path("ttldap.toml");
    fs::set_permissions(proxy.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    run(command("chgrp").arg("adm").arg(&file));
    assert!(proxy.reload(&["ldap://127.0.0.1:1"], settings));

    proxy.final_counts();
    assert_eq!(fs::read_dir(proxy.path("run")).unwrap().count(), 0);
}
