//! Small services of the operating system.

use std::ffi::OsString;
use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use super::FileId;

pub fn path_bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

pub fn path_from(bytes: &[u8]) -> PathBuf {
    OsString::from_vec(bytes.to_vec()).into()
}

/// Expands a leading `~`, which no shell does inside quotes, after `=` or in a settings file.
pub fn expand(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    }
}

/// An absolute path that keeps the links in it, since the user may point them elsewhere later.
pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    let path: PathBuf = std::path::absolute(expand(path))?.components().collect();
    let climbs = path.components().any(|part| part == Component::ParentDir);
    Ok(if climbs { path.canonicalize().unwrap_or(path) } else { path })
}

/// The XDG folder named by `variable`, with `p2pbackup` added.
pub fn xdg(variable: &str, default: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(set.or_else(|| Some(std::env::home_dir()?.join(default)))?.join("p2pbackup"))
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

pub fn user_id() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub fn file_id(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|meta| (meta.dev(), meta.ino()))
}

pub fn free_space(path: &Path) -> io::Result<u64> {
    let stat = rustix::fs::statvfs(path)?;
    Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
}

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

/// Options for a file that only its user can read.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

/// Some network and FAT file systems cannot sync a directory, and say so with these errors.
pub fn sync_dir(path: &Path) -> io::Result<()> {
    match rustix::fs::fsync(File::open(path)?) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

/// The most to write in one call. For more, the kernel takes large fresh pages, which can cost a
/// virtual machine five times as much.
pub const WRITE: usize = 128 << 10;

/// Appends up to `length` bytes of a file, and fewer only at its end.
pub fn read_at(file: impl AsFd, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
    let start = buffer.len();
    buffer.reserve_exact(length);
    while buffer.len() - start < length {
        let (at, left) = (offset + (buffer.len() - start) as u64, start + length - buffer.len());
        // Reading into spare capacity saves zeroing it, but reads all of it.
        let read = if buffer.capacity() - buffer.len() == left {
            rustix::io::pread(&file, rustix::buffer::spare_capacity(buffer), at)
        } else {
            let filled = buffer.len();
            buffer.resize(start + length, 0);
            let read = rustix::io::pread(&file, &mut buffer[filled..], at);
            buffer.truncate(filled + read.unwrap_or(0));
            read
        };
        match read {
            Ok(0) => break,
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(buffer.len() - start)
}

/// Writes all but the blocks that are zero, which a new file already reads as.
pub fn write_sparse(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    const BLOCK: usize = 4096;
    let (mut unwritten, mut at) = (0, (offset.next_multiple_of(BLOCK as u64) - offset) as usize);
    while let Some(block) = bytes.get(at..at + BLOCK) {
        if is_zero(block) {
            write_at(file, offset + unwritten as u64, &bytes[unwritten..at])?;
            unwritten = at + BLOCK;
        }
        at += BLOCK;
    }
    write_at(file, offset + unwritten as u64, &bytes[unwritten..])?;
    if bytes.len() >= 64 * BLOCK {
        start_writing_back(file, offset, bytes.len());
    }
    Ok(())
}

fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    bytes.chunks(WRITE).zip((offset..).step_by(WRITE)).try_for_each(|(piece, at)| file.write_all_at(piece, at))
}

/// Lets the disk work while more is fetched, in place of all at the final sync, which reports any error.
#[allow(unsafe_code)]
fn start_writing_back(file: &File, offset: u64, length: usize) {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    unsafe {
        libc::sync_file_range(
            std::os::fd::AsRawFd::as_raw_fd(file),
            offset as _,
            length as _,
            libc::SYNC_FILE_RANGE_WRITE,
        )
    };
}

/// Whether a stretch of a file is all zeros. Holes are not read.
pub fn is_zero_range(file: &File, mut range: std::ops::Range<u64>) -> io::Result<bool> {
    while !range.is_empty() {
        match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(range.start)) {
            Err(Errno::NXIO) => break,
            data => range.start = data.unwrap_or(range.start).min(range.end),
        }
        let mut bytes = Vec::new();
        let read = read_at(file, range.start, (range.end - range.start).min(1 << 20) as usize, &mut bytes)?;
        if !is_zero(&bytes) || (read == 0 && !range.is_empty()) {
            return Ok(false);
        }
        range.start += read as u64;
    }
    Ok(true)
}

pub fn is_zero(bytes: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; _];
    bytes.chunks(ZEROS.len()).all(|block| block == &ZEROS[..block.len()])
}

/// A socket's path holds at most 107 bytes, so a longer one is reached through its directory.
/// The result is valid while the returned file is open.
pub fn socket_path(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().len() > 100 => {
            let dir = File::open(parent)?;
            Ok((super::local::path_through(dir.as_fd(), name.as_bytes()), Some(dir)))
        }
        _ => Ok((path.to_owned(), None)),
    }
}

/// Many friends and fragments need more than the usual 1024 descriptors.
pub fn raise_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum.map(|most| most.min(65_536)).max(limit.current);
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Takes away any access that others have to a file or directory of ours.
pub fn make_private(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    match path.metadata()?.mode() {
        mode if mode & 0o077 == 0 => Ok(()),
        mode => std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode & 0o700)),
    }
}

/// The user that a file belongs to.
pub fn owner_of(path: &Path) -> Option<u32> {
    path.metadata().ok().map(|meta| meta.uid())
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
    unsafe { libc::syscall(libc::SYS_ioprio_set, THIS_THREAD.0, THIS_THREAD.1, LAST_OF_BEST_EFFORT) };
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

/// Takes a FUSE mount out of the tree even while it is in use.
pub fn detach(dir: &Path) {
    if rustix::mount::unmount(dir, rustix::mount::UnmountFlags::DETACH).is_err() {
        let _ = std::process::Command::new("fusermount3").args(["-u", "-z", "--"]).arg(dir).status();
    }
}

/// Where `p2pbackup mount` shows snapshots inside `folder`.
pub fn own_mounts_in(folder: &Path) -> Vec<PathBuf> {
    let Ok(folder) = folder.canonicalize() else { return Vec::new() };
    let unescaped = |field: &[u8]| {
        let mut parts = field.split(|byte| *byte == b'\\');
        let mut path = parts.next()?.to_vec();
        for part in parts {
            let (octal, rest) = part.split_at_checked(3)?;
            path.push(u8::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?);
            path.extend(rest);
        }
        Some(path_from(&path))
    };
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let place = |line: &[u8]| unescaped(line.strip_prefix(b"p2pbackup ")?.split(|byte| *byte == b' ').next()?);
    table.split(|byte| *byte == b'\n').filter_map(place).filter(|place| place.starts_with(&folder)).collect()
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
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
