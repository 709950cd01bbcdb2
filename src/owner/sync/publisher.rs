//! Making recovery records.
//!
//! Invariants:
//! - A record names a snapshot only once every pack of it has k fragments with holders.
//! - A record leaves this machine only once it is on our own disk.

use std::time::Duration;

use crate::format::pb;
use crate::format::record::Record;
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::ledger::rules::safety::ready_to_publish;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, Pack, Pin};
use crate::owner::state::{SharedState, State};
use crate::store::friends::Friend;
use crate::store::home::Home;

/// The longest pause before a failed save is tried again.
const SAVE_RETRY: Duration = Duration::from_secs(5);

/// A record names at most this many packs as copied, the newest first, and as many to purge.
const MAX_COPIED: usize = 4096;

/// The task that makes a new record whenever one would say something new.
pub async fn publish_records(shared: SharedState) {
    loop {
        shared.wait_until(|state| state.records.is_due()).await;
        if let Some(record) = shared.edit_quietly(next_record) {
            while shared.save().await.is_err() {
                let probe_interval = shared.read().home().settings().probe_interval;
                tokio::time::sleep(probe_interval.min(SAVE_RETRY)).await;
            }
            shared.edit(|state| {
                state.records.release(record);
                state.holders.request_sync_of_online();
            });
        }
        // Commands wait for the records to be up to date, which they may be without a new one.
        shared.wake();
    }
}

fn next_record(state: &mut State) -> Option<Record> {
    state.records.clear_due();
    let view = state.view();
    if !state.records.may_write() || view.holders.friends.is_empty() {
        return None;
    }
    let has_published = publish_ready_snapshots(state, &view);
    let newest = state.records.newest_sequence().unwrap_or(0);
    let of_repack = state.ledger.replacement().map(|repack| repack.first_record);
    let of_snapshots = state.ledger.published().map(|snapshot| snapshot.first_record());
    let all_are_named = of_snapshots.chain(of_repack).all(|first| first <= Some(newest));
    let guardians = (view.holders.friends.iter())
        .filter(|friend| friend.guardian && !friend.leaving)
        .map(|friend| friend.identity.to_vec());
    let home = state.home().clone();
    let body = record_body(&home, &state.ledger, &view);
    let force = has_published || !all_are_named;
    let held = view.holders.friends.iter().map(|holder| state.ledger.record_on(holder.slot));
    let held_by_all = held.min().unwrap_or(0);
    let record = state.records.sign(&home.me, &body, guardians.collect(), held_by_all, force)?;
    state.ledger.record_signed();
    let unreferenced = state.ledger.pack_numbers() - state.ledger.referenced_packs();
    state.records.note_unreferenced(&record, unreferenced);
    Some(record)
}

/// Returns true if any snapshot has become restorable.
fn publish_ready_snapshots(state: &mut State, view: &View) -> bool {
    let ready = ready_to_publish(&state.ledger, view);
    for snapshot in &ready {
        state.decide_and_apply(Scope::CheckpointsBefore(snapshot));
        state.ledger.publish_snapshot(snapshot.id, state.records.upcoming_sequence());
        let kind = if snapshot.partial { "checkpoint" } else { "snapshot" };
        tracing::info!("{}: {kind} {} is restorable", snapshot.folder, snapshot.id);
    }
    !ready.is_empty()
}

fn record_body(home: &Home, ledger: &Ledger, view: &View) -> pb::RecordBody {
    let mut packs = ledger.published_packs();
    if let Some(repack) = ledger.replacement().filter(|repack| repack.first_record.is_some()) {
        packs |= &repack.new;
    }
    let catalog = ledger.packs_among(&packs, |pack| pack.is_catalog);
    let copied = ledger.packs_where(Pack::has_passing_copies) & &packs;
    let copied = copied.iter().rev().filter_map(|no| ledger.pack(no)).take(MAX_COPIED);
    let groups = home.groups.get();
    let joined = groups.groups.iter().filter(|group| !group.has_left);
    let divergent = ledger.published().filter(|snapshot| snapshot.is_divergent());
    let series = |name: &str| ledger.folder(name).and_then(|notes| notes.series);
    let folders = view.folders.folders.iter().map(|folder| folder.to_pb(series(&folder.name)));
    let pins = ledger.published().filter_map(|snapshot| {
        let Pin { note, is_automatic } = snapshot.pin.clone()?;
        Some(pb::Pin { snapshot: snapshot.id.0, note, automatic: is_automatic })
    });
    let successors = (ledger.published())
        .filter_map(|old| Some(pb::Successor { old: old.id.0, new: old.successor?.0 }));
    let to_purge = ledger.to_purge() & &packs;
    let siblings = home.siblings.get().to_pb();
    let removed = &home.friends.get().removed;
    pb::RecordBody {
        successors: successors.collect(),
        to_purge: ledger.packs_in(&to_purge).take(MAX_COPIED).map(|it| it.1.id.prefix()).collect(),
        pins: pins.collect(),
        removed: removed.iter().filter(|_| !siblings.is_empty()).flat_map(|it| it.0).collect(),
        siblings,
        name: home.me.name.clone(),
        snapshots: ledger.published().map(|snapshot| snapshot.id.0).collect(),
        catalog: ledger.packs_in(&catalog).flat_map(|(_, pack)| pack.id.0).collect(),
        friends: view.holders.friends.iter().map(Friend::to_pb).collect(),
        folders: folders.collect(),
        settings: view.settings.portable.clone(),
        groups: joined.map(|group| group.membership()).collect(),
        copied: copied.map(|pack| pack.id.prefix()).collect(),
        divergent: divergent.map(|snapshot| snapshot.id.0).collect(),
    }
}
