//! `--forecast`: tries a policy that the daemon does not have. It serves first the peers that are
//! least likely to be online later in the transfer, judged by their usual week.
//!
//! The policy is tuned on the first half of the trace and scored on the second. The baseline is the
//! least-available-first policy.

use rayon::prelude::*;
use serde::Serialize;

use super::optimum;
use super::sample::{Direction, Period, Sampler};
use super::transfer::{OnlineHours, Transfer};
use crate::policy::schedule::{Policy, order};
use crate::policy::uptime::{HOURS_IN_WEEK, Span, Uptime};
use crate::sim::report::{Table, percent};
use crate::sim::stats::mean;
use crate::sim::trace::HOUR;

/// Each half of the trace needs this many hours for transfers to end in.
const MIN_HOURS_PER_HALF: usize = 72;
/// A peer's usual week is learnt from this many hours before the transfer.
const HISTORY_HOURS: usize = 4 * HOURS_IN_WEEK;
/// A 95% confidence interval reaches this many standard errors to each side.
const STANDARD_ERRORS_95: f64 = 1.96;

/// The best tuning, and how it did on each half of the trace.
#[derive(Serialize)]
pub struct Forecast {
    tuning: Tuning,
    tuned: Comparison,
    scored: Comparison,
}

impl Forecast {
    pub fn measure(sampler: &Sampler) -> Result<Self, String> {
        let Period { start, end } = sampler.period;
        if end - start < 2 * MIN_HOURS_PER_HALF {
            return Err("`--forecast` needs a trace of 13 days: a week of history, \
                        then time to tune and to score"
                .into());
        }
        let middle = start.midpoint(end);
        let tunings = candidate_tunings();
        let tuning_runs = measure_runs(sampler, Period { start, end: middle }, &tunings)?;
        let overhead = |index: &usize| mean(tuning_runs.iter().map(|run| run.tunings[*index]));
        let best =
            (0..tunings.len()).min_by(|a, b| overhead(a).total_cmp(&overhead(b))).unwrap_or(0);
        let tuning = tunings[best];
        let scoring_runs = measure_runs(sampler, Period { start: middle, end }, &[tuning])?;
        Ok(Self {
            tuning,
            tuned: Comparison::new(&tuning_runs, best),
            scored: Comparison::new(&scoring_runs, 0),
        })
    }

    pub fn table(&self) -> Table {
        let title = "Upload overhead with hour-of-week forecasts, \
                     tuned on one half of the trace and scored on the other";
        Table {
            title: title.into(),
            headings: vec![
                "half",
                ">runs",
                ">least available first",
                ">forecast",
                ">change in points (95%)",
            ],
            rows: vec![self.tuned.row("tuned"), self.scored.row("scored")],
        }
    }
}

/// The mean overheads of the baseline and of one tuning, over the same runs.
#[derive(Serialize)]
struct Comparison {
    #[serde(rename = "least-available-first")]
    baseline: f64,
    forecast: f64,
    /// Half the width of the 95% confidence interval of the difference between the two.
    margin: f64,
    /// The number of runs that the optimal schedule could end.
    finished: usize,
}

impl Comparison {
    /// Compares the baseline with the tuning that has index `tuning` in each run.
    fn new(runs: &[RunOverheads], tuning: usize) -> Self {
        let baseline = mean(runs.iter().map(|run| run.baseline));
        let forecast = mean(runs.iter().map(|run| run.tunings[tuning]));
        let mean_change = forecast - baseline;
        let changes = runs.iter().map(|run| run.tunings[tuning] - run.baseline);
        let variance = mean(changes.map(|change| (change - mean_change).powi(2)));
        let margin = STANDARD_ERRORS_95 * (variance / runs.len() as f64).sqrt();
        Self { baseline, forecast, margin, finished: runs.len() }
    }

    fn row(&self, half: &str) -> Vec<String> {
        let change = self.forecast - self.baseline;
        vec![
            half.into(),
            self.finished.to_string(),
            percent(self.baseline),
            percent(self.forecast),
            format!("{:+.1} ± {:.1}", 100.0 * change, 100.0 * self.margin),
        ]
    }
}

/// The parameters of the forecasting policy.
#[derive(Debug, Clone, Copy, Serialize)]
struct Tuning {
    /// The forecast's weight in a peer's priority. Its measured availability has the rest.
    weight: f64,
    /// The weight in the forecast of the same hour on all days. The hour of the week has the rest.
    daily: f64,
    /// How far ahead the forecast begins and ends, in multiples of the time that the transfer still
    /// needs at full speed.
    ahead: (f64, f64),
}

fn candidate_tunings() -> Vec<Tuning> {
    let mut tunings = Vec::new();
    for weight in [0.5, 0.9] {
        for daily in [0.0, 0.7, 1.0] {
            for ahead in [(0.0, 1.0), (0.6, 1.2), (0.8, 2.0)] {
                tunings.push(Tuning { weight, daily, ahead });
            }
        }
    }
    tunings
}

/// The time beyond the optimum in one run, as a share of the optimum.
struct RunOverheads {
    baseline: f64,
    tunings: Vec<f64>,
}

/// Measures the baseline and each tuning on every run that the optimal schedule can end.
fn measure_runs(
    sampler: &Sampler,
    period: Period,
    tunings: &[Tuning],
) -> Result<Vec<RunOverheads>, String> {
    let peers = usize::from(sampler.options.peers);
    let runs: Vec<RunOverheads> = (0..sampler.options.runs)
        .into_par_iter()
        .map(|run| sampler.draw_transfer(run, peers, Direction::Upload, period))
        .filter_map(|transfer| measure_run(&transfer, tunings))
        .collect();
    if runs.is_empty() {
        return Err(
            "no upload can end within half of the trace; raise `--rate` or `--peers`".into()
        );
    }
    Ok(runs)
}

fn measure_run(transfer: &Transfer, tunings: &[Tuning]) -> Option<RunOverheads> {
    let optimal_hours = optimum::time(transfer)? as f64;
    // A policy that does not end is charged the rest of the period, because dropping the run would
    // hide its worst cases.
    let overhead = |hours: Option<usize>| {
        hours.unwrap_or(transfer.end - transfer.start) as f64 / optimal_hours - 1.0
    };
    let weeks: Vec<Vec<UsualHour>> =
        transfer.peers.iter().map(|peer| usual_week(peer.hours, transfer.start)).collect();
    let tuned_times = tunings.iter().map(|tuning| time_with_forecast(transfer, &weeks, *tuning));
    Some(RunOverheads {
        baseline: overhead(transfer.time(Policy::LeastAvailableFirst)),
        tunings: tuned_times.map(overhead).collect(),
    })
}

/// How much of one hour of the week a peer usually spends online.
#[derive(Clone, Copy)]
struct UsualHour {
    /// The share for this hour of the week.
    weekly: f64,
    /// The share for this hour of the day, over all days.
    daily: f64,
}

/// Learns a peer's usual week from the hours before `now`, using the daemon's uptime record.
fn usual_week(hours: &OnlineHours, now: usize) -> Vec<UsualHour> {
    let mut uptime = Uptime::default();
    for hour in now.saturating_sub(HISTORY_HOURS)..now {
        let start = hour as f64 * HOUR;
        let span = Span { start, end: start + HOUR, online: hours.is_online(hour) };
        uptime.observe(span, hour, 0.0);
    }
    let week: Vec<f64> =
        uptime.week().into_iter().map(|share| share.unwrap_or(0.0).into()).collect();
    let day: Vec<f64> =
        (0..24).map(|hour| mean(week.iter().skip(hour).step_by(24).copied())).collect();
    let shares = week.iter().zip(day.iter().cycle());
    shares.map(|(&weekly, &daily)| UsualHour { weekly, daily }).collect()
}

/// Times a transfer under least-available-first, with each peer's availability blended with its
/// forecast. `weeks` has the usual week of each peer.
fn time_with_forecast(
    transfer: &Transfer,
    weeks: &[Vec<UsualHour>],
    tuning: Tuning,
) -> Option<usize> {
    transfer.time_by(|peers, now, remaining| {
        let hour_ahead =
            |multiple: f64| now + 1 + (multiple * remaining as f64 / transfer.rate as f64) as usize;
        let (from, to) = tuning.ahead;
        for peer in peers.iter_mut() {
            let week = &weeks[usize::from(peer.slot)];
            let hours = (hour_ahead(from)..=hour_ahead(to)).take(HOURS_IN_WEEK);
            let forecast = mean(hours.map(|hour| {
                let UsualHour { weekly, daily } = week[hour % HOURS_IN_WEEK];
                weekly + tuning.daily * (daily - weekly)
            }));
            peer.availability += tuning.weight * (forecast - peer.availability);
        }
        order(Policy::LeastAvailableFirst, peers, transfer.seed);
    })
}
