//! Gets an up-to-date answer for a miss or a refresh, in the cheapest way that will do.
//!
//! It tries three, in this order: the answer that another proxy (a *replica* in the same *fleet*)
//! has put in Redis, a revalidation of the stored answer, and a fetch from the directory.

mod compare;

use std::sync::Arc;
use std::time::Duration;

use super::fetch::Fetch;
use super::plan::Plan;
use super::quota::ClientQuota;
use super::recording::{Recorder, Recording};
use super::reply::Reply;
use super::shared_fetch::{FetchOutcome, Leader, Role};
use crate::cache::{Answer, Content};
use crate::clock::Time;
use crate::ldap::{self, ResultCode, Search};
use crate::metrics::CacheStatus;
use crate::policy::{self, CHANGE_STAMPS, ValidatorBuilder};
use crate::upstream::Failure;
use compare::ZeroLifetimes;

/// How often the tasks of idle refreshes and preloads look for work. So a burst of invalidations
/// within one tick costs a preload one fetch.
pub const REFRESH_TICK: Duration = Duration::from_millis(25);

/// Updates the answers of one generation (one configuration's running state).
pub struct Updater {
    /// Records fetches, and holds the caches into which every updated answer goes.
    recorder: Recorder,
    zero_lifetimes: ZeroLifetimes,
}

impl Updater {
    /// Makes an updater that stores through `recorder`.
    pub fn new(recorder: Recorder) -> Self {
        Self { recorder, zero_lifetimes: ZeroLifetimes::default() }
    }

    /// Brings the answer to `search` up to date without a client, within `quota`.
    ///
    /// If a fetch for it is already under way, this only waits for that. Success does not mean that
    /// an answer was stored, since it may be uncacheable. Tells whether it did the work itself.
    pub async fn refresh(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        quota: ClientQuota,
    ) -> Result<bool, Failure> {
        let leader = match self.recorder.shared_fetches.join(plan, Time::ZERO) {
            Role::Lead(leader) => Some(leader),
            Role::Alone => None,
            Role::Wait(waiter) => {
                waiter.outcome().await;
                return Ok(false);
            }
        };

        let copy = self.recorder.cache.lookup(&plan.key);
        let mut reply = Reply::for_refresh(quota);
        self.update(search, plan, leader.as_ref(), copy, Time::ZERO, &mut reply).await?;
        Ok(true)
    }

    /// Gets the answer to `search`, stores it if it may be, and gives it to `reply`. If `plan` is
    /// that of a compare, `search` is its equivalent, and the answer is the compare's.
    ///
    /// With `leader`, the searches that wait for the same answer get the outcome too. `copy` is the
    /// stored answer that is to be replaced, if there is one. Only an answer that was requested
    /// upstream after `not_before` will do.
    pub(super) async fn update(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        leader: Option<&Leader<'_>>,
        copy: Option<Arc<Answer>>,
        not_before: Time,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let result = self.try_each_source(search, plan, leader, copy, not_before, reply).await;
        if let (Err(failure), Some(leader)) = (&result, leader) {
            leader.finish(FetchOutcome::Failed(failure.clone()));
        }
        result
    }

    /// Does the work of `update`, but tells the searches that wait nothing of a failure.
    async fn try_each_source(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        leader: Option<&Leader<'_>>,
        copy: Option<Arc<Answer>>,
        not_before: Time,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let is_refresh = reply.is_for_refresh();
        let will_do = |answer: &Answer| {
            // A refresh gains nothing from an answer that is itself about to be refreshed.
            let is_due = is_refresh && Time::now() + REFRESH_TICK >= answer.refresh_window_start();
            answer.content.requested_at > not_before && !is_due
        };
        if let Some(answer) = self.recorder.fleet_cache.get(plan, will_do).await {
            if let Some(copy) = copy {
                answer.inherit_idle_refreshes(&copy);
            }
            reply.set_status(CacheStatus::Shared);
            hand_out(answer, leader, reply);
            return Ok(());
        }

        if let Some(compare) = plan.key.compare() {
            return self.fetch_compare(compare, plan, leader, copy, reply).await;
        }

        if let Some(copy) = &copy
            && copy.content.requested_at > not_before
            && plan.rule.may_renew(&copy.content, Time::now())
            && let Some(renewed) = Box::pin(self.revalidate(search, plan, copy)).await?
        {
            hand_out(renewed, leader, reply);
            return Ok(());
        }

        let budget = Arc::clone(&reply.quota().budgets.recording);
        let (recording, request) =
            Recording::start(&self.recorder, search, plan, leader, copy, budget);
        Fetch::new(&plan.pool, &request, reply, Some(recording)).run().await
    }

    /// Asks the directory only for the DNs and change stamps (`entryCSN` or `modifyTimestamp`) of
    /// the answer's entries. If they are as they were, `copy` is stored with a new lifetime.
    /// Returns `None` if it must be fetched in full.
    async fn revalidate(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        copy: &Answer,
    ) -> Result<Option<Arc<Answer>>, Failure> {
        let asked_at = Time::now();
        let request = search.with_attributes(CHANGE_STAMPS.map(str::as_bytes));
        let mut builder = ValidatorBuilder::default();
        let done = plan.pool.read(&request, |body| builder.include(body)).await?;

        let validator = copy.content.validator.as_deref();
        let is_unchanged = ldap::has_code(done.body(), ResultCode::Success)
            && policy::is_complete(done.body())
            && builder.finish(validator, Time::now()).as_ref() == validator;
        if !is_unchanged {
            return Ok(None);
        }

        let cache = &self.recorder.cache;
        let content = Content { confirmed_at: asked_at, ..copy.content.clone() };
        let renewed = Arc::new(cache.apply_rules(plan, content, None));
        renewed.tags.inherit_checks(&copy.tags);
        if cache.is_invalidated(&renewed) || Time::now() >= renewed.deadline() {
            return Ok(None);
        }

        self.recorder.store(plan, &renewed, Some(copy));
        Ok(Some(renewed))
    }
}

/// Gives a whole answer to the searches that wait for it, and to the client.
fn hand_out(answer: Arc<Answer>, leader: Option<&Leader<'_>>, reply: &mut Reply) {
    if let Some(leader) = leader {
        leader.finish(FetchOutcome::Answer(Arc::clone(&answer)));
    }
    reply.offer(answer);
}
