//! Replicas that share through Redis.

use crate::check::{assert_says, check};
use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

/// One directory behind one tap, and Redis.
pub struct Fleet {
    pub slapd: Slapd,
    pub tap: Tap,
    pub redis: Redis,
}

impl Fleet {
    pub fn start() -> Self {
        Self::of(Slapd::start())
    }

    /// Does the same as [`Self::start`] for a directory that is running.
    pub fn of(slapd: Slapd) -> Self {
        Self { tap: Tap::start(slapd.port), slapd, redis: Redis::start() }
    }

    /// `settings` continues the `[fleet]` table.
    pub fn replica(&self, settings: &str) -> Proxy {
        self.replica_with(&format!("{}{settings}", self.redis.table()))
    }

    pub fn replica_with(&self, tables: &str) -> Proxy {
        let proxy = Proxy::start(&[&self.tap.url()], &format!("{ADMIN_SIDE}{tables}"));
        proxy.await_log("joined the fleet", 1);
        // An answer that is requested within a few round trips of an invalidation counts as older.
        sleep_ms(100);
        proxy
    }

    /// Asks, waits for any fill to reach Redis, and returns how many searches the directory got.
    #[track_caller]
    pub fn cost(&self, proxy: &Proxy, search: &Request) -> usize {
        let (before, fills) = (self.tap.searches(), event(proxy, "filled"));
        proxy.client().succeed(search);
        let cost = self.tap.searches() - before;
        eventually("the fill arrives", || cost == 0 || event(proxy, "filled") > fills);
        cost
    }
}

/// Returns how often `proxy` has counted the fleet's event `name`.
pub fn event(proxy: &Proxy, name: &str) -> u64 {
    proxy.metric(&format!("ttldap_fleet_events_total{{event=\"{name}\"}}")) as u64
}

#[track_caller]
pub fn surname(proxy: &Proxy, uid: &str) -> String {
    proxy.client().succeed(&lookup(uid)).values("sn").remove(0)
}

/// Runs `work`, and waits until `listener` has heard of it.
pub fn heard_by(listener: &Proxy, work: impl FnOnce()) {
    let before = listener.lines_with("fleet invalidates").len();
    work();
    listener.await_log("fleet invalidates", before + 1);
}

#[test]
fn one_fetch_serves_every_replica_even_a_later_one_and_a_hit_never_asks_redis() {
    let fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica(""));
    let everyone = lookup("*");
    assert_eq!([&a, &b, &fleet.replica("")].map(|it| fleet.cost(it, &everyone)), [1, 0, 0]);
    assert_eq!(b.client().ask(&everyone), fleet.slapd.client().ask(&everyone));
    assert_eq!([event(&b, "used"), event(&b, "absent")], [1, 0]);
    let searches = b.stats()["searches"].clone();
    assert_eq!([&searches["shared"], &searches["hit"]], [1, 1]);
    assert_has(&b.run(&["stats"]), &["fleet", "redis://127.0.0.1", "namespace"]);
}

#[test]
fn a_shared_answer_keeps_its_deadline_and_its_count_down() {
    let fleet = Fleet::start();
    let [a, b] =
        [(); 2].map(|()| fleet.replica("[cache]\nrefresh_ahead = false\ncount_down_ttl = true"));
    fleet.slapd.admin().succeed(&add_person("brief", "cacheObject", "ttl: 3"));
    let brief = lookup("brief").attributes("ttl");
    fleet.cost(&a, &brief);
    sleep_ms(1100);
    let ttl = b.client().succeed(&brief).values("ttl").remove(0);
    assert!(event(&b, "used") == 1 && ["0", "1"].contains(&&*ttl), "{ttl}");
    sleep_ms(1900);
    assert_eq!(fleet.cost(&b, &brief), 1);
}

#[test]
fn the_readers_own_rules_and_max_age_apply() {
    let fleet = Fleet::start();
    let [a, b, strict] = ["", "", "[cache]\nmax_ttl = 1"].map(|it| fleet.replica(it));
    for uid in ["ann", "bob"] {
        fleet.cost(&a, &lookup(uid));
    }
    sleep_ms(1100);
    assert_eq!(fleet.cost(&strict, &lookup("ann")), 1);
    assert_eq!(fleet.cost(&b, &lookup("bob").max_age("1")), 1);
    assert_eq!(fleet.cost(&a, &lookup("bob").max_age("1")), 0);
}

#[test]
fn a_write_a_feed_event_and_a_command_reach_every_replica_and_the_shared_copies() {
    let fleet = Fleet::start();
    let [a, b, c] = [&format!("[[watch]]\nbase = '{PEOPLE}'"), "", ""].map(|it| fleet.replica(it));
    a.await_log(FOLLOWING, 1);
    sleep_ms(200);
    assert_eq!(fleet.cost(&b, &lookup("ann")), 1);
    heard_by(&b, || drop(fleet.slapd.admin().succeed(&replace(ANN, "sn", &["fed"]))));
    assert_eq!([&fleet.replica(""), &b].map(|it| surname(it, "ann")), ["fed"; 2]);
    drop(a);

    heard_by(&b, || drop(c.admin().succeed(&replace(ANN, "sn", &["written"]))));
    assert_eq!([&c, &b].map(|it| surname(it, "ann")), ["written"; 2]);

    fleet.slapd.admin().succeed(&replace(ANN, "sn", &["direct"]));
    heard_by(&b, || drop(c.run(&["invalidate", PEOPLE])));
    assert_eq!([&b, &c].map(|it| surname(it, "ann")), ["direct"; 2]);
}

#[test]
fn a_fetch_that_another_replicas_write_overtakes_is_stored_nowhere() {
    let fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica(""));
    fleet.tap.inject("uid\x04\x03ann", 1, Fault::Hold);
    let mut client = b.client();
    let id = client.send(&lookup("ann"));
    fleet.tap.await_held(1);
    heard_by(&b, || drop(a.admin().succeed(&replace(ANN, "sn", &["new"]))));
    fleet.tap.release();
    assert_eq!(client.answer(id).values("sn"), ["old"]);
    assert_eq!([&b, &a].map(|it| surname(it, "ann")), ["new"; 2]);
}

#[test]
fn an_old_record_that_arrives_after_the_write_is_used_by_nobody() {
    let fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica(""));
    fleet.cost(&a, &lookup("ann"));
    let key = fleet.redis.answers().remove(0);
    let old: Vec<u8> = fleet.redis.ask("GET", &key);
    heard_by(&b, || drop(a.admin().succeed(&replace(ANN, "sn", &["new"]))));
    for replica in [&a, &b, &fleet.replica("")] {
        fleet.redis.ask::<()>("SET", (&key, &old));
        assert_eq!((fleet.cost(replica, &lookup("ann")), event(replica, "outdated")), (1, 1));
    }
}

#[test]
fn a_damaged_foreign_or_misplaced_record_is_a_miss() {
    let fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica("[cache]\nrefresh_ahead = false"));
    fleet.cost(&a, &lookup("bob"));
    let other_key = fleet.redis.answers().remove(0);
    let other: Vec<u8> = fleet.redis.ask("GETDEL", other_key);
    fleet.cost(&a, &lookup("ann"));
    let key = fleet.redis.answers().remove(0);
    let good: Vec<u8> = fleet.redis.ask("GET", &key);
    let cut = good[..good.len() - 1].to_vec();
    for bad in [[&[2], &good[1..]].concat(), cut, b"text".to_vec(), other] {
        fleet.redis.ask::<()>("SET", (&key, bad));
        assert_eq!(fleet.cost(&fleet.replica(""), &lookup("ann")), 1);
    }
    fleet.redis.ask::<()>("DEL", &key);
    fleet.redis.ask::<()>("LPUSH", (&key, "list"));
    assert_eq!((fleet.cost(&b, &lookup("ann")), event(&b, "unreadable")), (1, 1));
}

#[test]
fn an_accounts_answers_are_shared_only_on_request_and_private_ones_never() {
    let fleet = Fleet::start();
    let mobile = lookup("ann").attributes("mobile");
    let read_as = |proxy: &Proxy, dn| proxy.client().bound_as(dn).succeed(&mobile).values("mobile");
    let discreet = fleet.replica(&public(BOB));
    assert_eq!([BOB, ANN].map(|dn| read_as(&discreet, dn)), [["555 0100"]; 2]);
    fleet.cost(&discreet, &lookup("cy"));
    assert_eq!(fleet.redis.answers().len(), 1);

    let [a, b] = [(); 2].map(|()| fleet.replica(&format!("share_public = true\n{}", public(BOB))));
    read_as(&a, BOB);
    eventually("it is shared", || event(&a, "filled") == 1);
    assert_eq!((read_as(&b, BOB), event(&b, "used")), (vec!["555 0100".to_owned()], 1));
    assert_eq!(b.client().succeed(&mobile).values("mobile"), [""; 0]);
}

#[test]
fn directories_are_kept_apart_unless_a_namespace_joins_them() {
    let fleet = Fleet::start();
    let direct = |more: &str| {
        let proxy = Proxy::start(
            &[&fleet.slapd.url()],
            &format!("{ADMIN_SIDE}{}{more}", fleet.redis.table()),
        );
        proxy.await_log("joined the fleet", 1);
        proxy.client().succeed(&lookup("ann"));
        event(&proxy, "used")
    };
    fleet.cost(&fleet.replica(""), &lookup("ann"));
    assert_eq!(direct(""), 0);
    assert_eq!(fleet.cost(&fleet.replica("namespace = 'one'"), &lookup("ann")), 1);
    assert_eq!(direct("namespace = 'one'"), 1);
}

#[test]
fn a_reload_joins_and_leaves() {
    let fleet = Fleet::start();
    let (a, b) = (fleet.replica(""), Proxy::start(&[&fleet.tap.url()], ADMIN_SIDE));
    let mut early = b.admin();
    b.reload(&[&fleet.tap.url()], &format!("{ADMIN_SIDE}{}", fleet.redis.table()));
    heard_by(&a, || drop(early.succeed(&replace(ANN, "sn", &["new"]))));
    b.await_log("joined the fleet", 1);
    b.reload(&[&fleet.tap.url()], ADMIN_SIDE);
    assert!(b.stats()["fleet"].is_null());
    eventually("only one replica is connected", || {
        fleet.redis.ask::<String>("CLIENT", "LIST").lines().count() == 3 + 1
    });
}

#[test]
fn tls_and_a_password_file_work_and_check_names_what_does_not() {
    let (fleet, pki, port) = (Fleet::start(), Pki::start(), free_port());
    let pair = pki.local();
    let _redis = Redis::with(&format!(
        "--tls-port {port} --tls-cert-file {} --tls-key-file {} --tls-auth-clients no \
         --requirepass {PASSWORD}",
        pair.cert, pair.key
    ));
    let url = format!("[fleet]\nurl = 'rediss://localhost:{port}'\ntimeout = 3\n");
    let password = format!("password_file = '{PASSWORD_FILE}'\n");
    let ca = format!("ca_file = '{}'\n", pki.ca_file());
    let whole = format!("{url}{password}{ca}");
    let [a, b] = [(); 2].map(|()| fleet.replica_with(&whole));
    assert_eq!([&a, &b].map(|it| fleet.cost(it, &lookup("ann"))), [1, 0]);
    let check = |table: &str| check(&[&fleet.slapd.url()], table, &[]);
    assert_says(check(&whole), 0, &["fleet usable"]);
    assert_says(check(&format!("{url}{ca}")), 1, &["fleet not usable", "uthentication"]);
    assert_says(check(&format!("{url}{password}")), 1, &["fleet not usable", "fleet.ca_file"]);
    let in_url = format!("[fleet]\nurl = 'rediss://:{PASSWORD}@localhost:{port}'\n{ca}");
    assert_says(check(&in_url), 0, &["rediss://localhost"]);
    assert_says(check("[fleet]\nshare_public = true"), 2, &[":3: [fleet] needs a url"]);
}
