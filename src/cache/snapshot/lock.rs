//! The lock file, which tells whether other processes use the same snapshot path, or have used it
//! since this one started.
//!
//! A write through another process does not invalidate this one's answers. So a process may save
//! only the answers that it fetched while it was *alone*: the only one that used the path.
//!
//! Each process holds a shared lock on the file, so one that can get an exclusive lock is alone.
//! Each also writes a random token into the file when it starts, which reveals a process that came
//! and went between two checks. The last to stop removes the file, so one that is found at a start
//! means that a process is running, or has crashed.
//!
//! The locks are POSIX `fcntl` locks, because those change from shared to exclusive and back in one
//! step.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

use super::{open_if_ours, sync_folder_of};
use crate::clock::Time;

/// The first line of a lock file. The token follows on the second.
const MAGIC: &[u8] = b"ttldap lock\n";

/// This process's lock on a lock file. Dropping it removes the file, unless others still use it.
///
/// A process must not open the same file again while it has this, since closing any descriptor of a
/// file releases all of the process's POSIX locks on it.
pub struct LockFile {
    path: PathBuf,
    file: File,
    /// What this process writes to the file: [`MAGIC`] and its token. If the file holds anything
    /// else, another process has written to it since.
    own_text: Vec<u8>,
    /// Since when no other process has used the path, as of the last check. It is `None` if another
    /// did then, and `Time::ZERO` if none has since this one started.
    alone_since: Option<Time>,
}

impl LockFile {
    /// Opens or creates the lock file at `path`, takes a shared lock, and writes this process's
    /// token. It blocks while another process has the exclusive lock.
    ///
    /// Also returns whether the file was in use: another process is running, or did not stop
    /// cleanly.
    pub fn acquire(path: PathBuf) -> io::Result<(Self, bool)> {
        let file = loop {
            // This fails if the path holds some other file, which must not be overwritten.
            open_if_ours(&path, MAGIC)?;

            let mut options = OpenOptions::new();
            let file = options.read(true).write(true).create(true).mode(0o600).open(&path)?;
            fcntl_lock(&file, FlockOperation::LockShared)?;

            // A process that this one waited for may have removed the file. Then a new one is
            // needed.
            if file.metadata()?.nlink() > 0 {
                break file;
            }
        };
        let was_in_use = file.metadata()?.len() > 0;

        // The token must be on disk before this process serves anyone, so that a crash leaves it.
        let own_text = [MAGIC, format!("{:032x}\n", fastrand::u128(..)).as_bytes()].concat();
        file.write_all_at(&own_text, 0)?;
        file.sync_all()?;
        sync_folder_of(&path)?;

        let mut lock = Self { path, file, own_text, alone_since: Some(Time::ZERO) };
        lock.check_if_alone();
        Ok((lock, was_in_use))
    }

    /// Fails if `path` holds some other file than a lock file, or one that cannot be read.
    pub fn test(path: &Path) -> io::Result<()> {
        open_if_ours(path, MAGIC).map(drop)
    }

    /// Tells whether the file has been removed from its folder. Processes that start after that
    /// create another file, so this lock no longer reveals them.
    pub fn was_removed(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    /// Assumes that another process has used the path until now. The time alone starts again at the
    /// next check that finds none.
    pub fn reset_alone_since(&mut self) {
        self.alone_since = None;
    }

    /// Checks for other processes, and tells whether there is none. An error counts as another
    /// process. It does not block, and leaves the lock shared.
    pub fn check_if_alone(&mut self) -> bool {
        if self.try_lock_exclusive().is_err() {
            self.alone_since = None;
        }
        let _ = fcntl_lock(&self.file, FlockOperation::NonBlockingLockShared);
        self.alone_since.is_some()
    }

    /// Makes the lock exclusive, so that a process that starts has to wait, and returns since when
    /// this one has been alone.
    ///
    /// Returns `None`, without blocking, if another process uses the path. It fails if the file has
    /// been removed.
    pub fn try_lock_exclusive(&mut self) -> io::Result<Option<Time>> {
        match fcntl_lock(&self.file, FlockOperation::NonBlockingLockExclusive) {
            // POSIX allows either error for a lock that another process holds.
            Err(Errno::AGAIN | Errno::ACCESS) => {
                self.alone_since = None;
                return Ok(None);
            }
            result => result?,
        }
        if self.was_removed() {
            return Err(io::Error::other(format!("{} was removed", self.path.display())));
        }

        // If another process has been here since the last check, this one is alone only from now
        // on.
        let mut text = vec![0; self.own_text.len()];
        let has_own_token = self.file.read_exact_at(&mut text, 0).is_ok() && text == self.own_text;
        if !has_own_token || self.alone_since.is_none() {
            self.file.write_all_at(&self.own_text, 0)?;
            self.alone_since = Some(Time::now());
        }
        Ok(self.alone_since)
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        // After a panic the file stays, as it does after any other crash.
        if std::thread::panicking() {
            return;
        }

        let is_last_process = matches!(self.try_lock_exclusive(), Ok(Some(_)));
        if is_last_process {
            let _ = fs::remove_file(&self.path);
        }
    }
}
