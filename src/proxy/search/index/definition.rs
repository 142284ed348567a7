//! What the configuration says of one index, and which searches are lookups in it.

use super::obstacle::Obstacle;
use crate::cache::Partition;
use crate::config::Preload;
use crate::ldap::ber::{Element, Reader};
use crate::ldap::build::SearchBuilder;
use crate::ldap::filter::{self, Node, Test};
use crate::ldap::{AttributeType, Dn, Scope, Search};
use crate::metrics::BypassReason;
use crate::proxy::partitions::Partitions;
use crate::proxy::search::plan::{Plan, Planner};

/// The most terms that the preload's filter may join with AND.
const MAX_TERMS: usize = u64::BITS as usize;

/// The page size of a load, unless the preload has one.
const DEFAULT_PAGE_SIZE: u32 = 500;

/// The most equalities that one lookup may join with OR.
const MAX_EQUALITIES: usize = 32;

/// One `[[preload]]` with an `index`.
pub struct Definition {
    pub preload: Preload,
    /// The attributes of the rows: those of the preload, and the keys.
    pub attributes: Vec<String>,
    /// The body of the search for the preload's filter and those attributes.
    pub request: Vec<u8>,
    /// The plan of that search. Lookups have the same rule.
    pub plan: Plan,
    /// A filter in BER that tests every attribute that a lookup does.
    pub tested: Vec<u8>,
    /// The terms of the preload's filter in BER, without `(objectClass=*)`.
    terms: Vec<Vec<u8>>,
}

/// The part of a search's filter that makes it a lookup.
pub struct Lookup<'a> {
    /// An equality, or an OR of those.
    term: Element<'a>,
    /// Whether the filter also has `(objectClass=*)`.
    pub tests_class: bool,
}

impl Definition {
    /// Makes the definition of `preload`. Fails if its search is never cached.
    pub fn new(preload: &Preload, planner: &Planner) -> Result<Self, BypassReason> {
        let mut attributes = preload.attributes.clone();
        if attributes.is_empty() {
            attributes.push("*".to_owned());
        }
        for key in &preload.index {
            if !attributes.iter().any(|name| name == "*" || name.eq_ignore_ascii_case(key)) {
                attributes.push(key.clone());
            }
        }

        let request =
            SearchBuilder { deref: 0, page_size: 0, ..preload.search() }.encode(&attributes);
        let search = Search::parse(&request).map_err(|_| BypassReason::Undecodable)?;
        let plan = planner.plan(Partitions::named(&preload.r#as), &search)?;

        let mut terms = Vec::new();
        filter::visit_conjuncts(search.filter, &mut |term| {
            if !is_any_class(term) {
                terms.push(term.raw.to_vec());
            }
        });
        if terms.len() > MAX_TERMS {
            return Err(BypassReason::LargeRequest);
        }

        let keys = preload.index.iter().map(|key| filter::present(key.as_bytes()));
        let tested = filter::any_of(&keys.chain([search.filter.raw.to_vec()]).collect::<Vec<_>>());
        Ok(Self { preload: preload.clone(), attributes, request, plan, tested, terms })
    }

    /// Returns the names of the keys.
    pub fn keys(&self) -> &[String] {
        &self.preload.index
    }

    /// Returns how many entries a load asks for at a time.
    pub fn page_size(&self) -> u32 {
        Some(self.preload.search().page_size).filter(|&size| size > 0).unwrap_or(DEFAULT_PAGE_SIZE)
    }

    /// Returns the search of the preload's base and scope for the encoded `filter`. It follows no
    /// alias and is not paged.
    pub fn search_for<'a>(&'a self, filter: &'a [u8]) -> SearchBuilder<'a> {
        SearchBuilder { filter, deref: 0, page_size: 0, ..self.preload.search() }
    }

    /// Encodes the filter for the preload's entries that match the encoded `term`.
    pub fn filter_with(&self, term: &[u8]) -> Vec<u8> {
        let terms: Vec<_> = self.terms.iter().map(Vec::as_slice).chain([term]).collect();
        filter::all_of(&terms)
    }

    /// Encodes the filter for the preload's entries that have the key at this position.
    pub fn filter_for_key(&self, key: usize) -> Vec<u8> {
        self.filter_with(&filter::present(self.keys()[key].as_bytes()))
    }

    /// Returns `search` as a lookup, if its identity, base, scope and filter are those of one. The
    /// filter must have passed [`filter::check`].
    #[inline]
    pub fn lookup_in<'a>(
        &self,
        partition: Partition,
        search: &Search<'a>,
    ) -> Result<Lookup<'a>, Obstacle<'a>> {
        let own = self.preload.search();
        if partition != self.plan.partition {
            return Err(Obstacle::Identity);
        }
        if search.scope_number != own.scope || (search.base != own.base && !self.is_base(search)) {
            return Err(Obstacle::Base);
        }

        let mut matched: u64 = 0;
        let mut tests_class = false;
        let mut others = (0, None);
        filter::visit_conjuncts(search.filter, &mut |term| {
            let bits = self.terms_equal_to(term);
            matched |= bits;
            if is_any_class(term) {
                tests_class = true;
            } else if bits == 0 {
                others = (others.0 + 1, Some(term));
            }
        });

        match others {
            _ if matched.count_ones() as usize != self.terms.len() => Err(Obstacle::MissingTerm),
            (1, Some(term)) => Ok(Lookup { term, tests_class }),
            _ => Err(Obstacle::Filter),
        }
    }

    /// Returns the first key and value near the top of the filter, without checking that it is a
    /// lookup.
    pub fn likely_value_in<'a>(&self, search: &Search<'a>) -> Option<(usize, &'a [u8])> {
        let value_in = |term| match Node::of(term) {
            Node::Term { attribute, test: Test::Equals(value) } => {
                Some((self.key_named(attribute)?, value))
            }
            _ => None,
        };
        match Node::of(search.filter) {
            Node::And(terms) | Node::Or(terms) => {
                terms.flatten().take(MAX_TERMS).find_map(value_in)
            }
            _ => value_in(search.filter),
        }
    }

    /// Calls `visit` with the key's position and the value of each equality in `lookup`, until that
    /// fails. It also fails if `lookup` has anything else.
    #[inline]
    pub fn visit_equalities<'a>(
        &self,
        lookup: &Lookup<'a>,
        mut visit: impl FnMut(usize, &'a [u8]) -> Result<(), Obstacle<'a>>,
    ) -> Result<(), Obstacle<'a>> {
        let mut visit_term = |term| {
            let Node::Term { attribute, test: Test::Equals(value) } = Node::of(term) else {
                return Err(Obstacle::Filter);
            };
            visit(self.key_named(attribute).ok_or(Obstacle::NotIndexed(attribute))?, value)
        };

        match Node::of(lookup.term) {
            Node::Or(terms) if (1..=MAX_EQUALITIES).contains(&terms.count()) => {
                terms.flatten().try_for_each(visit_term)
            }
            _ => visit_term(lookup.term),
        }
    }

    /// Returns the position of the key with this `name`.
    #[inline]
    fn key_named(&self, name: &[u8]) -> Option<usize> {
        self.keys().iter().position(|key| key.as_bytes().eq_ignore_ascii_case(name))
    }

    /// Tells whether the base of `search` is another spelling of the preload's. A server may repeat
    /// the spelling in its answer to a base search.
    fn is_base(&self, search: &Search) -> bool {
        let own = Dn::parse(self.preload.search().base);
        search.scope != Scope::Base && own.is_some() && Dn::parse(search.base) == own
    }

    /// Returns a bit for each of the preload's terms that is the same as `term`.
    fn terms_equal_to(&self, term: Element) -> u64 {
        let is_same = |own: &[u8]| {
            own == term.raw || Reader::new(own).element().is_ok_and(|own| is_same_filter(own, term))
        };
        self.terms.iter().enumerate().map(|(index, own)| u64::from(is_same(own)) << index).sum()
    }
}

/// Tells whether `term` is `(objectClass=*)`.
fn is_any_class(term: Element) -> bool {
    matches!(Node::of(term), Node::Term { attribute, test: Test::Present } if is_class(attribute))
}

fn is_class(attribute: &[u8]) -> bool {
    AttributeType::of(attribute) == Some(AttributeType::ObjectClass) && !attribute.contains(&b';')
}

/// Tells whether two filters differ at most in the order of terms, and in the letter case of the
/// names of attributes and classes. The depth of `own` bounds the recursion.
fn is_same_filter(own: Element, other: Element) -> bool {
    match (Node::of(own), Node::of(other)) {
        (Node::And(own), Node::And(other)) | (Node::Or(own), Node::Or(other)) => {
            let count = own.count();
            let mut matched = vec![false; count];
            let is_matched = |term| {
                let mut unmatched = own.flatten().zip(&mut matched).filter(|(_, it)| !**it);
                let same = unmatched.find(|(own, _)| is_same_filter(*own, term));
                same.map(|(_, is_matched)| *is_matched = true).is_some()
            };
            other.take(count + 1).count() == count && other.flatten().all(is_matched)
        }
        (Node::Not(own), Node::Not(other)) => is_same_filter(own, other),
        (
            Node::Term { attribute, test },
            Node::Term { attribute: other_name, test: other_test },
        ) => {
            let is_same_test = match (test, other_test) {
                (Test::Present, Test::Present) => true,
                (Test::Equals(own), Test::Equals(other)) => {
                    own == other || (is_class(attribute) && own.eq_ignore_ascii_case(other))
                }
                _ => own.raw == other.raw,
            };
            is_same_test && attribute.eq_ignore_ascii_case(other_name)
        }
        _ => own.raw == other.raw,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ldap::filter_text;

    #[test]
    fn filters_are_the_same_only_if_every_server_takes_them_for_that() {
        for (own, other, is_same) in [
            ("(objectClass=person)", "(objectclass=Person)", true),
            ("(cn=ann)", "(CN=ann)", true),
            ("(cn=ann)", "(cn=Ann)", false),
            ("(cn=ann)", "(cn~=ann)", false),
            ("(cn=a*)", "(cn=b*)", false),
            ("(|(a=1)(!(b=*)))", "(|(!(B=*))(a=1))", true),
            ("(|(a=1)(b=2))", "(&(a=1)(b=2))", false),
            ("(|(a=1)(b=2))", "(|(a=1)(a=1))", false),
            ("(|(a=1)(b=2))", "(|(a=1)(b=2)(c=3))", false),
            ("(|(a=1)(b=2))", "(|(a=1))", false),
        ] {
            let encoded = [own, other].map(|text| filter_text::encode(text).unwrap());
            let [a, b] = encoded.each_ref().map(|it| Reader::new(it).element().unwrap());
            assert_eq!(is_same_filter(a, b), is_same, "{own} {other}");
        }
    }
}
