//! The results of the longer commands, in words, and their exit codes.

use super::Exit;
use super::output::{self, local_time, note, paragraph, say, warning};
use super::status;
use crate::daemon::doctor::{Examination, Outcome};
use crate::owner::CheckReport;
use crate::owner::backup::BackupReport;
use crate::owner::browse::EntryRow;
use crate::owner::progress::Problems;
use crate::owner::prune::PruneReport;
use crate::owner::restore::RestoreReport;
use crate::owner::status::{FolderState, SnapshotRow};
use crate::words::{count, size, span};

fn name_each(what: &str, problems: &Problems) {
    problems
        .named
        .iter()
        .for_each(|problem| note(&format!("{what} {}: {}", problem.path, problem.reason)));
    if let unnamed @ 1.. = problems.count - problems.named.len() as u64 {
        note(&format!("{what} {unnamed} more"));
    }
}

/// Problems go to standard error, with or without `--json`.
pub fn backup_exit(report: &BackupReport) -> Exit {
    for folder in &report.folders {
        name_each("skipped", &folder.skipped);
        name_each("warning: stored", &folder.unsettled);
        folder.error.iter().for_each(|error| output::error(error));
    }
    let worst = report.folders.iter().map(|folder| folder.status.state).min();
    match worst {
        _ if report.folders.iter().any(|folder| folder.error.is_some()) => Exit::Failed,
        Some(FolderState::Damaged | FolderState::Empty | FolderState::Uploading) => {
            Exit::NotRestorable
        }
        _ if report.folders.iter().any(|folder| folder.skipped.count > 0) => Exit::Incomplete,
        Some(FolderState::Restorable) => Exit::NotSafe,
        _ => Exit::Done,
    }
}

pub fn backup(report: &BackupReport) {
    for folder in report.folders.iter().filter(|folder| folder.error.is_none()) {
        status::folder(&folder.status, None);
        paragraph(
            2,
            &format!(
                "Read {}, which added {}.",
                count(folder.read_files, "file"),
                size(folder.added_bytes)
            ),
        );
        if let Some(first) = folder.left_out.named.first() {
            paragraph(
                2,
                &format!(
                    "Left out {}, such as {}: {}.",
                    count(folder.left_out.count, "folder"),
                    first.path,
                    first.reason
                ),
            );
        }
    }
}

pub fn restore_exit(report: &RestoreReport) -> Exit {
    name_each(if report.dry_run { "would not restore" } else { "not restored" }, &report.failed);
    report.warnings.iter().for_each(|text| warning(text));
    for folder in report.folders.iter().filter(|folder| folder.partial) {
        warning(&format!(
            "{} comes from a checkpoint of a backup that had not finished, so files are missing",
            folder.name
        ));
    }
    if report.is_whole() { Exit::Done } else { Exit::Incomplete }
}

pub fn restore(report: &RestoreReport) {
    report.planned.named.iter().for_each(|planned| say!("{:7}  {}", planned.reason, planned.path));
    for folder in &report.folders {
        say!("{}, as it was on {}: {}", folder.name, local_time(&folder.time), folder.path);
    }
    let mut summary = format!(
        "{} {} ({})",
        if report.dry_run { "Would restore" } else { "Restored" },
        count(report.files, "file"),
        size(report.bytes)
    );
    summary
        .extend(report.dry_run.then(|| format!(", downloading {}", size(report.download_bytes))));
    summary.extend((report.unchanged > 0).then(|| format!("; {} already right", report.unchanged)));
    summary.extend(
        (report.failed.count > 0).then(|| format!("; {} not restored", report.failed.count)),
    );
    say!("{summary}.");
}

pub fn snapshots(rows: &[SnapshotRow]) {
    if rows.is_empty() {
        return say!("No snapshots.");
    }
    let row = |row: &SnapshotRow| {
        let marks = [(row.partial, "checkpoint"), (!row.restorable, "not restorable")];
        let marks: Vec<&str> =
            marks.into_iter().filter(|(is, _)| *is).map(|(_, mark)| mark).collect();
        let folder = if marks.is_empty() {
            row.folder.clone()
        } else {
            format!("{} ({})", row.folder, marks.join(", "))
        };
        vec![
            row.id.clone(),
            local_time(&row.time),
            folder,
            size(row.data_bytes),
            row.files.to_string(),
        ]
    };
    output::table(&["ID", "TIME", "FOLDER", ">SIZE", ">FILES"], 3, rows.iter().map(row));
}

pub fn entries(rows: &[EntryRow]) {
    for row in rows {
        let name = match (&row.target, &row.kind[..]) {
            (Some(target), _) => format!("{} -> {target}", row.path),
            (_, "directory") => format!("{}/", row.path),
            _ => row.path.clone(),
        };
        let length = if row.kind == "file" { size(row.size) } else { String::new() };
        match (&row.change, row.snapshot.as_ref().zip(row.folder.as_ref())) {
            (Some(change), _) => say!("{change:8}  {name}"),
            (_, Some((id, folder))) => {
                say!(
                    "{}  {}  {length:>8}  {folder}/{name}",
                    &id[..8.min(id.len())],
                    local_time(&row.mtime)
                )
            }
            _ => say!("{:04o}  {}  {length:>8}  {name}", row.mode, local_time(&row.mtime)),
        }
    }
}

pub fn check(report: &CheckReport, repair: bool) {
    let rows = report.holders.iter().map(|holder| {
        vec![
            holder.name.clone(),
            holder.result.clone(),
            holder.checked.to_string(),
            holder.damaged.to_string(),
        ]
    });
    output::table(&["HOLDER", "RESULT", ">CHECKED", ">DAMAGED"], 2, rows);
    let damaged = count(report.damaged, "fragment");
    match (report.damaged, repair, report.unrepaired) {
        (0, ..) => say!("No damage found among the holders that answered."),
        (_, false, _) => say!(
            "{damaged} missing or damaged. `p2pbackup check --repair` mends that now; a running daemon does by itself."
        ),
        (_, true, false) => {
            say!(
                "{damaged} missing or damaged, and made up for by sending {}.",
                size(report.sent_bytes)
            )
        }
        (_, true, true) => say!("{damaged} missing or damaged, and not all could be mended."),
    }
    report.lost_snapshots.iter().for_each(|id| say!("Snapshot {id} cannot be restored in full."));
    report.folders.iter().for_each(|folder| status::folder(folder, None));
}

pub fn prune(report: &PruneReport) {
    if !report.removed.is_empty() {
        snapshots(&report.removed);
    }
    let (removed, freed) = (count(report.removed.len(), "snapshot"), size(report.freed_bytes));
    match report.dry_run {
        true => say!("Would remove {removed} and keep {}, freeing at least {freed}.", report.kept),
        false => say!("Removed {removed} and kept {}, freeing {freed}.", report.kept),
    }
    if report.waiting_bytes > 0 {
        paragraph(
            0,
            &format!(
                "{} more is freed once the holders that are offline have been reached.",
                size(report.waiting_bytes)
            ),
        );
    }
    if let Some(seconds) = report.space_returns_in {
        paragraph(
            0,
            &format!(
                "Holders keep what is deleted for a while, so the space starts to return in {}. Until then, `p2pbackup undelete` brings it back.",
                span(seconds)
            ),
        );
    }
}

pub fn doctor_exit(report: &Examination) -> Exit {
    if report.checks.iter().any(|check| check.result == Outcome::Problem) {
        Exit::Failed
    } else {
        Exit::Done
    }
}

pub fn doctor(report: &Examination) {
    for check in &report.checks {
        let mark = match check.result {
            Outcome::Ok => console::style("ok     ").green(),
            Outcome::Warning => console::style("warning").yellow(),
            Outcome::Problem => console::style("problem").red(),
        };
        say!("{mark}  {}: {}", check.name, check.detail);
        check.advice.iter().for_each(|advice| paragraph(9, &format!("Next: {advice}.")));
    }
}
