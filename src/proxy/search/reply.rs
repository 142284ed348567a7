//! A job's end of the channel to its client's task, and the messages that go through it.
//!
//! Only the client's task writes to the client's socket. A job runs in a task of its own, and sends
//! its responses there through a [`Reply`], as fast as the client's *quota* (its share of memory)
//! allows. A [`SendPermit`] counts the responses against that quota while they are on their way.

use std::sync::{Arc, Weak};

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::quota::{ClientQuota, SendPermit};
use crate::cache::Answer;
use crate::ldap::{Frame, MessageId, Messages, build, op};
use crate::metrics::{BypassReason, CacheStatus};
use crate::upstream::Failure;

/// The way back to the client for the responses to one request.
pub struct Reply {
    /// It is absent for a refresh, whose responses go to nobody.
    recipient: Option<Recipient>,
    /// How the cache has dealt with the search so far. It is absent for a request that does not
    /// count as a search or a compare, such as a later page.
    pub(super) cache_status: Option<CacheStatus>,
    /// A whole answer that the client has no room for yet, and its size. The reference is weak, so
    /// that a slow client cannot keep answers in memory.
    offered: Option<(Weak<Answer>, usize)>,
    /// Whether anything has been sent, for this page or an earlier one.
    has_begun: bool,
    quota: ClientQuota,
    /// Cancelled when the client withdraws the request: by an abandon, a cancel, or by leaving.
    withdrawal: CancellationToken,
}

/// The client and the request that a reply is for.
pub(super) struct Recipient {
    pub sender: mpsc::UnboundedSender<FetchMessage>,
    /// The message ID of the request.
    pub id: MessageId,
    /// Tells this request from an abandoned one that had the same ID.
    pub ticket: u64,
    /// The request's BER tag, which decides the kind of an error response.
    pub op: u8,
}

/// What a job sends to its client's task.
pub struct FetchMessage {
    /// The message ID of the client's request.
    pub id: MessageId,
    /// Tells this request from an abandoned one that had the same ID.
    pub ticket: u64,
    pub delivery: Delivery,
    /// How the cache dealt with the search, as far as that is known. It is absent for a request
    /// that does not count as a search.
    pub cache_status: Option<CacheStatus>,
}

/// The content of a [`FetchMessage`]. Each ends its request, except a `Part` without `is_last`.
pub enum Delivery {
    /// Some responses, to be written as they are.
    Part {
        messages: Messages,
        /// To be held until they are in the outbox. An error response needs none.
        permit: Option<SendPermit>,
        /// Whether they end with the final response.
        is_last: bool,
    },
    /// A whole answer, to be served like a hit.
    Answer { answer: Arc<Answer>, _permit: SendPermit },
    /// The end of a page that is not the last.
    Pause {
        /// The page's final response. Its cookie is the directory's, and must be replaced.
        done: Frame,
        /// The handle by which the client's task asks for the next page.
        fetch: PausedFetch,
    },
    /// The directory has refused the pool's account, so the request must go to the client's own
    /// connection.
    Redirect,
}

/// A handle on a fetch that waits between two pages. Dropping it ends the fetch.
pub struct PausedFetch(oneshot::Sender<PageRequest>);

/// A client's request for the next page of a paused fetch.
pub(super) struct PageRequest {
    /// The way back for that page, whose request has a message ID of its own.
    pub reply: Reply,
    pub page_size: u32,
}

impl Reply {
    /// Makes the reply to a client's request, which is withdrawn when `withdrawal` is cancelled.
    pub(super) fn for_client(
        recipient: Recipient,
        quota: ClientQuota,
        withdrawal: CancellationToken,
    ) -> Self {
        let recipient = Some(recipient);
        Self { recipient, cache_status: None, offered: None, has_begun: false, quota, withdrawal }
    }

    /// Makes the reply of a refresh. It discards whatever is sent, and is never withdrawn.
    pub(super) fn for_refresh(quota: ClientQuota) -> Self {
        Self {
            recipient: None,
            cache_status: None,
            offered: None,
            has_begun: false,
            quota,
            withdrawal: CancellationToken::new(),
        }
    }

    /// Tells whether this is the reply of a refresh, which has no client.
    pub(super) fn is_for_refresh(&self) -> bool {
        self.recipient.is_none()
    }

    /// Tells whether there is a client that still wants the responses.
    pub(super) fn is_wanted(&self) -> bool {
        self.recipient.is_some() && !self.withdrawal.is_cancelled()
    }

    /// Tells whether the client has had part of an answer, so that it can be given no other.
    pub(super) fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// Returns the quota that this request shares with the client's others.
    pub(super) fn quota(&self) -> &ClientQuota {
        &self.quota
    }

    /// Replaces the cache status, unless the request does not count as a search.
    pub(super) fn set_status(&mut self, cache_status: CacheStatus) {
        if self.cache_status.is_some() {
            self.cache_status = Some(cache_status);
        }
    }

    /// Becomes `next`, which is the reply for the next page of the same search.
    pub(super) fn continue_with(&mut self, next: Self) {
        *self = Self { has_begun: true, ..next };
    }

    /// Sends to the client's task without waiting.
    pub(super) fn send(&mut self, delivery: Delivery) {
        self.has_begun = true;

        let Some(Recipient { sender, id, ticket, .. }) = &self.recipient else { return };
        let message =
            FetchMessage { id: *id, ticket: *ticket, delivery, cache_status: self.cache_status };
        // It fails only if the client has left.
        let _ = sender.send(message);
    }

    /// Sends a whole answer if the client has room for it now. `send_offered` must follow, in case
    /// it has not.
    pub(super) fn offer(&mut self, answer: Arc<Answer>) {
        let size = answer.content.messages.size();
        match self.quota.try_window(size) {
            Some(permit) => self.send(Delivery::Answer { answer, _permit: permit }),
            None => self.offered = Some((Arc::downgrade(&answer), size)),
        }
    }

    /// Does the same as `offer`, and also counts the answer as used and sets the cache status.
    pub(super) fn offer_as(&mut self, answer: Arc<Answer>, cache_status: CacheStatus) {
        answer.reset_idle_refreshes();
        self.set_status(cache_status);
        self.offer(answer);
    }

    /// Waits until the client has room for an answer that `offer` could not send, and sends it.
    ///
    /// Returns false if the answer has left memory meanwhile, so that the search must start over.
    pub(super) async fn send_offered(&mut self) -> bool {
        let Some((answer, size)) = self.offered.take() else { return true };
        let Some(permit) = Box::pin(self.wait_for_window(size)).await else { return true };
        let Some(answer) = answer.upgrade() else { return false };

        self.send(Delivery::Answer { answer, _permit: permit });
        true
    }

    /// Ends the request after `failure`, normally with an error response.
    pub(super) fn fail(&mut self, failure: &Failure) {
        // The proxy's password for the account may be out of date while the client's is right.
        if matches!(failure, Failure::Refused(_)) && !self.has_begun {
            self.set_status(CacheStatus::Bypass(BypassReason::AccountRefused));
            self.send(Delivery::Redirect);
            return;
        }

        let Some(Recipient { op, .. }) = self.recipient else { return };
        let messages = match failure {
            // The directory's own words say more than the proxy's.
            Failure::Declined(response) if response[0] == op::response_to(op) => {
                Messages::of(response)
            }
            _ => {
                let (code, cause) = failure.for_client();
                Messages::of(&build::response(op, code, &cause))
            }
        };

        self.set_status(CacheStatus::Error);
        self.send(Delivery::Part { messages, permit: None, is_last: true });
    }

    /// Waits for room for `size` bytes in the client's send window. Gives `None` if the client
    /// withdraws the request first.
    pub(super) fn wait_for_window(
        &self,
        size: usize,
    ) -> impl Future<Output = Option<SendPermit>> + use<> {
        let permit = self.quota.window(size);
        let withdrawal = self.withdrawal.clone();
        async move { withdrawal.run_until_cancelled(permit).await.flatten() }
    }

    /// Completes when the client withdraws the request.
    pub(super) fn withdrawn(&self) -> impl Future<Output = ()> + use<> {
        self.withdrawal.clone().cancelled_owned()
    }

    /// Runs `work`, and gives `None` if the client withdraws the request first.
    pub(super) async fn unless_withdrawn<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.withdrawal.run_until_cancelled(work).await
    }
}

impl PausedFetch {
    /// Makes the handle for the client, and the receiver on which the fetch waits.
    pub(super) fn new() -> (Self, oneshot::Receiver<PageRequest>) {
        let (sender, receiver) = oneshot::channel();
        (Self(sender), receiver)
    }

    /// Has the fetch go on with the next page. If it has ended meanwhile, the request is given
    /// back.
    pub(super) fn resume(self, request: PageRequest) -> Option<PageRequest> {
        self.0.send(request).err()
    }
}
