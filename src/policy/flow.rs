//! Divides data between holders of unequal speed, so that uploading it once and downloading it some
//! number of times takes the least time. The algorithm is FlowScaling (Langner, Schindelhauer and
//! Souza).
//!
//! All holders transfer at once, so a transfer lasts as long as its slowest share. The trick is to
//! turn the question round: in one second in all, how much data could be stored and fetched? If the
//! upload gets the fraction u of that second, each of d downloads gets (1 - u) / d. A holder can
//! then handle its *flow*:
//!
//! ```text
//! min(u × up, (1 - u) × down / d)
//! ```
//!
//! The best u is the one with the greatest total flow, and shares are in proportion to the flows.

use super::health::pooled_seconds;

/// Each step of the search in [`capped_split`] keeps two thirds of the range, so this many find the
/// best upload fraction to within 1e-10.
const SEARCH_STEPS: usize = 60;

/// The speeds of the link to one holder, named from the owner's side. Both must be above zero.
#[derive(Debug, Clone, Copy)]
pub struct Pipe {
    /// How fast the owner can upload to this holder.
    pub up: f64,
    /// How fast the owner can download from this holder.
    pub down: f64,
}

/// A division of data between pipes.
#[derive(Debug, Clone, Default)]
pub struct Split {
    /// The fraction of the data that each pipe gets. They add up to 1.
    pub shares: Vec<f64>,
    /// The time for one upload and all the downloads, for each byte of data.
    pub time: f64,
}

/// Returns the flow of each pipe, when the upload gets this fraction of the time.
fn flows(pipes: &[Pipe], downloads: f64, upload_fraction: f64) -> Vec<f64> {
    let flow = |pipe: &Pipe| {
        let can_upload = upload_fraction * pipe.up;
        let can_download = (1.0 - upload_fraction) * pipe.down / downloads;
        can_upload.min(can_download)
    };
    pipes.iter().map(flow).collect()
}

/// Returns the split with the least time for one upload and `downloads` downloads. It takes
/// O(m log m) for m pipes.
pub fn split(pipes: &[Pipe], downloads: f64) -> Split {
    let flows = flows(pipes, downloads, best_upload_fraction(pipes, downloads));
    let time = 1.0 / flows.iter().sum::<f64>();
    Split { shares: flows.iter().map(|flow| flow * time).collect(), time }
}

/// The point at which one pipe's flow stops rising with the upload fraction, and starts to fall.
struct Bend {
    /// Where the two limits on its flow are equal.
    upload_fraction: f64,
    /// How much the slope drops there, as it goes from `up` to `-down / downloads`.
    slope_drop: f64,
}

/// Returns the upload fraction with the greatest total flow. The total is made of straight lines
/// whose slope drops at each pipe's bend, so it peaks at the first bend after which it stops
/// rising.
fn best_upload_fraction(pipes: &[Pipe], downloads: f64) -> f64 {
    let bend_of = |pipe: &Pipe| Bend {
        upload_fraction: pipe.down / (downloads * pipe.up + pipe.down),
        slope_drop: pipe.up + pipe.down / downloads,
    };
    let mut bends: Vec<Bend> = pipes.iter().map(bend_of).collect();
    bends.sort_by(|a, b| a.upload_fraction.total_cmp(&b.upload_fraction));
    let mut slope: f64 = pipes.iter().map(|pipe| pipe.up).sum();
    for bend in &bends {
        slope -= bend.slope_drop;
        if slope <= 0.0 {
            return bend.upload_fraction;
        }
    }
    // Only rounding leaves the slope positive after the last bend. With no pipes, any answer does.
    bends.last().map_or(0.5, |bend| bend.upload_fraction)
}

/// Like [`split`], but no pipe gets more than 1 / `n` of the data, because a holder may have only
/// one of each pack's n fragments.
pub fn capped_split(pipes: &[Pipe], downloads: f64, n: u8) -> Split {
    let cap = 1.0 / f64::from(n);
    let uncapped = split(pipes, downloads);
    if uncapped.shares.iter().all(|share| *share <= cap) {
        return uncapped;
    }
    // `pooled_seconds` solves the same problem for a restore: given rates, and a cap on each share.
    let time_at =
        |upload_fraction| pooled_seconds(1.0, n, flows(pipes, downloads, upload_fraction));
    // The pairs of upload and download times that are enough form a convex set. So the total time
    // has a single minimum over the upload fraction, which a ternary search finds.
    let mut low = 0.0;
    let mut high = 1.0;
    for _ in 0..SEARCH_STEPS {
        let third = (high - low) / 3.0;
        if time_at(low + third) < time_at(high - third) {
            high -= third;
        } else {
            low += third;
        }
    }
    let upload_fraction = (low + high) / 2.0;
    let time = time_at(upload_fraction);
    let flows = flows(pipes, downloads, upload_fraction);
    Split { shares: flows.iter().map(|flow| (flow * time).min(cap)).collect(), time }
}

/// Picks the `n` holders of one pack by systematic sampling, and returns their indices in `shares`.
///
/// The shares, scaled to add up to n, are laid end to end on a line. The holders at `offset`,
/// `offset + 1` and so on are picked. Over all offsets from 0 to 1, each holder then gets exactly
/// its share. There are no more different results than shares, which keeps the sets of holders few.
pub fn pick(shares: &[f64], n: u8, offset: f64) -> Vec<usize> {
    let mut picked = Vec::new();
    let mut end_of_share = 0.0;
    for (index, share) in shares.iter().enumerate() {
        end_of_share += share * f64::from(n);
        let next_point = offset + picked.len() as f64;
        if end_of_share > next_point {
            picked.push(index);
        }
    }
    picked
}

#[cfg(test)]
mod tests {
    use good_lp::{Expression, Solution, SolverModel, microlp, variable, variables};
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn pipes(ups: &[f64], downs: &[f64]) -> Vec<Pipe> {
        ups.iter().zip(downs).map(|(up, down)| Pipe { up: *up, down: *down }).collect()
    }

    /// Finds the least time by another method, to check the splits against.
    fn by_linear_programme(pipes: &[Pipe], downloads: f64, cap: f64) -> f64 {
        let mut all = variables!();
        let up = all.add(variable().min(0));
        let down = all.add(variable().min(0));
        let shares = all.add_vector(variable().min(0).max(cap), pipes.len());
        let mut model = all.minimise(up + downloads * down).using(microlp);
        model.add_constraint(shares.iter().sum::<Expression>().eq(1));
        for (pipe, share) in pipes.iter().zip(&shares) {
            model.add_constraint((pipe.up * up).geq(*share));
            model.add_constraint((pipe.down * down).geq(*share));
        }
        model.solve().unwrap().eval(up + downloads * down)
    }

    #[test]
    fn the_reference_values_come_out() {
        let three = pipes(&[10., 2., 5.], &[1., 8., 5.]);
        let five = pipes(&[3., 7., 1., 9., 4.], &[6., 2., 8., 1., 4.]);
        for (pipes, downloads, time) in
            [(&three, 1.0, 0.25), (&three, 4.0, 0.571428571), (&five, 2.0, 0.266666667)]
        {
            assert!((split(pipes, downloads).time - time).abs() < 1e-8);
        }
    }

    #[test]
    fn splits_are_as_fast_as_a_linear_programme_finds() {
        let mut rng = rand_chacha::ChaCha20Rng::seed_from_u64(1);
        for _ in 0..200 {
            let m = rng.random_range(1..12);
            let downloads = rng.random_range(0.2..5.0);
            let pipes: Vec<_> = (0..m)
                .map(|_| Pipe { up: rng.random_range(0.1..9.0), down: rng.random_range(0.1..9.0) })
                .collect();
            let n = rng.random_range(1..=m);
            let found = capped_split(&pipes, downloads, n);
            let optimum = by_linear_programme(&pipes, downloads, 1.0 / f64::from(n));
            assert!((found.time / optimum - 1.0).abs() < 1e-6);
            assert!((found.shares.iter().sum::<f64>() - 1.0).abs() < 1e-6);
            assert_eq!(pick(&found.shares, n, 0.37).len(), usize::from(n));
        }
    }
}
