//! The first holder to ask, on a machine that knows nothing of the backup but its phrase.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::format::code::{CodeError, Contact};
use crate::format::escape::shown_path;
use crate::owner::error::{Error, Result};
use crate::store::env::Env;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{DiskPlace, Friend};
use crate::sys;

/// The directory that holds a disk's store, inside the path that the user named.
pub const DISK_FOLDER: &str = "p2pbackup";

/// A holder that the user has named. Its recovery records lead to all the others.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Start {
    Friend(Contact),
    /// The directory of a disk's store, or the directory above it.
    Disk(#[serde(with = "crate::store::saved::path")] PathBuf),
}

impl Start {
    /// Parses a friend's contact, or else the path of a disk.
    pub fn parse(typed: &OsStr) -> std::result::Result<Self, CodeError> {
        let error = match Contact::parse(&typed.to_string_lossy()) {
            Ok(contact) => return Ok(Self::Friend(contact)),
            Err(error) => error,
        };
        let trimmed = typed.to_str().map_or(typed, |text| text.trim().as_ref());
        let path = sys::absolute(Path::new(trimmed)).map_err(|_| CodeError::NotOne("contact"))?;
        let looks_like_path = matches!(error, CodeError::NotOne(_))
            && sys::path_bytes(typed.as_ref()).contains(&b'/');
        if path.is_dir() || looks_like_path { Ok(Self::Disk(path)) } else { Err(error) }
    }

    pub fn is_same_holder(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Friend(a), Self::Friend(b)) => a.installation == b.installation,
            (Self::Disk(a), Self::Disk(b)) => {
                a == b || *a == b.join(DISK_FOLDER) || *b == a.join(DISK_FOLDER)
            }
            _ => false,
        }
    }

    /// Describes the holder. Its name is a placeholder until a recovery record gives the real one.
    pub(super) fn holder(&self, env: &Env) -> Result<Friend> {
        match self {
            Self::Friend(contact) => Ok(Friend {
                name: "your friend".into(),
                contact: contact.clone(),
                ..Friend::default()
            }),
            Self::Disk(path) => disk_at(env, path),
        }
    }
}

fn disk_at(env: &Env, named: &Path) -> Result<Friend> {
    for path in [named.join(DISK_FOLDER), named.to_owned()] {
        if let Some(identity) = FragmentStore::id_at(env, &path)? {
            return Ok(Friend {
                identity,
                name: "the disk".into(),
                disk: Some(DiskPlace { path, off_site: false }),
                ..Friend::default()
            });
        }
    }
    Err(Error::NoDisk(shown_path(named)))
}
