//! Starts the program: parses the arguments, sets up logging and the runtime, and reports failure.

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::args::{Cli, Command};
use super::exit::{Exit, Outcome};
use super::{commands, output};
use crate::daemon::Failure;
use crate::daemon::answers::ErrorAnswer;
use crate::store::env::Sizes;
use crate::sys;

/// Runs the `p2pbackup` command with this process's arguments.
pub fn main() -> ExitCode {
    sys::tune_allocator();
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return report_unparsed(&error),
    };
    let is_daemon = matches!(cli.command, Command::Daemon { .. });
    if is_daemon && let Some(exit) = sys::service::supervise() {
        return exit;
    }
    start_logging(is_daemon);
    if is_daemon {
        sys::lower_priority();
    }
    let json = cli.json;
    let mut exit = run(cli).unwrap_or_else(|failure| {
        if json {
            output::json(&ErrorAnswer::from(&failure));
        }
        output::error(&failure.message);
        if failure.is_usage { Exit::Usage } else { Exit::Failed }
    });
    if output::has_failed() && exit != Exit::Usage {
        exit = Exit::Failed;
    }
    ExitCode::from(exit as u8)
}

/// Prints what clap has to say, which is a usage error, the help or the version.
fn report_unparsed(error: &clap::Error) -> ExitCode {
    let wants_json = std::env::args_os().any(|argument| argument == "--json");
    if error.use_stderr() && wants_json {
        let text = error.to_string();
        let first_paragraph: Vec<&str> =
            text.lines().map(str::trim).take_while(|line| !line.is_empty()).collect();
        let failure = Failure::usage(first_paragraph.join(" ").trim_start_matches("error: "));
        output::json(&ErrorAnswer::from(&failure));
    }
    let _ = error.print();
    ExitCode::from(error.exit_code() as u8)
}

fn run(cli: Cli) -> Outcome {
    Sizes::memory_asked_for().map_err(Failure::usage)?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.min(4))
        .max_blocking_threads(64)
        .thread_keep_alive(Duration::from_secs(5))
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(commands::run(cli));
    // Every write is safe against a kill, so there is no need to wait for background work.
    runtime.shutdown_background();
    outcome
}

fn start_logging(is_daemon: bool) {
    let usual_level = if is_daemon { LevelFilter::INFO } else { LevelFilter::WARN };
    let asked = std::env::var("P2PBACKUP_LOG").ok().and_then(|text| text.parse().ok());
    let filter = asked.unwrap_or_else(|| Targets::new().with_target("p2pbackup", usual_level));
    let log = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // The system's journal adds the time to each line itself.
    let is_journal = !std::io::stderr().is_terminal() && sys::logs_to_journal();
    let log = if is_daemon && !is_journal { log.boxed() } else { log.without_time().boxed() };
    let _ = tracing_subscriber::registry().with(filter).with(log).try_init();
}
