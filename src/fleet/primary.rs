//! Finds Redis's primary, and notices when a server has stopped being it.
//!
//! A demoted server keeps its connections and still answers reads, so nothing fails by itself.
//! Each connection that writes is therefore tested once a second. The sentinels, or the name in
//! `fleet.url`, may lead to a new primary while the old one still takes writes, so those are
//! watched too.

use std::convert::Infallible;
use std::time::Duration;

use redis::Value;
use tokio::time::sleep;

use super::connection::{Connection, Dialer, Target};
use super::sentinels::Sentinels;
use super::{Fleet, FleetError};
use crate::config;
use crate::tls::TlsError;

/// How often a server is tested, and the sentinels are asked.
pub(super) const TEST_INTERVAL: Duration = Duration::from_secs(1);

/// How often the name of the server in use is resolved again.
const RESOLVE_INTERVAL: Duration = Duration::from_secs(5);

/// Where the primary is, as `[fleet]` describes it.
pub(super) struct Locator {
    /// What `fleet.url` says. With sentinels, its host is the name under which they know it.
    pub configured: Target,
    pub sentinels: Option<Sentinels>,
    pub dialer: Dialer,
}

/// A server that has just been found to be the primary.
pub(super) struct Primary {
    /// How to open more connections to it.
    pub target: Target,
    /// The connection on which it was tested.
    pub connection: Connection,
    /// Whether it tells its role, which access rules may forbid.
    pub tells_role: bool,
}

impl Locator {
    /// Fails if a URL, a password or the TLS settings are unusable.
    pub fn new(url: &config::RedisUrl, settings: &config::Fleet) -> Result<Self, TlsError> {
        let configured = Target::new(url, settings.password_file.as_ref(), "fleet.password_file")?;
        let sentinels = Sentinels::new(settings, &configured.endpoint)?;
        Ok(Self { configured, sentinels, dialer: Dialer::new(settings)? })
    }

    /// Fails once the sentinels or DNS lead elsewhere than to `current`. That they do not answer is
    /// no reason to leave a server that works.
    pub async fn until_moved(&self, current: &Target) -> Result<Infallible, FleetError> {
        let Some(sentinels) = &self.sentinels else { return until_renamed(current).await };
        tokio::select! {
            moved = sentinels.until_moved(&self.dialer, &current.endpoint) => moved,
            renamed = until_renamed(current) => renamed,
        }
    }

    /// Returns each address at which the primary may be now.
    async fn candidates(&self) -> Result<Vec<Target>, FleetError> {
        let mut target = self.configured.clone();
        if let Some(sentinels) = &self.sentinels {
            target.endpoint = sentinels.find(&self.dialer).await?;
        }
        target.resolve().await
    }
}

impl Fleet {
    /// Finds the primary, and connects to it.
    pub(super) async fn connect_to_primary(&self) -> Result<Primary, FleetError> {
        let result = self.try_candidates().await;
        if let Some(sentinels) = &self.locator.sentinels {
            sentinels.note_attempt(result.is_err());
        }
        result
    }

    /// Tries each address of the primary's name, since some may be those of Redis's own replicas.
    async fn try_candidates(&self) -> Result<Primary, FleetError> {
        let mut errors = Vec::new();
        for target in self.locator.candidates().await? {
            match self.try_as_primary(target).await {
                Ok(primary) => return Ok(primary),
                Err(error) => errors.push(error),
            }
        }

        // A server that was reached has more to say than one that was not.
        let error = errors.into_iter().min_by_key(|it| matches!(it, FleetError::Connect(_)));
        Err(error.unwrap_or(FleetError::Other("its name has no address")))
    }

    async fn try_as_primary(&self, target: Target) -> Result<Primary, FleetError> {
        let mut connection = self.locator.dialer.open(&target).await?;
        let tells_role = test_role(&mut connection).await?;
        self.test_writing(&mut connection).await?;
        Ok(Primary { target, connection, tells_role })
    }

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

/// Fails if the server of `connection` says that it is a sentinel or one of Redis's own replicas.
/// With `replica-read-only no`, the latter shows in no other way. Returns whether the server tells
/// its role, which access rules may forbid.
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

/// Fails once the name of `current` no longer has its address.
async fn until_renamed(current: &Target) -> Result<Infallible, FleetError> {
    loop {
        sleep(RESOLVE_INTERVAL).await;
        if let Ok(targets) = current.resolve().await
            && targets.iter().all(|it| it.address != current.address)
        {
            return Err(FleetError::Other("its name now leads to another address"));
        }
    }
}
