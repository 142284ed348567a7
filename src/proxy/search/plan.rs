//! Decides from the request alone whether a search may be cached, and under which rule.
//!
//! Only public identities are cached: anonymous, and each `[[public]]` account. Each has its own
//! partition of the cache, and its own pool of connections.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Content, FeedLiveness, Key, LifetimeSummary, Partition};
use crate::clock::Time;
use crate::config::Config;
use crate::ldap::deref::{self, DerefRequest};
use crate::ldap::{Compare, Dn, Entry, Match, Search, filter};
use crate::metrics::BypassReason;
use crate::policy::{self, EffectiveRule, EntryLifetime, Rules, Selection, root_dse};
use crate::proxy::invalidation::WatchMemory;
use crate::proxy::partitions::Partitions;
use crate::upstream::Pool;

/// Makes plans under one configuration.
pub struct Planner {
    pub rules: Rules,
    pub partitions: Arc<Partitions>,
    /// The setting `limits.max_filter_depth`.
    pub max_filter_depth: usize,
    /// The setting `cache.read_ttl`.
    reads_ttl: bool,
    /// The rule for the root DSE, if copies of that are stored.
    root_dse_rule: Option<Arc<EffectiveRule>>,
    /// The watches that have lifetimes of their own.
    watches: Vec<WatchRules>,
}

/// The rules that hold within one watch's subtree while its feed is running.
struct WatchRules {
    scope: Arc<WatchScope>,
    rules: Rules,
    /// How recently the feed has vouched for the answers of each public identity.
    feeds: Vec<(Partition, Arc<FeedLiveness>)>,
}

/// The entries whose changes one watch's feed reports.
struct WatchScope {
    base: Dn,
    memory: Arc<WatchMemory>,
}

/// A search's rule with the lifetimes of a watch, and the feed on which those depend.
pub struct WatchedRule {
    pub rule: Arc<EffectiveRule>,
    pub feed: Arc<FeedLiveness>,
    scope: Arc<WatchScope>,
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
    watched: Vec<WatchedRule>,
    /// Whether the search has the dereference control.
    pub dereferences: bool,
    /// Whether the lifetimes that entries state are asked for and read (`cache.read_ttl`).
    pub reads_ttl: bool,
}

impl Plan {
    /// Lists the rule under each watch whose feed reports all the entries in `content`. Those that
    /// the dereference control has pulled in may lie anywhere.
    pub fn watches_of(&self, content: &Content) -> impl Iterator<Item = &WatchedRule> {
        self.watched.iter().filter(move |watched| {
            let is_covered =
                |dn| Dn::parse_returned(dn).is_some_and(|it| watched.scope.covers(&it));
            !self.dereferences || deref::targets_in(&content.messages).all(|it| is_covered(it.dn))
        })
    }

    /// Returns the rule under the first watch, if there is one.
    pub fn first_watch(&self) -> Option<&WatchedRule> {
        self.watched.first()
    }

    /// Returns the rule under the first watch whose feed is running, if there is one.
    pub fn running_watch(&self) -> Option<&WatchedRule> {
        self.watched.iter().find(|watched| watched.feed.is_running(Time::now()))
    }

    /// Returns what the proxy adds to the attribute list of `search`, and the request with that.
    pub fn widen<'a>(&'a self, search: &Search<'a>) -> (Selection<'a>, Vec<u8>) {
        // The root DSE states no lifetime, and servers differ in what they return of it for `*`.
        if self.rule.is_for_root_dse || !self.reads_ttl {
            return (Selection::unchanged(), search.to_body());
        }

        let asked = search.attributes().unwrap_or_default();
        let selection = Selection::new(&asked, self.rule.extra_attributes());
        let request = search.with_attributes(selection.widened(&asked));
        (selection, request)
    }

    /// Returns what `entry`, which came for the widened request, says of its lifetime.
    pub fn lifetime_of(&self, entry: &Entry) -> EntryLifetime {
        if self.rule.is_for_root_dse {
            return root_dse::lifetime(entry);
        }
        if !self.reads_ttl {
            return EntryLifetime::Unstated;
        }
        EntryLifetime::of(entry, self.rule.config.dns_ttl)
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
                scope: Arc::new(WatchScope { base: base.dn.clone(), memory: Arc::clone(memory) }),
                rules: Rules::under_watch(config, watch),
                feeds: feeds.collect(),
            });
        }

        Self {
            rules: Rules::new(config),
            partitions,
            max_filter_depth: config.limits.max_filter_depth,
            reads_ttl: config.cache.read_ttl,
            root_dse_rule: EffectiveRule::for_root_dse(&config.cache).map(Arc::new),
            watches,
        }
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
        let (rule, watched) =
            match (policy::bypass_reason(search, base.as_ref()), &self.root_dse_rule) {
                (Some(BypassReason::RootDse), Some(rule)) if root_dse::may_store(search) => {
                    (rule, Vec::new())
                }
                (Some(reason), _) => return Err(reason),
                (None, _) => {
                    // If the base's spelling leaves open which rule applies, none can be relied on.
                    let (rule, applies) = self.rules.rule_for(base.as_ref(), search.filter);
                    if !rule.config.cache || applies == Match::Maybe {
                        return Err(BypassReason::Rule);
                    }
                    (rule, self.watched_rules(partition, base.as_ref(), search))
                }
            };

        let dereferences = match DerefRequest::among(search.controls) {
            Ok(None) => false,
            Ok(Some(request)) if policy::may_cache_dereferencing(&request, rule) => true,
            Ok(Some(_)) | Err(_) => return Err(BypassReason::Control),
        };
        Ok(Plan {
            key: Key::new(partition, search),
            partition,
            pool: Arc::clone(pool),
            rule: Arc::clone(rule),
            watched,
            dereferences,
            reads_ttl: self.reads_ttl,
        })
    }

    /// Does the same as [`Self::plan`] for `compare`, which has the rule of its equivalent search.
    pub fn plan_compare(
        &self,
        partition: Partition,
        compare: &Compare,
    ) -> Result<Plan, BypassReason> {
        self.partitions.pool(partition).ok_or(BypassReason::Private)?;
        if let Some(reason) = policy::compare_bypass_reason(compare) {
            return Err(reason);
        }

        let request = compare.equivalent_search();
        let search = Search::parse(&request).map_err(|_| BypassReason::Undecodable)?;
        Ok(Plan { key: Key::of_compare(partition, compare), ..self.plan(partition, &search)? })
    }

    /// Returns the rule for `search`, whose base is `base`, under each watch whose feed covers it.
    fn watched_rules(
        &self,
        partition: Partition,
        base: Option<&Dn>,
        search: &Search,
    ) -> Vec<WatchedRule> {
        let watched_rule = |watch: &WatchRules| {
            base.filter(|base| watch.scope.covers(base))?;
            let (_, feed) = watch.feeds.iter().find(|(covered, _)| *covered == partition)?;

            // No feed shortens the life of an answer that ignores writes.
            let (rule, _) = watch.rules.rule_for(base, search.filter);
            let watched = WatchedRule {
                rule: Arc::clone(rule),
                feed: Arc::clone(feed),
                scope: Arc::clone(&watch.scope),
            };
            rule.config.invalidate_on_write.then_some(watched)
        };
        self.watches.iter().filter_map(watched_rule).collect()
    }

    /// Returns the plan and the request's body (its operation and controls) for the search in a
    /// stored answer's key. Returns `None` if this configuration would not cache that search.
    pub fn plan_for_key(&self, key: &Key) -> Option<(Plan, Vec<u8>)> {
        let (partition, request) = key.decode()?;
        let plan = match key.compare() {
            Some(compare) => self.plan_compare(partition, &compare),
            None => self.plan(partition, &Search::parse(&request).ok()?),
        };
        Some((plan.ok()?, request))
    }
}

impl WatchScope {
    /// Tells whether the feed reports the changes at and below `base`.
    fn covers(&self, base: &Dn) -> bool {
        base.lies_under(&self.base) == Match::Yes && !self.memory.may_be_in_nested_context(base)
    }
}
