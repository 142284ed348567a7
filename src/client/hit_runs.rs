//! Serves the hits at the front of a client's input in batches, where they lie.
//!
//! This is a shortcut for the commonest case, and does nothing that `admission` and `dispatch`
//! would not. It ends at the first request that needs anything more, and leaves that to them.

use std::cell::RefCell;

use super::Client;
use super::paging::page_size_if_exceeded;
use super::reporting::log_read;
use crate::cache::Answer;
use crate::clock::Time;
use crate::ldap::{MessageId, Search, UNSOLICITED_ID, op};
use crate::metrics::{CacheStatus, Outcome};
use crate::net::Outbox;
use crate::proxy::{LookupBuffer, Requester, Router};

/// The most requests that are looked up together.
const BATCH_SIZE: usize = 16;

thread_local! {
    /// Where the indexes put their answers on this thread, so that a lookup allocates nothing.
    static LOOKUP_BUFFER: RefCell<LookupBuffer> = RefCell::default();
}

impl Client {
    /// Serves requests for as long as they are plain hits. Tells whether it has served any.
    #[inline]
    pub(super) fn serve_run_of_hits(&mut self, now: Time) -> bool {
        let Some((first, _)) = self.stream.peek().0.next() else { return false };
        if !self.may_take_shortcut() {
            return false;
        }
        let requester = self.requester(None, now);

        // Most clients send one request at a time, for which a batch's arrays would be a waste.
        let mut total = 0;
        if first.size == self.stream.input().len() {
            total = self.serve_batch::<1>(requester, now) as u64;
        } else {
            loop {
                let count = self.serve_batch::<BATCH_SIZE>(requester, now);
                total += count as u64;
                if count < BATCH_SIZE || self.stream.input().is_empty() {
                    break;
                }
            }
        }

        if total > 0 {
            self.generation.process.metrics.searches[Outcome::Hit].add(total);
            self.searches_this_turn += total;
            self.hits_this_turn += total;
        }
        total > 0
    }

    /// Tells whether a search of the client's would start at once, and be neither refused by its
    /// listener nor written to the access log.
    #[inline]
    fn may_take_shortcut(&self) -> bool {
        self.identity.partition().is_some()
            && self.in_flight_count() == 0
            && self.deferred_request.is_none()
            && self.backlog.is_none()
            && (self.uses_tls || !self.listen.require_tls)
            && self.listen.allow_filters.is_none()
            && self.access_log.is_none()
            && !self.generation.process.access_log.is_on()
    }

    /// Serves the hits among the next `N` requests, up to the first that is none. Returns how many.
    #[inline]
    fn serve_batch<const N: usize>(&mut self, requester: Requester, now: Time) -> usize {
        let (messages, outbox) = self.stream.peek();
        let mut ids_and_sizes = [(0, 0); N];
        let mut bodies = [&[][..]; N];
        let mut count = 0;
        for (envelope, body) in messages.take(N) {
            if envelope.id == UNSOLICITED_ID || body[0] != op::SEARCH {
                break;
            }
            ids_and_sizes[count] = (envelope.id, envelope.size);
            bodies[count] = body;
            count += 1;
        }
        let bodies = &bodies[..count];

        let generation = &*self.generation;
        let mut hits = [const { None }; N];
        generation.find_hits(requester, bodies, &mut self.key_buffer, now, &mut hits);
        let sizes = hits.iter().map_while(|hit| Some(hit.as_ref()?.content.messages.size()));
        outbox.reserve(sizes.map(Outbox::room_for).sum());

        let (mut served, mut from_index, mut consumed) = (0, 0, 0);
        for ((hit, &body), (id, size)) in hits.iter().zip(bodies).zip(ids_and_sizes) {
            let is_sent = match hit {
                Some(answer) => send_whole(answer, (id, body), outbox),
                None if generation.indexes.is_empty() => false,
                None => send_from_index(&generation.router, requester, (id, body), now, outbox),
            };
            if !is_sent {
                break;
            }
            log_read(&self.info, body, CacheStatus::Hit, None);
            served += 1;
            consumed += size;

            // Where one request is a lookup in an index, the next ones are likely to be.
            from_index += u64::from(hit.is_none());
            if hit.is_none() && from_index == 1 && served < count {
                generation.router.prefetch_lookups::<N>(requester, &bodies[served..]);
            }
        }

        if from_index > 0 {
            generation.process.metrics.index_hits.add(from_index);
        }
        self.stream.consume(consumed);
        served
    }
}

/// Queues `answer` for the search in `request` as it is stored, unless it needs counting down,
/// cutting into pages or more room. Tells whether it has.
#[inline]
fn send_whole(answer: &Answer, (id, request): (MessageId, &[u8]), outbox: &mut Outbox) -> bool {
    let messages = &answer.content.messages;
    page_size_if_exceeded(answer, request).is_none()
        && !answer.counts_down()
        && outbox.try_send_all(id, messages.size(), messages.bodies())
}

/// Queues the responses to the search in `request` if an index has them, and tells whether it has.
fn send_from_index(
    router: &Router,
    requester: Requester,
    (id, request): (MessageId, &[u8]),
    now: Time,
    outbox: &mut Outbox,
) -> bool {
    let Ok(search) = Search::parse_inline(request) else { return false };

    LOOKUP_BUFFER.with_borrow_mut(|buffer| {
        let is_sent = router.find_in_index(requester, &search, request.len(), now, buffer)
            && outbox.try_send_all(id, buffer.responses.size(), buffer.responses.bodies());
        buffer.trim();
        is_sent
    })
}
