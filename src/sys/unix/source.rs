//! Reads a folder on a Linux file system for a backup. Paths in it may be of any length.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use super::paths::as_path;
use super::{sparse, stat};
use crate::format::pb::Attribute;
use crate::format::tree::{Entry, EntryKind};
use crate::sys::{Source, SourceFile, Sources, Stat};

/// The longest path given to the kernel. It is under PATH_MAX, with room for `/proc/self/fd/N/`.
const LONGEST_PATH: usize = 4000;
/// Linux's limit for the value of an extended attribute, and for the list of a file's attributes.
const LONGEST_ATTRIBUTE: usize = 64 << 10;
/// The flags that open a directory.
pub(super) const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// This machine's real file system.
pub struct LocalFiles;

impl Sources for LocalFiles {
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>> {
        let root = fs::open(path, FOLDER, Mode::empty())?;
        let device = fs::fstat(&root)?.st_dev;
        Ok(Arc::new(Folder { root, device, path: path.to_owned() }))
    }
}

struct Folder {
    root: OwnedFd,
    device: u64,
    path: PathBuf,
}

impl Folder {
    /// Calls `act` with an open directory, and a path from there that is short enough for the
    /// kernel. For a long path, that means opening directories along the way.
    fn at<T>(
        &self,
        mut path: &[u8],
        act: impl FnOnce(BorrowedFd, &[u8]) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        let mut ancestor: Option<OwnedFd> = None;
        while path.len() > LONGEST_PATH {
            let last_slash = path[..LONGEST_PATH].iter().rposition(|byte| *byte == b'/');
            let cut = last_slash.ok_or(Errno::NAMETOOLONG)?;
            let dir = ancestor.as_ref().unwrap_or(&self.root);
            ancestor = Some(fs::openat(dir, &path[..cut], FOLDER, Mode::empty())?);
            path = &path[cut + 1..];
        }
        let dir = ancestor.as_ref().unwrap_or(&self.root);
        let path = if path.is_empty() { b"." } else { path };
        Ok(act(dir.as_fd(), path)?)
    }
}

impl Source for Folder {
    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let raw = self.at(path, |dir, name| fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW))?;
        Ok(stat::convert(&raw, self.device))
    }

    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let flags = FOLDER | OFlags::NOFOLLOW;
        let dir = self.at(path, |dir, name| fs::openat(dir, name, flags, Mode::empty()))?;
        let mut names = Vec::new();
        for entry in fs::Dir::new(dir)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.to_vec()),
            }
        }
        Ok(names)
    }

    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()> {
        if entry.kind() == EntryKind::Symlink {
            entry.link_target =
                self.at(path, |dir, name| fs::readlinkat(dir, name, Vec::new()))?.into_bytes();
        }
        // There is no `listxattrat` before Linux 6.13, so attributes need a whole path.
        let whole = self.path.join(as_path(path));
        entry.attributes = if whole.as_os_str().len() <= LONGEST_PATH {
            read_attributes(&whole)?
        } else {
            self.at(path, |dir, name| read_attributes(&path_through(dir, name)))?
        };
        Ok(())
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        let flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = self.at(path, |dir, name| {
            match fs::openat(dir, name, flags | OFlags::NOATIME, Mode::empty()) {
                // Only a file's owner may read it without changing its access time.
                Err(Errno::PERM) => fs::openat(dir, name, flags, Mode::empty()),
                opened => opened,
            }
        })?;
        let stat = fs::fstat(&file)?;
        if !FileType::from_raw_mode(stat.st_mode).is_file() {
            return Err(io::Error::other("it is no longer a regular file"));
        }
        let may_have_holes = (stat.st_blocks as u64).saturating_mul(512) < stat.st_size as u64;
        Ok(Box::new(File { file, root_device: self.device, may_have_holes }))
    }
}

/// A path to `name` in an open directory, for calls that take no descriptor.
pub(super) fn path_through(dir: BorrowedFd, name: &[u8]) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", dir.as_raw_fd())).join(as_path(name))
}

/// Reads a file's extended attributes, sorted by name, without following a link.
fn read_attributes(path: &Path) -> rustix::io::Result<Vec<Attribute>> {
    match fs::llistxattr_query(path) {
        Ok(0) | Err(Errno::NOTSUP | Errno::NOSYS) => return Ok(Vec::new()),
        other => other?,
    };
    let mut names = vec![0; LONGEST_ATTRIBUTE];
    let mut value = vec![0; LONGEST_ATTRIBUTE];
    let length = fs::llistxattr(path, &mut names)?;
    let mut attributes = Vec::new();
    for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        match fs::lgetxattr(path, name, &mut value) {
            Ok(length) => {
                attributes.push(Attribute { name: name.to_vec(), value: value[..length].to_vec() })
            }
            // It was removed after it was listed.
            Err(Errno::NODATA) => {}
            Err(error) => return Err(error),
        }
    }
    attributes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(attributes)
}

struct File {
    file: OwnedFd,
    root_device: u64,
    /// Whether the file takes less space than its size. If not, holes are not looked for.
    may_have_holes: bool,
}

impl SourceFile for File {
    fn stat(&self) -> io::Result<Stat> {
        Ok(stat::convert(&fs::fstat(&self.file)?, self.root_device))
    }

    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
        sparse::read_at(&self.file, offset, length, buffer)
    }

    fn data_from(&self, offset: u64, size: u64) -> Range<u64> {
        if !self.may_have_holes {
            return offset..size;
        }
        match fs::seek(&self.file, SeekFrom::Data(offset)) {
            Ok(start) => {
                let end = fs::seek(&self.file, SeekFrom::Hole(start)).unwrap_or(size);
                start.min(size)..end.min(size)
            }
            // The rest of the file is one hole.
            Err(Errno::NXIO) => size..size,
            Err(_) => offset..size,
        }
    }
}
