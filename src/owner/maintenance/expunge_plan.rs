//! Finding what `expunge` takes out of which snapshots, and what is dead afterwards.
//!
//! Everything here blocks on the disk, and changes nothing.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::repack_choice::live_chunks;
use crate::format::tree::{self, Entry};
use crate::format::{ChunkId, SnapshotId, pb};
use crate::owner::error::Result;
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::local::catalog::{Catalog, Index, Short, short};
use crate::owner::local::references::ReferenceCounter;
use crate::owner::restore::{Location, companions};

/// A snapshot that has something to take out.
pub struct Affected {
    pub id: SnapshotId,
    pub stored: pb::Snapshot,
    pub paths: Vec<Vec<u8>>,
    /// How many files and bytes are at and below those paths.
    pub amount: (u64, u64),
}

#[derive(Default)]
pub struct ExpungePlan {
    pub affected: Vec<Affected>,
    /// The packs with the contents or the names.
    pub to_purge: PackSet,
    /// The packs that are still needed afterwards.
    pub in_use: PackSet,
    /// The data packs among `to_purge` that have other contents too, each with those live bytes.
    pub repacked: Vec<(PackNo, u64)>,
    /// The stored bytes that stay, because files at other paths have the same contents.
    pub shared_bytes: u64,
}

fn packs_of(index: &Index, id: ChunkId) -> impl Iterator<Item = PackNo> {
    index.places(short(id)).map(|(_, place)| place.pack)
}

impl ExpungePlan {
    /// `spared` are the snapshots that cannot be made again.
    pub fn new(
        mut counter: ReferenceCounter,
        snapshots: Vec<(SnapshotId, pb::Snapshot)>,
        locations: &[Location],
        spared: &[SnapshotId],
    ) -> Result<Self> {
        let catalog = counter.catalog.clone();
        let mut plan = Self::default();
        let mut contents = HashSet::new();
        for (id, stored) in snapshots {
            let mut affected = Affected { id, stored, paths: Vec::new(), amount: (0, 0) };
            if !spared.contains(&id) {
                for path in outermost(locations, &affected.stored) {
                    plan.add_path(&catalog, &mut affected, path, &mut contents)?;
                }
            }
            if affected.paths.is_empty() {
                plan.in_use |= counter.count(id).packs;
                continue;
            }
            let paths: Vec<&[u8]> = affected.paths.iter().map(Vec::as_slice).collect();
            counter.mark_without(&affected.stored.root_entry(), &paths)?;
            let own_chunk = catalog.snapshots.get(&id).into_iter();
            plan.to_purge.extend(own_chunk.flat_map(|chunk| packs_of(&catalog.meta, *chunk)));
            plan.affected.push(affected);
        }
        let mut live_bytes: BTreeMap<PackNo, u64> = BTreeMap::new();
        for place in live_chunks(&counter) {
            *live_bytes.entry(place.pack).or_default() += u64::from(place.length);
        }
        let mut has_dead = PackSet::new();
        for (position, place) in contents.iter().flat_map(|id| catalog.data.places(*id)) {
            plan.to_purge.insert(place.pack);
            if counter.live_data.contains(position as u32) {
                plan.shared_bytes += u64::from(place.length);
            } else {
                has_dead.insert(place.pack);
            }
        }
        plan.in_use.extend(live_bytes.keys());
        plan.repacked = live_bytes.into_iter().filter(|(no, _)| has_dead.contains(*no)).collect();
        Ok(plan)
    }

    /// Adds `path` to `affected` if the snapshot has it, and its chunks to `contents`.
    fn add_path(
        &mut self,
        catalog: &Arc<Catalog>,
        affected: &mut Affected,
        path: &[u8],
        contents: &mut HashSet<Short>,
    ) -> Result<()> {
        let root = affected.stored.root_entry();
        let Some(top) = catalog.lookup(root.clone(), path)? else { return Ok(()) };
        if affected.paths.iter().any(|known| known == path) {
            return Ok(());
        }
        affected.paths.push(path.to_vec());
        // A database's logs have its contents too.
        for (log, _) in companions(catalog, &affected.stored, path, &top) {
            self.add_path(catalog, affected, &log, contents)?;
        }
        let mut add = |entry: &Entry| {
            if entry.is_dir() {
                self.to_purge.extend(entry.chunk_ids().flat_map(|id| packs_of(&catalog.meta, id)));
            } else {
                contents.extend(entry.chunk_ids().map(short));
                affected.amount.0 += 1;
                affected.amount.1 += entry.size;
            }
        };
        catalog.lookup(root, tree::split(path).0)?.iter().for_each(&mut add);
        add(&top);
        if top.is_dir() {
            for (_, entry) in catalog.walk(&top) {
                add(&entry?);
            }
        }
        Ok(())
    }
}

/// The paths that are meant in a snapshot, without those that are inside others.
fn outermost<'a>(locations: &'a [Location], snapshot: &pb::Snapshot) -> Vec<&'a [u8]> {
    let meant = locations.iter().filter(|location| location.is_in(snapshot));
    let mut paths: Vec<&[u8]> = meant.map(|location| &location.path[..]).collect();
    paths.sort_unstable();
    paths.dedup();
    let is_inside_another =
        |path: &[u8]| tree::ancestors(path).skip(1).any(|above| paths.contains(&above));
    paths.iter().copied().filter(|path| !is_inside_another(path)).collect()
}
