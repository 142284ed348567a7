//! Finds the program that listens on a socket, through `/proc`.

use std::fs;
use std::path::Path;

use nix::unistd::User;
use tokio::net::UnixStream;

use super::SERVICE_USER;

/// The state of a listening socket, as the kernel's tables show it.
const LISTEN: &str = "0A";

/// Tells whether `program` is one that holds the proxy's sockets while that is in service.
pub fn is_own(program: &str) -> bool {
    program.starts_with("ttldap") || program == "systemd"
}

/// Returns the name of a program that listens on `port`, if this user may see one.
pub fn of_port(port: u16) -> Option<String> {
    let (sockets, owners): (Vec<_>, Vec<_>) = ["/proc/net/tcp", "/proc/net/tcp6"]
        .into_iter()
        .flat_map(|table| listening_sockets(&fs::read_to_string(table).unwrap_or_default(), port))
        .unzip();

    let mut processes = fs::read_dir("/proc").ok()?.flatten().map(|entry| entry.path());
    let holder = processes.find(|process| {
        let is_process =
            process.file_name().is_some_and(|name| name != "self" && name != "thread-self");
        is_process && has_any(process, &sockets)
    });
    if let Some(holder) = holder {
        return program_of(&holder);
    }

    // The packaged service has a capability, so even its own user may not see its descriptors.
    let service_user = User::from_name(SERVICE_USER).ok()??;
    owners.contains(&service_user.uid.to_string()).then(|| "ttldap".to_owned())
}

/// Returns the name of the program that listens on the Unix socket at `path`, if this user may
/// connect to it.
pub async fn of_path(path: &Path) -> Option<String> {
    let process_id = UnixStream::connect(path).await.ok()?.peer_cred().ok()?.pid()?;
    program_of(Path::new(&format!("/proc/{process_id}")))
}

/// Tells whether any program may listen on the Unix socket at `path`. The kernel lists a path as it
/// was bound, so only the file's name is compared.
pub fn may_exist_for(path: &Path) -> bool {
    let (Ok(table), Some(name)) = (fs::read("/proc/net/unix"), path.file_name()) else {
        return true;
    };
    table.split(|&byte| byte == b'\n').any(|line| line.ends_with(name.as_encoded_bytes()))
}

/// Returns the name of the program that the process with this folder runs.
fn program_of(process: &Path) -> Option<String> {
    Some(fs::read_to_string(process.join("comm")).ok()?.trim_end().to_owned())
}

/// Returns the sockets in `table` that listen on `port`, as a process's descriptors name them,
/// each with the ID of its user.
fn listening_sockets(table: &str, port: u16) -> Vec<(String, String)> {
    let port = format!(":{port:04X}");
    let socket_in = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, address, _, LISTEN, _, _, _, user, _, inode, ..] if address.ends_with(&port) => {
            Some((format!("socket:[{inode}]"), user.to_owned()))
        }
        _ => None,
    };
    table.lines().filter_map(socket_in).collect()
}

/// Tells whether the process whose folder this is has one of `sockets` open.
fn has_any(process: &Path, sockets: &[String]) -> bool {
    let descriptors = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    let mut targets = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    targets.any(|target| sockets.iter().any(|socket| target == Path::new(socket)))
}
