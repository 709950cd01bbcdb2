//! The main loop of a population's simulation.

use rand::RngExt;

use super::state::Population;
use super::summary::Summary;
use crate::sim::links::Links;
use crate::sim::system::grid::{Grid, STEP, STEPS_IN_DAY};
use crate::sim::system::setting::Setting;

/// Simulates one population from its first backups to the end of its last day.
pub fn simulate(setting: Setting, grid: &Grid, links: &Links, seed: u64) -> Summary {
    let mut population = Population::new(setting, grid, links, seed);
    for step in 0..setting.days * STEPS_IN_DAY {
        run_step(&mut population, step);
    }
    Summary::new(&setting, population.tally)
}

fn run_step(population: &mut Population, step: usize) {
    population.now = step as f64 * STEP;
    let count = population.peers.len();
    for index in 0..count {
        population.update_peer(index, step);
    }
    // A random peer starts each round, so that no peer always has the first claim on the links.
    let first = population.rng.random_range(0..count);
    let owners = (first..count).chain(0..first);
    // Restores take what they need of every link before any backup does.
    for owner in owners.clone() {
        population.download(owner);
    }
    for owner in owners {
        population.upload(owner);
    }
}
