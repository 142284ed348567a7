//! Reads every entry of an index that has one key, in parts if the server's size limit demands
//! that.
//!
//! OpenLDAP returns at most 500 entries for a search unless it is told otherwise, even in pages. A
//! search that it cuts off is made again as two: with a further term on the key, and with the
//! negation of that. Whatever the term means to the server, each entry that can be searched by the
//! key is in one of the two. That does not hold for a term on another attribute, which access rules
//! may hide in some entries.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::definition::Definition;
use super::obstacle::LoadError;
use crate::clock::Time;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, Entry, Frame, ResultCode, filter, filter_text, op};
use crate::proxy::invalidation::Matching;
use crate::upstream::{Connection, request_for_next_page};

/// For how long parts are read. Each may make the server look at the whole subtree.
const MAX_TIME_FOR_PARTS: Duration = Duration::from_secs(120);

/// How many values of a search are kept to choose a term from, and how many bytes of each.
const MAX_SAMPLE_SIZE: usize = 500;
const MAX_VALUE_LEN: usize = 64;

/// The longest run of letters and digits that a term looks for.
const MAX_PIECE_LEN: usize = 3;

/// One read of the entries that have one key.
pub struct Scan<'a> {
    definition: &'a Definition,
    attributes: &'a [Vec<u8>],
    key: &'a str,
    matching: Matching,
    /// The search that is under way. It is `None` before the next.
    current: Option<Part>,
    /// The filters of the searches that are still to be made.
    waiting: Vec<Vec<u8>>,
    /// Present once the first search has been cut off.
    cut_off: Option<CutOff>,
    /// How many entries the searches have had that were not cut off.
    whole_count: usize,
}

/// One search.
struct Part {
    filter: Vec<u8>,
    request: Vec<u8>,
    entry_count: usize,
    /// The start of the key's values in each of its first entries, with a space after each value.
    sample: Vec<Vec<u8>>,
}

/// How the first search was cut off.
struct CutOff {
    result: String,
    entry_count: usize,
    at: Time,
}

/// A response that is not final.
pub struct Response {
    pub frame: Frame,
    /// Whether it is the first of one of the searches.
    pub starts_search: bool,
}

impl<'a> Scan<'a> {
    /// Prepares to read `attributes` of the entries with the `key` at this position.
    pub fn new(
        definition: &'a Definition,
        (key, matching): (usize, Matching),
        attributes: &'a [Vec<u8>],
    ) -> Self {
        Self {
            definition,
            attributes,
            key: &definition.keys()[key],
            matching,
            current: None,
            waiting: vec![definition.filter_for_key(key)],
            cut_off: None,
            whole_count: 0,
        }
    }

    /// Tells whether it has had to read in parts.
    pub fn is_in_parts(&self) -> bool {
        self.cut_off.is_some()
    }

    /// Returns the next response, or `None` once every entry has come. In a read in parts, some
    /// come more than once. Fails if the server will not send them all.
    pub async fn next(
        &mut self,
        connection: &mut Connection,
    ) -> Result<Option<Response>, LoadError> {
        loop {
            let starts_search = self.current.is_none();
            let (mut frame, mut part) = match self.current.take() {
                Some(part) => (connection.response().await?, part),
                None => {
                    let Some(part) = self.next_part()? else { return Ok(None) };
                    (connection.ask(&part.request).await?, part)
                }
            };
            while op::is_final(frame.op())
                && let Some(request) = request_for_next_page(&part.request, &frame)
            {
                frame = connection.ask(&request).await?;
            }

            if op::is_final(frame.op()) {
                self.finish(part, frame.body())?;
                continue;
            }
            if frame.op() == op::ENTRY {
                part.note_entry(frame.body(), self.key);
            }
            self.current = Some(part);
            return Ok(Some(Response { frame, starts_search }));
        }
    }

    /// Returns the next search to make, or `None` if the earlier ones have brought every entry.
    fn next_part(&mut self) -> Result<Option<Part>, LoadError> {
        // Both parts are empty if the server has no rule for the term.
        if let Some(CutOff { result, entry_count, at }) = &self.cut_off
            && (Time::now().since(*at) > MAX_TIME_FOR_PARTS
                || (self.waiting.is_empty() && self.whole_count <= *entry_count))
        {
            return Err(LoadError::CutShort(result.clone()));
        }

        let Some(filter) = self.waiting.pop() else { return Ok(None) };
        let page_size = self.definition.page_size();
        let search = SearchBuilder { page_size, ..self.definition.search_for(&filter) };
        let request = search.encode(self.attributes);
        Ok(Some(Part { filter, request, entry_count: 0, sample: Vec::new() }))
    }

    /// Takes note of the final response of `part`, and splits that if it was cut off.
    fn finish(&mut self, part: Part, done: &[u8]) -> Result<(), LoadError> {
        if ldap::has_code(done, ResultCode::Success) {
            self.whole_count += part.entry_count;
            return Ok(());
        }

        let result = ldap::describe_result(done);
        let is_too_large = ldap::has_code(done, ResultCode::SizeLimitExceeded);
        let term = is_too_large.then(|| halving_term(self.key, self.matching, &part.sample));
        let Some(term) = term.flatten() else { return Err(LoadError::CutShort(result)) };

        for text in [format!("(!{term})"), term] {
            let term =
                filter_text::encode(&text).map_err(|_| LoadError::CutShort(result.clone()))?;
            self.waiting.push(filter::all_of(&[&part.filter, &term]));
        }
        self.cut_off.get_or_insert(CutOff {
            result,
            entry_count: part.entry_count,
            at: Time::now(),
        });
        Ok(())
    }
}

impl Part {
    fn note_entry(&mut self, body: &[u8], key: &str) {
        self.entry_count += 1;
        if self.sample.len() < MAX_SAMPLE_SIZE
            && let Ok(entry) = Entry::parse(body)
        {
            let values = entry.values(key).take(MAX_VALUE_LEN).flat_map(|value| [value, b" "]);
            self.sample.push(values.flatten().take(MAX_VALUE_LEN).copied().collect());
        }
    }
}

/// Returns the text of a term on `key` that about half of the entries in `sample` should match, and
/// surely not all or none.
fn halving_term(key: &str, matching: Matching, sample: &[Vec<u8>]) -> Option<String> {
    if matching == Matching::Integer {
        let first_number =
            |text: &Vec<u8>| str::from_utf8(text).ok()?.split(' ').next()?.parse().ok();
        let numbers: BTreeSet<i64> = sample.iter().filter_map(first_number).collect();
        let median = numbers.iter().nth(numbers.len() / 2).filter(|_| numbers.len() > 1)?;
        return Some(format!("({key}>={median})"));
    }

    let mut counts: BTreeMap<Vec<u8>, usize> = BTreeMap::new();
    for text in sample {
        let pieces = (1..=MAX_PIECE_LEN).flat_map(|len| text.windows(len));
        let pieces = pieces.filter(|piece| piece.iter().all(u8::is_ascii_alphanumeric));
        for piece in pieces.map(<[u8]>::to_ascii_lowercase).collect::<BTreeSet<_>>() {
            *counts.entry(piece).or_default() += 1;
        }
    }
    let splitting = counts.into_iter().filter(|&(_, count)| count < sample.len());
    let (piece, _) =
        splitting.min_by_key(|(piece, count)| ((count * 2).abs_diff(sample.len()), piece.len()))?;
    Some(format!("({key}=*{}*)", String::from_utf8_lossy(&piece)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_term_halves_the_sample_or_there_is_none() {
        let term = |matching, values: &[&str]| {
            let sample: Vec<_> = values.iter().map(|value| value.as_bytes().to_vec()).collect();
            halving_term("k", matching, &sample)
        };

        assert_eq!(term(Matching::Text, &["aX", "bx", "cy", "dz"]).unwrap(), "(k=*x*)");
        assert_eq!(term(Matching::Text, &["ab", "ba"]).unwrap(), "(k=*ab*)");
        assert_eq!(term(Matching::Integer, &["7 ", "9 1 ", "7 ", "-3 "]).unwrap(), "(k>=7)");
        assert_eq!(term(Matching::Text, &["a)", "A("]), None);
        assert_eq!(term(Matching::Integer, &["7 ", "7 "]), None);
    }
}
