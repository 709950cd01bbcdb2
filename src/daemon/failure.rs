//! Why a command failed: a message for people, and a kind for scripts.
//!
//! The names of the kinds are part of the interface, so they never change. Every error type is
//! sorted into kinds by a full `match`, so a new error does not compile until it has a kind.

use std::io;

use serde::{Deserialize, Serialize};

use crate::format::FormatError;
use crate::format::code::CodeError;
use crate::format::phrase::PhraseError;
use crate::net::handle::StartError;
use crate::owner;
use crate::store::disk;
use crate::store::friends::PairError;
use crate::store::settings::SettingsError;

/// The sorts of failure that a script can tell apart. This is the `kind` in a JSON error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FailureKind {
    /// An argument, pattern, code or phrase is wrong.
    Usage,
    /// `config.toml` is wrong, or switches off what was asked for.
    Settings,
    /// The home has no identity yet.
    NotSetUp,
    /// No folder has been chosen for backup.
    NoFolders,
    /// There is no such folder, friend, snapshot, file, disk or backup.
    NotFound,
    /// Something that exists or is running already is in the way.
    Conflict,
    /// The command needs a running daemon.
    NoDaemon,
    /// The daemon stopped before the command was done.
    Interrupted,
    /// The daemon or the stored data comes from another version of p2pbackup.
    Version,
    /// Backups are paused.
    Paused,
    /// Another machine has taken over this identity with `recover`.
    Superseded,
    /// A folder is unreadable, has become empty, or has not been restored since `recover`.
    FolderUnavailable,
    /// The `before_backup` hook failed.
    HookFailed,
    /// The invite is used, expired, unknown or our own.
    InviteRefused,
    /// Too few holders are online for now.
    HoldersAway,
    /// Stored data is lost or damaged.
    DataLost,
    /// A friend could not be reached, refused, or answered wrongly.
    Peer,
    /// This node cannot listen, or has no address that a friend could reach.
    Network,
    /// A disk on this computer is full.
    DiskFull,
    /// A file on this computer could not be read or written.
    Io,
    /// There is a bug in p2pbackup.
    Internal,
    /// No other kind fits. A kind that only a newer daemon knows is also read as this.
    #[serde(other)]
    Other,
}

impl FailureKind {
    /// Tells a full disk from other I/O errors.
    pub fn of_io(error: &io::Error) -> Self {
        if disk::is_full(error) { Self::DiskFull } else { Self::Io }
    }

    fn of_owner(error: &owner::Error) -> Self {
        use owner::Error;
        match error {
            Error::Usage(_) | Error::Pattern(_) | Error::Code(_) => Self::Usage,
            Error::NoFolders => Self::NoFolders,
            Error::NotFound { .. }
            | Error::NoSnapshots(_)
            | Error::NothingIncluded
            | Error::TooEarly(_)
            | Error::NoSuchPath(..)
            | Error::NotInBackup(..)
            | Error::NoDisk(_)
            | Error::UnknownPhrase => Self::NotFound,
            Error::Pair(PairError::TooMany) | Error::Pinned(_) => Self::Conflict,
            Error::Format(FormatError::Newer { .. }) => Self::Version,
            Error::Paused => Self::Paused,
            Error::Superseded => Self::Superseded,
            Error::FolderUnreadable(..) | Error::FolderEmptied(_) | Error::FolderHeld(_) => {
                Self::FolderUnavailable
            }
            Error::BeforeHook(..) => Self::HookFailed,
            Error::InviteRefused(_)
            | Error::Pair(PairError::Unknown | PairError::Used | PairError::Expired) => {
                Self::InviteRefused
            }
            Error::DataAway | Error::NoCatalog { is_waiting: true, .. } => Self::HoldersAway,
            Error::DataLost
            | Error::NoCatalog { is_waiting: false, .. }
            | Error::Format(FormatError::Damaged(_)) => Self::DataLost,
            Error::Peer { .. } => Self::Peer,
            Error::NoAddress => Self::Network,
            Error::Io(error) | Error::CannotAdd(_, error) => Self::of_io(error),
        }
    }
}

/// A command's failure as its user meets it, on either side of the control socket.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(from = "ReceivedFailure")]
#[error("{message}")]
pub struct Failure {
    pub message: String,
    /// What the user typed or set is at fault. This decides the exit code and the HTTP status.
    pub is_usage: bool,
    pub kind: FailureKind,
}

impl Failure {
    pub fn of(kind: FailureKind, message: impl ToString) -> Self {
        let is_usage = matches!(kind, FailureKind::Usage | FailureKind::Settings);
        Self { message: message.to_string(), is_usage, kind }
    }

    /// Makes a failure that no particular kind fits.
    pub fn new(message: impl ToString) -> Self {
        Self::of(FailureKind::Other, message)
    }

    pub fn usage(message: impl ToString) -> Self {
        Self::of(FailureKind::Usage, message)
    }

    /// Describes an I/O error as "`context`: `error`".
    pub fn io(context: impl std::fmt::Display, error: &io::Error) -> Self {
        Self::of(FailureKind::of_io(error), format!("{context}: {error}"))
    }
}

/// A failure as it arrives on the control socket. An older daemon sends no kind.
#[derive(Deserialize)]
struct ReceivedFailure {
    message: String,
    is_usage: bool,
    #[serde(default)]
    kind: Option<FailureKind>,
}

impl From<ReceivedFailure> for Failure {
    fn from(ReceivedFailure { message, is_usage, kind }: ReceivedFailure) -> Self {
        let fallback = if is_usage { FailureKind::Usage } else { FailureKind::Other };
        Self { message, is_usage, kind: kind.unwrap_or(fallback) }
    }
}

impl From<owner::Error> for Failure {
    fn from(error: owner::Error) -> Self {
        let kind = FailureKind::of_owner(&error);
        Self { message: error.to_string(), is_usage: error.is_usage(), kind }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::of(FailureKind::of_io(&error), error)
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        Self::of(FailureKind::Internal, error)
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        Self::of(FailureKind::Network, error)
    }
}

impl From<SettingsError> for Failure {
    fn from(error: SettingsError) -> Self {
        Self::of(FailureKind::Settings, error)
    }
}

impl From<PhraseError> for Failure {
    fn from(error: PhraseError) -> Self {
        Self::usage(error)
    }
}

impl From<CodeError> for Failure {
    fn from(error: CodeError) -> Self {
        Self::usage(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(text: &str) -> Failure {
        serde_json::from_str(text).unwrap()
    }

    #[test]
    fn failures_from_older_and_newer_daemons_are_understood() {
        assert_eq!(received(r#"{"message":"m","is_usage":true}"#), Failure::usage("m"));
        assert_eq!(received(r#"{"message":"m","is_usage":false}"#), Failure::new("m"));
        assert_eq!(received(r#"{"message":"m","is_usage":false,"kind":"new"}"#), Failure::new("m"));
    }

    #[test]
    fn a_full_disk_keeps_its_kind_across_the_socket() {
        let error = owner::Error::Io(io::ErrorKind::StorageFull.into());
        let sent = serde_json::to_string(&Failure::from(error)).unwrap();
        assert!(sent.ends_with(r#""is_usage":false,"kind":"disk_full"}"#), "{sent}");
        assert_eq!(received(&sent).kind, FailureKind::DiskFull);
    }
}
