//! What the proxy has learnt about one directory.
//!
//! A reload that keeps at least one upstream URL hands this on to the next generation, which is the
//! running state of the new configuration. Any other reload may lead to another directory, for
//! which nothing that was learnt so far holds.

use std::sync::Arc;

use super::invalidation::{SchemaCache, Writers};
use crate::config::Config;

/// The state that lasts while the proxy serves the same directory.
pub struct Directory {
    /// The number of the first generation that served this directory. Answers and binds from before
    /// that are another directory's.
    pub first_generation: u32,
    /// What the directory defines, once a change has had it read.
    pub schema: Arc<SchemaCache>,
    /// The identities from which the directory has accepted a write.
    pub writers: Arc<Writers>,
}

impl Directory {
    /// Makes the state for a directory that the generation `first_generation` is the first to
    /// serve.
    pub fn new(first_generation: u32) -> Self {
        Self { first_generation, schema: Arc::default(), writers: Arc::default() }
    }

    /// Tells whether two configurations name the same directory. One server in common shows that.
    pub fn is_same_in(old: &Config, new: &Config) -> bool {
        old.upstream.urls.iter().any(|url| new.upstream.urls.contains(url))
    }
}
