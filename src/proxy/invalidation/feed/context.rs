//! One `[[watch]]` with the parts of the proxy that it works with.

use std::sync::Arc;
use std::time::Duration;

use super::listing::{CHANGE_STAMPS, Listing};
use super::memory::WatchMemory;
use super::reports::{Reading, ReportReader};
use crate::cache::Partition;
use crate::ldap::Entry;
use crate::ldap::feed::Protocol;
use crate::proxy::invalidation::hash::{Digest, digest};
use crate::proxy::invalidation::invalidator::{Cause, Invalidator};
use crate::proxy::invalidation::reader::ALL_ATTRIBUTES;
use crate::proxy::invalidation::schema::Schema;
use crate::proxy::partitions::Partitions;
use crate::upstream::{Connection, Failure, ServerId, Servers, SubtreeReader};

/// What following one feed needs.
pub struct Watch {
    /// The DN of the subtree that is watched.
    pub base: String,
    /// The public identity that reads the feed.
    pub partition: Partition,
    /// How often the watch audits its entries. It is absent unless the watch has a
    /// `default_ttl` or a `negative_ttl`.
    pub audit_interval: Option<Duration>,
    /// How often the server is asked whether it is still there.
    pub check_interval: Duration,
    pub memory: Arc<WatchMemory>,
    /// All public identities. The feed's connection is no part of their pools.
    pub partitions: Arc<Partitions>,
    /// Tells which server gets the proxy's requests, since the feed must come from that one.
    pub servers: Arc<Servers>,
    pub invalidator: Arc<Invalidator>,
}

/// The server and the protocol by which a watch gets its reports and lists its entries.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub watch: &'a Watch,
    pub protocol: Protocol,
    /// The DN under which the feed reports.
    pub base: &'a [u8],
    /// The server that the feed comes from.
    pub server: ServerId,
}

impl Watch {
    /// Tells whether another proxy that shares this one's Redis is following the same feed. Its
    /// changes are then in the fleet's log, so this one has missed nothing.
    pub(super) async fn is_followed_by_another_replica(&self) -> bool {
        match self.invalidator.fleet() {
            Some(fleet) => fleet.has_other_follower(self.memory.id).await,
            None => false,
        }
    }
}

impl<'a> Source<'a> {
    /// Returns the reader for one report.
    pub fn report_reader(self, listing: &'a Listing, schema: &'a Schema) -> ReportReader<'a> {
        let Self { watch, protocol, server, .. } = self;
        ReportReader {
            listing,
            protocol,
            partition: watch.partition,
            reader: watch.invalidator.reader(schema, &watch.partitions, server),
            is_catching_up: false,
            is_prompt: false,
        }
    }

    /// Returns the reader for one difference between `listing` and a newer one.
    pub fn listing_reader(self, listing: &'a Listing, schema: &'a Schema) -> ReportReader<'a> {
        ReportReader { is_catching_up: true, ..self.report_reader(listing, schema) }
    }

    /// Opens a connection as the identity of `partition`. It must lead to the feed's server.
    pub async fn connect(self, partition: Partition) -> Result<Connection, Failure> {
        let pool = self.watch.partitions.pool(partition).ok_or_else(requests_have_moved)?;
        let connection = pool.connect().await?;
        if connection.server == self.server { Ok(connection) } else { Err(requests_have_moved()) }
    }

    /// Calls `visit` with each entry under the base, and its body, for some more than once. Tells
    /// whether those were all.
    pub async fn visit_entries(
        self,
        connection: &mut Connection,
        attributes: &[&str],
        visit: impl FnMut(Entry, &[u8]),
    ) -> Result<bool, Failure> {
        let reader = SubtreeReader { base: self.base, attributes, protocol: self.protocol };
        reader.read(connection, visit).await
    }

    /// Invalidates for the `reading` of one report, and updates `listing`. `report` is what
    /// [`identify`] returns for it.
    pub fn apply(self, reading: Reading, listing: &mut Listing, report: Digest) {
        if let Some(change) = &reading.change {
            let report = digest([self.watch.memory.id, report].map(u64::to_be_bytes));
            self.watch.invalidator.invalidate(change, Cause::Feed { report: Some(report) });
        }
        reading.update.apply(listing, self.protocol);
    }

    /// Does the same as [`Self::apply`] for one of many differences between two listings.
    pub async fn apply_difference(self, reading: Reading, listing: &mut Listing, report: Digest) {
        self.apply(reading, listing, report);

        // The fleet's queue must get the chance to drain.
        tokio::task::yield_now().await;
    }
}

/// Returns the failure of a feed whose server no longer gets the proxy's requests.
pub(super) fn requests_have_moved() -> Failure {
    Failure::lost("requests have moved to another upstream")
}

/// Returns the attribute list with which entries are listed and reported under `protocol`.
pub(super) fn watched_attributes(protocol: Protocol) -> Vec<&'static str> {
    ALL_ATTRIBUTES.into_iter().chain(protocol.id_attribute()).collect()
}

/// Returns a digest that is the same for one report in every replica's feed. It goes to Redis, so
/// it covers only the entry's name and change stamps.
pub(super) fn identify(body: &[u8]) -> Digest {
    let Ok(entry) = Entry::parse(body) else { return digest([body]) };
    let stamps = CHANGE_STAMPS.into_iter().flat_map(|it| entry.values(it));
    digest(std::iter::once(entry.dn).chain(stamps))
}
