//! When a holder that the user is removing may be forgotten.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Reprieve, Target};
use crate::owner::ledger::Pack;
use crate::store::friends::Friend;

/// The holder goes once nothing of ours depends on it, and it has nothing here or has had its
/// grace period. It goes regardless if the user said `--now`, or if it is gone and its time is up.
pub fn leaving(facts: &Facts, friend: &Friend, hosted: u64, was_recovered: bool) -> Deletions {
    let time_is_up = friend.evict_at.is_none_or(|at| facts.view.now >= at);
    let is_forced =
        friend.evict_at == Some(0.0) || (time_is_up && !facts.view.is_present(friend.slot));
    let has_moved = our_data_has_moved(facts, friend, time_is_up);
    let is_done = has_moved
        && holdings_are_known(facts, friend, was_recovered)
        && (time_is_up || hosted == 0);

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
        let mut pack = pack.clone();
        pack.drop_holder(friend.slot);
        let rest = view.spread(&pack);
        rest.is_restorable() && (time_is_up || view.loss(&rest) <= view.max_loss())
    };
    let wanted = ledger.wanted_packs();
    let mut held = (ledger.packs_in(&wanted).map(|(_, pack)| pack))
        .filter(|pack| pack.holdings().any(|(slot, _)| slot == friend.slot));
    if friend.kind().is_emptied_on_removal() && !time_is_up {
        held.next().is_none()
    } else {
        held.all(is_elsewhere)
    }
}

/// A ledger that is being rebuilt after `recover` does not show yet what the holder has.
fn holdings_are_known(facts: &Facts, friend: &Friend, was_recovered: bool) -> bool {
    let ledger = facts.ledger;
    let is_rebuilding = (was_recovered && ledger.pack_count() == 0) || ledger.has_adopted_packs();
    !facts.records.has_unmerged() && (!is_rebuilding || ledger.is_listed(friend.slot))
}
