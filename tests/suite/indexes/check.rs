//! What `ttldap check` says of an index whose lifetimes are all zero.

use crate::check::check;
use crate::support::*;

const ZEROS: &str = "default_ttl = 0\nnegative_ttl = 0\n";

/// Checks `tables` with a preload of the people, which `keys` end. Returns what is said.
fn said_of(tables: &str, keys: &str) -> String {
    let settings = format!("{tables}\n[[preload]]\nbase = '{PEOPLE}'\n{keys}");
    let (code, said) = check(&["ldap://127.0.0.1:1"], &settings, &["--offline"]);
    assert_eq!(code, 0, "{said}");
    said
}

#[test]
fn an_index_without_any_lifetime_is_noted_with_the_settings_to_blame() {
    for (tables, note) in [
        ("[cache]\nmax_ttl = 0".to_owned(), "no hits, because cache.max_ttl is 0"),
        ("[[rule]]\nmax_ttl = 0".to_owned(), "no hits, because max_ttl of [[rule]] 1 is 0"),
        (
            format!("[cache]\n{ZEROS}"),
            "state a lifetime, because cache.default_ttl and cache.negative_ttl are 0",
        ),
        (format!("[cache]\n{ZEROS}read_ttl = false"), "no hits, because cache.default_ttl and"),
        (
            "[cache]\nnegative_ttl = 0\n[[rule]]\ndefault_ttl = 0".to_owned(),
            "default_ttl of [[rule]] 1 and cache.negative_ttl are 0",
        ),
        (
            format!("[[watch]]\nbase = '{SUFFIX}'\n{ZEROS}"),
            "default_ttl of its [[watch]] and negative_ttl of its [[watch]] are 0",
        ),
        (
            format!("[cache]\n{ZEROS}[[watch]]\nbase = 'dc=other'\ndefault_ttl = '1h'"),
            "because cache.default_ttl and",
        ),
    ] {
        let said = said_of(&tables, "index = 'uid'");
        assert_has(&said, &["note  the index of [[preload]] 1 gives no hits", note]);
    }

    let tables = format!("[cache]\n{ZEROS}{}", public(BOB));
    assert_has(&said_of(&tables, &format!("index = 'uid'\nas = '{BOB}'")), &["gives no hits"]);
}

#[test]
fn an_index_with_some_lifetime_and_a_plain_preload_are_not_noted() {
    for tables in [
        String::new(),
        "[cache]\ndefault_ttl = 0".to_owned(),
        "[cache]\nnegative_ttl = 0".to_owned(),
        format!("[cache]\n{ZEROS}[[rule]]\nbase = '{PEOPLE}'\ndefault_ttl = '1h'"),
        format!("[cache]\n{ZEROS}[[watch]]\nbase = '{SUFFIX}'\nnegative_ttl = '1h'"),
        format!("[[rule]]\nbase = 'dc=other'\n{ZEROS}"),
    ] {
        assert!(!said_of(&tables, "index = 'uid'").contains("no hits"), "{tables}");
    }
    assert!(!said_of(&format!("[cache]\n{ZEROS}"), "").contains("no hits"));
}
