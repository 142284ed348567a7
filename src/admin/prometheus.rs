//! Renders `/metrics`, in Prometheus's text format.
//!
//! Nearly every metric is a figure from the status, the JSON document that `admin::status` builds,
//! and [`FAMILIES`] says which. Label values are fixed, or come from the configuration. None comes
//! from a client, so clients cannot add series.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use serde_json::{Number, Value};

use super::Admin;
use super::suggestions::Audience;
use crate::metrics::Metrics;

/// The content type of what [`render`] returns.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A metric family whose samples come from one value in the status.
///
/// The kind of that value decides what the samples are:
///
/// - A number or a boolean is one sample, without labels.
/// - An object has a sample for each key, and the key is the value of the family's one label.
/// - A list has a sample for each item. Its value is the item's `up`, and each label's value is the
///   item's field of the same name.
struct Family {
    /// The name, without the prefix `ttldap_`. One that ends in `_total` is a counter, and any
    /// other is a gauge.
    name: &'static str,
    /// The JSON pointer to the value. If the status has none there, the family is left out.
    pointer: &'static str,
    /// The names of the labels.
    labels: &'static [&'static str],
    /// The text of the `# HELP` line.
    help: &'static str,
}

/// The families that come from the status, in the order of the output. A test checks that the
/// manual lists each of them.
const FAMILIES: &[Family] = &[
    Family {
        name: "spared_ratio",
        pointer: "/spared",
        labels: &[],
        help: "The share of operations that the directory was spared since the start.",
    },
    Family {
        name: "operations_received_total",
        pointer: "/operations/received",
        labels: &["operation"],
        help: "Requests from clients.",
    },
    Family {
        name: "operations_sent_total",
        pointer: "/operations/sent",
        labels: &["operation"],
        help: "Requests to the directory, with the proxy's own.",
    },
    Family {
        name: "upstream_results_total",
        pointer: "/results",
        labels: &["result"],
        help: "The directory's final responses, by result code.",
    },
    Family {
        name: "binds_total",
        pointer: "/binds",
        labels: &["outcome"],
        help: "Binds, by who answered them.",
    },
    Family {
        name: "compares_total",
        pointer: "/compares",
        labels: &["outcome"],
        help: "Compares, by how they were answered.",
    },
    Family {
        name: "searches_total",
        pointer: "/searches",
        labels: &["outcome"],
        help: "Searches, by how they were answered.",
    },
    Family {
        name: "misses_total",
        pointer: "/misses",
        labels: &["reason"],
        help: "Searches that needed a fetch, by why.",
    },
    Family {
        name: "bypasses_total",
        pointer: "/bypasses",
        labels: &["reason"],
        help: "Searches that bypassed the cache, by why.",
    },
    Family {
        name: "invalidations_total",
        pointer: "/invalidations",
        labels: &["source"],
        help: "Invalidations, by their source.",
    },
    Family {
        name: "wide_drops_total",
        pointer: "/wide_drops",
        labels: &["cause"],
        help: "Invalidations of far more answers than a change can have altered, by why.",
    },
    Family {
        name: "change_reads_total",
        pointer: "/cache/change_reads",
        labels: &[],
        help: "Searches that the proxy sent to learn what a change has altered.",
    },
    Family {
        name: "cache_answers",
        pointer: "/cache/answers",
        labels: &[],
        help: "Answers in memory.",
    },
    Family {
        name: "cache_bytes",
        pointer: "/cache/bytes",
        labels: &[],
        help: "The memory that answers count for.",
    },
    Family {
        name: "cache_max_bytes",
        pointer: "/cache/max_bytes",
        labels: &[],
        help: "The value of cache.max_size.",
    },
    Family {
        name: "cache_evictions_total",
        pointer: "/cache/evictions",
        labels: &[],
        help: "Answers dropped for lack of room.",
    },
    Family {
        name: "refreshes_total",
        pointer: "/cache/refreshes",
        labels: &[],
        help: "Fetches in the background.",
    },
    Family {
        name: "index_entries",
        pointer: "/index/entries",
        labels: &[],
        help: "Entries in the tables of all indexes.",
    },
    Family {
        name: "index_bytes",
        pointer: "/index/bytes",
        labels: &[],
        help: "The part of the cache that those tables take.",
    },
    Family {
        name: "index_hits_total",
        pointer: "/index/hits",
        labels: &[],
        help: "Hits that an index has answered.",
    },
    Family {
        name: "index_loads_total",
        pointer: "/index/loads",
        labels: &[],
        help: "Loads of a whole table that were started.",
    },
    Family {
        name: "unreadable_ttl_total",
        pointer: "/cache/unreadable_ttl",
        labels: &[],
        help: "cacheObject entries without a ttl.",
    },
    Family {
        name: "connections",
        pointer: "/connections/open",
        labels: &[],
        help: "Clients that are connected.",
    },
    Family {
        name: "connections_accepted_total",
        pointer: "/connections/accepted",
        labels: &[],
        help: "Clients that were served.",
    },
    Family {
        name: "connections_refused_total",
        pointer: "/connections/refused",
        labels: &[],
        help: "Clients refused by a limit.",
    },
    Family {
        name: "upstream_connections",
        pointer: "/upstream_connections/open",
        labels: &[],
        help: "Connections to the directory that are open.",
    },
    Family {
        name: "upstream_connections_opened_total",
        pointer: "/upstream_connections/opened",
        labels: &[],
        help: "Connections to the directory that were opened.",
    },
    Family {
        name: "pool_connections",
        pointer: "/pool",
        labels: &["state"],
        help: "Shared connections to the directory.",
    },
    Family {
        name: "upstream_up",
        pointer: "/upstreams",
        labels: &["url"],
        help: "Whether the server is in use.",
    },
    Family {
        name: "feed_up",
        pointer: "/feeds",
        labels: &["base", "as"],
        help: "Whether the change feed is being followed.",
    },
    Family {
        name: "fleet_up",
        pointer: "/fleet/up",
        labels: &[],
        help: "Whether misses ask Redis.",
    },
    Family {
        name: "fleet_events_total",
        pointer: "/fleet/events",
        labels: &["event"],
        help: "What came of requests to Redis.",
    },
    Family {
        name: "fleet_unsent_invalidations",
        pointer: "/fleet/unsent",
        labels: &[],
        help: "Invalidations that wait for Redis.",
    },
    Family {
        name: "reloads_total",
        pointer: "/reloads",
        labels: &["result"],
        help: "Reloads of the configuration.",
    },
    Family {
        name: "log_lost_lines_total",
        pointer: "/log/lost_lines",
        labels: &[],
        help: "Log lines that were not written.",
    },
    Family {
        name: "access_log_lost_lines_total",
        pointer: "/access_log/lost_lines",
        labels: &[],
        help: "Lines that were not written.",
    },
    Family {
        name: "tasks",
        pointer: "/tasks",
        labels: &[],
        help: "Tasks: about one for each client and each fetch.",
    },
    Family {
        name: "uptime_seconds",
        pointer: "/uptime_seconds",
        labels: &[],
        help: "The time since the start.",
    },
];

/// Returns the current value of every metric.
pub fn render(admin: &Admin) -> String {
    let mut out = String::new();
    write_all(&mut out, admin).expect("writing into memory cannot fail");
    out
}

/// Writes [`FAMILIES`], and then the two families that do not fit that table.
fn write_all(out: &mut String, admin: &Admin) -> fmt::Result {
    let status = admin.status(Audience::Anyone);
    for family in FAMILIES {
        write_family(out, family, &status)?;
    }

    write_search_durations(out, &admin.proxy.process.metrics)?;

    write_heading(out, "build_info", "gauge", "The version, in a label.")?;
    // A JSON string is displayed with its quotes.
    writeln!(out, "ttldap_build_info{{version={}}} 1", status["version"])
}

/// Writes one family, unless `status` lacks its value.
fn write_family(out: &mut String, family: &Family, status: &Value) -> fmt::Result {
    let Some(value) = status.pointer(family.pointer) else { return Ok(()) };

    let name = family.name;
    let metric_type = if name.ends_with("_total") { "counter" } else { "gauge" };
    write_heading(out, name, metric_type, family.help)?;

    for (labels, number) in samples(value, family.labels) {
        writeln!(out, "ttldap_{name}{labels} {number}")?;
    }
    Ok(())
}

/// Writes the histogram of how long searches took, for each outcome.
fn write_search_durations(out: &mut String, metrics: &Metrics) -> fmt::Result {
    let name = "search_duration_seconds";
    write_heading(out, name, "histogram", "From taking a search up to sending its last response.")?;

    for (outcome, histogram) in metrics.durations.iter() {
        // The buckets are cumulative, so the last one counts every search.
        let mut total_count = 0;
        for (bound, count) in histogram.cumulative() {
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".to_owned() };
            writeln!(out, "ttldap_{name}_bucket{{outcome=\"{outcome}\",le=\"{bound}\"}} {count}")?;
            total_count = count;
        }

        let total_seconds = histogram.sum().as_secs_f64();
        writeln!(out, "ttldap_{name}_sum{{outcome=\"{outcome}\"}} {total_seconds}")?;
        writeln!(out, "ttldap_{name}_count{{outcome=\"{outcome}\"}} {total_count}")?;
    }
    Ok(())
}

/// Writes the two lines with which a family starts.
fn write_heading(out: &mut String, name: &str, metric_type: &str, help: &str) -> fmt::Result {
    writeln!(out, "# HELP ttldap_{name} {help}")?;
    writeln!(out, "# TYPE ttldap_{name} {metric_type}")
}

/// Returns the samples that `value` stands for, as [`Family`] describes them.
///
/// They are keyed by their formatted labels, so a server that is listed twice is still one series.
fn samples(value: &Value, label_names: &[&str]) -> BTreeMap<String, Number> {
    let mut samples = BTreeMap::new();
    match value {
        Value::Object(fields) => {
            for (key, field) in fields {
                samples.insert(format_labels(label_names, &[key]), sample_value(field));
            }
        }
        Value::Array(items) => {
            for item in items {
                let label_values: Vec<_> =
                    label_names.iter().map(|name| item[name].as_str().unwrap_or("")).collect();
                let labels = format_labels(label_names, &label_values);
                samples.insert(labels, sample_value(&item["up"]));
            }
        }
        single => {
            samples.insert(String::new(), sample_value(single));
        }
    }
    samples
}

/// Returns a number as it is, 1 for `true`, and 0 for anything else.
fn sample_value(value: &Value) -> Number {
    match value {
        Value::Number(number) => number.clone(),
        other => u8::from(*other == Value::Bool(true)).into(),
    }
}

/// Formats a sample's labels, as in `{base="dc=example",as="anonymous"}`.
fn format_labels(names: &[&str], values: &[&str]) -> String {
    let mut pairs = Vec::new();
    for (name, value) in names.iter().zip(values) {
        let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        pairs.push(format!("{name}=\"{escaped}\""));
    }
    format!("{{{}}}", pairs.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::{BindOutcome, BypassReason, FleetEvent, Label, MissReason, WideCause};

    #[test]
    fn the_manual_lists_every_metric_and_every_reason() {
        let manual = [
            include_str!("../../docs/monitoring.md"),
            include_str!("../../docs/caching.md"),
            include_str!("../../docs/writes.md"),
        ];

        let mut names = Vec::new();
        names.extend(FAMILIES.iter().map(|family| format!("ttldap_{}", family.name)));
        names.extend(BypassReason::ALL.iter().map(|reason| reason.label().to_owned()));
        names.extend(BindOutcome::ALL.iter().map(|outcome| outcome.label().to_owned()));
        names.extend(FleetEvent::ALL.iter().map(|event| event.label().to_owned()));
        names.extend(MissReason::ALL.iter().map(|reason| reason.label().to_owned()));
        names.extend(WideCause::ALL.iter().map(|cause| cause.label().to_owned()));

        for name in names {
            assert!(manual.concat().contains(&format!("`{name}`")), "{name}");
        }
    }
}
