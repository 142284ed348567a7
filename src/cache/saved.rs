//! Encodes an answer as the bytes that a snapshot or Redis holds, and decodes those.
//!
//! The bytes are a released format, which docs/formats.md describes. The proxy's clock means
//! nothing to another process, so each time is written as a duration from the answer's
//! `requested_at`. The snapshot and Redis each store that time in their own way, and add a version
//! and a checksum.

use bytes::{Buf, BufMut};

use super::{Answer, Content, Key, LifetimeSummary, StatedLifetime, Validator};
use crate::clock::{Time, put_duration, take_duration};
use crate::ldap::Messages;

// The flags in the first byte. Each stands for a field of `LifetimeSummary` or `Content`, and is
// set if that is true or `Some`. The first stands for `shortest`.
const HAS_STATED: u8 = 1;
const HAS_UNSTATED: u8 = 2;
const HAS_DYNAMIC: u8 = 4;
const USES_DNS_TTL: u8 = 8;
const IS_PROPAGATED: u8 = 16;
const HAS_VALIDATOR: u8 = 32;

/// The parts of an answer that outlast the configuration under which it was made.
///
/// It cannot be served as it is. The proxy's `CacheView` first applies the current rules to it,
/// which gives an [`Answer`].
pub struct SavedAnswer {
    pub key: Key,
    pub content: Content,
    /// When the answer was to expire. The current rules may make that earlier, but never later.
    pub deadline: Time,
}

impl SavedAnswer {
    /// Appends the saved form of `answer` to `out`.
    ///
    /// The bytes hold neither their own length nor the answer's `requested_at`. The caller must
    /// store both, since [`Self::decode`] needs them.
    pub fn encode(answer: &Answer, out: &mut Vec<u8>) {
        let Content { messages, lifetimes, requested_at, confirmed_at, validator, is_propagated } =
            &answer.content;

        let flag_if = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let flags = flag_if(lifetimes.shortest.is_some(), HAS_STATED)
            | flag_if(lifetimes.has_unstated, HAS_UNSTATED)
            | flag_if(lifetimes.has_dynamic, HAS_DYNAMIC)
            | flag_if(lifetimes.uses_dns_ttl, USES_DNS_TTL)
            | flag_if(*is_propagated, IS_PROPAGATED)
            | flag_if(validator.is_some(), HAS_VALIDATOR);
        out.put_u8(flags);

        let shortest = lifetimes.shortest.unwrap_or_default();
        out.put_u32(lifetimes.entry_count);
        out.put_u32(shortest.position);
        put_duration(out, shortest.lifetime());

        put_duration(out, answer.expiry.deadline.since(*requested_at));
        put_duration(out, confirmed_at.since(*requested_at));

        if let Some(validator) = validator {
            out.put_slice(&validator.digest);
            put_duration(out, validator.trusted_from.since(*requested_at));
        }

        out.put_u32(answer.key.len() as u32);
        out.put_slice(&answer.key);
        out.put_slice(messages.as_stored());
    }

    /// Reads what [`Self::encode`] wrote. `requested_at` is when the answer's request went
    /// upstream, on this process's clock.
    ///
    /// Returns `None` if `bytes` are cut off, or do not end with the responses of exactly one
    /// answer. It does not check that the key is one, or notice other damage.
    pub fn decode(mut bytes: &[u8], requested_at: Time) -> Option<Self> {
        let flags = bytes.try_get_u8().ok()?;
        let has_flag = |flag| flags & flag != 0;

        let entry_count = bytes.try_get_u32().ok()?;
        let position = bytes.try_get_u32().ok()?;
        let shortest = StatedLifetime::new(take_duration(&mut bytes)?, position);
        let lifetimes = LifetimeSummary {
            entry_count,
            shortest: has_flag(HAS_STATED).then_some(shortest),
            has_unstated: has_flag(HAS_UNSTATED),
            has_dynamic: has_flag(HAS_DYNAMIC),
            uses_dns_ttl: has_flag(USES_DNS_TTL),
        };

        let deadline = requested_at + take_duration(&mut bytes)?;
        let confirmed_at = requested_at + take_duration(&mut bytes)?;

        let mut validator = None;
        if has_flag(HAS_VALIDATOR) {
            let digest = bytes.split_off(..32)?.try_into().ok()?;
            let trusted_from = requested_at + take_duration(&mut bytes)?;
            validator = Some(Box::new(Validator { digest, trusted_from }));
        }

        let key_len = bytes.try_get_u32().ok()? as usize;
        let key = Key::from(bytes.split_off(..key_len)?);
        let messages = Messages::from_stored(bytes)?;

        let is_propagated = has_flag(IS_PROPAGATED);
        let content =
            Content { messages, lifetimes, requested_at, confirmed_at, validator, is_propagated };
        Some(Self { key, content, deadline })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_saved_answer_is_read_back_whole_or_not_at_all() {
        let mut answer = Answer::example(b"key", 10, 70);
        answer.content.confirmed_at = Time::at(40);
        answer.content.validator =
            Some(Box::new(Validator { digest: [7; 32], trusted_from: Time::at(11) }));
        answer.content.lifetimes.shortest = Some(StatedLifetime::new(Duration::from_secs(5), 3));
        let mut bytes = Vec::new();
        SavedAnswer::encode(&answer, &mut bytes);

        let saved = SavedAnswer::decode(&bytes, Time::at(10)).unwrap();
        assert_eq!(format!("{:?}", saved.content), format!("{:?}", answer.content));
        assert_eq!((saved.key, saved.deadline), (answer.key, Time::at(70)));
        assert!(
            (0..bytes.len()).all(|len| SavedAnswer::decode(&bytes[..len], Time::ZERO).is_none())
        );
    }
}
