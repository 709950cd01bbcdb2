//! One simulated owner: its randomly drawn friends, and the coverage that each strategy gives it.

use rand::seq::index;
use rand::{Rng, RngExt};

use super::coverage::{Strategy, Week, criticality, cumulative_coverage, sample_week};
use crate::sim::trace::Trace;

/// One owner's coverage under one strategy. Element `i` of each list is the coverage of the first
/// `i + 1` holders, and neither list is empty.
pub struct Outcome {
    pub training_week: Vec<f64>,
    pub next_week: Vec<f64>,
}

impl Outcome {
    /// Returns how many holders the owner takes.
    ///
    /// With a cap it takes as many as the cap allows, so that strategies are compared at equal
    /// storage. Without one it stops once the training week is covered as well as by all friends.
    pub fn holders(&self, cap: Option<u8>) -> usize {
        let friends = self.training_week.len();
        let best = self.training_week[friends - 1];
        let holders = match cap {
            Some(cap) => usize::from(cap),
            None => self.training_week.partition_point(|coverage| *coverage < best) + 1,
        };
        holders.clamp(1, friends)
    }
}

pub struct Owner {
    pub friends: usize,
    /// The coverage with a copy at every friend, averaged over both weeks.
    pub achievable: f64,
    /// The share of the time with exactly one friend online, averaged over both weeks.
    pub criticality: f64,
    /// The outcomes are in the order of `Strategy::ALL`.
    outcomes: [Outcome; Strategy::ALL.len()],
}

impl Owner {
    /// Draws an owner who trains on week `first_week` of the trace and is scored on the next.
    ///
    /// Traces record no friendships, so friends are drawn regardless of their hours.
    pub fn draw(trace: &Trace, max_friends: usize, first_week: usize, rng: &mut impl Rng) -> Self {
        let friends = draw_friend_count(max_friends, rng);
        let nodes = index::sample(rng, trace.nodes.len(), friends);
        let sample_friends = |week_number| -> Vec<Week> {
            nodes.iter().map(|node| sample_week(&trace.nodes[node], week_number)).collect()
        };
        let training = sample_friends(first_week);
        let next = sample_friends(first_week + 1);
        let outcomes = Strategy::ALL.map(|strategy| {
            let order = strategy.order(&training);
            Outcome {
                training_week: cumulative_coverage(&order, &training),
                next_week: cumulative_coverage(&order, &next),
            }
        });
        // Every strategy ends with all the friends, so any outcome gives their joint coverage.
        let Outcome { training_week, next_week } = &outcomes[0];
        Self {
            friends,
            achievable: (training_week[friends - 1] + next_week[friends - 1]) / 2.0,
            criticality: (criticality(&training) + criticality(&next)) / 2.0,
            outcomes,
        }
    }

    pub fn outcome(&self, strategy: Strategy) -> &Outcome {
        &self.outcomes[strategy as usize]
    }
}

/// Draws a number d from 1 to `max_friends`, with a chance in proportion to 1/d.
fn draw_friend_count(max_friends: usize, rng: &mut impl Rng) -> usize {
    loop {
        let friends = rng.random_range(1..=max_friends);
        if rng.random_range(0..friends) == 0 {
            return friends;
        }
    }
}
