//! Reading the catalog: snapshots, directories, and where each chunk is.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::ledger::PackNo;
use super::{Error, Result};
use crate::format::pack::{self, Item, Kind};
use crate::format::tree::{self, Entry, EntryReader};
use crate::format::{ChunkId, FormatError, PackId, SnapshotId, chunk, keys::Keys, pb};
use crate::store::{disk::unreadable, env::Env};

/// The first half of a chunk id, which halves the index. Ids are keyed, so nobody can aim at a clash.
pub type Short = [u32; 4];

pub fn short(id: ChunkId) -> Short {
    std::array::from_fn(|i| u32::from_be_bytes(id.0.as_chunks().0[i]))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub pack: PackNo,
    pub offset: u32,
    pub length: u32,
}

impl Place {
    fn of(pack: PackNo, item: &Item) -> Self {
        Self { pack, offset: item.offset, length: item.length }
    }
}

/// Sorted by chunk and then by pack: a chunk may be in several.
#[derive(Default)]
pub struct Index(Vec<(Short, Place)>);

impl Index {
    /// Every place of a chunk, newest pack first, each with its position in the index.
    pub fn places(&self, id: Short) -> impl Iterator<Item = (usize, Place)> + '_ {
        let near = super::search::near(&self.0, id[0], |(other, _)| other[0]);
        let end = near.start + self.0[near].partition_point(|(other, _)| *other <= id);
        (0..end).rev().take_while(move |i| self.0[*i].0 == id).map(|i| (i, self.0[i].1))
    }

    pub fn find(&self, id: ChunkId, usable: impl Fn(PackNo) -> bool) -> Option<Place> {
        self.places(short(id)).map(|(_, place)| place).find(|place| usable(place.pack))
    }

    pub fn at(&self, position: usize) -> Option<Place> {
        self.0.get(position).map(|(_, place)| *place)
    }
}

/// A data pack that the catalog knows.
#[derive(Debug, Clone, Copy)]
pub struct Listed {
    pub id: PackId,
    pub length: u32,
    /// Where its manifest is, unless only a recipe has it so far.
    pub manifest: Option<Place>,
}

pub struct Catalog {
    env: Arc<Env>,
    keys: Arc<Keys>,
    files: BTreeMap<PackNo, PathBuf>,
    /// Directories and snapshots.
    pub meta: Index,
    pub data: Index,
    pub packs: BTreeMap<PackNo, Listed>,
    pub snapshots: BTreeMap<SnapshotId, ChunkId>,
}

/// A pack's bytes, if the file is what its name says.
pub fn read_pack(env: &Env, path: &std::path::Path, id: PackId) -> io::Result<Vec<u8>> {
    let bytes = env.disk.read(path, pack::MAX_LENGTH)?;
    (pack::id_of(&bytes) == id)
        .then_some(bytes)
        .ok_or_else(|| unreadable(path, &FormatError::Damaged("this pack")))
}

/// The chunks of a catalog pack. Its head and table are decrypted in place.
pub fn table_of(keys: &Keys, bytes: &mut [u8]) -> Result<Vec<(Kind, Item)>> {
    let damaged = || Error::from(FormatError::Damaged("a catalog pack"));
    let length = bytes.len();
    let (head, rest) = bytes.split_at_mut_checked(pack::CATALOG_HEAD).ok_or_else(damaged)?;
    let items = pack::catalog_items(
        keys,
        rest.get_mut(..pack::catalog_table_length(keys, head)?).ok_or_else(damaged)?,
    )?;
    items
        .last()
        .is_none_or(|(_, item)| item.range().end <= length)
        .then_some(items)
        .ok_or_else(damaged)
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
        }
    }

    /// Reads one catalog pack. `number` names each data pack that it lists, or passes it over.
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
                let manifest =
                    pb::Manifest::read(&chunk::open(&self.keys, &mut bytes[item.range()])?)?;
                if let Some(data) = number(manifest.id()?, manifest.pack_length) {
                    self.add_manifest(data, &manifest, Some(Place::of(no, &item)))?;
                }
                continue;
            }
            self.meta.0.push((short(item.id), Place::of(no, &item)));
            if kind == Kind::Snapshot {
                self.snapshots.insert(item.id.into(), item.id);
            }
        }
        self.files.insert(no, path);
        Ok(())
    }

    pub fn add_manifest(
        &mut self,
        no: PackNo,
        manifest: &pb::Manifest,
        place: Option<Place>,
    ) -> Result<()> {
        let items = manifest.items()?;
        if self
            .packs
            .insert(
                no,
                Listed { id: manifest.id()?, length: manifest.pack_length, manifest: place },
            )
            .is_none()
        {
            self.data.0.extend(items.iter().map(|item| (short(item.id), Place::of(no, item))));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Arc<Self> {
        for index in [&mut self.meta, &mut self.data] {
            index.0.sort_unstable();
            index.0.shrink_to_fit();
        }
        Arc::new(self)
    }

    fn sealed(&self, place: Place) -> Result<Vec<u8>> {
        let path = self.files.get(&place.pack).ok_or(FormatError::Damaged("the catalog"))?;
        Ok(self.env.disk.read_at(path, place.offset.into(), place.length as usize)?)
    }

    fn chunk(&self, id: ChunkId) -> Result<Vec<u8>> {
        let place = self.meta.find(id, |_| true).ok_or(FormatError::Damaged("the catalog"))?;
        Ok(chunk::open_as(&self.keys, id, &mut self.sealed(place)?)?.into_owned())
    }

    pub fn manifest(&self, no: PackNo) -> Result<pb::Manifest> {
        let place = self
            .packs
            .get(&no)
            .and_then(|pack| pack.manifest)
            .ok_or(FormatError::Damaged("the catalog"))?;
        Ok(pb::Manifest::read(&chunk::open(&self.keys, &mut self.sealed(place)?)?)?)
    }

    pub fn snapshot(&self, id: SnapshotId) -> Result<pb::Snapshot> {
        Ok(pb::Snapshot::read(
            &self.chunk(*self.snapshots.get(&id).ok_or(FormatError::Damaged("the catalog"))?)?,
        )?)
    }

    pub fn entries(self: &Arc<Self>, directory: &Entry) -> Entries {
        Entries {
            catalog: self.clone(),
            chunks: directory.chunk_ids().collect::<Vec<_>>().into_iter(),
            reader: Some(EntryReader::default()),
        }
    }

    /// The entry at a path, with `/` between names.
    pub fn lookup(self: &Arc<Self>, root: Entry, path: &[u8]) -> Result<Option<Entry>> {
        let mut entry = root;
        for name in path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            let found = entry.is_dir().then(|| {
                self.entries(&entry)
                    .find(|child| !child.as_ref().is_ok_and(|child| child.name[..] < *name))
            });
            let Some(child) = found.flatten().transpose()?.filter(|child| child.name == name)
            else {
                return Ok(None);
            };
            entry = child;
        }
        Ok(Some(entry))
    }

    pub fn walk(self: &Arc<Self>, root: &Entry) -> Walk {
        Walk { stack: vec![(Vec::new(), self.entries(root))], entering: None }
    }
}

/// A directory's entries by name. An error ends them.
pub struct Entries {
    catalog: Arc<Catalog>,
    chunks: std::vec::IntoIter<ChunkId>,
    reader: Option<EntryReader>,
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let reader = self.reader.as_mut()?;
        let mut read = || loop {
            match (reader.next()?, self.chunks.len()) {
                (Some(entry), _) => return Ok(Some(entry)),
                (None, 0) => return Ok(reader.finish().map(|()| None)?),
                (None, _) => {
                    reader.feed(&self.catalog.chunk(self.chunks.next().unwrap_or_default())?)
                }
            }
        };
        read().inspect_err(|_| self.reader = None).transpose()
    }
}

/// Every entry under a directory with its path, parents before children. An error comes with the
/// path of the directory that could not be read, and the walk goes on.
pub struct Walk {
    stack: Vec<(Vec<u8>, Entries)>,
    entering: Option<(Vec<u8>, Entries)>,
}

impl Walk {
    /// Leaves out the contents of the directory that was just returned.
    pub fn prune(&mut self) {
        self.entering = None;
    }

    /// How many directories lie above the entry that was just returned.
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
                None => _ = self.stack.pop(),
                Some(Err(error)) => return Some((directory.clone(), Err(error))),
                Some(Ok(entry)) => {
                    let path = tree::join(directory, &entry.name);
                    self.entering =
                        entry.is_dir().then(|| (path.clone(), entries.catalog.entries(&entry)));
                    return Some((path, Ok(entry)));
                }
            }
        }
    }
}
