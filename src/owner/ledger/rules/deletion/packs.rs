//! Which packs may leave the ledger. Holders delete a pack's fragments after that, whenever they
//! are next listed.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use crate::owner::ledger::rules::groups::{PackGroups, candidates};
use crate::owner::ledger::{PackSet, Replacement, Snapshot};
use crate::policy::{DAY, health, placement};

/// A repack that holders have not taken after this long is called off.
const REPACK_TIMEOUT: f64 = 7.0 * DAY;

/// Older records may still lead to unreferenced packs, so both go together, and only once the
/// current record has settled.
pub fn unreferenced(facts: &Facts) -> Deletions {
    let Facts { ledger, records, uploads, .. } = facts;
    let Some(sequence) = records.current_sequence() else { return Deletions::none() };
    let unreferenced = ledger.pack_numbers() - &uploads.in_use - ledger.referenced_packs();
    let is_done = unreferenced.is_empty() && records.settled() == sequence;
    if is_done || !records.may_write() || !is_settled(facts, sequence) {
        return Deletions::none();
    }
    let mut deletions = Deletions::of(unreferenced.iter().map(Target::Pack), Reason::Unreferenced);
    deletions.add(Target::RecordsBefore(sequence), Reason::NewerRecordSettled);
    deletions
}

/// Whether the current record makes all before it unnecessary: any k holders include one that has
/// it, and its packs are safe, or as safe as the friends at hand can make them.
fn is_settled(facts: &Facts, sequence: u64) -> bool {
    let Facts { ledger, records, view, uploads } = facts;
    if !records.is_up_to_date() || records.has_unmerged() || !view.unlisted.is_empty() {
        return false;
    }
    let packs = ledger.published_packs();
    let layout = view.layout(ledger, &packs, |pack| view.spread(pack));
    let has_record = |slot| view.has_record(ledger, slot, sequence);
    let is_spread = ledger.holders().any(|(slot, _)| has_record(slot))
        && health::record_is_spread(layout.keys(), has_record);
    let is_best_possible =
        || uploads.is_idle && each_folder_is_restorable(facts) && nothing_more_fits(facts, &packs);
    is_spread && (view.layout_loss(&layout) <= view.max_loss() || is_best_possible())
}

/// Otherwise what an older record leads to may be all that is left of a folder.
fn each_folder_is_restorable(facts: &Facts) -> bool {
    let ledger = facts.ledger;
    let out_of_reach = facts.view.out_of_reach(ledger);
    let is_whole = |snapshot: &Snapshot| {
        snapshot.is_published() && !snapshot.partial && snapshot.is_intact(&out_of_reach)
    };
    ledger
        .published()
        .filter(|snapshot| !snapshot.partial)
        .all(|snapshot| is_whole(snapshot) || ledger.newest(&snapshot.folder).any(is_whole))
}

/// Whether no further row of `packs` would be sent, even if every friend were online.
fn nothing_more_fits(facts: &Facts, packs: &PackSet) -> bool {
    let Facts { ledger, view, uploads, .. } = facts;
    let slots = view.holders.friends.iter().map(|holder| holder.slot);
    let takers = slots.filter(|slot| !view.stores_whole_packs(*slot));
    let candidates = candidates(ledger, view, uploads.transfers, takers, &ledger.holdings());
    let groups = PackGroups::of(ledger, view, uploads.transfers, &(packs - &uploads.lost)).groups;
    let targets = placement::plan(&groups, &candidates, &view.world);
    targets.iter().zip(&groups).all(|(target, group)| *target == group.spread)
}

/// The old packs of a repack once the new ones are as safe, or the new ones if that takes too long.
pub fn repacked(facts: &Facts) -> Deletions {
    let Some(replacement) = facts.ledger.replacement() else { return Deletions::none() };
    if is_as_safe(facts, replacement) {
        Deletions::of([Target::OldPacksOfRepack], Reason::Repacked)
    } else if (facts.view.now - replacement.started).abs() > REPACK_TIMEOUT {
        Deletions::of([Target::NewPacksOfRepack], Reason::RepackTimedOut)
    } else {
        Deletions::none()
    }
}

fn is_as_safe(facts: &Facts, replacement: &Replacement) -> bool {
    let Facts { ledger, view, .. } = facts;
    let Replacement { old, new, .. } = replacement;
    let is_worse = |after: &PackSet, before: &PackSet| {
        view.total_loss(ledger, after) > view.max_loss().max(view.total_loss(ledger, before))
    };
    let before = ledger.published_packs();
    let after = (&before - old) | new;
    // The packs are compared on their own too, or a risk elsewhere would hide a step down here.
    ledger.packs_in(new).all(|(_, pack)| view.spread(pack).is_restorable())
        && !is_worse(new, old)
        && !is_worse(&after, &before)
}
