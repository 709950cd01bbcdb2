//! Converts paths to and from bytes, completes those that users type, and finds default folders.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

/// The bytes in which a path is stored. They need not be UTF-8.
pub fn path_bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

/// The path that `path_bytes` gave these bytes for.
pub fn path_from(bytes: &[u8]) -> PathBuf {
    OsString::from_vec(bytes.to_vec()).into()
}

/// Like `path_from`, but borrows the bytes.
pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Expands a leading `~`, which no shell does inside quotes, after `=` or in a settings file.
pub fn expand(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    }
}

/// Makes a path absolute. Its links are kept, since the user may point them elsewhere later. The
/// exception is a path with `..` in it, whose meaning depends on where the links lead.
pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    let path: PathBuf = std::path::absolute(expand(path))?.components().collect();
    let has_parent_step = path.components().any(|part| part == Component::ParentDir);
    Ok(if has_parent_step { path.canonicalize().unwrap_or(path) } else { path })
}

/// The folder `p2pbackup` inside the XDG folder that `variable` names. If that is not set to an
/// absolute path, `default` is used, relative to the user's home directory.
pub fn xdg(variable: &str, default: &str) -> Option<PathBuf> {
    let base = match std::env::var_os(variable).map(PathBuf::from) {
        Some(path) if path.is_absolute() => path,
        _ => std::env::home_dir()?.join(default),
    };
    Some(base.join("p2pbackup"))
}

/// Where a home folder has its caches and its trash, as patterns.
pub const CACHES_AND_TRASH: [&str; 5] =
    [".cache", ".local/share/Trash", ".thumbnails", ".var/app/*/cache", "snap/*/common/.cache"];

/// The folders in which disks appear when they are plugged in or mounted.
pub const DISK_PLACES: [&str; 3] = ["/media", "/run/media", "/mnt"];
