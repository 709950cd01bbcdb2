//! The first holder to ask, on a machine that knows nothing of the backup but its phrase.

use std::path::{Path, PathBuf};

use crate::format::code::Contact;
use crate::format::escape::shown_path;
use crate::owner::error::{Error, Result};
use crate::store::env::Env;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{DiskPlace, Friend};

/// The directory that holds a disk's store, inside the path that the user named.
pub const DISK_FOLDER: &str = "p2pbackup";

/// A holder that the user has named. Its recovery records lead to all the others.
#[derive(Debug, Clone)]
pub enum Start {
    Friend(Contact),
    /// The directory of a disk's store, or the directory above it.
    Disk(PathBuf),
}

impl Start {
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
