//! Every command and flag, with its help.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use super::what_if::{Plan, Simulate};
use crate::store::units::{duration, size};

const EXAMPLES: &str = "\
Getting started:
  p2pbackup daemon ~/Documents      run, and back this folder up
  p2pbackup invite                  make a code for a friend, who runs `p2pbackup join CODE`
  p2pbackup status                  is my data safe?
  p2pbackup web                     the same and more, in your browser
  p2pbackup service install         keep running after a restart

After a crash:
  p2pbackup restore --target DIR    asks for your 24 words and one friend's contact

Exit codes: 0 done (for backup: safe), 1 failed, 2 wrong usage or settings, 3 some files were
skipped or not restored, 4 restorable but not safe yet, 5 not restorable yet.";

/// Backs this computer up to your friends' computers.
#[derive(Parser)]
#[command(name = "p2pbackup", version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Cli {
    /// The folder for this node's keys, settings and state [default: the XDG folders]
    #[arg(long, global = true, env = "P2PBACKUP_HOME", value_name = "DIR", hide_env_values = true)]
    pub home: Option<PathBuf>,
    /// Print one JSON value instead of words
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make this node's identity, and show its 24 words
    Init {
        /// What friends will see you as [default: your user name]
        #[arg(long)]
        name: Option<String>,
    },
    /// Run the node: back up, repair, and keep friends' data
    #[command(after_help = "Example:\n  p2pbackup daemon ~/Documents ~/Pictures")]
    Daemon {
        /// Folders to add first
        folders: Vec<PathBuf>,
    },
    /// Make a code that pairs one friend with you
    #[command(after_help = "Example:\n  p2pbackup invite --quota 200GB")]
    Invite {
        /// The space that you offer [default: 100GB, or half of what is free]
        #[arg(long, value_parser = size, value_name = "SIZE")]
        quota: Option<u64>,
        /// How long the code works
        #[arg(long, value_parser = duration, value_name = "DURATION", default_value = "7d")]
        expires: Duration,
        /// A code for many, who all become each other's friends. It works until `group retire`
        #[arg(long, conflicts_with = "expires")]
        group: bool,
    },
    /// Pair with the friend who sent you a code
    #[command(after_help = "Example:\n  p2pbackup join p2pbinvite1... --quota 200GB")]
    Join {
        /// The code, in as many pieces as mail has broken it into; or - to read it
        #[arg(required = true)]
        code: Vec<String>,
        /// The space that you offer in return [default: 100GB, or half of what is free]
        #[arg(long, value_parser = size, value_name = "SIZE")]
        quota: Option<u64>,
    },
    /// List and manage friends
    #[command(subcommand)]
    Friend(FriendCommand),
    /// List, close and leave groups
    #[command(subcommand)]
    Group(GroupCommand),
    /// Use a USB disk or a mounted NAS as a holder
    #[command(subcommand)]
    Disk(DiskCommand),
    /// Choose what is backed up
    #[command(subcommand)]
    Folder(FolderCommand),
    /// Take a snapshot now, and send it until it is safe or friends can take no more
    #[command(
        after_help = "Exit codes: 0 safe, 4 restorable but not safe, 5 not restorable yet, 3 files were skipped.\n\nExample:\n  p2pbackup backup photos --wait 8h"
    )]
    Backup {
        /// One folder [default: all]
        name: Option<String>,
        /// Also wait this long for friends who are offline
        #[arg(long, value_parser = duration, value_name = "DURATION")]
        wait: Option<Duration>,
        /// Accept a folder that has become empty
        #[arg(long)]
        allow_empty: bool,
    },
    /// Is my data safe, and if not, what to do
    Status,
    /// List restorable snapshots, oldest first
    Snapshots {
        /// Also those that are still being sent, or are damaged
        #[arg(long)]
        all: bool,
    },
    /// List what is in a snapshot
    #[command(after_help = "Examples:\n  p2pbackup ls\n  p2pbackup ls 3fa85f64 2024/summer")]
    Ls {
        /// The start of an id, a folder's name, or "latest"
        snapshot: Option<String>,
        /// A file or folder in it
        path: Option<OsString>,
        /// Whose latest snapshot
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
        /// Leave out what is in subfolders
        #[arg(long)]
        shallow: bool,
    },
    /// Show what changed between two snapshots
    #[command(
        after_help = "Examples:\n  p2pbackup diff                      the last backup's changes\n  p2pbackup diff 3fa85f64 9c1d20aa"
    )]
    Diff {
        /// [default: the one before NEW]
        old: Option<String>,
        /// [default: the latest]
        new: Option<String>,
        /// Whose latest snapshot
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
    },
    /// Find every stored version of a file by its name
    #[command(after_help = "Examples:\n  p2pbackup find invoice\n  p2pbackup find '*.odt'")]
    Find {
        /// Part of a name, or a glob
        pattern: OsString,
        /// Look in this snapshot only
        #[arg(long, value_name = "ID")]
        snapshot: Option<String>,
        /// Look in this folder's snapshots only
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
    },
    /// Bring files back
    #[command(
        after_help = "Examples:\n  p2pbackup restore --target ~/back --include '*.odt'\n  p2pbackup restore --target ~/back --phrase-file words.txt --from p2pbcontact1..."
    )]
    Restore(Restore),
    /// Make this computer take over a backup: friends, folders and history return
    #[command(
        after_help = "Example:\n  p2pbackup recover --phrase-file words.txt --from p2pbcontact1..."
    )]
    Recover {
        #[command(flatten)]
        rescue: Rescue,
        /// Wait this long for that friend to come online
        #[arg(long, value_parser = duration, value_name = "DURATION")]
        wait: Option<Duration>,
    },
    /// Show the 24 words
    Phrase,
    /// Show the line that a friend needs for `restore --from`
    Contact,
    /// Audit the holders now
    #[command(after_help = "Example:\n  p2pbackup check --read-data --repair")]
    Check {
        /// Download and verify every byte
        #[arg(long)]
        read_data: bool,
        /// Mend what is found before returning
        #[arg(long)]
        repair: bool,
    },
    /// Drop snapshots
    Forget {
        /// The start of each id
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
        /// Only show what would go
        #[arg(long)]
        dry_run: bool,
    },
    /// Apply the retention rules, and free space on holders
    #[command(
        after_help = "Any --keep flag replaces all the rules in config.toml, for this run.\n\nExample:\n  p2pbackup prune --keep-last 3 --keep-monthly 12 --dry-run"
    )]
    Prune(Prune),
    /// Bring back snapshots that holders still keep under their deletion delay
    #[command(after_help = "With --phrase-file and --from, it first does what `recover` does.")]
    Undelete {
        #[command(flatten)]
        rescue: Rescue,
        /// Also wait this long for friends who are offline
        #[arg(long, value_parser = duration, value_name = "DURATION")]
        wait: Option<Duration>,
    },
    /// Stop backing up for a while. Friends are still served
    Pause {
        /// [default: until `resume`]
        #[arg(value_parser = duration)]
        duration: Option<Duration>,
    },
    /// Go on backing up
    Resume,
    /// Test reachability, friends, clock, disk and settings, and say what to change
    Doctor,
    /// What k, storage, risk and times would a backup have, and what would one more friend change?
    #[command(
        after_help = "Examples:\n  p2pbackup plan --size 300GB\n  p2pbackup plan --size 300GB --friends 8 --availability 40%"
    )]
    Plan(Plan),
    /// Try the daemon's decisions on traces of when computers were online
    #[command(
        after_help = "Example:\n  p2pbackup simulate schedule --needed 20 --peers 24 --rate 1"
    )]
    Simulate(Simulate),
    /// Open the dashboard, and print its address
    Web,
    /// Show every snapshot as read-only folders, until Ctrl-C
    #[command(
        after_help = "Example:\n  p2pbackup mount ~/old      then open ~/old/Documents/latest"
    )]
    Mount {
        dir: PathBuf,
        #[command(flatten)]
        rescue: Rescue,
    },
    /// Restore a random sample from holders alone, and compare it
    Drill {
        /// Wait this long for friends who are offline
        #[arg(long, value_parser = duration, value_name = "DURATION")]
        wait: Option<Duration>,
    },
    /// Print a recovery sheet: the 24 words, friends' contacts and the restore command
    #[command(after_help = "Example:\n  p2pbackup sheet | lp")]
    Sheet,
    /// Have the daemon start at boot, with systemd
    #[command(subcommand)]
    Service(ServiceCommand),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  p2pbackup completions bash > ~/.local/share/bash-completion/completions/p2pbackup"
    )]
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(after_help = "Example:\n  p2pbackup manual ~/.local/share/man/man1")]
    Manual { dir: PathBuf },
    /// Manage what you keep for friends
    #[command(subcommand)]
    Hosting(HostingCommand),
}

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
    /// Part with a friend or a disk, once data on both sides has moved elsewhere
    Remove {
        name: String,
        /// At once, dropping what is kept for them and giving up what they keep for you
        #[arg(long)]
        now: bool,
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
}

#[derive(Subcommand)]
pub enum FolderCommand {
    /// Back a folder up, or change how
    #[command(
        after_help = "Example:\n  p2pbackup folder add ~/Projects --exclude node_modules/ --exclude '*.o'"
    )]
    Add {
        path: PathBuf,
        /// [default: the last part of the path]
        #[arg(long)]
        name: Option<String>,
        /// Leave out what matches, in gitignore syntax. Replaces earlier patterns; '' clears them
        #[arg(long, value_name = "PATTERN")]
        exclude: Vec<String>,
        /// Do not go into other mounted file systems
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
        one_file_system: Option<bool>,
        /// Also back up folders that a CACHEDIR.TAG marks as caches
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
        keep_caches: Option<bool>,
        /// When friends lack room to make every folder safe, how much this one matters [default: 1]
        #[arg(long, value_name = "NUMBER")]
        weight: Option<f64>,
    },
    /// Show the folders
    List,
    /// Stop backing a folder up. Its snapshots stay
    Remove { name: String },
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
    /// Start an empty store, when the disk with the old one is gone for good
    Reset,
}

/// What a machine with no state needs.
#[derive(Args)]
pub struct Rescue {
    /// A file with your 24 words, or - to read them
    #[arg(long, value_name = "FILE")]
    pub phrase_file: Option<PathBuf>,
    /// What `p2pbackup contact` shows on a friend's computer, or the path of a disk
    #[arg(long, value_name = "CONTACT")]
    pub from: Vec<OsString>,
}

#[derive(Args)]
pub struct Restore {
    /// Each folder goes into DIR/NAME, or with --folder into DIR itself
    #[arg(long, value_name = "DIR")]
    pub target: PathBuf,
    /// Only this folder
    #[arg(long, value_name = "NAME")]
    pub folder: Option<String>,
    /// The start of an id [default: the newest complete one]
    #[arg(long, value_name = "ID")]
    pub snapshot: Option<String>,
    /// Only what matches, and all inside it. Without a slash it matches a name at any depth
    #[arg(long, value_name = "GLOB")]
    pub include: Vec<OsString>,
    /// Wait no longer than this for holders that are offline [default: without end]
    #[arg(long, value_parser = duration, value_name = "DURATION")]
    pub wait: Option<Duration>,
    /// Only show what would be written
    #[arg(long)]
    pub dry_run: bool,
    /// Replace files that differ. Nothing else in the target is removed
    #[arg(long)]
    pub overwrite: bool,
    #[command(flatten)]
    pub rescue: Rescue,
}

#[derive(Args)]
pub struct Prune {
    /// Keep the newest N snapshots of each folder
    #[arg(long, value_name = "N")]
    pub keep_last: Option<u32>,
    /// Keep the newest of each of the last N hours that have one
    #[arg(long, value_name = "N")]
    pub keep_hourly: Option<u32>,
    /// Likewise days
    #[arg(long, value_name = "N")]
    pub keep_daily: Option<u32>,
    /// Likewise weeks
    #[arg(long, value_name = "N")]
    pub keep_weekly: Option<u32>,
    /// Likewise months
    #[arg(long, value_name = "N")]
    pub keep_monthly: Option<u32>,
    /// Likewise years
    #[arg(long, value_name = "N")]
    pub keep_yearly: Option<u32>,
    /// Only show what would go
    #[arg(long)]
    pub dry_run: bool,
}
