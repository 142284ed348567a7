//! A randomised run against the proxy, which the chaos test and the benchmark's soak both use.
//!
//! Each `RandomClient` is a thread that binds, searches and writes through the proxy. The proxy
//! reaches one OpenLDAP server through one or two `FaultyRelay`s, each of which it takes for an
//! upstream. Every write to the `entries` is noted in the `History`, and `checker` compares every
//! answer with that.
//!
//! The seed fixes what each client does and which fault each request meets, though not how the
//! threads interleave. Adding, removing or reordering a random draw changes what every seed means.

pub mod checker;
pub mod entries;
mod faulty_relay;
pub mod history;
mod phase;
mod random_client;

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::request::*;
use crate::support::*;
use entries::{BASE, CANARY, MAX_TTL};
use faulty_relay::FaultyRelay;
use history::History;
use random_client::{Canaries, RandomClient, Round};

/// How many clients run at once.
const CLIENTS: u64 = 12;

/// The servers of a run, and what it has learnt so far. They last over any number of rounds.
pub struct RandomisedRun {
    pub proxy: Proxy,
    pub slapd: Slapd,
    seed: u64,
    /// How many rounds have begun. Each round derives its own seed from this.
    rounds: u64,
    /// The proxy's settings that every reload keeps. They begin inside the `[upstream]` table, and
    /// end inside `[cache]`.
    settings: String,
    upstreams: [FaultyRelay; 2],
    history: History,
    /// The count of stored answers that were checked, and lost, after writes without rights.
    pub canaries: Canaries,
}

impl RandomisedRun {
    /// Starts the directory, the relays and the proxy. `tables` are further tables for the proxy's
    /// configuration. Only the public account has an index, so that anonymous lookups are stored.
    pub fn start(seed: u64, tables: &str) -> Self {
        let slapd = Slapd::start();
        let history = History::default();

        let mut admin = slapd.admin();
        entries::add_all(&mut admin);
        // This is the account behind `entries::LOOKALIKE_OF_BOB`.
        admin.succeed(&add_person("b6fb", "", &format!("userPassword: {PASSWORD}")));
        admin.succeed(&add(CANARY, "device", "cn: canary"));

        let upstreams = [0, 1].map(|index| FaultyRelay::start(slapd.port, seed * 2 + index));
        let settings = format!(
            "timeout = '500ms'\n{ADMIN_SIDE}{}bind_ttl = '200ms'\n{tables}\n\
             [[preload]]\nbase = '{BASE}'\nindex = ['uid', 'title']\nas = '{BOB}'\n\
             [cache]\nmax_ttl = {}\nmax_size = '1MiB'\n",
            public(BOB),
            MAX_TTL.as_secs()
        );
        let [first, second] = upstreams.each_ref().map(FaultyRelay::url);
        let proxy = Proxy::logging("info", &[&first, &second], &settings);

        let canaries = Canaries::default();
        Self { proxy, slapd, seed, rounds: 0, settings, upstreams, history, canaries }
    }

    /// Runs the clients for `duration`, while the proxy reloads every second. Returns how many
    /// whole answers were checked, and panics if a promise was broken.
    pub fn run_round(&mut self, duration: Duration) -> u64 {
        self.run_round_with(duration, |_| {})
    }

    /// Runs a round like `run_round`, and calls `halfway` once in the middle of it.
    pub fn run_round_with(&mut self, duration: Duration, halfway: impl FnOnce(&mut Slapd)) -> u64 {
        let round = &Round {
            proxy_port: self.proxy.port,
            directory_port: self.slapd.port,
            history: &self.history,
            canaries: &self.canaries,
            began: Instant::now(),
            odd_delete_turn: Mutex::default(),
            is_over: AtomicBool::new(false),
            checked: AtomicU64::new(0),
        };
        let mut random = Rng::with_seed(self.seed ^ (self.rounds << 32));
        self.rounds += 1;

        let [first, second] = self.upstreams.each_ref().map(FaultyRelay::url);
        let has_seen_ann_first = || self.upstreams.iter().any(FaultyRelay::has_seen_ann_first);
        let mut halfway = Some(halfway);
        let mut broken: Vec<String> = Vec::new();

        thread::scope(|scope| {
            let mut clients = Vec::new();
            for _ in 0..CLIENTS {
                let client = RandomClient::connect(round, random.fork());
                clients.push(scope.spawn(move || client.run(duration)));
            }

            // A client finishes when the time is up, or as soon as it finds a broken promise.
            while !clients.iter().any(|client| client.is_finished()) && !has_seen_ann_first() {
                sleep_ms(1000);
                let settings = vary_settings(&self.settings, &mut random);
                let count = phase::upstream_count(round.began.elapsed());
                assert!(self.proxy.reload(&[first.as_str(), &second][..count], &settings));

                if round.began.elapsed() > duration / 2
                    && let Some(work) = halfway.take()
                {
                    work(&mut self.slapd);
                }
            }

            round.is_over.store(true, Ordering::Relaxed);
            for client in clients {
                if let Err(message) = client.join().unwrap() {
                    broken.push(message);
                }
            }
        });

        if has_seen_ann_first() {
            broken
                .push("promise 2: a user's bind came first, and skipped the second factor".into());
        }
        assert!(
            broken.is_empty(),
            "{}\nreplay it with: scripts/chaos {}",
            broken.join("\n"),
            self.seed
        );
        round.checked.load(Ordering::Relaxed)
    }
}

/// Returns the settings for one reload: `settings` with a random pool size and a random number of
/// idle refreshes, and sometimes `reuse_for_binds`. So some reloads keep the pools, and some
/// replace them.
fn vary_settings(settings: &str, random: &mut Rng) -> String {
    let pool_size = random.choice([4, 4, 4, 16]).unwrap();
    let idle_refreshes = random.u8(..2);
    let reuses = random.u8(..3) == 0;
    format!(
        "pool_size = {pool_size}\nreuse_for_binds = {reuses}\n\
         {settings}reload_count = {idle_refreshes}"
    )
}
