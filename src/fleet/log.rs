//! The log of invalidations: a Redis stream that every proxy (*replica*) of a fleet appends to and
//! reads.
//!
//! [`Fleet::publish`] only puts an invalidation into the [`SendQueue`], so a write never waits for
//! Redis. The loops in `session.rs` call the other functions here, to send that queue and to read
//! what the replicas have sent. An invalidation is opaque bytes in this file. docs/formats.md
//! describes the stream.
//!
//! Wherever invalidations may have been lost, a *reset* stands in for them. It makes every replica
//! drop its whole cache. Even one that missed nothing does so, since it may hold an outdated answer
//! that it took from another through Redis.
//!
//! An invalidation is *optional* if any client can cause it, as with a write that the directory
//! never answered from a client that is not known to have write rights. These are rate-limited.

use std::time::Duration;

use super::clock::{ClockReading, TimeReply};
use super::connection::Connection;
use super::{Fleet, FleetError};
use crate::clock::Time;
use crate::metrics::FleetEvent;

/// The number of entries to which Redis trims the log, roughly. A replica that is away for more
/// entries than this causes a reset.
const LOG_LENGTH: usize = 20_000;

/// The most entries that one read of the log returns.
pub(super) const BATCH_SIZE: usize = 500;

/// The most entries in each list of the [`SendQueue`]. Any more turn the list into one reset.
const MAX_UNSENT: usize = 4096;

/// The time that each optional invalidation takes up in the rate limit of
/// [`Fleet::publish_unless_busy`]. At this rate, they alone take over five hours to push an entry
/// out of the log.
const OPTIONAL_INTERVAL: Duration = Duration::from_secs(1);

/// The number of optional invalidations that may be sent at once, before the rate limit applies.
const OPTIONAL_BURST: u32 = 64;

/// How long a claim to publish an invalidation holds. The replicas that learn of it within this
/// time leave it to the first.
const CLAIM_LIFETIME: Duration = Duration::from_secs(5);

/// An invalidation, as the other replicas are told of it.
#[derive(Clone, Default)]
pub struct Publication {
    /// The part that every release reads. If it is empty, a release that knows no detail does
    /// nothing.
    pub outline: Vec<u8>,
    /// The part that narrows it, which may be empty.
    pub detail: Vec<u8>,
    /// What tells it from others, if several replicas learn of it at once. Only the first of them
    /// then appends it to the log.
    pub claim: Option<u64>,
}

/// What the log tells a replica, through the reader that [`Fleet::run`] is given.
pub enum LogEvent<'a> {
    /// Another replica has published this invalidation. See [`Publication`].
    Change { outline: &'a [u8], detail: &'a [u8] },
    /// Invalidations may have been lost, so no older answer can be trusted.
    Reset,
}

/// The content of one entry in the log.
#[derive(Clone)]
pub(super) enum LogEntry {
    /// An entry that only makes sure that the log exists, since a reader needs an entry to start
    /// from. It is skipped.
    Hello,
    /// The order to drop everything, because invalidations may have been lost.
    Reset,
    /// An invalidation.
    Change(Publication),
}

/// The ID that Redis gives to an entry of the log. IDs rise from one entry to the next, even if
/// Redis's clock goes back. The default is lower than any entry's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EntryId {
    /// Redis's time when the entry was added, in milliseconds since 1970.
    pub millis: u64,
    /// The number that orders the entries with the same `millis`.
    pub sequence: u64,
}

/// The result of one read of the log.
pub(super) struct Batch {
    /// The entries, oldest first.
    pub entries: Vec<ReceivedEntry>,
    /// Redis's clock, read just after the entries. The times in entry IDs and in shared answers are
    /// on that clock, and this converts them to local times.
    pub clock: ClockReading,
    /// Whether the entry after which the read began is still in the log. The log is trimmed from
    /// its start, so in that case no entry was missed.
    pub is_gapless: bool,
}

/// An entry as it was read from the log.
pub(super) struct ReceivedEntry {
    pub id: EntryId,
    pub content: LogEntry,
    /// Whether this replica wrote the entry itself.
    pub is_own: bool,
}

/// The entries that this replica has yet to get into the log. The queue outlives connections.
#[derive(Default)]
pub(super) struct SendQueue {
    /// The entries that have not been sent.
    waiting: Vec<LogEntry>,
    /// The entries that were sent, and that Redis has not confirmed. They are sent again after a
    /// failure, since an entry that is in the log twice does no harm.
    unconfirmed: Vec<LogEntry>,
    /// The ID of the last entry that Redis confirmed. If that is missing after a reconnection,
    /// Redis has lost entries.
    pub last_confirmed: Option<EntryId>,
    /// The time by which the optional invalidations so far would all have been sent, at one for
    /// each [`OPTIONAL_INTERVAL`]. The rate limit bounds how far this may lie in the future.
    optional_booked_until: Time,
}

/// A stream entry as Redis returns it: the ID, and the fields' names and values in alternation.
type RawEntry = (String, Vec<redis::Value>);

/// The reply to `XREAD`: each stream's key with its new entries, or `None` if there are none.
type XreadReply = Option<Vec<(String, Vec<RawEntry>)>>;

impl Fleet {
    /// Queues an invalidation, which is sent as soon as Redis can be reached.
    pub fn publish(&self, change: Publication) {
        self.enqueue(LogEntry::Change(change));
    }

    /// Queues an *optional* invalidation: one that any client can cause, and on which none of the
    /// proxy's guarantees rests.
    ///
    /// The invalidation is dropped if many entries are unsent, or if it is over the rate limit. A
    /// flood could otherwise overflow the queue or the log, which would reset the fleet.
    pub fn publish_unless_busy(&self, change: Publication) {
        let now = Time::now();
        // More than the other replicas take in with one read counts as many.
        let is_backed_up = self.unsent_count() >= BATCH_SIZE;

        let mut queue = self.send_queue.lock();
        let booked_until = queue.optional_booked_until.max(now) + OPTIONAL_INTERVAL;
        let is_over_rate_limit = booked_until > now + OPTIONAL_INTERVAL * OPTIONAL_BURST;
        if is_backed_up || is_over_rate_limit {
            return;
        }
        queue.optional_booked_until = booked_until;
        drop(queue);

        self.publish(change);
    }

    /// Returns the number of queued entries that Redis has not confirmed yet.
    pub fn unsent_count(&self) -> usize {
        let queue = self.send_queue.lock();
        queue.waiting.len() + queue.unconfirmed.len()
    }

    /// Returns whether a hello is queued already, from an attempt that failed.
    pub(super) fn has_queued_hello(&self) -> bool {
        let queue = self.send_queue.lock();
        queue.waiting.iter().chain(&queue.unconfirmed).any(|it| matches!(it, LogEntry::Hello))
    }

    /// Adds an entry to the queue, and wakes the loop that sends it.
    pub(super) fn enqueue(&self, entry: LogEntry) {
        push_or_reset(&mut self.send_queue.lock().waiting, entry);
        self.entry_queued.notify_one();
    }

    /// Appends all queued entries to the log, and waits for Redis to confirm them. If the command
    /// fails or the future is dropped, they stay queued for the next call. Only one call may be
    /// under way at a time.
    pub(super) async fn send_queued(&self, connection: &mut Connection) -> Result<(), FleetError> {
        self.take_up_waiting();
        self.drop_claimed_by_others(connection).await?;

        let commands = self.append_commands();
        if commands.is_empty() {
            return Ok(());
        }
        let ids: Vec<String> = commands.query_async(connection).await?;

        let mut queue = self.send_queue.lock();
        // A reset counts as one invalidation.
        let invalidation_count =
            queue.unconfirmed.iter().filter(|entry| !matches!(entry, LogEntry::Hello)).count();
        queue.unconfirmed.clear();
        self.events[FleetEvent::Published].add(invalidation_count as u64);
        queue.last_confirmed = ids.last().map(|id| EntryId::parse(id)).transpose()?;
        Ok(())
    }

    /// Moves the waiting entries to the unconfirmed ones.
    fn take_up_waiting(&self) {
        let mut queue = self.send_queue.lock();
        let SendQueue { waiting, unconfirmed, .. } = &mut *queue;
        for entry in waiting.drain(..) {
            push_or_reset(unconfirmed, entry);
        }
    }

    /// Claims each unconfirmed entry that needs it, and drops those that another replica has
    /// claimed.
    async fn drop_claimed_by_others(&self, connection: &mut Connection) -> Result<(), FleetError> {
        let claims: Vec<_> =
            self.send_queue.lock().unconfirmed.iter().filter_map(LogEntry::claim).collect();
        if claims.is_empty() {
            return Ok(());
        }

        let mut commands = redis::pipe();
        for claim in claims {
            let key = self.key(&format!("claim-{claim:016x}"));
            let lifetime = CLAIM_LIFETIME.as_millis() as u64;
            commands.cmd("SET").arg((&key, &self.replica_name, "NX", "PX", lifetime)).ignore();
            commands.cmd("GETRANGE").arg((&key, 0, self.replica_name.len()));
        }
        let holders: Vec<Vec<u8>> = commands.query_async(connection).await?;

        let mut holders = holders.iter();
        let is_others =
            |holder: &Vec<u8>| !holder.is_empty() && holder != self.replica_name.as_bytes();
        let mut queue = self.send_queue.lock();
        queue
            .unconfirmed
            .retain(|entry| entry.claim().is_none() || !holders.next().is_some_and(is_others));
        Ok(())
    }

    /// Returns an `XADD` command for each unconfirmed entry.
    fn append_commands(&self) -> redis::Pipeline {
        let mut commands = redis::pipe();
        for entry in &self.send_queue.lock().unconfirmed {
            let (kind, value, detail): (&str, &[u8], &[u8]) = match entry {
                LogEntry::Hello => ("hello", b"", b""),
                LogEntry::Reset => ("reset", b"", b""),
                LogEntry::Change(change) if change.outline.is_empty() => {
                    ("hello", b"", &change.detail)
                }
                LogEntry::Change(change) => ("change", &change.outline, &change.detail),
            };

            commands
                .cmd("XADD")
                .arg((self.log_key(), "MAXLEN", "~", LOG_LENGTH, "*"))
                .arg((kind, value))
                .arg(("from", &self.replica_name));
            if !detail.is_empty() {
                commands.arg(("detail", detail));
            }
        }
        commands
    }

    /// Returns the ID of the first entry in the log that is `start` or later, if there is one. This
    /// finds the start of the log, and tells whether a known entry is still in it.
    pub(super) async fn first_id_from(
        &self,
        connection: &mut Connection,
        start: EntryId,
    ) -> Result<Option<EntryId>, FleetError> {
        let mut range = redis::cmd("XRANGE");
        range.arg((self.log_key(), start.to_text(), "+", "COUNT", 1));
        let entries: Vec<RawEntry> = range.query_async(connection).await?;

        let Some((id, _fields)) = entries.first() else { return Ok(None) };
        Ok(Some(EntryId::parse(id)?))
    }

    /// Reads up to [`BATCH_SIZE`] entries that follow the entry `after`.
    ///
    /// If there are none yet, Redis waits up to `max_wait` for one, or not at all if that is
    /// `None`. It must be at least a millisecond, because to Redis 0 means no limit. The batch may
    /// be empty.
    pub(super) async fn read_log(
        &self,
        connection: &mut Connection,
        after: EntryId,
        max_wait: Option<Duration>,
    ) -> Result<Batch, FleetError> {
        let log_key = self.log_key();
        let after = after.to_text();

        let mut commands = redis::pipe();
        commands.cmd("XREAD").arg(("COUNT", BATCH_SIZE));
        if let Some(max_wait) = max_wait {
            commands.arg(("BLOCK", max_wait.as_millis() as u64));
        }
        commands.arg(("STREAMS", &log_key, &after));
        // This returns the entry `after` itself, unless it has been trimmed away or lost.
        commands.cmd("XRANGE").arg((&log_key, &after, &after));
        commands.cmd("TIME");

        let sent_at = Time::now();
        let (streams, previous_entry, time): (XreadReply, Vec<RawEntry>, TimeReply) =
            commands.query_async(connection).await?;
        let clock = ClockReading::new(time, sent_at, Time::now());

        let mut entries = Vec::new();
        for (_key, raw_entries) in streams.unwrap_or_default() {
            for (id, fields) in raw_entries {
                entries.push(self.decode_entry(&id, &fields)?);
            }
        }
        Ok(Batch { entries, clock, is_gapless: !previous_entry.is_empty() })
    }

    /// Decodes an entry whose `fields` are `[kind, value, "from", replica name]`, and perhaps
    /// `["detail", detail]`. An entry of an unknown kind counts as a reset.
    fn decode_entry(&self, id: &str, fields: &[redis::Value]) -> Result<ReceivedEntry, FleetError> {
        let field = |index: usize| match fields.get(index) {
            Some(redis::Value::BulkString(bytes)) => &bytes[..],
            _ => &[],
        };
        let kind = field(0);
        let value = field(1);
        let writer = field(3);
        let detail = if field(4) == b"detail" { field(5) } else { &[] };

        let change = |outline: &[u8]| {
            LogEntry::Change(Publication {
                outline: outline.to_vec(),
                detail: detail.to_vec(),
                claim: None,
            })
        };
        let content = match kind {
            b"hello" if detail.is_empty() => LogEntry::Hello,
            b"hello" => change(b""),
            b"change" if !value.is_empty() => change(value),
            // This is "reset", or a kind from a later version.
            _ => LogEntry::Reset,
        };
        // The name is chosen at random each time that a replica joins the fleet.
        let is_own = writer == self.replica_name.as_bytes();
        Ok(ReceivedEntry { id: EntryId::parse(id)?, content, is_own })
    }
}

/// Appends `entry` to `list`. If the list is full, one reset replaces both it and `entry`.
fn push_or_reset(list: &mut Vec<LogEntry>, entry: LogEntry) {
    if list.len() < MAX_UNSENT {
        list.push(entry);
    } else {
        *list = vec![LogEntry::Reset];
    }
}

impl ReceivedEntry {
    /// Tells whether it is another replica's invalidation, and has an outline.
    pub fn is_anothers_change(&self) -> bool {
        !self.is_own && matches!(&self.content, LogEntry::Change(it) if !it.outline.is_empty())
    }
}

impl LogEntry {
    fn claim(&self) -> Option<u64> {
        match self {
            Self::Change(change) => change.claim,
            Self::Hello | Self::Reset => None,
        }
    }
}

impl EntryId {
    /// Returns the latest time that Redis's clock can have shown when the entry was added, which is
    /// the end of the ID's millisecond. It may have shown less, since IDs never go back with it.
    pub fn latest_redis_time(self) -> Duration {
        Duration::from_millis(self.millis.saturating_add(1))
    }

    /// Formats the ID as Redis writes it: `MILLIS-SEQUENCE`.
    fn to_text(self) -> String {
        format!("{}-{}", self.millis, self.sequence)
    }

    /// Parses an ID as Redis writes it.
    fn parse(text: &str) -> Result<Self, FleetError> {
        if let Some((millis, sequence)) = text.split_once('-')
            && let Ok(millis) = millis.parse()
            && let Ok(sequence) = sequence.parse()
        {
            return Ok(Self { millis, sequence });
        }
        Err(FleetError::Other("a malformed stream ID"))
    }
}
