//! Which rows of packs that are still needed may be marked as surplus. The backup must stay safe
//! without them, or no less safe than it was.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use super::spreading::{awaiting_margin, safe_stays_safe};
use crate::owner::ledger::rules::groups::PackGroups;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, Pack, PackSet, RowState};
use crate::policy::health::{self, Layout};
use crate::policy::{Slot, Spread, placement};

/// The rows of old codings, for the packs whose target coding has caught up.
pub fn old_codings(facts: &Facts) -> Deletions {
    let Facts { ledger, view, .. } = facts;
    let has_caught_up = |pack: &Pack| {
        let target = view.target_spread(pack);
        target.holders.len() >= target.k.into()
            && view.loss(&target) <= view.max_loss().max(view.loss(&view.downloadable(pack)))
    };
    let is_ready = |pack: &Pack| pack.has_old_coding() && has_caught_up(pack);
    let mut ready = ledger.packs_among(&ledger.wanted_packs(), is_ready);
    // The old coding stays while the target is less safe, and a sleeper is still to take it.
    let lacks_margin = |pack: &Pack| {
        let target = view.target_spread(pack);
        !view.meets_plan(&target) && view.loss(&target) > view.loss(&view.downloadable(pack))
    };
    ready -= awaiting_margin(facts, &ledger.packs_among(&ready, lacks_margin));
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
    let on_targets = |view: &View, packs: &PackSet| {
        layout_after(ledger, view, packs, recoded, |pack| view.target_spread(pack))
    };
    let packs = ledger.published_packs() | recoded;
    let after = view.layout_loss(&on_targets(view, &packs));
    after <= view.max_loss().max(view.total_loss(ledger, &packs))
        && has_oldest_record(facts, &on_targets(view, recoded))
        && safe_stays_safe(facts, |view, snapshot| on_targets(view, &snapshot.packs))
}

/// The layout of `packs` if those among `changed` had the spread that `spread` gives them.
fn layout_after(
    ledger: &Ledger,
    view: &View,
    packs: &PackSet,
    changed: &PackSet,
    spread: impl Fn(&Pack) -> Spread,
) -> Layout {
    let mut layout = view.layout(ledger, &(packs - changed), |pack| view.spread(pack));
    for (spread, bytes) in view.layout(ledger, &(packs & changed), spread) {
        *layout.entry(spread).or_default() += bytes;
    }
    layout
}

/// A lower k needs the record on more holders. Friends who wake in turn never all have the newest
/// one, so this asks only that any k of them know of the oldest snapshot.
fn has_oldest_record(facts: &Facts, layout: &Layout) -> bool {
    let Facts { ledger, view, .. } = facts;
    let oldest = ledger.published().min_by_key(|snapshot| snapshot.first_record());
    oldest.is_none_or(|oldest| {
        health::record_is_spread(layout.keys(), |slot| view.has_record_of(ledger, slot, oldest))
    })
}

/// One online holder's rows in one group of packs, if the bulk of the backup keeps its margin and
/// its spares without them, however likely the silent holders are to be dead.
pub fn spare(facts: &Facts) -> Deletions {
    let ledger = facts.ledger;
    let view = View { counts_absent: false, ..facts.view.clone().pessimistic(ledger) };
    let mut wanted = ledger.wanted_packs();
    if ledger.packs_in(&wanted).any(|(_, pack)| pack.adopted) {
        return Deletions::none();
    }
    // Among sleepers some packs are always on the move, and they would hold trimming up for ever.
    wanted -= ledger.packs_where(|pack| pack.is_copied() || pack.has_old_coding());
    if let Some(repack) = ledger.replacement() {
        wanted -= &repack.new;
    }
    // Those who hold least give up rows first, which keeps the sets of holders few.
    let mut online: Vec<(Slot, u64)> =
        ledger.holdings().into_iter().filter(|(slot, _)| view.is_online(*slot)).collect();
    online.sort_unstable_by_key(|(slot, bytes)| (*bytes, *slot));
    let order: Vec<Slot> = online.into_iter().map(|(slot, _)| slot).collect();

    let all = PackGroups::of(ledger, &view, facts.uploads.transfers, &wanted);
    let surplus = placement::surplus(&all.groups, &order, &view.world);
    let Some((group, slot)) = surplus else { return Deletions::none() };
    let packs = || ledger.packs_in(&all.members[group]);
    // The rows that stay must have been acknowledged or proven, and not merely listed.
    if packs().any(|(_, pack)| pack.has_row_that_is(RowState::Listed)) {
        return Deletions::none();
    }
    let trimmed = &all.members[group];
    let stays_safe = safe_stays_safe(facts, |view, snapshot| {
        layout_after(ledger, view, &snapshot.packs, trimmed, |pack| view.spread(pack).without(slot))
    });
    if !stays_safe {
        return Deletions::none();
    }
    let rows = packs()
        .filter_map(|(no, pack)| Some(Target::Row { pack: no, k: pack.codings.last()?.k, slot }));
    Deletions::of(rows, Reason::Surplus)
}
