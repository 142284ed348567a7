//! Holds up a client's write, or its result, while the proxy reads the written entry.
//!
//! An entry that is about to be deleted is read before the request is sent. After any write that
//! has taken effect, the result waits until the cache is invalidated. Both reads run in tasks of
//! their own, so a client that stops reading or leaves delays no invalidation.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::ldap::Frame;
use crate::proxy::invalidation::{Preparation, Prepared, Settlement};

/// The request and the result that one connection is holding up, if any.
#[derive(Default)]
pub struct WriteHolds {
    request: Option<(Frame, Preparation)>,
    result: Option<(Frame, Settlement)>,
}

impl WriteHolds {
    /// Holds `request` until `preparation` is done. No later request may be sent meanwhile.
    pub fn hold_request(&mut self, request: Frame, preparation: Preparation) {
        self.request = Some((request, preparation));
    }

    /// Holds `result` until `settlement` is done. No later response may be read meanwhile.
    pub fn hold_result(&mut self, result: Frame, settlement: Settlement) {
        self.result = Some((result, settlement));
    }

    /// Returns the request that is being held.
    pub fn request(&self) -> Option<&Frame> {
        self.request.as_ref().map(|(request, _)| request)
    }

    /// Returns the held request once it may be sent, with what was read of its entry.
    pub fn release_request(&mut self, cx: &mut Context) -> Option<(Frame, Option<Prepared>)> {
        let (_, preparation) = self.request.as_mut()?;
        let Poll::Ready(prepared) = Pin::new(preparation).poll(cx) else { return None };

        let (request, _) = self.request.take()?;
        Some((request, prepared.ok().flatten()))
    }

    /// Returns the held result once it may be relayed, or `None` if none is held.
    pub fn poll_result(&mut self, cx: &mut Context) -> Poll<Option<Frame>> {
        let Some((_, settlement)) = &mut self.result else { return Poll::Ready(None) };

        // A task that has ended early has invalidated widely.
        let _ = std::task::ready!(Pin::new(settlement).poll(cx));
        Poll::Ready(self.result.take().map(|(result, _)| result))
    }
}
