//! One connection to one of the directory's servers.
//!
//! `Servers` opens connections, and a `Pool` lends them to one client's request after another. So a
//! connection tracks whether its last request has left anything behind, such as unread responses or
//! an unfinished paged search.
//!
//! A request is passed in as a *body*: the encoded operation and its controls, without the envelope
//! that holds the message ID. A response comes back as a [`Frame`], one whole LDAP message in its
//! original bytes. A [`Page`] is the value of the paged results control (RFC 2696).

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::health::health_check_request;
use super::timeouts::Timeouts;
use super::{Failure, ServerId};
use crate::clock::Time;
use crate::config::Fingerprint;
use crate::ldap::paging::Page;
use crate::ldap::{self, Extended, Frame, MessageId, ResultCode, UNSOLICITED_ID, build, op};
use crate::metrics::Meter;
use crate::net::tcp::RETRANSMISSION_LIMIT;
use crate::net::{self, MessageStream};
use crate::tls::{Handshake, HandshakeError};

/// The message ID of a ping, which is the largest that LDAP allows (`maxInt` in RFC 4511, 4.1.1).
/// Requests have all the others.
const PING_ID: MessageId = 0x7fff_ffff;

/// A connection that carries one request at a time, under the proxy's own message IDs.
pub struct Connection {
    /// The server at the other end.
    pub server: ServerId,
    /// Which of the server's addresses it leads to. A Unix socket has none.
    pub(super) address: Option<SocketAddr>,
    /// Whether the server can tell who the proxy is without a bind, from a client certificate or a
    /// Unix socket. A SASL EXTERNAL bind would then succeed as the proxy.
    pub identifies_proxy: bool,
    /// Whether the directory has ever accepted a bind on it that was not anonymous.
    pub has_login: bool,
    /// Counts the connection's requests and results.
    pub meter: Meter,
    stream: MessageStream,
    /// What the TLS handshake has shown, if there was one.
    pub(super) handshake: Option<Handshake>,
    timeouts: Timeouts,
    /// When a pool stops using it, because of `upstream.max_connection_age`.
    pub(super) expires_at: Time,
    /// Whether the latest request is a search or a compare, to which `search_timeout` applies.
    is_searching: bool,
    ping: Ping,
    /// Whether the limit on retransmission has been lifted.
    allows_backpressure: bool,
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

/// The state of the *ping*: a read of the root DSE beside a request that is slow, whose response
/// shows that the connection itself still works.
#[derive(Clone, Copy, PartialEq)]
enum Ping {
    /// No request has been slow.
    Unsent,
    /// Nothing has come for the ping.
    Unanswered,
    /// The server has responded to it.
    Answered,
}

impl Connection {
    /// Wraps a stream to `server` on which no request is outstanding.
    pub(super) fn new(
        server: ServerId,
        stream: MessageStream,
        meter: Meter,
        timeouts: Timeouts,
    ) -> Self {
        Self {
            server,
            address: None,
            identifies_proxy: false,
            has_login: false,
            meter,
            stream,
            handshake: None,
            timeouts,
            expires_at: Time::NEVER,
            is_searching: false,
            ping: Ping::Unsent,
            allows_backpressure: false,
            last_id: 0,
            awaits_result: false,
            paged_request: None,
            last_abandoned_id: 0,
            has_failed: false,
        }
    }

    /// Sends a request and waits for its first response. [`Self::response`] returns the others.
    pub async fn ask(&mut self, body: &[u8]) -> Result<Frame, Failure> {
        self.begin(body);
        self.response().await
    }

    /// Does the same as [`Self::ask`]. If the request is slow, it calls `on_slow` and sends a ping
    /// meanwhile. The connection is then never reused.
    pub(super) async fn ask_and_ping_if_slow(
        &mut self,
        body: &[u8],
        on_slow: impl FnOnce(),
    ) -> Result<Frame, Failure> {
        self.begin(body);
        let (limit, silence) = self.silence_limit();
        let slow_after = self.timeouts.slow_after(limit);
        if let Some(response) = self.response_within(slow_after).await? {
            return Ok(response);
        }

        on_slow();
        self.limit_retransmission();
        self.stream.outbox.send(PING_ID, &health_check_request());
        self.meter.count_request(op::SEARCH);
        self.ping = Ping::Unanswered;
        self.response_within(limit - slow_after).await?.ok_or_else(|| self.fail(silence))
    }

    /// Waits for the next response to the current request.
    ///
    /// The timeout applies to each read from the socket, so a large response may take longer as
    /// long as its bytes keep coming. After an error, the connection is not reusable.
    pub async fn response(&mut self) -> Result<Frame, Failure> {
        let (limit, silence) = self.silence_limit();
        self.response_within(limit).await?.ok_or_else(|| self.fail(silence))
    }

    /// Queues a request as the current one.
    fn begin(&mut self, body: &[u8]) {
        self.send(body);
        self.awaits_result = true;
        self.is_searching = matches!(body.first(), Some(&(op::SEARCH | op::COMPARE)));
        self.paged_request = if Page::of(body).is_some() { Some(body.to_vec()) } else { None };
    }

    /// Returns how long the server may be silent on the current request, and the failure after
    /// that.
    fn silence_limit(&self) -> (Duration, Failure) {
        if self.is_searching {
            return (self.timeouts.search_timeout, Failure::Silent("search_timeout"));
        }
        (self.timeouts.timeout, Failure::TIMEOUT)
    }

    /// Waits for the next response, and returns `None` once the server has been silent for `limit`.
    async fn response_within(&mut self, limit: Duration) -> Result<Option<Frame>, Failure> {
        loop {
            if let Some(frame) = self.buffered_response()? {
                return Ok(Some(frame));
            }

            match timeout(limit, self.stream.read_more()).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => return Err(self.fail(self.explain(error))),
                Err(_elapsed) => return Ok(None),
            }
        }
    }

    /// Rules out reusing the connection, and passes `failure` on.
    fn fail(&mut self, failure: Failure) -> Failure {
        self.has_failed = true;
        failure
    }

    /// Returns the failure for an `error` of the stream.
    pub fn explain(&self, error: io::Error) -> Failure {
        match self.handshake.as_ref().and_then(|it| it.cause_of_hang_up.as_ref()) {
            Some(cause) if error.kind() != io::ErrorKind::TimedOut => {
                HandshakeError { problem: cause.clone(), fingerprint: self.fingerprint() }.into()
            }
            _ => error.into(),
        }
    }

    /// Notes that the server has sent a message, so it has accepted the proxy as a TLS client.
    pub fn note_message(&mut self) {
        if let Some(handshake) = &mut self.handshake {
            handshake.cause_of_hang_up = None;
        }
    }

    /// Returns the fingerprint of the server's certificate, if the connection has TLS.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.handshake.as_ref()?.fingerprint
    }

    /// Makes the connection fail within about `upstream.timeout` if the network has dropped it,
    /// however long its request may take.
    pub fn limit_retransmission(&self) {
        net::tcp::limit_retransmission(self.stream.get_ref(), Some(self.timeouts.timeout));
    }

    /// Lets the server stop reading for as long as it likes, as it may when it is sent more than
    /// it can take at once.
    pub fn allow_backpressure(&mut self) {
        if !std::mem::replace(&mut self.allows_backpressure, true) {
            net::tcp::limit_retransmission(self.stream.get_ref(), None);
        }
    }

    /// Undoes [`Self::allow_backpressure`], once the server has read all that it was sent.
    pub fn end_backpressure(&mut self) {
        if std::mem::take(&mut self.allows_backpressure) {
            net::tcp::limit_retransmission(self.stream.get_ref(), Some(RETRANSMISSION_LIMIT));
        }
    }

    /// Returns whether the server has responded to a ping, so only the request itself is slow.
    pub(super) fn has_answered_ping(&self) -> bool {
        self.ping == Ping::Answered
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
            while !op::is_final(frame.op()) {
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
            self.note_message();
            if frame.id == PING_ID && self.ping != Ping::Unsent {
                self.ping = Ping::Answered;
                continue;
            }

            if frame.id == self.last_id && self.awaits_result {
                if op::is_final(frame.op()) {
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
            && self.ping == Ping::Unsent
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

        let mut cx = Context::from_waker(Waker::noop());
        let _ = self.stream.write_some(&mut cx);
        // Some servers log an error if TLS ends without its closing alert.
        if self.handshake.is_some() {
            let _ = pin!(self.stream.into_stream().shutdown()).poll(&mut cx);
        }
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
        self.last_id = self.last_id % (PING_ID - 1) + 1;
        self.stream.outbox.send(self.last_id, body);
        self.meter.count_request(body.first().copied().unwrap_or_default());
    }
}

/// Builds the request for the page after the one that `done` has ended. Returns `None` if the
/// search is not paged, has no more pages, or has failed.
pub fn request_for_next_page(request: &[u8], done: &Frame) -> Option<Vec<u8>> {
    let size = Page::of(request)?.size;
    let cookie = Page::of(done.body())?.cookie;
    if cookie.is_empty() || !ldap::has_code(done.body(), ResultCode::Success) {
        return None;
    }
    Some(Page { size, cookie }.put_into(request))
}
