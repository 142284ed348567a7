//! Reads the lifetimes of the entries that a search with the dereference control has pulled in,
//! which are its *targets*.
//!
//! That takes a second search, which asks the targets for nothing else. Adding those attributes to
//! the client's own control would alter its answer: 389 DS leaves out a target of which no
//! requested attribute is readable, and OpenLDAP refuses a name that its schema lacks.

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
}

impl TargetReader {
    /// Returns `lifetimes` with those of the targets of `search` added. Its answer has had
    /// `target_count` of them. Returns `None` if the directory does not tell.
    pub(super) async fn add_lifetimes(
        &self,
        search: &Search<'_>,
        pool: &Arc<Pool>,
        target_count: usize,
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
            let mut tally = Tally { lifetimes, target_count: 0, is_malformed: false };
            let done = pool.read(&request, |body| tally.add(body)).await.ok()?;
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
            // A target that shows none of the attributes may have been left out.
            tally.lifetimes.has_unstated |= tally.target_count < target_count;
            return Some(tally.lifetimes);
        }
        None
    }
}

/// What the responses to the second search have shown so far.
struct Tally {
    lifetimes: LifetimeSummary,
    target_count: usize,
    is_malformed: bool,
}

impl Tally {
    fn add(&mut self, body: &[u8]) {
        let Ok(entry) = Entry::parse(body) else { return };
        let Ok(targets) = deref::targets_of(&entry) else {
            self.is_malformed = true;
            return;
        };

        self.target_count += targets.len();
        for target in targets {
            EntryLifetime::of(&target, false).add_target_to(&mut self.lifetimes);
        }
    }
}
