//! The `baseline` part: this build beside another binary of ttldap, such as the last release.
//!
//! The variable `BENCH_BASELINE` names that binary. It is also measured against itself, which shows
//! how much a ratio moves by chance.

use crate::cpu::{TINY_CACHE, assert_almost_all_fetched};
use crate::dataset::{USERS, user_lookup};
use crate::directory::Directory;
use crate::load::{compare, measure, send_each_once};
use crate::memory::{MILLION, distinct_searches};
use crate::process::resident_mib;
use crate::server::Server;
use crate::workload::ConnectionMode::{Plain, ShortLived};
use crate::workload::Script;
use crate::{churn, hits};

/// The settings under which nothing expires and nothing is evicted.
const SETTINGS: &str = "[cache]\ndefault_ttl = '1h'\nmax_size = '2GiB'";

/// Prints the ratios of the rates of hits, of the CPU time for a miss and of the memory for
/// answers.
pub fn run(directory: &Directory) {
    let Ok(baseline) = std::env::var("BENCH_BASELINE") else {
        println!("Not run: set BENCH_BASELINE to the path of another ttldap binary.");
        return;
    };

    let binaries = [&*baseline, env!("CARGO_BIN_EXE_ttldap"), &*baseline];
    compare_hits(directory, binaries);
    compare_misses(directory, binaries);
    let changing = binaries.map(|binary| churn::rates_of(binary).changing);
    print_ratios("8 connections × 32 in flight, with 1,000 changes a second", changing);
    compare_full_caches(directory, binaries);
}

/// Prints a row for one figure of the baseline, of this build and of the baseline again.
fn print_ratios(workload: &str, [baseline, own, control]: [f64; 3]) {
    println!("| {workload} | {:.2} | {:.2} |", own / baseline, control / baseline);
}

fn compare_hits(directory: &Directory, binaries: [&str; 3]) {
    let servers = binaries.map(|binary| Server::ttldap_from(binary, &directory.server, SETTINGS));

    println!("| Workload | This build ÷ baseline | Baseline ÷ baseline |\n|---|--:|--:|");
    let kept_open = hits::workloads().into_iter().filter(|(_, _, shape)| shape.mode != ShortLived);
    for (workload, requests, shape) in kept_open {
        let learn = |server| (server, Script::learn(server, directory, &requests, shape.mode));
        let contenders = servers.each_ref().map(learn);

        let samples = compare(&contenders, |server, script| measure(server, script, shape));
        print_ratios(workload, [0, 1, 2].map(|index| samples[index].per_second));
    }
}

fn compare_misses(directory: &Directory, binaries: [&str; 3]) {
    let upstream = &directory.server;
    let servers = binaries.map(|binary| Server::ttldap_from(binary, upstream, TINY_CACHE));
    let requests: Vec<_> = (0..USERS).map(user_lookup).collect();
    let learn = |server| (server, Script::learn(server, directory, &requests, Plain));
    let contenders = servers.each_ref().map(learn);

    let samples = upstream.on_load_core(|| {
        compare(&contenders, |server, script| measure(server, script, Plain.shape(32, 1)))
    });
    servers.iter().for_each(assert_almost_all_fetched);
    let times = [0, 1, 2].map(|index| samples[index].cpu.as_secs_f64());
    print_ratios("all misses, CPU time for a search", times);
}

/// Compares the memory that a million answers take, and the rate of hits among them. The floor
/// server stands in for the directory, to fill the caches quickly.
fn compare_full_caches(directory: &Directory, binaries: [&str; 3]) {
    let floor = Server::floor(&directory.server);
    let servers = binaries.map(|binary| Server::ttldap_from(binary, &floor, SETTINGS));
    let lookups: Vec<_> = (0..USERS).map(user_lookup).collect();
    let learnt = Script::learn(&floor, directory, &lookups, Plain);
    let script = distinct_searches(&lookups, &learnt, MILLION);

    let fill = |server: &Server| {
        floor.on_load_core(|| send_each_once(server, &script, 0..MILLION));
        resident_mib(server.id())
    };
    let memory = servers.each_ref().map(fill);

    let contenders = servers.each_ref().map(|server| (server, script.clone()));
    let samples =
        compare(&contenders, |server, script| measure(server, script, Plain.shape(8, 32)));
    let rates = [0, 1, 2].map(|index| samples[index].per_second);
    print_ratios("8 connections × 32 in flight, among a million answers", rates);
    print_ratios("memory for a million answers", memory);
}
