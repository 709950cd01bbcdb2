//! Starts the daemon at boot, as a systemd service.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::places::config_dir;
use crate::sys::posix::process::{run, user_id};

/// What to do where the service cannot be started.
pub const WITHOUT_IT: &str = "without systemd, run `p2pbackup daemon` at start-up";

const UNIT: &str = "p2pbackup.service";

/// What systemd makes of a `$`. It expands variables in a command's arguments, and nowhere else.
#[derive(PartialEq)]
enum Dollar {
    Literal,
    Expanded,
}

/// Quotes text so that systemd reads it back as one word, whatever is in it.
fn quote(text: &OsStr, dollar: Dollar) -> String {
    let escaped = |byte: &u8| match byte {
        b'%' => "%%".into(),
        b'$' if dollar == Dollar::Expanded => "$$".into(),
        b'"' | b'\\' => format!("\\{}", char::from(*byte)),
        b' '..=b'~' => char::from(*byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("\"{}\"", text.as_encoded_bytes().iter().map(escaped).collect::<String>())
}

/// Whether the unit is a system unit, as it is for root. Anyone else gets a user unit.
fn is_system() -> bool {
    user_id() == 0
}

/// The text of the unit file. It passes on this process's environment, so that with no `home`
/// the daemon finds the same XDG folders as this process does. `KillMode` has only the daemon told
/// to stop, so that a hook can finish.
pub fn unit(program: &Path, home: Option<&Path>) -> String {
    let condition = condition_line(program).unwrap_or_default();
    let program = quote(program.as_os_str(), Dollar::Literal);
    let home_flag = match home {
        Some(home) => format!(" --home {}", quote(home.as_os_str(), Dollar::Expanded)),
        None => String::new(),
    };
    let variables = ["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"];
    let environment: String = variables.into_iter().filter_map(environment_line).collect();
    let target = if is_system() { "multi-user" } else { "default" };
    format!(
        "[Unit]\n\
         Description=p2pbackup: backs this computer up to friends\n\
         After=network.target\n\
         StartLimitIntervalSec=0\n\
         {condition}\
         \n\
         [Service]\n\
         {environment}\
         ExecStart={program}{home_flag} daemon\n\
         Restart=always\n\
         RestartSec=10\n\
         KillMode=mixed\n\
         \n\
         [Install]\n\
         WantedBy={target}.target\n"
    )
}

/// The line that keeps the unit from failing for ever once the program has been removed. systemd
/// knows no quoting there, so a path that would need it gets no such line.
fn condition_line(program: &Path) -> Option<String> {
    let is_plain = |path: &&str| {
        !path.contains(|it: char| it.is_control() || it == '\\') && path.trim() == *path
    };
    let path = program.to_str().filter(is_plain)?;
    Some(format!("ConditionPathExists={}\n", path.replace('%', "%%")))
}

/// Whether systemd has started this very process as a service.
pub fn is_this_process() -> bool {
    std::env::var("SYSTEMD_EXEC_PID").is_ok_and(|id| id == std::process::id().to_string())
}

/// systemd watches over the daemon itself.
pub fn supervise() -> Option<ExitCode> {
    None
}

/// The line that gives the daemon our value of a variable, if it is set.
fn environment_line(name: &str) -> Option<String> {
    let mut assignment = OsString::from(format!("{name}="));
    assignment.push(std::env::var_os(name)?);
    Some(format!("Environment={}\n", quote(&assignment, Dollar::Literal)))
}

/// Whether the texts of two unit files run the daemon with the same `--home`, or both with none.
pub fn is_same_home(unit: &str, other: &str) -> bool {
    let home = |unit: &str| {
        unit.lines().find_map(|line| Some(line.split_once("\" --home ")?.1.to_owned()))
    };
    home(unit) == home(other)
}

/// Where the unit file belongs.
pub fn path() -> io::Result<PathBuf> {
    if is_system() {
        return Ok(Path::new("/etc/systemd/system").join(UNIT));
    }
    let own_config = config_dir().ok_or_else(|| io::Error::other("there is no home directory"))?;
    Ok(own_config.with_file_name("systemd").join("user").join(UNIT))
}

fn systemctl(arguments: &[&str]) -> Result<(), String> {
    let scope: &[&str] = if is_system() { &[] } else { &["--user"] };
    run("systemctl", &[scope, arguments].concat())
}

/// Enables and starts the unit that is at [`path`]. Returns a warning if it will run only while
/// its user is logged in.
pub fn start() -> Result<Option<String>, String> {
    systemctl(&["daemon-reload"])?;
    systemctl(&["enable", UNIT])?;
    systemctl(&["restart", UNIT])?;
    let lingering = if is_system() { Ok(()) } else { run("loginctl", &["enable-linger"]) };
    Ok(lingering.err().map(|error| {
        format!(
            "it starts at login, not at boot, as {error}; run `sudo loginctl enable-linger $USER`"
        )
    }))
}

/// Stops the daemon, and keeps it from starting at boot.
pub fn stop() -> Result<(), String> {
    systemctl(&["disable", "--now", UNIT])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_word() {
        let unit =
            unit(Path::new("/opt/a b/p2pbackup"), Some(Path::new("/x/50% \"$HOME\"\\\nUser=é")));
        let line = concat!(
            r#"ExecStart="/opt/a b/p2pbackup" "#,
            r#"--home "/x/50%% \"$$HOME\"\\\x0aUser=\xc3\xa9" daemon"#,
        );
        assert!(unit.lines().any(|other| other == line), "{unit}");
    }

    #[test]
    fn a_removed_program_is_not_started_and_a_hook_is_not_killed() {
        let plain = unit(Path::new("/opt/50% a/p2pbackup"), None);
        assert!(plain.contains("\nConditionPathExists=/opt/50%% a/p2pbackup\n"), "{plain}");
        assert!(plain.contains("\nKillMode=mixed\n"));
        assert!(!unit(Path::new("/x\nUser=root"), None).contains("\nUser="));
    }
}
