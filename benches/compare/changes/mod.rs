//! The `changes` part: how many searches the proxy spares a directory that keeps changing.
//!
//! Each cell of its table is one `Trial`: a new proxy with a warm cache and lifetimes of an hour,
//! and then one change before every 100 lookups. The user of each lookup and the user of each
//! change are both chosen by Zipf's law, so the most popular answers are also changed most often. A
//! user is added, is deleted or logs in at most once in a trial. All choices are seeded.
//!
//! - *Spared* is 1 − searches ÷ lookups. A relay counts every search that the proxy sends to the
//!   directory, its own reads and health checks included.
//! - *Ideal* is the share of lookups whose answer had not changed since that search was last asked.
//! - *Wrong* is the number of lookups for which the proxy's answer was not the directory's.
//!
//! The figures are counts, so no process is pinned to a core. `BENCH_DIRECTORY` selects one of
//! `openldap`, `389ds` and `samba`, and `BENCH_CHANGES` sets the number of changes in a trial.
//!
//! A module here imports only from those before it in this list: `bridge`, `directory`, `entries`,
//! `lookups`, `writes`, `proxies`, `trial`.

mod bridge;
mod directory;
mod entries;
mod lookups;
mod proxies;
mod trial;
mod writes;

use directory::{LiveDirectory, Product};
use proxies::{Layout, Route};
use trial::Trial;
use writes::ChangeKind;

/// How many changes a trial has, unless `BENCH_CHANGES` is set.
const DEFAULT_CHANGES: usize = 50;
/// The most changes that a trial may have. More deletes could leave a group without members.
const MAX_CHANGES: usize = 100;
/// How many unrelated entries are added after the cache is warm.
const UNRELATED_ADDS: usize = 4000;

/// Prints a table for each directory, and the two further measurements for OpenLDAP.
pub fn run() {
    let changes = change_count();
    let products = chosen_products();
    println!("Each cell has {changes} changes, with {} lookups after each.", trial::LOOKUPS);

    for product in products {
        println!("\n### {}\n", product.name());
        let directory = start_with_entries(product);
        print_table(&directory, changes);

        if product == Product::OpenLdap {
            print_fleet(&directory, changes);
            print_unrelated_adds();
        }
    }
}

/// Returns the number of changes in a trial.
fn change_count() -> usize {
    let Ok(text) = std::env::var("BENCH_CHANGES") else { return DEFAULT_CHANGES };
    let count = text.parse().ok().filter(|count| (1..=MAX_CHANGES).contains(count));
    count.unwrap_or_else(|| exit_with(&format!("BENCH_CHANGES must be from 1 to {MAX_CHANGES}")))
}

/// Returns the directories to measure.
fn chosen_products() -> Vec<Product> {
    match std::env::var("BENCH_DIRECTORY").as_deref() {
        Err(_) => vec![Product::OpenLdap, Product::Ds389, Product::Samba],
        Ok("openldap") => vec![Product::OpenLdap],
        Ok("389ds") => vec![Product::Ds389],
        Ok("samba") => vec![Product::Samba],
        Ok(_) => exit_with("BENCH_DIRECTORY must be openldap, 389ds or samba"),
    }
}

/// Ends the process with the exit code for wrong usage.
fn exit_with(message: &str) -> ! {
    eprintln!("{message}");
    std::process::exit(2)
}

/// Returns a directory that holds the users and groups.
fn start_with_entries(product: Product) -> LiveDirectory {
    let directory = LiveDirectory::open(product);
    let mut admin = directory.admin_at(directory.port);
    for request in entries::add_all(product) {
        admin.succeed(&request);
    }
    directory
}

/// Prints a row for each kind of change, with one trial for each route.
fn print_table(directory: &LiveDirectory, changes: usize) {
    println!(
        "| Change | Spared, through the proxy | Ideal | Wrong \
         | Spared, directly under a watch | Ideal | Wrong |\n|---|--:|--:|--:|--:|--:|--:|"
    );

    let mut notes = Vec::new();
    for kind in ChangeKind::ALL {
        let label = kind.label(directory.product);
        let mut row = format!("| {label} |");
        for route in [Route::ThroughProxy, Route::Direct] {
            let counts = Trial::warm(directory, route, Layout::Alone).run(&[kind], changes);
            let spared = counts.spared_percentage();
            row +=
                &format!(" {spared:.1}% | {:.1}% | {} |", counts.ideal_percentage(), counts.wrong);

            if counts.unnoticed > 0 {
                notes.push(format!("{label}: {} of {changes}", counts.unnoticed));
            }
        }
        println!("{row}");
    }

    if !notes.is_empty() {
        println!("\nChanges for which the watch counted no invalidation: {}.", notes.join("; "));
    }
}

/// Prints what a direct change costs a fleet whose replicas each have a watch. The kinds of change
/// take turns, and so do the replicas for the lookups.
fn print_fleet(directory: &LiveDirectory, changes: usize) {
    println!(
        "\n| Replicas, each with a watch | Searches for each change | Ideal \
         | Entries in the Redis log for each change | Wrong |\n|--:|--:|--:|--:|--:|"
    );

    for replicas in [1, 3] {
        let trial = Trial::warm(directory, Route::Direct, Layout::Fleet { replicas });
        let counts = trial.run(&ChangeKind::ALL, changes);
        let for_each_change = |count: usize| count as f64 / changes as f64;
        println!(
            "| {replicas} | {:.1} | {:.1} | {:.1} | {} |",
            for_each_change(counts.searches),
            for_each_change(counts.changed),
            for_each_change(counts.log_entries),
            counts.wrong
        );
    }
}

/// Prints how many of a warm cache's answers still hit after many adds that alter none of them.
fn print_unrelated_adds() {
    println!(
        "\n| {UNRELATED_ADDS} unrelated adds of {} values each | Older answers that still hit \
         | Wrong |\n|---|--:|--:|",
        entries::UNRELATED_VALUES
    );

    for (label, route) in
        [("through the proxy", Route::ThroughProxy), ("directly under a watch", Route::Direct)]
    {
        let directory = start_with_entries(Product::OpenLdap);
        let adds = (0..UNRELATED_ADDS).map(entries::add_unrelated);
        let counts = Trial::warm(&directory, route, Layout::Alone).run_burst(adds);
        println!("| {label} | {:.1}% | {} |", counts.hit_percentage(), counts.wrong);
    }
}
