//! The battery, notifications and the browser, through the system's own commands.

use std::io;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::sys::conditions::{Conditions, LOW_BATTERY_PERCENT};

const ANSWER_TIME: Duration = Duration::from_secs(3);

/// Returns what the program prints, if it succeeds.
async fn ask(program: &str, arguments: &[&str]) -> Option<String> {
    let mut command = tokio::process::Command::new(program);
    command.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
    let output = tokio::time::timeout(ANSWER_TIME, command.output()).await.ok()?.ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// No command tells whether a connection is metered.
pub async fn conditions() -> Conditions {
    // pmset(1) prints "Now drawing from 'Battery Power'", and then a line with such as "17%;".
    let report = ask("/usr/bin/pmset", &["-g", "batt"]).await.unwrap_or_default();
    let percent = |word: &str| word.strip_suffix("%;")?.parse::<f64>().ok();
    let left = report.split_whitespace().find_map(percent);
    let is_low = left.is_some_and(|left| left <= LOW_BATTERY_PERCENT);
    Conditions { is_metered: false, is_battery_low: is_low && report.contains("'Battery Power'") }
}

pub fn has_desktop() -> bool {
    true
}

/// The text is an argument of the script, and never a part of it.
pub async fn notify(text: &str) -> bool {
    let show = "display notification (item 2 of argv) with title (item 1 of argv)";
    let arguments = ["-e", "on run argv", "-e", show, "-e", "end run", "--", "p2pbackup", text];
    ask("/usr/bin/osascript", &arguments).await.is_some()
}

pub fn open_on_desktop(url: &str) -> io::Result<()> {
    let mut open = Command::new("/usr/bin/open");
    open.arg(url).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(drop)
}
