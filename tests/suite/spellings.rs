//! Names that servers read differently (promises 2 and 4). The generated spellings are held against
//! the directory's own verdicts; `interop/spellings.rs` does the same with the other directories.

use fastrand::Rng;

use crate::support::request::*;
use crate::support::*;

/// The names of the entries that are spelled in many ways. Each is near to some other.
const RDNS: [&str; 16] = [
    "cn=nss",
    "cn=ns73",
    "cn=6ess",
    "cn=n ss",
    r"cn=n\20ss",
    r"cn=nss\20",
    r"cn=n\,ss",
    "cn=n2css",
    r"cn=n\=ss",
    "cn=n=ss",
    "cn=nsé",
    "cn=nse\u{301}",
    "commonName=nss",
    "l=nss",
    "homeDirectory=nss",
    "homeDirectory=NSS",
];

/// Entries with similar names in one directory. Each has its position as `description`.
pub struct Namesakes {
    port: u16,
    admin: [String; 2],
    parent: String,
    dns: Vec<String>,
    password_file: tempfile::NamedTempFile,
}

const SECRET: &str = "Open-sesame-2";

impl Namesakes {
    /// `add_entry` gets a DN, a position and a password. The directory refuses some of the names.
    pub fn add(
        port: u16,
        admin: [String; 2],
        parent: &str,
        add_entry: impl Fn(&str, usize, &str) -> Request,
    ) -> Self {
        let password_file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&password_file, SECRET).unwrap();
        let mut all = Self { port, admin, parent: parent.into(), dns: Vec::new(), password_file };
        for dn in RDNS.map(|rdn| format!("{rdn},{parent}")) {
            if all.admin_at(port).ask(&add_entry(&dn, all.dns.len(), SECRET)).code() == 0 {
                all.dns.push(dn);
            }
        }
        assert!(all.dns.len() >= 6, "{:?}", all.dns);
        all
    }

    /// Checks every use that the proxy makes of a name.
    pub fn check(&self) {
        let spellings = self.spellings();
        self.check_binds(&spellings);
        self.check_writes(&spellings);
        self.check_rules(&spellings);
    }

    /// The generated spellings that the directory knows, each with the entry that it reads there.
    fn spellings(&self) -> Vec<(String, usize)> {
        let (mut random, mut admin) = (Rng::with_seed(4514), self.admin_at(self.port));
        let mut texts: Vec<_> = (0..4000).map(|_| spell(&mut random, &self.parent)).collect();
        texts.sort();
        texts.dedup();
        random.shuffle(&mut texts);
        let verdict = |text: String| {
            let found = admin.ask(&read(&text).attributes("description")).values("description");
            Some((text, found.first()?.parse().ok()?))
        };
        let known: Vec<_> = texts.into_iter().filter_map(verdict).take(250).collect();
        assert!(known.len() >= 100, "the directory knows only {known:?}");
        known
    }

    /// A client is served from an account's copies only if the directory took it for that account.
    fn check_binds(&self, spellings: &[(String, usize)]) {
        let mut shared = 0;
        for (account, dn) in self.dns.iter().enumerate() {
            let proxy = self.proxy(&self.public(dn));
            let hits = || proxy.metric("ttldap_searches_total{outcome=\"hit\"}");
            let ask_as = |name: &str| {
                let mut client = proxy.client();
                client.ask(&bind(name, SECRET)).code() == 0 && client.ask(&read(SUFFIX)).code() == 0
            };
            ask_as(dn);
            let similar = |(text, _): &&(String, usize)| letters(text) == letters(dn);
            for (text, entry) in spellings.iter().filter(similar).take(40) {
                let before = hits();
                if ask_as(text) && hits() > before {
                    assert_eq!(*entry, account, "{text:?} read the copies of {dn:?}");
                    shared += 1;
                }
            }
        }
        assert!(shared > 0, "no other spelling shared an account's copies");
    }

    /// A write is seen under any spelling of the write and of the search.
    fn check_writes(&self, spellings: &[(String, usize)]) {
        let proxy = self.proxy(&self.public(&self.dns[0]));
        let (mut writer, mut reader) = (self.admin_at(proxy.port), proxy.client());
        reader.succeed(&bind(&self.dns[0], SECRET));
        for (round, (text, entry)) in spellings.iter().enumerate() {
            let (plain, value) = (&self.dns[*entry], round.to_string());
            // 389 DS 2.3 crashes on a modify of an entry that was added under a type's alias.
            if plain.starts_with("commonName") {
                continue;
            }
            let (written, base) = if round % 2 == 0 { (text, plain) } else { (plain, text) };
            let search = read(base).attributes("sn");
            reader.succeed(&search);
            if writer.ask(&replace(written, "sn", &[&value])).code() == 0 {
                assert_eq!(reader.ask(&search).values("sn"), [value], "{written:?} and {base:?}");
            }
        }
    }

    /// No spelling of a base escapes a rule.
    fn check_rules(&self, spellings: &[(String, usize)]) {
        for (ruled, dn) in self.dns.iter().enumerate() {
            let rule = format!("[[rule]]\nbase = '{dn}'\ncache = false\n");
            let proxy = self.proxy(&(self.public(&self.dns[0]) + &rule));
            let mut reader = proxy.client();
            reader.succeed(&bind(&self.dns[0], SECRET));
            for (text, _) in spellings.iter().filter(|(_, entry)| *entry == ruled) {
                reader.succeed(&read(text).attributes("1.1"));
                let misses = proxy.metric("ttldap_searches_total{outcome=\"miss\"}");
                assert_eq!(misses, 0.0, "{text:?} escaped the rule on {dn:?}");
            }
        }
    }

    fn public(&self, dn: &str) -> String {
        public_with_file(dn, &self.password_file)
    }

    fn proxy(&self, settings: &str) -> Proxy {
        let url = format!("ldap://127.0.0.1:{}", self.port);
        Proxy::start(&[&url], &format!("{ADMIN_SIDE}{settings}"))
    }

    fn admin_at(&self, port: u16) -> Client {
        let mut client = Client::connect(port);
        client.succeed(&bind(&self.admin[0], &self.admin[1]));
        client
    }
}

/// The ASCII letters of a name's first value, as a careless parser would read it.
fn letters(text: &str) -> String {
    let value = text.split_once('=').unwrap().1.to_ascii_lowercase();
    let mut value = value.split("ou=").next().unwrap().split("cn=").next().unwrap().to_owned();
    for (escape, letter) in
        [(r"\6e", "n"), (r"\73", "s"), (r"\2c", ""), (r"\3d", ""), (r"\c3\a9", "")]
    {
        value = value.replace(escape, letter);
    }
    value.chars().filter(char::is_ascii_alphabetic).collect()
}

/// Something like one of `RDNS` under `parent`. Each part is mostly written in the usual way.
fn spell(random: &mut Rng, parent: &str) -> String {
    let mut pick = |usual: &'static str, others: &[&'static str]| match random.u8(..4) {
        0 => others[random.usize(..others.len())],
        _ => usual,
    };
    let name = pick(
        "cn",
        &[
            "CN",
            "commonName",
            "2.5.4.3",
            "OID.2.5.4.3",
            "cn;x-a",
            " cn",
            "l",
            "localityName",
            "homeDirectory",
        ],
    );
    let value = [
        pick("n", &["N", r"\6e", r"\n", "ｎ", r"\ n", r"\20n"]),
        pick("", &[" ", "  ", r"\ ", r"\20", r"\,", r"\2c", "=", r"\=", r"\3D", "\u{a0}"]),
        pick("s", &["S", r"\s"]),
        pick("s", &["S", r"\73", "73", "é", "É", "e\u{301}", r"\c3\a9"]),
        pick("", &[" ", r"\ ", r"\20", "\t", r"\00x", r"\0a"]),
    ];
    let (equals, quote) = (pick("=", &[" = ", "= "]), pick("", &["\""]));
    let (separator, end) = (pick(",", &[", ", " ,", ";"]), pick("", &[" "]));
    format!("{name}{equals}{quote}{}{quote}{separator}{parent}{end}", value.concat())
}

#[test]
fn generated_spellings_agree_with_the_directorys_verdicts() {
    let slapd = Slapd::start();
    let add_entry = |dn: &str, position, password: &str| {
        let cn = if dn.starts_with('c') { "" } else { "cn: x; " };
        let attributes = format!("{cn}sn: old; description: {position}; userPassword: {password}");
        add(dn, "person extensibleObject", &attributes)
    };
    Namesakes::add(slapd.port, [ADMIN, PASSWORD].map(String::from), PEOPLE, add_entry).check();
}

#[test]
fn an_escape_inside_quotes_does_not_lend_an_accounts_copies() {
    let [nss, ns73] = ["nss", "ns73"].map(|cn| format!("cn={cn},{PEOPLE}"));
    let site = Site::with(&public(&nss));
    for dn in [&nss, &ns73] {
        site.slapd.admin().succeed(&add(dn, "person", &format!("sn: x; userPassword: {PASSWORD}")));
    }
    let password = read(&nss).attributes("userPassword");
    let seen_by = |name: &str| {
        site.proxy.client().bound_as(name).succeed(&password).values("userPassword").len()
    };
    assert_eq!([seen_by(&nss), seen_by(&format!(r#"cn="ns\73",{PEOPLE}"#))], [1, 0]);
}

#[test]
fn an_account_that_is_listed_in_an_ambiguous_spelling_is_public_in_just_that_spelling() {
    let quoted = format!("uid=\"bob\",{PEOPLE}");
    let site = Site::with(&public(&quoted));
    let cost = |name: &str| site.cost(|| site.proxy.client().bound_as(name).ask(&lookup("ann"))).0;
    assert_eq!([cost(&quoted), cost(&quoted), cost(BOB)], [1, 0, 1]);
}

#[test]
fn an_ambiguous_base_is_uncached_only_where_a_rule_may_apply() {
    let site = Site::with(&format!(
        "{ADMIN_SIDE}[[rule]]\nbase = 'l=x,{SUFFIX}'\nobject_class = 'locality'\nmax_ttl = 1"
    ));
    site.slapd.admin().succeed(&add(&format!("l=x,{SUFFIX}"), "locality", "l: x"));
    for rdn in ["localityName=x", "l=\"x\""] {
        let base = format!("{rdn},{SUFFIX}");
        assert_eq!(
            site.assert_relayed_faithfully(&search(&base, "(objectClass=locality)")).code(),
            0
        );
        site.assert_cached_faithfully(&search(&base, "(l=x)"));
        assert_has(&site.proxy.run(&["explain", &base, "(objectClass=locality)"]), &["spelling"]);
    }
}

#[test]
fn no_spelling_brings_the_servers_own_trees_into_the_cache() {
    let site = Site::start();
    for base in ["commonName=monitor", r#"cn="m\onitor""#, "cn;x-a=monitor", "cn=ｍonitor"] {
        assert_eq!(site.assert_relayed_faithfully(&read(base).attributes("cn")).code(), 0);
    }
}
