//! Opens a folder for a backup, and sends each call to the file system that its path is on. Those
//! that may hang are called through a guard.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::source::Files;
use crate::format::tree::{self, Entry};
use crate::sys::guard::{Guard, GuardedFile, Guards, Pulse};
use crate::sys::posix::mounted::{Mounted, Table};
use crate::sys::posix::paths::{as_path, path_bytes};
use crate::sys::system::mounts;
use crate::sys::{Mount, Source, SourceFile, Sources, Stat};

/// In place of a mount's number, for a path whose links may lead anywhere.
const ANY_MOUNT: u64 = 0;

/// This machine's real file system.
#[derive(Default)]
pub struct LocalFiles {
    guards: Guards,
}

impl LocalFiles {
    /// The guard of the innermost share that an absolute path is on.
    fn guard_of(&self, table: &Table, path: &[u8]) -> Option<Arc<Guard>> {
        let mut above = tree::ancestors(path).filter_map(|point| table.get(point));
        let share = above.find(|mount| mount.may_hang)?;
        Some(self.guards.of(&Path::new("/").join(as_path(&share.point)), share.id))
    }
}

/// The mount that an absolute path is on.
fn mount_of<'a>(table: &'a Table, path: &[u8]) -> Option<&'a Mounted> {
    tree::ancestors(path).find_map(|point| table.get(point))
}

impl Sources for LocalFiles {
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>> {
        let table = mounts::table();
        let on_share = self.guard_of(&table, &tree::tidy(&path_bytes(path)));
        let guard = on_share.unwrap_or_else(|| self.guards.of(path, ANY_MOUNT));
        let to_open = path.to_owned();
        let files = Arc::new(guard.call(move |_| Files::open(to_open))?);
        let root = &files.real_path;
        let file_system = |path: &[u8]| FileSystem {
            guard: self.guard_of(&table, path),
            keeps_inodes: mount_of(&table, path).is_none_or(|mount| mount.keeps_inodes),
            mount: table.get(path).filter(|mount| !mount.is_passing).map(|mount| Mount {
                kind: mount.kind,
                is_other_device: mount_of(&table, tree::split(path).0)
                    .is_none_or(|around| around.device != mount.device),
                is_dir: true,
            }),
        };
        let inside = table
            .keys()
            .filter(|point| *point != root)
            .filter_map(|point| Some((tree::below(root, point)?.to_vec(), file_system(point))));
        Ok(Arc::new(Folder { own: file_system(root), below: inside.collect(), files }))
    }

    fn hung(&self) -> Vec<PathBuf> {
        let mut hung = self.guards.hung();
        if !hung.is_empty() {
            // A call can stay stuck after its share has been unmounted.
            let table = mounts::table();
            hung.retain(|(_, id)| *id == ANY_MOUNT || table.values().any(|mount| mount.id == *id));
        }
        hung.into_iter().map(|(path, _)| path).collect()
    }
}

struct FileSystem {
    guard: Option<Arc<Guard>>,
    keeps_inodes: bool,
    /// `None` if the folder begins further down in it.
    mount: Option<Mount>,
}

struct Folder {
    files: Arc<Files>,
    own: FileSystem,
    /// The file systems that are mounted inside the folder, by their paths in it.
    below: BTreeMap<Vec<u8>, FileSystem>,
}

impl Folder {
    fn file_system(&self, path: &[u8]) -> &FileSystem {
        if self.below.is_empty() {
            return &self.own;
        }
        tree::ancestors(path).find_map(|point| self.below.get(point)).unwrap_or(&self.own)
    }

    fn call<T: Send + 'static>(
        &self,
        path: &[u8],
        job: impl FnOnce(&Files, &[u8], &Pulse) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let Some(guard) = &self.file_system(path).guard else {
            return job(&self.files, path, &Pulse::new());
        };
        let files = self.files.clone();
        let path = path.to_vec();
        guard.call(move |pulse| job(&files, &path, pulse))
    }
}

impl Source for Folder {
    fn real_path(&self) -> &[u8] {
        &self.files.real_path
    }

    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let keeps_inodes = self.file_system(path).keeps_inodes;
        self.call(path, move |files, path, _| files.stat(path, keeps_inodes))
    }

    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.call(path, Files::list)
    }

    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()> {
        let kind = entry.kind();
        let described = self.call(path, move |files, path, _| files.describe(path, kind))?;
        entry.link_target = described.link_target;
        entry.attributes = described.attributes;
        entry.lacks_attributes = described.lacks_attributes;
        Ok(())
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        let FileSystem { guard, keeps_inodes, .. } = self.file_system(path);
        let keeps_inodes = *keeps_inodes;
        let file = self.call(path, move |files, path, _| files.open_file(path, keeps_inodes))?;
        Ok(match guard {
            Some(guard) => Box::new(GuardedFile::new(file, guard.clone())),
            None => file,
        })
    }

    fn mount_at(&self, path: &[u8]) -> Option<Mount> {
        if path.is_empty() {
            return self.own.mount;
        }
        let mount = self.below.get(path)?.mount?;
        let (directory, name) = tree::split(path);
        let name = name.to_vec();
        let is_file = self.call(directory, move |files, path, _| files.lists_as_file(path, &name));
        Some(Mount { is_dir: !is_file.unwrap_or(false), ..mount })
    }

    fn is_known_directory(&self, path: &[u8]) -> bool {
        self.call(path, |files, path, _| files.is_known_directory(path)).unwrap_or(false)
    }

    fn is_mounted(&self, path: &[u8]) -> bool {
        mounts::table().contains_key(&tree::tidy(&tree::join(self.real_path(), path)))
    }

    fn shares(&self) -> Vec<Vec<u8>> {
        let guarded = self.below.iter().filter(|(_, system)| system.guard.is_some());
        guarded.map(|(path, _)| path.clone()).collect()
    }

    fn knock(&self, share: &[u8]) {
        let Some(guard) = &self.file_system(share).guard else { return };
        let files = self.files.clone();
        let share = share.to_vec();
        guard.knock(move |pulse| drop(files.list(&share, pulse)));
    }
}
