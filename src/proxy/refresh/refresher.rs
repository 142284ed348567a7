//! Fetches an answer in the background, without taking connections that clients need.
//!
//! A refresh takes the same path as a client's miss. The old answer is served meanwhile, and a
//! client that misses joins the fetch.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;
use tracing::debug;

use crate::cache::Answer;
use crate::clock::Time;
use crate::ldap::{self, Search};
use crate::metrics::Metrics;
use crate::proxy::search::{Budgets, CacheView, ClientQuota, Plan, REFRESH_TICK, Updater};
use crate::upstream::Failure;

/// One refresh may run for each this many connections of `upstream.pool_size`.
const CONNECTIONS_PER_SLOT: usize = 8;

/// Runs the refreshes of one generation (one configuration's running state).
pub struct Refresher {
    pub cache: Arc<CacheView>,
    pub updater: Arc<Updater>,
    /// Bounds how many refreshes run at once. Each holds one permit, which is its slot.
    pub slots: Arc<Semaphore>,
    /// How many of a pool's connections one client may use. Each refresh gets such a quota.
    pub pool_quota: usize,
    /// The whole process's bounds on memory outside the store.
    pub budgets: Budgets,
    pub metrics: Arc<Metrics>,
}

impl Refresher {
    /// Makes the slots for pools of `pool_size` connections.
    pub fn slots_for(pool_size: usize) -> Arc<Semaphore> {
        Arc::new(Semaphore::new(pool_size.div_ceil(CONNECTIONS_PER_SLOT)))
    }

    /// Starts a refresh of `answer` if its hit at `now` is late enough for that.
    #[inline(always)]
    pub fn note_hit(self: &Arc<Self>, answer: &Answer, now: Time) {
        if now >= answer.expiry.refresh_at {
            self.refresh_ahead(answer);
        }
    }

    /// Starts a refresh of `answer`, which has had a hit in the last tenth of its lifetime.
    ///
    /// Hits start at most one refresh of an answer, even if that fails. If no slot is free now, a
    /// later hit tries again.
    #[cold]
    fn refresh_ahead(self: &Arc<Self>, answer: &Answer) {
        // Every late hit comes here, so the cheap checks go first.
        if answer.is_refresh_claimed() || self.slots.available_permits() == 0 {
            return;
        }

        let Some((plan, request)) = self.cache.planner.plan_for_key(&answer.key) else { return };
        let Some(slot) = self.try_slot(&plan) else { return };
        if answer.claim_refresh() {
            self.spawn_refresh(plan, request, slot);
        }
    }

    /// Waits until a slot is free and at least half of the pool of `plan` is too.
    pub(super) async fn wait_for_slot(&self, plan: &Plan) -> OwnedSemaphorePermit {
        loop {
            // A slot that cannot be used is given back for the pause, since other pools may have
            // room.
            if let Ok(slot) = Arc::clone(&self.slots).acquire_owned().await
                && plan.pool.has_spare_permits()
            {
                return slot;
            }
            sleep(REFRESH_TICK).await;
        }
    }

    /// Refreshes in a task of its own, which holds `slot` until it ends.
    pub(super) fn spawn_refresh(
        self: &Arc<Self>,
        plan: Plan,
        request: Vec<u8>,
        slot: OwnedSemaphorePermit,
    ) {
        let refresher = Arc::clone(self);
        tokio::spawn(async move {
            // After a failure the old answer expires as usual, and the next client fetches.
            let _ = refresher.refresh(&plan, &request).await;
            drop(slot);
        });
    }

    /// Brings the answer to the search in `request` up to date. The caller must hold a slot.
    ///
    /// If a fetch for it is already under way, this only waits for that. Success does not mean that
    /// an answer was stored, since it may be uncacheable.
    pub(super) async fn refresh(&self, plan: &Plan, request: &[u8]) -> Result<(), Failure> {
        let search = Search::parse(request)?;
        let quota = ClientQuota::new(self.pool_quota, self.budgets.clone());
        let result = self.updater.refresh(&search, plan, quota).await;
        if matches!(result, Ok(false)) {
            return Ok(());
        }

        self.metrics.refreshes.increment();
        debug!(
            base = ?ldap::excerpt(search.base),
            is_ok = result.is_ok(),
            "refreshed in the background"
        );
        result.map(drop)
    }

    /// Returns a slot, unless all are taken or more than half of the pool of `plan` is in use.
    fn try_slot(&self, plan: &Plan) -> Option<OwnedSemaphorePermit> {
        let slot = Arc::clone(&self.slots).try_acquire_owned().ok()?;
        plan.pool.has_spare_permits().then_some(slot)
    }
}
