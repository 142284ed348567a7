//! The work for one request that is answered through the pool.
//!
//! The client's task gets a job from the router, and spawns it once the client's *quota* (its share
//! of the pool) allows. A job holds all that it needs, so it runs under the configuration that it
//! was made under, even after a reload.

use std::sync::Arc;

use tracing::debug;

use super::fetch::Fetch;
use super::miss::MissHandler;
use super::plan::Plan;
use super::reply::{PageRequest, PausedFetch, Reply};
use crate::clock::Time;
use crate::ldap::Search;
use crate::metrics::{BypassReason, CacheStatus};
use crate::upstream::{Failure, Pool, RestartWait};

/// What is to be done for one request.
pub struct Job(Work);

/// The kinds of job.
enum Work {
    /// Answer a cacheable search or compare that was no hit, and store the answer if it may be.
    Miss {
        handler: Arc<MissHandler>,
        plan: Box<Plan>,
        /// Only an answer that was requested upstream after this time will do.
        not_before: Time,
    },
    /// Forward through the pool without caching.
    Relay {
        pool: Arc<Pool>,
        /// Why a search or a compare bypasses the cache. It is absent for any other request.
        reason: Option<BypassReason>,
    },
    /// Have a fetch that waits between two pages go on, in the task that it already has.
    NextPage { fetch: PausedFetch, page_size: u32 },
}

impl Job {
    /// Makes the job for a cacheable search or compare that was no hit.
    pub(super) fn miss(handler: Arc<MissHandler>, plan: Plan, not_before: Time) -> Self {
        Self(Work::Miss { handler, plan: Box::new(plan), not_before })
    }

    /// Makes the job for a search or compare that bypasses the cache.
    pub(super) fn bypass(pool: Arc<Pool>, reason: BypassReason) -> Self {
        Self(Work::Relay { pool, reason: Some(reason) })
    }

    /// Makes the job for any other request, such as a "Who am I?".
    pub(in crate::proxy) fn relay(pool: Arc<Pool>) -> Self {
        Self(Work::Relay { pool, reason: None })
    }

    /// Makes the job for the next page of a search whose earlier pages came from the directory.
    pub fn next_page(fetch: PausedFetch, page_size: u32) -> Self {
        Self(Work::NextPage { fetch, page_size })
    }

    /// Answers the request in `body`, which came at `began`, through `reply`. If that fails, the
    /// client gets an error.
    pub async fn run(self, body: Arc<[u8]>, began: Time, mut reply: Reply) {
        let result = match self.0 {
            Work::Miss { handler, plan, not_before } => {
                let equivalent = plan.key.compare().map(|compare| compare.equivalent_search());
                // The router has parsed the same bytes.
                let Ok(search) = Search::parse(equivalent.as_deref().unwrap_or(&body)) else {
                    return;
                };

                let mut wait = RestartWait::new(&handler.servers, began);
                loop {
                    let result = handler.answer(&search, &plan, not_before, &mut reply).await;
                    if !waits_for_restart(&result, &mut wait, &reply).await {
                        break result;
                    }
                }
            }
            Work::Relay { pool, reason } => {
                reply.cache_status = reason.map(CacheStatus::Bypass);

                let mut wait = RestartWait::new(&pool.servers, began);
                loop {
                    let result = Box::pin(Fetch::new(&pool, &body, &mut reply, None).run()).await;
                    if !waits_for_restart(&result, &mut wait, &reply).await {
                        break result;
                    }
                }
            }
            Work::NextPage { fetch, page_size } => {
                let Some(unserved) = fetch.resume(PageRequest { reply, page_size }) else { return };
                reply = unserved.reply;
                Err(Failure::lost("the paged search has ended"))
            }
        };

        if let Err(failure) = result {
            debug!(cause = %failure, "fetch failed");
            reply.fail(&failure);
        }
    }
}

/// Waits for a server if an attempt's `result` calls for that, and tells whether to make another.
async fn waits_for_restart(
    result: &Result<(), Failure>,
    wait: &mut RestartWait<'_>,
    reply: &Reply,
) -> bool {
    let Err(failure) = result else { return false };
    !reply.has_begun() && reply.unless_withdrawn(wait.allows_retry(failure)).await == Some(true)
}
