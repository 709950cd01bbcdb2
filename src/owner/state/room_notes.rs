//! What scans have found out about the files that take up the holders' room.

use std::collections::BTreeMap;
use std::fmt;

use crate::format::escape::shown;
use crate::words;

/// How many of the largest files are named.
const NAMED: usize = 3;
/// Files that did not fit beyond this many are read again by every scan, which bounds the memory.
const MAX_REMEMBERED: usize = 100_000;

/// The largest of some files, largest first.
#[derive(Debug, Clone, Default)]
pub struct LargestFiles(Vec<(u64, String)>);

impl LargestFiles {
    pub fn add(&mut self, path: &[u8], size: u64) {
        let position = self.0.partition_point(|(other, _)| *other >= size);
        if position < NAMED {
            self.0.insert(position, (size, shown(path)));
            self.0.truncate(NAMED);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for LargestFiles {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        let describe = |(size, path): &(u64, String)| format!("{path} ({})", words::size(*size));
        to.write_str(&words::list(&self.0.iter().map(describe).collect::<Vec<_>>()))
    }
}

/// The files that a scan left out for lack of room.
#[derive(Debug, Clone, Default)]
pub struct Oversized {
    pub count: u64,
    pub largest: LargestFiles,
    /// The fewest bytes that any of them is known to need.
    least_needs: Option<u64>,
    /// Each file's stamp, and the bytes that it is known to need at least.
    needs: BTreeMap<Vec<u8>, (u64, u64)>,
}

impl Oversized {
    pub fn add(&mut self, path: &[u8], size: u64, stamp: u64, needs: u64) {
        self.count += 1;
        self.largest.add(path, size);
        self.least_needs = Some(self.least_needs.map_or(needs, |least| least.min(needs)));
        // A stamp of 0 cannot show that the file is unchanged.
        if stamp != 0 && self.needs.len() < MAX_REMEMBERED {
            self.needs.insert(path.to_vec(), (stamp, needs));
        }
    }

    /// What the file is known to need, unless it has changed since.
    pub fn needs(&self, path: &[u8], stamp: u64) -> Option<u64> {
        self.needs.get(path).filter(|(known, _)| *known == stamp).map(|(_, needs)| *needs)
    }
}

/// From a folder's last scan.
#[derive(Debug, Clone, Default)]
pub struct RoomNotes {
    pub largest: LargestFiles,
    pub oversized: Oversized,
    /// The bytes that the scan was allowed to add, if there was a limit.
    pub limit: Option<u64>,
}

impl RoomNotes {
    /// Whether a scan that may add `free` bytes could take a file that this one left out.
    pub fn would_take_more(&self, free: u64) -> bool {
        Some(free) > self.limit && self.oversized.least_needs.is_some_and(|needs| needs <= free)
    }
}
