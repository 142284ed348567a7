//! Invalidates for the changes that the directory reports in its change feed.
//!
//! A report brings the changed entry as it is now, and not as it was. So a watch lists all entries
//! first, and keeps a *fingerprint* of each. The same *listing* lets it catch up after a break.

mod watch;

mod session;

mod announcer;
mod audit;
mod catch_up;

mod context;

mod memory;

mod comparison;
mod reports;

mod listing;

mod fingerprint;

pub use context::Watch;
#[cfg(any(test, fuzzing))]
pub use listing::Listing;
pub use memory::WatchMemory;
pub use watch::{WatchStates, Watcher};
