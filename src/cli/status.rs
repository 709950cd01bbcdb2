//! `status` and `friend list`, in words that a non-expert can act on.

use console::style;

use super::output::{self, local_time, paragraph, say};
use crate::owner::status::{FolderState, FolderStatus, PeerStatus, Status};
use crate::words::odds;
use crate::words::{count, size, span};

pub fn folder(folder: &FolderStatus, max_loss: Option<f64>) {
    let state = match folder.state {
        FolderState::Safe => style("safe").green(),
        FolderState::Restorable => style("restorable, but not safe").yellow(),
        FolderState::Uploading => style("not restorable yet").yellow(),
        FolderState::Empty => style("not backed up yet").yellow(),
        FolderState::Damaged => style("damaged").red(),
    };
    say!("{}: {}  {}", style(&folder.name).bold(), state.bold(), style(&folder.path).dim());
    if let (Some(time), Some(id)) = (&folder.time, &folder.snapshot) {
        paragraph(
            2,
            &format!(
                "Snapshot {} of {}: {}, {}.",
                &id[..8.min(id.len())],
                local_time(time),
                count(folder.files, "file"),
                size(folder.data_bytes)
            ),
        );
    }
    if let (FolderState::Safe | FolderState::Restorable, Some(k), Some(n), Some(loss)) =
        (folder.state, folder.k, folder.n, folder.loss_probability)
    {
        let who = if n == 1 {
            "One holder has it".into()
        } else {
            format!("Any {k} of its {n} holders can bring it back")
        };
        paragraph(2, &format!("{who}, using {} in all.", size(folder.stored_bytes)));
        let limit =
            max_loss.map(|limit| format!(" (your limit is {})", odds(limit))).unwrap_or_default();
        let time = folder
            .restore_now_seconds
            .map(|seconds| {
                format!(" A restore would take about {}, if it started now.", span(seconds))
            })
            .or(folder
                .restore_seconds
                .map(|seconds| format!(" A restore would take about {}.", span(seconds))))
            .unwrap_or_default();
        paragraph(
            2,
            &format!(
                "If this computer were lost today, the chance of losing the backup too is {}{limit}.{time}",
                odds(loss)
            ),
        );
    } else if let Some(row) = &folder.last_restorable {
        let what = if row.partial { "a checkpoint" } else { "the snapshot" };
        // Unless told, a restore takes the newest snapshot, damaged or not.
        let how = match folder.state {
            FolderState::Damaged => format!("`p2pbackup restore --snapshot {}`", row.id),
            _ => "A restore now".into(),
        };
        paragraph(
            2,
            &format!(
                "{how} would give {what} of {}: {}, {}.",
                local_time(&row.time),
                count(row.files, "file"),
                size(row.data_bytes)
            ),
        );
    }
    folder
        .advice
        .iter()
        .for_each(|advice| paragraph(2, &format!("{} {advice}.", style("Next:").bold())));
    folder
        .warnings
        .iter()
        .for_each(|warning| paragraph(2, &format!("{} {warning}.", style("Warning:").yellow())));
}

pub fn status(status: &Status) {
    say!("{}", style(&status.summary).bold());
    for each in &status.folders {
        say!("");
        folder(each, Some(status.max_loss_probability));
    }
    say!("");
    peers(&status.peers, status.daemon);
    match (&status.drill.last_passed, &status.drill.problem) {
        (Some(time), None) => {
            paragraph(0, &format!("A restore drill last passed at {}.", local_time(time)))
        }
        (Some(time), Some(_)) => paragraph(
            0,
            &format!(
                "The latest restore drill did not pass; the last that did was at {}.",
                local_time(time)
            ),
        ),
        (None, _) if status.folders.iter().any(|folder| folder.last_restorable.is_some()) => {
            paragraph(0, "No restore drill has passed yet. `p2pbackup drill` runs one now.")
        }
        (None, _) => {}
    }
    for warning in &status.warnings {
        paragraph(0, &format!("{} {warning}.", style("Warning:").yellow()));
    }
    if !status.daemon {
        paragraph(
            0,
            "The daemon is not running, so nothing is backed up, checked or repaired by itself. Start it with `p2pbackup daemon`.",
        );
    }
}

pub fn peers(peers: &[PeerStatus], is_watching: bool) {
    if peers.is_empty() {
        return paragraph(0, "No friends yet. `p2pbackup invite` makes a code to send to one.");
    }
    let row = |peer: &PeerStatus| {
        let now = match () {
            () if peer.online && peer.disk.is_some() => "plugged in",
            () if peer.online && peer.connection == Some(crate::net::Route::Relay) => {
                "online, relayed"
            }
            () if peer.online => "online",
            () if peer.dormant => "not probed",
            () if peer.gone => "gone",
            () if !is_watching => "unknown",
            () if peer.disk.is_some() => "unplugged",
            () => "offline",
        };
        let marks = [
            (peer.guardian, "guardian"),
            (peer.leaving, "leaving"),
            (peer.disk.is_some() && peer.off_site, "off-site disk"),
            (!peer.off_site, "disk in this house"),
        ];
        let mut notes: Vec<String> =
            marks.iter().filter(|(is, _)| *is).map(|(_, mark)| (*mark).into()).collect();
        notes.extend(
            peer.last_seen
                .iter()
                .filter(|_| !peer.online)
                .map(|time| format!("seen {}", local_time(time))),
        );
        vec![
            peer.name.clone(),
            now.into(),
            format!("{} of {}", size(peer.holds_bytes), size(peer.offers_bytes)),
            if peer.disk.is_some() {
                "-".into()
            } else {
                format!("{} of {}", size(peer.hosted_bytes), size(peer.quota_bytes))
            },
            if peer.availability_assumed {
                "-".into()
            } else {
                format!("{:.0}%", 100.0 * peer.availability)
            },
            notes.join(", "),
        ]
    };
    output::table(
        &["FRIEND", "NOW", ">HOLDS FOR YOU", ">YOU HOLD", ">ONLINE", ""],
        2,
        peers.iter().map(row),
    );
}
