//! What the proxy has learnt about one directory.
//!
//! A reload that keeps at least one upstream URL hands this on to the next generation, which is the
//! running state of the new configuration. Any other reload may lead to another directory, for
//! which nothing that was learnt so far holds.

use std::sync::Arc;

use super::invalidation::{SchemaCache, Writers};
use crate::config::Config;

/// The state that lasts while the proxy serves the same directory.
#[derive(Default)]
pub struct Directory {
    /// What the directory defines, once a change has had it read.
    pub schema: Arc<SchemaCache>,
    /// The identities from which the directory has accepted a write.
    pub writers: Arc<Writers>,
}

impl Directory {
    /// Tells whether two configurations name the same directory. One server in common shows that.
    pub fn is_same_in(old: &Config, new: &Config) -> bool {
        old.upstream.urls.iter().any(|url| new.upstream.urls.contains(url))
    }
}
