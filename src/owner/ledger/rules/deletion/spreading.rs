//! How far packs and snapshots have got on their way to the holders. What is still spreading must
//! neither be dropped in favour of something newer, nor be relied on in place of something older.

use roaring::MultiOps;

use super::facts::Facts;
use crate::format::SnapshotId;
use crate::owner::ledger::rules::groups::{PackGroups, candidates};
use crate::owner::ledger::rules::layouts::with_layouts;
use crate::owner::ledger::rules::safety::{is_safe, last_safe, record_suffices};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{PackSet, Snapshot};
use crate::policy::health::{self, Layout};
use crate::policy::placement;

/// Those of `packs` of which a further row would be sent, if every friend were online.
pub fn awaiting_rows(facts: &Facts, packs: &PackSet) -> PackSet {
    let Facts { ledger, view, uploads, .. } = facts;
    let slots = view.holders.friends.iter().map(|holder| holder.slot);
    let takers = slots.filter(|slot| !view.stores_whole_packs(*slot));
    let candidates = candidates(ledger, view, uploads.transfers, takers, &ledger.holdings());
    let all = PackGroups::of(ledger, view, uploads.transfers, &(packs - &uploads.lost));
    let targets = placement::plan(&all.groups, &candidates, &view.world);
    let short = (0..targets.len()).filter(|group| targets[*group] != all.groups[*group].spread);
    short.map(|group| &all.members[group]).union()
}

/// The same, or all of `packs` while a friend who could take them may be on holiday.
pub fn awaiting_margin(facts: &Facts, packs: &PackSet) -> PackSet {
    if facts.view.world.absent.is_empty() { awaiting_rows(facts, packs) } else { packs.clone() }
}

/// The snapshots of a folder that retention keeps whatever its rules say, so that one is as safe as
/// can be, and a newer one can get there. `intact` are its complete, intact ones, newest first.
pub fn kept_for_safety(facts: &Facts, intact: &[&Snapshot], awaiting: &PackSet) -> Vec<SnapshotId> {
    let Facts { ledger, view, .. } = facts;
    let mut safe_if_all_live = None;
    // The newest that is safe, and whose record has gone so far that older ones can be let go. If
    // it were dropped for a newer one each time, no record would ever settle.
    let mut last_settled = None;
    // The newest that has reached every friend that it is going to reach.
    let mut last_spread = None;
    // The oldest after that one, and so the nearest to being safe. Without it, frequent backups
    // would each be dropped before sleeping friends had all had their turn.
    let mut next_in_line = None;
    for (snapshot, layout) in with_layouts(ledger, view, intact.iter().copied()) {
        if is_safe(ledger, view, snapshot, &layout) {
            safe_if_all_live.get_or_insert(snapshot.id);
            let suffices = |first| record_suffices(ledger, view, &snapshot.packs, first);
            if snapshot.first_record().is_some_and(suffices) {
                last_settled = Some(snapshot.id);
                break;
            }
        }
        if last_spread.is_some() {
            continue;
        }
        let has_record = |slot| view.has_record_of(ledger, slot, snapshot);
        if snapshot.packs.is_disjoint(awaiting)
            && health::record_is_spread(layout.keys(), has_record)
        {
            last_spread = Some(snapshot.id);
        } else {
            next_in_line = Some(snapshot.id);
        }
    }
    // The user has been told of this one, and it is older if a holder of the other is silent.
    let as_told = (*view).clone().pessimistic(ledger);
    let told = last_safe(ledger, &as_told, intact.iter().copied()).map(|snapshot| snapshot.id);
    let kept = [last_settled.or(last_spread), safe_if_all_live, told, next_in_line];
    kept.into_iter().flatten().collect()
}

/// Whether each folder's last safe snapshot is still safe with the layout that `after` gives it,
/// both as the user is told and if every sleeper is alive.
pub fn safe_stays_safe(facts: &Facts, after: impl Fn(&View, &Snapshot) -> Layout) -> bool {
    let ledger = facts.ledger;
    let as_told = facts.view.clone().pessimistic(ledger);
    [facts.view, &as_told].into_iter().all(|view| {
        (ledger.folders().keys())
            .filter_map(|folder| last_safe(ledger, view, ledger.newest(folder)))
            .all(|snapshot| is_safe(ledger, view, snapshot, &after(view, snapshot)))
    })
}
