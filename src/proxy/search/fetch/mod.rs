//! Streams the responses to one request from a pooled connection to a client.
//!
//! Responses go to the client in batches as they come, so a large answer is never held whole unless
//! it is being recorded. One fetch serves all the pages of a paged search. It may have to give up
//! its connection for a slow client (see `waiting`), and then resumes on another (see `resume`).
//!
//! For a cacheable search, each response first passes through a [`Recording`]. That strips the
//! attributes that only the proxy asked for, and may have to wait for a probe: a second read of an
//! entry, which shows whether the client is to see such an attribute.

mod resume;
mod waiting;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep, timeout_at};

use super::quota::SendPermit;
use super::recording::Recording;
use super::reply::{Delivery, PausedFetch, Reply};
use super::strip::Stripping;
use crate::ldap::paging::Page;
use crate::ldap::{Frame, Messages, MessagesBuilder, op};
use crate::metrics::MissReason;
use crate::upstream::{Failure, Lease, Pool, PoolPermit};
use resume::Progress;
use waiting::{CLIENT_WAIT_ALLOWANCE, PermitWait, wait_for_probe};

/// How long a fetch goes on after its client has withdrawn it. Many clients abandon a search as
/// soon as they have its first entry, and its answer should still be stored.
const GRACE_PERIOD: Duration = Duration::from_millis(250);

/// How long the first batch waits for more responses. Servers send each response by itself, and
/// this lets a small answer reach the client in one write.
const FIRST_BATCH_DELAY: Duration = Duration::from_millis(5);
/// The first batch waits only while it is smaller than this.
const SMALL_ANSWER_SIZE: usize = 16 * 1024;
/// A last batch that is smaller than this may wait for its client without counting against a
/// budget.
const TINY_BATCH_SIZE: usize = 2 * 1024;

/// One request on its way through the pool.
pub struct Fetch<'a, 'r> {
    pool: &'a Arc<Pool>,
    /// The request's body (its operation and controls). For a paged search, it asks for the current
    /// page.
    request: Cow<'a, [u8]>,
    /// The way back to the client. Its content is replaced for each page.
    reply: &'r mut Reply,
    /// It is absent for a request that is only relayed.
    recording: Option<Recording<'a>>,
    /// The connection. It is absent before the request is sent, between two pages, and after the
    /// fetch has given it up.
    lease: Option<Lease>,
    /// The permit to keep the connection outside the pool until the client reads. It is held until
    /// the page ends.
    slow_reader: Option<OwnedSemaphorePermit>,
    /// The permit to keep the connection outside the pool until the client asks for the next page.
    slow_pager: Option<OwnedSemaphorePermit>,
    /// The responses that go to the client next, together.
    batch: MessagesBuilder,
    /// Which responses the client has had, in case the fetch must resume.
    progress: Progress,
    /// Whether it has had a connection. On any later one it must skip what the client already has.
    has_started: bool,
    /// Whether the pool has taken its connection back between two pages.
    was_evicted: bool,
    /// How much longer the client may keep the fetch waiting before it counts as slow.
    wait_allowance: Duration,
}

/// Why the streaming of responses has stopped.
enum Stop {
    /// The client has its final response, or nobody wants that any more.
    Finished,
    /// This final response ends a page, and another page follows.
    PageEnded(Frame),
    /// The connection was given up because a probe was slow or inconclusive. The fetch must resume
    /// on another at once.
    Interrupted,
    /// The connection was given up because the client is not reading. The fetch must resume on
    /// another once no other fetch of the client is waiting for that.
    Stalled,
}

impl<'a, 'r> Fetch<'a, 'r> {
    /// Prepares to send `request` through `pool`. With `recording`, the answer is stored too.
    pub fn new(
        pool: &'a Arc<Pool>,
        request: &'a [u8],
        reply: &'r mut Reply,
        recording: Option<Recording<'a>>,
    ) -> Self {
        Self {
            pool,
            request: request.into(),
            reply,
            recording,
            lease: None,
            slow_reader: None,
            slow_pager: None,
            batch: MessagesBuilder::default(),
            progress: Progress::default(),
            has_started: false,
            was_evicted: false,
            wait_allowance: CLIENT_WAIT_ALLOWANCE,
        }
    }

    /// Runs until the client has the final response of its last page, or nobody wants that any
    /// more. After an error, the caller must give the client its final response.
    pub async fn run(mut self) -> Result<(), Failure> {
        let mut is_first_page = true;
        loop {
            let stop = match self.attempt().await {
                Ok(stop) => stop,
                Err(failure) => {
                    if let (Some(lease), Failure::Lost(_)) = (&self.lease, &failure)
                        && is_first_page
                    {
                        self.pool.servers.note_failed_request(lease, &failure);
                    }

                    // The size of a later page is this client's choice, and may be what failed. So
                    // the searches that wait must not share the failure.
                    if !is_first_page && let Some(recording) = &self.recording {
                        recording.release_waiters();
                    }
                    return Err(failure);
                }
            };

            match stop {
                Stop::Finished => return Ok(()),
                Stop::Interrupted => self.forget_undelivered(),
                Stop::Stalled => {
                    self.forget_undelivered();
                    // With this permit, it will not have to give up its connection again.
                    let permit = self.reply.quota().slow_reader();
                    self.slow_reader = self.reply.unless_withdrawn(permit).await.flatten();
                }
                Stop::PageEnded(done) => {
                    let Some(size) = Box::pin(self.next_page_size(&done)).await else {
                        return Ok(());
                    };
                    let cookie = Page::of(done.body()).map_or(&[][..], |page| page.cookie);
                    self.request = Page { size, cookie }.put_into(&self.request).into();
                    is_first_page = false;
                }
            }
        }
    }

    /// Sends the request, on a new connection if the fetch has none, and streams the responses.
    async fn attempt(&mut self) -> Result<Stop, Failure> {
        let mut permit = None;
        if self.lease.is_none() {
            // The directory is not working on the request now, so a withdrawn one needs no grace
            // period.
            let unwanted = self.unwanted(Duration::ZERO);
            permit = tokio::select! {
                biased;
                () = unwanted => return Ok(Stop::Finished),
                permit = self.acquire_pool_permit() => Some(permit?),
            };
        }

        let unwanted = self.unwanted(GRACE_PERIOD);
        tokio::select! {
            biased;
            stop = self.stream(permit) => stop,
            () = unwanted => Ok(Stop::Finished),
        }
    }

    /// Completes once the client withdrew `grace` ago, and no other search waits for the answer.
    fn unwanted(&self, grace: Duration) -> impl Future<Output = ()> + use<'a> {
        let withdrawn = self.reply.withdrawn();
        let leader = self.recording.as_ref().and_then(Recording::leader);
        async move {
            withdrawn.await;
            if !grace.is_zero() {
                sleep(grace).await;
            }
            if let Some(leader) = leader {
                leader.no_waiters().await;
            }
        }
    }

    /// Waits until first the client's *quota* (its share of the pool) and then the pool itself have
    /// room for another connection.
    async fn acquire_pool_permit(&mut self) -> Result<PoolPermit, Failure> {
        let quota_permit = self.reply.quota().connection().await;
        self.pool.acquire_permit(quota_permit).await
    }

    /// Sends the request, and returns the first response that the client has not had. `permit` is
    /// given if the fetch has no connection.
    async fn first_response(&mut self, permit: Option<PoolPermit>) -> Result<Frame, Failure> {
        if let Some(lease) = &mut self.lease {
            return lease.ask(&self.request).await;
        }

        let (lease, first) = match permit {
            Some(permit) if self.has_started => {
                Box::pin(self.progress.resume(self.pool, permit, &self.request)).await?
            }
            permit => self.pool.ask(permit, &self.request).await?,
        };
        self.lease = Some(lease);
        self.has_started = true;
        Ok(first)
    }

    /// Sends the request, and passes responses on until a final one or until the connection is
    /// given up.
    async fn stream(&mut self, permit: Option<PoolPermit>) -> Result<Stop, Failure> {
        let mut response = self.first_response(permit).await?;
        let mut first_batch_deadline = Some(Instant::now() + FIRST_BATCH_DELAY);

        while !op::is_final(response.op()) {
            if self.add_to_batch(response).await? == Stripping::Undecided {
                self.fall_back_to_relaying();
            }
            if self.lease.is_none() {
                return Ok(if self.is_in_vain() { Stop::Finished } else { Stop::Interrupted });
            }

            if let Some(next) = self.next_for_batch(&mut first_batch_deadline).await? {
                response = next;
                continue;
            }

            // The next response has yet to come, so the client gets the batch meanwhile.
            self.deliver_batch().await;
            if self.is_in_vain() {
                return Ok(Stop::Finished);
            }
            let Some(lease) = &mut self.lease else { return Ok(Stop::Stalled) };
            response = lease.response().await?;
        }
        Ok(self.end(response).await)
    }

    /// Passes on the rest of a page or of the whole answer, whose final response is `done`.
    async fn end(&mut self, mut done: Frame) -> Stop {
        if let Some(recording) = &mut self.recording {
            recording.note_result(&done);
        }
        let servers = &self.pool.servers;
        servers.note_result(self.lease(), done.body());

        // The batch normally goes together with `done`, after the connection is back in the pool.
        // If the client has no room for it, it goes first unless it is tiny, while the connection
        // still bounds how many such batches can wait. A page's `done` always goes alone, as it
        // needs another cookie.
        let has_more_pages = self.lease().has_more_pages();
        let permit = if has_more_pages { None } else { self.try_permit_for_last_batch(&done) };
        if has_more_pages || (permit.is_none() && self.batch.size() >= TINY_BATCH_SIZE) {
            done.detach();
            self.deliver_batch().await;
            if self.lease.is_none() {
                return Stop::Stalled;
            }
        }
        if has_more_pages {
            self.progress.end_page();
            return Stop::PageEnded(done);
        }

        let Lease { requested_at, may_lack_changes_since, .. } = *self.lease();
        self.lease = None;
        self.batch.push(done.body());
        drop(done);
        let messages = self.take_batch();

        // The answer is stored before the client hears, so that its next search is a hit.
        if let Some(mut recording) = self.recording.take() {
            recording.read_target_lifetimes().await;
            recording.finish(requested_at, may_lack_changes_since);
            report_if_no_hits(&recording, self.reply);
        }
        self.deliver(messages, permit, true).await;
        Stop::Finished
    }

    /// Adds a response that is not final to the batch. A slow probe may cost the fetch its
    /// connection.
    async fn add_to_batch(&mut self, response: Frame) -> Result<Stripping, Failure> {
        let Some(recording) = &mut self.recording else {
            self.batch.push(response.body());
            self.progress.add(&response);
            return Ok(Stripping::Done);
        };

        let processing = recording.process(&response, &mut self.batch);
        let stripping = wait_for_probe(processing, &mut self.lease).await?;
        if self.lease.is_none() {
            // The responses on another connection may show a later state of the directory.
            recording.stop(MissReason::Changed);
        }
        self.progress.add(&response);
        Ok(stripping)
    }

    /// Gives up the connection and the recording, to resume with the client's own request. The
    /// responses to that need no stripping.
    fn fall_back_to_relaying(&mut self) {
        self.lease = None;
        let Some(recording) = self.recording.take() else { return };
        report_if_no_hits(&recording, self.reply);

        let original = recording.original_request();
        let request = match Page::of(&self.request) {
            Some(current_page) => current_page.put_into(&original),
            None => original,
        };
        self.request = request.into();
    }

    /// Drops the responses that the client has not had, since they will be fetched again.
    fn forget_undelivered(&mut self) {
        self.batch = MessagesBuilder::default();
        self.progress.forget_undelivered();
    }

    /// Returns the next response if it can join the batch, which it can if it has been read
    /// already.
    ///
    /// A small first batch also waits for it until `first_batch_deadline`, which is cleared once
    /// that batch is complete.
    async fn next_for_batch(
        &mut self,
        first_batch_deadline: &mut Option<Instant>,
    ) -> Result<Option<Frame>, Failure> {
        if let Some(response) = self.lease().buffered_response()? {
            return Ok(Some(response));
        }

        if let Some(deadline) = *first_batch_deadline
            && self.batch.size() < SMALL_ANSWER_SIZE
        {
            match timeout_at(deadline, self.lease().response()).await {
                Ok(Ok(response)) => return Ok(Some(response)),
                Ok(Err(failure)) => {
                    // The client gets what the directory sent before it failed.
                    self.deliver_batch().await;
                    return Err(failure);
                }
                Err(_elapsed) => {}
            }
        }

        *first_batch_deadline = None;
        Ok(None)
    }

    /// Ends a page with `done`, and returns the size of the next once the client asks for it.
    /// Returns `None` if no more pages are wanted.
    async fn next_page_size(&mut self, done: &Frame) -> Option<u32> {
        // A refresh has no client, and asks for pages of one size for as long as it records them.
        if self.reply.is_for_refresh() {
            if self.is_in_vain() {
                return None;
            }
            return Page::of(&self.request).map(|page| page.size);
        }

        if let Some(recording) = &self.recording {
            report_if_no_hits(recording, self.reply);
        }
        let (fetch, page_requests) = PausedFetch::new();
        self.reply.send(Delivery::Pause { done: done.clone(), fetch });

        let request = self.wait_for_page_request(page_requests).await?;
        self.reply.continue_with(request.reply);
        Some(request.page_size)
    }

    /// Tells whether this is a refresh whose answer will not be stored, so that nobody gains from
    /// it.
    fn is_in_vain(&self) -> bool {
        self.reply.is_for_refresh() && !self.is_recording()
    }

    fn is_recording(&self) -> bool {
        self.recording.as_ref().is_some_and(Recording::is_running)
    }

    /// Returns the connection, at a point where the caller knows that the fetch has one.
    fn lease(&mut self) -> &mut Lease {
        self.lease.as_mut().expect("held while responses come")
    }

    /// Empties the batch, and records what it held.
    fn take_batch(&mut self) -> Messages {
        let messages = self.batch.take();
        if let Some(recording) = &mut self.recording {
            recording.append(&messages);
        }
        messages
    }

    /// Sends the batch to the client. If the client is too slow for it, both the batch and the
    /// connection are dropped, and the fetch must resume.
    async fn deliver_batch(&mut self) {
        let messages = self.take_batch();
        self.deliver(messages, None, false).await;
    }

    /// Sends `messages` to the client. Unless `permit` is given, it first waits for one.
    async fn deliver(&mut self, messages: Messages, permit: Option<SendPermit>, is_last: bool) {
        if !self.reply.is_wanted() {
            return;
        }

        let wait = match permit {
            Some(permit) => PermitWait::Granted(permit),
            None => self.send_permit(messages.size()).await,
        };
        match wait {
            PermitWait::Granted(permit) => {
                self.reply.send(Delivery::Part { messages, permit: Some(permit), is_last });
                self.progress.note_delivery();
            }
            PermitWait::Withdrawn => {}
            PermitWait::TooLong => self.lease = None,
        }
    }
}

/// If the answer of `recording` will give no hits, has the search counted under that reason.
fn report_if_no_hits(recording: &Recording, reply: &mut Reply) {
    if let Some(cache_status) = recording.status_without_hits() {
        reply.set_status(cache_status);
    }
}
