//! Explains a backslash that TOML takes for an escape, where its writer meant a backslash.
//!
//! Names such as `CORP\reader` and DNs such as `cn=a\,b` have them. Between double quotes, the
//! former silently gets a carriage return, and the latter is a syntax error.

/// The escapes that give a control character, each with that character's name.
const CONTROL_ESCAPES: [(char, &str); 6] = [
    ('b', "a backspace"),
    ('e', "an escape character"),
    ('f', "a form feed"),
    ('n', "a line feed"),
    ('r', "a carriage return"),
    ('t', "a tab"),
];

/// Returns what to say if an escape puts a control character into the value of `key`. `written` is
/// that value as it stands in the file, with its quotes.
pub fn explain_control_character(key: &str, written: &str) -> Option<String> {
    let text = written.strip_prefix('"')?.trim_start_matches('"').trim_end_matches('"');

    // White space after the value is dropped, so an escape there has always done no harm.
    let mut inner = text;
    while let Some(shorter) = [r"\n", r"\r"].iter().find_map(|end| inner.strip_suffix(end)) {
        inner = shorter;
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

    let (key, value) = source[line_start..line_end].split_once('=')?;
    let text = value.trim_start().strip_prefix('"')?;
    let text = &text[..text.find("\" #").or_else(|| text.rfind('"'))?];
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
        for fine in [r#""CORP\\reader""#, r"'CORP\reader'", r#""cn=\u00e9\"""#, r#""cn=a\n""#, "7"]
        {
            assert_eq!(explain(fine), None, "{fine}");
        }
    }
}
