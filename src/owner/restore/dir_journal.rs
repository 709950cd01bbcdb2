//! How each directory was before a restore of only some paths first touched it.
//!
//! Directories that were there are put back as they were, and new ones get the snapshot's metadata.
//! After an interruption both kinds are there, so this is kept in the staging directory.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use prost::Message;

use crate::format::tree::Entry;
use crate::sys::{Dir, Stat};

const NAME: &[u8] = b"directories";

pub struct DirJournal {
    file: File,
    /// By path below the target. An entry that is no directory stands for one that was not there.
    known: HashMap<Vec<u8>, Entry>,
}

impl DirJournal {
    pub fn open(staging: &Path) -> io::Result<Self> {
        let staging = Dir::root(staging)?;
        let mut file = staging.open(NAME, true).or_else(|_| staging.create(NAME))?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let mut rest = &bytes[..];
        let entries = std::iter::from_fn(|| Entry::decode_length_delimited(&mut rest).ok());
        Ok(Self { known: entries.map(|entry| (entry.name.clone(), entry)).collect(), file })
    }

    /// Call this before touching a directory, with what is at its path now. Returns what it was
    /// like at first, or `None` if it is of the restore's making.
    pub fn before(&mut self, path: &[u8], now: Option<&Stat>) -> io::Result<Option<Entry>> {
        let now = now.map(|stat| stat.entry.clone()).unwrap_or_default();
        if !self.known.contains_key(path) || !now.is_dir() {
            let entry = Entry { name: path.to_vec(), ..now };
            self.file.write_all(&entry.encode_length_delimited_to_vec())?;
            self.known.insert(path.to_vec(), entry);
        }
        Ok(self.known.get(path).filter(|entry| entry.is_dir()).cloned())
    }

    /// Whether any directory below the target has been touched.
    pub fn has_begun(&self) -> bool {
        self.known.keys().any(|path| !path.is_empty())
    }
}
