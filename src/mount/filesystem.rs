//! Answers the kernel's FUSE requests, and mounts and unmounts the file system.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, LockOwner, MountOption,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyXattr, Request,
};
use parking_lot::Mutex;
use rustix::process::{getgid, getuid};
use tokio::time::Instant;

use super::inodes::Inodes;
use crate::format::tree::{Entry, EntryKind, NO_OWNER};
use crate::owner::{Error, restore::SnapshotReader};
use crate::sys;

/// How long the kernel may cache names and attributes. It is long, as snapshots never change.
const TTL: Duration = Duration::from_secs(3600);
/// The kernel retries a read that failed. For this long after a failure, reads of the same file
/// fail at once, without waiting for the holders again.
const FAILURE_MEMORY: Duration = Duration::from_secs(2);

/// Reads the contents of files, one request at a time.
struct Contents {
    reader: SnapshotReader,
    /// The file that last could not be read, and when that was.
    last_failure: Option<(INodeNo, Instant)>,
}

impl Contents {
    fn has_just_failed(&self, inode: INodeNo) -> bool {
        self.last_failure.is_some_and(|(file, at)| file == inode && at.elapsed() < FAILURE_MEMORY)
    }
}

struct SnapshotFilesystem {
    inodes: Mutex<Inodes>,
    contents: Arc<tokio::sync::Mutex<Contents>>,
    runtime: tokio::runtime::Handle,
}

fn kind(entry: &Entry) -> FileType {
    match entry.kind() {
        EntryKind::File => FileType::RegularFile,
        EntryKind::Directory => FileType::Directory,
        EntryKind::Symlink => FileType::Symlink,
        EntryKind::Fifo => FileType::NamedPipe,
        EntryKind::Socket => FileType::Socket,
        EntryKind::CharDevice => FileType::CharDevice,
        EntryKind::BlockDevice => FileType::BlockDevice,
    }
}

fn modification_time(entry: &Entry) -> SystemTime {
    // The cap keeps an absurd time from overflowing.
    let seconds = Duration::from_secs(entry.mtime_seconds.unsigned_abs().min(1 << 60));
    let whole = if entry.mtime_seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
    whole + Duration::from_nanos(entry.mtime_nanos.into())
}

/// Packs a device's major and minor numbers into 32 bits, in the way that Linux does.
fn device_number(entry: &Entry) -> u32 {
    let major = (entry.device >> 32) as u32;
    let minor = entry.device as u32;
    (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12)
}

fn attributes(number: u64, entry: &Entry) -> FileAttr {
    let time = modification_time(entry);
    let size = match entry.kind() {
        EntryKind::Symlink => entry.link_target.len() as u64,
        _ => entry.size,
    };
    FileAttr {
        ino: INodeNo(number),
        size,
        blocks: size.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: kind(entry),
        perm: (entry.mode & 0o7777) as u16,
        // A snapshot does not say how many names a file has. Two is enough to make `cp -a` look
        // for the others.
        nlink: if entry.hard_link == 0 { 1 } else { 2 },
        uid: if entry.uid == NO_OWNER { getuid().as_raw() } else { entry.uid },
        gid: if entry.gid == NO_OWNER { getgid().as_raw() } else { entry.gid },
        rdev: device_number(entry),
        flags: 0,
        blksize: 128 << 10,
    }
}

/// Logs an error, since the kernel can be told no more than that there was one.
fn log_as_io_error(error: &Error) -> Errno {
    tracing::warn!("{error}");
    Errno::EIO
}

/// Replies with extended attribute data. A `room` of zero asks only for its size.
fn reply_xattr(bytes: &[u8], room: u32, reply: ReplyXattr) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

impl SnapshotFilesystem {
    /// The entry of an inode, or an empty one if the inode is not known.
    fn entry(&self, number: INodeNo) -> Arc<Entry> {
        self.inodes.lock().entry(number.0).unwrap_or_default()
    }
}

impl Filesystem for SnapshotFilesystem {
    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.inodes.lock().look_up(dir.0, name.as_encoded_bytes()) {
            Ok(Some((number, entry))) => {
                reply.entry(&TTL, &attributes(number, &entry), Generation(0))
            }
            Ok(None) => reply.error(Errno::ENOENT),
            Err(error) => reply.error(log_as_io_error(&error)),
        }
    }

    fn forget(&self, _: &Request, number: INodeNo, lookups: u64) {
        self.inodes.lock().forget(number.0, lookups);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.inodes.lock().entry(number.0) {
            Some(entry) => reply.attr(&TTL, &attributes(number.0, &entry)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        reply.data(&self.entry(number).link_target);
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let mut inodes = self.inodes.lock();
        let listing = match inodes.list(dir.0) {
            Ok(listing) => listing,
            Err(error) => return reply.error(log_as_io_error(&error)),
        };
        // Positions 0 and 1 are `.` and `..`. Each entry carries the position to continue from.
        for position in offset..listing.len() as u64 + 2 {
            let next = position + 1;
            let is_full = match position {
                0 => reply.add(dir, next, FileType::Directory, "."),
                1 => reply.add(dir, next, FileType::Directory, ".."),
                _ => {
                    let entry = &listing[(position - 2) as usize];
                    let inode = INodeNo(inodes.number_of(dir.0, entry));
                    reply.add(inode, next, kind(entry), sys::as_path(&entry.name))
                }
            };
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    /// Replies from a task of its own, so that a slow holder does not hold up browsing. The kernel
    /// limits how many reads wait at once.
    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some(entry) = self.inodes.lock().entry(number.0) else {
            return reply.error(Errno::EIO);
        };
        let contents = self.contents.clone();
        self.runtime.spawn(async move {
            let mut contents = contents.lock().await;
            if contents.has_just_failed(number) {
                return reply.error(Errno::EIO);
            }
            match contents.reader.read(&entry, offset, size as usize).await {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => {
                    contents.last_failure = Some((number, Instant::now()));
                    reply.error(log_as_io_error(&error));
                }
            }
        });
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let entry = self.entry(number);
        match entry.attributes.iter().find(|attribute| attribute.name == name.as_encoded_bytes()) {
            Some(attribute) => reply_xattr(&attribute.value, room, reply),
            None => reply.error(Errno::NO_XATTR),
        }
    }

    fn listxattr(&self, _: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let mut names = Vec::new();
        for attribute in &self.entry(number).attributes {
            names.extend_from_slice(&attribute.name);
            names.push(0);
        }
        reply_xattr(&names, room, reply);
    }
}

/// Mounts the snapshots at `dir`, and serves them until it is unmounted or `stop` ends.
/// `ready` is called once the mount can be read.
pub async fn serve(
    reader: SnapshotReader,
    dir: &Path,
    ready: impl FnOnce(),
    stop: impl Future,
) -> io::Result<()> {
    let filesystem = SnapshotFilesystem {
        inodes: Mutex::new(Inodes::new(reader.catalog(), &reader.snapshots())),
        contents: Arc::new(Contents { reader, last_failure: None }.into()),
        runtime: tokio::runtime::Handle::current(),
    };
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::FSName("p2pbackup".into()),
    ];
    let mut session = fuser::Session::new(filesystem, dir, &config)?;
    let mut unmounter = session.unmount_callable();
    let running = tokio::task::spawn_blocking(move || session.run());
    ready();
    tokio::select! {
        ended = running => ended?,
        _ = stop => {
            // A mount that is still in use cannot be unmounted, so it is detached.
            if unmounter.unmount().is_err() {
                sys::detach(dir);
            }
            Ok(())
        }
    }
}
