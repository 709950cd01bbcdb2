//! This process's user and limit on open files, and running the system's own programs.

use std::process::Command;

use rustix::process::{Resource, getrlimit};

/// The user that this process runs as. Root is 0.
pub fn user_id() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// How many files this process may have open.
pub fn file_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Runs a program to its end. An error names the command, and quotes its first line of errors.
pub fn run(program: &str, arguments: &[&str]) -> Result<(), String> {
    let command = format!("`{program} {}`", arguments.join(" "));
    let output = Command::new(program)
        .args(arguments)
        .output()
        .map_err(|error| format!("{command} cannot run: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    let stderr = String::from_utf8_lossy(&output.stderr);
    Err(format!("{command} failed: {}", stderr.lines().next().unwrap_or_default()))
}
