//! Counts what the proxy asks of the directory: connections, requests and their results.
//!
//! Each connection to the directory has a [`Meter`], through which it counts in the process's
//! [`UpstreamTraffic`]. So the counts include the proxy's own requests, such as health checks.

use std::sync::Arc;

use super::{ByLabel, Counter, Operation};
use crate::ldap::{self, result_names};

/// The counts of all connections to the directory since the start.
pub struct UpstreamTraffic {
    /// The requests that were sent, by kind.
    pub operations: ByLabel<Operation, Counter>,
    /// The connections that a server has accepted, including those that are still open.
    pub opened_connections: Counter,
    /// Those of them that have ended.
    pub closed_connections: Counter,
    /// The final responses, by the position of their code in `result_names::NAMES`. The last
    /// counter is for all other codes.
    results: [Counter; result_names::NAMES.len() + 1],
}

/// Counts for one connection, which counts as open until this is dropped.
pub struct Meter(Arc<UpstreamTraffic>);

impl Default for UpstreamTraffic {
    fn default() -> Self {
        Self {
            operations: ByLabel::default(),
            opened_connections: Counter::default(),
            closed_connections: Counter::default(),
            results: std::array::from_fn(|_| Counter::default()),
        }
    }
}

impl UpstreamTraffic {
    /// Counts a connection that has just been opened, and returns its meter.
    pub fn open(self: &Arc<Self>) -> Meter {
        self.opened_connections.increment();
        Meter(Arc::clone(self))
    }

    /// Lists the name of each result code that has occurred, with its count.
    pub fn results(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let names = result_names::NAMES.iter().map(|&(_, name)| name);
        let counts = self.results.iter().map(Counter::get);
        names.chain([result_names::UNLISTED]).zip(counts).filter(|&(_, count)| count > 0)
    }
}

impl Meter {
    /// Counts a request whose operation has this BER tag.
    pub fn count_request(&self, tag: u8) {
        self.0.operations[Operation::of(tag)].increment();
    }

    /// Counts the final response in `body`.
    pub fn count_result(&self, body: &[u8]) {
        let position = ldap::result_code(body).ok().and_then(result_names::position_of);
        self.0.results[position.unwrap_or(result_names::NAMES.len())].increment();
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.0.closed_connections.increment();
    }
}
