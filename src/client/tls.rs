//! TLS between a client and the proxy: StartTLS (RFC 4511, 4.14), the handshake, and a listener's
//! `require_tls`.
//!
//! A handshake needs the bare socket, so it cannot run inside the client's event loop. An accepted
//! StartTLS stops that loop, and `Client::serve` runs the handshake and starts the loop again. An
//! `ldaps://` connection has the same handshake at its start.

use tokio::time::timeout;
use tracing::info;

use super::{Client, StopReason};
use crate::ldap::control::Controls;
use crate::ldap::{Extended, ExtendedRequest, Frame, ResultCode, Search, build, op};
use crate::net::{self, MessageStream};
use crate::tls;

impl Client {
    /// Tells whether the listener's `require_tls` forbids `request`. Without TLS, it allows only
    /// StartTLS and a search of the root DSE, where a client learns that StartTLS is supported.
    #[inline]
    pub(super) fn violates_require_tls(&self, request: &Frame) -> bool {
        if self.uses_tls || !self.listen.require_tls {
            return false;
        }
        if Extended::parse(request.body()) == Ok(Extended::StartTls) {
            return false;
        }

        let reads_root_dse = request.op() == op::SEARCH
            && Search::parse(request.body()).is_ok_and(|search| search.is_root_dse());
        !reads_root_dse
    }

    /// Answers a StartTLS request.
    ///
    /// `Ok` means that it was refused, and the connection goes on as it is. If it is accepted, this
    /// stops the event loop with [`StopReason::StartTls`].
    pub(super) fn handle_start_tls(&mut self, request: &Frame) -> Result<(), StopReason> {
        if let Some((code, cause)) = self.start_tls_refusal(request) {
            self.respond_locally(request, code, cause);
            return Ok(());
        }

        // Anyone on the path could have put those bytes there, to have them count as protected.
        if !self.stream.input().is_empty() {
            let cause = "plaintext follows the StartTLS request";
            return Err(StopReason::disconnect(ResultCode::ProtocolError, cause));
        }

        self.stream.outbox.send(request.id, &build::start_tls_accepted());
        Err(StopReason::StartTls)
    }

    /// Returns the result code and message with which a StartTLS request must be refused, if any.
    fn start_tls_refusal(&self, request: &Frame) -> Option<(ResultCode, &'static str)> {
        let controls = Controls::of(request.body());
        let has_value =
            ExtendedRequest::parse(request.body()).is_ok_and(|extended| extended.value.is_some());

        if controls.is_ok_and(Controls::has_critical) {
            Some((ResultCode::UnavailableCriticalExtension, "no control is supported on StartTLS"))
        } else if controls.is_err() || has_value {
            Some((ResultCode::ProtocolError, "the StartTLS request is malformed"))
        } else if self.generation.tls.is_none() {
            Some((ResultCode::ProtocolError, "TLS is not configured"))
        } else if self.uses_tls {
            Some((ResultCode::OperationsError, "TLS has already started"))
        } else if self.in_flight_count() > 0 {
            Some((ResultCode::OperationsError, "StartTLS must wait for the requests in flight"))
        } else {
            None
        }
    }

    /// Writes the plaintext that is still queued, and runs the TLS handshake. Tells whether that
    /// succeeded. If not, the client cannot be served any further.
    pub(super) async fn tls_handshake(&mut self) -> bool {
        // The stream is about to be replaced, and with it the list of the responses that it sent.
        self.log_sent_responses();

        let Some(acceptor) = &self.generation.tls else { return false };
        let limits = &self.generation.config.limits;
        let mut plain = std::mem::replace(&mut self.stream, MessageStream::closed());
        let handshake = async {
            plain.flush().await?;
            acceptor.accept(plain.into_stream()).await
        };

        let cause = match timeout(limits.handshake_timeout, handshake).await {
            Ok(Ok(stream)) => {
                self.stream = MessageStream::new(Box::new(stream), limits.max_request_size.0);
                self.uses_tls = true;
                return true;
            }
            // Load balancers and monitors connect and leave, which is not worth a line in the log.
            Ok(Err(error)) if net::is_hang_up(&error) => return false,
            Ok(Err(error)) => tls::explain(&error),
            Err(_elapsed) => "it took over limits.handshake_timeout".to_owned(),
        };
        info!(peer = self.info.peer_log_field(), cause, "a client's TLS handshake failed");
        false
    }
}
