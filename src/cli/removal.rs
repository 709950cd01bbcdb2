//! Prints what `forget`, `prune` and `expunge` have removed, or would.

use super::exit::Exit;
use super::output::{self, note, paragraph, say, warning};
use super::report::{SNAPSHOT_COLUMNS, snapshot_cells};
use crate::owner::maintenance::{ExpungeReport, FreedRoom, PruneReport, RemovedSnapshot};
use crate::words::{count, list, size, span};

/// The snapshots of a deletion plan, under a heading for each reason.
fn removed_snapshots(removed: &[RemovedSnapshot]) {
    for same in removed.chunk_by(|a, b| a.reason == b.reason) {
        if let Some(reason) = same[0].reason {
            say!("Each of these goes because {reason}:");
        }
        output::table(&SNAPSHOT_COLUMNS, 3, same.iter().map(|row| snapshot_cells(&row.snapshot)));
    }
}

pub fn prune(report: &PruneReport) {
    removed_snapshots(&report.removed);
    let removed = count(report.removed.len(), "snapshot");
    let freed = size(report.room.freed_bytes);
    if report.dry_run {
        say!("Would remove {removed} and keep {}, freeing about {freed}.", report.kept);
    } else {
        say!("Removed {removed} and kept {}, freeing {freed}.", report.kept);
    }
    room(&report.room, report.dry_run);
}

fn room(room: &FreedRoom, is_dry: bool) {
    if room.repacked_bytes > 0 {
        let sends = if is_dry { "would send about" } else { "sent" };
        say!("Repacking what is still needed {sends} {}.", size(room.repacked_bytes));
    }
    if room.waiting_bytes > 0 {
        let text = format!(
            "{} more is freed once the holders that are offline have been reached.",
            size(room.waiting_bytes)
        );
        paragraph(0, &text);
    }
    if let Some(seconds) = room.space_returns_in {
        let text = format!(
            "Holders keep what is deleted for a while, so the space starts to return in {}. Until \
             then, `p2pbackup undelete` brings it back.",
            span(seconds)
        );
        paragraph(0, &text);
    }
}

pub fn expunge_exit(report: &ExpungeReport) -> Exit {
    report.warnings.iter().for_each(|text| warning(text));
    for id in &report.damaged {
        note(&format!(
            "not expunged from {id}: that snapshot is damaged; `p2pbackup forget {id}` drops it"
        ));
    }
    let is_whole = report.damaged.is_empty() && report.waiting_snapshots == 0;
    if is_whole { Exit::Done } else { Exit::Incomplete }
}

pub fn expunge(report: &ExpungeReport) {
    output::table(
        &SNAPSHOT_COLUMNS,
        3,
        report.snapshots.iter().map(|it| snapshot_cells(&it.snapshot)),
    );
    let paths = list(&report.paths);
    let snapshots = count(report.snapshots.len(), "snapshot");
    let freed = size(report.room.freed_bytes);
    if report.dry_run {
        say!("Would take {paths} out of {snapshots}, freeing about {freed}.");
    } else if report.waiting_snapshots > 0 {
        let text = format!(
            "{paths} stays in {} until enough friends have been online, with room to take \
             their replacements. A running daemon then finishes by itself.",
            count(report.waiting_snapshots, "snapshot")
        );
        paragraph(0, &text);
    } else {
        say!("Took {paths} out of {snapshots}, freeing {freed}. Those have new ids now.");
    }
    if report.shared_bytes > 0 {
        let text = format!(
            "{} of it stays, because files under other names have the same contents.",
            size(report.shared_bytes)
        );
        paragraph(0, &text);
    }
    room(&report.room, report.dry_run);
}
