//! Warnings: what the user should know even while every folder is safe.

use std::time::Duration;

use super::removal::waiting_removal_warning;
use crate::format::escape::{shown, shown_path};
use crate::owner::error::Error;
use crate::owner::ledger::rules::capacity::length_of;
use crate::owner::ledger::rules::coding::short_of_plan;
use crate::owner::ledger::rules::deletion::{awaiting_rows, may_hold_unseen_history};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{FolderNotes, Lapse, Ledger, PackSet, Snapshot};
use crate::owner::state::State;
use crate::policy::DAY;
use crate::store::folders::Folder;
use crate::store::friends::Friend;
use crate::words::{count, list, percent, quoted, size, span, timestamp};

/// Without an interval, a folder is overdue after this long.
const MANUAL_GAP: f64 = 30.0 * DAY;
/// A gap is mentioned for this long after it has ended.
const GAP_SHOWN_FOR: f64 = 3.0 * DAY;

/// The notice of a scan that has found the folder and all its disks on one file system.
pub const SAME_DRIVE: &str = "its backup is on the same drive as its files";
pub const METERED: &str = "the connection is metered, so nothing is sent to friends or kept for \
                           them; to go on anyway, switch off `pause_on_metered` in the settings";
pub const LOW_BATTERY: &str = "the battery is low, so backups wait unless you start one; to go on \
                               anyway, switch off `wait_on_low_battery` in the settings";

/// A folder warns of at most this many snapshots of one kind, the newest first.
const MAX_SHOWN: usize = 3;

/// How many seconds without a backup are worth a warning.
pub fn long_gap(interval: Duration) -> f64 {
    (3.0 * interval.as_secs_f64()).max(3.0 * DAY)
}

/// For how long a folder has not been read, if that is far longer than its user would expect.
pub fn overdue_seconds(view: &View, notes: &FolderNotes) -> Option<f64> {
    let (date, _) = notes.last_scan?;
    let age = view.date.saturating_sub(date) as f64;
    (age > view.settings.interval.map_or(MANUAL_GAP, long_gap)).then_some(age)
}

pub fn folder_warnings(
    ledger: &Ledger,
    view: &View,
    folder: &Folder,
    out_of_reach: &PackSet,
) -> Vec<String> {
    let mut warnings: Vec<String> =
        ledger.newest(&folder.name).filter_map(damage_warning).take(MAX_SHOWN).collect();
    let older = ledger.newest(&folder.name).skip(1);
    let damaged = older
        .filter(|snapshot| snapshot.is_published() && !snapshot.is_intact(out_of_reach))
        .count();
    // A holder that has not been listed yet may have what seems to be missing.
    if damaged > 0 && view.unlisted.is_empty() {
        let snapshots = count(damaged, "older snapshot");
        warnings.push(format!(
            "{snapshots} cannot be restored in full; `p2pbackup snapshots --all` shows which"
        ));
    }
    for snapshot in
        ledger.newest(&folder.name).filter(|snapshot| snapshot.is_divergent()).take(MAX_SHOWN)
    {
        let id = snapshot.id;
        warnings.push(format!(
            "snapshot {id} of {} was made by another computer, or by this one before it was \
             rolled back, and may have work that {} lacks; get it with \
             `p2pbackup restore --snapshot {id} --target DIR`. \
             It is kept until you run `p2pbackup forget {id}`",
            timestamp(snapshot.time),
            folder.name
        ));
    }
    let Some(notes) = ledger.folder(&folder.name) else { return warnings };
    if let Some(first) = notes.skipped.named.first() {
        let files = count(notes.skipped.count, "file");
        warnings.push(format!(
            "{files} could not be backed up, such as {}: {}",
            first.path, first.reason
        ));
    }
    if let Some(first) = notes.unsettled.named.first() {
        let files = count(notes.unsettled.count, "file");
        warnings.push(format!(
            "{files} changed while being read and may not be consistent, such as {}",
            first.path
        ));
    }
    warnings.extend(notes.notices.iter().filter(|notice| *notice != SAME_DRIVE).cloned());
    if let Some(age) = overdue_seconds(view, notes) {
        warnings.push(format!("{} has not been backed up for {}", folder.name, span(age)));
    }
    if let Some((from, to)) =
        notes.gap.filter(|(_, to)| (view.date.abs_diff(*to) as f64) < GAP_SHOWN_FOR)
    {
        let length = span(to.saturating_sub(from) as f64);
        warnings.push(format!("there was no backup for {length}, until {}", timestamp(to)));
    }
    warnings
}

fn damage_warning(snapshot: &Snapshot) -> Option<String> {
    let pin = snapshot.pin.as_ref().filter(|pin| pin.is_automatic)?;
    let id = snapshot.id;
    Some(format!(
        "{} after snapshot {id} of {}, so that one is pinned. Get them back with \
         `p2pbackup restore --snapshot {id} --target DIR`. Only if you no longer need them as they \
         were, run `p2pbackup unpin {id}`",
        shown(&pin.note),
        timestamp(snapshot.time)
    ))
}

fn expunge_warning(ledger: &Ledger) -> Option<String> {
    let marked = ledger.published().filter(|snapshot| snapshot.successor.is_some());
    let (waiting, stranded): (Vec<_>, Vec<_>) =
        marked.partition(|snapshot| ledger.successor_of(snapshot).is_some());
    if !stranded.is_empty() {
        let snapshots = count(stranded.len(), "snapshot");
        return Some(format!("`expunge` could not finish with {snapshots}; run it again"));
    }
    (!waiting.is_empty()).then(|| {
        format!(
            "what you expunged stays in {} until friends have their replacements",
            count(waiting.len(), "snapshot")
        )
    })
}

/// The warnings that are about no folder in particular.
pub fn warnings(state: &State, view: &View) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(problem) = state.save_problem() {
        warnings.push(format!("{problem}; backups cannot be recorded until that is put right"));
    }
    if !state.records.may_write() {
        warnings.push(Error::Superseded.to_string());
    }
    if state.records.may_write() && state.records.is_forked() {
        warnings.push(
            "another copy of this home has backed up too: this computer was rolled back, or its \
             home was copied. The snapshots of both are kept, and no space is freed. To go on from \
             here alone, stop the daemon and run `p2pbackup recover` on this computer"
                .into(),
        );
    }
    for path in state.home().env.sources.hung() {
        warnings.push(format!(
            "{} does not answer, so it is not backed up, and what was stored of it is kept; bring \
             its disk or server back, or unmount it",
            shown_path(&path)
        ));
    }
    warnings.extend(expunge_warning(&state.ledger));
    warnings.extend(waiting_merge_warning(state, view));
    warnings.extend(set_aside_warning(state, view));
    warnings.extend(old_plans_warning(state));
    let drill = &state.home().notes.get().drill;
    if let Some(problem) = drill.problem.as_ref().filter(|_| drill.failed) {
        warnings.push(format!("a restore drill failed: {problem}"));
    }
    if state.ledger.is_paused() {
        warnings.push(Error::Paused.to_string());
    }
    warnings.extend(state.home().spares_connection().then(|| METERED.into()));
    warnings.extend(state.home().spares_battery().then(|| LOW_BATTERY.into()));
    for friend in &view.holders.friends {
        match view.lapse(&state.ledger, friend.slot) {
            Some(lapse) => warnings.push(lapse_warning(friend, lapse)),
            None => warnings.extend(eviction_warning(state, view, friend)),
        }
        let waiting = waiting_removal_warning(state, view, friend);
        warnings.extend(waiting.or_else(|| departure_warning(state, view, friend)));
    }
    warnings
}

/// The folders may well be safe meanwhile, so their advice would not mention this.
fn waiting_merge_warning(state: &State, view: &View) -> Option<String> {
    let names = view.offline_friends();
    (state.records.has_unmerged() && !names.is_empty()).then(|| {
        format!(
            "some snapshots, perhaps the newest, have not been read yet, so nothing is deleted; \
             they may need {} to come online",
            list(&names)
        )
    })
}

/// Says why an upgraded daemon sends data that has not changed, or what keeps it from doing so.
fn old_plans_warning(state: &State) -> Option<String> {
    let ledger = &state.ledger;
    let view = ledger.has_old_plans().then(|| state.view())?;
    let short = short_of_plan(ledger, &view);
    let is_on_the_move = !awaiting_rows(&state.facts(&view), &short).is_empty();
    let step = if is_on_the_move {
        "the daemon is adding redundancy as friends wake, which takes more of their space"
    } else if view.settings.k.is_some() {
        "to add it, lower or remove `k` in config.toml, or find one more friend"
    } else {
        "the daemon adds it if friends have room; if this stays, ask for more, or find a friend"
    };
    (!short.is_empty()).then(|| {
        format!(
            "the risk estimate has been corrected to allow for a friend's computer dying \
             unnoticed, and {} that an earlier release stored lacks that margin; {step}",
            size(length_of(ledger, &short))
        )
    })
}

fn set_aside_warning(state: &State, view: &View) -> Option<String> {
    if !state.records.has_set_aside() {
        return None;
    }
    let is_absent = |disk: &&Friend| !disk.kind().is_waited_for() && !view.is_online(disk.slot);
    // Plugging in a disk that has been asked already would not help while another has not.
    let asked = state.records.search().asked;
    let absent = view.holders.friends.iter().filter(is_absent);
    let step = match absent.min_by_key(|disk| asked.contains(&disk.identity)) {
        Some(Friend { name, .. }) => format!(
            "plug in {name}, or if it is gone for good, run `p2pbackup disk remove {} --now`",
            quoted(name)
        ),
        None => "it is tried again whenever a holder comes online".into(),
    };
    Some(format!("some snapshots, perhaps the newest, cannot be read from your friends; {step}"))
}

/// `deadline` is on the steady clock.
fn within(view: &View, deadline: f64) -> String {
    if deadline > view.now { format!("within {}", span(deadline - view.now)) } else { "now".into() }
}

fn lapse_warning(friend: &Friend, lapse: Lapse) -> String {
    let name = &friend.name;
    match lapse {
        Lapse::Disowned => format!(
            "{name} no longer knows you, so what it held does not count; ask for a new invite, \
             or run `p2pbackup friend remove {} --now`",
            quoted(name)
        ),
        Lapse::StoreMissing => format!(
            "{name} cannot read its storage, so what it held does not count; ask them to mount \
             its disk, or to run `p2pbackup hosting reset` if that is lost"
        ),
        Lapse::Evicted => format!(
            "{name} was due to take space back and has not answered since, so what it held does \
             not count; ask them to come online"
        ),
    }
}

/// The friend has lowered our quota there.
fn eviction_warning(state: &State, view: &View, friend: &Friend) -> Option<String> {
    let holder = state.ledger.holder(friend.slot)?;
    let when = within(view, holder.evicts_at?);
    let excess = size(holder.used.saturating_sub(holder.deleted).saturating_sub(holder.quota));
    Some(format!(
        "{} is taking space back: {excess} of yours must move to other friends {when}, \
         or may be dropped",
        friend.name
    ))
}

/// We have lowered the friend's quota here, or are removing it, or it has gone silent.
fn departure_warning(state: &State, view: &View, friend: &Friend) -> Option<String> {
    let name = &friend.name;
    let has_lapsed = view.lapse(&state.ledger, friend.slot).is_some();
    let absence = if has_lapsed { "cannot be read" } else { "is silent" };
    let warning = match friend.evict_at.map(|deadline| within(view, deadline)) {
        Some(when) if friend.leaving => format!(
            "{name} is being removed: data on both sides is moving elsewhere, and what it keeps \
             here is dropped {when}"
        ),
        Some(when) => {
            format!("{name} keeps more here than its new quota; the excess is dropped {when}")
        }
        None if view.is_present(friend.slot) => return None,
        None if friend.has_other_computer && !has_lapsed => format!(
            "{name} is silent, but another computer of theirs has been heard of; if that is their \
             present one, run `p2pbackup friend contact {0} CONTACT` with its contact, and if they \
             are gone for good, `p2pbackup friend remove {0} --now`",
            quoted(name)
        ),
        None if state.records.has_unmerged()
            || may_hold_unseen_history(&state.ledger, &state.records, friend) =>
        {
            format!(
                "{name} {absence} and may hold part of your history, so nothing is deleted; \
                 if it is gone for good, run `p2pbackup friend remove {} --now`",
                quoted(name)
            )
        }
        None if state.ledger.leftovers_wait_for(friend.slot) => format!(
            "{name} {absence} and no longer counts, and some space is not freed until it answers; \
             if it is gone for good, run `p2pbackup friend remove {} --now`",
            quoted(name)
        ),
        None if has_lapsed => return None,
        None => {
            let silence = span(state.silent_seconds(friend.slot));
            match view.world.absent.get(&friend.slot) {
                Some(holder) => format!(
                    "{name} has been silent for over {silence} and no longer counts as a holder; \
                     the risk allows for a {} chance that it comes back",
                    percent(1.0 - holder.dead)
                ),
                None => format!("{name} has been silent for over {silence} and no longer counts"),
            }
        }
    };
    Some(warning)
}
