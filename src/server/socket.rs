//! Listening sockets, TCP or Unix: how to bind them, and how to accept a connection from either.
//!
//! TLS is no concern of this file. The client's task does the handshake, on the accepted stream.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::io::Errno;
use rustix::process::umask;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket, lookup_host};

use super::privileges::UnixIds;
use crate::config::{Endpoint, Mode};
use crate::net::{self, Stream};

/// How many connections may wait in the kernel's queue until they are accepted.
const BACKLOG: u32 = 4096;

/// The mode of an `ldapi://` socket. Every local user may connect, as to a TCP port on loopback.
/// The permissions of the socket's folder can narrow that.
const LDAPI_MODE: Mode = Mode(0o666);

/// The mode of a folder that is made for a socket. The socket's own mode says who may connect.
const FOLDER_MODE: Mode = Mode(0o755);

/// A socket that listens for LDAP clients.
pub enum Socket {
    /// The socket of an `ldap://` or `ldaps://` URL.
    Tcp(TcpListener),
    /// The socket of an `ldapi://` URL.
    Unix(UnixListener),
}

/// A socket, with the `[[listen]]` section that it serves.
pub struct Listener {
    pub socket: Socket,
    /// The URL that the socket really has, for the log. Unlike the section's URL, it never has a
    /// host name or port 0.
    pub url: Endpoint,
    /// The position of the section in `Config::listen`.
    pub listen_index: usize,
}

impl Socket {
    /// Binds one socket for each address of `url`'s host, or one for its path. Returns each with
    /// the URL that it really has. A folder that is made for it belongs to `run_as`.
    ///
    /// `ipv4_ports` are the ports at which any listener has an IPv4 address.
    pub async fn bind(
        url: &Endpoint,
        ipv4_ports: &[u16],
        run_as: UnixIds,
    ) -> io::Result<Vec<(Self, Endpoint)>> {
        if let Endpoint::Unix(path) = url {
            let socket = bind_unix(path, LDAPI_MODE, UnixIds::UNCHANGED, run_as)?;
            return Ok(vec![(Self::Unix(socket), url.clone())]);
        }

        let mut sockets = Vec::new();
        let mut last_error = io::Error::other("the name has no address");
        for address in addresses_of(url).await? {
            match bind_tcp(address, ipv4_ports) {
                Ok(socket) => {
                    let host = address.ip().to_string();
                    // If `address` has port 0, the kernel has now chosen one.
                    let port = socket.local_addr()?.port();
                    let url = Endpoint::Tcp { host, port, is_tls: url.is_tls() };
                    sockets.push((Self::Tcp(socket), url));
                }
                // `localhost` has an IPv6 address even where IPv6 is off.
                Err(error) if is_absent_address(&error) => last_error = error,
                Err(error) => return Err(error),
            }
        }
        if sockets.is_empty() { Err(last_error) } else { Ok(sockets) }
    }

    /// Waits for a connection, and returns it with the peer's address. A peer on a Unix socket has
    /// no address.
    pub async fn accept(&self) -> io::Result<(Stream, Option<SocketAddr>)> {
        match self {
            Self::Tcp(socket) => {
                let (stream, peer) = socket.accept().await?;
                Ok((Box::new(stream), Some(peer)))
            }
            Self::Unix(socket) => {
                let (stream, _peer) = socket.accept().await?;
                Ok((Box::new(stream), None))
            }
        }
    }
}

/// Binds one TCP socket. `ipv4_ports` are the ports at which any listener has an IPv4 address.
fn bind_tcp(address: SocketAddr, ipv4_ports: &[u16]) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    // `[::]` takes IPv4 clients too, unless another listener is there for them.
    if address.is_ipv6() && ipv4_ports.contains(&address.port()) {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    socket.set_reuseaddr(true)?;
    net::tcp::set_listener_options(&socket)?;

    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Binds the first address of `url`'s host that can be bound.
pub async fn bind_first(url: &Endpoint, ipv4_ports: &[u16]) -> io::Result<TcpListener> {
    let mut result = Err(io::Error::other("the name has no address"));
    for address in addresses_of(url).await? {
        result = result.or_else(|_| bind_tcp(address, ipv4_ports));
    }
    result
}

/// Returns the addresses of `url`'s host, each once. A Unix socket has none.
pub async fn addresses_of(url: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let Endpoint::Tcp { host, port, .. } = url else { return Ok(Vec::new()) };

    let mut addresses = Vec::new();
    for address in lookup_host((host.as_str(), *port)).await? {
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

/// Tells whether binding has failed because this machine lacks the address, or its whole family.
fn is_absent_address(error: &io::Error) -> bool {
    error.kind() == ErrorKind::AddrNotAvailable
        || Errno::from_io_error(error) == Some(Errno::AFNOSUPPORT)
}

/// Binds a Unix socket at `path`. Nobody can connect before its mode and its owner are set. If its
/// folder is absent, that is made and given to `run_as`.
///
/// A socket that an earlier run has left there is replaced. If the path holds any other file, or a
/// socket that is in use, this fails.
pub fn bind_unix(
    path: &Path,
    mode: Mode,
    owner: UnixIds,
    run_as: UnixIds,
) -> io::Result<UnixListener> {
    if let Some(folder) = path.parent().filter(|it| !it.as_os_str().is_empty() && !it.exists()) {
        with_mode(FOLDER_MODE, || fs::create_dir_all(folder))?;
        run_as.take_over(folder)?;
    }
    if is_abandoned_socket(path) {
        fs::remove_file(path)?;
    }

    let socket = UnixSocket::new_stream()?;
    with_mode(mode, || socket.bind(path))?;
    owner.take_over(path)?;
    socket.listen(BACKLOG)
}

/// Runs `create` so that what it makes has `mode` from the start. Changing that afterwards, as
/// root, could follow a symbolic link that the folder's owner has put in its place.
///
/// The mask belongs to the whole process, so no other thread may be making files.
fn with_mode(Mode(mode): Mode, create: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let earlier_mask = umask(rustix::fs::Mode::from_raw_mode(!mode & 0o777));
    let result = create();
    umask(earlier_mask);
    result
}

/// Returns whether `path` is a socket on which nobody listens. It finds out by connecting.
pub fn is_abandoned_socket(path: &Path) -> bool {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if !is_socket {
        return false;
    }

    let connected = std::os::unix::net::UnixStream::connect(path);
    connected.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}
