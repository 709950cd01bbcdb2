//! All that depends on the operating system, apart from FUSE in `mount`.
//!
//! The lists below are what a port must provide: a folder beside `unix` with the same modules and
//! names, chosen here as `os`. Nothing in `sys` keeps global state.

mod following;
mod guard;
mod hooks;
mod source;
#[cfg(unix)]
mod unix;
mod watch;

#[cfg(unix)]
use unix as os;

// These are the same on every system.
pub use following::Following;
pub use hooks::{HookFacts, run_hook};
pub use source::{FileId, Mount, MountKind, Source, SourceFile, Sources, Stat, Unfollowed};
pub use watch::{Change, OnChange, Watch, watch};

// Reading a folder for a backup.
pub use os::folder::LocalFiles;

// Writing a folder for a restore.
pub use os::dir::Dir;
pub use os::metadata_writer::MetadataWriter;

// Private and durable files, for the program's own data.
pub use os::fs::{
    create_private_dir, disk_size, file_id, free_space, make_private, owner_of, private_file,
    sync_dir,
};

// Reading and writing at an offset, in files that may have holes.
pub use os::sparse::{WRITE, is_zero, is_zero_range, read_at, write_sparse};

// Paths, as they are stored in snapshots and as users type them.
pub use os::paths::{
    CACHES_AND_TRASH, DISK_PLACES, absolute, as_path, expand, path_bytes, path_from, xdg,
};

// This process, and those that it starts.
pub use os::process::{
    Interrupt, file_limit, hangup_signal, host_name, is_in_foreground, kill_group, logs_to_journal,
    lower_priority, open_on_desktop, raise_file_limit, release_memory, replace_process, shell,
    start_detached, stop_signal, tune_allocator, user_id, user_name, watch_limit,
};

// What the desktop says and shows.
pub use os::desktop::{Conditions, conditions, has_desktop, notify};

// The local socket between commands and the daemon.
pub use os::socket::{LocalListener, LocalStream};

// The mounts that `p2pbackup mount` makes.
pub use os::mounts::{detach, detach_if_dead};

// Starting the daemon at boot: `unit`, `path`, `is_same_home`, `is_this_process`, `start` and
// `stop`.
pub use os::service;
