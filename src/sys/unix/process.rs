//! This process and those it starts: user, limits, priority, signals and the shell.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process_group, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::sys::system::calls::{MOST_OPEN_FILES, lower_disk_priority};

pub use crate::sys::posix::process::file_limit;

/// Set to the id of a process that has replaced itself, and so has lowered its priority already.
const REPLACED: &str = "P2PBACKUP_REPLACED";

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Raises the limit on open files, since many friends and fragments need more than the usual 1024.
pub fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    let most = limit.maximum.unwrap_or(MOST_OPEN_FILES).min(MOST_OPEN_FILES);
    limit.current = limit.current.map(|current| current.max(most));
    let _ = setrlimit(Resource::Nofile, limit);
}

/// How many directories all of this user's programs together may watch for changes.
pub fn watch_limit() -> usize {
    let setting = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches");
    setting.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(8192)
}

/// Has all threads share one heap, which keeps and reuses pack-sized buffers. Call it before any
/// thread starts.
///
/// With glibc's usual heap for each thread, peak memory is twice as high. With large buffers mapped
/// anew each time, a fifth of the time goes to page faults.
#[allow(unsafe_code, reason = "these calls take only numbers")]
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 64 << 20);
    }
}

/// Gives the heap's free pages back to the system.
#[allow(unsafe_code, reason = "this call takes only a number")]
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has this thread, and all that it starts, give way to the user's own programs for CPU and disk.
pub fn lower_priority() {
    if std::env::var(REPLACED).ok() != Some(std::process::id().to_string()) {
        let _ = rustix::process::nice(10);
    }
    lower_disk_priority();
}

/// Runs another program in the place of this one. Returns only if that fails.
pub fn replace_process<'a>(
    program: &Path,
    arguments: impl Iterator<Item = &'a OsStr>,
) -> io::Error {
    Command::new(program).args(arguments).env(REPLACED, std::process::id().to_string()).exec()
}

/// Prepares to run a user's command line, in a process group of its own for [`Group`].
pub fn shell(command: &str) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(command).process_group(0);
    shell
}

/// A process that [`shell`] has started, and all that it starts in turn.
pub struct Group(Pid);

impl Group {
    pub fn led_by(leader: u32) -> Option<Self> {
        i32::try_from(leader).ok().and_then(Pid::from_raw).map(Self)
    }

    pub fn kill(&self) {
        let _ = kill_process_group(self.0, Signal::KILL);
    }
}

/// Returns a future that ends when the user or the system asks this process to stop.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Catches Ctrl-C for as long as it lives. It works only once in a process, which must not use
/// [`stop_signal`] afterwards.
pub struct Interrupt(tokio::signal::unix::Signal);

#[allow(unsafe_code, reason = "these calls take only numbers")]
impl Interrupt {
    /// Returns `None` if this process was started to ignore Ctrl-C, as a background job is.
    pub fn catch() -> Option<Self> {
        let before = unsafe { libc::signal(libc::SIGINT, libc::SIG_IGN) };
        unsafe { libc::signal(libc::SIGINT, before) };
        (before == libc::SIG_DFL).then(|| signal(SignalKind::interrupt()).ok().map(Self))?
    }

    pub async fn pressed(&mut self) {
        self.0.recv().await;
    }

    /// Ends this process as Ctrl-C would have, so that a script around it stops too.
    pub fn end_process(self) -> ! {
        drop(self);
        unsafe { libc::raise(libc::SIGINT) };
        std::process::exit(128 + libc::SIGINT)
    }
}

#[allow(unsafe_code, reason = "this call takes only numbers")]
impl Drop for Interrupt {
    fn drop(&mut self) {
        unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
    }
}

/// Whether this process may read from its terminal. One in the background would be stopped for it.
pub fn is_in_foreground() -> bool {
    let foreground = rustix::termios::tcgetpgrp(io::stdin()).ok();
    foreground.is_none_or(|group| group == rustix::process::getpgrp())
}

/// Starts a program that outlives this one and its terminal.
pub fn start_detached<'a>(
    program: &Path,
    arguments: impl Iterator<Item = &'a OsStr>,
) -> io::Result<()> {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.process_group(0).spawn().map(drop)
}

/// The login name of the user who runs this process.
pub fn user_name() -> Option<String> {
    std::env::var("USER").ok()
}

/// Whether the service manager collects this process's log, and so adds its own timestamps.
pub fn logs_to_journal() -> bool {
    std::env::var_os("JOURNAL_STREAM").is_some()
}
