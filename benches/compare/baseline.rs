//! The `baseline` part: this build beside another binary of ttldap, such as the last release.
//!
//! The variable `BENCH_BASELINE` names that binary. It is also measured against itself, which shows
//! how much a ratio moves by chance.

use crate::cpu::{TINY_CACHE, assert_almost_all_fetched};
use crate::dataset::{USERS, set_shell, spread_lookups, team_searches, user_lookup};
use crate::directory::Directory;
use crate::load::{compare, measure, send_each_once};
use crate::memory::distinct_searches;
use crate::process::resident_mib;
use crate::server::Server;
use crate::support::{ADMIN, sleep_ms};
use crate::workload::ConnectionMode::{Plain, Tls};
use crate::workload::Script;

/// The settings under which nothing expires and nothing is evicted.
const SETTINGS: &str = "[cache]\ndefault_ttl = '1h'\nmax_size = '1GiB'";

/// How many answers the memory is measured for.
const ANSWERS: usize = 200_000;

/// Prints the ratios of the rates of hits and of the CPU time for a miss, and the memory that each
/// binary takes for an answer.
pub fn run(directory: &Directory) {
    let Ok(baseline) = std::env::var("BENCH_BASELINE") else {
        println!("Not run: set BENCH_BASELINE to the path of another ttldap binary.");
        return;
    };

    let binaries = [&*baseline, env!("CARGO_BIN_EXE_ttldap"), &*baseline];
    compare_hits(directory, binaries);
    compare_misses(directory, binaries);
    println!("\n| Binary | Bytes for an answer | After a write |\n|---|--:|--:|");
    for (name, binary) in [("baseline", &*baseline), ("this build", env!("CARGO_BIN_EXE_ttldap"))] {
        let [quiet, changed] = bytes_per_answer(directory, binary);
        println!("| {name} | {quiet:.0} | {changed:.0} |");
    }
}

fn compare_hits(directory: &Directory, binaries: [&str; 3]) {
    let servers = binaries.map(|binary| Server::ttldap_from(binary, &directory.server, SETTINGS));

    println!("| Workload | This build ÷ baseline | Baseline ÷ baseline |\n|---|--:|--:|");
    for (workload, requests, shape) in [
        ("one entry, 32 connections", spread_lookups(), Plain.shape(32, 1)),
        ("one entry, 8 connections × 32 in flight", spread_lookups(), Plain.shape(8, 32)),
        ("100 entries, 8 connections", team_searches(), Plain.shape(8, 1)),
        ("one entry over TLS, 32 connections", spread_lookups(), Tls.shape(32, 1)),
    ] {
        let learn = |server| (server, Script::learn(server, directory, &requests, shape.mode));
        let contenders = servers.each_ref().map(learn);

        let samples = compare(&contenders, |(server, script)| measure(server, script, shape));
        let [own, control] = [1, 2].map(|index| samples[index].per_second / samples[0].per_second);
        println!("| {workload} | {own:.2} | {control:.2} |");
    }
}

fn compare_misses(directory: &Directory, binaries: [&str; 3]) {
    let upstream = &directory.server;
    let servers = binaries.map(|binary| Server::ttldap_from(binary, upstream, TINY_CACHE));
    let requests: Vec<_> = (0..USERS).map(user_lookup).collect();
    let learn = |server| (server, Script::learn(server, directory, &requests, Plain));
    let contenders = servers.each_ref().map(learn);

    let samples = upstream.on_load_core(|| {
        compare(&contenders, |(server, script)| measure(server, script, Plain.shape(32, 1)))
    });
    servers.iter().for_each(assert_almost_all_fetched);
    let [own, control] = [1, 2].map(|index| samples[index].cpu.div_duration_f64(samples[0].cpu));
    println!("| all misses, CPU time for a search | {own:.2} | {control:.2} |");
}

/// Returns the resident bytes for each answer in a full cache, and the same once each has been hit
/// after a write, for which it needs its tags.
fn bytes_per_answer(directory: &Directory, binary: &str) -> [f64; 2] {
    let server = Server::ttldap_from(binary, &directory.server, SETTINGS);

    // The first write has the schema read, which takes memory of its own. It also moves the
    // attribute to the end of its entry, so the expected answers are learnt after it.
    let write = || {
        let mut admin = server.client().bound_as(ADMIN);
        let shell = admin.succeed(&user_lookup(0)).values("loginShell").remove(0);
        admin.succeed(&set_shell(0, &shell));
    };
    write();
    sleep_ms(1000);

    let lookups: Vec<_> = (0..USERS).map(user_lookup).collect();
    let script =
        distinct_searches(&lookups, &Script::learn(&server, directory, &lookups, Plain), ANSWERS);

    let before = resident_mib(server.id());
    let ask_all = || {
        send_each_once(&server, &script, 0..ANSWERS);
        (resident_mib(server.id()) - before) * f64::from(1 << 20) / ANSWERS as f64
    };
    let quiet = ask_all();
    write();
    [quiet, ask_all()]
}
