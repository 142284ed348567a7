//! Moves the responses that have come for a client to its outbox, the queue of bytes to be written.
//!
//! They come from three sources: the client's *own connection* to the directory, a second one that
//! is *reserved* for its next bind, and the jobs that answer its requests through the shared pool.
//! No source is read while the outbox is full, which is how a slow client slows them down.

use std::task::Context;

use super::identity::Identity;
use super::own_connection::Response;
use super::pooled_ops::ReceivedDelivery;
use super::{Client, StopReason};
use crate::cache::Replay;
use crate::clock::Time;
use crate::ldap::{ResultCode, build, op};
use crate::proxy::Delivery;
use crate::upstream::Failure;

impl Client {
    /// Queues responses until none is left or no more can be queued. Tells whether any source had
    /// something.
    pub(super) fn collect_responses(
        &mut self,
        now: Time,
        cx: &mut Context,
    ) -> Result<bool, StopReason> {
        let mut made_progress = false;

        // Each round asks every source once, so that none starves the others.
        while self.can_queue_responses() {
            let from_own = self.receive_from_own_connection(now, cx)?;
            let from_reserved = self.receive_from_reserved_connection(now, cx);
            let from_pool = self.receive_from_pool(now, cx);
            if !(from_own || from_reserved || from_pool) {
                break;
            }
            made_progress = true;
        }

        Ok(made_progress)
    }

    /// Relays one response from the client's own connection, or deals with that connection's
    /// failure. Tells whether there was either.
    fn receive_from_own_connection(
        &mut self,
        now: Time,
        cx: &mut Context,
    ) -> Result<bool, StopReason> {
        let Some(connection) = &mut self.own_connection else { return Ok(false) };

        match connection.next_response(now, cx) {
            Ok(None) => return Ok(false),
            Ok(Some(Response::Other(response))) => {
                self.stream.outbox.relay(&response);
                // Any other client would lose its session, and the 52 may be for one suffix alone.
                if self.identity.partition().is_some() && connection.is_useless() {
                    let failure = Failure::lost("the server is unavailable, and another is up");
                    self.handle_own_connection_loss(&failure, None)?;
                }
            }
            Ok(Some(Response::Bind { response, claimed })) => {
                self.finish_bind(&response, claimed, now)
            }
            Ok(Some(Response::Notice(notice))) => {
                let failure = Failure::lost("the server sent a Notice of Disconnection");
                self.handle_own_connection_loss(&failure, Some(notice))?;
            }
            Err(failure) => {
                // Right after a SASL bind, input that is not LDAP may mean that the server has
                // spoken first through a new security layer.
                if self.identity == Identity::MaybeWrapped && connection.has_sasl_buffer_in_input()
                {
                    return Err(StopReason::Tunnel);
                }
                self.handle_own_connection_loss(&failure, None)?;
            }
        }
        Ok(true)
    }

    /// Handles one delivery from the jobs in the pool, and tells whether there was one.
    fn receive_from_pool(&mut self, now: Time, cx: &mut Context) -> bool {
        let Some(pooled_ops) = &mut self.pooled_ops else { return false };
        let Some(received) = pooled_ops.next_delivery(cx) else { return false };
        let ReceivedDelivery { id, request, began, delivery, cache_status } = received;

        // Only a search's last delivery has a status, so each search is reported once.
        if let Some(cache_status) = cache_status {
            self.report_read(id, &request, cache_status);

            // A redirected search has not ended. The own connection measures its duration.
            if request[0] == op::SEARCH && !matches!(delivery, Delivery::Redirect) {
                let durations = &self.generation.process.metrics.durations;
                durations[cache_status.outcome()].observe(now.since(began), 1);
            }
        }

        match delivery {
            // These responses are streamed from the directory.
            Delivery::Part { messages, permit, .. } => {
                self.queue_or_backlog(id, Replay::live(messages), permit, now);
            }
            // This is a whole answer, which is served like a hit.
            Delivery::Answer { answer, .. } => self.serve_answer(id, &request, answer, now),
            // A page has ended, and the fetch waits for the client to ask for the next.
            Delivery::Pause { done, fetch } => {
                self.finish_fetched_page(id, &request, done.body(), fetch, now);
            }
            // The client has no bind of its own to fall back on.
            Delivery::Redirect if self.lent_account().is_some() => {
                let cause = "the directory refuses this listener's anonymous_as account";
                let response = build::response(request[0], ResultCode::Unavailable, cause);
                self.stream.outbox.send(id, &response);
            }
            // The directory refuses the pool's account, but may still accept the client's bind.
            Delivery::Redirect => self.ensure_own_connection().send_redirected(id, &request),
        }
        true
    }
}
