//! Telling from a file's metadata that it has not changed.

use std::io::{self, ErrorKind};
use std::time::Duration;

use crate::format::tree::Entry;
use crate::sys::{Source, Stat};

/// A little over the tick of the clock that most file systems stamp files with.
const TICK: Duration = Duration::from_millis(12);
/// So many of those cover the two seconds in which FAT counts.
const MAX_TICKS: usize = 200;

/// Whether a file's metadata shows that it is still as `previous` recorded it. A stamp of 0 means
/// that the metadata cannot be trusted to show a change.
pub fn has_same_stamp(previous: &Entry, stat: &Stat) -> bool {
    // Format version 1 took the version as the stamp on every file system.
    let is_same = previous.stamp == stat.entry.stamp || previous.stamp == stat.version;
    stat.entry.stamp != 0 && is_same && previous.kind == stat.entry.kind
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Steadiness {
    Missing,
    /// Any change from now on gives another version than this.
    AtRest(u64),
    Changing,
}

pub fn pause() {
    std::thread::sleep(TICK);
}

/// A second change within one tick leaves the same times, so this waits until the tick is over.
pub fn steadiness(source: &dyn Source, path: &[u8]) -> io::Result<Steadiness> {
    let mut first = None;
    for _ in 0..MAX_TICKS {
        let stat = match source.stat(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Steadiness::Missing),
            stat => stat?,
        };
        if stat.entry.stamp != 0 {
            return Ok(Steadiness::AtRest(stat.version));
        }
        if *first.get_or_insert(stat.version) != stat.version {
            break;
        }
        pause();
    }
    Ok(Steadiness::Changing)
}
