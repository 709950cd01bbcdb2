//! Decoding a pack from its fragments, and keeping fragments on disk while they are too few.
//!
//! Everything here blocks on the disk. Spool files are not synced: one that a crash has damaged
//! fails its check when it is read, and is downloaded again.

use std::io;
use std::path::{Path, PathBuf};

use crate::format::fragment::{self, Fragment, FragmentKey};
use crate::format::{Identity, pack};
use crate::store::disk::Disk;

/// The free space that prefetching leaves, beyond the size of the spool itself.
const RESERVED_BYTES: u64 = 256 << 20;

/// A fragment as it arrived. To save time, its row is checked against its header only if it is
/// spooled or the pack decodes wrongly.
pub struct Received {
    /// The index of the holder that sent it.
    pub source: usize,
    pub fragment: Fragment,
}

/// The result of decoding or spooling the fragments of one pack.
#[derive(Default)]
pub struct Stored {
    /// No more of this pack should be downloaded.
    pub is_done: bool,
    /// The k of a coding whose rows each passed their check, yet decoded to the wrong bytes.
    pub mismatched_k: Option<u8>,
    /// The fragments that failed their check, each with the index of its holder.
    pub corrupt: Vec<(usize, FragmentKey)>,
    /// The fragments that were added to the spool, with their lengths.
    pub spooled: Vec<(FragmentKey, u64)>,
    /// The fragments that were removed from the spool, because they were used or damaged.
    pub unspooled: Vec<FragmentKey>,
}

impl Stored {
    /// Whether some of the fragments were bad, so that others must take their place.
    pub fn needs_retry(&self) -> bool {
        let had_bad_rows =
            self.mismatched_k.is_some() || !self.corrupt.is_empty() || !self.unspooled.is_empty();
        !self.is_done && had_bad_rows
    }
}

/// A directory with one file for each fragment.
pub struct Spool {
    pub dir: PathBuf,
    /// Whose backup the fragments belong to.
    pub owner: Identity,
}

impl Spool {
    fn path(&self, key: FragmentKey) -> PathBuf {
        self.dir.join(key.to_string())
    }

    /// Whether the disk has more free space than the spool already takes, with a reserve.
    pub fn has_room_to_prefetch(&self, disk: &dyn Disk) -> bool {
        let files = disk.list(&self.dir).unwrap_or_default();
        let taken: u64 = files.iter().map(|(_, length)| length).sum();
        let parent = self.dir.parent().unwrap_or(Path::new("."));
        disk.free_space(parent).is_ok_and(|free| free > taken + RESERVED_BYTES)
    }

    /// Checks the fragments and writes the sound ones to the spool.
    pub fn keep(&self, disk: &dyn Disk, received: Vec<Received>) -> io::Result<Stored> {
        disk.ensure_dir(&self.dir)?;
        let mut stored = Stored::default();
        for Received { source, fragment } in received {
            let key = fragment.header.key;
            let Ok(Fragment { header, row }) = Fragment::new(fragment.header, fragment.row) else {
                stored.corrupt.push((source, key));
                continue;
            };
            let mut file = disk.open_append(&self.path(header.key), false)?;
            file.append(&header.prefix())?;
            file.append(&row)?;
            stored.spooled.push((header.key, row.len() as u64));
        }
        Ok(stored)
    }

    /// Reads a fragment back. Returns `None` if its file is missing or damaged.
    fn read(&self, disk: &dyn Disk, key: FragmentKey) -> Option<Fragment> {
        let bytes = disk.read(&self.path(key), pack::MAX_LENGTH + fragment::MAX_PREFIX).ok()?;
        let fragment = Fragment::from_file(bytes.into(), self.owner).ok()?;
        (fragment.header.key == key).then_some(fragment)
    }

    /// Decodes a pack from the `received` and `spooled` rows of coding `k`, and passes it to
    /// `sink`. If the rows do not give the pack, the sound ones are spooled for another attempt.
    pub fn decode(
        &self,
        disk: &dyn Disk,
        k: u8,
        received: Vec<Received>,
        spooled: Vec<FragmentKey>,
        sink: impl FnOnce(Vec<u8>) -> io::Result<()>,
    ) -> io::Result<Stored> {
        let mut rows: Vec<Fragment> = received
            .iter()
            .filter(|received| received.fragment.header.key.k == k)
            .map(|received| received.fragment.clone())
            .collect();
        let mut damaged = Vec::new();
        for key in spooled.iter().filter(|key| key.k == k) {
            match self.read(disk, *key) {
                Some(fragment) => rows.push(fragment),
                None => damaged.push(*key),
            }
        }
        let pack = fragment::rebuild(&rows);
        // The rows are as large as the pack, so they are freed before the sink runs.
        drop(rows);
        let stored = if let Some(pack) = pack {
            drop(received);
            sink(pack)?;
            Stored { is_done: true, unspooled: spooled, ..Stored::default() }
        } else {
            let kept = self.keep(disk, received)?;
            let all_rows_sound = kept.corrupt.is_empty() && damaged.is_empty();
            Stored { mismatched_k: all_rows_sound.then_some(k), unspooled: damaged, ..kept }
        };
        for key in &stored.unspooled {
            disk.discard(&self.path(*key))?;
        }
        Ok(stored)
    }
}
