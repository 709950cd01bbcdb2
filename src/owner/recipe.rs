//! Finding recipes for packs that have none.

use std::sync::Arc;

use super::catalog::Catalog;
use super::ledger::PackSet;
use super::{Owner, local};

impl Owner {
    /// Writes recipes for those of `packs` whose chunks are all in the newest snapshots. This
    /// finds files that have moved, and serves a machine that never made the packs.
    pub(super) fn find_recipes(&self, catalog: &Arc<Catalog>, packs: &PackSet) {
        let mut snapshots = Vec::new();
        for folder in &self.home.folders.get().folders {
            let newest = self
                .state
                .lock()
                .ledger
                .newest(&folder.name)
                .find(|snap| !snap.partial)
                .map(|snap| snap.id);
            snapshots.extend(newest.map(|id| (folder.clone(), id)));
        }
        for (no, id, recipe) in local::recipe::find_in_snapshots(catalog, &snapshots, packs) {
            if local::write_recipe(&self.home, id, &recipe).is_ok() {
                self.state.lock().ledger.packs.entry(no).and_modify(|pack| pack.has_recipe = true);
            }
        }
    }
}
