//! A disk in memory that keeps no more than a real one must: in a power cut, each change that was
//! not synced may or may not survive.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::RngExt;
use rand_chacha::ChaCha20Rng;

use crate::store::disk::{Disk, DiskFile};
use crate::sys::FileId;

/// A bug planted under a holder, which the checks must catch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    /// It acknowledges a fragment before the file is synced.
    FragmentsUnsynced,
    /// It syncs the file, and acknowledges before the directory is.
    DirectoriesUnsynced,
    RecordsUnsynced,
    /// Asked to delete one fragment, it deletes a neighbour too.
    DeletesAtRandom,
}

#[derive(Default, Clone)]
struct Contents {
    bytes: Vec<u8>,
    synced: usize,
}

#[derive(Clone)]
enum Node {
    Dir,
    File(Arc<Mutex<Contents>>),
}

type Names = BTreeMap<PathBuf, Node>;

/// A change to directories, which survives whole or not at all.
struct Change {
    remove: Option<PathBuf>,
    add: Option<(PathBuf, Node)>,
}

impl Change {
    fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.remove.iter().chain(self.add.iter().map(|(path, _)| path))
    }

    fn apply(&self, names: &mut Names) {
        if let Some(path) = &self.remove {
            let inside: Vec<PathBuf> = names
                .range(path.clone()..)
                .map(|(name, _)| name.clone())
                .take_while(|name| name.starts_with(path))
                .collect();
            inside.iter().for_each(|name| drop(names.remove(name)));
        }
        names.extend(self.add.clone());
    }
}

#[derive(Default)]
pub struct Platter {
    seen: Names,
    durable: Names,
    unsynced: Vec<Change>,
    /// Handles from before the last stop do nothing.
    boot: u64,
    /// The process dies after this many more writes.
    pub fuse: Option<u32>,
    pub is_full: bool,
    pub lie: Option<Lie>,
}

impl Platter {
    pub fn new() -> Arc<Mutex<Self>> {
        let root = Names::from([("/".into(), Node::Dir)]);
        Arc::new(Mutex::new(Self { seen: root.clone(), durable: root, ..Self::default() }))
    }

    pub fn has_blown(&self) -> bool {
        self.fuse == Some(0)
    }

    /// The process ends. What it wrote stays in the kernel's hands.
    pub fn stop(&mut self) {
        (self.boot, self.fuse) = (self.boot + 1, None);
    }

    pub fn cut_power(&mut self, rng: &mut ChaCha20Rng) {
        self.stop();
        std::mem::take(&mut self.unsynced)
            .iter()
            .filter(|_| rng.random())
            .for_each(|change| change.apply(&mut self.durable));
        self.durable = without_orphans(&self.durable, |contents| {
            let mut bytes =
                contents.bytes[..rng.random_range(contents.synced..=contents.bytes.len())].to_vec();
            if rng.random() {
                bytes[contents.synced..].fill(0);
            }
            bytes
        });
        self.seen = self.durable.clone();
    }

    /// What the worst power cut would leave, but for what waits out the deletion delay.
    pub fn worst_case(&self) -> Arc<Mutex<Self>> {
        let mut names = self.durable.clone();
        self.unsynced
            .iter()
            .filter_map(|change| change.remove.clone())
            .for_each(|path| Change { remove: Some(path), add: None }.apply(&mut names));
        names.retain(|path, _| !path.parent().is_some_and(|folder| folder.ends_with("deleted")));
        let names = without_orphans(&names, |contents| contents.bytes[..contents.synced].to_vec());
        Arc::new(Mutex::new(Self { seen: names.clone(), durable: names, ..Self::default() }))
    }

    pub fn files(&self) -> impl Iterator<Item = (&Path, Vec<u8>)> {
        self.seen.iter().filter_map(|(path, node)| {
            if let Node::File(file) = node {
                Some((path.as_path(), file.lock().bytes.clone()))
            } else {
                None
            }
        })
    }

    /// Rot: the file stays, with one bit wrong.
    pub fn corrupt(&mut self, path: &Path, rng: &mut ChaCha20Rng) {
        if let Ok(file) = self.file(path) {
            let bytes = &mut file.lock().bytes;
            let place = rng.random_range(0..bytes.len().max(1));
            bytes.iter_mut().skip(place).take(1).for_each(|byte| *byte ^= 1);
        }
    }

    pub fn lose(&mut self, path: &Path) {
        let change = Change { remove: Some(path.into()), add: None };
        change.apply(&mut self.seen);
        change.apply(&mut self.durable);
    }

    fn change(&mut self, remove: Option<&Path>, add: Option<(&Path, Node)>) -> io::Result<()> {
        let parent = add.as_ref().and_then(|(path, _)| path.parent());
        if remove.into_iter().chain(parent).any(|path| !self.seen.contains_key(path)) {
            return Err(ErrorKind::NotFound.into());
        }
        let change = Change {
            remove: remove.map(Into::into),
            add: add.map(|(path, node)| (path.into(), node)),
        };
        change.apply(&mut self.seen);
        self.unsynced.push(change);
        Ok(())
    }

    fn file(&self, path: &Path) -> io::Result<Arc<Mutex<Contents>>> {
        if let Some(Node::File(file)) = self.seen.get(path) {
            Ok(file.clone())
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    fn children<'a>(&'a self, dir: &'a Path) -> impl Iterator<Item = (&'a PathBuf, &'a Node)> {
        self.seen
            .range(dir.to_owned()..)
            .take_while(move |(path, _)| path.starts_with(dir))
            .filter(move |(path, _)| path.parent() == Some(dir))
    }
}

fn without_orphans(names: &Names, mut surviving: impl FnMut(&Contents) -> Vec<u8>) -> Names {
    let mut kept = Names::new();
    for (path, node) in names {
        if path.parent().is_none_or(|parent| kept.contains_key(parent)) {
            let file = |bytes: Vec<u8>| {
                Node::File(Arc::new(Mutex::new(Contents { synced: bytes.len(), bytes })))
            };
            kept.insert(
                path.clone(),
                if let Node::File(contents) = node {
                    file(surviving(&contents.lock()))
                } else {
                    Node::Dir
                },
            );
        }
    }
    kept
}

/// One process's view of a platter.
#[derive(Clone)]
pub struct MemoryDisk {
    platter: Arc<Mutex<Platter>>,
    boot: u64,
}

impl MemoryDisk {
    pub fn new(platter: &Arc<Mutex<Platter>>) -> Self {
        Self { platter: platter.clone(), boot: platter.lock().boot }
    }

    fn read<T>(&self, look: impl FnOnce(&mut Platter) -> io::Result<T>) -> io::Result<T> {
        let mut platter = self.platter.lock();
        if platter.boot != self.boot || platter.has_blown() {
            Err(io::Error::other("the process has died"))
        } else {
            look(&mut platter)
        }
    }

    fn write<T>(&self, change: impl FnOnce(&mut Platter) -> io::Result<T>) -> io::Result<T> {
        self.read(|platter| {
            platter.fuse = platter.fuse.map(|left| left - 1);
            change(platter)
        })
    }
}

impl Disk for MemoryDisk {
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.read(|platter| {
            let file = platter.file(path)?;
            let rest = &file.lock().bytes;
            Ok(rest[(offset as usize).min(rest.len())..(offset as usize + length).min(rest.len())]
                .to_vec())
        })
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        self.read(|platter| Ok(platter.file(path)?.lock().bytes.len() as u64))
    }

    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>> {
        self.write(|platter| {
            if !keep || platter.file(path).is_err() {
                platter.change(None, Some((path, Node::File(Arc::default()))))?;
            }
            let is_in = |folder| path.parent().is_some_and(|parent| parent.ends_with(folder));
            let lies = (platter.lie == Some(Lie::FragmentsUnsynced) && is_in("incoming"))
                || (platter.lie == Some(Lie::RecordsUnsynced) && is_in("records"));
            Ok(Box::new(MemoryFile { disk: self.clone(), contents: platter.file(path)?, lies })
                as _)
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.write(|platter| {
            platter.change(Some(from), Some((to, Node::File(platter.file(from)?))))?;
            let is_deletion = platter.lie == Some(Lie::DeletesAtRandom)
                && to.parent().is_some_and(|folder| folder.ends_with("deleted"));
            let neighbour = from
                .parent()
                .filter(|_| is_deletion)
                .and_then(|folder| platter.children(folder).next().map(|(path, _)| path.clone()));
            neighbour.iter().for_each(|path| platter.lose(path));
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.write(|platter| platter.change(Some(path), None))
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        self.remove(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        self.read(|platter| {
            platter.seen.get(dir).ok_or(ErrorKind::NotFound)?;
            let length = |node: &Node| {
                if let Node::File(file) = node { file.lock().bytes.len() as u64 } else { 0 }
            };
            Ok(platter
                .children(dir)
                .map(|(path, node)| {
                    (path.file_name().unwrap().to_str().unwrap().into(), length(node))
                })
                .collect())
        })
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.read(|platter| {
            if platter.seen.contains_key(dir) {
                Err(ErrorKind::AlreadyExists.into())
            } else {
                Ok(())
            }
        })?;
        self.write(|platter| platter.change(None, Some((dir, Node::Dir))))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.write(|platter| {
            if platter.lie == Some(Lie::DirectoriesUnsynced)
                && dir.file_name().is_some_and(|name| name.len() == 1)
            {
                return Ok(());
            }
            // A change takes with it the earlier ones to the same names.
            let (mut names, mut due, mut rest) = (Vec::<PathBuf>::new(), Vec::new(), Vec::new());
            for change in std::mem::take(&mut platter.unsynced).into_iter().rev() {
                let is_above = |path: &PathBuf| change.add.is_none() && dir.starts_with(path);
                if change.paths().any(|path| {
                    path.parent() == Some(dir) || names.contains(path) || is_above(path)
                }) {
                    names.extend(change.paths().cloned());
                    due.push(change);
                } else {
                    rest.push(change);
                }
            }
            due.iter().rev().for_each(|change| change.apply(&mut platter.durable));
            platter.unsynced = rest.into_iter().rev().collect();
            Ok(())
        })
    }

    fn free_space(&self, _: &Path) -> io::Result<u64> {
        self.read(|platter| Ok(if platter.is_full { 0 } else { 1 << 40 }))
    }

    fn file_id(&self, _: &Path) -> Option<FileId> {
        None
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    contents: Arc<Mutex<Contents>>,
    lies: bool,
}

impl DiskFile for MemoryFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.disk.write(|platter| {
            let room = if platter.is_full { bytes.len() / 2 } else { bytes.len() };
            self.contents.lock().bytes.extend(&bytes[..room]);
            if platter.is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.write(|_| {
            let contents = &mut *self.contents.lock();
            contents.synced = if self.lies { 0 } else { contents.bytes.len() };
            Ok(())
        })
    }
}
