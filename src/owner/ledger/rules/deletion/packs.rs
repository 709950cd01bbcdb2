//! Which packs may leave the ledger. Holders delete a pack's fragments after that, whenever they
//! are next listed.

use std::collections::BTreeSet;

use roaring::MultiOps;

use super::facts::Facts;
use super::listing::may_delete_from;
use super::plan::{Deletions, Reason, Target};
use super::spreading::{awaiting_margin, awaiting_rows, safe_stays_safe};
use crate::owner::ledger::rules::capacity::lacks_room_with_catalog;
use crate::owner::ledger::rules::safety::record_suffices;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{PackSet, Replacement, Snapshot, Stage};
use crate::policy::{DAY, health};
use crate::store::friends::Friend;

/// A repack that holders have not taken after this long is called off. It outlasts the wait for a
/// friend who falls silent, and gives a disk a week to be plugged in.
fn repack_timeout(view: &View) -> f64 {
    (2.0 * view.settings.peer_timeout.as_secs_f64()).max(7.0 * DAY)
}

/// Older records may still lead to unreferenced packs, so both go together, and only once a
/// record without those packs has settled.
pub fn unreferenced(facts: &Facts) -> Deletions {
    let Facts { ledger, records, view, uploads } = facts;
    let Some(sequence) = records.current_sequence() else { return Deletions::none() };
    let unreferenced = ledger.pack_numbers() - &uploads.in_use - ledger.referenced_packs();
    let is_done = unreferenced.is_empty() && records.settled() == sequence;
    let knows_all = records.is_up_to_date()
        && !records.has_unmerged()
        && view.unlisted.is_empty()
        && !ledger.has_adopted_packs();
    if is_done || !records.may_write() || !knows_all {
        return Deletions::none();
    }
    if is_settled(facts, sequence, &ledger.published_packs(), || each_folder_is_restorable(facts)) {
        return settle(sequence, &unreferenced);
    }
    // Friends who wake in turn never all have the current record, but they do have an older one.
    let held: BTreeSet<u64> = ledger.holders().map(|(_, holder)| holder.record).collect();
    for older in held.into_iter().rev().filter(|older| *older < sequence) {
        let packs = records.unreferenced_from(older) & &unreferenced;
        // Settling has every holder listed, so while packs wait it is left to a record that frees
        // some.
        let is_news = if unreferenced.is_empty() {
            older > records.settled()
        } else {
            older >= records.settled() && !packs.is_empty()
        };
        if is_news && older_is_settled(facts, older) {
            return settle(older, &packs);
        }
    }
    make_room(facts, sequence, &unreferenced)
}

/// Lets a snapshot through that nobody has room for, which may be the very thing that settling
/// needs. What an abandoned upload has left goes first, since no record leads to it.
fn make_room(facts: &Facts, sequence: u64, unreferenced: &PackSet) -> Deletions {
    let Facts { ledger, view, uploads, .. } = facts;
    let waiting = pending_packs(facts);
    let published = ledger.published_packs();
    // Holders that have our record have also shown any that another copy of this home wrote.
    let is_stuck = !waiting.is_empty()
        && uploads.is_idle
        && record_suffices(ledger, view, &published, sequence)
        && awaiting_rows(facts, &waiting).is_empty();
    if !is_stuck {
        return Deletions::none();
    }
    let never_named = unreferenced & ledger.never_named();
    if never_named.is_empty() && is_settled(facts, sequence, &published, || only_room_mends(facts))
    {
        return settle(sequence, unreferenced);
    }
    Deletions::of(never_named.iter().map(Target::Pack), Reason::Abandoned)
}

/// Whether each folder without a restorable snapshot has been read whole again, and the room for
/// that can come only from what has been forgotten. Keeping that would stop backups for good.
fn only_room_mends(facts: &Facts) -> bool {
    let Facts { ledger, records, view, .. } = facts;
    let is_to_be_freed = |friend: &Friend| {
        ledger.holder(friend.slot).is_some_and(|holder| holder.may_have_garbage)
            && view.is_present(friend.slot)
            && may_delete_from(ledger, records, view, friend)
    };
    let is_read_again =
        |folder: &String| ledger.newest(folder).any(|it| it.stage == Stage::Pending && !it.partial);
    unrestorable_folders(facts).into_iter().all(is_read_again)
        && !view.holders.friends.iter().any(is_to_be_freed)
        && lacks_room_with_catalog(ledger, view, &pending_packs(facts))
}

fn pending_packs(facts: &Facts) -> PackSet {
    let pending = facts.ledger.snapshots().iter().filter(|it| it.stage == Stage::Pending);
    pending.map(|snapshot| &snapshot.packs).union()
}

pub fn unclaimed(facts: &Facts) -> Deletions {
    let ledger = facts.ledger;
    let unclaimed = ledger.packs_where(|pack| pack.adopted) - ledger.referenced_packs();
    Deletions::of(unclaimed.iter().map(Target::UnclaimedPack), Reason::Unreferenced)
}

fn settle(sequence: u64, packs: &PackSet) -> Deletions {
    let mut deletions = Deletions::of(packs.iter().map(Target::Pack), Reason::Unreferenced);
    deletions.add(Target::RecordsBefore(sequence), Reason::NewerRecordSettled);
    deletions
}

/// Whether a record makes all before it unnecessary: enough holders have it or a later one,
/// and its `packs` are safe, or as safe as the friends at hand can make them.
fn is_settled(
    facts: &Facts,
    sequence: u64,
    packs: &PackSet,
    is_restorable: impl Fn() -> bool,
) -> bool {
    let Facts { ledger, view, uploads, .. } = facts;
    let is_best_possible =
        || uploads.is_idle && is_restorable() && awaiting_rows(facts, packs).is_empty();
    record_suffices(ledger, view, packs, sequence)
        && (view.total_loss(ledger, packs) <= view.max_loss() || is_best_possible())
}

/// An older record is judged by the snapshots that it and every record since have named, because a
/// holder may have any one of those records. Each folder must have a whole snapshot among them.
fn older_is_settled(facts: &Facts, sequence: u64) -> bool {
    let Facts { ledger, records, view, .. } = facts;
    let named = || ledger.published().filter(|snapshot| snapshot.first_record() <= Some(sequence));
    let out_of_reach = view.out_of_reach(ledger);
    let whole: BTreeSet<&String> = named()
        .filter(|snapshot| !snapshot.partial && snapshot.is_intact(&out_of_reach))
        .map(|snapshot| &snapshot.folder)
        .collect();
    let has_each_folder = of_folders_in_use(facts).all(|snapshot| whole.contains(&snapshot.folder));
    let packs = named().map(|snapshot| &snapshot.packs).union();
    records.includes_all_merges(sequence)
        && has_each_folder
        && !packs.is_empty()
        && is_settled(facts, sequence, &packs, || true)
}

/// Otherwise what an older record leads to may be all that is left of a folder.
fn each_folder_is_restorable(facts: &Facts) -> bool {
    unrestorable_folders(facts).is_empty()
}

fn unrestorable_folders<'a>(facts: &'a Facts) -> BTreeSet<&'a String> {
    let ledger = facts.ledger;
    let out_of_reach = facts.view.out_of_reach(ledger);
    let is_whole = |snapshot: &Snapshot| {
        snapshot.is_published() && !snapshot.partial && snapshot.is_intact(&out_of_reach)
    };
    let mut folders: BTreeSet<&String> = of_folders_in_use(facts).map(|it| &it.folder).collect();
    folders.retain(|folder| !ledger.newest(folder).any(is_whole));
    folders
}

/// The complete, published snapshots, except those of removed folders. No backup will ever mend
/// such a folder, so its damage would hold every deletion up for good.
fn of_folders_in_use<'a>(facts: &'a Facts) -> impl Iterator<Item = &'a Snapshot> {
    let complete = facts.ledger.published().filter(|snapshot| !snapshot.partial);
    complete.filter(|snapshot| facts.view.folders.named(&snapshot.folder).is_some())
}

/// The old packs of a repack once the new ones are as safe, or the new ones if that takes too long.
/// The new ones also give way to a backup that needs their room.
pub fn repacked(facts: &Facts) -> Deletions {
    let Some(replacement) = facts.ledger.replacement() else { return Deletions::none() };
    if is_as_safe(facts, replacement) && can_be_found(facts, replacement) {
        Deletions::of([Target::OldPacksOfRepack], Reason::Repacked)
    } else if (facts.view.now - replacement.started).abs() > repack_timeout(facts.view)
        || blocks_a_backup(facts, replacement)
    {
        Deletions::of([Target::NewPacksOfRepack], Reason::RepackTimedOut)
    } else {
        Deletions::none()
    }
}

/// Whether the repack is short of rows, a snapshot waits too, and nobody has room for either.
fn blocks_a_backup(facts: &Facts, replacement: &Replacement) -> bool {
    let waiting = pending_packs(facts);
    !waiting.is_empty()
        && facts.uploads.is_idle
        && !is_as_safe(facts, replacement)
        && awaiting_rows(facts, &(waiting | &replacement.new)).is_empty()
}

/// A restore knows only the packs that its record leads to, so until then it needs the old ones.
fn can_be_found(facts: &Facts, replacement: &Replacement) -> bool {
    let Facts { ledger, view, .. } = facts;
    let layout = view.layout(ledger, &replacement.new, |pack| view.spread(pack));
    replacement.first_record.is_some_and(|first| {
        health::record_is_spread(layout.keys(), |slot| view.has_record(ledger, slot, first))
    })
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
        && has_its_margin(facts, replacement)
        && safe_stays_safe(facts, |view, snapshot| {
            let packs = &snapshot.packs;
            let packs = if packs.is_disjoint(old) { packs.clone() } else { (packs - old) | new };
            view.layout(ledger, &packs, |pack| view.spread(pack))
        })
}

/// The old packs stay while the new ones are less safe than each, and a sleeper is still to take
/// them. The old ones' risks are not added up, as other packs with those holders stay anyway.
fn has_its_margin(facts: &Facts, Replacement { old, new, .. }: &Replacement) -> bool {
    let Facts { ledger, view, .. } = facts;
    let worst_loss = |packs: &PackSet| {
        let layout = view.layout(ledger, packs, |pack| view.spread(pack));
        layout.keys().map(|spread| view.loss(spread)).fold(0.0, f64::max)
    };
    ledger.packs_in(new).all(|(_, pack)| view.meets_plan(&view.spread(pack)))
        || worst_loss(new) <= worst_loss(old)
        || awaiting_margin(facts, new).is_empty()
}
