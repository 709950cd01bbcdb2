//! The system calls that read a folder for a backup. Paths in it may be of any length.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use super::{database_locks, offsets};
use crate::format::pb::Attribute;
use crate::format::tree::{self, Entry, EntryKind};
use crate::sys::guard::Pulse;
use crate::sys::posix::paths::{as_path, path_bytes};
use crate::sys::stat::Volume;
use crate::sys::system::calls::{self, LONGEST_PATH, NO_ACCESS_TIME, NO_SUCH_ATTRIBUTE};
use crate::sys::{SourceFile, Stat};

/// Linux's limit for the value of an extended attribute, and for the list of a file's attributes.
const LONGEST_ATTRIBUTE: usize = 64 << 10;
/// The flags that open a directory.
pub(super) const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// An open folder. Any of its methods may hang.
pub(super) struct Files {
    root: OwnedFd,
    device: u64,
    path: PathBuf,
    /// With no links in it, and without its first slash.
    pub real_path: Vec<u8>,
}

impl Files {
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let root = fs::open(&path, FOLDER, Mode::empty()).map_err(calls::explain)?;
        let device = calls::describe(root.as_fd(), b"")?.device;
        let real_path = tree::tidy(&path_bytes(&path.canonicalize()?));
        Ok(Self { root, device, path, real_path })
    }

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
        act(dir.as_fd(), path).map_err(calls::explain)
    }

    pub fn stat(&self, path: &[u8], keeps_inodes: bool) -> io::Result<Stat> {
        Ok(self
            .at(path, calls::describe)?
            .convert(Volume { root_device: self.device, keeps_inodes }))
    }

    pub fn is_known_directory(&self, path: &[u8]) -> io::Result<bool> {
        self.at(path, calls::is_known_directory)
    }

    fn read_dir(&self, path: &[u8]) -> io::Result<fs::Dir> {
        let flags = FOLDER | OFlags::NOFOLLOW;
        Ok(fs::Dir::new(self.at(path, |dir, name| fs::openat(dir, name, flags, Mode::empty()))?)?)
    }

    pub fn list(&self, path: &[u8], pulse: &Pulse) -> io::Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        for entry in self.read_dir(path)? {
            pulse.beat();
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.to_vec()),
            }
        }
        Ok(names)
    }

    /// Whether a directory lists a name as other than a directory. This does not touch what may be
    /// mounted there.
    pub fn lists_as_file(&self, directory: &[u8], name: &[u8]) -> io::Result<bool> {
        let mut entries = self.read_dir(directory)?.map_while(Result::ok);
        let kind = entries.find(|it| it.file_name().to_bytes() == name).map(|it| it.file_type());
        Ok(!matches!(kind, None | Some(FileType::Directory | FileType::Unknown)))
    }

    /// An entry with only the link target and the extended attributes.
    pub fn describe(&self, path: &[u8], kind: EntryKind) -> io::Result<Entry> {
        let mut entry = Entry::default();
        if kind == EntryKind::Symlink {
            entry.link_target =
                self.at(path, |dir, name| fs::readlinkat(dir, name, Vec::new()))?.into_bytes();
        }
        // There is no `listxattrat` before Linux 6.13, so attributes need a whole path.
        let whole = self.path.join(as_path(path));
        let is_read = if whole.as_os_str().len() <= LONGEST_PATH {
            read_attributes(&whole, &mut entry).is_ok()
        } else {
            self.at(path, |dir, name| read_attributes(&calls::path_through(dir, name)?, &mut entry))
                .is_ok()
        };
        entry.lacks_attributes |= !is_read;
        Ok(entry)
    }

    pub fn open_file(&self, path: &[u8], keeps_inodes: bool) -> io::Result<Box<dyn SourceFile>> {
        let flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = self.at(path, |dir, name| {
            match fs::openat(dir, name, flags | NO_ACCESS_TIME, Mode::empty()) {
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
        let volume = Volume { root_device: self.device, keeps_inodes };
        Ok(Box::new(File { file, volume, may_have_holes }))
    }
}

/// Reads a file's extended attributes into `entry`, sorted by name, without following a link. It
/// fails if they cannot be listed, and marks the entry if one cannot be read.
fn read_attributes(path: &Path, entry: &mut Entry) -> rustix::io::Result<()> {
    match fs::llistxattr_query(path) {
        Ok(0) | Err(Errno::NOTSUP | Errno::NOSYS) => return Ok(()),
        other => other?,
    };
    let mut names = vec![0; LONGEST_ATTRIBUTE];
    let mut value = vec![0; LONGEST_ATTRIBUTE];
    let length = fs::llistxattr(path, &mut names)?;
    for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        match fs::lgetxattr(path, name, &mut value) {
            // macOS gives the start of a longer resource fork, and no error.
            Ok(LONGEST_ATTRIBUTE) if cfg!(target_os = "macos") => entry.lacks_attributes = true,
            Ok(length) => {
                let value = value[..length].to_vec();
                entry.attributes.push(Attribute { name: name.to_vec(), value });
            }
            // It was removed after it was listed.
            Err(NO_SUCH_ATTRIBUTE) => {}
            Err(_) => entry.lacks_attributes = true,
        }
    }
    entry.attributes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(())
}

struct File {
    file: OwnedFd,
    volume: Volume,
    /// Whether the file takes less space than its size. If not, holes are not looked for.
    may_have_holes: bool,
}

impl SourceFile for File {
    fn stat(&self) -> io::Result<Stat> {
        Ok(calls::describe(self.file.as_fd(), b"")?.convert(self.volume))
    }

    fn hold_checkpoints(&self) -> bool {
        database_locks::hold_checkpoints(self.file.as_fd())
    }

    fn is_being_written(&self) -> bool {
        database_locks::is_being_written(self.file.as_fd())
    }

    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
        offsets::read_at(&self.file, offset, length, buffer)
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
