//! Adds the attributes that the proxy needs to a search's attribute list, and tells which of them
//! the client would have received anyway.
//!
//! To learn how long an answer may be cached, the proxy needs each entry's `ttl`, `entryTtl` and
//! `objectClass`, and a `[[rule]]` may need more. So it fetches with the list that
//! [`Selection::widened`] returns. But the client must get just what the directory would have sent
//! for its own list, so the proxy asks [`Selection::action_for`] whether to keep or remove each
//! attribute that comes back.
//!
//! The list alone does not always tell: whether `*`, `+`, `@class` or an alias brings an attribute
//! depends on the server and its schema. The caller then finds out with a *probe*, a base search
//! that reads the entry once more with the client's own names, and remembers the result.

use std::cmp::Ordering;
use std::collections::HashSet;

use crate::ldap::{Attribute, AttributeType, Entry, NO_ATTRIBUTES, without_options};

/// The attributes that decide an entry's lifetime, which every fetch needs. `ttl` is a user
/// attribute in some schemas, and operational in others.
const LIFETIME_ATTRIBUTES: [(&str, Usage); 3] =
    [("ttl", Usage::Either), ("entryTtl", Usage::Operational), ("objectClass", Usage::User)];

/// The most different names that the attribute list of a cached search may have.
const MAX_NAMES: usize = 1024;

/// The name that asks for all user attributes, as the empty list also does (RFC 4511, 4.5.1.8).
const ALL_USER_ATTRIBUTES: &[u8] = b"*";

/// The name that asks for all operational attributes (RFC 3673).
const ALL_OPERATIONAL_ATTRIBUTES: &[u8] = b"+";

/// A client's attribute list (RFC 4511, 4.5.1.8), with the attributes that the proxy adds to it.
///
/// The list is read once, by [`Selection::new`]. After that, deciding on an attribute takes no time
/// in proportion to the list's length, which the client chooses.
pub struct Selection<'a> {
    /// The client's names, each once, sorted without regard to case. It has `*` for the empty list,
    /// and no `1.1`.
    names: Vec<&'a [u8]>,
    /// The attributes that the proxy needs and that the client's list does not surely bring.
    added: Vec<AddedAttribute<'a>>,
}

/// What to do with one attribute of a fetched entry before the client sees it.
#[derive(Debug, PartialEq)]
pub enum AttributeAction<'s> {
    /// Keep it, since the client would have received it.
    Keep,
    /// Remove it, since it came only because the proxy asked for it.
    Remove,
    /// Ask the server this question, since it depends on the server and its schema. Keep the
    /// attribute if the server returns it.
    Probe(ProbeQuestion<'s>),
}

/// The question that a probe answers: does this server return `attribute` to a client that asks for
/// `selectors`?
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProbeQuestion<'s> {
    /// The names from the client's list that might bring the attribute.
    pub selectors: &'s [&'s [u8]],
    /// The attribute's type and options, as the server spelled them.
    pub attribute: &'s [u8],
}

/// The kind of attribute that the proxy takes a name to be, which says whether `*` brings it.
#[derive(Clone, Copy, PartialEq)]
pub enum Usage {
    /// A user attribute, which `*` surely brings.
    User,
    /// An operational attribute, which `*` never brings.
    Operational,
    /// An attribute that is one or the other, depending on the server's schema.
    Either,
}

impl<'a> Selection<'a> {
    /// Returns whether a client's list has too many different names for its search to be cached.
    /// Two spellings that differ in letter case count as two.
    pub fn is_too_long(requested: &[&[u8]]) -> bool {
        requested.len() > MAX_NAMES && distinct(requested).nth(MAX_NAMES).is_some()
    }

    /// Works out what must be added to `requested`, the client's list. `extra` holds the attributes
    /// that the search's rule needs besides those that decide a lifetime.
    pub fn new(requested: &[&'a [u8]], extra: impl IntoIterator<Item = (&'a str, Usage)>) -> Self {
        let mut selection = Self { names: sorted_names(requested), added: Vec::new() };

        for (name, usage) in LIFETIME_ATTRIBUTES.into_iter().chain(extra) {
            let name = name.as_bytes();
            let surely_comes = selection.lists(name)
                || (usage == Usage::User && selection.lists(ALL_USER_ATTRIBUTES));
            if !surely_comes {
                selection.added.push(AddedAttribute::new(name, usage, &selection.names));
            }
        }
        selection
    }

    /// Makes a selection that adds nothing to the client's list, and so keeps every attribute.
    pub fn unchanged() -> Self {
        Self { names: Vec::new(), added: Vec::new() }
    }

    /// Returns the list to send upstream: the client's names, and then the added ones.
    ///
    /// `requested` is the list that [`Selection::new`] was given. It keeps its order and its
    /// repeats, which a server may heed, and loses only `1.1`.
    pub fn widened(&self, requested: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
        // Once names are added to it, the empty list would stop meaning all user attributes.
        let requested = if requested.is_empty() { &[ALL_USER_ATTRIBUTES] } else { requested };

        let client_names =
            requested.iter().copied().filter(|name| *name != NO_ATTRIBUTES.as_bytes());
        let added_names = self.added.iter().map(|added| added.name);
        client_names.chain(added_names)
    }

    /// Decides whether the client gets `attribute`, which is one of the attributes of `entry` as it
    /// came back for the widened list.
    pub fn action_for<'s>(
        &'s self,
        entry: &Entry,
        attribute: &Attribute<'s>,
    ) -> AttributeAction<'s> {
        let known_type = AttributeType::of(attribute.name);
        let added = self.added.iter().find(|added| added.is_named(attribute.name, known_type));
        let Some(added) = added else { return AttributeAction::Keep };

        // Besides `added.selectors`, which hold for any entry, this entry may show that some other
        // name in the list could have brought the attribute. The probe then asks for them all.
        let might_come_with_other_name = match known_type {
            // OpenLDAP takes the bare name of a class for `@class`, which brings `objectClass`.
            Some(AttributeType::ObjectClass) => attribute.values().any(|class| self.lists(class)),
            // The proxy does not know this attribute's aliases and supertypes. A server returns
            // none of those under its own name, so any name that the entry lacks might be one.
            None if added.usage != Usage::Operational => self.lists_name_absent_from(entry),
            _ => false,
        };
        let selectors = if might_come_with_other_name { &self.names } else { &added.selectors };

        if selectors.is_empty() {
            return AttributeAction::Remove;
        }
        AttributeAction::Probe(ProbeQuestion { selectors, attribute: attribute.name })
    }

    /// Returns whether the client's list has `name`, in any letter case.
    fn lists(&self, name: &[u8]) -> bool {
        self.names.binary_search_by(|listed| compare_ignoring_case(listed, name)).is_ok()
    }

    /// Returns whether the client's list has a name under which the entry shows no attribute.
    ///
    /// The names all differ, so this looks at no more of them than the entry has attributes, plus
    /// one.
    fn lists_name_absent_from(&self, entry: &Entry) -> bool {
        let is_shown = |name: &[u8]| {
            entry.attributes().any(|attribute| attribute.name.eq_ignore_ascii_case(name))
        };
        self.names.iter().any(|name| !is_shown(name))
    }
}

/// An attribute that the proxy adds to the client's list.
struct AddedAttribute<'a> {
    /// The name under which the proxy asks for it.
    name: &'a [u8],
    /// Its type, if it is one of the few whose aliases and OID the proxy knows.
    known_type: Option<AttributeType>,
    usage: Usage,
    /// The names in the client's list that might bring it, whatever the entry.
    selectors: Vec<&'a [u8]>,
}

impl<'a> AddedAttribute<'a> {
    fn new(name: &'a [u8], usage: Usage, client_names: &[&'a [u8]]) -> Self {
        let known_type = AttributeType::of(name);
        let mut added = Self { name, known_type, usage, selectors: Vec::new() };

        for &client_name in client_names {
            if added.might_come_with(client_name) {
                added.selectors.push(client_name);
            }
        }
        added
    }

    /// Returns whether an attribute description names this attribute, with any options.
    /// `known_type` is `AttributeType::of(description)`, which the caller may need more than once.
    fn is_named(&self, description: &[u8], known_type: Option<AttributeType>) -> bool {
        if known_type != self.known_type {
            return false;
        }
        if known_type.is_some() {
            return true;
        }

        without_options(description).eq_ignore_ascii_case(self.name)
    }

    /// Returns whether asking for `name` might bring this attribute, whatever the entry.
    fn might_come_with(&self, name: &[u8]) -> bool {
        if name == ALL_USER_ATTRIBUTES {
            return self.usage != Usage::Operational;
        }
        if name == ALL_OPERATIONAL_ATTRIBUTES {
            return self.known_type != Some(AttributeType::ObjectClass);
        }

        // `@class` (RFC 4529), and OpenLDAP's `+class` and `!class`, select attributes by a class.
        if matches!(name.first(), Some(b'@' | b'+' | b'!')) {
            return true;
        }

        // The name may be this attribute's own, as an alias, as an OID or with options.
        if self.is_named(name, AttributeType::of(name)) {
            return true;
        }

        // OpenLDAP takes the bare name of a class for `@class`.
        let is_class = |class: &str| name.eq_ignore_ascii_case(class.as_bytes());
        match self.known_type {
            Some(AttributeType::ObjectClass) => is_class("top"),
            Some(_) => is_class("cacheObject") || is_class("extensibleObject"),
            // The proxy does not know this attribute's OID, so any OID might be it.
            None => name.first().is_some_and(u8::is_ascii_digit),
        }
    }
}

/// Returns a client's list in the form of `Selection::names`.
fn sorted_names<'a>(requested: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let mut names = if requested.is_empty() {
        vec![ALL_USER_ATTRIBUTES]
    } else if requested.len() > MAX_NAMES {
        // Dropping the repeats first keeps the sorting of a long list quick.
        distinct(requested).collect()
    } else {
        requested.to_vec()
    };

    names.retain(|name| *name != NO_ATTRIBUTES.as_bytes());
    names.sort_by(|a, b| compare_ignoring_case(a, b));
    names.dedup_by(|a, b| a.eq_ignore_ascii_case(b));
    names
}

/// Returns each name at its first appearance, comparing byte for byte. It is lazy, so a caller that
/// stops early does not pay for the rest of the list.
fn distinct<'a>(names: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
    let mut seen = HashSet::with_hasher(ahash::RandomState::new());

    // `insert` returns whether the name is new to the set.
    names.iter().copied().filter(move |name| seen.insert(*name))
}

fn compare_ignoring_case(a: &[u8], b: &[u8]) -> Ordering {
    a.iter().map(u8::to_ascii_lowercase).cmp(b.iter().map(u8::to_ascii_lowercase))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(list: &str) -> Vec<&[u8]> {
        list.split_whitespace().map(str::as_bytes).collect()
    }

    fn selection(list: &str) -> Selection<'_> {
        Selection::new(&names(list), [])
    }

    #[test]
    fn repeats_are_sent_upstream_but_are_neither_kept_nor_counted() {
        let list = "* cn CN ".repeat(25_000);
        let asked = names(&list);
        let selection = selection(&list);
        assert_eq!((selection.names.len(), selection.widened(&asked).count()), (2, 75_002));
        assert!(!Selection::is_too_long(&asked));

        let different: String = (0..=MAX_NAMES).map(|n| format!("a{n} ")).collect();
        assert!(Selection::is_too_long(&names(&different)));
    }

    #[test]
    fn only_what_is_missing_is_added() {
        for (asked, sent) in [
            ("", "* ttl entryTtl"),
            ("1.1", "ttl entryTtl objectClass"),
            ("CN TTL objectclass", "CN TTL objectclass entryTtl"),
            // OpenLDAP does not know the alias, and would send no lifetime.
            ("timeToLive", "timeToLive ttl entryTtl objectClass"),
        ] {
            let widened: Vec<_> = selection(asked).widened(&names(asked)).collect();
            assert_eq!(widened.join(&b' '), sent.as_bytes());
        }
    }

    #[test]
    fn the_server_is_asked_only_where_servers_differ() {
        let body =
            Entry::encode("", &[("ttl", &[]), ("entryTtl", &[]), ("objectClass", &["person"])]);
        let actions = |list| {
            let entry = Entry::parse(&body).unwrap();
            let selection = selection(list);
            let action = |attribute: Attribute| match selection.action_for(&entry, &attribute) {
                AttributeAction::Keep => "keep",
                AttributeAction::Remove => "remove",
                AttributeAction::Probe(_) => "ask",
            };
            entry.attributes().map(action).collect::<Vec<_>>().join(" ")
        };

        assert_eq!(actions("cn 1.1"), "remove remove remove");
        assert_eq!(actions("ttl ENTRYTTL"), "keep keep remove");
        assert_eq!(actions(""), "ask remove keep");
        assert_eq!(actions("+"), "ask ask remove");
        assert_eq!(actions("@person"), "ask ask ask");
        assert_eq!(actions("person"), "remove remove ask");
        assert_eq!(actions("1.3.6.1.4.1.250.1.60"), "ask remove remove");
    }
}
