//! Opening a snapshot reader with this node's own catalog.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::options::RestoreOptions;
pub use super::reader::{CatalogExport, SnapshotReader};
use crate::format::PackId;
use crate::owner::download::Patience;
use crate::owner::progress::Progress;
use crate::owner::{Owner, Result, local};

impl Owner {
    /// With this node's own catalog. `dir` is scratch space.
    pub async fn library(self: &Arc<Self>, dir: &Path) -> Result<SnapshotReader> {
        let (progress, options) =
            (Progress::default(), RestoreOptions { dry_run: true, ..Default::default() });
        Ok(SnapshotReader::new(
            self.open_backup(dir, &options, Patience::NONE, &progress).await?,
            progress,
            Duration::ZERO,
        ))
    }

    /// Links the catalog into `dir`, where a prune cannot take it from its reader.
    pub async fn lend(self: &Arc<Self>, dir: PathBuf) -> Result<CatalogExport> {
        self.catalog().await?;
        let snapshots = self.state.lock().ledger.published().map(|snap| snap.id).collect();
        let link = move |owner: &Self| {
            let mut packs: Vec<PackId> = owner
                .state
                .lock()
                .ledger
                .packs
                .values()
                .filter(|pack| pack.is_catalog)
                .map(|pack| pack.id)
                .collect();
            packs.retain(|id| local::pack_path(&owner.home, *id, true).exists());
            for id in &packs {
                let (from, to) = (local::pack_path(&owner.home, *id, true), dir.join(id.hex()));
                std::fs::hard_link(&from, &to).or_else(|_| std::fs::copy(&from, &to).map(drop))?;
            }
            io::Result::Ok(packs)
        };
        let packs = self.work(link).await?;
        Ok(CatalogExport {
            packs,
            snapshots,
            friends: self.home.friends.get().active().cloned().collect(),
        })
    }
}
