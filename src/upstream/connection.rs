//! One connection to one of the directory's servers, and the ways in which a request can fail.
//!
//! `Servers` opens connections, and a `Pool` lends them to one client's request after another. So a
//! connection tracks whether its last request has left anything behind, such as unread responses or
//! an unfinished paged search.
//!
//! A request is passed in as a *body*: the encoded operation and its controls, without the envelope
//! that holds the message ID. A response comes back as a [`Frame`], one whole LDAP message in its
//! original bytes. A [`Page`] is the value of the paged results control (RFC 2696).

use std::io;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::timeout;

use super::ServerId;
use crate::ldap::paging::Page;
use crate::ldap::{
    self, Extended, Frame, FrameError, MessageId, ResultCode, UNSOLICITED_ID, build,
};
use crate::metrics::Meter;
use crate::net::MessageStream;
use crate::tls;

/// The largest message ID that LDAP allows (`maxInt` in RFC 4511, 4.1.1).
const MAX_MESSAGE_ID: MessageId = 0x7fff_ffff;

/// A connection that carries one request at a time, under the proxy's own message IDs.
pub struct Connection {
    /// The server at the other end.
    pub server: ServerId,
    /// Whether the directory has ever accepted a bind on it that was not anonymous.
    pub has_login: bool,
    /// Counts the connection's requests and results.
    pub meter: Meter,
    stream: MessageStream,
    /// The longest that the server may stay silent while a response is due (`upstream.timeout`).
    timeout: Duration,
    /// The message ID of the latest request, or 0 before the first.
    last_id: MessageId,
    /// Whether the final response to the latest request has yet to be taken from the stream.
    awaits_result: bool,
    /// The request of an unfinished paged search, which the server remembers and which must not
    /// pass to another client.
    ///
    /// During a page, this is the request that asked for the page. Between two pages, it is the
    /// request that would end the search: the latest cookie with a size of 0 (RFC 2696, 3).
    paged_request: Option<Vec<u8>>,
    /// The message ID of the latest abandoned request, or 0 if there is none. Responses with IDs up
    /// to this one may still come, and are skipped.
    last_abandoned_id: MessageId,
    /// Whether something has gone wrong that rules out reusing the connection.
    has_failed: bool,
}

/// The reason why the directory gave no answer to a request.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The connection could not be opened, has ended, or carried something that breaks the
    /// protocol. The text gives the cause.
    #[error("{0}")]
    Lost(String),
    /// The server did not accept the connection, or did not respond, in time.
    #[error("no response within upstream.timeout")]
    Silent,
    /// The server responded with `busy` (51) or `unavailable` (52).
    #[error("the server says that it is busy or unavailable")]
    Declined,
    /// A single response, of this many bytes, is larger than the proxy accepts.
    #[error("a response of {0} bytes is over limits.max_response_size")]
    TooLarge(usize),
    /// None of the pool's permits became free in time.
    #[error("all of upstream.pool_size stayed in use for upstream.timeout")]
    PoolBusy,
    /// A search that had given up its connection was sent again, and the new responses did not
    /// start with those that its client already has.
    #[error(
        "while its client was slow, the search had to give up its place in upstream.pool_size, and \
         the directory has changed since; start it again"
    )]
    NotResumed,
    /// The directory refused the proxy's bind as a `[[public]]` account. The text describes the
    /// bind's result.
    #[error("the directory refuses the account's bind with {0}")]
    Refused(String),
}

impl Connection {
    /// Wraps a stream to `server` on which no request is outstanding.
    pub(super) fn new(
        server: ServerId,
        stream: MessageStream,
        meter: Meter,
        timeout: Duration,
    ) -> Self {
        Self {
            server,
            has_login: false,
            meter,
            stream,
            timeout,
            last_id: 0,
            awaits_result: false,
            paged_request: None,
            last_abandoned_id: 0,
            has_failed: false,
        }
    }

    /// Sends a request and waits for its first response. [`Self::response`] returns the others.
    pub async fn ask(&mut self, body: &[u8]) -> Result<Frame, Failure> {
        self.send(body);
        self.awaits_result = true;
        self.paged_request = if Page::of(body).is_some() { Some(body.to_vec()) } else { None };

        self.response().await
    }

    /// Waits for the next response to the current request.
    ///
    /// The timeout applies to each read from the socket, so a large response may take longer as
    /// long as its bytes keep coming. After an error, the connection is not reusable.
    pub async fn response(&mut self) -> Result<Frame, Failure> {
        loop {
            if let Some(frame) = self.buffered_response()? {
                return Ok(frame);
            }

            let failure = match timeout(self.timeout, self.stream.read_more()).await {
                Ok(Ok(())) => continue,
                Ok(Err(error)) => Failure::from(error),
                Err(_elapsed) => Failure::Silent,
            };
            self.has_failed = true;
            return Err(failure);
        }
    }

    /// Sends a request and reads its whole answer, asking for each further page if it is paged.
    ///
    /// Calls `visit` with the body of every response that is not final, and returns the final
    /// response of the last page. The caller must check its result code.
    pub async fn read(
        &mut self,
        request: &[u8],
        visit: impl FnMut(&[u8]),
    ) -> Result<Frame, Failure> {
        let first = self.ask(request).await?;
        self.read_rest(request, first, visit).await
    }

    /// Does what [`Self::read`] does, for a `request` that has already been sent and whose first
    /// response is `frame`.
    pub async fn read_rest(
        &mut self,
        request: &[u8],
        mut frame: Frame,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<Frame, Failure> {
        loop {
            while !ldap::op::is_final(frame.op()) {
                visit(frame.body());
                frame = self.response().await?;
            }

            let Some(next_request) = request_for_next_page(request, &frame) else {
                return Ok(frame);
            };
            frame = self.ask(&next_request).await?;
        }
    }

    /// Reads from the socket until `size` bytes are buffered, without taking any response.
    ///
    /// The future never completes if fewer bytes come or the connection fails, so the caller must
    /// race it against something else.
    pub async fn read_ahead(&mut self, size: usize) {
        while self.stream.input().len() < size {
            if self.stream.read_more().await.is_err() {
                // Whoever asks for the missing responses meets the end of the stream.
                self.has_failed = true;
                return std::future::pending().await;
            }
        }
    }

    /// Returns the next response to the current request if it has already been read from the
    /// socket, and `None` otherwise. After an error, the connection is not reusable.
    pub fn buffered_response(&mut self) -> Result<Option<Frame>, Failure> {
        let response = self.take_response_from_buffer();
        if response.is_err() {
            self.has_failed = true;
        }
        response
    }

    /// Takes messages from the input buffer until one belongs to the current request.
    fn take_response_from_buffer(&mut self) -> Result<Option<Frame>, Failure> {
        while let Some(frame) = self.stream.next_frame()? {
            if frame.id == self.last_id && self.awaits_result {
                if ldap::op::is_final(frame.op()) {
                    self.awaits_result = false;
                    self.meter.count_result(frame.body());
                    self.note_end_of_page(&frame);
                    self.stream.release_input();
                }
                return Ok(Some(frame));
            }

            if frame.id == UNSOLICITED_ID && ldap::is_notice_of_disconnection(frame.body()) {
                return Err(Failure::lost("the server sent a Notice of Disconnection"));
            }
            if frame.id > self.last_abandoned_id {
                return Err(Failure::lost("the server answered a request that was not made"));
            }
            // What remains of an abandoned request is skipped. So is any other notification, since
            // a pooled connection has no client to tell.
        }
        Ok(None)
    }

    /// Updates `paged_request` after the final response `done`, if the request was paged.
    fn note_end_of_page(&mut self, done: &Frame) {
        let Some(request) = self.paged_request.take() else { return };

        if let Some(page) = Page::of(done.body())
            && !page.cookie.is_empty()
        {
            let end_of_search = Page { size: 0, cookie: page.cookie };
            self.paged_request = Some(end_of_search.put_into(&request));
        } else if !ldap::has_code(done.body(), ResultCode::Success) {
            // A server that refuses a later page may still remember the search.
            let was_later_page = Page::of(&request).is_some_and(|page| !page.cookie.is_empty());
            if was_later_page {
                self.has_failed = true;
            }
        }
    }

    /// Returns whether the connection can serve another client: the last request was answered in
    /// full, and nothing is left to read or to write.
    pub(super) fn is_reusable(&self) -> bool {
        !self.awaits_result
            && self.paged_request.is_none()
            && !self.has_failed
            && self.stream.input().is_empty()
            && self.stream.is_flushed()
    }

    /// Returns whether nothing has come from the server since the last response, without waiting.
    /// Whatever an idle connection brings means that the server is ending it, unless a request was
    /// abandoned, whose remains may still come.
    pub(super) fn is_quiet(&mut self) -> bool {
        match self.stream.poll_read(&mut Context::from_waker(Waker::noop())) {
            Poll::Pending => true,
            Poll::Ready(read) => read.is_ok() && self.has_abandoned(),
        }
    }

    /// Returns whether a request was ever abandoned on it. A client must not be given such a
    /// connection, since it could be sent that request's remains.
    pub(super) fn has_abandoned(&self) -> bool {
        self.last_abandoned_id != 0
    }

    /// Returns whether the last response ended a page, and more pages can be asked for.
    pub fn has_more_pages(&self) -> bool {
        self.paged_request.is_some() && !self.awaits_result
    }

    /// Returns whether a request is unfinished, and [`Self::abandon`] may make the connection
    /// reusable.
    ///
    /// That is not so in the middle of a page, where there is no cookie to end the search with.
    pub(super) fn is_worth_abandoning(&self) -> bool {
        let awaits_unpaged_result = self.awaits_result && self.paged_request.is_none();
        !self.has_failed && (self.has_more_pages() || awaits_unpaged_result)
    }

    /// Ends the unfinished request, and waits up to `max_wait` for the server to move on.
    /// [`Self::is_reusable`] tells afterwards whether that worked.
    pub(super) async fn abandon(&mut self, max_wait: Duration) {
        // If this future is dropped before its end, the connection must not be reused.
        self.has_failed = true;

        let has_moved_on = match self.paged_request.take() {
            Some(end_of_search) => match timeout(max_wait, self.ask(&end_of_search)).await {
                Ok(Ok(done)) => ldap::has_code(done.body(), ResultCode::Success),
                Ok(Err(_)) | Err(_) => false,
            },
            None => {
                self.last_abandoned_id = self.last_id;
                self.send(&build::abandon(self.last_id));

                // Abandon has no response, so another request must follow to show that the server
                // has moved on. Even a refusal of that request will do.
                let who_am_i = build::extended(Extended::WHO_AM_I);
                let response = timeout(max_wait, self.ask(&who_am_i)).await;
                matches!(response, Ok(Ok(_)))
            }
        };

        self.has_failed = self.awaits_result || !has_moved_on;
        self.awaits_result = false;
    }

    /// Abandons any unanswered request, unbinds, and closes the connection.
    ///
    /// This never waits: what the socket does not take at once is not sent.
    pub fn close(mut self) {
        if self.awaits_result {
            self.send(&build::abandon(self.last_id));
        }
        self.send(&build::unbind());

        let _ = self.stream.write_some(&mut Context::from_waker(Waker::noop()));
    }

    /// Returns the underlying stream, for a caller that chooses the message IDs and counts the
    /// requests itself. A client's own connection, for example, carries the client's IDs.
    pub fn stream_mut(&mut self) -> &mut MessageStream {
        &mut self.stream
    }

    /// Returns the same stream as [`Self::stream_mut`], to look at.
    pub fn stream(&self) -> &MessageStream {
        &self.stream
    }

    /// Returns the underlying stream and its meter, for a caller that never gives them back.
    pub(super) fn into_parts(self) -> (MessageStream, Meter) {
        (self.stream, self.meter)
    }

    /// Queues a request under the next message ID. IDs start again at 1 after the largest.
    fn send(&mut self, body: &[u8]) {
        self.last_id = self.last_id % MAX_MESSAGE_ID + 1;
        self.stream.outbox.send(self.last_id, body);
        self.meter.count_request(body.first().copied().unwrap_or_default());
    }
}

/// Builds the request for the page after the one that `done` has ended. Returns `None` if the
/// search is not paged, has no more pages, or has failed.
fn request_for_next_page(request: &[u8], done: &Frame) -> Option<Vec<u8>> {
    let size = Page::of(request)?.size;
    let cookie = Page::of(done.body())?.cookie;
    if cookie.is_empty() || !ldap::has_code(done.body(), ResultCode::Success) {
        return None;
    }
    Some(Page { size, cookie }.put_into(request))
}

impl Failure {
    /// Returns a [`Failure::Lost`] with this cause.
    pub fn lost(cause: impl ToString) -> Self {
        Self::Lost(cause.to_string())
    }

    /// Turns a response with the result `busy` or `unavailable` into [`Failure::Declined`], and
    /// returns any other response as it is.
    pub(super) fn reject_if_declined(response: Frame) -> Result<Frame, Self> {
        let is_declined = ldap::has_code(response.body(), ResultCode::Busy)
            || ldap::has_code(response.body(), ResultCode::Unavailable);
        if is_declined { Err(Self::Declined) } else { Ok(response) }
    }

    /// Returns whether no server answered, as opposed to a limit being reached or a bind refused.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Lost(_) | Self::Silent | Self::Declined)
    }

    /// Returns the result code and the diagnostic message that a client is given.
    ///
    /// Causes that describe the network or a public account are left out, and stay in the log.
    pub fn for_client(&self) -> (ResultCode, String) {
        match self {
            Self::TooLarge(_) => (ResultCode::AdminLimitExceeded, self.to_string()),
            Self::NotResumed => (ResultCode::Busy, self.to_string()),
            Self::Lost(_) | Self::Refused(_) => {
                (ResultCode::Unavailable, "the directory is unavailable".to_owned())
            }
            Self::Silent | Self::Declined | Self::PoolBusy => {
                (ResultCode::Unavailable, format!("the directory is unavailable: {self}"))
            }
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Lost(tls::explain(&error))
    }
}

impl From<FrameError> for Failure {
    fn from(error: FrameError) -> Self {
        match error {
            FrameError::TooLarge(size) => Self::TooLarge(size),
            other => Self::lost(other),
        }
    }
}

impl From<ldap::Malformed> for Failure {
    fn from(_: ldap::Malformed) -> Self {
        Self::lost("the server sent a malformed response")
    }
}
