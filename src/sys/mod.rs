//! All that depends on the operating system, apart from FUSE in `mount`.
//!
//! The lists below are what a port must provide. `os` is `windows` or `unix`. What Linux and macOS
//! do not share is in `linux` and `macos`, of which one is `system`. All three build on `posix`.
//! Nothing in `sys` keeps global state.

mod conditions;
mod following;
mod guard;
mod hooks;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "macos")]
mod macos;
#[cfg(not(target_os = "linux"))]
mod marks;
mod memory;
mod networks;
mod paths;
#[cfg(unix)]
mod posix;
mod processor;
mod source;
mod sparse;
mod stat;
#[cfg(test)]
mod tests;
#[cfg(unix)]
mod unix;
mod watch;
#[cfg(windows)]
mod windows;

#[cfg(windows)]
use self::windows::{self as os, self as system};
#[cfg(target_os = "linux")]
use linux as system;
#[cfg(target_os = "macos")]
use macos as system;
#[cfg(unix)]
use unix as os;

/// Whether `p2pbackup mount` can work.
pub const CAN_MOUNT: bool = cfg!(target_os = "linux");
/// Whether a folder can be backed up with what its links lead to.
pub const CAN_FOLLOW_LINKS: bool = cfg!(unix);
/// Whether users expect a name to be found in any case and Unicode form.
pub const IGNORES_SPELLING: bool = cfg!(not(target_os = "linux"));

// These are the same on every system.
pub use conditions::Conditions;
pub use following::Following;
pub use hooks::{HookFacts, run_hook};
pub use memory::{memory_in_use, memory_limit, memory_size};
pub use networks::networks;
pub use paths::{absolute, expand, respelled};
pub use processor::has_aes_instructions;
pub use source::{FileId, Mount, MountKind, Source, SourceFile, Sources, Stat, Unfollowed};
pub use sparse::{SparseWriter, WRITE, is_zero, is_zero_range, may_end_in_hole};
pub use watch::{Change, OnChange, Watch, watch};

// Reading a folder for a backup.
pub use os::folder::LocalFiles;

// Writing a folder for a restore.
pub use os::dir::Dir;
pub use os::metadata_writer::MetadataWriter;

// Private and durable files, for the program's own data.
pub use os::fs::{
    DirLock, create_private_dir, disk_size, file_id, free_space, is_anothers, leave_cache,
    lock_dir, make_private, may_write_in, private_file, remove_file, rename, settle, shield,
    sync_dir, sync_file,
};

// Reading at an offset.
pub use os::offsets::read_at;

// Paths, as they are stored in snapshots and as users type them.
pub use os::paths::{as_path, below, path_bytes, path_from, with_slashes};

// Where the system keeps things.
pub use system::places::{CACHES_AND_TRASH, config_dir, data_dir, disk_places};

// This process, and those that it starts.
pub use os::process::{
    Interrupt, file_limit, host_name, is_in_foreground, logs_to_journal, lower_priority,
    raise_file_limit, release_memory, replace_process, start_detached, stop_signal, tune_allocator,
    user_name, watch_limit,
};

// What the desktop says and shows.
pub use system::desktop::{conditions, has_desktop, notify, open_on_desktop};

// The local socket between commands and the daemon.
pub use os::socket::{LocalListener, LocalStream};

// What `p2pbackup mount` needs.
#[cfg(target_os = "linux")]
pub use linux::mounts::{detach, detach_if_dead, hangup_signal};

// Starting the daemon by itself: `unit`, `path`, `is_same_home`, `is_this_process`, `supervise`,
// `start`, `stop` and `WITHOUT_IT`.
pub use system::service;
