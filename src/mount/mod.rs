//! Every snapshot as a read-only tree, through FUSE.

mod tree;

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, LockOwner, MountOption,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyXattr, Request,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::tree::{Entry, EntryKind};
use crate::owner::{Error, restore::library::SnapshotReader};
use crate::sys;
use tree::Tree;

/// Snapshots never change.
const TTL: Duration = Duration::from_secs(3600);
/// The kernel asks again for what failed. For this long, it gets the same answer without the wait.
const SULK: Duration = Duration::from_secs(2);

/// The file that last could not be read, and when.
type LastFailure = (INodeNo, Instant);

struct Mounted {
    tree: Mutex<Tree>,
    library: Arc<tokio::sync::Mutex<(SnapshotReader, Option<LastFailure>)>>,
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

fn attributes(number: u64, entry: &Entry) -> FileAttr {
    let seconds = Duration::from_secs(entry.mtime_seconds.unsigned_abs().min(1 << 60));
    let whole = if entry.mtime_seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
    let time = whole + Duration::from_nanos(entry.mtime_nanos.into());
    let size = if entry.kind() == EntryKind::Symlink {
        entry.link_target.len() as u64
    } else {
        entry.size
    };
    let (major, minor) = ((entry.device >> 32) as u32, entry.device as u32);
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
        // A snapshot does not say how many names a file has; two is enough for `cp -a` to look for the others.
        nlink: if entry.hard_link == 0 { 1 } else { 2 },
        uid: entry.uid,
        gid: entry.gid,
        rdev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
        flags: 0,
        blksize: 128 << 10,
    }
}

fn failed(error: &Error) -> Errno {
    tracing::warn!("{error}");
    Errno::EIO
}

fn answer_sized(bytes: &[u8], room: u32, reply: ReplyXattr) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

impl Mounted {
    fn entry(&self, number: INodeNo) -> Arc<Entry> {
        self.tree.lock().entry(number.0).unwrap_or_default()
    }
}

impl Filesystem for Mounted {
    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.tree.lock().look_up(dir.0, name.as_encoded_bytes()) {
            Ok(Some((number, entry))) => {
                reply.entry(&TTL, &attributes(number, &entry), Generation(0))
            }
            Ok(None) => reply.error(Errno::ENOENT),
            Err(error) => reply.error(failed(&error)),
        }
    }

    fn forget(&self, _: &Request, number: INodeNo, lookups: u64) {
        self.tree.lock().forget(number.0, lookups);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.tree.lock().entry(number.0) {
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
        let mut tree = self.tree.lock();
        let listing = match tree.list(dir.0) {
            Ok(listing) => listing,
            Err(error) => return reply.error(failed(&error)),
        };
        for place in offset..listing.len() as u64 + 2 {
            let is_full = match place.checked_sub(2).map(|place| &listing[place as usize]) {
                Some(entry) => reply.add(
                    INodeNo(tree.number_of(dir.0, entry)),
                    place + 1,
                    kind(entry),
                    sys::path_from(&entry.name),
                ),
                None => reply.add(
                    dir,
                    place + 1,
                    FileType::Directory,
                    if place == 0 { "." } else { ".." },
                ),
            };
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    /// Answers later, so that a slow holder does not hold up browsing. The kernel bounds how many wait.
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
        let (library, entry) = (self.library.clone(), self.tree.lock().entry(number.0));
        let Some(entry) = entry else { return reply.error(Errno::EIO) };
        self.runtime.spawn(async move {
            let (library, last_failure) = &mut *library.lock().await;
            if last_failure.is_some_and(|(file, at)| file == number && at.elapsed() < SULK) {
                return reply.error(Errno::EIO);
            }
            match library.read(&entry, offset, size as usize).await {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => {
                    *last_failure = Some((number, Instant::now()));
                    reply.error(failed(&error));
                }
            }
        });
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        match self
            .entry(number)
            .attributes
            .iter()
            .find(|attribute| attribute.name == name.as_encoded_bytes())
        {
            Some(attribute) => answer_sized(&attribute.value, room, reply),
            None => reply.error(Errno::NO_XATTR),
        }
    }

    fn listxattr(&self, _: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let entry = self.entry(number);
        let names: Vec<u8> = entry
            .attributes
            .iter()
            .flat_map(|attribute| attribute.name.iter().copied().chain([0]))
            .collect();
        answer_sized(&names, room, reply);
    }
}

/// Serves until `dir` is unmounted, or `stop` ends. `ready` runs once it can be read.
pub async fn serve(
    library: SnapshotReader,
    dir: &Path,
    ready: impl FnOnce(),
    stop: impl Future,
) -> io::Result<()> {
    let tree = Mutex::new(Tree::new(library.catalog(), &library.snapshots()));
    let mounted = Mounted {
        tree,
        library: Arc::new((library, None).into()),
        runtime: tokio::runtime::Handle::current(),
    };
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::FSName("p2pbackup".into()),
    ];
    let mut session = fuser::Session::new(mounted, dir, &config)?;
    let mut unmounter = session.unmount_callable();
    let running = tokio::task::spawn_blocking(move || session.run());
    ready();
    tokio::select! {
        ended = running => ended?,
        _ = stop => {
            // One that is still in use is detached instead.
            let _ = unmounter.unmount().map_err(|_| sys::detach(dir));
            Ok(())
        }
    }
}
