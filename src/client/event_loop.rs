//! The event loop of a client's task, which `Client::serve` polls.
//!
//! The loop works in *turns*. One turn does all that is possible without waiting: it reads from the
//! client, queues the responses that have come, starts new requests, and writes. When a turn makes
//! no progress, the task sleeps until a socket, a job in the pool, a deadline or a shutdown wakes
//! it.
//!
//! Responses are queued in the *outbox* of the client's stream, and those that did not fit are the
//! *backlog*. A request is *deferred* if it has been read but cannot start yet, as when a bind
//! waits for earlier requests. Requests reach the directory through the shared pool, or on the
//! client's *own connection*, which the proxy opens to the directory for this client alone.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::identity::Identity;
use super::timeouts::Progress;
use super::{Client, StopReason};
use crate::clock::Time;
use crate::ldap::ResultCode;
use crate::metrics::Outcome;

/// While requests cannot start, reading goes on until the input has this many bytes. That is how
/// the proxy notices a client that leaves meanwhile.
const READ_AHEAD: usize = 16 * 1024;

/// The number of turns that one client may take in a row, before other tasks get to run.
const MAX_TURNS: usize = 4;

impl Client {
    /// Runs turns until there is nothing to do, but at most [`MAX_TURNS`].
    ///
    /// `Ready(Ok(()))` means that the turns are used up, so the caller should yield and poll again.
    /// `shutdown_begun` is not polled again once it has completed.
    pub(super) fn poll_turns(
        &mut self,
        mut shutdown_begun: Pin<&mut impl Future<Output = ()>>,
        cx: &mut Context,
    ) -> Poll<Result<(), StopReason>> {
        // The time of the last turn, if that has left nothing to do until more input comes.
        let mut settled_at = None;
        for _ in 0..MAX_TURNS {
            let has_read = self.read_from_client(cx)?;
            let now = match settled_at.take() {
                Some(settled_at) if !has_read => settled_at,
                _ => {
                    // This follows the read, so that a request sent after a reload meets the new
                    // settings.
                    if self.generation.is_retired() {
                        self.follow_reload();
                    }
                    let now = Time::now();
                    if self.run_turn(has_read, now, cx)? {
                        settled_at = self.is_settled().then_some(now);
                        continue;
                    }
                    now
                }
            };

            if !self.is_draining {
                self.is_draining = shutdown_begun.as_mut().poll(cx).is_ready();
            }
            if self.is_draining && self.is_idle() {
                let reason = StopReason::disconnect(ResultCode::Unavailable, "shutting down");
                return Poll::Ready(Err(reason));
            }

            // The task is about to sleep, and should hold little memory meanwhile.
            self.key_buffer.trim();

            let next_timeout = self.enforce_timeouts(now)?;
            let deadlines = [
                next_timeout,
                self.bind_deadline(),
                self.deferral_deadline(),
                self.release_deadline(),
            ];
            if self.timer.poll(deadlines, now, cx).is_pending() {
                return Poll::Pending;
            }
            // A deadline has passed, which the next turn acts on.
        }

        // A client that is always busy never gets to the checks above. Once it is draining, no more
        // is read from it, so it will become idle.
        if !self.is_draining {
            self.is_draining = shutdown_begun.poll(cx).is_ready();
        }
        self.enforce_timeouts(Time::now())?;
        Poll::Ready(Ok(()))
    }

    /// Tells whether only further input can bring the client work.
    #[inline]
    fn is_settled(&self) -> bool {
        self.wants_input
            && self.own_connection.is_none()
            && self.binds.reserved_connection.is_none()
            && self.is_idle()
    }

    /// Does all that can be done without waiting, after a read from the client. Tells whether that
    /// read has brought anything, or there was anything else to do.
    fn run_turn(
        &mut self,
        has_read: bool,
        now: Time,
        cx: &mut Context,
    ) -> Result<bool, StopReason> {
        let mut made_progress = has_read;
        made_progress |= self.resume_backlog(now);
        self.log_sent_responses();

        // One request goes ahead of the responses. Otherwise a long answer would keep the outbox
        // full, and every new request waiting, for as long as it lasts. With nothing in flight,
        // there are no responses to go ahead of.
        let mut started_request = false;
        if self.in_flight_count() > 0 {
            started_request = self.start_requests(1, now)?;
        }

        made_progress |= self.collect_responses(now, cx)?;
        self.log_sent_responses();
        self.release_idle_connections(now);

        started_request |= self.serve_run_of_hits(now);
        started_request |= self.start_requests(usize::MAX, now)?;
        made_progress |= started_request;

        made_progress |= self.write_to_own_connection(cx)?;
        // These come before the write, so that they are done by the time that the client hears.
        self.release_idle_connections(now);
        self.count_searches();
        let wrote = self.stream.write_some(cx).map_err(|_| StopReason::ConnectionClosed)?;
        made_progress |= wrote;

        self.measure_hits(now);
        self.update_wait_times(Progress { any: made_progress, started_request, wrote }, now);
        self.enforce_request_memory()?;
        Ok(made_progress)
    }

    /// Makes one read from the client if more input is wanted, and tells whether any bytes came.
    /// The end of the stream is an error.
    #[inline]
    fn read_from_client(&mut self, cx: &mut Context) -> Result<bool, StopReason> {
        if self.is_draining {
            return Ok(false);
        }
        // `start_requests` sets `wants_input` when it has run out of whole requests.
        if !self.wants_input && self.stream.input().len() >= READ_AHEAD {
            return Ok(false);
        }

        let read = self.stream.poll_read(cx).map_err(|_| StopReason::ConnectionClosed)?;
        Ok(read.is_ready())
    }

    /// Adds this turn's hits to the histogram of durations. Each counts with the time since
    /// `turn_began`, so that the clock is read once for all of them.
    #[inline]
    fn measure_hits(&mut self, turn_began: Time) {
        let hits = std::mem::take(&mut self.hits_this_turn);
        if hits > 0 {
            let duration = Time::now().since(turn_began);
            self.generation.process.metrics.durations[Outcome::Hit].observe(duration, hits);
        }
    }

    /// Returns the time by which the directory must answer the client's bind, if one is in flight.
    ///
    /// Returns `None` while no responses can be queued. The deadline cannot be acted on then, so
    /// once it had passed, the timer would fire again and again.
    #[inline]
    fn bind_deadline(&self) -> Option<Time> {
        let deadline = self.own_connection.as_ref()?.binds().deadline()?;
        self.can_queue_responses().then_some(deadline)
    }

    /// Returns the time at which the deferred request stops waiting for earlier ones, and is
    /// dispatched anyway.
    ///
    /// Returns `None` while the request could not start anyway, for the same reason as
    /// [`Self::bind_deadline`].
    #[inline]
    fn deferral_deadline(&self) -> Option<Time> {
        let deadline = self.deferred_until?;
        let could_start = self.deferred_request.is_some()
            && self.can_queue_responses()
            && !self.is_blocked_by_own_connection();
        could_start.then_some(deadline)
    }

    /// Moves the client to the generation in force, which is the running state for the newest
    /// configuration.
    #[cold]
    fn follow_reload(&mut self) {
        let latest = self.proxy.current();

        // A bind that the old directory accepted gives no right to the new one's cached answers, so
        // the client becomes private: its searches bypass the cache. That also covers a bind in
        // flight, during which the identity is never anonymous.
        if !latest.has_same_directory(&self.generation) && self.identity != Identity::ANONYMOUS {
            self.identity = self.identity.without_partition();
            if let Some(connection) = &mut self.own_connection {
                connection.make_pending_bind_private();
            }
        }

        self.binds.follow_reload(&latest);
        self.stream.set_max_message_size(latest.config.limits.max_request_size.0);
        if let Some(pooled_ops) = &mut self.pooled_ops {
            pooled_ops.follow_reload(Arc::clone(&latest));
        }
        self.generation = latest;
    }
}
