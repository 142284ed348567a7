//! Gets the connection that is to become a client's own, in the state that the client expects.

use std::sync::Arc;

use crate::clock::Time;
use crate::ldap::build;
use crate::upstream::{Connection, Failure, Pool, RestartWait, Servers};

/// How a client's own connection comes about.
pub enum Opening {
    /// It is new, and the client's request is its first.
    Unbound,
    /// It is new, and starts with an anonymous bind of the proxy's. So the directory does not take
    /// the client's next bind for its first.
    Anonymous,
    /// It is bound as the account of `pool`, as the client has been.
    Account {
        pool: Arc<Pool>,
        /// Whether an anonymous bind follows, because the client has sent one since.
        then_anonymous: bool,
    },
    /// It is this idle one, whose next request must be a bind.
    Reused(Box<Connection>),
}

impl Opening {
    /// Gets the connection, and waits for a restart if no server is up. With `has_stale_answer`, it
    /// instead does not wait long for servers that are known to be down.
    pub async fn open(
        self,
        servers: Arc<Servers>,
        has_stale_answer: bool,
    ) -> Result<Connection, Failure> {
        if has_stale_answer && servers.are_all_down().await {
            return Err(Failure::lost("no upstream is up"));
        }

        let mut wait = RestartWait::new(&servers, Time::now());
        loop {
            let opened = match self {
                Self::Unbound => servers.connect().await,
                Self::Anonymous => servers.connect_anonymously().await,
                Self::Account { ref pool, then_anonymous } => {
                    take_from_pool(pool, then_anonymous).await
                }
                Self::Reused(connection) => return Ok(*connection),
            };
            match opened {
                Err(failure) if !has_stale_answer && wait.allows_retry(&failure).await => {}
                opened => return opened,
            }
        }
    }
}

/// Gets a connection that is bound as the account of `pool`, and perhaps anonymously after that.
async fn take_from_pool(pool: &Pool, then_anonymous: bool) -> Result<Connection, Failure> {
    let mut connection = pool.hand_over().await?;
    if then_anonymous {
        connection.ask(build::ANONYMOUS_BIND).await?;
    }
    Ok(connection)
}
