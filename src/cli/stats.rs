//! The proxy's status as a table.

use bytesize::ByteSize;
use serde_json::Value;

pub fn table(status: &Value) -> String {
    let mut rows = Vec::new();
    let mut section = |heading: &str, lines: Vec<(String, String)>| {
        for (index, (name, value)) in lines.into_iter().enumerate() {
            let heading = if index == 0 { heading } else { "" };
            rows.push(format!("{heading:14} {name:16} {value}\n"));
        }
    };
    let fields = |part: &Value| -> Vec<_> {
        let shown = |(name, value): (&String, &Value)| match value.as_u64() {
            Some(size) if name.ends_with("bytes") => (name.clone(), ByteSize(size).to_string()),
            _ => (name.clone(), text(value)),
        };
        part.as_object()
            .into_iter()
            .flatten()
            .filter(|it| !it.1.is_null() && !it.1.is_object())
            .map(shown)
            .collect()
    };
    let items = |name: &str| status[name].as_array().into_iter().flatten();

    section(
        "proxy",
        ["version", "uptime_seconds", "ready"].map(|it| (it.into(), text(&status[it]))).into(),
    );
    let mut searches = fields(&status["searches"]);
    let count = |value: &Value| value.as_u64().unwrap_or(0) as f64;
    let all: f64 = status["searches"].as_object().into_iter().flatten().map(|it| count(it.1)).sum();
    let ratio = 100.0 * count(&status["searches"]["hit"]) / all.max(1.0);
    searches.push(("hit ratio".into(), format!("{ratio:.1}%")));
    section("searches", searches);
    for name in ["misses", "bypasses", "invalidations", "reloads", "log"] {
        section(
            name,
            fields(&status[name]).into_iter().filter(|(_, count)| count != "0").collect(),
        );
    }
    for name in ["cache", "connections", "pool"] {
        section(name, fields(&status[name]));
    }
    for (name, key) in [("upstreams", "url"), ("feeds", "base")] {
        let health = |item: &Value| match item["cause"].as_str() {
            None => ("up".into(), text(&item[key])),
            Some(cause) => ("down".into(), format!("{}: {cause}", text(&item[key]))),
        };
        section(name, items(name).map(health).collect());
    }
    section("fleet", fields(&status["fleet"]));
    section("fleet events", fields(&status["fleet"]["events"]));
    let shape =
        |it: &Value| (text(&it["reason"]), format!("{} × {}", it["count"], text(&it["filter"])));
    section("not hits", items("shapes").map(shape).collect());
    rows.concat()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
