//! The parts of a run. The seed fixes what each client does and what befalls each request, though
//! not how the threads interleave.

mod actor;
mod checker;
mod history;
mod weather;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::request::*;
use crate::support::*;
use actor::Actor;
use history::{ENTRIES, History};
use weather::Weather;

const CLIENTS: u64 = 12;
/// OpenLDAP reads `uid=b6fb` here, and a careless reader the public account's `uid=bob`.
const NAMESAKE: &str = r#"uid="b\6fb",ou=people,dc=example,dc=org"#;
const BASE: &str = "ou=chaos,dc=example,dc=org";
const CANARY: &str = "cn=canary,dc=example,dc=org";
const MAX_TTL: Duration = Duration::from_secs(2);
/// Writes through the proxy pause for every other spell, so that copies get the time to expire.
const SPELL: Duration = Duration::from_secs(3);

pub struct Storm {
    pub proxy: Proxy,
    pub slapd: Slapd,
    seed: u64,
    rounds: u64,
    settings: String,
    upstreams: [Weather; 2],
    history: History,
    pub canaries: Canaries,
}

/// Answers that were stored just before a write without rights, which must not drop them. A few go
/// for other reasons, such as an earlier write that lands late.
#[derive(Default)]
pub struct Canaries {
    pub all: AtomicU64,
    pub lost: AtomicU64,
}

/// What the clients of one round share.
struct Round<'a> {
    proxy_port: u16,
    directory_port: u16,
    history: &'a History,
    canaries: &'a Canaries,
    began: Instant,
    is_over: AtomicBool,
    checked: AtomicU64,
}

impl Storm {
    /// `tables` are further settings.
    pub fn gather(seed: u64, tables: &str) -> Self {
        let (slapd, history) = (Slapd::start(), History::default());
        let mut admin = slapd.admin();
        admin.succeed(&add(BASE, "organizationalUnit", "ou: chaos"));
        admin.succeed(&add_person("b6fb", "", &format!("userPassword: {PASSWORD}")));
        admin.succeed(&add(CANARY, "device", "cn: canary"));
        for entry in 0..ENTRIES {
            admin.succeed(&history::addition(entry, 0));
        }
        let upstreams = [0, 1].map(|index| Weather::start(slapd.port, seed * 2 + index));
        let settings = format!(
            "timeout = '500ms'\n{ADMIN_SIDE}{}{tables}\n[cache]\nmax_ttl = {}\nmax_size = '1MiB'\n",
            public(BOB),
            MAX_TTL.as_secs()
        );
        let [first, second] = upstreams.each_ref().map(Weather::url);
        let proxy = Proxy::logging("info", &[&first, &second], &settings);
        Self {
            proxy,
            slapd,
            seed,
            rounds: 0,
            settings,
            upstreams,
            history,
            canaries: Canaries::default(),
        }
    }

    /// Runs the clients, with a reload every second. Returns how many answers were checked.
    pub fn blow(&mut self, duration: Duration) -> u64 {
        self.blow_while(duration, |_| {})
    }

    /// `meanwhile` runs once, in the middle of it.
    pub fn blow_while(&mut self, duration: Duration, meanwhile: impl FnOnce(&mut Slapd)) -> u64 {
        let round = &Round {
            proxy_port: self.proxy.port,
            directory_port: self.slapd.port,
            history: &self.history,
            canaries: &self.canaries,
            began: Instant::now(),
            is_over: AtomicBool::new(false),
            checked: AtomicU64::new(0),
        };
        let mut seeds = fastrand::Rng::with_seed(self.seed ^ self.rounds << 32);
        self.rounds += 1;
        let ([first, second], mut meanwhile) =
            (self.upstreams.each_ref().map(Weather::url), Some(meanwhile));
        let has_seen_ann_first = || self.upstreams.iter().any(Weather::has_seen_ann_first);
        let mut broken: Vec<String> = thread::scope(|scope| {
            let start = |_| {
                let actor = Actor::new(round, seeds.fork());
                scope.spawn(move || actor.run(duration))
            };
            let clients: Vec<_> = (0..CLIENTS).map(start).collect();
            while !clients.iter().any(|client| client.is_finished()) && !has_seen_ann_first() {
                sleep_ms(1000);
                // Some reloads keep the pools, and some replace them.
                let (size, reloads) = (seeds.choice([4, 4, 4, 16]).unwrap(), seeds.u8(..2));
                let settings =
                    format!("pool_size = {size}\n{}reload_count = {reloads}", self.settings);
                assert!(self.proxy.reload(&[&first, &second], &settings));
                if let Some(work) = meanwhile.take_if(|_| round.began.elapsed() > duration / 2) {
                    work(&mut self.slapd);
                }
            }
            round.is_over.store(true, Ordering::Relaxed);
            clients.into_iter().filter_map(|client| client.join().unwrap().err()).collect()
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
