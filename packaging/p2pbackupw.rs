//! `p2pbackupw.exe` runs the `p2pbackup.exe` beside it with the same arguments, and no window.
//!
//! Windows opens a console for a command before any of its code runs. So the Start menu and log-on
//! need this second program, which is marked as having no console.
#![windows_subsystem = "windows"]

use std::process::{Command, Stdio};

fn main() -> std::io::Result<()> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name("p2pbackup.exe"));
    command.args(std::env::args_os().skip(1));
    // It has been opened with a double click.
    if std::env::args_os().len() == 1 {
        command.args(["web", "--launch"]);
    }
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // See `src/sys/windows/supervisor.rs`.
    if std::env::args_os().last().is_some_and(|last| last == "daemon") {
        command.env("P2PBACKUP_ROLE", "supervisor");
    }
    #[cfg(windows)]
    {
        const CREATE_NO_WINDOW: u32 = 0x0800_0000;
        std::os::windows::process::CommandExt::creation_flags(&mut command, CREATE_NO_WINDOW);
    }
    command.spawn().map(drop)
}
