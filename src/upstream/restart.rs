//! Lets a client's request wait while no server is up. That is `upstream.wait_for_restart`.
//!
//! A waiting request holds no connection and none of a pool's permits.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SemaphorePermit;
use tokio::time::{sleep, timeout};

use super::{Failure, Servers};
use crate::clock::Time;

/// How often a waiting request looks whether a server is up. All share the health checks.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// One request's allowance for waiting.
pub struct RestartWait<'a> {
    servers: &'a Arc<Servers>,
    deadline: Time,
    /// Its place among `upstream.max_waiting`, once it has had to wait.
    permit: Option<SemaphorePermit<'a>>,
}

impl<'a> RestartWait<'a> {
    /// Makes the allowance of a request that came at `began`.
    pub fn new(servers: &'a Arc<Servers>, began: Time) -> Self {
        Self { servers, deadline: began + servers.wait_for_restart, permit: None }
    }

    /// Waits until a server is up, if the request has not been sent because of `failure`. Returns
    /// whether to try it again, which is not so if its time is up or too many wait.
    pub async fn allows_retry(&mut self, failure: &Failure) -> bool {
        let time_left = self.deadline.since(Time::now());
        if time_left.is_zero() || !matches!(failure, Failure::Unreachable(_)) {
            return false;
        }
        if self.permit.is_none() {
            self.permit = self.servers.waiting.try_acquire().ok();
        }

        let until_up = async {
            sleep(POLL_INTERVAL).await;
            while self.servers.are_all_down().await {
                sleep(POLL_INTERVAL).await;
            }
        };
        self.permit.is_some() && Box::pin(timeout(time_left, until_up)).await.is_ok()
    }
}
