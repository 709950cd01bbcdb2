//! Private and durable files, and questions about a file's identity and disk.
//!
//! Files are private because they inherit the access list of a directory that is shielded. What is
//! written to a backup disk gets no list of its own, since another computer has to read it one day.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::os::windows::io::OwnedHandle;
use std::path::Path;
use std::ptr::{null, null_mut};

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_ALREADY_EXISTS, ERROR_INVALID_FUNCTION, ERROR_INVALID_PARAMETER,
    ERROR_NOT_SUPPORTED,
};
use windows_sys::Win32::Storage::FileSystem::{FILE_ADD_FILE, GetDiskFreeSpaceExW};
use windows_sys::Win32::System::Threading::CreateMutexW;

use super::calls::{is_one_of, owned, patiently, succeeded, wide};
use super::paths::Verbatim;
use super::security;
use super::stat::{describe_open, open_target};
use crate::sys::FileId;

/// How a file system says that it cannot do something at all.
pub(super) const UNSUPPORTED: [u32; 3] =
    [ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED, ERROR_INVALID_PARAMETER];

/// Identifies the file that a path leads to, following links.
pub fn file_id(path: &Path) -> Option<FileId> {
    let real = Verbatim::of(path).ok()?;
    let raw = describe_open(&open_target(real.path(), 0).ok()?).ok()?;
    Some(real.id_given((raw.device, raw.inode)))
}

/// Whoever may make a file in a home, it inherits the list that lets the home's user in.
pub fn is_anothers(_path: &Path) -> bool {
    false
}

pub fn may_write_in(path: &Path) -> bool {
    path.is_absolute() && path.is_dir() && open_target(path, FILE_ADD_FILE).is_ok()
}

/// The bytes that this user can still write to the disk that holds `path`, and its size.
#[allow(unsafe_code)]
fn space(path: &Path) -> io::Result<(u64, u64)> {
    let real = Verbatim::of(path)?;
    let directory = real.path().ancestors().find(|it| it.is_dir()).unwrap_or(real.path());
    // A share's path must end in a backslash.
    let directory = wide(directory.join(""));
    let (mut free, mut size) = (0, 0);
    // SAFETY: the path ends in a zero, and the last figure is not asked for.
    succeeded(unsafe {
        GetDiskFreeSpaceExW(directory.as_ptr(), &mut free, &mut size, null_mut())
    })?;
    Ok((free, size))
}

pub fn free_space(path: &Path) -> io::Result<u64> {
    Ok(space(path)?.0)
}

pub fn disk_size(path: &Path) -> io::Result<u64> {
    Ok(space(path)?.1)
}

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        // The top of a drive refuses with another error.
        Err(_) if path.is_dir() => Err(io::ErrorKind::AlreadyExists.into()),
        created => created,
    }
}

pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true);
    options
}

/// Takes away any access that others have to a file or directory of ours.
pub fn make_private(path: &Path) -> io::Result<()> {
    let real = Verbatim::of(path)?;
    // Setting a list rewrites that of every file below, so it is done once.
    let restricted = match security::has_own_list(real.path()) {
        Ok(true) => Ok(()),
        _ => security::restrict(real.path()),
    };
    match restricted {
        // FAT has no access lists.
        Err(error) if is_one_of(&error, &UNSUPPORTED) => Ok(()),
        result => result,
    }
}

pub use make_private as shield;

/// Keeps other processes from locking a directory, for as long as it lives.
pub struct DirLock(#[allow(dead_code, reason = "held for its lock")] OwnedHandle);

/// Windows locks only files. So the lock is that a mutex named after the directory exists, which
/// ends with the process that made it.
#[allow(unsafe_code)]
pub fn lock_dir(path: &Path) -> Result<DirLock, TryLockError> {
    let real = Verbatim::of(path).map_err(TryLockError::Error)?;
    let name = wide(format!(r"Global\p2pbackup-{}", real.hash().to_hex()));
    // SAFETY: the name ends in a zero, and the handle is new.
    let made = unsafe { owned(CreateMutexW(null(), 0, name.as_ptr())) };
    if is_one_of(&io::Error::last_os_error(), &[ERROR_ALREADY_EXISTS, ERROR_ACCESS_DENIED]) {
        return Err(TryLockError::WouldBlock);
    }
    made.map(DirLock).map_err(TryLockError::Error)
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    patiently(|| fs::rename(from, to))
}

pub fn remove_file(path: &Path) -> io::Result<()> {
    patiently(|| fs::remove_file(path))
}

pub fn sync_file(file: &File) -> io::Result<()> {
    file.sync_data()
}

/// Windows has no call for a file that has already been written.
pub fn leave_cache(_file: &File) {}

/// Only an administrator may flush a whole disk, so a restore flushes each of its files.
pub use sync_file as settle;

/// Makes the names in a directory durable. NTFS writes its log out when a directory is flushed.
pub fn sync_dir(path: &Path) -> io::Result<()> {
    match open_target(path, FILE_ADD_FILE).and_then(|directory| directory.sync_all()) {
        // Shares cannot do it. Nor can a user flush a directory that takes no files of theirs, such
        // as the top of the system's drive; the log is then written with the first file below it.
        Err(error) if is_one_of(&error, &UNSUPPORTED) => Ok(()),
        Err(error) if is_one_of(&error, &[ERROR_ACCESS_DENIED]) => Ok(()),
        result => result,
    }
}
