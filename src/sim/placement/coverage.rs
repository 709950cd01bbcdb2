//! How well a set of friends covers a week, and the strategies for choosing among them.

use crate::policy::coverage::best_next;
use crate::sim::stats::mean;
use crate::sim::trace::{Presence, WEEK};

/// Presence is sampled every ten minutes.
const SAMPLES_IN_WEEK: usize = 7 * 24 * 6;

/// One friend's week. Each sample is 1 if the friend is online then, and 0 if not.
pub type Week = Vec<f32>;

/// A way to choose holders.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Strategy {
    /// Takes the friends who are at some moment the only one online, then maximises coverage.
    CriticalFirst,
    /// Always takes next the friend who adds the most coverage.
    MaximumCoverage,
    Random,
}

impl Strategy {
    /// Every strategy, in the order of declaration, so that `strategy as usize` is its index.
    pub const ALL: [Self; 3] = [Self::CriticalFirst, Self::MaximumCoverage, Self::Random];

    pub fn name(self) -> &'static str {
        match self {
            Self::CriticalFirst => "critical first",
            Self::MaximumCoverage => "maximum coverage",
            Self::Random => "random",
        }
    }

    /// Returns the indices of all the friends, in the order that this strategy takes them.
    /// `weeks` must be in random order, because the random strategy takes them as given.
    pub fn order(self, weeks: &[Week]) -> Vec<usize> {
        let counts = online_counts(weeks);
        let is_critical = |friend: usize| {
            weeks[friend].iter().zip(&counts).any(|(online, count)| *online == 1.0 && *count == 1.0)
        };
        let is_taken_first = |friend: &usize| match self {
            Self::CriticalFirst => is_critical(*friend),
            Self::MaximumCoverage => false,
            Self::Random => true,
        };
        let (mut chosen, mut others): (Vec<usize>, Vec<usize>) =
            (0..weeks.len()).partition(is_taken_first);
        let weeks_of = |friends: &[usize]| -> Vec<&[f32]> {
            friends.iter().map(|friend| weeks[*friend].as_slice()).collect()
        };
        while let Some(index) = best_next(1, &weeks_of(&chosen), &weeks_of(&others)) {
            chosen.push(others.remove(index));
        }
        chosen
    }
}

/// Samples one week of a node's presence. The first week of the trace is number 0.
pub fn sample_week(node: &Presence, week_number: usize) -> Week {
    let is_online = |sample: usize| {
        let share_of_week = (sample as f64 + 0.5) / SAMPLES_IN_WEEK as f64;
        node.is_online(WEEK * (week_number as f64 + share_of_week))
    };
    (0..SAMPLES_IN_WEEK).map(|sample| f32::from(is_online(sample))).collect()
}

/// Returns the share of the time in which exactly one friend is online.
pub fn criticality(weeks: &[Week]) -> f64 {
    mean(online_counts(weeks).iter().map(|count| f64::from(*count == 1.0)))
}

/// Returns the coverage of the first friend in `order`, of the first two together, and so on.
pub fn cumulative_coverage(order: &[usize], weeks: &[Week]) -> Vec<f64> {
    let mut covered = vec![0f32; sample_count(weeks)];
    let mut coverages = Vec::with_capacity(order.len());
    for &friend in order {
        for (sample, online) in covered.iter_mut().zip(&weeks[friend]) {
            *sample = sample.max(*online);
        }
        coverages.push(mean(covered.iter().map(|sample| f64::from(*sample))));
    }
    coverages
}

/// Returns how many friends are online at each sample.
fn online_counts(weeks: &[Week]) -> Vec<f32> {
    (0..sample_count(weeks)).map(|sample| weeks.iter().map(|week| week[sample]).sum()).collect()
}

fn sample_count(weeks: &[Week]) -> usize {
    weeks.first().map_or(0, Vec::len)
}
