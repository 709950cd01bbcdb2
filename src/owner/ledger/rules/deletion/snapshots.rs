//! Which snapshots may go. A complete, published snapshot goes only by the user's `forget`, by the
//! user's retention rules, or once `expunge` has put another in its place.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use super::spreading::{awaiting_rows, kept_for_safety};
use crate::format::SnapshotId;
use crate::owner::ledger::rules::safety::{judge, record_suffices};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Snapshot, Stage};
use crate::policy::retention::{self, Rules, SnapshotInfo};

/// How many complete snapshots of a folder may wait for sleeping friends.
const MAX_PENDING: usize = 8;
/// How many snapshots are kept because the newest may repeat them.
const MAX_ALIKE: usize = 8;

fn plan<'a>(snapshots: impl Iterator<Item = &'a Snapshot>, reason: Reason) -> Deletions {
    Deletions::of(snapshots.map(|snapshot| Target::Snapshot(snapshot.id)), reason)
}

pub fn forgotten(facts: &Facts, ids: &BTreeSet<SnapshotId>) -> Deletions {
    let named = facts.ledger.snapshots().iter().filter(|snapshot| ids.contains(&snapshot.id));
    plan(named, Reason::Forgotten)
}

pub fn expired(facts: &Facts, rules: Rules, zone: &TimeZone) -> Deletions {
    let Facts { ledger, view, .. } = facts;
    let out_of_reach = view.out_of_reach(ledger);
    let folders: BTreeSet<_> = ledger.published().map(Snapshot::source).collect();
    let awaiting =
        awaiting_rows(facts, &ledger.published_packs()) | facts.uploads.transfers.packs();
    let pairs =
        ledger.snapshots().iter().filter_map(|it| Some([it.id, ledger.successor_of(it)?.id]));
    let in_pairs: Vec<SnapshotId> = pairs.flatten().collect();
    let mut expired = Vec::new();
    for folder in folders {
        // A snapshot and its successor count as one, and both wait for `expunge` to end.
        let is_counted = |snapshot: &&Snapshot| {
            snapshot.source() == folder
                && !ledger.successor_of(snapshot).is_some_and(Snapshot::is_published)
        };
        let all: Vec<&Snapshot> = ledger.published().filter(is_counted).collect();
        // A damaged snapshot must not push out the last one that can be restored, nor an unsafe
        // snapshot the last safe one.
        let intact: Vec<&Snapshot> = (all.iter().rev().copied())
            .filter(|snapshot| !snapshot.partial && snapshot.is_intact(&out_of_reach))
            .collect();
        let mut protected = kept_for_safety(facts, &intact, &awaiting);
        protected.extend(intact.first().map(|snapshot| snapshot.id));
        protected.extend(repeated_by_newest(&all));
        protected.extend(&in_pairs);
        let taken = |snapshot: &&Snapshot| SnapshotInfo {
            time: snapshot.time,
            partial: snapshot.partial,
            pinned: snapshot.pin.is_some()
                || snapshot.pinned_until > view.now
                || protected.contains(&snapshot.id),
        };
        let keep = retention::keep(&all.iter().map(taken).collect::<Vec<_>>(), rules, zone);
        expired.extend(
            all.into_iter().zip(keep).filter(|(_, keep)| !keep).map(|(snapshot, _)| snapshot),
        );
    }
    plan(expired.into_iter(), Reason::Expired)
}

/// The snapshots from before a divergent one that the newest may merely repeat. A restore needs
/// them to see that the divergent one has the latest work. `all` are one folder's, oldest first.
fn repeated_by_newest(all: &[&Snapshot]) -> Vec<SnapshotId> {
    let Some(newest) = all.iter().rfind(|snapshot| !snapshot.partial) else { return Vec::new() };
    let before = all.iter().rev().skip_while(|snapshot| !snapshot.is_divergent()).skip(1);
    let alike = before.filter(|old| (old.files, old.bytes) == (newest.files, newest.bytes));
    alike.take(MAX_ALIKE).map(|snapshot| snapshot.id).collect()
}

pub fn expired_unattended(facts: &Facts, rules: Rules, zone: &TimeZone) -> Deletions {
    // With a history still to merge, it is not known which snapshots are the newest.
    if rules == Rules::NONE || facts.records.has_unmerged() {
        return Deletions::none();
    }
    expired(facts, rules, zone)
}

pub fn overtaken_checkpoints(facts: &Facts, newer: &Snapshot) -> Deletions {
    // A scan that began again makes small checkpoints at first, which must not replace a large one.
    let is_overtaken = |old: &&Snapshot| {
        old.partial
            && old.pin.is_none()
            && old.series == newer.series
            && old.order < newer.order
            && (!newer.partial || old.bytes <= newer.bytes)
    };
    plan(facts.ledger.history_of(&newer.folder).filter(is_overtaken), Reason::CheckpointOvertaken)
}

/// The snapshots whose successors are as safe, and named by a record that a restore would find. One
/// that no record names goes at once.
pub fn expunged(facts: &Facts) -> Deletions {
    let Facts { ledger, view, .. } = facts;
    if ledger.snapshots().iter().all(|snapshot| snapshot.successor.is_none()) {
        return Deletions::none();
    }
    let as_told = (*view).clone().pessimistic(ledger);
    let is_as_safe = |old: &Snapshot, new: &Snapshot, view: &View| {
        let [before, after] = [old, new].map(|snapshot| judge(ledger, view, snapshot));
        let is_riskier = view.total_loss(ledger, &new.packs)
            > view.max_loss().max(view.total_loss(ledger, &old.packs));
        after.restorable && (after.safe || !before.safe) && !is_riskier
    };
    let is_replaced = |old: &&Snapshot| match old.stage {
        Stage::Published(_) => ledger.successor_of(old).is_some_and(|new| {
            new.first_record().is_some_and(|first| record_suffices(ledger, view, &new.packs, first))
                && [view, &&as_told].iter().all(|view| is_as_safe(old, new, view))
        }),
        Stage::Pending | Stage::Abandoned => old.successor.is_some(),
    };
    plan(ledger.snapshots().iter().filter(is_replaced), Reason::Expunged)
}

pub fn of_removed_folders(facts: &Facts) -> Deletions {
    let is_orphan = |snapshot: &&Snapshot| {
        snapshot.stage == Stage::Abandoned && facts.view.folders.named(&snapshot.folder).is_none()
    };
    plan(facts.ledger.snapshots().iter().filter(is_orphan), Reason::Abandoned)
}

fn abandoned(facts: &Facts, folder: &str) -> Deletions {
    let all = facts.ledger.history_of(folder);
    plan(all.filter(|snapshot| snapshot.stage == Stage::Abandoned), Reason::Abandoned)
}

/// The abandoned snapshots, and the newest pending one if too many are waiting. The older pending
/// ones stay, because they are the nearest to being restorable.
pub fn unfinished(facts: &Facts, folder: &str) -> Deletions {
    let mut deletions = abandoned(facts, folder);
    let pending: Vec<&Snapshot> = (facts.ledger.newest(folder))
        .filter(|snapshot| snapshot.stage == Stage::Pending && !snapshot.partial)
        .filter(|snapshot| snapshot.pin.is_none() && !facts.ledger.is_successor(snapshot.id))
        .collect();
    if pending.len() >= MAX_PENDING {
        deletions.add(Target::Snapshot(pending[0].id), Reason::TooManyPending);
    }
    deletions
}
