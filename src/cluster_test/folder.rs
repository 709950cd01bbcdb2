//! A user's folders in memory. Each remembers every state that it has been in.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::format::tree::{Entry, EntryKind};
use crate::sys::{Change, FileId, OnChange, Source, SourceFile, Sources, Stat, Watch};

/// Each file's bytes, and a number that no other write has.
pub type Tree = BTreeMap<String, (Arc<Vec<u8>>, usize)>;
/// Called before each access, with its kind ("stat", "list", "open" or "read") and the path.
type AccessHook = Box<dyn FnMut(&Folder, &str, &str) + Send>;

#[derive(Clone, Default)]
pub struct Folder {
    /// Its place in `World::folders`. A snapshot has it as the nanoseconds of its root's time.
    pub id: usize,
    /// The id of the folder that it is a copy of, or else its own. To its user they are one folder.
    pub origin: usize,
    /// The files that are only in a cloud.
    pub in_cloud: Arc<Mutex<BTreeSet<String>>>,
    states: Arc<Mutex<Vec<Tree>>>,
    access_hook: Arc<Mutex<Option<AccessHook>>>,
    watchers: Arc<Mutex<Vec<Weak<OnChange>>>>,
}

/// What one machine has at each path.
#[derive(Clone, Default)]
pub struct Files {
    pub folders: Arc<Mutex<BTreeMap<PathBuf, Folder>>>,
    /// What is at every other path.
    pub elsewhere: Option<Folder>,
}

impl Files {
    pub fn at(&self, path: &Path) -> Option<Folder> {
        self.folders.lock().get(path).cloned().or_else(|| self.elsewhere.clone())
    }
}

impl Folder {
    /// A folder with these files, which goes its own way from here.
    pub fn with(id: usize, origin: usize, tree: Tree) -> Self {
        Self { id, origin, states: Arc::new(Mutex::new(vec![tree])), ..Self::default() }
    }

    /// The number of the present state. A snapshot has it as its root's time.
    pub fn version(&self) -> usize {
        self.states.lock().len()
    }

    /// The files as they were in state `version`. State 0 is empty.
    pub fn at(&self, version: usize) -> Tree {
        version.checked_sub(1).map(|index| self.states.lock()[index].clone()).unwrap_or_default()
    }

    pub fn now(&self) -> Tree {
        self.at(self.version())
    }

    /// Writes a file, or deletes it if `bytes` is `None`, and notifies the watchers.
    pub fn set(&self, path: &str, bytes: Option<Vec<u8>>) {
        self.set_unnoticed(path, bytes);
        self.notify(|| Change::At { path: path.into(), is_dir: Some(false), has_moved: false });
    }

    pub fn set_unnoticed(&self, path: &str, bytes: Option<Vec<u8>>) {
        let mut tree = self.now();
        let stamp = self.id << 20 | (self.version() + 1);
        match bytes {
            Some(bytes) => tree.insert(path.into(), (Arc::new(bytes), stamp)),
            None => tree.remove(path),
        };
        self.states.lock().push(tree);
    }

    pub fn notify(&self, change: impl Fn() -> Change) {
        self.watchers.lock().retain(|watcher| {
            let Some(notify) = watcher.upgrade() else { return false };
            notify(change());
            true
        });
    }

    /// Calls `on_change` after every change, until the result is dropped.
    pub fn watch(&self, on_change: OnChange) -> Box<dyn Watch> {
        let watcher = Arc::new(on_change);
        self.watchers.lock().push(Arc::downgrade(&watcher));
        Box::new(watcher)
    }

    /// Sets a callback that runs before each access, so a test can edit files during a scan.
    pub fn before_access(&self, hook: impl FnMut(&Folder, &str, &str) + Send + 'static) {
        *self.access_hook.lock() = Some(Box::new(hook));
    }

    fn access<T>(
        &self,
        kind: &str,
        path: &[u8],
        read: impl FnOnce(&Tree, &str) -> Option<T>,
    ) -> io::Result<T> {
        let path = str::from_utf8(path).unwrap();
        if let Some(hook) = self.access_hook.lock().as_mut() {
            hook(self, kind, path);
        }
        read(self.states.lock().last().unwrap_or(&Tree::new()), path)
            .ok_or(ErrorKind::NotFound.into())
    }
}

impl Watch for Arc<OnChange> {
    fn add(&mut self, _: &[u8]) -> bool {
        true
    }

    fn remove(&mut self, _: &[u8]) {}
}

/// The paths of all files below `dir`, relative to it.
fn inside<'a>(tree: &'a Tree, dir: &'a str) -> impl Iterator<Item = &'a str> {
    tree.keys().filter_map(move |path| {
        if dir.is_empty() { Some(&path[..]) } else { path.strip_prefix(dir)?.strip_prefix('/') }
    })
}

impl Sources for Files {
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>> {
        Ok(Arc::new(self.at(path).ok_or(ErrorKind::NotFound)?))
    }

    fn directory_id(&self, _: &Path) -> Option<FileId> {
        None
    }
}

impl Source for Folder {
    fn real_path(&self) -> &[u8] {
        b"data"
    }

    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let now = self.version();
        self.access("stat", path, |tree, path| {
            let mut entry = Entry {
                mode: 0o700,
                uid: rustix::process::geteuid().as_raw(),
                gid: rustix::process::getegid().as_raw(),
                ..Entry::default()
            };
            let Some((bytes, version)) = tree.get(path) else {
                entry.kind = EntryKind::Directory.into();
                if path.is_empty() {
                    entry.mtime_seconds = now as i64;
                    entry.mtime_nanos = self.id as u32;
                }
                return (path.is_empty() || inside(tree, path).next().is_some())
                    .then(|| Stat { entry, ..Stat::default() });
            };
            // Half of the files look freshly written, and so go into volatile packs.
            entry.mtime_seconds = if version % 2 == 0 { 0 } else { 4_000_000_000 };
            entry.stamp = *version as u64;
            let size = bytes.len() as u64;
            let is_in_cloud = self.in_cloud.lock().contains(path);
            Some(Stat { entry, size, version: *version as u64, is_in_cloud, ..Stat::default() })
        })
    }

    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.access("list", path, |tree, path| {
            Some(
                inside(tree, path)
                    .filter_map(|rest| rest.split('/').next())
                    .map(Into::into)
                    .collect::<BTreeSet<_>>()
                    .into_iter()
                    .collect(),
            )
        })
    }

    fn describe(&self, _: &[u8], _: &mut Entry) -> io::Result<()> {
        Ok(())
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        self.access("open", path, |tree, name| {
            tree.contains_key(name)
                .then(|| Box::new(OpenFile { folder: self.clone(), path: path.to_vec() }) as _)
        })
    }
}

struct OpenFile {
    folder: Folder,
    path: Vec<u8>,
}

impl SourceFile for OpenFile {
    fn stat(&self) -> io::Result<Stat> {
        self.folder.stat(&self.path)
    }

    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let bytes =
            self.folder.access("read", &self.path, |tree, path| Some(tree.get(path)?.0.clone()))?;
        let part =
            &bytes[(offset as usize).min(bytes.len())..(offset as usize + length).min(bytes.len())];
        buffer.extend(part);
        Ok(part.len())
    }
}
