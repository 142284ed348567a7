//! Asks the directory a compare that was no hit, and stores its result.
//!
//! A compare's response says nothing of its entry's lifetime. So the proxy also reads the entry,
//! with an ordinary search whose answer is cached, and which all compares of that entry share. A
//! result never outlives that answer.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Updater, hand_out};
use crate::cache::{Answer, Content, Key, LifetimeSummary};
use crate::clock::Time;
use crate::ldap::{self, Compare, Frame, Messages, ResultCode, Search, op};
use crate::metrics::{BypassReason, CacheStatus, MissReason};
use crate::policy;
use crate::proxy::search::plan::Plan;
use crate::proxy::search::reply::{Delivery, Reply};
use crate::proxy::search::shared_fetch::Leader;
use crate::upstream::{Failure, Lease};

/// For how long an entry that has no lifetime is not read again, unless something changes.
const PAUSE_AFTER_ZERO_LIFETIME: Duration = Duration::from_secs(2);

/// How many such entries are remembered. Beyond this many, all are simply forgotten.
const MAX_ZERO_LIFETIMES: usize = 4096;

/// The entries that were lately read in vain, so that their compares do not each cost a read.
#[derive(Default)]
pub struct ZeroLifetimes {
    /// When each was read and how many changes had been applied then, by the hash of its key.
    reads: Mutex<HashMap<u64, (Time, u64)>>,
    hasher: std::hash::RandomState,
}

impl Updater {
    /// Does for `compare` what [`Updater::update`] does for a search that must be fetched.
    ///
    /// The future is boxed, because it may run `update` in turn.
    pub(super) fn fetch_compare<'a>(
        &'a self,
        compare: Compare<'a>,
        plan: &'a Plan,
        leader: Option<&'a Leader<'a>>,
        earlier: Option<Arc<Answer>>,
        reply: &'a mut Reply,
    ) -> std::pin::Pin<Box<dyn Future<Output = Result<(), Failure>> + Send + 'a>> {
        Box::pin(async move {
            let Some(asked) = reply.unless_withdrawn(ask(compare, plan, reply)).await else {
                return Ok(());
            };
            let Asked { response, requested_at, may_lack_changes_since } = asked?;

            let (cache, shared_fetches) = (&self.recorder.cache, &self.recorder.shared_fetches);
            match self.answer_of(compare, plan, &response, requested_at, reply).await {
                Ok(answer) => {
                    cache.invalidation_table.check_from(&answer, may_lack_changes_since);
                    self.recorder.store(plan, &answer, earlier.as_deref());
                    shared_fetches.note_cacheable(&plan.key);
                    hand_out(answer, leader, reply);
                }
                Err(cache_status) => {
                    shared_fetches.note_uncacheable(&plan.key);
                    if earlier.is_some() && !policy::is_transient_error(response.body()) {
                        cache.remove(&plan.key);
                    }
                    reply.set_status(cache_status);
                    let messages = Messages::of(response.body());
                    reply.send(Delivery::Part { messages, permit: None, is_last: true });
                }
            }
            Ok(())
        })
    }

    /// Makes an answer of the `response` to `compare`, or says how it counts if it is not stored.
    async fn answer_of(
        &self,
        compare: Compare<'_>,
        plan: &Plan,
        response: &Frame,
        requested_at: Time,
        reply: &Reply,
    ) -> Result<Arc<Answer>, CacheStatus> {
        let is_true = ldap::has_code(response.body(), ResultCode::CompareTrue);
        let is_false = ldap::has_code(response.body(), ResultCode::CompareFalse);
        if response.op() != op::response_to(op::COMPARE) || !(is_true || is_false) {
            return Err(CacheStatus::Miss(MissReason::Incomplete));
        }
        let messages = Messages::of(response.body());
        if messages.size() > self.recorder.cache.largest_answer {
            return Err(CacheStatus::Miss(MissReason::TooLarge));
        }
        if self.recorder.cache.invalidator.may_be_secret(compare.attribute).await {
            return Err(CacheStatus::Bypass(BypassReason::Password));
        }

        // This follows the compare, so a write that alters the lifetime is seen by one of the two.
        let (stated, deadline) = if plan.reads_ttl {
            let read = self.read_entry(compare, plan, reply).await.map_err(CacheStatus::Miss)?;
            (read.content.lifetimes, Some(read.expiry.deadline))
        } else {
            (LifetimeSummary { has_unstated: true, ..LifetimeSummary::default() }, None)
        };

        // Like its equivalent search, a compare that is false has found no entry.
        let lifetimes = LifetimeSummary { entry_count: is_true.into(), ..stated };
        if plan.lifetime(&lifetimes).is_zero() {
            return Err(CacheStatus::Miss(MissReason::ZeroLifetime));
        }
        let content = Content::new(messages, lifetimes, requested_at);
        Ok(Arc::new(self.recorder.cache.apply_rules(plan, content, deadline)))
    }

    /// Returns a fresh answer that holds the compared entry, and fetches one if need be.
    async fn read_entry(
        &self,
        compare: Compare<'_>,
        plan: &Plan,
        reply: &Reply,
    ) -> Result<Arc<Answer>, MissReason> {
        let cache = &self.recorder.cache;
        let request = compare.entry_search();
        let search = Search::parse(&request).map_err(|_| MissReason::Unreadable)?;
        let plan =
            cache.planner.plan(plan.partition, &search).map_err(|_| MissReason::Unreadable)?;
        let fresh_copy = || cache.lookup(&plan.key).filter(|copy| Time::now() < copy.deadline());

        // A copy that is about to expire would leave the compare no time.
        let mut read = fresh_copy().filter(|copy| Time::now() < copy.refresh_window_start());
        if read.is_none() {
            let change_count = cache.invalidation_table.change_count();
            if self.zero_lifetimes.contains(&plan.key, change_count) {
                return Err(MissReason::ZeroLifetime);
            }

            let result = self.refresh(&search, &plan, reply.quota().clone()).await;
            result.map_err(|_| MissReason::Unreadable)?;
            read = fresh_copy();
            if read.is_none() {
                self.zero_lifetimes.insert(&plan.key, change_count);
            }
        }

        match read {
            Some(read) if read.content.lifetimes.entry_count == 1 => Ok(read),
            Some(_) => Err(MissReason::Unreadable),
            None => Err(MissReason::ZeroLifetime),
        }
    }
}

impl ZeroLifetimes {
    /// Tells whether the read with this `key` was lately in vain, and nothing has changed since.
    fn contains(&self, key: &Key, change_count: u64) -> bool {
        self.reads.lock().get(&self.hasher.hash_one(key)).is_some_and(|&(read_at, count)| {
            count == change_count && Time::now() < read_at + PAUSE_AFTER_ZERO_LIFETIME
        })
    }

    fn insert(&self, key: &Key, change_count: u64) {
        let mut reads = self.reads.lock();
        if reads.len() == MAX_ZERO_LIFETIMES {
            reads.clear();
        }
        reads.insert(self.hasher.hash_one(key), (Time::now(), change_count));
    }
}

/// The final response to a compare, with the times of the lease that it came on.
struct Asked {
    response: Frame,
    requested_at: Time,
    may_lack_changes_since: Option<Time>,
}

/// Sends `compare` through the pool.
async fn ask(compare: Compare<'_>, plan: &Plan, reply: &Reply) -> Result<Asked, Failure> {
    let permit = plan.pool.acquire_permit(reply.quota().connection().await).await?;
    let (mut lease, first) = plan.pool.ask(Some(permit), compare.body).await?;
    let response = lease.read_rest(compare.body, first, |_| {}).await?;
    let Lease { requested_at, may_lack_changes_since, .. } = lease;
    Ok(Asked { response, requested_at, may_lack_changes_since })
}
