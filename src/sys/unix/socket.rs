//! The local socket between commands and the daemon.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// A socket's path holds at most 107 bytes, so a longer one is reached through its directory.
/// The result is valid while the returned file is open.
pub fn socket_path(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().len() > 100 => {
            let dir = File::open(parent)?;
            Ok((super::source::path_through(dir.as_fd(), name.as_bytes()), Some(dir)))
        }
        _ => Ok((path.to_owned(), None)),
    }
}
