//! This process and those it starts: user, limits, priority, signals and the shell.

use std::io;
use std::path::Path;

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

pub fn user_id() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// Many friends and fragments need more than the usual 1024 descriptors.
pub fn raise_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum.map(|most| most.min(65_536)).max(limit.current);
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Has all threads share one heap, which keeps and reuses pack-sized buffers. With glibc's heap for
/// each thread the peak is twice as high, and with buffers mapped anew a fifth of the time goes to
/// page faults. Call it before any thread starts.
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
#[allow(unsafe_code, reason = "this call takes only numbers")]
pub fn lower_priority() {
    const THIS_THREAD: (libc::c_long, libc::c_long) = (1, 0);
    // Not the idle class, in which a busy disk could put a backup off for ever.
    const LAST_OF_BEST_EFFORT: libc::c_long = 2 << 13 | 7;
    let _ = rustix::process::nice(10);
    unsafe {
        libc::syscall(libc::SYS_ioprio_set, THIS_THREAD.0, THIS_THREAD.1, LAST_OF_BEST_EFFORT)
    };
}

/// A user's command line, in a process group of its own.
pub fn shell(command: &str) -> std::process::Command {
    let mut shell = std::process::Command::new("/bin/sh");
    std::os::unix::process::CommandExt::process_group(shell.arg("-c").arg(command), 0);
    shell
}

pub fn kill_group(leader: u32) {
    if let Some(leader) = i32::try_from(leader).ok().and_then(rustix::process::Pid::from_raw) {
        let _ = rustix::process::kill_process_group(leader, rustix::process::Signal::KILL);
    }
}

/// Ends when this process's terminal is closed.
pub fn hang_up() -> io::Result<impl Future> {
    let mut signal = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    Ok(async move { signal.recv().await })
}

/// Does nothing without a desktop.
pub fn open_on_desktop(path: &Path) -> io::Result<()> {
    use std::process::{Command, Stdio};
    if ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some()) {
        Command::new("xdg-open").arg(path).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    }
    Ok(())
}

/// Ends when the user or the system asks this process to stop.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
