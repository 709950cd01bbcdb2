//! The hit chance when files of size 1 are erasure coded (theorem 1).
//!
//! A file's chance is S-shaped in its space, since a few fragments are worth nothing. Equal slopes
//! therefore need not mark the optimum, and space is divided on the concave envelope instead.

use super::optimum::File;
use crate::policy::health::fewer_than;

/// Any `k` of `n` different fragments give the file. Each may be stored several times.
#[derive(Debug, Clone, Copy)]
pub struct Code {
    pub k: u8,
    pub n: u8,
}

/// The least concave function above `values`, as pieces of a width and a slope.
fn envelope(values: &[f64]) -> Vec<(usize, f64)> {
    let mut pieces: Vec<(usize, f64)> = Vec::new();
    for pair in values.windows(2) {
        let (mut width, mut rise) = (1, pair[1] - pair[0]);
        while let Some((before, slope)) = pieces.pop_if(|(_, slope)| *slope < rise / width as f64) {
            (width, rise) = (width + before, rise + slope * before as f64);
        }
        pieces.push((width, rise / width as f64));
    }
    pieces
}

/// Spends `fragments` on the steepest pieces. Gives the value of the pieces that fit, and of the part of the next.
fn divide(files: &[File], chances: &[f64], mut fragments: usize) -> (f64, f64) {
    let envelope = envelope(chances);
    // The files are in order of demand, so those beyond one fragment each get none.
    let wanted = files.iter().take(fragments);
    let mut pieces: Vec<(usize, f64)> = wanted
        .flat_map(|file| envelope.iter().map(|(width, slope)| (*width, slope * file.demand)))
        .collect();
    pieces.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut value = 0.0;
    for (width, slope) in pieces {
        if width > fragments {
            return (value, slope * fragments as f64);
        }
        value += slope * width as f64;
        fragments -= width;
    }
    (value, 0.0)
}

impl Code {
    /// A file's chance with 0 to `nodes` fragments stored; `copies` says how many of those are of one kind.
    fn chances(self, up: f64, nodes: usize, copies: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let away = |stored, kind: u8| (1.0 - up).powf(copies(stored, kind.into()));
        (0..=nodes)
            .map(|stored| 1.0 - fewer_than(self.k, (0..self.n).map(|kind| away(stored, kind))))
            .collect()
    }

    /// What no placement exceeds: it lets each kind of fragment have a fractional number of copies.
    pub fn bound(self, files: &[File], up: f64, nodes: usize, space: usize) -> f64 {
        let chances = self.chances(up, nodes, |stored, _| stored as f64 / f64::from(self.n));
        let (fitting, part) = divide(files, &chances, space * usize::from(self.k));
        fitting + part
    }

    /// What whole fragments reach in the same total space.
    pub fn reached(self, files: &[File], up: f64, nodes: usize, space: usize) -> f64 {
        let n = usize::from(self.n);
        let chances = self.chances(up, nodes, |stored, kind| {
            (stored / n + usize::from(kind < stored % n)) as f64
        });
        divide(files, &chances, space * usize::from(self.k)).0
    }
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

    #[test]
    fn brute_force_lies_between_what_is_reached_and_the_bound() {
        let (files, code) = (zipf(2, 0.8), Code { k: 2, n: 3 });
        for (up, space) in [(0.2, 1), (0.2, 3), (0.5, 2), (0.5, 4), (0.9, 3)] {
            // Six digits in base 5: the copies of three kinds of fragment of two files.
            let placements = (0..5i32.pow(6))
                .map(|number| [0, 1, 2, 3, 4, 5].map(|digit| number / 5i32.pow(digit) % 5));
            let hit = |copies: [i32; 6]| -> f64 {
                let chance = |kinds: &[i32]| {
                    1.0 - fewer_than(2, kinds.iter().map(|n| f64::powi(1.0 - up, *n)))
                };
                files
                    .iter()
                    .zip(copies.chunks(3))
                    .map(|(file, kinds)| file.demand * chance(kinds))
                    .sum()
            };
            let best = placements
                .filter(|c| c.iter().sum::<i32>() <= 2 * space as i32)
                .map(hit)
                .fold(0.0, f64::max);
            assert!(code.reached(&files, up, 12, space) <= best + 1e-12);
            assert!(best <= code.bound(&files, up, 12, space) + 1e-12);
        }
    }
}
