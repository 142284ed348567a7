//! Each client gets the same from each directory as through the proxy, and hits.

use std::fs;

use super::daemon::Daemon;
use super::{Directory, KINDS, Kind, PROGRAMS, hits};
use crate::support::request::add;
use crate::support::*;

/// Adds five users whose names start with `prefix`. `client` is given a URL and their filter.
fn check(prefix: &str, client: impl Fn(&Directory, &str, &str) -> String) {
    for directory in KINDS.map(Directory::open) {
        (0..5)
            .for_each(|n| drop(directory.add_user(&format!("{prefix}{n}"), 5000 + n, "ttl: 300")));
        let (proxy, filter) = (directory.proxy(""), format!("(uid={prefix}*)"));
        let direct = client(&directory, &directory.url(), &filter);
        assert!(direct.contains(&format!("{prefix}4")), "{:?}: {direct}", directory.kind);
        for _ in 0..2 {
            assert_eq!(client(&directory, &proxy.url(), &filter), direct, "{:?}", directory.kind);
        }
        eventually(&format!("{:?} hits", directory.kind), || hits(&proxy) > 0);
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn the_openldap_tools() {
    check("tools", |directory, url, filter| {
        let [name, password] = &directory.reader;
        let mut ldapsearch = command("ldapsearch");
        ldapsearch.args(["-xLLL", "-E", "pr=2/noprompt", "-H", url, "-D", name, "-w", password]);
        let found = run(ldapsearch.args(["-b", directory.people, filter]));
        found.lines().filter(|line| !line.starts_with("# pagedresults")).collect()
    });
}

#[test]
#[ignore = "scripts/interop runs it"]
fn nslcd_answering_getent() {
    check("nslcd", |directory, url, filter| {
        let mut config = format!(
            "uri {url}\nbase {}\npagesize 2\nreferrals no\nfilter passwd {filter}\n",
            directory.people
        );
        if let [name, password] = &directory.reader
            && !name.is_empty()
        {
            config += &format!("binddn {name}\nbindpw {password}\n");
        }
        let _nslcd = start_nslcd(&config);
        let getent = |key: &[&str]| command("getent").arg("passwd").args(key).output().unwrap();
        eventually("nslcd answers", || getent(&["nslcd0"]).status.success());
        let found = [&["nslcd1"][..], &["5002"], &["nslcd9"], &[]].map(|key| getent(key).stdout);
        String::from_utf8(found.concat()).unwrap()
    });
}

#[test]
#[ignore = "scripts/interop runs it"]
fn nslcd_reads_the_members_of_a_group_that_389_ds_dereferences() {
    // nslcd would take a member's name from a DN that starts with `uid`, and not need the control.
    let directory = Directory::open(Kind::Ds389);
    let member = format!("cn=Dee Reference,{PEOPLE}");
    let account = "cn: Dee Reference; sn: Reference; uid: dee; uidNumber: 5100; gidNumber: 5100; \
                   homeDirectory: /home/dee";
    directory.admin().succeed(&add(&member, "inetOrgPerson posixAccount", account));
    let group = format!("cn: readers; gidNumber: 5100; member: {member}");
    directory.admin().succeed(&add(
        &format!("cn=readers,ou=groups,{SUFFIX}"),
        "groupOfNames posixGroup",
        &group,
    ));

    let look_up = |url: &str| {
        let _nslcd = start_nslcd(&format!("uri {url}\nbase {SUFFIX}\n"));
        run(command("getent").args(["group", "readers"]))
    };
    let direct = look_up(&directory.url());
    assert_eq!(direct, "readers:*:5100:dee\n");

    let tap = Tap::start(directory.port);
    let proxy = Proxy::start(&[&tap.url()], LONG_LIFETIMES);
    assert_eq!(look_up(&proxy.url()), direct);
    let searches = tap.searches();
    assert_eq!(look_up(&proxy.url()), direct);
    assert_eq!(tap.searches(), searches, "the second lookup was not a hit");
}

/// Starts nslcd with this nslcd.conf.
fn start_nslcd(config: &str) -> Daemon {
    fs::write("/etc/nslcd.conf", config).unwrap();
    Daemon::nslcd()
}

#[test]
#[ignore = "scripts/interop runs it"]
fn python_ldap3() {
    check("python", |directory, url, filter| {
        let mut python = command("/usr/bin/python3");
        python.current_dir(PROGRAMS).args(["lookup.py", url]).args(&directory.reader);
        run(python.args([directory.people, filter]))
    });
}

#[test]
#[ignore = "scripts/interop runs it"]
fn java_jndi() {
    let classes = tempfile::tempdir().unwrap();
    run(command("javac").current_dir(PROGRAMS).arg("-d").arg(classes.path()).arg("Lookup.java"));
    check("java", |directory, url, filter| {
        let mut java = command("java");
        java.current_dir(&classes).args(["Lookup", url]).args(&directory.reader);
        run(java.args([directory.people, filter]))
    });
}

#[test]
#[ignore = "scripts/interop runs it"]
fn postfix_postmap() {
    check("postfix", |directory, url, _| {
        let ([name, password], folder) = (&directory.reader, tempfile::tempdir().unwrap());
        let table = folder.path().join("aliases.cf");
        let config = format!(
            "server_host = {url}\nversion = 3\nsearch_base = {}\nquery_filter = (uid=%s)\n\
             result_attribute = mail\nbind_dn = {name}\nbind_pw = {password}\n",
            directory.people
        );
        fs::write(&table, config).unwrap();
        run(command("postmap").args(["-q", "postfix4", &format!("ldap:{}", table.display())]))
    });
}
