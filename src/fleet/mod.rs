//! The fleet: several ttldap processes (*replicas*) that share answers and invalidations through
//! Redis.
//!
//! Answers and invalidations are only bytes here, which the caller encodes and decodes. The methods
//! of [`Fleet`] are spread over these files:
//!
//! - `answers.rs` looks up and stores shared answers.
//! - `log.rs` writes and reads the log of invalidations, which every replica reads.
//! - `feeds.rs` tells which change feeds other replicas follow.
//! - `session.rs` keeps the connections open, and follows the log.
//! - `primary.rs` finds the server to connect to, for which it may ask `sentinels.rs`, and
//!   `connection.rs` connects.
//! - `inspection.rs` tries Redis for `ttldap check`.
//! - `clock.rs` converts between this replica's clock and Redis's.
//!
//! An invalidation deletes nothing in Redis. Instead, the replica that reads a shared answer
//! compares the time of its fetch with the invalidations from the log, as it does for its own
//! copies. So a replica uses shared answers only while it has read the log to its end.
//! docs/scaling.md has the guarantees.

mod answers;
mod clock;
mod connection;
mod error;
mod feeds;
mod inspection;
mod log;
mod primary;
mod sentinels;
mod session;

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::clock::Time;
use crate::config::{self, Config};
use crate::metrics::{ByLabel, Counter, FleetEvent};
use crate::tls::TlsError;
#[cfg(any(test, fuzzing))]
pub use answers::Envelope;
pub use error::FleetError;
pub use feeds::ANNOUNCE_INTERVAL;
pub use inspection::Login;
use log::SendQueue;
pub use log::{LogEvent, Publication};
use primary::Locator;
pub use session::LogReader;
use session::Session;

/// The number of bytes of a SHA-256 digest that make up the default namespace.
const NAMESPACE_DIGEST_LEN: usize = 8;

/// This replica's access to the fleet. It shares nothing until [`Fleet::run`] has connected.
pub struct Fleet {
    /// The `[fleet]` section of the configuration.
    pub settings: config::Fleet,
    /// Redis's URL and those of any sentinels, without passwords, for logs and the status.
    pub address: String,
    /// The name that is part of every key in Redis. Replicas share only within one namespace.
    pub namespace: String,
    /// The counts of what came of requests to Redis.
    pub events: ByLabel<FleetEvent, Counter>,
    /// The token that [`Fleet::retire`] cancels. Whoever spawns [`Fleet::run`] ends it on this.
    pub retirement: CancellationToken,
    locator: Locator,
    /// The random name that marks this replica's own entries in the log.
    replica_name: String,
    /// The current session, or the reason why there is none.
    session: Mutex<Result<Session, String>>,
    /// The log entries that Redis has not confirmed yet.
    send_queue: Mutex<SendQueue>,
    /// Wakes the loop that sends log entries when one is queued.
    entry_queued: Notify,
    /// The budget for answers on their way to Redis, with one permit for each byte.
    fill_budget: Arc<Semaphore>,
}

impl Fleet {
    /// Creates the fleet that `config` describes, without connecting to Redis. Returns `None` if
    /// `fleet.url` is not set, and an error if a URL, a password or a certificate is unusable.
    pub fn new(config: &Config) -> Result<Option<Self>, TlsError> {
        let settings = config.fleet.clone();
        let Some(url) = &settings.url else { return Ok(None) };
        let locator = Locator::new(url, &settings)?;

        // A URL's `Debug` form leaves out the password.
        let sentinels = settings.sentinels.iter().map(|sentinel| format!("{sentinel:?}"));
        let address = match sentinels.collect::<Vec<_>>().join(" ").as_str() {
            "" => format!("{url:?}"),
            sentinels => format!("{url:?} through {sentinels}"),
        };
        Ok(Some(Self {
            address,
            namespace: Self::namespace_of(config),
            events: ByLabel::default(),
            retirement: CancellationToken::new(),
            locator,
            replica_name: format!("{:016x}", fastrand::u64(..)),
            session: Mutex::new(Err(session::CONNECTING.to_owned())),
            send_queue: Mutex::default(),
            entry_queued: Notify::new(),
            fill_budget: Arc::new(Semaphore::new(answers::FILL_BUDGET)),
            settings,
        }))
    }

    /// Returns `fleet.namespace`, or by default a digest of `upstream.urls` in any order.
    ///
    /// The keys of saved answers depend on this, so the default must stay as docs/formats.md
    /// describes it.
    pub fn namespace_of(config: &Config) -> String {
        if let Some(namespace) = &config.fleet.namespace {
            return namespace.clone();
        }

        let mut urls: Vec<_> = config.upstream.urls.iter().map(ToString::to_string).collect();
        urls.sort();
        let urls_digest = digest(&SHA256, urls.join(" ").as_bytes());
        hex(&urls_digest.as_ref()[..NAMESPACE_DIGEST_LEN])
    }

    /// Returns the reason why misses do not ask Redis at present, or `None` if they do.
    pub fn why_down(&self) -> Option<String> {
        match &*self.session.lock() {
            Ok(session) if Time::now() < session.paused_until => {
                Some("a lookup failed or took over fleet.timeout".to_owned())
            }
            Ok(_) => None,
            Err(cause) => Some(cause.clone()),
        }
    }

    /// Returns the Redis key for `name` in this fleet's namespace.
    fn key(&self, name: &str) -> String {
        format!("ttldap:{}:{name}", self.namespace)
    }

    /// Returns the Redis key of the log of invalidations.
    fn log_key(&self) -> String {
        self.key("log")
    }
}

/// Formats `bytes` as lower-case hexadecimal digits.
fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
