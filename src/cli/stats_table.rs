//! Formats the proxy's status as the table that `ttldap stats` prints.
//!
//! The status is the JSON document that `admin::status` builds. It may come from another version of
//! the proxy, so a missing key is never an error. The table has three columns: a section's heading,
//! which only its first row shows, a name, and a value.

use bytesize::ByteSize;
use serde_json::Value;

/// The width of the first column, which holds the sections' headings.
const HEADING_WIDTH: usize = 14;

/// The width of the second column, which holds the rows' names.
const NAME_WIDTH: usize = 16;

/// The width of each of the two counts in a row of operations.
const COUNT_WIDTH: usize = 10;

/// One line of a section.
struct Row {
    name: String,
    value: String,
}

/// Returns the table for `status`. Each line ends in a line feed.
pub fn render(status: &Value) -> String {
    let mut out = String::new();
    write_section(&mut out, "directory", spared_rows(&status["spared"]));
    write_section(&mut out, "operations", traffic_rows(status));
    write_section(&mut out, "suggestion", suggestion_rows(&status["suggestions"][0]));
    write_section(&mut out, "proxy", proxy_rows(status));
    write_section(&mut out, "searches", search_rows(&status["searches"]));

    // Most of these counts are usually 0, so only the others are shown.
    for key in [
        "misses",
        "bypasses",
        "compares",
        "binds",
        "results",
        "invalidations",
        "wide_drops",
        "reloads",
        "log",
    ] {
        let mut rows = field_rows(&status[key]);
        rows.retain(|row| row.value != "0");
        write_section(&mut out, key, rows);
    }
    write_section(&mut out, "cache", field_rows(&status["cache"]));
    if status["index"]["loads"] != 0 {
        write_section(&mut out, "index", field_rows(&status["index"]));
    }
    for key in ["connections", "pool"] {
        write_section(&mut out, key, field_rows(&status[key]));
    }

    write_section(&mut out, "upstreams", health_rows(&status["upstreams"], "url"));
    write_section(&mut out, "feeds", health_rows(&status["feeds"], "base"));
    write_section(&mut out, "fleet", field_rows(&status["fleet"]));
    write_section(&mut out, "fleet events", field_rows(&status["fleet"]["events"]));
    write_section(&mut out, "not hits", shape_rows(&status["shapes"]));
    out
}

/// Appends a section to `out`. One without rows leaves no trace, not even its heading.
fn write_section(out: &mut String, heading: &str, rows: Vec<Row>) {
    for (index, Row { name, value }) in rows.into_iter().enumerate() {
        let heading = if index == 0 { heading } else { "" };
        *out += &format!("{heading:HEADING_WIDTH$} {name:NAME_WIDTH$} {value}\n");
    }
}

/// Returns the headline: the share of all operations that the directory was spared.
fn spared_rows(spared: &Value) -> Vec<Row> {
    let row =
        |share: f64| Row { name: "spared".to_owned(), value: format!("{:.1}%", 100.0 * share) };
    spared.as_f64().map(row).into_iter().collect()
}

/// Returns a row for each kind of operation that has occurred, and one for connections. Each says
/// how many clients have made, and how many the proxy has made of the directory.
fn traffic_rows(status: &Value) -> Vec<Row> {
    let operations = &status["operations"];
    if operations.is_null() {
        return Vec::new();
    }
    let row = |name: &str, received: &Value, sent: &Value| Row {
        name: name.to_owned(),
        value: format!("{:>COUNT_WIDTH$} {:>COUNT_WIDTH$}", plain_text(received), plain_text(sent)),
    };

    let mut rows = vec![row("", &"received".into(), &"sent".into())];
    for (kind, received) in fields(&operations["received"]) {
        let sent = &operations["sent"][kind];
        if *received != 0 || *sent != 0 {
            rows.push(row(kind, received, sent));
        }
    }
    let opened = &status["upstream_connections"]["opened"];
    rows.push(row("connections", &status["connections"]["accepted"], opened));
    rows
}

/// Returns the rows that describe `suggestion`, or none if it is `null`.
fn suggestion_rows(suggestion: &Value) -> Vec<Row> {
    let mut rows = Vec::new();
    for (name, key) in [("setting", "setting"), ("spares up to", "spares"), ("why", "text")] {
        if !suggestion[key].is_null() {
            rows.push(Row { name: name.to_owned(), value: plain_text(&suggestion[key]) });
        }
    }
    // The name comes from a client, so it is quoted and escaped.
    if let Some(account) = suggestion["account"].as_str() {
        rows.insert(1, Row { name: "account".to_owned(), value: format!("{account:?}") });
    }
    rows
}

/// Returns the rows about the process as a whole.
fn proxy_rows(status: &Value) -> Vec<Row> {
    let mut rows = Vec::new();
    for key in ["version", "uptime_seconds", "ready"] {
        rows.push(Row { name: key.to_owned(), value: plain_text(&status[key]) });
    }
    rows
}

/// Returns a row for each outcome of a search, and one for the hit ratio.
fn search_rows(searches: &Value) -> Vec<Row> {
    let count = |value: &Value| value.as_u64().unwrap_or(0) as f64;
    let total: f64 = fields(searches).map(|(_outcome, value)| count(value)).sum();
    // Before the first search, the ratio is 0.
    let hit_percent = 100.0 * count(&searches["hit"]) / total.max(1.0);

    let mut rows = field_rows(searches);
    rows.push(Row { name: "hit ratio".to_owned(), value: format!("{hit_percent:.1}%") });
    rows
}

/// Returns a row for each field of `object`, except those that are `null` or objects themselves. A
/// number whose key ends in `bytes` is shown with a unit.
fn field_rows(object: &Value) -> Vec<Row> {
    let mut rows = Vec::new();
    for (key, field) in fields(object) {
        if field.is_null() || field.is_object() {
            continue;
        }

        let value = match field.as_u64() {
            Some(size) if key.ends_with("bytes") => ByteSize(size).to_string(),
            _ => plain_text(field),
        };
        rows.push(Row { name: key.clone(), value });
    }
    rows
}

/// Returns a row for each upstream or feed in `list`, which says whether it is up, or why not.
/// `name_key` is the field that identifies an item.
fn health_rows(list: &Value, name_key: &str) -> Vec<Row> {
    let mut rows = Vec::new();
    for item in items(list) {
        let item_name = plain_text(&item[name_key]);
        rows.push(match item["cause"].as_str() {
            None => Row { name: "up".to_owned(), value: item_name },
            Some(cause) => Row { name: "down".to_owned(), value: format!("{item_name}: {cause}") },
        });
    }
    rows
}

/// Returns a row for each filter shape, such as `(uid=?)`: why it was not a hit, and how often.
fn shape_rows(shapes: &Value) -> Vec<Row> {
    let mut rows = Vec::new();
    for shape in items(shapes) {
        let kind = if shape["operation"] == "compare" { "compare " } else { "" };
        let mut value = format!("{} × {kind}{}", shape["count"], plain_text(&shape["filter"]));
        if let Some(oid) = shape["control"].as_str() {
            value += &format!(" with {oid}");
        }
        rows.push(Row { name: plain_text(&shape["reason"]), value });
    }
    rows
}

/// Returns the keys and values of a JSON object. Any other value has none.
fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// Returns the items of a JSON array. Any other value has none.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Returns a string without its quotes, and any other value as JSON.
fn plain_text(value: &Value) -> String {
    match value.as_str() {
        Some(text) => text.to_owned(),
        None => value.to_string(),
    }
}
