//! An open directory in the target of a restore.
//!
//! Every call names one child of an open directory and follows no link, so that nothing outside
//! the target can change, whatever is in the snapshot or in the target.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RawMode, RenameFlags};
use rustix::io::Errno;

use super::fs::DirLock;
use super::source::FOLDER;
use crate::format::tree::{Entry, EntryKind, is_plain_name};
use crate::sys::Stat;
use crate::sys::posix::process::user_id;
use crate::sys::stat::Volume;
use crate::sys::system::calls;

/// The flags that open a file without following a link or blocking on a FIFO.
const FILE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);
/// New files are private until their own mode is set.
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);
/// The mode bits that let a directory's owner list it, change it and enter it.
const OWNER_ACCESS: u32 = 0o700;

/// An open directory, through which its children are read, created, renamed and removed.
pub struct Dir(OwnedFd);

/// Passes a name on, unless it could lead out of the directory, as `..` or `a/b` could.
fn checked(name: &[u8]) -> io::Result<&[u8]> {
    if !is_plain_name(name) {
        return Err(io::Error::other("its name is not a plain one"));
    }
    Ok(name)
}

/// Whether a directory is ours, but has a mode that keeps us from working in it.
pub(super) fn needs_unlocking(mode: u32, uid: u32) -> bool {
    mode & OWNER_ACCESS != OWNER_ACCESS && uid == user_id()
}

pub(super) fn mode_of(mode: u32) -> Mode {
    Mode::from_raw_mode(mode as RawMode)
}

impl Dir {
    /// Opens the target itself, which the user named and so may be a link.
    pub fn root(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(path, FOLDER, Mode::empty())?))
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// Opens a subdirectory.
    pub fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(fs::openat(&self.0, checked(name)?, FOLDER | OFlags::NOFOLLOW, Mode::empty())?))
    }

    /// Opens a directory any number of levels down. An empty path gives this directory again.
    pub fn descend(&self, path: &[u8]) -> io::Result<Self> {
        if path.is_empty() {
            return Ok(Self(self.0.try_clone()?));
        }
        if let Some(dir) = calls::open_beneath(self.fd(), path, FOLDER) {
            return Ok(Self(dir));
        }
        let mut dir = Self(self.0.try_clone()?);
        for name in path.split(|byte| *byte == b'/') {
            dir = dir.child(name)?;
        }
        Ok(dir)
    }

    /// Describes a child. Returns `None` if nothing has that name.
    pub fn stat(&self, name: &[u8]) -> io::Result<Option<Stat>> {
        match self.describe(checked(name)?) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(stat?)),
        }
    }

    /// Describes this directory.
    pub fn own_stat(&self) -> io::Result<Stat> {
        Ok(self.describe(b"")?)
    }

    fn describe(&self, name: &[u8]) -> rustix::io::Result<Stat> {
        let raw = calls::describe(self.fd(), name)?;
        let volume = Volume { root_device: raw.device, keeps_inodes: true };
        Ok(raw.convert(volume))
    }

    /// Whether it has nothing in it.
    pub fn is_empty(&self) -> io::Result<bool> {
        let mut entries = fs::Dir::read_from(&self.0)?.map_while(Result::ok);
        Ok(entries.all(|entry| !is_plain_name(entry.file_name().to_bytes())))
    }

    /// Whether its file system is of a kind that usually has the rules of Windows for names.
    pub fn may_limit_names(&self) -> bool {
        calls::may_limit_names(self.fd())
    }

    /// The device that this directory is on.
    pub fn device(&self) -> io::Result<u64> {
        Ok(fs::fstat(&self.0)?.st_dev as _)
    }

    /// Creates and opens a subdirectory. It is private until its own mode is set, at the very end.
    pub fn make_dir(&self, name: &[u8]) -> io::Result<Self> {
        fs::mkdirat(&self.0, checked(name)?, Mode::RWXU)?;
        self.child(name)
    }

    /// Opens a subdirectory that is already there, and makes it writable if it is ours.
    pub fn reopen_dir(&self, name: &[u8], stat: &Stat) -> io::Result<Self> {
        if needs_unlocking(stat.entry.mode, stat.entry.uid) {
            self.chmod(name, stat.entry.mode | OWNER_ACCESS)?;
        }
        self.child(name)
    }

    /// Makes this directory writable if it is ours. An earlier restore that ended with files
    /// missing may have given it a read-only mode.
    pub fn unlock(&self) -> io::Result<()> {
        let Entry { mode, uid, .. } = self.own_stat()?.entry;
        if needs_unlocking(mode, uid) {
            fs::fchmod(&self.0, mode_of(mode | OWNER_ACCESS))?;
        }
        Ok(())
    }

    pub fn lock(&self) -> Result<DirLock, TryLockError> {
        DirLock::on(self.0.try_clone().map_err(TryLockError::Error)?.into())
    }

    /// Sets a child's mode, without following a link.
    pub(super) fn chmod(&self, name: &[u8], mode: u32) -> io::Result<()> {
        Ok(calls::chmod(self.fd(), checked(name)?, mode_of(mode))?)
    }

    /// Creates an empty file. Whatever had the name is unlinked, and not written through.
    pub fn create(&self, name: &[u8]) -> io::Result<File> {
        let flags = FILE | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        self.replacing(name, || fs::openat(&self.0, name, flags, PRIVATE)).map(File::from)
    }

    /// Calls `make` to create `name`. If the name is taken, unlinks it and calls `make` again.
    fn replacing<T>(&self, name: &[u8], make: impl Fn() -> rustix::io::Result<T>) -> io::Result<T> {
        checked(name)?;
        match make() {
            Err(Errno::EXIST) => {
                self.remove(name)?;
                Ok(make()?)
            }
            made => Ok(made?),
        }
    }

    /// Opens a regular file. It is not opened for writing if it has other names, since one of
    /// those might be outside the target.
    pub fn open(&self, name: &[u8], write: bool) -> io::Result<File> {
        let access = if write { OFlags::RDWR } else { OFlags::RDONLY };
        let file = fs::openat(&self.0, checked(name)?, FILE | access, Mode::empty())?;
        let stat = fs::fstat(&file)?;
        let is_regular = FileType::from_raw_mode(stat.st_mode).is_file();
        let has_other_names = stat.st_nlink > 1;
        if !is_regular || (write && has_other_names) {
            return Err(io::Error::other("something else has taken its place"));
        }
        Ok(file.into())
    }

    pub fn read_link(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.0, checked(name)?, Vec::new())?.into_bytes())
    }

    /// Makes a symbolic link, FIFO, socket or device.
    pub fn make_special(&self, name: &[u8], entry: &Entry) -> io::Result<()> {
        let kind = match entry.kind() {
            EntryKind::Symlink => {
                return self
                    .replacing(name, || fs::symlinkat(&entry.link_target[..], &self.0, name));
            }
            EntryKind::Fifo => FileType::Fifo,
            EntryKind::Socket => FileType::Socket,
            EntryKind::CharDevice => FileType::CharacterDevice,
            EntryKind::BlockDevice => FileType::BlockDevice,
            EntryKind::File | EntryKind::Directory => return Err(Errno::INVAL.into()),
        };
        self.replacing(name, || calls::make_node(self.fd(), name, kind, entry.device))
    }

    /// Whether an error from `make_special` says that the file system has no such kind of file.
    pub fn lacks_kind(error: &io::Error, entry: &Entry) -> bool {
        let is_device = matches!(entry.kind(), EntryKind::CharDevice | EntryKind::BlockDevice);
        match Errno::from_io_error(error) {
            Some(Errno::NOSYS | Errno::NOTSUP) => true,
            // An ordinary user may make no device anywhere.
            Some(Errno::PERM) => !is_device,
            _ => false,
        }
    }

    /// Makes `name` a hard link to the file `original` in the directory `from`.
    pub fn link(&self, name: &[u8], from: &Self, original: &[u8]) -> io::Result<()> {
        let original = checked(original)?;
        self.replacing(name, || fs::linkat(&from.0, original, &self.0, name, AtFlags::empty()))
    }

    /// Moves a child into `to`. Unless `replace` is set, it fails if the new name is taken.
    pub fn rename(&self, name: &[u8], to: &Self, new_name: &[u8], replace: bool) -> io::Result<()> {
        let name = checked(name)?;
        let new_name = checked(new_name)?;
        let flags = if replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match fs::renameat_with(&self.0, name, &to.0, new_name, flags) {
            // Some file systems do not support the flags, so the check is made separately.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                if !replace && to.stat(new_name)?.is_some() {
                    return Err(Errno::EXIST.into());
                }
                Ok(fs::renameat(&self.0, name, &to.0, new_name)?)
            }
            renamed => Ok(renamed?),
        }
    }

    /// Unlinks a child that is not a directory.
    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, checked(name)?, AtFlags::empty())?)
    }

    pub fn remove_empty_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, checked(name)?, AtFlags::REMOVEDIR)?)
    }

    /// Makes all files on this file system durable that have been written and settled.
    pub fn sync_all(&self) -> io::Result<()> {
        Ok(calls::sync_file_system(self.fd())?)
    }
}
