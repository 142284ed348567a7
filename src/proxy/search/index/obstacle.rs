//! The reasons why an index does not answer, in the words that the operator sees.

use thiserror::Error;

use crate::ldap::{self, Malformed};
use crate::upstream::Failure;

/// A reason why one search is not answered. Making one allocates nothing.
#[derive(Clone, Copy, Debug, Error, PartialEq)]
pub enum Obstacle<'a> {
    #[error("the search has another identity")]
    Identity,
    #[error("the search has another base or scope")]
    Base,
    #[error("the filter lacks a term of the preload's")]
    MissingTerm,
    #[error(
        "besides the preload's terms, the filter must have just one equality, or one OR of \
         equalities"
    )]
    Filter,
    #[error("the filter tests {:?}, which is not indexed", ldap::excerpt(.0))]
    NotIndexed(&'a [u8]),
    #[error("the attribute {:?} is not surely among the preload's", ldap::excerpt(.0))]
    Attribute(&'a [u8]),
    #[error("it is not known how the directory would order or spell these attributes")]
    AttributeList,
    #[error("the search asks for no values, or has another control than paging")]
    Control,
    #[error("the search follows aliases, and there are some under the base")]
    Aliases,
    #[error("it is not known how the directory ends a search with this size limit and page size")]
    Ending,
    #[error("the table is not loaded")]
    NotLoaded,
    #[error("some entry has values of {0} that can be searched but not read, or the reverse")]
    Hidden(&'a str),
    #[error("the value is one that servers compare in different ways")]
    OddValue,
    #[error("several entries may match")]
    SeveralEntries,
    #[error("an entry has a similar value, and only the directory can tell whether it matches")]
    SimilarValue,
    #[error("the entry has an ambiguous name, or does not show its objectClass")]
    OddEntry,
    #[error("a change or a failed bind may have altered the answer")]
    Changed,
    #[error("the lifetime of the entry, or of its absence, is over")]
    Expired,
}

/// A reason why a table cannot be loaded or updated.
#[derive(Debug, Error)]
pub enum LoadError {
    #[error("the directory failed: {0}")]
    Directory(#[from] Failure),
    #[error("the directory did not send every entry: {0}")]
    CutShort(String),
    #[error("the directory's schema could not be read as any public identity")]
    NoSchema,
    #[error("the directory's schema has no attribute {0}")]
    UnknownKey(String),
    #[error("{0} may hold a password")]
    SecretKey(String),
    #[error("the values of {0} are not text, integers or DNs with a plain matching rule")]
    OpaqueKey(String),
    #[error("the directory sends {written} as {sent}, so write that")]
    Alias { written: String, sent: String },
    #[error("{0} is operational, so attributes must list it")]
    UnlistedKey(String),
    #[error("the preload follows aliases, and there are some under its base")]
    Aliases,
    #[error("the table does not fit in seven eighths of cache.max_size")]
    TooLarge,
    #[error("the answer has too many different {0}")]
    TooMany(&'static str),
    #[error("the entries changed faster than they could be read")]
    Overtaken,
}

impl From<Malformed> for LoadError {
    fn from(malformed: Malformed) -> Self {
        Self::Directory(malformed.into())
    }
}
