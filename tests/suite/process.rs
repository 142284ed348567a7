//! Flags, variables, the file, the log and signals.

use std::net::TcpStream;

use crate::support::request::*;
use crate::support::*;

/// What the proxy says of a file that it refuses.
pub fn complaint(file: impl AsRef<[u8]>) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("my.toml"), file).unwrap();
    let output =
        Proxy::command().args(["--config", "my.toml"]).current_dir(&folder).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_mistake_in_the_file_names_the_line_and_the_fix() {
    for (tail, line, hint) in [
        ("[cache]\ndefualt_ttl = 5", 4, "did you mean `default_ttl`?"),
        ("[cache]\ncolour = 5", 4, "the choices are default_ttl, negative_ttl"),
        ("default_ttl = 5", 3, "belongs under [cache]"),
        ("[cahce]", 3, "did you mean `cache`?"),
        ("[listen]", 3, "write [[listen]]"),
        ("[cache]\n\nmax_ttl = 'soon'", 5, "cache.max_ttl; write a duration, such as"),
        ("[cache]\nmax_size = -1", 4, "write a size"),
        ("[cache]\ncount_down_ttl = 'maybe'", 4, "true or false"),
        ("timeout = 0", 3, "at least 1ms"),
        ("timeout = [1]", 3, "one value"),
        ("[log]\nlevel = 'loud'", 4, "error, warn, info, debug"),
        ("timeout = 10s", 3, "not TOML"),
        ("[[listen]]\nurl = 'ldap://a'", 2, "the proxy's own address"),
    ] {
        let said = complaint(format!("[upstream]\nurls = ['ldap://a']\n{tail}"));
        assert!(
            said.contains(&format!("my.toml:{line}: ")) && said.contains(hint),
            "{tail}: {said}"
        );
    }
    assert!(complaint("").contains("pass --upstream"));
    assert!(complaint(b"\n# caf\xe9").contains("my.toml:2: this line is not UTF-8"));
}

#[test]
fn a_bad_flag_variable_or_path_is_named() {
    let said = |command: &mut std::process::Command| {
        String::from_utf8(command.output().unwrap().stderr).unwrap()
    };
    assert!(said(Proxy::command().args(["--upstream", "host"])).contains("--upstream: bad value"));
    assert!(
        said(Proxy::command().env("TTLDAP_CACHE_MAX_TTL", "x"))
            .contains("TTLDAP_CACHE_MAX_TTL: bad value")
    );
    assert!(
        said(Proxy::command().args(["--config", "absent.toml"]))
            .contains("absent.toml: cannot be read")
    );
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let site = Site::start();
    let file = site.slapd.folder.path().join("ttldap.toml");
    let text = "[upstream]\r\nurls = ['ldap://127.0.0.1:1']\r\n\
                [cache]\r\ndefault_ttl = 0\r\nnegative_ttl = 0";
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(&file, utf16).unwrap();
    let mut command = Proxy::command();
    command.env("TTLDAP_CONFIG", &file).args(["--upstream", &site.tap.url()]).envs([
        ("TTLDAP_UPSTREAM", "ldap://127.0.0.1:2"),
        ("TTLDAP_LISTEN", "ldap://127.0.0.1:0"),
        ("TTLDAP_CACHE_DEFAULT_TTL", "1m"),
        ("TTLDAP_LOG_FORMAT", "json"),
        ("TTLDAP_CACHE_TYPO", "1"),
    ]);
    let site = Site { proxy: Proxy::spawn(&mut command), ..site };
    site.assert_cached_faithfully(&lookup("bob"));
    site.assert_relayed_faithfully(&lookup("nobody"));
    assert!(
        site.proxy.lines_with("TTLDAP_CACHE_TYPO is not a setting")[0]
            .starts_with("{\"timestamp\"")
    );
    assert!(site.proxy.lines_with("outcome").is_empty());
}

#[test]
fn the_example_file_runs() {
    let slapd = Slapd::start();
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/config/ttldap.toml");
    let flags = ["--config", example, "--listen", "ldap://127.0.0.1:0", "--upstream", &slapd.url()];
    assert_eq!(
        Proxy::spawn(Proxy::command().args(flags)).client().ask(&lookup("ann")).dns(),
        [ANN]
    );
}

#[test]
fn a_port_in_use_is_named() {
    let slapd = Slapd::start();
    let flags = ["--upstream", "ldap://127.0.0.1:1", "--listen", &slapd.url()];
    let output = Proxy::command().args(flags).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr)
            .contains(&format!("cannot listen on {}", slapd.url()))
    );
}

#[test]
fn sigterm_finishes_what_is_in_flight_and_exits_0() {
    let mut site = Site::start();
    let (mut idle, mut reader, mut writer) =
        (site.proxy.client(), site.proxy.client(), site.proxy.admin());
    site.tap.inject("people", 2, Fault::Hold);
    let ids = [reader.send(&lookup("bob")), writer.send(&replace(ANN, "sn", &["new"]))];
    site.tap.await_held(2);
    site.proxy.terminate();
    assert_eq!(idle.notice().code(), 52);
    eventually("the port is closed", || {
        TcpStream::connect(("127.0.0.1", site.proxy.port)).is_err()
    });
    site.tap.release();
    assert_eq!(reader.answer(ids[0]).dns(), [BOB]);
    assert_eq!(writer.answer(ids[1]).code(), 0);
    assert_eq!(site.proxy.exit_status().code(), Some(0));
}

#[test]
fn a_search_that_never_ends_does_not_prevent_the_exit() {
    let mut site = Site::with("timeout = 1");
    let mut client = site.proxy.client();
    client.send(&lookup("ann").persistent());
    client.receive();
    site.proxy.terminate();
    assert_eq!(site.proxy.exit_status().code(), Some(0));
}

#[test]
fn two_stop_signals_at_once_end_the_process() {
    let slapd = Slapd::start();
    // The runtime picks at random among events that are ready together, so one try proves little.
    for _ in 0..12 {
        let mut proxy = Proxy::start(&[&slapd.url()], "");
        for name in ["STOP", "TERM", "INT", "CONT"] {
            proxy.signal(name);
        }
        assert_eq!(proxy.exit_status().code(), Some(0));
    }
}
