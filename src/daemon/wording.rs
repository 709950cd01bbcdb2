//! The sentences that describe folders, holders and jobs to people.
//!
//! The terminal and the dashboard both take their descriptions from here, and only lay them out, so
//! they cannot disagree. Single figures, such as sizes and odds, are written by `crate::words`.

use super::answers::{Invited, Joined, JoinedWith};
pub use super::text::{Text, Tone};
use crate::net::Route;
use crate::owner::backup::BackupReport;
use crate::owner::progress::{Problems, Reading};
use crate::owner::restore::RestoreReport;
use crate::owner::status::{
    FolderState, FolderStatus, Holding, InHouse, PeerStatus, SnapshotRow, Status,
};
use crate::store::place::PlaceName;
use crate::words::{
    count, list, local_time, odds, percent, short_id, size, size_of_total, span, span_range,
};

// Folders and snapshots.

pub fn folder_state(folder: &FolderStatus) -> Text {
    match folder.state {
        FolderState::Restorable | FolderState::Uploading if folder.is_well() => {
            Tone::Good.text("safe, but for the latest changes")
        }
        FolderState::Safe => Tone::Good.text("safe"),
        FolderState::Restorable if folder.in_house_only == Some(InHouse::OtherDrive) => {
            Tone::Warn.text("protected from a dead drive")
        }
        FolderState::Restorable => Tone::Warn.text("restorable, but not safe"),
        FolderState::Uploading => Tone::Warn.text("not restorable yet"),
        FolderState::Empty => Tone::Warn.text("not backed up yet"),
        FolderState::Damaged => Tone::Bad.text("damaged"),
    }
}

/// Says how much a snapshot holds, as in "12 files, 1.5 GB".
pub fn contents(files: u64, bytes: u64) -> String {
    format!("{}, {}", count(files, "file"), size(bytes))
}

/// Says what is unusual about a snapshot, as in " (checkpoint)". For most this is empty.
pub fn snapshot_marks(row: &SnapshotRow) -> String {
    let pin = row.note.as_ref().map_or("pinned".into(), |note| format!("pinned: {note}"));
    let marks =
        [(row.partial, "checkpoint"), (!row.restorable, "not restorable"), (row.pinned, &pin)];
    let marks: Vec<&str> =
        marks.iter().filter(|(is_so, _)| *is_so).map(|(_, mark)| *mark).collect();
    if marks.is_empty() { String::new() } else { format!(" ({})", marks.join(", ")) }
}

/// Describes a folder's newest snapshot, and then how safe it is, or else what could be restored
/// in its place. If `max_loss` is given, the risk is compared with it.
pub fn folder_figures(folder: &FolderStatus, max_loss: Option<f64>) -> Vec<String> {
    let mut sentences = Vec::new();
    if let (Some(time), Some(id)) = (&folder.time, &folder.snapshot) {
        let contents = contents(folder.files, folder.data_bytes);
        sentences.push(format!("Snapshot {} of {}: {contents}.", short_id(id), local_time(time)));
    }
    if let (Some(row), Some(changes)) = (&folder.last_safe, &folder.recent_changes) {
        sentences.push(format!("Safe up to {}; {}.", local_time(&row.time), changes.progress()));
    }
    let is_restorable = matches!(folder.state, FolderState::Safe | FolderState::Restorable);
    if is_restorable
        && let (Some(k), Some(n), Some(loss)) = (folder.k, folder.n, folder.loss_probability)
    {
        sentences.push(redundancy(k, n, folder));
        let risk = in_house(folder).unwrap_or_else(|| risk(folder, loss, max_loss));
        sentences.push(format!("{risk}{}", restore_time(folder)));
    } else if let Some(row) = &folder.last_restorable {
        sentences.push(fallback_snapshot(folder.state, row));
    }
    sentences
}

/// `k` and `n` are those of the weakest pack.
fn redundancy(k: u8, n: usize, folder: &FolderStatus) -> String {
    let (bulk_k, bulk_n) = folder.bulk_k.zip(folder.bulk_n).unwrap_or((k, n));
    let highest_k = folder.highest_k.unwrap_or(k);
    let holders = if n < k.into() {
        "It rests on holders that are leaving".into()
    } else if highest_k > k.max(bulk_k) {
        format!("Part of it needs {highest_k} holders, and its weakest part any {k} of {n}")
    } else if (bulk_k, bulk_n) != (k, n) {
        let holders = count(bulk_n, "holder");
        format!("Most of it needs any {bulk_k} of {holders}, and its weakest part {k} of {n}")
    } else if folder.holders_differ && n == 1 {
        "Its parts have different holders, and the weakest has only one".into()
    } else if folder.holders_differ {
        format!("Its parts have different holders, and the weakest needs {k} of its {n}")
    } else if n == 1 {
        "One holder has it".into()
    } else {
        format!("Any {k} of its {n} holders can bring it back")
    };
    format!("{holders}, using {} in all.", size(folder.stored_bytes))
}

/// Stands in for the odds, which are about losing the whole house and so would say "certain".
pub fn in_house(folder: &FolderStatus) -> Option<String> {
    let in_house = folder.in_house_only?;
    let what = if folder.recent_changes.is_some() { "Those changes are" } else { "It is" };
    let why = match in_house {
        InHouse::OtherDrive => "since every copy is in this house",
        InHouse::SameDrive => "since its copy is on the same drive",
    };
    Some(format!("{what} {}, {why}.", in_house.protection()))
}

fn risk(folder: &FolderStatus, loss: f64, max_loss: Option<f64>) -> String {
    let limit = max_loss.map(|limit| format!(" (your limit is {})", odds(limit)));
    let what = if folder.recent_changes.is_some() { "those changes" } else { "the backup" };
    format!(
        "If this computer were lost today, the chance of losing {what} too is {}{}.",
        odds(loss),
        limit.unwrap_or_default()
    )
}

/// The result follows another sentence, so it starts with a space unless it is empty.
fn restore_time(folder: &FolderStatus) -> String {
    restore_range(folder).map(|sentence| format!(" {sentence}")).unwrap_or_default()
}

pub fn restore_range(folder: &FolderStatus) -> Option<String> {
    let when = if folder.restore_now_seconds.is_some() { ", if it started now" } else { "" };
    let time = match folder.restore_range {
        Some(range) => span_range(range.low_seconds, range.high_seconds),
        // A daemon of format version 1 gives no range.
        None => format!("about {}", span(folder.restore_now_seconds.or(folder.restore_seconds)?)),
    };
    Some(format!("A restore would take {time}{when}."))
}

fn fallback_snapshot(state: FolderState, row: &SnapshotRow) -> String {
    let what = if row.partial { "a checkpoint" } else { "the snapshot" };
    // By default a restore takes the newest snapshot, even if it is damaged.
    let how = match state {
        FolderState::Damaged => format!("`p2pbackup restore --snapshot {}`", row.id),
        _ => "A restore now".into(),
    };
    let contents = contents(row.files, row.data_bytes);
    format!("{how} would give {what} of {}: {contents}.", local_time(&row.time))
}

pub fn risk_against_limit(loss: f64, max_loss: f64) -> String {
    format!("Risk of loss {}; your limit is {}", odds(loss), odds(max_loss))
}

pub fn restore_time_against_limit(seconds: f64, limit: f64) -> String {
    format!("A restore usually takes about {}; your limit is {}", span(seconds), span(limit))
}

/// Says who holds a folder, and how many of them could be lost. Says nothing if nobody holds it.
pub fn folder_holders(folder: &FolderStatus, holdings: &[Holding]) -> Vec<Text> {
    if holdings.is_empty() {
        return Vec::new();
    }
    let describe = |holding: &Holding| format!("{} ({})", holding.name, size(holding.bytes));
    let holders: Vec<String> = holdings.iter().map(describe).collect();
    let vital: Vec<&str> = holdings
        .iter()
        .filter(|holding| !holding.can_be_lost)
        .map(|holding| holding.name.as_str())
        .collect();
    let spare = folder.spare_holders.unwrap_or(0);
    let survival = if !vital.is_empty() {
        let tone = if folder.is_well() { Tone::Neutral } else { Tone::Warn };
        let what = if folder.recent_changes.is_some() { "The latest changes" } else { "It" };
        tone.text(format!("{what} would not survive the loss of: {}.", vital.join(", ")))
    } else if spare > 1 {
        Tone::Neutral.text(format!("It survives the loss of any {spare} of them."))
    } else {
        Tone::Neutral.text("It survives the loss of any one of them.")
    };
    vec![Tone::Neutral.text(format!("Held by {}.", holders.join(", "))), survival]
}

// Holders.

/// Says whether a holder can be reached now. Only a daemon probes holders, so without one a silent
/// holder's state is unknown.
pub fn holder_state(peer: &PeerStatus, has_daemon: bool) -> Text {
    let is_remote = peer.kind().is_on_network();
    if peer.online && !is_remote {
        Tone::Good.text("plugged in")
    } else if peer.online && peer.connection == Some(Route::Relay) {
        Tone::Good.text("online, relayed")
    } else if peer.online {
        Tone::Good.text("online")
    } else if peer.dormant {
        Tone::Neutral.text("not probed")
    } else if peer.gone {
        Tone::Bad.text("gone")
    } else if !has_daemon {
        Tone::Neutral.text("unknown")
    } else if is_remote {
        Tone::Warn.text("offline")
    } else {
        Tone::Warn.text("unplugged")
    }
}

/// Says what share of the time a holder is online, unless too little has been observed.
pub fn availability(peer: &PeerStatus) -> Option<String> {
    (!peer.availability_assumed).then(|| percent(peer.availability))
}

/// Lists a holder's roles, and when it was last seen if it is offline.
pub fn holder_notes(peer: &PeerStatus) -> String {
    let mut notes: Vec<String> = Vec::new();
    if peer.guardian {
        notes.push("guardian".into());
    }
    if let Some(room) = peer.short_room_bytes {
        notes.push(format!("room for only {} more", size(room)));
    }
    if !peer.household.is_empty() {
        notes.push(format!("one quota with {}", list(&peer.household)));
    }
    if peer.leaving {
        notes.push("leaving".into());
    }
    match (peer.off_site, peer.kind().is_on_network()) {
        (false, true) => notes.push("in this house".into()),
        (false, false) => notes.push("disk in this house".into()),
        (true, false) => notes.push("off-site disk".into()),
        (true, true) => {}
    }
    if let Some(PlaceName::Named(place)) = peer.place.clone().map(PlaceName::from) {
        notes.push(format!("at {place}"));
    }
    if !peer.online
        && let Some(time) = &peer.last_seen
    {
        notes.push(format!("seen {}", local_time(time)));
    }
    notes.join(", ")
}

pub fn held_for_us(peer: &PeerStatus) -> String {
    format!("Holds {} for you, of {}", size(peer.holds_bytes), size(peer.offers_bytes))
}

pub fn held_by_us(peer: &PeerStatus) -> String {
    format!("You hold {}, of {}", size(peer.hosted_bytes), size(peer.quota_bytes))
}

pub fn dormant_members(members: usize) -> String {
    format!("And {} not in use.", count(members, "group member"))
}

pub fn invite_offer(invited: &Invited) -> String {
    format!("This code offers {}.", size(invited.quota_bytes))
}

pub fn joined(joined: &Joined) -> String {
    let name = &joined.name;
    let quota = size(joined.quota_bytes);
    match joined.with {
        JoinedWith::Group { members } => format!(
            "Joined the group of {name}, which now has {}. You offer each {quota}.",
            count(members, "member")
        ),
        JoinedWith::Friend { offers_bytes, .. } => {
            format!("Paired with {name}, who offers you {}. You offer {quota}.", size(offers_bytes))
        }
    }
}

// The node as a whole.

/// Returns the tone of the worst news about any folder or the restore drill.
pub fn overall_tone(status: &Status) -> Tone {
    if status.drill.failed {
        return Tone::Bad;
    }
    let tone = |folder: &FolderStatus| match folder.state {
        FolderState::Safe if folder.advice.is_some() => Tone::Warn,
        _ => folder_state(folder).tone,
    };
    status.folders.iter().map(tone).min().unwrap_or(Tone::Warn)
}

/// Says how the restore drills have gone, unless there is nothing to drill on yet.
pub fn drill_history(status: &Status) -> Option<String> {
    let Some(time) = status.drill.last_passed.as_deref().map(local_time) else {
        let can_drill = status.folders.iter().any(|folder| folder.last_restorable.is_some());
        let advice = "No restore drill has passed yet. `p2pbackup drill` runs one now.";
        return can_drill.then(|| advice.into());
    };
    Some(match status.drill.problem {
        None => format!("A restore drill last passed at {time}."),
        Some(_) => {
            format!("The latest restore drill did not pass; the last that did was at {time}.")
        }
    })
}

// Backups and restores.

/// Says how far a job has come, as in "Restoring: 1.5 GB of 2.0 GB".
pub fn progress(reading: &Reading) -> String {
    let done = match reading.total {
        0 => size(reading.done),
        total => size_of_total(reading.done, total),
    };
    format!("{}: {done}", reading.doing)
}

/// Lists what went wrong in a backup. The list is empty if all went well.
pub fn backup_outcome(report: &BackupReport) -> Vec<Text> {
    let mut sentences = Vec::new();
    for folder in &report.folders {
        match &folder.error {
            Some(error) => sentences.push(Tone::Bad.text(error)),
            None => sentences.extend(file_problems(&folder.skipped, "could not be backed up")),
        }
        sentences.extend(file_problems(&folder.unsettled, "may not be consistent"));
    }
    sentences
}

/// Says in one sentence what a restore did, or what a dry run would do.
pub fn restore_summary(report: &RestoreReport) -> String {
    let mut summary = restored_amount(report);
    if report.dry_run {
        summary += &format!(", downloading {}", size(report.download_bytes));
    }
    if report.unchanged > 0 {
        summary += &format!("; {} already right", report.unchanged);
    }
    if report.failed.count > 0 {
        summary += &format!("; {} not restored", report.failed.count);
    }
    summary + "."
}

/// Says where the restore of one folder went, and lists what went wrong.
pub fn restore_outcome(report: &RestoreReport) -> Vec<Text> {
    let mut sentences = Vec::new();
    // The reasons name flags, which only the `restore` command has.
    sentences.extend(
        file_problems(&report.failed, "could not be restored")
            .map(|line| line.tone.text(line.text.split("; `--").next().unwrap_or_default())),
    );
    if let Some(folder) = report.folders.first() {
        let amount = restored_amount(report);
        let right = match report.unchanged {
            0 => String::new(),
            files => format!("; {files} already right"),
        };
        sentences.push(Tone::Neutral.text(format!("{amount} into {}{right}.", folder.path)));
        if folder.partial {
            let warning = "That snapshot is a checkpoint, and has only some of the files.";
            sentences.push(Tone::Warn.text(warning));
        }
    }
    if let Some(first) = report.kept.named.first() {
        let files = count(report.kept.count, "file");
        let kept =
            format!("What was in the way is kept beside it: {files}, such as {}.", first.reason);
        sentences.push(Tone::Neutral.text(kept));
    }
    sentences.extend(file_problems(&report.renamed, "had to be given another name"));
    sentences.extend(report.warnings.iter().map(|warning| Tone::Warn.text(warning)));
    sentences
}

fn restored_amount(report: &RestoreReport) -> String {
    let verb = if report.dry_run { "Would restore" } else { "Restored" };
    format!("{verb} {} ({})", count(report.files, "file"), size(report.bytes))
}

/// Counts the files that had a problem, and gives the first as an example.
fn file_problems(problems: &Problems, what: &str) -> Option<Text> {
    let first = problems.named.first()?;
    let files = count(problems.count, "file");
    Some(Tone::Bad.text(format!("{files} {what}, such as {}: {}", first.path, first.reason)))
}
