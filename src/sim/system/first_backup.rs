//! The `first` experiment: how soon a first backup can be restored, by the order in which its
//! fragments are sent.

use serde::Serialize;

use super::case::{Case, CaseSampler, Sample, Shape};
use super::grid::{Grid, STEP, STEPS_IN_WEEK};
use crate::sim::report::{Table, decimal_or_dash, percent_or_dash};
use crate::sim::stats::{mean_or_nan, quantile};
use crate::sim::trace::HOUR;

/// A backup has this many packs, which is enough that the last is a small part of the whole.
const PACKS: usize = 40;
/// A backup that is not restorable after this many steps counts as unfinished.
const MAX_STEPS: usize = 8 * STEPS_IN_WEEK;

/// The order in which fragments are sent. Neither order waits for a holder who is offline, or
/// leaves the uplink idle while anything can be sent.
#[derive(Clone, Copy)]
pub enum SendOrder {
    /// Each pack goes to every holder before the next pack is begun.
    OneByOne,
    /// Every pack gets k fragments stored before any pack gets more.
    KFirst,
}

/// The results of the experiment, with one row for each shape.
#[derive(Serialize)]
#[serde(transparent)]
pub struct FirstBackups {
    rows: Vec<Row>,
}

/// The mean times of the two orders, over the cases of one shape in which both finished.
#[derive(Serialize)]
struct Row {
    friends: usize,
    k: u8,
    one_by_one_seconds: f64,
    k_first_seconds: f64,
    /// The share of the mean time that sending k first saves.
    saving: f64,
    /// The median of the shares that it saves in each case.
    median_saving: f64,
    unfinished: usize,
}

/// The seconds until the backup of one case is restorable, in each order.
struct Times {
    one_by_one: f64,
    k_first: f64,
}

impl FirstBackups {
    pub fn measure(sampler: &CaseSampler, shapes: &[Shape]) -> Self {
        let samples = sampler.sample(shapes, |case| {
            let one_by_one = seconds_until_restorable(case, sampler.grid, SendOrder::OneByOne)?;
            let k_first = seconds_until_restorable(case, sampler.grid, SendOrder::KFirst)?;
            Some(Times { one_by_one, k_first })
        });
        Self { rows: samples.iter().map(Row::new).collect() }
    }

    pub fn table(&self) -> Table {
        let cells = |row: &Row| {
            vec![
                row.friends.to_string(),
                row.k.to_string(),
                decimal_or_dash(row.one_by_one_seconds / HOUR, 1),
                decimal_or_dash(row.k_first_seconds / HOUR, 1),
                percent_or_dash(row.saving),
                percent_or_dash(row.median_saving),
                row.unfinished.to_string(),
            ]
        };
        Table {
            title: "Mean time until a first backup is restorable".into(),
            headings: vec![
                ">friends",
                ">k",
                ">one by one, h",
                ">k first, h",
                ">saving",
                ">median saving",
                ">unfinished",
            ],
            rows: self.rows.iter().map(cells).collect(),
        }
    }
}

impl Row {
    fn new(sample: &Sample<Times>) -> Self {
        let per_case =
            |value: fn(&Times) -> f64| -> Vec<f64> { sample.results.iter().map(value).collect() };
        let one_by_one_seconds = mean_or_nan(&per_case(|times| times.one_by_one));
        let k_first_seconds = mean_or_nan(&per_case(|times| times.k_first));
        let savings = per_case(|times| 1.0 - times.k_first / times.one_by_one);
        Self {
            friends: sample.shape.friends,
            k: sample.shape.k,
            one_by_one_seconds,
            k_first_seconds,
            saving: 1.0 - k_first_seconds / one_by_one_seconds,
            median_saving: quantile(&savings, 0.5),
            unfinished: sample.unfinished,
        }
    }
}

/// Simulates a backup until every pack has k fragments stored. Returns `None` if that takes longer
/// than `MAX_STEPS`.
pub fn seconds_until_restorable(case: &Case, grid: &Grid, order: SendOrder) -> Option<f64> {
    let k = usize::from(case.k);
    let fragment_bytes = case.backup_bytes / (PACKS * k) as f64;
    let mut backup = Backup {
        k,
        unsent: vec![vec![fragment_bytes; case.holders.len()]; PACKS],
        stored: [0; PACKS],
    };
    let targets: &[usize] = match order {
        SendOrder::OneByOne => &[usize::MAX],
        SendOrder::KFirst => &[k, usize::MAX],
    };
    for step in case.start..case.start + MAX_STEPS {
        if !grid.is_online(case.owner.node, step) {
            continue;
        }
        let mut budget = Budget::for_step(case, grid, step);
        for &target in targets {
            if backup.send_pass(target, &mut budget) {
                let unused_seconds = budget.uplink / case.owner.link.up;
                return Some((step + 1 - case.start) as f64 * STEP - unused_seconds);
            }
        }
    }
    None
}

/// The bytes that the links can still carry in one step.
struct Budget {
    uplink: f64,
    /// The index of each holder who is online, with what its downlink can still carry.
    downlinks: Vec<(usize, f64)>,
}

impl Budget {
    fn for_step(case: &Case, grid: &Grid, step: usize) -> Self {
        let holders = case.holders.iter().enumerate();
        let online = holders.filter(|(_, home)| grid.is_online(home.node, step));
        Self {
            uplink: case.owner.link.up * STEP,
            downlinks: online.map(|(holder, home)| (holder, home.link.down * STEP)).collect(),
        }
    }
}

/// A first backup under way.
struct Backup {
    k: usize,
    /// For each pack and holder, how many bytes of the fragment are still to be sent.
    unsent: Vec<Vec<f64>>,
    /// For each pack, how many of its fragments are completely stored.
    stored: [usize; PACKS],
}

impl Backup {
    /// Goes through the packs once, and sends fragments of each until `target` of them are stored.
    /// Stops and returns true as soon as the backup is restorable.
    fn send_pass(&mut self, target: usize, budget: &mut Budget) -> bool {
        for pack in 0..PACKS {
            for (holder, downlink) in &mut budget.downlinks {
                if self.stored[pack] >= target || budget.uplink <= 0.0 {
                    break;
                }
                let unsent = &mut self.unsent[pack][*holder];
                let sent = unsent.min(budget.uplink).min(*downlink);
                *unsent -= sent;
                budget.uplink -= sent;
                *downlink -= sent;
                let has_completed_fragment = sent > 0.0 && *unsent <= 0.0;
                if has_completed_fragment {
                    self.stored[pack] += 1;
                    if self.stored.iter().all(|fragments| *fragments >= self.k) {
                        return true;
                    }
                }
            }
        }
        false
    }
}
