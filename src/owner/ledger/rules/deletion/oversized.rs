//! Which pending snapshots may go because the holders have no room for them. No record has ever
//! named one, so nothing that could be restored goes with it.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use crate::owner::ledger::rules::capacity::lacks_room;
use crate::owner::ledger::{Snapshot, Stage};

/// The pending snapshots that cannot be completed, and that take up room with data which their
/// folder no longer has.
pub fn outdated(facts: &Facts) -> Deletions {
    let Facts { ledger, view, .. } = facts;
    let is_outdated = |old: &Snapshot| {
        if view.folders.named(&old.folder).is_none() {
            return true;
        }
        let newest = ledger.newest(&old.folder).find(|snapshot| !snapshot.partial);
        newest.filter(|newest| newest.order > old.order).is_some_and(|newest| {
            ledger.packs_in(&(&old.packs - &newest.packs)).any(|(_, pack)| !pack.is_catalog)
        })
    };
    let oversized = ledger.snapshots().iter().filter(|snapshot| {
        snapshot.stage == Stage::Pending
            && is_outdated(snapshot)
            && lacks_room(ledger, view, &snapshot.packs)
    });
    Deletions::of(oversized.map(|snapshot| Target::Snapshot(snapshot.id)), Reason::Abandoned)
}
