//! Explains a backslash that TOML takes for an escape, where its writer meant a backslash.
//!
//! Names such as `CORP\reader` and DNs such as `cn=a\,b` have them. Between double quotes, the
//! former silently gets a carriage return, and the latter is a syntax error.

/// The escapes that a name can fall into by accident, each with what it stands for.
const CONTROL_ESCAPES: [(char, &str); 7] = [
    ('b', "a backspace"),
    ('e', "an escape character"),
    ('f', "a form feed"),
    ('n', "a line feed"),
    ('r', "a carriage return"),
    ('t', "a tab"),
    ('x', "the start of a character's code"),
];

/// Returns what to say if the value of `key` has one of those escapes. `written` is
/// that value as it stands in the file, with its quotes.
pub fn explain_control_character(key: &str, written: &str) -> Option<String> {
    let text = written.strip_prefix('"')?.trim_start_matches('"').trim_end_matches('"');

    // White space around the value is dropped, so an escape there does no harm.
    let mut inner = text;
    let is_space = |escape: Option<&str>| matches!(escape, Some(r"\n" | r"\r" | r"\t"));
    while is_space(inner.get(..2)) {
        inner = &inner[2..];
    }
    while is_space(inner.get(inner.len().saturating_sub(2)..)) {
        inner = &inner[..inner.len() - 2];
    }

    let without_pairs = inner.replace(r"\\", "");
    let is_used = |(letter, _): &&(char, &str)| without_pairs.contains(&format!("\\{letter}"));
    let (letter, name) = CONTROL_ESCAPES.iter().find(is_used)?;
    Some(format!("between double quotes, \\{letter} is {name}; {}", hint(key, text)))
}

/// Returns what to say if the syntax error at `offset` in `source` is an unknown escape.
pub fn explain_syntax_error(source: &str, offset: usize) -> Option<String> {
    let (before, after) = source.split_at_checked(offset)?;
    let line_start = before.rfind('\n').map_or(0, |end| end + 1);
    let line_end = offset + after.find('\n').unwrap_or(after.len());

    // The value is between the nearest quotes that are not escaped.
    let line = &source[line_start..line_end];
    let quotes =
        line.match_indices('"').map(|(at, _)| at).filter(|&at| !line[..at].ends_with('\\'));
    let open = quotes.clone().rfind(|&at| line_start + at < offset)?;
    let close = quotes.clone().find(|&at| at > open)?;
    let key = line[..open].trim_end().strip_suffix('=')?.rsplit(['{', ',']).next()?;
    let text = &line[open + 1..close];
    if !text.replace(r"\\", "").replace("\\\"", "").contains('\\') {
        return None;
    }
    Some(format!(
        "this is not TOML: between double quotes, a backslash starts an escape; {}",
        hint(key.trim(), text)
    ))
}

/// Shows how to write `text` as the value of `key`, so that each backslash stays one.
fn hint(key: &str, text: &str) -> String {
    // A URL may hold a password, and so may a key that the proxy does not have.
    if text.contains("://") || (key.contains("pass") && !key.ends_with("_file")) {
        return "write it between single quotes".to_owned();
    }

    let text = text.replace("\\\"", "\"").replace(r"\\", r"\");
    let quote = if text.contains('\'') { "'''" } else { "'" };
    format!("write it between single quotes: {key} = {quote}{text}{quote}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_escape_that_gives_a_control_character_is_explained() {
        let explain = |written| explain_control_character("dn", written);
        assert!(explain(r#""CORP\reader""#).unwrap().ends_with(r"dn = 'CORP\reader'"));
        assert!(explain(r#""A\tom's""#).unwrap().contains("a tab"));
        for fine in
            [r#""CORP\\reader""#, r"'CORP\reader'", r#""cn=\u00e9\"""#, r#""\tcn=a\n""#, "7"]
        {
            assert_eq!(explain(fine), None, "{fine}");
        }
    }
}
