//! Remembers how the directory last responded to an anonymous bind, since the proxy answers those
//! itself.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Servers;
use crate::clock::Time;
use crate::ldap::{self, ResultCode, build, op};

/// How often a refusal of anonymous binds is confirmed while clients keep meeting it.
const REFUSAL_RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// What the proxy knows of how the directory treats anonymous binds.
pub(super) struct AnonymousBind {
    /// The body (operation and controls) of the directory's latest response to one.
    response: Bytes,
    /// The time at which that response came, or at which a recheck was last started.
    checked_at: Time,
}

/// Success is assumed until the first response.
impl Default for AnonymousBind {
    fn default() -> Self {
        Self {
            response: build::response(op::BIND, ResultCode::Success, ""),
            checked_at: Time::ZERO,
        }
    }
}

impl AnonymousBind {
    /// Takes note of a response that has just come.
    pub fn note(&mut self, response: &[u8]) {
        *self = Self { response: Bytes::copy_from_slice(response), checked_at: Time::now() };
    }
}

impl Servers {
    /// Returns the body of the response to give to a client's anonymous bind, which is the one that
    /// the directory last gave. This never waits for the directory.
    ///
    /// If that response is a refusal, the directory is asked again in the background from time to
    /// time. Refused clients send no searches, so nothing else would notice a change.
    pub fn anonymous_bind(self: &Arc<Self>, now: Time) -> Bytes {
        let mut latest = self.anonymous_bind.lock();

        let is_recheck_due = now >= latest.checked_at + REFUSAL_RECHECK_INTERVAL;
        if is_recheck_due && !ldap::has_code(&latest.response, ResultCode::Success) {
            latest.checked_at = now;
            let servers = Arc::clone(self);
            tokio::spawn(async move {
                // Binding is enough, because `open_and_bind` stores the response.
                if let Ok(connection) = servers.connect_anonymously().await {
                    connection.close();
                }
            });
        }

        latest.response.clone()
    }
}
