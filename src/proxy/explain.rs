//! Says in plain words whether a search is cached, and why. It stores nothing.

use std::time::Duration;

use super::plan::Plan;
use super::{Partitions, Proxy};
use crate::cache::{Answer, Basis};
use crate::clock::Time;
use crate::config::Preload;
use crate::ldap::{self, Dn, Entry, Match, Search};
use crate::metrics::{BypassReason, Fate, MissReason, Word};
use crate::policy::{self, EntryLifetime, Selection, Terms};
use crate::upstream::Failure;

const MAX_SIMILAR: usize = 5;

/// A heading and its text, for each line.
type Lines = Vec<(&'static str, String)>;

impl Proxy {
    pub async fn explain(&self, question: &Preload) -> Lines {
        let request = question.request();
        let planned = Search::parse(&request)
            .map_err(|_| BypassReason::Undecodable)
            .and_then(|it| Ok((self.plan(Partitions::named(&question.r#as), &it)?, it)));
        let (plan, search) = match planned {
            Ok(planned) => planned,
            Err(reason) => {
                let mut lines = vec![("cached", format!("no, {}", worded(Fate::Bypass(reason))))];
                if let (BypassReason::Rule, Ok(search)) = (reason, Search::parse(&request)) {
                    let base = Dn::parse(search.base);
                    let (terms, applies) = self.rules.terms_for(base.as_ref(), search.filter);
                    lines.push(("rule", rule(terms)));
                    if applies == Match::Maybe {
                        let doubt = "the base's spelling, which may or may not be under the rule's";
                        lines.push(("because of", doubt.to_owned()));
                    }
                }
                return lines;
            }
        };
        let (copy, now) = (self.copy_of(&plan.key), Time::now());
        let mut lines = match copy.as_deref() {
            Some(copy) if now < copy.times.deadline => describe(copy, &plan.terms, now),
            copy => {
                let reason = Fate::Miss(self.why_no_hit(&plan.key, copy));
                let mut lines = vec![("cached", format!("no, {}", worded(reason)))];
                let stale_for = copy.map(|it| it.times.stale_until.since(now));
                lines.extend(stale_for.filter(|it| !it.is_zero()).map(|left| {
                    ("stale copy", format!("served in an outage for {} more", span(left)))
                }));
                lines.push(("if fetched", self.try_out(&search, &plan).await));
                lines.extend(
                    self.similar(&search, &plan).await.into_iter().map(|it| ("similar", it)),
                );
                lines
            }
        };
        lines.insert(1, ("rule", rule(&plan.terms)));
        if self
            .config
            .preload
            .iter()
            .any(|it| it.request() == request && Partitions::named(&it.r#as) == plan.partition)
        {
            lines.push(("preloaded", "yes".to_owned()));
        }
        lines
    }

    /// Reads the answer from the directory, to tell what would become of it.
    async fn try_out(&self, search: &Search<'_>, plan: &Plan) -> String {
        let (terms, asked) = (&plan.terms, search.attributes().unwrap_or_default());
        let request = search
            .with_attributes(Selection::new(&asked, terms.extra_attributes()).widened(&asked));
        let (mut basis, mut size, mut shortest) = (Basis::default(), 0, Vec::new());
        let visit = |body: &[u8]| {
            size += body.len();
            if let Ok(entry) = Entry::parse(body) {
                EntryLifetime::of(&entry, terms.rule.dns_ttl).add_to(&mut basis);
                if basis.stated.is_some_and(|(_, position)| position + 1 == basis.entries) {
                    shortest = entry.dn.to_vec();
                }
            }
        };
        let done = match plan.pool.read(&request, visit).await {
            Ok(done) => done,
            Err(Failure::Refused(_)) => return worded(Fate::Bypass(BypassReason::AccountRefused)),
            Err(failure) => return format!("unknown, because the directory failed: {failure}"),
        };
        let (lifetime, cause) = (terms.lifetime(&basis, 0.0), cause(terms, &basis, &shortest));
        let (reason, detail) = if !policy::is_complete(done.body()) {
            (MissReason::Incomplete, ldap::describe_result(done.body()))
        } else if lifetime.is_zero() {
            (MissReason::ZeroLifetime, cause)
        } else if size > self.config.cache.largest_answer() {
            (MissReason::TooLarge, format!("about {size} bytes"))
        } else {
            return format!("stored for {}, because of {cause}", span(lifetime));
        };
        format!("not stored, {}: {detail}", reason.word())
    }

    /// Fresh copies with the same base and filter, since a client's search may differ in the rest.
    async fn similar(&self, search: &Search<'_>, plan: &Plan) -> Vec<String> {
        let (store, partition) = (self.store.clone(), plan.partition);
        let (base, filter) = (search.base.to_vec(), search.filter.raw.to_vec());
        let describe = move |copy: &Answer| {
            let (its_partition, request) = copy.key.open()?;
            let (its, left) =
                (Search::parse(&request).ok()?, copy.times.deadline.since(Time::now()));
            if !its.base.eq_ignore_ascii_case(&base) || its.filter.raw != filter || left.is_zero() {
                return None;
            }
            let controls: Vec<_> = its.controls.iter().map(|it| it.oid).collect();
            let [attributes, controls] =
                [its.attributes().ok()?, controls].map(|it| it.join(&b' '));
            Some(format!(
                "cached for {} more{}: base {:?}, scope {}, aliases {}, size limit {}, \
                 attributes {:?}, controls {:?}",
                span(left),
                if its_partition == partition { "" } else { " for another identity" },
                ldap::excerpt(its.base),
                its.scope.word(),
                if its.follows_aliases { "followed" } else { "not followed" },
                its.size_limit,
                ldap::excerpt(&attributes),
                ldap::excerpt(&controls),
            ))
        };
        let scan = move || {
            store.answers(Time::now()).filter_map(|it| describe(&it)).take(MAX_SIMILAR).collect()
        };
        tokio::task::spawn_blocking(scan).await.unwrap_or_default()
    }
}

fn describe(copy: &Answer, terms: &Terms, now: Time) -> Lines {
    let (basis, messages) = (&copy.content.basis, &copy.content.messages);
    let shortest = basis.stated.and_then(|(_, at)| messages.entries().nth(at as usize));
    let cause = match copy.is_provisional {
        true => "a write whose outcome is unknown".to_owned(),
        false => cause(terms, basis, shortest.map_or(&[], |entry| entry.dn)),
    };
    let (entries, bytes, age) = (basis.entries, messages.size(), now.since(copy.content.born));
    vec![
        ("cached", format!("yes, for {} more", span(copy.times.deadline.since(now)))),
        ("because of", cause),
        ("answer", format!("entries: {entries}, bytes: {bytes}, age: {}", span(age))),
    ]
}

/// What sets the lifetime. `shortest` is the entry that states the shortest.
fn cause(terms: &Terms, basis: &Basis, shortest: &[u8]) -> String {
    let lifetime = terms.lifetime(basis, 0.0);
    let setting = match basis.stated {
        Some((stated, _)) if stated == lifetime => {
            return format!(
                "the entry {:?}, which states {}",
                ldap::excerpt(shortest),
                span(stated)
            );
        }
        _ if basis.entries == 0 && lifetime == terms.negative_ttl => {
            "negative_ttl, as there are no entries"
        }
        _ if basis.has_unstated && lifetime == terms.default_ttl => {
            "default_ttl less up to 10%, as an entry has no readable ttl"
        }
        _ => "max_ttl",
    };
    format!("{setting} ({})", span(lifetime))
}

fn rule(terms: &Terms) -> String {
    let Some(number) = terms.number else { return "none matches, so [cache] applies".to_owned() };
    let base = terms.rule.base.iter().map(|base| format!(", base {:?}", base.text));
    let class = terms.rule.object_class.iter().map(|class| format!(", object_class {class:?}"));
    format!("number {number}{}", base.chain(class).collect::<String>())
}

fn worded(fate: Fate) -> String {
    format!("{} ({}). {}", fate.outcome().word(), fate.reason().unwrap_or_default(), fate.meaning())
}

fn span(span: Duration) -> String {
    match span.as_secs() {
        0 if !span.is_zero() => format!("{}ms", span.as_millis()),
        seconds => format!("{seconds}s"),
    }
}
