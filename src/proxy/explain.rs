//! Answers `ttldap explain`: says in plain words whether a search is cached, and why.
//!
//! If there is no fresh answer, it asks the directory to see what would become of one. It never
//! stores what it reads.

use std::sync::Arc;
use std::time::Duration;

use super::partitions::Partitions;
use super::search::{CacheView, Indexes, Plan};
use crate::cache::{Answer, LifetimeSummary, Partition};
use crate::clock::Time;
use crate::config::Preload;
use crate::ldap::{self, Dn, Entry, Match, Search};
use crate::metrics::{BypassReason, CacheStatus, Label, MissReason};
use crate::policy::{self, EffectiveRule};
use crate::upstream::Failure;

/// How many similar answers are listed for a search that is not cached.
const MAX_SIMILAR: usize = 5;

/// Explains searches under one configuration.
pub struct Explainer<'a> {
    pub cache: &'a Arc<CacheView>,
    pub indexes: &'a Indexes,
    /// The `[[preload]]` sections, so that a search can be shown as one of them.
    pub preloads: &'a [Preload],
}

/// The lines to print, each as a heading and its text.
pub type Explanation = Vec<(&'static str, String)>;

impl Explainer<'_> {
    /// Explains `question`, which is a search in the terms of a `[[preload]]` section.
    pub async fn explain(&self, question: &Preload) -> Explanation {
        let request = question.request();
        let Ok(search) = Search::parse(&request) else {
            return vec![not_cached(CacheStatus::Bypass(BypassReason::Undecodable))];
        };
        let plan = match self.cache.planner.plan(Partitions::named(&question.r#as), &search) {
            Ok(plan) => plan,
            Err(reason) => return self.explain_bypass(&search, reason),
        };

        let copy = self.cache.lookup(&plan.key);
        let now = Time::now();
        let mut lines = match copy.as_deref() {
            Some(copy) if now < copy.deadline() => explain_hit(copy, &plan, now),
            copy => match self.indexes.explain(plan.partition, &search) {
                Ok((number, time_left)) => vec![
                    ("cached", format!("yes, for {} more", show_duration(time_left))),
                    ("because of", format!("the index of [[preload]] {number}")),
                ],
                Err(reasons) => {
                    let mut lines = self.explain_miss(&search, &plan, copy, now).await;
                    lines.extend(reasons.into_iter().map(|reason| ("index", reason)));
                    lines
                }
            },
        };
        lines.insert(1, ("rule", describe_rule(&plan.rule)));

        if let Some(note) = self.cache.invalidation_table.last_drop(&plan.key) {
            let age = show_duration(now.since(note.at));
            lines.push(("last drop", format!("{age} ago, by {}", note.text)));
        }

        let is_same_search = |preload: &Preload| {
            preload.index.is_empty()
                && preload.request() == request
                && Partitions::named(&preload.r#as) == plan.partition
        };
        if self.preloads.iter().any(is_same_search) {
            lines.push(("preloaded", "yes".to_owned()));
        }
        lines
    }

    /// Explains a search that is never cached.
    fn explain_bypass(&self, search: &Search, reason: BypassReason) -> Explanation {
        let mut lines = vec![not_cached(CacheStatus::Bypass(reason))];
        if reason != BypassReason::Rule {
            return lines;
        }

        let base = Dn::parse(search.base);
        let (rule, applies) = self.cache.planner.rules.rule_for(base.as_ref(), search.filter);
        lines.push(("rule", describe_rule(rule)));
        if applies == Match::Maybe {
            let cause = "the base's spelling, which may or may not be under the rule's";
            lines.push(("because of", cause.to_owned()));
        }
        lines
    }

    /// Explains a search that may be cached, but has no stored answer or only the expired `copy`.
    async fn explain_miss(
        &self,
        search: &Search<'_>,
        plan: &Plan,
        copy: Option<&Answer>,
        now: Time,
    ) -> Explanation {
        let reason = self.cache.miss_reason(&plan.key, copy);
        let mut lines = vec![not_cached(CacheStatus::Miss(reason))];

        let stale_for = copy.map_or(Duration::ZERO, |copy| copy.stale_until().since(now));
        if !stale_for.is_zero() {
            let text = format!("served in an outage for {} more", show_duration(stale_for));
            lines.push(("stale copy", text));
        }

        lines.push(("if fetched", self.predict_fetch(search, plan).await));
        for similar in self.find_similar(search, plan.partition).await {
            lines.push(("similar", similar));
        }
        lines
    }

    /// Reads the answer from the directory, and says whether and for how long it would be stored.
    async fn predict_fetch(&self, search: &Search<'_>, plan: &Plan) -> String {
        let (_, request) = plan.widen(search);

        let mut lifetimes = LifetimeSummary::default();
        let mut size = 0;
        let mut shortest_lived = Vec::new();
        let visit = |body: &[u8]| {
            size += body.len();
            let Ok(entry) = Entry::parse(body) else { return };
            plan.lifetime_of(&entry).add_to(&mut lifetimes);
            if lifetimes.shortest.is_some_and(|it| it.position + 1 == lifetimes.entry_count) {
                shortest_lived = entry.dn.to_vec();
            }
        };
        let done = match plan.pool.read(&request, visit).await {
            Ok(done) => done,
            Err(Failure::Refused(_)) => {
                return describe_status(CacheStatus::Bypass(BypassReason::AccountRefused));
            }
            Err(failure) => return format!("unknown, because the directory failed: {failure}"),
        };

        let lifetime = plan.lifetime(&lifetimes);
        let cause =
            cause_of_lifetime(plan, plan.running_watch().is_some(), &lifetimes, &shortest_lived);
        let (reason, detail) = if !policy::is_complete(done.body()) {
            (MissReason::Incomplete, ldap::describe_result(done.body()))
        } else if lifetime.is_zero() {
            (MissReason::ZeroLifetime, cause)
        } else if size > self.cache.largest_answer {
            (MissReason::TooLarge, format!("about {size} bytes"))
        } else {
            return format!("stored for {}, because of {cause}", show_duration(lifetime));
        };
        format!("not stored, {}: {detail}", reason.label())
    }

    /// Describes fresh answers with the same base and filter. A client's search often differs from
    /// the administrator's in the rest, such as its attributes or its size limit. `partition` is
    /// the part of the cache that belongs to the identity that asks.
    async fn find_similar(&self, search: &Search<'_>, partition: Partition) -> Vec<String> {
        let cache = Arc::clone(self.cache);
        let base = search.base.to_vec();
        let filter = search.filter.raw.to_vec();

        // It passes over the whole cache, so it must not hold up a thread that serves clients.
        let scan = move || {
            let answers = cache.answers(Time::now());
            let similar =
                answers.filter_map(|it| describe_if_similar(&it, &base, &filter, partition));
            similar.take(MAX_SIMILAR).collect()
        };
        tokio::task::spawn_blocking(scan).await.unwrap_or_default()
    }
}

/// Describes the search of `answer`, if that is fresh and has this base and this encoded filter.
fn describe_if_similar(
    answer: &Answer,
    base: &[u8],
    filter: &[u8],
    partition: Partition,
) -> Option<String> {
    let (answer_partition, request) = answer.key.decode()?;
    let search = Search::parse(&request).ok()?;
    let time_left = answer.deadline().since(Time::now());
    if !search.base.eq_ignore_ascii_case(base)
        || search.filter.raw != filter
        || time_left.is_zero()
        || answer.key.compare().is_some()
    {
        return None;
    }

    let attributes = search.attributes().ok()?.join(&b' ');
    let control_oids: Vec<_> = search.controls.iter().map(|control| control.oid).collect();
    Some(format!(
        "cached for {} more{}: base {:?}, scope {}, aliases {}, size limit {}, \
         attributes {:?}, controls {:?}",
        show_duration(time_left),
        if answer_partition == partition { "" } else { " for another identity" },
        ldap::excerpt(search.base),
        search.scope.label(),
        if search.follows_aliases() { "followed" } else { "not followed" },
        search.size_limit,
        ldap::excerpt(&attributes),
        ldap::excerpt(&control_oids.join(&b' ')),
    ))
}

/// Explains a search whose stored answer is fresh.
fn explain_hit(answer: &Answer, plan: &Plan, now: Time) -> Explanation {
    let content = &answer.content;
    let is_watched = answer.fallback.as_ref().is_some_and(|it| it.feed.is_running(now));
    let deadline = if is_watched { answer.expiry.deadline } else { answer.deadline() };

    let cause = if answer.is_provisional {
        "a write whose outcome is unknown".to_owned()
    } else {
        let shortest = content.lifetimes.shortest;
        let entry = shortest.and_then(|it| content.messages.entries().nth(it.position as usize));
        let dn = entry.map_or(&[][..], |entry| entry.dn);
        cause_of_lifetime(plan, is_watched, &content.lifetimes, dn)
    };

    let time_left = show_duration(deadline.since(now));
    let entries = content.lifetimes.entry_count;
    let bytes = content.messages.size();
    let age = show_duration(now.since(content.requested_at));
    vec![
        ("cached", format!("yes, for {time_left} more")),
        ("because of", cause),
        ("answer", format!("entries: {entries}, bytes: {bytes}, age: {age}")),
    ]
}

/// Names the entry or the setting that decides an answer's lifetime. `shortest_lived` is the DN of
/// the entry that states the shortest lifetime, if any states one. `is_watched` says that a watch's
/// lifetimes apply.
fn cause_of_lifetime(
    plan: &Plan,
    is_watched: bool,
    lifetimes: &LifetimeSummary,
    shortest_lived: &[u8],
) -> String {
    let rule = if is_watched { plan.lifetime_rule() } else { &plan.rule };
    let lifetime = rule.lifetime(lifetimes, 0.0);
    let shown = show_duration(lifetime);

    if rule.is_for_root_dse {
        return match lifetimes.shortest {
            Some(_) => "the clock or change counter in the root DSE".to_owned(),
            None => format!("root_dse_ttl less up to 10% ({shown})"),
        };
    }
    if lifetimes.shortest.is_some_and(|shortest| shortest.lifetime() == lifetime) {
        return format!("the entry {:?}, which states {shown}", ldap::excerpt(shortest_lived));
    }
    let setting = if lifetimes.entry_count == 0 && lifetime == rule.negative_ttl {
        "negative_ttl, as there are no entries"
    } else if lifetime == rule.default_ttl && !plan.reads_ttl {
        "default_ttl less up to 10%, as cache.read_ttl is false"
    } else if lifetimes.has_unstated && lifetime == rule.default_ttl {
        "default_ttl less up to 10%, as an entry has no readable ttl"
    } else {
        "max_ttl"
    };
    if lifetime != plan.rule.lifetime(lifetimes, 0.0) {
        return format!("{setting} ({shown}), while the change feed of its [[watch]] is running");
    }
    format!("{setting} ({shown})")
}

/// Says which `[[rule]]` this is, by its number and its conditions.
fn describe_rule(rule: &EffectiveRule) -> String {
    if rule.is_for_root_dse {
        return "none applies to the root DSE".to_owned();
    }
    let Some(number) = rule.number else { return "none matches, so [cache] applies".to_owned() };

    let mut text = format!("number {number}");
    if let Some(base) = &rule.config.base {
        text += &format!(", base {:?}", base.text);
    }
    if let Some(class) = &rule.config.object_class {
        text += &format!(", object_class {class:?}");
    }
    text
}

/// Returns the first line for a search that would be a miss or a bypass.
fn not_cached(cache_status: CacheStatus) -> (&'static str, String) {
    ("cached", format!("no, {}", describe_status(cache_status)))
}

/// Gives the labels that the metrics have for a status, and then what they mean.
fn describe_status(cache_status: CacheStatus) -> String {
    format!(
        "{} ({}). {}",
        cache_status.outcome().label(),
        cache_status.reason().unwrap_or_default(),
        cache_status.meaning()
    )
}

/// Shows whole seconds, or milliseconds for less than one second.
fn show_duration(duration: Duration) -> String {
    match duration.as_secs() {
        0 if !duration.is_zero() => format!("{}ms", duration.as_millis()),
        seconds => format!("{seconds}s"),
    }
}
