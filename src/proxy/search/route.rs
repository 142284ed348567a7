//! The first step of every search and compare: a hit from the cache, or where else it goes.
//!
//! This runs in the client's own task and never waits. A hit in the store allocates nothing, unless
//! its answer must first be checked against a reload or a change to the directory.

use std::sync::Arc;

use super::cache_view::CacheView;
use super::index::{Indexes, LookupBuffer};
use super::job::Job;
use super::miss::MissHandler;
use super::plan::Plan;
use crate::cache::{Answer, KeyBuffer, Partition};
use crate::clock::Time;
use crate::ldap::control::Controls;
use crate::ldap::filter::{self, FilterError};
use crate::ldap::paging::Page;
use crate::ldap::{Compare, Messages, ResultCode, Search};
use crate::metrics::BypassReason;
use crate::policy::{self, MAX_SEARCH_SIZE};

/// Routes the searches of one generation (one configuration's running state).
pub struct Router {
    pub cache: Arc<CacheView>,
    pub indexes: Arc<Indexes>,
    /// Runs the job of each miss.
    pub misses: Arc<MissHandler>,
    /// The bytes that start a paging cookie of the proxy's own.
    pub cookie_prefix: [u8; 8],
}

/// Where a search goes.
pub enum Route {
    /// The client gets this stored answer, which is fresh.
    Hit(Arc<Answer>),
    /// The client gets these responses, which an index has made. That counts as a hit too.
    Indexed(Messages),
    /// This job answers it through the pool. It is a miss, or a bypass that needs no *own
    /// connection*: one to the directory that serves this client alone.
    Pool(Job),
    /// It bypasses the cache for this reason, and goes untouched to the client's own connection.
    Own(BypassReason),
    /// It bears a paging cookie that the proxy made, so it asks for a later page of an earlier
    /// search.
    NextPage,
    /// The proxy refuses it with this result code and message.
    Refuse(ResultCode, &'static str),
}

/// Who asks, and how recent an answer they need.
#[derive(Clone, Copy)]
pub struct Requester {
    /// The part of the cache that belongs to the client's identity. It is absent unless the client
    /// is *public*: anonymous, or bound as a `[[public]]` account.
    pub partition: Option<Partition>,
    /// Only an answer that was requested upstream after this time will do. It comes from the
    /// max-age control or the listener's `max_age`, and is `Time::ZERO` without those.
    pub not_before: Time,
}

impl Router {
    /// Decides where the search or compare in `body` goes. `keys` is scratch space for its cache
    /// key.
    #[inline]
    pub fn route(
        &self,
        requester: Requester,
        body: &[u8],
        keys: &mut KeyBuffer,
        now: Time,
    ) -> Route {
        let Ok(search) = Search::parse(body) else {
            return self.route_compare(requester, body, keys, now);
        };

        // Only a cacheable search ever has a stored answer, so a hit can skip the checks for that.
        if let Some(partition) = requester.partition
            && body.len() <= MAX_SEARCH_SIZE
            && let Some(answer) = self.hit(keys.build(partition, &search), requester, now)
        {
            return Route::Hit(answer);
        }

        self.route_without_hit(requester, &search, body.len(), now)
    }

    /// Finds the hits among up to `N` requests, which is faster than routing them one by one. It
    /// may miss some, and looks no further than the first that is no search.
    #[inline]
    pub fn find_hits<const N: usize>(
        &self,
        requester: Requester,
        bodies: &[&[u8]],
        buffer: &mut KeyBuffer,
        now: Time,
        hits: &mut [Option<Arc<Answer>>; N],
    ) {
        let Some(partition) = requester.partition else { return };

        buffer.clear();
        buffer.reserve(bodies.iter().map(|body| body.len().min(MAX_SEARCH_SIZE)).sum());
        let mut ends = [0; N];
        let mut count = 0;
        for body in bodies.iter().take_while(|body| body.len() <= MAX_SEARCH_SIZE) {
            let Ok(search) = Search::parse_inline(body) else { break };
            ends[count] = buffer.append(partition, &search);
            count += 1;
        }

        let mut keys = [&[][..]; N];
        let mut start = 0;
        for (key, &end) in keys.iter_mut().zip(&ends[..count]) {
            *key = &buffer.bytes()[std::mem::replace(&mut start, end)..end];
        }

        self.cache.store.get_batch(&keys[..count], hits);
        for hit in hits {
            *hit = hit.take().and_then(|answer| self.if_hit(answer, requester, now));
        }
    }

    /// Puts the responses to `search` in `buffer` if an index has them, and tells whether one has.
    /// `size` is that of the request, in bytes.
    #[inline]
    pub fn find_in_index(
        &self,
        requester: Requester,
        search: &Search,
        size: usize,
        now: Time,
        buffer: &mut LookupBuffer,
    ) -> bool {
        requester.partition.is_some_and(|partition| {
            !self.indexes.is_empty()
                && size <= MAX_SEARCH_SIZE
                && filter::check(search.filter, self.cache.planner.max_filter_depth).is_ok()
                && self.indexes.hit(partition, search, requester.not_before, now, buffer)
        })
    }

    /// Brings what [`Self::find_in_index`] will read for up to `N` requests into the CPU's cache.
    pub fn prefetch_lookups<const N: usize>(&self, requester: Requester, bodies: &[&[u8]]) {
        let Some(partition) = requester.partition else { return };
        let small = bodies.iter().filter(|body| body.len() <= MAX_SEARCH_SIZE);
        let searches = small.filter_map(|body| Search::parse_inline(body).ok());
        self.indexes.prefetch::<N>(partition, searches);
    }

    /// Returns the answer for `key`, if there is one that `requester` may be served at `now`.
    #[inline(always)]
    fn hit(&self, key: &[u8], requester: Requester, now: Time) -> Option<Arc<Answer>> {
        self.if_hit(self.cache.store.get(key)?, requester, now)
    }

    /// Returns a stored `answer` under the current rules, if `requester` may be served it at `now`.
    #[inline(always)]
    fn if_hit(&self, answer: Arc<Answer>, requester: Requester, now: Time) -> Option<Arc<Answer>> {
        let answer = self.cache.if_usable(answer)?;
        if !answer.is_fresh_enough(now, requester.not_before) {
            return None;
        }
        answer.reset_idle_refreshes();
        Some(answer)
    }

    /// Routes a request that is no well-formed search, and so should be a compare.
    fn route_compare(
        &self,
        requester: Requester,
        body: &[u8],
        keys: &mut KeyBuffer,
        now: Time,
    ) -> Route {
        let Some(partition) = requester.partition else { return Route::Own(BypassReason::Private) };
        let Ok(compare) = Compare::parse(body) else {
            return Route::Own(BypassReason::Undecodable);
        };
        if body.len() > MAX_SEARCH_SIZE {
            return Route::Own(BypassReason::LargeRequest);
        }
        if let Some(answer) = self.hit(keys.build_for_compare(partition, &compare), requester, now)
        {
            return Route::Hit(answer);
        }

        let planned = self.cache.planner.plan_compare(partition, &compare);
        self.route_planned(planned, partition, compare.controls, requester.not_before)
    }

    /// Routes a search that has no stored answer. `size` is that of its request, in bytes.
    fn route_without_hit(
        &self,
        requester: Requester,
        search: &Search,
        size: usize,
        now: Time,
    ) -> Route {
        let planner = &self.cache.planner;
        let mut buffer = LookupBuffer::default();
        if self.find_in_index(requester, search, size, now, &mut buffer) {
            return Route::Indexed(buffer.responses.take());
        }
        if filter::check(search.filter, planner.max_filter_depth) == Err(FilterError::TooDeep) {
            let cause = "the filter is nested deeper than limits.max_filter_depth";
            return Route::Refuse(ResultCode::AdminLimitExceeded, cause);
        }

        let page = Page::among(search.controls);
        if page.is_some_and(|page| page.cookie.starts_with(&self.cookie_prefix)) {
            return Route::NextPage;
        }

        let Some(partition) = requester.partition else { return Route::Own(BypassReason::Private) };
        let planned = if size > MAX_SEARCH_SIZE {
            Err(BypassReason::LargeRequest)
        } else {
            planner.plan(partition, search)
        };
        self.route_planned(planned, partition, search.controls, requester.not_before)
    }

    /// Routes a public client's request that is no hit, by its plan or the reason why it has none.
    /// One that may not be cached still uses the pool if it can.
    fn route_planned(
        &self,
        planned: Result<Plan, BypassReason>,
        partition: Partition,
        controls: Controls,
        not_before: Time,
    ) -> Route {
        let reason = match planned {
            Ok(plan) => return Route::Pool(Job::miss(Arc::clone(&self.misses), plan, not_before)),
            Err(reason) => reason,
        };
        if policy::needs_own_connection(reason, controls) {
            return Route::Own(reason);
        }
        match self.cache.planner.partitions.pool(partition) {
            Some(pool) => Route::Pool(Job::bypass(Arc::clone(pool), reason)),
            None => Route::Own(reason),
        }
    }
}
