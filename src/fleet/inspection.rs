//! Tries Redis as a replica would use it, for `ttldap check`. It writes only to keys that no
//! replica reads.

use redis::InfoDict;

use super::sentinels::Opinion;
use super::{Fleet, FleetError};
use crate::config::Endpoint;

/// The number of milliseconds after which Redis deletes the key that is set.
const KEY_LIFETIME_MILLIS: u64 = 1000;

/// The ways in which the proxy can log in to Redis.
pub enum Login {
    /// It sends a password.
    Password,
    /// It sends none, and so is the default user.
    None,
    /// The URL names this user but there is no password, so the name is not sent either.
    UserWithoutPassword(String),
}

impl Fleet {
    /// Returns how the proxy logs in, without connecting.
    pub fn login(&self) -> Login {
        let login = &self.locator.configured.login;
        match (login.username(), login.password()) {
            (_, Some(_)) => Login::Password,
            (Some(user), None) => Login::UserWithoutPassword(user.to_owned()),
            (None, None) => Login::None,
        }
    }

    /// Returns whether something other than a password limits who can connect.
    pub fn is_closed_to_others(&self) -> bool {
        self.settings.cert.is_some()
            || matches!(self.locator.configured.endpoint, Endpoint::Unix(_))
    }

    /// Asks each of `fleet.sentinels`, and returns the address of the primary that each names.
    pub async fn inspect_sentinels(&self) -> Vec<Result<String, FleetError>> {
        let Some(sentinels) = &self.locator.sentinels else { return Vec::new() };
        let address_in = |opinion: Opinion| match opinion.primary {
            Endpoint::Tcp { host, port, .. } => format!("{host}:{port}"),
            Endpoint::Unix(path) => path.display().to_string(),
        };
        let answers = sentinels.ask_all(&self.locator.dialer).await;
        answers.into_iter().map(|answer| answer.map(address_in)).collect()
    }

    /// Connects to the primary, and tries each command that a replica needs. Returns its
    /// `maxmemory-policy`, if it tells that.
    pub async fn inspect(&self) -> Result<Option<String>, FleetError> {
        let mut connection = self.connect_to_primary().await?.connection;

        // A replica does not need this command, so access rules may forbid it.
        let info = redis::cmd("INFO").query_async::<InfoDict>(&mut connection).await.ok();
        let field = |name: &str| info.as_ref()?.get::<String>(name);
        if field("cluster_enabled").as_deref() == Some("1") {
            return Err(FleetError::Cluster);
        }
        if info.is_none() {
            // Even a cluster of one node refuses these keys, which are in different slots.
            let keys = [self.key("check-{a}"), self.key("check-{b}")];
            let mut command = redis::cmd("XREAD");
            command.arg(("STREAMS", &keys, "$", "$")).exec_async(&mut connection).await?;
        }

        let check_key = self.key("check");
        let mut commands = redis::pipe();
        commands.cmd("TIME");
        commands.cmd("SET").arg((&check_key, "", "PX", KEY_LIFETIME_MILLIS));
        commands.cmd("GETRANGE").arg((&check_key, 0, 0));
        commands.cmd("XRANGE").arg((self.log_key(), "-", "+", "COUNT", 1));
        commands.cmd("XREAD").arg(("STREAMS", self.log_key(), "$"));
        commands.cmd("XADD").arg((self.key("check-log"), "MAXLEN", 0, "*", "check", ""));
        commands.exec_async(&mut connection).await?;
        Ok(field("maxmemory_policy"))
    }
}
