//! Finds the operator's rule for a search, and works out from it when an answer expires.
//!
//! Each loaded configuration has its [`Rules`]: an [`EffectiveRule`] for each `[[rule]]` table, and
//! one for the searches that match none. The proxy looks up the rule before it fetches a search.
//! Once it has the [`Content`], which is what the directory answered and when, the rule gives the
//! [`Expiry`], which is when that answer is refreshed, expires and is released. The content's
//! [`LifetimeSummary`] is what its entries say of their own lifetimes.
//!
//! Nothing here reads a clock or draws a random number; the caller passes both in.

use std::sync::Arc;
use std::time::Duration;

use super::selection::Usage;
use super::{dns, revalidation};
use crate::cache::{Content, Expiry, LifetimeSummary};
use crate::clock::Time;
use crate::config::{self, Config};
use crate::ldap::ber::Element;
use crate::ldap::{Dn, Match, filter};

/// The rules of one configuration, in the order in which they are tried. The last is the default
/// rule, which has the settings of `[cache]` and matches every search.
pub struct Rules(Vec<Arc<EffectiveRule>>);

impl Rules {
    /// Builds the rules from the `[[rule]]` tables and `[cache]`.
    pub fn new(config: &Config) -> Self {
        Self::with_defaults(config, &config.cache)
    }

    /// Builds the rules as they are while the feed of `watch` is running.
    pub fn under_watch(config: &Config, watch: &config::Watch) -> Self {
        let cache = config::Cache {
            default_ttl: watch.default_ttl.unwrap_or(config.cache.default_ttl),
            negative_ttl: watch.negative_ttl.unwrap_or(config.cache.negative_ttl),
            ..config.cache.clone()
        };
        Self::with_defaults(config, &cache)
    }

    /// Builds the rules from the `[[rule]]` tables, and takes what they leave out from `cache`.
    fn with_defaults(config: &Config, cache: &config::Cache) -> Self {
        let mut rules = Vec::new();
        for (index, rule) in config.rule.iter().enumerate() {
            let number = Some(index + 1);
            rules.push(Arc::new(EffectiveRule::new(rule.clone(), number, cache)));
        }

        let default_rule = EffectiveRule::new(config::Rule::default(), None, cache);
        rules.push(Arc::new(default_rule));
        Self(rules)
    }

    /// Returns whether any rule allows idle refreshes.
    pub fn has_idle_refreshes(&self) -> bool {
        self.0.iter().any(|rule| rule.max_idle_refreshes > 0)
    }

    /// Returns the first rule that may apply to a search, with `Match::Yes` if it surely does, or
    /// `Match::Maybe` if that depends on how the server reads the search's base.
    ///
    /// `base` is `None` if it is not a DN, or is spelled in a way that servers read differently.
    /// `filter` must have passed `filter::check`, which bounds the recursion into it.
    pub fn rule_for(&self, base: Option<&Dn>, filter: Element) -> (&Arc<EffectiveRule>, Match) {
        for rule in &self.0 {
            let applies = rule.applies_to(base, filter);
            if applies != Match::No {
                return (rule, applies);
            }
        }
        unreachable!("the default rule matches every search")
    }
}

/// One `[[rule]]`, with the settings that it leaves out taken from `[cache]`.
#[derive(Debug)]
pub struct EffectiveRule {
    /// The rule as it was written. Read from it only the settings that have no field below.
    pub config: config::Rule,
    /// The rule's position among the `[[rule]]` tables, from 1, or `None` for the default rule.
    pub number: Option<usize>,
    /// The lifetime of an entry that states none, before jitter shortens it.
    pub default_ttl: Duration,
    /// The lifetime of an answer without entries.
    pub negative_ttl: Duration,
    /// The longest that an answer lives after its full fetch, however often it is revalidated.
    pub max_ttl: Duration,
    /// Whether `ttl` values are served reduced by the answer's age.
    pub count_down_ttl: bool,
    /// How many idle refreshes an answer gets: fetches in the background, one for each lifetime,
    /// after a client last used it. The setting is `reload_count`.
    pub max_idle_refreshes: u32,
    /// Whether a hit in the last tenth of a lifetime starts a fetch in the background. A hit also
    /// does so if `max_idle_refreshes` is above 0, since both go by `Expiry::refresh_at`.
    refresh_ahead: bool,
    /// How long past its deadline an answer may be served while no upstream answers.
    pub stale_if_error: Duration,
    /// Whether this is the rule for the root DSE, which no `[[rule]]` covers.
    pub is_for_root_dse: bool,
}

impl EffectiveRule {
    fn new(rule: config::Rule, number: Option<usize>, cache: &config::Cache) -> Self {
        Self {
            default_ttl: rule.default_ttl.unwrap_or(cache.default_ttl),
            negative_ttl: rule.negative_ttl.unwrap_or(cache.negative_ttl),
            max_ttl: rule.max_ttl.unwrap_or(cache.max_ttl),
            count_down_ttl: rule.count_down_ttl.unwrap_or(cache.count_down_ttl),
            max_idle_refreshes: rule.reload_count.unwrap_or(cache.reload_count).0,
            refresh_ahead: rule.refresh_ahead.unwrap_or(cache.refresh_ahead),
            stale_if_error: rule.stale_if_error.unwrap_or(cache.stale_if_error),
            is_for_root_dse: false,
            config: rule,
            number,
        }
    }

    /// Returns the rule for the root DSE, unless no setting has a use for a copy of that.
    pub fn for_root_dse(cache: &config::Cache) -> Option<Self> {
        if cache.root_dse_ttl.is_zero() && cache.stale_if_error.is_zero() {
            return None;
        }
        Some(Self {
            default_ttl: cache.root_dse_ttl,
            negative_ttl: cache.root_dse_ttl.min(cache.negative_ttl),
            max_idle_refreshes: 0,
            is_for_root_dse: true,
            ..Self::new(config::Rule::default(), None, cache)
        })
    }

    /// Returns whether an answer that has no lifetime is stored all the same, for an outage. Only
    /// the root DSE is, since many clients read it before anything else.
    pub fn keeps_answers_without_lifetime(&self) -> bool {
        self.is_for_root_dse && !self.stale_if_error.is_zero()
    }

    /// Returns whether a search's filter requires the rule's `object_class`, and its base lies at
    /// or below the rule's `base`. A condition that the rule leaves out always holds.
    fn applies_to(&self, base: Option<&Dn>, filter: Element) -> Match {
        if let Some(class) = &self.config.object_class
            && !filter::requires_class(filter, class.as_bytes())
        {
            return Match::No;
        }

        let Some(subtree) = &self.config.base else { return Match::Yes };
        match base {
            Some(base) => base.lies_under(&subtree.dn),
            // A base that could not be parsed may be anywhere, but is surely under the root.
            None if subtree.dn == Dn::ROOT => Match::Yes,
            None => Match::Maybe,
        }
    }

    /// Returns the attributes that a fetch must ask for because of this rule's `dns_ttl`,
    /// `propagate` and `revalidate`, each with whether it is a user or an operational attribute.
    /// They come on top of those that every fetch asks for to learn the lifetime.
    pub fn extra_attributes(&self) -> impl Iterator<Item = (&str, Usage)> {
        let dns_attributes: &[&str] = if self.config.dns_ttl { &dns::ATTRIBUTES } else { &[] };
        let unique_attributes = self.config.propagate.iter().map(String::as_str);
        let change_stamps: &[&str] =
            if self.config.revalidate { &revalidation::CHANGE_STAMPS } else { &[] };

        let user = dns_attributes.iter().copied().chain(unique_attributes);
        let operational = change_stamps.iter().map(|&name| (name, Usage::Operational));
        user.map(|name| (name, Usage::User)).chain(operational)
    }

    /// Returns the lifetime of an answer: that of its shortest-lived entry, or `negative_ttl` if it
    /// has no entries, and at most `max_ttl`.
    ///
    /// An entry that states no lifetime has `default_ttl`. `jitter`, from 0 to 1, takes up to a
    /// tenth off that, so that answers that were fetched together do not expire together.
    pub fn lifetime(&self, lifetimes: &LifetimeSummary, jitter: f64) -> Duration {
        let shortest_stated = lifetimes.shortest.map(|shortest| shortest.lifetime());
        let jittered_default = || match jitter {
            0.0 => self.default_ttl,
            _ => self.default_ttl.mul_f64(1.0 - jitter / 10.0),
        };

        let lifetime = match shortest_stated {
            Some(stated) if lifetimes.has_unstated => stated.min(jittered_default()),
            Some(stated) => stated,
            None if lifetimes.has_unstated => jittered_default(),
            None => self.negative_ttl,
        };

        // A compare that is false has found no entry, but has the lifetime of one too.
        let limit = if lifetimes.entry_count == 0 { self.negative_ttl } else { Duration::MAX };
        lifetime.min(limit).min(self.max_ttl)
    }

    /// Returns the times at which an answer with this content is due for a refresh, expires, can no
    /// longer be served in an outage, and can be released.
    ///
    /// `jitter` is as for [`Self::lifetime`]. The deadline is no later than `latest_deadline`.
    /// That is `Time::NEVER` for a new answer. For one that already had a deadline, such as a saved
    /// answer, it is that deadline, so that applying a rule again never extends it.
    pub fn expiry(&self, content: &Content, jitter: f64, latest_deadline: Time) -> Expiry {
        // A revalidation starts the lifetime again, but only within `max_ttl` of the full fetch.
        let start =
            if self.config.revalidate { content.confirmed_at } else { content.requested_at };
        let end_of_lifetime = start + self.lifetime(&content.lifetimes, jitter);
        let end_of_renewals = content.requested_at + self.max_ttl;
        let deadline = end_of_lifetime.min(end_of_renewals).min(latest_deadline);

        // Refresh-ahead and idle refreshes both start in the last tenth of the lifetime.
        let is_refreshed = self.refresh_ahead || self.max_idle_refreshes > 0;
        let last_tenth = deadline.since(start) / 10;
        let refresh_at = if is_refreshed { deadline - last_tenth } else { Time::NEVER };

        // An answer that had no lifetime is never served stale. Nor is one with a dynamic entry,
        // which the directory may have removed by then.
        let had_lifetime = deadline > content.requested_at || self.keeps_answers_without_lifetime();
        let may_be_stale = had_lifetime && !content.lifetimes.has_dynamic;
        let stale_until = if may_be_stale { deadline + self.stale_if_error } else { deadline };

        // An expired answer is worth keeping for as long as a revalidation could renew it.
        let is_renewable = self.config.revalidate && content.validator.is_some();
        let keep_until = if is_renewable { stale_until.max(end_of_renewals) } else { stale_until };

        Expiry { refresh_at, deadline, stale_until, keep_until }
    }

    /// Returns whether a stored answer may be revalidated at `now` instead of being fetched in
    /// full: renewed if the directory shows the same DNs and change stamps (`entryCSN` or
    /// `modifyTimestamp`) as its validator holds.
    pub fn may_renew(&self, content: &Content, now: Time) -> bool {
        if !self.config.revalidate {
            return false;
        }
        let Some(validator) = &content.validator else { return false };

        // A copy that was fetched earlier may lack a change that its timestamps do not show.
        let is_validator_trusted = content.requested_at >= validator.trusted_from;

        // Asking pays only if a copy that proves unchanged gets a full lifetime.
        let end_of_renewals = content.requested_at + self.max_ttl;
        let gets_full_lifetime = now + self.default_ttl <= end_of_renewals;

        is_validator_trusted && gets_full_lifetime
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Answer, Validator};
    use crate::policy::EntryLifetime::{self, *};

    const fn secs(n: u64) -> Duration {
        Duration::from_secs(n)
    }

    /// Fills the rule's gaps from a `[cache]` that has the defaults, but a `max_ttl` of 200 s.
    fn effective(rule: config::Rule) -> EffectiveRule {
        let cache = config::Cache { max_ttl: secs(200), ..config::Cache::default() };
        EffectiveRule::new(rule, None, &cache)
    }

    /// Returns the content of an answer with these entries, requested at the second 1000.
    fn content(entries: &[EntryLifetime]) -> Content {
        let mut lifetimes = LifetimeSummary::default();
        for entry in entries {
            entry.add_to(&mut lifetimes);
        }
        Content { lifetimes, ..Answer::example(b"", 1000, 0).content }
    }

    /// Returns `refresh_at`, `deadline`, `stale_until` and `keep_until`, without jitter.
    fn times(rule: &EffectiveRule, content: &Content) -> [Time; 4] {
        let expiry = rule.expiry(content, 0.0, Time::NEVER);
        [expiry.refresh_at, expiry.deadline, expiry.stale_until, expiry.keep_until]
    }

    #[test]
    fn an_answer_lives_as_long_as_its_shortest_entry_within_the_bounds() {
        let rule = effective(config::Rule::default());
        let lifetime = |jitter, entries: &[_]| rule.lifetime(&content(entries).lifetimes, jitter);

        assert_eq!(lifetime(1.0, &[]), secs(10));
        assert_eq!(lifetime(1.0, &[Stated(secs(500))]), secs(200));
        assert_eq!(lifetime(1.0, &[Unstated, Stated(secs(30))]), secs(30));
        assert_eq!(lifetime(0.0, &[Stated(secs(90)), Unreadable]), secs(60));
        assert_eq!(lifetime(1.0, &[Unstated]), secs(54));
    }

    #[test]
    fn the_last_tenth_refreshes_and_only_static_answers_go_stale() {
        let rule = effective(config::Rule { stale_if_error: Some(secs(5)), ..Default::default() });
        let times_of = |entry| times(&rule, &content(&[entry]));

        assert_eq!(times_of(Stated(secs(100))), [1090, 1100, 1105, 1105].map(Time::at));
        assert_eq!(times_of(Dynamic(secs(100))), [1090, 1100, 1100, 1100].map(Time::at));
        assert_eq!(times_of(Stated(secs(0))), [1000; 4].map(Time::at));
    }

    #[test]
    fn renewals_end_at_max_ttl_and_need_trusted_change_stamps() {
        let plain = effective(config::Rule::default());
        let renewing = effective(config::Rule { revalidate: true, ..Default::default() });
        let validator = |trusted_from| {
            Some(Box::new(Validator { digest: [0; 32], trusted_from: Time::at(trusted_from) }))
        };
        let mut content = content(&[Unstated]);
        content.confirmed_at = Time::at(1100);
        content.validator = validator(1000);

        assert_eq!(times(&renewing, &content), [1154, 1160, 1160, 1200].map(Time::at));
        assert_eq!(times(&plain, &content), [1054, 1060, 1060, 1060].map(Time::at));
        assert_eq!(
            [1140, 1141].map(|now| renewing.may_renew(&content, Time::at(now))),
            [true, false]
        );

        content.validator = validator(1001);
        assert!(!renewing.may_renew(&content, Time::at(1060)));
    }
}
