//! What makes a snapshot restorable, and what makes it safe.
//!
//! Status, `backup` and retention all ask [`judge`]. The probabilities and times themselves come
//! from `policy::health`, which the simulator shares.

use super::view::View;
use crate::owner::ledger::{Ledger, PackSet, Snapshot, Stage};
use crate::policy::health::{self, Health, Layout};

pub struct Verdict {
    pub health: Health,
    /// Every pack has k rows with holders that count, or a whole copy on a disk with the record.
    /// The catalog has no gaps, and some holder has a recovery record that names the snapshot.
    pub restorable: bool,
    /// It is restorable, its chance of loss and its restore time are under their thresholds, and
    /// any k holders of a pack include one with such a record.
    pub safe: bool,
}

/// Pass a pessimistic view for an answer that the user will see.
pub fn judge(ledger: &Ledger, view: &View, snapshot: &Snapshot) -> Verdict {
    let layout = view.layout(ledger, &snapshot.packs, |pack| view.spread(pack));
    let safe = is_safe(ledger, view, snapshot, &layout);
    let mut health = health::health(&usable(ledger, view, snapshot, &layout), &view.world);
    if !health.restorable {
        // Rows that are about to be deleted can still serve a restore, though not make it safe.
        let layout = view.layout(ledger, &snapshot.packs, |pack| view.downloadable(pack));
        let today = health::health(&layout, &view.world);
        health = Health { loss: health.loss, meets_thresholds: false, ..today };
    }
    let restorable = health.restorable && !snapshot.has_gaps && view.is_named(ledger, snapshot);
    Verdict { health, restorable, safe }
}

/// The verdict's `safe` alone, given the snapshot's layout by [`View::spread`].
pub fn is_safe(ledger: &Ledger, view: &View, snapshot: &Snapshot, layout: &Layout) -> bool {
    let has_record = |slot| view.has_record_of(ledger, slot, snapshot);
    !snapshot.has_gaps
        && view.is_named(ledger, snapshot)
        && health::record_is_spread(layout.keys(), has_record)
        && health::health(&usable(ledger, view, snapshot, layout), &view.world).meets_thresholds
}

/// A disk without the record cannot bring the snapshot back on its own, so it is left out.
fn usable(ledger: &Ledger, view: &View, snapshot: &Snapshot, layout: &Layout) -> Layout {
    let mut usable = Layout::new();
    for (spread, bytes) in layout {
        let mut spread = spread.clone();
        spread.copies.retain(|slot| view.has_record_of(ledger, *slot, snapshot));
        *usable.entry(spread).or_default() += bytes;
    }
    usable
}

/// A cheaper test for the verdict's `restorable`, to ask of every snapshot. The two must agree.
pub fn is_restorable(
    ledger: &Ledger,
    view: &View,
    snapshot: &Snapshot,
    out_of_reach: &PackSet,
) -> bool {
    view.is_named(ledger, snapshot) && snapshot.is_intact(out_of_reach)
}

/// The pending snapshots that a record may now name, because all their packs have k fragments.
pub fn ready_to_publish(ledger: &Ledger, view: &View) -> Vec<Snapshot> {
    let has_k = |no| ledger.pack(no).is_some_and(|pack| view.downloadable(pack).is_restorable());
    (ledger.snapshots().iter())
        .filter(|snapshot| snapshot.stage == Stage::Pending)
        // Newest pack first: during an upload that one is short, which ends the search at once.
        .filter(|snapshot| snapshot.packs.iter().rev().all(has_k))
        .cloned()
        .collect()
}
