//! Opens connections to Redis and to its sentinels.
//!
//! The proxy connects the socket and sets up TLS itself, and the `redis` crate speaks over that. So
//! Redis's certificate is verified and explained as the directory's is.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, IntoConnectionInfo, Pipeline, ProtocolVersion,
    RedisConnectionInfo, RedisFuture, RedisResult, Value,
};
use tokio::net::{UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::FleetError;
use crate::config::{self, Endpoint, Password, RedisUrl};
use crate::net::{self, Stream};
use crate::tls::{Connector, HandshakeError, TlsError};

/// The time that connecting and each command get on top of `fleet.timeout`. Only the lookup of an
/// answer, for which a client waits, is held to `fleet.timeout` alone.
const EXTRA_TIMEOUT: Duration = Duration::from_secs(1);

/// One connection, on which every command has a timeout. Its clones share it, and it is closed
/// with the last of them, even if replies are outstanding.
#[derive(Clone)]
pub struct Connection {
    inner: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

/// A server, and how to log in to it.
#[derive(Clone)]
pub struct Target {
    pub endpoint: Endpoint,
    /// The one address of its host that is meant. Without it, any will do.
    pub address: Option<SocketAddr>,
    /// The user, the password and the database.
    pub login: RedisConnectionInfo,
}

/// The settings with which every connection is opened.
pub struct Dialer {
    /// The TLS client, or `None` if no server is reached over TLS.
    tls: Option<Connector>,
    timeout: Duration,
}

impl Target {
    /// Reads `url`. A `password_file` replaces the password in it, and `key` is that setting's
    /// name.
    pub fn new(
        url: &RedisUrl,
        password_file: Option<&Password>,
        key: &str,
    ) -> Result<Self, TlsError> {
        let unusable = || TlsError(format!("[fleet]: {url:?} is unusable"));
        let info = url.expose().into_connection_info().map_err(|_| unusable())?;
        let endpoint = match info.addr().clone() {
            ConnectionAddr::Tcp(host, port) => Endpoint::Tcp { host, port, is_tls: false },
            ConnectionAddr::TcpTls { host, port, .. } => Endpoint::Tcp { host, port, is_tls: true },
            ConnectionAddr::Unix(path) => Endpoint::Unix(path),
            _ => return Err(unusable()),
        };

        // The URL may ask for RESP3, whose replies have other shapes than those that are parsed.
        let mut login = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP2);
        // The crate would ignore the reply to that, and with it the reason of a server that is
        // full.
        login = login.set_skip_set_lib_name();
        if let Some(file) = password_file {
            let password = str::from_utf8(file.expose());
            login =
                login.set_password(password.map_err(|_| TlsError(format!("{key} must be UTF-8")))?);
        }
        Ok(Self { endpoint, address: None, login })
    }

    /// Returns it once for each address that its host has now, or as it is for a Unix socket.
    ///
    /// Only the system's resolver limits the wait, since that takes seconds to pass over a DNS
    /// server that is silent.
    pub async fn resolve(&self) -> Result<Vec<Self>, FleetError> {
        let Endpoint::Tcp { host, port, .. } = &self.endpoint else {
            return Ok(vec![self.clone()]);
        };
        let addresses = lookup_host((host.as_str(), *port)).await?;
        Ok(addresses.map(|it| Self { address: Some(it), ..self.clone() }).collect())
    }
}

impl Dialer {
    /// Fails if the configured certificates or the key are unusable.
    pub fn new(settings: &config::Fleet) -> Result<Self, TlsError> {
        let tls = settings.uses_tls().then(|| Connector::new(&settings.tls())).transpose()?;
        Ok(Self { tls, timeout: EXTRA_TIMEOUT + settings.timeout })
    }

    /// Connects to `target`, logs in, and selects its database.
    pub async fn open(&self, target: &Target) -> Result<Connection, FleetError> {
        let opened = Box::pin(timeout(self.timeout, self.connect(target))).await;
        opened.map_err(|_elapsed| io::Error::other("timed out while connecting"))?
    }

    async fn connect(&self, target: &Target) -> Result<Connection, FleetError> {
        let mut cause_of_hang_up = None;
        let stream: Stream = match &target.endpoint {
            Endpoint::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Endpoint::Tcp { host, port, is_tls } => {
                let addresses = match target.address {
                    Some(address) => vec![address],
                    None => lookup_host((host.as_str(), *port)).await?.collect(),
                };
                let socket = Box::new(net::tcp::connect(&addresses).await?.0);
                match self.tls.as_ref().filter(|_| *is_tls) {
                    None => socket,
                    Some(tls) => {
                        let (secured, handshake) = tls.connect(host, socket).await?;
                        cause_of_hang_up = handshake.cause_of_hang_up;
                        secured
                    }
                }
            }
        };

        self.log_in(stream, &target.login).await.map_err(|error| match cause_of_hang_up {
            Some(problem) if error.is_io_error() => {
                HandshakeError { problem, fingerprint: None }.into()
            }
            _ => error.into(),
        })
    }

    /// Logs in over `stream`, and makes sure that the server has accepted the connection.
    async fn log_in(&self, stream: Stream, login: &RedisConnectionInfo) -> RedisResult<Connection> {
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(self.timeout));
        let (inner, driver) = MultiplexedConnection::new_with_config(login, stream, config).await?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver));
        let mut connection = Connection { inner, _driver: Arc::new(driver) };

        match redis::cmd("PING").exec_async(&mut connection).await {
            Err(error) if error.code() != Some("NOPERM") => Err(error),
            _ => Ok(connection),
        }
    }
}

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.inner.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.inner.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.inner.get_db()
    }
}
