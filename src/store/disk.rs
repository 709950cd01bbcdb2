//! File operations on a home or a fragment store, and the program's one durable write.
//!
//! The operations are behind a trait so that tests can simulate crashes and failing disks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::format::FormatError;
use crate::format::escape::shown_path;
use crate::sys::{self, FileId};

/// Added to a file's name while a durable write of it is in progress.
pub const TEMPORARY_SUFFIX: &str = ".tmp";

/// A file system. Errors name the path. Nothing written is durable until the file and its directory
/// are synced.
pub trait Disk: Send + Sync {
    /// Reads `length` bytes, or fewer only at the end of the file.
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    fn length(&self, path: &Path) -> io::Result<u64>;
    /// Opens or creates a file to append to. It is emptied first unless `keep` is set.
    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn remove_tree(&self, path: &Path) -> io::Result<()>;
    /// Returns the name and length of every entry, sorted by name. It fails rather than return an
    /// incomplete list.
    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>>;
    /// Goes through the names alone, in any order, which is several times quicker.
    fn each_name(&self, dir: &Path, visit: &mut dyn FnMut(&str)) -> io::Result<()> {
        self.list(dir)?.iter().for_each(|(name, _)| visit(name));
        Ok(())
    }
    /// When a name in `dir` last came or went, if the file system tells.
    fn modified(&self, _dir: &Path) -> Option<SystemTime> {
        None
    }
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    fn free_space(&self, dir: &Path) -> io::Result<u64>;
    /// The size of the whole disk that `dir` is on.
    fn capacity(&self, dir: &Path) -> io::Result<u64>;
    /// Identifies a file and the device that it is on, or returns `None` if it cannot be examined.
    fn file_id(&self, path: &Path) -> Option<FileId>;
}

/// A file that is open for appending.
pub trait DiskFile: Send {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    /// Says that what has been synced will not be read soon, so it need not stay in memory.
    fn leave_cache(&self) {}
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Turns a "not found" error into `None`, and leaves other errors as they are.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Whether the error means that the disk, or the user's disk quota, is full.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// The error for a file that cannot be decoded. Damage is `InvalidData`. A newer format is
/// `Unsupported`, because such a file must never be removed as damaged.
pub fn unreadable(path: &Path, error: &FormatError) -> io::Error {
    let kind = if matches!(error, FormatError::Newer { .. }) {
        ErrorKind::Unsupported
    } else {
        ErrorKind::InvalidData
    };
    io::Error::new(kind, format!("{}: {error}", shown_path(path)))
}

impl dyn Disk + '_ {
    /// Reads a whole file. One that is longer than `limit` counts as damaged.
    pub fn read(&self, path: &Path, limit: usize) -> io::Result<Vec<u8>> {
        let length = self.length(path)?;
        if length > limit as u64 {
            let message = format!("{} is over {limit} bytes long", shown_path(path));
            return Err(io::Error::new(ErrorKind::InvalidData, message));
        }
        self.read_at(path, 0, length as usize)
    }

    /// Replaces a file's contents with `parts`, one after another. A crash leaves either the old
    /// contents or the new, and once this has returned, it leaves the new.
    pub fn write_durably(&self, path: &Path, parts: &[&[u8]]) -> io::Result<()> {
        let mut name = path.as_os_str().to_owned();
        name.push(TEMPORARY_SUFFIX);
        let temporary = Path::new(&name);
        let written = self
            .write_and_sync(temporary, parts)
            .and_then(|()| self.rename_durably(temporary, path));
        if written.is_err() {
            let _ = self.remove(temporary);
        }
        written
    }

    fn write_and_sync(&self, path: &Path, parts: &[&[u8]]) -> io::Result<()> {
        let mut file = self.open_append(path, false)?;
        for part in parts {
            file.append(part)?;
        }
        file.sync()
    }

    /// Renames a file that has been synced, and syncs the directory that it is now in.
    pub fn rename_durably(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.rename(from, to)?;
        self.sync_dir(parent(to))
    }

    /// Creates a directory and any missing parents, durably. Does nothing if it exists.
    pub fn ensure_dir(&self, dir: &Path) -> io::Result<()> {
        match self.create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound && parent(dir) != dir => {
                self.ensure_dir(parent(dir))?;
                // Another task may have made it meanwhile.
                match self.create_dir(dir) {
                    Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                    other => other?,
                }
            }
            other => other?,
        }
        self.sync_dir(parent(dir))
    }

    /// Removes a file if it exists.
    pub fn discard(&self, path: &Path) -> io::Result<()> {
        optional(self.remove(path))?;
        Ok(())
    }
}

/// The real file system.
pub struct OsDisk;

/// Adds to an error what was being done, and to which path.
fn with_context<T>(action: &str, path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot {action} {}: {error}", shown_path(path)))
    })
}

impl Disk for OsDisk {
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| sys::read_at(file, offset, length, &mut bytes));
        with_context("read", path, read)?;
        Ok(bytes)
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        with_context("read", path, path.metadata().map(|meta| meta.len()))
    }

    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>> {
        let opened = sys::private_file().append(keep).truncate(!keep).open(path);
        let file = with_context("write", path, opened)?;
        Ok(Box::new(OsFile { file, path: path.to_owned() }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        with_context("write", to, sys::rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        with_context("remove", path, sys::remove_file(path))
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        with_context("remove", path, fs::remove_dir_all(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        let mut found = Vec::new();
        for entry in with_context("list", dir, dir.read_dir())? {
            let entry = with_context("list", dir, entry)?;
            // An entry that was removed after the directory was read is skipped.
            if let Some(meta) = with_context("list", dir, optional(entry.metadata()))? {
                found.push((entry.file_name().to_string_lossy().into_owned(), meta.len()));
            }
        }
        found.sort_unstable();
        Ok(found)
    }

    fn each_name(&self, dir: &Path, visit: &mut dyn FnMut(&str)) -> io::Result<()> {
        for entry in with_context("list", dir, dir.read_dir())? {
            visit(&with_context("list", dir, entry)?.file_name().to_string_lossy());
        }
        Ok(())
    }

    fn modified(&self, dir: &Path) -> Option<SystemTime> {
        dir.metadata().and_then(|meta| meta.modified()).ok()
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        with_context("create", dir, sys::create_private_dir(dir))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        with_context("sync", dir, sys::sync_dir(dir))
    }

    fn free_space(&self, dir: &Path) -> io::Result<u64> {
        with_context("measure", dir, sys::free_space(dir))
    }

    fn capacity(&self, dir: &Path) -> io::Result<u64> {
        with_context("measure", dir, sys::disk_size(dir))
    }

    fn file_id(&self, path: &Path) -> Option<FileId> {
        sys::file_id(path)
    }
}

struct OsFile {
    file: File,
    path: PathBuf,
}

impl DiskFile for OsFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(sys::WRITE) {
            with_context("write", &self.path, self.file.write_all(piece))?;
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        with_context("sync", &self.path, sys::sync_file(&self.file))
    }

    fn leave_cache(&self) {
        sys::leave_cache(&self.file);
    }
}
