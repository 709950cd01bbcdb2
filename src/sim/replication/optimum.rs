//! The best number of copies of each file, when every node is up with the same chance `up`.
//!
//! `space` is the total room on all nodes, in the same unit as the sizes of the files.

#[derive(Debug, Clone, Copy)]
pub struct File {
    /// The file's share of the requests.
    pub demand: f64,
    /// The space that one copy takes, which is at least 1.
    pub size: usize,
}

/// Makes files of size 1 whose demands follow Zipf's law, the most wanted first.
pub fn zipf(files: usize, exponent: f64) -> Vec<File> {
    let weights = || (1..=files).map(|rank| (rank as f64).powf(-exponent));
    let total: f64 = weights().sum();
    weights().map(|weight| File { demand: weight / total, size: 1 }).collect()
}

/// Returns the chance that a request finds a copy on a node that is up.
pub fn hit_chance(files: &[File], copies: &[f64], up: f64) -> f64 {
    files
        .iter()
        .zip(copies)
        .map(|(file, copies)| file.demand * (1.0 - (1.0 - up).powf(*copies)))
        .sum()
}

/// Finds the best whole numbers of copies by dynamic programming. `max_copies` is given the index
/// of a file, and limits its copies.
pub fn whole_copies(
    files: &[File],
    up: f64,
    space: usize,
    max_copies: impl Fn(usize) -> usize,
) -> Vec<f64> {
    // best[room] is the highest hit chance that the files so far reach within that much room.
    let mut best = vec![0.0; space + 1];
    // choices[index][room] is how many copies that file has in the best use of that much room.
    let mut choices = Vec::new();
    for (index, file) in files.iter().enumerate() {
        let limit = u16::try_from(max_copies(index).min(space / file.size)).unwrap_or(u16::MAX);
        let gains: Vec<f64> =
            (0..=limit).map(|count| file.demand * (1.0 - (1.0 - up).powi(count.into()))).collect();
        // A file that can have no copy gets an empty row, to save memory.
        let row_length = if limit == 0 { 0 } else { space + 1 };
        let mut choice = vec![0u16; row_length];
        for room in (0..row_length).rev() {
            for count in (1..=limit).take(room / file.size) {
                let room_for_others = room - usize::from(count) * file.size;
                let chance = best[room_for_others] + gains[usize::from(count)];
                if chance > best[room] {
                    best[room] = chance;
                    choice[room] = count;
                }
            }
        }
        choices.push(choice);
    }
    // The choices are read back from the last file to the first.
    let mut copies = vec![0.0; files.len()];
    let mut room = space;
    for (index, choice) in choices.iter().enumerate().rev() {
        let count = choice.get(room).copied().unwrap_or(0);
        copies[index] = count.into();
        room -= usize::from(count) * files[index].size;
    }
    copies
}

/// Finds the best fractional numbers of copies by the logarithmic rule, the paper's equation 18.
/// Their hit chance is an upper bound on that of any whole numbers.
pub fn logarithmic_copies(files: &[File], up: f64, space: usize) -> Vec<f64> {
    let merit = |file: &File| (file.demand / file.size as f64).ln() / -(1.0 - up).ln();
    let mut ranked = files.to_vec();
    ranked.sort_by(|a, b| merit(b).total_cmp(&merit(a)));
    // Each stored file has as many copies as its merit plus an offset that is the same for all.
    // The offset falls as more files share the space, until the next file would get no copies.
    let mut total_size = 0.0;
    let mut total_merit = 0.0;
    let mut offset = f64::INFINITY;
    for file in &ranked {
        if merit(file) + offset <= 0.0 {
            break;
        }
        total_size += file.size as f64;
        total_merit += file.size as f64 * merit(file);
        offset = (space as f64 - total_merit) / total_size;
    }
    files.iter().map(|file| (merit(file) + offset).max(0.0)).collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_reference_values_are_met() {
        let files = zipf(5, 0.8);
        let whole = whole_copies(&files, 0.5, 12, |_| 12);
        let rule = logarithmic_copies(&files, 0.5, 12);
        assert_eq!(whole, [3.0, 3.0, 2.0, 2.0, 2.0]);
        assert!((hit_chance(&files, &whole, 0.5) - 0.825824).abs() < 1e-6);
        assert!(
            rule.iter()
                .zip([3.5051, 2.7051, 2.2371, 1.9051, 1.6476])
                .all(|(a, b)| (a - b).abs() < 1e-4)
        );
        assert!((hit_chance(&files, &rule, 0.5) - 0.830323).abs() < 1e-6);
    }

    /// Finds the best hit chance by trying every number of copies of every file.
    fn brute_force(files: &[File], up: f64, space: usize) -> f64 {
        let Some((file, rest)) = files.split_first() else { return 0.0 };
        let best_with = |copies: usize| {
            let own = hit_chance(&[*file], &[copies as f64], up);
            own + brute_force(rest, up, space - copies * file.size)
        };
        (0..=space / file.size).map(best_with).fold(0.0, f64::max)
    }

    #[test]
    fn the_programme_equals_brute_force_and_the_rule_bounds_it() {
        let mut rng = rand_chacha::ChaCha20Rng::seed_from_u64(1);
        for _ in 0..200 {
            let files: Vec<File> = (0..4)
                .map(|_| File {
                    demand: rng.random_range(0.001..0.25),
                    size: rng.random_range(1..5),
                })
                .collect();
            let up = rng.random_range(0.05..0.95);
            let space = rng.random_range(0..14);
            let whole = whole_copies(&files, up, space, |_| space);
            let rule = logarithmic_copies(&files, up, space);
            let used = |copies: &[f64]| {
                files.iter().zip(copies).map(|(file, n)| file.size as f64 * n).sum::<f64>()
            };
            assert!(used(&whole) <= space as f64 && (used(&rule) - space as f64).abs() < 1e-9);
            let whole_hit = hit_chance(&files, &whole, up);
            assert!((whole_hit - brute_force(&files, up, space)).abs() < 1e-12);
            assert!(hit_chance(&files, &rule, up) >= whole_hit - 1e-12);
        }
    }
}
