//! Starts the daemon at log-on, from the user's `Run` key, and puts the dashboard in the Start
//! menu. Neither takes an administrator.
//!
//! The "unit" is the command line that starts the daemon, kept in a file.

use std::io::{self, ErrorKind};
use std::os::windows::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use windows::Win32::System::Com::{
    CLSCTX_INPROC_SERVER, COINIT_APARTMENTTHREADED, CoCreateInstance, CoInitializeEx, IPersistFile,
};
use windows::Win32::UI::Shell::{IShellLinkW, ShellLink};
use windows::core::{HSTRING, Interface};
use windows_registry::CURRENT_USER;

use super::places::{data_dir, system_folder};
use super::process::detach;
use super::supervisor;
pub use super::supervisor::{is_supervised as is_this_process, supervise};

/// What to do where the service cannot be started.
pub const WITHOUT_IT: &str = "meanwhile, run `p2pbackup daemon` in a terminal";

/// The program beside this one that starts it with no console window.
const LAUNCHER: &str = "p2pbackupw.exe";
const RUN_KEY: &str = r"Software\Microsoft\Windows\CurrentVersion\Run";
const NAME: &str = "p2pbackup";
/// Windows ignores a longer command in that key.
const MAX_COMMAND: usize = 260;

/// No path has a quote in it. A backslash just before the closing one would escape it.
fn quote(path: &Path) -> String {
    let text = path.to_string_lossy();
    format!("\"{text}{}\"", if text.ends_with('\\') { "\\" } else { "" })
}

pub fn unit(program: &Path, home: Option<&Path>) -> String {
    let home = home.map(|home| format!("--home {} ", quote(home))).unwrap_or_default();
    format!("{} {home}daemon\n", quote(&program.with_file_name(LAUNCHER)))
}

/// Splits a unit into its program, and the flags before `daemon`.
fn parts(unit: &str) -> Option<(&str, &str)> {
    unit.trim().strip_prefix('"')?.strip_suffix("daemon")?.split_once("\" ")
}

pub fn is_same_home(unit: &str, other: &str) -> bool {
    let home = |unit| parts(unit).map(|(_, flags)| flags.to_uppercase());
    home(unit) == home(other)
}

pub fn path() -> io::Result<PathBuf> {
    let own = data_dir().ok_or_else(|| io::Error::other("there is no home directory"))?;
    Ok(own.join("service.txt"))
}

fn shortcut_path() -> io::Result<PathBuf> {
    let roaming = system_folder("APPDATA", r"AppData\Roaming").ok_or(ErrorKind::NotFound)?;
    Ok(roaming.join(r"Microsoft\Windows\Start Menu\Programs\p2pbackup.lnk"))
}

#[allow(unsafe_code, reason = "every COM call is unsafe, and these take only strings")]
fn make_shortcut(program: &str, arguments: &str) -> io::Result<()> {
    let path = shortcut_path()?;
    std::fs::create_dir_all(path.parent().unwrap_or(&path))?;
    unsafe {
        // It fails if the thread is set up in another way, which will do too.
        let _ = CoInitializeEx(None, COINIT_APARTMENTTHREADED);
        let link: IShellLinkW = CoCreateInstance(&ShellLink, None, CLSCTX_INPROC_SERVER)?;
        link.SetPath(&HSTRING::from(program))?;
        link.SetArguments(&HSTRING::from(arguments))?;
        link.SetDescription(&HSTRING::from("Back this computer up to friends"))?;
        link.cast::<IPersistFile>()?.Save(&HSTRING::from(path.as_path()), true)?;
    }
    Ok(())
}

/// Returns a warning if there is no entry in the Start menu.
pub fn start() -> Result<Option<String>, String> {
    let unit = path().and_then(std::fs::read_to_string).map_err(|error| error.to_string())?;
    let (launcher, flags) = parts(&unit).ok_or("it cannot be read back")?;
    if !Path::new(launcher).exists() {
        return Err(format!("{launcher} is missing; it comes with p2pbackup.exe, in the same zip"));
    }
    if unit.encode_utf16().count() > MAX_COMMAND {
        return Err("its paths are too long for Windows to start it; choose shorter ones".into());
    }
    let registered = CURRENT_USER.create(RUN_KEY).and_then(|key| key.set_string(NAME, unit.trim()));
    registered.map_err(|error| format!("it cannot be set to start at log-on: {error}"))?;
    supervisor::stop()?;
    detach(Command::new(launcher).raw_arg(format!("{flags}daemon")))
        .map_err(|error| format!("{launcher} cannot run: {error}"))?;
    let shortcut = make_shortcut(launcher, &format!("{flags}web --launch"));
    Ok(shortcut.err().map(|error| format!("it is not in the Start menu: {error}")))
}

pub fn stop() -> Result<(), String> {
    let _ = shortcut_path().and_then(std::fs::remove_file);
    let key = CURRENT_USER.create(RUN_KEY).map_err(|error| error.to_string())?;
    if key.get_string(NAME).is_ok() {
        key.remove_value(NAME).map_err(|error| format!("it still starts at log-on: {error}"))?;
    }
    supervisor::stop()
}
