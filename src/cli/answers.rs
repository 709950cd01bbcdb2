//! Prints the short answers in words. The longer ones are in `report` and `status`.

use std::path::Path;

use super::output::{self, note, paragraph, say};
use super::report;
use crate::daemon::answers::{
    ContactSet, DiskAdded, FolderRemoved, FolderRow, FriendRemoved, GuardianSet, Invited, Joined,
    Location, OwnContact, Paused, PlaceSet, Purged, QuotaSet, Recovered, RecoverySheet, Renamed,
    Resumed, StoreReset, Undeleted,
};
use crate::daemon::{confirmations, wording};
use crate::format::escape::{shown, shown_path};
use crate::owner::membership::GroupRow;
use crate::owner::restore::Sample;
use crate::owner::status::SnapshotRow;
use crate::store::holder_kind::HolderKind;
use crate::sys;
use crate::words::{count, list, local_time, quoted, short_id, size, span};

/// Only the code goes to standard output, so that it can be piped.
pub fn invited(answer: &Invited) {
    answer.room_warning.iter().for_each(|warning| output::warning(warning));
    let quota = size(answer.quota_bytes);
    note(&match answer.valid_seconds {
        Some(seconds) => format!(
            "Send this to one friend, privately. It offers {quota} and works once, within {}.",
            span(seconds as f64)
        ),
        None => format!(
            "Send this to the whole group, privately. It offers each new member {quota}, and \
             works until `p2pbackup group retire`."
        ),
    });
    note("They run `p2pbackup join` with it.\n");
    say!("{}", answer.code);
    if !answer.daemon {
        note("\nStart `p2pbackup daemon` before they do.");
    }
}

pub fn joined(answer: &Joined) {
    say!("{}", wording::joined(answer));
    answer.warning.iter().chain(&answer.room_warning).for_each(|warning| output::warning(warning));
    if !answer.daemon {
        say!("Next: `p2pbackup daemon FOLDER` starts backing up, and holding theirs.");
    }
}

pub fn groups(groups: &[GroupRow]) {
    if groups.is_empty() {
        return say!("No groups. `p2pbackup invite --group` starts one.");
    }
    let row = |group: &GroupRow| {
        vec![
            group.founder.clone(),
            group.members.to_string(),
            size(group.quota_bytes),
            group.state.clone(),
        ]
    };
    output::table(&["FOUNDER", ">MEMBERS", ">NEW MEMBERS GET", "STATE"], 4, groups.iter().map(row));
}

pub fn code_retired(group: &GroupRow) {
    let text = format!(
        "The code is retired, and the group has {}. Anyone else who has used it is put out as \
         the news spreads. `p2pbackup invite --group` makes a new code.",
        count(group.members, "member")
    );
    paragraph(0, &text);
}

pub fn group_left(group: &GroupRow) {
    let text = format!(
        "Leaving the group of {}. Keep the daemon running while data on both sides moves \
         elsewhere.",
        group.founder
    );
    paragraph(0, &text);
}

pub fn disk_added(answer: &DiskAdded) {
    let safety = if answer.off_site {
        "It counts toward safety."
    } else {
        "A disk beside the computer helps when a drive dies, but does not count toward safety, as \
         one fire could take both; if you keep it elsewhere, add it again with `--off-site`."
    };
    paragraph(0, &format!("{} gets a whole copy whenever it is plugged in. {safety}", answer.name));
}

pub fn quota_set(answer: &QuotaSet) {
    say!("{}", confirmations::quota_set(answer));
    answer.room_warning.iter().for_each(|warning| output::warning(warning));
    confirmations::excess(answer).iter().for_each(|text| paragraph(0, text));
}

pub fn friend_removed(answer: &FriendRemoved) {
    holder_removed(answer, HolderKind::Friend);
}

pub fn disk_removed(answer: &FriendRemoved) {
    holder_removed(answer, HolderKind::Disk);
}

fn holder_removed(answer: &FriendRemoved, kind: HolderKind) {
    let FriendRemoved { name, removed, cost, .. } = answer;
    let command = kind.command();
    confirmations::holder_removed(answer, kind).iter().for_each(|text| paragraph(0, text));
    let snapshots = &cost.dependent_snapshots;
    if !snapshots.is_empty() {
        let number = count(snapshots.len(), "snapshot");
        paragraph(0, &format!("Without {name}, {number} cannot be restored:"));
        for row in snapshots {
            say!("  {}  {}  {}", short_id(&row.id), local_time(&row.time), row.folder);
        }
    }
    if cost.may_hold_more {
        paragraph(0, &format!("{name} may hold history that this computer has not seen."));
    }
    if snapshots.is_empty() && !cost.may_hold_more {
        return;
    }
    let next = if *removed {
        format!("That is lost, unless you add {name} again while it still has the data.")
    } else {
        format!(
            "The removal waits until that is with other holders. With `p2pbackup {command} remove \
             {} --now` it would be lost.",
            quoted(name)
        )
    };
    paragraph(0, &next);
}

pub fn renamed(answer: &Renamed) {
    say!("{}", confirmations::renamed(answer));
}

pub fn contact_set(answer: &ContactSet) {
    say!("{}", confirmations::contact_set(answer));
}

pub fn guardian_set(answer: &GuardianSet) {
    paragraph(0, &confirmations::guardian_set(answer));
}

pub fn place_set(answer: &PlaceSet) {
    paragraph(0, &confirmations::place_set(answer));
}

pub fn purged(answer: &Purged) {
    say!("Freed {}.", size(answer.freed_bytes));
}

pub fn store_moved(answer: &Location) {
    say!("Your friends' data is now kept at {}.", answer.path);
}

pub fn store_reset(answer: &StoreReset) {
    let path = &answer.path;
    if answer.reset {
        say!("Started an empty store at {path}. Friends will send their data again.");
    } else {
        say!("The store at {path} is not missing, so nothing was changed.");
    }
}

pub fn folder_added(folder: &FolderRow) {
    say!("{} is backed up as \"{}\".", folder.path, folder.name);
    if folder.awaits_restore {
        let name = quoted(&folder.name);
        let text = format!(
            "Its backups wait until it has been restored there. To back it up as it is, run \
             `p2pbackup backup {name}`."
        );
        paragraph(0, &text);
    }
}

pub fn folder_edited(folder: &FolderRow) {
    let notes = folder_notes(folder);
    say!("{}: {}.", folder.name, if notes.is_empty() { "nothing is excluded" } else { &notes });
}

pub fn pin_set(row: &SnapshotRow) {
    let what = if row.pinned { "is pinned" } else { "is left to the retention rules" };
    say!(
        "Snapshot {} of {}, from {}, {what}.",
        short_id(&row.id),
        row.folder,
        local_time(&row.time)
    );
}

pub fn folder_removed(answer: &FolderRemoved) {
    let kept = count(answer.snapshot_count, "snapshot");
    say!("{} is no longer backed up. It keeps {kept}; `p2pbackup forget` drops any.", answer.name);
}

pub fn folders(folders: &[FolderRow]) {
    if folders.is_empty() {
        return say!("No folders yet. Add one with `p2pbackup folder add PATH`.");
    }
    let row =
        |folder: &FolderRow| vec![folder.name.clone(), folder.path.clone(), folder_notes(folder)];
    output::table(&["NAME", "PATH", ""], 3, folders.iter().map(row));
}

/// Lists the ways in which a folder differs from the defaults.
fn folder_notes(folder: &FolderRow) -> String {
    let mut notes: Vec<String> = Vec::new();
    if folder.awaits_restore {
        notes.push("not restored yet".into());
    }
    if folder.one_file_system {
        notes.push("one file system".into());
    }
    if folder.keep_caches {
        notes.push("keeps caches".into());
    }
    if folder.follow_links {
        notes.push("follows links".into());
    }
    if folder.weight != 1.0 {
        // The weight is written as `--json` writes it, such as "2.0".
        notes.push(format!("weight {}", serde_json::Value::from(folder.weight)));
    }
    for pattern in &folder.exclude {
        notes.push(format!("excludes {}", shown(pattern)));
    }
    notes.join(", ")
}

pub fn paused(answer: &Paused) {
    match answer.seconds {
        Some(seconds) => say!("Backups are paused for {}.", span(seconds)),
        None => say!("Backups are paused until `p2pbackup resume`."),
    }
}

pub fn resumed(_: &Resumed) {
    say!("Backups go on.");
}

pub fn contact(answer: &OwnContact) {
    say!("{}", answer.contact);
}

pub fn sheet(sheet: &RecoverySheet) {
    say!("{}", sheet.text.trim_end());
}

pub fn taken_over(answer: &Recovered) {
    let status = &answer.status;
    let disks = status.peers.iter().filter(|peer| !peer.kind().is_on_network()).count();
    let mut holders = count(status.peers.len() - disks, "friend");
    if disks > 0 {
        holders += &format!(", {}", count(disks, "disk"));
    }
    say!(
        "This computer is now {}: {holders}, {}, {}.",
        status.name,
        count(status.folders.len(), "folder"),
        count(answer.snapshot_count, "snapshot")
    );
    if !answer.complete {
        paragraph(
            0,
            "More of your history is with friends who are offline. The daemon fetches it when \
             they return.",
        );
    }
}

pub fn recovered(answer: &Recovered) {
    taken_over(answer);
    say!(
        "Next, restore each folder, and then run `p2pbackup service install` or `p2pbackup daemon`:"
    );
    for folder in &answer.status.folders {
        let name = quoted(&folder.name);
        // A path from another kind of system means nothing here.
        if let Some(home) = std::env::home_dir().filter(|_| Path::new(&folder.path).is_relative()) {
            let place = quoted(&shown_path(&sys::below(&home, folder.name.as_bytes())));
            say!("  p2pbackup restore --folder {name} --target {place}");
            say!("  p2pbackup folder move {name} {place}");
            continue;
        }
        say!("  p2pbackup restore --folder {name} --target {}", quoted(&folder.path));
    }
    say!(
        "Or let the dashboard, or `p2pbackup recover` at a terminal, propose places and restore \
         them."
    );
}

pub fn undeleted(answer: &Undeleted) {
    if !answer.snapshots.is_empty() {
        report::snapshots(&answer.snapshots);
        let snapshots = count(answer.snapshots.len(), "snapshot");
        say!("Brought back {snapshots}. Retention leaves them alone for 30 days.");
    } else if answer.offline.is_empty() {
        say!("The holders that are online keep no deleted snapshot.");
    } else {
        say!("No deleted snapshot can be read from the holders that are online.");
    }
    if !answer.offline.is_empty() {
        say!(
            "Others may need {}, who did not answer. `p2pbackup undelete --wait 2d` collects from \
             each friend as it comes online.",
            list(&answer.offline)
        );
    }
}

pub fn drill_passed(sample: &Sample) {
    say!("{}", confirmations::drill_passed(sample));
}
