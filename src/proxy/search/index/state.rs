//! One index, as the clients' tasks and its own task share it.

use std::sync::Arc;

use parking_lot::{
    MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
use tokio_util::sync::CancellationToken;

use super::contents::{Contents, Found, LookupBuffer};
use super::definition::Definition;
use super::lifetimes::Coverage;
use super::obstacle::Obstacle;
use crate::cache::Partition;
use crate::clock::Time;
use crate::ldap::Search;
use crate::metrics::Metrics;
use crate::policy::EffectiveRule;
use crate::proxy::search::cache_view::CacheView;
use crate::proxy::search::plan::Plan;
use crate::proxy::search::probe::Probes;

/// One `[[preload]]` with an `index`, and its table.
///
/// Only the index's own task changes the rows. But whoever first finds that the log has further
/// changes takes them in, so no lookup is answered that an applied change may have altered.
pub struct Index {
    pub definition: Definition,
    /// The view of the generation that has made the index.
    pub cache: Arc<CacheView>,
    pub metrics: Arc<Metrics>,
    pub probes: Probes,
    /// Why the last attempt to load or update the table has failed, if it has.
    pub last_failure: Mutex<Option<String>>,
    contents: RwLock<Option<Contents>>,
    /// Ends the index's task.
    pub retirement: CancellationToken,
}

impl Index {
    /// Makes an index that is not loaded.
    pub fn new(definition: Definition, cache: Arc<CacheView>, metrics: Arc<Metrics>) -> Self {
        Self {
            definition,
            cache,
            metrics,
            probes: Probes::default(),
            last_failure: Mutex::default(),
            contents: RwLock::default(),
            retirement: CancellationToken::new(),
        }
    }

    /// Puts the responses to `search` in `buffer`, if it is a lookup that the table can answer.
    /// Their lifetime may be over. The filter must have passed `filter::check`.
    #[inline]
    pub fn answer<'a>(
        &'a self,
        partition: Partition,
        search: &Search<'a>,
        now: Time,
        buffer: &mut LookupBuffer,
    ) -> Result<Found, Obstacle<'a>> {
        let lookup = self.definition.lookup_in(partition, search)?;

        let Some(contents) = self.read_usable() else {
            self.definition.visit_equalities(&lookup, |_, _| Ok(()))?;
            return Err(Obstacle::NotLoaded);
        };
        let context = (&self.definition, &*self.cache.invalidation_table);
        contents.answer(context, (search, &lookup), now, buffer)
    }

    /// Returns the contents with every applied change taken in, if there are any.
    #[inline]
    pub fn read(&self) -> Option<MappedRwLockReadGuard<'_, Contents>> {
        let changes = &self.cache.invalidation_table;
        let mut guard = self.contents.read();
        if guard.as_ref()?.change_state.change_count != changes.change_count() {
            drop(guard);
            let mut exclusive = self.contents.write();
            exclusive.as_mut()?.follow(&self.definition, changes);
            guard = RwLockWriteGuard::downgrade(exclusive);
        }
        RwLockReadGuard::try_map(guard, Option::as_ref).ok()
    }

    /// Does the same as [`Self::read`], unless a change has outdated the whole table.
    #[inline]
    pub fn read_usable(&self) -> Option<MappedRwLockReadGuard<'_, Contents>> {
        self.read().filter(|contents| contents.change_state.outdated.is_none())
    }

    /// Does the same as [`Self::read`], for changing them. Lookups wait meanwhile.
    pub fn write(&self) -> Option<MappedRwLockWriteGuard<'_, Contents>> {
        let mut contents = RwLockWriteGuard::try_map(self.contents.write(), Option::as_mut).ok()?;
        contents.follow(&self.definition, &self.cache.invalidation_table);
        Some(contents)
    }

    /// Has `change` work on the contents under the lock, whether there are any or not.
    pub fn update<T>(&self, change: impl FnOnce(&mut Option<Contents>) -> T) -> T {
        change(&mut self.contents.write())
    }

    /// Returns the rule of the first watch with lifetimes that covers the table, running or not.
    pub fn watched_rule(&self) -> Option<Arc<EffectiveRule>> {
        Some(Arc::clone(&self.current_plan()?.first_watch()?.rule))
    }

    /// Returns the first such watch whose feed is running, if there is one.
    pub fn running_coverage(&self) -> Option<Coverage> {
        let plan = self.current_plan()?;
        let watched = plan.running_watch()?;
        Some(Coverage { feed: Arc::clone(&watched.feed), rule: Arc::clone(&watched.rule) })
    }

    /// Plans the table's search anew. Its definition's plan was made before the watches knew which
    /// naming contexts their feeds leave out.
    fn current_plan(&self) -> Option<Plan> {
        let search = Search::parse(&self.definition.request).ok()?;
        self.cache.planner.plan(self.definition.plan.partition, &search).ok()
    }
}
