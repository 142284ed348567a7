//! Works out from the counts which settings would have spared the directory the most.

use serde_json::{Value, json};

use crate::ldap;
use crate::metrics::{BypassReason, MissReason, Operation};
use crate::proxy::Generation;
use crate::proxy::invalidation::Writer;

/// The fewest operations or connections that a setting must spare to be suggested.
const MIN_SPARED: u64 = 10;

/// An account is suggested only if it makes at least one in this many of all binds, searches and
/// compares. That leaves out people who use the directory themselves.
const MIN_ACCOUNT_SHARE: u64 = 20;

/// The usual short names of a directory's administrator.
const ADMINISTRATORS: [&str; 5] =
    ["admin", "administrator", "directory manager", "manager", "root"];

/// Who reads the status.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    /// Whoever may open the admin socket, and so may look into the directory through `explain`.
    Operator,
    /// Whoever reaches the HTTP port. They are shown no name that a client has sent.
    Anyone,
}

/// One setting that would spare the directory some work.
struct Suggestion {
    setting: &'static str,
    /// The most operations or connections that it would have spared so far.
    spares: u64,
    /// What to do, as a sentence.
    text: &'static str,
    /// The account that it is about, if there is one and it may be shown.
    account: Option<String>,
}

/// Returns a list of the suggestions, with the one that would spare the most first.
pub fn suggestions(generation: &Generation, audience: Audience) -> Value {
    let mut all = for_settings(generation);
    all.extend(for_bind_ttl(generation, audience));
    all.extend(for_private_account(generation, audience));

    all.retain(|suggestion| suggestion.spares >= MIN_SPARED);
    all.sort_by_key(|suggestion| std::cmp::Reverse(suggestion.spares));

    all.into_iter().map(to_json).collect()
}

fn to_json(Suggestion { setting, spares, text, account }: Suggestion) -> Value {
    json!({ "setting": setting, "spares": spares, "text": text, "account": account })
}

/// Lists the suggestions that are about no account.
fn for_settings(generation: &Generation) -> Vec<Suggestion> {
    let config = &generation.config;
    let process = &generation.process;
    let metrics = &process.metrics;

    let mut suggestions = Vec::new();
    let mut suggest = |setting, spares, text| {
        suggestions.push(Suggestion { setting, spares, text, account: None });
    };
    if !config.upstream.reuse_for_binds {
        suggest(
            "upstream.reuse_for_binds",
            metrics.discarded_bind_connections.get(),
            "Clients' binds each took a new connection. Turn it on if it suits your directory.",
        );
    }
    if config.cache.root_dse_ttl.is_zero() {
        suggest(
            "cache.root_dse_ttl",
            metrics.bypasses[BypassReason::RootDse].get(),
            "Clients keep reading the root DSE. Set it, unless that shows a clock.",
        );
    }
    if config.watch.is_empty() {
        suggest(
            "[[watch]]",
            metrics.misses[MissReason::Expired].get() + metrics.refreshes.get(),
            "Answers expire while they are in use. Follow the change feed, with long lifetimes.",
        );
    }
    suggest(
        "cache.max_result_size",
        metrics.misses[MissReason::TooLarge].get(),
        "Some answers are too large to be stored. Raise it.",
    );
    suggest(
        "cache.max_size",
        process.store.evictions().min(metrics.misses[MissReason::NoCopy].get()),
        "Answers are evicted for lack of room. Raise it, if clients ask for them again.",
    );
    suggestions
}

/// Suggests `bind_ttl` for each public account that has none.
fn for_bind_ttl(generation: &Generation, audience: Audience) -> impl Iterator<Item = Suggestion> {
    let accounts = generation.upstreams.partitions.pools().filter_map(|pool| pool.account());
    accounts.filter(|account| account.bind_ttl.is_zero()).map(move |account| Suggestion {
        setting: "[[public]] bind_ttl",
        spares: account.repeatable_binds.get(),
        text: "A public account binds often. Set it, if the proxy may check that password.",
        account: (audience == Audience::Operator).then(|| account.dn.clone()),
    })
}

/// Suggests listing the busiest account that is not public, and has not been seen to write.
fn for_private_account(generation: &Generation, audience: Audience) -> Option<Suggestion> {
    let metrics = &generation.process.metrics;
    let is_candidate = |name: &[u8]| {
        generation.upstreams.partitions.of_account(name).is_none()
            && !generation.writes.writers.has_accepted(&Writer::named(name))
    };
    let accounts = metrics.private_accounts.commonest();
    let (name, spares) = accounts.into_iter().find(|(name, _)| is_candidate(name))?;

    let short_name = ldap::short_name(&name);
    let text = if ADMINISTRATORS.iter().any(|it| short_name.eq_ignore_ascii_case(it.as_bytes())) {
        "Clients bind and read as an administrator. Give them a read-only account, and list that."
    } else {
        "An account that is not public binds and reads often. List it, if it is read-only and all \
         who hold it may see the same."
    };

    let kinds = [Operation::Bind, Operation::Search, Operation::Compare];
    let total: u64 = kinds.into_iter().map(|kind| metrics.operations[kind].get()).sum();
    (spares * MIN_ACCOUNT_SHARE >= total).then(|| Suggestion {
        setting: "[[public]]",
        spares,
        text,
        account: (audience == Audience::Operator).then(|| ldap::excerpt(&name).into_owned()),
    })
}
