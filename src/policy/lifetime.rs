//! Reads how long an entry says that it may be cached (draft-ietf-asid-ldap-cache-01, sections 4 to
//! 6, and RFC 2589).
//!
//! While the proxy records an answer to store it, it takes the [`EntryLifetime`] of each entry and
//! adds it to the answer's [`LifetimeSummary`]. `rules.rs` then combines that summary with the
//! operator's `default_ttl`, `negative_ttl` and `max_ttl` to give the lifetime of the whole answer.

use std::time::Duration;

use super::dns;
use crate::cache::{LifetimeSummary, StatedLifetime};
use crate::ldap::{self, Attribute, AttributeType, Entry};

/// The name and the OID of the class of dynamic entries (RFC 2589), which have `entryTtl`.
const DYNAMIC_OBJECT: [&str; 2] = ["dynamicObject", "1.3.6.1.4.1.1466.101.119.2"];

/// The name and the OID of the class that lets an entry have a `ttl`.
const CACHE_OBJECT: [&str; 2] = ["cacheObject", "1.3.6.1.4.1.250.3.18"];

/// What an entry says of its own lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryLifetime {
    /// The entry states this lifetime, in `ttl` or in its DNS data.
    Stated(Duration),
    /// The entry is dynamic: the directory will remove it unless a client extends its life with
    /// RFC 2589's Refresh operation. The lifetime is the one that it states, or zero if it shows
    /// none.
    Dynamic(Duration),
    /// The entry is a `cacheObject` without a `ttl`, which access rules may be hiding. It counts as
    /// `Unstated`, and is told apart so that the operator can be warned.
    Unreadable,
    /// The entry states no lifetime, so `default_ttl` applies.
    Unstated,
}

impl EntryLifetime {
    /// Reads the lifetime from the entry's attributes.
    ///
    /// A TTL in DNS data comes first if `uses_dns_ttl` is set, then `entryTtl`, and then `ttl`.
    /// Where an attribute has several values, the smallest counts.
    pub fn of(entry: &Entry, uses_dns_ttl: bool) -> Self {
        let mut ttl = None;
        let mut entry_ttl = None;
        let mut is_dynamic_object = false;
        let mut is_cache_object = false;
        for attribute in entry.attributes() {
            match AttributeType::of(attribute.name) {
                Some(AttributeType::Ttl) => ttl = shortest(ttl, &attribute),
                Some(AttributeType::EntryTtl) => entry_ttl = shortest(entry_ttl, &attribute),
                Some(AttributeType::ObjectClass) => {
                    is_dynamic_object |= has_class(&attribute, DYNAMIC_OBJECT);
                    is_cache_object |= has_class(&attribute, CACHE_OBJECT);
                }
                _ => {}
            }
        }

        let dns_ttl = if uses_dns_ttl { dns::lifetime(entry) } else { None };
        let stated = dns_ttl.or(entry_ttl).or(ttl);

        // Only dynamic entries have `entryTtl`, so it marks one even where the class is hidden.
        if is_dynamic_object || entry_ttl.is_some() {
            return Self::Dynamic(stated.unwrap_or(Duration::ZERO));
        }
        match stated {
            Some(stated) => Self::Stated(stated),
            None if is_cache_object => Self::Unreadable,
            None => Self::Unstated,
        }
    }

    /// Adds this entry to the summary of its answer. Entries must be added in the answer's order,
    /// because the summary holds the position of the first with the shortest stated lifetime.
    pub fn add_to(self, lifetimes: &mut LifetimeSummary) {
        self.add_at(lifetimes.entry_count, lifetimes);
        lifetimes.entry_count = lifetimes.entry_count.saturating_add(1);
    }

    /// Adds an entry that the dereference control has pulled in, which is none of the answer's own.
    pub fn add_target_to(self, lifetimes: &mut LifetimeSummary) {
        self.add_at(u32::MAX, lifetimes);
    }

    fn add_at(self, position: u32, lifetimes: &mut LifetimeSummary) {
        match self {
            Self::Stated(lifetime) | Self::Dynamic(lifetime) => {
                let stated = StatedLifetime::new(lifetime, position);
                if lifetimes.shortest.is_none_or(|it| stated.lifetime() < it.lifetime()) {
                    lifetimes.shortest = Some(stated);
                }
            }
            Self::Unreadable | Self::Unstated => lifetimes.has_unstated = true,
        }

        lifetimes.has_dynamic |= matches!(self, Self::Dynamic(_));
    }
}

/// Returns the shortest of `so_far` and the attribute's values, which are seconds. A value that is
/// negative or not a number counts as zero.
///
/// An entry can show one attribute several times, under other names or with options, which is how
/// there can be a value so far.
fn shortest(mut so_far: Option<Duration>, attribute: &Attribute) -> Option<Duration> {
    for value in attribute.values() {
        let lifetime = ldap::seconds(value.trim_ascii()).unwrap_or(Duration::ZERO);
        if so_far.is_none_or(|shortest| lifetime < shortest) {
            so_far = Some(lifetime);
        }
    }
    so_far
}

/// Returns whether an `objectClass` attribute holds a class, under its name or its OID.
fn has_class(object_class: &Attribute, name_and_oid: [&str; 2]) -> bool {
    let is_the_class = |value: &[u8]| {
        name_and_oid.iter().any(|spelling| value.eq_ignore_ascii_case(spelling.as_bytes()))
    };
    object_class.values().any(is_the_class)
}

#[cfg(test)]
mod tests {
    use super::EntryLifetime::*;
    use super::*;

    const fn secs(n: u64) -> Duration {
        Duration::from_secs(n)
    }

    /// Returns the lifetime of an entry with these attributes, without regard to DNS data.
    fn of(attributes: &[(&str, &[&str])]) -> EntryLifetime {
        let body = Entry::encode("cn=a", attributes);
        EntryLifetime::of(&Entry::parse(&body).unwrap(), false)
    }

    #[test]
    fn entry_ttl_comes_before_ttl_and_the_class_decides_without_them() {
        let dynamic = ("objectclass", &["top", "DYNAMICOBJECT"][..]);
        assert_eq!(of(&[dynamic, ("ttl", &["5"]), ("entryTtl", &["9"])]), Dynamic(secs(9)));
        assert_eq!(of(&[dynamic, ("ttl", &["9"]), ("entryTtl", &["5"])]), Dynamic(secs(5)));
        assert_eq!(of(&[dynamic, ("ttl", &["5"])]), Dynamic(secs(5)));
        assert_eq!(of(&[dynamic]), Dynamic(secs(0)));
        assert_eq!(of(&[("timeToLive", &["30", "7"]), ("ttl;x-a", &["8"])]), Stated(secs(7)));
        assert_eq!(of(&[("objectClass", &["cacheObject"])]), Unreadable);
        assert_eq!(of(&[("objectClass", &["person"])]), Unstated);
    }

    #[test]
    fn a_ttl_that_is_no_count_of_seconds_is_zero() {
        for value in ["-5", "soon", "", "1.5", "5s"] {
            assert_eq!(of(&[("ttl", &["60", value])]), Stated(secs(0)), "{value}");
        }
        assert_eq!(of(&[("ttl", &["99999999999999999999999"])]), Stated(secs(u64::MAX)));
    }
}
