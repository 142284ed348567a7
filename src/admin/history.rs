//! Keeps the last minutes of the main counts, from which the status page draws its plots.
//!
//! The proxy keeps them, and not the browser, so that the page opens with its plots already drawn.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::{MissedTickBehavior, interval};

use super::status::counts_by_label;
use crate::metrics::Metrics;

/// How many seconds the history covers. It holds one sample more than that, because the page plots
/// the differences between samples.
const HISTORY_SECONDS: usize = 300;

/// The counts of searches and of all operations, as they stood at each of the last seconds.
#[derive(Default)]
pub struct History {
    /// The samples, oldest first. Each is an object with totals since the start: the searches by
    /// outcome, and all operations that were `received` and `unspared`, which means sent or failed.
    samples: Mutex<VecDeque<Value>>,
}

impl History {
    /// Adds a sample of `metrics` every second, and drops those that are too old. It never returns.
    pub async fn sample_forever(&self, metrics: &Metrics) {
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);

        loop {
            seconds.tick().await;

            let mut samples = self.samples.lock();
            if samples.len() > HISTORY_SECONDS {
                samples.pop_front();
            }
            let mut sample = counts_by_label(&metrics.searches);
            let (received, unspared) = metrics.received_and_unspared();
            sample["received"] = received.into();
            sample["unspared"] = unspared.into();
            samples.push_back(sample);
        }
    }

    /// Returns the samples as a JSON array, oldest first.
    pub fn to_json(&self) -> Value {
        self.samples.lock().iter().cloned().collect()
    }
}
