//! The randomised test. Many clients use the proxy while its directory delays, cuts off and refuses
//! requests, and every answer is checked against the five promises, which
//! `randomised_run/checker.rs` lists.
//!
//! `scripts/chaos` runs it for longer, or with a given seed, through the variables `CHAOS_SECONDS`
//! and `CHAOS_SEED`.

mod randomised_run;
mod repeated_entries;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::support::from_environment;
use randomised_run::RandomisedRun;

#[test]
fn the_five_promises_hold() {
    let seed = from_environment("CHAOS_SEED", 1);
    let seconds = from_environment("CHAOS_SECONDS", 12);

    let mut run = RandomisedRun::start(seed, "");
    let checked = run.run_round(Duration::from_secs(seconds));

    // A run proves little unless its searches took each of these paths through the proxy.
    let stats = run.proxy.stats();
    let searches = &stats["searches"];
    println!("seed {seed}: {checked} answers checked, {searches}");
    println!("index {}\nwide drops {}", stats["index"], stats["wide_drops"]);
    for outcome in ["hit", "miss", "bypass", "error"] {
        assert_ne!(searches[outcome], 0, "the run had no {outcome}");
    }

    let all = run.canaries.all.load(Relaxed);
    let lost = run.canaries.lost.load(Relaxed);
    println!("{lost} of {all} answers were gone after a write without rights");
    assert!(all > 0 && lost <= all / 4, "writes without rights empty the cache");

    // This also checks that the proxy still stops cleanly.
    run.proxy.final_counts();
}
