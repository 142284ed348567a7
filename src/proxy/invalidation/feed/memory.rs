//! What a watch keeps from one connection to the next, over a reload, and in a snapshot.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::BufMut;
use parking_lot::{Mutex, RwLock};

use super::listing::Listing;
use crate::cache::{FeedLiveness, Partition};
use crate::clock::{Time, put_duration, take_duration};
use crate::ldap::{Dn, Match};
use crate::proxy::invalidation::codec::{put_list, take_list, take_partition, take_u64};
use crate::proxy::invalidation::hash::{Digest, digest};

/// The lasting state of the watch of one subtree by one identity.
pub struct WatchMemory {
    /// The digest of the base and the identity, which is the same in every process.
    pub id: Digest,
    /// The task that runs the watch holds this lock, so its successor after a reload waits for it.
    pub(super) progress: tokio::sync::Mutex<Progress>,
    /// For each public identity, how recently the feed has vouched for its answers.
    liveness: Mutex<HashMap<Partition, Arc<FeedLiveness>>>,
    /// The naming contexts below the watch's base. A server may keep them apart from the one that
    /// holds the base, and then leaves them out of the feed and of the listing.
    nested_contexts: RwLock<Vec<Dn>>,
}

/// How far a watch has followed the directory.
#[derive(Default)]
pub(super) struct Progress {
    /// The entries as they were last seen. It is absent until the feed has first run.
    pub listing: Option<Listing>,
    /// The time up to which the listing is known to have followed every change.
    pub followed_until: Time,
}

impl WatchMemory {
    /// Makes the memory of a watch that has never run.
    pub fn new(id: Digest) -> Self {
        Self {
            id,
            progress: Default::default(),
            liveness: Mutex::default(),
            nested_contexts: RwLock::default(),
        }
    }

    /// Returns the ID of the watch of `base` by the identity of `partition`.
    pub fn id_of(base: &Dn, partition: Partition) -> Digest {
        digest([base.to_text().as_bytes(), &partition.0])
    }

    /// Returns how recently the feed has vouched for the answers of `partition`.
    pub fn liveness(&self, partition: Partition) -> Arc<FeedLiveness> {
        Arc::clone(self.liveness.lock().entry(partition).or_default())
    }

    /// Tells whether `dn` may lie in a naming context below the watch's base, for which the feed
    /// does not vouch.
    pub fn may_be_in_nested_context(&self, dn: &Dn) -> bool {
        self.nested_contexts.read().iter().any(|context| dn.lies_under(context) != Match::No)
    }

    /// Takes note of those of the server's `naming_contexts` that lie below the watch's `base`.
    pub(super) fn note_naming_contexts(&self, naming_contexts: &[Vec<u8>], base: &[u8]) {
        let Some(base) = Dn::parse_leniently(base) else { return };
        let is_nested = |context: &Dn| {
            context.lies_under(&base) != Match::No && base.lies_under(context) == Match::No
        };

        let contexts = naming_contexts.iter().filter_map(|text| Dn::parse_leniently(text));
        *self.nested_contexts.write() = contexts.filter(is_nested).collect();
    }

    /// Returns its saved form, with ages as of `now`. Returns `None` if the watch has never run, or
    /// still does.
    pub fn save(&self, now: Time) -> Option<Vec<u8>> {
        let mut progress = self.progress.try_lock().ok()?;

        let mut out = Vec::new();
        out.put_u64(self.id);
        put_duration(&mut out, now.since(progress.followed_until));
        put_list(&mut out, self.liveness.lock().iter(), |out, (partition, liveness)| {
            out.put_slice(&partition.0);
            put_duration(out, now.since(liveness.alive_at()));
        });
        progress.listing.as_mut()?.encode(&mut out);
        Some(out)
    }

    /// Takes up what [`Self::save`] returned at `saved_at`. Returns `None` and changes nothing if
    /// that is damaged or another watch's, or if this watch has started.
    pub fn restore(&self, mut bytes: &[u8], saved_at: Time) -> Option<()> {
        let bytes = &mut bytes;
        take_u64(bytes).filter(|id| *id == self.id)?;
        let followed_until = saved_at - take_duration(bytes)?;
        let alive_times = take_list(bytes, |bytes| {
            Some((take_partition(bytes)?, saved_at - take_duration(bytes)?))
        })?;
        let listing = Some(Listing::decode(bytes)?);

        *self.progress.try_lock().ok()? = Progress { listing, followed_until };
        for (partition, alive_at) in alive_times {
            self.liveness(partition).confirm(alive_at, Time::ZERO);
        }
        Some(())
    }
}
