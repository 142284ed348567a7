//! Tells whether other processes use the same snapshot path, or have since this one started.
//!
//! Each holds a shared lock on a file beside the snapshot, and writes a random token into it when it
//! starts. The last to stop removes the file, so one that is found at a start means that a process
//! is running, or has crashed. The locks are POSIX's, because those change from shared to exclusive
//! and back in one step.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

use super::{open_own, sync_folder_of};
use crate::clock::Time;

const MAGIC: &[u8] = b"ttldap lock\n";

/// A process must have only one for each path, since closing any copy of a file ends its locks.
pub struct Lock {
    path: PathBuf,
    file: File,
    /// What the file holds if nobody has started since this process last wrote it.
    content: Vec<u8>,
    /// Since when no other process has used the path. Absent while one does.
    alone_since: Option<Time>,
}

impl Lock {
    /// Also tells whether another process is running, or did not stop cleanly.
    pub fn join(path: PathBuf) -> io::Result<(Self, bool)> {
        let file = loop {
            open_own(&path, MAGIC)?;
            let mut options = OpenOptions::new();
            let file = options.read(true).write(true).create(true).mode(0o600).open(&path)?;
            fcntl_lock(&file, FlockOperation::LockShared)?;
            // The process that this one waited for has removed the file.
            if file.metadata()?.nlink() > 0 {
                break file;
            }
        };
        let was_in_use = file.metadata()?.len() > 0;
        let content = [MAGIC, format!("{:032x}\n", fastrand::u128(..)).as_bytes()].concat();
        file.write_all_at(&content, 0)?;
        file.sync_all()?;
        sync_folder_of(&path)?;

        let mut lock = Self { path, file, content, alone_since: Some(Time::ZERO) };
        lock.check_if_alone();
        Ok((lock, was_in_use))
    }

    /// Processes that start after that use another file, and go unnoticed.
    pub fn was_removed(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    pub fn forget_being_alone(&mut self) {
        self.alone_since = None;
    }

    pub fn check_if_alone(&mut self) -> bool {
        if self.exclude_others().is_err() {
            self.alone_since = None;
        }
        let _ = fcntl_lock(&self.file, FlockOperation::NonBlockingLockShared);
        self.alone_since.is_some()
    }

    /// If no other process uses the path, keeps it so, and returns since when that has been.
    pub fn exclude_others(&mut self) -> io::Result<Option<Time>> {
        match fcntl_lock(&self.file, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::AGAIN | Errno::ACCESS) => {
                self.alone_since = None;
                return Ok(None);
            }
            result => result?,
        }
        if self.was_removed() {
            return Err(io::Error::other(format!("{} was removed", self.path.display())));
        }
        let mut found = vec![0; self.content.len()];
        let is_unchanged = self.file.read_exact_at(&mut found, 0).is_ok() && found == self.content;
        if !is_unchanged || self.alone_since.is_none() {
            self.file.write_all_at(&self.content, 0)?;
            self.alone_since = Some(Time::now());
        }
        Ok(self.alone_since)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // After a panic the file stays, as it does after any other crash.
        if !std::thread::panicking() && matches!(self.exclude_others(), Ok(Some(_))) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
