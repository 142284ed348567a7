//! Tries whether the Unix sockets, the access log and the snapshot could be written.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat, statvfs};

use super::{Obstacle, holder};
use crate::cache::snapshot::SnapshotPath;
use crate::server::privileges::UnixIds;
use crate::server::socket::is_abandoned_socket;

/// The folders that systemd makes for the packaged service.
const SERVICE_FOLDERS: [&str; 3] = ["/run/ttldap", "/var/lib/ttldap", "/var/log/ttldap"];

/// The trials of one configuration's files, which must come in the order of a start.
pub struct FileTrials {
    /// The folders that will be made if they are absent.
    made_folders: Vec<PathBuf>,
    /// The files so far, without symbolic links to their folders.
    taken: Vec<PathBuf>,
}

impl FileTrials {
    /// Starts with no file. With `is_service`, the packaged service's folders will be made.
    pub fn new(is_service: bool) -> Self {
        let made_folders =
            if is_service { SERVICE_FOLDERS.map(PathBuf::from).to_vec() } else { Vec::new() };
        Self { made_folders, taken: Vec::new() }
    }

    /// Tries the Unix socket that `setting` puts at `path`, and gives to `owner`.
    pub async fn try_socket(
        &mut self,
        setting: &str,
        path: &Path,
        owner: UnixIds,
    ) -> Option<Obstacle> {
        // A start makes the folders that are absent.
        let is_absent = |it: &&Path| !it.as_os_str().is_empty() && !it.exists() && !it.is_symlink();
        let absent_folders: Vec<_> = path.ancestors().skip(1).take_while(is_absent).collect();
        let first_made = absent_folders.last().unwrap_or(&path);

        let result = match fs::symlink_metadata(path) {
            Ok(file) if !file.file_type().is_socket() => Err(io::Error::other("it is no socket")),
            Ok(_) if !is_abandoned_socket(path) => match holder::of_path(path).await {
                Some(program) if holder::is_own(&program) => Ok(()),
                Some(program) => Err(io::Error::other(format!("{program:?} listens there"))),
                None if is_left_by_another_user(path) => {
                    Err(io::Error::other("another user has left a socket there; remove it"))
                }
                None => {
                    let problem = format!("{setting}: {} is another's socket", path.display());
                    return Some(Obstacle::unless_running(problem));
                }
            },
            _ => {
                SocketAddr::from_pathname(path).and_then(|_| try_creating_beside(first_made, owner))
            }
        };

        let obstacle = self.obstacle_from(setting, path, result);
        if obstacle.is_none() {
            self.made_folders.extend(absent_folders.into_iter().map(Path::to_owned));
        }
        obstacle
    }

    /// Tries the access log. It does not open one that is there, since that would wait for the
    /// reader of a named pipe.
    pub fn try_log(&mut self, path: &Path) -> Option<Obstacle> {
        let result = match fs::metadata(path) {
            Ok(file) if file.is_dir() => Err(ErrorKind::IsADirectory.into()),
            Ok(file) if file.file_type().is_socket() => Err(io::Error::other("it is a socket")),
            Ok(_) => accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS).map_err(Into::into),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let target = fs::read_link(path).map(|target| folder_of(path).join(target));
                try_creating_beside(target.as_deref().unwrap_or(path), UnixIds::UNCHANGED)
            }
            Err(error) => Err(error),
        };
        self.obstacle_from("log.access", path, result)
            .or_else(|| possible_obstacle("log.access", path))
    }

    /// Tries the snapshot, and leaves one that is there alone.
    pub fn try_snapshot(&mut self, path: &Path) -> Option<Obstacle> {
        let result =
            SnapshotPath::test(path).and_then(|()| try_creating_beside(path, UnixIds::UNCHANGED));
        self.obstacle_from("cache.snapshot", path, result)
            .or_else(|| possible_obstacle("cache.snapshot", path))
    }

    /// Returns the obstacle, if any, after the `result` of trying the file of `setting` at `path`.
    fn obstacle_from(
        &mut self,
        setting: &str,
        path: &Path,
        result: io::Result<()>,
    ) -> Option<Obstacle> {
        let folder = folder_of(path);
        let real_folder = folder.join(".").canonicalize().unwrap_or_else(|_| folder.to_owned());
        let real_path = real_folder.join(path.file_name().unwrap_or_default());
        let is_taken = self.taken.contains(&real_path);
        self.taken.push(real_path);

        let will_be_made = !folder.exists() && self.made_folders.iter().any(|it| it == folder);
        let is_about_folder =
            |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::PermissionDenied);
        let cause = match result {
            _ if is_taken => "another setting names the same file".to_owned(),
            _ if path.as_os_str().as_bytes().ends_with(b"/") => "it names a folder".to_owned(),
            Ok(()) => return None,
            Err(cause) if will_be_made && is_about_folder(cause.kind()) => return None,
            Err(cause) => cause.to_string(),
        };
        Some(Obstacle::certain(
            format!("{setting}: {} cannot be written: {cause}", path.display()),
            "Name a file that the proxy's user may make, and run this check as the user that \
             starts it.",
        ))
    }
}

/// Tells whether nobody listens on the socket at `path`, to which this user may not connect. A
/// start could not tell it from one that is in use.
fn is_left_by_another_user(path: &Path) -> bool {
    let is_denied =
        UnixStream::connect(path).is_err_and(|it| it.kind() == ErrorKind::PermissionDenied);
    is_denied && !holder::may_exist_for(path)
}

/// Returns what may hold up writing to `path`, which this user is allowed to do. It is never
/// certain, since it may have passed by then, and a full disk must not fail a reload.
fn possible_obstacle(setting: &str, path: &Path) -> Option<Obstacle> {
    let name = path.display();
    match fs::metadata(path) {
        Ok(file) if file.file_type().is_fifo() => {
            let hint = "A start waits until a program reads it.";
            return Some(Obstacle::possible(format!("{setting}: {name} is a named pipe"), hint));
        }
        Ok(file) if !file.is_file() => return None,
        _ => {}
    }

    let space = statvfs(folder_of(path).join(".")).ok()?;
    let problem = format!("{setting}: the file system of {name} is full");
    (space.f_blocks > 0 && space.f_bavail == 0).then(|| Obstacle::possible(problem, "Make room."))
}

/// Makes a file in the folder of `path`, gives it to `owner`, and removes it again. Only that shows
/// what root may do there.
fn try_creating_beside(path: &Path, owner: UnixIds) -> io::Result<()> {
    let trial = folder_of(path).join(format!(".ttldap-check-{:016x}", fastrand::u64(..)));
    File::create_new(&trial)?;

    let result = owner.take_over(&trial);
    fs::remove_file(&trial)?;
    result.map_err(|cause| io::Error::other(format!("its owner cannot be set: {cause}")))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
