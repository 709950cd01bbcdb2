//! Turns the system's description of a file into a portable [`Stat`].

use std::time::{SystemTime, UNIX_EPOCH};

use super::Stat;
use crate::format::tree::Entry;

/// The longest tick of the clock that the system stamps files with, in seconds.
const TICK: f64 = if cfg!(windows) { 0.017 } else { 0.011 };

/// What a file's stamp and hard links depend on, beside the file.
#[derive(Clone, Copy)]
pub struct Volume {
    /// The device of the folder that is being read.
    pub root_device: u64,
    /// Whether the file's inode number will be the same after the next mount.
    pub keeps_inodes: bool,
}

/// What the system says of a file. Times are seconds and nanoseconds.
#[derive(Default)]
pub struct Raw {
    /// The kind, mode, owner, device, flags, marks and time of creation.
    pub entry: Entry,
    pub device: u64,
    pub inode: u64,
    pub links: u64,
    pub size: u64,
    pub modified: (i64, u32),
    pub changed: (i64, u32),
    pub is_in_cloud: bool,
}

impl Raw {
    fn hash_with(&self, inode: u64) -> u64 {
        let Self { size, modified, changed, .. } = *self;
        let times = [modified.0 as u64, modified.1.into(), changed.0 as u64, changed.1.into()];
        nonzero_hash(&[inode, size, times[0], times[1], times[2], times[3]])
    }

    pub fn convert(self, volume: Volume) -> Stat {
        let is_dir = self.entry.is_dir();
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
            mtime_seconds: self.modified.0,
            mtime_nanos: self.modified.1.min(999_999_999),
            hard_link: if has_other_names { nonzero_hash(&identity) } else { 0 },
            stamp,
            ..self.entry
        };
        let Self { size, device, inode, is_in_cloud, .. } = self;
        Stat { entry, size, id: (device, inode), version, unfollowed: None, is_in_cloud }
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
    // seconds.
    let tick_seconds = if nanos == 0 { 2.0 } else { TICK };
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let whole_seconds = (now.as_secs() as i64).saturating_sub(seconds) as f64;
    let age_seconds = whole_seconds + (f64::from(now.subsec_nanos()) - f64::from(nanos)) / 1e9;
    age_seconds.abs() < tick_seconds
}
