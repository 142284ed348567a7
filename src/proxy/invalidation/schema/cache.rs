//! Reads the directory's schema when a change needs it, and keeps it.
//!
//! It is not read until something needs it: a change, a watch that starts, an index that loads, or
//! a compare that may be one of a password. Each of those waits for that first read. A write also
//! waits for a later one, since without a feed nothing tells of new definitions.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;
use tracing::debug;

use super::survey;
use super::types::Schema;
use crate::clock::Time;
use crate::ldap::Dn;
use crate::proxy::partitions::Partitions;
use crate::upstream::subschema::Subschema;
use crate::upstream::{Failure, Pool};

/// How long after one read a change has the schema read again.
const SCHEMA_LIFETIME: Duration = Duration::from_secs(300);
/// How long after a read that no server answered a change has the schema read again.
const RETRY_AFTER_OUTAGE: Duration = Duration::from_secs(1);

/// The last schema that was read from one directory.
#[derive(Default)]
pub struct SchemaCache(watch::Sender<State>);

/// The schema, and when it is to be read again.
#[derive(Default)]
struct State {
    schema: Option<Arc<Schema>>,
    /// The time from which a change starts another read.
    next_read: Time,
    is_being_read: bool,
    /// When the read that gave `schema` began.
    read_at: Time,
    /// When a definition was last known to change.
    outdated_at: Time,
}

/// A schema cache, together with the public identities as which it can be filled: anonymous, and
/// each `[[public]]` account.
#[derive(Clone)]
pub struct SchemaSource {
    pub cache: Arc<SchemaCache>,
    pub partitions: Arc<Partitions>,
}

impl State {
    /// Tells whether the schema was read since a definition was last known to change.
    fn is_usable(&self) -> bool {
        self.read_at > self.outdated_at
    }
}

impl SchemaCache {
    /// Returns the schema that was last read, even if it is outdated.
    pub fn get(&self) -> Option<Arc<Schema>> {
        self.0.borrow().schema.clone()
    }

    /// Notes that a definition has changed, so that the next change waits for a new read.
    pub fn mark_outdated(&self) {
        self.0.send_modify(|state| {
            state.outdated_at = Time::now();
            state.next_read = Time::ZERO;
        });
    }
}

impl SchemaSource {
    /// Returns the schema, and starts a read if one is due. It waits up to `max_wait` for that read
    /// if the schema is missing or outdated, or if `waits_if_old`. Returns `None` if the schema is
    /// missing or outdated even then.
    pub async fn current(&self, max_wait: Duration, waits_if_old: bool) -> Option<Arc<Schema>> {
        let mut states = self.cache.0.subscribe();
        let wait = async {
            loop {
                self.start_read_if_due();
                let is_done = {
                    let state = states.borrow_and_update();
                    !state.is_being_read || (state.is_usable() && !waits_if_old)
                };
                if is_done || states.changed().await.is_err() {
                    return;
                }
            }
        };
        let _ = timeout(max_wait, wait).await;

        let state = self.cache.0.borrow();
        state.schema.clone().filter(|_| state.is_usable())
    }

    fn start_read_if_due(&self) {
        let now = Time::now();
        let has_started = self.cache.0.send_if_modified(|state| {
            let is_due = now >= state.next_read && !state.is_being_read;
            if is_due {
                state.is_being_read = true;
                state.next_read = now + SCHEMA_LIFETIME;
            }
            is_due
        });

        if has_started {
            tokio::spawn(self.clone().renew());
        }
    }

    /// Reads the schema and stores it. If it cannot be read, the old one stays.
    async fn renew(self) {
        let began = Time::now();
        let result = self.read().await;

        self.cache.0.send_modify(|state| {
            state.is_being_read = false;
            match result {
                Ok(Some(schema)) => {
                    state.schema = Some(Arc::new(schema));
                    state.read_at = began;
                    debug!("read the schema");
                }
                Ok(None) => debug!("the schema is not readable, so a change drops its whole scope"),
                Err(_) => state.next_read = state.next_read.min(Time::now() + RETRY_AFTER_OUTAGE),
            }
        });
    }

    /// Reads the subschema as the first public identity that may, and the other definitions as each
    /// of them. Returns `None` if none may, and fails in an outage.
    async fn read(&self) -> Result<Option<Schema>, Failure> {
        let mut subschema = None;
        for pool in self.partitions.pools() {
            subschema = unless_refused(read_subschema(pool).await)?.flatten();
            if subschema.is_some() {
                break;
            }
        }
        let Some(subschema) = subschema else { return Ok(None) };

        let Subschema { attribute_types, object_classes, content_rules, naming_contexts } =
            subschema;
        let mut schema = Schema::new(&attribute_types, &object_classes, &content_rules);

        // Active Directory's domain is its shortest naming context.
        let domain = naming_contexts.iter().min_by_key(|base| base.len());
        if schema.attribute(b"sAMAccountName").is_known {
            schema.domain = domain.cloned();
        }

        for identity in self.partitions.identities() {
            let bind_name = identity.name.as_ref().map(|name| name.text());
            let account = bind_name.filter(|name| Dn::parse(name).is_none());
            let may_have_definitions = survey::may_have_definitions(&schema);
            if account.is_none() && !may_have_definitions {
                continue;
            }

            let Some(mut connection) = unless_refused(identity.pool.connect().await)? else {
                continue;
            };
            if may_have_definitions {
                for base in &naming_contexts {
                    survey::find_definitions(&mut connection, base, &mut schema).await?;
                }
            }
            if let Some(name) = account
                && let Some(base) = domain
            {
                let account = (identity.partition, name);
                survey::find_account(&mut connection, base, account, &mut schema).await?;
            }
            connection.close();
        }
        Ok(Some(schema))
    }
}

/// Reads the subschema as the identity of `pool`, on a connection outside the pool. Returns `None`
/// if that identity may not.
async fn read_subschema(pool: &Pool) -> Result<Option<Subschema>, Failure> {
    let mut connection = pool.connect().await?;
    let subschema = Subschema::read(&mut connection).await?;
    connection.close();
    Ok((!subschema.attribute_types.is_empty()).then_some(subschema))
}

/// Turns any failure but an outage into `None`, since another identity may fare better.
fn unless_refused<T>(result: Result<T, Failure>) -> Result<Option<T>, Failure> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(failure) if failure.is_outage() => Err(failure),
        Err(_) => Ok(None),
    }
}
