//! Holds one answer against the history of writes. An error starts with the promise that is broken.

use std::time::{Duration, Instant};

use super::history::{self, ENTRIES, History, Kind, Write};
use super::{BASE, MAX_TTL};
use crate::support::request::attribute;
use crate::support::{Answer, Request, Response, ber, search};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Who {
    Anonymous,
    Public,
    /// A user who sees what the public account sees, but may never be served its copies.
    User,
    Private,
}

#[derive(Clone, Copy, Debug)]
pub enum Filter {
    One(usize),
    All,
    Title(u64),
    /// Many different ones keep the store evicting.
    Nothing(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Question {
    pub filter: Filter,
    pub attributes: &'static str,
    pub who: Who,
    /// It has a max age of 0.
    pub wants_fresh: bool,
    pub asked: Instant,
}

impl Question {
    pub fn request(&self) -> Request {
        let filter = match self.filter {
            Filter::One(entry) => format!("(uid={})", history::uid(entry)),
            Filter::All => "(cn=e)".to_owned(),
            Filter::Title(title) => format!("(title={title})"),
            Filter::Nothing(number) => format!("(uid=nobody{number})"),
        };
        let request = search(BASE, &filter).attributes(self.attributes);
        if self.wants_fresh { request.max_age("0") } else { request }
    }

    /// Tells whether it was a whole answer, as opposed to an outage.
    pub fn check(&self, answer: &Answer, history: &History) -> Result<bool, String> {
        let explain = |broken| format!("{broken}\n  {self:?}\n  {answer:?}");
        let is_whole = match answer.code() {
            0 => true,
            51 | 52 => false,
            code => return Err(explain(format!("promise 3: result code {code}"))),
        };
        let mut unexplained = answer.0.len() - 1;
        for entry in 0..ENTRIES {
            let dn = history::dn(entry);
            let found = answer.entries().find(|it| it.field(0) == dn.as_bytes());
            unexplained -= usize::from(found.is_some());
            match found {
                Some(found) => self.check_entry(entry, found, &history.of(entry)),
                None if is_whole => self.check_absence(entry, &history.of(entry)),
                None => Ok(()),
            }
            .map_err(|broken| explain(format!("{broken}, for {dn}")))?;
        }
        match unexplained {
            0 => Ok(is_whole),
            _ => Err(explain("promise 3: a repeated or foreign response".to_owned())),
        }
    }

    fn check_entry(&self, entry: usize, found: &Response, writes: &[Write]) -> Result<(), String> {
        let hidden = match self.who {
            Who::Anonymous => "mobile",
            Who::Public | Who::User => "roomNumber",
            Who::Private => "",
        };
        if ["mobile", "roomNumber"].iter().any(|&it| found.values(it).is_empty() != (it == hidden))
        {
            return Err("promise 2: it is another identity's view".to_owned());
        }
        let version = found.values("sn").first().and_then(|it| it.parse().ok()).unwrap_or(u64::MAX);
        let values = history::values(entry, version);
        let pairs = values.split("; ").map(|pair| pair.split_once(": ").unwrap());
        let asked = pairs.filter(|(name, _)| {
            *name != hidden && self.attributes.split(' ').any(|it| it == *name || it == "*")
        });
        let mut expected: Vec<_> = asked.map(|(name, value)| attribute(name, &[value])).collect();
        if self.attributes == "*" {
            expected.push(attribute("objectClass", &history::CLASSES));
        }
        let mut got: Vec<_> =
            ber::children(&found.field(1)).into_iter().map(|it| ber::element(it.0, it.1)).collect();
        expected.sort();
        got.sort();
        let write =
            writes.iter().find(|write| write.version == version && self.matches(entry, write));
        let write =
            write.filter(|_| got == expected).ok_or("promise 3: the directory never sent this")?;
        self.may_still_show(write, writes, Duration::from_secs(history::ttl(entry)))
    }

    fn check_absence(&self, entry: usize, writes: &[Write]) -> Result<(), String> {
        let excuses = writes.iter().rev().filter(|write| !self.matches(entry, write));
        // An entry's ttl does not speak for searches that it did not match.
        let mut verdicts = excuses.map(|excuse| self.may_still_show(excuse, writes, MAX_TTL));
        let newest = verdicts.next().ok_or("promise 5: the entry is missing from a success")?;
        newest.or_else(|broken| verdicts.find(Result::is_ok).unwrap_or(Err(broken)))
    }

    fn matches(&self, entry: usize, write: &Write) -> bool {
        write.kind != Kind::Delete
            && match self.filter {
                Filter::One(wanted) => entry == wanted,
                Filter::All => true,
                Filter::Title(title) => write.version % 2 == title,
                Filter::Nothing(_) => false,
            }
    }

    /// It may not if a write that surely came after it had to be visible.
    fn may_still_show(&self, shown: &Write, writes: &[Write], ttl: Duration) -> Result<(), String> {
        let is_private = matches!(self.who, Who::User | Who::Private);
        let is_cached = !is_private && !self.wants_fresh;
        let lifetime = if is_cached { ttl.min(MAX_TTL) } else { Duration::ZERO };
        let is_later =
            |it: &&Write| it.is_acknowledged && shown.ended.is_some_and(|end| it.began > end);
        for later in writes.iter().filter(is_later) {
            let ago = later.ended.and_then(|ended| self.asked.checked_duration_since(ended));
            // An absence can outlast a direct add, and a modify that the filter ignores adds nothing.
            let is_beside_the_point = (shown.kind, later.kind) == (Kind::Delete, Kind::Modify)
                && !matches!(self.filter, Filter::Title(_));
            let promise = match ago {
                Some(_) if !later.is_direct && !is_beside_the_point => 4,
                Some(ago) if ago > lifetime && is_private => 2,
                Some(ago) if ago > lifetime => 1,
                _ => continue,
            };
            return Err(format!(
                "promise {promise}: {shown:?} was replaced {ago:?} before, by {later:?}"
            ));
        }
        Ok(())
    }
}
