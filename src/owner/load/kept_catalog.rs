//! Keeping the catalog in memory for a while, so that a scan which soon follows another reads only
//! the catalog packs that are new.
//!
//! Invariant: it lists nothing that a fresh reading would not, unless our disk has been damaged
//! meanwhile. So it serves only scans, which start again if they meet such damage.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::owner::ledger::Ledger;
use crate::owner::local::catalog::Catalog;

/// After this long its memory is given back, and the next scan checks every catalog pack again.
const KEPT_FOR: Duration = Duration::from_secs(15 * 60);

/// With the time at which all of it was last read from the disk.
type Kept = (Arc<Catalog>, Instant);

#[derive(Clone, Default)]
pub struct KeptCatalog(Arc<Mutex<Option<Kept>>>);

impl KeptCatalog {
    pub fn keep(&self, catalog: &Arc<Catalog>, checked: Instant) {
        // A recipe can go with no sign in the ledger's list of packs.
        if catalog.packs.values().all(|pack| pack.manifest.is_some()) {
            *self.0.lock() = Some((catalog.clone(), checked));
        }
    }

    pub fn clear(&self) {
        self.0.lock().take();
    }

    /// Returns true if there was one to let go.
    pub fn clear_if_old(&self) -> bool {
        self.0.lock().take_if(|(_, checked)| checked.elapsed() >= KEPT_FOR).is_some()
    }

    /// Takes the catalog if nobody else is reading it, and the ledger has only gained packs since.
    pub fn take(&self, ledger: &Ledger) -> Option<(Catalog, Instant)> {
        self.clear_if_old();
        let (catalog, checked) = self.0.lock().take()?;
        let at_hand = ledger.packs_where(|pack| pack.is_local || !pack.is_catalog);
        let is_usable = !catalog.has_failed()
            && !ledger.has_adopted_packs()
            && catalog.pack_numbers().is_subset(&at_hand);
        Arc::into_inner(catalog).filter(|_| is_usable).map(|catalog| (catalog, checked))
    }
}
