//! Runs the files in recipes/ with the real programs, and counts what reaches the directory.
//!
//! The files go where docs/recipes.md puts them, in the private /etc of `scripts/interop`.

mod changes;
mod deployment;
mod directory;
mod entries;
pub mod figures;
pub mod files;
mod outages;
mod programs;
pub mod shares;
