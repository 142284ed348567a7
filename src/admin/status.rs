//! Builds the *status*: the proxy's counts and health, as one JSON document.
//!
//! `ttldap stats --json` prints it as it is, so its keys are a released interface. The table of
//! `ttldap stats`, the Prometheus metrics and the status page are all made from it, and find their
//! figures by those keys. The figures are reached through the [`Generation`] in force, which is the
//! running state of the newest configuration.

use serde_json::{Value, json};

use super::Admin;
use super::suggestions::{Audience, suggestions};
use crate::clock::Time;
use crate::metrics::{ByLabel, Counter, Label, Metrics, Shape};
use crate::proxy::Generation;

/// How many of the commonest filter shapes the status lists.
const TOP_SHAPES: usize = 20;

impl Admin {
    /// Returns the status as `audience` may see it. Its figures are read one by one while the proxy
    /// runs, so they need not add up exactly.
    pub(super) fn status(&self, audience: Audience) -> Value {
        let generation = self.proxy.current();
        let process = &generation.process;
        let metrics = &process.metrics;

        let answers = process.store.answer_count();
        let bytes = process.store.bytes();
        let (index_entries, index_bytes) = generation.indexes.entries_and_bytes();
        let feeds = feeds(&generation);
        let shapes = shapes(metrics);
        let connections = connections(metrics);

        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "uptime_seconds": Time::now().since(self.started_at).as_secs(),
            "ready": self.why_unready().is_none(),
            "tasks": tokio::runtime::Handle::current().metrics().num_alive_tasks(),
            "spared": metrics.spared_share(),
            "operations": {
                "received": counts_by_label(&metrics.operations),
                "sent": counts_by_label(&metrics.upstream.operations),
            },
            "results": metrics.upstream.results().collect::<Value>(),
            "binds": counts_by_label(&metrics.binds),
            "compares": counts_by_label(&metrics.compares),
            "searches": counts_by_label(&metrics.searches),
            "misses": counts_by_label(&metrics.misses),
            "bypasses": counts_by_label(&metrics.bypasses),
            "invalidations": counts_by_label(&metrics.invalidations),
            "wide_drops": counts_by_label(&metrics.wide_drops),
            "cache": {
                "answers": answers,
                "bytes": bytes,
                "max_bytes": generation.config.cache.max_size.0,
                "evictions": process.store.evictions(),
                "refreshes": metrics.refreshes.get(),
                "change_reads": metrics.change_reads.get(),
                "unreadable_ttl": metrics.unreadable_ttl.get(),
            },
            "index": {
                "entries": index_entries,
                "bytes": index_bytes,
                "hits": metrics.index_hits.get(),
                "loads": metrics.index_loads.get(),
            },
            "connections": connections,
            "upstream_connections": upstream_connections(metrics),
            "pool": pool(&generation),
            "reloads": { "ok": metrics.reloads.get(), "failed": metrics.failed_reloads.get() },
            "log": { "lost_lines": metrics.lost_log_lines.get() },
            "access_log": { "lost_lines": process.access_log.lost_lines.get() },
            "upstreams": upstreams(&generation),
            "feeds": feeds,
            "fleet": fleet(&generation),
            "shapes": shapes,
            "suggestions": suggestions(&generation, audience),
        })
    }

    /// Returns the status with one more key, `history`, which the status page needs for its plots.
    pub(super) fn status_with_history(&self) -> Value {
        let mut status = self.status(Audience::Anyone);
        status["history"] = self.history.to_json();
        status
    }
}

/// Returns an object with each counter's value under its label, such as `{"hit": 3, "miss": 1}`.
pub fn counts_by_label<L: Label>(counters: &ByLabel<L, Counter>) -> Value {
    counters.iter().map(|(label, counter)| (label, counter.get())).collect()
}

/// Returns the counts of client connections.
fn connections(metrics: &Metrics) -> Value {
    // `closed` is read first, so that it is never the larger.
    let closed = metrics.closed_connections.get();
    let accepted = metrics.accepted_connections.get();

    json!({
        "open": accepted.saturating_sub(closed),
        "accepted": accepted,
        "refused": metrics.refused_connections.get(),
    })
}

/// Returns the counts of all connections to the directory.
fn upstream_connections(metrics: &Metrics) -> Value {
    let closed = metrics.upstream.closed_connections.get();
    let opened = metrics.upstream.opened_connections.get();
    json!({ "open": opened.saturating_sub(closed), "opened": opened })
}

/// Returns the counts of pooled connections to the directory, summed over all public identities:
/// anonymous, and each `[[public]]` account. `for_binds` counts those of `reuse_for_binds`.
fn pool(generation: &Generation) -> Value {
    let mut busy = 0;
    let mut idle = 0;
    for pool in generation.upstreams.partitions.pools() {
        busy += pool.busy_count();
        idle += pool.idle_count();
    }
    let for_binds = generation.upstreams.bind_pool.as_ref().map_or(0, |pool| pool.idle_count());
    json!({ "busy": busy, "idle": idle, "for_binds": for_binds })
}

/// Returns a list with the health of each of the directory's servers. `cause` says why one is down.
fn upstreams(generation: &Generation) -> Value {
    let mut upstreams = Vec::new();
    for (url, cause) in generation.upstreams.servers.states() {
        upstreams.push(json!({ "url": url, "up": cause.is_none(), "cause": cause }));
    }
    Value::Array(upstreams)
}

/// Returns a list with the state of each `[[watch]]`'s change feed. One that is up has a
/// `protocol`, and one that is down has a `cause`.
fn feeds(generation: &Generation) -> Value {
    let states = generation.upstreams.watch_states.all();

    let mut feeds = Vec::new();
    for (watch, state) in generation.config.watch.iter().zip(states) {
        feeds.push(json!({
            "base": watch.base.as_ref().map(|base| &base.text),
            "as": watch.r#as.as_deref().unwrap_or("anonymous"),
            "up": state.is_ok(),
            "protocol": state.as_ref().ok().map(|protocol| protocol.name()),
            "cause": state.err(),
        }));
    }
    Value::Array(feeds)
}

/// Returns the state of the connection to the Redis through which a *fleet* of proxies shares
/// answers, or `null` if there is no fleet.
fn fleet(generation: &Generation) -> Value {
    let Some(fleet) = &generation.fleet else { return Value::Null };

    let cause = fleet.why_down();
    json!({
        "url": fleet.address,
        "namespace": fleet.namespace,
        "up": cause.is_none(),
        "cause": cause,
        "unsent": fleet.unsent_count(),
        "events": counts_by_label(&fleet.events),
    })
}

/// Returns a list of the filter shapes that missed or bypassed the cache, the commonest first. A
/// shape is a filter without its values, such as `(uid=?)`.
fn shapes(metrics: &Metrics) -> Value {
    let mut shapes = Vec::new();
    for (shape, count) in metrics.shapes.commonest().into_iter().take(TOP_SHAPES) {
        let Shape { filter, operation, cache_status, control } = shape;
        shapes.push(json!({
            "operation": operation.label(),
            "filter": filter,
            "control": control,
            "count": count,
            "outcome": cache_status.outcome().label(),
            "reason": cache_status.reason(),
            "meaning": cache_status.meaning(),
        }));
    }
    Value::Array(shapes)
}
