//! The status of one folder, and the list of snapshots.

use super::advice::advice;
use super::report::{FolderState, FolderStatus, SnapshotRow};
use super::warnings::folder_warnings;
use crate::format::escape::{shown, shown_path};
use crate::owner::ledger::ranges::{Holdings, add_holdings};
use crate::owner::ledger::rules::safety::{Verdict, is_restorable, judge};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{PackSet, Snapshot, Stage};
use crate::owner::state::State;
use crate::policy::replay::{Source, replay_seconds};
use crate::policy::uptime::hour_of_week;
use crate::policy::{Slot, Spread};
use crate::store::folders::Folder;
use crate::words;

fn row(snapshot: &Snapshot, restorable: bool) -> SnapshotRow {
    SnapshotRow {
        id: snapshot.id.to_string(),
        folder: shown(&snapshot.folder),
        time: words::timestamp(snapshot.time),
        partial: snapshot.partial,
        files: snapshot.files,
        data_bytes: snapshot.bytes,
        restorable,
    }
}

/// Every snapshot that is or may become restorable, oldest first.
pub fn snapshot_rows(state: &State) -> Vec<SnapshotRow> {
    let ledger = &state.ledger;
    let view = state.view();
    let out_of_reach = view.out_of_reach(ledger);
    (ledger.snapshots().iter())
        .filter(|snapshot| snapshot.stage != Stage::Abandoned)
        .map(|snapshot| row(snapshot, is_restorable(ledger, &view, snapshot, &out_of_reach)))
        .collect()
}

pub fn folder_statuses(state: &State, view: &View) -> Vec<FolderStatus> {
    view.folders.folders.iter().map(|folder| folder_status(state, view, folder)).collect()
}

/// `view` is the pessimistic one.
pub fn folder_status(state: &State, view: &View, folder: &Folder) -> FolderStatus {
    let ledger = &state.ledger;
    let out_of_reach = view.out_of_reach(ledger);
    let restorable = || {
        ledger
            .newest(&folder.name)
            .filter(|snapshot| is_restorable(ledger, view, snapshot, &out_of_reach))
    };
    let last_restorable =
        restorable().find(|snapshot| !snapshot.partial).or_else(|| restorable().next());
    let last_scan = ledger.folder(&folder.name).and_then(|notes| notes.last_scan);
    let mut status = FolderStatus {
        name: folder.name.clone(),
        path: shown_path(&folder.path),
        last_read: last_scan.map(|(date, _)| words::timestamp(date)),
        last_restorable: last_restorable.map(|snapshot| row(snapshot, true)),
        warnings: folder_warnings(ledger, view, folder, &out_of_reach),
        ..FolderStatus::default()
    };
    let newest = ledger.history_of(&folder.name).next();
    let verdict = newest.map(|snapshot| judge(ledger, view, snapshot));
    let judged = newest.zip(verdict.as_ref());
    match judged {
        Some((snapshot, verdict)) => {
            status.state = state_of(state, view, snapshot, verdict, &out_of_reach);
            add_figures(&mut status, state, view, snapshot, verdict);
        }
        None if is_first_backup_under_way(state, &folder.name) => {
            status.state = FolderState::Uploading
        }
        None => status.state = FolderState::Empty,
    }
    status.advice = advice(state, view, folder, status.state, judged);
    status
}

fn is_first_backup_under_way(state: &State, folder: &str) -> bool {
    state.activity.is_scanning(folder)
        || state.records.has_unmerged()
        || state.ledger.folder(folder).is_some_and(|notes| !notes.unfinished_packs.is_empty())
}

fn state_of(
    state: &State,
    view: &View,
    snapshot: &Snapshot,
    verdict: &Verdict,
    out_of_reach: &PackSet,
) -> FolderState {
    let may_turn_up =
        || state.ledger.packs_in(&snapshot.packs).any(|(_, pack)| view.awaits_listing(pack));
    if verdict.safe && !snapshot.partial {
        FolderState::Safe
    } else if verdict.restorable && !snapshot.partial {
        FolderState::Restorable
    } else if snapshot.is_published() && !snapshot.is_intact(out_of_reach) && !may_turn_up() {
        FolderState::Damaged
    } else {
        FolderState::Uploading
    }
}

fn add_figures(
    status: &mut FolderStatus,
    state: &State,
    view: &View,
    snapshot: &Snapshot,
    verdict: &Verdict,
) {
    let health = &verdict.health;
    let weakest = &health.weakest;
    let rests_on_copies = weakest.holders.len() < weakest.k.into() && !weakest.copies.is_empty();
    status.k = Some(if rests_on_copies { 1 } else { weakest.k });
    status.n = Some(if rests_on_copies { weakest.copies.len() } else { weakest.holders.len() });
    status.snapshot = Some(snapshot.id.to_string());
    status.time = Some(words::timestamp(snapshot.time));
    status.loss_probability = Some(if verdict.restorable { health.loss } else { 1.0 });
    status.restore_seconds = Some(health.restore_seconds).filter(|seconds| seconds.is_finite());
    status.restore_now_seconds = restore_now_seconds(state, view, weakest, &snapshot.packs);
    status.restore_limit_seconds = Some(health.restore_limit);
    status.files = snapshot.files;
    status.data_bytes = snapshot.bytes;
    let holdings = add_holdings(Holdings::new(), state.ledger.packs_in(&snapshot.packs));
    status.stored_bytes =
        holdings.iter().filter(|(slot, _)| view.is_present(**slot)).map(|(_, bytes)| bytes).sum();
}

/// The time for a restore that starts now, if all of `packs` lay on the holders of the weakest.
/// Only a daemon knows who is online and their usual hours.
fn restore_now_seconds(
    state: &State,
    view: &View,
    weakest: &Spread,
    packs: &PackSet,
) -> Option<f64> {
    if !state.is_daemon() || !weakest.copies.is_empty() {
        return None;
    }
    let week = |slot: &Slot| {
        let seen = state.holders.stats(view.holders.at(*slot)?.identity)?.uptime.week();
        let usual = view.world.holder(*slot).availability as f32;
        Some(seen.into_iter().map(|share| share.unwrap_or(usual)).collect())
    };
    let weeks: Vec<Vec<f32>> = weakest.holders.iter().map(week).collect::<Option<_>>()?;
    let sources: Vec<Source> = (weakest.holders.iter().zip(&weeks))
        .map(|(slot, week)| Source {
            uplink: view.world.holder(*slot).uplink,
            week,
            is_online: Some(view.is_online(*slot)),
        })
        .collect();
    let size = state.ledger.packs_in(packs).map(|(_, pack)| f64::from(pack.length)).sum();
    let seconds =
        replay_seconds(size, weakest.k, &sources, view.world.downlink, hour_of_week(view.date));
    seconds.is_finite().then_some(seconds)
}
