//! Holds search filters against a pattern, such as `(&(objectClass=person)(cn=?*))`.
//!
//! A pattern is the text of a filter (RFC 4515) in which `?` stands for any one value, or for any
//! one piece between the wildcards of a substrings term. Everything else must be as written, but
//! for letter case and the order of the terms of an AND or an OR.

use super::ber::{self, Element, Reader};
use super::{filter, filter_text};

/// What a `?` is in the encoded pattern. No text is like it, since it is not UTF-8.
const PLACEHOLDER: &[u8] = b"\0\xff?\xff\0";

/// [`PLACEHOLDER`] as it is written in a filter.
const ESCAPED_PLACEHOLDER: &str = r"\00\ff?\ff\00";

/// The most levels that a pattern may have. It bounds the recursion of a match.
const MAX_DEPTH: usize = 32;

/// The most terms that one AND or OR of a pattern may have.
const MAX_TERMS: usize = u64::BITS as usize;

/// A pattern, in BER.
#[derive(Clone, Debug, PartialEq)]
pub struct FilterPattern(Vec<u8>);

impl FilterPattern {
    /// Reads a pattern from its text. The error is a hint for the operator.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let encoded = filter_text::encode(&text.replace('?', ESCAPED_PLACEHOLDER))?;
        let pattern = Reader::new(&encoded).element().map_err(|_| "the filter is malformed")?;

        filter::check(pattern, MAX_DEPTH).map_err(|_| "the filter is nested too deep")?;
        check_parts(pattern)?;
        Ok(Self(encoded))
    }

    /// Tells whether `filter` has this pattern's form. It may be malformed, and then has not.
    pub fn matches(&self, filter: Element) -> bool {
        Reader::new(&self.0).element().is_ok_and(|pattern| matches(pattern, filter))
    }
}

/// Checks that each placeholder in `pattern` is a whole value, and that no list is too long.
fn check_parts(pattern: Element) -> Result<(), &'static str> {
    if is_constructed(pattern) {
        if pattern.children().count() > MAX_TERMS {
            return Err("an AND or an OR may have 64 terms at most");
        }
        return pattern.children().flatten().try_for_each(check_parts);
    }

    let has_placeholder = pattern.content.windows(PLACEHOLDER.len()).any(|it| it == PLACEHOLDER);
    if has_placeholder && pattern.content != PLACEHOLDER {
        return Err("? stands for a whole value, or for a whole piece beside a *; for the \
                    character, write \\3f");
    }
    Ok(())
}

/// Tells whether a part of a filter has the form of the corresponding part of a pattern.
fn matches(pattern: Element, part: Element) -> bool {
    if pattern.tag != part.tag {
        return false;
    }
    if !is_constructed(pattern) {
        return value_matches(pattern, part.content);
    }

    // Counting stops early, so that a huge filter costs no more than the pattern does.
    let count = pattern.children().count();
    let parts = part.children().take(count + 1);
    if parts.map(|it| it.map(|_| 1)).sum::<Result<usize, _>>() != Ok(count) {
        return false;
    }

    if matches!(pattern.tag, filter::AND | filter::OR) {
        return terms_match(pattern, part, count);
    }
    let mut pairs = pattern.children().flatten().zip(part.children().flatten());
    pairs.all(|(pattern, part)| matches(pattern, part))
}

/// Tells whether each term of `list` matches one of the `count` terms of `pattern`, and each of
/// those is matched.
fn terms_match(pattern: Element, list: Element, count: usize) -> bool {
    let mut matched: u64 = 0;
    for term in list.children().flatten() {
        let wanted = pattern.children().flatten().enumerate();
        let bits = wanted.filter(|&(_, wanted)| matches(wanted, term)).map(|(index, _)| 1 << index);
        let matched_by_term: u64 = bits.sum();
        if matched_by_term == 0 {
            return false;
        }
        matched |= matched_by_term;
    }
    matched.count_ones() as usize == count
}

/// Tells whether `value` is what the primitive `pattern` asks for.
fn value_matches(pattern: Element, value: &[u8]) -> bool {
    if pattern.content != PLACEHOLDER {
        return pattern.content.eq_ignore_ascii_case(value);
    }

    // An empty piece of a substrings term would match every value.
    !value.is_empty() || pattern.tag == ber::OCTET_STRING
}

fn is_constructed(element: Element) -> bool {
    const CONSTRUCTED: u8 = 0x20;
    element.tag & CONSTRUCTED != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_match(pattern: &str, filter: &[u8]) -> bool {
        FilterPattern::parse(pattern).unwrap().matches(Reader::new(filter).element().unwrap())
    }

    #[test]
    fn a_placeholder_stands_for_one_value_and_nothing_else() {
        for (pattern, filter, is_allowed) in [
            ("(cn=?)", "(CN=alice)", true),
            ("(cn=?)", "(cn=)", true),
            ("(cn=?)", "(cn=*)", false),
            ("(cn=?)", "(cn=a*)", false),
            ("(cn=?)", "(cn>=a)", false),
            ("(cn=?)", "(cn~=a)", false),
            ("(cn=?)", "(cn;lang-de=a)", false),
            ("(cn=?)", "(sn=a)", false),
            ("(cn=?)", "(!(cn=a))", false),
            ("(cn=?)", "(|(cn=a)(cn=b))", false),
            ("(cn=?*)", "(cn=a*)", true),
            ("(cn=?*)", "(cn=*a)", false),
            ("(cn=?*)", "(cn=a*b)", false),
            ("(cn=*?*)", "(cn=*a*)", true),
            ("(cn=*?*)", "(cn=*a*b*)", false),
            ("(cn=*)", "(cn=*)", true),
            ("(cn=\\3f)", "(cn=?)", true),
            ("(cn=\\3f)", "(cn=a)", false),
            ("(cn:caseExactMatch:=?)", "(cn:caseExactMatch:=a)", true),
            ("(cn:caseExactMatch:=?)", "(cn:dn:caseExactMatch:=a)", false),
        ] {
            let encoded = filter_text::encode(filter).unwrap();
            assert_eq!(is_match(pattern, &encoded), is_allowed, "{pattern} {filter}");
        }
    }

    #[test]
    fn terms_may_come_in_any_order_but_none_may_be_missing_or_added() {
        let pattern = "(&(objectClass=person)(|(cn=?)(sn=?)))";
        for (filter, is_allowed) in [
            ("(&(|(sn=a)(cn=b))(objectclass=Person))", true),
            ("(&(objectClass=device)(|(cn=a)(sn=b)))", false),
            ("(&(|(cn=a)(sn=b))(|(cn=a)(sn=b)))", false),
            ("(&(objectClass=person)(objectClass=person))", false),
            ("(&(objectClass=person)(|(cn=a)(sn=b)(uid=c)))", false),
            ("(&(objectClass=person))", false),
        ] {
            let encoded = filter_text::encode(filter).unwrap();
            assert_eq!(is_match(pattern, &encoded), is_allowed, "{filter}");
        }
    }

    #[test]
    fn an_empty_piece_or_trailing_bytes_match_nothing() {
        assert!(is_match("(cn=?*)", b"\xa4\x09\x04\x02cn\x30\x03\x80\x01a"));
        assert!(!is_match("(cn=?*)", b"\xa4\x08\x04\x02cn\x30\x02\x80\x00"));
        assert!(!is_match("(cn=?)", b"\xa3\x08\x04\x02cn\x04\x01a\x04"));
    }

    #[test]
    fn a_placeholder_must_be_a_whole_value() {
        for text in ["(mail=?@example.org)", "(cn=??)", "(?=a)", "(cn=?", ""] {
            assert!(FilterPattern::parse(text).is_err(), "{text}");
        }
    }
}
