//! Reads the directory's responses on a client's *own connection*, and ends the requests that they
//! answer.
//!
//! A write's result is held until the cache is invalidated, and a bind's response tells who the
//! directory now takes the client for.

use std::task::{Context, Poll};

use super::OwnConnection;
use crate::client::identity::Identity;
use crate::clock::Time;
use crate::ldap::{self, Frame, ResultCode, UNSOLICITED_ID, op};
use crate::metrics::Outcome;
use crate::upstream::Failure;

/// A message from the directory that the client's task must act on.
pub enum Response {
    /// The response to a bind, and the identity that the client has if that was accepted.
    Bind { response: Frame, claimed: Identity },
    /// A Notice of Disconnection: the server is about to hang up.
    Notice(Frame),
    /// Any other response or unsolicited notification, which only needs to be relayed.
    Other(Frame),
}

impl OwnConnection {
    /// Returns the next response for the client, or `None` if none has come yet. If it is a write's
    /// result, the cache has been invalidated by the time that it is returned.
    ///
    /// Fails if the connection is lost, its input is too large or not LDAP, or a bind is overdue.
    pub fn next_response(
        &mut self,
        now: Time,
        cx: &mut Context,
    ) -> Result<Option<Response>, Failure> {
        while let Some(connection) = self.transport.connection_mut() {
            let Poll::Ready(released) = self.holds.poll_result(cx) else { break };
            if let Some(result) = released {
                match self.end_request(result) {
                    Some(response) => return Ok(Some(response)),
                    None => continue,
                }
            }

            if let Some(frame) = connection.stream_mut().next_frame()? {
                connection.note_message();
                if frame.id != UNSOLICITED_ID && op::is_final(frame.op()) {
                    connection.meter.count_result(frame.body());
                    // A bind is judged by its monitor, and 52 is an ordinary refusal of an
                    // extended operation.
                    if !matches!(frame.op(), op::BIND_RESPONSE | op::EXTENDED_RESPONSE) {
                        self.generation.upstreams.servers.note_result(connection, frame.body());
                        self.is_unavailable = ldap::has_code(frame.body(), ResultCode::Unavailable);
                    }
                }
                match self.process_response(frame) {
                    Some(response) => return Ok(Some(response)),
                    None => continue,
                }
            }

            let read = connection.stream_mut().poll_read(cx);
            if read.map_err(|error| connection.explain(error))?.is_ready() {
                continue;
            }

            // The deadline is checked last, so that a response that has come is never too late.
            if let Some(monitor) = self.binds.monitor() {
                monitor.enforce_deadline(now, connection, &self.generation.upstreams.servers)?;
            }
            break;
        }
        Ok(None)
    }

    /// Does [`Self::connect_and_write`] and then [`Self::next_response`].
    pub fn write_and_receive(
        &mut self,
        now: Time,
        cx: &mut Context,
    ) -> Result<Option<Response>, Failure> {
        self.connect_and_write(cx)?;
        self.next_response(now, cx)
    }

    /// Matches a message from the server with its request, and ends that request if the message is
    /// its final response. Returns `None` if the client is not to see the message, because the
    /// request is abandoned or unknown, or not yet, because it is a write's result.
    fn process_response(&mut self, frame: Frame) -> Option<Response> {
        if frame.id == UNSOLICITED_ID {
            if ldap::is_notice_of_disconnection(frame.body()) {
                return Some(Response::Notice(frame));
            }
            return Some(Response::Other(frame));
        }

        let tag = frame.op();
        let pending = self.pending.get_mut(&frame.id)?;
        if !op::is_final(tag) {
            return (!pending.is_abandoned).then_some(Response::Other(frame));
        }
        // The client may have used an abandoned search's ID again, and this may be its late result.
        if !pending.is_ended_by(frame.body(), self.session.may_be_unfinished(frame.id)) {
            return None;
        }

        if let Some(write) = pending.write.take() {
            let outcome = write.outcome(frame.body());
            let prepared = pending.prepared.take().map(|prepared| *prepared);
            let writes = &self.generation.writes;
            let connection = self.transport.connection()?;
            if let Some(settlement) =
                writes.finish(*write, outcome, &mut self.binds.writer, connection, prepared)
            {
                self.holds.hold_result(frame, settlement);
                return None;
            }
        }
        self.end_request(frame)
    }

    /// Ends the request whose final response is `frame`. Returns that unless the client has
    /// abandoned the request.
    fn end_request(&mut self, frame: Frame) -> Option<Response> {
        let pending = self.pending.remove(&frame.id)?;
        self.session.note_result(pending.paging, frame.body());
        if self.pending.is_empty()
            && let Some(connection) = self.transport.connection_mut()
        {
            connection.end_backpressure();
        }

        self.idle_since = Time::now();
        if pending.op == op::SEARCH {
            let duration = self.idle_since.since(pending.began);
            self.generation.process.metrics.durations[Outcome::Bypass].observe(duration, 1);
        }

        if pending.op == op::BIND {
            return self.process_bind_response(frame);
        }
        (!pending.is_abandoned).then_some(Response::Other(frame))
    }

    /// Ends the bind in flight, and notes who the directory now takes the client for.
    fn process_bind_response(&mut self, response: Frame) -> Option<Response> {
        // The server has completed or abandoned all that came before a bind (RFC 4511, 4.2.1).
        self.invalidate_for_unanswered_writes();
        self.pending.drain().for_each(|(id, _)| self.session.note_unfinished(id));

        if let (Some(monitor), Some(connection)) =
            (self.binds.monitor(), self.transport.connection())
        {
            monitor.report_response(
                response.body(),
                connection,
                &self.generation.upstreams.servers,
            );
        }
        let claimed = self.binds.finish(response.body(), &self.generation.writes)?;
        Some(Response::Bind { response, claimed })
    }
}
