//! Asks Redis's sentinels which server is the primary.
//!
//! A sentinel that is cut off from the others goes on naming the old primary, which still takes
//! writes if it is cut off too. So all are asked, and the one that knows of the latest failover is
//! believed. Otherwise two replicas could follow different servers, and not hear of each other.

use std::collections::HashMap;
use std::convert::Infallible;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::FleetError;
use super::connection::{Connection, Dialer, Target};
use super::primary::TEST_INTERVAL;
use crate::config::{self, Endpoint};
use crate::tls::TlsError;

/// The port of a sentinel whose URL names none.
const SENTINEL_PORT: u16 = 26379;

/// The servers of `fleet.sentinels`, and what they have last said.
pub(super) struct Sentinels {
    targets: Vec<Target>,
    /// The name under which they know the primary.
    name: String,
    /// Whether the primary is reached over TLS.
    is_tls: bool,
    choice: Mutex<Choice>,
}

/// What one sentinel says of the primary.
#[derive(Clone)]
pub(super) struct Opinion {
    pub primary: Endpoint,
    /// The number of the last failover that it knows of, or 0 if it does not tell.
    epoch: u64,
}

/// The opinion that this replica follows.
#[derive(Default)]
struct Choice {
    followed: Option<Opinion>,
    /// Whether the last attempt to use that primary has failed.
    has_failed: bool,
}

impl Sentinels {
    /// Returns `None` if there are no sentinels. `named` is the endpoint in `fleet.url`.
    pub fn new(settings: &config::Fleet, named: &Endpoint) -> Result<Option<Self>, TlsError> {
        let mut targets = Vec::new();
        for url in &settings.sentinels {
            let password_file = settings.sentinel_password_file.as_ref();
            let mut sentinel = Target::new(url, password_file, "fleet.sentinel_password_file")?;
            if let Endpoint::Tcp { port, .. } = &mut sentinel.endpoint
                && !url.has_port()
            {
                *port = SENTINEL_PORT;
            }
            targets.push(sentinel);
        }

        match named.clone() {
            Endpoint::Tcp { host: name, is_tls, .. } if !targets.is_empty() => {
                Ok(Some(Self { targets, name, is_tls, choice: Mutex::default() }))
            }
            _ => Ok(None),
        }
    }

    /// Returns the server that should be the primary now. If no sentinel answers, that is the one
    /// that was last named.
    pub async fn find(&self, dialer: &Dialer) -> Result<Endpoint, FleetError> {
        let answers = self.ask_all(dialer).await;
        self.choose(&answers).ok_or_else(|| {
            let error = answers.into_iter().find_map(Result::err);
            FleetError::NoSentinel(Box::new(error.unwrap_or(FleetError::Other("there is none"))))
        })
    }

    /// Fails once the sentinels name another primary than `current`.
    pub async fn until_moved(
        &self,
        dialer: &Dialer,
        current: &Endpoint,
    ) -> Result<Infallible, FleetError> {
        let mut connections = vec![None; self.targets.len()];
        loop {
            sleep(TEST_INTERVAL).await;
            let answers = self.ask_over(dialer, &mut connections).await;
            if self.choose(&answers).is_some_and(|primary| primary != *current) {
                return Err(FleetError::Other("the sentinels name another primary"));
            }
        }
    }

    /// Notes whether the primary that was last found could be used.
    pub fn note_attempt(&self, has_failed: bool) {
        self.choice.lock().has_failed = has_failed;
    }

    /// Asks every sentinel on a new connection, and returns the answers in their order.
    pub async fn ask_all(&self, dialer: &Dialer) -> Vec<Result<Opinion, FleetError>> {
        self.ask_over(dialer, &mut vec![None; self.targets.len()]).await
    }

    /// Asks every sentinel at once, each over its item of `connections`. One that is absent is
    /// opened, and one that fails is closed.
    async fn ask_over(
        &self,
        dialer: &Dialer,
        connections: &mut [Option<Connection>],
    ) -> Vec<Result<Opinion, FleetError>> {
        let mut questions = Vec::new();
        for (sentinel, kept) in self.targets.iter().zip(connections) {
            questions.push(async move {
                let mut connection = match kept.take() {
                    Some(connection) => connection,
                    None => dialer.open(sentinel).await?,
                };
                let opinion = self.ask(&mut connection).await?;
                *kept = Some(connection);
                Ok(opinion)
            });
        }
        join_all(questions).await
    }

    /// Asks one sentinel. The epoch comes first, so that a failover between the two questions
    /// cannot give the old primary the new epoch.
    async fn ask(&self, sentinel: &mut Connection) -> Result<Opinion, FleetError> {
        let command = |name: &str| redis::cmd("SENTINEL").arg((name, &self.name)).clone();

        // Access rules may forbid this. Its address lags during a failover, so it is not used.
        let state = command("MASTER").query_async::<HashMap<String, String>>(sentinel).await;
        let epoch = match state {
            Ok(state) => state.get("config-epoch").and_then(|it| it.parse().ok()).unwrap_or(0),
            Err(error) if error.is_io_error() => return Err(error.into()),
            Err(_) => 0,
        };

        let address: Option<(String, u16)> =
            command("GET-MASTER-ADDR-BY-NAME").query_async(sentinel).await?;
        let (host, port) =
            address.ok_or(FleetError::Other("it knows no primary by the name in fleet.url"))?;
        Ok(Opinion { primary: Endpoint::Tcp { host, port, is_tls: self.is_tls }, epoch })
    }

    /// Takes note of one answer from each sentinel, and returns the primary to follow.
    fn choose(&self, answers: &[Result<Opinion, FleetError>]) -> Option<Endpoint> {
        let opinions: Vec<_> = answers.iter().flatten().cloned().collect();
        let mut choice = self.choice.lock();
        choice.update(&opinions, opinions.len() == answers.len());
        Some(choice.followed.as_ref()?.primary.clone())
    }
}

impl Choice {
    /// Follows the best of `opinions`: that with the latest epoch, and among those the commonest.
    /// With `has_all`, every sentinel has given one.
    fn update(&mut self, opinions: &[Opinion], has_all: bool) {
        let rank = |opinion: &&Opinion| {
            let is_same = |other: &&Opinion| other.primary == opinion.primary;
            let is_followed = self.followed.iter().any(|it| is_same(&it));
            // A tie moves only a replica whose server is of no use.
            let wins_tie = is_followed != self.has_failed;
            (opinion.epoch, opinions.iter().filter(is_same).count(), wins_tie)
        };
        let Some(best) = opinions.iter().max_by_key(rank) else { return };

        // The sentinels that knew better may only be out of reach. But the epochs also start anew
        // when sentinels are set up again.
        let is_outdated = self.followed.as_ref().is_some_and(|it| best.epoch < it.epoch);
        if !is_outdated || has_all || self.has_failed {
            *self = Self { followed: Some(best.clone()), has_failed: false };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives `choice` opinions, each as a port and an epoch, out of three sentinels. Returns the
    /// port that it then follows.
    fn follow(choice: &mut Choice, opinions: &[(u16, u64)]) -> u16 {
        let opinion = |&(port, epoch)| Opinion {
            primary: Endpoint::Tcp { host: "redis".to_owned(), port, is_tls: false },
            epoch,
        };
        choice.update(&opinions.iter().map(opinion).collect::<Vec<_>>(), opinions.len() == 3);
        match choice.followed.as_ref().unwrap().primary {
            Endpoint::Tcp { port, .. } => port,
            Endpoint::Unix(_) => unreachable!(),
        }
    }

    #[test]
    fn the_latest_failover_counts_even_while_only_an_outdated_sentinel_answers() {
        let choice = &mut Choice::default();
        assert_eq!(follow(choice, &[(1, 4), (2, 5), (1, 4)]), 2);
        assert_eq!([follow(choice, &[(1, 4)]), follow(choice, &[])], [2, 2]);
    }

    #[test]
    fn sentinels_that_were_set_up_again_count_once_all_answer_or_the_primary_fails() {
        let choice = &mut Choice::default();
        assert_eq!([follow(choice, &[(1, 9)]), follow(choice, &[(2, 1); 3])], [1, 2]);
        choice.has_failed = true;
        assert_eq!(follow(choice, &[(3, 0)]), 3);
    }

    #[test]
    fn without_epochs_the_majority_counts_and_a_tie_moves_only_after_a_failure() {
        let choice = &mut Choice::default();
        assert_eq!(follow(choice, &[(1, 0), (1, 0), (2, 0)]), 1);
        assert_eq!(follow(choice, &[(1, 0), (2, 0)]), 1);
        choice.has_failed = true;
        assert_eq!(follow(choice, &[(2, 0), (1, 0)]), 2);
    }
}
