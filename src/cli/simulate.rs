//! The `simulate` command, which runs experiments on traces of when computers were online.
//!
//! clap shows the doc comments on the flags as the help text.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::exit::{Exit, Outcome};
use super::output;
use super::session::Session;
use crate::daemon::Failure;
use crate::daemon::answers::RecordedUptime;
use crate::daemon::api::Request;
use crate::format::escape::shown_path;
use crate::sim::trace::{Presence, Trace, read_text};
use crate::sim::{self, links::Links, report::Report};

#[derive(Args)]
pub struct Simulate {
    #[command(subcommand)]
    experiment: Experiment,
    /// An .avt file of when nodes were online [default: generated, with daily and weekly cycles]
    #[arg(long, global = true, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Use what this node has recorded of its friends instead
    #[arg(long, global = true, conflicts_with = "trace")]
    recorded: bool,
    /// Leave out the trace before this second
    #[arg(long, global = true, value_name = "SECONDS")]
    begin: Option<f64>,
    /// Leave out the trace after this second
    #[arg(long, global = true, value_name = "SECONDS")]
    end: Option<f64>,
    /// A CSV file of homes' upload_mbps and download_mbps, for `schedule` and `system`
    /// [default: generated]
    #[arg(long, global = true, value_name = "FILE")]
    bandwidth: Option<PathBuf>,
    /// The same seed gives the same result
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// Write SVG plots into this folder
    #[arg(long, global = true, value_name = "DIR")]
    plots: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Experiment {
    /// The scheduling policies against the best possible schedule
    Schedule(sim::schedule::Options),
    /// Whole populations with churn, crashes, repair and restore
    System(sim::system::Options),
    /// Choosing friends by their hours
    Placement(sim::placement::Options),
    /// Dividing scarce space between files
    Replication(sim::replication::Options),
}

pub async fn run(session: &Session, flags: Simulate) -> Outcome {
    let recorded =
        if flags.recorded { Some(session.ask_for(Request::RecordedUptime).await?) } else { None };
    let report = run_experiment(&flags, recorded).map_err(Failure::usage)?;
    if let Some(dir) = &flags.plots {
        write_plots(&report, dir)?;
    }
    session.print_report(report);
    Ok(Exit::Done)
}

fn run_experiment(flags: &Simulate, recorded: Option<RecordedUptime>) -> Result<Report, String> {
    let seed = flags.seed;
    let nodes = match (&flags.trace, recorded) {
        (Some(path), _) => Trace::parse(&read_text(path)?)?,
        (None, Some(friends)) => friends.into_iter().map(Presence::new).collect(),
        (None, None) => Trace::generate(1000, 12, seed),
    };
    let trace = Trace::cut(&nodes, flags.begin, flags.end)?;
    let links = match &flags.bandwidth {
        Some(path) => Links::parse(&read_text(path)?)?,
        None => Links::default(),
    };
    match &flags.experiment {
        Experiment::Schedule(options) => sim::schedule::run(options, &trace, &links, seed),
        Experiment::System(options) => sim::system::run(options, &trace, &links, seed),
        Experiment::Placement(options) => sim::placement::run(options, &trace, seed),
        Experiment::Replication(options) => sim::replication::run(options, &trace, seed),
    }
}

fn write_plots(report: &Report, dir: &Path) -> Result<(), Failure> {
    if report.plots.is_empty() {
        output::warning("this experiment makes no plot; for `schedule`, add `--sweep`");
    }
    for plot in &report.plots {
        let path = dir.join(format!("{}.svg", plot.name));
        std::fs::create_dir_all(dir)
            .and_then(|()| std::fs::write(&path, plot.svg()))
            .map_err(|error| Failure::io(format!("cannot write {}", shown_path(&path)), &error))?;
    }
    Ok(())
}
