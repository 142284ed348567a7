//! Measures ttldap beside its peers in one run, and prints Markdown tables.
//!
//! Run it with `scripts/bench [PART…]`. docs/performance.md has the method.

#[allow(dead_code, unused_imports, reason = "shared with the tests, which use all of it")]
#[path = "../../tests/suite/support/mod.rs"]
mod support;

#[allow(dead_code, reason = "shared with the tests, which use all of it")]
#[path = "../../tests/suite/chaos/storm/mod.rs"]
mod storm;

mod chart;
mod cpu;
mod directory;
mod fleet;
mod floor;
mod freshness;
mod hits;
mod load;
mod memory;
mod server;
mod shares;
mod soak;

use directory::Directory;

type Part = (&'static str, fn(&Directory));

const PARTS: &[Part] = &[
    ("hits", hits::run),
    ("cpu", cpu::run),
    ("idle", memory::idle),
    ("million", memory::million),
    ("stream", memory::stream),
    ("shares", shares::run),
    ("freshness", freshness::run),
    ("fleet", fleet::run),
];

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let [mode, ports @ ..] = &arguments[..]
        && mode == floor::MODE
    {
        return floor::serve(ports);
    }
    if arguments == ["soak"] {
        return soak::run();
    }
    let names: Vec<_> = PARTS.iter().map(|part| part.0).collect();
    if let Some(unknown) = arguments.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!(
            "there is no part `{unknown}`; the parts are {}, or soak alone",
            names.join(", ")
        );
        std::process::exit(2);
    }
    server::pin(std::process::id(), server::LOAD_CORE);
    let directory = Directory::start();
    for (name, run) in PARTS {
        if arguments.is_empty() || arguments.iter().any(|word| word == name) {
            println!("\n## {name}\n");
            run(&directory);
        }
    }
}
