//! Looks up and stores the answers that the proxies (*replicas*) of a fleet share through Redis.
//!
//! On a local miss, a replica makes a *lookup* with [`Fleet::get`] before it asks the directory.
//! After a fetch, it makes a *fill* with [`Fleet::put`]. The answer itself is opaque bytes here (a
//! *saved answer*), wrapped in an [`Envelope`] that lets a reader tell how old it is and whether it
//! can be trusted. docs/formats.md describes the keys and the bytes.
//!
//! Both need a [`Session`], which exists only while this replica is connected and has read the log
//! of invalidations to its end. Without one, a lookup finds nothing and a fill is skipped.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::{Buf, BufMut};
use redis::Value;
use tokio::time::timeout;

use super::clock::{ClockReading, TimeReply};
use super::log::EntryId;
use super::session::Session;
use super::{Fleet, hex};
use crate::clock::Time;
use crate::metrics::FleetEvent;

/// The version of the envelope's format, which is its first byte.
const VERSION: u8 = 1;

/// The length of an envelope before its payload: the version, and three numbers of 8 bytes.
const HEADER_LEN: usize = 25;

/// The length of the SHA-256 digest that ends an envelope.
const CHECKSUM_LEN: usize = 32;

/// The length of the partition with which a cache key starts. It stands for the public identity
/// (anonymous, or a `[[public]]` account) whose answer it is.
const PARTITION_LEN: usize = 8;

/// The most bytes that all fills on their way to Redis may count for together.
pub(super) const FILL_BUDGET: usize = 32 << 20;

/// The least that one fill counts for in [`FILL_BUDGET`], which bounds the number of fills.
const MIN_FILL_COST: usize = 8 << 10;

/// How long lookups and fills leave Redis alone after a lookup has failed.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// The value that Redis holds for one answer: a saved answer, and what a reader must know of it.
#[derive(Debug, PartialEq)]
pub struct Envelope<'a> {
    /// The last entry of the log of invalidations that the writing replica had read.
    log_position: EntryId,
    /// The time at which the answer's fetch began, since 1970 on Redis's clock.
    requested_at: Duration,
    /// The saved answer.
    pub payload: &'a [u8],
}

impl Fleet {
    /// Looks up the answer for the cache key `key`, and waits at most `fleet.timeout` for Redis.
    ///
    /// If Redis has an intact answer, `accept` gets the saved answer and the time at which its
    /// fetch began, on this replica's clock. It must check that the answer is fresh and has not
    /// been invalidated, and its result is returned. In every other case the result is `None`.
    pub async fn get<T>(
        &self,
        key: &[u8],
        accept: impl FnOnce(&[u8], Time) -> Option<T>,
    ) -> Option<T> {
        let mut session = self.usable_session()?;

        // GETRANGE, unlike GET, bounds how much Redis sends. A value that it cuts off fails the
        // checksum.
        let last_byte = HEADER_LEN + self.settings.max_answer_size.0 + CHECKSUM_LEN;
        let mut commands = redis::pipe();
        commands.cmd("GETRANGE").arg((self.answer_key(key), 0, last_byte));
        commands.cmd("TIME");
        commands.ignore_errors();

        let sent_at = Time::now();
        let reply = commands.query_async::<(Value, TimeReply)>(&mut session.connection);
        let lookup = match timeout(self.settings.timeout, reply).await {
            Ok(Ok((value, time))) => examine_reply(&session, &value, time, sent_at, accept),
            Ok(Err(_)) | Err(_) => {
                self.pause_session();
                Err(FleetEvent::Failed)
            }
        };

        let event = match &lookup {
            Ok(_) => FleetEvent::Used,
            Err(event) => *event,
        };
        self.events[event].increment();
        lookup.ok()
    }

    /// Stores an answer under the cache key `key`, in the background. Its fetch began at
    /// `requested_at`, and Redis deletes it at `deadline`.
    ///
    /// `encode` returns the saved answer, and is called only if Redis is in use. Nothing is stored
    /// if the answer has expired, if it is over `fleet.max_answer_size`, or if the fills that are
    /// on their way have used up [`FILL_BUDGET`].
    pub fn put(
        self: &Arc<Self>,
        key: &[u8],
        requested_at: Time,
        deadline: Time,
        encode: impl FnOnce() -> Vec<u8>,
    ) {
        let Some(mut session) = self.usable_session() else { return };
        let payload = encode();
        let millis_left = deadline.since(Time::now()).as_millis() as u64;
        if millis_left == 0 || payload.len() > self.settings.max_answer_size.0 {
            return;
        }

        let cost = payload.len().max(MIN_FILL_COST) as u32;
        let budget_permit = Arc::clone(&self.fill_budget).try_acquire_many_owned(cost);

        let envelope = Envelope {
            log_position: session.cursor.last_read,
            requested_at: session.clock.redis_time_at(requested_at),
            payload: &payload,
        };
        let mut set = redis::cmd("SET");
        set.arg(self.answer_key(key)).arg(envelope.encode()).arg(("PX", millis_left));

        // The task owns the permit, so the fill counts against the budget until the task ends.
        let fleet = Arc::clone(self);
        tokio::spawn(async move {
            let is_stored =
                budget_permit.is_ok() && set.exec_async(&mut session.connection).await.is_ok();
            let event = if is_stored { FleetEvent::Filled } else { FleetEvent::Unfilled };
            fleet.events[event].increment();
        });
    }

    /// Returns a clone of the current session, unless there is none or it is paused.
    pub(super) fn usable_session(&self) -> Option<Session> {
        match &*self.session.lock() {
            Ok(session) if Time::now() >= session.paused_until => Some(session.clone()),
            _ => None,
        }
    }

    /// Stops lookups and fills on the current session for [`PAUSE_AFTER_FAILURE`].
    fn pause_session(&self) {
        if let Ok(session) = &mut *self.session.lock() {
            session.paused_until = Time::now() + PAUSE_AFTER_FAILURE;
        }
    }

    /// Returns the Redis key for a cache key. It ends in the partition and the cache key's digest.
    fn answer_key(&self, cache_key: &[u8]) -> String {
        let partition = hex(cache_key.get(..PARTITION_LEN).unwrap_or_default());
        let key_digest = hex(digest(&SHA256, cache_key).as_ref());
        self.key(&format!("{partition}:{key_digest}"))
    }
}

/// Checks what Redis replied to a lookup that was sent at `sent_at`, and passes a trustworthy
/// answer to `accept`. The error is the event as which a lookup without a result is counted.
fn examine_reply<T>(
    session: &Session,
    value: &Value,
    time: TimeReply,
    sent_at: Time,
    accept: impl FnOnce(&[u8], Time) -> Option<T>,
) -> Result<T, FleetEvent> {
    let Value::BulkString(bytes) = value else { return Err(FleetEvent::Unreadable) };
    // GETRANGE returns an empty string for a key that does not exist.
    if bytes.is_empty() {
        return Err(FleetEvent::Absent);
    }
    let envelope = Envelope::decode(bytes).ok_or(FleetEvent::Unreadable)?;
    let clock = ClockReading::new(time, sent_at, Time::now());

    // A writer that had not read the latest reset may have missed invalidations that the log lacks.
    if envelope.log_position < session.cursor.last_reset {
        return Err(FleetEvent::Outdated);
    }
    // If Redis's clock was set back, the answer would seem younger than it is.
    if clock.was_set_back_since(&session.clock) {
        return Err(FleetEvent::Outdated);
    }

    let requested_at =
        clock.earliest_local_time(envelope.requested_at).ok_or(FleetEvent::Outdated)?;
    accept(envelope.payload, requested_at).ok_or(FleetEvent::Outdated)
}

impl<'a> Envelope<'a> {
    /// Returns the bytes to store in Redis: the header, the payload, and a checksum of both.
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(HEADER_LEN + self.payload.len() + CHECKSUM_LEN);
        out.put_u8(VERSION);
        out.put_u64(self.log_position.millis);
        out.put_u64(self.log_position.sequence);
        out.put_u64(self.requested_at.as_nanos() as u64);
        out.put_slice(self.payload);

        let checksum = digest(&SHA256, &out);
        out.put_slice(checksum.as_ref());
        out
    }

    /// Decodes a value from Redis. Returns `None` if it is damaged, or of another version.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (content, checksum) = bytes.split_last_chunk::<CHECKSUM_LEN>()?;
        let mut rest = content.strip_prefix(&[VERSION])?;
        let millis = rest.try_get_u64().ok()?;
        let sequence = rest.try_get_u64().ok()?;
        let requested_at = Duration::from_nanos(rest.try_get_u64().ok()?);

        if digest(&SHA256, content).as_ref() != checksum {
            return None;
        }
        Some(Self { log_position: EntryId { millis, sequence }, requested_at, payload: rest })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &[u8] = include_bytes!("../../tests/formats/fleet-answer-1");

    #[test]
    fn version_1_is_written_and_read_and_any_damage_is_noticed() {
        let envelope = Envelope {
            log_position: EntryId { millis: 7, sequence: 1 },
            requested_at: Duration::from_secs(1000),
            payload: b"record",
        };
        assert_eq!(envelope.encode(), VERSION_1);
        assert_eq!(Envelope::decode(VERSION_1), Some(envelope));

        for offset in 0..VERSION_1.len() {
            let mut flipped = VERSION_1.to_vec();
            flipped[offset] ^= 1;
            assert_eq!([&flipped, &VERSION_1[..offset]].map(Envelope::decode), [None, None]);
        }
    }
}
