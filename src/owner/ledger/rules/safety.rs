//! What makes a snapshot restorable, and what makes it safe.
//!
//! Status, `backup` and retention all ask [`judge`]. The probabilities and times themselves come
//! from `policy::health`, which the simulator shares.

use super::layouts::with_layouts;
use super::view::View;
use crate::owner::ledger::{Ledger, Pack, PackSet, Snapshot, Stage};
use crate::policy::health::{self, Health, Layout};

pub struct Verdict {
    pub health: Health,
    /// Every pack has k rows with holders that count, or a whole copy on a disk with the record.
    /// The catalog has no gaps, and some holder has a recovery record that names the snapshot.
    pub restorable: bool,
    /// It is restorable, and its restore time and its chance of loss are under their thresholds.
    /// That chance includes the loss of every holder that has such a record.
    pub safe: bool,
}

/// Pass a pessimistic view for an answer that the user will see.
pub fn judge(ledger: &Ledger, view: &View, snapshot: &Snapshot) -> Verdict {
    let layout = view.layout(ledger, &snapshot.packs, |pack| view.spread(pack));
    let mut health = health_of(ledger, view, snapshot, &layout);
    let safe = !snapshot.has_gaps && view.is_named(ledger, snapshot) && health.meets_thresholds;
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
    !snapshot.has_gaps
        && view.is_named(ledger, snapshot)
        && health_of(ledger, view, snapshot, layout).meets_thresholds
}

fn health_of(ledger: &Ledger, view: &View, snapshot: &Snapshot, layout: &Layout) -> Health {
    let record = snapshot.first_record().map(|first| view.record_spread(ledger, first));
    let usable = usable(ledger, view, snapshot, layout);
    health::health_with_record(&usable, record.as_ref(), &view.world)
}

/// The first of a folder's `snapshots` that is complete and safe. Pass them newest first.
pub fn last_safe<'a>(
    ledger: &'a Ledger,
    view: &'a View,
    snapshots: impl Iterator<Item = &'a Snapshot>,
) -> Option<&'a Snapshot> {
    let complete = snapshots.filter(|snapshot| snapshot.is_published() && !snapshot.partial);
    with_layouts(ledger, view, complete)
        .find(|(snapshot, layout)| is_safe(ledger, view, snapshot, layout))
        .map(|(snapshot, _)| snapshot)
}

/// Whether a record is with so many holders that a restore of `packs` needs none before it. Any k
/// holders of the bulk code must include one that has it.
///
/// Asking that of passing copies too would wait for every friend who has one. Such a friend cannot
/// restore the bulk alone, so there it is enough that the record is as safe as a pack.
pub fn record_suffices(ledger: &Ledger, view: &View, packs: &PackSet, sequence: u64) -> bool {
    let is_spread_over = |packs: &PackSet| {
        let layout = view.layout(ledger, packs, |pack| view.spread(pack));
        health::record_is_spread(layout.keys(), |slot| view.has_record(ledger, slot, sequence))
    };
    let record = view.record_spread(ledger, sequence);
    let bulk = || packs - ledger.packs_where(Pack::has_passing_copies);
    record.is_restorable()
        && if view.meets_plan(&record) { is_spread_over(&bulk()) } else { is_spread_over(packs) }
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
