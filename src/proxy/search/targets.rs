//! Reads the lifetimes of the entries that a search with the dereference control has pulled in,
//! which are its *targets*.
//!
//! That takes a second search, which asks the targets for nothing else. Adding those attributes to
//! the client's own control would alter its answer: 389 DS leaves out a target of which no
//! requested attribute is readable, and OpenLDAP refuses a name that its schema lacks.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::LifetimeSummary;
use crate::clock::{AtomicTime, Time};
use crate::ldap::deref::{self, DerefRequest};
use crate::ldap::{self, Entry, NO_ATTRIBUTES, ResultCode, Search};
use crate::policy::{self, EntryLifetime};
use crate::upstream::Pool;

/// The attributes that decide a lifetime. A server's schema may lack the first, or the first two.
const LIFETIME_ATTRIBUTES: [&str; 3] = ["ttl", "entryTtl", "objectClass"];

/// For how long a server that has refused one of them is not asked for it.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(10);

/// Reads targets' lifetimes for one generation (one configuration's running state).
#[derive(Default)]
pub struct TargetReader {
    /// When each of the [`LIFETIME_ATTRIBUTES`] was last refused.
    refused_at: [AtomicTime; LIFETIME_ATTRIBUTES.len()],
    hasher: std::hash::RandomState,
}

/// The hash of a target's name, as the server spelled it.
pub(super) type TargetId = u64;

impl TargetReader {
    /// Returns what tells `target` from others.
    pub(super) fn id_of(&self, target: &Entry) -> TargetId {
        self.hasher.hash_one(target.dn)
    }

    /// Returns `lifetimes` with those of the targets of `search` added. Returns `None` if the
    /// directory does not tell that of each of the `targets` that the answer has had.
    pub(super) async fn add_lifetimes(
        &self,
        search: &Search<'_>,
        pool: &Arc<Pool>,
        targets: &[TargetId],
        lifetimes: LifetimeSummary,
    ) -> Option<LifetimeSummary> {
        let dereference = DerefRequest::among(search.controls).ok()??;
        let bare_search = search.with_attributes([NO_ATTRIBUTES.as_bytes()]);
        let mut refused = Vec::new();

        for (first, refused_at) in self.refused_at.iter().enumerate() {
            if Time::now() < refused_at.get() + REFUSAL_LIFETIME {
                continue;
            }

            let request = dereference.put_into(&bare_search, &LIFETIME_ATTRIBUTES[first..]);
            let mut tally =
                Tally { lifetimes, unseen: targets.iter().copied().collect(), is_malformed: false };
            let done = pool.read(&request, |body| tally.add(body, self)).await.ok()?;
            if ldap::has_code(done.body(), ResultCode::ProtocolError) {
                refused.push(refused_at);
                continue;
            }
            if !policy::is_complete(done.body()) || tally.is_malformed {
                return None;
            }

            // Only a success without them shows that those attributes were the cause.
            for refused_at in refused {
                refused_at.advance(Time::now());
            }
            // A target may have gone between the two searches, and its lifetime with it.
            return tally.unseen.is_empty().then_some(tally.lifetimes);
        }
        None
    }
}

/// What the responses to the second search have shown so far.
struct Tally {
    lifetimes: LifetimeSummary,
    /// The answer's targets that have not come again yet.
    unseen: HashSet<TargetId>,
    is_malformed: bool,
}

impl Tally {
    fn add(&mut self, body: &[u8], reader: &TargetReader) {
        let Ok(entry) = Entry::parse(body) else { return };
        let Ok(targets) = deref::targets_of(&entry) else {
            self.is_malformed = true;
            return;
        };

        for target in targets {
            self.unseen.remove(&reader.id_of(&target));
            let lifetime = match EntryLifetime::of(&target, false) {
                // Through this control, OpenLDAP shows the time that was granted, not what is left.
                EntryLifetime::Dynamic(_) => EntryLifetime::Dynamic(Duration::ZERO),
                lifetime => lifetime,
            };
            lifetime.add_target_to(&mut self.lifetimes);
        }
    }
}
