//! The calls on files that differ on macOS. `linux/calls.rs` says what each is for.

use std::fs::{File, FileTimes};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::macos::fs::FileTimesExt;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::{Errno, Result};

use crate::format::tree::Entry;
use crate::sys::marks;
use crate::sys::posix::flags::{APPEND_ONLY, IMMUTABLE, NO_DUMP};
use crate::sys::posix::paths::{as_path, path_from};
use crate::sys::posix::stat::raw_of;
use crate::sys::stat::Raw;

/// PATH_MAX is 1024.
pub const LONGEST_PATH: usize = 1000;
/// setrlimit(2) refuses more than OPEN_MAX.
pub const MOST_OPEN_FILES: u64 = 10_240;
pub const NO_ACCESS_TIME: OFlags = OFlags::empty();
pub const NO_SUCH_ATTRIBUTE: Errno = Errno::NOATTR;
/// `F_OFD_SETLK` and `F_OFD_GETLK` of fcntl(2).
pub const SET_LOCK: libc::c_int = 90;
pub const GET_LOCK: libc::c_int = 92;

/// From chflags(2): the file's contents are in a cloud.
const SF_DATALESS: u32 = 0x4000_0000;
const FLAGS: [(u32, u32); 3] =
    [(IMMUTABLE, libc::UF_IMMUTABLE), (APPEND_ONLY, libc::UF_APPEND), (NO_DUMP, libc::UF_NODUMP)];
const NO_FULL_DISK_ACCESS: &str = "macOS keeps p2pbackup out of it; add p2pbackup under System \
    Settings > Privacy & Security > Full Disk Access, and run `p2pbackup service install` again";

/// A file's mode refuses with EACCES. The system's privacy rules refuse with EPERM.
pub fn explain(error: Errno) -> io::Error {
    match error {
        Errno::PERM => io::Error::new(ErrorKind::PermissionDenied, NO_FULL_DISK_ACCESS),
        _ => error.into(),
    }
}

pub fn describe(dir: BorrowedFd, name: &[u8]) -> Result<Raw> {
    let stat = match name {
        b"" => fs::fstat(dir)?,
        _ => fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW)?,
    };
    let has = |flag: u32| stat.st_flags & flag != 0;
    let mut raw = raw_of(&stat);
    raw.entry.flags = FLAGS.iter().filter(|(_, flag)| has(*flag)).map(|(bit, _)| bit).sum();
    raw.entry.marks = if has(libc::UF_HIDDEN) { marks::HIDDEN } else { 0 };
    raw.entry.created_nanos =
        marks::created_nanos(stat.st_birthtime, stat.st_birthtime_nsec as u32);
    raw.is_in_cloud = raw.entry.is_file() && has(SF_DATALESS);
    Ok(raw)
}

/// This is `F_GETPATH` of fcntl(2).
pub fn path_through(dir: BorrowedFd, name: &[u8]) -> Result<PathBuf> {
    Ok(path_from(fs::getpath(dir)?.as_bytes()).join(as_path(name)))
}

pub fn open_beneath(_dir: BorrowedFd, _path: &[u8], _flags: OFlags) -> Option<OwnedFd> {
    None
}

pub fn may_limit_names(dir: BorrowedFd) -> bool {
    fs::fstatfs(dir).is_ok_and(|it| super::mounts::has_windows_names(&it))
}

pub fn chmod(dir: BorrowedFd, name: &[u8], mode: Mode) -> Result<()> {
    fs::chmodat(dir, name, mode, AtFlags::SYMLINK_NOFOLLOW)
}

/// There is no `mknodat` before macOS 13, so a restore lists these as left out.
pub fn make_node(_dir: BorrowedFd, _name: &[u8], _kind: FileType, _device: u64) -> Result<()> {
    Err(Errno::NOTSUP)
}

pub fn add_flags(file: BorrowedFd, flags: u32) -> Result<()> {
    add_own_flags(file, FLAGS.iter().filter(|(bit, _)| flags & bit != 0).map(|it| it.1).sum())
}

#[allow(unsafe_code, reason = "this call takes only numbers")]
fn add_own_flags(file: BorrowedFd, flags: u32) -> Result<()> {
    let all = fs::fstat(file)?.st_flags | flags;
    match unsafe { libc::fchflags(file.as_raw_fd(), all) } {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

pub fn set_marks_and_creation(file: BorrowedFd, entry: &Entry) -> io::Result<()> {
    if let Some((seconds @ 0.., nanos)) = marks::created(entry) {
        let created = UNIX_EPOCH + Duration::new(seconds as u64, nanos);
        File::from(file.try_clone_to_owned()?).set_times(FileTimes::new().set_created(created))?;
    }
    if entry.marks & marks::HIDDEN != 0 {
        add_own_flags(file, libc::UF_HIDDEN)?;
    }
    Ok(())
}

/// By fsync(2), only `F_FULLFSYNC` has the drive empty its own cache. Shares do not take it.
pub fn sync(file: BorrowedFd, _is_dir: bool) -> Result<()> {
    match fs::fcntl_fullfsync(file) {
        Err(Errno::NOTSUP | Errno::NOTTY | Errno::INVAL) => fs::fsync(file),
        synced => synced,
    }
}

/// macOS has no call for a file that has already been written.
pub fn leave_cache(_file: &File) {}

/// Hands the file to the drive, so that one `F_FULLFSYNC` at the end covers all files.
pub fn settle(file: &File) -> io::Result<()> {
    Ok(fs::fsync(file)?)
}

pub fn sync_file_system(dir: BorrowedFd) -> Result<()> {
    match sync(dir, true) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        synced => synced,
    }
}

/// The service's `LowPriorityIO` does this.
pub fn lower_disk_priority() {}

/// There is no way to ask that is sure to leave a share alone.
pub fn is_known_directory(_dir: BorrowedFd, _name: &[u8]) -> Result<bool> {
    Ok(false)
}
