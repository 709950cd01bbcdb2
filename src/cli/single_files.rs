//! The commands that take a path as its user knows it: `restore PATH`, `versions` and `cat`.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::args::{Rescue, Restore, When};
use super::exit::{Exit, Outcome};
use super::output::{self, warning};
use super::paths::typed_path;
use super::recovery::Origin;
use super::report;
use super::session::Session;
use crate::daemon::Failure;
use crate::format::escape::{shown, shown_path};
use crate::format::tree::EntryKind;
use crate::owner::restore::{
    History, RestoreOptions, RestoreReport, SnapshotName, Version, VersionRow, restores_of,
    without_logs,
};
use crate::sys;
use crate::words::{count, local_time, short_id, size, timestamp};

/// `cat` reads and writes so many bytes at a time.
const BLOCK: usize = 8 << 20;
/// With `--json` it holds the whole file in memory.
const MAX_IN_JSON: u64 = 64 << 20;

/// The answer to `cat --json`.
#[derive(Serialize)]
struct StoredFile {
    path: String,
    folder: String,
    snapshot: String,
    time: String,
    size: u64,
    content_base64: String,
}

pub async fn restore(session: &Session, flags: Restore) -> Outcome {
    let name = flags.when.name()?;
    let target = flags.target.as_deref().map(sys::absolute).transpose()?;
    let origin = Origin::of(session, &flags.rescue, flags.wait).await?;
    let (_scratch, reader) = origin.open(session, flags.wait.unwrap_or(Duration::MAX)).await?;
    let history = reader.history(name.folder.as_deref())?;
    let mut total = RestoreReport::default();
    total.warnings.extend(reader.doubt.clone());
    let versions = versions_of(&history, &flags.paths, &name)
        .inspect_err(|_| total.warnings.iter().for_each(|text| warning(text)))?;
    if name.typed.is_none() {
        total.warnings.extend(versions.iter().filter_map(|it| deleted_hint(&history, it)));
    }
    drop((reader, history));
    if let Some(target) = target.as_ref().filter(|_| !flags.dry_run) {
        let cannot =
            |error| Failure::io(format!("cannot restore into {}", shown_path(target)), &error);
        std::fs::create_dir_all(target).map_err(cannot)?;
    }
    for options in restores_of(&versions, target.as_deref()) {
        let options = RestoreOptions {
            wait: flags.wait,
            dry_run: flags.dry_run,
            overwrite: flags.overwrite,
            keep_replaced: flags.in_place,
            ..options
        };
        let target = options.target.clone();
        let shown_at = match options.selection.as_ref().map(|selection| &selection.paths[..]) {
            Some([only]) if !only.is_empty() => sys::below(&options.target, only),
            _ => options.target.clone(),
        };
        let mut report: RestoreReport =
            serde_json::from_value(origin.restore(session, options).await?)?;
        // Changed names are listed from the target.
        let shown_at = if report.renamed.count > 0 { target } else { shown_at };
        report.folders.iter_mut().for_each(|folder| folder.path = shown_path(&shown_at));
        total.add(report);
    }
    session.print_received(serde_json::to_value(total)?, report::restore_exit, report::restore)
}

fn versions_of(
    history: &History,
    paths: &[PathBuf],
    name: &SnapshotName,
) -> Result<Vec<Version>, Failure> {
    let mut all = Vec::new();
    for path in paths {
        all.push(history.version(&typed_path(path)?, name)?);
    }
    Ok(without_logs(all)?)
}

fn deleted_hint(history: &History, version: &Version) -> Option<String> {
    let deleted = history.deleted_from(version);
    (deleted > 0).then(|| {
        format!(
            "{} had {} more in older snapshots; `p2pbackup find --deleted` lists what is gone, \
             and `--at` goes back in time",
            version.location.shown(),
            count(deleted, "file")
        )
    })
}

pub async fn versions(
    session: &Session,
    path: &Path,
    folder: Option<&str>,
    rescue: &Rescue,
) -> Outcome {
    let (_scratch, reader) = Origin::of(session, rescue, Some(Duration::ZERO))
        .await?
        .open(session, Duration::ZERO)
        .await?;
    reader.doubt.iter().for_each(|doubt| warning(doubt));
    let rows = reader.history(folder)?.versions(&typed_path(path)?)?;
    session.print(&rows, |rows| print_versions(rows))
}

fn print_versions(rows: &[VersionRow]) {
    let cells = |row: &VersionRow| {
        vec![
            short_id(row.entry.snapshot.as_deref().unwrap_or_default()).to_owned(),
            local_time(&row.entry.mtime),
            if row.entry.kind == "file" { size(row.entry.size) } else { row.entry.kind.clone() },
            local_time(&row.first_seen),
            if row.current { "still there".into() } else { local_time(&row.time) },
        ]
    };
    let headings = ["SNAPSHOT", "MODIFIED", ">SIZE", "FIRST BACKED UP", "LAST SEEN"];
    output::table(&headings, 3, rows.iter().map(cells));
}

pub async fn cat(
    session: &Session,
    path: &Path,
    when: &When,
    wait: Duration,
    rescue: &Rescue,
) -> Outcome {
    let name = when.name()?;
    let (_scratch, mut reader) =
        Origin::of(session, rescue, Some(wait)).await?.open(session, wait).await?;
    reader.doubt.iter().for_each(|doubt| warning(doubt));
    let version = reader.history(name.folder.as_deref())?.version(&typed_path(path)?, &name)?;
    let Version { location, entry, .. } = &version;
    if version.has_log {
        warning("this database is not whole without its log; `p2pbackup restore` brings both");
    }
    let refusal = match entry.kind() {
        EntryKind::File if session.json && entry.size > MAX_IN_JSON => {
            Some("is over 64 MiB, which is too long for `--json`".into())
        }
        EntryKind::File => None,
        EntryKind::Symlink => Some(format!("is a link to {}", shown(&entry.link_target))),
        EntryKind::Directory => Some("is a folder; `p2pbackup restore` brings it back".into()),
        _ => Some("is not a regular file".into()),
    };
    if let Some(refusal) = refusal {
        return Err(Failure::usage(format!("{} {refusal}", shown_path(path))));
    }
    if session.json {
        let contents = reader.read(entry, 0, entry.size as usize).await?;
        output::json(&StoredFile {
            path: shown(&location.path),
            folder: shown(&location.folder),
            snapshot: version.snapshot.to_string(),
            time: timestamp(version.time),
            size: entry.size,
            content_base64: data_encoding::BASE64.encode(&contents),
        });
        return Ok(Exit::Done);
    }
    for offset in (0..entry.size).step_by(BLOCK) {
        let block = reader.read(entry, offset, BLOCK).await?;
        let mut out = std::io::stdout().lock();
        match out.write_all(&block).and_then(|()| out.flush()) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            Err(error) => return Err(Failure::io("cannot write the output", &error)),
        }
    }
    Ok(Exit::Done)
}
