//! Invalidates for the changes that other replicas have published in the fleet's log in Redis. The
//! *fleet* is the proxies that share that Redis, and each of them is a *replica*.

use std::sync::Arc;
use std::time::Duration;

use super::change::Change;
use super::invalidator::{Cause, Invalidator};
use crate::clock::Time;
use crate::fleet::{Fleet, LogEvent, LogReader};
use crate::ldap::Dn;

/// How long a change from the log may wait for the directory's schema, without which it is wide.
const MAX_SCHEMA_WAIT: Duration = Duration::from_secs(1);

/// Keeps this replica connected to the fleet, and invalidates for each event in its log. It never
/// ends, so the caller must cancel it when the fleet is retired.
pub async fn follow_fleet_log(fleet: Arc<Fleet>, invalidator: Arc<Invalidator>) {
    fleet.run(&*invalidator).await;
}

impl LogReader for Invalidator {
    async fn prepare_for_changes(&self) {
        self.current_schema(MAX_SCHEMA_WAIT).await;
    }

    fn on_event(&self, event: LogEvent, at: Time) {
        let decoded = match event {
            LogEvent::Change { outline, detail } => Change::decode(outline, detail),
            // Changes may have been lost, and they may have been of any kind.
            LogEvent::Reset => Some((Change::Purge(Dn::ROOT), Duration::ZERO)),
        };
        if let Some((change, pending_for)) = decoded {
            self.invalidate(&change, Cause::FleetLog { at, pending_for });
        }
    }
}
