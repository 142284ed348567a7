//! Builds the proxy's parts from one configuration, and takes over from the generation before.
//!
//! A generation is the running state of one configuration, so a reload makes a new one. Each stored
//! answer bears the number of the generation whose rules were applied to it, and a later generation
//! applies its own before it uses the answer. So a reload takes effect at once, and needs no pass
//! over the cache.

use std::io::{self, Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::directory::Directory;
use super::explain::{Explainer, Explanation};
use super::invalidation::{
    Cause, Change, InvalidatorSettings, SchemaSource, WriteInvalidator, follow_fleet_log,
};
use super::process::Process;
use super::refresh::{self, Refresher};
use super::search::{
    CacheView, FleetCache, Inbox, IndexReport, Indexes, Job, MissHandler, Planner, Recorder,
    Requester, Route, Router, SharedFetches, Updater,
};
use super::snapshot;
use super::tasks::spawn_until;
use super::upstreams::Upstreams;
use crate::cache::snapshot::SnapshotPath;
use crate::cache::{Answer, KeyBuffer, Partition};
use crate::clock::Time;
use crate::config::{Config, Preload};
use crate::fleet::Fleet;
use crate::ldap::Dn;
use crate::tls::{self, TlsError};

/// How often dead answers are freed, and idle connections closed.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(10);

/// Everything that serves requests under one configuration.
pub struct Generation {
    pub config: Config,
    /// Accepts TLS from clients. It is absent if no certificate is configured.
    pub tls: Option<TlsAcceptor>,
    /// Takes the outcome of each write that is relayed under this generation.
    pub writes: WriteInvalidator,

    pub process: Arc<Process>,
    pub upstreams: Arc<Upstreams>,
    /// The connection to the Redis through which several proxies (*replicas*) share answers and
    /// invalidations, if there is one. A reload hands it on if neither its settings nor its
    /// namespace change.
    pub fleet: Option<Arc<Fleet>>,
    directory: Arc<Directory>,

    pub indexes: Arc<Indexes>,
    pub router: Router,
    cache: Arc<CacheView>,
    refresher: Arc<Refresher>,

    /// Counts the successful reloads before this generation.
    number: u32,
    /// Whether a later generation is in force. Clients read it often, which `retirement` would make
    /// them do under a lock.
    is_retired: AtomicBool,
    /// Ends this generation's background tasks.
    retirement: CancellationToken,
}

impl Generation {
    /// Makes the first generation, or the one that follows `earlier` and keeps what it can of that.
    ///
    /// It reads the TLS files, but opens no connection and changes nothing. So a reload that fails
    /// here leaves the running proxy as it was.
    pub fn new(config: Config, earlier: Option<&Self>) -> Result<Arc<Self>, TlsError> {
        let number = earlier.map_or(0, |earlier| earlier.number + 1);
        let process = match earlier {
            Some(earlier) => Arc::clone(&earlier.process),
            None => Arc::new(Process::new(config.cache.max_size.0)),
        };

        let of_same_directory = earlier.filter(|it| Directory::is_same_in(&it.config, &config));
        let upstreams = match earlier {
            Some(it) if Upstreams::are_same_in(&it.config, &config) => Arc::clone(&it.upstreams),
            _ => {
                let earlier = of_same_directory.map(|it| &*it.upstreams);
                Arc::new(Upstreams::new(&config, &process.metrics, earlier)?)
            }
        };
        let directory = match of_same_directory {
            Some(it) => Arc::clone(&it.directory),
            None => Arc::default(),
        };
        let fleet = match earlier.and_then(|earlier| earlier.fleet.as_ref()) {
            Some(fleet) if is_fleet_of(fleet, &config) => Some(Arc::clone(fleet)),
            _ => Fleet::new(&config)?.map(Arc::new),
        };
        let tls = tls::acceptor(&config.tls)?;

        // A change of `read_ttl` outdates what the stored answers say of their lifetimes.
        let first_valid_generation = match of_same_directory {
            Some(it) if it.config.cache.read_ttl == config.cache.read_ttl => {
                it.cache.first_valid_generation
            }
            _ => number,
        };
        let cache = Arc::new(CacheView {
            planner: Planner::new(
                &config,
                Arc::clone(&upstreams.partitions),
                &upstreams.watch_memories,
            ),
            store: Arc::clone(&process.store),
            invalidation_table: Arc::clone(&process.invalidation_table),
            invalidator: Arc::clone(&process.invalidator),
            generation: number,
            first_valid_generation,
            largest_answer: config.cache.largest_answer(),
            refresh_queue: Default::default(),
        });
        let earlier_indexes = earlier
            .filter(|it| Arc::ptr_eq(&it.upstreams, &upstreams))
            .filter(|it| it.config.cache == config.cache && it.config.rule == config.rule)
            .map(|it| &*it.indexes);
        let indexes = Arc::new(Indexes::new(&config, &cache, &process.metrics, earlier_indexes));
        let (router, refresher) =
            connect_parts(&config, &process, &upstreams, &fleet, &cache, &indexes);
        let writes = WriteInvalidator {
            invalidator: Arc::clone(&process.invalidator),
            writers: Arc::clone(&directory.writers),
            servers: Arc::clone(&upstreams.servers),
        };

        Ok(Arc::new(Self {
            config,
            tls,
            writes,
            process,
            upstreams,
            fleet,
            directory,
            indexes,
            router,
            cache,
            refresher,
            number,
            is_retired: AtomicBool::new(false),
            retirement: CancellationToken::new(),
        }))
    }

    /// Tells whether a reload has put a later generation in force.
    #[inline]
    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Ordering::SeqCst)
    }

    /// Tells whether `other` serves the same directory, so that a bind under one holds under both.
    pub fn has_same_directory(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.directory, &other.directory)
    }

    /// Decides where the search or compare in `body` goes. A hit near the end of its answer's
    /// lifetime also starts a refresh. `keys` is scratch space, so that a hit allocates nothing.
    #[inline]
    pub fn route(
        &self,
        requester: Requester,
        body: &[u8],
        keys: &mut KeyBuffer,
        now: Time,
    ) -> Route {
        let route = self.router.route(requester, body, keys, now);
        if let Route::Hit(answer) = &route {
            self.refresher.note_hit(answer, now);
        }
        route
    }

    /// Does what [`Self::route`] does for a batch of requests, as far as they are hits in the
    /// store. It may miss some.
    #[inline]
    pub fn find_hits<const N: usize>(
        &self,
        requester: Requester,
        bodies: &[&[u8]],
        keys: &mut KeyBuffer,
        now: Time,
        hits: &mut [Option<Arc<Answer>>; N],
    ) {
        self.router.find_hits(requester, bodies, keys, now, hits);
        for answer in hits.iter().flatten() {
            self.refresher.note_hit(answer, now);
        }
    }

    /// Returns the job that forwards a request that is never cached through the pool of
    /// `partition`, which stands for anonymous or for one `[[public]]` account. The request must be
    /// safe to repeat, and leave no state on its connection.
    pub fn relay(&self, partition: Partition) -> Option<Job> {
        let pool = self.upstreams.partitions.pool(partition)?;
        Some(Job::relay(Arc::clone(pool)))
    }

    /// Makes the inbox through which one client gets the responses of its jobs.
    pub fn new_inbox(&self) -> Inbox {
        let pool_quota = self.config.upstream.client_pool_quota();
        Inbox::new(pool_quota, &self.process.budgets, Arc::clone(&self.process.pinned_answers))
    }

    /// Answers `ttldap explain` for one search.
    pub async fn explain(&self, search: &Preload) -> Explanation {
        let (cache, indexes) = (&self.cache, &*self.indexes);
        Explainer { cache, indexes, preloads: &self.config.preload }.explain(search).await
    }

    /// Loads each index once, for `ttldap check`. The generation must not have been started.
    pub async fn try_indexes(&self) -> Vec<IndexReport> {
        self.configure_invalidator();
        self.indexes.try_loads().await
    }

    /// Stores the answers of a snapshot file, and returns how many the cache has afterwards.
    pub fn load_snapshot(&self, file: impl Read + Seek) -> io::Result<usize> {
        snapshot::load(&self.cache, &self.config, &self.upstreams.watch_memories, file)
    }

    /// Saves the cache, and returns the number of answers saved. No write may be in flight any
    /// more.
    pub fn save_snapshot(&self, path: SnapshotPath) -> io::Result<usize> {
        snapshot::save(&self.cache, &self.config, &self.upstreams.watch_memories, path)
    }

    /// Has the process's invalidator handle all later changes under this configuration.
    pub(super) fn configure_invalidator(&self) {
        let schema = Some(SchemaSource {
            cache: Arc::clone(&self.directory.schema),
            partitions: Arc::clone(&self.upstreams.partitions),
        });
        let is_by_attribute = self.config.cache.invalidate_by_attribute;
        let settings = InvalidatorSettings { fleet: self.fleet.clone(), schema, is_by_attribute };
        self.process.invalidator.configure(settings);
    }

    /// Ends this generation's own background tasks, and has its clients move on to the next.
    pub(super) fn retire(&self) {
        self.is_retired.store(true, Ordering::SeqCst);
        self.retirement.cancel();
    }

    /// Starts the work that needs no client, and ends whatever `earlier` did not hand on.
    pub(super) fn start(&self, earlier: Option<&Self>) {
        self.take_over_upstreams(earlier);
        self.take_over_fleet(earlier);

        spawn_until(
            &self.retirement,
            keep_house(Arc::clone(&self.cache), Arc::clone(&self.upstreams)),
        );
        if self.cache.planner.rules.has_idle_refreshes() {
            spawn_until(
                &self.retirement,
                refresh::refresh_idle_answers(Arc::clone(&self.refresher)),
            );
        }
        self.indexes.start(earlier.map(|earlier| &*earlier.indexes));
        for preload in self.config.preload.iter().filter(|preload| preload.index.is_empty()) {
            spawn_until(
                &self.retirement,
                refresh::keep_preloaded(Arc::clone(&self.refresher), preload.clone()),
            );
        }
    }

    /// Starts new upstreams and retires the old ones, unless `earlier` has handed its own on.
    fn take_over_upstreams(&self, earlier: Option<&Self>) {
        if let Some(earlier) = earlier {
            if Arc::ptr_eq(&earlier.upstreams, &self.upstreams) {
                // The administrator may have reloaded because a refused account is in order again.
                self.upstreams.forget_refusals();
                return;
            }
            earlier.upstreams.retire();
            // What the public identities can read of the definitions may have changed with them.
            self.directory.schema.mark_outdated();
        }
        self.upstreams.start(&self.config, &self.process.invalidator);
    }

    /// Starts to follow a new fleet and retires the old one, unless `earlier` has handed its own
    /// on. If Redis may hold outdated answers, it first purges the cache of every replica.
    fn take_over_fleet(&self, earlier: Option<&Self>) {
        let invalidator = &self.process.invalidator;
        if earlier.is_some_and(|earlier| self.may_find_outdated_answers_in_fleet(earlier)) {
            invalidator.invalidate(&Change::Purge(Dn::ROOT), Cause::FleetSwitch);
        }

        let earlier_fleet = earlier.and_then(|earlier| earlier.fleet.clone());
        if earlier_fleet.as_ref().map(Arc::as_ptr) == self.fleet.as_ref().map(Arc::as_ptr) {
            return;
        }
        if let Some(earlier_fleet) = earlier_fleet {
            tokio::spawn(async move { earlier_fleet.retire().await });
        }
        if let Some(fleet) = &self.fleet {
            // The task ends with the fleet, which may outlive this generation.
            let following = follow_fleet_log(Arc::clone(fleet), Arc::clone(invalidator));
            spawn_until(&fleet.retirement, following);
        }
    }

    /// Tells whether the reload from `earlier` may leave answers in Redis that no invalidation
    /// would reach: some changes are still unsent, or they went to another Redis or namespace, or
    /// the answers are another directory's.
    fn may_find_outdated_answers_in_fleet(&self, earlier: &Self) -> bool {
        let (Some(old), Some(new)) = (&earlier.fleet, &self.fleet) else { return false };

        let loses_changes = old.unsent_count() > 0 && !Arc::ptr_eq(old, new);
        let changes_went_elsewhere = old.address != new.address || old.namespace != new.namespace;
        loses_changes || changes_went_elsewhere || !self.has_same_directory(earlier)
    }
}

/// Builds the parts of a search's path on `cache`, and returns the two that start a search: the
/// router for clients, and the refresher for the background.
fn connect_parts(
    config: &Config,
    process: &Process,
    upstreams: &Upstreams,
    fleet: &Option<Arc<Fleet>>,
    cache: &Arc<CacheView>,
    indexes: &Arc<Indexes>,
) -> (Router, Arc<Refresher>) {
    let shared_fetches = Arc::new(SharedFetches::new(Arc::clone(&process.invalidation_table)));
    let recorder = Recorder {
        cache: Arc::clone(cache),
        fleet_cache: FleetCache { fleet: fleet.clone(), cache: Arc::clone(cache) },
        shared_fetches: Arc::clone(&shared_fetches),
        probes: Default::default(),
        target_reader: Default::default(),
        metrics: Arc::clone(&process.metrics),
    };
    let updater = Arc::new(Updater::new(recorder));

    let misses = Arc::new(MissHandler {
        cache: Arc::clone(cache),
        indexes: Arc::clone(indexes),
        shared_fetches,
        updater: Arc::clone(&updater),
        servers: Arc::clone(&upstreams.servers),
    });
    let router = Router {
        cache: Arc::clone(cache),
        indexes: Arc::clone(indexes),
        misses,
        cookie_prefix: process.cookie_prefix,
    };

    let refresher = Refresher {
        cache: Arc::clone(cache),
        updater,
        slots: Refresher::slots_for(config.upstream.pool_size),
        pool_quota: config.upstream.client_pool_quota(),
        budgets: process.budgets.clone(),
        metrics: Arc::clone(&process.metrics),
    };
    (router, Arc::new(refresher))
}

/// Tells whether `fleet` is the one that `config` would make.
fn is_fleet_of(fleet: &Fleet, config: &Config) -> bool {
    fleet.settings == config.fleet && fleet.namespace == Fleet::namespace_of(config)
}

/// Closes idle connections and frees dead answers, again and again until it is cancelled.
async fn keep_house(cache: Arc<CacheView>, upstreams: Arc<Upstreams>) {
    loop {
        upstreams.trim(Time::now());

        let swept = Arc::clone(&cache);
        let _ = tokio::task::spawn_blocking(move || swept.sweep()).await;

        let is_due_early = cache.invalidation_table.until_sweep_is_due();
        let _ = tokio::time::timeout(HOUSEKEEPING_INTERVAL, is_due_early).await;
    }
}
