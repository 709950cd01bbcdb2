//! Follows an upgrade or a removal of the program while the daemon runs.
//!
//! A package manager restarts nothing, and nobody looks at a daemon that works.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use tokio::time::{sleep, timeout};

use super::Failure;
use crate::format::escape::{shown, shown_path};
use crate::store::home::Paths;
use crate::sys;

const INTERVAL: Duration = Duration::from_secs(3);
/// Some upgrades remove the old file a while before they write the new one.
const LOOKS_UNTIL_REMOVED: u32 = 20;
const TRIAL_TIME: Duration = Duration::from_secs(30);

fn version_of(program: &Path) -> Option<(u64, SystemTime)> {
    let metadata = program.metadata().ok()?;
    Some((metadata.len(), metadata.modified().ok()?))
}

pub fn daemon_arguments(paths: &Paths) -> impl Iterator<Item = &OsStr> {
    let home = (!paths.is_default()).then(|| [OsStr::new("--home"), paths.home.as_os_str()]);
    home.into_iter().flatten().chain([OsStr::new("daemon")])
}

/// A daemon that works must not give way to one that would fail: because its file is still being
/// written or is an older release, or because the settings have a mistake. Returns the reason.
async fn try_out(program: &Path, paths: &Paths) -> Result<(), String> {
    let mut trial = tokio::process::Command::new(program);
    trial.args(daemon_arguments(paths)).arg("--check").stdin(Stdio::null()).kill_on_drop(true);
    match timeout(TRIAL_TIME, trial.output()).await {
        Ok(Ok(output)) if output.status.success() => Ok(()),
        Ok(Ok(output)) => {
            let said = String::from_utf8_lossy(&output.stderr);
            Err(shown(said.lines().next().unwrap_or("it failed")))
        }
        Ok(Err(error)) => Err(error.to_string()),
        Err(_) => Err("it did not answer".into()),
    }
}

/// Returns the program's path once another version of it is there. Returns `None` once it has been
/// removed, but only for the service: a daemon that was started by hand is stopped by hand.
pub async fn program_changed(paths: &Paths) -> Option<PathBuf> {
    let Ok(program) = std::env::current_exe() else { return std::future::pending().await };
    let running = version_of(&program);
    let mut last = running;
    // The program and the settings with which a trial has last failed.
    let mut failed = None;
    let mut looks_missing = 0;
    loop {
        sleep(INTERVAL).await;
        let files = [program.clone(), paths.config.clone()];
        let look = tokio::task::spawn_blocking(move || files.map(|file| version_of(&file)));
        let versions @ [present, _] = look.await.unwrap_or_default();
        let is_steady = std::mem::replace(&mut last, present) == present;
        looks_missing = if present.is_none() { looks_missing + 1 } else { 0 };
        if looks_missing == LOOKS_UNTIL_REMOVED && sys::service::is_this_process() {
            tracing::info!("stopping, since {} has been removed", shown_path(&program));
            return None;
        }
        if is_steady && present.is_some() && present != running && failed != Some(versions) {
            let Err(reason) = try_out(&program, paths).await else {
                tracing::info!("{} has been replaced", shown_path(&program));
                return Some(program);
            };
            tracing::warn!("the program has been replaced, but this one stays for now: {reason}");
            failed = Some(versions);
        }
    }
}

/// Replaces this process with a daemon of `program`. Returns only if that fails. The folders on the
/// old command line are left out, since the user may have removed them since.
pub fn become_program(program: &Path, paths: &Paths) -> Failure {
    tracing::info!("starting again");
    let error = sys::replace_process(program, daemon_arguments(paths));
    Failure::io(format!("cannot start {}", shown_path(program)), &error)
}
