//! Tries the steps of a start for `ttldap check`, and leaves nothing behind.
//!
//! The proxy may be running meanwhile, so a socket that it holds is no obstacle. Nor is what the
//! packaged service provides only once it starts: its folders, and its right to low ports.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::privileges::{RunAs, UnixIds};
use super::socket::{Socket, is_abandoned_socket};
use super::{listeners, socket_holder};
use crate::cache::snapshot::SnapshotPath;
use crate::config::{Address, Config, Destination, Endpoint};

/// The unit that the Debian package installs.
const SERVICE_UNIT: &str = "/lib/systemd/system/ttldap.service";

/// The folders that systemd makes for that unit.
const SERVICE_FOLDERS: [&str; 3] = ["/run/ttldap", "/var/lib/ttldap", "/var/log/ttldap"];

/// The programs that hold the proxy's sockets while it is in service.
const OWN_PROGRAMS: [&str; 2] = ["ttldap", "systemd"];

/// Something that would keep the proxy from starting, or from using a file that it is given.
pub struct Obstacle {
    pub problem: String,
    /// What to do about it, as a sentence.
    pub hint: &'static str,
    /// Whether it is sure to be one. The running proxy may hold a port, unseen by this user.
    pub is_certain: bool,
}

/// Returns the obstacles to a start with `config` by this process's user. Like a start, it makes
/// the process `server.user` for good.
///
/// It fails if the settings name a user or a group that this machine lacks.
pub async fn find_obstacles(config: &Config) -> io::Result<Vec<Obstacle>> {
    let run_as = RunAs::of(&config.server)?;
    let socket_owner = run_as.ids.admin_socket_owner(&config.admin)?;

    let mut preflight = Preflight {
        has_service: Path::new(SERVICE_UNIT).exists(),
        made_folders: Vec::new(),
        socket_paths: Vec::new(),
        obstacles: Vec::new(),
    };
    preflight.try_ports(config).await;
    for listen in &config.listen {
        if let Endpoint::Unix(path) = &listen.url {
            preflight.try_socket("listen.url", path, UnixIds::UNCHANGED).await;
        }
    }
    if let Some(path) = &config.admin.socket {
        preflight.try_socket("admin.socket", path, socket_owner).await;
    }

    if let Err(cause) = run_as.drop_privileges() {
        preflight.add(cause.to_string(), "Start the proxy, and run this check, as root.");
    }
    if let Some(Destination::File(path)) = &config.log.access {
        preflight.try_file("log.access", path, try_log(path));
    }
    if let Some(path) = &config.cache.snapshot {
        let result = SnapshotPath::test(path).and_then(|()| try_creating_beside(path, None));
        preflight.try_file("cache.snapshot", path, result);
    }
    Ok(preflight.obstacles)
}

/// The state of one trial of a start.
struct Preflight {
    /// Whether the packaged service is installed.
    has_service: bool,
    /// The absent folders that a start makes for its sockets.
    made_folders: Vec<PathBuf>,
    /// The Unix sockets so far.
    socket_paths: Vec<PathBuf>,
    obstacles: Vec<Obstacle>,
}

impl Preflight {
    /// Binds all TCP ports at once, so that two settings that collide show too.
    async fn try_ports(&mut self, config: &Config) {
        let ipv4_ports = listeners::ipv4_ports(&config.listen).await;
        let mut urls: Vec<_> =
            config.listen.iter().map(|it| ("listen.url", it.url.clone())).collect();
        if let Some(Address(host, port)) = config.admin.http.clone() {
            urls.push(("admin.http", Endpoint::Tcp { host, port, is_tls: false }));
        }

        let mut sockets = Vec::new();
        let mut bound_ports = Vec::new();
        for (setting, url) in urls {
            let Endpoint::Tcp { host, port, .. } = &url else { continue };
            match Socket::bind(&url, &ipv4_ports, UnixIds::UNCHANGED).await {
                Ok(bound) => {
                    sockets.extend(bound);
                    bound_ports.push(*port);
                }
                Err(cause) => {
                    let problem =
                        format!("{setting}: cannot listen on {host} port {port}: {cause}");
                    self.add_for_port(problem, cause.kind(), *port, bound_ports.contains(port));
                }
            }
        }
    }

    /// Judges a `problem` of this `kind` with `port`. With `is_bound`, an earlier setting has it.
    fn add_for_port(&mut self, problem: String, kind: ErrorKind, port: u16, is_bound: bool) {
        match kind {
            ErrorKind::AddrInUse if is_bound => self.add(problem, "Two settings name this port."),
            ErrorKind::AddrInUse => match socket_holder::of_port(port) {
                Some(program) if is_own(&program) => {}
                Some(program) => self.add(
                    format!("{problem}, by {program:?}"),
                    "Choose another port, or stop that program.",
                ),
                None => self.obstacles.push(Obstacle {
                    problem,
                    hint: "That is in order if the proxy is running. Root can see who has the port.",
                    is_certain: false,
                }),
            },
            ErrorKind::PermissionDenied if self.has_service => {}
            ErrorKind::PermissionDenied => {
                self.add(problem, "Start as root with server.user set, or use a port from 1024.");
            }
            _ => self.add(problem, "Name an address of this machine, or 0.0.0.0 for all."),
        }
    }

    /// Tries the Unix socket that `setting` puts at `path`, and gives to `owner`.
    async fn try_socket(&mut self, setting: &str, path: &Path, owner: UnixIds) {
        let is_taken = self.socket_paths.iter().any(|other| other == path);
        self.socket_paths.push(path.to_owned());

        // A start makes the folders that are absent, the outermost first.
        let absent =
            path.ancestors().skip(1).take_while(|it| !it.as_os_str().is_empty() && !it.exists());
        let first_made = absent.last().unwrap_or(path);

        let result = match fs::symlink_metadata(path) {
            _ if is_taken => Err(io::Error::other("another setting names the same socket")),
            Ok(file) if !file.file_type().is_socket() => Err(io::Error::other("it is no socket")),
            Ok(_) if !is_abandoned_socket(path) => match socket_holder::of_path(path).await {
                Some(program) if !is_own(&program) => {
                    Err(io::Error::other(format!("{program:?} listens there")))
                }
                _ => Ok(()),
            },
            _ => SocketAddr::from_pathname(path)
                .and_then(|_| try_creating_beside(first_made, Some(owner))),
        };

        let is_made = result.is_ok() && first_made != path;
        self.try_file(setting, path, result);
        if is_made {
            self.made_folders.push(folder_of(path).to_owned());
        }
    }

    /// Takes the `result` of trying the file that `setting` puts at `path`.
    fn try_file(&mut self, setting: &str, path: &Path, result: io::Result<()>) {
        let Err(cause) = result else { return };

        let folder = folder_of(path);
        let is_made_by_service =
            self.has_service && SERVICE_FOLDERS.map(Path::new).contains(&folder);
        let will_be_made = is_made_by_service || self.made_folders.iter().any(|it| it == folder);
        let is_about_folder =
            matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied);
        if !(will_be_made && is_about_folder && !folder.exists()) {
            self.add(
                format!("{setting}: {} cannot be written: {cause}", path.display()),
                "Make its folder, and let the proxy's user write there. Run this check as that user.",
            );
        }
    }

    fn add(&mut self, problem: String, hint: &'static str) {
        self.obstacles.push(Obstacle { problem, hint, is_certain: true });
    }
}

/// Tries whether a log at `path` could be opened. It does not open one that is there, since that
/// would wait for the reader of a named pipe.
fn try_log(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(file) if file.is_dir() => Err(ErrorKind::IsADirectory.into()),
        Ok(_) => Ok(accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS)?),
        Err(error) if error.kind() == ErrorKind::NotFound => try_creating_beside(path, None),
        Err(error) => Err(error),
    }
}

/// Makes a file in the folder of `path`, gives it to any `owner`, and removes it again. Only that
/// shows what root may do there.
fn try_creating_beside(path: &Path, owner: Option<UnixIds>) -> io::Result<()> {
    let trial = folder_of(path).join(format!(".ttldap-check-{:016x}", fastrand::u64(..)));
    File::create_new(&trial)?;

    let result = owner.map_or(Ok(()), |owner| owner.take_over(&trial));
    fs::remove_file(&trial)?;
    result.map_err(|cause| io::Error::other(format!("its owner cannot be set: {cause}")))
}

fn is_own(program: &str) -> bool {
    OWN_PROGRAMS.iter().any(|own| program.starts_with(own))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
