//! Whatever would stop a start fails `ttldap check`, and a running proxy does not.

use std::fs;
use std::net::TcpListener;

use crate::check::{assert_says, check};
use crate::support::*;

fn offline(settings: &str) -> (i32, String) {
    check(&["ldap://127.0.0.1:1"], settings, &["--offline"])
}

fn listen(url: &str) -> String {
    format!("[[listen]]\nurl = '{url}'\n")
}

#[test]
fn a_file_that_cannot_be_written_fails() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    fs::write(path("file"), "another program's").unwrap();
    std::os::unix::fs::symlink(path("absent/folder"), path("dangling")).unwrap();

    for (table, key, wrong_paths) in [
        ("log", "access", ["absent/log", "file/log", "", "/proc/log"]),
        ("cache", "snapshot", ["absent/snapshot", "file", "", "/proc/snapshot"]),
        ("admin", "socket", ["file/new/sock", "file", &"long".repeat(30), "/proc/new/sock"]),
    ] {
        let with = |name| offline(&format!("[{table}]\n{key} = {:?}", path(name)));
        for name in wrong_paths.into_iter().chain(["new/", "dangling/new"]) {
            assert_says(with(name), 1, &[&format!("FAIL  {table}.{key}: "), "cannot be written"]);
        }
        assert_says(with("new"), 0, &["valid"]);
    }

    let in_new_folder =
        format!("[admin]\nsocket = {:?}\n[log]\naccess = {:?}", path("a/b/sock"), path("a/b/log"));
    assert_says(offline(&in_new_folder), 0, &["valid"]);
    let twice = in_new_folder.replace("a/b/log", "a/b/sock");
    assert_says(offline(&twice), 1, &["another setting names the same file"]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2, "the check left something behind");
}

#[test]
fn an_address_that_cannot_be_bound_fails() {
    let held = TcpListener::bind("127.0.0.1:0").unwrap();
    let held = held.local_addr().unwrap();
    let free = listen(&format!("ldap://127.0.0.1:{}", free_port()));

    for (settings, cause) in [
        (listen("ldap://192.0.2.77"), "Name an address of this machine"),
        (listen(&format!("ldap://{held}")), "stop that program"),
        (format!("[admin]\nhttp = '{held}'"), "admin.http: cannot listen"),
        (free.repeat(2), "Two settings name this port"),
    ] {
        assert_says(offline(&settings), 1, &[cause]);
    }
}

#[test]
fn the_sockets_of_a_running_proxy_pass_and_stay_as_they_are() {
    let slapd = Slapd::start();
    let port = free_port();
    let listeners = listen(&format!("ldap://127.0.0.1:{port}")) + &listen("ldapi://ldapi");
    let files = "[log]\naccess = 'access.log'\n[cache]\nsnapshot = 'snapshot'";
    let mut proxy = Proxy::start(&[&slapd.url()], &format!("{listeners}{ADMIN_SIDE}{files}"));

    let said = proxy.run(&["check", "--offline"]);
    assert_eq!(said, "settings\n  ok    valid, and the files that they name are usable\n");
    let collision =
        listen(&format!("ldap://127.0.0.1:{port}")) + &listen(&format!("ldap://localhost:{port}"));
    assert_says(offline(&collision), 1, &["Two settings name this port"]);
    Client::connect(port).succeed(&lookup("ann"));
    proxy.stats();
    proxy.final_counts();
    proxy.await_log("snapshot saved", 1);

    let others_socket = listen(&slapd.socket_url());
    assert_says(offline(&others_socket), 1, &["\"slapd\" listens there"]);
}

#[test]
#[ignore = "needs root; scripts/interop runs it"]
fn interop_root_tries_the_files_as_the_user_that_the_proxy_becomes() {
    let folder = tempfile::tempdir().unwrap();
    let log = format!("[log]\naccess = {:?}\n", folder.path().join("log"));
    assert_says(offline(&log), 0, &["valid"]);
    assert_says(offline(&(log + "[server]\nuser = 'nobody'")), 1, &["Permission denied"]);
}
