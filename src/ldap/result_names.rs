//! The names of result codes (RFC 4511, appendix A, and the RFCs of Cancel and of some controls).

/// The name of every code that has none of its own here.
pub const UNLISTED: &str = "unlisted";

/// The codes with their names, in ascending order.
pub const NAMES: [(i64, &str); 46] = [
    (0, "success"),
    (1, "operationsError"),
    (2, "protocolError"),
    (3, "timeLimitExceeded"),
    (4, "sizeLimitExceeded"),
    (5, "compareFalse"),
    (6, "compareTrue"),
    (7, "authMethodNotSupported"),
    (8, "strongerAuthRequired"),
    (10, "referral"),
    (11, "adminLimitExceeded"),
    (12, "unavailableCriticalExtension"),
    (13, "confidentialityRequired"),
    (14, "saslBindInProgress"),
    (16, "noSuchAttribute"),
    (17, "undefinedAttributeType"),
    (18, "inappropriateMatching"),
    (19, "constraintViolation"),
    (20, "attributeOrValueExists"),
    (21, "invalidAttributeSyntax"),
    (32, "noSuchObject"),
    (33, "aliasProblem"),
    (34, "invalidDNSyntax"),
    (36, "aliasDereferencingProblem"),
    (48, "inappropriateAuthentication"),
    (49, "invalidCredentials"),
    (50, "insufficientAccessRights"),
    (51, "busy"),
    (52, "unavailable"),
    (53, "unwillingToPerform"),
    (54, "loopDetect"),
    (64, "namingViolation"),
    (65, "objectClassViolation"),
    (66, "notAllowedOnNonLeaf"),
    (67, "notAllowedOnRDN"),
    (68, "entryAlreadyExists"),
    (69, "objectClassModsProhibited"),
    (71, "affectsMultipleDSAs"),
    (80, "other"),
    (118, "canceled"),
    (119, "noSuchOperation"),
    (120, "tooLate"),
    (121, "cannotCancel"),
    (122, "assertionFailed"),
    (123, "authorizationDenied"),
    (4096, "e-syncRefreshRequired"),
];

/// Returns the position of `code` in [`NAMES`], if it is there.
pub fn position_of(code: i64) -> Option<usize> {
    NAMES.binary_search_by_key(&code, |&(listed, _)| listed).ok()
}

/// Returns the name of `code`, or else [`UNLISTED`].
pub fn name_of(code: i64) -> &'static str {
    position_of(code).map_or(UNLISTED, |position| NAMES[position].1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_code_is_found_under_its_name() {
        for (code, name) in NAMES {
            assert_eq!(name_of(code), name);
        }
        assert_eq!([-1, 9, 16_654].map(name_of), [UNLISTED; 3]);
    }
}
