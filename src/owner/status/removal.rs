//! What removing a holder would cost, and why a removal is waiting.

use std::collections::BTreeSet;

use roaring::MultiOps;
use serde::{Deserialize, Serialize};

use super::report::SnapshotRow;
use crate::format::SnapshotId;
use crate::owner::ledger::rules::deletion::{Dependence, dependence};
use crate::owner::ledger::rules::view::View;
use crate::owner::state::State;
use crate::store::friends::Friend;
use crate::words::{count, list, quoted, short_id};

/// How many snapshots a warning names.
const NAMED_SNAPSHOTS: usize = 3;

/// What would be given up with a holder.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RemovalCost {
    /// The snapshots that the other holders cannot restore, oldest first.
    pub dependent_snapshots: Vec<SnapshotRow>,
    /// It may have history that this computer has not seen yet.
    pub may_hold_more: bool,
}

fn dependence_on(state: &State, view: &View, friend: &Friend) -> Dependence {
    let was_recovered = state.home().me.generation > 1;
    dependence(&state.ledger, &state.records, view, friend, was_recovered)
}

/// `rows` are those of all snapshots.
pub fn removal_cost(state: &State, friend: &Friend, mut rows: Vec<SnapshotRow>) -> RemovalCost {
    let Dependence { snapshots, may_hold_more } = dependence_on(state, &state.view(), friend);
    let ids: BTreeSet<String> = snapshots.iter().map(ToString::to_string).collect();
    rows.retain(|row| ids.contains(&row.id));
    RemovalCost { dependent_snapshots: rows, may_hold_more }
}

/// Returns `None` unless the holder is being removed, and that waits for more than its grace
/// period.
pub fn waiting_removal_warning(state: &State, view: &View, friend: &Friend) -> Option<String> {
    if !friend.leaving {
        return None;
    }
    let Dependence { snapshots, may_hold_more } = dependence_on(state, view, friend);
    let reason = if !snapshots.is_empty() {
        let newest = snapshots.iter().rev().take(NAMED_SNAPSHOTS);
        let mut names: Vec<String> = newest.map(|id| short_id(&id.to_string()).into()).collect();
        if snapshots.len() > NAMED_SNAPSHOTS {
            names.push(format!("{} more", snapshots.len() - NAMED_SNAPSHOTS));
        }
        let snapshots = count(snapshots.len(), "snapshot");
        format!("the other holders cannot restore {snapshots} ({})", list(&names))
    } else if may_hold_more {
        "it may hold history that this computer has not seen".into()
    } else if friend.evict_at.is_none_or(|deadline| view.now >= deadline) {
        "what it holds of yours is not yet with others".into()
    } else {
        return None;
    };
    let name = &friend.name;
    let step = if !view.is_online(friend.slot) {
        "bring it online so that your data can move".into()
    } else if let Some(gone) = gone_holder_needed(state, view, &snapshots) {
        format!(
            "they also need {0}, so bring {0} online, or if it is gone for good, run \
             `p2pbackup {1} remove {2} --now`",
            gone.name,
            gone.kind().command(),
            quoted(&gone.name)
        )
    } else {
        "see that other friends or disks have room".into()
    };
    let command = friend.kind().command();
    Some(format!(
        "{name} is being removed, but that waits because {reason}; {step}, or give up what it \
         holds with `p2pbackup {command} remove {} --now`",
        quoted(name)
    ))
}

/// A holder that no longer counts, and has part of a pack of these snapshots that cannot be read
/// now. No amount of room would let that pack move.
fn gone_holder_needed<'a>(
    state: &State,
    view: &'a View,
    snapshots: &[SnapshotId],
) -> Option<&'a Friend> {
    let ledger = &state.ledger;
    let dependent = ledger.published().filter(|snapshot| snapshots.contains(&snapshot.id));
    let unreadable = dependent.map(|snapshot| &snapshot.packs).union() & view.out_of_reach(ledger);
    let has_part = |friend: &&Friend| {
        ledger.packs_in(&unreadable).any(|(_, pack)| !pack.keys_on(friend.slot).is_empty())
    };
    view.holders.friends.iter().filter(|friend| !view.is_present(friend.slot)).find(has_part)
}
