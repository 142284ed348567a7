//! Opens a connection to one server: the socket, then TLS, then making sure that it is anonymous.
//!
//! `Servers` owns the dialer and decides which server to connect to. An [`Endpoint`] is a parsed
//! URL from `upstream.urls`, and a [`Stream`] is a boxed socket of any kind: TCP, Unix or TLS.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{Connection, Failure, ServerId};
use crate::config::{Config, Endpoint};
use crate::ldap::{self, Extended, ResultCode, build};
use crate::metrics::{Meter, UpstreamTraffic};
use crate::net::{self, MessageStream, Stream};
use crate::tls::{self, TlsError};

/// The settings with which every connection to the directory is opened.
pub struct Dialer {
    /// The TLS client, or `None` if no server is reached over TLS.
    tls: Option<TlsConnector>,
    /// Whether `ldap://` connections are upgraded with StartTLS.
    starttls: bool,
    /// Whether the proxy has a client certificate to present (`upstream.cert`).
    has_certificate: bool,
    /// The time allowed for connecting, TLS included, and later for each wait for a response.
    timeout: Duration,
    /// The size in bytes of the largest single response that a connection accepts.
    max_response_size: usize,
    traffic: Arc<UpstreamTraffic>,
}

impl Dialer {
    /// Creates a dialer whose connections count in `traffic`. Fails if the configured certificates
    /// or the key are unusable.
    pub fn new(config: &Config, traffic: Arc<UpstreamTraffic>) -> Result<Self, TlsError> {
        Ok(Self {
            tls: tls::connector(&config.upstream)?,
            starttls: config.upstream.starttls,
            has_certificate: config.upstream.cert.is_some(),
            timeout: config.upstream.timeout,
            max_response_size: config.limits.max_response_size.0,
            traffic,
        })
    }

    /// Opens a connection to the server at `url`, on which the proxy is not bound as anyone.
    pub async fn open(&self, server: ServerId, url: &Endpoint) -> Result<Connection, Failure> {
        // Boxed, because a TLS handshake would make every future that may connect large.
        let opening = Box::pin(timeout(self.timeout, self.connect(server, url)));
        let mut connection = opening.await.map_err(|_elapsed| Failure::Silent)??;

        if self.identifies_proxy(url) {
            // Some servers treat such a connection as bound to the proxy's identity until they get
            // a bind that says otherwise.
            connection.ask(build::ANONYMOUS_BIND).await?;
        }
        Ok(connection)
    }

    /// Returns whether a connection to `url` itself tells the server who the proxy is, through a
    /// client certificate or the credentials of a Unix socket.
    pub fn identifies_proxy(&self, url: &Endpoint) -> bool {
        self.has_certificate || matches!(url, Endpoint::Unix(_))
    }

    /// Connects a socket to `url`, and sets up TLS if the URL or `upstream.starttls` asks for it.
    async fn connect(&self, server: ServerId, url: &Endpoint) -> Result<Connection, Failure> {
        let (host, port) = match url {
            Endpoint::Tcp { host, port, .. } => (host.as_str(), *port),
            Endpoint::Unix(path) => {
                let socket = Box::new(UnixStream::connect(path).await?);
                return Ok(self.connection_over(server, socket, self.traffic.open()));
            }
        };

        // The name is resolved for every connection, so a server that has moved is found.
        let socket = TcpStream::connect((host, port)).await?;
        net::set_tcp_options(&socket)?;
        let mut plaintext = self.connection_over(server, Box::new(socket), self.traffic.open());

        let tls = match &self.tls {
            Some(tls) if url.is_tls() || self.starttls => tls,
            _ => return Ok(plaintext),
        };
        if !url.is_tls() {
            request_start_tls(&mut plaintext).await?;
        }

        // Any plaintext that followed the response to StartTLS is dropped with the buffer.
        let (stream, meter) = plaintext.into_parts();
        let server_name = ServerName::try_from(host.to_owned()).map_err(Failure::lost)?;
        let secured = tls.connect(server_name, stream.into_stream()).await?;
        Ok(self.connection_over(server, Box::new(secured), meter))
    }

    fn connection_over(&self, server: ServerId, stream: Stream, meter: Meter) -> Connection {
        let stream = MessageStream::new(stream, self.max_response_size);
        Connection::new(server, stream, meter, self.timeout)
    }
}

/// Sends StartTLS, and fails unless the server agrees.
async fn request_start_tls(plaintext: &mut Connection) -> Result<(), Failure> {
    let response = plaintext.ask(&build::extended(Extended::START_TLS)).await?;
    if !ldap::has_code(response.body(), ResultCode::Success) {
        let result = ldap::describe_result(response.body());
        return Err(Failure::Lost(format!("the directory refuses StartTLS with {result}")));
    }
    Ok(())
}
