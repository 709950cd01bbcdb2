//! Saving and loading values as versioned files: JSON where a person may want to read the file, and
//! MessagePack with a checksum where size matters.
//!
//! Loading gives `None` for a missing file, an `InvalidData` error for a damaged one, and an
//! `Unsupported` error for one that a newer version wrote.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::sync::Notify;
use zeroize::Zeroizing;

use super::disk::{Disk, optional, unreadable};
use crate::format::{self, FormatError};

const MAX_JSON_LENGTH: usize = 16 << 20;
const MAX_BINARY_LENGTH: usize = 1 << 30;
const MAGIC: &[u8; 4] = b"P2PB";
/// Where a binary file has its hash. The encoded value follows it.
const HASH_RANGE: Range<usize> = 8..40;
/// What errors call the file. Its path is put in front of them.
const WHAT: &str = "this file";

#[derive(Serialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    value: T,
}

/// Decodes the contents of a JSON file, after checking its version.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> format::Result<T> {
    #[derive(Deserialize)]
    struct Version {
        version: u32,
    }
    // serde's own error is left out, because it quotes the text, which may be a secret key.
    let damaged = |_| FormatError::Damaged(WHAT);
    let Version { version } = serde_json::from_slice(bytes).map_err(damaged)?;
    format::check_version(WHAT, version)?;
    serde_json::from_slice(bytes).map_err(damaged)
}

/// Reads a JSON file. The bytes are wiped from memory afterwards, as they may hold keys.
pub fn load<T: DeserializeOwned>(disk: &dyn Disk, path: &Path) -> io::Result<Option<T>> {
    let Some(bytes) = optional(disk.read(path, MAX_JSON_LENGTH))? else { return Ok(None) };
    let bytes = Zeroizing::new(bytes);
    parse(&bytes).map(Some).map_err(|error| unreadable(path, &error))
}

/// Writes a JSON file, durably.
pub fn save<T: Serialize>(disk: &dyn Disk, path: &Path, value: &T) -> io::Result<()> {
    let versioned = Versioned { version: format::VERSION, value };
    let json = Zeroizing::new(serde_json::to_vec_pretty(&versioned)?);
    disk.write_durably(path, &[&json, b"\n"])
}

/// A value that is stored in a binary file. Its fields are stored by position, so each new one
/// takes a new version.
pub trait Binary: Serialize + DeserializeOwned {
    /// The version that this release writes, and the highest that it reads.
    const VERSION: u32;
}

/// Encodes a binary file: `P2PB`, the version (4 bytes, big-endian), the BLAKE3 hash of the rest,
/// and then the value in MessagePack.
pub fn encode_binary<T: Binary>(value: &T) -> io::Result<Vec<u8>> {
    let mut bytes = [&MAGIC[..], &T::VERSION.to_be_bytes(), &[0; blake3::OUT_LEN]].concat();
    rmp_serde::encode::write(&mut bytes, value).map_err(io::Error::other)?;
    let hash = blake3::hash(&bytes[HASH_RANGE.end..]);
    bytes[HASH_RANGE].copy_from_slice(hash.as_bytes());
    Ok(bytes)
}

/// Decodes what [`encode_binary`] made, after checking its version and its hash.
pub fn parse_binary<T: Binary>(bytes: &[u8]) -> format::Result<T> {
    let damaged = || FormatError::Damaged(WHAT);
    let rest = bytes.strip_prefix(MAGIC).ok_or_else(damaged)?;
    let (version, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
    match u32::from_be_bytes(*version) {
        0 => return Err(damaged()),
        version if version > T::VERSION => return Err(FormatError::Newer { what: WHAT, version }),
        _ => {}
    }
    let (hash, body) = rest.split_first_chunk::<{ blake3::OUT_LEN }>().ok_or_else(damaged)?;
    if blake3::hash(body) != *hash {
        return Err(damaged());
    }
    rmp_serde::from_slice(body).map_err(|_| damaged())
}

pub fn load_binary<T: Binary>(disk: &dyn Disk, path: &Path) -> io::Result<Option<T>> {
    let Some(bytes) = optional(disk.read(path, MAX_BINARY_LENGTH))? else { return Ok(None) };
    parse_binary(&bytes).map(Some).map_err(|error| unreadable(path, &error))
}

/// A shared value that is backed by a JSON file. A change is durable before any reader sees it.
pub struct Saved<T> {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    value: Mutex<Arc<T>>,
    /// Held for a whole update. It is a separate lock so that readers never wait for the disk.
    writing: Mutex<()>,
    written: Notify,
}

impl<T: Serialize + DeserializeOwned + Default + Clone + PartialEq> Saved<T> {
    /// Loads the value, or starts with the default if there is no file.
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf) -> io::Result<Self> {
        let value = Mutex::new(Arc::new(load(&*disk, &path)?.unwrap_or_default()));
        Ok(Self { disk, path, value, writing: Mutex::new(()), written: Notify::new() })
    }

    /// The current value. Later updates do not affect the copy that is returned.
    pub fn get(&self) -> Arc<T> {
        self.value.lock().clone()
    }

    /// Waits until the value is no longer `known`, which came from [`Self::get`].
    pub async fn changed(&self, known: &Arc<T>) {
        let written = self.written.notified();
        if Arc::ptr_eq(known, &self.get()) {
            written.await;
        }
    }

    /// Applies `change` to a copy of the value. If the copy then differs, this saves it, which
    /// blocks on the disk, and makes it the current value.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> io::Result<R> {
        let _writing = self.writing.lock();
        let old = self.get();
        let mut new = T::clone(&old);
        let result = change(&mut new);
        if new != *old {
            save(&*self.disk, &self.path, &new)?;
            *self.value.lock() = Arc::new(new);
            self.written.notify_waiters();
        }
        Ok(result)
    }
}

/// For `#[serde(with)]`: writes a path as a string if it is valid Unicode, and otherwise as bytes.
pub mod path {
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::sys;

    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Form {
        Text(String),
        Bytes(Vec<u8>),
    }

    pub fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
        let form = match path.to_str() {
            Some(text) => Form::Text(text.into()),
            None => Form::Bytes(sys::path_bytes(path)),
        };
        form.serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
        Ok(match Form::deserialize(from)? {
            Form::Text(text) => text.into(),
            Form::Bytes(bytes) => sys::path_from(&bytes),
        })
    }
}
