//! Prints the result of `backup --dry-run`.

use console::style;

use super::exit::Exit;
use super::output::{self, paragraph, say, warning};
use super::report::{left_out, list_problems, unmatched};
use crate::owner::backup::scan::SizedPath;
use crate::owner::backup::{DryRunReport, TriedFolder};
use crate::words::{count, size};

/// Up to so many changed files are all listed. Of more, only the largest are.
const MAX_LISTED: usize = 50;

pub fn exit(report: &DryRunReport) -> Exit {
    for folder in &report.folders {
        list_problems("would skip", &folder.skipped);
        list_problems("warning: would store", &folder.unsettled);
        unmatched(&folder.name, &folder.unmatched_patterns);
        folder.warnings.iter().for_each(|text| warning(text));
        folder.error.iter().for_each(|error| output::error(error));
    }
    if report.folders.iter().any(|folder| folder.error.is_some()) {
        return Exit::Failed;
    }
    let has_skipped = report.folders.iter().any(|folder| folder.skipped.count > 0);
    if has_skipped || report.fits == Some(false) { Exit::Incomplete } else { Exit::Done }
}

pub fn print(report: &DryRunReport) {
    report.folders.iter().filter(|folder| folder.error.is_none()).for_each(folder);
    let mut text = format!("Would send {}, before redundancy", size(report.added_bytes));
    if report.waiting_bytes > 0 {
        text += &format!(", after {} of earlier backups", size(report.waiting_bytes));
    }
    let verdict = match (report.room_bytes.map(size), report.fits) {
        (Some(room), Some(true)) => format!("It fits: your holders have room for {room}."),
        (Some(room), _) => format!("It does not all fit: your holders have room for {room}."),
        (None, _) => "Whether it fits is not known until your holders have answered.".into(),
    };
    paragraph(0, &format!("{text}. {verdict}"));
    if !report.hooks.is_empty() {
        say!("A real backup would run its hooks too, which may change the files.");
    }
}

fn folder(folder: &TriedFolder) {
    say!("{}  {}", style(&folder.name).bold(), style(&folder.path).dim());
    let text = format!(
        "{} new or changed, with {}, which would add {}. The snapshot would have {} and {}.",
        count(folder.changed_files, "file"),
        size(folder.changed_bytes),
        size(folder.added_bytes),
        count(folder.files, "file"),
        size(folder.data_bytes)
    );
    paragraph(2, &text);
    left_out(&folder.left_out);
    sizes("Largest folders", &folder.largest_folders);
    if folder.changed.len() > MAX_LISTED {
        return sizes("Largest files (`--json` lists the others too)", &folder.largest_files);
    }
    let mut all = folder.changed.clone();
    all.sort_by_key(|file| std::cmp::Reverse(file.size));
    sizes("Files, largest first", &all);
}

fn sizes(heading: &str, paths: &[SizedPath]) {
    if !paths.is_empty() {
        say!("  {heading}:");
    }
    for SizedPath { path, size: bytes } in paths {
        say!("  {:>10}  {path}", size(*bytes));
    }
}
