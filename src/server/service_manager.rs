//! Tells the service manager, such as systemd, what state the proxy is in.
//!
//! The protocol is that of `sd_notify(3)`. Without a service manager, these functions do nothing.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tracing::warn;

/// The longest that a message waits for a service manager that does not read.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);

/// Reports that the proxy has started, or that a reload has ended, whether it succeeded or not.
pub fn notify_ready() {
    notify("READY=1\n");
}

/// Reports that a reload has begun. [`notify_ready`] must follow.
pub fn notify_reloading() {
    // From the time, systemd can tell that this reload is the one that it asked for.
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\n", now.as_micros()));
}

/// Reports that the proxy has begun to stop.
pub fn notify_stopping() {
    notify("STOPPING=1\n");
}

/// Sends `message`. A failure is only logged.
fn notify(message: &str) {
    let Some(address) = std::env::var_os("NOTIFY_SOCKET") else { return };
    if let Err(cause) = send(&address, message) {
        warn!(%cause, "cannot notify the service manager");
    }
}

/// Sends `message` to a path, or to the abstract socket whose name follows an `@`.
fn send(address: &OsStr, message: &str) -> io::Result<()> {
    let address = match address.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(address)?,
    };

    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.send_to_addr(message.as_bytes(), &address)?;
    Ok(())
}
