//! Checks of what must hold for any text that is parsed as a DN, a filter or a schema.
//!
//! Fuzz targets and property tests call each public function with arbitrary input. It panics if an
//! invariant is broken.

use crate::ldap::ber::Reader;
use crate::ldap::{self, BindName, Definition, Dn, FilterPattern, Match, Scope, filter};
use crate::proxy::invalidation::Schema;

/// Checks the parsing and comparing of DNs.
///
/// A name's *skeleton* is the form that all its spellings have in common. Writing the name out or
/// changing its letter case must not change that, and a child must be found below its parent.
pub fn dn_parser(input: &[u8]) {
    let _ = BindName::of(input).canonical();

    let Some(dn) = Dn::parse_leniently(input) else { return };
    if let Some(reparsed) = Dn::parse_leniently(dn.to_text().as_bytes()) {
        assert_eq!(reparsed.skeleton(), dn.skeleton());
    }

    // The rest is checked only for spellings that are not ambiguous, which means that servers agree
    // on how to read them.
    let Some(dn) = Dn::parse(input) else { return };
    let upper = Dn::parse(&input.to_ascii_uppercase()).unwrap();
    assert_eq!(upper.skeleton(), dn.skeleton());
    assert_ne!(upper.lies_under(&dn), Match::No);

    if let Some(child) = Dn::parse(&[b"cn=child,", input].concat()) {
        assert!(child.is_in(&dn, Scope::OneLevel) && !dn.is_in(&child, Scope::Subtree));
        assert_eq!([child.lies_under(&dn), dn.lies_under(&child)], [Match::Yes, Match::No]);
        assert!(child.skeleton().starts_with(&dn.skeleton()));
    }
}

/// Checks the encoding of a filter from its text (RFC 4515). A text that is accepted gives exactly
/// one well-formed filter. Its *shape*, the filter without its values, is short and printable
/// ASCII. Read as a pattern of `allow_filters`, it allows itself.
pub fn filter_text(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let Ok(bytes) = ldap::filter_text::encode(text) else { return };

    let mut elements = Reader::new(&bytes);
    let encoded = elements.element().unwrap();
    assert_eq!((elements.finish(), filter::check(encoded, 1000)), (Ok(()), Ok(())));

    // A shape is cut off at 200 bytes, and then ends in three dots.
    let shape = ldap::shape(encoded);
    assert!(shape.len() <= 203 && shape.bytes().all(|byte| byte.is_ascii_graphic()));

    assert!(filter::required_equalities(encoded).len() <= text.matches('=').count());

    if let Ok(pattern) = FilterPattern::parse(text) {
        assert!(pattern.matches(encoded));
        for start in 0..input.len().min(16) {
            let _ = Reader::new(&input[start..]).element().map(|other| pattern.matches(other));
        }
    }
}

/// Checks what invalidation learns from a schema, with each line of the input as the definition of
/// an attribute type, of a class and of a content rule.
///
/// A filter on a name must cover the type that a modify of that name changes. Otherwise the modify
/// would not invalidate the filter's answer.
pub fn subschema(input: &[u8]) {
    let lines = input.split(|&byte| byte == b'\n');
    let definitions: Vec<_> = lines.filter_map(Definition::parse).collect();
    let schema = Schema::new(&definitions, &definitions, &definitions);

    for name in definitions.iter().flat_map(|definition| &definition.names) {
        let modified = schema.attribute(name.as_bytes());
        assert!(schema.with_subtypes(name.as_bytes()).any(|tested| tested.id == modified.id));
        let _ = schema.hash_value(modified, input);
    }
}
