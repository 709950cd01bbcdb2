//! Choosing the snapshots to restore from what the user typed.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::options::RestoreOptions;
use crate::format::escape::shown;
use crate::format::{SnapshotId, pb};
use crate::owner::error::{Error, Result};
use crate::owner::local::catalog::Catalog;
use crate::words;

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

/// Returns the snapshot that the options name. If they name none, it returns for each folder the
/// newest complete snapshot, or the largest checkpoint if no snapshot is complete.
pub fn choose(
    catalog: &Catalog,
    ids: &[SnapshotId],
    options: &RestoreOptions,
) -> Result<Vec<(SnapshotId, pb::Snapshot)>> {
    let named = match options.snapshot.as_deref() {
        None | Some("latest") => None,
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
    // Each folder's best snapshot sorts first, and is the one that `dedup_by_key` keeps.
    candidates.sort_by_key(|(_, snapshot)| {
        let is_complete = !snapshot.partial;
        let checkpoint_size = if snapshot.partial { snapshot.bytes } else { 0 };
        (snapshot.folder.clone(), Reverse((is_complete, checkpoint_size, snapshot.order())))
    });
    candidates.dedup_by_key(|(_, snapshot)| snapshot.folder.clone());
    Ok(candidates)
}
