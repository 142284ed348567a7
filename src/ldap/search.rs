//! Reads and rewrites search requests (RFC 4511, 4.5.1).
//!
//! A [`Search`] is read in place from a request's *body*, the part of the message after its ID.
//! Clients' searches are parsed here on the path of a hit, so parsing does not allocate.
//!
//! A search's *significant* fields are all but its time limit, which cannot change a complete
//! answer. The cache builds its key from their original bytes and from the controls. The other
//! methods write the request anew, such as with more attributes, to send it to the directory.

use super::ber::{self, Element, Malformed, Reader};
use super::control::{CONTROLS, Controls};
use super::op;

/// The name that asks a search to return no attributes (RFC 4511, 4.5.1.8). It has no effect beside
/// other names.
pub const NO_ATTRIBUTES: &str = "1.1";

// The values of the `scope` field. The last is an extension to RFC 4511.
pub const SCOPE_BASE: u8 = 0;
pub const SCOPE_ONE_LEVEL: u8 = 1;
pub const SCOPE_SUBTREE: u8 = 2;
pub const SCOPE_SUBORDINATE: u8 = 3;

/// The value of the `derefAliases` field for a search that follows no alias.
pub(super) const NEVER_DEREF_ALIASES: u8 = 0;

/// The value of the `timeLimit` field for a search without a limit.
pub(super) const NO_TIME_LIMIT: u32 = 0;

/// The most bytes that the content of a time limit may take. Servers close the connection on a
/// longer integer, whatever its value.
const MAX_TIME_LIMIT_LEN: usize = 4;

/// The number of fields before the time limit: base, scope, `derefAliases` and size limit.
const FIELDS_BEFORE_TIME_LIMIT: usize = 4;

/// The number of fields after the time limit: `typesOnly`, filter and attribute list.
const FIELDS_AFTER_TIME_LIMIT: usize = 3;

/// The bytes that a rebuilt request reserves beyond its significant fields, for its header, its
/// time limit and a few added attributes.
const ROOM_FOR_ADDITIONS: usize = 64;

/// A search request, read in place. The insides of the filter and of the attribute list have not
/// been checked.
#[derive(Clone, Copy, Debug)]
pub struct Search<'a> {
    /// The base DN, as the client spelled it.
    pub base: &'a [u8],
    pub scope: Scope,
    /// The scope as its number on the wire, which tells the subordinate scope apart.
    pub scope_number: u8,
    /// The value of `derefAliases`.
    pub deref: i64,
    /// The most entries that the client wants, or 0 for no limit.
    pub size_limit: u32,
    /// Whether the client wants the names of attributes without their values.
    pub types_only: bool,
    pub filter: Element<'a>,
    pub controls: Controls<'a>,
    /// The content of the attribute list, in BER.
    attributes: &'a [u8],
    /// The time limit in seconds, or 0 for none.
    time_limit: u32,
    /// The whole `typesOnly` field in BER, as it arrived.
    types_only_field: &'a [u8],
    /// The fields before the time limit in BER, as they arrived.
    before_time_limit: &'a [u8],
    /// The fields after the time limit in BER, as they arrived.
    after_time_limit: &'a [u8],
}

impl<'a> Search<'a> {
    /// Parses the body of a request. Fails if it is malformed, has an unknown scope, or is another
    /// kind of request.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        Self::parse_inline(body)
    }

    /// Does the same as [`Self::parse`], but is inlined, so that the compiler can leave out the
    /// fields that the caller does not use.
    #[inline(always)]
    pub fn parse_inline(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut message = Reader::new(body);
        let all_fields = message.content(op::SEARCH)?;
        let mut fields = Reader::new(all_fields);

        let base = fields.string()?;
        let scope_number = u8::try_from(fields.integer(ber::ENUMERATED)?).or(Err(Malformed))?;
        let scope = Scope::from_number(scope_number)?;
        let deref = fields.integer(ber::ENUMERATED)?;
        let size_limit = fields.natural()?;

        let before_time_limit = &all_fields[..all_fields.len() - fields.rest().len()];
        let time_limit_bytes = fields.content(ber::INTEGER)?;
        if time_limit_bytes.len() > MAX_TIME_LIMIT_LEN {
            return Err(Malformed);
        }
        let time_limit = ber::natural(time_limit_bytes)?;
        let after_time_limit = fields.rest();

        let types_only_field = fields.element()?.raw;
        let types_only = Reader::new(types_only_field).content(ber::BOOLEAN)? != ber::FALSE;
        let filter = fields.element()?;
        let attributes = fields.content(ber::SEQUENCE)?;
        fields.finish()?;

        let controls = Controls::parse(message)?;
        Ok(Self {
            base,
            scope,
            scope_number,
            deref,
            size_limit,
            types_only,
            filter,
            controls,
            attributes,
            time_limit,
            types_only_field,
            before_time_limit,
            after_time_limit,
        })
    }

    /// Returns the original bytes of every field that can change a complete answer, in two runs:
    /// the fields before the time limit, and those after it.
    pub fn significant_fields(&self) -> [&'a [u8]; 2] {
        [self.before_time_limit, self.after_time_limit]
    }

    /// Returns the names in the attribute list, as the client spelled them. Fails if the list
    /// holds anything but strings.
    pub fn attributes(&self) -> Result<Vec<&'a [u8]>, Malformed> {
        let mut names = Vec::new();
        let mut list = Reader::new(self.attributes);
        while !list.rest().is_empty() {
            names.push(list.string()?);
        }
        Ok(names)
    }

    /// Lists the elements of the attribute list, without allocating.
    pub fn attribute_list(&self) -> Reader<'a> {
        Reader::new(self.attributes)
    }

    /// Returns whether `derefAliases` is anything other than `neverDerefAliases`.
    pub fn follows_aliases(&self) -> bool {
        self.deref != i64::from(NEVER_DEREF_ALIASES)
    }

    /// Returns whether this is a base search of the root DSE, the entry with the empty name.
    pub fn is_root_dse(&self) -> bool {
        self.scope == Scope::Base && self.base.trim_ascii().is_empty()
    }

    /// Builds the body of the same request with another attribute list.
    pub fn with_attributes<'n>(&self, names: impl IntoIterator<Item = &'n [u8]>) -> Vec<u8> {
        self.rebuild(|out| {
            out.extend_from_slice(self.filter.raw);
            ber::nest(out, ber::SEQUENCE, |out| {
                for name in names {
                    ber::put(out, ber::OCTET_STRING, name);
                }
            });
        })
    }

    /// Builds the body of the same request with the filter that `fill` appends.
    pub fn with_filter(&self, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        self.rebuild(|out| {
            fill(out);
            ber::put(out, ber::SEQUENCE, self.attributes);
        })
    }

    /// Builds the body of the same request. It may differ from the client's bytes in how lengths
    /// and the time limit are encoded, and an empty list of controls is left out.
    pub fn to_body(self) -> Vec<u8> {
        self.with_filter(|out| out.extend_from_slice(self.filter.raw))
    }

    /// Builds the body of this request with the filter and the attribute list that `fill` appends.
    ///
    /// The outer header and the time limit are not significant, so searches that differ in them
    /// may share one fetch from the directory. Both are therefore written anew: one client's odd
    /// encoding must not fail the fetch for the others.
    fn rebuild(&self, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let significant_size = self.before_time_limit.len() + self.after_time_limit.len();
        let mut body = Vec::with_capacity(significant_size + ROOM_FOR_ADDITIONS);

        ber::nest(&mut body, op::SEARCH, |out| {
            out.extend_from_slice(self.before_time_limit);
            ber::put_natural(out, ber::INTEGER, self.time_limit);
            out.extend_from_slice(self.types_only_field);
            fill(out);
        });
        self.controls.put(&mut body);
        body
    }

    /// Returns the filter in the `parts` that [`Self::reassemble`] takes.
    pub fn filter_in(parts: &[u8]) -> Option<Element<'_>> {
        // `typesOnly` is the only field between the time limit and the filter.
        Reader::new(parts).nth(FIELDS_BEFORE_TIME_LIMIT + 1)?.ok()
    }

    /// Builds the body of a request from the `parts` that a cache key holds: the bytes of
    /// [`Self::significant_fields`], followed by each control. The request has no time limit.
    pub fn reassemble(parts: &[u8]) -> Result<Vec<u8>, Malformed> {
        let mut parts = Reader::new(parts);
        let mut body = Vec::new();
        ber::nest(&mut body, op::SEARCH, |out| {
            copy_elements(&mut parts, FIELDS_BEFORE_TIME_LIMIT, out)?;
            ber::put_natural(out, ber::INTEGER, NO_TIME_LIMIT);
            copy_elements(&mut parts, FIELDS_AFTER_TIME_LIMIT, out)
        })?;

        let controls = parts.rest();
        if !controls.is_empty() {
            ber::put(&mut body, CONTROLS, controls);
        }
        Ok(body)
    }
}

/// The part of the tree that a search covers, relative to its base.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// The base entry alone.
    Base,
    /// The entries directly below the base.
    OneLevel,
    /// The base and every entry below it. This also stands for the subordinate scope, which
    /// differs only in leaving out the base.
    Subtree,
}

impl Scope {
    /// Converts the value of a request's `scope` field. An unknown value is malformed.
    #[inline]
    fn from_number(number: u8) -> Result<Self, Malformed> {
        match number {
            SCOPE_BASE => Ok(Self::Base),
            SCOPE_ONE_LEVEL => Ok(Self::OneLevel),
            SCOPE_SUBTREE | SCOPE_SUBORDINATE => Ok(Self::Subtree),
            _ => Err(Malformed),
        }
    }

    /// Returns the label that logs and reports give to this scope.
    pub fn label(self) -> &'static str {
        match self {
            Self::Base => "base",
            Self::OneLevel => "one",
            Self::Subtree => "sub",
        }
    }
}

/// Reads the next `count` elements of `source`, and appends them to `out` byte for byte.
fn copy_elements(source: &mut Reader, count: usize, out: &mut Vec<u8>) -> Result<(), Malformed> {
    for _ in 0..count {
        out.extend_from_slice(source.element()?.raw);
    }
    Ok(())
}
