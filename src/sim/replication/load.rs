//! Evening out the nodes' load, by cutting files into fragments and by refusing requests.
//!
//! Loads are those of the steady state, and count only requests served from a stored copy.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::Options;
use super::mfr::Community;
use super::optimum::File;

/// The first `refusing` nodes turn away `refused` of their requests, which to the asker is like being down.
fn loads(
    options: &Options,
    files: &[File],
    fragments: usize,
    (refusing, refused): (usize, f64),
    seed: u64,
) -> Vec<f64> {
    let up = (0..options.nodes.into())
        .map(|node| options.up * if node < refusing { 1.0 - refused } else { 1.0 });
    // Less wanted files than these get no space.
    let stored = files.iter().take(options.space());
    let demands =
        stored.flat_map(|file| std::iter::repeat_n(file.demand / fragments as f64, fragments));
    let room = usize::from(options.room) * fragments;
    Community::new(up.collect(), room, demands.collect(), &mut ChaCha8Rng::seed_from_u64(seed))
        .loads()
}

/// Loads are multiples of the mean.
#[derive(Serialize)]
pub struct Fragmentation {
    pub fragments: usize,
    pub ninetieth_percentile: f64,
    pub busiest: f64,
}

pub fn fragmentation(
    options: &Options,
    files: &[File],
    fragments: usize,
    seed: u64,
) -> Fragmentation {
    let mut loads = loads(options, files, fragments, (0, 0.0), seed);
    loads.sort_by(f64::total_cmp);
    let mean = loads.iter().sum::<f64>() / loads.len() as f64;
    let at = |percent: usize| loads[(loads.len() * percent).div_ceil(100) - 1] / mean;
    Fragmentation { fragments, ninetieth_percentile: at(90), busiest: at(100) }
}

#[derive(Serialize)]
pub struct Overflow {
    pub fragments: usize,
    pub refusing_nodes: usize,
    pub refused: f64,
    /// How much the total load of the nodes that refuse nothing grows.
    pub extra_load: f64,
    pub hit: f64,
}

/// A tenth or half of the nodes refuse a tenth or nine tenths of their requests.
pub fn overflow(options: &Options, files: &[File], fragments: usize, seed: u64) -> [Overflow; 4] {
    let before = loads(options, files, fragments, (0, 0.0), seed);
    [(10, 0.1), (10, 0.9), (2, 0.1), (2, 0.9)].map(|(one_in, refused)| {
        let refusing_nodes = before.len().div_ceil(one_in);
        let after = loads(options, files, fragments, (refusing_nodes, refused), seed);
        let others = |loads: &[f64]| loads[refusing_nodes..].iter().sum::<f64>();
        let extra_load = others(&after) / others(&before) - 1.0;
        Overflow { fragments, refusing_nodes, refused, extra_load, hit: after.iter().sum() }
    })
}

#[cfg(test)]
mod tests {
    use super::super::optimum::zipf;
    use super::super::tests::options;
    use super::*;

    #[test]
    fn fragments_even_the_load_and_refusals_move_it() {
        let (options, files) = (options(), zipf(100, 1.2));
        let busiest = |fragments| fragmentation(&options, &files, fragments, 1).busiest;
        assert!(busiest(30) < 1.5 && busiest(1) > 2.0);
        let [little, .., much] = overflow(&options, &files, 30, 1);
        assert!(
            0.0 < little.extra_load && little.extra_load < much.extra_load && much.hit < little.hit
        );
    }
}
