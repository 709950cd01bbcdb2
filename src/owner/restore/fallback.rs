//! Finding an older snapshot that can be restored in full, when the newest cannot.
//!
//! The last changes before a crash may have reached only one friend. If that friend is gone too,
//! the user needs the snapshot that was last safe, and no longer has a `status` to name it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::format::escape::shown;
use crate::format::tree::Entry;
use crate::format::{PackId, SnapshotId, pb};
use crate::owner::local::catalog::Catalog;
use crate::words::{local_time, short_id, timestamp};

/// A sentence for each of `chosen` that needs more than the packs `at_hand`, if an older snapshot
/// of its folder does not.
pub fn older_whole_snapshots(
    catalog: &Arc<Catalog>,
    ids: &[SnapshotId],
    chosen: &[pb::Snapshot],
    at_hand: &BTreeSet<PackId>,
) -> Vec<String> {
    let ids: BTreeSet<SnapshotId> = ids.iter().copied().collect();
    let readable = ids.into_iter().filter_map(|id| Some((id, catalog.snapshot(id).ok()?)));
    let mut complete: Vec<_> = readable.filter(|(_, snapshot)| !snapshot.partial).collect();
    complete.sort_by_key(|(_, snapshot)| Reverse(snapshot.order()));
    let suggest = |newest: &pb::Snapshot| {
        let (id, older) = complete.iter().find(|(_, other)| {
            (&other.folder, other.series) == (&newest.folder, newest.series)
                && other.order() < newest.order()
                && is_whole(catalog, other, at_hand)
        })?;
        Some(format!(
            "the holders that are online have all of {} as it was on {}; to restore that, add \
             `--snapshot {}`",
            shown(&older.folder),
            local_time(&timestamp(older.time)),
            short_id(&id.to_string())
        ))
    };
    let lacking = chosen.iter().filter(|snapshot| !is_whole(catalog, snapshot, at_hand));
    lacking.filter_map(suggest).collect()
}

fn is_whole(catalog: &Arc<Catalog>, snapshot: &pb::Snapshot, at_hand: &BTreeSet<PackId>) -> bool {
    let has_pack = |no| catalog.packs.get(&no).is_some_and(|pack| at_hand.contains(&pack.id));
    let has_data = |entry: Entry| {
        !entry.is_file() || entry.extents().all(|it| catalog.data.find(it.id, has_pack).is_some())
    };
    catalog.walk(&snapshot.root_entry()).all(|(_, entry)| entry.is_ok_and(has_data))
}
