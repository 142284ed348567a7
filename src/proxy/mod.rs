//! Joins the cache and the directory: a search's path, and what a write does to the cache.

mod agenda;
mod budget;
mod explain;
mod fetch;
mod flight;
mod generation;
mod invalidate;
mod partitions;
mod persist;
mod plan;
mod quirks;
mod recording;
mod refresh;
mod reply;
mod search;
mod share;
mod watch;
mod writers;

use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::cache::Store;
use crate::config::Config;
use crate::fleet::Fleet;
use crate::ldap::{self, Search};
use crate::metrics::{AccessLog, Fate, Metrics};
use crate::policy::Rules;
use crate::upstream::Servers;
pub use budget::Pin;
use budget::{Budgets, Pins};
use flight::Flights;
use generation::Latest;
use invalidate::KnownSchema;
use partitions::Partitions;
use quirks::Quirks;
use refresh::Background;
pub use reply::{Delivery, Inbox, Parcel, Paused, Room};
pub use search::{Asker, Job, Route};
use watch::Feeds;
pub use writers::Writer;
use writers::Writers;

/// What all client connections share, under one configuration. A reload makes the next generation.
pub struct Proxy {
    pub config: Config,
    pub tls: Option<TlsAcceptor>,
    generation: u32,
    retirement: CancellationToken,
    rules: Rules,
    background: Background,
    flights: Flights,
    quirks: Quirks,

    // Handed on while the settings of the upstream side stay the same.
    pub servers: Arc<Servers>,
    pub partitions: Arc<Partitions>,
    pub feeds: Arc<Feeds>,
    known_schema: Arc<KnownSchema>,
    writers: Arc<Writers>,
    /// The first generation that had this directory. Older answers and binds are worth nothing.
    pub directory_since: u32,

    /// Handed on while its settings and namespace stay the same.
    pub fleet: Option<Arc<Fleet>>,

    // Always handed on.
    pub metrics: Arc<Metrics>,
    pub access_log: Arc<AccessLog>,
    pub store: Arc<Store>,
    /// Starts every paging cookie that this process mints, to tell them from the directory's.
    pub cookie_prefix: [u8; 8],
    budgets: Budgets,
    pins: Arc<Pins>,
    latest: Arc<Latest>,
}

impl Proxy {
    /// Counts a search.
    #[inline]
    pub fn count(&self, fate: Fate, request: &[u8]) {
        self.metrics.count(fate);
        if matches!(fate, Fate::Miss(_) | Fate::Bypass(_))
            && self.config.admin.is_on()
            && let Ok(search) = Search::parse(request)
        {
            self.metrics.shapes.count(ldap::shape(search.filter), fate);
        }
    }
}
