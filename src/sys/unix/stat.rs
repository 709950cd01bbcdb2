//! Turns the kernel's description of a file into a portable [`Stat`].

use rustix::fs::{self, FileType};
use rustix::time::{ClockId, clock_gettime};

use crate::format::tree::{Entry, EntryKind};
use crate::sys::Stat;

/// `root_device` is the device of the folder that is being read.
#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between architectures")]
pub fn convert(stat: &fs::Stat, root_device: u64) -> Stat {
    let kind = entry_kind(FileType::from_raw_mode(stat.st_mode));
    let is_dir = kind == EntryKind::Directory;
    let device = stat.st_dev as u64;
    let inode = stat.st_ino as u64;
    let version = nonzero_hash(&[
        inode,
        stat.st_size as u64,
        stat.st_mtime as u64,
        stat.st_mtime_nsec as u64,
        stat.st_ctime as u64,
        stat.st_ctime_nsec as u64,
    ]);
    // A disk's device number can change at each boot, which must not change the tree. Taken
    // relative to the folder's device, it is always zero on the folder's own disk.
    let has_other_names = stat.st_nlink > 1 && !is_dir;
    let hard_link = if has_other_names { nonzero_hash(&[device ^ root_device, inode]) } else { 0 };
    // The next backup skips a file whose stamp is the same, so a stamp that might miss a change
    // is left at zero.
    let has_stamp = !is_dir && !is_within_one_tick(stat.st_ctime as i64, stat.st_ctime_nsec as u32);
    let entry = Entry {
        kind: kind.into(),
        mode: stat.st_mode & 0o7777,
        uid: stat.st_uid,
        gid: stat.st_gid,
        mtime_seconds: stat.st_mtime as i64,
        mtime_nanos: (stat.st_mtime_nsec as u32).min(999_999_999),
        device: u64::from(fs::major(stat.st_rdev)) << 32 | u64::from(fs::minor(stat.st_rdev)),
        hard_link,
        stamp: if has_stamp { version } else { 0 },
        ..Entry::default()
    };
    Stat { entry, size: stat.st_size as u64, id: (device, inode), version }
}

fn entry_kind(file_type: FileType) -> EntryKind {
    match file_type {
        FileType::RegularFile => EntryKind::File,
        FileType::Directory => EntryKind::Directory,
        FileType::Symlink => EntryKind::Symlink,
        FileType::Fifo => EntryKind::Fifo,
        FileType::CharacterDevice => EntryKind::CharDevice,
        FileType::BlockDevice => EntryKind::BlockDevice,
        FileType::Socket | FileType::Unknown => EntryKind::Socket,
    }
}

/// Hashes some numbers. The result is never zero, because an entry uses zero for "none".
fn nonzero_hash(numbers: &[u64]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for number in numbers {
        hasher.update(&number.to_le_bytes());
    }
    u64::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0]).max(1)
}

/// Whether another change, made now, could leave the file with this same change time.
fn is_within_one_tick(seconds: i64, nanos: u32) -> bool {
    // A time without nanoseconds suggests a file system such as FAT, which counts in steps of two
    // seconds. Others use the kernel's clock tick, which is at most 10 ms.
    let tick_seconds = if nanos == 0 { 2.0 } else { 0.011 };
    let now = clock_gettime(ClockId::Realtime);
    let whole_seconds = now.tv_sec.saturating_sub(seconds) as f64;
    let age_seconds = whole_seconds + (now.tv_nsec as f64 - f64::from(nanos)) / 1e9;
    age_seconds.abs() < tick_seconds
}
