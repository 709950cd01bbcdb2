//! One process at a time works in a home. The kernel holds the locks, so a kill leaves none behind.

use std::fs::{File, TryLockError};
use std::io;

use crate::format::escape::shown_path;
use crate::store::disk::{Disk, OsDisk};
use crate::store::home::Paths;
use crate::sys;

pub struct Lock(#[allow(dead_code, reason = "held for its lock")] File);

fn try_lock(paths: &Paths, name: &str) -> io::Result<Option<Lock>> {
    (&OsDisk as &dyn Disk).ensure_dir(&paths.run())?;
    let path = paths.run().join(name);
    let naming = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot lock {}: {error}", shown_path(&path)))
    };
    sys::make_private(&paths.run()).map_err(naming)?;
    let file = sys::private_file().open(&path).map_err(naming)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(Lock(file))),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(naming(error)),
    }
}

/// Only daemons take this one, so a command can never make a starting daemon fail.
pub fn as_daemon(paths: &Paths) -> io::Result<Option<Lock>> {
    try_lock(paths, "daemon.lock")
}

/// Whoever has this one answers on the control socket.
pub fn to_work(paths: &Paths) -> io::Result<Option<Lock>> {
    try_lock(paths, "work.lock")
}
