//! Fitting a scan to the holders' room, and telling the user what does not fit.

use super::scan::RoomLimit;
use crate::owner::ledger::PackSet;
use crate::owner::ledger::rules::capacity::{capacity, length_of, scan_room};
use crate::owner::state::{LargestFiles, Oversized, State};
use crate::words::{count, size};

const REMEDY: &str = "leave out what you can spare with \
    `p2pbackup folder edit NAME --exclude PATTERN`, or ask friends for more space";

fn has_been_backed_up(state: &State, folder: &str) -> bool {
    state.ledger.newest(folder).any(|snapshot| snapshot.is_published() && !snapshot.partial)
}

/// Returns `None` if the room is not known, or if leaving files out would let nothing else through.
pub fn room_limit(state: &State, folder: &str) -> Option<RoomLimit> {
    let view = state.view();
    let room = scan_room(&state.ledger, &view, state.home().env.sizes.pack as u64)?;
    let notes = state.activity.room_notes(folder);
    Some(RoomLimit {
        capacity: room.capacity,
        bytes: room.free,
        covers_small_files: view.folders.folders.len() > 1 || has_been_backed_up(state, folder),
        known: notes.map(|notes| notes.oversized.clone()).unwrap_or_default(),
    })
}

/// Whether the last scan left files out, and holders have since told of more room than it went by.
pub fn has_room_grown(state: &State, folder: &str) -> bool {
    let Some(notes) = state.activity.room_notes(folder) else { return false };
    let now = || room_limit(state, folder).map(|limit| limit.bytes);
    left_out_problem(&notes.oversized).is_some() && now() > notes.limit
}

/// The unsent packs of earlier scans, if they are more than can ever fit. The next scan does not
/// reuse them, so it reads their files again and leaves out what is too much.
pub fn packs_beyond(state: &State, folder: &str, limit: &RoomLimit) -> PackSet {
    let ledger = &state.ledger;
    let mut packs =
        ledger.folder(folder).map(|notes| notes.unfinished_packs.clone()).unwrap_or_default();
    if let Some(newest) = ledger.history_of(folder).next() {
        packs |= &newest.packs;
    }
    packs -= ledger.published_packs();
    // A scan with no more room than this one has already left out all that this one would.
    let last_limit = state.activity.room_notes(folder).and_then(|notes| notes.limit);
    let is_in_vain =
        !limit.covers_small_files && last_limit.is_some_and(|last| last <= limit.bytes);
    if is_in_vain || length_of(ledger, &packs) <= limit.bytes {
        return PackSet::new();
    }
    let view = state.view();
    (ledger.packs_in(&packs))
        .filter(|(_, pack)| !pack.is_catalog && !view.downloadable(pack).is_restorable())
        .map(|(no, _)| no)
        .collect()
}

/// A warning at the start of a first backup, which may take days to reach the end of the room.
pub fn early_warning(
    state: &State,
    folder: &str,
    bytes: u64,
    largest: &LargestFiles,
) -> Option<String> {
    let capacity = capacity(&state.ledger, &state.view())?;
    (bytes > capacity && !has_been_backed_up(state, folder)).then(|| {
        format!(
            "{folder} has {}, and your holders have room for {}, so it fits only if it compresses \
             well. Its largest files are {largest}; {REMEDY}.",
            size(bytes),
            size(capacity)
        )
    })
}

/// What keeps a folder from being up to date after a scan that left files out.
pub fn left_out_problem(oversized: &Oversized) -> Option<String> {
    let Oversized { count: files, largest, .. } = oversized;
    (*files > 0).then(|| {
        let files = count(*files, "file");
        format!("your holders have no room for {files}, above all {largest}; {REMEDY}")
    })
}
