//! The `cpu` part: how much CPU time ttldap spends on a search that the directory answers, beside a
//! peer that does the same job.

use crate::dataset::{USERS, user_lookup};
use crate::directory::Directory;
use crate::load::{compare, measure};
use crate::server::Server;
use crate::workload::{ConnectionMode, Script};

/// The settings under which each answer is stored, and evicted before it is asked for again.
pub const TINY_CACHE: &str = "[cache]\nmax_size = '16KiB'";

/// Prints a table with one row for misses and one for searches that are relayed.
pub fn run(directory: &Directory) {
    let upstream = &directory.server;
    let requests: Vec<_> = (0..USERS).map(user_lookup).collect();

    println!("| Workload | Peer | Peer's µs a search | ttldap's | Ratio |\n|---|---|--:|--:|--:|");
    for (workload, peer, mode) in [
        ("all misses", Server::back_ldap("back_ldap", upstream, ""), ConnectionMode::Plain),
        ("a non-public bind, relayed", Server::haproxy(upstream), ConnectionMode::Bound),
    ] {
        let ttldap = Server::ttldap(upstream, TINY_CACHE);
        let contenders = [
            (&peer, Script::learn(&peer, directory, &requests, mode)),
            (&ttldap, Script::learn(&ttldap, directory, &requests, mode)),
        ];

        let samples = upstream.on_load_core(|| {
            compare(&contenders, |server, script| measure(server, script, mode.shape(32, 1)))
        });
        assert_almost_all_fetched(&ttldap);

        let peers = samples[0].cpu.as_secs_f64() * 1e6;
        let ours = samples[1].cpu.as_secs_f64() * 1e6;
        println!("| {workload} | {} | {peers:.1} | {ours:.1} | {:.2} |", peer.name, ours / peers);
    }
}

/// Checks that the searches did reach the directory, more than 50 for each that did not.
pub fn assert_almost_all_fetched(ttldap: &Server) {
    let searches = &ttldap.stats()["searches"];
    let count = |outcome: &str| searches[outcome].as_u64().unwrap();

    let hits = count("hit") + count("shared");
    let fetched = count("miss") + count("bypass");
    assert!(hits * 50 < fetched, "{searches}");
}
