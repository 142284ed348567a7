//! Accepts LDAP clients, and runs a task for each until it leaves or the proxy stops.
//!
//! This is where `limits.max_connections` and `limits.max_connections_per_address` apply. A
//! connection within both is served by a [`Client`]. One over a limit is *refused*: it is told
//! which limit it has met, and then closed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use super::connection_limiter::{ConnectionLimiter, ConnectionPermit};
use super::proxy_header;
use super::socket::Socket;
use crate::client::{Client, ConnectionInfo, ShutdownSignal};
use crate::clock::Time;
use crate::config::Listen;
use crate::net::{self, Stream};
use crate::proxy::{Generation, Proxy};

/// The least time between two warnings that one listener cannot accept.
const ACCEPT_WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The most connections that are being refused at a time. Any more are closed without a message.
const MAX_REFUSALS: usize = 256;

/// The client connections of all listeners.
pub struct Clients {
    proxy: Arc<Proxy>,
    /// The count of connections that are served, which the configured limits bound.
    served: Arc<ConnectionLimiter>,
    /// The count of connections that are being refused, which [`MAX_REFUSALS`] bounds.
    refused: Arc<ConnectionLimiter>,
    /// The connections' tasks, one for each, whether it is served or refused.
    tasks: TaskTracker,
    /// The signal for listeners to stop accepting, and for clients to leave once they are idle.
    drain_signal: ShutdownSignal,
    /// The signal that ends every connection's task at once, even if it is busy.
    close_signal: ShutdownSignal,
}

/// What is to be done with a connection. Either way it holds a permit until it has ended.
enum Admission {
    /// The connection is within the limits so far. The permit is from [`Clients::served`].
    Serve(ConnectionPermit),
    /// The connection is over `limit`. The permit is from [`Clients::refused`].
    Refuse { limit: Limit, _permit: ConnectionPermit },
}

/// A limit for which a connection can be refused.
#[derive(Clone, Copy)]
enum Limit {
    /// The limit on all connections, `limits.max_connections`.
    Total,
    /// The limit on those from one address, `limits.max_connections_per_address`.
    PerAddress,
}

impl Clients {
    /// Creates the set with no connections. They come from [`Self::accept`].
    pub fn new(proxy: Arc<Proxy>) -> Arc<Self> {
        Arc::new(Self {
            proxy,
            served: Arc::default(),
            refused: Arc::default(),
            tasks: TaskTracker::new(),
            drain_signal: ShutdownSignal::default(),
            close_signal: ShutdownSignal::default(),
        })
    }

    /// Accepts connections from `socket`, whose `[[listen]]` section is `listen`. When a drain
    /// begins, it closes the socket and returns.
    pub async fn accept(self: Arc<Self>, socket: Socket, listen: Arc<Listen>) {
        let mut next_warning_at = Time::ZERO;
        loop {
            let accepted = tokio::select! {
                biased;
                () = self.drain_signal.wait() => return,
                accepted = socket.accept() => accepted,
            };

            match accepted {
                Ok((stream, peer)) => self.spawn_connection(stream, peer, Arc::clone(&listen)),
                // The client left before it was accepted.
                Err(cause) if net::is_hang_up(&cause) => {}
                // Most likely the process is out of descriptors. The connection waits in the
                // kernel's queue.
                Err(cause) => {
                    if Time::now() >= next_warning_at {
                        warn!(%cause, "cannot accept a connection");
                        next_warning_at = Time::now() + ACCEPT_WARNING_INTERVAL;
                    }
                    sleep(net::ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }

    /// Stops accepting, and has each client disconnected once it has its answers.
    pub fn begin_drain(&self) {
        self.drain_signal.begin();
        self.tasks.close();
    }

    /// Waits until a drain has begun and every connection's task has ended.
    pub async fn until_drained(&self) {
        self.tasks.wait().await;
    }

    /// Closes the connections that a drain has left, and waits until their tasks have ended. Their
    /// unanswered writes then invalidate, since they may yet take effect.
    pub async fn close_remaining(&self) {
        self.close_signal.begin();
        self.until_drained().await;
    }

    /// Applies `limits.max_connections` to a new connection, and starts the task that serves or
    /// refuses it. If there is no room for either, the connection is closed.
    fn spawn_connection(
        self: &Arc<Self>,
        stream: Stream,
        peer: Option<SocketAddr>,
        listen: Arc<Listen>,
    ) {
        let generation = self.proxy.current();
        let admission = match self.served.try_acquire(generation.config.limits.max_connections) {
            Some(permit) => Some(Admission::Serve(permit)),
            None => self.try_refusal(Limit::Total),
        };
        let Some(admission) = admission else {
            generation.process.metrics.refused_connections.increment();
            return;
        };

        let clients = Arc::clone(self);
        self.tasks.spawn(async move {
            tokio::select! {
                biased;
                () = clients.close_signal.wait() => {}
                () = clients.run_connection(generation, stream, peer, listen, admission) => {}
            }
        });
    }

    /// Serves or refuses one connection, and returns when it has ended.
    ///
    /// `limits.max_connections_per_address` is applied only here, because the client's address may
    /// come from a PROXY header, which has to be read first.
    async fn run_connection(
        &self,
        generation: Arc<Generation>,
        mut stream: Stream,
        mut peer: Option<SocketAddr>,
        listen: Arc<Listen>,
        mut admission: Admission,
    ) {
        let limits = &generation.config.limits;
        let metrics = &self.proxy.process.metrics;

        if listen.proxy_protocol {
            // Rare steps are boxed, so that not every connection's task carries the room for them.
            let header =
                Box::pin(timeout(limits.handshake_timeout, proxy_header::read(&mut stream)));
            match header.await {
                Ok(Ok(client_address)) => peer = client_address.or(peer),
                // A load balancer may test the port by connecting and leaving.
                Ok(Err(cause)) if net::is_hang_up(&cause) => return,
                Ok(Err(cause)) => {
                    info!(?peer, %cause, "disconnecting a client");
                    return;
                }
                Err(_elapsed) => {
                    info!(?peer, "no PROXY header within limits.handshake_timeout");
                    return;
                }
            }
        }

        if let Some(peer) = peer
            && let Admission::Serve(permit) = &mut admission
            && !permit.try_assign_address(peer.ip(), limits.max_connections_per_address)
        {
            let Some(refusal) = self.try_refusal(Limit::PerAddress) else {
                metrics.refused_connections.increment();
                return;
            };
            admission = refusal;
        }

        let proxy = Arc::clone(&self.proxy);
        match admission {
            Admission::Serve(_) => {
                // Served connections are numbered from 1.
                let serial_number = metrics.accepted_connections.increment() + 1;
                let info = ConnectionInfo { serial_number, peer };
                Client::new(proxy, generation, listen, stream, info)
                    .serve(&self.drain_signal)
                    .await;
                metrics.closed_connections.increment();
            }
            Admission::Refuse { limit, .. } => {
                metrics.refused_connections.increment();
                let info = ConnectionInfo { serial_number: 0, peer };
                let client = Client::new(proxy, generation, listen, stream, info);
                Box::pin(client.refuse(limit.message(), &self.drain_signal)).await;
            }
        }

        // The connection counts against its limit until here.
        drop(admission);
    }

    /// Returns a refusal because of `limit`, or `None` if [`MAX_REFUSALS`] are under way.
    fn try_refusal(&self, limit: Limit) -> Option<Admission> {
        let permit = self.refused.try_acquire(MAX_REFUSALS)?;
        Some(Admission::Refuse { limit, _permit: permit })
    }
}

impl Limit {
    /// Returns the message for a client that is refused because of this limit.
    fn message(self) -> &'static str {
        match self {
            Self::Total => "the proxy is at limits.max_connections",
            Self::PerAddress => "the address is at limits.max_connections_per_address",
        }
    }
}
