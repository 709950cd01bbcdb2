//! Reads the paths and sizes that the page posts.
//!
//! A path that the daemon has given the page comes back as hex, which the page calls its key,
//! because a file's name need not be valid text.

use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use crate::daemon::Failure;
use crate::format::escape::shown_path;
use crate::store::units;
use crate::sys;

/// A path on this computer, as the page is given it.
#[derive(Serialize)]
pub struct Place {
    path: String,
    key: String,
}

/// A path on this computer, as the page posts it.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum PostedPath {
    Typed(String),
    Picked { key: String },
}

impl Place {
    pub fn of(path: &Path) -> Self {
        Self { path: shown_path(path), key: HEXLOWER.encode(&sys::path_bytes(path)) }
    }
}

impl PostedPath {
    /// A relative path is refused, because the user does not know the daemon's working directory.
    pub fn parse(&self) -> Result<PathBuf, Failure> {
        let path = match self {
            Self::Typed(typed) => sys::expand(Path::new(typed.trim())),
            Self::Picked { key } => sys::path_from(&path_from_key(key)?),
        };
        if !path.is_absolute() {
            return Err(Failure::usage("give a full path, such as ~/Pictures"));
        }
        Ok(sys::absolute(&path)?)
    }
}

/// Decodes a key.
pub fn path_from_key(key: &str) -> Result<Vec<u8>, Failure> {
    HEXLOWER.decode(key.as_bytes()).map_err(|_| Failure::usage("the path is not hex"))
}

/// An empty field means the default quota.
pub fn parse_quota(typed: &str) -> Result<Option<u64>, Failure> {
    match typed.trim() {
        "" => Ok(None),
        size => units::size(size).map(Some).map_err(Failure::usage),
    }
}

/// Like `parse_quota`, but a forgotten unit is refused, since too little room gives data up.
pub fn parse_careful_quota(typed: &str) -> Result<Option<u64>, Failure> {
    units::missing_unit(typed).map_or_else(|| parse_quota(typed), |slip| Err(Failure::usage(slip)))
}
