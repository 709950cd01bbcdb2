//! Starting the daemon at boot, with systemd.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

const UNIT: &str = "p2pbackup.service";

/// One word of `ExecStart`, whatever is in it. systemd expands `$` in all but the first.
fn word(text: &OsStr, is_first: bool) -> String {
    let escaped = |byte: &u8| match byte {
        b'%' => "%%".into(),
        b'$' if !is_first => "$$".into(),
        b'"' | b'\\' => format!("\\{}", char::from(*byte)),
        b' '..=b'~' => char::from(*byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("\"{}\"", text.as_encoded_bytes().iter().map(escaped).collect::<String>())
}

/// Root gets a system unit, and anyone else one of their own.
fn is_system() -> bool {
    super::process::user_id() == 0
}

/// With no `home`, the daemon must find the XDG folders where this process does.
pub fn unit(program: &Path, home: Option<&Path>) -> String {
    let home_flag =
        home.map(|home| format!(" --home {}", word(home.as_os_str(), false))).unwrap_or_default();
    let setting = |name: &str| {
        let mut pair = std::ffi::OsString::from(format!("{name}="));
        pair.push(std::env::var_os(name)?);
        Some(format!("Environment={}\n", word(&pair, true)))
    };
    let environment: String =
        ["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].into_iter().filter_map(setting).collect();
    format!(
        "[Unit]\nDescription=p2pbackup: backs this computer up to friends\nAfter=network.target\nStartLimitIntervalSec=0\n\n\
         [Service]\n{environment}ExecStart={}{home_flag} daemon\nRestart=always\nRestartSec=10\n\n[Install]\nWantedBy={}.target\n",
        word(program.as_os_str(), true),
        if is_system() { "multi-user" } else { "default" },
    )
}

pub fn is_same_home(unit: &str, other: &str) -> bool {
    let home = |unit: &str| {
        unit.lines().find_map(|line| Some(line.split_once("\" --home ")?.1.to_owned()))
    };
    home(unit) == home(other)
}

pub fn path() -> io::Result<PathBuf> {
    if is_system() {
        return Ok(Path::new("/etc/systemd/system").join(UNIT));
    }
    let own = super::paths::xdg("XDG_CONFIG_HOME", ".config")
        .ok_or_else(|| io::Error::other("there is no home directory"))?;
    Ok(own.with_file_name("systemd").join("user").join(UNIT))
}

fn call(program: &str, arguments: &[&str]) -> Result<(), String> {
    let line = format!("`{program} {}`", arguments.join(" "));
    let output = Command::new(program)
        .args(arguments)
        .output()
        .map_err(|error| format!("{line} cannot run: {error}"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    output
        .status
        .success()
        .then_some(())
        .ok_or_else(|| format!("{line} failed: {}", said.lines().next().unwrap_or_default()))
}

fn systemctl(arguments: &[&str]) -> Result<(), String> {
    call("systemctl", &[if is_system() { &[][..] } else { &["--user"] }, arguments].concat())
}

/// Starts the unit that is at [`path`]. Gives a warning if it will run only while its user is logged in.
pub fn start() -> Result<Option<String>, String> {
    systemctl(&["daemon-reload"])?;
    systemctl(&["enable", UNIT])?;
    systemctl(&["restart", UNIT])?;
    let lingering = if is_system() { Ok(()) } else { call("loginctl", &["enable-linger"]) };
    Ok(lingering.err().map(|error| {
        format!(
            "it starts at login, not at boot, as {error}; run `sudo loginctl enable-linger $USER`"
        )
    }))
}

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
        let line = r#"ExecStart="/opt/a b/p2pbackup" --home "/x/50%% \"$$HOME\"\\\x0aUser=\xc3\xa9" daemon"#;
        assert!(unit.lines().any(|other| other == line), "{unit}");
    }
}
