//! Publishing: a snapshot enters a recovery record only once every pack it needs is at k, and the
//! record leaves this machine only once it is on our own disk.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;

use super::ledger::{Ledger, Stage};
use super::view::View;
use super::{Owner, State};
use crate::format::record::Record;
use crate::format::{VERSION, pb};
use crate::store::friends::Friend;

impl Owner {
    pub(super) async fn publish(self: Arc<Self>) {
        loop {
            let made =
                self.wait_until(|state| state.record_due.then(|| self.next_record(state))).await;
            if let Some(record) = made {
                while self.save().await.is_err() {
                    tokio::time::sleep(
                        self.home.settings().probe_interval.min(Duration::from_secs(5)),
                    )
                    .await;
                }
                self.edit(|state| {
                    state.record = Some(Arc::new(record));
                    state.ask_online();
                });
            }
            self.changed.notify_waiters();
        }
    }

    /// A new record, if one would say anything new.
    fn next_record(&self, state: &mut State) -> Option<Record> {
        state.record_due = false;
        let view = self.view(state);
        if state.ledger.superseded || view.book.friends.is_empty() {
            return None;
        }
        let promoted = promote(&mut state.ledger, &view);
        let ledger = &mut state.ledger;
        let needs = ledger.published_needs();
        let staying = || view.book.friends.iter().filter(|friend| !friend.leaving);
        let guardians: Vec<_> = staying()
            .filter(|friend| friend.guardian)
            .map(|friend| friend.identity.to_vec())
            .collect();
        let body = pb::RecordBody {
            name: self.home.me.name.clone(),
            snapshots: ledger.published().map(|snap| snap.id.0).collect(),
            catalog: ledger
                .packs_in(&needs)
                .filter(|(_, pack)| pack.is_catalog)
                .flat_map(|(_, pack)| pack.id.0)
                .collect(),
            friends: view.book.friends.iter().map(Friend::to_pb).collect(),
            folders: self.home.folders.get().folders.iter().map(|folder| folder.to_pb()).collect(),
            settings: view.settings.portable.clone(),
            groups: self
                .home
                .groups
                .get()
                .groups
                .iter()
                .filter(|group| !group.has_left)
                .map(|group| group.membership())
                .collect(),
        };
        let said = [body.encode_to_vec(), guardians.concat(), ledger.merged.to_be_bytes().to_vec()]
            .concat();
        let hash = u64::from_be_bytes(blake3::hash(&said).as_bytes().as_chunks().0[0]);
        let newest = ledger.history.0.get(&ledger.writer).copied().unwrap_or(0);
        let all_named = ledger.published().all(|snap| snap.since() <= Some(newest));
        if hash == ledger.record_hash && all_named && !promoted {
            return None;
        }
        let me = &self.home.me;
        let head = pb::Record {
            version: VERSION,
            owner: me.keys.identity().to_vec(),
            generation: me.generation,
            installation: me.installation.to_vec(),
            writer: ledger.writer,
            sequence: ledger.next_sequence(),
            parents: ledger.history.parents(),
            guardians,
            sealed: Vec::new(),
        };
        let record = Record::make(&me.keys, head, &body);
        ledger.history.add(&record);
        (ledger.record, ledger.record_hash, state.unsaved) =
            (record.signed.encode_to_vec(), hash, true);
        Some(record)
    }

    /// The record that a holder should be given now.
    pub(super) fn record_owed(&self, state: &State, friend: &Friend) -> Option<Arc<Record>> {
        let (ledger, record) = (&state.ledger, state.record.clone()?);
        let peer = ledger
            .peers
            .get(&friend.slot)
            .filter(|peer| peer.record < record.key.sequence && !ledger.superseded)?;
        // A disk must be enough on its own, so it gets no record before the packs it has room for.
        let lacks_packs = || {
            let needs = ledger.published_needs();
            let fits = |length: u32| u64::from(length) + peer.reserved() <= peer.room;
            ledger.packs_in(&needs).any(|(no, pack)| {
                !pack.copies.contains(&friend.slot)
                    && fits(pack.length)
                    && !state.uploads.is_stuck(no)
            })
        };
        (friend.disk.is_none() || !lacks_packs()).then_some(record)
    }

    /// Whether all that is publishable has reached every online holder that will take it.
    pub(super) fn is_published(&self, state: &State) -> bool {
        let owed = |friend: &Friend| {
            let presence =
                state.presence.get(&friend.slot).filter(|presence| presence.online_since.is_some());
            presence
                .zip(self.record_owed(state, friend))
                .is_some_and(|(presence, record)| presence.refused_record != record.key.sequence)
        };
        state.local_problem.is_some()
            || (state.record_is_current() && !self.home.friends.get().friends.iter().any(owed))
    }
}

impl State {
    /// The record that may be sent says all that the ledger does.
    pub(super) fn record_is_current(&self) -> bool {
        let newest = self.ledger.history.0.get(&self.ledger.writer).copied();
        !self.record_due && self.record.as_ref().map(|record| record.key.sequence) == newest
    }
}

/// Marks the snapshots that have become restorable, and drops the checkpoints that they overtake.
fn promote(ledger: &mut Ledger, view: &View) -> bool {
    // Newest pack first: while an upload is under way that one settles it.
    let at_k = |no| ledger.packs.get(&no).is_some_and(|pack| view.reach(pack).is_restorable());
    let pending = ledger.snapshots.iter().filter(|snap| snap.stage == Stage::Pending);
    let ready: Vec<_> = pending.filter(|snap| snap.needs.iter().rev().all(at_k)).cloned().collect();
    for snap in &ready {
        let since = ledger.sequence + 1;
        let overtaken = |old: &super::ledger::Snap| {
            old.partial
                && old.folder == snap.folder
                && old.order < snap.order
                && (!snap.partial || old.bytes <= snap.bytes)
        };
        ledger.snapshots.retain(|old| !overtaken(old));
        ledger
            .snapshots
            .iter_mut()
            .filter(|own| own.id == snap.id)
            .for_each(|own| own.stage = Stage::Published(since));
        if !snap.partial {
            ledger.notes(&snap.folder).restless.clear();
        }
        tracing::info!(
            "{}: {} {} is restorable",
            snap.folder,
            if snap.partial { "checkpoint" } else { "snapshot" },
            snap.id
        );
    }
    !ready.is_empty()
}
