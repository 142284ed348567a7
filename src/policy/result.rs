//! Tells from a final response whether its answer may be stored, and whether it speaks against an
//! earlier one.

use crate::ldap::{self, ResultCode, control, op};

/// The result codes timeLimitExceeded, busy, unavailable and other.
const TRANSIENT_ERRORS: [i64; 4] = [3, 51, 52, 80];

/// Returns whether the final response of a search, or of one page, says that all went as asked: its
/// result is success or `noSuchObject`, and no requested sort failed. An answer that ends in
/// any other way is not stored. `done` is the response's operation and controls, as encoded.
pub fn is_complete(done: &[u8]) -> bool {
    if done.first() != Some(&op::SEARCH_DONE) {
        return false;
    }

    let is_cacheable_result =
        ldap::has_code(done, ResultCode::Success) || ldap::has_code(done, ResultCode::NoSuchObject);
    is_cacheable_result && !control::reports_failed_sort(done)
}

/// Returns whether a final response tells of the server's state, and so says nothing against an
/// answer that it gave earlier.
pub fn is_transient_error(done: &[u8]) -> bool {
    ldap::result_code(done).is_ok_and(|code| TRANSIENT_ERRORS.contains(&code))
}
