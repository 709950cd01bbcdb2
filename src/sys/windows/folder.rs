//! Opens a folder for a backup. One on a share, which may hang, is called through a guard.
//!
//! A disk that is mounted inside the folder is a junction, and so is never entered.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::paths::path_bytes;
use super::places::is_systems_own;
use super::source::Files;
use crate::format::tree::{self, Entry, EntryKind};
use crate::sys::guard::{Guard, GuardedFile, Guards, Pulse};
use crate::sys::{Mount, MountKind, Source, SourceFile, Sources, Stat};

/// This machine's real file system.
#[derive(Default)]
pub struct LocalFiles {
    guards: Guards,
}

impl Sources for LocalFiles {
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>> {
        let guard = self.guards.of(path, 0);
        let to_open = path.to_owned();
        let files = Arc::new(guard.call(move |_| Files::open(&to_open))?);
        let home = std::env::home_dir().map(|it| tree::tidy(&path_bytes(&it)).to_ascii_lowercase());
        Ok(Arc::new(Folder { guard: files.root.is_on_share().then_some(guard), files, home }))
    }

    fn hung(&self) -> Vec<PathBuf> {
        self.guards.hung().into_iter().map(|(path, _)| path).collect()
    }
}

struct Folder {
    files: Arc<Files>,
    guard: Option<Arc<Guard>>,
    /// The user's home folder, in lower case.
    home: Option<Vec<u8>>,
}

impl Folder {
    fn call<T: Send + 'static>(
        &self,
        path: &[u8],
        job: fn(&Files, &[u8], &Pulse) -> io::Result<T>,
    ) -> io::Result<T> {
        let Some(guard) = &self.guard else { return job(&self.files, path, &Pulse::new()) };
        let (files, path) = (self.files.clone(), path.to_vec());
        guard.call(move |pulse| job(&files, &path, pulse))
    }
}

impl Source for Folder {
    fn real_path(&self) -> &[u8] {
        &self.files.real_path
    }

    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        self.call(path, |files, path, _| files.stat(path))
    }

    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.call(path, Files::list)
    }

    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()> {
        if entry.kind() == EntryKind::Symlink {
            entry.link_target = self.call(path, |files, path, _| files.read_link(path))?;
        }
        Ok(())
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        let file = self.call(path, |files, path, _| files.open_file(path))?;
        let Some(guard) = self.guard.clone() else { return Ok(file) };
        Ok(Box::new(GuardedFile::new(file, guard)))
    }

    /// The system's own files are left out as those are that Linux makes up.
    fn mount_at(&self, path: &[u8]) -> Option<Mount> {
        let whole = tree::join(self.real_path(), path).to_ascii_lowercase();
        let own = Mount { kind: MountKind::Virtual, is_other_device: false, is_dir: false };
        (!path.is_empty() && is_systems_own(&whole, self.home.as_deref())).then_some(own)
    }
}
