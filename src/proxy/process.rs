//! The state that lasts as long as the process. No reload replaces any of it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::invalidation::{InvalidationTable, Invalidator};
use super::search::{Budgets, PinnedAnswers};
use crate::cache::Store;
use crate::metrics::{AccessLog, Metrics};

/// The state that all generations share. A generation is the running state of one configuration.
pub struct Process {
    pub metrics: Arc<Metrics>,
    pub access_log: Arc<AccessLog>,
    /// The answers in memory, some of which may be expired or invalidated.
    pub store: Arc<Store>,
    /// Takes every change to the directory, wherever it was learnt.
    pub invalidator: Arc<Invalidator>,
    /// Random bytes that start every paging cookie that this process makes, to tell those from the
    /// directory's.
    pub cookie_prefix: [u8; 8],
    /// The bytes that all clients hold in large requests at present, which count against
    /// `limits.max_request_memory`.
    pub request_memory: AtomicUsize,
    /// Tells which answers the changes have invalidated. Only `invalidator` writes to it.
    pub(super) invalidation_table: Arc<InvalidationTable>,
    /// The bounds on answers that are in memory outside the store.
    pub(super) budgets: Budgets,
    /// The answers that unfinished paged searches keep in memory.
    pub(super) pinned_answers: Arc<PinnedAnswers>,
}

impl Process {
    /// Makes the state for a cache of `max_size` bytes, which no reload can change.
    pub(super) fn new(max_size: usize) -> Self {
        let metrics = Arc::<Metrics>::default();
        let invalidation_table = Arc::<InvalidationTable>::default();
        let invalidator = Invalidator::new(Arc::clone(&invalidation_table), Arc::clone(&metrics));

        Self {
            metrics,
            access_log: Arc::default(),
            request_memory: AtomicUsize::default(),
            store: Arc::new(Store::new(max_size)),
            invalidator: Arc::new(invalidator),
            cookie_prefix: fastrand::u64(..).to_be_bytes(),
            invalidation_table,
            budgets: Budgets::new(max_size),
            pinned_answers: Arc::default(),
        }
    }
}
