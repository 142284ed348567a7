//! The `idle`, `million` and `stream` parts: ttldap's resident memory when it is idle, when its
//! cache is full, and while a huge answer passes through.

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::dataset::{USERS, user_lookup};
use crate::directory::Directory;
use crate::load::{compare, measure, send_each_once};
use crate::process::{peak_mib, resident_mib};
use crate::server::Server;
use crate::support::protocol::{code, tag};
use crate::support::{PEOPLE, Request, search, sleep_ms};
use crate::workload::{ConnectionMode, Exchange, Script};

pub const MILLION: usize = 1_000_000;

/// Prints the size of an idle process, and what each of 10,000 idle connections adds to it.
pub fn idle(directory: &Directory) {
    // This process needs a descriptor for each connection, and so does the proxy that it starts.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();

    let ttldap = Server::ttldap(&directory.server, "");
    ttldap.client().succeed(&user_lookup(0));
    sleep_ms(1000);
    let idle = resident_mib(ttldap.id());

    let mut clients = Vec::new();
    for _ in 0..10_000 {
        let mut client = ttldap.client();
        client.succeed(&user_lookup(0));
        clients.push(client);
    }

    let each = (resident_mib(ttldap.id()) - idle) * 1024.0 / clients.len() as f64;
    println!("Idle: {idle:.1} MiB. Each of 10,000 idle connections, after one hit: {each:.1} KiB.");
}

/// Prints the rate of hits among a million answers beside that among 2,000, the memory that the
/// million take, and the peak once more answers have overflowed `max_size`.
///
/// The floor server, which only replays stored bytes, stands in for the directory to fill the cache
/// quickly.
pub fn million(directory: &Directory) {
    const MAX_SIZE_MIB: f64 = 1280.0;

    let floor = Server::floor(&directory.server);
    let settings = format!("[cache]\ndefault_ttl = '1h'\nmax_size = '{MAX_SIZE_MIB}MiB'");
    let small = Server::ttldap(&floor, &settings);
    let large = Server::ttldap(&floor, &settings);
    let idle = resident_mib(large.id());

    let lookups: Vec<_> = (0..USERS).map(user_lookup).collect();
    let learnt = Script::learn(&floor, directory, &lookups, ConnectionMode::Plain);
    let script_of = |count| distinct_searches(&lookups, &learnt, count);
    let contenders = [(&small, script_of(2000)), (&large, script_of(MILLION))];
    for (server, script) in &contenders {
        floor.on_load_core(|| send_each_once(server, script, 0..script.exchanges.len()));
    }
    let full = resident_mib(large.id());

    println!("| Workload | 2,000 answers | 1,000,000 answers | Ratio |\n|---|--:|--:|--:|");
    for (workload, shape) in [
        ("32 connections", ConnectionMode::Plain.shape(32, 1)),
        ("8 connections × 32 in flight", ConnectionMode::Plain.shape(8, 32)),
    ] {
        let samples = compare(&contenders, |server, script| measure(server, script, shape));
        let few = samples[0].per_second;
        let many = samples[1].per_second;
        println!("| {workload} | {few:.0} | {many:.0} | {:.2} |", many / few);
    }
    // Only the filling missed, so those rates are of hits.
    assert_eq!(large.stats()["searches"]["miss"], MILLION);

    let total = 5 * MILLION / 2;
    floor.on_load_core(|| send_each_once(&large, &script_of(total), MILLION..total));
    let peak = peak_mib(large.id());
    let evictions = large.stats()["cache"]["evictions"].clone();
    println!(
        "\nA million answers take {full:.0} MiB. After 1,500,000 more and {evictions} evictions, \
         the peak is {peak:.0} MiB: {:.2} × max_size above the idle size.",
        (peak - idle) / MAX_SIZE_MIB
    );
}

/// Returns a script of `count` different searches. They are each user's lookup with size limits
/// that are never reached, so their answers are those that `learnt` has for `lookups`.
pub fn distinct_searches(lookups: &[Request], learnt: &Script, count: usize) -> Script {
    let exchange = |n: usize| {
        let user = n % USERS;
        let size_limit = 1000 + (n / USERS) as u32;
        Exchange {
            request: lookups[user].clone().size_limit(size_limit).body(),
            answer: Arc::clone(&learnt.exchanges[user].answer),
        }
    };
    Script::of((0..count).map(exchange))
}

/// Prints the peak memory at several points while one search returns a million entries. It starts
/// a directory of its own to hold them.
pub fn stream(_: &Directory) {
    let entry = |n| format!("\ndn: cn={n},{PEOPLE}\nobjectClass: device\ncn: {n}\nl: {n:0200}\n");
    let directory = Directory::holding(&(0..MILLION).map(entry).collect::<String>());
    let ttldap = Server::ttldap(&directory.server, "");

    let mut client = ttldap.client();
    client.send(&search(PEOPLE, "(cn=*)"));
    println!("| Entries received | Peak MiB |\n|--:|--:|\n| 0 | {:.1} |", peak_mib(ttldap.id()));

    for count in 1..=MILLION {
        let (_, response) = client.receive();
        assert_eq!(response.tag(), tag::SEARCH_RESULT_ENTRY);

        if [MILLION / 10, MILLION / 2, MILLION].contains(&count) {
            println!("| {count} | {:.1} |", peak_mib(ttldap.id()));
            // While the client pauses, the proxy must make the directory wait too.
            sleep_ms(2000);
        }
    }

    let (_, done) = client.receive();
    assert_eq!(done.code(), code::SUCCESS);
}
