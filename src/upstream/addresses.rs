//! The addresses that one server's name last had, and the order in which to try them.

use std::net::SocketAddr;

use parking_lot::Mutex;

use crate::clock::AtomicTime;

/// What is known of one server's addresses.
#[derive(Default)]
pub(super) struct Addresses {
    /// The one that last worked is first.
    list: Mutex<Vec<SocketAddr>>,
    /// Until this time the name is not resolved, because DNS has been silent.
    pub held_until: AtomicTime,
}

impl Addresses {
    /// Returns them in the order in which to try them.
    pub fn known(&self) -> Vec<SocketAddr> {
        self.list.lock().clone()
    }

    /// Takes note of the addresses that the name has now, and returns them in the order in which
    /// to try them. That order outlasts a DNS server's rotation, so requests stay with one machine.
    pub fn update(&self, mut resolved: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let mut list = self.list.lock();
        resolved.sort_by_key(|address| list.iter().position(|it| it == address).ok_or(()));
        list.clone_from(&resolved);
        resolved
    }

    /// Returns the address that new connections try first.
    pub fn first(&self) -> Option<SocketAddr> {
        self.list.lock().first().copied()
    }

    /// Has new connections try `address` first.
    pub fn prefer(&self, address: SocketAddr) {
        self.list.lock().sort_by_key(|&it| it != address);
    }

    /// Has new connections try `address` last, if there is another of its family. One of the other
    /// family is most likely the same machine. Returns whether there is.
    pub fn avoid(&self, address: SocketAddr) -> bool {
        let mut list = self.list.lock();
        let is_other = |it: &SocketAddr| *it != address && it.is_ipv4() == address.is_ipv4();
        let has_other = list.iter().any(is_other);
        if has_other {
            list.sort_by_key(|it| !is_other(it));
        }
        has_other
    }
}
