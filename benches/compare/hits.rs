//! The `hits` part: searches per second from a warm cache.
//!
//! It compares ttldap with the directory itself (slapd), OpenLDAP's caching proxy (pcache), and a
//! server that only replays stored bytes (the floor).

use crate::chart;
use crate::dataset::{spread_lookups, team_searches};
use crate::directory::Directory;
use crate::load::{Sample, compare, measure};
use crate::server::Server;
use crate::support::Request;
use crate::workload::ConnectionMode::{Plain, ShortLived, Tls};
use crate::workload::{Script, Shape};

/// Prints a table with a row for each workload, and writes the same rates as a chart.
pub fn run(directory: &Directory) {
    let pcache = Server::pcache(&directory.server);
    let ttldap = Server::ttldap(&directory.server, "[cache]\ndefault_ttl = '1h'");
    let floor = Server::floor(&directory.server);

    println!(
        "| Workload | slapd | pcache | ttldap | floor | × pcache | × floor \
         | p99 × floor's | CPU, pcache ÷ ttldap |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");

    let mut bars = Vec::new();
    for (workload, requests, shape) in workloads() {
        let mut contenders = Vec::new();
        for server in [&directory.server, &pcache, &ttldap, &floor] {
            if shape.mode == Tls && server.tls_port.is_none() {
                continue;
            }
            contenders.push((server, Script::learn(server, directory, &requests, shape.mode)));
        }

        let samples = compare(&contenders, |server, script| {
            let (sample, misses) = directory.count_searches(|| measure(server, script, shape));
            assert!(server.name == "slapd" || misses == 0, "{} missed {misses}", server.name);
            sample
        });
        print_row(workload, &samples[0], &samples[1], &samples[2], samples.get(3));

        let names = contenders.iter().map(|(server, _)| server.name);
        bars.push((workload, names.zip(samples).collect()));
    }

    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/hits.svg");
    std::fs::write(path, chart::draw(&bars)).unwrap();
    println!("\nThe chart is in {path}.");
}

/// Returns the name, the requests and the shape of each workload.
pub fn workloads() -> [(&'static str, Vec<Request>, Shape); 5] {
    [
        ("one entry, 32 connections", spread_lookups(), Plain.shape(32, 1)),
        ("one entry, 8 connections × 32 in flight", spread_lookups(), Plain.shape(8, 32)),
        ("100 entries, 8 connections", team_searches(), Plain.shape(8, 1)),
        ("one entry over TLS, 32 connections", spread_lookups(), Tls.shape(32, 1)),
        ("connect, bind, one entry, unbind", spread_lookups(), ShortLived.shape(32, 1)),
    ]
}

/// Prints one workload's row. The floor has no TLS, so its three cells can be empty.
fn print_row(
    workload: &str,
    slapd: &Sample,
    pcache: &Sample,
    ttldap: &Sample,
    floor: Option<&Sample>,
) {
    let times_pcache = ttldap.per_second / pcache.per_second;
    let cpu_ratio = pcache.cpu.div_duration_f64(ttldap.cpu);

    let mut floor_rate = String::new();
    let mut times_floor = String::new();
    let mut p99_ratio = String::new();
    if let Some(floor) = floor {
        floor_rate = format!("{:.0}", floor.per_second);
        times_floor = format!("{:.2}", ttldap.per_second / floor.per_second);
        p99_ratio = format!("{:.2}", ttldap.p99.div_duration_f64(floor.p99));
    }

    println!(
        "| {workload} | {:.0} | {:.0} | {:.0} | {floor_rate} | {times_pcache:.1} | {times_floor} \
         | {p99_ratio} | {cpu_ratio:.1} |",
        slapd.per_second, pcache.per_second, ttldap.per_second
    );
}
