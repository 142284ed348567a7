//! The change feeds of 389 DS and Samba, and the example for Active Directory.

use super::{Directory, Kind};
use crate::support::request::*;
use crate::support::*;
use crate::watch::{FOLLOWING, bystander, follow, watch};

#[test]
#[ignore = "scripts/interop runs it"]
fn every_kind_of_direct_change_reaches_clients() {
    for (kind, protocol, rdn) in
        [(Kind::Ds389, "persistent search", "uid"), (Kind::Samba, "change notification", "cn")]
    {
        let directory = Directory::open(kind);
        let (known, people) = (directory.add_user("known", 1, ""), directory.people);
        let mut settings = watch(people);
        if kind == Kind::Samba {
            settings += &format!("as = '{}'", directory.reader[0]);
        }
        let proxy = directory.proxy(&settings);
        proxy.await_log(FOLLOWING, 1);
        assert!(proxy.lines_with(FOLLOWING)[0].contains(protocol));
        let mut clients = [
            directory.admin(),
            directory.reader_at(directory.port),
            directory.reader_at(proxy.port),
        ];
        let mut drops_all = |change, dns: &[&String]| {
            let searches: Vec<_> =
                dns.iter().map(|dn| read(dn).attributes("description")).collect();
            follow(&mut clients, &proxy, change, &searches, &bystander())
        };
        let (unit, renamed) = (format!("ou=watched,{people}"), format!("{rdn}=renamed,{people}"));
        let (unit, class) = match kind {
            Kind::Samba => (unit.replacen("ou", "cn", 1), "container"),
            _ => (unit, "organizationalUnit"),
        };
        assert!(!drops_all(replace(&known, "description", &["new"]), &[&known]), "{kind:?}");
        assert!(!drops_all(add(&unit, class, "description: x"), &[&unit]), "{kind:?}");
        assert!(
            !drops_all(rename(&known, &format!("{rdn}=renamed")), &[&known, &renamed]),
            "{kind:?}"
        );
        assert!(!drops_all(delete(&renamed), &[&renamed]), "{kind:?}");
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_delete_that_samba_hides_from_an_ordinary_account_is_found_by_an_audit() {
    let mut samba = Directory::open(Kind::Samba);
    let password = &samba.reader[1];
    let account = samba.add_user("ordinary", 1, "sAMAccountName: ordinary");
    samba.admin().succeed(&replace(&account, "unicodePwd", &[unicode_password(password)]));
    samba.admin().succeed(&replace(&account, "userAccountControl", &["512"]));
    samba.reader[0] = "ordinary@example.org".to_owned();

    let leaver = samba.add_user("leaver", 1, "");
    let proxy = samba.proxy(&format!(
        "[cache]\ndefault_ttl = 1\n\
         [[watch]]\nbase = '{SUFFIX}'\nas = 'ordinary@example.org'\ndefault_ttl = '1h'"
    ));
    proxy.await_log(FOLLOWING, 1);
    assert_has(&proxy.run(&["check"]), &["the watch cannot see deleted entries"]);

    let lookup = search(SUFFIX, "(uid=leaver)").attributes("cn");
    samba.assert_cached_faithfully(&proxy, &lookup);
    samba.admin().succeed(&delete(&leaver));
    let mut client = samba.reader_at(proxy.port);
    eventually("the delete shows", || client.ask(&lookup).dns().is_empty());
}

#[test]
#[ignore = "scripts/interop runs it"]
fn an_unreadable_access_rule_that_comes_with_a_readable_change_reaches_clients() {
    let directory = Directory::open(Kind::Ds389);
    let unit = format!("ou=guarded,{}", directory.people);
    let user = format!("uid=guarded,{unit}");
    let rule = |attributes: &str| {
        format!(
            "(targetattr=\"objectClass || description || nsSizeLimit || {attributes}\")\
             (version 3.0; acl \"some\"; allow (read, search) userdn=\"ldap:///anyone\";)"
        )
    };
    let mut admin = directory.admin();
    admin.succeed(&add(&unit, "organizationalUnit", "ou: guarded"));
    admin.succeed(&add(&user, "inetOrgPerson", "cn: guarded; sn: old; title: clerk"));

    for (other, value) in [("description", "new"), ("nsSizeLimit", "7")] {
        admin.succeed(&replace(&unit, "aci", &[rule("title")]));
        let proxy = directory.proxy(&watch(SUFFIX));
        proxy.await_log(FOLLOWING, 1);
        let title = read(&user).attributes("title");
        assert_eq!(directory.assert_cached_faithfully(&proxy, &title).values("title"), ["clerk"]);

        let changes = [("aci", rule("sn")), (other, value.to_owned())]
            .map(|(name, value)| modification(MODIFY_REPLACE, name, &[value]));
        admin.succeed(&modify(&unit, &changes));
        let mut client = directory.reader_at(proxy.port);
        eventually("the rule shows", || client.ask(&title).values("title").is_empty());
    }

    admin.succeed(&delete(&user));
    admin.succeed(&delete(&unit));
}

#[test]
#[ignore = "scripts/interop runs it"]
fn the_active_directory_example_works() {
    let (samba, folder) = (Directory::open(Kind::Samba), tempfile::tempdir().unwrap());
    let [name, password] = &samba.reader;
    std::fs::copy(format!("{}/ca.pem", super::SAMBA_TLS), folder.path().join("ca.pem")).unwrap();
    let example =
        include_str!("../../../config/active-directory.toml").replace("#tls_name", "tls_name");
    std::fs::write(folder.path().join("ad.toml"), example.replace("lookup@example.org", name))
        .unwrap();
    std::fs::write(folder.path().join("lookup.password"), password).unwrap();
    let mut command = Proxy::command();
    command.env("TTLDAP_ADMIN_HTTP", "127.0.0.1:0");
    command.env("TTLDAP_ADMIN_SOCKET", folder.path().join("admin.sock"));
    command.args([
        "--log-level=debug",
        "--listen=ldap://127.0.0.1:0",
        "--upstream=ldaps://127.0.0.1",
    ]);
    let proxy = Proxy::spawn(command.arg("--config").arg(folder.path().join("ad.toml")));
    proxy.await_log(FOLLOWING, 1);
    samba.assert_cached_faithfully(&proxy, &search(SUFFIX, "(sAMAccountName=guest)"));
}
