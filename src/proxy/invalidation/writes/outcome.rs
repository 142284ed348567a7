//! Reads from a write's result whether it has happened.

use super::request::{Operation, Write};
use crate::ldap;

/// The result code of success.
const SUCCESS: i64 = 0;
/// The result code of a referral.
const REFERRAL: i64 = 10;
/// The result codes with which a server refuses a tree delete before it looks at any entry.
const EARLY_REFUSAL_CODES: [i64; 6] = [
    2,  // protocolError
    8,  // strongerAuthRequired
    12, // unavailableCriticalExtension
    13, // confidentialityRequired
    32, // noSuchObject
    34, // invalidDNSyntax
];
/// The result codes that say that the entry is not as the client took it to be.
const CONTRADICTION_CODES: [i64; 7] = [
    16,  // noSuchAttribute
    19,  // constraintViolation
    20,  // attributeOrValueExists
    32,  // noSuchObject
    65,  // objectClassViolation
    68,  // entryAlreadyExists
    122, // assertionFailed
];

/// What came of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteOutcome {
    /// It took effect, so its sender has the right to write.
    Applied,
    /// A tree delete ran into a limit, after it had deleted some entries.
    PartlyApplied,
    /// A modify without changes succeeded. That renews the entry's change stamps (`entryCSN` and
    /// `modifyTimestamp`), and OpenLDAP and 389 DS ask for no rights to it.
    Touched,
    /// The directory refused it because of what the entry holds, so the client may have read an
    /// outdated copy.
    Contradicted,
    /// The directory named another server, where the client may make it.
    Referred,
    /// The directory refused it for any other reason, so nothing has changed.
    Refused,
    /// It may have been applied, or may be yet.
    Unknown,
}

impl Write {
    /// Tells from the write's final response what came of it.
    pub fn outcome(&self, response: &[u8]) -> WriteOutcome {
        let Ok(code) = ldap::result_code(response) else { return WriteOutcome::Unknown };

        match self.operation {
            _ if code == SUCCESS && self.is_empty_modify => WriteOutcome::Touched,
            _ if code == SUCCESS => WriteOutcome::Applied,
            _ if code == REFERRAL => WriteOutcome::Referred,
            Operation::TreeDelete if ldap::is_cut_off(response) => WriteOutcome::PartlyApplied,
            Operation::TreeDelete if EARLY_REFUSAL_CODES.contains(&code) => WriteOutcome::Refused,
            Operation::TreeDelete => WriteOutcome::Unknown,
            _ if ldap::is_cut_off(response) || may_have_lost_track(code) => WriteOutcome::Unknown,
            _ if CONTRADICTION_CODES.contains(&code) => WriteOutcome::Contradicted,
            _ => WriteOutcome::Refused,
        }
    }
}

/// Tells whether a result code is one that a chaining server gives when it has lost track of a
/// write, besides a limit: unavailable (52), other (80), or a code of its client library (81 to
/// 91).
fn may_have_lost_track(code: i64) -> bool {
    matches!(code, 52 | 80..=91)
}
