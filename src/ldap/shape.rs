//! A filter without its values, which is safe to show: some clients put passwords in filters.

use super::ber::Element;
use super::filter::*;

/// It also bounds the recursion, so the filter need not have been checked.
const MAX_LEN: usize = 200;
const MAX_NAME_LEN: usize = 64;
/// A larger filter is not looked into, since a run of equal terms would be read to its end.
const MAX_FILTER_SIZE: usize = 256 * 1024;

/// Like `(&(objectClass=?)(cn=?*))`. A run of equal terms is shown once, followed by `...`.
pub fn shape(filter: Element) -> String {
    if filter.raw.len() > MAX_FILTER_SIZE {
        return "(...)".to_owned();
    }
    let mut text = String::with_capacity(32);
    put(filter, &mut text);
    if text.len() > MAX_LEN {
        text.replace_range(MAX_LEN.., "...");
    }
    text
}

fn put(filter: Element, out: &mut String) {
    let mut parts = filter.children().flatten();
    out.push('(');
    match filter.tag {
        AND | OR | NOT => {
            out.push(['&', '|', '!'][usize::from(filter.tag - AND)]);
            put_terms(parts, out);
        }
        PRESENT => out.extend([name(filter.content), "=*"]),
        EXTENSIBLE => {
            let mut field = |tag| filter.children().flatten().find(|it| it.tag == tag);
            let [attribute, rule] = [0x82, 0x81].map(&mut field);
            out.extend(attribute.map(|it| name(it.content)));
            out.extend(rule.into_iter().flat_map(|it| [":", name(it.content)]));
            out.push_str(":=?");
        }
        tag => {
            let sign = match tag {
                GREATER_OR_EQUAL => ">=",
                LESS_OR_EQUAL => "<=",
                APPROXIMATE => "~=",
                _ => "=",
            };
            out.extend([parts.next().map_or("?", |it| name(it.content)), sign]);
            let pieces = parts.next().filter(|_| tag == SUBSTRINGS).map(|it| it.children());
            out.push_str(match pieces.map(|it| it.flatten().map(|piece| piece.tag)) {
                None => "?",
                Some(tags) => match [0x80, 0x82].map(|end| tags.clone().any(|tag| tag == end)) {
                    [true, true] => "?*?",
                    [true, false] => "?*",
                    [false, true] => "*?",
                    [false, false] => "*?*",
                },
            });
        }
    }
    out.push(')');
}

fn put_terms<'a>(terms: impl Iterator<Item = Element<'a>>, out: &mut String) {
    let mut last = 0..0;
    for term in terms {
        let start = out.len();
        if start > MAX_LEN {
            break;
        }
        put(term, out);
        if out[last.clone()] == out[start..] {
            out.replace_range(last.end.., "...");
        } else {
            last = start..out.len();
        }
    }
}

fn name(bytes: &[u8]) -> &str {
    let is_legal = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._;".contains(byte);
    let is_name = bytes.len() <= MAX_NAME_LEN && bytes.iter().all(is_legal);
    str::from_utf8(bytes).ok().filter(|_| is_name).unwrap_or("?")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ldap::{ber::Reader, filter_text};

    fn of(text: &str) -> String {
        shape(Reader::new(&filter_text::encode(text).unwrap()).element().unwrap())
    }

    #[test]
    fn values_are_removed_and_runs_are_folded() {
        assert_eq!(
            of("(&(a=x)(!(b=*))(c>=1)(d=x*)(e=*x*))"),
            "(&(a=?)(!(b=*))(c>=?)(d=?*)(e=*?*))"
        );
        assert_eq!(of("(|(uid=a)(uid=b)(uid=c)(cn=a))"), "(|(uid=?)...(cn=?))");
        assert_eq!(of("(member:1.2.3:=cn=a)"), "(member:1.2.3:=?)");
        assert_eq!(of(&format!("{}(a=b){}", "(!".repeat(900), ")".repeat(900))).len(), MAX_LEN + 3);
        assert_eq!(shape(Reader::new(b"\x87\x03<b>").element().unwrap()), "(?=*)");
    }
}
