//! Follows an upgrade or a removal of the program while the daemon runs.
//!
//! A package manager restarts nothing, and nobody looks at a daemon that works.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use tokio::time::{sleep, timeout};

use super::Failure;
use crate::format::escape::shown_path;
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

/// A file that is still being written, or is for another system, must not end a daemon that works.
async fn can_run(program: &Path) -> bool {
    let mut trial = tokio::process::Command::new(program);
    trial.arg("--version").stdin(Stdio::null()).kill_on_drop(true);
    let ended = timeout(TRIAL_TIME, trial.output()).await;
    matches!(ended, Ok(Ok(output)) if output.status.success())
}

/// Returns the program's path once another version of it is there. Returns `None` once it has been
/// removed, but only for the service: a daemon that was started by hand is stopped by hand.
pub async fn program_changed() -> Option<PathBuf> {
    let Ok(program) = std::env::current_exe() else { return std::future::pending().await };
    let mut tried = version_of(&program);
    let mut last = tried;
    let mut looks_missing = 0;
    loop {
        sleep(INTERVAL).await;
        let path = program.clone();
        let present = tokio::task::spawn_blocking(move || version_of(&path)).await.ok().flatten();
        let is_steady = std::mem::replace(&mut last, present) == present;
        looks_missing = if present.is_none() { looks_missing + 1 } else { 0 };
        if looks_missing == LOOKS_UNTIL_REMOVED && sys::service::is_this_process() {
            tracing::info!("stopping, since {} has been removed", shown_path(&program));
            return None;
        }
        if is_steady && present.is_some() && present != tried {
            tried = present;
            if can_run(&program).await {
                return Some(program);
            }
        }
    }
}

/// Replaces this process with a daemon of `program`. Returns only if that fails. The folders on the
/// old command line are left out, since the user may have removed them since.
pub fn become_program(program: &Path, paths: &Paths) -> Failure {
    tracing::info!("starting again, since {} has been replaced", shown_path(program));
    let home = (!paths.is_default()).then(|| [OsStr::new("--home"), paths.home.as_os_str()]);
    let arguments = home.into_iter().flatten().chain([OsStr::new("daemon")]);
    let error = sys::replace_process(program, arguments);
    Failure::io(format!("cannot start {}", shown_path(program)), &error)
}
