//! Tries Redis as a replica would use it, for `ttldap check`. It writes only to keys that no
//! replica reads.

use redis::InfoDict;

use super::primary::test_role;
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
        let mut answers = Vec::new();
        for sentinel in &self.locator.sentinels {
            let answer = self.locator.ask_sentinel(sentinel).await;
            answers.push(answer.map(|(_, primary)| match primary {
                Endpoint::Tcp { host, port, .. } => format!("{host}:{port}"),
                Endpoint::Unix(path) => path.display().to_string(),
            }));
        }
        answers
    }

    /// Connects to the primary, and tries each command that a replica needs. Returns its
    /// `maxmemory-policy`, if it tells that.
    pub async fn inspect(&self) -> Result<Option<String>, FleetError> {
        let mut connection = self.locator.dialer.open(&self.locator.find().await?).await?;

        // A replica does not need this command, so access rules may forbid it.
        let info = redis::cmd("INFO").query_async::<InfoDict>(&mut connection).await.ok();
        let field = |name: &str| info.as_ref()?.get::<String>(name);
        if field("cluster_enabled").as_deref() == Some("1") {
            return Err(FleetError::Cluster);
        }
        test_role(&mut connection).await?;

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
