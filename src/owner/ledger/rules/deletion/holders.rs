//! When a holder that the user is removing may be forgotten, and what would be lost with it.
//!
//! Invariant: only the user's `--now` gives up a holder that a snapshot may depend on. Its silence
//! never does, however long, because a silent holder may come back.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Reprieve, Target};
use crate::format::SnapshotId;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Coding, Ledger, Pack, Records, Snapshot};
use crate::store::friends::Friend;

/// What of the backup depends on one holder.
pub struct Dependence {
    /// The published snapshots that it may have a part of, and that the other holders cannot
    /// restore. Oldest first.
    pub snapshots: Vec<SnapshotId>,
    /// It may have history that the ledger does not show yet.
    pub may_hold_more: bool,
}

pub fn dependence(
    ledger: &Ledger,
    records: &Records,
    view: &View,
    friend: &Friend,
    was_recovered: bool,
) -> Dependence {
    // A holder that has not been listed since a merge may have whatever the others lack.
    let is_unlisted = !friend.dormant && !ledger.is_listed(friend.slot);
    let has_unseen_rows = may_have_unseen_rows(ledger, view);
    let is_needed = |pack: &Pack| {
        (is_unlisted || helps_with(friend, pack, has_unseen_rows))
            && !view.downloadable(&without(friend, pack)).is_restorable()
    };
    let needed = ledger.packs_where(is_needed);
    let depends = |snapshot: &&Snapshot| {
        !snapshot.packs.is_disjoint(&needed) || (is_unlisted && snapshot.has_gaps)
    };
    Dependence {
        snapshots: ledger.published().filter(depends).map(|snapshot| snapshot.id).collect(),
        may_hold_more: !holdings_are_known(ledger, records, friend, was_recovered),
    }
}

/// The holder goes once nothing of ours depends on it, and it has nothing here or has had its
/// grace period. It goes regardless if the user said `--now`.
pub fn leaving(facts: &Facts, friend: &Friend, hosted: u64, was_recovered: bool) -> Deletions {
    let time_is_up = friend.evict_at.is_none_or(|at| facts.view.now >= at);
    let is_forced = friend.evict_at == Some(0.0);
    let has_moved = our_data_has_moved(facts, friend, time_is_up);
    let is_needless = || {
        let needs = dependence(facts.ledger, facts.records, facts.view, friend, was_recovered);
        needs.snapshots.is_empty() && !needs.may_hold_more
    };
    let is_done = has_moved && (time_is_up || hosted == 0) && is_needless();

    let mut deletions = Deletions::none();
    if friend.leaving && (is_forced || is_done) {
        deletions.add(Target::Holder(friend.slot), Reason::HolderRemoved);
    }
    if !has_moved {
        deletions.reprieve(Reprieve::Holder);
    }
    deletions
}

fn our_data_has_moved(facts: &Facts, friend: &Friend, time_is_up: bool) -> bool {
    let Facts { ledger, view, .. } = facts;
    let is_elsewhere = |pack: &Pack| {
        let rest = view.spread(&without(friend, pack));
        rest.is_restorable() && (time_is_up || view.loss(&rest) <= view.max_loss())
    };
    let wanted = ledger.wanted_packs();
    let mut held =
        (ledger.packs_in(&wanted).map(|(_, pack)| pack)).filter(|pack| holds(friend, pack));
    if friend.kind().is_emptied_on_removal() && !time_is_up {
        held.next().is_none()
    } else {
        let has_unseen_rows = may_have_unseen_rows(ledger, view);
        held.all(|pack| is_elsewhere(pack) || !helps_with(friend, pack, has_unseen_rows))
    }
}

fn holds(friend: &Friend, pack: &Pack) -> bool {
    pack.holdings().any(|(slot, _)| slot == friend.slot)
}

/// Whether some friend has yet to give a listing. `view.unlisted` will not do here, since it leaves
/// out those who have been silent for long.
fn may_have_unseen_rows(ledger: &Ledger, view: &View) -> bool {
    let mut friends = view.holders.active().filter(|friend| friend.kind().is_waited_for());
    friends.any(|friend| !ledger.is_listed(friend.slot))
}

/// Rows are of no use if all friends together, silent or not, have too few to rebuild the pack.
fn helps_with(friend: &Friend, pack: &Pack, has_unseen_rows: bool) -> bool {
    let may_suffice = |coding: &Coding| {
        coding.row_on(friend.slot).is_some()
            && (coding.rows.len() >= coding.k.into() || has_unseen_rows)
    };
    pack.copies.contains(&friend.slot) || pack.codings.iter().any(may_suffice)
}

fn without(friend: &Friend, pack: &Pack) -> Pack {
    let mut pack = pack.clone();
    pack.drop_holder(friend.slot);
    pack
}

/// A ledger that is being rebuilt after `recover` does not show yet what the holder has.
fn holdings_are_known(
    ledger: &Ledger,
    records: &Records,
    friend: &Friend,
    was_recovered: bool,
) -> bool {
    let is_rebuilding = (was_recovered && ledger.pack_count() == 0) || ledger.has_adopted_packs();
    let may_complete_history = records.has_set_aside() && !friend.kind().is_waited_for();
    !records.has_unmerged()
        && !may_complete_history
        && (!is_rebuilding || ledger.is_listed(friend.slot))
}
