//! Sending a restore's large writes to the disk at once, and out of the page cache soon after.
//!
//! Less is then left for the final sync. The restore also goes on reusing the same few pages, which
//! is quicker than taking fresh ones, and leaves the user's programs their cache.

use std::collections::VecDeque;
use std::fs::File;
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;

use parking_lot::Mutex;
use rustix::fs::{self, Advice};

use crate::sys::posix::process::file_limit;

/// A shorter write is left to the kernel, which sends many together.
const MIN_LENGTH: usize = 256 << 10;
/// So many writes stay in the cache, which gives the disk time for them.
const KEPT_WRITES: u64 = 64;
/// Each of them keeps a file open, so they take at most one in so many of the files allowed.
const FILES_PER_KEPT_WRITE: u64 = 16;
/// ext4, XFS, Btrfs and F2FS. A share may refuse to rename a file that is still open.
const LOCAL_FILE_SYSTEMS: [u32; 4] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010];

pub struct WriteBehind {
    /// The file, offset and length of each write that is still in the cache, oldest first.
    writes: Mutex<VecDeque<(File, u64, usize)>>,
    most_kept: usize,
}

impl Default for WriteBehind {
    fn default() -> Self {
        let most_kept = KEPT_WRITES.min(file_limit() / FILES_PER_KEPT_WRITE) as usize;
        Self { writes: Mutex::default(), most_kept }
    }
}

impl WriteBehind {
    /// Call this after a write. Errors are ignored here, because the final sync reports them.
    pub fn add(&self, file: &File, offset: u64, length: usize) {
        if length < MIN_LENGTH {
            return;
        }
        start_write_back(file, offset, length);
        let is_local = |it: fs::StatFs| LOCAL_FILE_SYSTEMS.contains(&(it.f_type as u32));
        if !fs::fstatfs(file).is_ok_and(is_local) {
            return;
        }
        let oldest = {
            let mut writes = self.writes.lock();
            writes.extend(file.try_clone().map(|file| (file, offset, length)));
            let is_full = writes.len() > self.most_kept;
            writes.pop_front_if(|_| is_full)
        };
        // The kernel keeps any page that the disk does not have yet.
        if let Some((file, offset, length)) = oldest {
            let _ = fs::fadvise(file, offset, NonZeroU64::new(length as u64), Advice::DontNeed);
        }
    }
}

#[allow(unsafe_code)]
fn start_write_back(file: &File, offset: u64, length: usize) {
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointer, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, length as _, flags) };
}
