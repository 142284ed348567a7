//! Gives a server's Unix socket a TCP port, since the counting relay speaks only TCP.
//!
//! 389 DS refuses Password Modify on a connection that is not confidential. It counts its Unix
//! socket as confidential, and unlike TLS that lets the relay read the requests.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::thread;

/// Returns a loopback port that leads to the socket at `path` until this process ends.
pub fn start(path: &'static str) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();

    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            join(client, UnixStream::connect(path).unwrap());
        }
    });
    port
}

/// Copies bytes both ways, with a thread for each, until either side closes.
fn join(client: TcpStream, server: UnixStream) {
    client.set_nodelay(true).unwrap();
    let mut to_client = client.try_clone().unwrap();
    let mut to_server = server.try_clone().unwrap();

    thread::spawn(move || {
        let _ = io::copy(&mut &client, &mut to_server);
        let _ = to_server.shutdown(Shutdown::Both);
    });
    thread::spawn(move || {
        let _ = io::copy(&mut &server, &mut to_client);
        let _ = to_client.shutdown(Shutdown::Both);
    });
}
