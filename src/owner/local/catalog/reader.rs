//! Loading catalog packs, and reading snapshots and directories from them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::index::{Index, Place};
use super::pack_file::{read_pack, table_of};
use crate::format::pack::Kind;
use crate::format::spelling::folded;
use crate::format::tree::{self, Entry, EntryReader};
use crate::format::{ChunkId, FormatError, PackId, SnapshotId, chunk, keys::Keys, pb};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::{PackNo, PackSet};
use crate::store::env::Env;

/// The error for something that the catalog should contain and does not.
const DAMAGED: FormatError = FormatError::Damaged("the catalog");
const PARTLY_AWAY: &str = "part of the catalog is with holders who are offline";

/// A data pack that the catalog knows.
#[derive(Debug, Clone, Copy)]
pub struct Listed {
    pub id: PackId,
    pub length: u32,
    /// Where its manifest is in the catalog, or `None` if only its recipe has the manifest so far.
    pub manifest: Option<Place>,
}

/// A loaded catalog. Build one with `new`, `add_pack` and `finish`. Its reads block on the disk.
pub struct Catalog {
    env: Arc<Env>,
    keys: Arc<Keys>,
    /// The file of each catalog pack.
    files: BTreeMap<PackNo, PathBuf>,
    /// The chunks of directories and snapshots, which are in catalog packs.
    pub meta: Index,
    /// The chunks of file contents, which are in data packs.
    pub data: Index,
    /// The data packs.
    pub packs: BTreeMap<PackNo, Listed>,
    /// The chunk that holds each snapshot.
    pub snapshots: BTreeMap<SnapshotId, ChunkId>,
    /// Two histories can each list the same data pack. The manifest that counts is the one in the
    /// catalog pack named here, or else the first.
    pub manifest_homes: BTreeMap<PackNo, PackNo>,
    /// Some of its packs could not be loaded because their holders are offline.
    pub awaits_holders: bool,
    has_failed: AtomicBool,
}

impl Catalog {
    pub fn new(env: Arc<Env>, keys: Arc<Keys>) -> Self {
        Self {
            env,
            keys,
            files: BTreeMap::new(),
            meta: Index::default(),
            data: Index::default(),
            packs: BTreeMap::new(),
            snapshots: BTreeMap::new(),
            manifest_homes: BTreeMap::new(),
            awaits_holders: false,
            has_failed: AtomicBool::new(false),
        }
    }

    /// Loads one catalog pack. `number` is called with the id and length of each data pack that it
    /// has a manifest of. It returns that pack's number, or `None` to leave the pack out.
    pub fn add_pack(
        &mut self,
        no: PackNo,
        id: PackId,
        path: PathBuf,
        mut number: impl FnMut(PackId, u32) -> Option<PackNo>,
    ) -> Result<()> {
        let mut bytes = read_pack(&self.env, &path, id)?;
        for (kind, item) in table_of(&self.keys, &mut bytes)? {
            if kind == Kind::Manifest {
                let plain = chunk::open(&self.keys, &mut bytes[item.range()])?;
                let manifest = pb::Manifest::read(&plain)?;
                if let Some(data_pack) = number(manifest.id()?, manifest.pack_length) {
                    self.add_manifest(data_pack, &manifest, Some(Place::of(no, &item)))?;
                }
                continue;
            }
            self.meta.add(no, std::slice::from_ref(&item));
            if kind == Kind::Snapshot {
                self.snapshots.insert(item.id.into(), item.id);
            }
        }
        self.files.insert(no, path);
        Ok(())
    }

    /// Adds the data pack `no` and its chunks. `place` is where the manifest is in the catalog.
    pub fn add_manifest(
        &mut self,
        no: PackNo,
        manifest: &pb::Manifest,
        place: Option<Place>,
    ) -> Result<()> {
        let items = manifest.items()?;
        let listed = Listed { id: manifest.id()?, length: manifest.pack_length, manifest: place };
        let is_new = !self.packs.contains_key(&no);
        if is_new {
            self.data.add(no, &items);
        }
        if is_new || place.is_some_and(|place| self.manifest_homes.get(&no) == Some(&place.pack)) {
            self.packs.insert(no, listed);
        }
        Ok(())
    }

    /// Sorts the indexes, after which the catalog can be read.
    pub fn finish(mut self) -> Arc<Self> {
        self.meta.finish();
        self.data.finish();
        Arc::new(self)
    }

    /// The data packs that it lists, and the catalog packs that it has read.
    pub fn pack_numbers(&self) -> PackSet {
        self.packs.keys().chain(self.files.keys()).collect()
    }

    fn read_sealed(&self, place: Place) -> Result<Vec<u8>> {
        let path = self.files.get(&place.pack).ok_or(DAMAGED)?;
        Ok(self.env.disk.read_at(path, place.offset.into(), place.length as usize)?)
    }

    /// Whether a file that was sound when it was loaded has since failed to give a chunk.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    /// The error for a chunk that is in none of the packs that were loaded.
    fn missing(&self) -> Error {
        if !self.awaits_holders {
            return DAMAGED.into();
        }
        Error::NoCatalog { why: PARTLY_AWAY.into(), is_waiting: true }
    }

    /// Corrects an error which says that something is not in the backup, if it may only be away.
    pub fn explain(&self, error: Error) -> Error {
        let is_not_found = matches!(
            error,
            Error::NotFound { .. }
                | Error::NotInBackup(..)
                | Error::NothingIncluded
                | Error::TooEarly(_)
        );
        if !self.awaits_holders || !is_not_found {
            return error;
        }
        let why = format!("{PARTLY_AWAY}, and the rest does not have what you ask for");
        Error::NoCatalog { why, is_waiting: true }
    }

    /// Reads and decrypts a directory or snapshot chunk.
    fn read_chunk(&self, id: ChunkId) -> Result<Vec<u8>> {
        let place = self.meta.find(id, |_| true).ok_or_else(|| self.missing())?;
        let open = |mut sealed: Vec<u8>| Ok(chunk::open_as(&self.keys, id, &mut sealed)?.into());
        let read = self.read_sealed(place).and_then(open);
        self.has_failed.fetch_or(read.is_err(), Ordering::Relaxed);
        read
    }

    /// Reads the manifest of a data pack.
    pub fn manifest(&self, no: PackNo) -> Result<pb::Manifest> {
        let place = self.packs.get(&no).and_then(|pack| pack.manifest).ok_or(DAMAGED)?;
        let mut sealed = self.read_sealed(place)?;
        Ok(pb::Manifest::read(&chunk::open(&self.keys, &mut sealed)?)?)
    }

    pub fn snapshot(&self, id: SnapshotId) -> Result<pb::Snapshot> {
        let chunk = *self.snapshots.get(&id).ok_or_else(|| self.missing())?;
        Ok(pb::Snapshot::read(&self.read_chunk(chunk)?)?)
    }

    /// How a path below `top` is stored, if it is there in any case or Unicode form.
    pub fn spelling_of(self: &Arc<Self>, top: Entry, path: &[u8]) -> Option<Vec<u8>> {
        let (mut entry, mut stored) = (top, Vec::new());
        for name in tree::names(path) {
            let wanted = folded(name);
            let entries = entry.is_dir().then(|| self.entries(&entry))?.map_while(Result::ok);
            entry =
                entries.filter(|it| folded(&it.name) == wanted).min_by_key(|it| it.name != name)?;
            stored = tree::join(&stored, &entry.name);
        }
        Some(stored)
    }

    /// Iterates over the entries directly inside a directory.
    pub fn entries(self: &Arc<Self>, directory: &Entry) -> Entries {
        let chunks: Vec<ChunkId> = directory.chunk_ids().collect();
        Entries {
            catalog: self.clone(),
            chunks: chunks.into_iter(),
            reader: Some(EntryReader::default()),
        }
    }

    /// Finds the entry at a path below `root`. The path has `/` between its names.
    pub fn lookup(self: &Arc<Self>, root: Entry, path: &[u8]) -> Result<Option<Entry>> {
        let mut entry = root;
        for name in path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            let Some(child) = self.child(&entry, name)? else { return Ok(None) };
            entry = child;
        }
        Ok(Some(entry))
    }

    fn child(self: &Arc<Self>, parent: &Entry, name: &[u8]) -> Result<Option<Entry>> {
        if !parent.is_dir() {
            return Ok(None);
        }
        for child in self.entries(parent) {
            let child = child?;
            // Entries are sorted by name, so the search ends at the first that is not before it.
            if child.name[..] >= *name {
                return Ok((child.name == name).then_some(child));
            }
        }
        Ok(None)
    }

    /// Iterates over everything below a directory.
    pub fn walk(self: &Arc<Self>, root: &Entry) -> Walk {
        Walk { stack: vec![(Vec::new(), self.entries(root))], entering: None }
    }
}

/// The entries of a directory, sorted by name. The iteration ends after the first error.
pub struct Entries {
    catalog: Arc<Catalog>,
    /// The directory's chunks that have not been read yet.
    chunks: std::vec::IntoIter<ChunkId>,
    /// `None` after an error.
    reader: Option<EntryReader>,
}

impl Entries {
    fn read_next(&mut self) -> Result<Option<Entry>> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        loop {
            if let Some(entry) = reader.next()? {
                return Ok(Some(entry));
            }
            let Some(id) = self.chunks.next() else {
                reader.finish()?;
                return Ok(None);
            };
            reader.feed(&self.catalog.read_chunk(id)?);
        }
    }
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let next = self.read_next();
        if next.is_err() {
            self.reader = None;
        }
        next.transpose()
    }
}

/// Every entry below a directory with its path, parents before children. An error comes with the
/// path of the directory that could not be read, and the walk continues after it.
pub struct Walk {
    /// The directories that are being read, outermost first, each with its path.
    stack: Vec<(Vec<u8>, Entries)>,
    /// The directory that was just returned. It is entered next unless it is pruned.
    entering: Option<(Vec<u8>, Entries)>,
}

impl Walk {
    /// Skips the contents of the directory that was just returned.
    pub fn prune(&mut self) {
        self.entering = None;
    }

    /// How many directories lie above the entry that was just returned, counting the root.
    pub fn depth(&self) -> usize {
        self.stack.len()
    }
}

impl Iterator for Walk {
    type Item = (Vec<u8>, Result<Entry>);

    fn next(&mut self) -> Option<Self::Item> {
        if let Some((path, entries)) = self.entering.take() {
            if self.stack.len() > tree::MAX_DEPTH {
                return Some((path, Err(FormatError::Damaged("a folder nested this deep").into())));
            }
            self.stack.push((path, entries));
        }
        loop {
            let (directory, entries) = self.stack.last_mut()?;
            match entries.next() {
                None => {
                    self.stack.pop();
                }
                Some(Err(error)) => return Some((directory.clone(), Err(error))),
                Some(Ok(entry)) => {
                    let path = tree::join(directory, &entry.name);
                    if entry.is_dir() {
                        self.entering = Some((path.clone(), entries.catalog.entries(&entry)));
                    }
                    return Some((path, Ok(entry)));
                }
            }
        }
    }
}
