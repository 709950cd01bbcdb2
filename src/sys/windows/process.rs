//! This process and those it starts. `unix/process.rs` says what each function is for.

use std::ffi::OsStr;
use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::ptr::null;

use tokio::signal::windows::{CtrlC, ctrl_break, ctrl_c, ctrl_close};
use windows_sys::Win32::Foundation::{
    HANDLE_FLAG_INHERIT, STATUS_CONTROL_C_EXIT, SetHandleInformation,
};
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, TerminateJobObject,
};
use windows_sys::Win32::System::Threading::{
    BELOW_NORMAL_PRIORITY_CLASS, CREATE_NEW_PROCESS_GROUP, CREATE_NO_WINDOW, GetCurrentProcess,
    OpenProcess, PROCESS_SET_QUOTA, PROCESS_TERMINATE, SetPriorityClass,
};

use super::calls::{owned, succeeded};
use super::supervisor;

/// Windows has no limit on open files or watches that a home computer could reach.
const PLENTY: usize = 1 << 20;
const FACT_PREFIX: &str = "P2PBACKUP_";

pub fn host_name() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_else(|_| "computer".into())
}

pub fn user_name() -> Option<String> {
    std::env::var("USERNAME").ok()
}

pub fn raise_file_limit() {}

pub fn file_limit() -> u64 {
    PLENTY as u64
}

pub fn watch_limit() -> usize {
    PLENTY
}

/// The system's heap has no settings that help, and gives large buffers back at once.
pub fn tune_allocator() {}

pub fn release_memory() {}

/// The background mode would lower the disk's priority too, but could put a backup off for ever.
#[allow(unsafe_code, reason = "these calls take only numbers")]
pub fn lower_priority() {
    unsafe { SetPriorityClass(GetCurrentProcess(), BELOW_NORMAL_PRIORITY_CLASS) };
}

/// No process can become another here, so this one ends, and its successor waits for its locks.
pub fn replace_process<'a>(
    program: &Path,
    arguments: impl Iterator<Item = &'a OsStr>,
) -> io::Error {
    if supervisor::is_supervised() {
        std::process::exit(supervisor::START_AGAIN);
    }
    match Command::new(program).args(arguments).spawn() {
        Ok(_) => std::process::exit(0),
        Err(error) => error,
    }
}

/// `cmd` puts the value of `%NAME%` into a line before it reads the line, so a file's name could be
/// run. It puts `!NAME!` in afterwards.
pub(super) fn with_late_facts(command: &str) -> String {
    let mut line = String::new();
    let mut rest = command;
    while let Some((before, after)) = rest.split_once('%') {
        line.push_str(before);
        match after.split_once('%') {
            Some((name, beyond)) if name.to_ascii_uppercase().starts_with(FACT_PREFIX) => {
                line.push_str(&format!("!{name}!"));
                rest = beyond;
            }
            _ => {
                line.push('%');
                rest = after;
            }
        }
    }
    line + rest
}

pub fn shell(command: &str) -> Command {
    let line = with_late_facts(command);
    // Late expansion swallows any other `!`, so it is on only where it is needed.
    let has_facts = line.to_ascii_uppercase().contains(&format!("!{FACT_PREFIX}"));
    let late = if has_facts { "ON" } else { "OFF" };
    let mut shell = Command::new(std::env::var_os("ComSpec").unwrap_or_else(|| "cmd.exe".into()));
    shell.raw_arg(format!("/D /V:{late} /S /C \"{line}\""));
    shell.creation_flags(CREATE_NEW_PROCESS_GROUP);
    shell
}

/// A job, which every process joins that one in it starts.
pub struct Group(OwnedHandle);

#[allow(unsafe_code, reason = "these calls take only handles that are ours and open")]
impl Group {
    pub fn led_by(leader: u32) -> Option<Self> {
        unsafe {
            let job = owned(CreateJobObjectW(null(), null())).ok()?;
            let leader =
                owned(OpenProcess(PROCESS_SET_QUOTA | PROCESS_TERMINATE, 0, leader)).ok()?;
            succeeded(AssignProcessToJobObject(job.as_raw_handle(), leader.as_raw_handle()))
                .ok()?;
            Some(Self(job))
        }
    }

    pub fn kill(&self) {
        unsafe { TerminateJobObject(self.0.as_raw_handle(), 1) };
    }
}

pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut break_key, mut close) = (ctrl_c()?, ctrl_break()?, ctrl_close()?);
    let service_stopped = supervisor::stop_request()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = break_key.recv() => {}
            _ = close.recv() => {}
            () = service_stopped => {}
        }
    })
}

pub struct Interrupt(CtrlC);

impl Interrupt {
    pub fn catch() -> Option<Self> {
        ctrl_c().ok().map(Self)
    }

    pub async fn pressed(&mut self) {
        self.0.recv().await;
    }

    pub fn end_process(self) -> ! {
        std::process::exit(STATUS_CONTROL_C_EXIT)
    }
}

pub fn is_in_foreground() -> bool {
    true
}

pub fn start_detached<'a>(
    program: &Path,
    arguments: impl Iterator<Item = &'a OsStr>,
) -> io::Result<()> {
    detach(Command::new(program).args(arguments))
}

/// Starts a program that has no window, and outlives this one and its console.
#[allow(unsafe_code, reason = "this call takes only a handle and numbers")]
pub(super) fn detach(command: &mut Command) -> io::Result<()> {
    // It would inherit these too, and a script that reads our output would wait for it to end.
    let own = [io::stdin().as_raw_handle(), io::stdout().as_raw_handle()];
    for handle in own.into_iter().chain([io::stderr().as_raw_handle()]) {
        unsafe { SetHandleInformation(handle, HANDLE_FLAG_INHERIT, 0) };
    }
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // A process keeps its working directory from being removed or unplugged.
    command.current_dir(std::env::home_dir().unwrap_or_else(std::env::temp_dir));
    command.creation_flags(CREATE_NO_WINDOW | CREATE_NEW_PROCESS_GROUP).spawn().map(drop)
}

pub fn logs_to_journal() -> bool {
    false
}
