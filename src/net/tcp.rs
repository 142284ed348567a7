//! Connects TCP sockets, and sets the options of those that connect and those that listen.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::{Stream, first_success};

/// The keepalives to clients, which only free what a vanished one holds.
const CLIENT_KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

/// The keepalives to servers. They come well within the time that a pooled connection may be idle,
/// so that a firewall keeps the connection, or its loss shows before a request needs it.
const SERVER_KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5))
    .with_retries(4);

/// How long what was sent to a server may stay unacknowledged. Keepalives pause meanwhile, and the
/// kernel would retransmit for a quarter of an hour. This is as long as the keepalives take.
pub const RETRANSMISSION_LIMIT: Duration = Duration::from_secs(35);

/// Sets the options of a listening socket, which the connections that it accepts inherit.
pub fn set_listener_options(socket: &impl AsFd) -> io::Result<()> {
    set_options(socket, &CLIENT_KEEPALIVE)
}

/// Connects to the first of `addresses` that accepts, and returns that address too. One that is
/// silent does not hold up the others. The caller sets the timeout.
pub async fn connect(addresses: &[SocketAddr]) -> io::Result<(TcpStream, SocketAddr)> {
    if let [only] = addresses {
        return connect_to(*only).await;
    }

    let attempts = addresses.iter().copied().map(connect_to).collect();
    first_success(attempts).await.map_err(|mut errors| {
        errors.pop().unwrap_or_else(|| io::Error::other("the name has no address"))
    })
}

/// Replaces the [`RETRANSMISSION_LIMIT`] of a connection to a server, or with `None` lifts it. The
/// limit also ends a connection whose server has stopped reading for as long.
pub fn limit_retransmission(stream: &Stream, limit: Option<Duration>) {
    let stream: &dyn Any = &**stream;
    if let Some(secured) = stream.downcast_ref::<TlsStream<Stream>>() {
        limit_retransmission(secured.get_ref().0, limit);
    } else if let Some(socket) = stream.downcast_ref::<TcpStream>() {
        // This fails only on a socket that is of no more use.
        let _ = SockRef::from(socket).set_tcp_user_timeout(limit);
    }
}

async fn connect_to(address: SocketAddr) -> io::Result<(TcpStream, SocketAddr)> {
    let socket = TcpStream::connect(address).await?;
    set_options(&socket, &SERVER_KEEPALIVE)?;
    SockRef::from(&socket).set_tcp_user_timeout(Some(RETRANSMISSION_LIMIT))?;
    Ok((socket, address))
}

/// Turns off Nagle's delay, and turns on keepalives.
fn set_options(socket: &impl AsFd, keepalive: &TcpKeepalive) -> io::Result<()> {
    let socket = SockRef::from(socket);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(keepalive)
}
