//! Turns the kernel's description of a file into a portable [`Stat`].

use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags, FileType, StatxAttributes, StatxFlags};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};

use crate::format::tree::{self, Entry, EntryKind};
use crate::sys::Stat;

const FLAGS: [(StatxAttributes, u32); 3] = [
    (StatxAttributes::IMMUTABLE, tree::IMMUTABLE),
    (StatxAttributes::APPEND, tree::APPEND_ONLY),
    (StatxAttributes::NODUMP, tree::NO_DUMP),
];

/// What a file's stamp and hard links depend on, beside the file.
#[derive(Clone, Copy)]
pub struct Volume {
    /// The device of the folder that is being read.
    pub root_device: u64,
    /// Whether the file's inode number will be the same after the next mount.
    pub keeps_inodes: bool,
}

/// What the kernel says of a file. Times are seconds and nanoseconds.
pub struct Raw {
    pub device: u64,
    inode: u64,
    mode: u32,
    links: u64,
    uid: u32,
    gid: u32,
    size: u64,
    modified: (i64, u32),
    changed: (i64, u32),
    /// The major and minor number of a device file.
    special: (u32, u32),
    flags: u32,
}

impl Raw {
    /// Describes `name` without following or mounting it, or `dir` itself if the name is empty.
    pub fn of(dir: BorrowedFd, name: &[u8]) -> rustix::io::Result<Self> {
        let how = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let stat = match fs::statx(dir, name, how, StatxFlags::BASIC_STATS) {
            // Linux before 4.11, and some containers, have only the call that gives no flags.
            Err(Errno::NOSYS) => return fs::statat(dir, name, how).map(Self::without_flags),
            stat => stat?,
        };
        let set = FLAGS.iter().filter(|(flag, _)| stat.stx_attributes.contains(*flag));
        Ok(Self {
            device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
            mode: stat.stx_mode.into(),
            links: stat.stx_nlink.into(),
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            size: stat.stx_size,
            modified: (stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec),
            changed: (stat.stx_ctime.tv_sec, stat.stx_ctime.tv_nsec),
            special: (stat.stx_rdev_major, stat.stx_rdev_minor),
            flags: set.map(|(_, bit)| bit).sum(),
        })
    }

    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between architectures")]
    fn without_flags(stat: fs::Stat) -> Self {
        Self {
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            mode: stat.st_mode,
            links: stat.st_nlink as u64,
            uid: stat.st_uid,
            gid: stat.st_gid,
            size: stat.st_size as u64,
            modified: (stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            changed: (stat.st_ctime as i64, stat.st_ctime_nsec as u32),
            special: (fs::major(stat.st_rdev), fs::minor(stat.st_rdev)),
            flags: 0,
        }
    }

    fn hash_with(&self, inode: u64) -> u64 {
        let Self { size, modified, changed, .. } = *self;
        let times = [modified.0 as u64, modified.1.into(), changed.0 as u64, changed.1.into()];
        nonzero_hash(&[inode, size, times[0], times[1], times[2], times[3]])
    }

    pub fn convert(&self, volume: Volume) -> Stat {
        let kind = entry_kind(FileType::from_raw_mode(self.mode));
        let is_dir = kind == EntryKind::Directory;
        let version = self.hash_with(self.inode);
        // A disk's device number can change at each boot, which must not change the tree. Taken
        // relative to the folder's device, it is always zero on the folder's own disk.
        let has_other_names = self.links > 1 && !is_dir;
        let identity = [self.device ^ volume.root_device, self.inode];
        // The next backup skips a file whose stamp is the same, so a stamp that might miss a change
        // is left at zero.
        let stamp = if is_dir || is_within_one_tick(self.changed.0, self.changed.1) {
            0
        } else if volume.keeps_inodes {
            version
        } else {
            self.hash_with(0)
        };
        let entry = Entry {
            kind: kind.into(),
            mode: self.mode & 0o7777,
            uid: self.uid,
            gid: self.gid,
            mtime_seconds: self.modified.0,
            mtime_nanos: self.modified.1.min(999_999_999),
            device: u64::from(self.special.0) << 32 | u64::from(self.special.1),
            hard_link: if has_other_names { nonzero_hash(&identity) } else { 0 },
            stamp,
            flags: self.flags,
            ..Entry::default()
        };
        Stat { entry, size: self.size, id: (self.device, self.inode), version, unfollowed: None }
    }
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
