//! Opens a connection to one server: the socket, then TLS, then the first requests.
//!
//! `Servers` owns the dialer and decides which server to connect to. A server whose name has
//! several addresses has failed only when all of them have.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::time::{Instant, timeout, timeout_at};

use super::dns::{LookupError, Resolver};
use super::server::Server;
use super::timeouts::Timeouts;
use super::{Connection, Failure, demotion};
use crate::clock::Time;
use crate::config::{Config, Endpoint};
use crate::ldap::{self, Extended, Frame, ResultCode, build, op};
use crate::metrics::{Meter, UpstreamTraffic};
use crate::net::{self, MessageStream, Stream};
use crate::tls::{Connector, HandshakeError, TlsError};

/// How long a connection to a server that works waits for DNS, before it uses the last addresses.
const WAIT_BEFORE_KNOWN_ADDRESSES: Duration = Duration::from_secs(1);

/// For how long the last addresses are then used without asking, so that few connections wait.
const PAUSE_AFTER_SILENT_DNS: Duration = Duration::from_secs(5);

/// The settings with which every connection to the directory is opened.
pub(super) struct Dialer {
    pub resolver: Arc<Resolver>,
    /// The TLS client, or `None` if no server is reached over TLS.
    tls: Option<Connector>,
    /// Whether `ldap://` connections are upgraded with StartTLS.
    starttls: bool,
    /// Whether the proxy has a client certificate to present (`upstream.cert`).
    has_certificate: bool,
    timeouts: Timeouts,
    /// The setting `upstream.max_connection_age`.
    max_age: Duration,
    /// The size in bytes of the largest single response that a connection accepts.
    max_response_size: usize,
    traffic: Arc<UpstreamTraffic>,
}

/// A new connection, and the responses to the requests that it was opened with.
pub(super) type Opened = (Connection, Vec<Frame>);

impl Dialer {
    /// Creates a dialer whose connections count in `traffic`. Fails if the configured certificates
    /// or the key are unusable.
    pub fn new(config: &Config, traffic: Arc<UpstreamTraffic>) -> Result<Self, TlsError> {
        let upstream = &config.upstream;
        Ok(Self {
            resolver: Arc::new(Resolver::new(upstream)),
            tls: upstream.uses_tls().then(|| Connector::new(&upstream.tls())).transpose()?,
            starttls: upstream.starttls,
            has_certificate: upstream.cert.is_some(),
            timeouts: Timeouts::of(upstream),
            max_age: upstream.max_connection_age,
            max_response_size: config.limits.max_response_size.0,
            traffic,
        })
    }

    /// Opens a connection to `server`, and sends `requests` in turn. Each must be safe to repeat.
    /// Any response will do but `busy` or `unavailable`.
    pub async fn open(&self, server: &Server, requests: &[&[u8]]) -> Result<Opened, Failure> {
        // Boxed, because a TLS handshake would make every future that may connect large.
        Box::pin(async {
            match &server.endpoint {
                Endpoint::Tcp { host, port, .. } => {
                    self.open_tcp(server, host, *port, requests).await
                }
                Endpoint::Unix(path) => {
                    let connected = timeout(self.timeouts.timeout, UnixStream::connect(path)).await;
                    let socket = Box::new(connected.map_err(|_elapsed| Failure::TIMEOUT)??);
                    let connection = self.connection_over(server, socket, self.traffic.open());
                    self.begin(server, connection, None, requests).await
                }
            }
        })
        .await
    }

    /// Tries the addresses of `host` until one works, and returns the last failure if none does.
    async fn open_tcp(
        &self,
        server: &Server,
        host: &str,
        port: u16,
        requests: &[&[u8]],
    ) -> Result<Opened, Failure> {
        let mut untried = self.resolve(server, host, port).await?;
        // The last address gets the whole timeout too.
        let last_start = net::ATTEMPT_DELAY * untried.len().saturating_sub(1) as u32;
        let mut deadline = Instant::now() + last_start + self.timeouts.timeout;
        let mut earlier_failure = None;
        loop {
            let connected = timeout_at(deadline, net::tcp::connect(&untried)).await;
            let (socket, address) = match connected {
                Ok(Ok(connected)) => connected,
                // An address that was reached has more to say than those that were not.
                Ok(Err(error)) => return Err(earlier_failure.unwrap_or_else(|| error.into())),
                Err(_elapsed) => return Err(earlier_failure.unwrap_or(Failure::TIMEOUT)),
            };

            let opened = match self.secure(server, host, Box::new(socket), deadline).await {
                Ok(connection) => self.begin(server, connection, Some(address), requests).await,
                Err(failure) => Err(failure),
            };
            untried.retain(|&other| other != address);
            match opened {
                Ok(opened) => {
                    server.addresses.prefer(address);
                    return Ok(opened);
                }
                Err(failure) if untried.is_empty() => return Err(failure),
                Err(failure) => earlier_failure = Some(failure),
            }
            deadline = Instant::now() + self.timeouts.timeout;
        }
    }

    /// Returns the addresses of `host`, in the order in which to try them. It is resolved for every
    /// connection, so a server that has moved is found. While DNS fails, the last addresses hold.
    async fn resolve(
        &self,
        server: &Server,
        host: &str,
        port: u16,
    ) -> Result<Vec<SocketAddr>, Failure> {
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(server.addresses.update(vec![(address, port).into()]));
        }

        let known = server.addresses.known();
        let mut limit = self.timeouts.timeout;
        if !known.is_empty() && !server.is_down() {
            if Time::now() < server.addresses.held_until.get() {
                return Ok(known);
            }
            limit = limit.min(WAIT_BEFORE_KNOWN_ADDRESSES);
        }

        // The system's resolver takes seconds to pass over a silent DNS server. With a task of its
        // own, an answer that is too late for this connection still serves the next.
        let resolver = Arc::clone(&self.resolver);
        let addresses = Arc::clone(&server.addresses);
        let name = host.to_owned();
        let lookup = tokio::spawn(async move {
            resolver.addresses(&name, port).await.map(|found| addresses.update(found))
        });

        let resolved = match timeout(limit, lookup).await {
            Ok(Ok(resolved)) => resolved,
            Ok(Err(_)) | Err(_) => {
                server.addresses.held_until.advance(Time::now() + PAUSE_AFTER_SILENT_DNS);
                Err(LookupError::timeout())
            }
        };
        match resolved {
            Ok(addresses) => Ok(addresses),
            Err(LookupError::Failed(_)) if !known.is_empty() => Ok(known),
            Err(error) => Err(Failure::Lost(format!("cannot resolve {host}: {error}"))),
        }
    }

    /// Sets up TLS by `deadline`, if the URL or `upstream.starttls` asks for it.
    async fn secure(
        &self,
        server: &Server,
        host: &str,
        socket: Stream,
        deadline: Instant,
    ) -> Result<Connection, Failure> {
        let mut plaintext = self.connection_over(server, socket, self.traffic.open());
        let tls = match &self.tls {
            Some(tls) if server.endpoint.is_tls() || self.starttls => tls,
            _ => return Ok(plaintext),
        };

        let securing = async {
            if !server.endpoint.is_tls() {
                request_start_tls(&mut plaintext).await?;
            }

            // Any plaintext that followed the response to StartTLS is dropped with the buffer.
            let (stream, meter) = plaintext.into_parts();
            let (secured, handshake) = tls.connect(host, stream.into_stream()).await?;
            let mut connection = self.connection_over(server, secured, meter);
            connection.handshake = Some(handshake);
            Ok(connection)
        };
        timeout_at(deadline, securing).await.unwrap_or(Err(Failure::TIMEOUT))
    }

    /// Makes sure that a new connection to `address` is anonymous, and sends `requests` on it.
    async fn begin(
        &self,
        server: &Server,
        mut connection: Connection,
        address: Option<SocketAddr>,
        requests: &[&[u8]],
    ) -> Result<Opened, Failure> {
        connection.address = address;
        if !self.max_age.is_zero() {
            connection.expires_at = Time::now() + self.max_age;
        }

        connection.identifies_proxy = self.has_certificate || address.is_none();
        if connection.identifies_proxy {
            // Some servers treat such a connection as bound to the proxy's identity until they get
            // a bind that says otherwise.
            Failure::reject_if_declined(connection.ask(build::ANONYMOUS_BIND).await?)?;
        }

        let mut responses = Vec::new();
        for &request in requests {
            let response = connection.ask(request).await.and_then(Failure::reject_if_declined);
            let is_login = request[0] == op::BIND && request != build::ANONYMOUS_BIND;
            if is_login && let Err(failure) = &response {
                server.demote(demotion::AFTER_LOST_REQUEST, "bind", failure);
            }
            responses.push(response?);
        }
        Ok((connection, responses))
    }

    fn connection_over(&self, server: &Server, stream: Stream, meter: Meter) -> Connection {
        let stream = MessageStream::new(stream, self.max_response_size);
        Connection::new(server.id, stream, meter, self.timeouts)
    }
}

/// Sends StartTLS, and fails unless the server agrees.
async fn request_start_tls(plaintext: &mut Connection) -> Result<(), Failure> {
    let response = plaintext.ask(&build::extended(Extended::START_TLS)).await?;
    if !ldap::has_code(response.body(), ResultCode::Success) {
        let result = ldap::describe_result(response.body());
        let problem =
            format!("the directory refuses StartTLS with {result}; give it a certificate");
        return Err(HandshakeError { problem, fingerprint: None }.into());
    }
    Ok(())
}
