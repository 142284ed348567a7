//! Socket activation: takes over the listening sockets that the service manager has opened.
//!
//! systemd passes them as open descriptors (`sd_listen_fds(3)`). A descriptor does not say whether
//! its clients use TLS or the PROXY protocol, so each is matched to a `[[listen]]` section that
//! does.

use std::io;

use listenfd::ListenFd;
use tokio::net::{TcpListener, UnixListener};

use super::socket::{Listener, Socket};
use crate::config::{Endpoint, Listen};
use crate::net;

/// Returns a listener for each passed socket. The list is empty without socket activation.
///
/// It fails if a socket is not a stream socket, or if none of the `sections` fits it.
pub fn adopt(mut passed_sockets: ListenFd, sections: &[Listen]) -> io::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for index in 0..passed_sockets.len() {
        let (socket, mut url) = take_socket(&mut passed_sockets, index)?;
        let Some(listen_index) = find_section(sections, &url) else {
            return Err(io::Error::other(format!("no [[listen]] fits the passed socket {url}")));
        };

        if let Endpoint::Tcp { is_tls, .. } = &mut url {
            *is_tls = sections[listen_index].url.is_tls();
        }
        listeners.push(Listener { socket, url, listen_index });
    }
    Ok(listeners)
}

/// Takes the passed socket at `index`, and returns it with its URL. That of a TCP socket is always
/// `ldap://`, for the caller to correct.
fn take_socket(passed_sockets: &mut ListenFd, index: usize) -> io::Result<(Socket, Endpoint)> {
    // A socket of another kind gives an error here, and stays in the list.
    if let Ok(Some(socket)) = passed_sockets.take_tcp_listener(index) {
        socket.set_nonblocking(true)?;
        net::tcp::set_listener_options(&socket)?;

        let address = socket.local_addr()?;
        let url =
            Endpoint::Tcp { host: address.ip().to_string(), port: address.port(), is_tls: false };
        return Ok((Socket::Tcp(TcpListener::from_std(socket)?), url));
    }

    let Ok(Some(socket)) = passed_sockets.take_unix_listener(index) else {
        return Err(io::Error::other("a passed socket is no ListenStream"));
    };
    socket.set_nonblocking(true)?;

    // An abstract socket has no path, and gets an empty one.
    let path = socket.local_addr()?.as_pathname().map(Into::into).unwrap_or_default();
    Ok((Socket::Unix(UnixListener::from_std(socket)?), Endpoint::Unix(path)))
}

/// Returns the index of the section for a socket at `url`. That is the first with its address, or
/// else the first with its port, or else the only section that there is.
fn find_section(sections: &[Listen], url: &Endpoint) -> Option<usize> {
    if let Some(index) = sections.iter().position(|listen| has_same_address(&listen.url, url)) {
        return Some(index);
    }
    if let Some(index) = sections.iter().position(|listen| has_same_port(&listen.url, url)) {
        return Some(index);
    }
    if sections.len() == 1 { Some(0) } else { None }
}

/// Returns whether both URLs have the same host and port, or the same path. TLS does not matter.
/// Hosts are compared as text, and are not resolved.
fn has_same_address(a: &Endpoint, b: &Endpoint) -> bool {
    match (a, b) {
        (Endpoint::Tcp { host: host_a, .. }, Endpoint::Tcp { host: host_b, .. }) => {
            host_a == host_b && has_same_port(a, b)
        }
        _ => a == b,
    }
}

/// Returns whether both URLs are TCP, with the same port.
fn has_same_port(a: &Endpoint, b: &Endpoint) -> bool {
    match (a, b) {
        (Endpoint::Tcp { port: port_a, .. }, Endpoint::Tcp { port: port_b, .. }) => {
            port_a == port_b
        }
        _ => false,
    }
}
