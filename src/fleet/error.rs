//! The reasons why Redis cannot be used, in the words that the log and `ttldap check` give.

use std::io;

use redis::{ErrorKind, RedisError};

use crate::tls::HandshakeError;

/// The reason why Redis cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum FleetError {
    /// The socket could not be connected.
    #[error("{0}")]
    Connect(#[from] io::Error),
    /// TLS could not be set up, or the server has refused the proxy as a TLS client.
    #[error(transparent)]
    Tls(#[from] HandshakeError),
    /// The server has refused the password, or demands one. Its own words may quote the password.
    #[error("authentication has failed; the user or the password is wrong or missing")]
    Login,
    /// The server is a node of a Redis Cluster.
    #[error("it is a Redis Cluster, which is not supported")]
    Cluster,
    /// The server is one of Redis's own replicas, as after a failover.
    #[error("it is a replica, not the primary")]
    Replica,
    /// The server in `fleet.url` is a sentinel.
    #[error("it is a sentinel, not the primary")]
    Sentinel,
    /// The server refuses the database in the URL. The text is its reason.
    #[error("the database in the URL cannot be selected: {0}")]
    Database(String),
    /// The server has reached its `maxmemory`, and can evict nothing.
    #[error("it is full, and refuses writes")]
    Full,
    /// The user's access rules forbid a command or a key. The text is the server's reason.
    #[error("its access rules refuse the proxy: {0}")]
    Forbidden(String),
    /// No sentinel has named the primary. This is why the first did not.
    #[error("no sentinel names the primary: {0}")]
    NoSentinel(Box<FleetError>),
    /// Logging in or a command failed for any other reason.
    #[error("{0}")]
    Redis(RedisError),
    /// Redis is silent, or its replies cannot be trusted. The text says why.
    #[error("{0}")]
    Other(&'static str),
}

impl From<RedisError> for FleetError {
    fn from(error: RedisError) -> Self {
        // A pipeline's error has no code of its own, but holds those of its commands.
        let errors = error.clone().into_server_errors().unwrap_or_default();
        let with_code = |codes: &[&str]| errors.iter().find(|(_, it)| codes.contains(&it.code()));
        let has_code = |codes: &[&str]| with_code(codes).is_some();
        let detail = error.detail().unwrap_or_default();

        if detail.starts_with("max number of clients") {
            Self::Other("it has reached maxclients")
        } else if error.kind() == ErrorKind::AuthenticationFailed
            || detail.starts_with("Authentication required")
        {
            Self::Login
        } else if has_code(&["MOVED", "ASK", "CLUSTERDOWN", "CROSSSLOT"])
            || detail.contains("cluster mode")
        {
            Self::Cluster
        } else if has_code(&["READONLY", "MASTERDOWN"]) {
            Self::Replica
        } else if error.to_string().contains("refused to switch database") {
            // The crate gives this no kind of its own.
            Self::Database(detail.to_owned())
        } else if has_code(&["OOM"]) {
            Self::Full
        } else if let Some((_, refusal)) = with_code(&["NOPERM"]) {
            Self::Forbidden(refusal.details().unwrap_or_default().to_owned())
        } else {
            Self::Redis(error)
        }
    }
}
