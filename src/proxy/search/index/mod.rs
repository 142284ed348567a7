//! Indexes, which answer lookups that the directory has never been asked.
//!
//! A `[[preload]]` with `index` is held as a *table*, with one *row* for each entry. The indexed
//! attributes are its *keys*. A *lookup* is a search for the preload's filter and one value of a
//! key. The table answers it in two cases only, so it never imitates a matching rule:
//!
//! - Exactly one row has a value with the same skeleton, and that value has the same bytes.
//! - No row has such a value.
//!
//! Every other lookup is an ordinary miss. So is one that a change may have altered: the change
//! puts one entry in *doubt*, until a task has read that entry again.
//!
//! The modules are listed from the top down, and each imports only from those below it.

mod indexes;

// Reads from the directory.
mod upkeep;

mod load;

mod update;

mod reader;
mod sampling;
mod scan;

// Answers lookups.
mod state;

mod contents;

mod doubts;
mod lifetimes;
mod samples;
mod table;

mod columns;
mod definition;
mod keys;
mod row;

mod obstacle;

pub use contents::LookupBuffer;
pub use indexes::{IndexReport, Indexes, LoadedIndex};
