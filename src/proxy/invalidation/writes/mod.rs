//! Invalidates for the writes that clients send through the proxy.
//!
//! The connection that relays a write makes a [`Write`] from the request, and calls
//! [`WriteInvalidator::prepare`] before it sends that. When the result comes, or the connection is
//! lost, it calls [`WriteInvalidator::finish`], and the client hears nothing until that is done.
//! That order is what keeps the promise that an acknowledged write is seen by every later search.

mod describe;

mod outcome;
mod writers;

mod read_back;
mod request;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use super::change::{Change, Unproven};
use super::hash::name_hash;
use super::invalidator::{Cause, Invalidator};
use super::reader::{Depth, READ_TIMEOUT};
use crate::ldap::{self, Dn, ResultCode};
use crate::metrics::WideCause;
use crate::upstream::{Connection, Servers};
use describe::{Describer, EntryBefore};
pub use outcome::WriteOutcome;
use request::{Operation, PasswordOwner};
pub use request::{Write, is_empty_modify_in_transaction};
pub use writers::{Writer, Writers};

/// Decides from a write's outcome and its sender how much to invalidate.
///
/// A client's connection may keep this over many reloads. So entries are read as the public
/// identities that are in force at each write, since the cache holds their answers.
pub struct WriteInvalidator {
    pub invalidator: Arc<Invalidator>,
    /// The identities from which this directory has accepted a write.
    pub writers: Arc<Writers>,
    /// The servers to which the writes go.
    pub servers: Arc<Servers>,
}

/// The read of an entry that is about to be deleted. Its result must be given to
/// [`WriteInvalidator::finish`].
pub type Preparation = JoinHandle<Option<Prepared>>;

/// What was read of an entry before it was deleted.
pub struct Prepared(EntryBefore);

/// The invalidation for a write that has taken effect. It goes on even if this is dropped.
pub type Settlement = JoinHandle<()>;

/// Invalidates widely for a write when it is dropped, unless something narrower was found first.
struct PendingWrite {
    invalidator: Arc<Invalidator>,
    write: Write,
    is_settled: bool,
}

impl WriteInvalidator {
    /// Starts to read the entry that `write` deletes, since afterwards nothing tells whether it was
    /// a group or a definition. The write must not be sent until that is done. Returns `None` if
    /// there is nothing to wait for.
    pub fn prepare(&self, write: &Write, writer: &Writer) -> Option<Preparation> {
        let Operation::Delete(target) = &write.operation else { return None };
        let has_written = self.writers.has_accepted(writer);
        if writer.is_anonymous() && !has_written {
            return None;
        }

        let dn = target.text.clone();
        let partitions = self.invalidator.partitions()?;
        let server = partitions.servers.server_for_reads()?;
        let invalidator = Arc::clone(&self.invalidator);
        let writers = Arc::clone(&self.writers);
        Some(tokio::spawn(async move {
            let _turn = if has_written {
                None
            } else {
                Some(writers.turn_of_newcomer(READ_TIMEOUT).await?)
            };

            let schema = invalidator.recent_schema(READ_TIMEOUT).await;
            if schema.is_empty() {
                return None;
            }
            let reader = invalidator.reader(&schema, &partitions, server);
            reader.read(&dn, Depth::OneView).await.ok().map(Prepared)
        }))
    }

    /// Invalidates for a write that has ended on `connection`. The client must not hear of that
    /// until the settlement is done, if there is one.
    pub fn finish(
        &self,
        write: Write,
        outcome: WriteOutcome,
        writer: &mut Writer,
        connection: &Connection,
        prepared: Option<Prepared>,
    ) -> Option<Settlement> {
        if outcome != WriteOutcome::Applied {
            self.finish_unconfirmed(&write, outcome, writer);
            return None;
        }
        self.writers.accept(writer);

        let invalidator = Arc::clone(&self.invalidator);
        let pending = PendingWrite { invalidator, write, is_settled: false };
        let partitions = self.invalidator.partitions()?;
        let server = partitions.servers.note_write(connection, &self.servers);
        let writer_dn = writer.name().map(Vec::from);
        Some(self.invalidator.tasks.spawn(async move {
            let PendingWrite { invalidator, write, .. } = &pending;
            let schema = invalidator.recent_schema(READ_TIMEOUT).await;

            let describer = Describer { reader: invalidator.reader(&schema, &partitions, server) };
            let before = prepared.map(|Prepared(before)| before);
            let change = describer.describe(write, before, writer_dn.as_deref()).await;
            invalidator.invalidate_accounts(describer.reader.skipped_accounts.into_inner());
            pending.settle(&change);
        }))
    }

    /// Invalidates for a write that the directory has not confirmed as a change.
    ///
    /// Anyone can leave a write's outcome unknown, for example by making the directory hang up, and
    /// anyone can send a modify without changes. These count in full only if the directory has let
    /// `writer` write before. Otherwise they invalidate just the answers that hold the entry.
    pub fn finish_unconfirmed(&self, write: &Write, outcome: WriteOutcome, writer: &Writer) {
        let counts_in_full = match outcome {
            WriteOutcome::Refused => return,
            WriteOutcome::Applied | WriteOutcome::PartlyApplied => true,
            WriteOutcome::Touched | WriteOutcome::Unknown => self.writers.has_accepted(writer),
            WriteOutcome::Contradicted | WriteOutcome::Referred => false,
        };
        let pending_for = match outcome {
            WriteOutcome::Unknown | WriteOutcome::Referred => self.servers.timeouts.timeout,
            _ => Duration::ZERO,
        };

        let entry = match write.operation {
            Operation::SetPassword(PasswordOwner::Client) => {
                writer.name().filter(|_| !writer.is_anonymous()).and_then(Dn::parse_leniently)
            }
            _ => write.entry.clone(),
        };
        let change = match entry {
            _ if counts_in_full => {
                write.wide_change(&self.invalidator.last_schema(), WideCause::UnknownOutcome)
            }
            Some(dn) if outcome == WriteOutcome::Referred => {
                Change::Unproven(Unproven::Referral(dn))
            }
            Some(dn) => Change::Unproven(Unproven::Write(dn)),
            None => return,
        };
        self.invalidator.invalidate(&change, Cause::Write { pending_for });
    }

    /// Invalidates for a bind with a password as `name`, if its `response` refuses that password.
    /// Such a bind may have locked the entry.
    pub fn finish_bind(&self, name: &[u8], response: &[u8]) {
        // 389 DS gives the second code for the bind that locks the account.
        let codes = [ResultCode::InvalidCredentials, ResultCode::ConstraintViolation];
        if !codes.into_iter().any(|code| ldap::has_code(response, code)) {
            return;
        }

        match Dn::parse_leniently(name) {
            Some(dn) => invalidate_for_failed_bind(&self.invalidator, &dn),
            None => self.look_up_failed_bind(name.to_vec()),
        }
    }

    /// Invalidates for a failed bind whose `name` is no DN, once the directory has said which entry
    /// that is. The client does not wait, so it cannot tell from the delay whether there is one.
    fn look_up_failed_bind(&self, name: Vec<u8>) {
        let Some(partitions) = self.invalidator.partitions() else { return };
        let Some(server) = partitions.servers.server_for_reads() else { return };
        let Some(place) = self.writers.queue_failed_bind() else { return };

        let invalidator = Arc::clone(&self.invalidator);
        let writers = Arc::clone(&self.writers);
        self.invalidator.tasks.spawn(async move {
            let schema = invalidator.current_schema(READ_TIMEOUT).await;
            let Some(_turn) = writers.turn_of_newcomer(READ_TIMEOUT).await else { return };

            for dn in invalidator.reader(&schema, &partitions, server).find_accounts(&name).await {
                invalidate_for_failed_bind(&invalidator, &dn);
            }
            drop(place);
        });
    }
}

impl PendingWrite {
    /// Invalidates for `change`, which describes the write.
    fn settle(mut self, change: &Change) {
        self.invalidator.invalidate(change, Cause::Write { pending_for: Duration::ZERO });
        self.is_settled = true;
    }
}

impl Drop for PendingWrite {
    fn drop(&mut self) {
        if !self.is_settled {
            let schema = self.invalidator.last_schema();
            let change = self.write.wide_change(&schema, WideCause::UnreadableEntry);
            self.invalidator.invalidate(&change, Cause::Write { pending_for: Duration::ZERO });
        }
    }
}

/// Invalidates the answers that hold the entry `dn`, which a failed bind may have locked.
fn invalidate_for_failed_bind(invalidator: &Invalidator, dn: &Dn) {
    let change = Change::Unproven(Unproven::FailedBind(name_hash(dn)));
    invalidator.invalidate(&change, Cause::Write { pending_for: Duration::ZERO });
}
