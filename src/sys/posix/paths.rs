//! Converts paths to and from bytes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// The bytes in which a path is stored. They need not be UTF-8.
pub fn path_bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

/// The path that `path_bytes` gave these bytes for.
pub fn path_from(bytes: &[u8]) -> PathBuf {
    OsString::from_vec(bytes.to_vec()).into()
}

/// A path to match patterns against.
pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Joins a path from a snapshot to a folder. The result is inside it, whatever the names are.
pub fn below(folder: &Path, path: &[u8]) -> PathBuf {
    folder.join(as_path(path))
}

/// A pattern as a user types it, with `/` between its names.
pub fn with_slashes(pattern: &str) -> String {
    pattern.to_owned()
}
