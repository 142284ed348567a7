//! Shares answers with the other proxies (*replicas*) of a fleet, through Redis.
//!
//! A replica trusts another only for what the directory said. It applies its own rules and its own
//! invalidation table to each answer that it takes.

use std::sync::Arc;

use super::cache_view::CacheView;
use super::plan::Plan;
use crate::cache::{Answer, Partition, SavedAnswer};
use crate::clock::Time;
use crate::fleet::Fleet;

/// The access that one generation (one configuration's running state) has to the answers in Redis.
/// Without a fleet, it finds nothing and offers nothing.
pub struct FleetCache {
    /// The connection to Redis, if one is configured.
    pub fleet: Option<Arc<Fleet>>,
    pub cache: Arc<CacheView>,
}

impl FleetCache {
    /// Looks in Redis for the answer of `plan`. If there is one that is fresh and `will_do`, it is
    /// stored here too, and returned.
    pub(super) async fn get(
        &self,
        plan: &Plan,
        will_do: impl Fn(&Answer) -> bool,
    ) -> Option<Arc<Answer>> {
        let fleet = self.fleet_for(plan)?;
        let accept = |bytes: &[u8], requested_at| self.accept(plan, bytes, requested_at, &will_do);
        Box::pin(fleet.get(&shared_key(plan, &plan.key), accept)).await
    }

    /// Offers an answer that the directory has just given or confirmed to the other replicas. It
    /// does not wait for Redis.
    ///
    /// A provisional answer, which a write of unknown outcome may yet outdate, is not offered.
    pub(super) fn put(&self, plan: &Plan, answer: &Answer) {
        let Some(fleet) = self.fleet_for(plan) else { return };
        if answer.content.messages.size() > fleet.settings.max_answer_size.0
            || answer.is_provisional
            || self.cache.is_invalidated(answer)
        {
            return;
        }

        let key = shared_key(plan, &answer.key);
        fleet.put(&key, answer.content.requested_at, answer.expiry.deadline, || {
            let mut bytes = Vec::new();
            SavedAnswer::encode(answer, &mut bytes);
            bytes
        });
    }

    /// Decodes a saved answer from Redis, and stores it if it is fresh and `will_do`.
    fn accept(
        &self,
        plan: &Plan,
        bytes: &[u8],
        requested_at: Time,
        will_do: impl Fn(&Answer) -> bool,
    ) -> Option<Arc<Answer>> {
        let saved = SavedAnswer::decode(bytes, requested_at)?;
        if saved.key != plan.key {
            return None;
        }

        let mut answer = self.cache.apply_rules_to_saved(plan, saved)?;
        let is_fresh = Time::now() < answer.deadline() && !self.cache.is_invalidated(&answer);
        if !is_fresh || !will_do(&answer) {
            return None;
        }

        // Its refresh here is put off until halfway to the deadline. So the replica that fetched it
        // can refresh it first, for all.
        let expiry = &mut answer.expiry;
        expiry.refresh_at = expiry.refresh_at + expiry.deadline.since(expiry.refresh_at) / 2;

        let answer = Arc::new(answer);
        self.cache.insert(plan, &answer);
        Some(answer)
    }

    /// Returns the fleet, if there is one and the answers of the plan's identity may go there. The
    /// root DSE never does, since it describes one server.
    fn fleet_for(&self, plan: &Plan) -> Option<&Arc<Fleet>> {
        let fleet = self.fleet.as_ref()?;
        let is_shared = plan.partition == Partition::ANONYMOUS || fleet.settings.share_public;
        (is_shared && !plan.rule.is_for_root_dse).then_some(fleet)
    }
}

/// Returns the key under which the fleet shares the answer for `key`. One whose stated lifetimes
/// were not read must never reach a replica that honours them, whatever its release.
fn shared_key(plan: &Plan, key: &[u8]) -> Vec<u8> {
    let suffix: &[u8] = if plan.reads_ttl { b"" } else { b"read_ttl=false" };
    [key, suffix].concat()
}
