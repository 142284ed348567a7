//! A fleet whose Redis fails over, with or without sentinels, and what `check` says of a Redis.

use crate::certificates::Openssl;
use crate::check::{assert_says, check};
use crate::fleet::{Fleet, heard_by, surname};
use crate::support::request::*;
use crate::support::*;

/// Checks that `a` and `b` share an answer that neither has had, and that `b` hears of a write.
#[track_caller]
pub fn assert_sharing(fleet: &Fleet, [a, b]: &[Proxy; 2], uid: &str) {
    sleep_ms(100);
    assert_eq!([a, b].map(|it| fleet.cost(it, &lookup(uid))), [1, 0]);
    heard_by(b, || drop(a.admin().succeed(&replace(&person(uid), "sn", &["new"]))));
    assert_eq!(surname(b, uid), "new");
}

#[test]
fn a_demoted_server_is_left_and_its_name_is_tried_until_it_leads_to_the_primary() {
    for is_read_only in ["yes", "no"] {
        let fleet = Fleet::start();
        let other = fleet.redis.start_replica();
        fleet.redis.ask::<()>("CONFIG", ("SET", "replica-read-only", is_read_only));
        let replicas = [(); 2].map(|()| fleet.replica(""));

        other.ask::<()>("REPLICAOF", ("NO", "ONE"));
        fleet.redis.ask::<()>("REPLICAOF", ("127.0.0.1", other.port));
        for replica in &replicas {
            let state = || replica.stats()["fleet"].to_string();
            eventually("the demotion is noticed", || state().contains("not the primary"));
        }

        let joins = replicas.each_ref().map(|it| it.lines_with("joined the fleet").len());
        fleet.redis.ask::<()>("REPLICAOF", ("NO", "ONE"));
        for (replica, joins) in replicas.iter().zip(joins) {
            replica.await_log("joined the fleet", joins + 1);
        }
        assert_sharing(&fleet, &replicas, "ann");
    }
}

#[test]
fn a_user_with_only_the_listed_commands_shares_and_notices_a_demotion() {
    let fleet = Fleet::start();
    let rights = ["on", ">secret", "~ttldap:*", "+getrange", "+set", "+xadd", "+xread", "+xrange"];
    fleet.redis.ask::<()>("ACL", ("SETUSER", "proxy", &rights, "+time"));
    let table = fleet.redis.table().replace("//", "//proxy:secret@");
    let replicas = [(); 2].map(|()| fleet.replica_with(&table));
    assert_sharing(&fleet, &replicas, "ann");
    assert_says(check(&[&fleet.slapd.url()], &table, &[]), 0, &["does not tell", "fleet usable"]);

    fleet.redis.ask::<()>("REPLICAOF", ("127.0.0.1", free_port()));
    let state = || replicas[0].stats()["fleet"].to_string();
    eventually("the demotion is noticed", || state().contains("not the primary"));
}

#[test]
fn sentinels_lead_to_the_primary_after_it_is_killed_or_is_replaced_while_it_runs() {
    for is_killed in [true, false] {
        let mut fleet = Fleet::start();
        let _standby = fleet.redis.start_replica();
        let sentinel = Redis::sentinel_of(&fleet.redis, "");
        let urls = [free_port(), sentinel.port].map(|port| format!("redis://127.0.0.1:{port}"));
        let table = format!("[fleet]\nurl = 'redis://main/2'\nsentinels = {urls:?}\ntimeout = 3");
        let replicas = [(); 2].map(|()| fleet.replica_with(&table));
        assert_sharing(&fleet, &replicas, "ann");

        let mut sentinel_client = redis::Client::open(("127.0.0.1", sentinel.port)).unwrap();
        if is_killed {
            fleet.redis.kill();
        } else {
            let mut fail_over = redis::cmd("SENTINEL");
            fail_over.arg(("FAILOVER", "main"));
            eventually("the sentinel agrees", || fail_over.exec(&mut sentinel_client).is_ok());
        }
        for replica in &replicas {
            replica.await_log("joined the fleet", 2);
        }
        assert_sharing(&fleet, &replicas, "bob");

        drop(sentinel);
        sleep_ms(2000);
        assert_eq!(replicas[0].stats()["fleet"]["up"], true);
    }
}

/// The first sentinel and its primary have been cut off from the failover, and work on.
#[test]
fn the_sentinel_that_knows_of_the_latest_failover_is_followed_even_once_it_is_gone() {
    let (fleet, new_primary) = (Fleet::start(), Redis::start());
    let mut outdated = Redis::sentinel_of(&fleet.redis, "");
    let mut current = Redis::sentinel_of(&new_primary, "sentinel config-epoch main 1");
    let urls = [outdated.port, current.port].map(|port| format!("redis://127.0.0.1:{port}"));
    let table = format!("[fleet]\nurl = 'redis://main'\nsentinels = {urls:?}\ntimeout = 3");

    current.kill();
    let early = fleet.replica_with(&table);
    current.resume();
    early.await_log("joined the fleet", 2);
    let replicas = [early, fleet.replica_with(&table)];
    assert_sharing(&fleet, &replicas, "ann");

    current.kill();
    sleep_ms(2500);
    outdated.kill();
    new_primary.ask::<()>("CLIENT", ("KILL", "TYPE", "normal"));
    for (replica, joins) in replicas.iter().zip([3, 2]) {
        replica.await_log("joined the fleet", joins);
    }
    assert_sharing(&fleet, &replicas, "bob");
    assert_eq!(fleet.redis.answers(), [""; 0]);
}

#[test]
fn a_client_certificate_and_a_self_signed_one_of_redis_work() {
    let (fleet, pki, openssl, port) = (Fleet::start(), Pki::start(), Openssl::start(), free_port());
    let own = openssl.self_signed("redis.example.org", "-newkey rsa:2048");
    let _redis = Redis::with(&format!(
        "--tls-port {port} --tls-cert-file {} --tls-key-file {} --tls-ca-cert-file {}",
        own.cert,
        own.key,
        pki.ca_file()
    ));
    let without = format!(
        "[fleet]\nurl = 'rediss://127.0.0.1:{port}/?protocol=resp3'\ntimeout = 3\n\
         ca_file = '{}'\ntls_name = 'redis.example.org'\n",
        own.cert
    );

    let result = check(&[&fleet.slapd.url()], &without, &[]);
    assert_says(result, 1, &["asked for a client certificate", "fleet.cert"]);
    let with = without + &pki.local().keys();
    assert_sharing(&fleet, &[(); 2].map(|()| fleet.replica_with(&with)), "ann");
}

#[test]
fn check_refuses_what_cannot_work_and_notes_what_is_unwise() {
    let (slapd, redis) = (Slapd::start(), Redis::start());
    let check = |url: String, more: &str| {
        check(&[&slapd.url()], &format!("[fleet]\nurl = '{url}'\ntimeout = 3\n{more}"), &[])
    };
    let url = |redis: &Redis, path: &str| format!("redis://127.0.0.1:{}{path}", redis.port);

    assert_says(check(url(&redis, ""), ""), 0, &["noeviction", "default user has no password"]);
    assert_says(check(url(&redis, "/99"), ""), 1, &["database in the URL cannot be selected"]);
    let with_user = url(&redis, "").replace("//", "//proxy@");
    assert_says(check(with_user, ""), 0, &["the user \"proxy\" has no password"]);
    let standby = redis.start_replica();
    assert_says(check(url(&standby, ""), ""), 1, &["it is a replica"]);

    let cluster = Redis::with(&format!("--cluster-enabled yes --cluster-port {}", free_port()));
    for path in ["", "/1"] {
        assert_says(check(url(&cluster, path), ""), 1, &["Redis Cluster, which is not supported"]);
    }
    cluster.ask::<()>("CLUSTER", ("ADDSLOTSRANGE", 0, 16383));
    eventually("it serves", || cluster.ask::<String>("CLUSTER", "INFO").contains("state:ok"));
    cluster.ask::<()>("ACL", ("SETUSER", "default", "-info"));
    assert_says(check(url(&cluster, ""), ""), 1, &["Redis Cluster, which is not supported"]);

    let full = Redis::with("--maxmemory 1");
    assert_says(check(url(&full, ""), ""), 1, &["it is full", "volatile-lru"]);
    let strict = Redis::with("--user default on nopass ~* +@all -xadd");
    assert_says(check(url(&strict, ""), ""), 1, &["access rules refuse", "'xadd'"]);

    let sentinel = Redis::sentinel_of(&redis, "");
    assert_says(check(url(&sentinel, ""), ""), 1, &["it is a sentinel"]);
    let guarded = Redis::sentinel_of(&redis, &format!("requirepass {PASSWORD}"));
    let sentinels = format!("sentinels = '{}'\n", url(&guarded, ""));
    let password = format!("{sentinels}sentinel_password_file = '{PASSWORD_FILE}'");
    assert_says(check("redis://main".into(), &password), 0, &["names \"127.0.0.1:", "usable"]);
    assert_says(
        check("redis://main".into(), &sentinels),
        1,
        &["no sentinel", "authentication has failed"],
    );
    assert_says(check("redis://other".into(), &password), 1, &["knows no primary"]);
    assert_says(check(url(&redis, ""), &password), 2, &["redis://mymaster"]);

    let careful = Redis::with(&format!("--maxmemory-policy volatile-lru --requirepass {PASSWORD}"));
    let (_, said) = check(url(&careful, ""), &format!("password_file = '{PASSWORD_FILE}'"));
    assert!(said.contains(&format!("{}\n  ok    fleet usable", careful.port)), "{said}");
}

#[test]
fn redis_is_named_as_the_cause_in_words_that_hold_no_password() {
    let slapd = Slapd::start();
    let check = |redis: &Redis, path: &str, more: &str| {
        let table = format!("[fleet]\nurl = 'redis://127.0.0.1:{}{path}'\n{more}", redis.port);
        check(&[&slapd.url()], &table, &[])
    };

    // This server quotes what follows a command that it does not know.
    let without_auth = Redis::with("--rename-command AUTH HIDDEN");
    let password = format!("password_file = '{PASSWORD_FILE}'");
    assert_says(check(&without_auth, "", &password), 1, &["authentication has failed"]);

    let guarded = Redis::with(&format!("--requirepass {PASSWORD}"));
    assert_says(check(&guarded, "/1", ""), 1, &["authentication has failed"]);

    let [one, other] = [&without_auth, &guarded].map(|primary| Redis::sentinel_of(primary, ""));
    let urls = [one.port, other.port].map(|port| format!("redis://127.0.0.1:{port}"));
    let table = format!("[fleet]\nurl = 'redis://main'\nsentinels = {urls:?}");
    assert_says(crate::check::check(&[&slapd.url()], &table, &[]), 1, &["different primaries"]);
}

#[test]
fn attempts_to_join_a_redis_that_is_full_do_not_pile_up() {
    let redis = Redis::with("--maxmemory 1");
    let proxy = Proxy::start(&["ldap://127.0.0.1:1"], &format!("{ADMIN_SIDE}{}", redis.table()));
    eventually("it has tried four times", || {
        let refusals = redis.ask::<String>("INFO", "commandstats");
        refusals.lines().any(|it| it.starts_with("cmdstat_xadd") && it.contains("rejected_calls=4"))
    });
    assert_eq!(proxy.stats()["fleet"]["unsent"], 1);
}
