//! A disk in memory that keeps no more than a real one must: in a power cut, each change that was
//! not synced may or may not survive.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::RngExt;
use rand_chacha::ChaCha20Rng;

use crate::store::disk::{Disk, DiskFile};
use crate::sys::FileId;

/// A bug planted under a holder, which the checks must catch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PlantedBug {
    /// It acknowledges a fragment before the file is synced.
    FragmentsUnsynced,
    /// It syncs the file, and acknowledges before the directory is.
    DirectoriesUnsynced,
    /// It acknowledges a record before the file is synced.
    RecordsUnsynced,
    /// Asked to delete one fragment, it deletes a neighbour too.
    DeletesAtRandom,
}

#[derive(Default, Clone)]
struct Contents {
    bytes: Vec<u8>,
    /// How many of the bytes are sure to survive a power cut.
    synced: usize,
    /// The hash of those, once it has been asked for.
    hash: Option<blake3::Hash>,
}

#[derive(Clone)]
enum Node {
    Dir,
    File(Arc<Mutex<Contents>>),
}

/// Paths are kept as text, since comparing them as paths would take half of a story's time.
type Names = BTreeMap<String, Node>;

/// A path as it is kept: without a slash at its end, so that the root is empty.
fn name_of(path: &Path) -> &str {
    path.to_str().unwrap().trim_end_matches('/')
}

fn parent_of(name: &str) -> Option<&str> {
    name.rsplit_once('/').map(|(parent, _)| parent)
}

fn is_within(name: &str, dir: &str) -> bool {
    name.strip_prefix(dir).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Everything below a directory, parents first.
fn below<'a>(
    names: &'a Names,
    dir: &str,
) -> impl Iterator<Item = (&'a String, &'a Node)> + use<'a> {
    // '0' is the character after '/'.
    names.range(format!("{dir}/")..format!("{dir}0"))
}

/// A change to directories, which survives whole or not at all.
struct Change {
    remove: Option<String>,
    add: Option<(String, Node)>,
}

impl Change {
    fn paths(&self) -> impl Iterator<Item = &String> {
        self.remove.iter().chain(self.add.iter().map(|(path, _)| path))
    }

    fn apply(&self, names: &mut Names) {
        if let Some(path) = &self.remove {
            let inside: Vec<String> = below(names, path).map(|(name, _)| name.clone()).collect();
            for name in inside.iter().chain([path]) {
                names.remove(name);
            }
        }
        names.extend(self.add.clone());
    }
}

/// The contents of one machine's disk, which outlive the processes that use it.
#[derive(Default)]
pub struct DiskState {
    /// The files and directories that a running process sees.
    visible: Names,
    /// The files and directories as of their last sync.
    durable: Names,
    unsynced: Vec<Change>,
    /// Counts the stops. Handles from before the last stop fail.
    boot: u64,
    /// The process dies after this many more writes.
    pub writes_until_crash: Option<u32>,
    pub is_full: bool,
    pub planted_bug: Option<PlantedBug>,
}

impl DiskState {
    pub fn new() -> Arc<Mutex<Self>> {
        let root = Names::from([(String::new(), Node::Dir)]);
        Arc::new(Mutex::new(Self { visible: root.clone(), durable: root, ..Self::default() }))
    }

    pub fn has_crashed(&self) -> bool {
        self.writes_until_crash == Some(0)
    }

    /// Ends the process. What it wrote stays visible, but is no more durable than before.
    pub fn stop(&mut self) {
        self.boot += 1;
        self.writes_until_crash = None;
    }

    /// Ends the process, and keeps a random part of what was not synced.
    pub fn cut_power(&mut self, rng: &mut ChaCha20Rng) {
        self.stop();
        for change in std::mem::take(&mut self.unsynced) {
            if rng.random() {
                change.apply(&mut self.durable);
            }
        }
        self.durable = without_orphans(&self.durable, |contents| {
            let mut bytes =
                contents.bytes[..rng.random_range(contents.synced..=contents.bytes.len())].to_vec();
            if rng.random() {
                bytes[contents.synced..].fill(0);
            }
            bytes
        });
        self.visible = self.durable.clone();
    }

    /// A copy of what the worst power cut would leave, without the files that are only waiting out
    /// the deletion delay.
    pub fn worst_case(&self) -> Arc<Mutex<Self>> {
        let mut names = self.durable.clone();
        for path in self.unsynced.iter().filter_map(|change| change.remove.clone()) {
            Change { remove: Some(path), add: None }.apply(&mut names);
        }
        names.retain(|path, _| !path.contains("/deleted/"));
        let names = without_orphans(&names, |contents| contents.bytes[..contents.synced].to_vec());
        Arc::new(Mutex::new(Self { visible: names.clone(), durable: names, ..Self::default() }))
    }

    /// Visits each file below `root` that the worst power cut would leave, with its hash and bytes.
    pub fn visit_durable(&self, root: &Path, mut visit: impl FnMut(&str, blake3::Hash, &[u8])) {
        let removed: HashSet<&str> =
            self.unsynced.iter().filter_map(|change| change.remove.as_deref()).collect();
        let is_there = |name: &str| self.durable.contains_key(name) && !removed.contains(name);
        if !root.ancestors().map(name_of).all(is_there) {
            return;
        }
        let mut directories = vec![name_of(root)];
        for (path, node) in below(&self.durable, name_of(root)) {
            if removed.contains(&path[..]) || !directories.contains(&parent_of(path).unwrap()) {
                continue;
            }
            let Node::File(file) = node else {
                directories.push(path);
                continue;
            };
            let Contents { bytes, synced, hash } = &mut *file.lock();
            let bytes = &bytes[..*synced];
            visit(path, *hash.get_or_insert_with(|| blake3::hash(bytes)), bytes);
        }
    }

    pub fn files(&self) -> impl Iterator<Item = (&Path, Vec<u8>)> {
        self.visible.iter().filter_map(|(path, node)| {
            if let Node::File(file) = node {
                Some((Path::new(path), file.lock().bytes.clone()))
            } else {
                None
            }
        })
    }

    /// The path and length of each file below `root`.
    pub fn lengths(&self, root: &Path) -> impl Iterator<Item = (&str, u64)> + use<'_> {
        below(&self.visible, name_of(root)).filter_map(|(path, node)| match node {
            Node::File(file) => Some((&path[..], file.lock().bytes.len() as u64)),
            Node::Dir => None,
        })
    }

    /// Flips one bit of a file, at a random place.
    pub fn corrupt(&mut self, path: &Path, rng: &mut ChaCha20Rng) {
        if let Ok(file) = self.file(path) {
            let Contents { bytes, hash, .. } = &mut *file.lock();
            *hash = None;
            let place = rng.random_range(0..bytes.len().max(1));
            if let Some(byte) = bytes.get_mut(place) {
                *byte ^= 1;
            }
        }
    }

    /// Removes a file or directory at once and durably.
    pub fn lose(&mut self, path: &Path) {
        let change = Change { remove: Some(name_of(path).into()), add: None };
        change.apply(&mut self.visible);
        change.apply(&mut self.durable);
    }

    fn change(&mut self, remove: Option<&Path>, add: Option<(&Path, Node)>) -> io::Result<()> {
        let remove = remove.map(name_of);
        let add = add.map(|(path, node)| (name_of(path), node));
        let parent = add.as_ref().and_then(|(path, _)| parent_of(path));
        if remove.into_iter().chain(parent).any(|path| !self.visible.contains_key(path)) {
            return Err(ErrorKind::NotFound.into());
        }
        let change = Change {
            remove: remove.map(Into::into),
            add: add.map(|(path, node)| (path.into(), node)),
        };
        change.apply(&mut self.visible);
        self.unsynced.push(change);
        Ok(())
    }

    fn file(&self, path: &Path) -> io::Result<Arc<Mutex<Contents>>> {
        if let Some(Node::File(file)) = self.visible.get(name_of(path)) {
            Ok(file.clone())
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    /// The entries of a directory, each with its own name.
    fn children(&self, dir: &Path) -> impl Iterator<Item = (&str, &Node)> + use<'_> {
        let start = name_of(dir).len() + 1;
        let inside = below(&self.visible, name_of(dir));
        inside
            .map(move |(path, node)| (&path[start..], node))
            .filter(|(name, _)| !name.contains('/'))
    }
}

/// Copies the entries whose parent directories exist. `surviving` gives the bytes of each file.
fn without_orphans(names: &Names, mut surviving: impl FnMut(&Contents) -> Vec<u8>) -> Names {
    let mut kept = Names::new();
    for (path, node) in names {
        if parent_of(path).is_none_or(|parent| kept.contains_key(parent)) {
            let file = |bytes: Vec<u8>| {
                Node::File(Arc::new(Mutex::new(Contents {
                    synced: bytes.len(),
                    bytes,
                    hash: None,
                })))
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

/// One process's handle to a disk. It fails once that process has stopped or crashed.
#[derive(Clone)]
pub struct MemoryDisk {
    state: Arc<Mutex<DiskState>>,
    boot: u64,
}

impl MemoryDisk {
    pub fn new(state: &Arc<Mutex<DiskState>>) -> Self {
        Self { state: state.clone(), boot: state.lock().boot }
    }

    fn read<T>(&self, look: impl FnOnce(&mut DiskState) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.state.lock();
        if state.boot != self.boot || state.has_crashed() {
            Err(io::Error::other("the process has died"))
        } else {
            look(&mut state)
        }
    }

    fn write<T>(&self, change: impl FnOnce(&mut DiskState) -> io::Result<T>) -> io::Result<T> {
        self.read(|state| {
            state.writes_until_crash = state.writes_until_crash.map(|left| left - 1);
            change(state)
        })
    }
}

impl Disk for MemoryDisk {
    fn read_at(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.read(|state| {
            let file = state.file(path)?;
            let rest = &file.lock().bytes;
            Ok(rest[(offset as usize).min(rest.len())..(offset as usize + length).min(rest.len())]
                .to_vec())
        })
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        self.read(|state| Ok(state.file(path)?.lock().bytes.len() as u64))
    }

    fn open_append(&self, path: &Path, keep: bool) -> io::Result<Box<dyn DiskFile>> {
        self.write(|state| {
            if !keep || state.file(path).is_err() {
                state.change(None, Some((path, Node::File(Arc::default()))))?;
            }
            let is_in = |folder| path.parent().is_some_and(|parent| parent.ends_with(folder));
            let skips_sync = (state.planted_bug == Some(PlantedBug::FragmentsUnsynced)
                && is_in("incoming"))
                || (state.planted_bug == Some(PlantedBug::RecordsUnsynced) && is_in("records"));
            Ok(Box::new(MemoryFile { disk: self.clone(), contents: state.file(path)?, skips_sync })
                as _)
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.write(|state| {
            state.change(Some(from), Some((to, Node::File(state.file(from)?))))?;
            let is_deletion = state.planted_bug == Some(PlantedBug::DeletesAtRandom)
                && to.parent().is_some_and(|folder| folder.ends_with("deleted"));
            let neighbour = from.parent().filter(|_| is_deletion).and_then(|folder| {
                state.children(folder).next().map(|(name, _)| folder.join(name))
            });
            if let Some(path) = neighbour {
                state.lose(&path);
            }
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.write(|state| state.change(Some(path), None))
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        self.remove(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        self.read(|state| {
            state.visible.get(name_of(dir)).ok_or(ErrorKind::NotFound)?;
            let length = |node: &Node| {
                if let Node::File(file) = node { file.lock().bytes.len() as u64 } else { 0 }
            };
            Ok(state.children(dir).map(|(name, node)| (name.into(), length(node))).collect())
        })
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.read(|state| {
            if state.visible.contains_key(name_of(dir)) {
                Err(ErrorKind::AlreadyExists.into())
            } else {
                Ok(())
            }
        })?;
        self.write(|state| state.change(None, Some((dir, Node::Dir))))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.write(|state| {
            if state.planted_bug == Some(PlantedBug::DirectoriesUnsynced)
                && dir.file_name().is_some_and(|name| name.len() == 1)
            {
                return Ok(());
            }
            // Syncing a change also syncs the earlier changes to the same names.
            let dir = name_of(dir);
            let mut names = Vec::<String>::new();
            let mut due = Vec::new();
            let mut rest = Vec::new();
            for change in std::mem::take(&mut state.unsynced).into_iter().rev() {
                let is_above = |path: &str| change.add.is_none() && is_within(dir, path);
                if change.paths().any(|path| {
                    parent_of(path) == Some(dir) || names.contains(path) || is_above(path)
                }) {
                    names.extend(change.paths().cloned());
                    due.push(change);
                } else {
                    rest.push(change);
                }
            }
            for change in due.iter().rev() {
                change.apply(&mut state.durable);
            }
            state.unsynced = rest.into_iter().rev().collect();
            Ok(())
        })
    }

    fn free_space(&self, _: &Path) -> io::Result<u64> {
        self.read(|state| Ok(if state.is_full { 0 } else { 1 << 40 }))
    }

    fn capacity(&self, _: &Path) -> io::Result<u64> {
        Ok(1 << 40)
    }

    fn file_id(&self, _: &Path) -> Option<FileId> {
        None
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    contents: Arc<Mutex<Contents>>,
    /// Whether a planted bug makes `sync` keep nothing.
    skips_sync: bool,
}

impl DiskFile for MemoryFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.disk.write(|state| {
            let room = if state.is_full { bytes.len() / 2 } else { bytes.len() };
            self.contents.lock().bytes.extend(&bytes[..room]);
            if state.is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.write(|_| {
            let contents = &mut *self.contents.lock();
            contents.hash = None;
            contents.synced = if self.skips_sync { 0 } else { contents.bytes.len() };
            Ok(())
        })
    }
}
