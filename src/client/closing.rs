//! Ends a client's connection, once its event loop has stopped.
//!
//! Two things then happen side by side. The client gets the last bytes in its outbox, which may end
//! in a Notice of Disconnection (RFC 4511, 4.4.1). And its *own connection* to the directory, if it
//! has one, is kept until the writes on it have their results, so that the cache is invalidated
//! correctly.

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tracing::info;

use super::own_connection::OwnConnection;
use super::release::keep_for_binds;
use super::{Client, ShutdownSignal};
use crate::clock::Time;
use crate::ldap::{Frame, ResultCode, UNSOLICITED_ID, build};
use crate::net::MessageStream;

/// How long a client gets to read its last bytes.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a client gets to hang up first. Closing a socket with unread input would reset the
/// connection, and the client could lose the notice.
const LINGER_TIMEOUT: Duration = Duration::from_millis(250);

/// How much longer than `upstream.timeout` a write's result is awaited after its client has left.
const LATE_RESULT_TIMEOUT: Duration = Duration::from_secs(60);

/// Why a client's event loop stops. The loop's steps return it as their error, so that `?` leaves
/// the loop.
pub(super) enum StopReason {
    /// The client has closed its connection, or reading from it or writing to it has failed.
    ConnectionClosed,
    /// The client has sent this Unbind.
    Unbind(Frame),
    /// The proxy disconnects the client, with a notice that has this result code and message.
    Disconnect { code: ResultCode, cause: String },
    /// The directory has sent this Notice of Disconnection, which the client gets too.
    DirectoryNotice(Frame),
    /// The directory has closed the client's connection without a notice, and so does the proxy.
    DirectoryHungUp,
    /// A SASL security layer hides all further messages, so only bytes can be relayed.
    Tunnel,
    /// A TLS handshake is due. The loop goes on after it, and the connection ends only if it fails.
    StartTls,
}

impl StopReason {
    /// Makes a [`Self::Disconnect`].
    pub fn disconnect(code: ResultCode, cause: impl Into<String>) -> Self {
        Self::Disconnect { code, cause: cause.into() }
    }
}

impl Client {
    /// Ends the connection as `reason` demands. For a tunnel, that takes as long as it is in use.
    pub(super) async fn close(mut self, reason: StopReason, shutdown: &ShutdownSignal) {
        // Dropping these withdraws the requests in the pool, logs those that are unanswered, and
        // ends the fetches that wait between two pages.
        self.log_sent_responses();
        self.count_searches();
        self.pooled_ops = None;
        self.access_log = None;
        self.paged_searches.clear();

        let may_send_more = !matches!(reason, StopReason::ConnectionClosed | StopReason::Unbind(_));
        let mut unbind = None;
        match reason {
            StopReason::ConnectionClosed | StopReason::StartTls => {}
            StopReason::Unbind(request) => unbind = Some(request),
            StopReason::Disconnect { code, cause } => self.queue_notice(code, &cause),
            StopReason::DirectoryNotice(notice) => self.stream.outbox.relay(&notice),
            StopReason::DirectoryHungUp => {
                let cause = "the connection to the directory was lost";
                info!(peer = self.info.peer_log_field(), cause, "disconnecting a client");
            }
            StopReason::Tunnel if self.listen.allow_filters.is_some() => self.queue_notice(
                ResultCode::UnwillingToPerform,
                "SASL security layers are refused here, because they would hide searches from \
                 allow_filters; use TLS and maxssf=0",
            ),
            StopReason::Tunnel => match self.take_stream_for_tunnel() {
                Some(upstream) => return Box::pin(self.run_tunnel(upstream, shutdown)).await,
                None => self.queue_notice(
                    ResultCode::UnwillingToPerform,
                    "SASL security layers are refused here, because the directory knows the \
                     proxy by its certificate or socket; use TLS and maxssf=0",
                ),
            },
        }

        let upstream_timeout = self.generation.upstreams.servers.timeouts.timeout;
        let directory_side = async {
            for connection in
                [self.binds.reserved_connection, self.own_connection].into_iter().flatten()
            {
                close_own_connection(connection, unbind.as_ref(), upstream_timeout).await;
            }
        };
        // It is too late to do anything about a failure on either side.
        let _ = tokio::join!(
            directory_side,
            timeout(CLOSE_TIMEOUT, close_client_stream(self.stream, may_send_more)),
        );
    }

    /// Queues a Notice of Disconnection for the client. It is logged, except during a shutdown,
    /// when every client gets one.
    fn queue_notice(&mut self, code: ResultCode, cause: &str) {
        if !self.is_draining {
            info!(peer = self.info.peer_log_field(), cause, "disconnecting a client");
        }
        self.stream.outbox.send(UNSOLICITED_ID, &build::notice_of_disconnection(code, cause));
    }
}

/// Waits for the results of the writes in flight, and then passes on the client's Unbind, if it
/// sent one. That way a refused write invalidates nothing, and a slow one invalidates when it is
/// applied.
///
/// With `reuse_for_binds`, a connection that can carry another client's bind stays open instead.
async fn close_own_connection(
    mut connection: Box<OwnConnection>,
    unbind: Option<&Frame>,
    upstream_timeout: Duration,
) {
    let is_late = timeout(upstream_timeout, await_write_results(&mut connection)).await.is_err();
    if is_late {
        // The writes may have been applied already, so the cache cannot wait for their results.
        connection.invalidate_for_unanswered_writes();
        if timeout(LATE_RESULT_TIMEOUT, await_write_results(&mut connection)).await.is_err() {
            return;
        }
    }

    if let (Some(mut connection), Some(unbind)) = (keep_for_binds(connection), unbind) {
        let _ = timeout(upstream_timeout, connection.unbind(unbind)).await;
    }
}

/// Completes when every write has its result, or the connection has failed. The connection
/// invalidates for each result as it reads it, and the responses themselves are discarded.
async fn await_write_results(connection: &mut OwnConnection) {
    poll_fn(|cx| {
        while connection.has_writes() {
            match connection.write_and_receive(Time::now(), cx) {
                Ok(Some(_response)) => {}
                Ok(None) => return Poll::Pending,
                Err(_failure) => break,
            }
        }
        Poll::Ready(())
    })
    .await;
}

/// Writes what is left in the outbox, and closes the stream. If the client `may_send_more`, its
/// input is first discarded until it hangs up, for at most [`LINGER_TIMEOUT`].
async fn close_client_stream(mut client: MessageStream, may_send_more: bool) -> io::Result<()> {
    client.flush().await?;
    let mut stream = client.into_stream();
    stream.shutdown().await?;

    if may_send_more {
        timeout(LINGER_TIMEOUT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await??;
    }
    Ok(())
}
