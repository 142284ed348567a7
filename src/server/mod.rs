//! Runs the proxy as a process: from opening its sockets to saving its cache at the end.
//!
//! The command line calls [`run`], which accepts clients until a signal stops it, and reloads the
//! configuration on SIGHUP. What a client's requests do is up to `client` and `proxy`.
//!
//! A [`Generation`] is the running state for one configuration, and each reload makes the next. Its
//! `process` is the part that they all share. Its `fleet`, if it has one, is the connection to the
//! Redis through which several proxies share answers and invalidations.

mod activation;
mod clients;
mod connection_limiter;
mod listeners;
mod log;
pub mod preflight;
mod privileges;
pub(crate) mod proxy_header;
mod reload;
mod service_manager;
mod signals;
mod snapshot;
mod socket;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use listenfd::ListenFd;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tracing::{info, warn};

use crate::admin::Admin;
use crate::config::Sources;
use crate::proxy::{Generation, Proxy};
use clients::Clients;
pub use listeners::StartError;
pub use log::Logger;
use privileges::RunAs;
use signals::StopSignals;
use snapshot::SnapshotFile;

/// The longest that the exit waits for the runtime's threads, so that a name lookup that hangs
/// cannot hold it up.
const RUNTIME_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs the proxy, starting with the generation `first`, and returns when it has stopped.
///
/// `sources` are read again on each reload. The process must not have started any other thread yet.
pub fn run(first: Arc<Generation>, sources: &Sources, logger: &Logger) -> Result<(), StartError> {
    raise_descriptor_limit();
    // This changes the environment, so it comes before any other thread starts.
    let passed_sockets = ListenFd::from_env();
    logger.write_in_background(Arc::clone(&first.process.metrics.lost_log_lines))?;

    let runtime = build_runtime(first.config.server.threads)?;
    let result = runtime.block_on(serve(first, passed_sockets, sources, logger));
    runtime.shutdown_timeout(RUNTIME_SHUTDOWN_TIMEOUT);
    let (last, snapshot) = result?;

    // No task runs any more, so no write can outdate what is saved.
    snapshot.save(&last);
    last.process.access_log.close();
    // No reload changes this path. A file that cannot be removed is replaced at the next start.
    if let Some(path) = &last.config.admin.socket {
        let _ = std::fs::remove_file(path);
    }
    info!(searches = last.process.metrics.summary(), "stopped");
    Ok(())
}

/// Starts the proxy, serves clients until a signal stops it, and drains them.
///
/// Returns the generation that was in force at the end, and the file in which to save its cache.
async fn serve(
    first: Arc<Generation>,
    passed_sockets: ListenFd,
    sources: &Sources,
    logger: &Logger,
) -> Result<(Arc<Generation>, SnapshotFile), StartError> {
    let mut reload_signal = signal(SignalKind::hangup())?;

    // The sockets may need root. Everything after them is opened as `server.user`.
    let config = &first.config;
    let run_as = RunAs::of(&config.server)?;
    let ipv4_ports = listeners::ipv4_ports(config).await;
    let listeners =
        listeners::open_for_clients(passed_sockets, &config.listen, &ipv4_ports, run_as.ids)
            .await?;
    let admin_listeners = listeners::open_for_admin(&config.admin, &ipv4_ports, run_as.ids).await?;
    run_as.drop_privileges()?;
    first.process.access_log.reopen(&config.log)?;
    // Until here a signal ends the process by itself, even if one of those steps hangs.
    let mut stop_signals = StopSignals::install()?;

    // Loading removes the file, which would be out of date after a crash. It comes after every step
    // that can fail, so that a failed start leaves the snapshot for the next one.
    let mut snapshot = SnapshotFile::load(&first);
    let proxy = Proxy::start(Arc::clone(&first));
    if let Some(fleet) = &first.fleet {
        // A brief wait for the connection to Redis lets the first answers be shared.
        fleet.wait_for_first_attempt().await;
    }

    let admin = Admin::start(Arc::clone(&proxy), admin_listeners);
    let clients = Clients::new(Arc::clone(&proxy));
    for listener in listeners {
        info!(url = %listener.url, "listening");
        let listen = Arc::new(config.listen[listener.listen_index].clone());
        tokio::spawn(Arc::clone(&clients).accept(listener.socket, listen));
    }
    // A reload must be able to free the first generation.
    drop(first);
    service_manager::notify_ready();

    loop {
        tokio::select! {
            () = stop_signals.next() => break,
            // This never completes. It notices any other proxy that uses the same snapshot path.
            () = snapshot.track_other_processes() => {}
            _ = reload_signal.recv() => {
                // Reading a file can hang, as on a mount whose server has gone.
                tokio::select! {
                    () = stop_signals.next() => break,
                    () = snapshot.track_other_processes() => {}
                    () = reload::reload(&proxy, sources, logger) => {}
                }
                snapshot.follow_reload(proxy.current().config.cache.snapshot.as_deref());
            }
        }
    }

    let last = proxy.current();
    service_manager::notify_stopping();
    admin.set_draining();
    drain(&clients, last.config.upstream.timeout, &mut stop_signals).await;
    last.process.invalidator.finish_pending().await;
    if let Some(fleet) = &last.fleet {
        // This waits briefly for the last invalidations to reach Redis.
        fleet.retire().await;
    }
    Ok((last, snapshot))
}

/// Stops accepting, and lets the clients' requests finish, for up to `max_wait` or until another
/// stop signal comes. Then it closes the connections that remain.
async fn drain(clients: &Clients, max_wait: Duration, stop_signals: &mut StopSignals) {
    info!("draining");
    // This stands outside the `select!`, which may never poll one branch if the other is ready.
    clients.begin_drain();

    let is_drained = tokio::select! {
        drained = timeout(max_wait, clients.until_drained()) => drained.is_ok(),
        () = stop_signals.next() => false,
    };

    if !is_drained {
        warn!("closing connections that are still busy");
        clients.close_remaining().await;
    }
}

/// Builds the runtime for the value of `server.threads`, in which 0 means one for each core.
fn build_runtime(configured_threads: usize) -> io::Result<Runtime> {
    let threads = match configured_threads {
        0 => std::thread::available_parallelism().map_or(1, usize::from),
        threads => threads,
    };

    // With one thread, the work-stealing scheduler is only overhead.
    let mut builder =
        if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.worker_threads(threads).thread_name("worker").enable_all().build()
}

/// Raises the soft limit on open files to the hard limit, since each connection needs one.
///
/// The usual soft limit of 1024 exists for `select(2)`, which nothing here uses.
fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!(%cause, "cannot raise the limit on open files");
    }
}
