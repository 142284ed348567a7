//! The proxy's connections to the directory, and the tasks that keep them: health checks and
//! watches.
//!
//! A reload that changes none of their settings hands them on, so that it closes no connection and
//! interrupts no change feed.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::invalidation::{Invalidator, Watch, WatchMemory, WatchStates, Watcher};
use super::partitions::Partitions;
use super::tasks::spawn_until;
use crate::clock::Time;
use crate::config::{self, Config};
use crate::ldap::Dn;
use crate::metrics::Metrics;
use crate::tls::TlsError;
use crate::upstream::{BindPool, Servers};

/// The state that lasts while the settings of the upstream side stay the same.
pub struct Upstreams {
    /// The directory's servers, and which of them are up.
    pub servers: Arc<Servers>,
    /// The public identities (anonymous, and each `[[public]]` account), each with its pool.
    pub partitions: Arc<Partitions>,
    /// The connections that wait for a client's bind. It is absent without `reuse_for_binds`.
    pub bind_pool: Option<BindPool>,
    /// Which change feed each `[[watch]]` follows.
    pub watch_states: Arc<WatchStates>,
    /// What each `[[watch]]` keeps from one connection to the next.
    pub(super) watch_memories: Vec<Arc<WatchMemory>>,
    /// Ends the health checks and the watches.
    retirement: CancellationToken,
}

impl Upstreams {
    /// Reads the TLS files that `config` names. It opens no connection. A watch that the
    /// `earlier` upstreams of the same directory have too goes on from where that one stops.
    pub(super) fn new(
        config: &Config,
        metrics: &Metrics,
        earlier: Option<&Self>,
    ) -> Result<Self, TlsError> {
        let mut servers = Servers::new(config, Arc::clone(&metrics.upstream))?;
        if let Some(earlier) = earlier {
            servers.inherit(&earlier.servers);
        }
        let servers = Arc::new(servers);

        let new_bind_pool = || BindPool::new(Arc::clone(&servers), config.upstream.pool_size);
        Ok(Self {
            bind_pool: config.upstream.reuse_for_binds.then(new_bind_pool),
            partitions: Arc::new(Partitions::new(config, &servers)),
            servers,
            watch_states: Arc::new(WatchStates::new(config.watch.len())),
            watch_memories: watch_memories(config, earlier),
            retirement: CancellationToken::new(),
        })
    }

    /// Tells whether upstreams that were made for `old` serve `new` as well.
    pub(super) fn are_same_in(old: &Config, new: &Config) -> bool {
        let intervals =
            |watch, config| (check_interval(watch, config), audit_interval(watch, config));
        old.upstream == new.upstream
            && old.public == new.public
            && old.watch == new.watch
            && (new.watch.iter()).all(|it| intervals(it, old) == intervals(it, new))
            && old.limits.max_response_size == new.limits.max_response_size
    }

    /// Starts the health checks and the watches. `config` is the one that this was made for.
    pub(super) fn start(&self, config: &Config, invalidator: &Arc<Invalidator>) {
        spawn_until(&self.retirement, Arc::clone(&self.servers).run(config.admin.is_on()));
        self.start_watches(config, invalidator);
    }

    /// Lets each account whose bind the directory has refused, and each demoted server, be tried
    /// again at once.
    pub(super) fn forget_refusals(&self) {
        self.servers.end_demotions();
        for pool in self.partitions.pools() {
            pool.forget_refusal();
        }
    }

    /// Ends the background tasks, and closes each pooled connection as soon as it is idle.
    pub(super) fn retire(&self) {
        self.retirement.cancel();
        for pool in self.partitions.pools() {
            pool.retire();
        }
        if let Some(bind_pool) = &self.bind_pool {
            bind_pool.retire();
        }
    }

    /// Closes the connections that have been idle for too long at `now`.
    pub(super) fn trim(&self, now: Time) {
        for pool in self.partitions.pools() {
            pool.trim(now);
        }
        if let Some(bind_pool) = &self.bind_pool {
            bind_pool.trim(now);
        }
    }

    /// Starts a task for each `[[watch]]`.
    fn start_watches(&self, config: &Config, invalidator: &Arc<Invalidator>) {
        for (index, watch) in config.watch.iter().enumerate() {
            // The check of the configuration has made sure that there is a base.
            let Some(base) = &watch.base else { continue };

            let watch = Watch {
                base: base.text.clone(),
                partition: Partitions::named(&watch.r#as),
                audit_interval: audit_interval(watch, config),
                check_interval: check_interval(watch, config),
                memory: Arc::clone(&self.watch_memories[index]),
                partitions: Arc::clone(&self.partitions),
                servers: Arc::clone(&self.servers),
                invalidator: Arc::clone(invalidator),
            };
            let watcher = Watcher { watch, states: Arc::clone(&self.watch_states), index };
            spawn_until(&self.retirement, watcher.run());
        }
    }
}

/// Returns a memory for each `[[watch]]`: that of the same watch in `earlier`, or else a new one.
fn watch_memories(config: &Config, earlier: Option<&Upstreams>) -> Vec<Arc<WatchMemory>> {
    let mut unclaimed = earlier.map_or(Vec::new(), |earlier| earlier.watch_memories.clone());

    let mut memories = Vec::new();
    for watch in &config.watch {
        let base = watch.base.as_ref().map_or(Dn::ROOT, |base| base.dn.clone());
        let id = WatchMemory::id_of(&base, Partitions::named(&watch.r#as));
        memories.push(match unclaimed.iter().position(|memory| memory.id == id) {
            Some(index) => unclaimed.remove(index),
            None => Arc::new(WatchMemory::new(id)),
        });
    }
    memories
}

/// Returns how often `watch` looks for entries that have come or gone without a report, if it has
/// lifetimes that would keep them for longer than the ordinary `default_ttl`.
fn audit_interval(watch: &config::Watch, config: &Config) -> Option<Duration> {
    watch.has_lifetimes().then_some(config.cache.default_ttl)
}

/// Returns how often `watch` checks that its feed is alive.
fn check_interval(watch: &config::Watch, config: &Config) -> Duration {
    let replaced = [
        watch.default_ttl.and(Some(config.cache.default_ttl)),
        watch.negative_ttl.and(Some(config.cache.negative_ttl)),
    ];
    match replaced.into_iter().flatten().min() {
        Some(shortest) => Watcher::check_interval_for(shortest).min(config.upstream.timeout),
        None => config.upstream.timeout,
    }
}
