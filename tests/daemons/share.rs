//! A network share that a test controls: one flat folder, served over FUSE. It needs root.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyXattr, Request,
};

use crate::cluster::{has_own_mounts, is_root, wait_until};

pub fn can_share() -> bool {
    is_root() && Path::new("/dev/fuse").exists() && has_own_mounts()
}

#[derive(Default)]
pub struct Switches {
    /// Nothing is answered while this is set.
    pub hangs: AtomicBool,
    pub fails_attributes: AtomicBool,
    pub requests: AtomicU64,
}

struct Server {
    files: Vec<(String, String)>,
    first_inode: u64,
    switches: Arc<Switches>,
}

impl Server {
    fn take_request(&self) {
        self.switches.requests.fetch_add(1, Ordering::Relaxed);
        wait_until("the share is back", || !self.switches.hangs.load(Ordering::Relaxed));
    }

    fn contents(&self, inode: INodeNo) -> Option<&[u8]> {
        Some(self.files.get(inode.0.checked_sub(self.first_inode)? as usize)?.1.as_bytes())
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let time = UNIX_EPOCH + Duration::from_secs(1_600_000_000);
        let contents = self.contents(ino);
        FileAttr {
            ino,
            size: contents.map_or(0, <[u8]>::len) as u64,
            blocks: 8,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: if contents.is_some() { FileType::RegularFile } else { FileType::Directory },
            perm: 0o755,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.take_request();
        let Some(position) = self.files.iter().position(|(known, _)| name == &known[..]) else {
            return reply.error(Errno::ENOENT);
        };
        let attributes = self.attributes(INodeNo(self.first_inode + position as u64));
        reply.entry(&Duration::ZERO, &attributes, Generation(0));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.take_request();
        reply.attr(&Duration::ZERO, &self.attributes(inode));
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectory,
    ) {
        self.take_request();
        if let Some((name, _)) = self.files.get(from as usize) {
            let _ =
                reply.add(INodeNo(self.first_inode + from), from + 1, FileType::RegularFile, name);
        }
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        _: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.take_request();
        reply.data(self.contents(inode).unwrap().get(offset as usize..).unwrap_or_default());
    }

    fn listxattr(&self, _: &Request, _: INodeNo, _: u32, reply: ReplyXattr) {
        match self.switches.fails_attributes.load(Ordering::Relaxed) {
            true => reply.error(Errno::EIO),
            false => reply.size(0),
        }
    }
}

pub struct Share {
    point: PathBuf,
    pub switches: Arc<Switches>,
}

impl Share {
    /// The files are numbered from `first_inode`.
    pub fn mount(point: PathBuf, files: &[(&str, &str)], first_inode: u64) -> Self {
        std::fs::create_dir_all(&point).unwrap();
        let switches = Arc::new(Switches::default());
        let files = files.iter().map(|(name, text)| (name.to_string(), text.to_string())).collect();
        let server = Server { files, first_inode, switches: switches.clone() };
        let session = fuser::Session::new(server, &point, &fuser::Config::default()).unwrap();
        std::thread::spawn(move || session.run());
        Self { point, switches }
    }

    pub fn hang(&self, hangs: bool) {
        self.switches.hangs.store(hangs, Ordering::Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.hang(false);
        let _ =
            Command::new("umount").args(["--lazy", "--no-canonicalize"]).arg(&self.point).status();
    }
}
