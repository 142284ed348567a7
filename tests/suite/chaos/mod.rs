//! Many clients against a directory that delays, cuts and fails, with every answer held against the
//! five promises. `scripts/chaos` runs it for longer, or with a given seed.

mod storm;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use storm::Storm;

#[test]
fn the_five_promises_hold() {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (seed, seconds) = (setting("CHAOS_SEED", 1), setting("CHAOS_SECONDS", 12));
    let mut storm = Storm::gather(seed, "");
    let checked = storm.blow(Duration::from_secs(seconds));
    let searches = storm.proxy.stats()["searches"].clone();
    println!("seed {seed}: {checked} answers checked, {searches}");
    for outcome in ["hit", "miss", "bypass", "error"] {
        assert_ne!(searches[outcome], 0, "the run had no {outcome}");
    }
    let [all, lost] = [&storm.canaries.all, &storm.canaries.lost].map(|it| it.load(Relaxed));
    println!("{lost} of {all} answers were gone after a write without rights");
    assert!(all > 0 && lost <= all / 4, "writes without rights empty the cache");
    storm.proxy.final_counts();
}
