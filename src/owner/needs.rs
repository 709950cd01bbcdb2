//! Loading the catalog, and counting what snapshots need.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::catalog::Catalog;
use super::ledger::PackNo;
use super::local::references::ReferenceCounter;
use super::{Owner, Result, local};
use crate::format::SnapshotId;
use crate::store::disk::is_full;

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

    pub(super) fn counter(&self, catalog: Arc<Catalog>) -> ReferenceCounter {
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        // A published snapshot must not come to rest on a pack that is less safe than its own.
        let published = ledger.published_needs();
        let untried =
            ledger.packs.iter().filter(|(no, pack)| !pack.adopted && !published.contains(**no));
        let unpublished = untried.map(|(no, _)| *no).collect();
        let manifests =
            ledger.packs.iter().filter_map(|(no, pack)| Some((*no, pack.manifest_in?))).collect();
        ReferenceCounter::new(catalog, view.out_of_reach(ledger), unpublished, manifests)
    }

    /// Works out again what every snapshot needs. Hold `job`. The counter comes back only if no
    /// snapshot has gaps, since only then does it know what is dead.
    pub(super) async fn recount(self: &Arc<Self>) -> Result<Option<ReferenceCounter>> {
        let catalog = self.catalog().await?;
        let count = move |owner: &Self| {
            let mut counter = owner.counter(catalog);
            let ids: Vec<SnapshotId> =
                owner.state.lock().ledger.snapshots.iter().map(|snap| snap.id).collect();
            let counted: BTreeMap<_, _> =
                ids.into_iter().map(|id| (id, counter.count(id))).collect();
            counter.clear_cache();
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
