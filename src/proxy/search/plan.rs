//! Decides from the request alone whether a search may be cached, and under which rule.
//!
//! Only public identities are cached: anonymous, and each `[[public]]` account. Each has its own
//! partition of the cache, and its own pool of connections.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::{FeedLiveness, Key, LifetimeSummary, Partition};
use crate::clock::Time;
use crate::config::Config;
use crate::ldap::{Dn, Match, Search, filter};
use crate::metrics::BypassReason;
use crate::policy::{self, EffectiveRule, Rules, Selection};
use crate::proxy::invalidation::WatchMemory;
use crate::proxy::partitions::Partitions;
use crate::upstream::Pool;

/// Makes plans under one configuration.
pub struct Planner {
    pub rules: Rules,
    pub partitions: Arc<Partitions>,
    /// The setting `limits.max_filter_depth`.
    pub max_filter_depth: usize,
    /// The watches that have lifetimes of their own.
    watches: Vec<WatchRules>,
}

/// The rules that hold within one watch's subtree while its feed is running.
struct WatchRules {
    base: Dn,
    rules: Rules,
    memory: Arc<WatchMemory>,
    /// How recently the feed has vouched for the answers of each public identity.
    feeds: Vec<(Partition, Arc<FeedLiveness>)>,
}

/// A search's rule with the lifetimes of a watch, and the feed on which those depend.
pub struct WatchedRule {
    pub rule: Arc<EffectiveRule>,
    pub feed: Arc<FeedLiveness>,
}

/// How to fetch and store the answer to one cacheable search.
pub struct Plan {
    /// The key under which the answer is stored.
    pub key: Key,
    /// The partition of the identity that asks.
    pub partition: Partition,
    /// The connections that are bound as that identity.
    pub pool: Arc<Pool>,
    /// The `[[rule]]` that matches, or else the settings of `[cache]`.
    pub rule: Arc<EffectiveRule>,
    /// The same rule under each watch with lifetimes whose subtree holds the search's base.
    pub watched: Vec<WatchedRule>,
}

impl Plan {
    /// Returns the rule under the first watch whose feed is running, if there is one.
    pub fn running_watch(&self) -> Option<&WatchedRule> {
        self.watched.iter().find(|watched| watched.feed.is_running(Time::now()))
    }

    /// Returns the rule whose lifetimes apply now.
    pub fn lifetime_rule(&self) -> &EffectiveRule {
        self.running_watch().map_or(&self.rule, |watched| &watched.rule)
    }

    /// Returns the lifetime of an answer with `lifetimes` that is fetched now, without jitter.
    pub fn lifetime(&self, lifetimes: &LifetimeSummary) -> Duration {
        self.lifetime_rule().lifetime(lifetimes, 0.0)
    }
}

impl Planner {
    /// Makes the planner for the rules of `config`, and for the public identities in `partitions`.
    /// `memories` has one item for each `[[watch]]`.
    pub fn new(
        config: &Config,
        partitions: Arc<Partitions>,
        memories: &[Arc<WatchMemory>],
    ) -> Self {
        let mut watches = Vec::new();
        for (watch, memory) in config.watch.iter().zip(memories) {
            let Some(base) = watch.base.as_ref().filter(|_| watch.has_lifetimes()) else {
                continue;
            };
            let feeds =
                partitions.identities().map(|it| (it.partition, memory.liveness(it.partition)));
            watches.push(WatchRules {
                base: base.dn.clone(),
                rules: Rules::under_watch(config, watch),
                memory: Arc::clone(memory),
                feeds: feeds.collect(),
            });
        }

        let max_filter_depth = config.limits.max_filter_depth;
        Self { rules: Rules::new(config), partitions, max_filter_depth, watches }
    }

    /// Returns the plan for `search` as the identity of `partition`, or why it bypasses the cache.
    pub fn plan(&self, partition: Partition, search: &Search) -> Result<Plan, BypassReason> {
        let pool = self.partitions.pool(partition).ok_or(BypassReason::Private)?;

        if filter::check(search.filter, self.max_filter_depth).is_err() {
            return Err(BypassReason::Undecodable);
        }
        let attributes = search.attributes().map_err(|_| BypassReason::Undecodable)?;
        if Selection::is_too_long(&attributes) {
            return Err(BypassReason::LargeRequest);
        }

        let base = Dn::parse(search.base);
        if let Some(reason) = policy::bypass_reason(search, base.as_ref()) {
            return Err(reason);
        }

        // If the base's spelling leaves open which rule applies, none can be relied on.
        let (rule, applies) = self.rules.rule_for(base.as_ref(), search.filter);
        if !rule.config.cache || applies == Match::Maybe {
            return Err(BypassReason::Rule);
        }

        Ok(Plan {
            key: Key::new(partition, search),
            partition,
            pool: Arc::clone(pool),
            rule: Arc::clone(rule),
            watched: self.watched_rules(partition, base.as_ref(), search),
        })
    }

    /// Returns the rule for `search`, whose base is `base`, under each watch whose feed covers it.
    fn watched_rules(
        &self,
        partition: Partition,
        base: Option<&Dn>,
        search: &Search,
    ) -> Vec<WatchedRule> {
        let watched_rule = |watch: &WatchRules| {
            base.filter(|base| watch.covers(base))?;
            let (_, feed) = watch.feeds.iter().find(|(covered, _)| *covered == partition)?;

            // No feed shortens the life of an answer that ignores writes.
            let (rule, _) = watch.rules.rule_for(base, search.filter);
            let watched = WatchedRule { rule: Arc::clone(rule), feed: Arc::clone(feed) };
            rule.config.invalidate_on_write.then_some(watched)
        };
        self.watches.iter().filter_map(watched_rule).collect()
    }

    /// Returns the plan and the request's body (its operation and controls) for the search in a
    /// stored answer's key. Returns `None` if this configuration would not cache that search.
    pub fn plan_for_key(&self, key: &Key) -> Option<(Plan, Vec<u8>)> {
        let (partition, request) = key.decode()?;
        let search = Search::parse(&request).ok()?;
        let plan = self.plan(partition, &search).ok()?;
        Some((plan, request))
    }
}

impl WatchRules {
    /// Tells whether the feed reports the changes under a search's `base`.
    fn covers(&self, base: &Dn) -> bool {
        base.lies_under(&self.base) == Match::Yes && !self.memory.may_be_in_nested_context(base)
    }
}
