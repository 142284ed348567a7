//! Whatever would stop a start fails `ttldap check`, and a running proxy does not.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;

use crate::check::{assert_says, offline};
use crate::support::*;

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
fn a_named_pipe_as_the_access_log_is_noted() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    run(command("mkfifo").arg(&pipe));
    assert_says(offline(&format!("[log]\naccess = {pipe:?}")), 0, &["A start waits until"]);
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

#[test]
#[ignore = "needs root; scripts/interop runs it"]
fn interop_root_has_left_a_socket_that_would_stop_another_users_start() {
    let folder = tempfile::tempdir().unwrap();
    // That user may be unable to reach the build's folder.
    let [binary, socket] = ["ttldap", "left.sock"].map(|name| folder.path().join(name));
    fs::copy(env!("CARGO_BIN_EXE_ttldap"), &binary).unwrap();
    run(command("chown").arg("65534").arg(folder.path()));
    let check = || {
        let mut check = command(binary.to_str().unwrap());
        check.args(["check", "--offline", "--upstream=ldap://127.0.0.1:1"]).uid(65534);
        attempt(check.env("TTLDAP_ADMIN_SOCKET", &socket))
    };

    let listener = UnixListener::bind(&socket).unwrap();
    assert_says(check(), 0, &["in order if the proxy is running"]);
    drop(listener);
    assert_says(check(), 1, &["another user has left a socket"]);
}

#[test]
#[ignore = "needs root; scripts/interop runs it"]
fn interop_root_fills_a_disk_and_that_is_noted_but_fails_no_reload() {
    let folder = tempfile::tempdir().unwrap();
    let settings = format!("[cache]\nsnapshot = {:?}", folder.path().join("snapshot"));
    run(command("mount").args(["-t", "tmpfs", "-o", "size=4k", "none"]).arg(folder.path()));
    fs::write(folder.path().join("filler"), [0; 4096]).unwrap();

    let result = offline(&settings);
    run(command("umount").arg(folder.path()));
    assert_says(result, 0, &["note  cache.snapshot: the file system", "is full"]);
}
