//! The proxies of one trial, with the relay that counts their searches and the fleet's Redis.
//!
//! It also tells when they have applied a direct change. That goes by their metrics and by the
//! relay, since a lookup would alter the counts.

use std::time::{Duration, Instant};

use super::directory::LiveDirectory;
use crate::support::protocol::tag;
use crate::support::{ADMIN_SIDE, LONG_LIFETIMES, Proxy, Redis, Tap, eventually, sleep_ms};

/// How long a proxy is given to count an invalidation for a direct change.
const FEED_PATIENCE: Duration = Duration::from_secs(1);
/// How long to wait for quiet at most, so that a proxy that is never quiet cannot stall the run.
const QUIET_PATIENCE: Duration = Duration::from_secs(60);

/// The way that a trial's changes take.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// They go through the proxy, which has no watch.
    ThroughProxy,
    /// They go straight to the directory, and each proxy has a watch.
    Direct,
}

/// How many proxies a trial has.
#[derive(Clone, Copy)]
pub enum Layout {
    /// There is one, without Redis.
    Alone,
    /// This many share one Redis.
    Fleet { replicas: usize },
}

/// One or more running proxies in front of one directory.
pub struct Proxies {
    replicas: Vec<Proxy>,
    redis: Option<Redis>,
    tap: Tap,
}

impl Proxies {
    /// Starts the proxies, and waits until they have their feed and their fleet.
    pub fn start(directory: &LiveDirectory, route: Route, layout: Layout) -> Self {
        let tap = Tap::start(directory.port);
        let (count, redis) = match layout {
            Layout::Alone => (1, None),
            Layout::Fleet { replicas } => (replicas, Some(Redis::start())),
        };

        let mut settings = format!("{LONG_LIFETIMES}{ADMIN_SIDE}");
        settings += &directory.public_table();
        if route == Route::Direct {
            settings += &directory.watch_table();
        }
        if let Some(redis) = &redis {
            settings += &redis.table();
        }

        let mut replicas = Vec::new();
        for _ in 0..count {
            let replica = Proxy::logging("info", &[&tap.url()], &settings);
            eventually("the proxy has its feed and its fleet", || {
                let stats = replica.stats();
                stats["feeds"][0]["up"] != false && stats["fleet"]["up"] != false
            });
            replicas.push(replica);
        }
        Self { replicas, redis, tap }
    }

    /// Returns the port of each proxy.
    pub fn ports(&self) -> Vec<u16> {
        self.replicas.iter().map(|replica| replica.port).collect()
    }

    /// Returns how many searches of any kind the proxies have sent to the directory.
    pub fn searches(&self) -> usize {
        self.tap.requests(tag::SEARCH_REQUEST).len()
    }

    /// Returns how many hits the proxies have counted.
    pub fn hits(&self) -> usize {
        let hits = |replica: &Proxy| replica.stats()["searches"]["hit"].as_u64().unwrap() as usize;
        self.replicas.iter().map(hits).sum()
    }

    /// Returns the length of the fleet's log, or 0 without a fleet. A trial is too short for the
    /// log to be trimmed.
    pub fn log_entries(&self) -> usize {
        let Some(redis) = &self.redis else { return 0 };
        let stats = self.replicas[0].stats();
        redis.ask("XLEN", format!("ttldap:{}:log", stats["fleet"]["namespace"].as_str().unwrap()))
    }

    /// Returns how many invalidations each proxy has counted, from all sources.
    pub fn invalidations(&self) -> Vec<u64> {
        let count = |replica: &Proxy| {
            let (_, metrics) = replica.http("GET /metrics");
            let lines = metrics.lines().filter(|it| it.starts_with("ttldap_invalidations_total{"));
            lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
        };
        self.replicas.iter().map(count).collect()
    }

    /// Waits until each proxy has counted more invalidations than `before`. Returns false if one
    /// has not after `FEED_PATIENCE`.
    pub fn await_invalidation(&self, before: &[u64]) -> bool {
        let deadline = Instant::now() + FEED_PATIENCE;
        while self.invalidations().iter().zip(before).any(|(now, before)| now == before) {
            if Instant::now() > deadline {
                return false;
            }
            sleep_ms(1);
        }
        true
    }

    /// Waits until the proxies have neither invalidated nor searched for this many milliseconds.
    /// One change can come as several events, such as one for a user and one for each group.
    pub fn await_quiet(&self, milliseconds: u64) {
        let deadline = Instant::now() + QUIET_PATIENCE;
        let mut last_activity = None;
        while Instant::now() < deadline {
            let activity = Some((self.invalidations(), self.searches()));
            if activity == last_activity {
                return;
            }
            last_activity = activity;
            sleep_ms(milliseconds);
        }
    }
}
