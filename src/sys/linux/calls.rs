//! The calls on files that only Linux has. `macos/calls.rs` has the same names.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, FileType, IFlags, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::{Errno, Result};

use crate::format::tree::Entry;
use crate::sys::posix::flags::{APPEND_ONLY, IMMUTABLE, NO_DUMP};
use crate::sys::posix::paths::as_path;
use crate::sys::posix::stat::{entry_of, raw_of};
use crate::sys::stat::Raw;

/// The longest path given to the kernel. It is under PATH_MAX, with room for `/proc/self/fd/N/`.
pub const LONGEST_PATH: usize = 4000;
/// The most files that the process asks to have open.
pub const MOST_OPEN_FILES: u64 = 65_536;
/// Opens a file so that reading it leaves its access time alone.
pub const NO_ACCESS_TIME: OFlags = OFlags::NOATIME;
pub const NO_SUCH_ATTRIBUTE: Errno = Errno::NODATA;
/// The commands that take and test a lock which belongs to an open file.
pub const SET_LOCK: libc::c_int = libc::F_OFD_SETLK;
pub const GET_LOCK: libc::c_int = libc::F_OFD_GETLK;

const FLAGS: [(u32, StatxAttributes, IFlags); 3] = [
    (IMMUTABLE, StatxAttributes::IMMUTABLE, IFlags::IMMUTABLE),
    (APPEND_ONLY, StatxAttributes::APPEND, IFlags::APPEND),
    (NO_DUMP, StatxAttributes::NODUMP, IFlags::NODUMP),
];

/// An error in reading the user's files, in words that help.
pub fn explain(error: Errno) -> io::Error {
    error.into()
}

/// Describes `name` without following or mounting it, or `dir` itself if the name is empty.
pub fn describe(dir: BorrowedFd, name: &[u8]) -> Result<Raw> {
    let how = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
    let stat = match fs::statx(dir, name, how, StatxFlags::BASIC_STATS) {
        // Linux before 4.11, and some containers, have only the call that gives no flags.
        Err(Errno::NOSYS) => return fs::statat(dir, name, how).map(|stat| raw_of(&stat)),
        stat => stat?,
    };
    let set = FLAGS.iter().filter(|(_, flag, _)| stat.stx_attributes.contains(*flag));
    let special = (stat.stx_rdev_major, stat.stx_rdev_minor);
    let entry = entry_of(stat.stx_mode.into(), stat.stx_uid, stat.stx_gid, special);
    Ok(Raw {
        entry: Entry { flags: set.map(|(bit, ..)| bit).sum(), ..entry },
        device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
        inode: stat.stx_ino,
        links: stat.stx_nlink.into(),
        size: stat.stx_size,
        modified: (stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec),
        changed: (stat.stx_ctime.tv_sec, stat.stx_ctime.tv_nsec),
        is_in_cloud: false,
    })
}

/// A path to `name` in an open directory, for calls that take no descriptor.
pub fn path_through(dir: BorrowedFd, name: &[u8]) -> Result<PathBuf> {
    Ok(PathBuf::from(format!("/proc/self/fd/{}", dir.as_raw_fd())).join(as_path(name)))
}

/// Opens a path in one call, through no link. That takes `openat2`, and a short enough path.
pub fn open_beneath(dir: BorrowedFd, path: &[u8], flags: OFlags) -> Option<OwnedFd> {
    let confined = fs::ResolveFlags::BENEATH | fs::ResolveFlags::NO_SYMLINKS;
    fs::openat2(dir, path, flags, Mode::empty(), confined).ok()
}

/// Whether a file system is of a kind that usually has the rules of Windows for names.
pub fn may_limit_names(dir: BorrowedFd) -> bool {
    // FAT, exFAT, and the two marks of SMB.
    const LIMITING: [u32; 4] = [0x4d44, 0x2011_bab0, 0xff53_4d42, 0xfe53_4d42];
    let is_listed = fs::fstatfs(dir).is_ok_and(|it| LIMITING.contains(&(it.f_type as u32)));
    is_listed || fs::fstat(dir).is_ok_and(|it| super::mounts::is_disk_through_fuse(it.st_dev))
}

/// Sets a child's mode. The system's `chmod` follows links, so it is given the path of a descriptor
/// that was opened without following them.
pub fn chmod(dir: BorrowedFd, name: &[u8], mode: Mode) -> Result<()> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let pinned = fs::openat(dir, name, flags, Mode::empty())?;
    if FileType::from_raw_mode(fs::fstat(&pinned)?.st_mode).is_symlink() {
        return Err(Errno::LOOP);
    }
    // Collecting the components drops the trailing slash.
    let path: PathBuf = path_through(pinned.as_fd(), b"")?.components().collect();
    fs::chmod(path, mode)
}

/// Makes a FIFO, socket or device. `device` is as in an entry.
pub fn make_node(dir: BorrowedFd, name: &[u8], kind: FileType, device: u64) -> Result<()> {
    let device = fs::makedev((device >> 32) as u32, device as u32);
    fs::mknodat(dir, name, kind, Mode::RUSR | Mode::WUSR, device)
}

/// Adds an entry's `flags` to those that a file has.
pub fn add_flags(file: BorrowedFd, flags: u32) -> Result<()> {
    let wanted: IFlags = FLAGS.iter().filter(|(bit, ..)| flags & bit != 0).map(|it| it.2).collect();
    fs::ioctl_setflags(file, fs::ioctl_getflags(file)? | wanted)
}

/// Linux has no hidden mark, and lets nobody set a time of creation.
pub fn set_marks_and_creation(_file: BorrowedFd, _entry: &Entry) -> io::Result<()> {
    Ok(())
}

/// Makes a file's contents, or a directory's names, durable.
pub fn sync(file: BorrowedFd, is_dir: bool) -> Result<()> {
    if is_dir { fs::fsync(file) } else { fs::fdatasync(file) }
}

/// Drops from the page cache what the disk has of a file.
pub fn leave_cache(file: &File) {
    let _ = fs::fadvise(file, 0, None, fs::Advice::DontNeed);
}

/// Readies a restored file for [`sync_file_system`], which on Linux needs no help.
pub fn settle(_file: &File) -> io::Result<()> {
    Ok(())
}

pub fn sync_file_system(dir: BorrowedFd) -> Result<()> {
    fs::syncfs(dir)
}

/// Has this thread, and all that it starts, give way to others for the disk.
#[allow(unsafe_code, reason = "this call takes only numbers")]
pub fn lower_disk_priority() {
    // These are `IOPRIO_WHO_PROCESS`, and the ID that stands for the caller.
    const ONE_THREAD: libc::c_long = 1;
    const THIS_THREAD: libc::c_long = 0;
    // This is the lowest level (7) of the best-effort class (2). In the idle class, a busy disk
    // could put a backup off for ever.
    const LOWEST_BEST_EFFORT: libc::c_long = 2 << 13 | 7;
    unsafe { libc::syscall(libc::SYS_ioprio_set, ONE_THREAD, THIS_THREAD, LOWEST_BEST_EFFORT) };
}

/// Goes by what the kernel remembers, so a share that is mounted there is not asked.
pub fn is_known_directory(dir: BorrowedFd, name: &[u8]) -> Result<bool> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
    let stat = fs::statx(dir, name, flags, StatxFlags::TYPE)?;
    Ok(FileType::from_raw_mode(stat.stx_mode.into()).is_dir())
}
