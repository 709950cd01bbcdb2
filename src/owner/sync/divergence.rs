//! Finding the snapshots that two histories leave behind when they are merged.
//!
//! A folder goes on from one history only. Its last snapshot in any other has work that later
//! backups will lack. That snapshot is *divergent*: retention keeps it, and status points to it,
//! until the user forgets it.

use std::collections::BTreeSet;

use crate::format::history;
use crate::format::record::Record;
use crate::format::{Result, SnapshotId, keys::Keys, pb};
use crate::owner::ledger::Snapshot;
use crate::owner::state::State;

/// The newest record of one of the histories that are being merged.
pub struct Head {
    record: Record,
    snapshots: BTreeSet<u64>,
    pub body: pb::RecordBody,
}

impl Head {
    pub fn all_of(records: &[Record], keys: &Keys) -> Result<Vec<Self>> {
        let open = |record: Record| {
            let body = record.body(keys)?;
            let snapshots = body.snapshots.iter().copied().collect();
            Ok(Self { record, snapshots, body })
        };
        history::heads(records.to_vec()).0.into_iter().map(open).collect()
    }

    pub fn names(&self, snapshot: &Snapshot) -> bool {
        self.snapshots.contains(&snapshot.id.0)
    }
}

/// `new` are the snapshots that the merge is about to add.
pub fn divergent_snapshots(state: &State, heads: &[Head], new: &[Snapshot]) -> Vec<SnapshotId> {
    let carried = heads.iter().flat_map(|head| &head.body.divergent).map(|id| SnapshotId(*id));
    let mut divergent: Vec<SnapshotId> = carried.collect();
    let folders: BTreeSet<&String> = new.iter().map(|snapshot| &snapshot.folder).collect();
    for folder in folders {
        divergent.extend(left_behind(state, heads, new, folder));
    }
    divergent
}

fn left_behind(state: &State, heads: &[Head], new: &[Snapshot], folder: &str) -> Vec<SnapshotId> {
    let is_state = |snapshot: &&Snapshot| snapshot.folder == folder && !snapshot.partial;
    let ours = || state.ledger.published().filter(is_state);
    let is_new = |snapshot: &Snapshot| new.iter().any(|other| other.id == snapshot.id);
    let mut lasts: Vec<(&Head, &Snapshot)> = Vec::new();
    for head in heads {
        let named = new.iter().filter(is_state).chain(ours()).filter(|named| head.names(named));
        let last = named.max_by_key(|snapshot| snapshot.order).filter(|last| is_new(last));
        lasts.extend(last.map(|last| (head, last)));
    }
    let Some(&(head, newest)) = lasts.iter().max_by_key(|(_, last)| last.order) else {
        return Vec::new();
    };
    let own = ours().next_back();
    let is_in_use = state.home().folders.get().named(folder).is_some_and(|folder| !folder.held);
    // With neither a fork nor a `recover`, the history is this machine's own, from a lost ledger.
    let is_foreign = state.records.is_forked() || newest.order.0 < state.home().me.generation;
    let goes_on_from_ours = match is_in_use {
        true => is_foreign,
        false => own.is_some_and(|own| own.order >= newest.order),
    };
    let mut left: Vec<&Snapshot> = lasts.iter().map(|(_, last)| *last).collect();
    if !goes_on_from_ours {
        // A history that includes ours has dropped our last snapshot by the user's own rules.
        let includes_ours =
            !state.records.is_forked() && state.records.has_nothing_beyond(&head.record);
        left.extend(own.filter(|_| !is_in_use && !includes_ours));
        left.retain(|snapshot| !head.names(snapshot));
    }
    left.into_iter().map(|snapshot| snapshot.id).collect()
}
