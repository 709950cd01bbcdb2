//! The commands that take a path as its user knows it: `restore PATH`, `versions` and `cat`.

use std::collections::HashMap;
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
use crate::format::tree::{self, EntryKind};
use crate::owner::restore::{
    History, RestoreOptions, RestoreReport, Selection, SnapshotName, Version, VersionRow,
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
    let origin = Origin::of(session, &flags.rescue)?;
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
        let shown_at = match options.selection.as_ref().map(|selection| &selection.paths[..]) {
            Some([only]) if !only.is_empty() => options.target.join(sys::as_path(only)),
            _ => options.target.clone(),
        };
        let mut report: RestoreReport =
            serde_json::from_value(origin.restore(session, options).await?)?;
        report.folders.iter_mut().for_each(|folder| folder.path = shown_path(&shown_at));
        total.add(report);
    }
    session.print_received(serde_json::to_value(total)?, report::restore_exit, report::restore)
}

/// A database's logs come with it, out of its snapshot, and never on their own.
fn versions_of(
    history: &History,
    paths: &[PathBuf],
    name: &SnapshotName,
) -> Result<Vec<Version>, Failure> {
    let mut all = Vec::new();
    for path in paths {
        all.push(history.version(&typed_path(path)?, name)?);
    }
    let (logs, versions): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| it.database.is_some());
    for Version { location, database, .. } in logs {
        let main = database.unwrap_or_default();
        if versions.iter().all(|it| it.location.path != main) {
            return Err(Failure::usage(format!(
                "{} is part of a database, and could corrupt it; restore {}, which brings its logs",
                location.shown(),
                shown(tree::split(&main).1)
            )));
        }
    }
    Ok(versions)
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

/// One restore for each snapshot and directory that the versions go from and to.
fn restores_of(versions: &[Version], target: Option<&Path>) -> Vec<RestoreOptions> {
    let name_of = |version: &Version| tree::split(&version.location.path).1.to_ascii_lowercase();
    let mut restores: Vec<RestoreOptions> = Vec::new();
    let mut taken: HashMap<String, PathBuf> = HashMap::new();
    for version in versions {
        let Version { location, snapshot, .. } = version;
        let has_namesake = versions
            .iter()
            .any(|other| other.location != *location && name_of(other) == name_of(version));
        let (target, base) = match target {
            None => nearest_directory(&location.base, &location.path),
            Some(dir) if location.path.is_empty() || has_namesake => {
                (dir.join(&location.folder), &[][..])
            }
            Some(dir) => (dir.to_owned(), tree::split(&location.path).0),
        };
        let path = tree::below(base, &location.path).unwrap_or_default().to_vec();
        let place = target.join(sys::as_path(&path));
        let first = taken.entry(place.to_string_lossy().to_uppercase()).or_insert(place.clone());
        let twins = if *first == place { Vec::new() } else { vec![path.clone()] };
        let snapshot = Some(snapshot.to_string());
        let alike = restores.iter_mut().filter(|it| it.target == target && it.snapshot == snapshot);
        match alike.filter_map(|it| it.selection.as_mut()).find(|it| it.base == base) {
            Some(selection) => selection.paths.push(path),
            None => restores.push(RestoreOptions {
                target,
                folder: Some(location.folder.clone()),
                snapshot,
                selection: Some(Selection { base: base.to_vec(), paths: vec![path], twins }),
                ..RestoreOptions::default()
            }),
        }
    }
    restores
}

/// The innermost directory above `path` that is still there, or else the folder itself. Restoring
/// from there touches nothing further up, and stays on the right disk.
fn nearest_directory<'a>(folder: &Path, path: &'a [u8]) -> (PathBuf, &'a [u8]) {
    let mut above = tree::ancestors(path).skip(1).filter(|above| !above.is_empty());
    match above.find(|above| folder.join(sys::as_path(above)).is_dir()) {
        Some(above) => (folder.join(sys::as_path(above)), above),
        None => (folder.to_owned(), &[]),
    }
}

pub async fn versions(
    session: &Session,
    path: &Path,
    folder: Option<&str>,
    rescue: &Rescue,
) -> Outcome {
    let (_scratch, reader) = Origin::of(session, rescue)?.open(session, Duration::ZERO).await?;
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
    let (_scratch, mut reader) = Origin::of(session, rescue)?.open(session, wait).await?;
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
