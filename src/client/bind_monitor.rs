//! Times a bind that is in flight on a client's *own connection*, and tells the list of servers how
//! it ended. No bind is ever sent twice, but later ones then avoid a server that fails them.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::Time;
use crate::ldap::{Bind, Frame};
use crate::upstream::{Connection, Failure, Servers};

/// The size in bytes of the largest bind whose failure is held against its server. Servers hang up
/// on requests that they find too large.
const MAX_BLAMELESS_SIZE: usize = 64 * 1024;

/// How often a slow bind looks whether its server has been found to hang.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Hashes names. Two that collide only delay a demotion, so it needs no secret.
const HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);

/// The state of one bind in flight.
pub struct BindMonitor {
    /// Whether the request gives a server no reason to hang up.
    is_blameless: bool,
    /// The hash of its name.
    name: u64,
    /// When it was sent. That is absent until the connection is open.
    sent_at: Option<Time>,
    /// Whether it has been found to be slow.
    is_slow: bool,
    /// When it will be slow, or else when to look at it again.
    deadline: Option<Time>,
}

impl BindMonitor {
    /// Makes the state for a `request` that is being queued.
    pub fn new(request: &Frame) -> Self {
        let bind = Bind::parse(request.body());
        Self {
            is_blameless: bind.is_ok() && request.body().len() <= MAX_BLAMELESS_SIZE,
            name: HASHER.hash_one(bind.map(|bind| bind.name).unwrap_or_default()),
            sent_at: None,
            is_slow: false,
            deadline: None,
        }
    }

    /// Starts the bind's time, unless that is running. Connecting has a timeout of its own.
    pub fn start(&mut self, servers: &Servers) {
        if self.sent_at.is_none() {
            let now = Time::now();
            self.sent_at = Some(now);
            self.deadline = Some(now + servers.timeouts.slow_after(servers.timeouts.bind_timeout));
        }
    }

    /// Returns when [`Self::enforce_deadline`] must next be called.
    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Has the server checked once the bind is slow. Fails once it has timed out, or its server is
    /// found to hang, so that the client can try another.
    pub fn enforce_deadline(
        &mut self,
        now: Time,
        connection: &Connection,
        servers: &Arc<Servers>,
    ) -> Result<(), Failure> {
        let (Some(sent_at), Some(deadline)) = (self.sent_at, self.deadline) else { return Ok(()) };
        if now < deadline {
            return Ok(());
        }
        let end = sent_at + servers.timeouts.bind_timeout;
        if now >= end {
            return Err(Failure::Silent("bind_timeout"));
        }
        if servers.has_given_up_on(connection) {
            return Err(Failure::TIMEOUT);
        }

        self.deadline = Some(end.min(now + POLL_INTERVAL));
        if !std::mem::replace(&mut self.is_slow, true) {
            connection.limit_retransmission();
            servers.check_in_background(connection.server, sent_at);
        }
        Ok(())
    }

    /// Reports that the server has given this `response`.
    pub fn report_response(&self, response: &[u8], connection: &Connection, servers: &Servers) {
        match Failure::if_declined(response) {
            Some(failure) => servers.note_failed_bind(connection, self.name, &failure),
            None => servers.note_answered_bind(connection, self.name),
        }
    }

    /// Reports that the connection has failed before the response. With `has_other_cause`, the
    /// client has sent something else that may be to blame.
    pub fn report_failure(
        &self,
        failure: &Failure,
        has_other_cause: bool,
        connection: &Connection,
        servers: &Servers,
    ) {
        if let (Failure::Silent(_), Some(sent_at)) = (failure, self.sent_at) {
            servers.note_silence(connection, sent_at, failure);
        }
        if self.is_blameless && !has_other_cause {
            servers.note_failed_bind(connection, self.name, failure);
        }
    }
}
