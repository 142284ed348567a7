//! Joins the cache and the directory: a search's path, invalidation, and refreshes.
//!
//! The state is split by how long it lives:
//!
//! | Type | It lives |
//! |---|---|
//! | [`Process`] | until the process ends |
//! | [`Directory`](directory::Directory) | while reloads keep at least one upstream URL |
//! | [`Upstreams`](upstreams::Upstreams) | while reloads leave the upstream settings alone |
//! | [`Generation`] | until the next reload |
//!
//! A generation also hands on its connection to Redis, while the settings for that stay the same.
//!
//! The modules are listed from the top down, and each imports only from those below it. The blank
//! lines between them keep rustfmt from sorting them, here and in the folders.

// The four types of the table. A generation holds the others, and gives each part what it needs.
mod generation;

mod directory;
mod process;
mod upstreams;

// What is done without a client.
mod explain;
mod refresh;
mod snapshot;

// A search's path.
mod search;

// What a change to the directory does to the cache.
pub mod invalidation;

mod partitions;
mod tasks;

use std::sync::Arc;

use parking_lot::RwLock;

pub use generation::Generation;
pub use partitions::Partitions;
pub use process::Process;
pub use search::{
    Delivery, FetchMessage, Inbox, IndexReport, Job, LoadedIndex, LookupBuffer, PausedFetch,
    PinnedAnswer, Requester, Route, Router, SendPermit,
};

/// The running proxy, which is whichever generation is in force. A *generation* is the running
/// state of one configuration.
///
/// Whatever outlives a reload holds this: the listeners, the admin interface and each client's
/// task.
pub struct Proxy {
    /// The state that every generation shares.
    pub process: Arc<Process>,
    /// The generation in force, which each reload replaces.
    current: RwLock<Arc<Generation>>,
}

impl Proxy {
    /// Puts the first generation in force, and starts its background work.
    pub fn start(first: Arc<Generation>) -> Arc<Self> {
        first.configure_invalidator();
        first.start(None);

        let process = Arc::clone(&first.process);
        Arc::new(Self { process, current: RwLock::new(first) })
    }

    /// Returns the generation in force.
    pub fn current(&self) -> Arc<Generation> {
        Arc::clone(&self.current.read())
    }

    /// Puts `next` in force, which must have been made from the current generation.
    ///
    /// Requests in flight finish under the generation that took them up.
    pub fn switch_to(&self, next: Arc<Generation>) {
        next.configure_invalidator();
        let earlier = std::mem::replace(&mut *self.current.write(), Arc::clone(&next));

        // Only now, so that a client that finds its generation retired also finds the next one.
        earlier.retire();
        next.start(Some(&earlier));
    }
}
