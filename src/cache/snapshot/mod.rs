//! The snapshot: the file at `cache.snapshot`, which carries the cache over a restart.
//!
//! Nothing invalidates the answers in a file, so a snapshot may exist only while no process uses
//! its path. A process that starts removes it, and one that stops saves a new one only if it is the
//! last. So a snapshot never predates a write that went through any of them.
//!
//! This file handles the path, [`mod@format`] the bytes, and [`lock`] the other processes.

pub mod format;
mod lock;

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Answer;
use format::MAGIC;
pub use format::{ClockPair, Origin};
use lock::LockFile;

/// What is added to the snapshot's path to give that of the lock file.
const LOCK_SUFFIX: &str = ".lock";

/// What is added to the snapshot's path while the snapshot is being written.
const PARTIAL_SUFFIX: &str = ".partial";

/// A snapshot's path that this process is using. Other processes can tell so until this is dropped,
/// and save no snapshot there meanwhile.
pub struct SnapshotPath {
    path: PathBuf,
    lock: LockFile,
}

/// What [`SnapshotPath::claim`] found at the path.
pub enum Found {
    /// There was no file, or an empty one.
    Nothing,
    /// There was a snapshot, which is open for [`format::read`]. It has been removed from its
    /// folder.
    Snapshot(BufReader<File>),
    /// There was a snapshot, but another process is running or has crashed, so it may predate a
    /// write through that one. It has been removed.
    Outdated,
}

impl SnapshotPath {
    /// Starts to use `path`, and removes and returns the snapshot that is there.
    ///
    /// The claim is not exclusive, but this blocks while another process saves a snapshot. If the
    /// path holds some other file, it fails and touches nothing.
    pub fn claim(path: &Path) -> io::Result<(Self, Found)> {
        // Some other file at the path must be noticed before a lock file is created beside it.
        open_if_ours(path, MAGIC)?;

        let (lock, was_in_use) = match LockFile::acquire(with_suffix(path, LOCK_SUFFIX)) {
            Ok(acquired) => acquired,
            Err(error) => {
                // The proxy runs on without the path, and its writes outdate the snapshot.
                if fs::remove_file(path).is_ok() {
                    let _ = sync_folder_of(path);
                }
                return Err(error);
            }
        };
        let claimed = Self { path: path.to_owned(), lock };

        // If this fails, `save` tries again and reports the error.
        let _ = claimed.remove_partial();

        // The file is removed before it is read, so that it cannot be loaded again after a crash.
        let Some(file) = open_if_ours(path, MAGIC)? else { return Ok((claimed, Found::Nothing)) };
        fs::remove_file(path)?;
        sync_folder_of(path)?;

        let found = if file.metadata()?.len() == 0 {
            Found::Nothing
        } else if was_in_use {
            Found::Outdated
        } else {
            Found::Snapshot(BufReader::new(file))
        };
        Ok((claimed, found))
    }

    /// Fails if some other file is in the way of [`Self::claim`]. It changes nothing.
    pub fn test(path: &Path) -> io::Result<()> {
        open_if_ours(path, MAGIC)?;
        LockFile::test(&with_suffix(path, LOCK_SUFFIX))
    }

    /// Returns the path of the snapshot itself.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Checks for other processes that use the path, and tells whether there is none now.
    ///
    /// Call it regularly. Once another process has used the path, [`Self::save`] keeps only the
    /// answers that were requested after a check found it gone.
    pub fn check_if_alone(&mut self) -> bool {
        // If someone has removed the lock file, another process may have run unnoticed and saved a
        // snapshot. Claiming the path again removes that, and makes a new lock file.
        if self.lock.was_removed()
            && let Ok((claimed, _)) = Self::claim(&self.path)
        {
            *self = claimed;
            self.lock.reset_alone_since();
        }
        self.lock.check_if_alone()
    }

    /// Saves the state of `watches`, and those of `answers` that were requested since another
    /// process last used the path. Returns the number of those. The snapshot appears whole or not
    /// at all.
    ///
    /// It fails if another process is using the path, or if some other file is in the way.
    pub fn save(
        mut self,
        origin: &Origin,
        now: ClockPair,
        watches: &[Vec<u8>],
        answers: impl Iterator<Item = Arc<Answer>>,
    ) -> io::Result<usize> {
        // The check replaces a lock file that has been removed. The exclusive lock then keeps other
        // processes from starting until `self` is dropped.
        self.check_if_alone();
        let Some(alone_since) = self.lock.try_lock_exclusive()? else {
            return Err(io::Error::other("another ttldap is using the same path"));
        };

        // This fails if the path holds some other file, which must not be replaced.
        open_if_ours(&self.path, MAGIC)?;
        self.remove_partial()?;

        // The file must be a new one, so that it is no symbolic link and has no wider permissions.
        let partial = with_suffix(&self.path, PARTIAL_SUFFIX);
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&partial)?;

        let write_and_rename = || {
            let mut file = BufWriter::new(file);
            let answers = answers.filter(|answer| answer.content.requested_at >= alone_since);
            let count = format::write(&mut file, origin, now, watches, answers)?;
            file.into_inner()?.sync_all()?;
            fs::rename(&partial, &self.path)?;
            Ok(count)
        };
        let result = write_and_rename();
        if result.is_err() {
            let _ = fs::remove_file(&partial);
        }
        result
    }

    /// Removes the partial snapshot that a process leaves if it is killed while it saves. It fails
    /// if some other file has that name.
    fn remove_partial(&self) -> io::Result<()> {
        let partial = with_suffix(&self.path, PARTIAL_SUFFIX);
        match open_if_ours(&partial, MAGIC)? {
            Some(_) => fs::remove_file(partial),
            None => Ok(()),
        }
    }
}

/// Opens the file at `path` for reading if ttldap may have written it: it starts with `magic`, is
/// cut off within `magic`, or is empty.
///
/// Returns `None` if there is nothing at the path, and an error if there is anything else. So it
/// also serves as a check before a file is overwritten or removed.
fn open_if_ours(path: &Path, magic: &[u8]) -> io::Result<Option<File>> {
    // The type is checked before the file is opened, because opening a named pipe would block.
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => {}
        Ok(_) => return Err(not_ours(path)),
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        // The path is a symbolic link to nothing.
        Err(_) if path.is_symlink() => return Err(not_ours(path)),
        Err(_) => return Ok(None),
    }

    let mut file = File::open(path)?;
    let mut start = Vec::new();
    (&mut file).take(magic.len() as u64).read_to_end(&mut start)?;
    file.rewind()?;

    if magic.starts_with(&start) { Ok(Some(file)) } else { Err(not_ours(path)) }
}

/// Returns the error for a path that holds something that ttldap did not write.
fn not_ours(path: &Path) -> io::Error {
    let path = path.display();
    io::Error::other(format!(
        "{path} is no snapshot of ttldap's, so it is left alone; move it, or change cache.snapshot"
    ))
}

/// Returns `path` with `suffix` added to its file name, after any extension.
fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Flushes the folder of `path` to disk, so that the file's creation or removal survives a power
/// cut.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    // The parent of a bare file name is the empty path, which cannot be opened.
    let folder = match path.parent() {
        Some(folder) if folder != Path::new("") => folder,
        _ => Path::new("."),
    };
    File::open(folder)?.sync_all()
}
