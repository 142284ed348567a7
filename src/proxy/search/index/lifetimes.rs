//! Works out until when a table's rows and absences may be served, and when it is to be loaded
//! again.
//!
//! Each has the lifetime that a stored answer would have if it had been fetched when the load
//! began. That also holds for a row that was read again since, because another entry may have
//! gained its value unnoticed. So a feed prolongs a table only by the lifetimes of its watch, which
//! bound how long a change stays unseen that the feed does not report.

use std::sync::Arc;
use std::time::Duration;

use super::row::Row;
use super::table::Table;
use crate::cache::{FeedLiveness, LifetimeSummary};
use crate::clock::Time;
use crate::policy::EffectiveRule;

/// How many rows are looked at to find the typical lifetime.
const SAMPLE_SIZE: usize = 1000;

/// The lifetimes of one load of a table.
pub struct Lifetimes {
    rule: Arc<EffectiveRule>,
    /// When the load began.
    pub loaded_at: Time,
    /// The feed that was running then, if one was.
    pub coverage: Option<Coverage>,
    /// The median among the rows that have any lifetime.
    typical: Option<LifetimeSummary>,
}

/// A feed that reports the changes to a table, and whose watch has lifetimes.
pub struct Coverage {
    pub feed: Arc<FeedLiveness>,
    /// The rule with the watch's lifetimes.
    pub rule: Arc<EffectiveRule>,
}

impl Lifetimes {
    /// Makes the lifetimes of `table` under `rule`.
    pub fn new(
        table: &Table,
        rule: Arc<EffectiveRule>,
        loaded_at: Time,
        coverage: Option<Coverage>,
    ) -> Self {
        let mut lifetimes = Self { rule, loaded_at, coverage, typical: None };

        let ids = (0..table.id_limit()).step_by(1 + table.id_limit() as usize / SAMPLE_SIZE);
        let mut sample: Vec<_> = ids.filter_map(|id| table.row(id)).map(Row::lifetimes).collect();
        let lifetime =
            |summary: &_| lifetimes.expected_deadline(summary, loaded_at).since(loaded_at);
        sample.retain(|summary| !lifetime(summary).is_zero());
        sample.sort_by_key(lifetime);

        lifetimes.typical = sample.get(sample.len() / 2).copied();
        lifetimes
    }

    /// Returns when the directory last sent `row`.
    #[inline]
    pub fn read_at(&self, row: &Row) -> Time {
        row.read_at.max(self.loaded_at)
    }

    /// Returns when an answer with `summary` expires, as far as is known at `now`.
    #[inline]
    pub fn deadline(&self, summary: &LifetimeSummary, now: Time) -> Time {
        let ordinary = self.loaded_at + self.rule.lifetime(summary, 0.0);
        let Some(Coverage { feed, rule }) = &self.coverage else { return ordinary };

        let watched = self.loaded_at + rule.lifetime(summary, 0.0);
        if watched > ordinary {
            watched.min(feed.latest_deadline(self.loaded_at, ordinary))
        } else if feed.is_running(now) {
            watched
        } else {
            ordinary
        }
    }

    /// Does the same as [`Self::deadline`], but expects a feed that is running to go on.
    pub fn expected_deadline(&self, summary: &LifetimeSummary, now: Time) -> Time {
        match self.running_coverage(now) {
            Some(coverage) => self.loaded_at + coverage.rule.lifetime(summary, 0.0),
            None => self.deadline(summary, now),
        }
    }

    /// Tells whether a load must begin at `now`, to end before the absences or most rows expire.
    /// The last one took `duration`.
    pub fn is_load_due(&self, duration: Duration, now: Time) -> bool {
        self.of_absences_and_rows().iter().any(|summary| {
            let deadline = self.expected_deadline(summary, now);
            let lifetime = deadline.since(self.loaded_at);
            !lifetime.is_zero() && now + (duration * 2).max(lifetime / 10) >= deadline
        })
    }

    /// Returns when both the absences and most rows have expired, as far as is known at `now`.
    pub fn latest_deadline(&self, now: Time) -> Time {
        let [absences, rows] = self.of_absences_and_rows().map(|it| self.deadline(&it, now));
        absences.max(rows)
    }

    /// Returns the table's feed, if it is running at `now`.
    pub fn running_coverage(&self, now: Time) -> Option<&Coverage> {
        self.coverage.as_ref().filter(|coverage| coverage.feed.is_running(now))
    }

    /// Returns the summary of an absence, and that of a typical row.
    fn of_absences_and_rows(&self) -> [LifetimeSummary; 2] {
        let unstated = LifetimeSummary { entry_count: 1, has_unstated: true, ..Default::default() };
        [LifetimeSummary::default(), self.typical.unwrap_or(unstated)]
    }
}
