//! Splitting data over unequal links: FlowScaling (Langner, Schindelhauer and Souza).

use super::health::pooled_seconds;

/// How fast one server takes data and gives it back. Both are above zero.
#[derive(Debug, Clone, Copy)]
pub struct Pipe {
    pub up: f64,
    pub down: f64,
}

/// For data of size 1.
#[derive(Debug, Clone, Default)]
pub struct Split {
    pub shares: Vec<f64>,
    /// One upload and all the downloads.
    pub time: f64,
}

/// What each pipe carries in a unit of time, of which `uploading` goes to the upload.
fn flows(pipes: &[Pipe], downloads: f64, uploading: f64) -> Vec<f64> {
    pipes
        .iter()
        .map(|pipe| (uploading * pipe.up).min((1.0 - uploading) * pipe.down / downloads))
        .collect()
}

/// The split with the least time for one upload and `downloads` downloads, in O(m log m).
pub fn split(pipes: &[Pipe], downloads: f64) -> Split {
    // The total flow is concave in the upload's share of the time. It bends where a pipe stops
    // being held back by its upload, and peaks at the first bend after which it falls.
    let bend = |pipe: &Pipe| {
        (pipe.down / (downloads * pipe.up + pipe.down), pipe.up + pipe.down / downloads)
    };
    let mut bends: Vec<(f64, f64)> = pipes.iter().map(bend).collect();
    bends.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut slope: f64 = pipes.iter().map(|pipe| pipe.up).sum();
    let peak = bends.iter().find(|(_, drop)| {
        slope -= drop;
        slope <= 0.0
    });
    let flows = flows(pipes, downloads, peak.or(bends.last()).map_or(0.5, |(at, _)| *at));
    let time = 1.0 / flows.iter().sum::<f64>();
    Split { shares: flows.iter().map(|flow| flow * time).collect(), time }
}

/// The same where no pipe may get more than an `n`-th, as a holder has one of a pack's n fragments.
pub fn capped_split(pipes: &[Pipe], downloads: f64, n: u8) -> Split {
    let (free, cap) = (split(pipes, downloads), 1.0 / f64::from(n));
    if free.shares.iter().all(|share| *share <= cap) {
        return free;
    }
    // The pairs of times that suffice form a convex set, so their sum has one valley.
    let time = |uploading: f64| pooled_seconds(1.0, n, flows(pipes, downloads, uploading));
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..60 {
        let third = (high - low) / 3.0;
        if time(low + third) < time(high - third) { high -= third } else { low += third }
    }
    let (uploading, time) = ((low + high) / 2.0, time((low + high) / 2.0));
    Split {
        shares: flows(pipes, downloads, uploading)
            .iter()
            .map(|flow| (flow * time).min(cap))
            .collect(),
        time,
    }
}

/// `n` places, such that over all `offset`s in 0..1 each is picked as often as its share says.
/// There are no more different answers than shares, which keeps the sets of holders few.
pub fn pick(shares: &[f64], n: u8, offset: f64) -> Vec<usize> {
    let (mut reached, mut picked) = (0.0, Vec::new());
    for (place, share) in shares.iter().enumerate() {
        reached += share * f64::from(n);
        if reached > offset + picked.len() as f64 {
            picked.push(place);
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

    fn by_linear_programme(pipes: &[Pipe], downloads: f64, cap: f64) -> f64 {
        let mut all = variables!();
        let (up, down) = (all.add(variable().min(0)), all.add(variable().min(0)));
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
        let (three, five) = (
            pipes(&[10., 2., 5.], &[1., 8., 5.]),
            pipes(&[3., 7., 1., 9., 4.], &[6., 2., 8., 1., 4.]),
        );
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
            let (m, downloads) = (rng.random_range(1..12), rng.random_range(0.2..5.0));
            let pipes: Vec<_> = (0..m)
                .map(|_| Pipe { up: rng.random_range(0.1..9.0), down: rng.random_range(0.1..9.0) })
                .collect();
            let n = rng.random_range(1..=m);
            let found = capped_split(&pipes, downloads, n);
            assert!(
                (found.time / by_linear_programme(&pipes, downloads, 1.0 / f64::from(n)) - 1.0)
                    .abs()
                    < 1e-6
            );
            assert!((found.shares.iter().sum::<f64>() - 1.0).abs() < 1e-6);
            assert_eq!(pick(&found.shares, n, 0.37).len(), usize::from(n));
        }
    }
}
