//! The one entry point of invalidation.
//!
//! A write through the proxy, a report of the change feed, the `invalidate` command and another
//! replica's entry in the fleet's log all arrive here as a [`Change`]. The fleet is the ttldap
//! processes that share one Redis, and each of them is a replica.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;
use tracing::debug;

use super::change::{Change, Extent, Unproven};
use super::hash::{Digest, name_hash};
use super::observations::Observations;
use super::reader::{EntryReader, READ_TIMEOUT};
use super::repeats::Repeats;
use super::resolution::Resolver;
use super::schema::{Schema, SchemaSource};
use super::sharing::without_private_data;
use super::table::{Effect, InvalidationTable, Note};
use crate::cache::Partition;
use crate::clock::Time;
use crate::fleet::{Fleet, Publication};
use crate::ldap::Dn;
use crate::metrics::{InvalidationSource, Label, Metrics, WideCause};
use crate::proxy::partitions::Partitions;
use crate::upstream::ServerId;

/// Applies changes to this process's invalidation table, and passes them on to the fleet.
///
/// There is one for the whole process. So a change is handled under the newest configuration, even
/// if it comes from a connection that was opened under an older one.
pub struct Invalidator {
    /// What filters test, and other hints for describing changes.
    pub observations: Observations,
    table: Arc<InvalidationTable>,
    metrics: Arc<Metrics>,
    /// The lock is held only to clone or replace the `Arc`.
    settings: RwLock<Arc<InvalidatorSettings>>,
    /// The tasks that have yet to invalidate for a change that has happened.
    pub(super) tasks: TaskTracker,
}

/// What the invalidator takes from the configuration in force. Each reload replaces it.
#[derive(Default)]
pub struct InvalidatorSettings {
    /// The fleet that is told of changes, if there is one.
    pub fleet: Option<Arc<Fleet>>,
    /// The directory's schema and the public identities. It is absent until the first configuration
    /// is in force.
    pub schema: Option<SchemaSource>,
    /// The setting `cache.invalidate_by_attribute`.
    pub is_by_attribute: bool,
}

/// How the proxy came to know of a change.
#[derive(Clone, Copy)]
pub enum Cause {
    /// A client wrote through this proxy.
    Write {
        /// For how long the write may yet take effect. It is zero unless the outcome is unknown.
        pending_for: Duration,
    },
    /// The directory's change feed reported it.
    Feed {
        /// What tells this report from others, if other replicas' feeds bring it too. Only one of
        /// them then passes it on.
        report: Option<Digest>,
    },
    /// The administrator ran `ttldap invalidate`.
    Command,
    /// A reload changed the fleet or the directory, so the answers in Redis may be outdated.
    FleetSwitch,
    /// It was read from the fleet's log, and is therefore not published again.
    FleetLog {
        /// A time no earlier than that of the change.
        at: Time,
        /// For how long after `at` the change may yet take effect.
        pending_for: Duration,
    },
}

impl Invalidator {
    /// Makes an invalidator that has no fleet and no schema until it is configured.
    pub fn new(table: Arc<InvalidationTable>, metrics: Arc<Metrics>) -> Self {
        Self {
            observations: Observations::default(),
            table,
            metrics,
            settings: RwLock::default(),
            tasks: TaskTracker::new(),
        }
    }

    /// Takes up the settings of a configuration that is coming into force.
    pub fn configure(&self, settings: InvalidatorSettings) {
        if let Some(source) = &settings.schema {
            self.table.use_schema(Arc::clone(&source.cache));
        }
        *self.settings.write() = Arc::new(settings);
    }

    /// Invalidates the answers that `change` concerns. Each kind of [`Change`] says which those
    /// are.
    ///
    /// Once this returns, no lookup in this process finds such an answer, and a fetch that is under
    /// way cannot store one. The other replicas hear of the change a moment later.
    pub fn invalidate(&self, change: &Change, cause: Cause) {
        let (at, pending_for) = match cause {
            Cause::FleetLog { at, pending_for } => (at, pending_for),
            Cause::Write { pending_for } => (Time::now(), pending_for),
            Cause::Feed { .. } | Cause::Command | Cause::FleetSwitch => {
                (Time::now(), Duration::ZERO)
            }
        };

        let wide_cause = match change {
            Change::Unproven(unproven) => {
                self.apply_unproven(unproven, cause, at, pending_for);
                None
            }
            _ => self.apply(change, cause, at, pending_for),
        };

        let source = cause.source();
        self.metrics.invalidations[source].increment();
        if let Some(wide_cause) = wide_cause {
            self.metrics.wide_drops[wide_cause].increment();
        }
        debug!(wide = wide_cause.map(Label::label), "{} invalidates", source.label());

        if !matches!(cause, Cause::FleetLog { .. }) {
            self.publish(change, cause, pending_for);
        }
    }

    /// Waits for the invalidations that are still due for earlier changes, but no longer than the
    /// latest of them should take.
    pub async fn finish_pending(&self) {
        self.tasks.close();
        let _ = timeout(READ_TIMEOUT, self.tasks.wait()).await;
    }

    /// Tells whether the attribute `description` may stand for a password, as an alias, a subtype
    /// or a supertype may. Without the directory's schema, any may but the usual ones.
    pub async fn may_be_secret(&self, description: &[u8]) -> bool {
        // Most compares are of these, whose values are DNs or classes, so they need no schema.
        let attribute = self.last_schema().attribute(description);
        if attribute.lists_members || attribute.lists_groups || attribute.decides_lifetime {
            return false;
        }

        let schema = self.current_schema(READ_TIMEOUT).await;
        let attribute = schema.attribute(description);
        !(attribute.is_known || attribute.is_identifying)
            || schema.with_subtypes(description).any(|it| it.is_secret)
    }

    /// Returns the directory's schema, and waits up to `max_wait` for it to be read if need be.
    /// Without one, the result is empty.
    pub async fn current_schema(&self, max_wait: Duration) -> Arc<Schema> {
        let Some(source) = self.settings().schema.clone() else { return Arc::default() };
        source.current(max_wait, false).await.unwrap_or_default()
    }

    /// Does the same as [`Self::current_schema`], but also waits if the schema is merely old.
    pub(super) async fn recent_schema(&self, max_wait: Duration) -> Arc<Schema> {
        let Some(source) = self.settings().schema.clone() else { return Arc::default() };
        source.current(max_wait, true).await.unwrap_or_default()
    }

    /// Returns the schema that was last read, or an empty one.
    pub(super) fn last_schema(&self) -> Arc<Schema> {
        self.table.schema()
    }

    /// Returns the public identities of the configuration in force, if there is one yet.
    pub(super) fn partitions(&self) -> Option<Arc<Partitions>> {
        Some(Arc::clone(&self.settings().schema.as_ref()?.partitions))
    }

    /// Invalidates all answers of the `accounts` as which a written entry could not be read. The
    /// write itself does that only for those that are still refused when it is applied.
    pub(super) fn invalidate_accounts(&self, accounts: Vec<Partition>) {
        if accounts.is_empty() {
            return;
        }
        let effects = accounts.into_iter().map(Effect::Partition).collect();
        let text = "a write through this proxy, while its account was refused".to_owned();
        self.table.apply(effects, Note { text, at: Time::now() }, Duration::ZERO);
    }

    /// Returns a reader for one change on `server`, which must be one of those of `partitions`.
    pub(super) fn reader<'a>(
        &'a self,
        schema: &'a Schema,
        partitions: &'a Partitions,
        server: ServerId,
    ) -> EntryReader<'a> {
        EntryReader {
            schema,
            partitions,
            observations: &self.observations,
            read_count: &self.metrics.change_reads,
            server,
            is_in_fleet: self.settings().fleet.is_some(),
            deadline: Time::now() + READ_TIMEOUT,
            skipped_accounts: Mutex::default(),
        }
    }

    /// Returns the fleet of the configuration in force, if there is one.
    pub(super) fn fleet(&self) -> Option<Arc<Fleet>> {
        self.settings().fleet.clone()
    }

    /// Applies any change but an unproven one. Returns why it is wide, if it is.
    fn apply(
        &self,
        change: &Change,
        cause: Cause,
        at: Time,
        pending_for: Duration,
    ) -> Option<WideCause> {
        let settings = self.settings();
        let schema = self.table.schema();
        let resolver = settings.resolver(&schema);
        let resolution = resolver.resolve(change, at);
        settings.forget_binds(resolver.accounts_altered_by(&resolution.effects), at + pending_for);

        let text = format!("{}, {}", resolution.description, cause.origin());
        let repeats = Repeats {
            table: Arc::clone(&self.table),
            effects: resolution.repeats,
            text: format!("the late effects of {text}"),
            at,
        };
        repeats.start(resolution.may_be_queued, &self.tasks);
        self.table.apply(resolution.effects, Note { text, at }, pending_for);

        let wide_cause = match (change, cause) {
            (Change::Purge(_), Cause::Command) => Some(WideCause::Command),
            (Change::Purge(_), _) => Some(WideCause::Fleet),
            _ => resolution.wide_cause,
        };
        let may_alter_definitions = matches!(
            change,
            Change::Wide(
                Extent::Everything | Extent::Removal,
                WideCause::Definition | WideCause::UnknownOperation | WideCause::UnknownOutcome
            )
        ) || matches!(cause, Cause::Command)
            || resolver.may_move_account(change);
        if may_alter_definitions && let Some(source) = &settings.schema {
            source.cache.mark_outdated();
        }
        wide_cause
    }

    fn apply_unproven(&self, unproven: &Unproven, cause: Cause, at: Time, pending_for: Duration) {
        let end = at + pending_for;
        let (start, what) = match unproven {
            Unproven::Write(_) => (at, "a write to its entry that was refused or not confirmed"),
            // Nothing is stored for the entry while the client may be writing it elsewhere.
            Unproven::Referral(_) => (end, "a write to its entry that was referred elsewhere"),
            Unproven::FailedBind(_) => (at, "a failed bind as its entry"),
        };
        // Anyone can fail to bind, which must not keep the account's holders from the cache.
        if !matches!(unproven, Unproven::FailedBind(_)) {
            let (settings, schema) = (self.settings(), self.table.schema());
            settings.forget_binds(settings.resolver(&schema).accounts_named(unproven.name()), end);
        }

        let note = Note { text: format!("{what}, {}", cause.origin()), at };
        self.table.apply_unproven(unproven.name(), start..end, note);
    }

    /// Queues the change for the fleet's log, if there is a fleet.
    fn publish(&self, change: &Change, cause: Cause, pending_for: Duration) {
        let settings = self.settings();
        let Some(fleet) = &settings.fleet else { return };

        let shared =
            without_private_data(change, &self.table.schema(), fleet.settings.share_public);
        let claim = if let Cause::Feed { report } = cause { report } else { None };
        let publication = Publication { claim, ..shared.encode(pending_for) };
        match change {
            // Any client can cause these, so they must not crowd out the others.
            Change::Unproven(_) => fleet.publish_unless_busy(publication),
            _ => fleet.publish(publication),
        }
    }

    /// Returns the settings of the configuration in force.
    fn settings(&self) -> Arc<InvalidatorSettings> {
        Arc::clone(&self.settings.read())
    }
}

impl InvalidatorSettings {
    /// Keeps `bind_ttl` from applying to the binds as `accounts` that were sent up to `until`.
    fn forget_binds(&self, accounts: impl Iterator<Item = Partition>, until: Time) {
        let Some(source) = &self.schema else { return };
        for pool in accounts.filter_map(|partition| source.partitions.pool(partition)) {
            if let Some(account) = pool.account() {
                account.accepted_binds.lock().forget_until(until);
            }
        }
    }

    /// Returns the resolver for these settings and `schema`.
    fn resolver<'a>(&self, schema: &'a Schema) -> Resolver<'a> {
        let mut accounts = Vec::new();
        let mut refused_accounts = Vec::new();
        for identity in self.schema.iter().flat_map(|source| source.partitions.identities()) {
            let Some(bind_name) = &identity.name else { continue };
            let partition = identity.partition;
            if identity.pool.is_refused() {
                refused_accounts.push(partition);
            }

            let found = schema.account_entries.iter().filter(|(account, _)| *account == partition);
            let mut names: Vec<_> = found.map(|(_, name)| Some(*name)).collect();
            if names.is_empty() {
                names.push(Dn::parse(bind_name.text()).as_ref().map(name_hash));
            }
            accounts.extend(names.into_iter().map(|name| (partition, name)));
        }
        Resolver { schema, is_by_attribute: self.is_by_attribute, accounts, refused_accounts }
    }
}

impl Cause {
    /// Returns the label under which the change is counted.
    fn source(self) -> InvalidationSource {
        match self {
            Self::Write { .. } => InvalidationSource::Write,
            Self::Feed { .. } => InvalidationSource::Feed,
            Self::Command => InvalidationSource::Command,
            Self::FleetSwitch | Self::FleetLog { .. } => InvalidationSource::Fleet,
        }
    }

    /// Returns the end of a phrase for `ttldap explain`, which says where the change came from.
    fn origin(self) -> &'static str {
        match self {
            Self::Write { .. } => "from a write or bind through this proxy",
            Self::Feed { .. } => "from the change feed",
            Self::Command => "from ttldap invalidate",
            Self::FleetSwitch | Self::FleetLog { .. } => "from the fleet",
        }
    }
}
