//! The `fleet` part: how many searches replicas spare the directory by sharing answers through
//! Redis, what that costs Redis, and how soon they learn of each other's writes.
//!
//! A replica is one ttldap process. `expected` is the directory's answer to each user's lookup.

use std::time::{Duration, Instant};

use crate::dataset::{USERS, user_lookup, zipf_picker};
use crate::directory::Directory;
use crate::server::Server;
use crate::support::{ADMIN, Answer, Client, Redis, eventually, sleep_ms};
use crate::write_delay::measure_write_delay;

/// The rate of the lookups. It is fixed, so that each layout sees the same searches over the same
/// number of lifetimes.
const LOOKUPS_PER_MILLISECOND: usize = 2;
/// How many lifetimes of an answer each layout is measured for.
const LIFETIMES: usize = 4;
const LIFETIME_SECONDS: usize = 5;

/// Prints the three measurements.
pub fn run(directory: &Directory) {
    let mut direct = directory.server.client();
    let mut expected = Vec::with_capacity(USERS);
    for user in 0..USERS {
        expected.push(direct.succeed(&user_lookup(user)));
    }

    print_upstream_searches(directory, &expected);

    let redis = Redis::start();
    let settings = format!("{}[cache]\ndefault_ttl = '1h'", fleet_table(&redis));
    let replicas = [start_replica(directory, &settings), start_replica(directory, &settings)];
    print_cost_to_redis(&redis, &replicas, &expected);

    let writer = replicas[0].client().bound_as(ADMIN);
    println!(
        "\nFrom a write through one replica to the new value on another: {}",
        measure_write_delay(writer, replicas[1].client())
    );
}

/// Prints a table of how many searches reach the directory from each layout of replicas.
fn print_upstream_searches(directory: &Directory, expected: &[Answer]) {
    println!("| Layout | Upstream searches | × one replica |\n|---|--:|--:|");

    let mut first_cost = None;
    for (layout, replica_count, uses_redis) in
        [("one replica", 1, false), ("three with Redis", 3, true), ("three without", 3, false)]
    {
        let redis = Redis::start();
        let fleet = if uses_redis { fleet_table(&redis) } else { String::new() };
        let settings = format!("{fleet}[cache]\ndefault_ttl = {LIFETIME_SECONDS}");

        let mut replicas = Vec::new();
        for _ in 0..replica_count {
            replicas.push(start_replica(directory, &settings));
        }
        let mut clients: Vec<_> = replicas.iter().map(Server::client).collect();

        let ((), cost) = directory.count_searches(|| send_lookups(&mut clients, expected));
        let cost_of_one_replica = *first_cost.get_or_insert(cost);
        println!("| {layout} | {cost} | {:.2} |", cost as f64 / cost_of_one_replica as f64);
    }
}

/// Sends lookups at the fixed rate, from each client in turn, and checks their answers. Every call
/// picks the same users, by Zipf's law.
fn send_lookups(clients: &mut [Client], expected: &[Answer]) {
    let began = Instant::now();
    let mut pick_user = zipf_picker(USERS, 1);

    for index in 0..LIFETIMES * LIFETIME_SECONDS * 1000 * LOOKUPS_PER_MILLISECOND {
        let due = began + Duration::from_millis((index / LOOKUPS_PER_MILLISECOND) as u64);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));

        let user = pick_user();
        let client = &mut clients[index % clients.len()];
        assert_eq!(client.succeed(&user_lookup(user)), expected[user]);
    }
}

/// Looks every user up through two empty replicas, and prints the memory and CPU time that Redis
/// spent on it.
fn print_cost_to_redis(redis: &Redis, replicas: &[Server; 2], expected: &[Answer]) {
    /// The first replica looks in vain and then saves the answer, and the second finds it.
    const OPERATIONS_PER_USER: usize = 3;

    let bytes = || redis_info(redis, "memory", "used_memory");
    let cpu_seconds =
        || redis_info(redis, "cpu", "used_cpu_sys") + redis_info(redis, "cpu", "used_cpu_user");
    let bytes_before = bytes();
    let cpu_seconds_before = cpu_seconds();

    for mut client in replicas.each_ref().map(Server::client) {
        for (user, answer) in expected.iter().enumerate() {
            assert_eq!(client.succeed(&user_lookup(user)), *answer);
        }
    }

    println!(
        "\nRedis spends {:.0} bytes on an answer, and {:.0} µs of CPU on a lookup or a fill.",
        (bytes() - bytes_before) / USERS as f64,
        (cpu_seconds() - cpu_seconds_before) * 1e6 / (OPERATIONS_PER_USER * USERS) as f64,
    );
}

/// Returns the number `name` from one section of Redis's `INFO`.
fn redis_info(redis: &Redis, section: &str, name: &str) -> f64 {
    let info: String = redis.ask("INFO", section);
    let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap().parse().unwrap()
}

/// Returns the `[fleet]` table for this Redis. Unlike the tests' table, it has the default timeout.
pub fn fleet_table(redis: &Redis) -> String {
    format!("[fleet]\nurl = 'redis://127.0.0.1:{}'\n", redis.port)
}

/// Starts a ttldap, and waits until it has joined its fleet, if `settings` give it one.
fn start_replica(directory: &Directory, settings: &str) -> Server {
    let replica = Server::ttldap(&directory.server, settings);
    eventually("it has joined", || replica.stats()["fleet"]["up"] != false);
    sleep_ms(50);
    replica
}
