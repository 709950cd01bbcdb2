//! The changes to a folder since its last safe snapshot: how old they are, and how far they have
//! got. Among friends who sleep there are nearly always some, and that alone is no cause for worry.

use super::advice::is_hindered;
use super::report::RecentChanges;
use super::shortfall::usable_friends;
use crate::owner::ledger::Snapshot;
use crate::owner::ledger::rules::safety::Verdict;
use crate::owner::ledger::rules::view::View;
use crate::owner::state::State;
use crate::policy::{coding, health};
use crate::store::folders::Folder;
use crate::words;

/// `newest` has this `verdict`, and is neither safe nor damaged.
pub fn recent_changes(
    state: &State,
    view: &View,
    folder: &Folder,
    last_safe: &Snapshot,
    (newest, verdict): (&Snapshot, &Verdict),
) -> RecentChanges {
    let ledger = &state.ledger;
    let later = ledger.history_of(&folder.name).take_while(|it| it.id != last_safe.id);
    let since = later.map(Snapshot::first_change).min().unwrap_or(newest.time);

    let weakest = &verdict.health.weakest;
    let mut holders = view.world.places(weakest.holders.clone());
    if let Some(first) = newest.first_record() {
        holders = holders.min(view.world.places(view.record_spread(ledger, first).holders));
    }
    let exposure = health::exposure(0.0, &view.world);
    let needed = coding::least_n(weakest.k, exposure, &view.world.thresholds);
    // An off-site disk has a whole copy, which is worth at least a friend's row.
    let disks = view.world.places(weakest.copies.clone());
    let needed = needed.map(|needed| needed.saturating_sub(disks));

    let is_young = view.date.saturating_sub(since) as f64 <= view.settings.usual_sleep();
    let usable = usable_friends(state, view, newest, &verdict.health);
    let has_friends = needed.is_some_and(|needed| usable >= needed);
    RecentChanges {
        since: words::timestamp(since),
        restorable: verdict.restorable,
        holders,
        needed,
        on_track: is_young && has_friends && !is_hindered(state, folder),
    }
}
