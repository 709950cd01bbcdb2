//! The file locks that let only one process at a time work in a home.
//!
//! The kernel holds the locks, so a process that is killed leaves none behind.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io;

use crate::format::escape::shown_path;
use crate::store::disk::{Disk, OsDisk};
use crate::store::home::Paths;
use crate::sys;

/// A lock that is released when this is dropped.
pub struct Lock(#[allow(dead_code, reason = "held for its lock")] File);

/// A folder that has other things in it keeps whatever access its user has given to it.
fn shield_if_new(paths: &Paths) -> io::Result<()> {
    let Ok(entries) = paths.home.read_dir() else { return Ok(()) };
    let is_ours = |name: OsString| name == "run" || name == "config.toml" || name == "scratch";
    if entries.map_while(Result::ok).all(|entry| is_ours(entry.file_name())) {
        sys::shield(&paths.home)?;
    }
    Ok(())
}

/// Returns `None` if another process holds the lock.
fn try_lock(paths: &Paths, name: &str) -> io::Result<Option<Lock>> {
    (&OsDisk as &dyn Disk).ensure_dir(&paths.run())?;
    shield_if_new(paths)?;
    let path = paths.run().join(name);
    let with_path = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot lock {}: {error}", shown_path(&path)))
    };
    sys::make_private(&paths.run()).map_err(with_path)?;
    let file = sys::private_file().open(&path).map_err(with_path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(Lock(file))),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(with_path(error)),
    }
}

/// Tries to take the lock that keeps a second daemon out. Ordinary commands never take it, so they
/// cannot make a starting daemon fail.
pub fn as_daemon(paths: &Paths) -> io::Result<Option<Lock>> {
    try_lock(paths, "daemon.lock")
}

/// Tries to take the work lock. Its holder may change the home, and answers on the control socket.
pub fn to_work(paths: &Paths) -> io::Result<Option<Lock>> {
    try_lock(paths, "work.lock")
}
