//! What each directory does in its own way.

use super::{Directory, KINDS, Kind};
use crate::support::request::*;
use crate::support::*;

#[test]
#[ignore = "scripts/interop runs it"]
fn attribute_selections_give_each_directorys_answer() {
    for directory in KINDS.map(Directory::open) {
        let (dn, proxy) = (directory.add_user("selected", 1, "ttl: 300"), directory.proxy(""));
        for selection in [
            "",
            "*",
            "+",
            "* +",
            "1.1",
            "CN",
            "TTL cn",
            "timeToLive",
            "1.3.6.1.4.1.250.1.60",
            "OBJECTCLASS",
            "2.5.4.0",
            "entryTtl",
            "@cacheObject",
            "nosuch",
            "* TTL",
        ] {
            directory.assert_cached_faithfully(&proxy, &read(&dn).attributes(selection));
        }
        directory
            .assert_cached_faithfully(&proxy, &search(SUFFIX, "(uid=selected)").attributes("cn"));
        directory.assert_cached_faithfully(&proxy, &read(&format!("cn=absent,{SUFFIX}")));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn the_shipped_schema_makes_ttl_count() {
    for directory in [Kind::Ds389, Kind::Samba].map(Directory::open) {
        let dns = [("ttl-2", "ttl: 2"), ("ttl-0", "ttl: 0"), ("ttl-none", "")]
            .map(|(uid, ttl)| directory.add_user(uid, 1, ttl));
        if directory.kind == Kind::Ds389 {
            let before = directory.proxy("");
            before.client().ask(&read(&dns[0]));
            before.await_log("no readable ttl", 1);
            let rule = concat!(env!("CARGO_MANIFEST_DIR"), "/schema/389ds.ldif");
            let [name, password] = &directory.admin;
            run(command("ldapmodify").args([
                "-xH",
                &directory.url(),
                "-D",
                name,
                "-w",
                password,
                "-f",
                rule,
            ]));
        }
        let (proxy, mut admin) = (directory.proxy(""), directory.admin());
        let mut client = directory.reader_at(proxy.port);
        let mut shown = || {
            let search = |dn: &String| read(dn).attributes("description");
            dns.each_ref().map(|dn| client.ask(&search(dn)).values("description").remove(0))
        };
        shown();
        dns.iter().for_each(|dn| drop(admin.succeed(&replace(dn, "description", &["new"]))));
        assert_eq!(shown(), ["old", "new", "old"], "{:?}", directory.kind);
        sleep_ms(2000);
        assert_eq!(shown(), ["new", "new", "old"], "{:?}", directory.kind);
        for selection in ["", "+", "1.1", "timeToLive", "TTL", "1.3.6.1.4.1.250.1.60"] {
            directory.assert_cached_faithfully(&proxy, &read(&dns[0]).attributes(selection));
        }
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn active_directory_guids_nested_groups_and_ranges() {
    let samba = Directory::open(Kind::Samba);
    let (proxy, mut admin) = (samba.proxy(""), samba.admin());
    let users = ["nested0", "nested1", "nested2"].map(|uid| samba.add_user(uid, 1, ""));
    let [inner, outer] = ["inner", "outer"].map(|cn| format!("CN={cn},{}", samba.people));
    admin.succeed(&add(&inner, "group", "cn: inner"));
    admin.succeed(&replace(&inner, "member", &users));
    admin.succeed(&add(&outer, "group", &format!("member: {inner}")));
    let cached = |search: Request| samba.assert_cached_faithfully(&proxy, &search);

    let entry = admin.succeed(&read(&inner).attributes("objectGUID")).0.remove(0).0;
    let guid = &entry[entry.len() - 16..];
    let hex =
        |before: &str| guid.iter().map(|byte| format!("{before}{byte:02x}")).collect::<String>();
    assert_eq!(
        cached(search(SUFFIX, &format!("(objectGUID={})", hex("\\")))).dns(),
        [inner.as_str()]
    );
    assert_eq!(cached(read(&format!("<GUID={}>", hex("")))).dns(), [inner.as_str()]);

    let in_chain = search(SUFFIX, &format!("(memberOf:{IN_CHAIN}:={outer})"));
    assert_eq!(cached(in_chain).dns().len(), 4);

    for (range, count) in [("member;range=0-1", 2), ("member;range=2-*", 1)] {
        assert_eq!(cached(read(&inner).attributes(range)).values(range).len(), count);
    }
    let anonymous = search(SUFFIX, "(cn=inner)");
    assert_eq!(proxy.client().ask(&anonymous), Client::connect(samba.port).ask(&anonymous));
}

#[test]
#[ignore = "scripts/interop runs it"]
fn sasl_security_layers_become_tunnels() {
    for (kind, mechanism, user) in
        [(Kind::OpenLdap, "DIGEST-MD5", "bob"), (Kind::Ds389, "DIGEST-MD5", "sasl")]
    {
        let directory = Directory::open(kind);
        if kind == Kind::Ds389 {
            directory.add_user(user, 1, &format!("userPassword: {{CLEAR}}{PASSWORD}"));
        }
        let proxy = directory.proxy("");
        let [direct, proxied] = [directory.port, proxy.port].map(|port| {
            let mut ldapsearch = command("ldapsearch");
            ldapsearch.args([
                "-NLLL",
                "-Y",
                mechanism,
                "-U",
                user,
                "-w",
                PASSWORD,
                "-O",
                "minssf=56",
            ]);
            run(ldapsearch.args(["-H", &format!("ldap://localhost:{port}"), "-b", PEOPLE, "uid"]))
        });
        assert!(direct.contains(user) && direct == proxied, "{direct}{proxied}");
        proxy.await_log("tunnel", 1);
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_password_policy_response_is_relayed() {
    for directory in [Kind::OpenLdap, Kind::Ds389].map(Directory::open) {
        let dn = directory.add_user("expiring", 1, &format!("userPassword: {PASSWORD}"));
        let mut admin = directory.admin();
        if directory.kind == Kind::OpenLdap {
            let policy = format!("cn=policy,{SUFFIX}");
            let rules = "cn: policy; pwdAttribute: userPassword; pwdMustChange: TRUE";
            admin.succeed(&add(&policy, "device pwdPolicy", rules));
            admin.succeed(&replace(&dn, "pwdPolicySubentry", &[policy]));
            admin.succeed(&replace(&dn, "pwdReset", &["TRUE"]));
        } else {
            admin.succeed(&replace("cn=config", "passwordMustChange", &["on"]));
            admin.succeed(&replace(&dn, "userPassword", &[PASSWORD]));
        }
        let login = bind(&dn, PASSWORD).control(PASSWORD_POLICY, false, None);
        let log_in = || Client::connect(directory.port).ask(&login);
        // 389 DS may answer the modify before it has marked the password as reset.
        eventually("the policy applies", || log_in().done().control(PASSWORD_POLICY).is_some());
        let direct = log_in();
        assert_eq!(directory.proxy("").client().ask(&login), direct);
        // changeAfterReset
        assert!(
            direct.done().control(PASSWORD_POLICY).unwrap().ends_with(b"\x81\x01\x02"),
            "{direct:?}"
        );
        admin.ask(&replace("cn=config", "passwordMustChange", &["off"]));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn anonymous_stays_anonymous_on_a_socket_with_autobind() {
    let proxy = Proxy::start(&["ldapi://%2Frun%2Fslapd-interop.socket"], "");
    for search in [read("cn=config"), read("cn=config").control("1.2.3.4", false, None)] {
        assert_eq!(proxy.client().ask(&search), Client::connect(3890).ask(&search));
    }
}
