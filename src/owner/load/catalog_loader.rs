//! Getting the whole catalog, and counting from it which packs each snapshot needs.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::local_catalog::{LocalCatalog, UnknownPacks};
use super::pack_loader::{LoadError, PackLoader};
use crate::format::SnapshotId;
use crate::owner::error::Result;
use crate::owner::ledger::PackNo;
use crate::owner::local::catalog::Catalog;
use crate::owner::local::references::ReferenceCounter;
use crate::owner::state::SharedState;
use crate::store::disk::is_full;
use crate::store::env::Env;

#[derive(Clone)]
pub struct CatalogLoader {
    env: Arc<Env>,
    state: SharedState,
    local: LocalCatalog,
    packs: PackLoader,
}

impl CatalogLoader {
    pub fn new(env: Arc<Env>, state: SharedState, local: LocalCatalog, packs: PackLoader) -> Self {
        Self { env, state, local, packs }
    }

    /// The catalog as it is on our disk, and the catalog packs that are missing there.
    pub async fn read_local(&self) -> Result<(Arc<Catalog>, Vec<PackNo>)> {
        let local = self.local.clone();
        self.env.work(move || local.read(UnknownPacks::Ignore)).await
    }

    /// The catalog, with what is missing from our disk downloaded again if holders are online.
    pub async fn load(&self) -> Result<Arc<Catalog>> {
        let (catalog, missing) = self.read_local().await?;
        if missing.is_empty() {
            return Ok(catalog);
        }
        drop(catalog);
        self.state.sync_all().await;
        for no in missing {
            // A pack that cannot be had now shows as damage wherever it is needed.
            if let Err(LoadError::Io(error)) = self.packs.load_pack(no).await
                && is_full(&error)
            {
                return Err(error.into());
            }
        }
        Ok(self.read_local().await?.0)
    }

    /// The catalog as it was last loaded, with the packs that have been made since. Check
    /// [`Catalog::has_failed`] before relying on what was read from it.
    pub async fn kept(&self) -> Option<Arc<Catalog>> {
        let local = self.local.clone();
        self.env.work(move || local.catch_up()).await
    }

    /// Gives back the memory of a catalog that has been kept for long enough.
    pub fn release_old(&self) {
        self.local.release_old();
    }

    /// Counts again which packs every snapshot needs. The caller holds the `job` lock.
    ///
    /// Returns the counter only if no snapshot has gaps, since only then does it know what is dead.
    pub async fn recount(&self) -> Result<Option<ReferenceCounter>> {
        let catalog = self.load().await?;
        let this = self.clone();
        Ok(self.env.work(move || this.count_all(catalog)).await)
    }

    /// A counter that has counted nothing yet. It changes nothing in the ledger.
    pub async fn counter(&self) -> Result<ReferenceCounter> {
        Ok(self.local.reference_counter(self.load().await?))
    }

    fn count_all(&self, catalog: Arc<Catalog>) -> Option<ReferenceCounter> {
        let mut counter = self.local.reference_counter(catalog);
        let ids: Vec<SnapshotId> =
            self.state.read().ledger.snapshots().iter().map(|snapshot| snapshot.id).collect();
        let mut complete = BTreeMap::new();
        for id in &ids {
            let references = counter.count(*id);
            // What cannot be read now may come back, so a snapshot with gaps keeps the packs it
            // had.
            if !references.has_gaps {
                complete.insert(*id, references.packs);
            }
        }
        counter.clear_cache();
        let all_complete = complete.len() == ids.len();
        self.state.edit(|state| state.ledger.set_snapshot_packs(complete));
        all_complete.then_some(counter)
    }
}
