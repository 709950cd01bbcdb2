//! A folder on a Linux file system, as a `Source`.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::format::pb::Attribute;
use crate::format::tree::{Entry, EntryKind};
use crate::sys::{Source, SourceFile, Sources, Stat};

/// Safely under PATH_MAX, with room for `/proc/self/fd/N/`.
const LONGEST_PATH: usize = 4000;
/// Linux allows no longer a value, or list of names.
const LONGEST_ATTRIBUTE: usize = 64 << 10;
const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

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
    /// Reaches a path of any length, in strides that the kernel accepts.
    fn at<T>(
        &self,
        mut path: &[u8],
        act: impl FnOnce(BorrowedFd, &[u8]) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        let mut stride: Option<OwnedFd> = None;
        while path.len() > LONGEST_PATH {
            let cut = path[..LONGEST_PATH]
                .iter()
                .rposition(|byte| *byte == b'/')
                .ok_or(Errno::NAMETOOLONG)?;
            stride = Some(fs::openat(
                stride.as_ref().unwrap_or(&self.root),
                &path[..cut],
                FOLDER,
                Mode::empty(),
            )?);
            path = &path[cut + 1..];
        }
        Ok(act(
            stride.as_ref().unwrap_or(&self.root).as_fd(),
            if path.is_empty() { b"." } else { path },
        )?)
    }
}

impl Source for Folder {
    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        Ok(convert(
            &self.at(path, |dir, name| fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW))?,
            self.device,
        ))
    }

    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let dir = self.at(path, |dir, name| {
            fs::openat(dir, name, FOLDER | OFlags::NOFOLLOW, Mode::empty())
        })?;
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
        let whole = self.path.join(OsStr::from_bytes(path));
        entry.attributes = match whole.as_os_str().len() <= LONGEST_PATH {
            true => attributes(&whole)?,
            false => self.at(path, |dir, name| attributes(&path_through(dir, name)))?,
        };
        Ok(())
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        let flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = self.at(path, |dir, name| {
            match fs::openat(dir, name, flags | OFlags::NOATIME, Mode::empty()) {
                Err(Errno::PERM) => fs::openat(dir, name, flags, Mode::empty()),
                opened => opened,
            }
        })?;
        let stat = fs::fstat(&file)?;
        if !FileType::from_raw_mode(stat.st_mode).is_file() {
            return Err(io::Error::other("it is no longer a regular file"));
        }
        let may_have_holes = (stat.st_blocks as u64).saturating_mul(512) < stat.st_size as u64;
        Ok(Box::new(File { file, device: self.device, may_have_holes }))
    }
}

/// A path to `name` in an open directory, for calls that take no descriptor.
pub(super) fn path_through(dir: BorrowedFd, name: &[u8]) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", dir.as_raw_fd())).join(OsStr::from_bytes(name))
}

fn attributes(path: &Path) -> rustix::io::Result<Vec<Attribute>> {
    match fs::llistxattr_query(path) {
        Ok(0) | Err(Errno::NOTSUP | Errno::NOSYS) => return Ok(Vec::new()),
        other => other?,
    };
    let (mut names, mut value) = (vec![0; LONGEST_ATTRIBUTE], vec![0; LONGEST_ATTRIBUTE]);
    let length = fs::llistxattr(path, &mut names)?;
    let mut attributes = Vec::new();
    for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        match fs::lgetxattr(path, name, &mut value) {
            Ok(length) => {
                attributes.push(Attribute { name: name.to_vec(), value: value[..length].to_vec() })
            }
            Err(Errno::NODATA) => {}
            Err(error) => return Err(error),
        }
    }
    attributes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(attributes)
}

fn digest(words: &[u64]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    words.iter().for_each(|word| _ = hasher.update(&word.to_le_bytes()));
    u64::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0]).max(1)
}

#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between architectures")]
pub(super) fn convert(stat: &fs::Stat, root_device: u64) -> Stat {
    let kind = match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => EntryKind::File,
        FileType::Directory => EntryKind::Directory,
        FileType::Symlink => EntryKind::Symlink,
        FileType::Fifo => EntryKind::Fifo,
        FileType::CharacterDevice => EntryKind::CharDevice,
        FileType::BlockDevice => EntryKind::BlockDevice,
        FileType::Socket | FileType::Unknown => EntryKind::Socket,
    };
    let (device, inode) = (stat.st_dev as u64, stat.st_ino as u64);
    let times = [
        stat.st_mtime as u64,
        stat.st_mtime_nsec as u64,
        stat.st_ctime as u64,
        stat.st_ctime_nsec as u64,
    ];
    let version = digest(&[inode, stat.st_size as u64, times[0], times[1], times[2], times[3]]);
    let is_dir = kind == EntryKind::Directory;
    let entry = Entry {
        kind: kind.into(),
        mode: stat.st_mode & 0o7777,
        uid: stat.st_uid,
        gid: stat.st_gid,
        mtime_seconds: stat.st_mtime as i64,
        mtime_nanos: (stat.st_mtime_nsec as u32).min(999_999_999),
        device: u64::from(fs::major(stat.st_rdev)) << 32 | u64::from(fs::minor(stat.st_rdev)),
        // A disk's device number can change at each boot, which must not change the tree.
        hard_link: if stat.st_nlink > 1 && !is_dir {
            digest(&[device ^ root_device, inode])
        } else {
            0
        },
        stamp: if is_dir || within_one_tick(stat.st_ctime as i64, stat.st_ctime_nsec as u32) {
            0
        } else {
            version
        },
        ..Entry::default()
    };
    Stat { entry, size: stat.st_size as u64, id: (device, inode), version }
}

/// Whether another change, made now, could leave the file with this same change time.
fn within_one_tick(seconds: i64, nanos: u32) -> bool {
    let tick = if nanos == 0 { 2.0 } else { 0.011 };
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Realtime);
    (now.tv_sec.saturating_sub(seconds) as f64 + (now.tv_nsec as f64 - f64::from(nanos)) / 1e9)
        .abs()
        < tick
}

struct File {
    file: OwnedFd,
    device: u64,
    may_have_holes: bool,
}

impl SourceFile for File {
    fn stat(&self) -> io::Result<Stat> {
        Ok(convert(&fs::fstat(&self.file)?, self.device))
    }

    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
        super::fs::read_at(&self.file, offset, length, buffer)
    }

    fn data_from(&self, offset: u64, size: u64) -> Range<u64> {
        if !self.may_have_holes {
            return offset..size;
        }
        match fs::seek(&self.file, SeekFrom::Data(offset)) {
            Ok(start) => {
                start.min(size)
                    ..fs::seek(&self.file, SeekFrom::Hole(start)).unwrap_or(size).min(size)
            }
            Err(Errno::NXIO) => size..size,
            Err(_) => offset..size,
        }
    }
}
