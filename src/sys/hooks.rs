//! Running the user's own commands.
//!
//! Invariant: facts reach a command in its environment, never in its text, so no file or folder
//! name is ever run by the shell.

use std::ffi::OsStr;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::{kill_group, shell};
use crate::words::span;

/// Environment variables for a command, named without their `P2PBACKUP_` prefix.
pub type HookFacts<'a> = [(&'a str, &'a OsStr)];

/// When dropped, stops a command and all that it has started, unless it has ended by itself.
struct KillOnDrop(Option<u32>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            kill_group(leader);
        }
    }
}

/// What the command prints goes to the daemon's log.
fn prepare(command: &str, facts: &HookFacts) -> Command {
    let mut prepared = shell(command);
    prepared.envs(facts.iter().map(|(name, value)| (format!("P2PBACKUP_{name}"), value)));
    prepared.stdin(Stdio::null()).stdout(std::io::stderr());
    prepared
}

/// Starts a command that nobody can wait for. It runs on even if the daemon stops.
pub fn start_hook(command: &str, facts: &HookFacts) {
    match prepare(command, facts).spawn() {
        Ok(mut child) => {
            // Waiting for it keeps it from becoming a zombie.
            let _ = std::thread::Builder::new().spawn(move || child.wait());
        }
        Err(error) => tracing::warn!("a hook could not be started: {error}"),
    }
}

/// Runs a command for at most `limit`. An error reads on from "the hook".
pub async fn run_hook(command: &str, facts: &HookFacts<'_>, limit: Duration) -> Result<(), String> {
    let started = tokio::process::Command::from(prepare(command, facts)).spawn();
    let mut child = started.map_err(|error| format!("could not be started: {error}"))?;
    let mut guard = KillOnDrop(child.id());
    let ended = tokio::time::timeout(limit, child.wait()).await;
    let status = ended.map_err(|_| format!("was stopped after {}", span(limit.as_secs_f64())))?;
    guard.0 = None;
    let status = status.map_err(|error| format!("could not be waited for: {error}"))?;
    if status.success() { Ok(()) } else { Err(format!("failed ({status})")) }
}
