//! Opens every socket that the configuration asks for: those of `[[listen]]` and of `[admin]`.
//!
//! This happens once, at the start, before the proxy gives up root. A reload changes none of them.

use std::io;

use listenfd::ListenFd;
use tracing::info;

use super::activation;
use super::privileges::UnixIds;
use super::socket::{self, Listener, Socket};
use crate::admin::AdminListeners;
use crate::config::{self, Address, Config, Listen};

/// The reason why the proxy could not start with a valid configuration.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A socket could not be opened at `address`, which is a URL, a host and port, or a path.
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: String, cause: io::Error },
    /// Some other step failed, such as changing to `server.user` or opening the access log.
    #[error("cannot start: {0}")]
    Other(#[from] io::Error),
}

/// Returns the listeners for LDAP clients, at least one for each of the `[[listen]]` sections.
///
/// The sockets that the service manager has passed come first. Sockets are bound only for the
/// sections that got none of those.
pub async fn open_for_clients(
    passed_sockets: ListenFd,
    sections: &[Listen],
    ipv4_ports: &[u16],
    run_as: UnixIds,
) -> Result<Vec<Listener>, StartError> {
    let mut listeners = activation::adopt(passed_sockets, sections)?;

    for (listen_index, listen) in sections.iter().enumerate() {
        if listeners.iter().any(|listener| listener.listen_index == listen_index) {
            continue;
        }

        let sockets = Socket::bind(&listen.url, ipv4_ports, run_as)
            .await
            .map_err(|cause| StartError::Listen { address: listen.url.to_string(), cause })?;
        for (socket, url) in sockets {
            listeners.push(Listener { socket, url, listen_index });
        }
    }
    Ok(listeners)
}

/// Returns the ports at which any listener of `config` has an IPv4 address.
pub async fn ipv4_ports(config: &Config) -> Vec<u16> {
    let http = config.admin.http.as_ref().map(Address::to_endpoint);
    let mut ports = Vec::new();
    for url in config.listen.iter().map(|listen| &listen.url).chain(&http) {
        // A name that does not resolve is reported when it is bound.
        let addresses = socket::addresses_of(url).await.unwrap_or_default();
        ports.extend(addresses.iter().filter(|it| it.is_ipv4()).map(|it| it.port()));
    }
    // With port 0, each socket gets another.
    ports.retain(|&port| port != 0);
    ports
}

/// Opens the HTTP port and the admin socket, each only if `admin` names it.
///
/// The socket belongs to `run_as`, unless `admin` names another owner or group.
pub async fn open_for_admin(
    admin: &config::Admin,
    ipv4_ports: &[u16],
    run_as: UnixIds,
) -> Result<AdminListeners, StartError> {
    let mut listeners = AdminListeners::default();

    if let Some(http @ Address(host, port)) = &admin.http {
        let http = socket::bind_first(&http.to_endpoint(), ipv4_ports).await.map_err(|cause| {
            StartError::Listen { address: format!("{host} port {port}"), cause }
        })?;
        info!(url = %format_args!("http://{}", http.local_addr()?), "serving the status page");
        listeners.http = Some(http);
    }

    let owner = run_as.admin_socket_owner(admin)?;
    if let Some(path) = &admin.socket {
        let socket = socket::bind_unix(path, admin.socket_mode, owner, run_as)
            .map_err(|cause| StartError::Listen { address: path.display().to_string(), cause })?;
        listeners.socket = Some(socket);
    }
    Ok(listeners)
}
