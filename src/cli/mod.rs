//! The command line: arguments in, words or JSON out.

mod answers;
mod args;
mod commands;
mod input;
mod output;
mod report;
mod status;
mod system;
mod what_if;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use tracing_subscriber::EnvFilter;

use crate::daemon::Failure;
use args::{Cli, Command};

/// The exit codes that scripts rely on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Incomplete = 3,
    NotSafe = 4,
    NotRestorable = 5,
}

/// Runs the `p2pbackup` command with this process's arguments.
pub fn main() -> ExitCode {
    crate::sys::tune_allocator();
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
                let text = error.to_string();
                let lines: Vec<&str> =
                    text.lines().map(str::trim).take_while(|line| !line.is_empty()).collect();
                output::json(
                    &serde_json::json!({"error": lines.join(" ").trim_start_matches("error: ")}),
                );
            }
            let _ = error.print();
            return ExitCode::from(error.exit_code() as u8);
        }
    };
    start_logging(matches!(cli.command, Command::Daemon { .. }));
    if matches!(cli.command, Command::Daemon { .. }) {
        crate::sys::lower_priority();
    }
    let json = cli.json;
    let exit = run(cli).unwrap_or_else(|failure| {
        if json {
            output::json(&serde_json::json!({"error": failure.message}));
        }
        output::error(&failure.message);
        if failure.is_usage { Exit::Usage } else { Exit::Failed }
    });
    ExitCode::from(
        if output::has_failed() && exit != Exit::Usage { Exit::Failed } else { exit } as u8
    )
}

fn run(cli: Cli) -> Result<Exit, Failure> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.min(4))
        .max_blocking_threads(64)
        .thread_keep_alive(Duration::from_secs(5))
        .enable_all()
        .build()?;
    let exit = runtime.block_on(commands::run(cli));
    // Every write is safe against a kill, so nothing is waited for.
    runtime.shutdown_background();
    exit
}

fn start_logging(is_daemon: bool) {
    let usual =
        || EnvFilter::new(if is_daemon { "off,p2pbackup=info" } else { "off,p2pbackup=warn" });
    let filter = EnvFilter::try_from_env("P2PBACKUP_LOG").unwrap_or_else(|_| usual());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // A service's journal adds the time itself.
    let is_timed = is_daemon
        && (std::io::stderr().is_terminal() || std::env::var_os("JOURNAL_STREAM").is_none());
    let _ = if is_timed { log.try_init() } else { log.without_time().try_init() };
}
