//! Serving first the peers least likely to be online later in the transfer, judged by their usual week.

use rayon::prelude::*;
use serde::Serialize;
use serde_json::json;

use super::sample::{Direction, Sampler};
use super::transfer::{Hours, Transfer};
use super::{mean, optimum, percent};
use crate::policy::schedule::{Policy, order};
use crate::policy::uptime::{HOURS_IN_WEEK, Span, Uptime};
use crate::sim::report::{Report, Table};
use crate::sim::trace::HOUR;

/// Each half of the trace needs this long for transfers to end in.
const LEAST_HOURS: usize = 72;

#[derive(Debug, Clone, Copy, Serialize)]
struct Tuning {
    /// The forecast's part in the priority. The rest is availability.
    weight: f64,
    /// The part of the forecast that comes from the same hour on all days.
    daily: f64,
    /// The hours forecast, in multiples of the time that the transfer still needs at full speed.
    ahead: (f64, f64),
}

fn tunings() -> Vec<Tuning> {
    let mut all = Vec::new();
    for weight in [0.5, 0.9] {
        for daily in [0.0, 0.7, 1.0] {
            all.extend([(0.0, 1.0), (0.6, 1.2), (0.8, 2.0)].map(|ahead| Tuning {
                weight,
                daily,
                ahead,
            }));
        }
    }
    all
}

/// For each hour of the week, the share spent online in it, and in the same hour on all days.
fn usual_week(hours: &Hours, now: usize) -> Vec<(f64, f64)> {
    let mut uptime = Uptime::default();
    for hour in now.saturating_sub(4 * HOURS_IN_WEEK)..now {
        let start = hour as f64 * HOUR;
        uptime.observe(Span { start, end: start + HOUR, online: hours.is_online(hour) }, hour, 0.0);
    }
    let week: Vec<f64> =
        uptime.week().into_iter().map(|share| share.unwrap_or(0.0).into()).collect();
    let day: Vec<f64> =
        (0..24).map(|hour| mean(week.iter().skip(hour).step_by(24).copied())).collect();
    week.iter().copied().zip(day.iter().copied().cycle()).collect()
}

fn time(transfer: &Transfer, weeks: &[Vec<(f64, f64)>], tuning: Tuning) -> Option<usize> {
    transfer.time_by(|peers, now, left| {
        let ahead = |share: f64| now + 1 + (share * left as f64 / transfer.rate as f64) as usize;
        for peer in peers.iter_mut() {
            let hours = (ahead(tuning.ahead.0)..=ahead(tuning.ahead.1)).take(HOURS_IN_WEEK);
            let shares = hours.map(|hour| weeks[usize::from(peer.slot)][hour % HOURS_IN_WEEK]);
            let forecast =
                mean(shares.map(|(weekly, daily)| weekly + tuning.daily * (daily - weekly)));
            peer.availability += tuning.weight * (forecast - peer.availability);
        }
        order(Policy::LeastAvailableFirst, peers, transfer.seed);
    })
}

/// For each run that can end, the overhead of least available first and then of each tuning.
///
/// A policy that does not end is charged the rest of the period, as dropping the run would hide its worst cases.
fn overheads(
    sampler: &Sampler,
    period: (usize, usize),
    tunings: &[Tuning],
) -> Result<Vec<Vec<f64>>, String> {
    let run = |run| {
        let transfer =
            sampler.transfer(run, sampler.options.peers.into(), Direction::Upload, period);
        let best = optimum::time(&transfer)? as f64;
        let weeks: Vec<_> =
            transfer.peers.iter().map(|peer| usual_week(peer.hours, transfer.start)).collect();
        let tuned = tunings.iter().map(|tuning| time(&transfer, &weeks, *tuning));
        let times = [transfer.time(Policy::LeastAvailableFirst)].into_iter().chain(tuned);
        Some(
            times
                .map(|time| time.unwrap_or(transfer.end - transfer.start) as f64 / best - 1.0)
                .collect(),
        )
    };
    let runs: Vec<Vec<f64>> = (0..sampler.options.runs).into_par_iter().filter_map(run).collect();
    if runs.is_empty() {
        return Err(
            "no upload can end within half of the trace; raise `--rate` or `--peers`".into()
        );
    }
    Ok(runs)
}

/// Tunes on the first half of the period, and scores on the second.
pub fn compare(sampler: &Sampler, report: &mut Report) -> Result<(), String> {
    let (from, end) = sampler.period;
    if end - from < 2 * LEAST_HOURS {
        return Err("`--forecast` needs a trace of 13 days: a week of history, then time to tune and to score".into());
    }
    let (middle, tunings) = (from.midpoint(end), tunings());
    let column = |runs: &[Vec<f64>], index: usize| mean(runs.iter().map(|run| run[index]));
    let tuned = overheads(sampler, (from, middle), &tunings)?;
    let best = (1..=tunings.len())
        .min_by(|a, b| column(&tuned, *a).total_cmp(&column(&tuned, *b)))
        .unwrap_or(1);
    let scored = overheads(sampler, (middle, end), &tunings[best - 1..best])?;
    report.json["forecast"] = json!({"tuning": tunings[best - 1]});
    let mut rows = Vec::new();
    for (name, runs, index) in [("tuned", &tuned, best), ("scored", &scored, 1)] {
        let (plain, forecast) = (column(runs, 0), column(runs, index));
        let variance =
            mean(runs.iter().map(|run| (run[index] - run[0] - (forecast - plain)).powi(2)));
        let margin = 1.96 * (variance / runs.len() as f64).sqrt();
        report.json["forecast"][name] = json!({"least-available-first": plain, "forecast": forecast, "margin": margin, "finished": runs.len()});
        let change = format!("{:+.1} ± {:.1}", 100.0 * (forecast - plain), 100.0 * margin);
        rows.push(vec![
            name.into(),
            runs.len().to_string(),
            percent(plain),
            percent(forecast),
            change,
        ]);
    }
    report.tables.push(Table {
        title: "Upload overhead with hour-of-week forecasts, tuned on one half of the trace and scored on the other"
            .into(),
        headings: vec!["half", ">runs", ">least available first", ">forecast", ">change in points (95%)"],
        rows,
    });
    Ok(())
}
