//! Versioned files of a home: JSON where a person may want to look, MessagePack where size counts.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::disk::{Disk, optional, unreadable};
use crate::format::{self, FormatError};

const MAX_LENGTH: usize = 16 << 20;
const MAX_BINARY_LENGTH: usize = 1 << 30;
const MAGIC: &[u8; 4] = b"P2PB";
const WHAT: &str = "this file";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    value: T,
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> format::Result<T> {
    #[derive(Deserialize)]
    struct Version {
        version: u32,
    }
    // serde's messages quote the text, which may be a key.
    let damaged = |_| FormatError::Damaged(WHAT);
    format::check_version(
        WHAT,
        serde_json::from_slice::<Version>(bytes).map_err(damaged)?.version,
    )?;
    serde_json::from_slice(bytes).map_err(damaged)
}

pub fn load<T: DeserializeOwned>(disk: &dyn Disk, path: &Path) -> io::Result<Option<T>> {
    let bytes = optional(disk.read(path, MAX_LENGTH))?.map(zeroize::Zeroizing::new);
    bytes.map(|bytes| parse(&bytes).map_err(|error| unreadable(path, &error))).transpose()
}

pub fn save<T: Serialize>(disk: &dyn Disk, path: &Path, value: &T) -> io::Result<()> {
    let json = zeroize::Zeroizing::new(serde_json::to_vec_pretty(&Versioned {
        version: format::VERSION,
        value,
    })?);
    disk.write_durably(path, &[&json, b"\n"])
}

/// `P2PB`, the version (4 bytes, big-endian), BLAKE3 of the rest, and MessagePack.
pub fn encode_binary<T: Serialize>(value: &T) -> io::Result<Vec<u8>> {
    let mut bytes = [&MAGIC[..], &format::VERSION.to_be_bytes(), &[0; 32]].concat();
    rmp_serde::encode::write(&mut bytes, value).map_err(io::Error::other)?;
    let hash = blake3::hash(&bytes[40..]);
    bytes[8..40].copy_from_slice(hash.as_bytes());
    Ok(bytes)
}

pub fn parse_binary<T: DeserializeOwned>(bytes: &[u8]) -> format::Result<T> {
    let damaged = || FormatError::Damaged(WHAT);
    let (version, rest) =
        bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(damaged)?;
    format::check_version(WHAT, u32::from_be_bytes(*version))?;
    let (_, body) = rest
        .split_first_chunk::<32>()
        .filter(|(hash, body)| blake3::hash(body) == **hash)
        .ok_or_else(damaged)?;
    rmp_serde::from_slice(body).map_err(|_| damaged())
}

pub fn load_binary<T: DeserializeOwned>(disk: &dyn Disk, path: &Path) -> io::Result<Option<T>> {
    let bytes = optional(disk.read(path, MAX_BINARY_LENGTH))?;
    bytes.map(|bytes| parse_binary(&bytes).map_err(|error| unreadable(path, &error))).transpose()
}

/// A value that is on disk before anyone sees it.
pub struct Saved<T> {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    value: Mutex<Arc<T>>,
    /// Apart from `value`, so that readers never wait for a sync.
    writing: Mutex<()>,
    written: tokio::sync::Notify,
}

impl<T: Serialize + DeserializeOwned + Default + Clone + PartialEq> Saved<T> {
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf) -> io::Result<Self> {
        let value = Mutex::new(Arc::new(load(&*disk, &path)?.unwrap_or_default()));
        Ok(Self { disk, path, value, writing: Mutex::new(()), written: tokio::sync::Notify::new() })
    }

    pub fn get(&self) -> Arc<T> {
        self.value.lock().clone()
    }

    /// Returns once the value is no longer `known`.
    pub async fn changed(&self, known: &Arc<T>) {
        let written = self.written.notified();
        if Arc::ptr_eq(known, &self.get()) {
            written.await;
        }
    }

    /// Blocks on the disk if `change` changes anything.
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

/// A path as text where it is text, and as bytes where it is not.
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
        path.to_str()
            .map_or_else(|| Form::Bytes(sys::path_bytes(path)), |text| Form::Text(text.into()))
            .serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
        Ok(match Form::deserialize(from)? {
            Form::Text(text) => text.into(),
            Form::Bytes(bytes) => sys::path_from(&bytes),
        })
    }
}
