//! Leases that wait for a client's next page, and that a request may take if the pool is full.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Lease;

/// The parked leases of one pool. Each has a place in it, which bounds their number.
#[derive(Default)]
pub(super) struct Parking {
    /// In the order of their coming. Dropping a sender tells the owner of the eviction.
    leases: Mutex<BTreeMap<u64, (Lease, oneshot::Sender<()>)>>,
    next_number: AtomicU64,
    arrival: Notify,
}

/// The claim to a parked lease. Dropping it drops the lease.
pub struct Parked {
    parking: Arc<Parking>,
    number: u64,
    eviction: oneshot::Receiver<()>,
}

impl Parking {
    pub fn park(self: &Arc<Self>, lease: Lease) -> Parked {
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        let (sender, eviction) = oneshot::channel();
        self.leases.lock().insert(number, (lease, sender));
        self.arrival.notify_one();
        Parked { parking: Arc::clone(self), number, eviction }
    }

    /// Takes the lease that has been parked longest, as soon as there is one.
    pub async fn evict(&self) -> Lease {
        loop {
            let arrival = self.arrival.notified();
            if let Some((_, (lease, _))) = self.leases.lock().pop_first() {
                return lease;
            }
            arrival.await;
        }
    }

    pub fn len(&self) -> usize {
        self.leases.lock().len()
    }
}

impl Parked {
    /// Completes when another request has taken the lease.
    pub async fn evicted(&mut self) {
        let _ = (&mut self.eviction).await;
    }

    /// `None` if another request has taken it.
    pub fn take(&mut self) -> Option<Lease> {
        self.parking.leases.lock().remove(&self.number).map(|(lease, _)| lease)
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        drop(self.take());
    }
}
