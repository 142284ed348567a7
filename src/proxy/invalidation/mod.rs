//! Invalidation: makes stored answers unusable when the directory changes.
//!
//! There is one way in. Each source turns what it has learnt into a [`Change`], and passes that to
//! [`Invalidator::invalidate`], which logs it in the [`InvalidationTable`] and tells the *fleet*:
//! the proxies (*replicas*) that share one Redis. Nothing is removed from the store. Instead, every
//! lookup asks the table whether its answer still holds.
//!
//! The modules are listed from the top down, and each imports only from those below it.

// The sources: writes through the proxy, the directory's change feed, and other replicas.
mod feed;
mod fleet_log;
mod writes;

// The entry point.
mod invalidator;

mod repeats;
mod resolution;
mod sharing;

// What a change to one entry does to others, and the reads that tell.
mod effects;

mod reader;

mod observations;

// Which answers a change invalidates.
mod table;

mod dependencies;

// The terms in which changes and answers are compared.
mod change;

mod schema;

mod codec;
mod hash;
mod recent;

pub use change::Change;
pub use dependencies::{Gain, Impact, IndexDependencies};
#[cfg(any(test, fuzzing))]
pub use feed::Listing;
pub use feed::{Watch, WatchMemory, WatchStates, Watcher};
pub use fleet_log::follow_fleet_log;
pub use hash::{NameHash, name_hash};
pub use invalidator::{Cause, Invalidator, InvalidatorSettings};
pub use schema::{Attribute, Matching, Schema, SchemaCache, SchemaSource};
pub use table::{Effect, InvalidationTable, Note, Record};
pub use writes::{
    Preparation, Prepared, Settlement, Write, WriteInvalidator, WriteOutcome, Writer, Writers,
    is_empty_modify_in_transaction,
};
