//! Every file operation on a home or a store, behind a trait so that tests can make the disk lie,
//! and the one durable write.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use crate::format::FormatError;
use crate::format::escape::shown_path;
use crate::sys::{self, FileId};

pub const TEMPORARY: &str = ".tmp";

/// Errors name the path. Nothing written is durable until it and its directory are synced.
pub trait Disk: Send + Sync {
    /// Up to `length` bytes, and fewer only at the end of the file.
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    fn length(&self, path: &Path) -> io::Result<u64>;
    /// Opens a file to append to, emptying it first unless `keep`.
    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn remove_tree(&self, path: &Path) -> io::Result<()>;
    /// The name and length of everything in a directory, sorted; or an error, never a part.
    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>>;
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    fn free_space(&self, dir: &Path) -> io::Result<u64>;
    fn file_id(&self, path: &Path) -> Option<FileId>;
}

pub trait DiskFile: Send {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// `None` for a file that is not there. Any other failure is still one.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Newer data has its own kind, because it must never be cleared away as damage.
pub fn unreadable(path: &Path, error: &FormatError) -> io::Error {
    let kind = if matches!(error, FormatError::Newer { .. }) {
        ErrorKind::Unsupported
    } else {
        ErrorKind::InvalidData
    };
    io::Error::new(kind, format!("{}: {error}", shown_path(path)))
}

impl dyn Disk + '_ {
    pub fn read(&self, path: &Path, limit: usize) -> io::Result<Vec<u8>> {
        match self.length(path)? {
            length if length > limit as u64 => Err(io::Error::new(
                ErrorKind::InvalidData,
                format!("{} is over {limit} bytes long", shown_path(path)),
            )),
            length => self.read_at(path, 0, length as usize),
        }
    }

    /// After a crash the file has its old contents or the new, and once this returns, the new.
    pub fn write_durably(&self, path: &Path, parts: &[&[u8]]) -> io::Result<()> {
        let mut name = path.as_os_str().to_owned();
        name.push(TEMPORARY);
        let temporary = Path::new(&name);
        let written = self.open_append(temporary, false).and_then(|mut file| {
            parts.iter().try_for_each(|part| file.append(part))?;
            file.sync()
        });
        written
            .and_then(|()| self.publish(temporary, path))
            .inspect_err(|_| _ = self.remove(temporary))
    }

    /// The second half of a durable write, for a file that has been synced.
    pub fn publish(&self, temporary: &Path, path: &Path) -> io::Result<()> {
        self.rename(temporary, path)?;
        self.sync_dir(parent(path))
    }

    /// Makes a directory and those above it, durably.
    pub fn ensure_dir(&self, dir: &Path) -> io::Result<()> {
        match self.create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound && parent(dir) != dir => {
                self.ensure_dir(parent(dir))?;
                self.create_dir(dir)?;
            }
            other => other?,
        }
        self.sync_dir(parent(dir))
    }

    pub fn discard(&self, path: &Path) -> io::Result<()> {
        optional(self.remove(path)).map(drop)
    }
}

pub struct OsDisk;

fn naming<T>(action: &str, path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot {action} {}: {error}", shown_path(path)))
    })
}

impl Disk for OsDisk {
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        naming(
            "read",
            path,
            File::open(path).and_then(|file| sys::read_at(file, offset, length, &mut bytes)),
        )?;
        Ok(bytes)
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        naming("read", path, path.metadata().map(|meta| meta.len()))
    }

    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>> {
        let file =
            naming("write", path, sys::private_file().append(keep).truncate(!keep).open(path))?;
        Ok(Box::new(OsFile { file, path: path.to_owned() }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        naming("write", to, fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        naming("remove", path, fs::remove_file(path))
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        naming("remove", path, fs::remove_dir_all(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        let mut found = Vec::new();
        for entry in naming("list", dir, dir.read_dir())? {
            let entry = naming("list", dir, entry)?;
            if let Some(meta) = naming("list", dir, optional(entry.metadata()))? {
                found.push((entry.file_name().to_string_lossy().into_owned(), meta.len()));
            }
        }
        found.sort_unstable();
        Ok(found)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        naming("create", dir, sys::create_private_dir(dir))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        naming("sync", dir, sys::sync_dir(dir))
    }

    fn free_space(&self, dir: &Path) -> io::Result<u64> {
        naming("measure", dir, sys::free_space(dir))
    }

    fn file_id(&self, path: &Path) -> Option<FileId> {
        sys::file_id(path)
    }
}

struct OsFile {
    file: File,
    path: std::path::PathBuf,
}

impl DiskFile for OsFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        naming(
            "write",
            &self.path,
            bytes.chunks(sys::WRITE).try_for_each(|piece| self.file.write_all(piece)),
        )
    }

    fn sync(&mut self) -> io::Result<()> {
        naming("sync", &self.path, self.file.sync_data())
    }
}
