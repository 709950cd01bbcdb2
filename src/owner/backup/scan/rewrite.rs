//! Making snapshots again without some paths. Only the directories on the way to them change.

use std::collections::HashMap;
use std::sync::Arc;

use prost::Message;

use super::packer::{PROVISIONAL, Packer, SealedPack};
use crate::format::chunk::Chunker;
use crate::format::pack::Kind;
use crate::format::tree::{self, Entry};
use crate::format::{SnapshotId, keys::Keys, pb};
use crate::owner::error::Result;
use crate::owner::ledger::PackSet;
use crate::owner::local::catalog::Catalog;
use crate::store::env::Sizes;

pub struct Rewriter {
    catalog: Arc<Catalog>,
    chunker: Chunker,
    packer: Packer,
    /// The new chunks of a directory, by its old ones and the paths to take out of it.
    rewritten: HashMap<(Vec<u8>, Vec<u8>), Vec<u8>>,
}

impl Rewriter {
    /// A chunk that is in one of the `usable` packs is not packed again. Other snapshots might
    /// otherwise be counted as resting on the new copy, before that is safe.
    pub fn new(keys: Arc<Keys>, catalog: Arc<Catalog>, usable: PackSet, sizes: &Sizes) -> Self {
        let usable = [usable, PackSet::new()];
        Self {
            chunker: Chunker::new(&keys, sizes.directory_chunk),
            packer: Packer::new(keys, catalog.clone(), usable, Vec::new(), sizes.pack),
            catalog,
            rewritten: HashMap::new(),
        }
    }

    /// Packs a snapshot that is `old` without `paths`, which hold so many `files` and `bytes`.
    pub fn rewrite(
        &mut self,
        old: &pb::Snapshot,
        paths: &[Vec<u8>],
        (files, bytes): (u64, u64),
    ) -> Result<(SnapshotId, pb::Snapshot)> {
        let paths: Vec<&[u8]> = paths.iter().map(Vec::as_slice).collect();
        let root = self.without(old.root_entry(), &paths)?;
        let new = pb::Snapshot {
            root: Some(root),
            files: old.files.saturating_sub(files),
            bytes: old.bytes.saturating_sub(bytes),
            ..old.clone()
        };
        Ok((self.packer.add_meta(Kind::Snapshot, &new.encode_to_vec()).into(), new))
    }

    /// `paths` are relative to `directory`.
    fn without(&mut self, directory: Entry, paths: &[&[u8]]) -> Result<Entry> {
        let key = (directory.chunks.clone(), paths.join(&0));
        if let Some(chunks) = self.rewritten.get(&key) {
            return Ok(Entry { chunks: chunks.clone(), ..directory });
        }
        let mut encoded = Vec::new();
        for entry in self.catalog.entries(&directory) {
            let mut entry = entry?;
            let inside: Vec<&[u8]> =
                paths.iter().filter_map(|path| tree::below(&entry.name, path)).collect();
            if inside.iter().any(|rest| rest.is_empty()) {
                continue;
            }
            if entry.is_dir() && !inside.is_empty() {
                entry = self.without(entry, &inside)?;
            }
            encoded.extend(entry.encode_length_delimited_to_vec());
        }
        let mut chunks = Vec::new();
        for chunk in self.chunker.split(&encoded, true) {
            chunks.extend(self.packer.add_meta(Kind::Directory, chunk).0);
        }
        self.rewritten.insert(key, chunks.clone());
        Ok(Entry { chunks, ..directory })
    }

    /// The stored packs that have some of the new snapshots' new chunks.
    pub fn reused(&self) -> PackSet {
        self.packer.needs().iter().filter(|no| *no < PROVISIONAL).collect()
    }

    /// Takes the packs that are full, or with `is_last` all of them.
    pub fn take_sealed(&mut self, is_last: bool) -> Vec<SealedPack> {
        if is_last {
            self.packer.flush();
        }
        std::mem::take(&mut self.packer.sealed)
    }
}
