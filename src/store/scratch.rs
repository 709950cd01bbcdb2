//! Temporary folders for one piece of work, such as a drill or a download.

use std::io;
use std::path::{Path, PathBuf};

use super::paths::Paths;
use crate::sys;

/// A folder that is removed when this is dropped.
pub trait ScratchDir: Send + Sync {
    fn path(&self) -> &Path;
}

/// A scratch folder on the real disk. Its lock shows other processes that it is in use.
pub struct Scratch {
    dir: tempfile::TempDir,
    _lock: Option<sys::DirLock>,
}

impl Scratch {
    pub fn within(parent: &Path) -> io::Result<Self> {
        let dir = tempfile::Builder::new().prefix("p2pbackup-").tempdir_in(parent)?;
        // Where locks do not work, stale folders are not removed either, so this is safe.
        let lock = sys::lock_dir(dir.path()).ok();
        Ok(Self { dir, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }
}

impl ScratchDir for Scratch {
    fn path(&self) -> &Path {
        self.dir.path()
    }
}

impl Paths {
    pub fn scratch_dir(&self) -> PathBuf {
        self.home.join("scratch")
    }

    pub fn scratch(&self) -> io::Result<Scratch> {
        match sys::create_private_dir(&self.scratch_dir()) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Scratch::within(&self.scratch_dir()),
        }
    }

    /// Removes what killed processes have left.
    pub fn remove_stale_scratch(&self) -> io::Result<()> {
        for entry in self.scratch_dir().read_dir()? {
            let path = entry?.path();
            if sys::lock_dir(&path).is_ok() {
                std::fs::remove_dir_all(path)?;
            }
        }
        Ok(())
    }
}
