//! The flags of `simulate placement`, and the function that runs it.

use clap::value_parser;
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;
use serde::Serialize;

use super::owner::Owner;
use super::summary::{self, Group, Score};
use crate::sim::report::Report;
use crate::sim::trace::{Trace, WEEK};

// The doc comments of these fields are the text of `--help`.
#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// How many owners to draw, each with friends of their own
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=20_000))]
    pub owners: u32,
    /// The most friends an owner has; d friends are drawn with a chance in proportion to 1/d
    #[arg(long, default_value_t = 18, value_parser = value_parser!(u8).range(1..=64))]
    pub most_friends: u8,
    /// The limits on the number of holders to compare
    #[arg(long, default_value = "3,6", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u8).range(1..=64))]
    pub caps: Vec<u8>,
}

/// The JSON answer of `simulate placement`.
#[derive(Serialize)]
struct Answer {
    /// The size of the trace, in usable nodes and whole weeks.
    nodes: usize,
    weeks: usize,
    groups: Vec<Group>,
    choices: Vec<Score>,
}

/// Runs the experiment. Fails with advice for the user if the trace is too short or too small.
pub fn run(options: &Options, trace: &Trace, seed: u64) -> Result<Report, String> {
    let nodes = trace.nodes.len();
    let weeks = (trace.length / WEEK) as usize;
    let max_friends = usize::from(options.most_friends.max(1));
    if weeks < 2 {
        let days = 7.0 * trace.length / WEEK;
        return Err(format!(
            "placement needs two weeks, one to train and one to score; the trace has {days:.1} days"
        ));
    }
    if nodes < max_friends {
        return Err(format!(
            "`--most-friends` is {max_friends}, but the trace's usable nodes number {nodes}"
        ));
    }
    let mut rng = ChaCha20Rng::seed_from_u64(seed);
    // Owners train on different weeks in turn, so that all of the trace is used.
    let owners: Vec<Owner> = (0..options.owners as usize)
        .map(|owner| Owner::draw(trace, max_friends, owner % (weeks - 1), &mut rng))
        .collect();
    let groups = summary::groups(&owners, max_friends);
    let choices = summary::scores(&owners, &options.caps);
    let tables = vec![summary::groups_table(&groups), summary::scores_table(&choices)];
    let plots = vec![summary::plot(&owners, options.most_friends)];
    Ok(Report::new(&Answer { nodes, weeks, groups, choices }, tables, plots))
}
