//! The indexes of one configuration, as the rest of the proxy uses them.

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::contents::{Found, LookupBuffer};
use super::definition::Definition;
use super::load::load;
use super::obstacle::Obstacle;
use super::state::Index;
use super::upkeep::keep_up;
use crate::cache::{Answer, Content, Expiry, Partition, Tags};
use crate::clock::Time;
use crate::config::Config;
use crate::ldap::{Messages, Search};
use crate::metrics::{Label, Metrics};
use crate::proxy::search::cache_view::CacheView;
use crate::proxy::search::plan::Plan;

/// One item for each `[[preload]]` with an `index`.
pub struct Indexes(Vec<ConfiguredIndex>);

/// One index in one configuration.
struct ConfiguredIndex {
    /// The position of its `[[preload]]` among them all, from 1.
    number: usize,
    /// The index, or the label of the reason why its search bypasses the cache.
    index: Result<Arc<Index>, &'static str>,
}

/// What a trial load of one index has shown.
pub struct IndexReport {
    /// The position of its `[[preload]]` among them all, from 1.
    pub number: usize,
    pub outcome: Result<LoadedIndex, String>,
}

/// The facts about a table that was loaded.
pub struct LoadedIndex {
    pub entries: usize,
    /// What it counts for against `cache.max_size`.
    pub bytes: usize,
    pub duration: Duration,
    /// Whether the server's size limit has made it read in parts.
    pub is_in_parts: bool,
    /// The lifetime of its absences, unless a `[[watch]]` gives them a longer one.
    pub unwatched_negative_ttl: Option<Duration>,
    /// Why some or all lookups go to the directory.
    pub problems: Vec<String>,
}

impl Indexes {
    /// Makes the indexes of `config`. Those of `earlier` that have the same `[[preload]]` are kept
    /// with their tables, so it must be given only if nothing else that they depend on differs.
    pub fn new(
        config: &Config,
        cache: &Arc<CacheView>,
        metrics: &Arc<Metrics>,
        earlier: Option<&Self>,
    ) -> Self {
        let mut unclaimed: Vec<_> = earlier.into_iter().flat_map(|it| &it.0).collect();
        let preloads = (1..).zip(&config.preload).filter(|(_, preload)| !preload.index.is_empty());

        let configured = preloads.map(|(number, preload)| {
            let is_same = |configured: &&ConfiguredIndex| {
                configured.index.as_ref().is_ok_and(|index| index.definition.preload == *preload)
            };
            if let Some(position) = unclaimed.iter().position(is_same) {
                return ConfiguredIndex { number, index: unclaimed.remove(position).index.clone() };
            }

            let new = |it| Arc::new(Index::new(it, Arc::clone(cache), Arc::clone(metrics)));
            let index = Definition::new(preload, &cache.planner).map(new).map_err(Label::label);
            ConfiguredIndex { number, index }
        });
        Self(configured.collect())
    }

    /// Starts the task of each new index, and ends those of `earlier` that were not kept.
    pub fn start(&self, earlier: Option<&Self>) {
        for index in earlier.into_iter().flat_map(Self::usable).filter(|it| !self.has(it)) {
            index.retirement.cancel();
        }

        for configured in &self.0 {
            match &configured.index {
                Ok(index) if earlier.is_some_and(|earlier| earlier.has(index)) => {}
                Ok(index) => _ = tokio::spawn(keep_up(Arc::clone(index))),
                Err(reason) => {
                    warn!(preload = configured.number, reason, "an index bypasses the cache")
                }
            }
        }
    }

    /// Tells whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Puts the responses to `search` in `buffer`, if an index has them and was loaded after
    /// `not_before`. Tells whether one has. The filter must have passed `filter::check`.
    #[inline]
    pub fn hit(
        &self,
        partition: Partition,
        search: &Search,
        not_before: Time,
        now: Time,
        buffer: &mut LookupBuffer,
    ) -> bool {
        self.usable().any(|index| {
            let found = index.answer(partition, search, now, buffer);
            found.is_ok_and(|found| now < found.deadline && found.loaded_at > not_before)
        })
    }

    /// Brings the rows that up to `N` `searches` look for into the CPU's cache.
    pub fn prefetch<'a, const N: usize>(
        &self,
        partition: Partition,
        searches: impl Iterator<Item = Search<'a>> + Clone,
    ) {
        for index in self.usable().filter(|index| index.definition.plan.partition == partition) {
            let Some(contents) = index.read() else { continue };

            let mut hashes = [None; N];
            for (hash, search) in hashes.iter_mut().zip(searches.clone()) {
                let value = index.definition.likely_value_in(&search);
                *hash = value.and_then(|(key, value)| contents.table.keys.hash(key, value));
            }
            contents.table.prefetch(hashes);
        }
    }

    /// Returns an answer to `search` that may be served in an outage, if an index has one. `plan`
    /// is that of the search.
    pub fn stale_answer(&self, plan: &Plan, search: &Search) -> Option<Answer> {
        let now = Time::now();
        self.usable().find_map(|index| {
            let (messages, found) = answer(index, plan.partition, search, now).ok()?;
            let Found { lifetimes, loaded_at, deadline } = found;

            let has_had_lifetime = !plan.rule.lifetime(&lifetimes, 0.0).is_zero();
            let stale_until = deadline + plan.rule.stale_if_error;
            if !has_had_lifetime || lifetimes.has_dynamic || now >= stale_until {
                return None;
            }

            let content = Content::new(messages, lifetimes, loaded_at);
            let expiry =
                Expiry { refresh_at: Time::NEVER, deadline, stale_until, keep_until: stale_until };
            Some(Answer::new(plan.key.clone(), content, expiry, Tags::default(), false))
        })
    }

    /// Returns for how long an index answers `search`, or else why each one does not.
    pub fn explain(
        &self,
        partition: Partition,
        search: &Search,
    ) -> Result<(usize, Duration), Vec<String>> {
        let now = Time::now();
        let mut reasons = Vec::new();
        for ConfiguredIndex { number, index } in &self.0 {
            let reason = match index.as_ref().map(|it| (it, answer(it, partition, search, now))) {
                Ok((index, Ok((_, found)))) if now < found.deadline => {
                    let expected = index
                        .read()
                        .map(|it| it.lifetimes.expected_deadline(&found.lifetimes, now));
                    return Ok((*number, expected.unwrap_or(found.deadline).since(now)));
                }
                Ok((_, Ok(_))) => Obstacle::Expired.to_string(),
                Ok((index, Err(obstacle))) => match (obstacle, &*index.last_failure.lock()) {
                    (Obstacle::NotLoaded, Some(cause)) => format!("{obstacle}: {cause}"),
                    _ => obstacle.to_string(),
                },
                Err(reason) => format!("its search bypasses the cache ({reason})"),
            };
            reasons.push(format!("[[preload]] {number} does not answer, because {reason}"));
        }
        Err(reasons)
    }

    /// Tells whether some table may still answer a lookup, if only a stale one in an outage.
    pub fn may_answer(&self) -> bool {
        let now = Time::now();
        self.usable().any(|index| {
            let stale_if_error = index.definition.plan.rule.stale_if_error;
            let contents = index.read_usable();
            contents.is_some_and(|it| now < it.lifetimes.latest_deadline(now) + stale_if_error)
        })
    }

    /// Returns the number of entries in all tables, and the bytes that they count for.
    pub fn entries_and_bytes(&self) -> (usize, usize) {
        let tables = self.usable().filter_map(|index| index.read());
        tables.fold((0, 0), |(entries, bytes), it| {
            (entries + it.table.len(), bytes + it.table.size())
        })
    }

    /// Loads each index once, for `ttldap check`. None may have been started.
    pub async fn try_loads(&self) -> Vec<IndexReport> {
        let mut reports = Vec::new();
        for ConfiguredIndex { number, index } in &self.0 {
            let outcome = match index {
                Ok(index) => try_load(index).await,
                Err(reason) => Err(format!("its search bypasses the cache ({reason})")),
            };
            reports.push(IndexReport { number: *number, outcome });
        }
        reports
    }

    fn usable(&self) -> impl Iterator<Item = &Arc<Index>> {
        self.0.iter().filter_map(|configured| configured.index.as_ref().ok())
    }

    fn has(&self, index: &Arc<Index>) -> bool {
        self.usable().any(|own| Arc::ptr_eq(own, index))
    }
}

/// Returns the responses that `index` has for `search`. Their lifetime may be over.
fn answer<'a>(
    index: &'a Index,
    partition: Partition,
    search: &Search<'a>,
    now: Time,
) -> Result<(Messages, Found), Obstacle<'a>> {
    let mut buffer = LookupBuffer::default();
    let found = index.answer(partition, search, now, &mut buffer)?;
    Ok((buffer.responses.take(), found))
}

async fn try_load(index: &Index) -> Result<LoadedIndex, String> {
    let began = Time::now();
    let is_in_parts = load(index).await.map_err(|error| error.to_string())?;
    let contents = index.read().ok_or_else(|| Obstacle::NotLoaded.to_string())?;

    let keys = index.definition.keys().iter().enumerate();
    let hidden = keys.filter(|&(key, _)| contents.table.has_hidden_values(key));
    let mut problems: Vec<_> = hidden.map(|(_, name)| Obstacle::Hidden(name).to_string()).collect();
    if problems.is_empty() && contents.table.len() > 0 && !contents.samples.has_found() {
        problems.push("a lookup of one of its entries did not bring just that entry".to_owned());
    }

    let negative_ttl = index.definition.plan.rule.negative_ttl;
    let is_prolonged = index.watched_rule().is_some_and(|rule| rule.negative_ttl > negative_ttl);
    Ok(LoadedIndex {
        entries: contents.table.len(),
        bytes: contents.table.size(),
        duration: Time::now().since(began),
        is_in_parts,
        unwatched_negative_ttl: (!is_prolonged).then_some(negative_ttl),
        problems,
    })
}
