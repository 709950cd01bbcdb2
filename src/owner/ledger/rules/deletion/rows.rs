//! Which rows of packs that are still needed may be marked as surplus. The backup must stay safe
//! without them, or no less safe than it was.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use crate::owner::ledger::rules::groups::PackGroups;
use crate::owner::ledger::{Pack, PackSet, RowState, Snapshot};
use crate::policy::{Slot, health, placement};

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
    let names_all = ledger.published().filter_map(Snapshot::first_record).max().unwrap_or(0);
    let has_record = |slot| view.has_record(ledger, slot, names_all);
    !is_worse && health::record_is_spread(after.keys(), has_record)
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
