//! The limits on a server's silence, which every connection carries.

use std::time::Duration;

use crate::config;

/// How long a server may stay silent. Each is the key of the same name under `[upstream]`.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub timeout: Duration,
    pub search_timeout: Duration,
    pub bind_timeout: Duration,
}

impl Timeouts {
    /// Takes them from the `[upstream]` table.
    pub(super) fn of(settings: &config::Upstream) -> Self {
        let config::Upstream { timeout, search_timeout, bind_timeout, .. } = *settings;
        Self { timeout, search_timeout, bind_timeout }
    }

    /// Returns after how much silence a request that may take `limit` counts as slow. Its server
    /// then gets a health check, which has time to end before the request fails.
    pub fn slow_after(&self, limit: Duration) -> Duration {
        self.timeout.min(limit) / 2
    }
}
