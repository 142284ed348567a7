//! Keeps this replica connected to Redis, and in step with the fleet's log of invalidations. The
//! *fleet* is the proxies that share that Redis, and each of them is a *replica*.
//!
//! [`Fleet::run`] is one background task that repeats these steps:
//!
//! 1. It opens three connections to the primary: to read the log, to write it, and for answers.
//! 2. It sends the entries that are queued, and finds out where in the log to go on reading.
//! 3. It reads the log to its end, and passes each invalidation to a [`LogReader`].
//! 4. It sets up a [`Session`], which lets lookups and fills of shared answers use Redis. From then
//!    on it reads and sends entries as they come.
//! 5. On any error it ends the session, waits, and starts again.
//!
//! Whenever entries may have been lost, it adds a *reset* to the log, which makes every replica
//! drop its whole cache. `log.rs` has the Redis commands, and a [`ClockReading`] relates Redis's
//! clock to this replica's.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::{info, warn};

use super::clock::ClockReading;
use super::connection::Connection;
use super::log::{BATCH_SIZE, Batch, EntryId, LogEntry, LogEvent, ReceivedEntry};
use super::primary::{Primary, TEST_INTERVAL, test_role};
use super::{Fleet, FleetError};
use crate::clock::Time;

/// The reason that is given for having no session until the first attempt to connect has ended.
pub(super) const CONNECTING: &str = "connecting";

/// The longest that one read of the log waits for entries, so Redis must respond this often.
const HEARTBEAT: Duration = Duration::from_millis(250);

/// The wait before connecting again after a session has ended.
const MIN_BACKOFF: Duration = Duration::from_millis(50);

/// The limit up to which that wait doubles with each attempt that fails.
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// The longest that [`wait_briefly_until`] waits.
const BRIEF_WAIT: Duration = Duration::from_secs(1);

/// How often [`wait_briefly_until`] tests its condition.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The state that a lookup or a fill of a shared answer needs. Each works on a clone.
///
/// A session exists only while the replica is connected and has read the log to its end.
#[derive(Clone)]
pub(super) struct Session {
    /// The connection for answers. They have their own, so that a large one delays no invalidation.
    pub connection: Connection,
    /// The replica's place in the log, which is updated after each read.
    pub cursor: Cursor,
    /// Redis's clock at the latest read of the log.
    pub clock: ClockReading,
    /// The time until which lookups and fills are skipped, because a lookup has failed.
    pub paused_until: Time,
}

/// How far this replica has read the log.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    /// The last entry that was read.
    pub last_read: EntryId,
    /// The last reset that was read. The entry at which reading began counts as one. A shared
    /// answer is trusted only if its writer had read at least this far.
    pub last_reset: EntryId,
}

/// Takes what the log tells a replica.
pub trait LogReader: Sync {
    /// Gets ready for the invalidations that have just been read. They wait for it, so it must be
    /// quick.
    fn prepare_for_changes(&self) -> impl Future<Output = ()> + Send;

    /// Takes an invalidation of another replica or a reset, together with a local time that is no
    /// earlier than the event.
    fn on_event(&self, event: LogEvent, at: Time);
}

/// The state of [`Fleet::run`], which lasts from one set of connections to the next.
struct Follower<'a, R> {
    fleet: &'a Fleet,
    log_reader: &'a R,
    /// The place from which to go on after reconnecting. `None` means the start of the log.
    cursor: Option<Cursor>,
    /// The latest reading of Redis's clock, against which the next one is checked.
    last_clock: Option<ClockReading>,
    /// Whether the replica has ever read the log to its end. Until then, entries are history, and
    /// count from when they were written instead of from when they are read.
    has_caught_up: bool,
}

impl Fleet {
    /// Connects to Redis, follows the log and sends queued entries, and reconnects after every
    /// failure. The future never completes, and dropping it ends the session.
    pub async fn run(&self, log_reader: &impl LogReader) {
        let mut follower = Follower {
            fleet: self,
            log_reader,
            cursor: None,
            last_clock: None,
            has_caught_up: false,
        };
        let mut backoff = MIN_BACKOFF;

        loop {
            let Err(error) = follower.connect_and_follow().await;
            let had_session = self.end_session(&error);

            backoff = if had_session { MIN_BACKOFF } else { MAX_BACKOFF.min(backoff * 2) };
            sleep(backoff).await;
        }
    }

    /// Waits briefly for the first attempt to connect to succeed or fail, so that the first answers
    /// after the start can be shared.
    pub async fn wait_for_first_attempt(&self) {
        wait_briefly_until(|| self.why_down().as_deref() != Some(CONNECTING)).await;
    }

    /// Leaves the fleet, at shutdown or when a reload replaces it. Waits briefly for the last
    /// invalidations to be sent, and then cancels `retirement`, which ends [`Self::run`].
    pub async fn retire(&self) {
        wait_briefly_until(|| self.unsent_count() == 0).await;

        let count = self.unsent_count();
        if count > 0 {
            warn!(count, "the other replicas will not hear of some invalidations");
        }
        self.retirement.cancel();
    }

    /// Brings the session up to date after a read of the log, or starts one if there is none.
    fn update_session(&self, answer_connection: &Connection, cursor: Cursor, clock: ClockReading) {
        let mut current = self.session.lock();
        if let Ok(session) = &mut *current {
            session.cursor = cursor;
            session.clock = clock;
            return;
        }

        info!(redis = self.address, namespace = self.namespace, "joined the fleet");
        let connection = answer_connection.clone();
        *current = Ok(Session { connection, cursor, clock, paused_until: Time::ZERO });
    }

    /// Ends the session because of `error`, and returns whether there was one. Only the first
    /// failure in a row is logged.
    fn end_session(&self, error: &FleetError) -> bool {
        let cause = error.to_string();
        let previous = std::mem::replace(&mut *self.session.lock(), Err(cause.clone()));
        let had_session = previous.is_ok();
        let was_first_attempt = previous.is_err_and(|reason| reason == CONNECTING);

        if had_session || was_first_attempt {
            warn!(redis = self.address, cause, "the fleet is down, so this replica works alone");
        }
        had_session
    }

    /// Sends entries as they are queued, and tests both connections, until a command fails.
    /// `tells_role` is whether the server allows that question.
    async fn keep_sending(
        &self,
        writer: &mut Connection,
        answer_connection: &mut Connection,
        tells_role: bool,
    ) -> Result<Infallible, FleetError> {
        let mut tests = interval(TEST_INTERVAL);
        tests.set_missed_tick_behavior(MissedTickBehavior::Delay);

        loop {
            self.send_queued(writer).await?;
            tokio::select! {
                () = self.entry_queued.notified() => {}
                // These also keep either connection from being dropped as idle, and from staying
                // dead unnoticed while the others work.
                _ = tests.tick() => {
                    self.test_writing(writer).await?;
                    self.test_writing(answer_connection).await?;
                    if tells_role {
                        test_role(writer).await?;
                    }
                }
            }
        }
    }
}

impl<R: LogReader> Follower<'_, R> {
    /// Follows the log on the primary, until something fails or another server is the primary.
    async fn connect_and_follow(&mut self) -> Result<Infallible, FleetError> {
        let fleet = self.fleet;
        let primary = fleet.connect_to_primary().await?;
        let target = primary.target.clone();
        tokio::select! {
            failed = self.follow(primary) => failed,
            moved = fleet.locator.until_moved(&target) => moved,
        }
    }

    /// Connects, catches up with the log, and then reads and sends entries until something fails.
    async fn follow(&mut self, primary: Primary) -> Result<Infallible, FleetError> {
        let fleet = self.fleet;
        let Primary { target, connection: mut writer, tells_role } = primary;
        let connect = || fleet.locator.dialer.open(&target);
        let (mut reader, mut answer_connection) = tokio::try_join!(connect(), connect())?;

        // Behind a load balancer, each connection may lead to another server.
        for connection in [&mut reader, &mut answer_connection] {
            fleet.test_writing(connection).await?;
        }

        let mut cursor = self.find_cursor(&mut writer).await?;
        loop {
            let batch = self.apply_next_batch(&mut reader, &mut cursor, None).await?;
            let is_at_end = batch.entries.len() != BATCH_SIZE;
            if is_at_end {
                break;
            }
        }
        self.has_caught_up = true;

        let session_connection = answer_connection.clone();
        tokio::select! {
            failed = self.keep_reading(&mut reader, cursor, &session_connection) => failed,
            failed = fleet.keep_sending(&mut writer, &mut answer_connection, tells_role) => failed,
        }
    }

    /// Applies entries as they come, and updates the session after each read, until a read fails.
    async fn keep_reading(
        &mut self,
        reader: &mut Connection,
        mut cursor: Cursor,
        answer_connection: &Connection,
    ) -> Result<Infallible, FleetError> {
        // The first read does not wait for entries, so that the session starts at once.
        let mut max_wait = None;
        loop {
            let clock = self.apply_next_batch(reader, &mut cursor, max_wait).await?.clock;
            max_wait = Some(HEARTBEAT);
            self.fleet.update_session(answer_connection, cursor, clock);
        }
    }

    /// Sends the queued entries, and returns the place from which to read the log.
    ///
    /// That is where the previous connection stopped, if Redis still has the entries that this
    /// replica knows of. Otherwise, and on the first connection, it is the start of the log.
    async fn find_cursor(&mut self, writer: &mut Connection) -> Result<Cursor, FleetError> {
        let fleet = self.fleet;
        self.reset_if_entries_were_lost(writer).await?;

        // A new cursor needs an entry to point at, and the log may not exist.
        if self.cursor.is_none() && !fleet.has_queued_hello() {
            fleet.enqueue(LogEntry::Hello);
        }
        fleet.send_queued(writer).await?;
        if let Some(cursor) = self.cursor {
            return Ok(cursor);
        }

        // Nothing is known of the time before the log's first entry, so that counts as a reset.
        let first_id = fleet.first_id_from(writer, EntryId::default()).await?;
        let first_id = first_id.ok_or(FleetError::Other("Redis dropped the log"))?;
        let clock = fleet.read_log(writer, first_id, None).await?.clock;
        self.emit(LogEvent::Reset, first_id, &clock);

        let cursor = Cursor { last_read: first_id, last_reset: first_id };
        self.cursor = Some(cursor);
        Ok(cursor)
    }

    /// Forgets the cursor and queues a reset if the log lacks the last entry that this replica has
    /// read, or a later one that it has written. Changes nothing if there is no cursor.
    ///
    /// Redis loses entries in a restart, for example. The other replicas may not be able to tell,
    /// so the reset goes to all of them.
    async fn reset_if_entries_were_lost(
        &mut self,
        writer: &mut Connection,
    ) -> Result<(), FleetError> {
        let fleet = self.fleet;
        let last_written = fleet.send_queue.lock().last_confirmed;
        let last_read = self.cursor.map(|cursor| cursor.last_read);
        // `None` is less than any ID.
        let newest_known = last_read.max(last_written);

        for known_id in [last_read, newest_known] {
            let Some(known_id) = known_id else { continue };
            let is_lost = fleet.first_id_from(writer, known_id).await? != Some(known_id);
            if is_lost && self.cursor.is_some() {
                self.cursor = None;
                fleet.enqueue(LogEntry::Reset);
            }
        }
        Ok(())
    }

    /// Reads the entries after `cursor`, waiting up to `max_wait` for one, and passes them to the
    /// log's reader. Advances `cursor`, and returns what was read.
    ///
    /// Fails without applying anything if Redis's clock was set back, or if entries are missing.
    async fn apply_next_batch(
        &mut self,
        reader: &mut Connection,
        cursor: &mut Cursor,
        max_wait: Option<Duration>,
    ) -> Result<Batch, FleetError> {
        let batch = self.fleet.read_log(reader, cursor.last_read, max_wait).await?;

        // After a step back, every shared answer would seem younger than it is.
        let previous_clock = self.last_clock.replace(batch.clock);
        if previous_clock.is_some_and(|previous| batch.clock.was_set_back_since(&previous)) {
            self.fleet.enqueue(LogEntry::Reset);
            return Err(FleetError::Other("Redis's clock was set back"));
        }
        // The next attempt to connect finds the gap too, and queues the reset.
        if !batch.is_gapless {
            return Err(FleetError::Other("Redis dropped part of the log"));
        }

        if batch.entries.iter().any(ReceivedEntry::is_anothers_change) {
            self.log_reader.prepare_for_changes().await;
        }

        for entry in &batch.entries {
            match &entry.content {
                LogEntry::Change(change) if !entry.is_own => {
                    let event =
                        LogEvent::Change { outline: &change.outline, detail: &change.detail };
                    self.emit(event, entry.id, &batch.clock);
                }
                LogEntry::Reset => {
                    self.emit(LogEvent::Reset, entry.id, &batch.clock);
                    cursor.last_reset = entry.id;
                }
                // This replica applied its own changes before it published them.
                LogEntry::Change(_) | LogEntry::Hello => {}
            }
            cursor.last_read = entry.id;
        }

        self.cursor = Some(*cursor);
        Ok(batch)
    }

    /// Passes the event of the entry `id` to the log's reader, with the time from which it counts.
    fn emit(&self, event: LogEvent, id: EntryId, clock: &ClockReading) {
        let time = if self.has_caught_up {
            Time::now()
        } else {
            clock.latest_local_time(id.latest_redis_time())
        };
        self.log_reader.on_event(event, time);
    }
}

impl<R> Drop for Follower<'_, R> {
    /// Ends the session when [`Fleet::run`] is cancelled. Idle clients keep a retired fleet alive,
    /// and its connection must not stay open with it.
    fn drop(&mut self) {
        *self.fleet.session.lock() = Err("it was replaced by a reload".to_owned());
    }
}

/// Waits until `condition` holds, but no longer than [`BRIEF_WAIT`].
async fn wait_briefly_until(condition: impl Fn() -> bool) {
    let deadline = Time::now() + BRIEF_WAIT;
    while !condition() && Time::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
}
