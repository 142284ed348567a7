//! Finds out what a watch has missed, by listing the entries under its base.
//!
//! The feed is already running then, so nothing falls between the two. Each entry that differs from
//! the earlier listing is read like a report. That works alike for all three protocols, and needs
//! no change log on the server.

use std::collections::HashSet;

use tracing::{info, warn};

use super::context::{Source, identify, watched_attributes};
use super::listing::{EntryKey, Listed, Listing};
use super::memory::Progress;
use super::reports::ReportReader;
use crate::cache::Partition;
use crate::clock::Time;
use crate::ldap::build;
use crate::ldap::{self, Entry, NO_ATTRIBUTES};
use crate::metrics::WideCause;
use crate::proxy::invalidation::change::{
    Change, Delta, EntryChange, EntryState, Extent, Selector, Subject, Values, View, resolve,
};
use crate::proxy::invalidation::invalidator::Cause;
use crate::proxy::invalidation::schema::{AttributeId, Kind, Role, Schema};
use crate::upstream::{Connection, Failure};

/// How many entries may have changed, and how many bytes they may have. With more, everything is
/// invalidated instead.
const MAX_CHANGED_ENTRIES: usize = 10_000;
const MAX_CHANGED_BYTES: usize = 32 << 20;

/// How many entries that another identity has listed and the watch has not are looked for again.
/// They may just have been added.
const MAX_SECOND_LOOKS: usize = 32;

/// One catching up, on a connection of its own.
pub struct CatchUp<'a> {
    pub source: Source<'a>,
    pub schema: &'a Schema,
    /// The RFC 4533 cookie from which the feed has started, if it has just done so.
    pub cookie: &'a [u8],
}

/// How the entries differ from a listing.
#[derive(Default)]
struct Differences {
    /// The entries that are new or have changed, as the server has sent them.
    changed: Vec<Vec<u8>>,
    changed_bytes: usize,
    seen: HashSet<EntryKey, ahash::RandomState>,
    /// The attributes that any entry shows.
    shown: HashSet<AttributeId>,
    /// Whether an entry shows no change stamp, so that it may have changed unseen.
    lacks_stamp: bool,
}

impl CatchUp<'_> {
    /// Invalidates for all that has changed since `progress`, and brings that up to date. Returns
    /// the identities for whose answers the feed vouches.
    pub async fn run(&self, progress: &mut Progress) -> Result<Vec<Partition>, Failure> {
        let watch = self.source.watch;
        let mut connection = self.source.connect(watch.partition).await?;

        // What another replica has passed on needs no catching up, and doing it all the same would
        // cost every replica the answers of the break.
        let has_other_follower =
            progress.listing.is_some() && watch.is_followed_by_another_replica().await;
        let has_caught_up = match &mut progress.listing {
            None => false,
            Some(_) if has_other_follower => false,
            Some(listing) if listing.is_complete => self.compare(&mut connection, listing).await?,
            // A listing that lacks entries cannot show what has gone, but the cookie can show that
            // nothing has changed.
            Some(listing) => !self.cookie.is_empty() && listing.cookie == self.cookie,
        };

        if has_caught_up {
            let change = Change::RequestedWithin(Time::now().since(progress.followed_until));
            watch.invalidator.invalidate(&change, Cause::Feed { report: None });
        } else {
            progress.listing = None;
            let listing = self.list(&mut connection).await?;

            // The other replica must also have passed on what changed during the listing.
            if !watch.is_followed_by_another_replica().await {
                let change = Change::everything(WideCause::FeedGap);
                watch.invalidator.invalidate(&change, Cause::Feed { report: None });
            }
            progress.listing = Some(listing);
        }
        progress.followed_until = Time::now();

        let mut covered = vec![watch.partition];
        if let Some(listing) = &mut progress.listing {
            listing.cookie = self.cookie.to_vec();
            if watch.audit_interval.is_some() {
                covered.extend(self.find_covered(&mut connection, listing).await);
            }
        }
        connection.close();
        Ok(covered)
    }

    /// Makes a new listing.
    async fn list(&self, connection: &mut Connection) -> Result<Listing, Failure> {
        let mut listing = Listing::new();
        let visit = |entry: Entry, _: &[u8]| {
            self.report_reader(&listing).list(entry).apply(&mut listing, self.source.protocol);
        };
        let is_whole = self
            .source
            .visit_entries(connection, &watched_attributes(self.source.protocol), visit)
            .await?;

        listing.is_complete &= is_whole;
        if !listing.is_complete {
            warn!(
                base = self.source.watch.base,
                "the directory's size limit keeps the watch from listing every entry, so the \
                 first change to each of the rest drops the whole cache, and so does a break"
            );
        }
        Ok(listing)
    }

    /// Invalidates for each difference between `listing` and the directory, and updates the
    /// listing. Tells whether it could.
    async fn compare(
        &self,
        connection: &mut Connection,
        listing: &mut Listing,
    ) -> Result<bool, Failure> {
        let mut differences = Differences::default();
        let visit = |entry: Entry, body: &[u8]| differences.include(&entry, body, listing, self);
        let is_whole = self
            .source
            .visit_entries(connection, &watched_attributes(self.source.protocol), visit)
            .await?;

        let gone: Vec<_> = listing.keys().filter(|key| !differences.seen.contains(key)).collect();
        if !is_whole || differences.is_over_limit() || gone.len() > MAX_CHANGED_ENTRIES {
            return Ok(false);
        }

        for key in gone {
            let reading = self.report_reader(listing).read_delete(key, None).await;
            self.source.apply_difference(reading, listing, key).await;
        }

        // Groups go last, so that their new members are listed by then.
        let mut changed: Vec<_> = differences
            .changed
            .iter()
            .filter_map(|body| Some((Entry::parse(body).ok()?, body)))
            .collect();
        changed.sort_by_cached_key(|(entry, _)| Role::of_entry(entry, self.schema));
        for (entry, body) in changed {
            let key = Listing::key_of(entry.dn);
            let reading = self.report_reader(listing).read_entry(entry, Some(key)).await;
            self.source.apply_difference(reading, listing, identify(body)).await;
        }

        if differences.lacks_stamp {
            let change = self.unseen_changes(&differences.shown);
            self.source.watch.invalidator.invalidate(&change, Cause::Feed { report: None });
        }
        Ok(true)
    }

    /// Returns the change in which any entry may have changed in any attribute but those `shown`.
    fn unseen_changes(&self, shown: &HashSet<AttributeId>) -> Change {
        let mut state = EntryState::default();
        for &id in shown {
            state.add_values(id, Values::Any);
        }
        // An empty view says that what this identity is shown has been compared already.
        state.views.push(View {
            partition: self.source.watch.partition,
            dn: 0,
            attributes: Vec::new(),
        });

        let mut change = EntryChange::modified(Subject::Any, vec![(Selector::Unseen, Delta::ANY)]);
        change.state = Some(state);
        let description = "a break, in which unreadable attributes may have changed".to_owned();
        Change::Narrow { entries: vec![change], extent: Extent::Everything, description }
    }

    /// Returns the other public identities that see no entry which the watch does not.
    async fn find_covered(
        &self,
        own_connection: &mut Connection,
        listing: &Listing,
    ) -> Vec<Partition> {
        let mut covered = Vec::new();
        for identity in self.source.watch.partitions.identities() {
            if identity.partition == self.source.watch.partition {
                continue;
            }

            match self.sees_no_more(identity.partition, own_connection, listing).await {
                Ok(true) => covered.push(identity.partition),
                Ok(false) | Err(_) => {
                    let name = identity.name.as_ref().map_or(&b"anonymous"[..], |it| it.text());
                    info!(
                        base = self.source.watch.base,
                        identity = ?ldap::excerpt(name),
                        "the watch's lifetimes do not apply to an identity that sees other \
                         entries, or cannot list its own"
                    );
                }
            }
        }
        covered
    }

    /// Tells whether the watch sees every entry that the identity of `partition` does.
    async fn sees_no_more(
        &self,
        partition: Partition,
        own_connection: &mut Connection,
        listing: &Listing,
    ) -> Result<bool, Failure> {
        let mut connection = self.source.connect(partition).await?;
        let mut unlisted = Vec::new();
        let visit = |entry: Entry, _: &[u8]| {
            if listing.get(Listing::key_of(entry.dn)).is_none()
                && unlisted.len() <= MAX_SECOND_LOOKS
            {
                unlisted.push(entry.dn.to_vec());
            }
        };
        let is_whole = self.source.visit_entries(&mut connection, &[NO_ATTRIBUTES], visit).await?;
        connection.close();
        if !is_whole || unlisted.len() > MAX_SECOND_LOOKS {
            return Ok(false);
        }

        for dn in unlisted {
            let mut is_visible = false;
            let request = build::read_entry(&dn, &[NO_ATTRIBUTES]);
            own_connection
                .read(&request, |body| is_visible |= Entry::name_in(body).is_some())
                .await?;
            if !is_visible {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn report_reader<'a>(&'a self, listing: &'a Listing) -> ReportReader<'a> {
        self.source.listing_reader(listing, self.schema)
    }
}

impl Differences {
    /// Takes note of one `entry` that the directory has, whose response is `body`.
    fn include(&mut self, entry: &Entry, body: &[u8], listing: &Listing, catch_up: &CatchUp) {
        let key = Listing::key_of(entry.dn);
        if self.is_over_limit() || !self.seen.insert(key) {
            return;
        }
        let attributes = resolve(entry, catch_up.schema);
        self.lacks_stamp |= !attributes.iter().any(|it| it.attribute.kind == Kind::Stamp);
        self.shown
            .extend(attributes.iter().filter(|it| it.attribute.is_known).map(|it| it.attribute.id));

        let now = Listed::of(
            entry,
            &attributes,
            catch_up.source.protocol.id_attribute(),
            catch_up.schema,
        );
        if listing.get(key).is_none_or(|listed| listed.digest != now.digest) {
            self.changed_bytes += body.len();
            self.changed.push(body.to_vec());
        }
    }

    fn is_over_limit(&self) -> bool {
        self.changed.len() > MAX_CHANGED_ENTRIES || self.changed_bytes > MAX_CHANGED_BYTES
    }
}
