//! Checks one answer in a randomised run against the `History` of writes.
//!
//! Each error starts with "promise N:", which `scripts/teeth` looks for. The promises are:
//!
//! 1. No answer is served past its lifetime.
//! 2. No client gets what was read as someone else, and a non-public bind gets no cached answer.
//! 3. A client gets what the directory would have sent.
//! 4. Once a write through the proxy is acknowledged, no later search gets the state before it.
//! 5. An outage never looks like an empty or cut-off success.
//!
//! Entries go by their numbers, and an entry's `sn` is the version of the write that it shows, as
//! `entries.rs` explains.

use std::time::{Duration, Instant};

use super::entries::{self, BASE, ENTRIES, MAX_TTL};
use super::history::{History, Write, WriteKind};
use crate::support::protocol::code;
use crate::support::request::{attribute, attribute_pairs};
use crate::support::{Answer, Request, Response, ber, search};

/// A search that a client sends, with all that is needed to check its answer.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    pub filter: Filter,
    /// The attribute list, separated by spaces. It always covers `sn`, `mobile` and `roomNumber`.
    pub attributes: &'static str,
    /// The identity of the connection when the search is sent.
    pub who: Identity,
    /// Whether the search has a max age of 0, which forbids a cached answer.
    pub wants_fresh: bool,
    /// Whether it asks page by page, so that the directory can change between its entries.
    pub is_paged: bool,
    /// A time just before the search is sent.
    pub asked: Instant,
}

/// Which of the entries a search asks for.
#[derive(Clone, Copy, Debug)]
pub enum Filter {
    /// The entry with this number.
    One(usize),
    /// Every entry.
    All,
    /// The entries whose `title` is this number, which a modify can change.
    Title(u64),
    /// No entry. The number makes many different searches, which keep the store evicting.
    Nothing(u32),
}

/// The kind of account that a connection is bound as.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Identity {
    /// No account, because there was no bind, an anonymous one or a failed one.
    Anonymous,
    /// The account in `[[public]]`, whose answers the proxy caches.
    Public,
    /// A user who sees what the public account sees, but may never be served its copies.
    User,
    /// The directory's administrator, who sees everything and may never be served a copy.
    Private,
}

impl Question {
    /// Builds the search request.
    pub fn request(&self) -> Request {
        let filter = match self.filter {
            Filter::One(entry) => format!("(uid={})", entries::uid(entry)),
            Filter::All => "(cn=e)".to_owned(),
            Filter::Title(title) => format!("(title={title})"),
            Filter::Nothing(number) => format!("(uid=nobody{number})"),
        };

        let request = search(BASE, &filter).attributes(self.attributes);
        if self.wants_fresh { request.max_age("0") } else { request }
    }

    /// Checks the answer to this search. Returns true for a whole answer, and false for one that
    /// ends in an outage, of which only the entries that came are checked.
    pub fn check(&self, answer: &Answer, history: &History) -> Result<bool, String> {
        let explain = |broken| format!("{broken}\n  {self:?}\n  {answer:?}");
        let is_whole = match answer.code() {
            code::SUCCESS => true,
            code::BUSY | code::UNAVAILABLE => false,
            code => return Err(explain(format!("promise 3: result code {code}"))),
        };

        // Every response but the final one must turn out to be a numbered entry.
        let mut unexplained = answer.0.len() - 1;
        for entry in 0..ENTRIES {
            let dn = entries::dn(entry);
            let copies: Vec<_> =
                answer.entries().filter(|response| response.field(0) == dn.as_bytes()).collect();
            unexplained -= copies.len();

            let writes = history.writes_to(entry);
            let verdict = if copies.is_empty() && is_whole {
                self.check_absence(entry, &writes)
            } else {
                self.check_copies(entry, &copies, &writes)
            };
            if let Err(broken) = verdict {
                return Err(explain(format!("{broken}, for {dn}")));
            }
        }

        if unexplained != 0 {
            return Err(explain("promise 3: a foreign response".to_owned()));
        }
        Ok(is_whole)
    }

    /// Checks each copy of one entry in the answer. There may be several only if the entry was
    /// added again between two pages, since OpenLDAP then puts it after all others.
    fn check_copies(
        &self,
        entry: usize,
        copies: &[&Response],
        writes: &[Write],
    ) -> Result<(), String> {
        let mut previous = None;
        for copy in copies {
            let shown = self.check_entry(entry, copy, writes)?;
            if let Some(previous) = previous.replace(shown)
                && !(self.is_paged && may_be_added_between(previous, shown, writes))
            {
                return Err("promise 3: a repeated entry".to_owned());
            }
        }
        Ok(())
    }

    /// Checks an entry in the answer: it must be this identity's view of what one of `writes` set,
    /// and that write must be recent enough. Returns that write.
    fn check_entry<'a>(
        &self,
        entry: usize,
        found: &Response,
        writes: &'a [Write],
    ) -> Result<&'a Write, String> {
        for name in ["mobile", "roomNumber"] {
            let is_missing = found.values(name).is_empty();
            if is_missing != self.who.cannot_read(name) {
                return Err("promise 2: it is another identity's view".to_owned());
            }
        }

        // No write has the version `u64::MAX`.
        let version = found.values("sn").first().and_then(|sn| sn.parse().ok()).unwrap_or(u64::MAX);
        let has_right_values = sorted_attributes(found) == self.expected_attributes(entry, version);
        let shown =
            writes.iter().find(|write| write.version == version && self.matches(entry, write));

        match shown {
            Some(shown) if has_right_values => {
                self.check_freshness(shown, writes, Duration::from_secs(entries::ttl(entry)))?;
                Ok(shown)
            }
            _ => Err("promise 3: the directory never sent this".to_owned()),
        }
    }

    /// Returns the attributes that the directory would send for this search and this version of the
    /// entry, encoded and sorted.
    fn expected_attributes(&self, entry: usize, version: u64) -> Vec<Vec<u8>> {
        let mut expected = Vec::new();
        for (name, value) in attribute_pairs(&entries::values(entry, version)) {
            let is_listed =
                self.attributes.split(' ').any(|listed| listed == name || listed == "*");
            if is_listed && !self.who.cannot_read(name) {
                expected.push(attribute(name, &[value]));
            }
        }
        if self.attributes == "*" {
            expected.push(attribute("objectClass", &entries::CLASSES));
        }

        expected.sort();
        expected
    }

    /// Checks that a whole answer may lack the entry: after one of `writes` the entry did not match
    /// the search, and that write is recent enough. If none is, the error is about the newest.
    fn check_absence(&self, entry: usize, writes: &[Write]) -> Result<(), String> {
        let mut newest_error = None;
        for write in writes.iter().rev() {
            if self.matches(entry, write) {
                continue;
            }

            // An entry's ttl does not limit the lifetime of searches that it did not match.
            match self.check_freshness(write, writes, MAX_TTL) {
                Ok(()) => return Ok(()),
                Err(error) => newest_error.get_or_insert(error),
            };
        }

        Err(newest_error.unwrap_or_else(|| "promise 5: the entry is missing from a success".into()))
    }

    /// Tells whether the entry, as `write` left it, exists and matches the filter.
    fn matches(&self, entry: usize, write: &Write) -> bool {
        if write.kind == WriteKind::Delete {
            return false;
        }

        match self.filter {
            Filter::One(wanted) => entry == wanted,
            Filter::All => true,
            Filter::Title(title) => entries::title(write.version) == title,
            Filter::Nothing(_) => false,
        }
    }

    /// Checks that the answer may still show the state that `shown` left. It may not if a write
    /// that surely came later had to be visible: at once if it went through the proxy, and
    /// otherwise when the answer's lifetime was over.
    fn check_freshness(
        &self,
        shown: &Write,
        writes: &[Write],
        ttl: Duration,
    ) -> Result<(), String> {
        let is_private = matches!(self.who, Identity::User | Identity::Private);
        let may_be_cached = !is_private && !self.wants_fresh;
        let lifetime = if may_be_cached { ttl.min(MAX_TTL) } else { Duration::ZERO };

        for later in writes {
            if !later.is_acknowledged || !shown.is_surely_before(later) {
                continue;
            }

            // A write that had not ended when the search was sent need not be visible.
            let age = later.ended.and_then(|ended| self.asked.checked_duration_since(ended));
            let Some(age) = age else { continue };

            // An answer without the entry can outlast a direct add. A modify that follows need not
            // invalidate that answer, unless it changes an attribute that the filter tests.
            let may_leave_absence = shown.kind == WriteKind::Delete
                && later.kind == WriteKind::Modify
                && !matches!(self.filter, Filter::Title(_));

            let promise = if !later.is_direct && !may_leave_absence {
                4
            } else if age <= lifetime {
                continue;
            } else if is_private {
                2
            } else {
                1
            };
            return Err(format!(
                "promise {promise}: {shown:?} was replaced {age:?} before, by {later:?}"
            ));
        }
        Ok(())
    }
}

impl Identity {
    /// Tells whether the test directory's access rules hide this attribute from the identity.
    fn cannot_read(self, attribute: &str) -> bool {
        match self {
            Self::Anonymous => attribute == "mobile",
            Self::Public | Self::User => attribute == "roomNumber",
            Self::Private => false,
        }
    }
}

/// Tells whether one of `writes` may have added the entry after `first`, and by `second`.
fn may_be_added_between(first: &Write, second: &Write, writes: &[Write]) -> bool {
    let mut adds = writes.iter().filter(|write| write.kind == WriteKind::Add);
    first.version != second.version
        && adds.any(|add| {
            add.version != first.version
                && !add.is_surely_before(first)
                && !second.is_surely_before(add)
        })
}

/// Returns the attributes of an entry in an answer, encoded and sorted.
fn sorted_attributes(entry: &Response) -> Vec<Vec<u8>> {
    let mut attributes = Vec::new();
    for (tag, content) in ber::children(&entry.field(1)) {
        attributes.push(ber::element(tag, content));
    }

    attributes.sort();
    attributes
}
