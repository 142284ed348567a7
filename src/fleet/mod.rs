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
//! - `clock.rs` converts between this replica's clock and Redis's.
//!
//! An invalidation deletes nothing in Redis. Instead, the replica that reads a shared answer
//! compares the time of its fetch with the invalidations from the log, as it does for its own
//! copies. So a replica uses shared answers only while it has read the log to its end.
//! docs/scaling.md has the guarantees.

mod answers;
mod clock;
mod feeds;
mod log;
mod session;

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, IntoConnectionInfo, TlsCertificates};
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::clock::Time;
use crate::config::{self, Config};
use crate::metrics::{ByLabel, Counter, FleetEvent};
use crate::tls::{self, TlsError};
#[cfg(any(test, fuzzing))]
pub use answers::Envelope;
pub use feeds::ANNOUNCE_INTERVAL;
use log::SendQueue;
pub use log::{LogEvent, Publication};
pub use session::LogReader;
use session::Session;

/// The time that connecting and each command get on top of `fleet.timeout`. Only the lookup of an
/// answer, for which a client waits, is held to `fleet.timeout` alone.
const EXTRA_TIMEOUT: Duration = Duration::from_secs(1);

/// The number of bytes of a SHA-256 digest that make up the default namespace.
const NAMESPACE_DIGEST_LEN: usize = 8;

/// The number of milliseconds after which Redis deletes the key that [`Fleet::check`] sets.
const CHECK_KEY_LIFETIME_MILLIS: u64 = 1000;

/// This replica's access to the fleet. It shares nothing until [`Fleet::run`] has connected.
pub struct Fleet {
    /// The `[fleet]` section of the configuration.
    pub settings: config::Fleet,
    /// Redis's URL without the password, for logs and the status.
    pub address: String,
    /// The name that is part of every key in Redis. Replicas share only within one namespace.
    pub namespace: String,
    /// The counts of what came of requests to Redis.
    pub events: ByLabel<FleetEvent, Counter>,
    /// The token that [`Fleet::retire`] cancels. Whoever spawns [`Fleet::run`] ends it on this.
    pub retirement: CancellationToken,
    client: redis::Client,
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

/// The reason why Redis cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum FleetError {
    /// Connecting or a command failed.
    #[error("{0}")]
    Redis(#[from] redis::RedisError),
    /// Redis responded, but its log or its clock cannot be trusted. The text says why.
    #[error("{0}")]
    Other(&'static str),
}

impl Fleet {
    /// Creates the fleet that `config` describes, without connecting to Redis. Returns `None` if
    /// `fleet.url` is not set, and an error if the URL, the password or `ca_file` is unusable.
    pub fn new(config: &Config) -> Result<Option<Self>, TlsError> {
        let settings = config.fleet.clone();
        let Some(url) = &settings.url else { return Ok(None) };
        let client = redis_client(url.expose(), &settings)?;

        Ok(Some(Self {
            // The URL's `Debug` form leaves out the password.
            address: format!("{url:?}"),
            namespace: Self::namespace_of(config),
            events: ByLabel::default(),
            retirement: CancellationToken::new(),
            client,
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

    /// Connects to Redis and tries each command that a replica needs, for `ttldap check`. It writes
    /// only to keys that no replica reads.
    pub async fn check(&self) -> Result<(), FleetError> {
        let mut connection = self.connect().await?;
        let check_key = self.key("check");

        let mut commands = redis::pipe();
        commands.cmd("TIME");
        commands.cmd("PING");
        commands.cmd("SET").arg((&check_key, "", "PX", CHECK_KEY_LIFETIME_MILLIS));
        commands.cmd("GETRANGE").arg((&check_key, 0, 0));
        commands.cmd("XRANGE").arg((self.log_key(), "-", "+", "COUNT", 1));
        commands.cmd("XREAD").arg(("STREAMS", self.log_key(), "$"));
        commands.cmd("XADD").arg((self.key("check-log"), "MAXLEN", 0, "*", "check", ""));
        Ok(commands.exec_async(&mut connection).await?)
    }

    /// Opens one connection to Redis, on which every command has a timeout.
    async fn connect(&self) -> Result<MultiplexedConnection, FleetError> {
        let timeout = Some(EXTRA_TIMEOUT + self.settings.timeout);
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(timeout)
            .set_response_timeout(timeout);
        Ok(self.client.get_multiplexed_async_connection_with_config(&config).await?)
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

/// Creates the client for `url`, with the password and the certificate authorities in `settings`.
fn redis_client(url: &str, settings: &config::Fleet) -> Result<redis::Client, TlsError> {
    let unusable = |cause: redis::RedisError| TlsError(format!("[fleet]: {}", cause.category()));
    let mut info = url.into_connection_info().map_err(unusable)?;

    if let Some(password_file) = &settings.password_file {
        let Ok(password) = str::from_utf8(password_file.expose()) else {
            return Err(TlsError("fleet.password_file must be UTF-8".to_owned()));
        };
        let redis_settings = info.redis_settings().clone().set_password(password);
        info = info.set_redis_settings(redis_settings);
    }

    let tcp_settings = info.tcp_settings().clone().set_nodelay(true);
    info = info.set_tcp_settings(tcp_settings);

    let client = match &settings.ca_file {
        None => redis::Client::open(info),
        Some(ca_file) => {
            let root_cert = Some(tls::checked_ca_pem(ca_file)?);
            redis::Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert })
        }
    };
    client.map_err(unusable)
}

/// Formats `bytes` as lower-case hexadecimal digits.
fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
