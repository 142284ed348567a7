//! Records the responses of a cacheable search as they stream to its client, and stores the answer.
//!
//! A fetch passes each response through its [`Recording`], which reads the entry's lifetime and has
//! the proxy's own attributes stripped. A recording can stop, for example when the answer grows too
//! large. Nothing is stored then, but the client still gets all its responses.

use std::sync::Arc;

use tracing::warn;

use super::budget::{Budget, Reservation};
use super::cache_view::CacheView;
use super::fleet_cache::FleetCache;
use super::plan::Plan;
use super::probe::Probes;
use super::shared_fetch::{FetchOutcome, Leader, SharedFetches};
use super::strip::{Stripper, Stripping};
use super::targets::{TargetId, TargetReader};
use crate::cache::{Answer, Content, Key, LifetimeSummary, SavedAnswer, Validator};
use crate::clock::Time;
use crate::ldap::{self, Entry, Frame, Messages, MessagesBuilder, Search, control, deref, op};
use crate::metrics::{BypassReason, CacheStatus, Metrics, MissReason};
use crate::policy::{self, EntryLifetime, ValidatorBuilder, propagation};
use crate::upstream::Failure;

/// A recording up to this size counts against no budget, so that it is stored whatever others do.
const MAX_UNBUDGETED_SIZE: usize = 256 * 1024;

/// The answer to one search, while its responses come in.
pub struct Recording<'a> {
    recorder: &'a Recorder,
    /// The search as the client sent it.
    search: &'a Search<'a>,
    plan: &'a Plan,
    /// Present if other searches can wait for this answer.
    leader: Option<&'a Leader<'a>>,
    /// The stored answer that this one is to replace.
    earlier: Option<Arc<Answer>>,
    stripper: Stripper<'a>,
    /// What the entries so far say of their lifetimes.
    lifetimes: LifetimeSummary,
    /// The entries that the dereference control has pulled in so far.
    targets: Vec<TargetId>,
    /// Hashes the entries' names and change stamps (`entryCSN` or `modifyTimestamp`), if the rule
    /// has `revalidate`.
    validator: Option<Box<ValidatorBuilder>>,
    /// The requests of the other searches that the first entry answers, if the rule has
    /// `propagate`.
    equivalent_searches: Vec<Vec<u8>>,
    /// The responses so far, or the reason why the recording has stopped.
    recorded: Result<MessagesBuilder, MissReason>,
    /// The budget that `recorded` counts against once it is large.
    budget: Arc<Budget>,
    /// What it has taken from that budget.
    reservation: Option<Reservation>,
}

/// What all the recordings of one generation (one configuration's running state) use.
pub struct Recorder {
    pub cache: Arc<CacheView>,
    pub fleet_cache: FleetCache,
    pub shared_fetches: Arc<SharedFetches>,
    pub probes: Probes,
    pub target_reader: TargetReader,
    pub metrics: Arc<Metrics>,
}

impl Recorder {
    /// Stores an `answer` that the directory has just given or confirmed, in place of `earlier`,
    /// and offers it to the fleet.
    pub(super) fn store(&self, plan: &Plan, answer: &Arc<Answer>, earlier: Option<&Answer>) {
        if let Some(earlier) = earlier {
            answer.inherit_idle_refreshes(earlier);
        }
        self.cache.insert(plan, answer);
        self.fleet_cache.put(plan, answer);
    }
}

impl<'a> Recording<'a> {
    /// Returns the recording for `search`, and the request to send. That one also asks for the
    /// attributes that the proxy needs.
    pub fn start(
        recorder: &'a Recorder,
        search: &'a Search<'a>,
        plan: &'a Plan,
        leader: Option<&'a Leader<'a>>,
        earlier: Option<Arc<Answer>>,
        budget: Arc<Budget>,
    ) -> (Self, Vec<u8>) {
        let rule = &plan.rule.config;
        let (stripper, request) = Stripper::new(search, plan, &recorder.probes);
        let recording = Self {
            recorder,
            search,
            plan,
            leader,
            earlier,
            stripper,
            lifetimes: LifetimeSummary { uses_dns_ttl: rule.dns_ttl, ..LifetimeSummary::default() },
            targets: Vec::new(),
            // The change stamps of the answer's own entries say nothing of those that they name.
            validator: (rule.revalidate && !plan.dereferences).then(Box::default),
            equivalent_searches: Vec::new(),
            recorded: Ok(MessagesBuilder::default()),
            budget,
            reservation: None,
        };
        (recording, request)
    }

    /// Returns the leader through which other searches wait for this answer, if they can.
    pub fn leader(&self) -> Option<&'a Leader<'a>> {
        self.leader
    }

    /// Returns the client's request, with no attributes added.
    pub fn original_request(&self) -> Vec<u8> {
        self.search.to_body()
    }

    /// Tells whether the answer may still be stored.
    pub fn is_running(&self) -> bool {
        self.recorded.is_ok()
    }

    /// Returns how the search is to be counted, if its answer will give no hits.
    pub fn status_without_hits(&self) -> Option<CacheStatus> {
        if self.plan.rule.is_for_root_dse && self.has_no_lifetime() {
            return Some(CacheStatus::Bypass(BypassReason::RootDse));
        }
        self.recorded.as_ref().err().copied().map(CacheStatus::Miss)
    }

    /// Takes note of a response that is not final, and adds it to `batch` as the client is to see
    /// it. This must go on after the recording has stopped, since entries still need stripping.
    pub async fn process(
        &mut self,
        response: &Frame,
        batch: &mut MessagesBuilder,
    ) -> Result<Stripping, Failure> {
        if let Some(validator) = &mut self.validator {
            validator.include(response.body());
        }

        if response.op() != op::ENTRY {
            // Besides entries, only references can be stored.
            if response.op() != op::REFERENCE {
                self.stop_as_uncacheable(MissReason::Incomplete);
            }
            batch.push(response.body());
            return Ok(Stripping::Done);
        }

        let entry = Entry::parse(response.body())?;
        self.note_entry(&entry);
        let stripping = self.stripper.strip(&entry, response.body(), batch).await?;
        if stripping == Stripping::Undecided {
            self.stop(MissReason::Changed);
        }
        Ok(stripping)
    }

    /// Records a batch of responses that is on its way to the client.
    pub fn append(&mut self, messages: &Messages) {
        let size = self.size() + messages.size();
        if size > self.recorder.cache.largest_answer {
            self.stop_as_uncacheable(MissReason::TooLarge);
        } else if self.is_running() && !self.reserve(size) {
            self.stop(MissReason::NoRoom);
        } else if let Ok(recorded) = &mut self.recorded {
            recorded.append(messages);
        }
    }

    /// Takes note of a final response, of which each page has one. An incomplete result stops the
    /// recording.
    pub fn note_result(&mut self, done: &Frame) {
        let done = done.body();
        if policy::is_complete(done) {
            return;
        }

        if policy::is_transient_error(done) || control::reports_failed_sort(done) {
            // Forgetting the earlier answer here keeps the next step from removing it from the
            // store.
            self.earlier = None;
        }
        self.stop_as_uncacheable(MissReason::Incomplete);
    }

    /// Reads the lifetimes of the entries that the dereference control has pulled in, if there are
    /// any. It must follow the last response, and the caller must hold none of the pool's permits.
    pub async fn read_target_lifetimes(&mut self) {
        if self.targets.is_empty() || !self.is_running() || !self.plan.reads_ttl {
            return;
        }

        let reader = &self.recorder.target_reader;
        let reading =
            reader.add_lifetimes(self.search, &self.plan.pool, &self.targets, self.lifetimes);
        match Box::pin(reading).await {
            Some(lifetimes) => self.lifetimes = lifetimes,
            None => self.stop(MissReason::Unreadable),
        }
    }

    /// Stores the answer, and gives it to the fleet (the proxies that share one Redis) and to the
    /// searches that wait, unless the recording has stopped. `requested_at` is when the request
    /// went upstream, to a server that `may_lack_changes_since` an earlier time.
    pub fn finish(&mut self, requested_at: Time, may_lack_changes_since: Option<Time>) {
        self.stop_if_lifetime_is_zero();
        let Ok(recorded) = &mut self.recorded else { return };

        let mut content = Content::new(recorded.take(), self.lifetimes, requested_at);
        content.validator = self.finish_validator().map(Box::new);
        let Recorder { cache, shared_fetches, .. } = self.recorder;
        let answer = Arc::new(cache.apply_rules(self.plan, content, None));
        cache.invalidation_table.check_from(&answer, may_lack_changes_since);

        self.recorder.store(self.plan, &answer, self.earlier.as_deref());

        // A change that the server lacks may spare this answer, and still have altered the values
        // under which it would be propagated.
        let may_lack_a_change = may_lack_changes_since
            .is_some_and(|since| cache.invalidation_table.has_changes_since(since));
        if self.lifetimes.entry_count == 1 && !may_lack_a_change && !cache.is_invalidated(&answer) {
            self.propagate(&answer);
        }

        if self.has_no_lifetime() {
            shared_fetches.note_uncacheable(&self.plan.key);
        } else {
            shared_fetches.note_cacheable(&self.plan.key);
        }
        if let Some(leader) = self.leader {
            leader.finish(FetchOutcome::Answer(answer));
        }
    }

    /// Gives up storing the answer, and lets the searches that wait fetch their own. Only the first
    /// reason counts.
    pub fn stop(&mut self, reason: MissReason) {
        if self.is_running() {
            self.recorded = Err(reason);
            self.reservation = None;
        }
        self.release_waiters();
    }

    /// Lets the searches that wait for this answer fetch their own. The recording goes on.
    pub fn release_waiters(&self) {
        if let Some(leader) = self.leader {
            leader.finish(FetchOutcome::Unshareable);
        }
    }

    /// Counts what was recorded against `waiting` from now on, because it now waits for the client.
    /// If that budget has no room, the recording stops.
    pub fn move_to_budget(&mut self, waiting: &Arc<Budget>) {
        if !self.is_running() {
            return;
        }

        self.reservation = None;
        self.budget = Arc::clone(waiting);
        if !self.reserve(self.size()) {
            self.stop(MissReason::SlowClient);
        }
    }

    /// Returns how many bytes have been recorded.
    fn size(&self) -> usize {
        self.recorded.as_ref().map_or(0, MessagesBuilder::size)
    }

    /// Takes from the budget what a recording of `size` bytes needs, and tells whether it could.
    fn reserve(&mut self, size: usize) -> bool {
        if size <= MAX_UNBUDGETED_SIZE {
            return true;
        }
        match &mut self.reservation {
            Some(reservation) => reservation.grow_to(size),
            None => {
                self.reservation = self.budget.reserve(size);
                self.reservation.is_some()
            }
        }
    }

    /// Reads the lifetime of an entry, before that is stripped.
    fn note_entry(&mut self, entry: &Entry) {
        let lifetime = self.plan.lifetime_of(entry);
        if lifetime == EntryLifetime::Unreadable {
            let earlier_count = self.recorder.metrics.unreadable_ttl.increment();
            if earlier_count == 0 {
                warn!(
                    dn = ?ldap::excerpt(entry.dn),
                    "a cacheObject entry has no readable ttl, so default_ttl applies; if it has one, \
                     let the directory's access rules show it (logged once)"
                );
            }
        }

        let unique_attributes = &self.plan.rule.config.propagate;
        if self.lifetimes.entry_count == 0 && !unique_attributes.is_empty() {
            self.equivalent_searches =
                propagation::equivalent_searches(self.search, unique_attributes, entry);
        }

        if self.plan.dereferences && self.is_running() {
            let reader = &self.recorder.target_reader;
            match deref::targets_of(entry) {
                Ok(targets) => self.targets.extend(targets.iter().map(|it| reader.id_of(it))),
                Err(_) => self.stop_as_uncacheable(MissReason::Unreadable),
            }
        }

        lifetime.add_to(&mut self.lifetimes);
        self.stop_if_lifetime_is_zero();
    }

    /// Returns what lets the answer be revalidated. An answer without entries has no change stamps,
    /// and one with a stated lifetime is always fetched again.
    fn finish_validator(&mut self) -> Option<Validator> {
        let builder = self.validator.take()?;
        if self.lifetimes.entry_count == 0 || self.lifetimes.shortest.is_some() {
            return None;
        }
        let earlier = self.earlier.as_ref().and_then(|it| it.content.validator.as_deref());
        builder.finish(earlier, Time::now())
    }

    /// Stores an answer with one entry for the equivalent searches too, so that a lookup by `uid`
    /// also answers the one by `uidNumber`.
    fn propagate(&self, answer: &Answer) {
        for request in &self.equivalent_searches {
            let Ok(search) = Search::parse(request) else { continue };
            let key = Key::new(self.plan.partition, &search);
            if key == answer.key {
                continue;
            }

            let content =
                Content { validator: None, is_propagated: true, ..answer.content.clone() };
            let saved = SavedAnswer { key, content, deadline: answer.expiry.deadline };
            if let Some(propagated) = self.recorder.cache.import(saved) {
                self.recorder.fleet_cache.put(self.plan, &propagated);
            }
        }
    }

    fn has_no_lifetime(&self) -> bool {
        self.plan.lifetime(&self.lifetimes).is_zero()
    }

    fn stop_if_lifetime_is_zero(&mut self) {
        if self.has_no_lifetime() && !self.plan.rule.keeps_answers_without_lifetime() {
            self.stop_as_uncacheable(MissReason::ZeroLifetime);
        }
    }

    /// Stops because of the answer itself. The next answer will likely be no different, so later
    /// searches do not wait for each other. An earlier answer is now known to be out of date.
    fn stop_as_uncacheable(&mut self, reason: MissReason) {
        if !self.is_running() {
            return;
        }

        self.recorder.shared_fetches.note_uncacheable(&self.plan.key);
        if self.earlier.is_some() {
            self.recorder.cache.remove(&self.plan.key);
        }
        self.stop(reason);
    }
}
