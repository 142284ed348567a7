//! An answer: all the responses to one search, with what the cache must know about them.
//!
//! An [`Answer`] has two parts. Its [`Content`] is what the directory said, and when. The rest,
//! such as its [`Expiry`] and [`Tags`], follows from the configuration's rules. The proxy's
//! `CacheView::apply_rules` makes an answer of content, and makes a new one of the same content
//! after a reload, or when that comes from a snapshot or from Redis.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use super::eviction::EvictionState;
use super::{Fallback, Key, Tags, prefetch};
use crate::clock::Time;
use crate::ldap::Messages;

/// The complete answer to one search, under the rules of one configuration.
///
/// The store and the clients that are being sent it hold it in an `Arc`. Its content and expiry
/// then stay as they are: a refresh or a revalidation stores a new answer in its place.
#[derive(Debug)]
pub struct Answer {
    /// The search that this answers.
    pub key: Key,
    pub content: Content,
    /// Its times as far as the rules go. [`Self::deadline`] also heeds `fallback`.
    pub expiry: Expiry,
    /// Present if `expiry` has a watch's lifetime, which holds only while that watch's feed runs.
    pub fallback: Option<Fallback>,
    /// Says which changes to the directory invalidate the answer.
    pub tags: Tags,
    /// Whether `ttl` values are served reduced by the answer's age, as `entryTtl` values always
    /// are.
    pub counts_down_ttl: bool,
    /// The number of the generation (one configuration's running state) whose rules were applied.
    pub generation: u32,
    /// Whether a write of unknown outcome may yet outdate the answer. Such an answer must not be
    /// carried over a reload, saved in a snapshot or given to other proxies through Redis.
    pub is_provisional: bool,
    /// How many idle refreshes its search has had since a client last used the answer. Those are
    /// the fetches in the background that `reload_count` allows.
    pub idle_refreshes: AtomicU32,
    /// Whether a refresh of this answer has been started. See [`Self::claim_refresh`].
    is_refresh_claimed: AtomicBool,
    pub(super) eviction: EvictionState,
}

impl Answer {
    /// Makes an answer of generation 0 that is not provisional and has no fallback. The caller sets
    /// those three fields.
    pub fn new(
        key: Key,
        content: Content,
        expiry: Expiry,
        tags: Tags,
        counts_down_ttl: bool,
    ) -> Self {
        Self {
            key,
            content,
            expiry,
            fallback: None,
            tags,
            counts_down_ttl,
            generation: 0,
            is_provisional: false,
            idle_refreshes: AtomicU32::new(0),
            is_refresh_claimed: AtomicBool::new(false),
            eviction: EvictionState::default(),
        }
    }

    /// Returns when the answer expires, as far as is known now. With a fallback, that moves on for
    /// as long as the feed runs.
    #[inline]
    pub fn deadline(&self) -> Time {
        match &self.fallback {
            None => self.expiry.deadline,
            Some(it) => self.expiry.deadline.min(it.latest_deadline(self.content.confirmed_at)),
        }
    }

    /// Tells whether the answer has not expired at `now`, and was requested upstream after
    /// `not_before`, which is the limit that a client's max age sets.
    #[inline(always)]
    pub fn is_fresh_enough(&self, now: Time, not_before: Time) -> bool {
        now < self.deadline() && self.content.requested_at > not_before
    }

    /// Returns until when the answer may be served in an outage.
    pub fn stale_until(&self) -> Time {
        self.deadline() + self.expiry.stale_until.since(self.expiry.deadline)
    }

    /// Tells whether some `ttl` or `entryTtl` value may have to be reduced by the answer's age
    /// before it is served.
    #[inline]
    pub fn counts_down(&self) -> bool {
        self.counts_down_ttl || self.content.lifetimes.has_dynamic
    }

    /// Prefetches the fields that a hit reads.
    #[inline]
    pub(super) fn prefetch_fields(&self) {
        black_box(self.key.len());
        black_box((self.content.messages.size(), self.content.requested_at));
        black_box((self.expiry.deadline, self.fallback.is_some(), self.generation));
        black_box(self.tags.valid_at_change_count.load(Ordering::Relaxed));
    }

    /// Prefetches the key and the start of the responses.
    #[inline]
    pub(super) fn prefetch_bytes(&self) {
        prefetch(&self.key);
        prefetch(self.content.messages.as_stored());
        black_box(self.tags.list.get().and_then(|tags| tags.first().copied()));
    }

    /// Starts the count of idle refreshes again, because a client has used the answer.
    #[inline]
    pub fn reset_idle_refreshes(&self) {
        // Most hits only read, so threads that hit the same answer do not contend for its memory.
        if self.idle_refreshes.load(Ordering::Relaxed) != 0 {
            self.idle_refreshes.store(0, Ordering::Relaxed);
        }
    }

    /// Returns when the last tenth of the answer's lifetime begins, counting from when the
    /// directory last confirmed it. Unlike [`Expiry::refresh_at`], it is a real time even if the
    /// rule asks for no refresh.
    pub fn refresh_window_start(&self) -> Time {
        let lifetime = self.expiry.deadline.since(self.content.confirmed_at);
        self.expiry.deadline - lifetime / 10
    }

    /// Takes over the count of idle refreshes from `earlier`, the copy that this answer replaces.
    /// Otherwise each idle refresh would start the count again.
    pub fn inherit_idle_refreshes(&self, earlier: &Self) {
        let count = earlier.idle_refreshes.load(Ordering::Relaxed);
        self.idle_refreshes.store(count, Ordering::Relaxed);
    }

    /// Tells whether [`Self::claim_refresh`] has been called.
    pub fn is_refresh_claimed(&self) -> bool {
        self.is_refresh_claimed.load(Ordering::Relaxed)
    }

    /// Claims the right to refresh this answer. Only the first caller gets `true`, and the claim is
    /// never given back, not even if that refresh fails.
    pub fn claim_refresh(&self) -> bool {
        let was_claimed = self.is_refresh_claimed.swap(true, Ordering::Relaxed);
        !was_claimed
    }
}

/// What the directory said to a search, and when. It holds no expiry, so the rules of another
/// configuration can be applied to it.
#[derive(Clone, Debug)]
pub struct Content {
    /// The responses as a client receives them, the final one included.
    pub messages: Messages,
    pub lifetimes: LifetimeSummary,
    /// When the request went upstream. The answer's age counts from here, and a change from then on
    /// may invalidate it.
    pub requested_at: Time,
    /// When the directory last confirmed the responses. This is `requested_at` until a
    /// revalidation.
    pub confirmed_at: Time,
    /// What a revalidation compares. It is `None` if the answer cannot be revalidated.
    pub validator: Option<Box<Validator>>,
    /// Whether the responses were fetched for another search, which looked up the same entry by
    /// another of the unique attributes in the rule's `propagate`.
    pub is_propagated: bool,
}

impl Content {
    /// Makes content that was fetched for its own search, and cannot be revalidated.
    pub fn new(messages: Messages, lifetimes: LifetimeSummary, requested_at: Time) -> Self {
        Self {
            messages,
            lifetimes,
            requested_at,
            confirmed_at: requested_at,
            validator: None,
            is_propagated: false,
        }
    }
}

/// What an answer's entries say of their own lifetimes. A rule works out the answer's lifetime from
/// this, without reading the entries again.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LifetimeSummary {
    /// The number of entries in the answer. For a compare, it is 1 if that is true and else 0.
    pub entry_count: u32,
    /// The shortest lifetime that an entry states. It is `None` if no entry states one.
    pub shortest: Option<StatedLifetime>,
    /// Whether some entry states no lifetime, so that `default_ttl` applies to it.
    pub has_unstated: bool,
    /// Whether some entry is dynamic (RFC 2589), so that the directory removes it when its lifetime
    /// ends.
    pub has_dynamic: bool,
    /// Whether the entries were read with `dns_ttl` on, so that TTLs in their DNS data counted.
    pub uses_dns_ttl: bool,
}

/// The lifetime that one entry of an answer states.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct StatedLifetime {
    /// Entries state whole seconds. More than fit here are cut off, since `max_ttl` is shorter.
    seconds: u32,
    /// The entry's position among the answer's entries, from 0. It is `u32::MAX` for an entry that
    /// the dereference control has pulled in.
    pub position: u32,
}

impl StatedLifetime {
    /// Makes the `lifetime` of the entry at `position`.
    pub fn new(lifetime: Duration, position: u32) -> Self {
        Self { seconds: lifetime.as_secs().try_into().unwrap_or(u32::MAX), position }
    }

    /// Returns how long it is.
    #[inline]
    pub fn lifetime(self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }
}

/// A digest by which a revalidation tells whether an answer's entries have changed, without
/// fetching them in full. `policy::revalidation` builds it.
#[derive(Clone, Debug, PartialEq)]
pub struct Validator {
    /// The SHA-256 of the entries' DNs and change stamps (`entryCSN` or `modifyTimestamp`).
    pub digest: [u8; 32],
    /// The digest vouches only for a copy that was requested at or after this time. A timestamp in
    /// whole seconds hides a further change within its second, which an earlier copy may lack.
    pub trusted_from: Time,
}

/// The times at which an answer is due for a refresh, expires, and is of no more use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expiry {
    /// From this time on, a hit starts a refresh, and an idle refresh is due if the rule allows
    /// one. It is `Time::NEVER` if the rule asks for neither.
    pub refresh_at: Time,
    /// The answer expires at this time, and gives no more hits.
    pub deadline: Time,
    /// Until this time, the expired answer may still be served in an outage.
    pub stale_until: Time,
    /// From this time on, the answer can be neither served nor revalidated, so the store may free
    /// it.
    pub keep_until: Time,
}

#[cfg(test)]
impl Answer {
    /// Makes an answer for a test, with one entry of about 1000 bytes. The times are in seconds,
    /// and all those of its expiry are `deadline`. The snapshot in `tests/formats` holds these
    /// bytes.
    pub fn example(key: &[u8], requested_at: u64, deadline: u64) -> Self {
        let mut messages = crate::ldap::MessagesBuilder::default();
        messages.push(&crate::ldap::Entry::encode("cn=a", &[("sn", &[&"x".repeat(1000)])]));
        // A SearchResultDone with the result code success.
        messages.push(b"\x65\x07\x0a\x01\0\x04\0\x04\0");

        let lifetimes =
            LifetimeSummary { entry_count: 1, has_unstated: true, ..LifetimeSummary::default() };
        let content = Content::new(messages.take(), lifetimes, Time::at(requested_at));

        let end = Time::at(deadline);
        let expiry = Expiry { refresh_at: end, deadline: end, stale_until: end, keep_until: end };
        Self::new(key.into(), content, expiry, Tags::default(), false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With more, the allocator takes 256 bytes and not 224.
    #[test]
    fn an_answer_and_its_reference_counts_fit_in_216_bytes() {
        assert!(size_of::<Answer>() + 2 * size_of::<usize>() <= 216, "{}", size_of::<Answer>());
    }
}
