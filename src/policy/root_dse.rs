//! Decides how long a copy of the root DSE may be served, which is the entry with the empty name in
//! which a server describes itself.

use std::time::Duration;

use super::EntryLifetime;
use crate::ldap::{Entry, Search, filter};

/// Parts of the names of clocks and change counters, in lower case: `currentTime`,
/// `highestCommittedUSN`, `lastUSN`, `contextCSN` and `lastChangeNumber`, for example.
const CLOCK_PARTS: [&str; 4] = ["time", "usn", "csn", "changenumber"];

/// The stamps of the root DSE itself, which stand still while the data changes.
const OWN_STAMPS: [&str; 2] = ["createtimestamp", "modifytimestamp"];

/// Tells whether the answer to a search of the root DSE may be stored, if a setting asks for that.
pub fn may_store(search: &Search) -> bool {
    !search.types_only && !filter::holds_password(search.filter)
}

/// Returns the lifetime of the root DSE as `entry` shows it. With a clock or a change counter it
/// has none, since clients decide by those what has changed.
pub fn lifetime(entry: &Entry) -> EntryLifetime {
    match clock_in(entry) {
        Some(_) => EntryLifetime::Stated(Duration::ZERO),
        None => EntryLifetime::Unstated,
    }
}

/// Returns the name of a clock or a change counter that `entry` shows, if there is one.
pub fn clock_in<'a>(entry: &Entry<'a>) -> Option<&'a [u8]> {
    entry.attributes().map(|attribute| attribute.name).find(|name| {
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        CLOCK_PARTS.iter().any(|part| name.contains(part)) && !OWN_STAMPS.contains(&name.as_str())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_or_a_change_counter_leaves_no_lifetime() {
        let of = |name| lifetime(&Entry::parse(&Entry::encode("", &[(name, &["1"])])).unwrap());

        for name in ["currentTime", "highestCommittedUSN", "lastusn;userroot", "lastchangenumber"] {
            assert_eq!(of(name), EntryLifetime::Stated(Duration::ZERO), "{name}");
        }
        for name in ["namingContexts", "supportedControl", "subschemaSubentry", "modifyTimestamp"] {
            assert_eq!(of(name), EntryLifetime::Unstated, "{name}");
        }
    }
}
