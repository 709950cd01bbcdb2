//! Which rows of packs that are still needed may be marked as surplus. The backup must stay safe
//! without them, or no less safe than it was.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use crate::owner::ledger::rules::groups::PackGroups;
use crate::owner::ledger::rules::layouts::with_layouts;
use crate::owner::ledger::rules::safety::is_safe;
use crate::owner::ledger::{Pack, PackSet, RowState, Snapshot};
use crate::policy::health::{self, Layout};
use crate::policy::{Slot, placement};

/// The rows of old codings, for the packs whose target coding has caught up.
pub fn old_codings(facts: &Facts) -> Deletions {
    let Facts { ledger, view, .. } = facts;
    let has_caught_up = |pack: &Pack| {
        let target = view.target_spread(pack);
        target.holders.len() >= target.k.into()
            && view.loss(&target) <= view.max_loss().max(view.loss(&view.downloadable(pack)))
    };
    let ready: PackSet = (ledger.packs_in(&ledger.wanted_packs()))
        .filter(|(_, pack)| pack.has_old_coding() && has_caught_up(pack))
        .map(|(no, _)| no)
        .collect();
    let mut deletions = Deletions::none();
    if ready.is_empty() || !is_safe_on_targets(facts, &ready) {
        return deletions;
    }
    for (no, pack) in ledger.packs_in(&ready) {
        for coding in pack.codings.iter().rev().skip(1) {
            for row in coding.rows.iter().filter(|row| row.state.counts()) {
                deletions
                    .add(Target::Row { pack: no, k: coding.k, slot: row.slot }, Reason::Recoded);
            }
        }
    }
    deletions
}

/// Whether the whole backup is safe, or no less so, if `recoded` keep only their target codings.
fn is_safe_on_targets(facts: &Facts, recoded: &PackSet) -> bool {
    let Facts { ledger, view, .. } = facts;
    let packs = ledger.published_packs() | recoded;
    let mut after = view.layout(ledger, &(&packs - recoded), |pack| view.spread(pack));
    after.extend(view.layout(ledger, recoded, |pack| view.target_spread(pack)));
    let is_worse = view.layout_loss(&after) > view.max_loss().max(view.total_loss(ledger, &packs));
    !is_worse && records_stay_spread(facts, &after)
}

/// A lower k needs the record on more holders. Friends who wake in turn never all have the newest
/// one, so this asks only that the oldest snapshot and the safe ones are named widely enough.
fn records_stay_spread(facts: &Facts, after: &Layout) -> bool {
    let Facts { ledger, view, .. } = facts;
    let is_spread = |snapshot: &Snapshot| {
        health::record_is_spread(after.keys(), |slot| view.has_record_of(ledger, slot, snapshot))
    };
    let oldest = ledger.published().min_by_key(|snapshot| snapshot.first_record());
    let mut short: Vec<&Snapshot> =
        ledger.published().filter(|snapshot| !is_spread(snapshot)).collect();
    short.sort_by_key(|snapshot| &snapshot.folder);
    oldest.is_none_or(is_spread)
        && !with_layouts(ledger, view, short.into_iter())
            .any(|(snapshot, layout)| is_safe(ledger, view, snapshot, &layout))
}

/// One online holder's rows in one group of packs, if the backup is safe without them even if every
/// silent holder has been dead all along.
pub fn spare(facts: &Facts) -> Deletions {
    let ledger = facts.ledger;
    let view = facts.view.clone().pessimistic(ledger);
    let wanted = ledger.wanted_packs();
    if ledger.packs_in(&wanted).any(|(_, pack)| pack.has_old_coding() || pack.adopted) {
        return Deletions::none();
    }
    // Those who hold least give up rows first, which keeps the sets of holders few.
    let mut online: Vec<(Slot, u64)> =
        ledger.holdings().into_iter().filter(|(slot, _)| view.is_online(*slot)).collect();
    online.sort_unstable_by_key(|(slot, bytes)| (*bytes, *slot));
    let order: Vec<Slot> = online.into_iter().map(|(slot, _)| slot).collect();

    let all = PackGroups::of(ledger, &view, facts.uploads.transfers, &wanted);
    let Some((group, slot)) = placement::surplus(&all.groups, &order, &view.world) else {
        return Deletions::none();
    };
    let packs = || ledger.packs_in(&all.members[group]);
    // The rows that stay must have been acknowledged or proven, and not merely listed.
    if packs().any(|(_, pack)| pack.has_row_that_is(RowState::Listed)) {
        return Deletions::none();
    }
    let rows = packs()
        .filter_map(|(no, pack)| Some(Target::Row { pack: no, k: pack.codings.last()?.k, slot }));
    Deletions::of(rows, Reason::Surplus)
}
