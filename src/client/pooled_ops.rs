//! Tracks one client's requests that are being answered through the shared pool of directory
//! connections.
//!
//! Each request has a [`Job`], which runs in a task of its own and sends its responses back as
//! *deliveries*. Only as many jobs run at once as the client's quota of the pool allows, which is
//! half of it. The others wait here, in order.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio_util::sync::DropGuard;

use crate::cache::Answer;
use crate::clock::Time;
use crate::ldap::{Frame, MessageId};
use crate::metrics::CacheStatus;
use crate::proxy::{Delivery, FetchMessage, Generation, Inbox, Job, PinnedAnswer};

/// The requests that one client has in the pool. Dropping it withdraws them all.
pub struct PooledOps {
    /// The running state of the configuration whose limits apply.
    generation: Arc<Generation>,
    /// Every request that has not ended, whether its job is running or waiting.
    operations: HashMap<MessageId, PooledOp, ahash::RandomState>,
    /// The jobs that have not started yet, oldest first.
    waiting_jobs: VecDeque<(MessageId, Job)>,
    /// Receives the deliveries of all running jobs.
    inbox: Inbox,
    /// The ticket of the latest request.
    last_ticket: u64,
    /// The total size of the requests in `operations`.
    request_bytes: usize,
}

/// One request that has not ended.
struct PooledOp {
    /// A serial number, which tells this request from an abandoned one that had the same message
    /// ID.
    ticket: u64,
    /// The request's body (its operation and controls), whose first byte is its BER tag.
    request: Arc<[u8]>,
    began: Time,
    /// Is present once the job has started. Dropping it stops the job, unless other clients wait
    /// for the same answer.
    job_guard: Option<DropGuard>,
}

/// A delivery from a job, together with the request that it is for.
pub struct ReceivedDelivery {
    pub id: MessageId,
    /// The request's body.
    pub request: Arc<[u8]>,
    /// When the request was added, which may be well before its job started.
    pub began: Time,
    pub delivery: Delivery,
    /// How the cache dealt with the search. It is present only with a search's last delivery.
    pub cache_status: Option<CacheStatus>,
}

impl PooledOps {
    /// Makes an empty set, under the limits of `generation`.
    pub fn new(generation: Arc<Generation>) -> Self {
        Self {
            inbox: generation.new_inbox(),
            generation,
            operations: HashMap::default(),
            waiting_jobs: VecDeque::new(),
            last_ticket: 0,
            request_bytes: 0,
        }
    }

    /// Applies the limits of the `latest` generation from now on. Running jobs are not affected.
    pub fn follow_reload(&mut self, latest: Arc<Generation>) {
        let quota = latest.config.upstream.client_pool_quota();
        if quota != self.generation.config.upstream.client_pool_quota() {
            self.inbox.set_pool_quota(quota);
        }
        self.generation = latest;
    }

    /// Keeps an answer in memory for the client's later pages, if its quota has room for that.
    pub fn pin(&self, answer: &Arc<Answer>) -> Option<Arc<PinnedAnswer>> {
        self.inbox.pin(answer)
    }

    /// Returns the number of requests, running or waiting.
    pub fn len(&self) -> usize {
        self.operations.len()
    }

    /// Tells whether the request with this ID is running or waiting.
    pub fn contains(&self, id: MessageId) -> bool {
        self.operations.contains_key(&id)
    }

    /// Tells whether the requests together have reached `limits.max_request_size`. The client's
    /// further requests must wait then.
    pub fn is_full(&self) -> bool {
        self.request_bytes >= self.generation.config.limits.max_request_size.0
    }

    /// Returns the total size of the requests.
    pub fn request_bytes(&self) -> usize {
        self.request_bytes
    }

    /// Adds a request, whose ID must not be in use. Its job starts as soon as the quota allows.
    pub fn add(&mut self, request: &Frame, job: Job) {
        self.last_ticket += 1;
        self.request_bytes += request.body().len();

        let operation = PooledOp {
            ticket: self.last_ticket,
            request: request.body().into(),
            began: Time::now(),
            job_guard: None,
        };
        self.operations.insert(request.id, operation);

        self.waiting_jobs.push_back((request.id, job));
        self.start_waiting_jobs();
    }

    /// Removes a request that has ended or is withdrawn, and lets a waiting job take its place.
    /// Returns the request's BER tag, or `None` if there is no request with this ID.
    pub fn remove(&mut self, id: MessageId) -> Option<u8> {
        let operation = self.operations.remove(&id)?;

        let was_waiting = operation.job_guard.is_none();
        if was_waiting {
            self.waiting_jobs.retain(|(waiting_id, _)| *waiting_id != id);
        }
        self.request_bytes -= operation.request.len();

        self.start_waiting_jobs();
        Some(operation.request[0])
    }

    /// Returns the next delivery for a request that is still wanted, and removes the request if
    /// that is its last. If there is none, the task in `cx` is woken when one comes.
    pub fn next_delivery(&mut self, cx: &mut Context) -> Option<ReceivedDelivery> {
        while let Poll::Ready(Some(message)) = self.inbox.poll_receive(cx) {
            let FetchMessage { id, ticket, delivery, cache_status } = message;

            // The request may have been withdrawn, and its ID may even be in use again.
            let Some(operation) = self.operations.get(&id) else { continue };
            if operation.ticket != ticket {
                continue;
            }
            let request = Arc::clone(&operation.request);
            let began = operation.began;

            let is_last = match delivery {
                Delivery::Part { is_last, .. } => is_last,
                Delivery::Answer { .. } | Delivery::Pause { .. } | Delivery::Redirect => true,
            };
            if is_last {
                self.remove(id);
            }

            let cache_status = if is_last { cache_status } else { None };
            return Some(ReceivedDelivery { id, request, began, delivery, cache_status });
        }
        None
    }

    /// Spawns waiting jobs, oldest first, until the client's quota of the pool is used up.
    fn start_waiting_jobs(&mut self) {
        let quota = self.generation.config.upstream.client_pool_quota();

        while self.running_count() < quota {
            let Some((id, job)) = self.waiting_jobs.pop_front() else { break };
            let Some(operation) = self.operations.get_mut(&id) else { break };

            let tag = operation.request[0];
            let (reply, job_guard) = self.inbox.reply(id, operation.ticket, tag);
            operation.job_guard = Some(job_guard);
            tokio::spawn(job.run(Arc::clone(&operation.request), operation.began, reply));
        }
    }

    /// Returns the number of requests whose job has started.
    fn running_count(&self) -> usize {
        self.operations.len() - self.waiting_jobs.len()
    }
}
