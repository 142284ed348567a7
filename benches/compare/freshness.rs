//! The `freshness` part: how writes and expiry show in what clients get.
//!
//! It measures the delay of a change feed, and how often a client waits for a popular answer that
//! keeps expiring.

use std::time::{Duration, Instant};

use crate::dataset::user_lookup;
use crate::directory::Directory;
use crate::server::Server;
use crate::support::{ADMIN, SUFFIX, eventually, sleep_ms};
use crate::write_delay::measure_write_delay;

/// Prints the two measurements, the second with its setting on and off.
pub fn run(directory: &Directory) {
    println!("From a direct write to the new value: {}", feed_delay(directory));

    for is_on in [true, false] {
        println!("\nrefresh_ahead = {is_on}: {}", waits_on_hot_key(directory, is_on));
    }
}

/// Says how soon a write made directly in the directory shows through a proxy with a `[[watch]]`.
fn feed_delay(directory: &Directory) -> String {
    let ttldap = Server::ttldap(&directory.server, &format!("[[watch]]\nbase = '{SUFFIX}'"));
    eventually("the feed runs", || ttldap.stats()["feeds"][0]["up"] == true);

    let writer = directory.server.client().bound_as(ADMIN);
    measure_write_delay(writer, ttldap.client())
}

/// Repeats one search for 20 lifetimes of a second, and says how many of them were not hits.
fn waits_on_hot_key(directory: &Directory, refresh_ahead: bool) -> String {
    let settings = format!("[cache]\ndefault_ttl = 1\nrefresh_ahead = {refresh_ahead}");
    let ttldap = Server::ttldap(&directory.server, &settings);
    let mut client = ttldap.client();

    let began = Instant::now();
    let first = client.succeed(&user_lookup(0));
    let mut count = 0;
    while began.elapsed() < Duration::from_secs(20) {
        assert_eq!(client.succeed(&user_lookup(0)), first);
        count += 1;
        sleep_ms(1);
    }

    let waited = count - ttldap.stats()["searches"]["hit"].as_u64().unwrap();
    format!("{waited} of {count} searches waited, over 20 lifetimes")
}
