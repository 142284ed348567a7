//! Tries whether the TCP ports of a configuration could be bound.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use super::{Obstacle, holder};
use crate::config::{Config, Endpoint};
use crate::server::listeners;
use crate::server::privileges::UnixIds;
use crate::server::socket::{self, Socket};

/// Binds each port for a moment. With `is_service`, the start may bind ports below 1024.
pub async fn try_all(config: &Config, is_service: bool) -> Vec<Obstacle> {
    let ipv4_ports = listeners::ipv4_ports(config).await;
    let mut results = Vec::new();
    for listen in config.listen.iter().filter(|it| matches!(it.url, Endpoint::Tcp { .. })) {
        let bound = Socket::bind(&listen.url, &ipv4_ports, UnixIds::UNCHANGED).await;
        results.push(("listen.url", listen.url.clone(), bound.map(drop)));
    }
    if let Some(url) = config.admin.http.as_ref().map(|http| http.to_endpoint()) {
        let bound = socket::bind_first(&url, &ipv4_ports).await.map(drop);
        results.push(("admin.http", url, bound));
    }

    let mut obstacles = Vec::new();
    let mut taken = Vec::new();
    for (setting, url, result) in results {
        let Endpoint::Tcp { host, port, .. } = &url else { continue };
        let problem = format!("{setting}: cannot listen on {host} port {port}");

        // Binding cannot show a collision while the running proxy has the port.
        let addresses = socket::addresses_of(&url).await.unwrap_or_default();
        if addresses.iter().any(|&address| taken.iter().any(|&other| collide(address, other))) {
            obstacles.push(Obstacle::certain(problem, "Two settings name this port."));
        } else if let Err(cause) = result {
            obstacles.extend(obstacle_from(
                format!("{problem}: {cause}"),
                &cause,
                *port,
                is_service,
            ));
        }
        taken.extend(addresses);
    }
    obstacles
}

/// Tells whether one process cannot listen on both addresses.
fn collide(a: SocketAddr, b: SocketAddr) -> bool {
    let has_wildcard = a.ip().is_unspecified() || b.ip().is_unspecified();
    let overlap = a.ip() == b.ip() || (has_wildcard && a.is_ipv4() == b.is_ipv4());
    overlap && a.port() == b.port() && a.port() != 0
}

/// Returns the obstacle that a failure to bind `port` would be for the start, if any.
fn obstacle_from(
    problem: String,
    cause: &io::Error,
    port: u16,
    is_service: bool,
) -> Option<Obstacle> {
    Some(match cause.kind() {
        ErrorKind::AddrInUse => match holder::of_port(port) {
            Some(program) if holder::is_own(&program) => return None,
            Some(program) => Obstacle::certain(
                format!("{problem}, by {program:?}"),
                "Choose another port, or stop that program.",
            ),
            None => Obstacle::unless_running(problem),
        },
        ErrorKind::PermissionDenied if is_service => return None,
        ErrorKind::PermissionDenied => Obstacle::certain(
            problem,
            "Start as root with server.user set, or use a port from 1024.",
        ),
        _ => Obstacle::certain(problem, "Name an address of this machine, or 0.0.0.0 for all."),
    })
}
