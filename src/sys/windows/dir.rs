//! A directory in the target of a restore. `unix/dir.rs` says what each method is for.
//!
//! Every call names one child, by a name that Windows allows, and no link or junction is entered.
//! So nothing outside the target can change, whatever is in the snapshot or was in the target.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::windows::fs::{symlink_dir, symlink_file};
use std::path::Path;

use windows_sys::Win32::Foundation::ERROR_PRIVILEGE_NOT_HELD;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_NORMAL, MoveFileExW, SetFileAttributesW,
};

use super::calls::{is_one_of, patiently, succeeded, wide};
use super::fs::{DirLock, UNSUPPORTED, lock_dir, sync_dir};
use super::paths::{Verbatim, path_bytes, path_from, refused_name};
use super::stat::{describe, describe_open, open_regular, open_target};
use crate::format::tree::{self, Entry, EntryKind};
use crate::format::windows_names;
use crate::sys::Stat;
use crate::sys::marks;
use crate::sys::stat::{Raw, Volume};

#[derive(Clone)]
pub struct Dir {
    path: Verbatim,
    device: u64,
}

fn convert(raw: Raw) -> Stat {
    let volume = Volume { root_device: raw.device, keeps_inodes: true };
    raw.convert(volume)
}

/// Windows neither replaces nor removes what is read-only. So if `act` fails on such a thing, it is
/// tried again without that attribute.
#[allow(unsafe_code)]
fn despite_read_only(path: &Path, act: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let Err(error) = act() else { return Ok(()) };
    let Some(before) = path.symlink_metadata().ok().filter(|it| it.permissions().readonly()) else {
        return if error.kind() == ErrorKind::NotFound { Err(error) } else { patiently(act) };
    };
    // The attribute is that of all its names, and some of those may be outside the target.
    if describe(path)?.links > 1 {
        return Err(io::Error::other("what is there is read-only, and has other names too"));
    }
    let name = wide(path);
    // SAFETY: the path ends in a zero.
    let set = |attributes| unsafe { SetFileAttributesW(name.as_ptr(), attributes) };
    set(FILE_ATTRIBUTE_NORMAL);
    patiently(act).inspect_err(|_| {
        set(std::os::windows::fs::MetadataExt::file_attributes(&before));
    })
}

impl Dir {
    pub fn root(path: &Path) -> io::Result<Self> {
        let path = Verbatim::of(path)?;
        Self::checked(describe_open(&open_target(path.path(), 0)?)?, path)
    }

    fn checked(raw: Raw, path: Verbatim) -> io::Result<Self> {
        if !raw.entry.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        Ok(Self { path, device: raw.device })
    }

    pub(super) fn path(&self) -> &Path {
        self.path.path()
    }

    pub(super) fn path_of(&self, name: &[u8]) -> io::Result<Verbatim> {
        if !windows_names::is_allowed(name) {
            return Err(refused_name());
        }
        self.path.join(name)
    }

    pub fn child(&self, name: &[u8]) -> io::Result<Self> {
        let path = self.path_of(name)?;
        Self::checked(describe(path.path())?, path)
    }

    pub fn descend(&self, path: &[u8]) -> io::Result<Self> {
        tree::names(path).try_fold(self.clone(), |dir, name| dir.child(name))
    }

    pub fn stat(&self, name: &[u8]) -> io::Result<Option<Stat>> {
        match describe(self.path_of(name)?.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            raw => Ok(Some(convert(raw?))),
        }
    }

    pub fn own_stat(&self) -> io::Result<Stat> {
        describe_open(&open_target(self.path(), 0)?).map(convert)
    }

    pub fn is_empty(&self) -> io::Result<bool> {
        Ok(fs::read_dir(self.path())?.next().is_none())
    }

    pub fn may_limit_names(&self) -> bool {
        true
    }

    pub fn device(&self) -> io::Result<u64> {
        Ok(self.device)
    }

    pub fn make_dir(&self, name: &[u8]) -> io::Result<Self> {
        fs::create_dir(self.path_of(name)?.path())?;
        self.child(name)
    }

    /// A directory that is read-only still takes changes.
    pub fn reopen_dir(&self, name: &[u8], _stat: &Stat) -> io::Result<Self> {
        self.child(name)
    }

    pub fn unlock(&self) -> io::Result<()> {
        Ok(())
    }

    pub fn lock(&self) -> Result<DirLock, TryLockError> {
        lock_dir(self.path())
    }

    pub fn create(&self, name: &[u8]) -> io::Result<File> {
        self.replacing(name, |path| File::create_new(path))
    }

    fn replacing<T>(&self, name: &[u8], make: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
        if self.stat(name)?.is_some() {
            self.remove(name)?;
        }
        make(self.path_of(name)?.path())
    }

    pub fn open(&self, name: &[u8], write: bool) -> io::Result<File> {
        let path = self.path_of(name)?;
        let open = || open_regular(path.path(), OpenOptions::new().read(true).write(write));
        let (file, raw) = if write { patiently(open) } else { open() }?;
        if write && raw.links > 1 {
            return Err(io::Error::other("something else has taken its place"));
        }
        Ok(file)
    }

    pub fn read_link(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(path_bytes(&fs::read_link(self.path_of(name)?.path())?))
    }

    /// Makes a symbolic link or a junction. Windows has no other special files.
    pub fn make_special(&self, name: &[u8], entry: &Entry) -> io::Result<()> {
        if entry.kind() != EntryKind::Symlink {
            return Err(ErrorKind::Unsupported.into());
        }
        let target = path_from(&entry.link_target);
        // Other systems do not say what a link leads to. Only what is near is looked at.
        let is_near_dir = || !target.has_root() && self.path().join(&target).is_dir();
        self.replacing(name, |path| {
            if entry.marks & marks::JUNCTION != 0 {
                // It starts as a directory, which a failure leaves behind.
                junction::create(&target, path).inspect_err(|_| drop(fs::remove_dir(path)))
            } else if entry.marks & marks::DIRECTORY_LINK != 0 || is_near_dir() {
                symlink_dir(&target, path)
            } else {
                symlink_file(&target, path)
            }
        })?;
        // Wine says that it has made a link, and makes none.
        self.stat(name)?.map(drop).ok_or_else(|| ErrorKind::Unsupported.into())
    }

    pub fn lacks_kind(error: &io::Error, _entry: &Entry) -> bool {
        error.kind() == ErrorKind::Unsupported
            || is_one_of(error, &UNSUPPORTED)
            || is_one_of(error, &[ERROR_PRIVILEGE_NOT_HELD])
    }

    pub fn link(&self, name: &[u8], from: &Self, original: &[u8]) -> io::Result<()> {
        let original = from.path_of(original)?;
        self.replacing(name, |path| fs::hard_link(original.path(), path))
    }

    #[allow(unsafe_code, reason = "the standard library's `rename` always replaces")]
    pub fn rename(&self, name: &[u8], to: &Self, new_name: &[u8], replace: bool) -> io::Result<()> {
        let (old, new) = (self.path_of(name)?, to.path_of(new_name)?);
        let existing = to.stat(new_name)?;
        if replace && let Some(Stat { entry, .. }) = existing {
            if entry.marks & (marks::JUNCTION | marks::DIRECTORY_LINK) != 0 {
                to.remove(new_name)?;
            }
            return despite_read_only(new.path(), || fs::rename(old.path(), new.path()));
        }
        if existing.is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let (old, new) = (wide(old.path()), wide(new.path()));
        // SAFETY: both paths end in a zero.
        patiently(|| succeeded(unsafe { MoveFileExW(old.as_ptr(), new.as_ptr(), 0) }))
    }

    /// A link to a directory is removed as an empty directory is, which leaves its target alone.
    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        let path = self.path_of(name)?;
        let entry = describe(path.path())?.entry;
        if entry.marks & (marks::JUNCTION | marks::DIRECTORY_LINK) != 0 {
            return self.remove_empty_dir(name);
        }
        if entry.is_dir() {
            return Err(ErrorKind::IsADirectory.into());
        }
        despite_read_only(path.path(), || fs::remove_file(path.path()))
    }

    pub fn remove_empty_dir(&self, name: &[u8]) -> io::Result<()> {
        let path = self.path_of(name)?;
        despite_read_only(path.path(), || fs::remove_dir(path.path()))
    }

    /// Files have been flushed one by one, so only their names are left.
    pub fn sync_all(&self) -> io::Result<()> {
        sync_dir(self.path())
    }
}
