//! Looks for entries that have come, gone or changed without a report, by listing their names and
//! change stamps now and then.
//!
//! A server reports only what the watch's identity may read. So nothing comes for an entry that is
//! moved or changed out of its sight, and Active Directory shows deletes only to some accounts.
//! OpenLDAP's feed may also leave out a whole subordinate database. Without audits, a watch's long
//! lifetimes would keep such an entry alive.

use std::collections::{HashMap, HashSet};
use std::pin::Pin;
use std::time::Duration;

use tokio::time::sleep;
use tracing::debug;

use super::context::{Source, Watch, identify, watched_attributes};
use super::listing::{CHANGE_STAMPS, EntryKey, Listed, Listing, StampHash};
use crate::clock::Time;
use crate::ldap::{Entry, build};
use crate::proxy::invalidation::reader::READ_TIMEOUT;
use crate::upstream::Failure;

/// How many new or changed entries one audit reads, and how many bytes those may have. The next
/// reads more.
const MAX_READ_ENTRIES: usize = 1000;
const MAX_READ_BYTES: usize = 16 << 20;

/// The shortest time between two audits.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
/// The pause after an audit is at least this many times as long as that audit has taken.
const PAUSE_FACTOR: u32 = 20;

/// Runs the audits of one connection of a feed, one after another. The feed's reports go on being
/// read while an audit lists.
pub struct AuditSchedule<'a> {
    source: Source<'a>,
    /// When the next audit starts. While one is under way, it is when that one started.
    starts_at: Time,
    under_way: Option<Pin<Box<dyn Future<Output = AuditResult> + Send + 'a>>>,
}

type AuditResult = Result<Findings, Failure>;

/// How the directory differs from the listing as that was at the start of an audit.
#[derive(Default)]
pub struct Findings {
    missing: Vec<EntryKey>,
    changed: Vec<ChangedEntry>,
}

/// An entry that the listing lacked, or had with another change stamp.
struct ChangedEntry {
    body: Vec<u8>,
    /// Its stamp in the listing, if it was there.
    listed_stamp: Option<StampHash>,
}

impl<'a> AuditSchedule<'a> {
    /// Makes the schedule for a watch that has just listed its entries.
    pub fn new(source: Source<'a>) -> Self {
        Self { source, starts_at: next_start(source.watch, Duration::ZERO), under_way: None }
    }

    /// Completes with the findings of the next audit of `listing`. If it is cancelled, the next
    /// call goes on with the same audit.
    pub async fn next(&mut self, listing: &Listing) -> Findings {
        let source = self.source;
        let under_way = match &mut self.under_way {
            Some(under_way) => under_way,
            None if self.starts_at == Time::NEVER || !listing.is_complete => {
                std::future::pending().await
            }
            None => {
                sleep(self.starts_at.since(Time::now())).await;
                self.under_way.insert(Box::pin(audit(source, listing.stamps().collect())))
            }
        };
        let result = under_way.await;

        self.under_way = None;
        self.starts_at = next_start(source.watch, Time::now().since(self.starts_at));
        debug!(base = source.watch.base, is_ok = result.is_ok(), "audited the watched entries");
        result.unwrap_or_default()
    }
}

impl Findings {
    /// Invalidates for those that no report has told of since, and updates `listing`.
    pub async fn apply(self, source: Source<'_>, listing: &mut Listing) {
        let schema = source.watch.invalidator.current_schema(READ_TIMEOUT).await;

        for key in self.missing {
            if listing.get(key).is_some() {
                let reading = source.listing_reader(listing, &schema).read_delete(key, None).await;
                source.apply_difference(reading, listing, key).await;
            }
        }
        for ChangedEntry { body, listed_stamp } in &self.changed {
            let Ok(entry) = Entry::parse(body) else { continue };
            let key = Listing::key_of(entry.dn);

            // A report that has come since may be newer than what the audit has read.
            if listing.get(key).map(|listed| listed.stamp) == *listed_stamp {
                let reader = source.listing_reader(listing, &schema);
                let reading = reader.read_entry(entry, Some(key)).await;
                source.apply_difference(reading, listing, identify(body)).await;
            }
        }
    }
}

/// Returns when the next audit is due, if the last has just ended and has `taken` this long.
fn next_start(watch: &Watch, taken: Duration) -> Time {
    let pause = |interval: Duration| interval.max(MIN_INTERVAL).max(taken * PAUSE_FACTOR);
    watch.audit_interval.map_or(Time::NEVER, |interval| Time::now() + pause(interval))
}

/// Compares the names and change stamps in the directory with those that were `listed`. It finds
/// nothing if the directory does not show all the entries.
async fn audit(source: Source<'_>, listed: HashMap<EntryKey, StampHash>) -> AuditResult {
    let mut connection = source.connect(source.watch.partition).await?;

    let mut missing: HashSet<_> = listed.keys().copied().collect();
    let mut changed_names = HashSet::new();
    let visit = |entry: Entry, _: &[u8]| {
        let key = Listing::key_of(entry.dn);
        missing.remove(&key);

        // A stamp that comes only when it is asked for by name is never in the listing.
        let differs = |&stamp| stamp != 0 && stamp != Listed::stamp_of(&entry);
        if listed.get(&key).is_none_or(differs) && changed_names.len() < MAX_READ_ENTRIES {
            changed_names.insert(entry.dn.to_vec());
        }
    };
    if !source.visit_entries(&mut connection, &CHANGE_STAMPS, visit).await? {
        return Ok(Findings::default());
    }

    let mut changed = Vec::new();
    let mut size = 0;
    for dn in changed_names {
        let listed_stamp = listed.get(&Listing::key_of(&dn)).copied();
        let request = build::read_entry(&dn, &watched_attributes(source.protocol));
        let visit = |body: &[u8]| {
            size += body.len();
            if size <= MAX_READ_BYTES {
                changed.push(ChangedEntry { body: body.to_vec(), listed_stamp });
            }
        };
        connection.read(&request, visit).await?;
    }
    connection.close();
    Ok(Findings { missing: missing.into_iter().collect(), changed })
}
