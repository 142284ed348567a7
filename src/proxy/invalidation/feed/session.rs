//! Follows one connection of a change feed: confirms it, catches up, and reads its reports.
//!
//! The server is sent a health check at regular intervals. Its response comes behind the reports
//! that were sent before, so once that is read, the feed is known to have been alive and caught up
//! at the time of the check.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::announcer::Announcer;
use super::audit::AuditSchedule;
use super::catch_up::CatchUp;
use super::context::{Source, Watch, identify, requests_have_moved, watched_attributes};
use super::listing::Listing;
use super::memory::Progress;
use crate::cache::FeedLiveness;
use crate::clock::Time;
use crate::ldap::Frame;
use crate::ldap::feed::{self, Protocol};
use crate::proxy::invalidation::reader::READ_TIMEOUT;
use crate::upstream::{Connection, Failure, Feed, FeedMessage};

/// No protocol confirms a feed. So after this long the server is sent a health check, and the feed
/// counts as accepted if that is answered before a refusal comes.
const TIME_TO_CONFIRM: Duration = Duration::from_millis(100);

/// For how many intervals after a health check was sent the feed counts as running.
pub const INTERVALS_OF_TRUST: u32 = 3;

/// How many bytes of reports are read ahead while the watch catches up. The server keeps the rest.
const MAX_BACKLOG_SIZE: usize = 16 << 20;

/// How far the watch may lag behind the feed before it stops asking the directory about reports.
const MAX_LAG: Duration = Duration::from_secs(5);

/// A report that comes after at least this long a wait was not queued behind the one before.
const MIN_WAIT_WHEN_PROMPT: Duration = Duration::from_millis(1);

/// One connection of a feed.
pub struct Session<'a> {
    source: Source<'a>,
    feed: Feed,
    /// The messages that have been read and not yet dealt with, and the bytes that they take.
    backlog: VecDeque<FeedMessage>,
    backlog_size: usize,
}

/// How soon after its change a report is read.
#[derive(Clone, Copy, PartialEq)]
enum Timing {
    /// The watch was waiting for it.
    Prompt,
    /// It had come while the watch was busy.
    Queued,
    /// The watch is over [`MAX_LAG`] behind.
    Lagging,
}

/// A feed that is running and has caught up. Dropping it ends that.
struct Running<'a> {
    progress: &'a mut Progress,
    /// The liveness of each identity for whose answers the feed vouches.
    covered: Vec<Arc<FeedLiveness>>,
    /// Whether a report may have been lost or left unread since `progress` was last advanced.
    may_have_missed_reports: bool,
}

impl<'a> Session<'a> {
    /// Starts the feed on `connection`, and waits until the server has accepted it.
    pub async fn start(
        watch: &'a Watch,
        connection: Connection,
        protocol: Protocol,
        base: &'a [u8],
    ) -> Result<Self, Failure> {
        let attributes = watched_attributes(protocol);
        let feed =
            Feed::start(connection, protocol, base, &attributes, watch.servers.timeouts.timeout)
                .await?;

        let source = Source { watch, protocol, base, server: feed.server };
        let mut session = Self { source, feed, backlog: VecDeque::new(), backlog_size: 0 };
        while session.read_ahead(TIME_TO_CONFIRM).await? {}
        Ok(session)
    }

    /// Catches up from `progress`, calls `on_running`, and follows the feed until it fails.
    pub async fn follow(
        mut self,
        progress: &mut Progress,
        mut on_running: impl FnMut(),
    ) -> Result<Infallible, Failure> {
        let mut cookie = std::mem::take(&mut self.feed.first_cookie);
        loop {
            let mut running = self.catch_up(progress, &std::mem::take(&mut cookie)).await?;
            on_running();

            let announcer = Announcer::default();
            let watch = self.source.watch;
            tokio::select! {
                result = self.read_reports(&mut running, &announcer) => result?,
                never = announcer.run(watch) => match never {},
            }
        }
    }

    /// Catches up while the feed's reports are put aside.
    async fn catch_up<'p>(
        &mut self,
        progress: &'p mut Progress,
        cookie: &[u8],
    ) -> Result<Running<'p>, Failure> {
        let watch = self.source.watch;
        let began = Time::now();
        let schema = watch.invalidator.current_schema(watch.servers.timeouts.timeout).await;
        let catch_up = CatchUp { source: self.source, schema: &schema, cookie };

        let earlier_count = self.backlog.len();
        let put_aside = async {
            while self.backlog_size < MAX_BACKLOG_SIZE {
                self.read_ahead(watch.check_interval).await?;
            }
            std::future::pending::<Result<Infallible, Failure>>().await
        };
        let covered = tokio::select! {
            covered = catch_up.run(progress) => covered?,
            Err(failure) = put_aside => return Err(failure),
        };

        // A whole listing has shown all that the earlier reports do.
        if progress.listing.as_ref().is_some_and(|listing| listing.is_complete) {
            for _ in 0..earlier_count {
                self.take_from_backlog();
            }
        }

        let covered = covered.into_iter().map(|it| watch.memory.liveness(it)).collect();
        let running = Running { progress, covered, may_have_missed_reports: false };
        running.confirm(began, watch.check_interval);
        Ok(running)
    }

    /// Reads reports, and audits now and then, until the watch must catch up again.
    async fn read_reports(
        &mut self,
        running: &mut Running<'_>,
        announcer: &Announcer,
    ) -> Result<(), Failure> {
        let watch = self.source.watch;
        announcer.note_alive(running.progress.followed_until);
        let mut audits = AuditSchedule::new(self.source);

        // Replication between the directory's servers lags, so the feed must come from the server
        // that answers the fetches.
        while watch.servers.preferred().is_none_or(|preferred| preferred == self.feed.server) {
            running.may_have_missed_reports = !self.backlog.is_empty() || self.feed.has_more();
            let Some(listing) = &mut running.progress.listing else { return Ok(()) };

            let waiting_since = Time::now();
            let message = tokio::select! {
                message = self.next_message() => message,
                () = announcer.until_check_is_wanted() => {
                    self.feed.request_health_check();
                    continue;
                }
                findings = audits.next(listing) => {
                    findings.apply(self.source, listing).await;
                    continue;
                }
            };

            match message {
                Err(failure) => {
                    // A connection that was closed has delivered all that came before. One that
                    // fails at a health check may have been dead for a while.
                    running.may_have_missed_reports |=
                        !matches!(failure, Failure::Lost(_)) || self.feed.awaits_health_check();
                    return Err(failure);
                }
                Ok(FeedMessage::Alive { at }) => {
                    running.progress.followed_until = running.progress.followed_until.max(at);
                    running.confirm(at, watch.check_interval);
                    announcer.note_alive(at);
                }
                Ok(FeedMessage::Report(report)) => {
                    let began = Time::now();
                    running.may_have_missed_reports = true;
                    let timing = if began > announcer.alive_at() + watch.check_interval + MAX_LAG {
                        Timing::Lagging
                    } else if began < waiting_since + MIN_WAIT_WHEN_PROMPT {
                        Timing::Queued
                    } else {
                        Timing::Prompt
                    };

                    if self.apply_report(&report, listing, timing).await {
                        // All that is older has just been invalidated.
                        running.progress.followed_until = began;
                        return Ok(());
                    }
                }
            }
        }
        Err(requests_have_moved())
    }

    /// Returns the next message from the backlog, or else from the feed. It may be cancelled.
    async fn next_message(&mut self) -> Result<FeedMessage, Failure> {
        match self.take_from_backlog() {
            Some(message) => Ok(message),
            None => self.feed.next(self.source.watch.check_interval).await,
        }
    }

    /// Invalidates for one `report`, and updates `listing`. Tells whether the watch must catch up.
    async fn apply_report(
        &mut self,
        report: &Frame,
        listing: &mut Listing,
        timing: Timing,
    ) -> bool {
        let source = self.source;
        let body = report.body();
        let schema = source.watch.invalidator.current_schema(READ_TIMEOUT).await;

        let mut reader = source.report_reader(listing, &schema);
        reader.is_prompt = timing == Timing::Prompt;
        if timing == Timing::Lagging {
            reader.reader.stop_reading();
        }
        let reading = reader.read(source.protocol.report(body)).await;
        let needs_catch_up = reading.needs_catch_up;

        source.watch.servers.note_source(self.feed.address);
        source.apply(reading, listing, identify(body));

        if let Some(cookie) = feed::cookie(body) {
            listing.cookie = cookie.to_vec();
        }
        needs_catch_up
    }

    /// Adds the feed's next message to the backlog. Tells whether that is a report, and leaves room
    /// for more.
    async fn read_ahead(&mut self, check_interval: Duration) -> Result<bool, Failure> {
        let message = self.feed.next(check_interval).await?;
        let is_report = matches!(message, FeedMessage::Report(_));

        self.backlog_size += message.size();
        self.backlog.push_back(message);
        Ok(is_report && self.backlog_size < MAX_BACKLOG_SIZE)
    }

    fn take_from_backlog(&mut self) -> Option<FeedMessage> {
        let message = self.backlog.pop_front()?;
        self.backlog_size -= message.size();
        Some(message)
    }
}

impl Running<'_> {
    /// Notes that the feed was alive and caught up `at` this time.
    fn confirm(&self, at: Time, check_interval: Duration) {
        for liveness in &self.covered {
            liveness.confirm(at, at + check_interval * INTERVALS_OF_TRUST);
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        for liveness in &self.covered {
            liveness.stop();
        }
        if !self.may_have_missed_reports {
            self.progress.followed_until = Time::now();
        }
    }
}
