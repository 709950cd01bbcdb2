//! Writing into a restore's target. Every call names one child of an open directory and follows
//! no link, so nothing outside the target can change.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;

use super::source::{convert, path_through};
use crate::format::tree::{Entry, EntryKind, is_plain_name};
use crate::sys::Stat;

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const FILE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

pub struct Dir(OwnedFd);

fn plain(name: &[u8]) -> io::Result<&[u8]> {
    is_plain_name(name)
        .then_some(name)
        .ok_or_else(|| io::Error::other("its name is not a plain one"))
}

impl Dir {
    /// Opens the target itself, which the user named and so may be a link.
    pub fn root(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(path, FOLDER, Mode::empty())?))
    }

    pub fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(fs::openat(&self.0, plain(name)?, FOLDER | OFlags::NOFOLLOW, Mode::empty())?))
    }

    pub fn descend(&self, path: &[u8]) -> io::Result<Self> {
        if path.is_empty() {
            return Ok(Self(self.0.try_clone()?));
        }
        // One call where the kernel has it and the path is short enough.
        let confined = fs::ResolveFlags::BENEATH | fs::ResolveFlags::NO_SYMLINKS;
        match fs::openat2(&self.0, path, FOLDER, Mode::empty(), confined) {
            Ok(dir) => Ok(Self(dir)),
            Err(_) => path
                .split(|byte| *byte == b'/')
                .try_fold(self.descend(b"")?, |dir, name| dir.child(name)),
        }
    }

    pub fn stat(&self, name: &[u8]) -> io::Result<Option<Stat>> {
        match fs::statat(&self.0, plain(name)?, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) => Ok(Some(convert(&stat, stat.st_dev))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub fn device(&self) -> io::Result<u64> {
        Ok(fs::fstat(&self.0)?.st_dev)
    }

    /// Private until its own mode is set, last of all.
    pub fn make_dir(&self, name: &[u8]) -> io::Result<Self> {
        fs::mkdirat(&self.0, plain(name)?, Mode::RWXU)?;
        self.child(name)
    }

    /// Opens a directory that is already there, lifting a read-only mode for the time being.
    pub fn reopen_dir(&self, name: &[u8], stat: &Stat) -> io::Result<Self> {
        if stat.entry.mode & 0o700 != 0o700 && stat.entry.uid == super::process::user_id() {
            self.chmod(name, stat.entry.mode | 0o700)?;
        }
        self.child(name)
    }

    /// Lifts a read-only mode from this directory, as a restore that ended with files missing sets it.
    pub fn unlock(&self) -> io::Result<()> {
        let stat = fs::fstat(&self.0)?;
        if stat.st_mode & 0o700 != 0o700 && stat.st_uid == super::process::user_id() {
            fs::fchmod(&self.0, Mode::from_raw_mode(stat.st_mode | 0o700))?;
        }
        Ok(())
    }

    /// Keeps other restores out for as long as the result lives.
    pub fn lock(&self) -> io::Result<File> {
        let file = File::from(self.0.try_clone()?);
        match file.try_lock() {
            Err(std::fs::TryLockError::WouldBlock) => {
                Err(io::Error::other("another restore is writing there"))
            }
            _ => Ok(file),
        }
    }

    /// `chmod` follows links, so it goes through a descriptor that was opened without doing so.
    fn chmod(&self, name: &[u8], mode: u32) -> io::Result<()> {
        let pinned = fs::openat(&self.0, plain(name)?, OFlags::PATH | FILE, Mode::empty())?;
        if FileType::from_raw_mode(fs::fstat(&pinned)?.st_mode).is_symlink() {
            return Err(Errno::LOOP.into());
        }
        let path: std::path::PathBuf = path_through(pinned.as_fd(), b"").components().collect();
        Ok(fs::chmod(path, Mode::from_raw_mode(mode))?)
    }

    /// A new, empty file. Whatever had the name is unlinked, not written through.
    pub fn create(&self, name: &[u8]) -> io::Result<File> {
        let create = || {
            fs::openat(
                &self.0,
                name,
                FILE | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
                Mode::RUSR | Mode::WUSR,
            )
        };
        self.afresh(name, create).map(File::from)
    }

    fn afresh<T>(&self, name: &[u8], make: impl Fn() -> rustix::io::Result<T>) -> io::Result<T> {
        plain(name)?;
        match make() {
            Err(Errno::EXIST) => self.remove(name).and_then(|()| Ok(make()?)),
            made => Ok(made?),
        }
    }

    pub fn open(&self, name: &[u8], write: bool) -> io::Result<File> {
        let access = if write { OFlags::RDWR } else { OFlags::RDONLY };
        let file = fs::openat(&self.0, plain(name)?, FILE | access, Mode::empty())?;
        let stat = fs::fstat(&file)?;
        match FileType::from_raw_mode(stat.st_mode).is_file() && !(write && stat.st_nlink > 1) {
            true => Ok(file.into()),
            false => Err(io::Error::other("something else has taken its place")),
        }
    }

    pub fn read_link(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.0, plain(name)?, Vec::new())?.into_bytes())
    }

    /// Makes a symbolic link, FIFO, socket or device.
    pub fn make_special(&self, name: &[u8], entry: &Entry) -> io::Result<()> {
        let kind = match entry.kind() {
            EntryKind::Symlink => {
                return self.afresh(name, || fs::symlinkat(&entry.link_target[..], &self.0, name));
            }
            EntryKind::Fifo => FileType::Fifo,
            EntryKind::Socket => FileType::Socket,
            EntryKind::CharDevice => FileType::CharacterDevice,
            EntryKind::BlockDevice => FileType::BlockDevice,
            EntryKind::File | EntryKind::Directory => return Err(Errno::INVAL.into()),
        };
        let device = fs::makedev((entry.device >> 32) as u32, entry.device as u32);
        self.afresh(name, || fs::mknodat(&self.0, name, kind, Mode::RUSR | Mode::WUSR, device))
    }

    pub fn link(&self, name: &[u8], from: &Self, original: &[u8]) -> io::Result<()> {
        let original = plain(original)?;
        self.afresh(name, || fs::linkat(&from.0, original, &self.0, name, AtFlags::empty()))
    }

    pub fn rename(&self, name: &[u8], to: &Self, new_name: &[u8], replace: bool) -> io::Result<()> {
        let (name, new_name) = (plain(name)?, plain(new_name)?);
        let flags = if replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match fs::renameat_with(&self.0, name, &to.0, new_name, flags) {
            // Some file systems know no flags.
            Err(Errno::INVAL | Errno::NOSYS) if !replace && to.stat(new_name)?.is_some() => {
                Err(Errno::EXIST.into())
            }
            Err(Errno::INVAL | Errno::NOSYS) => Ok(fs::renameat(&self.0, name, &to.0, new_name)?),
            renamed => Ok(renamed?),
        }
    }

    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, plain(name)?, AtFlags::empty())?)
    }

    pub fn remove_empty_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, plain(name)?, AtFlags::REMOVEDIR)?)
    }

    /// Makes all that was written to this file system durable.
    pub fn sync_all(&self) -> io::Result<()> {
        Ok(fs::syncfs(&self.0)?)
    }
}

/// Sets owners, attributes, modes and times, and counts what it could not set.
#[derive(Default)]
pub struct Finisher {
    unset: Mutex<BTreeMap<&'static str, u64>>,
    /// Set once a directory is met whose default ACL new files would inherit.
    inherits_acls: AtomicBool,
}

enum Object<'a> {
    Open(BorrowedFd<'a>),
    Named(&'a Dir, &'a [u8]),
}

impl Finisher {
    pub fn notice_existing(&self, dir: &Dir) {
        if fs::fgetxattr_query(&dir.0, ACLS[1]).is_ok() {
            self.inherits_acls.store(true, Ordering::Relaxed);
        }
    }

    pub fn file(&self, file: &File, entry: &Entry) {
        self.apply(&Object::Open(file.as_fd()), entry);
    }

    pub fn dir(&self, dir: &Dir, entry: &Entry) {
        self.apply(&Object::Open(dir.0.as_fd()), entry);
    }

    pub fn special(&self, dir: &Dir, name: &[u8], entry: &Entry) {
        self.apply(&Object::Named(dir, name), entry);
    }

    pub fn note(&self, what: &'static str) {
        *self.unset.lock().entry(what).or_default() += 1;
    }

    /// What could not be set, and on how many entries.
    pub fn unset(&self) -> BTreeMap<&'static str, u64> {
        self.unset.lock().clone()
    }

    /// The order matters: a change of owner clears capabilities and set-id bits, and attributes
    /// need a file that is still writable.
    fn apply(&self, object: &Object, entry: &Entry) {
        let valid = |id: u32| Some(id).filter(|id| *id != u32::MAX);
        let (uid, gid) = (valid(entry.uid).map(Uid::from_raw), valid(entry.gid).map(Gid::from_raw));
        let mut mode = entry.mode & 0o7777;
        if object.chown(uid, gid).is_err() {
            self.note("owner");
            // A set-id bit must not pass to whoever happens to restore the file.
            mode &= if entry.uid == super::process::user_id() { !0 } else { !0o4000 };
            mode &= if object.chown(None, gid).is_ok() || entry.is_dir() { !0 } else { !0o2000 };
        }
        if self.inherits_acls.load(Ordering::Relaxed)
            && let Object::Open(fd) = object
        {
            ACLS.iter().for_each(|name| _ = fs::fremovexattr(fd, *name));
        }
        // An ACL can take away the write permission that the other attributes need.
        let (acls, others): (Vec<_>, Vec<_>) =
            entry.attributes.iter().partition(|a| a.name.starts_with(b"system."));
        if others
            .iter()
            .chain(&acls)
            .filter(|a| object.set_attribute(&a.name, &a.value).is_err())
            .count()
            > 0
        {
            self.note("extended attributes");
        }
        if entry.kind() != EntryKind::Symlink && object.chmod(mode).is_err() {
            self.note("mode");
        }
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            last_modification: Timespec {
                tv_sec: entry.mtime_seconds,
                tv_nsec: entry.mtime_nanos.into(),
            },
        };
        if object.set_times(&times).is_err() {
            self.note("time");
        }
    }
}

impl Object<'_> {
    fn chown(&self, uid: Option<Uid>, gid: Option<Gid>) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => fs::fchown(fd, uid, gid),
            Self::Named(dir, name) => {
                fs::chownat(&dir.0, *name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn set_attribute(&self, key: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => fs::fsetxattr(fd, key, value, XattrFlags::empty()),
            Self::Named(dir, name) => {
                fs::lsetxattr(path_through(dir.0.as_fd(), name), key, value, XattrFlags::empty())
            }
        }
    }

    fn chmod(&self, mode: u32) -> io::Result<()> {
        match self {
            Self::Open(fd) => Ok(fs::fchmod(fd, Mode::from_raw_mode(mode))?),
            Self::Named(dir, name) => dir.chmod(name, mode),
        }
    }

    fn set_times(&self, times: &Timestamps) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => fs::futimens(fd, times),
            Self::Named(dir, name) => {
                fs::utimensat(&dir.0, *name, times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }
}
