//! Reads a changed entry from the directory, to learn which answers the change can have altered.
//!
//! It reads only as public identities: anonymous, and each `[[public]]` account. One counts as *in
//! use* once it has had an answer cached, and the others are spared where possible. But one of
//! those may have its first fetch under way, from before the change. So it may be left out only if
//! the change then invalidates more of its answers, and never if it would invalidate fewer.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::change::{Absence, EntryChange, EntryState, Event, Presence, Selector, Values, resolve};
use super::observations::Observations;
use super::schema::{Attribute, AttributeId, Role, Schema, account_search, is_account};
use crate::cache::Partition;
use crate::clock::Time;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, Dn, Entry, NO_ATTRIBUTES, ResultCode, filter};
use crate::metrics::Counter;
use crate::proxy::partitions::{Partitions, PublicIdentity};
use crate::upstream::ServerId;

/// The attribute list that brings all that an identity may read, as far as a list can.
pub const ALL_ATTRIBUTES: [&str; 2] = ["*", "+"];

/// For how long the reads for one change may go on.
pub const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// Of how many attributes the directory is asked one by one, to find the one that is unreadable.
const MAX_SINGLE_QUESTIONS: usize = 8;

/// Makes the reads for one change.
pub struct EntryReader<'a> {
    pub schema: &'a Schema,
    pub partitions: &'a Partitions,
    pub observations: &'a Observations,
    /// Counts the searches.
    pub read_count: &'a Counter,
    /// The server on which the change has happened. Another may not have heard of it yet.
    pub server: ServerId,
    /// Whether other proxies hear of the change, whose clients' filters are not known here.
    pub is_in_fleet: bool,
    /// The time from which every read fails.
    pub deadline: Time,
    /// The accounts that were left out, because the directory has refused their password.
    pub skipped_accounts: Mutex<Vec<Partition>>,
}

/// What the public identities can read of one entry.
#[derive(Default)]
pub struct ReadEntry {
    pub state: EntryState,
    /// What its classes make it, if they are readable.
    pub role: Option<Role>,
    /// Whether it is known to have children.
    pub has_children: bool,
    /// Whether it is known to have none.
    pub is_leaf: bool,
    /// Whether it is known to be a person or another account.
    pub is_account: bool,
    /// Each attribute whose values name other entries, with those values. They are absent if the
    /// server has sent only some.
    pub links: Vec<(Attribute, Option<Vec<Vec<u8>>>)>,
    /// The entry as it was sent to each identity that has a view.
    pub bodies: Vec<(Partition, Vec<u8>)>,
}

/// How much is wanted of an entry.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// What any one identity reads of it.
    OneView,
    /// What each identity in use reads of it.
    EachView,
    /// That, and whether any identity finds a child.
    EachViewAndChildren,
}

/// The directory did not say in time whether an entry can be read.
pub struct NoAnswer;

impl EntryReader<'_> {
    /// Reads the entry `dn`. Returns `None` if it does not exist, or no public identity may see it.
    pub async fn read(&self, dn: &[u8], depth: Depth) -> Result<Option<ReadEntry>, NoAnswer> {
        let search = match depth {
            Depth::EachViewAndChildren => {
                SearchBuilder { size_limit: 2, ..SearchBuilder::subtree(dn) }
            }
            Depth::OneView | Depth::EachView => SearchBuilder::entry(dn),
        };
        let request = search.encode(&ALL_ATTRIBUTES);

        let (in_use, others) = self.identities_by_use();
        let wanted_count = if depth == Depth::OneView { 0 } else { in_use.len() };
        let tells_enough = |read: &ReadEntry| {
            depth != Depth::EachViewAndChildren || read.has_children || read.is_leaf
        };

        let mut found: Option<ReadEntry> = None;
        for (index, identity) in in_use.into_iter().chain(others).enumerate() {
            if index >= wanted_count && found.as_ref().is_some_and(tells_enough) {
                break;
            }

            let mut bodies = self.search_unless_refused(identity, &request).await?;
            let mut entries = bodies.iter().filter_map(|body| Entry::parse(body).ok());
            let Some(entry) = entries.next() else { continue };

            let found = found.get_or_insert_default();
            // A lone entry may also be a child of one that this identity cannot see.
            if entries.next().is_some() || !is_same_entry(entry.dn, dn) {
                found.has_children = true;
            } else {
                found.add_view(identity, &entry, self.schema);
                found.bodies.push((identity.partition, bodies.swap_remove(0)));
            }
        }
        Ok(found)
    }

    /// Tells whether the entry `dn`, of which `read` is known, may have a child that a public
    /// identity sees. Only OpenLDAP says so in the entry, and only if its access rules let it.
    pub async fn may_have_children(&self, dn: &[u8], read: &ReadEntry) -> bool {
        if read.has_children || read.is_leaf {
            return read.has_children;
        }

        let search = SearchBuilder { size_limit: 2, ..SearchBuilder::subtree(dn) };
        let request = search.encode(&[NO_ATTRIBUTES]);
        for identity in self.partitions.identities() {
            let Ok(bodies) = self.search_unless_refused(identity, &request).await else {
                return true;
            };
            let mut names = bodies.iter().filter_map(|body| Entry::name_in(body));
            if names.any(|name| !is_same_entry(name, dn)) {
                return true;
            }
        }
        false
    }

    /// Returns the entries for which `bind_name`, such as `user@realm`, may stand.
    ///
    /// Anyone can fail to bind, so this asks only as the identities that may have cached answers,
    /// here or in the fleet. It misses an entry that only some other identity's first fetch holds.
    /// That breaks no promise, since a bind is no write.
    pub async fn find_accounts(&self, bind_name: &[u8]) -> Vec<Dn> {
        let Some(domain) = &self.schema.domain else { return Vec::new() };
        let request = account_search(domain, bind_name);

        let (mut identities, others) = self.identities_by_use();
        if self.is_in_fleet {
            identities.extend(others);
        }
        for identity in identities {
            if let Ok(bodies) = self.search(identity, &request).await
                && !bodies.is_empty()
            {
                let names = bodies.iter().filter_map(|body| Entry::name_in(body));
                return names.filter_map(Dn::parse_leniently).collect();
            }
        }
        Vec::new()
    }

    /// Asks whether the entry `dn` has those attributes that filters test and that `change` leaves
    /// open, if that can matter. Adds the answers to the change's state, and returns the attributes
    /// that were found. Those that the directory does not answer for stay open.
    pub async fn ask_about_unseen(&self, dn: &[u8], change: &mut EntryChange) -> Vec<AttributeId> {
        let identities = || self.partitions.identities();
        let is_any_in_use = identities().any(|it| self.observations.is_in_use(it.partition));

        let mut found = Vec::new();
        for identity in identities() {
            let partition = identity.partition;
            let mut tested = self.observations.tested(partition, self.schema);
            if self.is_in_fleet && !is_any_in_use {
                tested.extend(self.schema.identifying_attributes());
            }

            // A link that has gained or lost one known name rules out all other filters by itself.
            let has_changed = |attribute: &Attribute| {
                let mut changes = change.changes_to(*attribute, partition, self.schema);
                changes.any(|(selector, _)| *selector != Selector::Links)
            };
            if change.event == Event::Modified && !tested.iter().any(has_changed) {
                continue;
            }

            tested.retain(|&attribute| {
                change.presence(attribute, partition, self.schema) == Presence::Unknown
                    && !self.observations.is_unreadable(partition, attribute.id)
            });
            if let Some(state) = &mut change.state {
                let _ = self.ask_as(identity, dn, tested, state, &mut found).await;
            }
        }
        found
    }

    /// Marks the state of an entry that has just been added as complete, for the sake of filters
    /// that only other proxies know. Attributes that filters here test keep what the directory has
    /// said.
    ///
    /// That overlooks an attribute that the server has generated and that no read has shown. So it
    /// is done only in a fleet, where every add would otherwise invalidate those filters' answers.
    pub fn rule_out_untested(&self, change: &mut EntryChange) {
        if !self.is_in_fleet {
            return;
        }
        let Some(state) = &mut change.state else { return };
        for PublicIdentity { partition, .. } in self.partitions.identities() {
            for attribute in self.observations.tested(*partition, self.schema) {
                if state.presence(attribute, *partition, self.schema) == Presence::Unknown {
                    state.add_values(attribute.id, Values::Any);
                }
            }
        }
        state.is_complete = true;
    }

    /// Makes every further read fail at once, for a change that cannot wait for the directory.
    pub fn stop_reading(&mut self) {
        self.deadline = Time::ZERO;
    }

    /// Tells whether the filters of any identity test the attributes that list an entry's groups.
    pub fn are_groups_tested(&self) -> bool {
        self.partitions.identities().any(|identity| {
            let tested = self.observations.tested(identity.partition, self.schema);
            tested.iter().any(|attribute| attribute.lists_groups)
        })
    }

    /// Returns the identities that are in use, and the others.
    fn identities_by_use(&self) -> (Vec<&PublicIdentity>, Vec<&PublicIdentity>) {
        self.partitions.identities().partition(|it| self.observations.is_in_use(it.partition))
    }

    /// Asks as one identity about the `open` attributes: first about all at once, and then, if one
    /// of them is there but unreadable, about each.
    async fn ask_as(
        &self,
        identity: &PublicIdentity,
        dn: &[u8],
        mut open: Vec<Attribute>,
        state: &mut EntryState,
        found: &mut Vec<AttributeId>,
    ) -> Result<(), NoAnswer> {
        let partition = identity.partition;
        let mut asks_each = false;

        while !open.is_empty() {
            let asked = if asks_each { &open[open.len() - 1..] } else { &open[..] };
            let names: Vec<_> = asked.iter().filter_map(|it| self.schema.name_of(it.id)).collect();
            let terms: Vec<_> = names.iter().map(|name| filter::present(name.as_bytes())).collect();
            let filter = filter::any_of(&terms);
            let request =
                SearchBuilder { filter: &filter, ..SearchBuilder::entry(dn) }.encode(&names);

            let bodies = self.search(identity, &request).await?;
            let Some(entry) = bodies.first().and_then(|body| Entry::parse(body).ok()) else {
                let absence =
                    |it: Attribute| Absence { partition, attribute: it.id, is_unchanged: false };
                state.absences.extend(open.drain(open.len() - asked.len()..).map(absence));
                continue;
            };

            let mut shown = resolve(&entry, self.schema);
            shown.retain(|it| asked.iter().any(|attribute| attribute.id == it.attribute.id));
            state.add_attributes(&shown, self.schema);
            found.extend(shown.iter().map(|it| it.attribute.id));

            if !shown.is_empty() {
                open.retain(|attribute| state.values(attribute.id).is_none());
            } else if let [unreadable] = asked {
                self.observations.note_unreadable(partition, unreadable.id);
                open.pop();
            } else {
                open.truncate(MAX_SINGLE_QUESTIONS);
                asks_each = true;
            }
        }
        Ok(())
    }

    /// Does the same as [`Self::search`], but finds nothing as an account whose password the
    /// directory refuses. Each change invalidates all answers of such an account, so it need not
    /// make the change wide for the other identities.
    async fn search_unless_refused(
        &self,
        identity: &PublicIdentity,
        request: &[u8],
    ) -> Result<Vec<Vec<u8>>, NoAnswer> {
        match self.search(identity, request).await {
            Err(NoAnswer) if identity.pool.is_refused() => {
                let mut skipped = self.skipped_accounts.lock();
                if !skipped.contains(&identity.partition) {
                    skipped.push(identity.partition);
                }
                Ok(Vec::new())
            }
            result => result,
        }
    }

    /// Sends `request` as `identity`, and returns the bodies of the entries that come. There are
    /// none if the identity may not search there.
    async fn search(
        &self,
        identity: &PublicIdentity,
        request: &[u8],
    ) -> Result<Vec<Vec<u8>>, NoAnswer> {
        let time_left = self.deadline.since(Time::now());
        if time_left.is_zero() {
            return Err(NoAnswer);
        }
        self.read_count.increment();

        let mut bodies = Vec::new();
        // No request here asks for more than two entries.
        let visit = |body: &[u8]| {
            if Entry::name_in(body).is_some() && bodies.len() < 2 {
                bodies.push(body.to_vec());
            }
        };

        match timeout(time_left, identity.pool.read_and_keep(request, visit)).await {
            Ok(Ok((lease, done)))
                if lease.server == self.server && is_conclusive(done.body(), identity) =>
            {
                Ok(bodies)
            }
            _ => Err(NoAnswer),
        }
    }
}

impl ReadEntry {
    /// Takes note of `entry`, as `identity` has read it.
    fn add_view(&mut self, identity: &PublicIdentity, entry: &Entry, schema: &Schema) {
        let attributes = resolve(entry, schema);
        self.state.add_view(identity.partition, entry.dn, &attributes, schema);
        self.has_children |= entry.is_true("hasSubordinates");
        self.is_leaf |= entry.values("hasSubordinates").any(|value| value == b"FALSE");
        self.is_account |= is_account(entry, schema);
        self.role = self.role.or(Role::of_entry(entry, schema));

        for resolved in attributes.iter().filter(|it| it.attribute.is_link()) {
            if !self.links.iter().any(|(known, _)| known.id == resolved.attribute.id) {
                let values = resolved.values.iter().map(|value| value.to_vec()).collect();
                self.links.push((resolved.attribute, resolved.digest.and(Some(values))));
            }
        }
    }
}

/// Tells whether a search that has ended with `done` shows all that `identity` may see.
fn is_conclusive(done: &[u8], identity: &PublicIdentity) -> bool {
    use ResultCode::*;
    let has_code = |code| ldap::has_code(done, code);

    let refusals_of_anonymous = [OperationsError, InappropriateAuthentication, UnwillingToPerform];
    [Success, SizeLimitExceeded, NoSuchObject, InsufficentAccessRights].into_iter().any(has_code)
        || (identity.name.is_none() && refusals_of_anonymous.into_iter().any(has_code))
}

/// Tells whether a `returned` name has as many levels as the base `asked`, and so is that entry.
fn is_same_entry(returned: &[u8], asked: &[u8]) -> bool {
    let levels = |dn| Dn::parse_leniently(dn).map(|dn| dn.skeleton().len());
    levels(returned) == levels(asked)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::config::Config;
    use crate::proxy::invalidation::change::Subject;
    use crate::upstream::Servers;

    #[test]
    fn an_attribute_that_no_filter_has_tested_yet_is_ruled_out_only_in_a_fleet() {
        let config = Config::default();
        let servers = Arc::new(Servers::new(&config, Arc::default()).unwrap());
        let schema = Schema::example();

        for (is_in_fleet, expected) in [(false, Presence::Unknown), (true, Presence::Absent)] {
            let reader = EntryReader {
                schema: &schema,
                partitions: &Partitions::new(&config, &servers),
                observations: &Observations::default(),
                read_count: &Counter::default(),
                server: 0,
                is_in_fleet,
                deadline: Time::ZERO,
                skipped_accounts: Mutex::default(),
            };
            let mut change = EntryChange::new(Subject::Named(1), Event::Replaced);
            change.state = Some(EntryState::default());
            reader.rule_out_untested(&mut change);

            let generated = schema.attribute(b"uidNumber");
            assert_eq!(change.presence(generated, Partition::ANONYMOUS, &schema), expected);
        }
    }
}
