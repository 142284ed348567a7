//! The store as one generation sees it: without invalidated answers, and under its own rules.
//!
//! A generation is the running state of one configuration. The store itself outlives reloads and
//! knows nothing of invalidation. Every read and write of an answer goes through this view, which
//! checks the invalidation table, and which applies the current rules to an answer from an earlier
//! generation, a snapshot or another proxy.

use std::sync::Arc;

use parking_lot::Mutex;

use super::plan::{Plan, Planner};
use crate::cache::{Answer, Content, Expiry, Fallback, RefreshQueue, SavedAnswer, Store, Tags};
use crate::clock::Time;
use crate::ldap::Search;
use crate::ldap::ber::Reader;
use crate::metrics::MissReason;
use crate::policy::propagation;
use crate::proxy::invalidation::{InvalidationTable, Invalidator};

/// One generation's access to the stored answers.
pub struct CacheView {
    /// Gives the rule for each search.
    pub planner: Planner,
    pub store: Arc<Store>,
    pub invalidation_table: Arc<InvalidationTable>,
    /// Is told which attributes the answers' filters test.
    pub invalidator: Arc<Invalidator>,
    /// The number of this view's generation.
    pub generation: u32,
    /// Answers from generations before this one came from another directory, or were fetched under
    /// the other value of `cache.read_ttl`.
    pub first_valid_generation: u32,
    /// The most bytes that one stored answer may have.
    pub largest_answer: usize,
    /// The answers that are to have an idle refresh.
    pub refresh_queue: Mutex<RefreshQueue>,
}

impl CacheView {
    /// Returns the answer for `key`, unless it is invalidated or the current rules forbid it. It
    /// may have expired, so the caller must check its deadline.
    #[inline]
    pub fn lookup(&self, key: &[u8]) -> Option<Arc<Answer>> {
        self.if_usable(self.store.get(key)?)
    }

    /// Does what [`Self::lookup`] does, for an `answer` that the store has given.
    #[inline]
    pub fn if_usable(&self, answer: Arc<Answer>) -> Option<Arc<Answer>> {
        if self.is_invalidated(&answer) {
            return None;
        }
        if answer.generation == self.generation { Some(answer) } else { self.carry_over(&answer) }
    }

    /// Tells whether a change to the directory has made `answer` unusable.
    #[inline]
    pub fn is_invalidated(&self, answer: &Answer) -> bool {
        self.invalidation_table.is_invalidated(answer)
    }

    /// Tells why a search for `key` was no hit. `copy` is what `lookup` returned for it. If that is
    /// fresh, only the client's max age can have ruled it out.
    pub fn miss_reason(&self, key: &[u8], copy: Option<&Answer>) -> MissReason {
        match copy {
            Some(copy) if Time::now() < copy.deadline() => MissReason::MaxAge,
            Some(_) => MissReason::Expired,
            None if self.store.contains(key) => MissReason::Invalidated,
            None => MissReason::NoCopy,
        }
    }

    /// Lists the answers that are still of some use at `now`, whichever generation stored them.
    pub fn answers(&self, now: Time) -> impl Iterator<Item = Arc<Answer>> {
        self.store.answers(now).filter(|answer| !self.is_invalidated(answer))
    }

    /// Makes an answer of what the directory said, with the expiry that the rule of `plan` gives
    /// it. It does not store the answer.
    ///
    /// Content that has been part of an answer before comes with that one's `earlier_deadline`. The
    /// new deadline is never later than that.
    pub fn apply_rules(
        &self,
        plan: &Plan,
        content: Content,
        earlier_deadline: Option<Time>,
    ) -> Answer {
        let rule = &plan.rule;
        let (expiry, fallback) = expiry_of(plan, &content, earlier_deadline);
        let tags = Tags::new(rule.config.invalidate_on_write);
        self.note_filter(plan);

        let table = &self.invalidation_table;
        let mut answer = Answer::new(plan.key.clone(), content, expiry, tags, rule.count_down_ttl);
        answer.fallback = fallback;
        answer.generation = self.generation;

        // A write of unknown outcome may take effect unnoticed, so the answer must not outlast it.
        if let Some(end) = table.provisional_until(&answer, earlier_deadline.is_some()) {
            let expiry = &mut answer.expiry;
            expiry.deadline = expiry.deadline.min(end);
            expiry.stale_until = expiry.stale_until.min(end);
            expiry.keep_until = expiry.keep_until.min(end);
            answer.is_provisional = true;
        }
        answer
    }

    /// Makes an answer of a saved one, unless the current rules would not have stored it. `plan`
    /// must be that of its key. It does not store the answer.
    pub fn apply_rules_to_saved(&self, plan: &Plan, saved: SavedAnswer) -> Option<Answer> {
        let SavedAnswer { key, content, deadline } = saved;
        let rule = &plan.rule.config;

        // An answer that was fetched for another search holds only while `propagate` still says so.
        if content.is_propagated {
            let (_, request) = key.decode()?;
            let search = Search::parse(&request).ok()?;
            propagation::lookup_term(&search, &rule.propagate)?;
        }
        if content.messages.size() > self.largest_answer
            || content.lifetimes.uses_dns_ttl != rule.dns_ttl
        {
            return None;
        }

        Some(self.apply_rules(plan, content, Some(deadline)))
    }

    /// Stores an answer that does not come straight from the directory, as far as the current rules
    /// allow. Returns the answer as they made it.
    pub fn import(&self, saved: SavedAnswer) -> Option<Arc<Answer>> {
        let (plan, _) = self.planner.plan_for_key(&saved.key)?;
        let answer = Arc::new(self.apply_rules_to_saved(&plan, saved)?);
        self.insert(&plan, &answer);
        Some(answer)
    }

    /// Stores `answer`, unless a change has invalidated it while it was fetched. If its rule has a
    /// `reload_count`, it is also queued for an idle refresh.
    pub fn insert(&self, plan: &Plan, answer: &Arc<Answer>) {
        if !self.is_invalidated(answer) {
            self.store.insert(answer, Time::now());
        }

        let content = &answer.content;
        if plan.rule.max_idle_refreshes > 0
            && content.lifetimes.entry_count > 0
            && !content.is_propagated
        {
            self.refresh_queue.lock().add(answer);
        }
    }

    /// Drops the answer for `key`, if there is one.
    pub fn remove(&self, key: &[u8]) {
        self.store.remove(key);
    }

    /// Frees the answers that are of no more use, and carries over those of earlier generations. It
    /// takes time in proportion to the cache's size.
    pub fn sweep(&self) {
        self.store.sweep(Time::now(), |answer| {
            if self.is_invalidated(answer) {
                return false;
            }
            answer.generation >= self.generation || self.carry_over(answer).is_some()
        });
    }

    /// Tells invalidation which attributes the filter of `plan` tests.
    fn note_filter(&self, plan: &Plan) {
        let compared = plan.key.compare().map(|compare| compare.filter());
        let compared = compared.as_deref().and_then(|filter| Reader::new(filter).element().ok());
        if let Some(filter) = compared.or(plan.key.filter()) {
            self.invalidator.observations.note_filter(plan.partition, filter);
        }
    }

    /// Replaces an answer of an earlier generation by one under the current rules, and returns that
    /// if it is still of use. An answer of a later generation is not touched, and not returned.
    ///
    /// A provisional answer, which a write of unknown outcome may yet outdate, is never carried
    /// over.
    #[cold]
    fn carry_over(&self, old: &Answer) -> Option<Arc<Answer>> {
        let now = Time::now();
        let earlier_generations = self.first_valid_generation..self.generation;
        if !earlier_generations.contains(&old.generation)
            || old.is_provisional
            || now >= old.expiry.keep_until
        {
            return None;
        }

        let (plan, _) = self.planner.plan_for_key(&old.key)?;
        let saved = SavedAnswer {
            key: old.key.clone(),
            content: old.content.clone(),
            deadline: old.expiry.deadline,
        };
        let answer = Arc::new(self.apply_rules_to_saved(&plan, saved)?);
        answer.tags.inherit_checks(&old.tags);
        answer.inherit_idle_refreshes(old);
        self.insert(&plan, &answer);

        let is_of_use = now < answer.expiry.keep_until && !self.is_invalidated(&answer);
        is_of_use.then_some(answer)
    }
}

/// Returns the expiry of `content` under `plan`, and its fallback if it has a watch's lifetime.
fn expiry_of(
    plan: &Plan,
    content: &Content,
    earlier_deadline: Option<Time>,
) -> (Expiry, Option<Fallback>) {
    // The jitter keeps answers that were fetched together from expiring together.
    let jitter = if earlier_deadline.is_none() { fastrand::f64() } else { 0.0 };
    let latest_deadline = earlier_deadline.unwrap_or(Time::NEVER);
    let ordinary = plan.rule.expiry(content, jitter, latest_deadline);

    // An earlier answer may have a watch's lifetime again once that watch has caught up.
    let running = plan.watches_of(content).find(|watched| watched.feed.is_running(Time::now()));
    let first = || earlier_deadline.and_then(|_| plan.watches_of(content).next());
    let Some(watched) = running.or_else(first) else {
        return (ordinary, None);
    };

    let expiry = watched.rule.expiry(content, jitter, latest_deadline);
    if expiry.deadline > ordinary.deadline {
        (expiry, Some(Fallback { feed: Arc::clone(&watched.feed), deadline: ordinary.deadline }))
    } else if running.is_some() {
        (expiry, None)
    } else {
        (ordinary, None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Partition;
    use crate::config::Config;
    use crate::ldap::build;
    use crate::metrics::WideCause;
    use crate::proxy::invalidation::{Cause, Change};
    use crate::proxy::partitions::Partitions;
    use crate::upstream::Servers;

    fn empty_view() -> CacheView {
        let config = Config::default();
        let servers = Arc::new(Servers::new(&config, Arc::default()).unwrap());
        let table = Arc::<InvalidationTable>::default();
        CacheView {
            planner: Planner::new(&config, Arc::new(Partitions::new(&config, &servers)), &[]),
            store: Arc::new(Store::new(1 << 20)),
            invalidator: Arc::new(Invalidator::new(Arc::clone(&table), Arc::default())),
            invalidation_table: table,
            generation: 0,
            first_valid_generation: 0,
            largest_answer: 1 << 20,
            refresh_queue: Mutex::default(),
        }
    }

    #[test]
    fn a_fetch_that_a_write_overtook_is_not_stored() {
        let view = empty_view();
        let request = build::read_entry(b"cn=a", &["cn"]);
        let plan = view.planner.plan(Partition::ANONYMOUS, &Search::parse(&request).unwrap());
        let plan = plan.unwrap();
        let cause = Cause::FleetLog { at: Time::at(2), pending_for: Default::default() };
        view.invalidator.invalidate(&Change::everything(WideCause::Fleet), cause);

        for (requested_at, is_stored) in [(1, false), (3, true)] {
            let mut answer = Answer::example(&plan.key, requested_at, u32::MAX.into());
            answer.tags = Tags::new(true);
            view.insert(&plan, &Arc::new(answer));
            assert_eq!(view.store.contains(&plan.key), is_stored);
        }
    }
}
