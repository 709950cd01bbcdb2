//! Choosing the snapshots to restore from what the user typed.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::options::RestoreOptions;
use crate::format::escape::shown;
use crate::format::tree::Entry;
use crate::format::{SnapshotId, pb};
use crate::owner::error::{Error, Result};
use crate::owner::local::catalog::Catalog;
use crate::words;

type Candidate = (SnapshotId, pb::Snapshot);

/// Finds the one id that begins with `typed`. Fails if there is none, or more than one.
pub fn resolve(ids: impl Iterator<Item = SnapshotId>, typed: &str) -> Result<SnapshotId> {
    let prefix = typed.to_lowercase();
    let mut matching: Vec<SnapshotId> =
        ids.filter(|id| !prefix.is_empty() && id.to_string().starts_with(&prefix)).collect();
    matching.sort_unstable();
    matching.dedup();
    match matching[..] {
        [id] => Ok(id),
        [] => Err(Error::NotFound { kind: "snapshot", name: shown(typed), list: "snapshots" }),
        _ => Err(Error::Usage(format!(
            "several snapshots begin with \"{}\"; give more of the id",
            shown(typed)
        ))),
    }
}

/// The error for a time before the `first` snapshot.
pub fn none_until(at: i64, first: Option<i64>) -> Error {
    let first = first.map(|time| format!("; the first is from {}", words::timestamp(time)));
    Error::TooEarly(words::timestamp(at) + &first.unwrap_or_default())
}

/// Returns the snapshot that the options name. If they name none, it returns for each folder the
/// complete snapshot with the latest work, or the largest checkpoint if no snapshot is complete.
/// `divergent` are those of `ids` that the newest snapshots were made without knowing of.
pub fn choose(
    catalog: &Arc<Catalog>,
    ids: &[SnapshotId],
    divergent: &[SnapshotId],
    options: &RestoreOptions,
) -> Result<Vec<Candidate>> {
    let named = match options.snapshot.as_deref() {
        None | Some("latest") => None,
        Some(_) if options.at.is_some() => None,
        Some(typed) => Some(resolve(ids.iter().copied(), typed)?),
    };
    let mut candidates = Vec::new();
    for &id in ids {
        if named.is_none_or(|named| named == id) {
            candidates.push((id, catalog.snapshot(id)?));
        }
    }
    if candidates.is_empty() {
        return Err(Error::NoSnapshots(
            "; if they were deleted, `p2pbackup undelete` may bring them back",
        ));
    }
    if let Some(name) = &options.folder {
        let folders: BTreeSet<String> =
            candidates.iter().map(|(_, snapshot)| shown(&snapshot.folder)).collect();
        candidates.retain(|(_, snapshot)| snapshot.folder == *name);
        if candidates.is_empty() {
            return Err(Error::NotInBackup(shown(name), words::list(&Vec::from_iter(folders))));
        }
    }
    if let Some(at) = options.at {
        let first = candidates.iter().map(|(_, snapshot)| snapshot.time).min();
        candidates.retain(|(_, snapshot)| snapshot.time <= at);
        if candidates.is_empty() {
            return Err(none_until(at, first));
        }
    }
    // Each folder's best snapshot sorts first.
    candidates.sort_by_key(|(_, snapshot)| {
        let is_complete = !snapshot.partial;
        let checkpoint_size = if snapshot.partial { snapshot.bytes } else { 0 };
        (snapshot.folder.clone(), Reverse((is_complete, checkpoint_size, snapshot.order())))
    });
    let folders = candidates.chunk_by(|(_, a), (_, b)| a.folder == b.folder);
    Ok(folders.filter_map(|folder| latest_work(catalog, folder, divergent)).cloned().collect())
}

/// That is the newest snapshot, unless it only repeats one from before a divergent snapshot. Then
/// the user has restored an old state, or was rolled back to one, and has changed nothing since.
/// `snapshots` are one folder's, best first.
fn latest_work<'a>(
    catalog: &Arc<Catalog>,
    snapshots: &'a [Candidate],
    divergent: &[SnapshotId],
) -> Option<&'a Candidate> {
    let (newest, older) = snapshots.split_first()?;
    let mut older = older.iter().filter(|(_, old)| !old.partial && old.series == newest.1.series);
    let unseen = older.find(|(id, _)| divergent.contains(id));
    let is_repeat = older.any(|(_, old)| have_same_files(catalog, old, &newest.1));
    unseen.filter(|_| is_repeat && !divergent.contains(&newest.0)).or(Some(newest))
}

/// Times, modes and owners are left out, since a restore cannot always set them.
fn have_same_files(catalog: &Arc<Catalog>, a: &pb::Snapshot, b: &pb::Snapshot) -> bool {
    let is_same = |a: &Entry, b: &Entry| a.is_dir() && b.is_dir() || a.same_contents(b);
    let mut others = catalog.walk(&b.root_entry());
    let has_match = |(path, entry): (Vec<u8>, Result<Entry>)| match (entry, others.next()) {
        (Ok(entry), Some((other_path, Ok(other)))) => path == other_path && is_same(&entry, &other),
        _ => false,
    };
    (a.files, a.bytes) == (b.files, b.bytes)
        && catalog.walk(&a.root_entry()).all(has_match)
        && others.next().is_none()
}
