//! The global flags and the top-level commands.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};

use super::options::{Prune, Rescue, Restore, When};
use super::subcommands::{
    DiskCommand, FolderCommand, FriendCommand, GroupCommand, HostingCommand, HouseholdCommand,
    ServiceCommand,
};
use crate::cli::plan::Plan;
use crate::cli::simulate::Simulate;
use crate::cli::sizes::size;
use crate::store::units::duration;

const EXAMPLES: &str = "\
Getting started:
  p2pbackup daemon ~/Documents      run, and back this folder up
  p2pbackup invite                  make a code for a friend, who runs `p2pbackup join CODE`
  p2pbackup status                  is my data safe?
  p2pbackup web                     the same and more, in your browser
  p2pbackup service install         keep running after a restart
  p2pbackup restore PATH            bring one file back

After a crash:
  p2pbackup recover                 asks for your 24 words and one friend's contact
  p2pbackup restore --target DIR    the same, to get only the files

Exit codes: 0 done (for backup: safe), 1 failed, 2 wrong usage or settings, 3 some files were
skipped or not restored, 4 restorable but not safe yet, 5 not restorable yet.";

/// Backs this computer up to your friends' computers.
#[derive(Parser)]
#[command(name = "p2pbackup", version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Cli {
    /// The folder for this node's keys, settings and state [default: the system's folders]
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
        /// Only check that this program can read the keys and the settings
        #[arg(long, conflicts_with = "folders")]
        check: bool,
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
        /// From now on, be reachable through the public libp2p network. Strangers there learn this
        /// computer's id and address, and whom it talks to
        #[arg(long)]
        public: bool,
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
        /// From now on, use the public libp2p network, as `invite --public` does
        #[arg(long)]
        public: bool,
    },
    /// List and manage friends
    #[command(subcommand)]
    Friend(FriendCommand),
    /// List, close and leave groups
    #[command(subcommand)]
    Group(GroupCommand),
    /// Back several computers up with one phrase
    #[command(subcommand)]
    Household(HouseholdCommand),
    /// Use a USB disk or a mounted NAS as a holder
    #[command(subcommand)]
    Disk(DiskCommand),
    /// Choose what is backed up
    #[command(subcommand)]
    Folder(FolderCommand),
    /// Take a snapshot now, and send it until it is safe or friends can take no more
    #[command(
        after_help = "Exit codes: 0 safe, 4 restorable but not safe, 5 not restorable yet, 3 files \
            were skipped.\n\n\
            Example:\n  \
            p2pbackup backup photos --wait 8h"
    )]
    Backup {
        /// One folder [default: all]
        name: Option<String>,
        /// Also wait this long for friends who are offline
        #[arg(long, value_parser = duration, value_name = "DURATION")]
        wait: Option<Duration>,
        /// Accept a folder that has become empty, and that missing disks in it are gone for good
        #[arg(long)]
        allow_empty: bool,
        /// Only show what would be sent, and whether it fits. It reads the files that have changed
        #[arg(long)]
        dry_run: bool,
    },
    /// Is my data safe, and if not, what to do
    Status,
    /// List recent backups, repairs and drills
    History,
    /// List restorable snapshots, oldest first
    Snapshots {
        /// Also those that are still being sent, or are damaged
        #[arg(long)]
        all: bool,
    },
    /// List what is in a snapshot
    #[command(after_help = "Examples:\n  p2pbackup ls\n  p2pbackup ls 3fa85f64 2024/summer")]
    Ls {
        /// The start of an id, a folder's name, a date, or "latest"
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
    #[command(after_help = "Examples:\n  \
            p2pbackup diff                      the last backup's changes\n  \
            p2pbackup diff 3fa85f64 9c1d20aa")]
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
    #[command(after_help = "Examples:\n  p2pbackup find invoice\n  p2pbackup find '*.odt'\n  \
            p2pbackup find --deleted")]
    Find {
        /// Part of a name, or a glob
        #[arg(required_unless_present = "deleted")]
        pattern: Option<OsString>,
        /// Only what the newest snapshot no longer has, each in its last version
        #[arg(long)]
        deleted: bool,
        /// Look in this snapshot only: the start of an id, a date, or "latest"
        #[arg(long, value_name = "ID")]
        snapshot: Option<String>,
        /// Look in this folder's snapshots only
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
    },
    /// List the distinct versions of a file, newest first
    #[command(after_help = "Example:\n  p2pbackup versions ~/Documents/thesis.odt")]
    Versions {
        path: PathBuf,
        /// Look in this folder's snapshots only
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
        #[command(flatten)]
        rescue: Rescue,
    },
    /// Write a stored file to standard output
    #[command(after_help = "Example:\n  p2pbackup cat notes.txt --at yesterday | diff - notes.txt")]
    Cat {
        path: PathBuf,
        #[command(flatten)]
        when: When,
        /// Wait this long for holders that are offline
        #[arg(long, value_parser = duration, value_name = "DURATION")]
        wait: Option<Duration>,
        #[command(flatten)]
        rescue: Rescue,
    },
    /// Bring files back
    #[command(after_help = "Examples:\n  \
            p2pbackup restore ~/Documents/deleted.odt\n  \
            p2pbackup restore thesis.odt --at yesterday --in-place\n  \
            p2pbackup restore --target ~/back --include '*.odt'\n  \
            p2pbackup restore --target ~/back --phrase-file words.txt --from p2pbcontact1...")]
    Restore(Restore),
    /// After a crash, get your friends, folders and history back, and go on from this computer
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
    Contact {
        /// Shut whoever has one of your earlier contacts or codes out of your friends' relays
        #[arg(long)]
        new_pass: bool,
    },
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
    /// Keep a snapshot, whatever the retention rules say
    #[command(after_help = "Example:\n  p2pbackup pin latest --note 'before the upgrade'")]
    Pin {
        /// The start of an id, a folder's name, a date, or "latest"
        snapshot: String,
        /// Why, for `snapshots` to show
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        note: String,
        /// Whose snapshot, with a date or "latest"
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
    },
    /// Leave a pinned snapshot to the retention rules again
    Unpin {
        /// The start of an id, a folder's name, a date, or "latest"
        snapshot: String,
        /// Whose snapshot, with a date or "latest"
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
    },
    /// Take files or folders out of every snapshot, and free their space on holders
    #[command(after_help = "Example:\n  p2pbackup expunge ~/Documents/film.mkv --dry-run")]
    Expunge {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Only from this folder's snapshots
        #[arg(long, value_name = "NAME")]
        folder: Option<String>,
        /// Only show what would go
        #[arg(long)]
        dry_run: bool,
    },
    /// Apply the retention rules, and free space on holders
    #[command(
        after_help = "Any --keep flag replaces all the rules in config.toml, for this run.\n\n\
            Example:\n  \
            p2pbackup prune --keep-last 3 --keep-monthly 12 --dry-run"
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
    #[command(after_help = "Examples:\n  \
            p2pbackup plan --size 300GB\n  \
            p2pbackup plan --size 300GB --friends 8 --availability 40%")]
    Plan(Plan),
    /// Try the daemon's decisions on traces of when computers were online
    #[command(
        after_help = "Example:\n  p2pbackup simulate schedule --needed 20 --peers 24 --rate 1"
    )]
    Simulate(Simulate),
    /// Open the dashboard, and print its address
    Web {
        /// As the launcher does: start the daemon if none runs, and open the browser in any case
        #[arg(long)]
        launch: bool,
    },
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
    #[command(after_help = "Example:\n  \
            p2pbackup completions bash > ~/.local/share/bash-completion/completions/p2pbackup")]
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(after_help = "Example:\n  p2pbackup manual ~/.local/share/man/man1")]
    Manual { dir: PathBuf },
    /// Manage what you keep for friends
    #[command(subcommand)]
    Hosting(HostingCommand),
}
