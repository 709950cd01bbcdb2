//! Interpolation search in a sorted list of hashes.
//!
//! Hashes are evenly spread, so the position of one can be estimated from its value. Among millions
//! that takes a few memory reads, where a binary search misses the processor's cache twenty times.

use std::ops::Range;

use crate::format::PackId;
use crate::format::fragment::FragmentKey;

/// How many times the estimate of the position is refined.
const ESTIMATES: usize = 4;
/// The last estimate is within this many items of the target, except about once in thousands.
const MARGIN: usize = 24;

/// The keys of one pack in a sorted listing.
pub fn keys_of(sorted: &[FragmentKey], pack: PackId) -> &[FragmentKey] {
    let prefix = |id: &PackId| u32::from_be_bytes(id.0.as_chunks().0[0]);
    let near = &sorted[near(sorted, prefix(&pack), |key| prefix(&key.pack))];
    let rest = &near[near.partition_point(|key| key.pack < pack)..];
    &rest[..rest.partition_point(|key| key.pack == pack)]
}

/// Returns a range of `sorted` that contains every item whose hash starts with `prefix`. The range
/// is short if the hashes are evenly spread, and is otherwise the whole list.
fn near<T>(sorted: &[T], prefix: u32, prefix_of: impl Fn(&T) -> u32) -> Range<usize> {
    let Some(last) = sorted.len().checked_sub(1) else { return 0..0 };
    let mut at = 0;
    for _ in 0..ESTIMATES {
        // The difference, as a share of all 2^32 prefixes, is the share of the list to move by.
        let difference = i64::from(prefix) - i64::from(prefix_of(&sorted[at]));
        let step = (difference * sorted.len() as i64) >> 32;
        at = at.saturating_add_signed(step as isize).min(last);
    }
    let low = at.saturating_sub(MARGIN);
    let high = last.min(at + MARGIN);
    let starts_before = low == 0 || prefix_of(&sorted[low]) < prefix;
    let ends_after = high == last || prefix_of(&sorted[high]) > prefix;
    if starts_before && ends_after { low..high + 1 } else { 0..last + 1 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_missed_however_the_hashes_are_spread() {
        let even: Vec<u32> = crate::format::seeded_bytes(1, 400_000)
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u32::from_be_bytes)
            .collect();
        for (mask, most) in [(u32::MAX, 60), (0xff, usize::MAX), (0xff00_0000, usize::MAX)] {
            let mut sorted: Vec<u32> = even.iter().map(|hash| hash & mask).collect();
            sorted.sort_unstable();
            let mut looked = 0;
            for key in even[..1000].iter().map(|hash| hash & mask).chain([0, u32::MAX]) {
                let range = near(&sorted, key, |hash| *hash);
                let exact = sorted.partition_point(|hash| *hash < key)
                    ..sorted.partition_point(|hash| *hash <= key);
                assert!(exact.is_empty() || (range.start <= exact.start && exact.end <= range.end));
                looked += range.len();
            }
            assert!(looked / 1000 < most);
        }
        assert_eq!(near(&[], 5, |hash: &u32| *hash), 0..0);
    }
}
