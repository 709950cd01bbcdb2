//! Reads the fields of `stat` that every Unix has.

use rustix::fs::{self, FileType, RawMode};

use crate::format::tree::{Entry, EntryKind};
use crate::sys::stat::Raw;

/// `special` is the major and minor number of a device file.
pub fn entry_of(mode: u32, uid: u32, gid: u32, special: (u32, u32)) -> Entry {
    let kind = match FileType::from_raw_mode(mode as RawMode) {
        FileType::RegularFile => EntryKind::File,
        FileType::Directory => EntryKind::Directory,
        FileType::Symlink => EntryKind::Symlink,
        FileType::Fifo => EntryKind::Fifo,
        FileType::CharacterDevice => EntryKind::CharDevice,
        FileType::BlockDevice => EntryKind::BlockDevice,
        FileType::Socket | FileType::Unknown => EntryKind::Socket,
    };
    let device = u64::from(special.0) << 32 | u64::from(special.1);
    Entry { kind: kind.into(), mode: mode & 0o7777, uid, gid, device, ..Entry::default() }
}

#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
pub fn raw_of(stat: &fs::Stat) -> Raw {
    let special = (fs::major(stat.st_rdev), fs::minor(stat.st_rdev));
    Raw {
        entry: entry_of(stat.st_mode as u32, stat.st_uid, stat.st_gid, special),
        device: stat.st_dev as u64,
        inode: stat.st_ino as u64,
        links: stat.st_nlink as u64,
        size: stat.st_size as u64,
        modified: (stat.st_mtime as i64, stat.st_mtime_nsec as u32),
        changed: (stat.st_ctime as i64, stat.st_ctime_nsec as u32),
        is_in_cloud: false,
    }
}
