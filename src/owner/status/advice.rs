//! The one-sentence summary, and for each folder the next thing that its user can do.

use jiff::tz::TimeZone;

use super::report::{FolderState, FolderStatus, RecentChanges};
use super::shortfall::{INVITE, shortfall};
use super::warnings::{LOW_BATTERY, METERED, overdue_seconds};
use crate::owner::error::Error;
use crate::owner::ledger::rules::capacity::scan_room;
use crate::owner::ledger::rules::safety::Verdict;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Snapshot, Stage};
use crate::owner::state::State;
use crate::store::folders::Folder;
use crate::words;

const BACK_UP: &str = "run `p2pbackup backup`, or leave the daemon running";
const HISTORY_IS_AWAY: &str =
    "its history is with friends who are offline; it will return by itself when they do";
const READ_AGAIN: &str = "it must be read again, and backups are manual; run `p2pbackup backup`";

/// The answer to "is my data safe?", which goes by the worst folder.
pub fn summary(folders: &[FolderStatus], drill_failed: bool, now: i64, zone: &TimeZone) -> String {
    let safety = safety(folders, drill_failed, now, zone);
    // A safe copy of ruined files is no comfort.
    let damage = folders.iter().find_map(|it| Some((&it.name, it.before_damage.as_ref()?)));
    match damage.and_then(|(name, row)| Some((name, row.note.as_ref()?))) {
        Some((name, what)) => format!("Look at {name}: {what}. {safety}"),
        None => safety,
    }
}

fn safety(folders: &[FolderStatus], drill_failed: bool, now: i64, zone: &TimeZone) -> String {
    let worst = folders.iter().min_by_key(|folder| {
        let safe_up_to = folder.last_safe.as_ref().map(|row| &row.time);
        (folder.is_well(), folder.state, folder.advice.is_none(), safe_up_to)
    });
    let Some(worst) = worst else {
        return "Nothing is backed up yet: add a folder with `p2pbackup folder add PATH`.".into();
    };
    let name = &worst.name;
    if let (Some(row), Some(changes), false) =
        (&worst.last_safe, &worst.recent_changes, drill_failed)
    {
        let subject = if folders.len() == 1 { "Safe".into() } else { format!("{name} is safe") };
        let time = words::recent_time(&row.time, now, zone);
        return format!("{subject} up to {time}; {}.", changes.progress());
    }
    match worst.state {
        FolderState::Safe | FolderState::Restorable if drill_failed => {
            "Your data may not be safe: a restore drill failed. \
             Run `p2pbackup check --read-data --repair`, then `p2pbackup drill`."
                .into()
        }
        FolderState::Safe if worst.advice.is_some() => {
            format!("What was backed up is safe, but {name} is not being kept up to date.")
        }
        FolderState::Safe => "Your data is safe.".into(),
        FolderState::Restorable => match worst.in_house_only {
            Some(in_house) => format!("{name} is {}.", in_house.protection()),
            None => format!("{name} can be restored, but is not safe yet."),
        },
        FolderState::Uploading
            if worst.last_restorable.as_ref().is_some_and(|row| !row.partial) =>
        {
            format!("The latest changes to {name} are not backed up yet.")
        }
        FolderState::Empty if worst.advice.as_deref() == Some(HISTORY_IS_AWAY) => {
            format!("The backup of {name} is with friends who are offline.")
        }
        FolderState::Uploading | FolderState::Empty => format!("{name} is not backed up yet."),
        FolderState::Damaged => format!("The backup of {name} is damaged."),
    }
}

impl RecentChanges {
    /// Says how far they have got, to follow the time up to which the folder is safe.
    pub fn progress(&self) -> String {
        let how_far = match (self.holders, self.needed) {
            (0, _) if self.restorable => "can be restored, but are not safe yet".into(),
            (0, _) => "are not backed up yet".into(),
            (holders, Some(needed)) if holders < needed => {
                format!("are with {holders} of {needed} friends")
            }
            (holders, _) => {
                format!("are with {}, but not safe yet", words::count(holders, "friend"))
            }
        };
        format!("changes since then {how_far}")
    }
}

/// Returns `None` if the folder is safe and is being kept up to date.
pub fn advice(
    state: &State,
    view: &View,
    folder: &Folder,
    folder_state: FolderState,
    newest: Option<(&Snapshot, &Verdict)>,
) -> Option<String> {
    if let Some(obstacle) = obstacle(state, folder) {
        // The last backup's problem may be over, and only another backup replaces its snapshot.
        let is_abandoned = newest.is_some_and(|(snapshot, _)| snapshot.stage == Stage::Abandoned);
        let is_broken = is_abandoned || folder_state == FolderState::Damaged;
        let can_back_up = state.records.may_write() && !folder.held;
        let is_manual = view.settings.interval.is_none();
        if can_back_up && is_manual && (is_broken || has_room_for_more(state, view, folder)) {
            return Some(format!("{obstacle}; {READ_AGAIN}"));
        }
        return Some(obstacle);
    }
    if folder_state != FolderState::Safe {
        return Some(next_step(state, view, folder, folder_state, newest));
    }
    if state.ledger.is_paused() {
        return Some(Error::Paused.to_string());
    }
    if awaits_manual_scan(state, view, folder) {
        return Some(READ_AGAIN.into());
    }
    overdue_seconds(view, state.ledger.folder(&folder.name)?).map(|_| BACK_UP.into())
}

/// Whether holders have since told of room for a file that the last backup left out.
fn has_room_for_more(state: &State, view: &View, folder: &Folder) -> bool {
    let Some(notes) = state.activity.room_notes(&folder.name) else { return false };
    let room = scan_room(&state.ledger, view, state.home().env.sizes.pack as u64);
    room.is_some_and(|room| notes.would_take_more(room.free))
}

/// With an interval set, the daemon would scan the folder by itself.
fn awaits_manual_scan(state: &State, view: &View, folder: &Folder) -> bool {
    view.settings.interval.is_none() && state.activity.wants_rescan(&folder.name)
}

/// Whether new snapshots of the folder would not become safe even if every friend woke.
pub fn is_hindered(state: &State, folder: &Folder) -> bool {
    let is_paused = state.ledger.is_paused() || state.home().spares_connection();
    !state.is_daemon() || is_paused || obstacle(state, folder).is_some()
}

/// What keeps the folder from being backed up at all.
fn obstacle(state: &State, folder: &Folder) -> Option<String> {
    if !state.records.may_write() {
        return Some(Error::Superseded.to_string());
    }
    let on_hold = Error::FolderHeld(words::quoted(&folder.name)).to_string();
    if folder.held {
        return Some(on_hold);
    }
    state.ledger.folder(&folder.name)?.problem.clone().filter(|problem| *problem != on_hold)
}

fn next_step(
    state: &State,
    view: &View,
    folder: &Folder,
    folder_state: FolderState,
    newest: Option<(&Snapshot, &Verdict)>,
) -> String {
    let complete =
        newest.filter(|(snapshot, _)| !snapshot.partial && snapshot.stage != Stage::Abandoned);
    let home = state.home();
    let remaining = state.uploads.remaining_bytes();
    let is_sending = newest.is_some_and(|(snapshot, _)| {
        state.holders.may_contact() && remaining > 0 && state.uploads.is_busy_with(&snapshot.packs)
    });
    if view.holders.friends.is_empty() {
        format!(
            "nobody holds it yet: pair with a friend ({INVITE}), \
             or use a disk with `p2pbackup disk add PATH`"
        )
    } else if home.spares_connection() {
        METERED.into()
    } else if home.spares_battery() && complete.is_none() && !state.activity.has_commands() {
        LOW_BATTERY.into()
    } else if state.activity.is_scanning(&folder.name) && complete.is_none() {
        "it is being backed up now; leave this computer on".into()
    } else if state.records.has_unmerged() {
        HISTORY_IS_AWAY.into()
    } else if state.ledger.is_paused() {
        Error::Paused.to_string()
    } else if is_sending {
        "some of it is still to be sent; leave this computer on".into()
    } else if awaits_manual_scan(state, view, folder) {
        READ_AGAIN.into()
    } else if let Some((snapshot, verdict)) = complete {
        shortfall(state, view, snapshot, &verdict.health, folder_state)
    } else {
        BACK_UP.into()
    }
}
