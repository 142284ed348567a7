//! A TCP relay that a test can disconnect, to cut one client off from a server that others still
//! reach. It copies bytes without reading them, so it serves for Redis as well as for LDAP.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};
use std::{io, thread};

/// A relay from a loopback port of its own to one server.
pub struct Cable {
    /// The port that the client uses in place of the server's.
    pub port: u16,
    /// The sockets on both sides of every relayed connection, or `None` while the relay is
    /// disconnected.
    sockets: Arc<Mutex<Option<Vec<TcpStream>>>>,
    server_port: Arc<AtomicU16>,
}

impl Cable {
    /// Starts a relay to the server on this loopback port.
    pub fn to(server_port: u16) -> Self {
        Self::at("127.0.0.1:0", server_port)
    }

    /// Does the same as [`Self::to`], and listens at `address`.
    pub fn at(address: &str, server_port: u16) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let port = listener.local_addr().unwrap().port();
        let sockets = Arc::new(Mutex::new(Some(Vec::new())));

        let server_port = Arc::new(AtomicU16::new(server_port));

        let target = Arc::clone(&server_port);
        let weak_sockets = Arc::downgrade(&sockets);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(sockets) = weak_sockets.upgrade() else { return };
                if let Some(open) = &mut *sockets.lock().unwrap() {
                    let server =
                        TcpStream::connect(("127.0.0.1", target.load(Ordering::SeqCst))).unwrap();
                    copy_in_background(&client, &server);
                    copy_in_background(&server, &client);
                    open.extend([client, server]);
                }
            }
        });

        Self { port, sockets, server_port }
    }

    /// Sends new connections to the server on this port, as a load balancer may.
    pub fn redirect(&self, server_port: u16) {
        self.server_port.store(server_port, Ordering::SeqCst);
    }

    /// Connects or disconnects the relay. Either closes the connections that are open. While the
    /// relay is disconnected, it closes each new connection at once.
    pub fn set_plugged(&self, is_plugged: bool) {
        let sockets = if is_plugged { Some(Vec::new()) } else { None };
        let open = std::mem::replace(&mut *self.sockets.lock().unwrap(), sockets);

        for socket in open.unwrap_or_default() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.set_plugged(false);
    }
}

/// Starts a thread that sends `to` whatever arrives on `from`.
fn copy_in_background(from: &TcpStream, to: &TcpStream) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    to.set_nodelay(true).unwrap();
    thread::spawn(move || io::copy(&mut from, &mut to));
}
