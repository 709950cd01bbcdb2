//! Starts the daemon at log-in, as a launchd agent. See launchd.plist(5) and launchctl(1).

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use crate::sys::posix::process::{run, user_id};

/// What to do where the service cannot be started.
pub const WITHOUT_IT: &str = "it starts when you next log in at the Mac itself";

const LABEL: &str = "org.p2pbackup.daemon";
const HOME_FLAG: &str = "<string>--home</string>";
const START_TRIES: u32 = 30;

fn string(path: &Path) -> String {
    let text = path.to_string_lossy();
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<string>{}</string>", text.replace('\r', "&#13;").replace('\n', "&#10;"))
}

/// The agent's property list. `PathState` keeps the daemon running for as long as it is installed.
pub fn unit(program: &Path, home: Option<&Path>) -> String {
    let program = string(program);
    let home = home.map(|home| format!("{HOME_FLAG}{}", string(home))).unwrap_or_default();
    let log = string(&std::env::home_dir().unwrap_or_default().join("Library/Logs/p2pbackup.log"));
    let program_key = program.replace("string>", "key>");
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0"><dict>
<key>Label</key><string>{LABEL}</string>
<key>ProgramArguments</key><array>{program}{home}<string>daemon</string></array>
<key>RunAtLoad</key><true/>
<key>KeepAlive</key><dict><key>PathState</key><dict>{program_key}<true/></dict></dict>
<key>LowPriorityIO</key><true/>
<key>StandardErrorPath</key>{log}
</dict></plist>
"#
    )
}

pub fn is_same_home(unit: &str, other: &str) -> bool {
    let home =
        |unit: &str| unit.lines().find_map(|it| Some(it.split_once(HOME_FLAG)?.1.to_owned()));
    home(unit) == home(other)
}

/// launchd gives its jobs their label in this variable.
pub fn is_this_process() -> bool {
    std::env::var("XPC_SERVICE_NAME").is_ok_and(|label| label == LABEL)
}

/// launchd watches over the daemon itself.
pub fn supervise() -> Option<ExitCode> {
    None
}

pub fn path() -> io::Result<PathBuf> {
    let home =
        std::env::home_dir().ok_or_else(|| io::Error::other("there is no home directory"))?;
    Ok(home.join(format!("Library/LaunchAgents/{LABEL}.plist")))
}

pub fn start() -> Result<Option<String>, String> {
    let path = path().map_err(|error| error.to_string())?;
    let domain = format!("gui/{}", user_id());
    let load = || run("/bin/launchctl", &["bootstrap", &domain, &path.to_string_lossy()]);
    // A daemon that is still on its way out keeps its label taken.
    let tries = if stop().is_ok() { START_TRIES } else { 0 };
    for _ in 0..tries {
        if load().is_ok() {
            return Ok(None);
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    load().map(|()| None)
}

pub fn stop() -> Result<(), String> {
    run("/bin/launchctl", &["bootout", &format!("gui/{}/{LABEL}", user_id())])
}
