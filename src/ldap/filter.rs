//! The structure of search filters (RFC 4511, 4.5.1.7). Assertion values stay opaque bytes.

use super::AttributeType;
use super::ber::{self, Element, Malformed};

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

#[derive(Debug, PartialEq, Eq)]
pub enum FilterError {
    Malformed,
    TooDeep,
}

impl From<Malformed> for FilterError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Checks that `filter` is well formed and has at most `max_depth` levels.
pub fn check(filter: Element, max_depth: usize) -> Result<(), FilterError> {
    let below = max_depth.checked_sub(1).ok_or(FilterError::TooDeep)?;
    let mut parts = filter.children();
    match filter.tag {
        AND | OR => parts.try_for_each(|part| check(part?, below))?,
        NOT => check(parts.element()?, below)?,
        EQUALITY | GREATER_OR_EQUAL | LESS_OR_EQUAL | APPROXIMATE => {
            parts.string()?;
            parts.string()?;
        }
        SUBSTRINGS => {
            parts.string()?;
            parts.enter(ber::SEQUENCE)?.try_for_each(|piece| piece.map(drop))?;
        }
        EXTENSIBLE => parts.try_for_each(|field| field.map(drop))?,
        PRESENT => return Ok(()),
        _ => return Err(FilterError::Malformed),
    }
    Ok(parts.finish()?)
}

// The functions below recurse, so they are for filters that have passed `check`.

/// Whether only entries of this class can match.
pub fn requires_class(filter: Element, class: &[u8]) -> bool {
    let mut parts = filter.children().flatten();
    match filter.tag {
        AND => parts.any(|part| requires_class(part, class)),
        OR => !filter.content.is_empty() && parts.all(|part| requires_class(part, class)),
        _ => equality(filter).is_some_and(|(name, value)| {
            AttributeType::of(name) == Some(AttributeType::ObjectClass)
                && value.eq_ignore_ascii_case(class)
        }),
    }
}

/// The equality terms that every match must satisfy, each with its attribute, in any order.
pub fn required_equalities(filter: Element<'_>) -> Vec<(Element<'_>, &[u8])> {
    let (mut terms, mut unread) = (Vec::new(), vec![filter]);
    while let Some(filter) = unread.pop() {
        if filter.tag == AND {
            unread.extend(filter.children().flatten());
        } else if let Some((name, _)) = equality(filter) {
            terms.push((filter, name));
        }
    }
    terms
}

/// Appends `filter` with an equality of a `new` name and value in place of the required `term`.
pub fn put_replacing(out: &mut Vec<u8>, filter: Element, term: Element, new: [&[u8]; 2]) {
    if std::ptr::eq(filter.raw, term.raw) {
        ber::nest(out, EQUALITY, |out| new.map(|text| ber::put(out, ber::OCTET_STRING, text)));
    } else if filter.tag == AND {
        let parts = filter.children().flatten();
        ber::nest(out, AND, |out| parts.for_each(|part| put_replacing(out, part, term, new)));
    } else {
        out.extend_from_slice(filter.raw);
    }
}

/// Adds the attributes that the filter tests. `None` if it has an extensible match, which may test
/// any, or the DN.
pub fn tested_attributes<'a>(filter: Element<'a>, names: &mut Vec<&'a [u8]>) -> Option<()> {
    match filter.tag {
        AND | OR | NOT => {
            return filter.children().try_for_each(|part| tested_attributes(part.ok()?, names));
        }
        EXTENSIBLE => return None,
        PRESENT => names.push(filter.content),
        _ => names.push(filter.children().string().ok()?),
    }
    Some(())
}

fn equality(filter: Element<'_>) -> Option<(&[u8], &[u8])> {
    let mut parts = Some(filter.children()).filter(|_| filter.tag == EQUALITY)?;
    Some((parts.string().ok()?, parts.string().ok()?))
}
