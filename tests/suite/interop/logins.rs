//! What a login is made of, on each directory: binds, compares, the root DSE and the schema.

use super::{Directory, KINDS, Kind, log_in};
use crate::support::protocol::tag;
use crate::support::request::*;
use crate::support::*;

/// A directory with a service account and a user, behind a proxy that has every setting for logins.
struct LoginSite {
    directory: Directory,
    tap: Tap,
    proxy: Proxy,
    /// The name and the password of each.
    account: [String; 2],
    user: [String; 2],
    _password_file: tempfile::NamedTempFile,
}

impl LoginSite {
    /// Adds the two entries, whose names start with `prefix`, and starts the proxy.
    fn start(kind: Kind, prefix: &str) -> Self {
        let directory = Directory::open(kind);
        let account = add_login(&directory, &format!("{prefix}-app"));
        Self::of(directory, account, prefix)
    }

    /// Does the same for an `account` that exists.
    fn of(directory: Directory, account: [String; 2], prefix: &str) -> Self {
        let user = add_login(&directory, &format!("{prefix}-user"));

        let password_file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&password_file, &account[1]).unwrap();
        let settings = format!(
            "reuse_for_binds = true\n[cache]\nroot_dse_ttl = '1h'\n{}bind_ttl = '1h'\n",
            public_with_file(&account[0], &password_file)
        );
        let tap = Tap::start(directory.port);
        let proxy = Proxy::start(&[&tap.url()], &settings);
        Self { directory, tap, proxy, account, user, _password_file: password_file }
    }

    /// Asks twice as the account, which must get the directory's result. Tells whether the second
    /// time spared the directory.
    fn is_cached(&self, request: &Request) -> bool {
        let direct = log_in(self.directory.port, &self.account).ask(request);
        let mut client = log_in(self.proxy.port, &self.account);
        let sent = || self.tap.requests(request.body()[0]).len();

        assert_eq!(client.ask(request).done(), direct.done(), "{:?}", self.directory.kind);
        let before = sent();
        assert_eq!(client.ask(request).dns(), direct.dns(), "{:?}", self.directory.kind);
        sent() == before
    }
}

/// Adds a user who can bind, and returns the DN and the password.
fn add_login(directory: &Directory, uid: &str) -> [String; 2] {
    let dn = directory.add_user(uid, 9000, "");
    let password = format!("Pass-1-{}", uid.len());
    directory.admin().succeed(&set_password(directory.kind, &dn, &password));
    if directory.kind == Kind::Samba {
        directory.admin().succeed(&replace(&dn, "userAccountControl", &["512"]));
    }
    [dn, password]
}

fn set_password(kind: Kind, dn: &str, password: &str) -> Request {
    if kind != Kind::Samba {
        return replace(dn, "userPassword", &[password]);
    }
    replace(dn, "unicodePwd", &[unicode_password(password)])
}

#[test]
#[ignore = "scripts/interop runs it"]
fn logins_cost_one_bind_each_and_share_a_connection_but_no_identity() {
    for site in KINDS.map(|kind| LoginSite::start(kind, "reuse")) {
        let kind = site.directory.kind;
        let identity_of = |client: &mut Client| client.ask(&who_am_i());
        let [user, admin] = [&site.user, &site.directory.admin];

        for login in [admin, user].repeat(10) {
            let mut client = log_in(site.proxy.port, &site.account);
            client.succeed(&bind(&login[0], &login[1]));
            let direct = identity_of(&mut log_in(site.directory.port, login));
            assert_eq!(identity_of(&mut client), direct, "{kind:?}");

            client.send(&unbind());
            assert!(client.is_closed());
        }
        let binds = site.tap.requests(tag::BIND_REQUEST).len();
        assert_eq!((site.tap.connections(), binds), (1, 21), "{kind:?}");

        // The connection that the administrator has left gives nobody their rights.
        for password in [&user[1], "wrong"] {
            drop(log_in(site.proxy.port, admin));
            let mut client = site.proxy.client();
            client.ask(&bind(&user[0], password));
            assert_ne!(client.ask(&delete(&site.account[0])).code(), 0, "{kind:?}");
        }
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_bind_with_an_unknown_critical_control_gets_the_directorys_refusal() {
    for site in KINDS.map(|kind| LoginSite::start(kind, "control")) {
        let request = bind(&site.user[0], &site.user[1]).control("1.2.3.4", true, None);
        let direct = Client::connect(site.directory.port).ask(&request);

        let mut client = site.proxy.client();
        assert_eq!(client.ask(&request), direct, "{:?}", site.directory.kind);
        client.succeed(&bind(&site.user[0], &site.user[1]));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn sambas_refusal_of_an_abandoned_search_is_not_taken_for_the_result_of_a_write() {
    let site = LoginSite::start(Kind::Samba, "abandon");
    let description = read(&site.user[0]).attributes("description");
    assert!(site.is_cached(&description));

    let mut admin = log_in(site.proxy.port, &site.directory.admin);
    let refused = description.clone().control("1.2.3.4", true, None);
    let write = replace(&site.user[0], "description", &["new"]);
    let requests = [(5, refused), (6, abandon(5)), (5, write)];
    admin.write(&requests.map(|(id, request)| ber::message(id, &request.body())).concat());
    assert_eq!(admin.answer(5).code(), 0);

    let answer = log_in(site.proxy.port, &site.account).ask(&description);
    assert_eq!(answer.values("description"), ["new"]);
    assert_eq!(admin.ask(&bind("", "").control("1.2.3.4", true, None)).code(), 12);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn bind_ttl_follows_an_account_whose_bind_name_is_no_dn_when_its_entry_is_renamed() {
    let directory = Directory::open(Kind::Samba);
    let [dn, password] = add_login(&directory, "moving");
    directory.admin().succeed(&replace(&dn, "userPrincipalName", &["moving@example.org"]));
    let site = LoginSite::of(directory, ["moving@example.org".to_owned(), password], "moving");

    let mut admin = log_in(site.proxy.port, &site.directory.admin);
    admin.succeed(&replace(&site.user[0], "description", &["new"]));
    admin.succeed(&rename(&dn, "cn=moved"));
    drop(log_in(site.proxy.port, &site.account));

    admin.succeed(&delete(&format!("cn=moved,{}", site.directory.people)));
    assert_eq!(site.proxy.client().ask(&bind(&site.account[0], &site.account[1])).code(), 49);
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_new_password_ends_bind_ttl() {
    for site in KINDS.map(|kind| LoginSite::start(kind, "reset")) {
        let [name, password] = &site.account;
        let binds = || site.tap.requests(tag::BIND_REQUEST).len();
        drop(log_in(site.proxy.port, &site.account));
        let change = set_password(site.directory.kind, name, "Another-2");
        log_in(site.proxy.port, &site.directory.admin).succeed(&change);

        let before = binds();
        let direct = Client::connect(site.directory.port).ask(&bind(name, password));
        assert_eq!(site.proxy.client().ask(&bind(name, password)).code(), direct.code());
        assert!(binds() > before, "{:?}", site.directory.kind);
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn compares_the_schema_and_a_root_dse_without_a_clock_are_cached() {
    for site in KINDS.map(|kind| LoginSite::start(kind, "cached")) {
        let kind = site.directory.kind;
        let where_is_schema = read("").attributes("subschemaSubentry");
        let schema = site.directory.admin().ask(&where_is_schema).values("subschemaSubentry");
        let schema = search(&schema[0], "(objectClass=subschema)").scope(0).following_aliases();

        for request in [
            where_is_schema,
            schema.attributes("objectClasses attributeTypes modifyTimestamp * +"),
            compare(&site.user[0], "objectClass", "posixAccount"),
            compare(&site.user[0], "objectClass", "device"),
        ] {
            assert!(site.is_cached(&request), "{kind:?}: {request:?}");
        }
        for root_dse in [read(""), read("").attributes("* +")] {
            assert_eq!(site.is_cached(&root_dse), kind != Kind::Samba, "{kind:?}: {root_dse:?}");
        }
    }
}
