//! What the proxy reports about its work: counters, the labels that they are split by, and logs.
//!
//! The rest of the proxy counts events in one [`Metrics`], and the admin side reads that for
//! `ttldap stats` and for Prometheus. A [`Label`] is an enum of outcomes or reasons, each with its
//! released name, and [`ByLabel`] holds a counter or a histogram for each of them. [`AccessLog`]
//! writes one line for each operation.

mod access;
mod histogram;
mod labels;
mod lines;
mod shapes;
mod top_counts;
mod traffic;

use std::marker::PhantomData;
use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use access::{AccessLog, Fields};
use histogram::Histogram;
pub use labels::{
    BindOutcome, BypassReason, CacheStatus, FleetEvent, InvalidationSource, Label, MissReason,
    Operation, Outcome, WideCause,
};
pub use lines::LineWriter;
pub use shapes::Shape;
use top_counts::TopCounts;
pub use traffic::{Meter, UpstreamTraffic};

/// The process's counters, which outlive every reload of the configuration.
///
/// `admin/prometheus.rs` gives the names and help texts under which they are exported.
#[derive(Default)]
pub struct Metrics {
    /// The requests that clients have sent, by kind.
    pub operations: ByLabel<Operation, Counter>,
    /// Those of them that the proxy has ended with an error of its own, apart from the searches and
    /// compares whose outcome says so.
    pub failed_operations: Counter,
    /// What the proxy has asked of the directory.
    pub upstream: Arc<UpstreamTraffic>,
    /// The clients' binds, by who answered them.
    pub binds: ByLabel<BindOutcome, Counter>,
    /// All searches, by how they were answered.
    pub searches: ByLabel<Outcome, Counter>,
    /// All compares, by how they were answered.
    pub compares: ByLabel<Outcome, Counter>,
    /// The searches that did not use the cache, by reason.
    pub bypasses: ByLabel<BypassReason, Counter>,
    /// The searches that needed a fetch of their own, by reason.
    pub misses: ByLabel<MissReason, Counter>,
    /// The time from taking up a search to sending its last response, by outcome.
    pub durations: ByLabel<Outcome, Histogram>,
    /// The invalidations that were applied to the cache, by source.
    pub invalidations: ByLabel<InvalidationSource, Counter>,
    /// The invalidations that reached far more answers than their change can have altered, by
    /// cause.
    pub wide_drops: ByLabel<WideCause, Counter>,
    /// The searches that the proxy sent to learn what a change has altered.
    pub change_reads: Counter,
    /// The commonest kinds of miss and bypass. They are counted only while the admin side is on.
    pub shapes: TopCounts<Shape>,
    /// The binds and reads of the busiest accounts that are not public, by their bind names. They
    /// too are counted only while the admin side is on.
    pub private_accounts: TopCounts<Box<[u8]>>,
    /// The connections to the directory that were closed, but that `reuse_for_binds` would keep.
    pub discarded_bind_connections: Counter,
    /// The `cacheObject` entries that were fetched without a readable `ttl`.
    pub unreadable_ttl: Counter,
    /// The fetches that were started in the background: refresh-ahead, idle refresh and preload.
    pub refreshes: Counter,
    /// The hits that an index has answered.
    pub index_hits: Counter,
    /// The loads of an index's whole table that were started.
    pub index_loads: Counter,
    /// The reloads of the configuration that succeeded.
    pub reloads: Counter,
    /// The reloads that failed, and left the previous configuration in force.
    pub failed_reloads: Counter,
    /// The client connections that have been served, including those that are still open.
    pub accepted_connections: Counter,
    /// The accepted connections that have ended.
    pub closed_connections: Counter,
    /// The client connections that were turned away instead of being served.
    pub refused_connections: Counter,
    /// The lines of the process's log that were not written. The access log has its own count.
    pub lost_log_lines: Arc<Counter>,
}

impl Metrics {
    /// Counts one search under its outcome and, for a miss or a bypass, also under its reason.
    #[inline]
    pub fn count(&self, cache_status: CacheStatus) {
        self.searches[cache_status.outcome()].increment();

        match cache_status {
            CacheStatus::Miss(reason) => {
                self.misses[reason].increment();
            }
            CacheStatus::Bypass(reason) => {
                self.bypasses[reason].increment();
            }
            CacheStatus::Hit | CacheStatus::Shared | CacheStatus::Stale | CacheStatus::Error => {}
        }
    }

    /// Returns how many operations clients have sent, and how many the proxy has sent to the
    /// directory or has failed. Abandons and Unbinds are left out, since they ask for no work.
    pub fn received_and_unspared(&self) -> (u64, u64) {
        let total = |counters: &ByLabel<Operation, Counter>| {
            let kinds = Operation::ALL.iter().copied();
            let kinds =
                kinds.filter(|kind| !matches!(kind, Operation::Abandon | Operation::Unbind));
            kinds.map(|kind| counters[kind].get()).sum()
        };
        let failed_reads =
            self.searches[Outcome::Error].get() + self.compares[Outcome::Error].get();
        let failed = failed_reads + self.failed_operations.get();
        (total(&self.operations), total(&self.upstream.operations) + failed)
    }

    /// Returns the share of the clients' operations that the directory was spared, from 0 to 1.
    /// Returns `None` before the first.
    pub fn spared_share(&self) -> Option<f64> {
        let (received, unspared) = self.received_and_unspared();
        (received > 0).then(|| received.saturating_sub(unspared) as f64 / received as f64)
    }

    /// Returns the main counts as `label=count` pairs on one line, which is logged at shutdown.
    pub fn summary(&self) -> String {
        let mut counters = Vec::new();
        counters.extend(self.searches.iter());
        counters.extend(self.bypasses.iter());
        counters.push(("unreadable_ttl", &self.unreadable_ttl));
        counters.push(("refreshes", &self.refreshes));

        let pairs: Vec<_> =
            counters.iter().map(|(label, counter)| format!("{label}={}", counter.get())).collect();
        pairs.join(" ")
    }
}

/// A table with one `T` for each variant of the enum `L`. It is indexed by variant, as in
/// `metrics.searches[Outcome::Hit]`.
pub struct ByLabel<L, T> {
    /// The values, in the order of [`Label::ALL`].
    values: Box<[T]>,
    label_type: PhantomData<L>,
}

impl<L: Label, T> ByLabel<L, T> {
    /// Returns each variant's label with its value, in the order of the variants.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &T)> {
        L::ALL.iter().map(|variant| variant.label()).zip(&self.values)
    }
}

impl<L: Label, T: Default> Default for ByLabel<L, T> {
    fn default() -> Self {
        let values = L::ALL.iter().map(|_| T::default()).collect();
        Self { values, label_type: PhantomData }
    }
}

impl<L: Label, T> Index<L> for ByLabel<L, T> {
    type Output = T;

    #[inline]
    fn index(&self, variant: L) -> &T {
        &self.values[variant.index()]
    }
}

/// A count that starts at zero, and that any thread can raise without a lock.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds one, and returns the count before that.
    #[inline]
    pub fn increment(&self) -> u64 {
        self.add(1)
    }

    /// Adds `count`, and returns the count before that.
    #[inline]
    pub fn add(&self, count: u64) -> u64 {
        self.0.fetch_add(count, Ordering::Relaxed)
    }

    /// Returns the current count.
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
