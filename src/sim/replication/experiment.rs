//! Runs every part of `simulate replication`, and gathers the results in one report.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::hits::{self, CodeHits, ExamplePlacement, MfrHits, WholeFileHits};
use super::load::{self, Fragmentation, Overflow};
use super::optimum::zipf;
use super::options::Options;
use super::tables;
use crate::sim::report::Report;
use crate::sim::trace::Trace;

/// Space is limited because the dynamic programme's table grows with the square of it.
const MAX_SPACE: usize = 5000;

/// The JSON answer of `simulate replication`.
#[derive(Serialize)]
struct Answer {
    optima: Vec<WholeFileHits>,
    erasure: Vec<CodeHits>,
    mfr: Vec<MfrHits>,
    counter_example: [ExamplePlacement; 2],
    fragmentation: [Fragmentation; 4],
    overflow: Vec<Overflow>,
}

/// Runs the experiment. Fails with advice for the user if the flags ask for too much.
pub fn run(options: &Options, trace: &Trace, seed: u64) -> Result<Report, String> {
    let space = options.space();
    if space > MAX_SPACE {
        return Err(format!("`--nodes` times `--room` is {space}; the most is {MAX_SPACE}"));
    }
    if trace.nodes.len() < options.nodes.into() {
        return Err(format!(
            "`--nodes` is {}, but the trace's usable nodes number {}",
            options.nodes,
            trace.nodes.len()
        ));
    }
    let files = zipf(options.files as usize, options.zipf);
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let fragmentation = |fragments| load::fragmentation(options, &files, fragments, seed);
    let overflow = |fragments| load::overflow(options, &files, fragments, seed);
    let answer = Answer {
        optima: hits::whole_files(options, &mut rng),
        erasure: hits::erasure_codes(options, &files),
        mfr: hits::top_k_mfr(options, &files, trace, &mut rng),
        counter_example: hits::counter_example(),
        fragmentation: [1, 10, 30, 80].map(fragmentation),
        overflow: [1, 30].into_iter().flat_map(overflow).collect(),
    };
    let tables = vec![
        tables::whole_files(&answer.optima),
        tables::erasure_codes(options, &answer.erasure),
        tables::top_k_mfr(&answer.mfr),
        tables::counter_example(&answer.counter_example),
        tables::fragmentation(&answer.fragmentation),
        tables::overflow(&answer.overflow),
    ];
    Ok(Report::new(&answer, tables, vec![tables::copies_plot(options, &files)]))
}
