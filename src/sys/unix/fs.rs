//! File operations that the standard library lacks or has only for one system: privacy, syncing a
//! directory, and asking about a file's identity, owner and disk.

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::io::Errno;

use crate::sys::FileId;
use crate::sys::posix::process::user_id;
use crate::sys::system::calls;

pub use calls::{leave_cache, settle};
pub use std::fs::{remove_file, rename};

/// Identifies the file that a path leads to, following links.
pub fn file_id(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|meta| (meta.dev(), meta.ino()))
}

/// Whether a file belongs to another user.
pub fn is_anothers(path: &Path) -> bool {
    path.metadata().is_ok_and(|meta| meta.uid() != user_id())
}

/// Whether a directory is there, and is this user's to write in.
pub fn may_write_in(path: &Path) -> bool {
    path.is_absolute() && path.is_dir() && (user_id() == 0 || !is_anothers(path))
}

/// How many bytes an ordinary user can still write to the file system that holds `path`.
pub fn free_space(path: &Path) -> io::Result<u64> {
    let stat = rustix::fs::statvfs(path)?;
    Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
}

/// The size of the file system that holds `path`.
pub fn disk_size(path: &Path) -> io::Result<u64> {
    let stat = rustix::fs::statvfs(path)?;
    Ok(stat.f_blocks.saturating_mul(stat.f_frsize))
}

/// Creates a directory that only its user can enter. Its parent must exist.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

/// Options that open a file for writing, and create it so that only its user can read it.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

/// Takes away any access that others have to a file or directory of ours.
pub fn make_private(path: &Path) -> io::Result<()> {
    let mode = path.metadata()?.mode();
    if mode & 0o077 == 0 {
        return Ok(());
    }
    std::fs::set_permissions(path, Permissions::from_mode(mode & 0o700))
}

/// Makes all that is later put in a directory of ours private. Here, each file is made so anyway.
pub fn shield(_dir: &Path) -> io::Result<()> {
    Ok(())
}

/// Keeps other processes from locking a directory, for as long as it lives.
pub struct DirLock(#[allow(dead_code, reason = "held for its lock")] File);

impl DirLock {
    pub(super) fn on(directory: File) -> Result<Self, TryLockError> {
        directory.try_lock().map(|()| Self(directory))
    }
}

pub fn lock_dir(path: &Path) -> Result<DirLock, TryLockError> {
    DirLock::on(File::open(path).map_err(TryLockError::Error)?)
}

/// Makes a file's contents durable.
pub fn sync_file(file: &File) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| calls::sync(file.as_fd(), false))?)
}

/// Makes the names in a directory durable.
pub fn sync_dir(path: &Path) -> io::Result<()> {
    match calls::sync(File::open(path)?.as_fd(), true) {
        // Some network and FAT file systems cannot sync a directory, and say so with these errors.
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}
