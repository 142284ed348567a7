//! Tries the steps of a start for `ttldap check`, and leaves nothing behind.
//!
//! The proxy may be running meanwhile, so a socket that it holds is no obstacle. Nor is what the
//! packaged service provides only once it starts: its folders, and its right to low ports.

mod files;
mod holder;
mod ports;

use std::io;
use std::path::Path;

use nix::unistd::{Uid, User};

use super::privileges::{RunAs, UnixIds};
use crate::config::{Config, Destination, Endpoint};
use files::FileTrials;

/// The unit that the Debian package installs.
const SERVICE_UNIT: &str = "/lib/systemd/system/ttldap.service";

/// The user as which that unit runs.
const SERVICE_USER: &str = "ttldap";

/// The folder that exists only while systemd runs the machine (`sd_booted(3)`).
const SYSTEMD_FOLDER: &str = "/run/systemd/system";

/// Something that would keep the proxy from starting, or from using a file that it is given.
pub struct Obstacle {
    pub problem: String,
    /// What to do about it, as a sentence.
    pub hint: &'static str,
    /// Whether it is sure to be one. For example, the running proxy may hold a socket, unseen by
    /// this user.
    pub is_certain: bool,
}

impl Obstacle {
    fn certain(problem: String, hint: &'static str) -> Self {
        Self { problem, hint, is_certain: true }
    }

    fn possible(problem: String, hint: &'static str) -> Self {
        Self { problem, hint, is_certain: false }
    }

    /// Makes the obstacle for a socket that is taken, by a program that this user cannot see.
    fn unless_running(problem: String) -> Self {
        Self::possible(
            problem,
            "That is in order if the proxy is running. Root can see who has it.",
        )
    }
}

/// Returns the obstacles to a start with `config` by this process's user. Like a start, it makes
/// the process `server.user` for good.
///
/// It fails if the settings name a user or a group that this machine lacks.
pub async fn find_obstacles(config: &Config) -> io::Result<Vec<Obstacle>> {
    let run_as = RunAs::of(&config.server)?;
    let socket_owner = run_as.ids.admin_socket_owner(&config.admin)?;
    let is_service = is_for_service(config);

    let mut obstacles = ports::try_all(config, is_service).await;
    let mut files = FileTrials::new(is_service);
    for listen in &config.listen {
        if let Endpoint::Unix(path) = &listen.url {
            obstacles.extend(files.try_socket("listen.url", path, UnixIds::UNCHANGED).await);
        }
    }
    if let Some(path) = &config.admin.socket {
        obstacles.extend(files.try_socket("admin.socket", path, socket_owner).await);
    }

    if let Err(cause) = run_as.drop_privileges() {
        let hint = "Start the proxy, and run this check, as root.";
        obstacles.push(Obstacle::certain(cause.to_string(), hint));
    }
    if let Some(Destination::File(path)) = &config.log.access {
        obstacles.extend(files.try_log(path));
    }
    if let Some(path) = &config.cache.snapshot {
        obstacles.extend(files.try_snapshot(path));
    }
    Ok(obstacles)
}

/// Tells whether the start is likely to be that of the packaged service.
fn is_for_service(config: &Config) -> bool {
    let user = Uid::effective();
    let is_service_user =
        || User::from_uid(user).is_ok_and(|it| it.is_some_and(|it| it.name == SERVICE_USER));

    config.server.user.as_ref().is_none_or(|name| name == SERVICE_USER)
        && [SERVICE_UNIT, SYSTEMD_FOLDER].iter().all(|path| Path::new(path).exists())
        && (user.is_root() || is_service_user())
}
