//! How much longer the daemon's scheduling policies take than a schedule that knows the future.
//!
//! The model is that of Toka, Dell'Amico and Michiardi, "Data Transfer Scheduling for P2P Storage".

mod congestion;
mod forecast;
mod optimum;
mod overhead;
mod sample;
#[cfg(test)]
mod tests;
mod transfer;

use clap::value_parser;
use serde_json::Value;

use self::sample::{Direction, Sampler};
use super::links::Links;
use super::report::{Report, mean};
use super::trace::Trace;
use crate::policy::schedule::Policy;

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// Fragments to transfer, one for each peer
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u16).range(1..=5000))]
    pub needed: u16,
    /// Peers to choose from
    #[arg(long, default_value_t = 220, value_parser = value_parser!(u16).range(1..=5000))]
    pub peers: u16,
    /// Fragments that the owner uploads in an hour
    #[arg(long, default_value_t = 9.0, value_parser = rate)]
    pub rate: f64,
    /// Transfers to average over, each with its own peers and start
    #[arg(long, default_value_t = 300, value_parser = value_parser!(u32).range(1..=100_000))]
    pub runs: u32,
    /// Days over which a peer's availability is measured
    #[arg(long, value_name = "DAYS", default_value_t = 7, value_parser = value_parser!(u16).range(1..=365))]
    pub history: u16,
    /// Also vary the peers from --needed to twice that, and plot the times
    #[arg(long)]
    pub sweep: bool,
    /// Also let a group upload to each other at once, against the optimum of a linear programme (at most 60 runs)
    #[arg(long)]
    pub congestion: bool,
    /// Nodes in that group; the time to solve grows steeply with it
    #[arg(long, default_value_t = 12, requires = "congestion", value_parser = value_parser!(u16).range(2..=24))]
    pub group: u16,
    /// Also try hour-of-week forecasts, tuned on one half of the trace and scored on the other
    #[arg(long)]
    pub forecast: bool,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.01..=10_000.0).contains(rate))
        .ok_or("give a number from 0.01 to 10000")
}

pub fn run(options: &Options, trace: &Trace, links: &Links, seed: u64) -> Result<Report, String> {
    let sampler = Sampler::new(options, trace, links, seed)?;
    let (json, table) = overhead::compare(&sampler, Direction::Upload).ok_or(
        "no upload ended within the trace; raise `--rate` or `--peers`, or use a longer trace",
    )?;
    let mut report = Report { json, tables: vec![table], plots: Vec::new() };
    let (json, table) = overhead::compare(&sampler, Direction::Download).unzip();
    report.json["downloads"] = json.into();
    report.tables.extend(table);
    if options.sweep {
        overhead::sweep(&sampler, &mut report);
    }
    if options.congestion {
        congestion::compare(&sampler, &mut report)?;
    }
    if options.forecast {
        forecast::compare(&sampler, &mut report)?;
    }
    Ok(report)
}

/// Zero for no values.
fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// An object with a value for each policy, which is given by its place in `Policy::NAMES`.
fn by_policy(value: impl Fn(usize) -> f64) -> Value {
    Policy::NAMES.iter().enumerate().map(|(index, (name, _))| (*name, value(index))).collect()
}
