//! The soak: the tests' randomised run, kept up for 21 minutes to find leaks.
//!
//! The proxy has a fleet, an access log, a watch, a preload and an index. Each round lasts a
//! minute, with a reload every second and one restart of the directory and of Redis. The proxy's
//! memory, descriptors and tasks are sampled after each round, and must not keep growing.

use std::time::Duration;

use crate::fleet::fleet_table;
use crate::process::resident_mib;
use crate::randomised_run::RandomisedRun;
use crate::support::{PEOPLE, Proxy, Redis, sleep_ms};

/// How many rounds the soak has. It must divide into thirds.
const ROUNDS: usize = 21;
/// How many times larger a figure may be in the last third of the soak than in the middle third.
const ALLOWED_GROWTH: f64 = 1.25;

/// Runs the soak and prints a row after each round. Panics on a broken promise or a leak.
pub fn run() {
    let mut redis = Redis::start();
    let tables = format!(
        "{}[log]\naccess = '/dev/null'
[[watch]]\nbase = '{PEOPLE}'\n[[preload]]\nbase = '{PEOPLE}'",
        fleet_table(&redis)
    );
    let mut run = RandomisedRun::start(1, &tables);

    println!("| Minute | Answers checked | MiB | Descriptors | Tasks |\n|--:|--:|--:|--:|--:|");
    let mut samples = Vec::new();
    for minute in 1..=ROUNDS {
        let checked = run.run_round_with(Duration::from_secs(60), |slapd| {
            slapd.kill();
            redis.kill();
            sleep_ms(500);
            slapd.resume();
            redis.resume();
        });

        // This lets the clients' last requests end.
        sleep_ms(2000);
        let usage = Usage::of(&run.proxy);
        let Usage { mib, descriptors, tasks } = usage;
        println!("| {minute} | {checked} | {mib:.1} | {descriptors} | {tasks} |");
        samples.push(usage);
    }

    let index = &run.proxy.stats()["index"];
    println!("The index had {} loads and {} hits.", index["loads"], index["hits"]);
    assert_ne!(index["hits"], 0);

    assert_no_growth("memory", &samples, |usage| usage.mib);
    assert_no_growth("descriptors", &samples, |usage| usage.descriptors);
    assert_no_growth("tasks", &samples, |usage| usage.tasks);
}

/// What the proxy holds between two rounds.
struct Usage {
    /// Its resident memory.
    mib: f64,
    /// How many file descriptors it has open.
    descriptors: f64,
    /// How many asynchronous tasks it has.
    tasks: f64,
}

impl Usage {
    fn of(proxy: &Proxy) -> Self {
        let id = proxy.id();
        let tasks = proxy.stats()["tasks"].as_f64().unwrap();
        let descriptors = std::fs::read_dir(format!("/proc/{id}/fd")).unwrap().count() as f64;
        Self { mib: resident_mib(id), descriptors, tasks }
    }
}

/// Compares one figure's sum over the last third of the rounds with that over the middle third.
/// The first third is left out, as the time in which the proxy warms up.
fn assert_no_growth(name: &str, samples: &[Usage], figure: fn(&Usage) -> f64) {
    let third = ROUNDS / 3;
    let middle: f64 = samples[third..2 * third].iter().map(figure).sum();
    let last: f64 = samples[2 * third..].iter().map(figure).sum();
    assert!(last <= ALLOWED_GROWTH * middle, "the proxy leaks {name}");
}
