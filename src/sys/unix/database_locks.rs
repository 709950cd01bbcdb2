//! The two locks of SQLite's protocol that a backup uses. Neither keeps a program from writing.

use std::os::fd::{AsRawFd, BorrowedFd};

use crate::format::sqlite::{READ_MARK_ZERO, SHARED_FIRST};
use crate::sys::system::calls::{GET_LOCK, SET_LOCK};

/// Asks about a shared lock on one byte, and returns the answer's type of lock. The lock belongs to
/// the open file, so it stays when this process closes another descriptor of the same file.
#[allow(unsafe_code, reason = "rustix has no locks on a part of a file")]
fn shared_lock(file: BorrowedFd, command: libc::c_int, byte: u32) -> Option<libc::c_int> {
    // SAFETY: `flock` has only numbers, for which zero is valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_RDLCK as _;
    lock.l_whence = libc::SEEK_SET as _;
    lock.l_start = byte as _;
    lock.l_len = 1;
    // SAFETY: the descriptor is open, and `lock` outlives the call.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) };
    (result == 0).then_some(lock.l_type.into())
}

pub fn hold_checkpoints(index: BorrowedFd) -> bool {
    shared_lock(index, SET_LOCK, READ_MARK_ZERO).is_some()
}

pub fn is_being_written(database: BorrowedFd) -> bool {
    shared_lock(database, GET_LOCK, SHARED_FIRST) == Some(libc::F_WRLCK as _)
}
