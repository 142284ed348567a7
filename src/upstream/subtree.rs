//! Reads every entry of a subtree, in parts if the server's size limit demands that.
//!
//! OpenLDAP returns at most 500 entries for a search unless it is told otherwise, even in pages. So
//! a search that it cuts off is made again for ranges of `entryUUID`.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Connection, Failure};
use crate::clock::Time;
use crate::ldap::build::SearchBuilder;
use crate::ldap::feed::Protocol;
use crate::ldap::{self, Entry, ResultCode, filter_text};

/// How many entries are asked for at a time.
const PAGE_SIZE: u32 = 500;

/// Into how many parts a range is split if it has too many entries.
const PARTS: u128 = 4;

/// For how long parts are read. No index serves their filter, so each makes the server look at the
/// whole subtree.
const MAX_TIME_FOR_PARTS: Duration = Duration::from_secs(60);

/// How one subtree is read.
pub struct SubtreeReader<'a> {
    pub base: &'a [u8],
    pub attributes: &'a [&'a str],
    /// The protocol of the server's feed, which tells whether its entries have an `entryUUID`.
    pub protocol: Protocol,
}

/// How one search has ended.
struct Outcome {
    entry_count: usize,
    is_whole: bool,
    is_cut_off: bool,
}

impl SubtreeReader<'_> {
    /// Calls `visit` with each entry and its body, for some more than once. Tells whether those
    /// were all that the connection's identity may see.
    pub async fn read(
        &self,
        connection: &mut Connection,
        mut visit: impl FnMut(Entry, &[u8]),
    ) -> Result<bool, Failure> {
        let all = self.search(connection, SearchBuilder::subtree(self.base), &mut visit).await?;
        if !all.is_cut_off || self.protocol != Protocol::Sync {
            return Ok(all.is_whole);
        }

        let deadline = Time::now() + MAX_TIME_FOR_PARTS;
        let mut entry_count = 0;
        let mut ranges = split(0..=u128::MAX);
        while let Some(range) = ranges.pop() {
            let text = format!(
                "(&(entryUUID>={})(entryUUID<={}))",
                uuid(*range.start()),
                uuid(*range.end())
            );
            let filter = filter_text::encode(&text).map_err(Failure::lost)?;
            let search = SearchBuilder { filter: &filter, ..SearchBuilder::subtree(self.base) };

            let part = self.search(connection, search, &mut visit).await?;
            let is_splittable =
                part.is_cut_off && part.entry_count > 0 && range.end() - range.start() >= PARTS;
            if Time::now() > deadline || !(part.is_whole || is_splittable) {
                return Ok(false);
            }

            if part.is_whole {
                entry_count += part.entry_count;
            } else {
                ranges.extend(split(range));
            }
        }

        // The parts are empty if the identity may not search by the attribute.
        Ok(entry_count > all.entry_count)
    }

    async fn search(
        &self,
        connection: &mut Connection,
        search: SearchBuilder<'_>,
        visit: &mut impl FnMut(Entry, &[u8]),
    ) -> Result<Outcome, Failure> {
        let request = SearchBuilder { page_size: PAGE_SIZE, ..search }.encode(self.attributes);

        let mut entry_count = 0;
        let visit = |body: &[u8]| {
            if let Ok(entry) = Entry::parse(body) {
                entry_count += 1;
                visit(entry, body);
            }
        };
        let done = connection.read(&request, visit).await?;

        let is_whole = ldap::has_code(done.body(), ResultCode::Success);
        Ok(Outcome { entry_count, is_whole, is_cut_off: ldap::is_cut_off(done.body()) })
    }
}

/// Splits `range`, whose length must be a multiple of [`PARTS`], into equal parts.
fn split(range: RangeInclusive<u128>) -> Vec<RangeInclusive<u128>> {
    let len = (range.end() - range.start()) / PARTS + 1;
    let starts = (0..PARTS).map(|index| range.start() + index * len);
    starts.map(|start| start..=start + (len - 1)).collect()
}

/// Writes `number` as a UUID (RFC 4530).
fn uuid(number: u128) -> String {
    let hex = format!("{number:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_a_range_cover_it_exactly() {
        assert_eq!(split(16..=31), [16..=19, 20..=23, 24..=27, 28..=31]);

        let last = split(0..=u128::MAX).pop().unwrap();
        assert_eq!(uuid(*last.start()), "c0000000-0000-0000-0000-000000000000");
        assert_eq!(*last.end(), u128::MAX);
    }
}
