//! Running the user's own commands.
//!
//! Invariant: facts reach a command in its environment, never in its text, so no file or folder
//! name is ever run by the shell.

use std::ffi::OsStr;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::os::process::{Group, shell};
use crate::words::span;

/// Environment variables for a command, named without their `P2PBACKUP_` prefix.
pub type HookFacts<'a> = [(&'a str, &'a OsStr)];

/// When dropped, stops a command and all that it has started, unless it has ended by itself.
struct KillOnDrop(Option<Group>);

impl KillOnDrop {
    fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        if let Some(group) = &self.0 {
            group.kill();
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

/// Starts a command at once. The result ends with it, or stops it after `limit` or when it is
/// dropped. An error reads on from "the hook".
pub fn run_hook(
    command: &str,
    facts: &HookFacts,
    limit: Duration,
) -> impl Future<Output = Result<(), String>> + use<> {
    let started = tokio::process::Command::from(prepare(command, facts)).spawn();
    let leader = started.as_ref().ok().and_then(tokio::process::Child::id);
    let mut guard = KillOnDrop(leader.and_then(Group::led_by));
    async move {
        let mut child = started.map_err(|error| format!("could not be started: {error}"))?;
        let ended = tokio::time::timeout(limit, child.wait()).await;
        let status =
            ended.map_err(|_| format!("was stopped after {}", span(limit.as_secs_f64())))?;
        guard.disarm();
        let status = status.map_err(|error| format!("could not be waited for: {error}"))?;
        if status.success() { Ok(()) } else { Err(format!("failed ({status})")) }
    }
}
