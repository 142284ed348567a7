//! The types of settings that are parts of an LDAP search, and the request that a [`Preload`] makes
//! of them.
//!
//! A `Preload` is a search that the operator describes: in a `[[preload]]` table, for the proxy to
//! fetch and keep fresh, or in the arguments of `ttldap explain`. Each type here implements
//! [`Value`], which turns the user's text into a setting, or else returns a hint that says what to
//! write.

use super::Preload;
use super::section::Section;
use super::value::{Input, Value, Written, choose};
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, Dn, FilterPattern, filter_text};

impl Preload {
    /// The most attributes that `index` may list.
    pub const MAX_INDEXED: usize = 8;

    /// Builds a search from pairs of a `[[preload]]` key and its value, as `ttldap explain` sends
    /// them. A key that is left out has its default, and an unknown one is ignored. The error names
    /// the key whose value is bad, and gives a hint.
    pub fn from_pairs<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Self, String> {
        let mut search = Self::default();
        for (key, value) in pairs {
            let input = Input::from_text(value);
            search.set(key, &input).map_err(|hint| format!("bad {key}; {hint}"))?;
        }
        Ok(search)
    }

    /// Returns the body (operation and controls) of the search request, in the bytes that
    /// OpenLDAP's client library would send. The bytes matter, since a client gets the stored
    /// answer only if its own are the same.
    pub fn request(&self) -> Vec<u8> {
        self.search().encode(&self.attributes)
    }

    /// Returns the parts of the request besides its attributes.
    pub fn search(&self) -> SearchBuilder<'_> {
        SearchBuilder {
            base: self.base.as_ref().map_or(&[], |base| base.text.as_bytes()),
            scope: self.scope.0,
            deref: self.deref.0,
            filter: &self.filter.0,
            size_limit: self.size_limit as u32,
            page_size: self.page_size as u32,
        }
    }

    /// Returns what is wrong with `index`, if anything is.
    pub(super) fn problem_of_index(&self) -> Option<String> {
        if self.index.len() > Self::MAX_INDEXED {
            return Some(format!("index may list {} attributes at most", Self::MAX_INDEXED));
        }
        if !self.index.is_empty() && self.size_limit > 0 {
            return Some("an index needs every entry, so remove size_limit".to_owned());
        }

        let is_name = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        self.index.iter().enumerate().find_map(|(position, name)| {
            if !is_name(name) {
                return Some(format!("in index, {name:?} is not the plain name of an attribute"));
            }
            let is_repeated = self.index[..position].iter().any(|it| it.eq_ignore_ascii_case(name));
            is_repeated.then(|| format!("index lists {name} twice"))
        })
    }
}

/// The `base` of a `[[preload]]`, a `[[watch]]` or a `[[rule]]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Base {
    /// The DN as the operator wrote it, which is what the directory is sent.
    pub text: String,
    /// The parsed DN, for comparing with others. Where servers read a spelling in different ways,
    /// it is the likeliest reading.
    pub dn: Dn,
}

impl Value for Base {
    fn read(input: &Input) -> Result<Self, String> {
        let text = input.single()?.to_owned();
        let dn =
            Dn::parse_leniently(text.as_bytes()).ok_or("write a DN, such as dc=example,dc=org")?;
        Ok(Self { text, dn })
    }
}

/// A search filter, which is written as text (RFC 4515) and held in BER.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter(Vec<u8>);

impl Value for Filter {
    fn read(input: &Input) -> Result<Self, String> {
        let ber = filter_text::encode(input.single()?)?;
        Ok(Self(ber))
    }
}

/// The patterns of a listener's `allow_filters`. One text is one pattern, since a filter may hold
/// spaces and commas.
#[derive(Clone, Debug, PartialEq)]
pub struct FilterPatterns(pub Vec<FilterPattern>);

impl Value for FilterPatterns {
    fn read(input: &Input) -> Result<Self, String> {
        let parse = |text: &str| {
            FilterPattern::parse(text.trim()).map_err(|hint| format!("in {text:?}, {hint}"))
        };
        let patterns = match input.written {
            Written::Single(text) => vec![parse(text)?],
            Written::List(items) => items.iter().map(|it| parse(it)).collect::<Result<_, _>>()?,
        };
        Ok(Self(patterns))
    }
}

/// The scope of a search, held as its number in a request (RFC 4511, 4.5.1.2). `children` is the
/// subordinate scope, an extension that leaves out the base.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SearchScope(u8);

impl Value for SearchScope {
    fn read(input: &Input) -> Result<Self, String> {
        let scopes = [
            ("base", ldap::SCOPE_BASE),
            ("one", ldap::SCOPE_ONE_LEVEL),
            ("sub", ldap::SCOPE_SUBTREE),
            ("children", ldap::SCOPE_SUBORDINATE),
        ];
        choose(input, &scopes).map(Self)
    }
}

/// The choice of when a search follows aliases, held as its number in a request (`derefAliases` in
/// RFC 4511, 4.5.1.3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deref(u8);

impl Value for Deref {
    fn read(input: &Input) -> Result<Self, String> {
        choose(input, &[("never", 0), ("search", 1), ("find", 2), ("always", 3)]).map(Self)
    }
}
