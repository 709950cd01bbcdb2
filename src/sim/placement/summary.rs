//! Averages over the simulated owners, as JSON, tables and a plot.

use serde::Serialize;

use super::coverage::Strategy;
use super::owner::{Outcome, Owner};
use crate::sim::plot::{Line, Plot};
use crate::sim::report::{Table, percent};
use crate::sim::stats::mean;

/// The plot shows caps on the number of holders up to this one.
const MAX_PLOTTED_CAP: u8 = 10;

/// The result of one strategy under one cap on the number of holders, averaged over all owners.
#[derive(Serialize)]
pub struct Score {
    /// The name of the strategy.
    choice: &'static str,
    cap: Option<u8>,
    holders: f64,
    /// The coverage in the week from which the holders were chosen.
    pub training_week: f64,
    /// The coverage in the week after that.
    pub next_week: f64,
}

impl Score {
    pub fn new(owners: &[Owner], strategy: Strategy, cap: Option<u8>) -> Self {
        let mean_of = |value: fn(&Outcome, usize) -> f64| {
            let outcomes = owners.iter().map(|owner| owner.outcome(strategy));
            mean(outcomes.map(|outcome| value(outcome, outcome.holders(cap))))
        };
        Self {
            choice: strategy.name(),
            cap,
            holders: mean_of(|_, holders| holders as f64),
            training_week: mean_of(|outcome, holders| outcome.training_week[holders - 1]),
            next_week: mean_of(|outcome, holders| outcome.next_week[holders - 1]),
        }
    }
}

/// Scores every strategy under each cap and under none. The last score uses all friends as holders.
pub fn scores(owners: &[Owner], caps: &[u8]) -> Vec<Score> {
    let mut scores = Vec::new();
    for cap in caps.iter().copied().map(Some).chain([None]) {
        scores.extend(Strategy::ALL.map(|strategy| Score::new(owners, strategy, cap)));
    }
    // Under a cap that nobody reaches, any strategy takes every friend.
    let all_friends = Score::new(owners, Strategy::CriticalFirst, Some(u8::MAX));
    scores.push(Score { choice: "all friends", cap: None, ..all_friends });
    scores
}

/// Averages over the owners whose number of friends is in one range.
#[derive(Serialize)]
pub struct Group {
    /// The lowest and the highest number of friends in the range.
    friends: (usize, usize),
    owners: usize,
    achievable: f64,
    criticality: f64,
    share_achieving_90_percent: f64,
    share_critical_over_90_percent: f64,
}

impl Group {
    fn new(owners: &[Owner], low: usize, high: usize) -> Self {
        let members = || owners.iter().filter(|owner| (low..=high).contains(&owner.friends));
        let mean_of = |value: fn(&Owner) -> f64| mean(members().map(value));
        Self {
            friends: (low, high),
            owners: members().count(),
            achievable: mean_of(|owner| owner.achievable),
            criticality: mean_of(|owner| owner.criticality),
            share_achieving_90_percent: mean_of(|owner| f64::from(owner.achievable >= 0.9)),
            share_critical_over_90_percent: mean_of(|owner| f64::from(owner.criticality > 0.9)),
        }
    }
}

/// Groups the owners by their number of friends. The last group has all the owners.
pub fn groups(owners: &[Owner], max_friends: usize) -> Vec<Group> {
    let mut ranges = [(1, 2), (3, 5), (6, 9), (10, max_friends), (1, max_friends)]
        .map(|(low, high)| (low, high.min(max_friends)))
        .to_vec();
    ranges.retain(|(low, high)| low <= high);
    ranges.dedup();
    let groups = ranges.into_iter().map(|(low, high)| Group::new(owners, low, high));
    groups.filter(|group| group.owners > 0).collect()
}

pub fn groups_table(groups: &[Group]) -> Table {
    let row = |group: &Group| {
        let (low, high) = group.friends;
        vec![
            format!("{low} to {high}"),
            group.owners.to_string(),
            percent(group.achievable),
            percent(group.criticality),
            percent(group.share_achieving_90_percent),
            percent(group.share_critical_over_90_percent),
        ]
    };
    Table {
        title: "Coverage with a copy at every friend".into(),
        headings: vec![
            "friends",
            ">owners",
            ">achievable",
            ">criticality",
            ">90% covered",
            ">90% critical",
        ],
        rows: groups.iter().map(row).collect(),
    }
}

pub fn scores_table(scores: &[Score]) -> Table {
    let row = |score: &Score| {
        vec![
            score.choice.into(),
            score.cap.map_or("none".into(), |cap| cap.to_string()),
            format!("{:.2}", score.holders),
            percent(score.training_week),
            percent(score.next_week),
        ]
    };
    Table {
        title: "Mean coverage of the chosen holders".into(),
        headings: vec!["choice", ">cap", ">holders", ">training week", ">next week"],
        rows: scores.iter().map(row).collect(),
    }
}

/// Plots each strategy's coverage in the next week against the cap on the number of holders.
pub fn plot(owners: &[Owner], max_friends: u8) -> Plot {
    let line = |strategy: Strategy| {
        let point = |cap| {
            let coverage = Score::new(owners, strategy, Some(cap)).next_week;
            (f64::from(cap), 100.0 * coverage)
        };
        let caps = 1..=max_friends.min(MAX_PLOTTED_CAP);
        Line { name: strategy.name().into(), points: caps.map(point).collect() }
    };
    Plot {
        name: "placement",
        title: "Coverage in the week after choosing".into(),
        x_label: "most holders",
        y_label: "mean coverage, %",
        is_log_x: false,
        lines: Strategy::ALL.map(line).into(),
    }
}
