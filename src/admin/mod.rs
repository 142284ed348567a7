//! What an administrator sees of the running proxy, and can ask of it.
//!
//! There are two listeners, each of which exists only if `[admin]` names it:
//!
//! - The HTTP port ([`http`]) is read-only. It serves the status page, the metrics
//!   ([`prometheus`]), and the proxy's liveness and readiness.
//! - The admin socket ([`commands`]) serves `ttldap stats`, `invalidate` and `explain`.
//!
//! Both take their figures from one JSON document, which [`status`] builds.

pub mod commands;
mod history;
mod http;
mod prometheus;
mod status;
mod suggestions;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use crate::clock::Time;
use crate::net::ACCEPT_RETRY_DELAY;
use crate::proxy::Proxy;
use history::History;

/// The most connections that each listener serves at a time. More wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 128;

/// The state that all connections to the HTTP port and the admin socket share.
pub struct Admin {
    proxy: Arc<Proxy>,
    /// The time from which the uptime is counted.
    started_at: Time,
    /// Whether the proxy has begun to stop, and only finishes the requests in flight.
    is_draining: AtomicBool,
    /// The data for the status page's plots. It stays empty without the HTTP port.
    history: History,
}

/// The open sockets for [`Admin::start`].
#[derive(Default)]
pub struct AdminListeners {
    /// The port of `admin.http`, if that is set.
    pub http: Option<TcpListener>,
    /// The socket of `admin.socket`, if that is set.
    pub socket: Option<UnixListener>,
}

impl Admin {
    /// Starts a task for each of the `listeners`. They run as long as the runtime, so they still
    /// answer during a drain.
    pub fn start(proxy: Arc<Proxy>, listeners: AdminListeners) -> Arc<Self> {
        let admin = Arc::new(Self {
            proxy,
            started_at: Time::now(),
            is_draining: AtomicBool::new(false),
            history: History::default(),
        });

        if let Some(listener) = listeners.http {
            tokio::spawn(Arc::clone(&admin).run_http_port(listener));
        }
        if let Some(listener) = listeners.socket {
            tokio::spawn(Arc::clone(&admin).run_admin_socket(listener));
        }
        admin
    }

    /// Notes that the proxy has begun to stop. From now on it is reported as not ready.
    pub fn set_draining(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
    }

    /// Returns the reason why new clients should go elsewhere, or `None` if the proxy is ready.
    fn why_unready(&self) -> Option<&'static str> {
        let generation = self.proxy.current();
        if self.is_draining.load(Ordering::Relaxed) {
            return Some("draining");
        }

        // An outage alone is no reason, because that is when cached answers are needed most.
        let is_outage = generation.upstreams.servers.preferred().is_none();
        let has_answers = generation.process.store.answer_count() > 0;
        if is_outage && !has_answers && !generation.indexes.may_answer() {
            return Some("no upstream is up, and the cache is empty");
        }
        None
    }

    /// Serves the HTTP port, and keeps the history for its status page. It never returns.
    async fn run_http_port(self: Arc<Self>, listener: TcpListener) {
        let serve = |(stream, _peer)| http::serve(Arc::clone(&self), stream);
        tokio::join!(
            accept_forever(|| listener.accept(), serve),
            self.history.sample_forever(&self.proxy.process.metrics)
        );
    }

    /// Serves the admin socket. It never returns.
    async fn run_admin_socket(self: Arc<Self>, listener: UnixListener) {
        let serve = |(stream, _peer)| commands::serve(Arc::clone(&self), stream);
        accept_forever(|| listener.accept(), serve).await;
    }
}

/// Takes connections from `accept`, and runs `serve` for each in a task of its own, up to
/// [`MAX_CONNECTIONS`] at a time. It takes closures so as to work with either kind of listener.
async fn accept_forever<Connection, Accept, Serve>(
    accept: impl Fn() -> Accept,
    serve: impl Fn(Connection) -> Serve,
) where
    Accept: Future<Output = io::Result<Connection>>,
    Serve: Future<Output = ()> + Send + 'static,
{
    // Nothing closes the semaphore, so the loop never ends.
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let Ok(connection) = accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };

        let serving = serve(connection);
        tokio::spawn(async move {
            serving.await;
            drop(permit);
        });
    }
}
