//! The best numbers of copies when every node is up with the same chance: whole, and fractional.

#[derive(Debug, Clone, Copy)]
pub struct File {
    /// Its share of the requests.
    pub demand: f64,
    /// At least 1.
    pub size: usize,
}

/// Files of size 1, the most wanted first.
pub fn zipf(files: usize, exponent: f64) -> Vec<File> {
    let weights = || (1..=files).map(|rank| (rank as f64).powf(-exponent));
    let total: f64 = weights().sum();
    weights().map(|weight| File { demand: weight / total, size: 1 }).collect()
}

/// The chance that a request finds a copy online.
pub fn hit(files: &[File], copies: &[f64], up: f64) -> f64 {
    files
        .iter()
        .zip(copies)
        .map(|(file, copies)| file.demand * (1.0 - (1.0 - up).powf(*copies)))
        .sum()
}

/// The best whole numbers, by dynamic programming. `most` limits the copies of the file at each place.
pub fn whole(files: &[File], up: f64, space: usize, most: impl Fn(usize) -> usize) -> Vec<f64> {
    // best[s] is the highest hit chance of the files so far within space s.
    let mut best = vec![0.0; space + 1];
    let mut choices = Vec::new();
    for (place, file) in files.iter().enumerate() {
        let most = u16::try_from(most(place).min(space / file.size)).unwrap_or(u16::MAX);
        let gains: Vec<f64> =
            (0..=most).map(|n| file.demand * (1.0 - (1.0 - up).powi(n.into()))).collect();
        let mut choice = vec![0u16; if most == 0 { 0 } else { space + 1 }];
        for room in (0..choice.len()).rev() {
            for n in (1..=most).take(room / file.size) {
                let value = best[room - usize::from(n) * file.size] + gains[usize::from(n)];
                if value > best[room] {
                    (best[room], choice[room]) = (value, n);
                }
            }
        }
        choices.push(choice);
    }
    let (mut copies, mut room) = (vec![0.0; files.len()], space);
    for (place, choice) in choices.iter().enumerate().rev() {
        let n = choice.get(room).copied().unwrap_or(0);
        copies[place] = n.into();
        room -= usize::from(n) * files[place].size;
    }
    copies
}

/// The logarithmic rule (equation 18): the best fractional numbers, and so a bound on the whole ones.
pub fn logarithmic(files: &[File], up: f64, space: usize) -> Vec<f64> {
    let merit = |file: &File| (file.demand / file.size as f64).ln() / -(1.0 - up).ln();
    let mut ranked = files.to_vec();
    ranked.sort_by(|a, b| merit(b).total_cmp(&merit(a)));
    // Each stored file gets its merit plus one constant, which falls as more files share the space.
    let (mut sizes, mut merits, mut constant) = (0.0, 0.0, f64::INFINITY);
    for file in &ranked {
        if merit(file) + constant <= 0.0 {
            break;
        }
        sizes += file.size as f64;
        merits += file.size as f64 * merit(file);
        constant = (space as f64 - merits) / sizes;
    }
    files.iter().map(|file| (merit(file) + constant).max(0.0)).collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_reference_values_are_met() {
        let files = zipf(5, 0.8);
        let (whole, rule) = (whole(&files, 0.5, 12, |_| 12), logarithmic(&files, 0.5, 12));
        assert_eq!(whole, [3.0, 3.0, 2.0, 2.0, 2.0]);
        assert!((hit(&files, &whole, 0.5) - 0.825824).abs() < 1e-6);
        assert!(
            rule.iter()
                .zip([3.5051, 2.7051, 2.2371, 1.9051, 1.6476])
                .all(|(a, b)| (a - b).abs() < 1e-4)
        );
        assert!((hit(&files, &rule, 0.5) - 0.830323).abs() < 1e-6);
    }

    fn brute_force(files: &[File], up: f64, space: usize) -> f64 {
        let Some((file, rest)) = files.split_first() else { return 0.0 };
        let with = |n: usize| {
            hit(&[*file], &[n as f64], up) + brute_force(rest, up, space - n * file.size)
        };
        (0..=space / file.size).map(with).fold(0.0, f64::max)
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
            let (up, space) = (rng.random_range(0.05..0.95), rng.random_range(0..14));
            let (whole, rule) =
                (whole(&files, up, space, |_| space), logarithmic(&files, up, space));
            let used = |copies: &[f64]| {
                files.iter().zip(copies).map(|(file, n)| file.size as f64 * n).sum::<f64>()
            };
            assert!(used(&whole) <= space as f64 && (used(&rule) - space as f64).abs() < 1e-9);
            assert!((hit(&files, &whole, up) - brute_force(&files, up, space)).abs() < 1e-12);
            assert!(hit(&files, &rule, up) >= hit(&files, &whole, up) - 1e-12);
        }
    }
}
