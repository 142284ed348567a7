//! Resumes a search on another connection.
//!
//! LDAP cannot continue a search elsewhere, so it is sent again and what the client already has is
//! skipped. That is sound only if the same entries come in the same order, which a digest shows.

use std::sync::Arc;

use crate::ldap::paging::Page;
use crate::ldap::{self, Entry, Frame, ResultCode, op};
use crate::upstream::{Failure, Lease, Place, Pool};

/// The digest guards against accidents only, so it needs no secret.
const HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);

/// How far a client has got in the responses to a search.
#[derive(Default)]
pub struct Progress {
    /// Those that it has, and those in the batch that it gets next.
    sent: Responses,
    delivered: Responses,
    /// The entries of the pages that have ended.
    in_earlier_pages: u64,
    largest_page: u64,
}

/// A run of responses, none of them final.
#[derive(Clone, Copy, Default, PartialEq)]
struct Responses {
    count: u64,
    entries: u64,
    /// Of the entries' names. Their values may change between two pages of any search.
    digest: u64,
}

impl Progress {
    /// Counts a response that is not final as passed on.
    pub fn add(&mut self, response: &Frame) {
        self.sent.add(response);
    }

    /// The client has all the responses so far.
    pub fn note_delivery(&mut self) {
        self.delivered = self.sent;
    }

    pub fn forget_undelivered(&mut self) {
        self.sent = self.delivered;
    }

    pub fn end_page(&mut self) {
        self.largest_page = self.largest_page.max(self.sent.entries - self.in_earlier_pages);
        self.in_earlier_pages = self.sent.entries;
    }

    /// Sends `request`, which asks for the page that the client waits for or is not paged, and
    /// returns the first response that the client has not had.
    pub async fn resume(
        &self,
        pool: &Arc<Pool>,
        place: Place,
        request: &[u8],
    ) -> Result<(Lease, Frame), Failure> {
        let wanted_size = Page::of(request).map_or(0, |page| page.size);
        let page_after = |seen: &Responses, cookie: &[u8]| {
            let size = match self.in_earlier_pages.saturating_sub(seen.entries) {
                0 => wanted_size,
                left => left.min(self.largest_page).try_into().unwrap_or(wanted_size),
            };
            Page { size, cookie }.put_into(request)
        };
        let mut seen = Responses::default();
        let (mut lease, mut frame) = pool.ask(Some(place), &page_after(&seen, b"")).await?;

        while seen.entries < self.in_earlier_pages {
            while !op::is_final(frame.op()) {
                seen.add(&frame);
                frame = lease.response().await?;
            }
            let goes_on =
                lease.has_more_pages() && ldap::has_code(frame.body(), ResultCode::Success);
            let page = Page::of(frame.body()).filter(|_| goes_on).ok_or(Failure::NotResumed)?;
            frame = lease.ask(&page_after(&seen, page.cookie)).await?;
        }
        while seen.count < self.sent.count && !op::is_final(frame.op()) {
            seen.add(&frame);
            frame = lease.response().await?;
        }
        if seen == self.sent { Ok((lease, frame)) } else { Err(Failure::NotResumed) }
    }
}

impl Responses {
    fn add(&mut self, response: &Frame) {
        let name = Entry::name_in(response.body());
        self.count += 1;
        self.entries += u64::from(name.is_some());
        self.digest = HASHER.hash_one((self.digest, name.unwrap_or(response.body())));
    }
}
