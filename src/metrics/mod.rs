//! What happened: its words, its counts, and the access log.

mod access;
mod histogram;
mod lines;
mod shapes;
mod words;

use std::marker::PhantomData;
use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

pub use access::{AccessLog, Fields};
pub use histogram::Histogram;
pub use lines::LineWriter;
use shapes::Shapes;
pub use words::{BypassReason, Fate, FleetEvent, MissReason, Outcome, Source, Word};

/// They outlive every reload. `admin/prometheus.rs` says what each means.
#[derive(Default)]
pub struct Metrics {
    pub searches: ByWord<Outcome, Counter>,
    pub bypasses: ByWord<BypassReason, Counter>,
    pub misses: ByWord<MissReason, Counter>,
    pub durations: ByWord<Outcome, Histogram>,
    pub invalidations: ByWord<Source, Counter>,
    pub shapes: Shapes,
    pub unreadable_ttl: Counter,
    pub refreshes: Counter,
    pub reloads: Counter,
    pub failed_reloads: Counter,
    pub accepted_connections: Counter,
    pub closed_connections: Counter,
    pub refused_connections: Counter,
    pub lost_log_lines: Arc<Counter>,
    /// What clients hold in large requests, against `limits.max_request_memory`.
    pub request_memory: AtomicUsize,
}

impl Metrics {
    #[inline]
    pub fn count(&self, fate: Fate) {
        self.searches[fate.outcome()].increment();
        match fate {
            Fate::Miss(reason) => self.misses[reason].increment(),
            Fate::Bypass(reason) => self.bypasses[reason].increment(),
            _ => return,
        };
    }

    /// The main counts, as `word=count`.
    pub fn summary(&self) -> String {
        let all = (self.searches.iter().chain(self.bypasses.iter()))
            .chain([("unreadable_ttl", &self.unreadable_ttl), ("refreshes", &self.refreshes)]);
        all.map(|(word, count)| format!("{word}={}", count.get())).collect::<Vec<_>>().join(" ")
    }
}

/// One `T` for each variant of `W`.
pub struct ByWord<W, T>(Box<[T]>, PhantomData<W>);

impl<W: Word, T> ByWord<W, T> {
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &T)> {
        W::ALL.iter().map(|it| it.word()).zip(&self.0)
    }
}

impl<W: Word, T: Default> Default for ByWord<W, T> {
    fn default() -> Self {
        Self(W::ALL.iter().map(|_| T::default()).collect(), PhantomData)
    }
}

impl<W: Word, T> Index<W> for ByWord<W, T> {
    type Output = T;

    #[inline]
    fn index(&self, word: W) -> &T {
        &self.0[word.index()]
    }
}

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Returns the count before.
    #[inline]
    pub fn increment(&self) -> u64 {
        self.add(1)
    }

    #[inline]
    pub fn add(&self, count: u64) -> u64 {
        self.0.fetch_add(count, Ordering::Relaxed)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
