//! Prints the results of the longer commands in words, and decides their exit codes.
//!
//! The functions that decide an exit code also name the problems behind it on standard error,
//! because those are shown with or without `--json`.

use console::style;

use super::exit::Exit;
use super::output::{self, note, paragraph, say, warning};
use super::status;
use crate::daemon::doctor::{DoctorReport, Outcome};
use crate::daemon::{confirmations, wording};
use crate::format::escape::shown;
use crate::owner::backup::BackupReport;
use crate::owner::maintenance::{CheckOptions, CheckReport};
use crate::owner::progress::Problems;
use crate::owner::restore::EntryRow;
use crate::owner::restore::RestoreReport;
use crate::owner::status::{FolderState, SnapshotRow};
use crate::store::history::Event;
use crate::words::{count, local_time, short_id, size};

/// Writes one line for each problem, starting with `prefix`.
pub fn list_problems(prefix: &str, problems: &Problems) {
    for problem in &problems.named {
        note(&format!("{prefix} {}: {}", problem.path, problem.reason));
    }
    let unnamed = problems.count - problems.named.len() as u64;
    if unnamed > 0 {
        note(&format!("{prefix} {unnamed} more"));
    }
}

/// Points out a folder's excludes that match nothing.
pub fn unmatched(folder: &str, patterns: &[String]) {
    for pattern in patterns {
        warning(&format!("the exclude \"{}\" matches nothing in {folder}", shown(pattern)));
    }
}

pub fn left_out(problems: &Problems) {
    if let Some(first) = problems.named.first() {
        let folders = count(problems.count, "folder");
        paragraph(2, &format!("Left out {folders}, such as {}: {}.", first.path, first.reason));
    }
}

pub fn backup_exit(report: &BackupReport) -> Exit {
    for folder in &report.folders {
        list_problems("skipped", &folder.skipped);
        list_problems("warning: stored", &folder.unsettled);
        unmatched(&folder.status.name, &folder.unmatched_patterns);
        if let Some(error) = &folder.error {
            output::error(error);
        }
    }
    if report.folders.iter().any(|folder| folder.error.is_some()) {
        return Exit::Failed;
    }
    let has_skipped = report.folders.iter().any(|folder| folder.skipped.count > 0);
    let worst = report.folders.iter().map(|folder| folder.status.state).min();
    match worst {
        Some(FolderState::Damaged | FolderState::Empty | FolderState::Uploading) => {
            Exit::NotRestorable
        }
        _ if has_skipped => Exit::Incomplete,
        Some(FolderState::Restorable) => Exit::NotSafe,
        Some(FolderState::Safe) | None => Exit::Done,
    }
}

pub fn backup(report: &BackupReport) {
    for folder in report.folders.iter().filter(|folder| folder.error.is_none()) {
        status::folder(&folder.status, None);
        let files = count(folder.read_files, "file");
        paragraph(2, &format!("Read {files}, which added {}.", size(folder.added_bytes)));
        left_out(&folder.left_out);
    }
}

pub fn restore_exit(report: &RestoreReport) -> Exit {
    let prefix = if report.dry_run { "would not restore" } else { "not restored" };
    list_problems(prefix, &report.failed);
    for text in &report.warnings {
        warning(text);
    }
    for folder in report.folders.iter().filter(|folder| folder.partial) {
        warning(&format!(
            "{} comes from a checkpoint of a backup that had not finished, so files are missing",
            folder.name
        ));
    }
    if report.is_whole() { Exit::Done } else { Exit::Incomplete }
}

pub fn restore(report: &RestoreReport) {
    for planned in &report.planned_folders.named {
        say!("{:7}  {}/", planned.reason, planned.path);
    }
    for planned in &report.planned.named {
        say!("{:7}  {}", planned.reason, planned.path);
    }
    let unnamed = report.planned.count - report.planned.named.len() as u64;
    if unnamed > 0 {
        say!("and {unnamed} more");
    }
    let is = if report.dry_run { "would be" } else { "is" };
    for renamed in &report.renamed.named {
        say!("The target cannot take the name {}, so it {is} {}", renamed.path, renamed.reason);
    }
    for kept in &report.kept.named {
        say!("What was at {} {is} kept beside it as {}", kept.path, kept.reason);
    }
    for folder in &report.folders {
        say!("{}, as it was on {}: {}", folder.name, local_time(&folder.time), folder.path);
    }
    say!("{}", wording::restore_summary(report));
}

pub fn history(events: &[Event]) {
    if events.is_empty() {
        return say!("Nothing has happened yet.");
    }
    for event in events {
        let text = if event.is_problem { style(&event.text).yellow() } else { style(&event.text) };
        say!("{}  {:6}  {text}", local_time(&event.time), event.kind.name());
    }
}

pub fn snapshots(rows: &[SnapshotRow]) {
    if rows.is_empty() {
        return say!("No snapshots.");
    }
    output::table(&SNAPSHOT_COLUMNS, 3, rows.iter().map(snapshot_cells));
}

pub const SNAPSHOT_COLUMNS: [&str; 5] = ["ID", "TIME", "FOLDER", ">SIZE", ">FILES"];

pub fn snapshot_cells(row: &SnapshotRow) -> Vec<String> {
    vec![
        row.id.clone(),
        local_time(&row.time),
        format!("{}{}", row.folder, wording::snapshot_marks(row)),
        size(row.data_bytes),
        row.files.to_string(),
    ]
}

/// Prints the rows of `diff`, `find` or `ls`. Which fields a row has shows which command made it.
pub fn entries(rows: &[EntryRow]) {
    for row in rows {
        let name = match &row.target {
            Some(target) => format!("{} -> {target}", row.path),
            None if row.kind == "directory" => format!("{}/", row.path),
            None => row.path.clone(),
        };
        if let Some(change) = &row.change {
            say!("{change:8}  {name}");
            continue;
        }
        let time = local_time(&row.mtime);
        let length = if row.kind == "file" { size(row.size) } else { String::new() };
        if let (Some(id), Some(folder)) = (&row.snapshot, &row.folder) {
            say!("{}  {time}  {length:>8}  {folder}/{name}", short_id(id));
        } else {
            say!("{:04o}  {time}  {length:>8}  {name}", row.mode);
        }
    }
}

pub fn check_exit(report: &CheckReport) -> Exit {
    if report.unrepaired { Exit::Incomplete } else { Exit::Done }
}

pub fn check(report: &CheckReport, options: &CheckOptions) {
    let rows = report.holders.iter().map(|holder| {
        vec![
            holder.name.clone(),
            holder.result.clone(),
            holder.checked.to_string(),
            holder.damaged.to_string(),
        ]
    });
    output::table(&["HOLDER", "RESULT", ">CHECKED", ">DAMAGED"], 2, rows);
    for sentence in confirmations::checked(report, options.repair) {
        say!("{}", sentence.text);
    }
    for folder in &report.folders {
        status::folder(folder, None);
    }
}

pub fn doctor_exit(report: &DoctorReport) -> Exit {
    let has_problem = report.checks.iter().any(|check| check.result == Outcome::Problem);
    if has_problem { Exit::Failed } else { Exit::Done }
}

pub fn doctor(report: &DoctorReport) {
    for check in &report.checks {
        let mark = match check.result {
            Outcome::Ok => style("ok     ").green(),
            Outcome::Warning => style("warning").yellow(),
            Outcome::Problem => style("problem").red(),
        };
        say!("{mark}  {}: {}", check.name, check.detail);
        if let Some(advice) = &check.advice {
            paragraph(9, &format!("Next: {advice}."));
        }
    }
}
