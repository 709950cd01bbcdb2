//! The errors of backing up and restoring. Where it can, a message ends with what the user should
//! do next.

use std::io;

use crate::format::escape::shown;
use crate::format::{FormatError, code::CodeError};
use crate::net::NetError;
use crate::owner::filter::PatternError;
use crate::store::disk::is_full;
use crate::store::friends::PairError;

pub type Result<T> = std::result::Result<T, Error>;

/// Names and paths in these errors are already escaped, so they are safe to print.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}{next}", next = advice_if_disk_full(.0))]
    Io(#[from] io::Error),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Pattern(#[from] PatternError),
    #[error(transparent)]
    Code(#[from] CodeError),
    #[error(transparent)]
    Pair(#[from] PairError),
    #[error("{0}")]
    InviteRefused(String),
    /// A request to the holder called `who` failed. `next` is the advice for the user.
    #[error("{who} {error}; {next}")]
    Peer { who: String, error: NetError, next: &'static str },
    #[error("{0} is not backed up: {1}; if it is on a disk, mount that")]
    FolderUnreadable(String, io::Error),
    #[error(
        "{0} is not backed up: it is empty, but was not before; mount its disk, or if you emptied \
         it, run `p2pbackup backup --allow-empty`"
    )]
    FolderEmptied(String),
    #[error(
        "{0} is not backed up: it has not been restored in full; restore it, or to back it up as \
         it is, run `p2pbackup backup {0}`"
    )]
    FolderHeld(String),
    #[error(
        "this machine no longer backs up: `recover` on another machine has taken over; to make \
         this the live one again, run `p2pbackup recover` here"
    )]
    Superseded,
    #[error(
        "too few of the data's holders are online; try again later, or let `p2pbackup restore` \
         wait for them"
    )]
    DataAway,
    #[error("stored data is lost or damaged; run `p2pbackup check --read-data --repair`")]
    DataLost,
    #[error(
        "{0} is not backed up: the `before_backup` hook {1}; the daemon's log has what it printed"
    )]
    BeforeHook(String, String),
    #[error("no folder is set up; add one with `p2pbackup folder add PATH`")]
    NoFolders,
    /// `list` is the subcommand that lists things of this `kind`.
    #[error("there is no {kind} \"{name}\"; `p2pbackup {list}` shows them")]
    NotFound { kind: &'static str, name: String, list: &'static str },
    /// Holds the rest of the sentence, with its leading space or punctuation.
    #[error("there is no snapshot to restore{0}")]
    NoSnapshots(&'static str),
    /// `is_waiting` is true if holders that are offline may have the missing part.
    #[error("the list of your files cannot be had: {why}")]
    NoCatalog { why: String, is_waiting: bool },
    #[error(
        "your friend knows no backup for this phrase; check that it is the right phrase, and that \
         the contact is from one of your friends, and give `--computer` if you have several"
    )]
    UnknownPhrase,
    #[error(
        "there is no p2pbackup disk at {0}; give a friend's contact, or the path that was given \
         to `disk add`"
    )]
    NoDisk(String),
    #[error("nothing in the snapshot matches `--include`; `p2pbackup find` looks for a name")]
    NothingIncluded,
    #[error("no snapshot has {0}{1}; `p2pbackup find` looks for a name")]
    NoSuchPath(String, String),
    #[error("there is no snapshot from before {0}")]
    TooEarly(String),
    #[error("snapshot {0} is pinned; to drop it, run `p2pbackup unpin {0}` first")]
    Pinned(String),
    #[error("the backup has no folder \"{0}\"; it has {1}")]
    NotInBackup(String, String),
    #[error("cannot add {0}: {1}")]
    CannotAdd(String, io::Error),
    #[error(
        "this node has no address that a friend could reach; start `p2pbackup daemon`, or correct \
         `listen` in config.toml"
    )]
    NoAddress,
    #[error("backups are paused; `p2pbackup resume` starts them again")]
    Paused,
    /// The user asked for something invalid.
    #[error("{0}")]
    Usage(String),
}

impl Error {
    /// Whether the user's input is at fault, and not the backup or the network.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_) | Self::Pattern(_) | Self::Code(_))
    }

    /// The error for a folder name that is not set up.
    pub fn no_folder(name: &str) -> Self {
        Self::NotFound { kind: "folder", name: shown(name), list: "folder list" }
    }
}

fn advice_if_disk_full(error: &io::Error) -> &'static str {
    if is_full(error) { "; make room and run this again, and it will go on from here" } else { "" }
}
