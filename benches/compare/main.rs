//! Measures ttldap beside its peers in one run, and prints Markdown tables.
//!
//! Run it with `scripts/bench [PART…]`. docs/performance.md has the method.
//!
//! Imports point one way. A module imports only from those on earlier lines of this list:
//!
//! 1. `support` (servers and clients from the tests)
//! 2. `randomised_run` (from the tests), `dataset` (the users and the requests about them),
//!    `framing` (message headers for the hot loops), `process` (cores, memory and CPU time)
//! 3. `floor` (a server that replays stored bytes)
//! 4. `server` (starts each kind of server)
//! 5. `directory` (the slapd behind the others)
//! 6. `workload` (which requests to send, and how)
//! 7. `connection` (one connection of the load generator)
//! 8. `load` (the load generator's rounds and their statistics)
//! 9. `chart` (the picture of the hits), `write_delay` (how soon a write shows)
//! 10. the parts: `hits`, `churn`, `cpu`, `logins`, `memory`, `shares`, `freshness`, `fleet`,
//!     `changes` and `soak`
//! 11. the parts that build on those: `index`, and `baseline`, which compares two binaries

#[allow(dead_code, unused_imports, reason = "shared with the tests, which use all of it")]
#[path = "../../tests/suite/support/mod.rs"]
mod support;

#[allow(dead_code, reason = "shared with the tests, which use all of it")]
#[path = "../../tests/suite/chaos/randomised_run/mod.rs"]
mod randomised_run;

mod baseline;
mod changes;
mod chart;
mod churn;
mod connection;
mod cpu;
mod dataset;
mod directory;
mod fleet;
mod floor;
mod framing;
mod freshness;
mod hits;
mod index;
mod load;
mod logins;
mod memory;
mod process;
mod server;
mod shares;
mod soak;
mod workload;
mod write_delay;

use directory::Directory;

/// A measurement that can be run alone.
struct Part {
    /// Its name on the command line, and its heading in the output.
    name: &'static str,
    run: fn(&Directory),
}

/// The parts, in the order in which they run. `soak` and `changes` are not among them, since each
/// runs alone.
const PARTS: &[Part] = &[
    Part { name: "hits", run: hits::run },
    Part { name: "churn", run: churn::run },
    Part { name: "index", run: index::run },
    Part { name: "cpu", run: cpu::run },
    Part { name: "logins", run: logins::run },
    Part { name: "idle", run: memory::idle },
    Part { name: "million", run: memory::million },
    Part { name: "stream", run: memory::stream },
    Part { name: "shares", run: shares::run },
    Part { name: "freshness", run: freshness::run },
    Part { name: "fleet", run: fleet::run },
    Part { name: "baseline", run: baseline::run },
];

fn main() {
    // `cargo bench` adds `--bench` to the arguments.
    let arguments: Vec<_> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [mode, ports @ ..] = &arguments[..]
        && mode == floor::MODE
    {
        return floor::serve(ports);
    }
    if arguments == ["soak"] {
        return soak::run();
    }
    if arguments == ["changes"] {
        println!("\n## changes\n");
        return changes::run();
    }

    let names: Vec<_> = PARTS.iter().map(|part| part.name).collect();
    if let Some(unknown) = arguments.iter().find(|argument| !names.contains(&argument.as_str())) {
        eprintln!(
            "there is no part `{unknown}`; the parts are {}, or changes or soak alone",
            names.join(", ")
        );
        std::process::exit(2);
    }

    process::pin(std::process::id(), process::LOAD_CORE);
    let directory = Directory::start();
    for Part { name, run } in PARTS {
        if arguments.is_empty() || arguments.iter().any(|argument| argument == name) {
            println!("\n## {name}\n");
            run(&directory);
        }
    }
}
