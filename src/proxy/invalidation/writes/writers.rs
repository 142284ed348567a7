//! Remembers which identities the directory has let write.
//!
//! A write whose outcome is unknown may have emptied a whole subtree, or may be a trick by a client
//! without rights to empty the cache. The proxy tells the two apart by whether the directory has
//! accepted a write from the same identity before.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::ldap::Dn;

/// How many identities are remembered. Beyond this, an arbitrary one is forgotten until its next
/// write.
const MAX_WRITERS: usize = 65_536;
/// The longest bind name that is kept. A writer with a longer one counts as unnamed.
const MAX_NAME_LEN: usize = 1024;
/// How many pooled connections all identities that have not written yet may make the proxy use.
const MAX_NEWCOMER_READS: usize = 2;
/// How many failed binds may be waiting for their entries to be looked up.
const MAX_PENDING_FAILED_BINDS: usize = 64;

/// The identities from which one directory has accepted a write.
pub struct Writers {
    /// The hashes of their bind names.
    names: Mutex<HashSet<u64>>,
    /// Keyed at random, so that a client cannot choose a name that collides with a writer's.
    hasher: std::hash::RandomState,
    /// Has one permit for each read that may be under way for the other identities.
    newcomer_reads: Semaphore,
    /// Has one permit for each failed bind that may be waiting for such a read.
    pending_failed_binds: Arc<Semaphore>,
}

/// The identity under which one connection writes, from one bind to the next.
pub struct Writer {
    /// The bind name. It is absent if it is not known, as after a SASL bind. What the writer has
    /// been allowed is then known only on this connection.
    name: Option<Box<[u8]>>,
    /// Whether the directory has applied a write on this connection since the bind.
    is_accepted: bool,
}

impl Default for Writers {
    fn default() -> Self {
        Self {
            names: Mutex::default(),
            hasher: Default::default(),
            newcomer_reads: Semaphore::new(MAX_NEWCOMER_READS),
            pending_failed_binds: Arc::new(Semaphore::new(MAX_PENDING_FAILED_BINDS)),
        }
    }
}

impl Writers {
    /// Waits up to `max_wait` until an entry may be read for an identity that has not written yet.
    pub async fn turn_of_newcomer(&self, max_wait: Duration) -> Option<SemaphorePermit<'_>> {
        timeout(max_wait, self.newcomer_reads.acquire()).await.ok()?.ok()
    }

    /// Returns a place among the failed binds whose entries are to be looked up, if one is free.
    pub fn queue_failed_bind(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.pending_failed_binds).try_acquire_owned().ok()
    }

    /// Notes that the directory has applied a write of `writer`.
    pub fn accept(&self, writer: &mut Writer) {
        if writer.is_accepted {
            return;
        }
        writer.is_accepted = true;

        let Some(hash) = self.hash(writer) else { return };
        let mut names = self.names.lock();
        if names.len() >= MAX_WRITERS
            && let Some(&arbitrary) = names.iter().next()
        {
            names.remove(&arbitrary);
        }
        names.insert(hash);
    }

    /// Tells whether the directory has applied a write of `writer`, on any connection.
    pub fn has_accepted(&self, writer: &Writer) -> bool {
        if writer.is_accepted {
            return true;
        }
        self.hash(writer).is_some_and(|hash| self.names.lock().contains(&hash))
    }

    /// Hashes the writer's name, if it has one. A DN is hashed in its normal form.
    fn hash(&self, writer: &Writer) -> Option<u64> {
        let name = writer.name.as_deref()?;

        // The flag keeps a name that is no DN apart from a DN with the same text.
        let hash = match Dn::parse(name) {
            Some(dn) => self.hasher.hash_one((true, dn.to_text())),
            None => self.hasher.hash_one((false, name)),
        };
        Some(hash)
    }
}

impl Writer {
    /// A writer whose name the proxy does not know.
    pub const UNNAMED: Self = Self { name: None, is_accepted: false };

    /// Returns the writer of a connection that is not bound.
    pub fn anonymous() -> Self {
        Self::named(b"")
    }

    /// Tells whether the connection is not bound.
    pub fn is_anonymous(&self) -> bool {
        self.name().is_some_and(<[u8]>::is_empty)
    }

    /// Returns the bind name, if it is known.
    pub fn name(&self) -> Option<&[u8]> {
        self.name.as_deref()
    }

    /// Returns the writer after a bind as `name`, whose password the directory must have checked.
    pub fn named(name: &[u8]) -> Self {
        if name.len() > MAX_NAME_LEN {
            return Self::UNNAMED;
        }
        Self { name: Some(name.into()), is_accepted: false }
    }
}
