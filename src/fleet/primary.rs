//! Finds Redis's primary, and notices when a server has stopped being it.
//!
//! A demoted server keeps its connections and still answers reads, so nothing fails by itself.
//! Each connection that writes is therefore tested once a second, and any sentinels are asked as
//! often, since they name a new primary some time before they demote the old one.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use redis::Value;
use tokio::time::sleep;

use super::connection::{Connection, Dialer, Target};
use super::{Fleet, FleetError};
use crate::config::{self, Endpoint};
use crate::tls::TlsError;

/// How often a server is tested, and the sentinels are asked.
pub(super) const TEST_INTERVAL: Duration = Duration::from_secs(1);

/// The port of a sentinel whose URL names none.
const SENTINEL_PORT: u16 = 26379;

/// Where the primary is, as `[fleet]` describes it.
pub(super) struct Locator {
    /// What `fleet.url` says. With sentinels, its host is the name under which they know it.
    pub configured: Target,
    pub sentinels: Vec<Target>,
    /// The position of the sentinel that last answered, which is asked first.
    first_sentinel: AtomicUsize,
    pub dialer: Dialer,
}

impl Locator {
    /// Fails if a URL, a password or the TLS settings are unusable.
    pub fn new(url: &config::RedisUrl, settings: &config::Fleet) -> Result<Self, TlsError> {
        let mut sentinels = Vec::new();
        for url in &settings.sentinels {
            let password_file = settings.sentinel_password_file.as_ref();
            let mut sentinel = Target::new(url, password_file, "fleet.sentinel_password_file")?;
            if let Endpoint::Tcp { port, .. } = &mut sentinel.endpoint
                && !url.has_port()
            {
                *port = SENTINEL_PORT;
            }
            sentinels.push(sentinel);
        }

        Ok(Self {
            configured: Target::new(url, settings.password_file.as_ref(), "fleet.password_file")?,
            sentinels,
            first_sentinel: AtomicUsize::new(0),
            dialer: Dialer::new(settings)?,
        })
    }

    /// Returns the server that should be the primary now.
    pub async fn find(&self) -> Result<Target, FleetError> {
        if self.sentinels.is_empty() {
            return Ok(self.configured.clone());
        }
        let (_, endpoint) = self.ask_any_sentinel().await?;
        Ok(Target { endpoint, ..self.configured.clone() })
    }

    /// Fails once a sentinel names another primary than `current`. That no sentinel answers is no
    /// reason to leave a server that works.
    pub async fn until_moved(&self, current: &Target) -> Result<Infallible, FleetError> {
        if self.sentinels.is_empty() {
            return std::future::pending().await;
        }

        loop {
            if let Ok((mut sentinel, mut named)) = self.ask_any_sentinel().await {
                loop {
                    if named != current.endpoint {
                        return Err(FleetError::Other("the sentinels name another primary"));
                    }
                    sleep(TEST_INTERVAL).await;
                    let Ok(answer) = self.ask(&mut sentinel).await else { break };
                    named = answer;
                }
            }
            sleep(TEST_INTERVAL).await;
        }
    }

    /// Has the next search for the primary start at another sentinel, because the server that this
    /// one named is of no use. A sentinel that is cut off from the others names the old primary.
    pub fn distrust_sentinel(&self) {
        self.first_sentinel.fetch_add(1, Ordering::Relaxed);
    }

    /// Connects to `sentinel`, and asks it for the primary.
    pub async fn ask_sentinel(
        &self,
        sentinel: &Target,
    ) -> Result<(Connection, Endpoint), FleetError> {
        let mut connection = self.dialer.open(sentinel).await?;
        let endpoint = self.ask(&mut connection).await?;
        Ok((connection, endpoint))
    }

    /// Asks one sentinel after another, until one names the primary.
    async fn ask_any_sentinel(&self) -> Result<(Connection, Endpoint), FleetError> {
        let first = self.first_sentinel.load(Ordering::Relaxed);
        let mut last_error = FleetError::Other("there is none");
        for offset in 0..self.sentinels.len() {
            let position = (first + offset) % self.sentinels.len();
            match self.ask_sentinel(&self.sentinels[position]).await {
                Ok(answer) => {
                    self.first_sentinel.store(position, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(error) => last_error = error,
            }
        }
        Err(FleetError::NoSentinel(Box::new(last_error)))
    }

    async fn ask(&self, sentinel: &mut Connection) -> Result<Endpoint, FleetError> {
        let unknown = FleetError::Other("it knows no primary by the name in fleet.url");
        let Endpoint::Tcp { host: name, is_tls, .. } = &self.configured.endpoint else {
            return Err(unknown);
        };

        let mut command = redis::cmd("SENTINEL");
        command.arg(("GET-MASTER-ADDR-BY-NAME", name));
        let address: Option<(String, u16)> = command.query_async(sentinel).await?;
        let (host, port) = address.ok_or(unknown)?;
        Ok(Endpoint::Tcp { host, port, is_tls: *is_tls })
    }
}

impl Fleet {
    /// Fails unless the server of `connection` takes writes. It changes nothing there.
    pub(super) async fn test_writing(&self, connection: &mut Connection) -> Result<(), FleetError> {
        // `XX` sets only a key that exists, and nothing makes this one.
        let mut command = redis::cmd("SET");
        command.arg((self.key("absent"), "", "XX"));
        match command.exec_async(connection).await {
            // A server that is full still serves what it has.
            Err(error) if error.code() == Some("OOM") => Ok(()),
            result => Ok(result?),
        }
    }
}

/// Fails if the server of `connection` says that it is a replica, which one with `replica-read-only
/// no` shows in no other way. Returns whether it tells its role, which access rules may forbid.
pub(super) async fn test_role(connection: &mut Connection) -> Result<bool, FleetError> {
    match redis::cmd("ROLE").query_async::<Vec<Value>>(connection).await {
        Ok(role) if role.first() == Some(&Value::BulkString(b"slave".to_vec())) => {
            Err(FleetError::Replica)
        }
        Ok(role) if role.first() == Some(&Value::BulkString(b"sentinel".to_vec())) => {
            Err(FleetError::Sentinel)
        }
        Ok(_) => Ok(true),
        Err(error) if error.is_io_error() => Err(error.into()),
        Err(_) => Ok(false),
    }
}
