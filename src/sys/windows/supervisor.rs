//! Does for the daemon what systemd does on Linux: starts it again when it fails, keeps its log,
//! and has it stop on request.
//!
//! `p2pbackupw.exe` starts `p2pbackup daemon` with no window and with `ROLE` set. That process
//! stays as the supervisor, and runs the real daemon. A named event exists for as long as either
//! runs, and setting it asks both to stop.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use windows_sys::Win32::Foundation::{ERROR_ALREADY_EXISTS, WAIT_OBJECT_0};
use windows_sys::Win32::System::Threading::{
    CreateEventW, EVENT_ALL_ACCESS, INFINITE, OpenEventW, SetEvent, WaitForSingleObject,
};

use super::calls::{is_one_of, owned, wide};
use super::places::data_dir;
use super::security::{Descriptor, user_sid};

/// The exit code with which the daemon asks to be started again at once.
pub const START_AGAIN: i32 = 75;

const ROLE: &str = "P2PBACKUP_ROLE";
const RESTART_MILLISECONDS: u32 = 10_000;
const STOP_TIME: Duration = Duration::from_secs(90);
/// The log starts anew at this length, and the one before it is kept.
const MAX_LOG: u64 = 1 << 20;

struct StopEvent(OwnedHandle);

#[allow(unsafe_code, reason = "these calls take names that end in a zero, and our own handles")]
impl StopEvent {
    fn name() -> io::Result<Vec<u16>> {
        Ok(wide(format!(r"Global\p2pbackup-stop-{}", user_sid()?)))
    }

    /// Returns `None` if another supervisor has it.
    fn create() -> io::Result<Option<Self>> {
        let (name, descriptor) = (Self::name()?, Descriptor::for_user_alone()?);
        let event = unsafe { owned(CreateEventW(&descriptor.attributes(), 1, 0, name.as_ptr())) }?;
        let is_taken = is_one_of(&io::Error::last_os_error(), &[ERROR_ALREADY_EXISTS]);
        Ok((!is_taken).then_some(Self(event)))
    }

    fn open() -> io::Result<Self> {
        let name = Self::name()?;
        unsafe { owned(OpenEventW(EVENT_ALL_ACCESS, 0, name.as_ptr())) }.map(Self)
    }

    fn set(self) {
        unsafe { SetEvent(self.0.as_raw_handle()) };
    }

    fn is_set_within(&self, milliseconds: u32) -> bool {
        unsafe { WaitForSingleObject(self.0.as_raw_handle(), milliseconds) == WAIT_OBJECT_0 }
    }
}

fn has_role(role: &str) -> bool {
    std::env::var(ROLE).is_ok_and(|own| own == role)
}

pub fn is_supervised() -> bool {
    has_role("daemon")
}

/// Returns a future that ends when the service is stopped, if this is its daemon.
pub fn stop_request() -> io::Result<impl Future<Output = ()>> {
    let (tell, told) = tokio::sync::oneshot::channel();
    if is_supervised()
        && let Ok(event) = StopEvent::open()
    {
        let wait = move || event.is_set_within(INFINITE).then(|| tell.send(()));
        std::thread::Builder::new().spawn(wait)?;
    }
    Ok(async move {
        if told.await.is_err() {
            std::future::pending().await
        }
    })
}

/// Stops the supervisor and its daemon, and waits until they have gone.
pub fn stop() -> Result<(), String> {
    let deadline = Instant::now() + STOP_TIME;
    while let Ok(event) = StopEvent::open() {
        event.set();
        if Instant::now() > deadline {
            return Err("the daemon has not stopped; end p2pbackup.exe in the Task Manager".into());
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

/// Returns `None` at once, unless this process is to be the supervisor.
pub fn supervise() -> Option<ExitCode> {
    let outcome = has_role("supervisor").then(keep_running)?;
    Some(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn keep_running() -> io::Result<()> {
    let Some(stop) = StopEvent::create()? else { return Ok(()) };
    let program = std::env::current_exe()?;
    loop {
        let pause = match run_once(&program) {
            Ok(Some(START_AGAIN)) => 0,
            _ => RESTART_MILLISECONDS,
        };
        if stop.is_set_within(pause) || !program.exists() {
            return Ok(());
        }
    }
}

/// Returns the daemon's exit code.
fn run_once(program: &Path) -> io::Result<Option<i32>> {
    let mut command = Command::new(program);
    command.args(std::env::args_os().skip(1)).env(ROLE, "daemon");
    let mut daemon = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    if let Some(output) = daemon.stderr.take() {
        // It is not waited for, since something that a hook has started may keep the pipe open.
        let _ = std::thread::Builder::new().spawn(move || keep_log(output));
    }
    Ok(daemon.wait()?.code())
}

/// Reads on even if nothing can be written, since a full pipe would block the daemon.
fn keep_log(mut output: impl Read) {
    let mut piece = [0; 8192];
    while let Ok(length @ 1..) = output.read(&mut piece) {
        let _ = append_to_log(&piece[..length]);
    }
}

fn append_to_log(bytes: &[u8]) -> io::Result<()> {
    let path = data_dir().ok_or(io::ErrorKind::NotFound)?.join("daemon.log");
    if path.metadata().is_ok_and(|log| log.len() > MAX_LOG) {
        fs::rename(&path, path.with_extension("old.log"))?;
    }
    File::options().append(true).create(true).open(path)?.write_all(bytes)
}
