//! How large the pieces of work are, and how many are in memory at once.

use super::units;
use crate::sys;

/// Names the memory that this process should keep within.
const MEMORY_VARIABLE: &str = "P2PBACKUP_MEMORY";
/// A process that is held to less than this works in smaller pieces.
const AMPLE_MEMORY: u64 = 256 << 20;
/// So does one on a machine with less than this in all, which other programs need too.
const AMPLE_MACHINE: u64 = 768 << 20;

/// The lengths that writers aim at. Readers depend on none of them.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    pub chunk: usize,
    pub directory_chunk: usize,
    pub pack: usize,
    /// The download that times a holder.
    pub speed_sample: u32,
    /// Bounds the memory that fragments on their way to holders take.
    pub bytes_in_flight: u64,
    /// The most packs that wait in memory to be sent. The scan waits for a place, so it runs at the
    /// pace of the uplink.
    pub packs_waiting: usize,
    /// A scan gives the heap's free pages back once the process has more memory than this. Below
    /// it, reusing them saves page faults.
    pub resident: u64,
    /// The most packs that are downloaded at once. Each takes about twice its length in memory.
    pub packs_downloading: usize,
    /// The fewest entries below a directory that a scan remembers for the next.
    pub known_directory: u64,
}

impl Sizes {
    pub const STANDARD: Self = Self {
        chunk: 1 << 20,
        directory_chunk: 64 << 10,
        pack: 16 << 20,
        speed_sample: 1 << 20,
        bytes_in_flight: 36 << 20,
        packs_waiting: 3,
        resident: 150 << 20,
        packs_downloading: 4,
        known_directory: 64,
    };

    /// The chunks stay the same, so nothing is stored again when a home comes to more memory.
    const LEAN: Self = Self {
        pack: 8 << 20,
        bytes_in_flight: 12 << 20,
        packs_waiting: 2,
        resident: 80 << 20,
        packs_downloading: 2,
        ..Self::STANDARD
    };

    /// For `scripts/scale.sh`: 2 GB then makes as many chunks and packs as 2 TB.
    const SHRUNK: Self =
        Self { chunk: 1 << 10, directory_chunk: 8 << 10, pack: 16 << 10, ..Self::STANDARD };

    pub fn for_this_machine() -> Self {
        let is_built_shrunk = option_env!("P2PBACKUP_SHRUNK_FOR_BENCHMARK").is_some();
        if is_built_shrunk || std::env::var_os("P2PBACKUP_SHRUNK_FOR_BENCHMARK").is_some() {
            return Self::SHRUNK;
        }
        let asked = Self::memory_asked_for().ok().flatten();
        Self::for_memory(asked.into_iter().chain(sys::memory_limit()).min(), sys::memory_size())
    }

    /// The limit that the user has put in the environment.
    pub fn memory_asked_for() -> Result<Option<u64>, String> {
        let Some(text) = std::env::var_os(MEMORY_VARIABLE).filter(|text| !text.is_empty()) else {
            return Ok(None);
        };
        let parsed = units::size(&text.to_string_lossy());
        parsed.map(Some).map_err(|why| format!("{MEMORY_VARIABLE}: {why}"))
    }

    fn for_memory(limit: Option<u64>, machine: Option<u64>) -> Self {
        let is_tight = limit.is_some_and(|limit| limit < AMPLE_MEMORY)
            || machine.is_some_and(|machine| machine < AMPLE_MACHINE);
        if is_tight { Self::LEAN } else { Self::STANDARD }
    }

    /// Whether a pack is so short that it is worth merging with others.
    pub fn is_small_pack(&self, length: u32) -> bool {
        (length as usize) < self.pack / 16
    }

    /// The shortest transfer that a speed is taken from. A shorter one would time the round trip
    /// and the holder's disk, not the line.
    pub fn min_timed_length(&self) -> u64 {
        self.pack as u64 / 128
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_low_limit_or_a_small_machine_shrinks_packs_and_not_chunks() {
        let sizes = |limit: Option<u64>, machine: u64| {
            let sizes = Sizes::for_memory(limit.map(|it| it << 20), Some(machine << 20));
            (sizes.pack >> 20, sizes.chunk >> 20)
        };
        assert_eq!(sizes(None, 1000), (16, 1));
        assert_eq!(sizes(Some(512), 8000), (16, 1));
        assert_eq!(sizes(Some(128), 8000), (8, 1));
        assert_eq!(sizes(None, 500), (8, 1));
    }
}
