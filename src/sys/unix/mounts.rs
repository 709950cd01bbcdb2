//! Finds and removes the mounts that `p2pbackup mount` made.

use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};

use super::paths::path_from;

/// Takes a FUSE mount out of the tree even while it is in use.
pub fn detach(dir: &Path) {
    // Only root may unmount directly. Others need FUSE's helper program.
    if unmount(dir, UnmountFlags::DETACH).is_err() {
        let _ = Command::new("fusermount3").args(["-u", "-z", "--"]).arg(dir).status();
    }
}

/// The places inside `folder` where `p2pbackup mount` is showing snapshots.
pub fn own_mounts_in(folder: &Path) -> Vec<PathBuf> {
    let Ok(folder) = folder.canonicalize() else { return Vec::new() };
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let lines = table.split(|byte| *byte == b'\n');
    lines.filter_map(own_mount_point).filter(|path| path.starts_with(&folder)).collect()
}

/// The mount point in a line of the kernel's table of mounts, if the mount is one of ours.
fn own_mount_point(line: &[u8]) -> Option<PathBuf> {
    let mut fields = line.strip_prefix(b"p2pbackup ")?.split(|byte| *byte == b' ');
    unescape(fields.next()?)
}

/// Decodes a path in which bytes such as spaces are written as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Option<PathBuf> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut path = parts.next()?.to_vec();
    for part in parts {
        let (octal, rest) = part.split_at_checked(3)?;
        path.push(u8::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?);
        path.extend(rest);
    }
    Some(path_from(&path))
}
