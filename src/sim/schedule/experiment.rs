//! Runs the parts of `simulate schedule` that the flags ask for, and gathers them in one report.

use serde::Serialize;

use super::congestion::Congestion;
use super::forecast::Forecast;
use super::options::Options;
use super::overhead::Overhead;
use super::sample::{Direction, Sampler};
use super::sweep::Sweep;
use crate::sim::links::Links;
use crate::sim::report::Report;
use crate::sim::trace::Trace;

/// The JSON answer of `simulate schedule`. A part that was not asked for has no key.
#[derive(Serialize)]
struct Answer {
    #[serde(flatten)]
    uploads: Overhead,
    /// This is null if no download ended within the trace.
    downloads: Option<Overhead>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sweep: Option<Sweep>,
    #[serde(skip_serializing_if = "Option::is_none")]
    congestion: Option<Congestion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    forecast: Option<Forecast>,
}

/// Runs the experiment. Fails with advice for the user if the flags do not suit the trace.
pub fn run(options: &Options, trace: &Trace, links: &Links, seed: u64) -> Result<Report, String> {
    let sampler = Sampler::new(options, trace, links, seed)?;
    let uploads = Overhead::measure(&sampler, Direction::Upload).ok_or(
        "no upload ended within the trace; raise `--rate` or `--peers`, or use a longer trace",
    )?;
    let answer = Answer {
        uploads,
        downloads: Overhead::measure(&sampler, Direction::Download),
        sweep: options.sweep.then(|| Sweep::measure(&sampler)),
        congestion: options.congestion.then(|| Congestion::measure(&sampler)).transpose()?,
        forecast: options.forecast.then(|| Forecast::measure(&sampler)).transpose()?,
    };

    let mut tables = vec![answer.uploads.table(options, Direction::Upload)];
    let mut plots = Vec::new();
    if let Some(downloads) = &answer.downloads {
        tables.push(downloads.table(options, Direction::Download));
    }
    if let Some(sweep) = &answer.sweep {
        tables.push(sweep.table(options));
        plots.push(sweep.plot(options));
    }
    if let Some(congestion) = &answer.congestion {
        tables.push(congestion.table());
    }
    if let Some(forecast) = &answer.forecast {
        tables.push(forecast.table());
    }
    Ok(Report::new(&answer, tables, plots))
}
