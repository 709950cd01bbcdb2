//! Finding and removing the mounts that `p2pbackup mount` made.

use std::path::{Path, PathBuf};

use super::paths::path_from;

/// Takes a FUSE mount out of the tree even while it is in use.
pub fn detach(dir: &Path) {
    if rustix::mount::unmount(dir, rustix::mount::UnmountFlags::DETACH).is_err() {
        let _ =
            std::process::Command::new("fusermount3").args(["-u", "-z", "--"]).arg(dir).status();
    }
}

/// Where `p2pbackup mount` shows snapshots inside `folder`.
pub fn own_mounts_in(folder: &Path) -> Vec<PathBuf> {
    let Ok(folder) = folder.canonicalize() else { return Vec::new() };
    let unescaped = |field: &[u8]| {
        let mut parts = field.split(|byte| *byte == b'\\');
        let mut path = parts.next()?.to_vec();
        for part in parts {
            let (octal, rest) = part.split_at_checked(3)?;
            path.push(u8::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?);
            path.extend(rest);
        }
        Some(path_from(&path))
    };
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let place = |line: &[u8]| {
        unescaped(line.strip_prefix(b"p2pbackup ")?.split(|byte| *byte == b' ').next()?)
    };
    table
        .split(|byte| *byte == b'\n')
        .filter_map(place)
        .filter(|place| place.starts_with(&folder))
        .collect()
}
