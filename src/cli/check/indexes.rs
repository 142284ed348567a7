//! Loads each index once, and reports its size and what would keep lookups from it.
//!
//! An index whose lifetimes are all zero shows in the settings alone, and is noted with those.

use bytesize::ByteSize;

use super::report::Report;
use crate::config::Preload;
use crate::ldap::Search;
use crate::proxy::{Generation, IndexReport, LoadedIndex, Partitions};

/// Reports on each `[[preload]]` with an `index`, under a heading of its own.
pub async fn check(generation: &Generation, report: &mut Report) {
    for IndexReport { number, outcome } in generation.try_indexes().await {
        report.heading(format_args!("the index of [[preload]] {number}"));
        match outcome {
            Ok(loaded) => report_loaded(&loaded, generation.config.cache.max_size.0, report),
            Err(cause) => report.fail(
                format_args!("it cannot be loaded: {cause}"),
                "Until it can, its lookups go to the directory. See docs/index.md.",
            ),
        }
    }
}

/// Notes each index to which the settings give no lifetime, and names those settings.
pub fn note_zero_lifetimes(generation: &Generation, report: &Report) {
    for (number, preload) in (1..).zip(&generation.config.preload) {
        if !preload.index.is_empty()
            && let Some(problem) = zero_lifetime_problem(generation, preload)
        {
            report.note(
                format_args!("the index of [[preload]] {number} {problem}"),
                "Give it a lifetime, or remove the index. See docs/index.md.",
            );
        }
    }
}

/// Returns the end of a sentence about the index of `preload`, if its lifetimes are all zero. Under
/// a watch, those count that apply while the feed is running.
fn zero_lifetime_problem(generation: &Generation, preload: &Preload) -> Option<String> {
    let partition = Partitions::named(&preload.r#as);
    let request = preload.request();
    let search = Search::parse(&request).ok()?;

    // An index whose search bypasses the cache is reported when it is loaded.
    let plan = generation.router.cache.planner.plan(partition, &search).ok()?;
    let ordinary = &plan.rule;
    let rule = plan.first_watch().map_or(ordinary, |watched| &watched.rule);

    // A rule's own setting overrides a watch's, and that overrides the one in `[cache]`.
    let setting = |key: &str, is_in_rule: bool, is_ordinarily_zero: bool| match rule.number {
        Some(number) if is_in_rule => format!("{key} of [[rule]] {number}"),
        _ if is_ordinarily_zero => format!("cache.{key}"),
        _ => format!("{key} of its [[watch]]"),
    };

    if rule.max_ttl.is_zero() {
        let max_ttl = setting("max_ttl", rule.config.max_ttl.is_some(), true);
        return Some(format!("gives no hits, because {max_ttl} is 0"));
    }
    if !rule.default_ttl.is_zero() || !rule.negative_ttl.is_zero() {
        return None;
    }

    let default_ttl =
        setting("default_ttl", rule.config.default_ttl.is_some(), ordinary.default_ttl.is_zero());
    let negative_ttl = setting(
        "negative_ttl",
        rule.config.negative_ttl.is_some(),
        ordinary.negative_ttl.is_zero(),
    );
    let exception = if plan.reads_ttl { ", except for entries that state a lifetime" } else { "" };
    Some(format!("gives no hits{exception}, because {default_ttl} and {negative_ttl} are 0"))
}

fn report_loaded(loaded: &LoadedIndex, max_size: usize, report: &mut Report) {
    let [size, max_size] = [loaded.bytes, max_size].map(|bytes| ByteSize(bytes as u64));
    let entries = loaded.entries;
    let seconds = loaded.duration.as_secs_f64();
    report.pass(format_args!(
        "entries: {entries}, which take {size} of cache.max_size ({max_size}) and load in \
         {seconds:.1}s"
    ));

    for problem in &loaded.problems {
        report.fail(problem, "Let the preload's identity both search and read what is indexed.");
    }
    if loaded.is_in_parts {
        report.note(
            "the directory's size limit cuts the load off, so it is read in parts, which is slow",
            "Lift the limit on paged searches for the preload's identity. See docs/index.md.",
        );
    }
    if let Some(lifetime) = loaded.unwatched_negative_ttl.filter(|it| !it.is_zero()) {
        report.note(
            format_args!(
                "no [[watch]] prolongs its absences, so the whole table is loaded every {}",
                humantime::format_duration(lifetime)
            ),
            "Add a [[watch]] for the directory's suffix, with a negative_ttl of its own.",
        );
    }
}
