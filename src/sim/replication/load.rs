//! Measures two ways to even out the nodes' load: cutting files into fragments, and letting nodes
//! refuse requests, which the paper calls overflow.
//!
//! Loads are those of MFR's steady state, and count only requests served from a stored copy.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::mfr::Community;
use super::optimum::File;
use super::options::Options;

/// The first `nodes` nodes turn away `share` of their requests. To the node that asks, a refusal is
/// the same as being down.
#[derive(Clone, Copy)]
struct Refusals {
    nodes: usize,
    share: f64,
}

const NO_REFUSALS: Refusals = Refusals { nodes: 0, share: 0.0 };

/// Returns the share of all requests that each node serves, when each file is cut into `fragments`.
fn loads(
    options: &Options,
    files: &[File],
    fragments: usize,
    refusals: Refusals,
    seed: u64,
) -> Vec<f64> {
    let up_chance = |node: usize| {
        let accepted = if node < refusals.nodes { 1.0 - refusals.share } else { 1.0 };
        options.up * accepted
    };
    let up_chances = (0..options.nodes.into()).map(up_chance).collect();
    // Only the most wanted files can get any space, so the others are left out.
    let storable = files.iter().take(options.space());
    let demands =
        storable.flat_map(|file| std::iter::repeat_n(file.demand / fragments as f64, fragments));
    let room = usize::from(options.room) * fragments;
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    Community::new(up_chances, room, demands.collect(), &mut rng).loads()
}

/// How uneven the load is when each file is cut into `fragments`. Loads are multiples of the mean.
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
    let mut loads = loads(options, files, fragments, NO_REFUSALS, seed);
    loads.sort_by(f64::total_cmp);
    let mean = loads.iter().sum::<f64>() / loads.len() as f64;
    let percentile = |percent: usize| loads[(loads.len() * percent).div_ceil(100) - 1] / mean;
    Fragmentation { fragments, ninetieth_percentile: percentile(90), busiest: percentile(100) }
}

/// What happens when some nodes refuse some of their requests.
#[derive(Serialize)]
pub struct Overflow {
    pub fragments: usize,
    pub refusing_nodes: usize,
    /// The share of its requests that each of those nodes refuses.
    pub refused: f64,
    /// The share by which the total load of the other nodes grows.
    pub extra_load: f64,
    pub hit: f64,
}

/// Measures four cases: a tenth or half of the nodes refuse a tenth or nine tenths of requests.
pub fn overflow(options: &Options, files: &[File], fragments: usize, seed: u64) -> [Overflow; 4] {
    let before = loads(options, files, fragments, NO_REFUSALS, seed);
    let measure = |refusing_nodes: usize, refused: f64| {
        let refusals = Refusals { nodes: refusing_nodes, share: refused };
        let after = loads(options, files, fragments, refusals, seed);
        let load_of_others = |loads: &[f64]| loads[refusing_nodes..].iter().sum::<f64>();
        let extra_load = load_of_others(&after) / load_of_others(&before) - 1.0;
        Overflow { fragments, refusing_nodes, refused, extra_load, hit: after.iter().sum() }
    };
    let tenth = before.len().div_ceil(10);
    let half = before.len().div_ceil(2);
    [measure(tenth, 0.1), measure(tenth, 0.9), measure(half, 0.1), measure(half, 0.9)]
}
