//! Keeps the answer of one `[[preload]]` in the cache, so that even a client's first search is a
//! hit.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{info, warn};

use super::refresher::Refresher;
use crate::cache::Answer;
use crate::clock::Time;
use crate::config::Preload;
use crate::ldap::{self, Search};
use crate::metrics::Label;
use crate::proxy::partitions::Partitions;
use crate::proxy::search::{Plan, REFRESH_TICK};

/// The pause after a first failure. It doubles with each further one.
const MIN_RETRY_DELAY: Duration = Duration::from_millis(250);
/// The longest such pause.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(10);

/// Fetches the answer of `preload` whenever it is missing, invalidated or about to expire.
///
/// It runs until it is cancelled, unless the search bypasses the cache and so can never be stored.
pub async fn keep_preloaded(refresher: Arc<Refresher>, preload: Preload) {
    let request = preload.request();
    let Ok(search) = Search::parse(&request) else { return };
    let base = ldap::excerpt(search.base);
    let plan = match refresher.cache.planner.plan(Partitions::named(&preload.r#as), &search) {
        Ok(plan) => plan,
        Err(reason) => {
            warn!(?base, reason = reason.label(), "a preload bypasses the cache");
            return;
        }
    };

    // It is present while the preload is failing, which is logged only when it begins and ends.
    let mut retry_delay: Option<Duration> = None;
    loop {
        sleep(retry_delay.unwrap_or(REFRESH_TICK)).await;

        match (refresh_if_due(&refresher, &plan, &request).await, retry_delay) {
            (Ok(()), None) => {}
            (Ok(()), Some(_)) => {
                info!(?base, "a preload works again");
                retry_delay = None;
            }
            (Err(cause), None) => {
                warn!(?base, cause, "a preload failed, and will be tried again");
                retry_delay = Some(MIN_RETRY_DELAY);
            }
            (Err(_), Some(last_delay)) => retry_delay = Some(MAX_RETRY_DELAY.min(last_delay * 2)),
        }
    }
}

/// Fetches the answer unless the stored one will do until the next tick. The error says why no
/// answer could be stored.
async fn refresh_if_due(refresher: &Refresher, plan: &Plan, request: &[u8]) -> Result<(), String> {
    let cache = &refresher.cache;
    if cache.lookup(&plan.key).is_some_and(|copy| !is_due(&copy)) {
        return Ok(());
    }

    let _slot = refresher.wait_for_slot(plan).await;
    let began = Time::now();
    let result = refresher.refresh(plan, request).await;

    let copy = cache.lookup(&plan.key);
    let is_stored = copy.is_some_and(|copy| Time::now() < copy.deadline());
    // A change during the fetch may have invalidated the answer, which is no failure.
    let was_overtaken = cache.invalidation_table.has_changes_since(began);
    match result {
        Err(failure) => Err(failure.to_string()),
        Ok(()) if is_stored || was_overtaken => Ok(()),
        Ok(()) => Err("its answer is not cacheable".to_owned()),
    }
}

/// Tells whether the time to refresh `answer` comes by the next tick.
fn is_due(answer: &Answer) -> bool {
    let due_at = match answer.expiry.refresh_at {
        // Its rule asks for no refresh, but a preload has one all the same.
        Time::NEVER => answer.refresh_window_start(),
        refresh_at => refresh_at,
    };
    Time::now() + REFRESH_TICK >= due_at.min(answer.deadline())
}
