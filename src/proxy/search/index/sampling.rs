//! Makes the real lookups from which an index learns how the directory answers.

use super::columns::Style;
use super::contents::{Contents, ScopeFacts};
use super::definition::Definition;
use super::samples::{Endings, Form, Samples};
use super::table::Table;
use crate::ldap::build::SearchBuilder;
use crate::ldap::paging::Page;
use crate::ldap::{self, Entry, ResultCode, filter, op};
use crate::proxy::invalidation::Matching;
use crate::upstream::{Connection, Failure};

/// How many rows are looked at to find one that a lookup can be tried with.
const MAX_CANDIDATES: usize = 1000;

/// The lookups that are to be tried, and what they should bring.
pub struct Sampler<'a> {
    definition: &'a Definition,
    references: Vec<Box<[u8]>>,
    /// The filter of a lookup that finds nothing.
    absent_filter: Vec<u8>,
    found: Option<Candidate>,
}

/// A lookup that finds one row.
struct Candidate {
    key: usize,
    filter: Vec<u8>,
    dn: Vec<u8>,
}

/// The answer to a lookup that was tried.
struct Tried {
    /// The responses before the final one.
    responses: Vec<Box<[u8]>>,
    done: Box<[u8]>,
}

impl<'a> Sampler<'a> {
    /// Chooses the lookups for `table`.
    pub fn new(definition: &'a Definition, table: &Table, scope_facts: &ScopeFacts) -> Self {
        let number = fastrand::i32(2_000_000_000..).to_string();
        let absent = match table.keys.attribute(0).matching {
            Matching::Name => format!("cn={number}"),
            _ => number,
        };

        Self {
            definition,
            references: scope_facts.references.clone(),
            absent_filter: lookup_filter(definition, 0, absent.as_bytes()),
            found: choose_candidate(definition, table),
        }
    }

    /// Returns the sampler for `contents`, if it can try a lookup that has not succeeded yet.
    pub fn if_needed(definition: &'a Definition, contents: &Contents) -> Option<Self> {
        let lacks_absent = contents.samples.absent[Form::Unpaged as usize].is_none();
        let lacks_found = !contents.samples.has_found() && contents.table.len() > 0;
        if !lacks_absent && !lacks_found {
            return None;
        }

        let sampler = Self::new(definition, &contents.table, &contents.scope_facts);
        (lacks_absent || sampler.found.is_some()).then_some(sampler)
    }

    /// Returns the body of a request with which to open a connection for [`Self::sample`].
    pub fn first_request(&self) -> Vec<u8> {
        self.request(&self.absent_filter, Form::Unpaged, &self.definition.attributes)
    }

    /// Tries the lookups in every form.
    pub async fn sample(&self, connection: &mut Connection) -> Result<Samples, Failure> {
        let mut samples = Samples::default();
        let is_absent = |responses: &[Box<[u8]>]| self.has_references_and(responses, &[]);
        samples.absent = self.endings(connection, &self.absent_filter, is_absent).await?;

        let Some(found) = &self.found else { return Ok(samples) };
        let is_found = |responses: &[Box<[u8]>]| self.has_references_and(responses, &[&found.dn]);
        samples.found = self.endings(connection, &found.filter, is_found).await?;
        samples.style = self.style(connection, found).await?;
        Ok(samples)
    }

    /// Tells whether `responses` are the load's references, and the entries `dns`. OpenLDAP orders
    /// them by how it has found them, which may differ between the load and a lookup.
    fn has_references_and(&self, responses: &[Box<[u8]>], dns: &[&[u8]]) -> bool {
        responses.len() == self.references.len() + dns.len()
            && self.references.iter().all(|reference| responses.contains(reference))
            && responses.iter().filter_map(|body| Entry::name_in(body)).eq(dns.iter().copied())
    }

    /// Returns the final response of each form of lookup with `filter` whose others are as
    /// expected.
    async fn endings(
        &self,
        connection: &mut Connection,
        filter: &[u8],
        is_expected: impl Fn(&[Box<[u8]>]) -> bool,
    ) -> Result<Endings, Failure> {
        let mut endings = Endings::default();
        for form in Form::ALL {
            let request = self.request(filter, form, &self.definition.attributes);
            let tried = self.try_lookup(connection, &request).await?;
            endings[form as usize] =
                tried.filter(|it| is_expected(&it.responses)).map(|it| it.done);
        }
        Ok(endings)
    }

    /// Asks for two attributes, and then for the same in the other order and letter case.
    async fn style(
        &self,
        connection: &mut Connection,
        found: &Candidate,
    ) -> Result<Option<Style>, Failure> {
        let key = &self.definition.keys()[found.key];
        let lists = [
            [key.to_ascii_lowercase(), "objectclass".to_owned()],
            ["OBJECTCLASS".to_owned(), key.to_ascii_uppercase()],
        ];

        let mut sent = Vec::new();
        for list in &lists {
            let request = self.request(&found.filter, Form::Unpaged, list);
            let responses = self.try_lookup(connection, &request).await?.map(|it| it.responses);
            let entries = responses.iter().flatten().filter_map(|body| Entry::parse(body).ok());
            let names = entries.flat_map(|entry| entry.attributes()).map(|it| it.name);
            let plain = names.filter(|name| !name.contains(&b';'));
            sent.push(plain.map(|name| String::from_utf8_lossy(name).into_owned()).collect());
        }
        Ok(style_of(&lists, &sent))
    }

    /// Sends `request`. Returns `None` unless it succeeds in one page, with few responses.
    async fn try_lookup(
        &self,
        connection: &mut Connection,
        request: &[u8],
    ) -> Result<Option<Tried>, Failure> {
        let mut responses = Vec::new();
        let mut response = connection.ask(request).await?;
        while !op::is_final(response.op()) {
            if responses.len() <= self.references.len() + 1 {
                responses.push(response.body().into());
            }
            response = connection.response().await?;
        }

        let done = Box::from(response.body());
        let has_more_pages = Page::of(&done).is_some_and(|page| !page.cookie.is_empty());
        if let Some(page) = Page::of(&done).filter(|_| has_more_pages) {
            connection.read(&Page { size: 0, ..page }.put_into(request), |_| {}).await?;
        }
        let is_whole = ldap::has_code(&done, ResultCode::Success) && !has_more_pages;
        Ok(is_whole.then_some(Tried { responses, done }))
    }

    fn request(&self, filter: &[u8], form: Form, attributes: &[String]) -> Vec<u8> {
        let (size_limit, page_size) = form.example();
        SearchBuilder { size_limit, page_size, ..self.definition.search_for(filter) }
            .encode(attributes)
    }
}

/// Encodes the filter of the lookup of `value` by `key`.
pub fn lookup_filter(definition: &Definition, key: usize, value: &[u8]) -> Vec<u8> {
    definition.filter_with(&filter::equality(definition.keys()[key].as_bytes(), value))
}

/// Finds a row with a value that no other has. It starts anywhere, so that one odd entry does not
/// spoil every attempt.
fn choose_candidate(definition: &Definition, table: &Table) -> Option<Candidate> {
    let start = fastrand::u32(..table.id_limit().max(1));
    let ids = (start..table.id_limit()).chain(0..start);

    ids.filter_map(|id| table.row(id)).take(MAX_CANDIDATES).find_map(|row| {
        let entry = Entry::parse(&row.body).ok()?;
        row.found_by.iter().find_map(|key| {
            let is_unique = |value: &&[u8]| {
                let holders = table.keys.hash(key, value).and_then(|hash| table.holders(hash));
                holders.is_some_and(|it| it.only().is_some())
            };
            let value = entry.values(&definition.keys()[key]).find(is_unique)?;
            Some(Candidate {
                key,
                filter: lookup_filter(definition, key, value),
                dn: entry.dn.to_vec(),
            })
        })
    })
}

/// Works out a server's style from the names that it has `sent` for each of two `lists`.
fn style_of(lists: &[[String; 2]; 2], sent: &[Vec<String>]) -> Option<Style> {
    let [first, second] = sent else { return None };
    let is_same_order = |a: &[String], b: &[String]| {
        a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.eq_ignore_ascii_case(b))
    };
    let has_same_names =
        |a: &[String], b: &[String]| a.len() == 2 && a.iter().all(|it| b.contains(it));

    let follows_order = is_same_order(first, &lists[0]) && is_same_order(second, &lists[1]);
    let follows_spelling = has_same_names(first, &lists[0]) && has_same_names(second, &lists[1]);
    let is_known = (follows_order || is_same_order(first, second))
        && (follows_spelling || has_same_names(first, second));
    is_known.then_some(Style { follows_order, follows_spelling })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_style_is_known_only_if_both_answers_agree_with_it() {
        let lists = [["uid", "objectclass"], ["OBJECTCLASS", "UID"]].map(|it| it.map(String::from));
        let style =
            |follows_order, follows_spelling| Some(Style { follows_order, follows_spelling });

        for (first, second, expected) in [
            ("objectClass uid", "objectClass uid", style(false, false)),
            ("uid objectClass", "uid objectClass", style(false, false)),
            ("uid objectClass", "objectClass uid", style(true, false)),
            ("objectclass uid", "OBJECTCLASS UID", style(false, true)),
            ("uid objectclass", "OBJECTCLASS UID", style(true, true)),
            ("objectClass uid", "uid objectClass", None),
            ("uid objectClass", "objectClass UID", None),
            ("uid", "uid", None),
        ] {
            let sent = [first, second].map(|names| names.split(' ').map(String::from).collect());
            assert_eq!(style_of(&lists, &sent), expected, "{first}, {second}");
        }
    }
}
