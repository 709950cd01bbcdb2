//! Removable drives, and a machine's view of its own disk with those that are plugged in.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{DiskState, MemoryDisk};
use crate::format::Identity;
use crate::store::disk::{Disk, DiskFile};
use crate::sys::FileId;

/// Every mount point is directly inside this.
pub const MEDIA: &str = "/simulated-media";

/// The drive at each mount point of one machine.
pub type Mounts = Arc<Mutex<BTreeMap<PathBuf, Arc<Mutex<DiskState>>>>>;

pub struct Drive {
    pub disk: Arc<Mutex<DiskState>>,
    /// The id of the store on it, once there is one.
    pub identity: Option<Identity>,
    /// Drives that take turns may share one.
    pub mount_point: PathBuf,
    pub off_site: bool,
    pub is_lost: bool,
}

pub struct WithMounts {
    pub own: Arc<dyn Disk>,
    pub mounts: Mounts,
}

impl WithMounts {
    /// The drive that a path is on and the path within it, or `None` if it is on the own disk.
    fn drive_of(&self, path: &Path) -> io::Result<Option<(MemoryDisk, PathBuf)>> {
        if !path.as_os_str().as_encoded_bytes().starts_with(MEDIA.as_bytes()) {
            return Ok(None);
        }
        // A process that has died cannot reach its drives either.
        if let Err(error) = self.own.length(Path::new("/"))
            && error.kind() != ErrorKind::NotFound
        {
            return Err(error);
        }
        let mounts = self.mounts.lock();
        let mut found = mounts.iter().filter_map(|(mount_point, drive)| {
            let inside = Path::new("/").join(path.strip_prefix(mount_point).ok()?);
            Some((MemoryDisk::new(drive), inside))
        });
        found.next().map(Some).ok_or(ErrorKind::NotFound.into())
    }

    fn on<T>(&self, path: &Path, act: impl Fn(&dyn Disk, &Path) -> io::Result<T>) -> io::Result<T> {
        match self.drive_of(path)? {
            Some((drive, inside)) => act(&drive, &inside),
            None => act(&*self.own, path),
        }
    }
}

impl Disk for WithMounts {
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.on(path, |disk, path| disk.read_at(path, offset, length))
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        self.on(path, |disk, path| disk.length(path))
    }

    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>> {
        self.on(path, |disk, path| disk.open_append(path, keep))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        match (self.drive_of(from)?, self.drive_of(to)?) {
            (None, None) => self.own.rename(from, to),
            (Some((drive, from)), Some((_, to))) => drive.rename(&from, &to),
            _ => Err(ErrorKind::CrossesDevices.into()),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.on(path, |disk, path| disk.remove(path))
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        self.on(path, |disk, path| disk.remove_tree(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        self.on(dir, |disk, dir| disk.list(dir))
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.on(dir, |disk, dir| disk.create_dir(dir))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.on(dir, |disk, dir| disk.sync_dir(dir))
    }

    fn free_space(&self, dir: &Path) -> io::Result<u64> {
        self.on(dir, |disk, dir| disk.free_space(dir))
    }

    fn capacity(&self, dir: &Path) -> io::Result<u64> {
        self.on(dir, |disk, dir| disk.capacity(dir))
    }

    fn file_id(&self, path: &Path) -> Option<FileId> {
        self.on(path, |disk, path| Ok(disk.file_id(path))).ok()?
    }
}
