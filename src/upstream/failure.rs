//! The ways in which the directory can fail to answer a request.

use std::io;

use bytes::Bytes;

use crate::ldap::{self, Frame, FrameError, ResultCode};
use crate::tls::{self, HandshakeError};

/// The reason why the directory gave no answer to a request.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The connection could not be opened, has ended, or carried something that breaks the
    /// protocol. The text gives the cause.
    #[error("{0}")]
    Lost(String),
    /// TLS could not be set up, or the server has refused the proxy as a TLS client.
    #[error(transparent)]
    Tls(Box<HandshakeError>),
    /// The server did not accept the connection, or did not respond, in time. The text is the key
    /// of the timeout.
    #[error("no response within upstream.{0}")]
    Silent(&'static str),
    /// The server responded with `busy` (51) or `unavailable` (52). This is that response's body.
    #[error("the server answers with {}", ldap::describe_result(.0))]
    Declined(Bytes),
    /// No server gave a connection, so the request has not been sent. This is the last one's
    /// failure.
    #[error(transparent)]
    Unreachable(Box<Failure>),
    /// A single response, of this many bytes, is larger than the proxy accepts.
    #[error("a response of {0} bytes is over limits.max_response_size")]
    TooLarge(usize),
    /// None of the pool's permits became free in time.
    #[error("all of upstream.pool_size stayed in use for upstream.timeout")]
    PoolBusy,
    /// A search that had given up its connection was sent again, and the new responses did not
    /// start with those that its client already has.
    #[error(
        "while its client was slow, the search had to give up its place in upstream.pool_size, and \
         the directory has changed since; start it again"
    )]
    NotResumed,
    /// The directory refused the proxy's bind as a `[[public]]` account. The text describes the
    /// bind's result.
    #[error("the directory refuses the account's bind with {0}")]
    Refused(String),
}

impl Failure {
    /// The failure of a wait that `upstream.timeout` bounds.
    pub const TIMEOUT: Self = Self::Silent("timeout");

    /// Returns a [`Failure::Lost`] with this cause.
    pub fn lost(cause: impl ToString) -> Self {
        Self::Lost(cause.to_string())
    }

    /// Returns a [`Failure::Declined`] if `response` has the result `busy` or `unavailable`.
    pub fn if_declined(response: &[u8]) -> Option<Self> {
        let is_declined = ldap::has_code(response, ResultCode::Busy)
            || ldap::has_code(response, ResultCode::Unavailable);
        is_declined.then(|| Self::Declined(Bytes::copy_from_slice(response)))
    }

    /// Turns a response with the result `busy` or `unavailable` into [`Failure::Declined`], and
    /// returns any other response as it is.
    pub(super) fn reject_if_declined(response: Frame) -> Result<Frame, Self> {
        Self::if_declined(response.body()).map_or(Ok(response), Err)
    }

    /// Returns whether no server answered, as opposed to a limit being reached or a bind refused.
    pub fn is_outage(&self) -> bool {
        !matches!(self, Self::TooLarge(_) | Self::PoolBusy | Self::NotResumed | Self::Refused(_))
    }

    /// Returns the result code and the diagnostic message that a client is given.
    ///
    /// Causes that describe the network or a public account are left out, and stay in the log.
    pub fn for_client(&self) -> (ResultCode, String) {
        let unavailable = |text: String| (ResultCode::Unavailable, text);
        match self {
            Self::Unreachable(cause) => cause.for_client(),
            Self::TooLarge(_) => (ResultCode::AdminLimitExceeded, self.to_string()),
            Self::NotResumed => (ResultCode::Busy, self.to_string()),
            Self::Lost(_) | Self::Tls(_) | Self::Declined(_) | Self::Refused(_) => {
                unavailable("the directory is unavailable".to_owned())
            }
            Self::Silent(_) | Self::PoolBusy => {
                unavailable(format!("the directory is unavailable: {self}"))
            }
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut {
            return Self::TIMEOUT;
        }
        Self::Lost(tls::explain(&error))
    }
}

impl From<HandshakeError> for Failure {
    fn from(error: HandshakeError) -> Self {
        Self::Tls(Box::new(error))
    }
}

impl From<FrameError> for Failure {
    fn from(error: FrameError) -> Self {
        match error {
            FrameError::TooLarge(size) => Self::TooLarge(size),
            other => Self::lost(other),
        }
    }
}

impl From<ldap::Malformed> for Failure {
    fn from(_: ldap::Malformed) -> Self {
        Self::lost("the server sent a malformed response")
    }
}
