//! Everything that the model has ever read from a holder, decoded once.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use crate::format::fragment::{self, Fragment, FragmentKey};
use crate::format::keys::Keys;
use crate::format::pack::{self, Kind};
use crate::format::record::{Record, RecordKey};
use crate::format::tree::{Entry, EntryReader};
use crate::format::{ChunkId, PackId, SnapshotId, chunk, pb};

/// The valid files of one holder.
#[derive(Default, Clone)]
pub struct Holding {
    pub fragments: BTreeSet<FragmentKey>,
    pub records: BTreeSet<RecordKey>,
}

#[derive(Clone, Copy)]
enum File {
    Fragment(FragmentKey),
    Record(RecordKey),
    Invalid,
}

#[derive(Default)]
pub struct CatalogPack {
    /// Its chunks of directories and snapshots.
    pub chunks: Vec<ChunkId>,
    /// The data packs that it lists, each with its chunks.
    pub manifests: Vec<(PackId, Vec<ChunkId>)>,
}

/// All that a restore of one snapshot reads.
pub struct Contents {
    pub snapshot: pb::Snapshot,
    /// Its own chunk, and those of its directories.
    pub catalog: Vec<ChunkId>,
    pub files: BTreeMap<String, Vec<ChunkId>>,
}

impl Contents {
    pub fn chunks(&self) -> impl Iterator<Item = &ChunkId> {
        self.catalog.iter().chain(self.files.values().flatten())
    }

    /// The id of the simulated folder that it was made of.
    pub fn folder(&self) -> usize {
        self.snapshot.root_entry().mtime_nanos as usize
    }
}

pub struct Library {
    pub keys: Keys,
    files: HashMap<blake3::Hash, File>,
    fragments: BTreeMap<FragmentKey, Fragment>,
    pub records: BTreeMap<RecordKey, (Record, pb::RecordBody)>,
    catalog_packs: HashMap<PackId, Rc<CatalogPack>>,
    /// The plain bytes of the chunks of directories and snapshots.
    plain: HashMap<ChunkId, Vec<u8>>,
    snapshot_chunks: HashMap<String, ChunkId>,
    contents: HashMap<String, Rc<Contents>>,
}

impl Library {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            files: HashMap::new(),
            fragments: BTreeMap::new(),
            records: BTreeMap::new(),
            catalog_packs: HashMap::new(),
            plain: HashMap::new(),
            snapshot_chunks: HashMap::new(),
            contents: HashMap::new(),
        }
    }

    /// Adds a stored file to `holding`, if it is a valid fragment or record of this identity.
    pub fn read_into(&mut self, holding: &mut Holding, hash: blake3::Hash, bytes: &[u8]) {
        let file = self.files.get(&hash).copied().unwrap_or_else(|| self.verify(bytes));
        self.files.insert(hash, file);
        match file {
            File::Fragment(key) => holding.fragments.extend([key]),
            File::Record(key) => holding.records.extend([key]),
            File::Invalid => {}
        }
    }

    fn verify(&mut self, bytes: &[u8]) -> File {
        let owner = self.keys.identity();
        if let Ok(fragment) = Fragment::from_file(bytes.to_vec().into(), owner) {
            let key = fragment.header.key;
            self.fragments.insert(key, fragment);
            return File::Fragment(key);
        }
        let Ok(record) = Record::from_file(bytes, owner) else { return File::Invalid };
        let key = record.key;
        let body = record.body(&self.keys).unwrap();
        self.records.insert(key, (record, body));
        File::Record(key)
    }

    /// Panics unless k rows of the pack have been read.
    pub fn catalog_pack(&mut self, id: PackId) -> Rc<CatalogPack> {
        if !self.catalog_packs.contains_key(&id) {
            let rows = self.fragments.range(FragmentKey::all_of(id));
            let rows: Vec<Fragment> = rows.map(|(_, row)| row.clone()).collect();
            let mut codings = rows.chunk_by(|a, b| a.header.key.k == b.header.key.k);
            let bytes = codings.find_map(fragment::rebuild).unwrap();
            let decoded = self.decode_catalog_pack(bytes);
            self.catalog_packs.insert(id, Rc::new(decoded));
        }
        self.catalog_packs[&id].clone()
    }

    fn decode_catalog_pack(&mut self, mut bytes: Vec<u8>) -> CatalogPack {
        let (head, rest) = bytes.split_at_mut(pack::CATALOG_HEAD);
        let table_length = pack::catalog_table_length(&self.keys, head).unwrap();
        let mut decoded = CatalogPack::default();
        for (kind, item) in pack::catalog_items(&self.keys, &mut rest[..table_length]).unwrap() {
            let plain = chunk::open(&self.keys, &mut bytes[item.range()]).unwrap();
            if kind == Kind::Manifest {
                let manifest = pb::Manifest::read(&plain).unwrap();
                let chunks = ChunkId::each(&manifest.ids).collect();
                decoded.manifests.push((manifest.id().unwrap(), chunks));
                continue;
            }
            if kind == Kind::Snapshot {
                self.snapshot_chunks.insert(SnapshotId::from(item.id).to_string(), item.id);
            }
            self.plain.insert(item.id, plain.into_owned());
            decoded.chunks.push(item.id);
        }
        decoded
    }

    /// Returns `None` if some of the snapshot's catalog has never been seen.
    pub fn contents(&mut self, id: &str) -> Option<Rc<Contents>> {
        if !self.contents.contains_key(id) {
            let chunk = *self.snapshot_chunks.get(id)?;
            let snapshot = pb::Snapshot::read(&self.plain[&chunk]).unwrap();
            let root = snapshot.root_entry();
            let mut contents = Contents { snapshot, catalog: vec![chunk], files: BTreeMap::new() };
            self.walk(&root, "", &mut contents)?;
            self.contents.insert(id.into(), Rc::new(contents));
        }
        self.contents.get(id).cloned()
    }

    fn walk(&self, directory: &Entry, prefix: &str, contents: &mut Contents) -> Option<()> {
        let mut entries = EntryReader::default();
        for chunk in directory.chunk_ids() {
            contents.catalog.push(chunk);
            entries.feed(self.plain.get(&chunk)?);
        }
        while let Some(entry) = entries.next().unwrap() {
            let path = format!("{prefix}{}", str::from_utf8(&entry.name).unwrap());
            if entry.is_dir() {
                self.walk(&entry, &format!("{path}/"), contents)?;
            } else {
                contents.files.insert(path, entry.chunk_ids().collect());
            }
        }
        Some(())
    }
}
