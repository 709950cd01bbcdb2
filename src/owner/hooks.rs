//! Running the user's own commands. Facts reach them in the environment, never in the command's text.

use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use crate::files::os;
use crate::format::text::span;

/// Stops a command, and all that it started, unless it has ended.
struct Running(Option<u32>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.into_iter().for_each(os::kill_group);
    }
}

/// What it prints goes to the daemon's log. The error says how it ended.
pub async fn run(command: &str, facts: &[(&str, &OsStr)], limit: Duration) -> Result<(), String> {
    let mut shell = tokio::process::Command::from(os::shell(command));
    shell.envs(facts.iter().map(|(name, value)| (format!("P2PBACKUP_{name}"), value)));
    let started = shell.stdin(Stdio::null()).stdout(std::io::stderr()).spawn();
    let mut child = started.map_err(|error| format!("could not be started: {error}"))?;
    let mut running = Running(child.id());
    let ended = tokio::time::timeout(limit, child.wait()).await;
    let status = ended.map_err(|_| format!("was stopped after {}", span(limit.as_secs_f64())))?;
    running.0 = None;
    match status.map_err(|error| format!("could not be waited for: {error}"))? {
        status if status.success() => Ok(()),
        status => Err(format!("failed ({status})")),
    }
}
