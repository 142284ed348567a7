//! Enforces `limits.max_request_memory`, which bounds the requests that all clients together make
//! the proxy hold.
//!
//! The process has one total. After each turn of its event loop, a client replaces its part of that
//! total with what it holds now.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Client, StopReason};
use crate::ldap::ResultCode;
use crate::proxy::Generation;

/// The bytes of requests that each client may hold without being counted.
const UNCOUNTED_BYTES: usize = 64 * 1024;

/// One client's part of the total, which is subtracted again when this is dropped.
pub(super) struct RequestMemoryGuard {
    /// One configuration's running state. It leads to the total, which no reload replaces.
    generation: Arc<Generation>,
    /// The number of bytes that were added.
    size: usize,
}

impl Drop for RequestMemoryGuard {
    fn drop(&mut self) {
        self.generation.process.request_memory.fetch_sub(self.size, Ordering::Relaxed);
    }
}

impl Client {
    /// Updates the client's part of the total, and fails if the client must be disconnected.
    ///
    /// That happens only to a client whose part grows while the total is over the limit. So small
    /// requests always pass.
    pub(super) fn enforce_request_memory(&mut self) -> Result<(), StopReason> {
        let size = self.held_request_bytes().saturating_sub(UNCOUNTED_BYTES);

        // The old guard is dropped here, so that the total below does not count the client twice.
        let previous_size = self.request_memory.take().map_or(0, |guard| guard.size);
        if size == 0 {
            return Ok(());
        }

        let total = &self.generation.process.request_memory;
        let size_of_others = total.fetch_add(size, Ordering::Relaxed);
        let generation = Arc::clone(&self.generation);
        self.request_memory = Some(RequestMemoryGuard { generation, size });

        let limit = self.generation.config.limits.max_request_memory.0;
        if size > previous_size && size_of_others + size > limit {
            let cause = "large requests have used up limits.max_request_memory";
            return Err(StopReason::disconnect(ResultCode::Busy, cause));
        }
        Ok(())
    }

    /// Returns the bytes of requests that the proxy holds for this client: those that have not
    /// started, those in the shared pool, and those not yet written to the directory.
    #[inline]
    fn held_request_bytes(&self) -> usize {
        let input = self.stream.input().len();
        let deferred = self.deferred_request.as_ref().map_or(0, |request| request.raw().len());
        let pooled = self.pooled_ops.as_ref().map_or(0, |pooled_ops| pooled_ops.request_bytes());
        let unsent = self.own_connection.as_ref().map_or(0, |connection| connection.unsent_bytes());
        input + deferred + pooled + unsent
    }
}
