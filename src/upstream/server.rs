//! One of the directory's servers, and what the proxy has learnt of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{info, warn};

use super::Failure;
use super::addresses::Addresses;
use super::demotion::{Demotion, SilentBinds};
use super::health::Health;
use crate::clock::{AtomicTime, Time};
use crate::config::Endpoint;

/// Identifies a server among all that the process has known.
pub type ServerId = u64;

/// An ID that no server has.
pub(super) const NO_SERVER: ServerId = ServerId::MAX;

/// One server of the directory.
pub(super) struct Server {
    pub id: ServerId,
    pub endpoint: Endpoint,
    /// The lock that is held during a health check, so that concurrent requests wait for one check
    /// and do not make many.
    pub check_lock: tokio::sync::Mutex<()>,
    /// When it last passed a health check.
    pub passed_at: AtomicTime,
    /// The connections to it that have been idle since before this time are not used again.
    pub idle_distrusted_at: AtomicTime,
    /// Until this time it is demoted for more than binds, so searches do not follow a write to it.
    pub fails_reads_until: AtomicTime,
    pub addresses: Arc<Addresses>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    health: Health,
    /// The failure that last took the server out of use or kept it so, as text.
    last_failure: String,
    /// Whether it was last marked down for its silence.
    was_silent: bool,
    /// Why it was last demoted.
    cause_of_demotion: String,
    demotion: Demotion,
    silent_binds: SilentBinds,
}

impl Server {
    /// Makes a server that is taken to be up.
    pub fn new(endpoint: Endpoint) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            endpoint,
            check_lock: tokio::sync::Mutex::default(),
            passed_at: AtomicTime::default(),
            idle_distrusted_at: AtomicTime::default(),
            fails_reads_until: AtomicTime::default(),
            addresses: Arc::default(),
            state: Mutex::default(),
        }
    }

    pub fn health(&self) -> Health {
        self.state.lock().health
    }

    pub fn is_up(&self) -> bool {
        self.health() == Health::Up
    }

    pub fn is_down(&self) -> bool {
        matches!(self.health(), Health::Down { .. })
    }

    /// Tells whether it is down because it does not respond at all.
    pub fn is_hung(&self) -> bool {
        let state = self.state.lock();
        matches!(state.health, Health::Down { .. }) && state.was_silent
    }

    /// Returns what orders the servers: those that are up come first, and among them the demoted
    /// come last, by the end of their demotion.
    pub fn rank(&self) -> (bool, Option<Time>) {
        let state = self.state.lock();
        (state.health != Health::Up, state.demotion.end_after(Time::now()))
    }

    pub fn is_demoted(&self) -> bool {
        self.rank().1.is_some()
    }

    /// Returns why it is out of use, or else why it is demoted.
    pub fn last_failure(&self) -> String {
        let state = self.state.lock();
        if state.health == Health::Up {
            return state.cause_of_demotion.clone();
        }
        state.last_failure.clone()
    }

    /// Notes that it has passed a health check, and puts it back in use.
    pub fn mark_up(&self) {
        self.passed_at.advance(Time::now());
        let was = std::mem::replace(&mut self.state.lock().health, Health::Up);
        if was != Health::Up {
            info!(url = %self.endpoint, "upstream is up");
        }
    }

    /// Takes it out of use until it passes a health check, unless it is out of use already.
    pub fn mark_suspect(&self, failure: &Failure) {
        let mut state = self.state.lock();
        if state.health == Health::Up {
            warn!(url = %self.endpoint, cause = %failure, "upstream failed a request");
            state.health = Health::Suspect;
            state.last_failure = failure.to_string();
        }
    }

    /// Takes it out of use, or extends its backoff if it is down already. Only the change to `Down`
    /// is logged.
    pub fn mark_down(&self, failure: &Failure) {
        let mut state = self.state.lock();
        if !matches!(state.health, Health::Down { .. }) {
            warn!(url = %self.endpoint, cause = %failure, "upstream is down");
        }

        state.health = state.health.after_failure(Time::now());
        state.was_silent = matches!(failure, Failure::Silent(_));
        state.last_failure = failure.to_string();
    }

    /// Ends its demotion, if it has one.
    pub fn end_demotion(&self) {
        self.state.lock().demotion = Demotion::default();
        self.fails_reads_until.reset();
    }

    /// Notes that it has answered a bind for the name with this hash, even with a refusal.
    pub fn note_answered_bind(&self, name: u64) {
        self.state.lock().silent_binds.note_answer(name);
    }

    /// Notes that such a bind has timed out, and returns whether too many have.
    pub fn note_silent_bind(&self, name: u64) -> bool {
        self.state.lock().silent_binds.note_silence(name)
    }

    /// Puts it after the other servers for `period`, because a `request` of this kind has failed.
    pub fn demote(&self, period: Duration, request: &str, failure: &Failure) {
        let mut state = self.state.lock();
        let is_down = matches!(state.health, Health::Down { .. });
        if is_down || !state.demotion.extend(period, Time::now()) {
            return;
        }

        state.cause_of_demotion = format!("it failed a {request}: {failure}");
        warn!(
            url = %self.endpoint, cause = %failure, ?period,
            "upstream failed a {request}, so any other that is up is preferred"
        );
    }
}
