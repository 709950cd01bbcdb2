//! Which packs and chunks snapshots need, counted from the catalog itself.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use roaring::RoaringBitmap;

use super::catalog::{Catalog, Entries, Index, short};
use super::ledger::{PackNo, PackSet};
use super::{Owner, Result, local};
use crate::format::tree::{Entry, MAX_DEPTH};
use crate::format::{ChunkId, SnapshotId};
use crate::store::disk::is_full;

#[derive(Clone, Default)]
pub struct Needs {
    pub packs: PackSet,
    /// Some chunk is in no known pack.
    pub has_gaps: bool,
    /// Some directory could not be read, so there may be more.
    pub is_blind: bool,
}

impl Needs {
    fn add(&mut self, other: &Self) {
        self.packs |= &other.packs;
        self.has_gaps |= other.has_gaps;
        self.is_blind |= other.is_blind;
    }
}

/// Walks snapshots, reading each distinct directory once.
pub struct Counter {
    pub catalog: Arc<Catalog>,
    /// Packs to pass over where a chunk is in another too: first those out of reach, then those
    /// that nothing published rests on.
    avoid: [PackSet; 2],
    manifests: BTreeMap<PackNo, PackNo>,
    directories: HashMap<blake3::Hash, Needs>,
    /// Positions in the catalog's indexes of the chunks that were needed.
    pub live_meta: RoaringBitmap,
    pub live_data: RoaringBitmap,
}

impl Counter {
    fn chunk(
        index: &Index,
        avoid: &[PackSet; 2],
        live: &mut RoaringBitmap,
        id: ChunkId,
        needs: &mut Needs,
    ) {
        let found = index
            .places(short(id))
            .min_by_key(|(_, place)| avoid.each_ref().map(|packs| packs.contains(place.pack)));
        needs.has_gaps |= found.is_none();
        if let Some((position, place)) = found {
            live.insert(position as u32);
            needs.packs.insert(place.pack);
        }
    }

    fn meta(&mut self, ids: impl Iterator<Item = ChunkId>) -> Needs {
        let mut needs = Needs::default();
        ids.for_each(|id| {
            Self::chunk(&self.catalog.meta, &self.avoid, &mut self.live_meta, id, &mut needs)
        });
        needs
    }

    fn enter(&mut self, directory: &Entry) -> (blake3::Hash, Entries, Needs) {
        (
            blake3::hash(&directory.chunks),
            self.catalog.entries(directory),
            self.meta(directory.chunk_ids()),
        )
    }

    pub fn count(&mut self, id: SnapshotId) -> Needs {
        let Ok(snapshot) = self.catalog.snapshot(id) else {
            return Needs { has_gaps: true, is_blind: true, ..Needs::default() };
        };
        let mut total = self.meta(self.catalog.snapshots.get(&id).copied().into_iter());
        let mut stack = vec![self.enter(&snapshot.root_entry())];
        while let Some((key, mut entries, mut needs)) = stack.pop() {
            let mut child = None;
            while child.is_none()
                && let Some(entry) = entries.next()
            {
                match entry {
                    Ok(entry) if !entry.is_dir() => {
                        entry.chunk_ids().for_each(|id| {
                            Self::chunk(
                                &self.catalog.data,
                                &self.avoid,
                                &mut self.live_data,
                                id,
                                &mut needs,
                            )
                        });
                    }
                    Ok(entry) if stack.len() <= MAX_DEPTH => {
                        match self.directories.get(&blake3::hash(&entry.chunks)) {
                            Some(known) => needs.add(known),
                            None => child = Some(self.enter(&entry)),
                        }
                    }
                    _ => (needs.has_gaps, needs.is_blind) = (true, true),
                }
            }
            match child {
                Some(child) => stack.extend([(key, entries, needs), child]),
                None => {
                    stack.last_mut().map_or(&mut total, |(.., parent)| parent).add(&needs);
                    self.directories.insert(key, needs);
                }
            }
        }
        let manifests: PackSet =
            total.packs.iter().filter_map(|no| self.manifests.get(&no).copied()).collect();
        // A pack that only a recipe describes is no use to a machine with just the phrase.
        total.has_gaps |= total
            .packs
            .iter()
            .any(|no| self.catalog.packs.contains_key(&no) && !self.manifests.contains_key(&no));
        total.packs |= manifests;
        total
    }
}

impl Owner {
    /// The whole catalog, with what is missing from our disk fetched again if holders are online.
    pub(super) async fn catalog(self: &Arc<Self>) -> Result<Arc<Catalog>> {
        let (catalog, missing) = self.work(|owner| owner.read_catalog(false)).await?;
        if missing.is_empty() {
            return Ok(catalog);
        }
        drop(catalog);
        self.call_all().await;
        for no in missing {
            // What cannot be had now shows as damage where it is needed.
            if let Err(super::supply::Lack::Failed(error)) = self.supply(no).await
                && is_full(&error)
            {
                return Err(error.into());
            }
        }
        Ok(self.work(|owner| owner.read_catalog(false)).await?.0)
    }

    /// Also gives the catalog packs that could not be read. With `adopt`, data packs that the
    /// ledger lacks are added to it.
    pub(super) fn read_catalog(&self, adopt: bool) -> Result<(Arc<Catalog>, Vec<PackNo>)> {
        let home = &self.home;
        let packs: Vec<_> = self
            .state
            .lock()
            .ledger
            .packs
            .iter()
            .filter(|(_, pack)| pack.is_catalog)
            .map(|(no, pack)| (*no, pack.id))
            .collect();
        let (mut catalog, mut missing) =
            (Catalog::new(home.env.clone(), home.me.keys.clone()), Vec::new());
        for (no, id) in packs {
            let number = |id, length| {
                let ledger = &mut self.state.lock().ledger;
                let is_new = ledger.number(id).is_none();
                if is_new && !adopt {
                    return None;
                }
                let (data, pack) = ledger.entry(id, length, false);
                pack.adopted |= is_new;
                pack.manifest_in.get_or_insert(no);
                Some(data)
            };
            match catalog.add_pack(no, id, local::pack_path(home, id, true), number) {
                Ok(()) => {}
                Err(super::Error::Io(error)) => {
                    tracing::debug!("{error}");
                    self.state
                        .lock()
                        .ledger
                        .packs
                        .entry(no)
                        .and_modify(|pack| pack.is_local = false);
                    missing.push(no);
                }
                Err(error) => return Err(error),
            }
        }
        let unlisted = |(no, pack): &(&PackNo, &super::ledger::Pack)| {
            pack.has_recipe && !catalog.packs.contains_key(no)
        };
        let loose: Vec<_> = self
            .state
            .lock()
            .ledger
            .packs
            .iter()
            .filter(unlisted)
            .map(|(no, pack)| (*no, pack.id))
            .collect();
        for (no, id) in loose {
            if let Some(manifest) =
                local::read_recipe(home, id).and_then(|recipe| recipe.manifest().ok())
            {
                catalog.add_manifest(no, &manifest, None)?;
            }
        }
        Ok((catalog.finish(), missing))
    }

    pub(super) fn counter(&self, catalog: Arc<Catalog>) -> Counter {
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        // A published snapshot must not come to rest on a pack that is less safe than its own.
        let published = ledger.published_needs();
        let untried =
            ledger.packs.iter().filter(|(no, pack)| !pack.adopted && !published.contains(**no));
        let avoid = [view.out_of_reach(ledger), untried.map(|(no, _)| *no).collect()];
        let manifests =
            ledger.packs.iter().filter_map(|(no, pack)| Some((*no, pack.manifest_in?))).collect();
        Counter {
            catalog,
            avoid,
            manifests,
            directories: HashMap::new(),
            live_meta: RoaringBitmap::new(),
            live_data: RoaringBitmap::new(),
        }
    }

    /// Works out again what every snapshot needs. Hold `job`. The counter comes back only if no
    /// snapshot has gaps, since only then does it know what is dead.
    pub(super) async fn recount(self: &Arc<Self>) -> Result<Option<Counter>> {
        let catalog = self.catalog().await?;
        let count = move |owner: &Self| {
            let mut counter = owner.counter(catalog);
            let ids: Vec<SnapshotId> =
                owner.state.lock().ledger.snapshots.iter().map(|snap| snap.id).collect();
            let counted: BTreeMap<_, _> =
                ids.into_iter().map(|id| (id, counter.count(id))).collect();
            counter.directories = HashMap::new();
            owner.edit(|state| {
                for snap in &mut state.ledger.snapshots {
                    let Some(needs) = counted.get(&snap.id) else { continue };
                    // What cannot be seen now may come back, so nothing is let go on its account.
                    if !needs.has_gaps {
                        (snap.needs, snap.has_gaps) = (needs.packs.clone(), false);
                    }
                }
                state.touch();
            });
            counted.values().all(|needs| !needs.has_gaps).then_some(counter)
        };
        Ok(self.work(count).await)
    }
}
