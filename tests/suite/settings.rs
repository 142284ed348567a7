//! Settings as people mistype them, and lists of tables from variables.

use std::fs;

use crate::check::{assert_says, offline};
use crate::process::complaint;
use crate::support::*;

#[test]
fn a_backslash_between_double_quotes_is_explained_with_the_form_to_write() {
    for (table, key, text) in [
        ("[[public]]", "dn", r"CORP\reader"),
        ("[[public]]", "dn", r"CORP\svc"),
        ("[[public]]", "dn", r"CORP\user"),
        ("[[public]]", "dn", r"CORP\xabier"),
        ("[[watch]]", "as", r"CORP\nss"),
        ("[[rule]]", "base", r"ou=a\,b,dc=org"),
        ("[[preload]]", "filter", r"(cn=a\2a)"),
    ] {
        let said = complaint(format!("{table}\n{key} = \"{text}\" # a \"comment\"\n"));
        assert_has(&said, &["my.toml:2: ", &format!("single quotes: {key} = '{text}'\n")]);
    }

    assert_has(&complaint(r#"public = [{ a = "b", dn = "CORP\svc" }]"#), &[r"dn = 'CORP\svc'"]);
    let said = complaint(format!("[fleet]\nurl = \"redis://:{PASSWORD}\\q@host\""));
    assert!(said.contains("single quotes") && !said.contains(PASSWORD), "{said}");
    assert_says(offline(&public("").replace("''", r#""CORP\\reader""#)), 0, &["valid"]);
}

#[test]
fn a_rule_that_an_earlier_one_shadows_is_noted() {
    let rule = |keys: &str| format!("[[rule]]\n{keys}\n");
    let (top, people) = (format!("base = '{SUFFIX}'"), format!("base = '{PEOPLE}'"));
    let accounts = format!("{people}\nobject_class = 'posixAccount'");

    for (earlier, later, is_shadowed) in [
        (top.as_str(), people.as_str(), true),
        ("", &top, true),
        ("base = ''", "object_class = 'person'", true),
        ("object_class = 'POSIXACCOUNT'", &accounts, true),
        (&people, &top, false),
        (&accounts, &people, false),
        (&top, "", false),
    ] {
        let (code, said) = offline(&(rule(earlier) + &rule(later)));
        let is_noted = said.contains("[[rule]] 2 never applies, because [[rule]] 1");
        assert_eq!((code, is_noted), (0, is_shadowed), "{earlier} before {later}");
    }
}

#[test]
fn a_size_that_surely_lacks_its_unit_is_noted_and_logged() {
    assert_says(offline("[cache]\nmax_size = 256"), 0, &[":4: cache.max_size", "\"256MiB\""]);
    assert_says(offline("[cache]\nmax_result_size = '512'"), 0, &["\"512KiB\""]);
    for meant in ["268435456", "'256B'", "0"] {
        assert!(!offline(&format!("[cache]\nmax_size = {meant}")).1.contains("no unit"));
    }
    Proxy::start(&["ldap://127.0.0.1:1"], "[cache]\nmax_size = 256").await_log("no unit", 1);
}

#[test]
fn variables_set_accounts_and_the_other_lists_in_place_of_the_files() {
    let slapd = Slapd::start();
    let tap = Tap::start(slapd.port);
    let [file, password] = ["ttldap.toml", "password"].map(|it| slapd.folder.path().join(it));
    fs::write(&file, public(ADMIN)).unwrap();
    fs::write(&password, PASSWORD).unwrap();

    let mut command = Proxy::command();
    command.args(["--listen", "ldap://127.0.0.1:0", "--upstream", &tap.url()]);
    command.envs([("TTLDAP_PUBLIC_DN", ANN), ("TTLDAP_PUBLIC_2_DN", BOB)]);
    command.envs([("TTLDAP_CONFIG", &file), ("TTLDAP_PUBLIC_PASSWORD_FILE", &password)]);
    let (code, said) = attempt(&mut command);
    assert_says((code, said), 2, &["TTLDAP_PUBLIC_2_DN: [[public]] needs both"]);

    command.env("TTLDAP_PUBLIC_2_PASSWORD_FILE", &password);
    command.envs([("TTLDAP_RULE_10_CACHE", "false"), ("TTLDAP_RULE_9_BASE", PEOPLE)]);
    command.env("TTLDAP_LISTEN_PROXY_PROTOCOL", "true");
    let proxy = Proxy::spawn(&mut command);
    let warnings = proxy.lines_with("WARN");
    assert_has(&warnings.concat(), &["every [[public]] in the file is ignored", "need the file"]);
    assert_eq!(warnings.len(), 2, "the file has no rule to replace");

    let cost = |name, search: &Request| {
        let before = tap.searches();
        let mut client = proxy.client().bound_as(name);
        assert_eq!(client.ask(search), client.ask(search));
        tap.searches() - before
    };
    assert_eq!([ANN, BOB, ADMIN].map(|name| cost(name, &lookup("ann"))), [1, 1, 2]);
    assert_eq!(cost(ANN, &request::read(STAFF)), 2);
}

#[test]
fn stats_works_while_the_file_is_half_edited() {
    let proxy = Proxy::start(&["ldap://127.0.0.1:1"], ADMIN_SIDE);
    let file = proxy.path("ttldap.toml");
    for mistake in ["urls = [\n", "dn = \"open\n", "[cache\n", "[admin."] {
        for text in [format!("{mistake}\n{ADMIN_SIDE}"), format!("{ADMIN_SIDE}{mistake}")] {
            fs::write(&file, text).unwrap();
            proxy.stats();
        }
    }
    fs::write(&file, format!("{ADMIN_SIDE}socket_mode = 'rw'\nsockt = 1")).unwrap();
    proxy.stats();

    // The container names its socket in a variable.
    fs::write(&file, "[admin]\nsocket = 'adm").unwrap();
    let mut stats = Proxy::command();
    stats.arg("stats").env("TTLDAP_CONFIG", &file);
    assert_says(attempt(&mut stats), 2, &["ttldap.toml:2: this is not TOML"]);
    fs::remove_file(&file).unwrap();
    run(stats.env("TTLDAP_ADMIN_SOCKET", proxy.path("admin.sock")));
}
