//! Answers a cacheable search that was no hit.
//!
//! It waits for a fetch of the same search if one is under way, and otherwise has the `Updater` get
//! the answer. In an outage it falls back on an expired answer, if `stale_if_error` allows that.

use std::sync::Arc;

use super::cache_view::CacheView;
use super::index::Indexes;
use super::plan::Plan;
use super::reply::Reply;
use super::shared_fetch::{FetchOutcome, Role, SharedFetches};
use super::update::Updater;
use crate::cache::Answer;
use crate::clock::Time;
use crate::ldap::Search;
use crate::metrics::{CacheStatus, MissReason};
use crate::upstream::{Failure, Servers};

/// Answers the misses of one generation (one configuration's running state).
pub struct MissHandler {
    pub cache: Arc<CacheView>,
    pub indexes: Arc<Indexes>,
    pub shared_fetches: Arc<SharedFetches>,
    pub updater: Arc<Updater>,
    /// Tells whether the directory is known to be down.
    pub servers: Arc<Servers>,
}

impl MissHandler {
    /// Sends the answer to `search` through `reply`. It must have been requested upstream after
    /// `not_before`. After an error, the caller must give the client its final response.
    pub(super) async fn answer(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        not_before: Time,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        loop {
            // The reason is corrected as soon as more is known.
            reply.cache_status = Some(CacheStatus::Miss(MissReason::NoCopy));
            let result = self.answer_fresh_or_stale(search, plan, not_before, reply).await;

            // An answer may leave the cache while its client is too slow to take it. The search
            // then starts over.
            if reply.send_offered().await {
                return result;
            }
        }
    }

    /// Answers with a fresh answer, or in an outage with a stale one if the rule allows it.
    async fn answer_fresh_or_stale(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        not_before: Time,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let has_stale_answer = self.stale_answer(search, plan, not_before).is_some();
        let failure = if has_stale_answer && self.servers.are_all_down().await {
            Failure::lost("no upstream is up")
        } else {
            match self.answer_fresh(search, plan, not_before, reply).await {
                Err(failure) if failure.is_outage() && !reply.has_begun() => failure,
                result => return result,
            }
        };

        // It is looked up again, since a write or the passing time may have ruled it out meanwhile.
        let Some(stale) = self.stale_answer(search, plan, not_before) else { return Err(failure) };
        reply.offer_as(stale, CacheStatus::Stale);
        Ok(())
    }

    /// Returns an answer that may be served in an outage, if there is one. A max age rules that
    /// out.
    fn stale_answer(&self, search: &Search, plan: &Plan, not_before: Time) -> Option<Arc<Answer>> {
        if not_before != Time::ZERO || plan.rule.stale_if_error.is_zero() {
            return None;
        }
        let copy = self.cache.lookup(&plan.key).filter(|copy| Time::now() < copy.stale_until());
        if copy.is_some() || plan.key.compare().is_some() {
            return copy;
        }
        self.indexes.stale_answer(plan, search).map(Arc::new)
    }

    /// Answers with a fresh answer: one that was stored a moment ago, another search's, or its own.
    async fn answer_fresh(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        not_before: Time,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let role = self.shared_fetches.join(plan, not_before);

        // The lookup follows the joining, so that an answer stored in between is not fetched again.
        let copy = self.cache.lookup(&plan.key);
        if let Some(copy) = &copy {
            copy.reset_idle_refreshes();
            if copy.is_fresh_enough(Time::now(), not_before) {
                if let Role::Lead(leader) = role {
                    leader.finish(FetchOutcome::Answer(Arc::clone(copy)));
                }
                reply.offer_as(Arc::clone(copy), CacheStatus::Hit);
                return Ok(());
            }
        }
        reply.set_status(CacheStatus::Miss(self.cache.miss_reason(&plan.key, copy.as_deref())));

        let leader = match role {
            Role::Lead(leader) => Some(leader),
            Role::Alone => None,
            Role::Wait(waiter) => match reply.unless_withdrawn(waiter.outcome()).await {
                Some(FetchOutcome::Answer(answer)) => {
                    reply.offer_as(answer, CacheStatus::Shared);
                    return Ok(());
                }
                Some(FetchOutcome::Failed(failure)) => return Err(failure),
                Some(FetchOutcome::Unshareable) => None,
                // The client no longer wants an answer.
                None => return Ok(()),
            },
        };
        self.updater.update(search, plan, leader.as_ref(), copy, not_before, reply).await
    }
}
