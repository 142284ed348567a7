//! Serves stored answers, in pages if the client asks for that, and keeps a public client's paged
//! searches (RFC 2696) between two pages. A client is *public* if it is anonymous, or bound as a
//! `[[public]]` account.
//!
//! The pages are either cut from an answer in the cache, or come from a *fetch*: a search that the
//! proxy runs through its shared pool of directory connections, and that pauses after each page.
//!
//! Either way, the client gets cookies of the proxy's own, and never the directory's. Each is good
//! for one page and known only to this client's task, so it is worth nothing on another connection,
//! or after a bind.

use std::sync::{Arc, Weak};

use aws_lc_rs::digest::{self, Digest};

use super::Client;
use crate::cache::{Answer, Replay};
use crate::clock::Time;
use crate::ldap::control::PAGED_RESULTS;
use crate::ldap::paging::Page;
use crate::ldap::{Frame, MessageId, ResultCode, Search};
use crate::proxy::{Job, PausedFetch, PinnedAnswer};

/// A paged search that waits for the client to ask for its next page.
pub(super) struct PagedSearch {
    /// The cookie that the client got with the last page.
    cookie: Cookie,
    /// The digest of what must be the same in every page's request.
    request_digest: Digest,
    /// The body (operation and controls) of a final response with a paged results control. Those
    /// that the proxy makes for this search are copies of it with another cookie.
    done_template: Vec<u8>,
    /// When the search is dropped, by `limits.page_timeout`.
    pub expires_at: Time,
    source: PageSource,
}

/// A paging cookie of the proxy's own: the process's prefix, and then 8 random bytes.
type Cookie = [u8; 16];

/// Where the remaining pages of a search come from.
enum PageSource {
    /// They are cut from an answer in memory.
    Stored {
        answer: Weak<Answer>,
        /// Keeps the answer in memory, if the client's share of memory (its *quota*) had room for
        /// that. Without a pin, the answer may go as soon as the cache drops it.
        pin: Option<Arc<PinnedAnswer>>,
        /// The byte offset in the answer at which the next page starts.
        offset: usize,
    },
    /// They come from the directory, through this fetch.
    Fetch(PausedFetch),
}

/// One page that is to be cut from an answer in memory.
struct StoredPage {
    answer: Arc<Answer>,
    /// The byte offset in the answer at which the page starts.
    offset: usize,
    /// The most entries that the page may have.
    size: u32,
    /// The final response that ends the page, but for its cookie, if another page follows.
    done_template: Vec<u8>,
}

impl Client {
    /// Sends a stored answer for the search in `request`. If that asks for pages, and the answer
    /// does not fit in one, only the first page is sent.
    #[inline]
    pub(super) fn serve_answer(
        &mut self,
        id: MessageId,
        request: &[u8],
        answer: Arc<Answer>,
        now: Time,
    ) {
        if let Some(size) = page_size_if_exceeded(&answer, request)
            && let Some(done) = answer.content.messages.bodies().last()
            // A directory that ignored the control sent everything at once, and so does the proxy.
            && Page::of(done).is_some()
        {
            let done_template = done.to_vec();
            let first_page = StoredPage { answer, offset: 0, size, done_template };
            return self.serve_stored_page(id, request, first_page, now);
        }

        self.queue_or_backlog(id, Replay::whole(answer), None, now);
    }

    /// Ends a page that came from the directory and is not the last, and keeps `fetch` for the
    /// next. `done` is the directory's final response, which the client gets with a cookie of the
    /// proxy's.
    pub(super) fn finish_fetched_page(
        &mut self,
        id: MessageId,
        request: &[u8],
        done: &[u8],
        fetch: PausedFetch,
        now: Time,
    ) {
        let cookie = self.new_cookie();
        let done = with_cookie(done, &cookie);
        self.stream.outbox.send(id, &done);

        self.keep_paged_search(cookie, request, done, PageSource::Fetch(fetch), now);
    }

    /// Handles a search that bears one of the proxy's cookies, and so asks for a later page.
    pub(super) fn serve_next_page(&mut self, request: &Frame, now: Time) {
        let body = request.body();
        let Some(page) = Page::of(body) else { return };

        let Some(search) = self.take_paged_search(page.cookie, body) else {
            let cause = "the paging cookie is for another search or connection, was used already, \
                or was dropped by a bind, limits.page_timeout or limits.max_paged_searches";
            return self.respond_locally(request, ResultCode::UnwillingToPerform, cause);
        };
        let PagedSearch { done_template, source, .. } = search;

        // A size of zero is how a client ends a paged search early.
        if page.size == 0 {
            self.stream.outbox.send(request.id, &with_cookie(&done_template, b""));
            return;
        }

        match source {
            // `_pin` lives to the end of this arm, by when the following page has taken it over.
            PageSource::Stored { answer, pin: _pin, offset } => {
                let Some(answer) = answer.upgrade() else {
                    let cause = "the answer that these pages came from has left the cache, and \
                        unfinished paged searches may keep only a part of cache.max_size";
                    return self.respond_locally(request, ResultCode::UnwillingToPerform, cause);
                };
                let next_page = StoredPage { answer, offset, size: page.size, done_template };
                self.serve_stored_page(request.id, body, next_page, now);
            }
            PageSource::Fetch(fetch) => {
                self.ensure_pooled_ops().add(request, Job::next_page(fetch, page.size));
            }
        }
    }

    /// Sends one page of a stored answer. If entries remain, the search is kept for the next page.
    fn serve_stored_page(&mut self, id: MessageId, request: &[u8], page: StoredPage, now: Time) {
        let StoredPage { answer, offset, size, done_template } = page;

        // The last page ends in the answer's own final response, and does not use this one.
        let cookie = self.new_cookie();
        let make_done = || with_cookie(&done_template, &cookie);
        let (responses, next_offset) = Replay::page(Arc::clone(&answer), offset, size, make_done);

        if let Some(offset) = next_offset {
            let pin = self.ensure_pooled_ops().pin(&answer);
            let source = PageSource::Stored { answer: Arc::downgrade(&answer), pin, offset };
            self.keep_paged_search(cookie, request, done_template, source, now);
        }

        self.queue_or_backlog(id, responses, None, now);
    }

    /// Keeps a search until the client comes back with `cookie`. At `limits.max_paged_searches`,
    /// the ones that have waited longest are dropped to make room.
    fn keep_paged_search(
        &mut self,
        cookie: Cookie,
        request: &[u8],
        done_template: Vec<u8>,
        source: PageSource,
        now: Time,
    ) {
        let limits = &self.generation.config.limits;

        let excess = (self.paged_searches.len() + 1).saturating_sub(limits.max_paged_searches);
        self.paged_searches.drain(..excess);

        self.paged_searches.push(PagedSearch {
            cookie,
            request_digest: request_digest(request),
            done_template,
            expires_at: now + limits.page_timeout,
            source,
        });
    }

    /// Takes out the search that has this cookie. Returns `None` if there is none, or if `request`
    /// is for a different search. The cookie is used up either way.
    fn take_paged_search(&mut self, cookie: &[u8], request: &[u8]) -> Option<PagedSearch> {
        let position = self.paged_searches.iter().position(|search| search.cookie == cookie)?;
        let search = self.paged_searches.remove(position);

        if search.request_digest.as_ref() != request_digest(request).as_ref() {
            return None;
        }
        Some(search)
    }

    /// Makes a random cookie. Its prefix lets the router tell it from one of the directory's.
    fn new_cookie(&self) -> Cookie {
        let mut cookie = fastrand::u128(..).to_be_bytes();
        cookie[..8].copy_from_slice(&self.generation.process.cookie_prefix);
        cookie
    }
}

/// Returns the page size that the search in `request` asks for, if `answer` has more entries.
#[inline]
pub(super) fn page_size_if_exceeded(answer: &Answer, request: &[u8]) -> Option<u32> {
    // One entry fits in any page, so for such an answer the request's controls are not read.
    let entries = answer.content.lifetimes.entry_count;
    if entries <= 1 {
        return None;
    }
    Page::of(request).map(|page| page.size).filter(|&size| entries > size)
}

/// Returns the final response `done` with another cookie in its paged results control. The
/// directory's estimate of the number of entries is kept.
fn with_cookie(done: &[u8], cookie: &[u8]) -> Vec<u8> {
    let estimate = Page::of(done).map_or(0, |page| page.size);
    Page { size: estimate, cookie }.put_into(done)
}

/// Hashes what must be the same in the requests for all pages of a search. That is everything but
/// the time limit and the paged results control.
fn request_digest(request: &[u8]) -> Digest {
    let mut hash = digest::Context::new(&digest::SHA256);

    if let Ok(search) = Search::parse(request) {
        for fields in search.significant_fields() {
            hash.update(fields);
        }
        for control in search.controls.iter() {
            if control.oid != PAGED_RESULTS {
                hash.update(control.raw);
            }
        }
    }

    hash.finish()
}
