//! Running the user's own commands. Facts reach them in the environment, never in the command's text.

use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use crate::sys;
use crate::words::span;

/// Stops a command, and all that it started, unless it has ended.
struct Running(Option<u32>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.into_iter().for_each(sys::kill_group);
    }
}

fn shell(command: &str, facts: &[(&str, &OsStr)]) -> std::process::Command {
    let mut shell = sys::shell(command);
    shell.envs(facts.iter().map(|(name, value)| (format!("P2PBACKUP_{name}"), value)));
    shell.stdin(Stdio::null()).stdout(std::io::stderr());
    shell
}

/// For when nobody can wait: it runs on even if the daemon stops.
pub fn leave_running(command: &str, facts: &[(&str, &OsStr)]) {
    match shell(command, facts).spawn() {
        Ok(mut child) => drop(std::thread::Builder::new().spawn(move || child.wait())),
        Err(error) => tracing::warn!("a hook could not be started: {error}"),
    }
}

/// What it prints goes to the daemon's log. The error says how it ended.
pub async fn run(command: &str, facts: &[(&str, &OsStr)], limit: Duration) -> Result<(), String> {
    let started = tokio::process::Command::from(shell(command, facts)).spawn();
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
