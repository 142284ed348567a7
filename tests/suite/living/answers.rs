//! Compares answers, and shows them in failure messages.

use crate::support::ber::children;
use crate::support::protocol::tag;
use crate::support::request::DEREFERENCE;
use crate::support::{Answer, Response};

/// Tells whether two answers are equal but for the order of entries, attributes and values, to
/// which LDAP gives no meaning.
pub fn is_same(one: &Answer, other: &Answer) -> bool {
    one == other || readable(one) == readable(other)
}

/// Tells the same as [`is_same`], but ignores the letter case of `memberOf` values.
///
/// When all members of a group are replaced, OpenLDAP spells the group in each member as that
/// request did. Its feed shows neither that spelling nor that it was a replace, as
/// docs/differences.md says.
pub fn is_same_but_for_spelling_of_groups(one: &Answer, other: &Answer) -> bool {
    let normal = |answer| {
        let line = |line: &str| match line.starts_with("    memberOf: ") {
            true => line.to_ascii_lowercase(),
            false => line.to_owned(),
        };
        let mut lines: Vec<_> = readable(answer).lines().map(line).collect();
        lines.chunk_by_mut(|_, next| next.starts_with("    ")).for_each(|entry| entry[1..].sort());
        lines
    };
    one == other || normal(one) == normal(other)
}

/// Returns all that an answer says as text, with entries, attributes and values sorted.
pub fn readable(answer: &Answer) -> String {
    let mut responses: Vec<_> = answer.0.iter().map(readable_response).collect();
    responses.sort();
    responses.join("\n")
}

fn readable_response(response: &Response) -> String {
    if response.is_final() {
        let matched = response.field(1);
        let (code, message) = (response.code(), response.message());
        return format!("  result: {code}, matched '{}', '{message}'", matched.escape_ascii());
    }
    if response.tag() != tag::SEARCH_RESULT_ENTRY {
        return format!("  reference: {response:?}");
    }

    let mut lines = Vec::new();
    for (_, attribute) in children(&response.field(1)) {
        let fields = children(&attribute);
        let name = fields[0].1.escape_ascii();
        let values = children(&fields[1].1);
        if values.is_empty() {
            lines.push(format!("\n    {name}"));
        }
        for (_, value) in values {
            lines.push(format!("\n    {name}: {}", value.escape_ascii()));
        }
    }
    lines.extend(response.control(DEREFERENCE).iter().flat_map(|it| readable_targets(it)));
    lines.sort();
    format!("  dn: {}{}", response.field(0).escape_ascii(), lines.concat())
}

/// Returns a line for each entry in the value of a dereference control, and for each of its values.
fn readable_targets(control: &[u8]) -> Vec<String> {
    let mut lines = Vec::new();
    for (_, target) in children(&children(control)[0].1) {
        let fields = children(&target);
        let start = format!("\n    {}: {}", fields[0].1.escape_ascii(), fields[1].1.escape_ascii());

        for (_, attribute) in fields.get(2).map_or(Vec::new(), |(_, list)| children(list)) {
            let parts = children(&attribute);
            for (_, value) in children(&parts[1].1) {
                lines.push(format!(
                    "{start} -> {}: {}",
                    parts[0].1.escape_ascii(),
                    value.escape_ascii()
                ));
            }
        }
        lines.push(format!("{start} ->"));
    }
    lines
}
