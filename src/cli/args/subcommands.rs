//! The commands below `friend`, `group`, `disk`, `folder`, `household`, `service` and `hosting`.

use std::path::PathBuf;

use clap::Subcommand;

use super::options::{FolderFlags, Rescue};
use crate::cli::sizes::size;

#[derive(Subcommand)]
pub enum FriendCommand {
    /// Show friends and disks
    List,
    /// Change the space that you offer. What no longer fits gets a grace period to move
    Quota {
        name: String,
        #[arg(value_parser = size)]
        size: u64,
    },
    /// Change what you call a friend or a disk
    Rename { name: String, new_name: String },
    /// Part with a friend or a disk, once data on both sides has moved elsewhere
    Remove {
        name: String,
        /// At once, dropping what is kept for them and giving up what they keep for you
        #[arg(long)]
        now: bool,
    },
    /// Say where a friend is now, if you have both moved to new computers
    Contact {
        name: String,
        /// What `p2pbackup contact` prints on their computer
        #[arg(required = true)]
        contact: Vec<String>,
    },
    /// Say which friends and disks share a building, where one fire could take them all
    #[command(after_help = "Examples:\n  p2pbackup friend place ben ben-nas mill-road\n  \
            p2pbackup friend place attic-pc here")]
    Place {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// Any name for the building; `here` for your own; `apart` if each is in one of its own
        place: String,
    },
    /// Let an always-on friend repair your backup while you are away. It cannot read or delete it
    Guardian {
        name: String,
        /// Take that back
        #[arg(long)]
        off: bool,
    },
}

#[derive(Subcommand)]
pub enum GroupCommand {
    /// Show the groups that you are in. `friend list` shows their members
    List,
    /// As founder, stop the code from working. Members stay; `friend remove` removes one
    Retire,
    /// Part with all of a group's members, once data on both sides has moved elsewhere
    Leave {
        /// Its founder's name, if you are in several
        founder: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum DiskCommand {
    /// Keep a whole copy in a folder on it. It may be unplugged
    #[command(after_help = "Example:\n  p2pbackup disk add /media/me/red-disk")]
    Add {
        path: PathBuf,
        /// [default: the last part of the path]
        #[arg(long)]
        name: Option<String>,
        /// Use no more than this [default: all that is free]
        #[arg(long, value_parser = size, value_name = "SIZE")]
        quota: Option<u64>,
        /// It is kept in another building, so it counts toward safety
        #[arg(long, alias = "offsite")]
        off_site: bool,
    },
    /// Show the disks
    List,
    /// Stop using a disk, once what it holds is with others. Nothing on it is erased
    Remove {
        name: String,
        /// At once, giving up any snapshot that cannot be restored without it
        #[arg(long)]
        now: bool,
    },
}

#[derive(Subcommand)]
pub enum FolderCommand {
    /// Back a folder up, or change how
    #[command(after_help = "Example:\n  \
            p2pbackup folder add ~/Projects --exclude node_modules/ --exclude '*.o'")]
    Add {
        path: PathBuf,
        /// [default: the last part of the path]
        #[arg(long)]
        name: Option<String>,
        /// Leave out a path, or a gitignore pattern. Replaces earlier ones; '' clears them
        #[arg(long, value_name = "PATTERN")]
        exclude: Vec<String>,
        #[command(flatten)]
        flags: FolderFlags,
    },
    /// Change what is left out of a folder, and its other options
    #[command(after_help = "Example:\n  \
            p2pbackup folder edit Projects --exclude ~/Projects/old --remove-exclude '*.o'")]
    Edit {
        /// Its name, or its path
        name: PathBuf,
        /// Also leave out what matches: a path, or gitignore syntax. '' clears earlier patterns
        #[arg(long, value_name = "PATTERN")]
        exclude: Vec<String>,
        /// Back up again what this pattern leaves out
        #[arg(long, value_name = "PATTERN")]
        remove_exclude: Vec<String>,
        #[command(flatten)]
        flags: FolderFlags,
    },
    /// Follow a folder that you have moved. It keeps its history, and no file is sent again
    #[command(after_help = "Example:\n  p2pbackup folder move Pictures /mnt/big/Pictures")]
    Move {
        name: String,
        /// Where the folder is now
        path: PathBuf,
    },
    /// Show the folders
    List,
    /// Stop backing a folder up. Its snapshots stay
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum HouseholdCommand {
    /// Give this computer a backup of its own, with the phrase and the friends of your others
    #[command(mut_arg("computer", |flag| flag.hide(true)))]
    #[command(after_help = "Example:\n  p2pbackup household join --name ada-laptop")]
    Join {
        /// What you and your friends will see this computer as [default: its host name]
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        rescue: Rescue,
    },
    /// Show the computers that have the phrase
    #[command(mut_arg("computer", |flag| flag.hide(true)))]
    List {
        #[command(flatten)]
        rescue: Rescue,
    },
}

#[derive(Subcommand)]
pub enum ServiceCommand {
    /// Start the daemon now and at every boot. On a first run, also makes the identity
    #[command(after_help = "Example:\n  p2pbackup service install ~/Documents ~/Pictures")]
    Install {
        /// Folders to add first
        folders: Vec<PathBuf>,
        /// Only print the unit
        #[arg(long, conflicts_with = "folders")]
        print: bool,
    },
    /// Stop the daemon and remove its unit. Keys and backups stay
    Uninstall,
}

#[derive(Subcommand)]
pub enum HostingCommand {
    /// Free now what friends have deleted. They can then no longer undelete it
    Purge {
        /// One friend or disk [default: all friends]
        name: Option<String>,
    },
    /// Move friends' data to another folder or disk. If it is interrupted, run it again
    #[command(after_help = "Example:\n  p2pbackup hosting move /mnt/big-disk/p2pbackup-store")]
    Move {
        /// A new or empty folder
        path: PathBuf,
    },
    /// Have friends move all their data elsewhere, and say when it is safe to uninstall
    Stop {
        /// Return only when it is
        #[arg(long)]
        wait: bool,
    },
    /// Keep friends' data again, with the quotas that they had
    Resume,
    /// Start an empty store, when the disk with the old one is gone for good
    Reset,
}
