//! Estimates of restore time, and the time that the trace then gives.

use super::case::{Case, Home};
use super::grid::{Grid, STEP};
use crate::policy::health::pooled_seconds;
use crate::policy::replay::{Source, replay_seconds, serve};

pub const NAMES: [&str; 4] = ["equation 4", "pooled", "replay", "replay from now"];

/// Each estimate over the measured time. None if the restore outlasts the trace.
pub fn ratios(case: &Case, grid: &Grid) -> Option<[f64; 4]> {
    let measured = measured(case, grid)?;
    let Case { size, k, start, ref holders, .. } = *case;
    let downlink = case.owner.link.down;
    let mut rates: Vec<f64> =
        holders.iter().map(|home| home.availability.max(0.01) * home.link.up).collect();
    rates.sort_by(|a, b| b.total_cmp(a));
    // With k downloads at once, the k-th fastest holder sets the pace.
    let paper = size / (f64::from(k) * rates.get(usize::from(k) - 1)?);
    let weeks: Vec<Vec<f32>> = holders.iter().map(|home| grid.week(home.node, start)).collect();
    let replay = |knows_present: bool| {
        let sources = holders.iter().zip(&weeks).map(|(home, week)| {
            let is_online = knows_present.then(|| grid.is_online(home.node, start - 1));
            Source { uplink: home.link.up, week, is_online }
        });
        replay_seconds(size, k, &sources.collect::<Vec<_>>(), downlink, 0)
    };
    let estimates = [paper, pooled_seconds(size, k, rates), replay(false), replay(true)];
    Some(estimates.map(|seconds| seconds.max(size / downlink) / measured))
}

fn measured(case: &Case, grid: &Grid) -> Option<f64> {
    let (mut needed, mut left) =
        (case.size, vec![case.size / f64::from(case.k); case.holders.len()]);
    (case.start..grid.steps).find_map(|step| {
        let rate = |home: &Home| if grid.is_online(home.node, step) { home.link.up } else { 0.0 };
        let rates: Vec<f64> = case.holders.iter().map(rate).collect();
        Some(
            (step - case.start) as f64 * STEP
                + serve(&mut needed, &mut left, &rates, case.owner.link.down, STEP)?,
        )
    })
}
