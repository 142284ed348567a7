//! Keeps the list of servers and their health current.
//!
//! A request that finds no working server makes health checks itself. They also run in the
//! background, if there can be several servers or the admin side shows their health.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Order, Origin, Servers};
use crate::clock::Time;
use crate::ldap::build;
use crate::upstream::Failure;
use crate::upstream::health::{Health, health_check_request};
use crate::upstream::server::Server;

/// How often a server that is up is checked, if its health is shown.
const HEALTH_CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// How often a server's task looks whether it is out of use and due for a health check.
const RETRY_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How long a request that has a stale answer at hand waits for servers that are known to be down.
const WAIT_BEFORE_STALE: Duration = Duration::from_millis(500);

impl Servers {
    /// Follows the SRV records, and checks each server while it is down. With `is_health_shown`,
    /// it also checks those that are up. Dropping the future ends all that.
    pub async fn run(self: Arc<Self>, is_health_shown: bool) {
        // A lone server gets the next request whatever its state, and that request checks it.
        if matches!(self.origins[..], [Origin::Fixed(_)]) && !is_health_shown {
            return;
        }

        let mut tasks = JoinSet::new();
        for index in 0..self.origins.len() {
            tasks.spawn(Arc::clone(&self).follow_origin(index, is_health_shown));
        }
        tasks.join_all().await;
    }

    /// Returns whether every server is out of use, and none passes a health check within
    /// [`WAIT_BEFORE_STALE`]. Returns false at once if a server is up.
    pub async fn are_all_down(self: &Arc<Self>) -> bool {
        if self.preferred().is_some() {
            return false;
        }

        // Start the checks, unless they are running. They have a task of their own, so that they go
        // on when a caller stops waiting.
        if let Ok(recovery_guard) = Arc::clone(&self.recovery_lock).try_lock_owned() {
            let servers = Arc::clone(self);
            tokio::spawn(async move {
                // With an attempt that does nothing, this checks the servers until one is up.
                let _ = servers.try_in_order(Order::default(), |_| async { Ok(()) }).await;
                drop(recovery_guard);
            });
        }

        let _ = timeout(WAIT_BEFORE_STALE, self.recovery_lock.lock()).await;
        self.preferred().is_none()
    }

    /// Checks a server that is out of use, and puts it back in use if it passes. Returns whether
    /// the server is up afterwards.
    ///
    /// The check is skipped if another caller has restored the server, or if the server has failed
    /// after `waiting_since` or just before.
    pub(super) async fn try_to_restore(&self, server: &Server, waiting_since: Time) -> bool {
        let _check_guard = server.check_lock.lock().await;

        let health = server.health();
        if health != Health::Up
            && health.allows_check(waiting_since)
            && let Err(failure) = self.check_health(server).await
        {
            server.mark_down(&failure);
        }
        server.is_up()
    }

    /// Connects to a server, binds anonymously and reads the root DSE. If it passes, it is put back
    /// in use. The caller must hold the server's `check_lock`.
    ///
    /// Any result but `busy` or `unavailable` passes, even a refusal, so the check needs no rights.
    pub(super) async fn check_health(&self, server: &Server) -> Result<(), Failure> {
        match self.open_and_bind(server, &[build::ANONYMOUS_BIND, &health_check_request()]).await {
            Ok((connection, _bind_response)) => {
                connection.close();
                server.mark_up();
                Ok(())
            }
            Err(failure) => {
                // A demotion is for faults that health checks miss. This one they see, so the next
                // check that passes shows that the server is mended.
                server.end_demotion();
                Err(failure)
            }
        }
    }

    /// Monitors the servers of the origin at `index`, for as long as it has them. The future never
    /// completes.
    async fn follow_origin(self: Arc<Self>, index: usize, is_health_shown: bool) {
        let discovery = match &self.origins[index] {
            Origin::Fixed(server) => return self.monitor(server, is_health_shown).await,
            Origin::Discovered(discovery) => discovery,
        };
        // Requests that outlive a reload must not wait for a lookup that will never end.
        let _settle_on_drop = discovery.has_settled.drop_guard_ref();

        let mut monitors = HashMap::new();
        loop {
            let interval = discovery.look_up(&self.dialer.resolver).await;
            self.update_list();
            discovery.has_settled.cancel();

            let found = discovery.servers();
            monitors.retain(|&id, _| found.iter().any(|server| server.id == id));
            for server in found {
                monitors.entry(server.id).or_insert_with(|| {
                    let servers = Arc::clone(&self);
                    let monitor = async move { servers.monitor(&server, is_health_shown).await };
                    AbortOnDropHandle::new(tokio::spawn(monitor))
                });
            }
            sleep(interval).await;
        }
    }

    /// Runs the background checks of one server. The future never completes.
    async fn monitor(&self, server: &Server, is_health_shown: bool) {
        tokio::select! {
            () = self.retry_while_down(server) => {}
            () = self.check_periodically(server), if is_health_shown => {}
        }
    }

    /// Checks a server, with backoff, whenever it is out of use, so that requests return to it once
    /// it works again. The future never completes.
    async fn retry_while_down(&self, server: &Server) {
        loop {
            sleep(RETRY_POLL_INTERVAL).await;
            let now = Time::now();
            if server.health().is_check_due(now) {
                self.try_to_restore(server, now).await;
            }
        }
    }

    /// Connects and binds to a server at intervals while it is up, and marks it down if that fails.
    /// This keeps the reported health true when there is no traffic. The future never completes.
    async fn check_periodically(&self, server: &Server) {
        loop {
            if server.is_up() {
                match self.open_and_bind(server, &[build::ANONYMOUS_BIND]).await {
                    Ok((connection, _bind_response)) => connection.close(),
                    Err(failure) => server.mark_down(&failure),
                }
            }
            sleep(HEALTH_CHECK_INTERVAL).await;
        }
    }
}
