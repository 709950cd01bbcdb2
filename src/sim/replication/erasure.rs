//! The hit chance when files of size 1 are erasure coded, after the paper's theorem 1.
//!
//! A file's chance is S-shaped in its space, since a few fragments are worth nothing. Equal slopes
//! therefore need not mark the optimum, and space is divided on the concave envelope instead.

use super::optimum::File;
use crate::policy::health::chance_fewer_survive;

/// An erasure code in which any `k` of `n` different fragments rebuild a file. Each fragment may be
/// stored several times.
#[derive(Debug, Clone, Copy)]
pub struct Code {
    pub k: u8,
    pub n: u8,
}

impl Code {
    /// Returns the hit chance that no placement exceeds. It lets each of the `n` fragments have a
    /// fractional number of copies. `space` is in whole files.
    pub fn bound(self, files: &[File], up: f64, nodes: usize, space: usize) -> f64 {
        let chances = self.chances(up, nodes, |stored, _| stored as f64 / f64::from(self.n));
        let allocation = allocate(files, &chances, space * usize::from(self.k));
        allocation.whole_segments + allocation.partial_segment
    }

    /// Returns the hit chance that whole fragments reach in the same total space.
    pub fn reached(self, files: &[File], up: f64, nodes: usize, space: usize) -> f64 {
        let n = usize::from(self.n);
        // The stored fragments are spread as evenly as possible over the n different ones.
        let copies = |stored: usize, index: usize| stored / n + usize::from(index < stored % n);
        let chances = self.chances(up, nodes, |stored, index| copies(stored, index) as f64);
        allocate(files, &chances, space * usize::from(self.k)).whole_segments
    }

    /// Returns the chance that a file can be rebuilt with 0, 1, and up to `nodes` fragments stored.
    ///
    /// `copies` is given the number stored and the index of one of the `n` fragments, and says how
    /// many copies that one has.
    fn chances(self, up: f64, nodes: usize, copies: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let chance = |stored: usize| {
            let all_copies_down = |index: u8| (1.0 - up).powf(copies(stored, index.into()));
            1.0 - chance_fewer_survive(self.k, (0..self.n).map(all_copies_down))
        };
        (0..=nodes).map(chance).collect()
    }
}

/// Returns the least concave function above `values`, as the width and slope of each segment.
fn envelope(values: &[f64]) -> Vec<(usize, f64)> {
    let mut segments: Vec<(usize, f64)> = Vec::new();
    for pair in values.windows(2) {
        let mut width = 1;
        let mut rise = pair[1] - pair[0];
        // The new segment absorbs each earlier one that is less steep.
        while let Some((earlier_width, earlier_slope)) =
            segments.pop_if(|(_, slope)| *slope < rise / width as f64)
        {
            width += earlier_width;
            rise += earlier_slope * earlier_width as f64;
        }
        segments.push((width, rise / width as f64));
    }
    segments
}

/// The hit chance that the space buys, in two parts.
struct Allocation {
    /// The part from the segments of the envelope that fit entirely.
    whole_segments: f64,
    /// The part from the next segment, which fits only in part.
    partial_segment: f64,
}

/// Spends room for `fragments` fragments on the steepest segments of all the files' envelopes.
fn allocate(files: &[File], chances: &[f64], mut fragments: usize) -> Allocation {
    let envelope = envelope(chances);
    // Files are in order of demand, so no more than the first `fragments` of them can get any room.
    let storable = files.iter().take(fragments);
    let mut segments: Vec<(usize, f64)> = storable
        .flat_map(|file| envelope.iter().map(|(width, slope)| (*width, slope * file.demand)))
        .collect();
    segments.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    let mut whole_segments = 0.0;
    for (width, slope) in segments {
        if width > fragments {
            return Allocation { whole_segments, partial_segment: slope * fragments as f64 };
        }
        whole_segments += slope * width as f64;
        fragments -= width;
    }
    Allocation { whole_segments, partial_segment: 0.0 }
}

#[cfg(test)]
mod tests {
    use super::super::optimum::zipf;
    use super::*;

    #[test]
    fn the_envelope_bridges_the_slow_start() {
        assert_eq!(envelope(&[0.0, 0.0, 1.0, 1.25]), [(2, 0.5), (1, 0.25)]);
    }

    #[test]
    fn without_coding_the_bound_is_the_best_whole_copies() {
        assert!((Code { k: 1, n: 1 }.bound(&zipf(5, 0.8), 0.5, 12, 12) - 0.825824).abs() < 1e-6);
    }

    /// Finds the best hit chance of two files coded 2 of 3, by trying every placement.
    fn brute_force(files: &[File], up: f64, space: usize) -> f64 {
        // A placement is six digits in base 5: the copies of each of the files' three fragments.
        let digits = |number: i32| [0, 1, 2, 3, 4, 5].map(|digit| number / 5i32.pow(digit) % 5);
        let fits = |placement: &[i32; 6]| placement.iter().sum::<i32>() <= 2 * space as i32;
        let file_chance = |copies: &[i32]| {
            1.0 - chance_fewer_survive(2, copies.iter().map(|n| f64::powi(1.0 - up, *n)))
        };
        let hit_chance = |placement: [i32; 6]| -> f64 {
            let placed = files.iter().zip(placement.chunks(3));
            placed.map(|(file, copies)| file.demand * file_chance(copies)).sum()
        };
        (0..5i32.pow(6)).map(digits).filter(fits).map(hit_chance).fold(0.0, f64::max)
    }

    #[test]
    fn brute_force_lies_between_what_is_reached_and_the_bound() {
        let files = zipf(2, 0.8);
        let code = Code { k: 2, n: 3 };
        for (up, space) in [(0.2, 1), (0.2, 3), (0.5, 2), (0.5, 4), (0.9, 3)] {
            let best = brute_force(&files, up, space);
            assert!(code.reached(&files, up, 12, space) <= best + 1e-12);
            assert!(best <= code.bound(&files, up, 12, space) + 1e-12);
        }
    }
}
