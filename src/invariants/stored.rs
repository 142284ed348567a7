//! Checks of what must hold for any bytes that are read from a snapshot or from Redis.
//!
//! Fuzz targets and property tests call each public function with arbitrary input. It panics if an
//! invariant is broken. Random bytes never end in a correct checksum, so each input is also tried
//! with one added. docs/formats.md describes the formats.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};

use crate::cache::snapshot::{ClockPair, Origin, format};
use crate::cache::{Answer, Replay, SavedAnswer, Tags};
use crate::clock::Time;
use crate::config::Config;
use crate::fleet::Envelope;
use crate::ldap::Search;
use crate::metrics::WideCause;
use crate::net::Outbox;
use crate::policy::Rules;
use crate::proxy::invalidation::{Cause, Change, InvalidationTable, Invalidator, Listing};

/// The origin with which snapshots are written and read here. Any value would do.
const ORIGIN: Origin = [0; 32];

/// Checks the reading of a snapshot. It does not panic, and each answer that it gives is usable.
///
/// The input is tried as a whole file, as all that lies between the header and the checksum, as
/// one saved answer, and as a watch's listing.
pub fn snapshot(input: &[u8]) {
    // With the latest possible date, no snapshot is refused as coming from the future.
    let now = ClockPair { time: Time::ZERO + Duration::from_secs(1000), since_1970: Duration::MAX };

    // A header is an empty snapshot without its checksum.
    let mut header = Vec::new();
    format::write(&mut header, &ORIGIN, now, &[], std::iter::empty()).unwrap();
    header.truncate(header.len() - SHA256.output_len());

    // In a snapshot, each saved answer follows a length and an age. The length covers the age too.
    let zero_age = [0; 8];
    let item_len = (zero_age.len() + input.len()) as u32;
    let item = [&item_len.to_be_bytes()[..], &zero_age, input].concat();

    let input_as_items = with_checksum(&[&header, input].concat());
    let input_as_answer = with_checksum(&[&header[..], &item].concat());
    for file in [input, &input_as_items, &input_as_answer] {
        let _ = format::read(Cursor::new(file), &ORIGIN, now, |item| {
            if let format::Item::Answer(saved) = item {
                check_saved_answer(saved);
            }
        });
    }

    if let Some(mut listing) = Listing::decode(&mut &input[..]) {
        let mut encoded = Vec::new();
        listing.encode(&mut encoded);
        assert_eq!(Listing::decode(&mut &encoded[..]), Some(listing));
    }
}

/// Checks the reading of what a fleet of proxies keeps in Redis. It does not panic, each answer
/// that it gives is usable, and each change can be applied.
///
/// The input is tried as the whole value of a shared answer, as the saved answer within such a
/// value, and as each part of a change in the log of invalidations.
pub fn redis_values(input: &[u8]) {
    for value in [input, &with_checksum(input)] {
        if let Some(envelope) = Envelope::decode(value)
            && let Some(saved) = SavedAnswer::decode(envelope.payload, Time::ZERO)
        {
            check_saved_answer(saved);
        }
    }

    if let Some(saved) = SavedAnswer::decode(input, Time::ZERO) {
        check_saved_answer(saved);
    }

    let outline_of_everything = Change::everything(WideCause::Fleet).encode(Duration::ZERO).outline;
    for (outline, detail) in [(input, &[][..]), (&outline_of_everything, input), (&[], input)] {
        let Some((change, pending_for)) = Change::decode(outline, detail) else { continue };
        let encoded = change.encode(pending_for);
        assert_eq!(Change::decode(&encoded.outline, &encoded.detail).unwrap().1, pending_for);

        // A change that is long past needs no timer.
        let invalidator = Invalidator::new(Arc::<InvalidationTable>::default(), Arc::default());
        invalidator.invalidate(&change, Cause::FleetLog { at: Time::ZERO, pending_for });
    }
}

/// Checks that a decoded answer is usable: the rules do not extend its deadline, and it can be
/// served, paged and saved again. One whose key is no search is skipped, as the proxy would skip
/// it.
fn check_saved_answer(saved: SavedAnswer) {
    let SavedAnswer { key, content, deadline } = saved;
    let request = key.decode().map(|(_, request)| request).unwrap_or_default();
    let Ok(search) = Search::parse(&request) else { return };

    let rules = Rules::new(&Config::default());
    let (rule, _) = rules.rule_for(None, search.filter);
    let expiry = rule.expiry(&content, 0.0, deadline);
    assert!(expiry.deadline <= deadline);

    // It is served at the greatest possible age, with its `ttl` values counting down.
    let answer = Arc::new(Answer::new(key, content, expiry, Tags::default(), true));
    assert!(Replay::whole(Arc::clone(&answer)).fill_outbox(1, Time::NEVER, &mut Outbox::default()));

    // Each page of one entry moves forward, so paging comes to an end.
    let mut offset = Some(0);
    while let Some(start) = offset {
        (_, offset) = Replay::page(Arc::clone(&answer), start, 1, Vec::new);
        assert_ne!(offset, Some(start));
    }

    let mut encoded = Vec::new();
    SavedAnswer::encode(&answer, &mut encoded);
    let decoded = SavedAnswer::decode(&encoded, answer.content.requested_at).unwrap();
    assert_eq!(decoded.content.messages.as_stored(), answer.content.messages.as_stored());
}

/// Returns `bytes` followed by their SHA-256, which is how a snapshot and an answer in Redis end.
fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, digest(&SHA256, bytes).as_ref()].concat()
}
