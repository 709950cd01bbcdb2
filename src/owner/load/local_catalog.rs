//! Reading the catalog from our own disk, with packs numbered as in the ledger. Every function here
//! blocks on the disk.

use std::sync::Arc;

use tokio::time::Instant;

use super::kept_catalog::KeptCatalog;
use crate::format::PackId;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::at_hand::{needs_a_disk, needs_an_absent_disk};
use crate::owner::ledger::{LocalFile, Pack, PackNo, PackSet};
use crate::owner::local::catalog::Catalog;
use crate::owner::local::references::ReferenceCounter;
use crate::owner::local::{LocalStore, recipe};
use crate::owner::state::SharedState;
use crate::store::home::Home;

/// What to do with the data packs that the catalog lists and the ledger lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnknownPacks {
    /// They have been deleted.
    Ignore,
    /// They belong to a history that is being merged.
    Adopt,
}

#[derive(Clone)]
pub struct LocalCatalog {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    kept: KeptCatalog,
}

impl LocalCatalog {
    pub fn new(home: Arc<Home>, state: SharedState, local: LocalStore) -> Self {
        Self { home, state, local, kept: KeptCatalog::default() }
    }

    /// Returns the catalog, and the catalog packs that could not be read.
    pub fn read(&self, unknown: UnknownPacks) -> Result<(Arc<Catalog>, Vec<PackNo>)> {
        // Two of them would take twice the memory.
        self.kept.clear();
        let catalog = Catalog::new(self.home.env.clone(), self.home.me.keys.clone());
        self.complete(catalog, unknown, Instant::now())
    }

    /// Adds what is new to the catalog that was read last, if that is still of use.
    pub fn catch_up(&self) -> Option<Arc<Catalog>> {
        let (catalog, checked) = self.kept.take(&self.state.read().ledger)?;
        let (catalog, missing) = self.complete(catalog, UnknownPacks::Ignore, checked).ok()?;
        missing.is_empty().then_some(catalog)
    }

    pub fn release_old(&self) {
        if self.kept.clear_if_old() {
            self.home.env.host.release_memory();
        }
    }

    /// The ledger's packs that pass `test`, and that the catalog does not have yet.
    fn lacking(&self, catalog: &Catalog, test: fn(&Pack) -> bool) -> Vec<(PackNo, PackId)> {
        let state = self.state.read();
        let lacking = state.ledger.packs_where(test) - catalog.pack_numbers();
        state.ledger.packs_in(&lacking).map(|(no, pack)| (no, pack.id)).collect()
    }

    fn complete(
        &self,
        mut catalog: Catalog,
        unknown: UnknownPacks,
        checked: Instant,
    ) -> Result<(Arc<Catalog>, Vec<PackNo>)> {
        let packs = self.lacking(&catalog, |pack| pack.is_catalog);
        catalog.manifest_homes = self.state.read().ledger.manifest_homes();
        let mut missing = Vec::new();
        for (no, id) in packs {
            let number_of = |data: PackId, length| {
                self.state.edit_quietly(|state| {
                    let is_wanted =
                        unknown == UnknownPacks::Adopt || state.ledger.number(data).is_some();
                    is_wanted.then(|| state.ledger.manifest_found(data, length, no))
                })
            };
            match catalog.add_pack(no, id, self.local.path(LocalFile::Catalog, id), number_of) {
                Ok(()) => {}
                Err(Error::Io(error)) => {
                    tracing::debug!("{error}");
                    self.state.edit_quietly(|state| state.ledger.set_local(no, false));
                    missing.push(no);
                }
                Err(error) => return Err(error),
            }
        }
        self.add_manifests_from_recipes(&mut catalog)?;
        let catalog = catalog.finish();
        if missing.is_empty() {
            self.kept.keep(&catalog, checked);
        }
        Ok((catalog, missing))
    }

    /// The packs of an interrupted scan are in no catalog pack yet, but the next scan can use them.
    fn add_manifests_from_recipes(&self, catalog: &mut Catalog) -> Result<()> {
        for (no, id) in self.lacking(catalog, |pack| pack.has_recipe) {
            if let Some(manifest) =
                self.local.read_recipe(id).and_then(|recipe| recipe.manifest().ok())
            {
                catalog.add_manifest(no, &manifest, None)?;
            }
        }
        Ok(())
    }

    /// A counter that picks the safest pack for a chunk that is in several.
    pub fn reference_counter(&self, catalog: Arc<Catalog>) -> ReferenceCounter {
        let state = self.state.read();
        let ledger = &state.ledger;
        // A published snapshot must not come to rest on a pack that may be less safe than its own.
        let unpublished = ledger.packs_where(|pack| !pack.adopted) - ledger.published_packs();
        // Rotated disks can each have their own pack of a chunk. A snapshot must not move from
        // friends to a disk, nor from the disk that is plugged in to one that is not.
        let view = state.view();
        let awkward = [
            ledger.packs_where(|pack| !pack.copies.is_empty() && needs_a_disk(&view, pack)),
            ledger.packs_where(|pack| needs_an_absent_disk(&view, pack)),
        ];
        ReferenceCounter::new(
            catalog,
            view.out_of_reach(ledger),
            unpublished,
            awkward,
            ledger.manifest_homes(),
        )
    }

    /// Writes recipes for those of `packs` whose chunks are all in the newest snapshots. This finds
    /// files that have moved, and serves a machine that never made the packs.
    pub fn find_recipes(&self, packs: &PackSet) {
        let Ok((catalog, _)) = self.read(UnknownPacks::Ignore) else { return };
        let mut snapshots = Vec::new();
        for folder in &self.home.folders.get().folders {
            let state = self.state.read();
            let newest = state.ledger.newest(&folder.name).find(|snapshot| !snapshot.partial);
            snapshots.extend(newest.map(|snapshot| (folder.clone(), snapshot.id)));
        }
        for (no, id, recipe) in recipe::find_in_snapshots(&catalog, &snapshots, packs) {
            if self.local.write_recipe(id, &recipe).is_ok() {
                self.state.edit_quietly(|state| state.ledger.set_has_recipe(no, true));
            }
        }
    }
}
