//! Decides what becomes of a client when its own connection to the directory fails.
//!
//! The *own connection* serves that client alone, and the directory keeps the client's identity on
//! it. The proxy can restore only a *public* identity (anonymous, or a `[[public]]` account), since
//! it keeps no client's password. So any other client is disconnected, and never continues as
//! anonymous without knowing it.

use std::task::Context;

use tracing::debug;

use super::{Client, StopReason};
use crate::clock::Time;
use crate::ldap::paging::Page;
use crate::ldap::{self, Frame, ResultCode, build, op};
use crate::upstream::Failure;

impl Client {
    /// Lets the own connection connect and write its queued requests, and deals with its failure.
    /// Tells whether it wrote or failed.
    pub(super) fn write_to_own_connection(&mut self, cx: &mut Context) -> Result<bool, StopReason> {
        let Some(connection) = &mut self.own_connection else { return Ok(false) };

        match connection.connect_and_write(cx) {
            Ok(wrote) => Ok(wrote),
            Err(failure) => {
                self.handle_own_connection_loss(&failure, None)?;
                Ok(true)
            }
        }
    }

    /// Tells whether `request` asks for a further page of a search that was lost with the own
    /// connection. A server would take its cookie for the client's mistake, and not for an outage.
    pub(super) fn continues_lost_search(&mut self, request: &Frame) -> bool {
        if !self.has_lost_paged_search {
            return false;
        }
        let Some(page) = Page::of(request.body()) else { return false };

        // From a new search on, cookies are those of the new connection.
        self.has_lost_paged_search = !page.cookie.is_empty();
        self.has_lost_paged_search
    }

    /// Drops the own connection after `failure`, and fails the requests that it left unanswered.
    /// `notice` is the server's Notice of Disconnection, if it sent one.
    ///
    /// A public client stays connected and keeps its identity, unless it is left with a request
    /// whose outcome it cannot know. A client whose bind was never sent stays too, as anonymous.
    /// Otherwise this returns the reason to disconnect it.
    pub(super) fn handle_own_connection_loss(
        &mut self,
        failure: &Failure,
        notice: Option<Frame>,
    ) -> Result<(), StopReason> {
        let Some(mut connection) = self.own_connection.take() else { return Ok(()) };
        debug!(
            peer = self.info.peer_log_field(),
            cause = %failure,
            "a client's own upstream connection failed"
        );
        // With this notice, the server blames what it was sent.
        if !notice.as_ref().is_some_and(|it| ldap::has_code(it.body(), ResultCode::ProtocolError)) {
            connection.report_failure(failure);
        }

        let bind = connection.unanswered().find(|request| request.op == op::BIND);
        if let Some(bind) = &bind
            && failure.is_outage()
            && connection.len() == 1
            && self.accept_stale_bind(bind.id, Time::now())
        {
            return Ok(());
        }
        if let (Some(bind), Some(claimed)) = (&bind, connection.binds().claimed_identity()) {
            self.report_forwarded_bind(bind.id, claimed);
        }

        let was_open = connection.is_open();
        // The client's account was needed, and its password is no longer that of `password_file`.
        // A client that was only lent the account has no bind to repeat.
        let is_refused = matches!(failure, Failure::Refused(_)) && self.lent_account().is_none();
        let loses_identity = match bind {
            Some(_) => was_open,
            None => self.identity.partition().is_none(),
        };
        // One of those requests may have caused the notice, which is all the answer that they get.
        let notice_ends_requests = notice.is_some() && connection.len() > 0;
        let must_disconnect = is_refused
            || loses_identity
            || (was_open && connection.has_writes())
            || notice_ends_requests;

        // What was sent has been counted as such.
        if !was_open {
            self.generation.process.metrics.failed_operations.add(connection.len() as u64);
        }

        // A client that reconnects when its server hangs up gives up on any result or notice. So
        // where it may wait for a restart, it gets what the directory gave: nothing.
        let waits_for_restart = !self.generation.config.upstream.wait_for_restart.is_zero();
        let is_hang_up = was_open && notice.is_none() && matches!(failure, Failure::Lost(_));
        if must_disconnect && is_hang_up && waits_for_restart {
            return Err(StopReason::DirectoryHungUp);
        }

        // The server's own notice says more than an error from the proxy could.
        let (code, cause) = failure.for_client();
        if notice.is_none() {
            for request in connection.unanswered() {
                // An error would tell the client that its write has failed, which nobody knows.
                let may_have_been_applied = was_open && request.is_write;
                if !may_have_been_applied {
                    let response = build::response(request.op, code.clone(), &cause);
                    self.stream.outbox.send(request.id, &response);
                }
            }
        }

        self.has_lost_paged_search |= connection.has_paged_search();
        // This invalidates for the writes whose outcome is now unknown.
        drop(connection);

        if !must_disconnect {
            if bind.is_some() {
                self.become_anonymous();
            }
            return Ok(());
        }
        Err(match notice {
            Some(notice) => StopReason::DirectoryNotice(notice),
            None if is_refused => {
                StopReason::disconnect(code, "the account's bind cannot be repeated; bind again")
            }
            None if code == ResultCode::Unavailable => {
                StopReason::disconnect(code, "the connection to the directory was lost")
            }
            None => StopReason::disconnect(code, cause),
        })
    }
}
