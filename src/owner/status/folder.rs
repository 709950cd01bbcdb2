//! The status of one folder, and the list of snapshots.

use super::advice::advice;
use super::changes::recent_changes;
use super::report::{FolderState, FolderStatus, InHouse, RestoreRange, SnapshotRow};
use super::warnings::{SAME_DRIVE, folder_warnings};
use crate::format::escape::{shown, shown_path};
use crate::owner::ledger::alike::{Holdings, add_holdings};
use crate::owner::ledger::rules::safety::{Verdict, is_restorable, judge, last_safe};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{PackSet, Snapshot, Stage};
use crate::owner::state::State;
use crate::policy::forecast::{Hours, Range, restore_range};
use crate::policy::health::Layout;
use crate::policy::{Slot, Spread};
use crate::store::folders::Folder;
use crate::store::friends::Friend;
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
        pinned: snapshot.pin.is_some(),
        note: snapshot.pin.as_ref().filter(|pin| !pin.note.is_empty()).map(|pin| shown(&pin.note)),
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
    status.before_damage = (ledger.newest(&folder.name))
        .find(|snapshot| snapshot.pin.as_ref().is_some_and(|pin| pin.is_automatic))
        .map(|snapshot| row(snapshot, is_restorable(ledger, view, snapshot, &out_of_reach)));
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
    let safe = match status.state {
        FolderState::Safe => newest,
        _ => last_safe(ledger, view, ledger.newest(&folder.name)),
    };
    status.last_safe = safe.map(|snapshot| row(snapshot, true));
    if let (FolderState::Uploading | FolderState::Restorable, Some(safe), Some(judged)) =
        (status.state, safe, judged)
    {
        status.recent_changes = Some(recent_changes(state, view, folder, safe, judged));
    }
    if let (FolderState::Restorable, Some(snapshot)) = (status.state, newest) {
        status.in_house_only = in_house_only(state, view, snapshot);
    }
    status.advice = advice(state, view, folder, status.state, judged);
    status
}

fn in_house_only(state: &State, view: &View, snapshot: &Snapshot) -> Option<InHouse> {
    let holdings = add_holdings(Holdings::new(), state.ledger.alike_in(&snapshot.packs));
    let is_off_site = |slot: &Slot| view.holders.at(*slot).is_some_and(Friend::is_off_site);
    let notes = state.ledger.folder(&snapshot.folder);
    let shares_drive = notes.is_some_and(|it| it.notices.iter().any(|notice| notice == SAME_DRIVE));
    let has_only_disks = holdings.keys().all(|slot| view.stores_whole_packs(*slot));
    let kind =
        if shares_drive && has_only_disks { InHouse::SameDrive } else { InHouse::OtherDrive };
    (!holdings.keys().any(is_off_site)).then_some(kind)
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
        || state.ledger.alike_in(&snapshot.packs).any(|alike| view.awaits_listing(alike.first));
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
    let layout = view.layout(&state.ledger, &snapshot.packs, |pack| view.spread(pack));
    let bulk = layout.iter().max_by_key(|(_, bytes)| **bytes).map(|(spread, _)| k_and_n(spread));
    (status.k, status.n) = Some(k_and_n(&health.weakest)).unzip();
    (status.bulk_k, status.bulk_n) = bulk.unzip();
    status.highest_k = layout.keys().map(|spread| k_and_n(spread).0).max();
    status.holders_differ = !layout.keys().all(|spread| is_rebuilt_with(spread, &health.weakest));
    status.spare_holders =
        layout.keys().map(k_and_n).map(|(k, n)| n.saturating_sub(k.into())).min();
    status.snapshot = Some(snapshot.id.to_string());
    status.time = Some(words::timestamp(snapshot.time));
    status.loss_probability = Some(if verdict.restorable { health.loss } else { 1.0 });
    status.restore_seconds = Some(health.restore_seconds).filter(|seconds| seconds.is_finite());
    let from_now = range_from_now(state, view, layout);
    status.restore_now_seconds = from_now.map(|range| range.middle);
    status.restore_range =
        from_now.or(status.restore_seconds.map(Range::around)).map(|range| RestoreRange {
            low_seconds: range.low,
            middle_seconds: range.middle,
            high_seconds: range.high,
        });
    status.restore_limit_seconds = Some(health.restore_limit);
    status.files = snapshot.files;
    status.data_bytes = snapshot.bytes;
    let holdings = add_holdings(Holdings::new(), state.ledger.alike_in(&snapshot.packs));
    status.stored_bytes =
        holdings.iter().filter(|(slot, _)| view.is_present(**slot)).map(|(_, bytes)| bytes).sum();
}

fn k_and_n(spread: &Spread) -> (u8, usize) {
    let (k, holders) = k_and_holders(spread);
    (k, holders.len())
}

fn k_and_holders(spread: &Spread) -> (u8, &[Slot]) {
    let rests_on_copies = spread.holders.len() < spread.k.into() && !spread.copies.is_empty();
    if rests_on_copies { (1, &spread.copies) } else { (spread.k, &spread.holders) }
}

/// Whether any holders that are enough for `other` are enough for `spread` too.
fn is_rebuilt_with(spread: &Spread, other: &Spread) -> bool {
    let (k, holders) = k_and_holders(other);
    let not_among = |slots: &[Slot]| holders.iter().filter(|slot| !slots.contains(slot)).count();
    not_among(&spread.holders) + usize::from(spread.k) <= k.into()
        || not_among(&spread.copies) < k.into()
}

/// For a restore from friends that starts now. Only a daemon knows who is online, and an off-site
/// disk would make their hours beside the point.
fn range_from_now(state: &State, view: &View, mut layout: Layout) -> Option<Range> {
    let is_off_site = |slot: &Slot| !view.world.holder(*slot).on_site;
    if !state.is_daemon() || layout.keys().all(|spread| spread.copies.iter().any(is_off_site)) {
        return None;
    }
    // A restore begins by fetching the catalog of every snapshot.
    let ledger = &state.ledger;
    let catalog = ledger.packs_where(|pack| pack.is_catalog) & ledger.published_packs();
    let spreads = view.layout(ledger, &catalog, |pack| view.spread(pack)).into_keys();
    for spread in spreads.filter(|spread| spread.holders.len() >= spread.k.into()) {
        layout.entry(spread).or_default();
    }
    let holds_some = |slot: &Slot| layout.keys().any(|spread| spread.holders.contains(slot));
    let hours = |friend: &Friend| {
        let stats = state.holders.stats(friend.identity);
        let spans = stats.into_iter().flat_map(|stats| &stats.uptime.spans);
        (friend.slot, Hours::new(spans, view.is_online(friend.slot), view.settings.usual_sleep()))
    };
    let from = |counts: &dyn Fn(&Slot) -> bool| {
        let friends = view.holders.friends.iter();
        let friends = friends.filter(|friend| holds_some(&friend.slot) && counts(&friend.slot));
        restore_range(&layout, &friends.map(hours).collect::<Vec<_>>(), &view.world)
    };
    // A friend in this house may be lost with the computer.
    from(&is_off_site).or_else(|| from(&|_| true))
}
