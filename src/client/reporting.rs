//! Reports a client's requests to the metrics, the debug log and the access log.
//!
//! The access log has one line for each operation, which is written when that ends. The client's
//! [`AccessLogTracker`] gathers the line from three calls here: one for the request, one for a
//! search's cache status, and one for the responses.

use std::sync::Arc;

use tracing::debug;

use super::access_log::AccessLogTracker;
use super::identity::Identity;
use super::{Client, ConnectionInfo};
use crate::clock::Time;
use crate::ldap::{self, Frame, MessageId, Search, filter, op};
use crate::metrics::{BindOutcome, BypassReason, CacheStatus, Label, Operation, Shape};
use crate::policy;

impl Client {
    /// Tells the access log's tracker of a request that is about to start. The first call makes the
    /// tracker.
    pub(super) fn log_request(&mut self, request: &Frame, now: Time) {
        // This makes the outbox list the responses that it queues. It is needed again after a TLS
        // handshake, which replaces the outbox.
        self.stream.outbox.sent_responses.get_or_insert_default();

        let tracker = self.access_log.get_or_insert_with(|| {
            let log = Arc::clone(&self.generation.process.access_log);
            Box::new(AccessLogTracker::new(log, self.info))
        });
        tracker.begin(request, now);
    }

    /// Counts a request that is about to start. A search waits for [`Self::count_searches`], so
    /// that pipelined hits share one write to the counter.
    #[inline]
    pub(super) fn count_request(&mut self, request: &Frame) {
        if request.op() == op::SEARCH {
            self.searches_this_turn += 1;
        } else {
            self.generation.process.metrics.operations[Operation::of(request.op())].increment();
        }
    }

    /// Counts the searches that have started since the last call.
    #[inline]
    pub(super) fn count_searches(&mut self) {
        let count = std::mem::take(&mut self.searches_this_turn);
        if count > 0 {
            self.generation.process.metrics.operations[Operation::Search].add(count);
        }
    }

    /// Counts who has answered the bind with this ID, before its response is queued.
    pub(super) fn report_bind(&mut self, id: MessageId, outcome: BindOutcome) {
        self.generation.process.metrics.binds[outcome].increment();

        // The directory's log lacks these binds, so the access log marks them.
        let cache_status = match outcome {
            BindOutcome::Hit => CacheStatus::Hit,
            BindOutcome::Stale => CacheStatus::Stale,
            _ => return,
        };
        if let Some(tracker) = &mut self.access_log {
            tracker.set_cache_status(id, cache_status, None);
        }
    }

    /// Does the same as [`Self::report_bind`], for a bind that was left to the directory.
    pub(super) fn report_forwarded_bind(&mut self, id: MessageId, claimed: Identity) {
        let is_public = claimed.partition().is_some();
        self.report_bind(id, if is_public { BindOutcome::Public } else { BindOutcome::Private });
    }

    /// Counts and logs how the cache dealt with the search or compare in `request`.
    ///
    /// It must be called once for each, before its final response is queued.
    #[inline]
    pub(super) fn report_read(&mut self, id: MessageId, request: &[u8], cache_status: CacheStatus) {
        let metrics = &self.generation.process.metrics;
        if request.first() == Some(&op::COMPARE) {
            metrics.compares[cache_status.outcome()].increment();
        } else {
            metrics.count(cache_status);
        }

        let mut control = None;
        if matches!(cache_status, CacheStatus::Miss(_) | CacheStatus::Bypass(_)) {
            if cache_status == CacheStatus::Bypass(BypassReason::Control) {
                control = policy::bypassing_control(request);
            }
            self.count_for_stats(request, cache_status, control);
        }

        log_read(&self.info, request, cache_status, control);
        if let Some(tracker) = &mut self.access_log {
            tracker.set_cache_status(id, cache_status, control);
        }
    }

    /// Counts the shape of a miss or a bypass, and the account behind a private one, if the admin
    /// side is there to show them.
    fn count_for_stats(
        &mut self,
        request: &[u8],
        cache_status: CacheStatus,
        control: Option<&str>,
    ) {
        if !self.generation.config.admin.is_on() {
            return;
        }

        let metrics = &self.generation.process.metrics;
        if let Some(shape) = Shape::of(request, cache_status, control) {
            metrics.shapes.add(shape, 1);
        }

        // A service account is a client's first login, and reads more than its own entry.
        if cache_status == CacheStatus::Bypass(BypassReason::Private)
            && let Some(name) = self.binds.current_first_login()
            && !is_about_oneself(request, name, self.generation.config.limits.max_filter_depth)
        {
            let bind_count = u64::from(!self.binds.is_bind_counted);
            metrics.private_accounts.add(name.into(), 1 + bind_count);
            self.binds.is_bind_counted = true;
        }
    }

    /// Tells the access log's tracker, if there is one, of the responses that have been queued for
    /// the client since the last call. Each final response among them gets its operation logged.
    #[inline]
    pub(super) fn log_sent_responses(&mut self) {
        let Some(tracker) = &mut self.access_log else { return };
        let Some(sent_responses) = &mut self.stream.outbox.sent_responses else { return };

        for response in std::mem::take(sent_responses) {
            tracker.note_response(response);
        }
    }
}

/// Writes the debug log's line for the search or compare in `request`. `control` is the OID of the
/// one that has made it bypass the cache.
#[inline]
pub(super) fn log_read(
    info: &ConnectionInfo,
    request: &[u8],
    cache_status: CacheStatus,
    control: Option<&str>,
) {
    // The filter is never logged, since some clients put passwords in it.
    debug!(
        peer = info.peer_log_field(),
        outcome = cache_status.outcome().label(),
        reason = cache_status.reason(),
        base = ?ldap::excerpt(ldap::target(request).unwrap_or_default()),
        control,
        "{}",
        Operation::of(request[0]).label()
    );
}

/// Tells whether the search or compare in `request` names the account whose bind name is `name`, as
/// its entry or in a filter of at most `max_depth` levels.
fn is_about_oneself(request: &[u8], name: &[u8], max_depth: usize) -> bool {
    let is_in_filter = |search: Search| {
        filter::check(search.filter, max_depth).is_ok()
            && [name, ldap::short_name(name)].iter().any(|it| filter::looks_for(search.filter, it))
    };
    ldap::target(request).is_some_and(|base| base.eq_ignore_ascii_case(name))
        || Search::parse(request).is_ok_and(is_in_filter)
}
