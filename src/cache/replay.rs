//! Sends responses that are already in memory to a client, as fast as the client takes them.
//!
//! The responses are a stored answer, one page of it, or a batch that has just come from the
//! directory. A [`Replay`] puts them in the client's [`Outbox`], the queue of bytes for its socket,
//! under the message ID of the client's request. On the way, it reduces the lifetimes that a stored
//! answer's entries show by the answer's age.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Answer;
use crate::clock::Time;
use crate::ldap::{AttributeType, Edit, Entry, MessageId, Messages, op};
use crate::net::Outbox;

/// Responses for one client, and how far they have been sent. Its owner calls [`Self::fill_outbox`]
/// whenever the outbox has room, until that returns `true`.
pub struct Replay {
    source: Source,
    /// The byte offsets, in the source's [`Messages`], of the responses that are still to be sent.
    unsent: Range<usize>,
    /// The final response of a page that is not the last, which is sent after the others.
    page_done: Option<Vec<u8>>,
}

/// Where the responses of a [`Replay`] come from.
enum Source {
    /// They belong to an answer, whose lifetimes may have to be reduced by its age.
    Stored(Arc<Answer>),
    /// They have just come from the directory, and are sent unchanged.
    Live(Messages),
}

impl Replay {
    /// Makes a replay of all the responses of `answer`.
    #[inline]
    pub fn whole(answer: Arc<Answer>) -> Self {
        Self {
            unsent: 0..answer.content.messages.size(),
            source: Source::Stored(answer),
            page_done: None,
        }
    }

    /// Makes a replay of responses that have just come from the directory.
    pub fn live(messages: Messages) -> Self {
        Self { unsent: 0..messages.size(), source: Source::Live(messages), page_done: None }
    }

    /// Makes a replay of one page of `answer` (RFC 2696): up to `max_entries` entries, with the
    /// references among them. `offset` is 0 for the first page.
    ///
    /// If entries remain, the page ends with the final response that `make_page_done` gives, and
    /// the `offset` of the next page is returned too. The last page ends with the answer's own.
    pub fn page(
        answer: Arc<Answer>,
        offset: usize,
        max_entries: u32,
        make_page_done: impl FnOnce() -> Vec<u8>,
    ) -> (Self, Option<usize>) {
        let messages = &answer.content.messages;

        // The page ends before the first entry that is one too many.
        let mut page_end = offset;
        let mut read_offset = offset;
        let mut entries = 0;
        while let Some(message) = messages.read(&mut read_offset) {
            if message.body[0] == op::ENTRY {
                entries += 1;
            }
            if entries > max_entries {
                break;
            }
            page_end = read_offset;
        }

        let has_more = page_end < messages.size();
        let page_done = has_more.then(make_page_done);
        let next_offset = has_more.then_some(page_end);
        (Self { source: Source::Stored(answer), unsent: offset..page_end, page_done }, next_offset)
    }

    /// Returns about how many bytes are still to be sent.
    pub fn size(&self) -> usize {
        self.unsent.len()
    }

    /// Puts responses in `outbox` under the message ID `id`, until it is full. Returns `true` if
    /// all have now been sent, after which it must not be called again.
    #[inline]
    pub fn fill_outbox(&mut self, id: MessageId, now: Time, outbox: &mut Outbox) -> bool {
        let (messages, answer) = match &self.source {
            Source::Stored(answer) => (&answer.content.messages, Some(answer)),
            Source::Live(messages) => (messages, None),
        };

        let is_whole = self.unsent.len() == messages.size() && self.page_done.is_none();
        if is_whole
            && !answer.is_some_and(|it| it.counts_down())
            && outbox.try_send_all(id, messages.size(), messages.bodies())
        {
            return true;
        }

        outbox.reserve(Outbox::room_for(self.unsent.len()));

        while !self.unsent.is_empty() {
            if outbox.is_full() {
                return false;
            }
            let Some(message) = messages.read(&mut self.unsent.start) else { break };

            let rewritten = match answer {
                Some(answer) if message.counts_down && answer.counts_down() => {
                    let age = now.since(answer.content.requested_at);
                    count_down(message.body, age, answer.counts_down_ttl)
                }
                _ => None,
            };
            match rewritten {
                Some(body) => outbox.send(id, &body),
                None => outbox.send_shared(id, message.body, || messages.slice_ref(message.body)),
            }
        }

        if let Some(page_done) = &self.page_done {
            outbox.send(id, page_done);
        }
        true
    }
}

/// Returns the entry in `body` with its `entryTtl` values reduced by `age`, and its `ttl` values
/// too if `includes_ttl` is set. Returns `None` if `body` is no entry.
pub fn count_down(body: &[u8], age: Duration, includes_ttl: bool) -> Option<Vec<u8>> {
    // The age is rounded up, so that a client that caches the entry in turn never keeps it beyond
    // the original deadline.
    let age_secs = age.as_secs() + u64::from(age.subsec_nanos() > 0);

    let entry = Entry::parse(body).ok()?;
    let mut rewritten = Vec::new();
    entry.rewrite(&mut rewritten, |attribute| {
        if !is_counted_down(attribute.name, includes_ttl) {
            return Edit::Keep;
        }
        Edit::Replace(attribute.values().map(|value| subtract_seconds(value, age_secs)).collect())
    });
    Some(rewritten)
}

/// Tells whether [`count_down`] reduces the values of the attribute with this description.
#[inline]
pub fn is_counted_down(description: &[u8], includes_ttl: bool) -> bool {
    match AttributeType::of(description) {
        Some(AttributeType::EntryTtl) => true,
        Some(AttributeType::Ttl) => includes_ttl,
        _ => false,
    }
}

/// Subtracts `seconds` from a value in decimal digits, down to zero at the least. A value that is
/// no `u64` is returned unchanged.
fn subtract_seconds(value: &[u8], seconds: u64) -> Vec<u8> {
    let number = str::from_utf8(value).ok().and_then(|text| text.trim().parse::<u64>().ok());
    match number {
        Some(number) => number.saturating_sub(seconds).to_string().into_bytes(),
        None => value.to_vec(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(entry_ttl: &str, ttl: &str) -> Vec<u8> {
        Entry::encode("cn=a", &[("ENTRYTTL", &[entry_ttl]), ("sn", &["100"]), ("ttl", &[ttl])])
    }

    #[test]
    fn lifetimes_count_down_by_the_age_rounded_up() {
        let age = Duration::from_millis(1001);
        assert_eq!(count_down(&entry("100", "50"), age, false), Some(entry("98", "50")));
        assert_eq!(count_down(&entry("100", "1"), age, true), Some(entry("98", "0")));
    }
}
