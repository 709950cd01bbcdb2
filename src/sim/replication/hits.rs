//! Measures hit chances: of the best placements, with erasure codes, and under Top-K MFR.

use rand::RngExt;
use rand::seq::index;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::erasure::Code;
use super::mfr::Community;
use super::optimum::{File, hit_chance, logarithmic_copies, whole_copies, zipf};
use super::options::Options;
use crate::sim::trace::{Presence, Trace};

const CODES: [Code; 4] =
    [Code { k: 1, n: 1 }, Code { k: 2, n: 4 }, Code { k: 4, n: 12 }, Code { k: 16, n: 48 }];

/// Returns the best whole number of copies of each file. The files must be in order of demand.
pub fn best_copies(options: &Options, files: &[File], up: f64) -> Vec<f64> {
    let space = options.space();
    // Files of one size never need more copies than a more wanted file has. That limits the copies
    // of each, and makes the dynamic programme much faster.
    let max_copies = |index: usize| (space / (index + 1)).min(options.nodes.into());
    whole_copies(files, up, space, max_copies)
}

fn demands(files: &[File]) -> Vec<f64> {
    files.iter().map(|file| file.demand).collect()
}

/// The hit chances of three placements of whole files, at one Zipf exponent and chance of being up.
#[derive(Serialize)]
pub struct WholeFileHits {
    pub zipf: f64,
    pub up: f64,
    /// The hit chance with the best fractional numbers of copies.
    pub logarithmic: f64,
    /// The hit chance with the best whole numbers of copies.
    pub whole: f64,
    /// How far `whole` falls short of `logarithmic`, as a share of it.
    pub gap: f64,
    /// The hit chance in the steady state of MFR.
    pub mfr: f64,
}

/// Compares the placements in each setting of the paper's table I.
pub fn whole_files(options: &Options, rng: &mut ChaCha8Rng) -> Vec<WholeFileHits> {
    let mut results = Vec::new();
    for exponent in [1.2, 0.8] {
        let files = zipf(options.files as usize, exponent);
        for up in [0.2, 0.5, 0.9] {
            let whole = hit_chance(&files, &best_copies(options, &files, up), up);
            let fractional_copies = logarithmic_copies(&files, up, options.space());
            let logarithmic = hit_chance(&files, &fractional_copies, up);
            let gap = (1.0 - whole / logarithmic).max(0.0);
            let up_chances = vec![up; options.nodes.into()];
            let community = Community::new(up_chances, options.room.into(), demands(&files), rng);
            let mfr = community.steady_hit_chance();
            results.push(WholeFileHits { zipf: exponent, up, logarithmic, whole, gap, mfr });
        }
    }
    results
}

/// The hit chance when every file is stored with one erasure code.
#[derive(Serialize)]
pub struct CodeHits {
    pub k: u8,
    pub n: u8,
    /// The hit chance that no placement exceeds.
    pub bound: f64,
    /// The hit chance reached with whole fragments.
    pub reached: f64,
}

/// Measures each code that has no more fragments than there are nodes.
pub fn erasure_codes(options: &Options, files: &[File]) -> Vec<CodeHits> {
    let nodes = usize::from(options.nodes);
    let measure = |code: Code| CodeHits {
        k: code.k,
        n: code.n,
        bound: code.bound(files, options.up, nodes, options.space()),
        reached: code.reached(files, options.up, nodes, options.space()),
    };
    CODES.into_iter().filter(|code| usize::from(code.n) <= nodes).map(measure).collect()
}

/// The share of hits in one run of Top-K MFR.
#[derive(Serialize)]
pub struct MfrHits {
    /// The name of the run: its K, or the steady state.
    pub run: String,
    /// The share on nodes that are up independently of each other, with the chance `--up`.
    pub independent: f64,
    /// The share on nodes that are up when the trace says so.
    pub trace: f64,
}

/// Simulates Top-K MFR request by request for a few values of K, and adds its steady state.
pub fn top_k_mfr(
    options: &Options,
    files: &[File],
    trace: &Trace,
    rng: &mut ChaCha8Rng,
) -> Vec<MfrHits> {
    let nodes = usize::from(options.nodes);
    let room = usize::from(options.room);
    let drawn = index::sample(rng, trace.nodes.len(), nodes);
    let presences: Vec<&Presence> = drawn.iter().map(|node| &trace.nodes[node]).collect();
    let availabilities =
        presences.iter().map(|node| node.seconds_online(0.0, trace.length) / trace.length);
    let traced = Community::new(availabilities.collect(), room, demands(files), rng);
    let independent = Community::new(vec![options.up; nodes], room, demands(files), rng);

    let is_up_by_chance = |_, _, rng: &mut ChaCha8Rng| rng.random_bool(options.up);
    let is_up_in_trace = |node: usize, share_passed: f64, _: &mut ChaCha8Rng| {
        presences[node].is_online(share_passed * trace.length)
    };
    let mut results = Vec::new();
    for k in [1, 5].into_iter().filter(|k| *k < nodes).chain([nodes]) {
        results.push(MfrHits {
            run: format!("K = {k}"),
            independent: independent.simulate(k, options.requests, rng, is_up_by_chance),
            trace: traced.simulate(k, options.requests, rng, is_up_in_trace),
        });
    }
    results.push(MfrHits {
        run: "steady state".into(),
        independent: independent.steady_hit_chance(),
        trace: traced.steady_hit_chance(),
    });
    results
}

/// One placement of the four files of the counter-example.
#[derive(Serialize)]
pub struct ExamplePlacement {
    /// The name of the placement.
    pub placement: &'static str,
    pub copies: Vec<f64>,
    pub hit: f64,
}

/// Compares MFR with the best placement, in the paper's example of where MFR is not optimal.
pub fn counter_example() -> [ExamplePlacement; 2] {
    // The example has two nodes, each with room for two files and up half of the time.
    const NODES: usize = 2;
    const SPACE: usize = 4;
    const UP: f64 = 0.5;
    let community = Community::counter_example();
    let files: Vec<File> =
        community.demands.iter().map(|&demand| File { demand, size: 1 }).collect();
    let mfr_copies = community.steady_state().iter().map(|holders| holders.len() as f64).collect();
    let best_copies = whole_copies(&files, UP, SPACE, |_| NODES);
    let measure = |placement, copies: Vec<f64>| {
        let hit = hit_chance(&files, &copies, UP);
        ExamplePlacement { placement, copies, hit }
    };
    [measure("MFR", mfr_copies), measure("best", best_copies)]
}
