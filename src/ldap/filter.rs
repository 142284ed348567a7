//! Inspects, edits and builds search filters in BER (RFC 4511, 4.5.1.7).
//!
//! The proxy never decides whether an entry matches a filter, and assertion values stay opaque
//! bytes here. Callers ask about structure: which object class or equality every match must have,
//! and how each attribute is tested.
//!
//! A client's filter must pass [`check`] before it is given to any other function here. Most of
//! them recurse without a limit of their own, and skip parts that are malformed.

use super::attribute_names::{AttributeType, is_password};
use super::ber::{self, Element, Malformed, Reader};

// The tags of the kinds of filter.
pub(super) const AND: u8 = 0xa0;
pub(super) const OR: u8 = 0xa1;
pub(super) const NOT: u8 = 0xa2;
pub(super) const EQUALITY: u8 = 0xa3;
pub(super) const SUBSTRINGS: u8 = 0xa4;
pub(super) const GREATER_OR_EQUAL: u8 = 0xa5;
pub(super) const LESS_OR_EQUAL: u8 = 0xa6;
pub(super) const PRESENT: u8 = 0x87;
pub(super) const APPROXIMATE: u8 = 0xa8;
pub(super) const EXTENSIBLE: u8 = 0xa9;

// The tags of the pieces of a substrings filter, as in `(cn=initial*any*final)`.
pub(super) const SUBSTRING_INITIAL: u8 = 0x80;
pub(super) const SUBSTRING_ANY: u8 = 0x81;
pub(super) const SUBSTRING_FINAL: u8 = 0x82;

// The tags of the fields of an extensible match, as in `(type:dn:rule:=value)`.
pub(super) const EXTENSIBLE_RULE: u8 = 0x81;
pub(super) const EXTENSIBLE_TYPE: u8 = 0x82;
pub(super) const EXTENSIBLE_VALUE: u8 = 0x83;
pub(super) const EXTENSIBLE_DN_ATTRIBUTES: u8 = 0x84;

/// A reason why [`check`] refuses a filter.
#[derive(Debug, PartialEq, Eq)]
pub enum FilterError {
    /// The filter is not valid BER, is of an unknown kind, or has the wrong parts for its kind.
    Malformed,
    /// The filter has more levels than are allowed.
    TooDeep,
}

impl From<Malformed> for FilterError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Checks that `filter` is well formed and has at most `max_depth` levels. A single term, such as
/// `(cn=a)`, has one level.
pub fn check(filter: Element, max_depth: usize) -> Result<(), FilterError> {
    let depth_left = max_depth.checked_sub(1).ok_or(FilterError::TooDeep)?;

    let mut parts = filter.children();
    match filter.tag {
        AND | OR => {
            for part in &mut parts {
                check(part?, depth_left)?;
            }
        }
        NOT => check(parts.element()?, depth_left)?,
        EQUALITY | GREATER_OR_EQUAL | LESS_OR_EQUAL | APPROXIMATE => {
            let _attribute = parts.string()?;
            let _value = parts.string()?;
        }
        SUBSTRINGS => {
            let _attribute = parts.string()?;
            for piece in parts.enter(ber::SEQUENCE)? {
                piece?;
            }
        }
        EXTENSIBLE => {
            for field in &mut parts {
                field?;
            }
        }
        // Its content is the attribute's name, not further elements.
        PRESENT => return Ok(()),
        _ => return Err(FilterError::Malformed),
    }

    parts.finish()?;
    Ok(())
}

/// Returns whether only entries of this object class can match `filter`, because its terms demand
/// `(objectClass=CLASS)`. Letter case is ignored, and subclasses are not considered.
pub fn requires_class(filter: Element, class: &[u8]) -> bool {
    let requires = |part| requires_class(part, class);
    match Node::of(filter) {
        Node::And(parts) => parts.flatten().any(requires),
        Node::Or(parts) => !parts.rest().is_empty() && parts.flatten().all(requires),
        Node::Term { attribute, test: Test::Equals(value) } => {
            AttributeType::of(attribute) == Some(AttributeType::ObjectClass)
                && value.eq_ignore_ascii_case(class)
        }
        _ => false,
    }
}

/// Calls `visit` with each part of `filter` that has nothing but ANDs above it, and is no AND.
pub fn visit_conjuncts<'a>(filter: Element<'a>, visit: &mut impl FnMut(Element<'a>)) {
    // Some servers refuse an AND without terms, so that counts as a part of its own.
    if filter.tag != AND || filter.content.is_empty() {
        return visit(filter);
    }
    for part in filter.children().flatten() {
        visit_conjuncts(part, visit);
    }
}

/// Returns the equality terms that every match must satisfy: those with nothing but ANDs above
/// them. Each comes with the name of its attribute.
pub fn required_equalities(filter: Element<'_>) -> Vec<(Element<'_>, &[u8])> {
    let mut terms = Vec::new();
    visit_conjuncts(filter, &mut |part| {
        if let Node::Term { attribute, test: Test::Equals(_) } = Node::of(part) {
            terms.push((part, attribute));
        }
    });
    terms
}

/// Appends `filter` to `out`, with `term` replaced by an equality of the attribute and the value
/// in `new`.
///
/// `term` must come from [`required_equalities`] on this same filter. It is recognised by its
/// address, so another term with the same bytes is left alone.
pub fn put_replacing(out: &mut Vec<u8>, filter: Element, term: Element, new: [&[u8]; 2]) {
    if std::ptr::eq(filter.raw, term.raw) {
        let [attribute, value] = new;
        out.extend(equality(attribute, value));
    } else if filter.tag == AND {
        ber::nest(out, AND, |out| {
            for part in filter.children().flatten() {
                put_replacing(out, part, term, new);
            }
        });
    } else {
        out.extend_from_slice(filter.raw);
    }
}

/// The top level of a filter.
pub enum Node<'a> {
    /// Each of these filters must match.
    And(Reader<'a>),
    /// One of these filters must match.
    Or(Reader<'a>),
    /// This filter must not match.
    Not(Element<'a>),
    /// One attribute of the entry is tested. It is spelled as the client did.
    Term { attribute: &'a [u8], test: Test<'a> },
    /// The filter may test anything, as an extensible match does that names no attribute or that
    /// also looks at the entry's DN.
    Unrestricted,
}

/// How a term tests its attribute.
#[derive(Clone, Copy)]
pub enum Test<'a> {
    /// A value must equal this one, by the attribute's own matching rule.
    Equals(&'a [u8]),
    /// The attribute must be there.
    Present,
    /// A value must match `value` by the rule with this name or OID.
    Rule { rule: &'a [u8], value: &'a [u8] },
    /// A value must match by substrings, by order or approximately.
    Other,
}

impl<'a> Node<'a> {
    /// Reads the top level of `filter`. A malformed one counts as unrestricted.
    pub fn of(filter: Element<'a>) -> Self {
        Self::parse(filter).unwrap_or(Self::Unrestricted)
    }

    fn parse(filter: Element<'a>) -> Result<Self, Malformed> {
        let mut parts = filter.children();
        let node = match filter.tag {
            AND => Self::And(parts),
            OR => Self::Or(parts),
            NOT => Self::Not(parts.element()?),
            PRESENT => Self::Term { attribute: filter.content, test: Test::Present },
            EQUALITY => {
                Self::Term { attribute: parts.string()?, test: Test::Equals(parts.string()?) }
            }
            EXTENSIBLE => {
                let rule = parts.optional(EXTENSIBLE_RULE)?;
                let attribute = parts.content(EXTENSIBLE_TYPE)?;
                let value = parts.content(EXTENSIBLE_VALUE)?;
                match parts.optional(EXTENSIBLE_DN_ATTRIBUTES)? {
                    None | Some(ber::FALSE) => parts.finish()?,
                    Some(_) => return Ok(Self::Unrestricted),
                }
                Self::Term {
                    attribute,
                    test: rule.map_or(Test::Other, |rule| Test::Rule { rule, value }),
                }
            }
            // Every other kind of term starts with its attribute.
            _ => Self::Term { attribute: parts.string()?, test: Test::Other },
        };
        Ok(node)
    }
}

/// Calls `visit` with each attribute that a term of `filter` names, as the client spelled it.
pub fn visit_attributes<'a>(filter: Element<'a>, visit: &mut impl FnMut(&'a [u8])) {
    match Node::of(filter) {
        Node::And(parts) | Node::Or(parts) => {
            for part in parts.flatten() {
                visit_attributes(part, visit);
            }
        }
        Node::Not(part) => visit_attributes(part, visit),
        Node::Term { attribute, .. } => visit(attribute),
        Node::Unrestricted => {}
    }
}

/// Tells whether `filter` looks for an attribute that equals `value`, in any letter case.
pub fn looks_for(filter: Element, value: &[u8]) -> bool {
    match Node::of(filter) {
        Node::And(parts) | Node::Or(parts) => parts.flatten().any(|part| looks_for(part, value)),
        Node::Term { test: Test::Equals(wanted), .. } => wanted.eq_ignore_ascii_case(value),
        _ => false,
    }
}

/// Tells whether a term of `filter` holds a password, or a part or a hash of one.
pub fn holds_password(filter: Element) -> bool {
    match Node::of(filter) {
        Node::And(parts) | Node::Or(parts) => parts.flatten().any(holds_password),
        Node::Not(part) => holds_password(part),
        Node::Term { test: Test::Present, .. } => false,
        Node::Term { attribute, .. } => is_password(attribute),
        Node::Unrestricted => extensible_match_tests_password(filter).unwrap_or(true),
    }
}

/// Tells whether an extensible match names a password attribute. One that names no attribute tests
/// all those that its rule suits, and passwords are octet strings.
fn extensible_match_tests_password(filter: Element) -> Result<bool, Malformed> {
    const OCTET_STRING_RULES: [&str; 4] =
        ["octetStringMatch", "2.5.13.17", "octetStringOrderingMatch", "2.5.13.18"];

    let mut parts = filter.children();
    let rule = parts.optional(EXTENSIBLE_RULE)?.unwrap_or_default();
    Ok(match parts.optional(EXTENSIBLE_TYPE)? {
        Some(attribute) => is_password(attribute),
        None => OCTET_STRING_RULES.iter().any(|it| rule.eq_ignore_ascii_case(it.as_bytes())),
    })
}

/// Encodes the filter that matches if all of the encoded `parts` do.
pub fn all_of(parts: &[&[u8]]) -> Vec<u8> {
    let mut filter = Vec::new();
    ber::put(&mut filter, AND, &parts.concat());
    filter
}

/// Encodes the filter that matches if one of the encoded `parts` does.
pub fn any_of(parts: &[Vec<u8>]) -> Vec<u8> {
    let mut filter = Vec::new();
    ber::put(&mut filter, OR, &parts.concat());
    filter
}

/// Encodes the filter `(attribute=*)`.
pub fn present(attribute: &[u8]) -> Vec<u8> {
    let mut filter = Vec::new();
    ber::put(&mut filter, PRESENT, attribute);
    filter
}

/// Encodes the filter `(attribute=value)`.
pub fn equality(attribute: &[u8], value: &[u8]) -> Vec<u8> {
    let mut filter = Vec::new();
    ber::nest(&mut filter, EQUALITY, |out| {
        ber::put(out, ber::OCTET_STRING, attribute);
        ber::put(out, ber::OCTET_STRING, value);
    });
    filter
}
